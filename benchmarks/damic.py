"""An illustration, not a result: limits from DAMIC's 11 kg days at SNOLAB, in keVee. See docs/real_data.md.

The events, the efficiency and the background are the DAMIC collaboration's (arXiv:2007.15622; CC-BY-4.0). The files
give no quenching and no resolution, and the depth of each event is not used here.
"""

import numpy as np

import fbjax as fb
from benchmarks import common

EXPOSURE = 10.927e-3 / 365.25  # t yr
ENERGY_RANGE = (0.05, 6.0)  # keVee
MASSES = (1.5, 2.0, 3.0, 5.0, 7.0, 10.0)  # GeV
HALO = fb.StandardHalo(v0=220.0, v_esc=544.0)
V_LAB = (0.0, 232.0, 0.0)


def silicon_quenching():
    """Lindhard's, held below 0.25 E / keV as in arXiv:1803.02903, which follows DAMIC's own calibration."""
    energy = np.geomspace(0.1, 40.0, 48)
    lindhard = np.asarray(fb.Response(quenching=fb.Lindhard()).measured_energy(fb.Target("Si28"), energy[:, None]))
    return fb.Table(energy, 1 / (1 / (0.25 * energy) + energy / lindhard[:, 0]), hold_ends=True)


def ccds(folder, quenching=None):
    """The experiment, whose background has a free scale, and its events."""
    stem = f"{folder}/damic/excess-workshop-damic"
    response = fb.Response(
        efficiency=fb.read_table(f"{stem}-efficiency.csv", hold_ends=True),
        quenching=silicon_quenching() if quenching is None else quenching,
    )
    backgrounds = [fb.read_background(f"{stem}-background.csv", mode="free")]
    experiment = fb.Experiment(
        "Si", EXPOSURE, ENERGY_RANGE, V_LAB, response, readout="none", backgrounds=backgrounds, name="DAMIC"
    )
    return experiment, fb.read_events(f"{stem}-data.csv")


def curve(data, method, masses=MASSES):
    return fb.limit_curve(HALO, fb.Wimp(1.0, 1e-40), [data], masses, method)


def figures(found):
    names = "message", "masses", "observed", "expected", "events", "toys", "significance"
    return {name: getattr(found, name) for name in names}


def illustration():
    if not common.DATA.is_dir():
        return {"skipped": "needs the DAMIC files"}
    data = ccds(common.DATA)
    experiment, events = data
    nothing = fb.Wimp(1.0, 0.0)
    return {
        "events": len(events),
        "background": float(experiment.expected_count(HALO, nothing)),
        "optimum_interval": figures(curve(data, "optimum_interval")),
        "cls": figures(curve(data, "cls")),
        "optimum_interval, Lindhard's quenching": curve(ccds(common.DATA, fb.Lindhard()), "optimum_interval").observed,
    }


if __name__ == "__main__":
    common.run_parts("damic", illustration)
