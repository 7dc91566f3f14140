"""A few small analyses that the tests share, so that they share compiled code too."""

from functools import cache

import jax
import numpy as np

import fbjax as fb
from benchmarks.common import reference_halo, reference_wimp, scaled_experiment

HALO, WIMP = reference_halo(), reference_wimp()
BASIS = fb.Basis(544.0, 7.0, edge=True)
MASS = {"wimp.mass": fb.Free(20.0, 200.0, log=True)}


@cache
def ideal(count, seed=0):
    """An ideal detector that expects ``count`` events, and exactly that many."""
    experiment = scaled_experiment(HALO, WIMP, max(count, 1))
    return experiment, fb.simulate(jax.random.key(seed), HALO, WIMP, experiment, count)


@cache
def xenon():
    """No directions, an energy resolution, and a tenth of the events in a constrained background."""
    options = {"readout": "none", "response": fb.Response(energy_resolution=0.1), "name": "xenon"}
    bare = scaled_experiment(HALO, WIMP, 450, "Xe131", (3.0, 60.0), **options)
    flat = fb.FlatBackground(50 / 57 / float(bare.exposure), scale_error=0.3)
    experiment = scaled_experiment(HALO, WIMP, 500, "Xe131", (3.0, 60.0), backgrounds=[flat], **options)
    return experiment, fb.simulate(jax.random.key(5), HALO, WIMP, experiment, 500)


@cache
def smeared(count=300):
    """Directions, times, both resolutions, a doubtful sense, and two kinds of background."""
    options = {
        "response": fb.Response(energy_resolution=0.15, angular_resolution=25.0, head_tail=0.8),
        "run": fb.Run([("2026-01-10", "2026-11-20")], fb.Site(42.4691, 13.5654)),
        "backgrounds": [fb.FlatBackground(0.01, mode="free"), fb.SolarNeutrinos(scale=30.0)],
    }
    experiment = scaled_experiment(HALO, WIMP, count, "F19", (4.0, 120.0), **options)
    return experiment, fb.simulate(jax.random.key(2), HALO, WIMP, experiment, count)


@cache
def stream_in_xenon():
    free = {"halo.components[1].mean[1]": fb.Free(-350.0, 350.0)}
    return fb.ParametricLikelihood(HALO, WIMP, [xenon()], free)


@cache
def likelihood(count, seed=0):
    return fb.Likelihood(BASIS, WIMP, [ideal(count, seed)])


@cache
def two_targets():
    return fb.Likelihood(BASIS, WIMP, [ideal(500), xenon()], MASS)


@cache
def truth():
    return np.asarray(BASIS.project(HALO).coefficients)


def linear_maps(like):
    """The matrix (N, P) from coefficients to the events' rates, and the vector (P,) to the expected count."""
    modes = np.eye(like.basis.size)
    return np.transpose([like.rates(mode) for mode in modes]), np.array([like.expected_count(mode) for mode in modes])


def plain_log_prob(halo, wimp, data):
    """The definition, from the public rates."""
    total = 0.0
    for experiment, events in data:
        rates = experiment.rate(halo, wimp, events.energy, events.direction)
        total += np.log(experiment.exposure * np.asarray(rates)).sum() - experiment.expected_count(halo, wimp)
    return float(total)
