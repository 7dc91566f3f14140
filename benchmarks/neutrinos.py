"""The built-in neutrino spectra against published tables, and the first wait for one source and for all eleven."""

import time

import jax
import numpy as np

import fbjax as fb
from benchmarks.common import DATA, in_own_process, reference_wimp, run_parts

# Each table, and the thresholds in keV above which recoils of fluorine are counted.
TABLES = {
    "pp": ("neutrinos/pp", (1e-4, 0.005, 0.01)),
    "hep": ("neutrinos/hep", (0.1, 15.0, 30.0)),
    "8B": ("boron8_spectrum", (0.1, 3.0, 12.0)),
    "13N": ("neutrinos/13N", (0.001, 0.05, 0.12)),
    "15O": ("neutrinos/15O", (0.001, 0.1, 0.25)),
    "17F": ("neutrinos/17F", (0.001, 0.1, 0.25)),
    "supernovae": ("neutrinos/DSNB", (0.1, 20.0, 100.0)),
    "atmosphere": ("neutrinos/Atm", (0.1, 20.0, 100.0)),
}


def shapes():
    """The largest difference as a share of the peak, and the ratio of the counts above each threshold."""
    figures = {}
    for source, (name, thresholds) in TABLES.items():
        table = np.loadtxt(DATA / f"{name}.txt", delimiter=",")
        built_in, given = fb.Neutrinos(source), fb.Neutrinos(source, table)
        energy, values = table[1:].T  # the atmosphere's first row lies just below the built-in start
        values = values / np.trapezoid(table[:, 1], table[:, 0])
        shape = np.abs(built_in.flux_at(energy) / built_in.flux - values).max() / values.max()
        experiments = {low: fb.Experiment("F19", 1.0, (low, 1000.0), readout="none") for low in thresholds}
        counts = {low: built_in.count(one) / given.count(one) for low, one in experiments.items()}
        figures[source] = {"shape": shape, "counts": counts}
    return figures


def _cpu_seconds(everything):
    """Of each first call, in a gas whose threshold lets in every kind of source."""
    halo, wimp = fb.StandardHalo(), reference_wimp()
    run = fb.Run([("2026-01-01", "2027-01-01")])
    response = fb.Response(0.15, 20.0, 0.8)
    figures = {}

    def spent(name, function):
        start = time.process_time()
        result = jax.block_until_ready(function())
        figures[name] = time.process_time() - start
        return result

    def build():
        backgrounds = fb.Neutrinos.all() if everything else [fb.Neutrinos("8B", scale_error=0.02)]
        target = fb.Target({"He4": 6.0, "F19": 4.0})
        return fb.Experiment(target, 3.0, (0.3, 100.0), response=response, run=run, backgrounds=backgrounds)

    experiment = spent("experiment", build)
    events = spent("simulate", lambda: fb.simulate(jax.random.key(0), halo, wimp, experiment, 300))
    spent("likelihood", lambda: fb.Likelihood(fb.Basis(544.0, 8.0), wimp, [(experiment, events)]))
    spent("fisher", lambda: fb.fisher(halo, wimp, [experiment], ["wimp.sigma_si"]).matrix)
    return figures


def first_wait():
    return {"one": in_own_process(_cpu_seconds, False), "eleven": in_own_process(_cpu_seconds, True)}


if __name__ == "__main__":
    run_parts("neutrinos", shapes, first_wait)
