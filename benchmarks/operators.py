"""What operators cost a likelihood, as ratios to a standard WIMP in the same run, and free couplings against fixed.

    python -m benchmarks.operators [ideal] [realistic]

A cold build is the first in a fresh process, compilation included. A warm one is for another mass, so that no table
that is kept serves it.
"""

import itertools
from functools import partial

import jax
import numpy as np

import fbjax as fb
from benchmarks import common, cygnus

EVENTS, X_MAX = 10_000, 14.0
TARGETS = {"build": 2.5, "gradient": 1.0}
OPERATORS = {
    "standard": None,
    "O7": {7: 1e-3},
    "O8": {8: 1e-5},
    "magnetic dipole": fb.MagneticDipole(1e-7),
    "all 14": dict.fromkeys([1, *range(3, 16)], (1e-6, 1e-6)),
    "O4 and O7": {4: 1e-6, 7: 1e-3},
    "O8 and O9": {8: (1e-5, 1e-5), 9: (1e-4, 1e-4)},
}
FREE = {"O4 and O7": ["wimp.operators[7]"], "O8 and O9": ["wimp.operators[9]"]}  # 2 and 6 sets of columns
CASES = [*((name, False) for name in OPERATORS), *((name, True) for name in FREE)]


def _data(detector, count):
    options = {"v_lab": common.V_LAB}
    target, energy_range = fb.Target("F19"), (3.0, 150.0)
    if detector == "realistic":
        options = {"response": cygnus.response(), "run": cygnus.run()}
        target, energy_range = fb.Target({"He": 755.0, "SF6": 5.0}, missing_responses="omit"), (6.0, 100.0)
    experiment = fb.Experiment(target, 1.0, energy_range, **options)
    return [(experiment, fb.simulate(jax.random.key(0), fb.StandardHalo(), common.reference_wimp(), experiment, count))]


def _build(case, basis, data, mass=50.0):
    name, free = case
    wimp = fb.Wimp(mass, 1e-45) if OPERATORS[name] is None else fb.Wimp(mass, operators=OPERATORS[name])
    return fb.Likelihood(basis, wimp, data, dict.fromkeys(FREE[name] if free else (), fb.Free()))


def _cold(case, detector, count, x_max):
    jax.config.update("jax_enable_compilation_cache", False)
    basis, data = fb.Basis(544.0, x_max, edge=True), _data(detector, count)
    return common.timed(lambda: _build(case, basis, data))[1]


def _raced(repeats, calls):
    """The median seconds of each case's later calls."""
    times = common.race(repeats, **{str(case): call for case, call in calls.items()})
    return {case: times[str(case)]["run_s"] for case in calls}


@jax.jit
def _value_and_gradient(likelihood, coefficients, values):
    return jax.value_and_grad(likelihood.log_prob, (0, 1))(coefficients, values)


def _figures(detector, count=EVENTS, x_max=X_MAX):
    seconds = {"cold_build": {case: common.in_own_process(_cold, case, detector, count, x_max) for case in CASES}}
    basis, data = fb.Basis(544.0, x_max, edge=True), _data(detector, count)
    masses = itertools.count(50.01, 0.01)
    seconds["warm_build"] = _raced(
        3, {case: lambda case=case: _build(case, basis, data, next(masses)) for case in CASES}
    )
    coefficients = basis.project(fb.StandardHalo()).coefficients
    likelihoods = {case: _build(case, basis, data) for case in CASES}
    calls = {case: partial(_value_and_gradient, one, coefficients, one.parameters) for case, one in likelihoods.items()}
    seconds["gradient"] = _raced(201, calls)

    def ratios(case, base):
        return {what: np.round(each[case] / each[base], 2) for what, each in seconds.items()}

    standard = CASES[0]
    return {
        "modes": basis.size,
        "events": count,
        "targets": TARGETS,
        "standard_s": {what: each[standard] for what, each in seconds.items()},
        "over_standard": {name: ratios((name, False), standard) for name in list(OPERATORS)[1:]},
        "free_over_fixed": {name: ratios((name, True), (name, False)) for name in FREE},
    }


def ideal():
    return _figures("ideal")


def realistic():
    return _figures("realistic")


if __name__ == "__main__":
    common.run_parts("operators", ideal, realistic)
