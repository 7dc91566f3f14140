"""Toys: how fast they are, whether forecasts from Asimov data agree with them, and whether their limits are exact.

``python -m benchmarks.toys [PART ...]`` runs the named parts, or all. Only ``speed`` is a timing.
"""

import functools
import sys
import warnings

import jax
import numpy as np

import fbjax as fb
from benchmarks.common import record, reference_wimp, timed
from benchmarks.forecasts import SMOOTH, detector
from fbjax._numerics.quadrature import gauss
from fbjax.experiment.rates.measure import signal_count
from tests.forecast import exact_cls

KEY = jax.random.key(0)
FREE = {"wimp.mass": fb.Free(5.0, 1000.0, log=True), "wimp.sigma_si": fb.Free(0.0)}


def speed():
    """1,000 toys of 100 events with directions, a response and a background; the mass, cross section and background
    are fitted. JAX's compilation cache is off, so the first call includes all compilation."""
    jax.config.update("jax_enable_compilation_cache", False)
    arguments = SMOOTH, reference_wimp(), [detector(exposure=6.17)], FREE
    toys, first = timed(lambda: fb.fit_toys(KEY, *arguments))
    again = timed(lambda: fb.fit_toys(jax.random.key(1), *arguments))[1]
    return {"events": toys.counts.mean(), "failed": toys.failed, "first_s": first, "run_s": again}


def errors():
    """The scatter of 1,000 fits over the forecast error, which the toys themselves know to 2.2%."""
    arguments = SMOOTH, reference_wimp(), [detector(exposure=35.0, blur=0.0)], FREE
    toys, forecast = fb.fit_toys(KEY, *arguments), fb.fisher(*arguments).errors
    ratios = {name: np.std(values[toys.converged]) / forecast[name] for name, values in toys.values.items()}
    return {"events": toys.counts.mean(), "failed": toys.failed, "on_bound": toys.on_bound.sum(), "ratios": ratios}


def significance():
    """The median root of the test statistic over 1,000 toys, beside its value on Asimov data.

    For the weakest discovery, also the significance of that median among 1,000 toys of the background.
    """
    cases = {
        "discovery_weak": ("background", 0.1, 10.0),
        "discovery": ("background", 0.25, 10.0),
        "discovery_few_events": ("background", 1.0, 1.0),
        "isotropy": ("isotropy", 1.0, 6.0),
    }
    figures = {}
    for name, (null, strength, exposure) in cases.items():
        arguments = SMOOTH, reference_wimp().scaled(strength), [detector(exposure)]
        with warnings.catch_warnings(action="ignore"):  # one case has so few events that Asimov data are doubted
            asimov = fb.expected_significance(*arguments, null)
        toys = fb.fit_toys(KEY, *arguments, null=null, capacity=256)
        median = np.sqrt(np.median(toys.statistic[toys.converged]))
        figures[name] = {"events": toys.counts.mean(), "asimov": asimov.value, "toys": median, "failed": toys.failed}
        if name == "discovery_weak":
            figures[name]["against_null_toys"] = fb.expected_significance(*arguments, null, toys=1000).value
    return figures


def _over_keys(keys, exact, limit):
    """``limit(key)`` gives a result, its limits and their stated errors. Shares are of the ``exact`` limits."""
    runs, seconds = zip(*(timed(functools.partial(limit, jax.random.key(key))) for key in range(keys)), strict=True)
    results, limits, errors = zip(*runs, strict=True)
    return {
        "exact": exact,
        "lowest": np.min(limits, axis=0),
        "highest": np.max(limits, axis=0),
        "bias": np.mean(limits, axis=0) / exact - 1,
        "scatter": np.std(limits, axis=0, ddof=1) / exact,
        "stated_error": np.mean(errors, axis=0) / exact,
        "valid": np.mean([result.valid for result in results]),
        "run_s": np.median(seconds),
    }


