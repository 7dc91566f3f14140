"""Measured rates of a WIMP with operators, against direct sums of its true rates."""

import brute_force as bf
import jax
import numpy as np
import pytest
from scipy.special import ndtr

import fbjax as fb
from fbjax.experiment.rates.one_velocity import velocity_counts
from fbjax.experiment.rates.signal_notes import signal_notes

V_LAB = np.array([11.1, 250.2, 7.3])
TARGET = fb.Target("F19")
HALO = fb.StandardHalo()
WIMP = fb.Wimp(50.0, operators={4: (1e-3, 0.0), 7: (1.0, 0.0)})  # about as many events from each transform
DIRECTIONS = bf.unit([[0.0, -1.0, 0.05], [0.3, -0.5, -0.6], [1.0, 0.0, 0.0], [0.2, 0.5, 0.1]])
YEAR = [("2025-01-01", "2026-01-01")]


@pytest.fixture(scope="module")
def expansion():
    stream = fb.GaussianHalo((0.0, 100.0, -280.0), 90.0)
    return fb.Basis(544.0, 7.0, edge=True).project(fb.Mixture([HALO, stream], [0.8, 0.2]))


def detector(energy_range=(3.0, 150.0), **options):
    return fb.Experiment(TARGET, 1.0, energy_range, **({} if "run" in options else {"v_lab": V_LAB}), **options)


@pytest.mark.parametrize("delta", [0.0, -30.0])
def test_a_blurred_rate(delta):
    wimp = fb.Wimp(50.0, operators=WIMP.operators, delta=delta)
    experiment = detector(response=fb.Response(angular_resolution=15.0, head_tail=0.8))
    energy = np.array([4.0, 20.0, 60.0])
    expected = [[bf.blurred(HALO, wimp, TARGET, e, q, V_LAB, 15.0, 0.8, 256) for q in DIRECTIONS] for e in energy]
    np.testing.assert_allclose(experiment.rate(HALO, wimp, energy[:, None], DIRECTIONS), expected, rtol=5e-5)


def test_an_ideal_detectors_matrix(expansion):
    events = fb.Events([4.0, 20.0, 40.0, 9.0], DIRECTIONS)
    likelihood = fb.Likelihood(expansion.basis, WIMP, [(detector(), events)])
    expected = fb.directional_rate(expansion, WIMP, TARGET, events.energy, DIRECTIONS, V_LAB)
    np.testing.assert_allclose(likelihood.rates(expansion.coefficients), expected, rtol=1e-10)
    energy, weight = bf.panels(np.geomspace(3.0, 150.0, 200))
    count = float(weight @ fb.energy_rate(expansion, WIMP, TARGET, energy, V_LAB))
    assert likelihood.expected_count(expansion.coefficients) == pytest.approx(count, rel=1e-7)


@pytest.mark.slow
def test_the_matrix_of_a_run_with_both_resolutions(expansion):
    times = np.array(["2025-01-10", "2025-04-01", "2025-06-02", "2025-10-20"], dtype="datetime64[s]")
    events = fb.Events([4.0, 20.0, 40.0, 9.0], DIRECTIONS, times)
    experiment = detector(response=fb.Response(0.1, 25.0, 0.8), run=fb.Run(YEAR))
    found = fb.Likelihood(expansion.basis, WIMP, [(experiment, events)]).rates(expansion.coefficients)
    for rate, measured, q, v_lab in zip(
        found, np.asarray(events.energy), DIRECTIONS, fb.lab_velocity(times), strict=True
    ):
        nodes = bf.panels(measured * np.array([0.6, 0.9, 1.15, 1.5, 2.2]))
        spectrum = np.array([bf.blurred(expansion, WIMP, TARGET, e, q, v_lab, 25.0, 0.8, 64) for e in nodes[0]])
        assert rate == pytest.approx(bf.smeared(spectrum, nodes, [measured], 0.1)[0], rel=1e-4)


@pytest.mark.parametrize("expanded", [False, True])
def test_sharp_sectors_of_the_cosine(expansion, expanded):
    halo, cosines = expansion if expanded else HALO, [-1.0, 0.2, 0.7, 1.0]
    found = detector().expected_counts(halo, WIMP, [5.0, 30.0], cosines)[0]
    energy, weight = bf.panels([5.0, 10.0, 18.0, 30.0])
    turn = 2 * np.pi * np.arange(8) / 8
    across = np.stack([np.cos(turn), np.sin(turn)], axis=1) @ np.linalg.svd(V_LAB[None])[2][1:]
    for count, low, high in zip(found, cosines[:-1], cosines[1:], strict=True):
        t, dt = bf.panels(np.linspace(low, high, 9))
        q = -t[:, None, None] * bf.unit(V_LAB) + np.sqrt(1 - t * t)[:, None, None] * across
        rates = bf.true_rates(halo, WIMP, TARGET, energy, q.reshape(-1, 3), V_LAB).reshape(len(energy), len(t), -1)
        assert count == pytest.approx(float(2 * np.pi * weight @ rates.mean(axis=-1) @ dt), rel=2e-6)


def test_one_velocity_gives_the_count_of_a_particle():
    particle = fb.ParticleHalo([V_LAB + np.array([0.0, -500.0, 0.0])])
    top = float(bf.energy_limits(WIMP, TARGET, 500.0)[1][0])
    energy, weight = bf.panels(np.geomspace(3.0, top, 20))
    expected = float(weight @ fb.energy_rate(particle, WIMP, TARGET, energy, V_LAB))
    assert jax.jit(velocity_counts)(detector(), WIMP, np.array([500.0]))[0] == pytest.approx(expected, rel=1e-9)


def test_the_count_of_a_long_range_force_from_a_low_threshold():
    wimp = fb.Wimp(50.0, operators=fb.Millicharge(1e-10))
    experiment = detector((0.01, 150.0), response=fb.Response(energy_resolution=0.1), readout="none")
    energy, weight = bf.panels(np.geomspace(0.004, 200.0, 200))
    seen = ndtr((energy - 0.01) / (0.1 * energy)) - ndtr((energy - 150.0) / (0.1 * energy))
    expected = float((weight * seen) @ fb.energy_rate(HALO, wimp, TARGET, energy, V_LAB))
    assert experiment.expected_count(HALO, wimp) == pytest.approx(expected, rel=1e-6)
    with pytest.warns(fb.FbjaxWarning, match="recoils below 1 eV"):
        detector((0.0, 150.0), response=experiment.response, readout="none").expected_count(HALO, wimp)


def test_results_are_told_of_isotopes_left_out():
    experiment = fb.Experiment(fb.Target("SF6", missing_responses="omit"), 1.0, (3.0, 150.0))
    (note,) = signal_notes(fb.Wimp(50.0, operators={8: 1.0}), [experiment, experiment])
    assert "S33, S34, S36, 1.2% of the target's mass" in note
    assert signal_notes(fb.Wimp(50.0, 1e-45), [experiment]) == []


def test_focusing_is_refused_for_an_operator_that_depends_on_the_velocity():
    experiment = detector(run=fb.Run(YEAR), focusing=True)
    calls = (
        lambda: experiment.rate(HALO, WIMP, 10.0),
        lambda: experiment.expected_count(HALO, WIMP),
        lambda: experiment.expected_counts(HALO, WIMP, [5.0, 30.0]),
    )
    for call in calls:
        with pytest.raises(ValueError, match=r"focusing.* cannot be combined with operator 7"):
            call()
