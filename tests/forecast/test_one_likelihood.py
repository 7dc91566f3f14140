"""Tests and limits have a likelihood of their own, which is quick for toys. It must be `ParametricLikelihood`."""

import jax
import numpy as np
import pytest

import fbjax as fb

SMOOTH = fb.StandardHalo()
STREAM = fb.GaussianHalo((0.0, 100.0, -280.0), 70.0)
WIMP = fb.Wimp(50.0, 1e-45)
FREE = {"wimp.mass": fb.Free(20.0, 200.0, log=True), "wimp.sigma_si": fb.Free(1e-47, 1e-43, log=True)}


def mixture(share):
    return fb.Mixture([SMOOTH, STREAM], [1 - share, share])


def detector(name="gas"):
    background = fb.FlatBackground(0.004, scale_error=0.3)
    return fb.Experiment("F19", 60.0, (3.0, 150.0), backgrounds=[background], name=name)


@pytest.fixture(scope="module")
def data():
    """One experiment with events on both sides of its range, and one that saw nothing."""
    events = fb.simulate(jax.random.key(4), mixture(0.3), WIMP, detector())
    stray = fb.Events([1.0, 200.0], [(0.0, -1.0, 0.0)] * 2)
    small = fb.Experiment("Xe131", 0.01, (3.0, 60.0), readout="none", name="xenon")
    return [(detector(), fb.Events.concatenate([events, stray])), (small, fb.Events(np.zeros(0)))]


def test_the_statistic_is_twice_the_difference_of_two_maxima(data):
    free = FREE | {"halo.fractions[0]": fb.Free(0.0, 1.0)}
    with pytest.warns(fb.FbjaxWarning, match=r"2 of \d+ events .* left out"):
        test = fb.significance(mixture(0.2), WIMP, data, "stream", free, toys=0)
        best = fb.fit(fb.ParametricLikelihood(mixture(0.2), WIMP, data, free))
        null = fb.fit(fb.ParametricLikelihood(mixture(0.0), WIMP, data, FREE))
    assert test.valid and best.valid and null.valid and test.statistic > 9
    # Each fit stops within 1e-4 of its maximum.
    assert test.statistic == pytest.approx(2 * (best.log_likelihood - null.log_likelihood), abs=1e-3)
    assert test.best.keys() == best.parameters.keys()
    for name, value in best.parameters.items():
        assert abs(test.best[name] - value) < 0.02 * best.parameter_errors[name], name
