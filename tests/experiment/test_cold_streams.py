"""Streams far narrower than a rule over the whole ball can resolve, against sums over their exact transforms."""

import brute_force as bf
import jax
import numpy as np
import pytest
from scipy.special import roots_hermitenorm

import fbjax as fb

V_LAB, MEAN = np.array([11.1, 250.2, 7.3]), np.array([0.0, 100.0, -280.0])
WIMP, FLUORINE = fb.Wimp(50.0, 1e-45), fb.Target("F19")
IDEAL = fb.Experiment(FLUORINE, 1.0, (3.0, 150.0), V_LAB)


def stream(width, mean=MEAN):
    """One order for all, as in a fit that varies the width."""
    return fb.GaussianHalo(mean, width * np.array([1.0, 0.8, 1.2]), order=24)


def velocities(halo):
    """A Gauss-Hermite rule over the stream: lab-frame speeds need v_lab taken off."""
    nodes, weights = roots_hermitenorm(12)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 3)
    shares = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    return np.asarray(halo.mean) + np.asarray(halo.widths) * grid, shares / shares.sum()


def count_by_particle(halo, v_lab, low):
    """Each particle gives a flat spectrum, times the form factor, up to its own endpoint."""
    v, shares = velocities(halo)
    speed = np.linalg.norm(v - v_lab[..., None, :], axis=-1)
    end = np.maximum(np.asarray(bf.energy_limits(WIMP, FLUORINE, speed[..., None])[1]), low)
    nodes, weights = bf.panels([0.0, 1.0])
    factor = np.asarray(bf.rate_factors(WIMP, FLUORINE, (low + (end - low) * nodes)[..., None]).radon)[..., 0]
    return 2 * np.pi * (factor @ weights * (end[..., 0] - low) / speed) @ shares


@pytest.mark.parametrize("width", [25.0, 5.0, 0.1])
def test_count(width):
    halo = stream(width)
    assert IDEAL.expected_count(halo, WIMP) == pytest.approx(count_by_particle(halo, V_LAB, 3.0), rel=1e-5)


def test_the_count_is_differentiable_in_the_stream():
    both = jax.jit(jax.value_and_grad(lambda p: IDEAL.expected_count(stream(p[0], p[1:]), WIMP)))
    p = np.array([8.0, *MEAN])
    ends = [[count_by_particle(stream(x[0], x[1:]), V_LAB, 3.0) for x in (p - h, p + h)] for h in 0.01 * np.eye(4)]
    np.testing.assert_allclose(both(p)[1], np.diff(ends)[:, 0] / 0.02, atol=2e-6)


@pytest.mark.parametrize(("width", "mean"), [(2.0, MEAN), (20.0, (11.1, 100.0, 7.3)), (15.0, (0.0, 190.0, 0.0))])
def test_count_over_a_run(width, mean):
    """In the last two the Earth's velocity would cross the surface of the stream's ball, and come near its centre."""
    run, halo = fb.Run([("2026-01-01", "2026-09-01")]), stream(width, mean)
    exact = np.asarray(run.epochs.weights) @ count_by_particle(halo, V_LAB + np.asarray(run.epochs.velocity), 0.0)
    count = fb.Experiment(FLUORINE, 1.0, (0.0, 150.0), run=run).expected_count(halo, WIMP)
    assert count == pytest.approx(exact, rel=1e-4)


def test_energy_resolution_along_a_direction():
    halo, measured = stream(1.0), np.array([8.0, 12.0, 15.0, 20.0])
    q = bf.unit(MEAN - V_LAB + [100.0, 0.0, 0.0])
    nodes = bf.panels(np.linspace(10.0, 25.0, 400))
    true = np.asarray(fb.directional_rate(halo, WIMP, FLUORINE, nodes[0], q, V_LAB))
    rates = fb.Experiment(FLUORINE, 1.0, (3.0, 150.0), V_LAB, fb.Response(0.2)).rate(halo, WIMP, measured, q)
    np.testing.assert_allclose(rates, bf.smeared(true, nodes, measured, 0.2), rtol=1e-4)


def test_angular_blur():
    halo, energy = stream(3.0), np.array([4.0, 10.0, 18.0])
    q, solid = bf.cone(MEAN - V_LAB, 1.3, rings=800, spokes=64)
    measured = bf.unit(MEAN - V_LAB + [200.0, 0.0, 0.0])
    true = np.asarray(bf.true_rates(halo, WIMP, FLUORINE, energy, q, V_LAB))[..., 0]
    exact = true @ (solid * bf.von_mises_fisher(np.radians(15.0) ** -2, q @ measured))
    rates = fb.Experiment(FLUORINE, 1.0, (3.0, 150.0), V_LAB, fb.Response(None, 15.0)).rate(
        halo, WIMP, energy, measured
    )
    np.testing.assert_allclose(rates, exact, atol=1e-4 * exact.max())


def test_what_cannot_follow_a_stream_says_so():
    mixture = fb.Mixture([fb.StandardHalo(), fb.GaussianHalo(MEAN, 1.0)], [0.9, 0.1])
    focusing = fb.Experiment(FLUORINE, 1.0, (3.0, 150.0), run=fb.Run([("2026-01-01", "2026-09-01")]), focusing=True)
    for call in (
        lambda: focusing.expected_count(mixture, WIMP),
        lambda: mixture.speed_distribution(300.0),
        lambda: fb.total_variation(mixture, mixture),
        lambda: fb.rate_moments(mixture, WIMP, FLUORINE, 10.0, V_LAB, 2),
        lambda: fb.Basis(544.0, 9.0).project(fb.DebrisFlow(340.0, 1.0)),
    ):
        with pytest.raises(fb.FbjaxWarning, match="dispersion of 1 km/s needs an order of 1632 here, and has 256"):
            call()  # the suite turns warnings into errors, which spares the long computation
