"""Lab-frame coefficients and moments, and the inversion of events."""

import jax
import numpy as np
import plain
import pytest

import fbjax as fb

R, V_LAB = 544.0, np.array([60.0, 240.0, -40.0])
SPEED = np.linalg.norm(V_LAB)
HALO, WIMP, TARGET = fb.StandardHalo(), fb.Wimp(50.0, 1e-45), fb.Target("F19")
BASIS = fb.Basis(R, 7.0, edge=True)
EXPERIMENT = fb.Experiment(TARGET, 3000.0, (3.0, 100.0), V_LAB, fb.Response(efficiency=lambda e: e / (e + 2)))


@pytest.fixture(scope="module")
def events():
    return fb.simulate(jax.random.key(0), HALO, WIMP, EXPERIMENT)


def test_lab_coefficients_from_galactic_ones():
    g, basis = (
        fb.Expansion(BASIS, np.random.default_rng(0).normal(size=BASIS.size)),
        fb.Basis(R + SPEED, 8.0, edge=True),
    )
    v, weights = plain.ball_rule(16, R)
    expected = (weights * np.asarray(g.density(v))) @ plain.functions(basis, v - V_LAB)
    np.testing.assert_allclose(fb.project_lab(basis, g, V_LAB).coefficients, expected, atol=1e-10)


def test_galactic_and_lab_spectra_agree_in_a_zonal_basis():
    f = fb.project_lab(fb.Basis(R + SPEED, 36.0, l_max=22, axis=V_LAB), HALO, V_LAB)
    energy, q = np.linspace(0, 12, 60)[:, None] ** 2, plain.unit_vectors(100)
    expected = np.asarray(fb.directional_rate(HALO, WIMP, TARGET, energy, q, V_LAB))
    assert np.abs(fb.directional_rate(f, WIMP, TARGET, energy, q, np.zeros(3)) - expected).max() < 1e-3 * expected.max()


@pytest.mark.parametrize("wimp", [WIMP, fb.Wimp(50.0, operators={8: (1e-3, 4e-4)})], ids=["standard", "operator 8"])
def test_rate_moments(wimp):
    energy, (q, areas) = np.array([5.0, 60.0]), plain.sphere_rule(150)
    expected = (
        areas * np.asarray(fb.directional_rate(HALO, wimp, TARGET, energy[:, None], q, V_LAB))
    ) @ plain.all_harmonics(2, q)
    moments = fb.rate_moments(HALO, wimp, TARGET, energy, V_LAB, 2)
    np.testing.assert_allclose(moments, expected, rtol=2e-5)
    np.testing.assert_allclose(
        moments[:, 0] * np.sqrt(4 * np.pi), fb.energy_rate(HALO, wimp, TARGET, energy, V_LAB), 1e-12
    )


def test_moments_of_events_scatter_about_their_expectation(events):
    edges = np.array([3.0, 10.0, 20.0, 50.0, 100.0])
    measured = fb.event_moments(EXPERIMENT, events, edges, 3)
    residual = np.asarray(measured.values - fb.expected_moments(HALO, WIMP, EXPERIMENT, edges, 3))
    assert measured.counts.sum() == len(events)
    assert (
        35 < np.vdot(residual, np.linalg.solve(measured.covariance, residual[..., None])) < 105
    )  # 64 degrees of freedom
    np.testing.assert_allclose(measured.errors[:, 0] / measured.values[:, 0], np.asarray(measured.counts) ** -0.5)


def test_inversion_of_events_with_its_covariance_and_missed_part(events):
    with pytest.warns(fb.FbjaxWarning, match="misses 40% of the integral"):
        raw = fb.invert_events(BASIS, WIMP, EXPERIMENT, events)
    w, weights = plain.rule(400, *np.asarray(raw.speed_range))
    assert raw.missed == pytest.approx(1 - weights @ np.asarray(HALO.mean_inverse_speed(w, V_LAB)), abs=1e-7)
    filled, truth = fb.invert_events(BASIS, WIMP, EXPERIMENT, events, fill=True), BASIS.project(HALO).coefficients
    for result, expected in [(raw, truth - raw.missing), (filled, truth)]:
        residual = np.asarray(result.expansion.coefficients - expected)
        assert 0.5 < residual @ np.linalg.solve(result.covariance, residual) / BASIS.size < 1.7
    assert np.abs(raw.missing / raw.errors).max() > 20
    assert "filled in" in repr(filled)


@pytest.mark.slow
def test_inversion_under_an_operator_that_one_species_does_not_feel():
    wimp = fb.Wimp(50.0, operators={10: 0.1})
    experiment = fb.Experiment(fb.Target({"C12": 1, "F19": 4}), 1.0, (3.0, 100.0), V_LAB)
    events = fb.simulate(jax.random.key(0), HALO, wimp, experiment, 10_000)
    result = fb.invert_events(BASIS, wimp, experiment, events, fill=True)
    amplitude = len(events) / experiment.expected_count(HALO, wimp)
    residual = np.asarray(result.expansion.coefficients - amplitude * BASIS.project(HALO).coefficients)
    assert 0.5 < residual @ np.linalg.solve(result.covariance, residual) / BASIS.size < 1.7


def test_bad_input(events):
    with pytest.raises(ValueError, match=r"invert_events.* cannot be combined with operator 7"):
        fb.invert_events(BASIS, fb.Wimp(50.0, operators={4: 1e-3, 7: 1.0}), EXPERIMENT, events)
    for call in (
        lambda events: fb.invert_events(BASIS, WIMP, EXPERIMENT, events),
        lambda events: fb.event_moments(EXPERIMENT, events, [3.0, 9.0], 2),
    ):
        with pytest.raises(ValueError, match="needs recoil directions, but the 1 events have none"):
            call(fb.Events([5.0]))
    with pytest.raises(ValueError, match="whole directions"):
        fb.invert_events(BASIS, WIMP, fb.Experiment(TARGET, 1.0, (3.0, 9.0), readout="axis"), events)
    with pytest.raises(ValueError, match="isotope is not known"):
        fb.invert_events(BASIS, WIMP, fb.Experiment(fb.Target({"He4": 100, "F19": 1}), 1.0, (3.0, 100.0)), events)
    blurred = fb.Experiment(TARGET, 1.0, (300.0, 400.0), response=fb.Response(head_tail=0.8))
    with pytest.warns(fb.FbjaxWarning, match="does not undo head-tail"), pytest.raises(ValueError, match="no event"):
        fb.invert_events(BASIS, WIMP, blurred, events)
    with pytest.raises(ValueError, match="within the energy range"):
        fb.event_moments(EXPERIMENT, events, [1.0, 9.0], 2)
    with pytest.raises(ValueError, match="exceeds the basis's"):
        fb.project_lab(BASIS, HALO, V_LAB)
