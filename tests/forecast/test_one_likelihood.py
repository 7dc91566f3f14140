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


@pytest.mark.slow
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


@pytest.mark.parametrize("call", [fb.ParametricLikelihood, fb.upper_limit])
def test_both_name_an_event_that_is_out_of_reach(call):
    """A free dispersion cannot move the endpoint, so it is no reason to let the event through."""
    data = [(fb.Experiment("F19", 1.0, (3.0, 150.0), name="gas"), fb.Events([9.0, 140.0], [(0.0, 1.0, 0.0)] * 2))]
    with pytest.raises(ValueError, match=r"event 1 of 'gas'.* cannot come from a WIMP of 50 GeV"):
        call(SMOOTH, WIMP, data, {"halo.v0": fb.Free(150.0, 300.0)})


def test_a_name_causes_no_compilation_and_is_kept(compilations):
    def analyse(name):
        experiment = detector(name)
        events = fb.simulate(jax.random.key(0), SMOOTH, WIMP, experiment, 50)
        likelihood = fb.ParametricLikelihood(SMOOTH, WIMP, [(experiment, events)]).with_events([events])
        likelihood.log_prob()
        experiment.expected_count(SMOOTH, WIMP)
        with pytest.warns(fb.FbjaxWarning, match="use toys"):
            fb.upper_limit(SMOOTH, WIMP, [(experiment, events[:5])], toys=0)
        information = fb.fisher(SMOOTH, WIMP, [experiment], ["wimp.sigma_si"])
        repr(information)
        return likelihood.data[0][0].name, information.problem.model.experiments[0].name

    analyse("first")
    before = len(compilations)
    assert analyse("second") == ("second", "second")
    assert len(compilations) == before > 0
