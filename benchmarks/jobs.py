"""Whole analyses, stage by stage, each from a cold start. `benchmarks.waits` runs them on this tree and on a release.

    python -m benchmarks.jobs JOB FOLDER [smooth]

They use only calls that the first release has. Simulated events are kept in FOLDER, so that both trees see the same.
Each stage prints a line of JSON as it ends, so that a job that is stopped still shows how far it came.
With `smooth`, a free halo has `LogNormalPrior` in place of the default.
"""

import contextlib
import json
import pickle
import sys
import time
from pathlib import Path

import jax
import numpy as np

import fbjax as fb
from benchmarks import common, cygnus

HALO, WIMP = common.reference_halo(), common.reference_wimp()
STREAM = {
    "halo.components[1].mean": fb.Free(-500.0, 500.0),
    "halo.components[1].dispersion": fb.Free(10.0, 200.0),
    "halo.fractions[0]": fb.Free(0.0, 1.0),
    "wimp.sigma_si": fb.Free(1e-46, 1e-44, log=True),
}
_compilations = []


def _note_compilation(event, seconds, **details):
    if event == "/jax/core/compile/backend_compile_duration":
        _compilations.append(seconds)


@contextlib.contextmanager
def stage(name):
    """Time the block, which may add figures of its own to the dict that it is given."""
    figures = {}
    _compilations.clear()
    start = time.perf_counter()
    yield figures
    figures |= {"s": time.perf_counter() - start, "compilations": len(_compilations), "compiling_s": sum(_compilations)}
    figures["peak_gb"] = common.peak_memory_gb()
    print(json.dumps({name: figures}, default=lambda value: np.asarray(value).tolist()), flush=True)


def _cygnus(exposure, level, response=None):
    backgrounds = (fb.FlatBackground(level, mode="free"), fb.SolarNeutrinos(scale_error=0.04))
    options = {"response": response or cygnus.response(), "run": cygnus.run(), "backgrounds": backgrounds}
    return fb.Experiment(fb.Target({"He": 755.0, "SF6": 5.0}), exposure, (6.0, 100.0), name="CYGNUS-like", **options)


def _blurred(exposure, level):
    """The same with one number for the blur and one for the sense, so that either can be free."""
    widths = cygnus.response().energy_resolution
    return _cygnus(exposure, level, fb.Response(energy_resolution=widths, angular_resolution=30.0, head_tail=0.7))


def _xenon(exposure, level):
    options = {"response": fb.Response(energy_resolution=0.15), "readout": "none", "name": "xenon"}
    return fb.Experiment("Xe", exposure, (4.0, 60.0), backgrounds=[fb.FlatBackground(level, mode="free")], **options)


def _ideal(exposure, level):
    return fb.Experiment("F19", exposure, (3.0, 150.0), v_lab=common.V_LAB)


DATA = {
    "cygnus_10000": (_cygnus, 10_000),
    "cygnus_3000": (_cygnus, 3_000),
    "blurred_10000": (_blurred, 10_000),
    "xenon_1000": (_xenon, 1_000),
    "ideal_10000": (_ideal, 10_000),
    "ideal_1000000": (_ideal, 1_000_000),
}


def prepare(folder):
    """Scale each detector's exposure, with a tenth of the events in its flat background, and simulate them."""
    for seed, (name, (build, count)) in enumerate(DATA.items()):
        if (path := folder / f"{name}.pickle").exists():
            continue
        bare = build(1.0, 0.0)
        level = float(bare.expected_count(HALO, WIMP)) / 9 / float(np.ptp(bare.energy_range))
        exposure = count / float(build(1.0, level).expected_count(HALO, WIMP))
        events = fb.simulate(jax.random.key(seed), HALO, WIMP, build(exposure, level))
        columns = {"energy": events.energy, "direction": events.direction}
        columns = {key: None if value is None else np.asarray(value) for key, value in columns.items()}
        path.write_bytes(pickle.dumps((exposure, level, columns | {"time": events.time})))


def _load(folder, name):
    exposure, level, columns = pickle.loads((folder / f"{name}.pickle").read_bytes())
    return DATA[name][0](exposure, level), fb.Events(**columns)


def _posterior(folder, names, build):
    with stage("build"):
        likelihood = jax.block_until_ready(build([_load(folder, name) for name in names]))
    with stage("sample") as figures:
        smooth = "smooth" in sys.argv[3:] and isinstance(likelihood, fb.Likelihood)
        posterior = fb.sample(jax.random.key(1), likelihood, fb.LogNormalPrior() if smooth else None)
        figures |= common.chain_figures(posterior) | {"steps": posterior.stats["n_steps"].mean()}
        figures["medians"] = {name: np.median(draws, axis=(0, 1)) for name, draws in posterior.parameters.items()}
        figures["errors"] = {name: np.std(draws, axis=(0, 1)) for name, draws in posterior.parameters.items()}
    return likelihood, posterior


def _free_halo(free=None):
    return lambda data: fb.Likelihood(fb.Basis(544.0, 18.0, edge=True), WIMP, data, free)


def known_mass(folder):
    likelihood, posterior = _posterior(folder, ["cygnus_10000"], _free_halo())
    with stage("check") as figures:
        check = fb.predictive_check(likelihood, posterior)
        figures |= check.p_values
    with stage("report"):
        fb.write_report(folder / "report.html", likelihood, posterior=posterior, check=check, overwrite=True)


def free_mass(folder):
    _posterior(folder, ["cygnus_3000", "xenon_1000"], _free_halo({"wimp.mass": fb.Free(10.0, 500.0, log=True)}))


def stream(folder):
    _posterior(folder, ["cygnus_3000"], lambda data: fb.ParametricLikelihood(HALO, WIMP, data, STREAM))


def free_blur(folder):
    _posterior(folder, ["blurred_10000"], _free_halo({"experiments[0].response.angular_resolution": fb.Free(15, 60)}))


def free_sense(folder):
    _posterior(folder, ["blurred_10000"], _free_halo({"experiments[0].response.head_tail": fb.Free(0.5, 1.0)}))


def ideal(folder):
    _posterior(folder, ["ideal_10000"], _free_halo())


def million(folder):
    _posterior(folder, ["ideal_1000000"], _free_halo())


def count(folder):
    with stage("count") as figures:
        figures["events"] = float(_load(folder, "cygnus_10000")[0].expected_count(HALO, WIMP))


def simulate(folder):
    with stage("simulate") as figures:
        figures["events"] = len(fb.simulate(jax.random.key(0), HALO, WIMP, _load(folder, "cygnus_10000")[0]))


if __name__ == "__main__":
    jax.monitoring.register_event_duration_secs_listener(_note_compilation)
    globals()[sys.argv[1]](Path(sys.argv[2]))
