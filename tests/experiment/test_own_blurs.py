"""Blurs of the user's own shape, and a head-tail probability for each event."""

import brute_force as bf
import jax
import numpy as np
import pytest
from scipy.special import eval_legendre

import fbjax as fb
from fbjax.experiment.detector import angular_blur
from fbjax.experiment.detector.observations import Observations, observe
from fbjax.experiment.detector.round_blurs import round_factors
from fbjax.experiment.quadrature.asimov import asimov_nodes
from fbjax.experiment.rates import measure, streams
from fbjax.experiment.rates.stream_blurs import with_mixtures
from fbjax.experiment.simulation.recording import Recoils, record

HALO = fb.StandardHalo()
WIMP = fb.Wimp(50.0, 1e-45)
V_LAB = np.array([11.1, 250.2, 7.3])
GAS = fb.Target({"He4": 1.0, "C12": 1.0, "F19": 1.0})
ROWS = [2.0, 10.0, 25.0, 90.0], [1.0, 0.7, 0.05, 0.01]
CORE = fb.Measured(fb.Table([2.0, 12.0], [30.0, 10.0], hold_ends=True))  # 14 degrees at 20 keV, which is 10 keVee
RESPONSE = fb.Response(
    angular_resolution={"He": fb.RoundBlur(*ROWS), "C": 25.0, "F": fb.BlurMixture([CORE, 60.0], [3.0, 1.0])},
    head_tail=fb.PerEvent([0.55, 0.95], [0.75, 0.25]),
    quenching=0.5,
)
EXPERIMENT = fb.Experiment(GAS, 1.0, (1.0, 50.0), V_LAB, RESPONSE)
ANGLE, STEP = bf.panels(np.radians(np.arange(181.0)), 4)


def fisher(sigma, angle=ANGLE):
    return bf.von_mises_fisher(np.radians(sigma) ** -2, np.cos(angle))


def chances():
    """For each species at 20 keV, those of the rings at ``ANGLE``."""
    densities = np.interp(np.degrees(ANGLE), *ROWS, right=0.0), fisher(25.0), 3 * fisher(14.0) + fisher(60.0)
    rings = np.array(densities) * np.sin(ANGLE) * STEP
    return rings / rings.sum(axis=1, keepdims=True)


def test_the_factors_of_each_species():
    blur = jax.jit(angular_blur.whole_blur, static_argnums=3)
    factors, contrast = blur(EXPERIMENT, Observations(np.ones(2)), np.full((2, 2, 3), 20.0), 64)
    exact = eval_legendre(np.arange(65)[:, None], np.cos(ANGLE)) @ chances().T
    np.testing.assert_allclose(factors.reshape(65, 4, 3), np.stack([exact] * 4, axis=1), atol=1e-8)
    np.testing.assert_allclose(contrast, 2 * 0.65 - 1)


def test_the_gradient_in_a_round_blurs_density():
    def factor(tail, xp):
        return round_factors(fb.RoundBlur(ROWS[0], xp.array([1.0, 0.7, tail, 0.01])), 8, xp)[3]

    slope = jax.jit(jax.grad(lambda tail: factor(tail, jax.numpy)))(0.05)
    np.testing.assert_allclose(slope, (factor(0.05 + 1e-6, np) - factor(0.05 - 1e-6, np)) / 2e-6, rtol=1e-6)


def test_simulated_angles_and_senses():
    count = 60_000
    species = np.arange(count) % 3
    recoils = Recoils(np.full(count, 20.0), np.tile([0.0, 0.0, 1.0], (count, 1)), None, species)
    events = jax.jit(record, static_argnums=4)(jax.random.key(0), EXPERIMENT, recoils, np.ones(count, bool), False)
    own, cosine = np.asarray(events.head_tail), np.asarray(events.direction)[:, 2]
    assert abs(np.mean(own == 0.95) - 0.25) < 0.007
    l = np.arange(1, 9)[:, None]
    for k, rings in enumerate(chances()):
        for chance in (0.55, 0.95):
            drawn = eval_legendre(l, cosine[(species == k) & (own == chance)])
            exact = (eval_legendre(l, np.cos(ANGLE)) * (chance + (1 - chance) * (-1.0) ** l)) @ rings
            assert (np.abs(drawn.mean(axis=1) - exact) < 4 * drawn.std(axis=1) / np.sqrt(drawn.shape[1])).all()


@pytest.mark.slow
def test_rates_against_a_direct_sum_over_true_directions():
    directions, own = bf.unit([[0.1, -1.0, 0.2], [1.0, 0.3, 0.0], [0.0, 1.0, 0.4]]), [0.95, 0.7, 0.55]
    rows = observe(EXPERIMENT, fb.Events([10.0] * 3, directions, head_tail=own))[0]

    def ringed(axis):
        x, y = np.linalg.svd(axis[None])[2][1:]
        turn = 2 * np.pi * np.arange(96)[:, None] / 96
        q = np.cos(ANGLE)[:, None, None] * axis + np.sin(ANGLE)[:, None, None] * (np.cos(turn) * x + np.sin(turn) * y)
        rates = np.asarray(bf.true_rates(HALO, WIMP, GAS, np.array([20.0]), q.reshape(-1, 3), V_LAB))
        return np.sum(rates.reshape(len(ANGLE), 96, 3).mean(axis=1) * chances().T) / 0.5  # dE / dE' is 2

    exact = [p * ringed(q) + (1 - p) * ringed(-q) for q, p in zip(directions, own, strict=True)]
    np.testing.assert_allclose(measure.signal_rate(EXPERIMENT, HALO, WIMP, rows), exact, rtol=2e-5)


