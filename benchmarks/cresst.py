"""CRESST-III's 2019 limit by the optimum interval, from the public data of detector A. See docs/real_data.md.

The energies, the efficiency and the acceptances are the CRESST collaboration's (arXiv:1904.00498 and 1905.07335).
"""

import numpy as np
from scipy.special import ndtr

import fbjax as fb
from benchmarks import common
from fbjax.forecast.methods.gaps import limits_of
from fbjax.forecast.methods.gaps_spectra import signal_spectrum

EXPOSURE = 5.594e-3 / 365.25  # t yr, before cuts
ENERGY_RANGE = (0.0301, 16.0)  # keV
RESOLUTION = 0.0046  # keV
LOWEST_RECOIL = ENERGY_RANGE[0] - 2 * RESOLUTION  # CRESST counts none below this, whatever noise might add
HALO = fb.StandardHalo(v0=220.0, v_esc=544.0)
V_LAB = (0.0, 232.0, 0.0)

# GeV and cm^2. The first is interpolated in the copy of the paper's curve in cajohare/NeutrinoFog. The second is from
# the table that comes with the data, at its own masses.
PUBLISHED = {0.3: 3.35e-37, 0.5: 6.86e-38, 1.0: 7.11e-39, 2.0: 8.4e-40, 5.0: 3.25e-41}
RELEASED = {
    0.2704: 7.385e-37,
    0.35152: 2.628e-37,
    0.456976: 1.067e-37,
    0.594069: 4.223e-38,
    0.772289: 1.669e-38,
    1.0: 7.360e-39,
    1.5: 2.770e-39,
    2.25: 5.633e-40,
    3.375: 1.127e-40,
    5.0625: 3.796e-41,
}


def resolution(energy):
    return RESOLUTION / energy


def published_efficiency(folder):
    """True energies, and the chance that a recoil there triggers and survives the cuts."""
    table = fb.read_table(folder / "cresst3_efficiency.dat")
    return np.asarray(table.energy), np.asarray(table.values)


def cut_efficiency(folder, energy):
    """The chance to survive the cuts alone, at the true ``energy``.

    The trigger is the threshold on the measured energy, which the experiment applies. So it is divided out here, and
    the two together give the published curve again.
    """
    knots, values = published_efficiency(folder)
    triggered = ndtr((knots - ENERGY_RANGE[0]) / RESOLUTION)
    return np.interp(energy, knots, values / triggered)


def detector_a(folder, cuts=cut_efficiency, lowest=LOWEST_RECOIL):
    """The experiment, and the events in its acceptance region."""
    energy = np.append(lowest * (1 - 1e-6), np.geomspace(lowest, 17.0, 100))
    efficiency = {}
    for element in ("O", "Ca", "W"):
        accepted = fb.read_table(folder / "cresst3" / f"C3P1_DetA_eff_AR_{element}.dat", hold_ends=True)
        values = (energy >= lowest) * cuts(folder, energy) * np.asarray(accepted(energy))
        efficiency[element] = fb.Table(energy, values, hold_ends=True)
    response = fb.Response(energy_resolution=resolution, efficiency=efficiency)
    experiment = fb.Experiment("CaWO4", EXPOSURE, ENERGY_RANGE, V_LAB, response, readout="none", name="CRESST-III A")
    return experiment, fb.read_events(folder / "cresst3" / "C3P1_DetA_AR.dat", columns=["energy"])


def curve(data, masses, method="optimum_interval"):
    return fb.limit_curve(HALO, fb.Wimp(1.0, 1e-38, density=0.3), [data], list(masses), method)


def ratios(limits, reference):
    return dict(zip(reference, limits / np.array(list(reference.values())), strict=True))


def limit():
    """The limit, and its ratios to the published one."""
    if not common.DATA.is_dir():
        return {"skipped": "needs the CRESST-III files"}
    found = curve(detector_a(common.DATA), PUBLISHED)
    return {
        "message": found.message,
        "limits": found.observed,
        "events": found.events,
        "monte_carlo_errors": found.errors / found.observed,
        "over_published": ratios(found.observed, PUBLISHED),
    }


def choices():
    """The ratios to the published limit if one thing is done otherwise."""
    if not common.DATA.is_dir():
        return {"skipped": "needs the CRESST-III files"}

    knots, values = published_efficiency(common.DATA)
    flat = knots > ENERGY_RANGE[0] + 4 * RESOLUTION
    efficiencies = {
        "the flat part extended": lambda folder, energy: np.interp(energy, knots[flat], values[flat]),
        "the trigger twice": lambda folder, energy: np.interp(energy, knots, values),
    }
    limits = {name: curve(detector_a(common.DATA, cuts), PUBLISHED).observed for name, cuts in efficiencies.items()}
    limits["the efficiency at the measured energy"] = with_measured_efficiency(common.DATA, PUBLISHED)
    limits["no lowest recoil"] = curve(detector_a(common.DATA, lowest=1e-3), PUBLISHED).observed
    limits["the maximum gap"] = curve(detector_a(common.DATA), PUBLISHED, "maximum_gap").observed
    return {name: ratios(found, PUBLISHED) for name, found in limits.items()}


def with_measured_efficiency(folder, masses):
    """The limits if the published efficiency multiplies the spectrum after its blur, which no `Response` does."""
    experiment, events = detector_a(folder, lambda folder, energy: 1.0)
    limits = []
    for mass in masses:
        spectrum = signal_spectrum(experiment, HALO, fb.Wimp(mass, 1e-38))
        middles = (spectrum.energy[:-1] + spectrum.energy[1:]) / 2
        kept = np.append(0.0, np.cumsum(np.diff(spectrum.share) * np.interp(middles, *published_efficiency(folder))))
        shares = np.interp(np.sort(events.energy), spectrum.energy, kept / kept[-1])
        events_at_limit = limits_of(np.concatenate([[0.0], shares, [1.0]])[None], "optimum_interval", 0.9)[0]
        limits.append(1e-38 * events_at_limit / (spectrum.total * kept[-1]))
    return np.array(limits)


def released():
    """The ratios to the table that comes with the data."""
    if not common.DATA.is_dir():
        return {"skipped": "needs the CRESST-III files"}
    return {
        "as here": ratios(curve(detector_a(common.DATA), RELEASED).observed, RELEASED),
        "the efficiency at the measured energy": ratios(with_measured_efficiency(common.DATA, RELEASED), RELEASED),
    }


if __name__ == "__main__":
    common.run_parts("cresst", limit, choices, released)