def _observed(keys, exact, data, wimp=exact_cls.WIMP):
    """`_over_keys` for `fb.upper_limit`, in signal events."""
    signal = sum(signal_count(experiment, SMOOTH, wimp) for experiment, _ in data)
    per_event = float(wimp.sigma_si / signal)

    def limit(key):
        result = fb.upper_limit(SMOOTH, wimp, data, key=key)
        return result, result.high / per_event, result.toy_error / per_event

    return _over_keys(keys, exact, limit)


def counting_limits(keys=20):
    """Limits from counts, against sums over all outcomes."""
    cases = {
        f"{seen} of {mean:g}": (exact_cls.poisson_limit(seen, mean), exact_cls.counted(seen, mean))
        for seen, mean in [(0, 4.0), (6, 9.8), (1, 8.0), (0, 30.0), (20, 50.0), (3, 0.0), (10, 3.0)]
    }
    cases["20 of 50 +- 5"] = exact_cls.constrained_limit(20, 50, 0.1), exact_cls.counted(20, 50, scale_error=0.1)
    cases["2 of 10 +- 3"] = exact_cls.constrained_limit(2, 10, 0.3), exact_cls.counted(2, 10, scale_error=0.3)
    cases["free, two bins"] = exact_cls.stepped_limit((1, 20), (5, 20)), exact_cls.stepped((1, 20), (5, 20))
    both = exact_cls.counted(2, 0.01, 0.5) + exact_cls.counted(1, 15.0, 0.5)
    cases["two experiments"] = exact_cls.combined_limit((2, 1), (0.01, 15.0), (0.5, 0.5)), both
    return {name: _observed(keys, *case) for name, case in cases.items()}


def directional_limits(keys=12):
    """Limits from 8 events of 30 expected, with directions and a response, against Panjer's recursion."""
    wimp = reference_wimp()
    level = 30 / 95
    response = detector().response
    experiment = fb.Experiment(
        "F19", 1.0, (5.0, 100.0), exact_cls.V_LAB, response, backgrounds=[fb.FlatBackground(level)]
    )
    flat = level / (4 * np.pi)

    # The rate is symmetric about the wind, so cells in energy and in the cosine to it are enough.
    energy, widths = gauss(200, 5.0, 100.0)
    cosine, shares = gauss(100, -1.0, 1.0)
    along = exact_cls.V_LAB / np.linalg.norm(exact_cls.V_LAB)
    across = np.cross(along, [0.0, 0.0, 1.0]) / np.hypot(*along[:2])
    directions = np.outer(cosine, along) + np.outer(np.sqrt(1 - cosine**2), across)
    volumes = 2 * np.pi * np.outer(widths, shares).ravel()
    signal = np.ravel(experiment.rate(SMOOTH, wimp, energy[:, None], directions[None])) - flat

    events = fb.simulate(KEY, SMOOTH, wimp.scaled(0.0), experiment, 8)
    seen = np.asarray(experiment.rate(SMOOTH, wimp, events.energy, events.direction)) - flat
    total = signal @ volumes
    exact = exact_cls.shaped_limit(signal * volumes / total, flat * volumes, seen / total / flat)
    return _observed(keys, exact, [(experiment, events)], wimp)


def bands(keys=8):
    """The expected limits of a counting experiment, against Poisson's."""

    def limit(experiment, key):
        result = fb.expected_limit(SMOOTH, exact_cls.WIMP, [experiment], toys=1000, key=key)
        return result, result.bands / 1e-45, result.band_errors / 1e-45

    figures = {}
    for mean in (3.0, 7.0):
        ((experiment, _),) = exact_cls.counted(0, mean)
        figures[mean] = _over_keys(keys, exact_cls.poisson_bands(mean), functools.partial(limit, experiment))
    return figures


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, errors, significance, counting_limits, directional_limits, bands)}
    for part in sys.argv[1:] or parts:
        record(f"toys_{part}", parts[part]())
