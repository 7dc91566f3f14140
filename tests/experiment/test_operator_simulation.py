"""Simulated collisions of WIMPs with operators against the computed rate, which takes no step of theirs."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import fbjax as fb
from fbjax._checks import FbjaxWarning
from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.quadrature import gauss
from fbjax.experiment.simulation.rejection import BATCH, UNIFORMS
from fbjax.experiment.simulation.simulator import Simulator
from fbjax.recoil.operator_terms import OPERATORS, TERMS

KEY, HALO, V_LAB = jax.random.key(0), fb.StandardHalo(), np.array([0.0, 250.0, 0.0])
SODIUM = fb.Experiment("Na23", 1.0, (3.0, 200.0), V_LAB)  # its spin of 3/2 gives it every response
ENERGY_EDGES, COSINE_EDGES = np.geomspace(3.0, 200.0, 9), np.linspace(-1.0, 1.0, 9)
INTERFERING = sorted({tuple(sorted((term.left, term.right))) for term in TERMS if term.left != term.right})
EVENTS = 10_000


def wimp_with(sizes):
    """It has every operator, so that all cases share their compiled code."""
    pairs = {number: (1.0, -0.6 if number % 2 else 0.4) for number in OPERATORS}
    return fb.Wimp(60.0, operators={number: sizes.get(number, 0.0) * np.array(pairs[number]) for number in OPERATORS})


def binned_rate(wimp):
    """Per tonne year, in bins of the energy and of the cosine to the wind."""
    energy, energy_step = gauss(8, ENERGY_EDGES[:-1], ENERGY_EDGES[1:])
    cosine, cosine_step = gauss(8, COSINE_EDGES[:-1], COSINE_EDGES[1:])
    direction = np.stack([np.sqrt(1 - cosine**2), -cosine, 0 * cosine], axis=-1)
    rate = fb.directional_rate(HALO, wimp, SODIUM.target, energy[..., None, None], direction, V_LAB)
    return 2 * np.pi * np.einsum("ai,aibj,bj->ab", energy_step, rate, cosine_step)


@functools.cache
def unit_size(number):
    return binned_rate(wimp_with({number: 1.0})).sum() ** -0.5


@brief_jit
def weights_of(proposal, experiment, key, uniform):
    return proposal.propose(experiment, key, uniform)[1]


def simulated(wimp):
    """Events, and weights of proposals whose mean is the count."""
    simulator = Simulator(HALO, wimp, SODIUM)
    batches = zip(jax.random.split(KEY, 4), np.random.default_rng(0).random((4, UNIFORMS, BATCH)), strict=True)
    weights = np.concatenate([weights_of(simulator.proposals[0], SODIUM, *batch) for batch in batches])
    assert weights.max() <= simulator.bounds[0] < 50 * weights.mean()
    return simulator.events(KEY, EVENTS), 2 * np.pi * weights


def p_value(events, weights, rate):
    """The lesser of the count's and of Pearson's, with the nearly empty bins taken as one."""
    seen = np.histogram2d(events.energy, -np.asarray(events.direction)[:, 1], (ENERGY_EDGES, COSINE_EDGES))[0]
    expected = len(events) * rate / rate.sum()
    thin = expected < 10
    shape = stats.chisquare(*(np.append(one[~thin], one[thin].sum()) for one in (seen, expected)))
    return min(shape.pvalue, stats.ttest_1samp(weights, rate.sum()).pvalue)


@pytest.mark.parametrize("number", OPERATORS)
def test_every_operator_follows_its_rate(number):
    wimp = wimp_with({number: unit_size(number)})
    assert p_value(*simulated(wimp), binned_rate(wimp)) > 1e-4


@pytest.mark.parametrize(("first", "second"), INTERFERING)
@pytest.mark.parametrize("sign", [1, -1])
def test_every_interference_follows_its_rate_and_not_that_of_the_other_sign(first, second, sign):
    right, wrong = (wimp_with({first: unit_size(first), second: one * unit_size(second)}) for one in (sign, -sign))
    draws = simulated(right)
    assert p_value(*draws, binned_rate(right)) > 1e-4
    assert p_value(*draws, binned_rate(wrong)) < 1e-10


def test_events_tell_the_directions_of_the_transverse_transform_from_those_of_the_plain_one():
    wimp = wimp_with({7: unit_size(7)})
    ring, plain = binned_rate(wimp), binned_rate(wimp_with({4: 1.0}))
    same_spectrum = plain * (ring.sum(axis=1) / plain.sum(axis=1))[:, None]
    assert p_value(*simulated(wimp), same_spectrum) < 1e-10


@pytest.mark.parametrize("n", [None, 10])
def test_focusing_is_refused_by_name(n):
    experiment = fb.Experiment("F19", 1.0, (3.0, 100.0), run=fb.Run([("2026-02-01", "2026-03-01")]), focusing=True)
    with pytest.raises(ValueError, match=r"focusing.*operator 7"):
        fb.simulate(KEY, HALO, fb.Wimp(50.0, operators={7: 1e-2}), experiment, n)


@pytest.mark.filterwarnings("error")
def test_a_count_that_diverges_is_warned_of():
    with pytest.raises(FbjaxWarning, match="may diverge"):
        fb.simulate(KEY, HALO, fb.Wimp(50.0, operators=fb.Millicharge(1e-9)), fb.Experiment("F19", 1.0, (0.0, 50.0)), 9)