def test_an_events_own_head_tail_with_no_blur():
    experiment = fb.Experiment("F19", 1.0, (3.0, 50.0), V_LAB, fb.Response(head_tail=RESPONSE.head_tail))
    q = bf.unit([0.1, -1.0, 0.2])
    right, wrong = np.asarray(
        bf.true_rates(HALO, WIMP, experiment.target, np.array([9.0]), np.array([q, -q]), V_LAB)
    ).ravel()
    own = np.array([0.0, 0.6, 1.0])
    rows = observe(experiment, fb.Events([9.0] * 3, [q] * 3, head_tail=own))[0]
    np.testing.assert_allclose(measure.signal_rate(experiment, HALO, WIMP, rows), own * right + (1 - own) * wrong)

    nodes, weights = asimov_nodes(experiment, HALO, WIMP, 8, 4)
    weights, own = np.asarray(weights).sum(axis=1), np.asarray(nodes.head_tail)
    assert set(own) == {0.55, 0.95} and np.average(own, weights=weights) == pytest.approx(0.65)


@pytest.mark.slow
def test_streams_follow_each_part_and_each_events_head_tail():
    angle = np.arange(181.0)
    tabulated = fb.RoundBlur(angle, 0.7 * fisher(12.0, np.radians(angle)) + 0.3 * fisher(45.0, np.radians(angle)))
    blurs = {"He": tabulated, "C": 25.0, "F": fb.BlurMixture([14.0, 60.0], [3.0, 1.0])}
    response = fb.Response(0.1, blurs, RESPONSE.head_tail, quenching=0.5)
    experiment = fb.Experiment(GAS, 1.0, (1.0, 50.0), V_LAB, response)
    random = np.random.default_rng(0)
    columns = {"head_tail": random.uniform(0.5, 1.0, 48), "species": ["He", "C", "F"] * 16}
    events = fb.Events(random.uniform(2.0, 12.0, 48), random.normal([0, -0.7, 0.0], size=(48, 3)), **columns)
    rows = observe(experiment, events)[0]
    mean, dispersion = np.array([29.5, -297.2, -73.0]), np.full(3, 50.0)
    exact = np.asarray(measure.signal_rate(experiment, fb.GaussianHalo(mean, dispersion, 900.0), WIMP, rows))
    stored = streams.stream_rows(experiment, WIMP, rows, 1200.0)
    arguments = jax.tree.map(np.float32, (mean, dispersion, streams.Scaling(np.ones(3), np.ones(3), 0.0)))
    quick = stored.unit * np.asarray(jax.jit(streams.StreamRows.__call__)(stored, *arguments))
    assert (np.abs(quick - exact).reshape(-1, 3).sum(axis=0) < 1e-3 * exact.reshape(-1, 3).sum(axis=0)).all()


def test_streams_warn_of_a_blur_that_no_mixture_follows():
    response = fb.Response(angular_resolution=fb.RoundBlur([0.0, 30.0], [1.0, 1.0]))
    with pytest.warns(fb.FbjaxWarning, match="take the RoundBlur .* as a sum"):
        with_mixtures(fb.Experiment("F19", 1.0, (3.0, 50.0), response=response))


REFUSALS = {
    "angle must be at most 180": lambda: fb.RoundBlur([0.0, 200.0], [1.0, 0.0]),
    "angle must be increasing": lambda: fb.RoundBlur([10.0, 5.0], [1.0, 0.0]),
    "density must be zero or positive": lambda: fb.RoundBlur([0.0, 5.0], [1.0, -0.1]),
    "density must not be zero at every angle": lambda: fb.RoundBlur([0.0, 5.0], [0.0, 0.0]),
    "got 2 widths and 1 fractions": lambda: fb.BlurMixture([10.0, 40.0], [0.8]),
    "widths must be zero or positive": lambda: fb.BlurMixture([10.0, -40.0], [0.8, 0.2]),
    "widths must be a list": lambda: fb.BlurMixture(10.0, 1.0),
    "fractions must not all be zero": lambda: fb.BlurMixture([10.0], [0.0]),
    "head_tail cannot be a RoundBlur": lambda: fb.Response(head_tail=fb.RoundBlur(*ROWS)),
    "so it has no kappa": lambda: RESPONSE.kappa_at(GAS, 10.0),
    "head_tail must be a probability.*1.2": lambda: fb.Response(head_tail=fb.PerEvent([0.6, 1.2])),
    "events' head_tail must be a probability": lambda: fb.Events([5.0], head_tail=[80.0]),
    r"own head_tail, so .* Response\(head_tail=PerEvent": lambda: observe(
        fb.Experiment("F19", 1.0, (3.0, 50.0)), fb.Events([5.0], [(0, 1, 0)], head_tail=[0.8])
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
