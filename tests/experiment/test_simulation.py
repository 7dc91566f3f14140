"""Simulated collisions against the computed rate, with which they share no code, and against two-body kinematics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fbjax as fb
from fbjax._checks import FbjaxWarning
from fbjax.experiment.detector.observations import describe
from fbjax.experiment.quadrature.asimov import asimov_nodes
from fbjax.experiment.rates import measure
from fbjax.experiment.simulation.rejection import accept
from fbjax.experiment.simulation.simulator import Simulator

KEY = jax.random.key(0)
V_LAB = np.array([11.1, 250.2, 7.3])
HALO, WIMP = fb.StandardHalo(238.0, 544.0), fb.Wimp(50.0, 1e-45)
FLUORINE = fb.Target("F19")
MASS = FLUORINE.masses[0]
LIGHT = 299792.458


def ideal(low=3.0, high=150.0, exposure=1.0):
    return fb.Experiment(FLUORINE, exposure, (low, high), V_LAB)


def spring():
    return fb.Run([("2026-02-01", "2026-02-20"), ("2026-05-01", "2026-06-10")], fb.Site(42.5, 13.6))


def features(rows):
    """Bounded functions of what is measured, (N, F)."""
    energy = np.log(np.asarray(rows.energy))
    radial = [np.ones_like(energy), energy, np.cos(3 * energy), np.sin(3 * energy)]
    others = [np.ones_like(energy)]
    if rows.direction is not None:
        q = np.asarray(rows.direction)
        others += [*q.T, q[:, 1] ** 2, q[:, 0] * q[:, 1], q[:, 1] ** 3]
        if rows.position is not None:
            cosine = np.sum(q * rows.position, axis=1) / 1.496e8
            others += [cosine, cosine**2]
    if rows.velocity is not None:
        others.append(np.asarray(rows.velocity)[:, 1])
    if rows.species is not None:
        others.append(np.asarray(rows.species)[:, 0])
    others += [np.asarray(own) for own in (rows.energy_resolution, rows.angular_resolution) if own is not None]
    return np.array([a * b for a in radial for b in others][1:]).T


def assert_follows_rate(halo, wimp, experiment, n=60_000, species=False, degree=20):
    events = fb.simulate(KEY, halo, wimp, experiment, n, species=species)
    nodes, weights = asimov_nodes(experiment, halo, wimp, energies=32, degree=degree, species=species)
    scales = np.array([background.scale for background in experiment.backgrounds])
    rate = measure.signal_rate(experiment, halo, wimp, nodes) + measure.background_rates(experiment, nodes) @ scales
    weights = np.ravel(weights * rate)
    count = measure.signal_count(experiment, halo, wimp) + measure.background_counts(experiment) @ scales
    np.testing.assert_allclose(weights.sum() * experiment.exposure, count, rtol=2e-3)
    seen = features(describe(experiment, events))
    expected = weights @ features(nodes.flat()) / weights.sum()
    pulls = (seen.mean(axis=0) - expected) / (seen.std(axis=0) / np.sqrt(n) + 1e-12)
    assert np.abs(pulls).max() < 4, pulls.round(1)
    return events


def assert_follows_spectrum(events, halo, wimp, high):
    grid = np.linspace(3.0, high, 2001)
    rate = np.asarray(fb.energy_rate(halo, wimp, FLUORINE, grid, V_LAB))
    cumulative = np.append(0, np.cumsum(rate[1:] + rate[:-1]))
    assert stats.kstest(events.energy, lambda x: np.interp(x, grid, cumulative / cumulative[-1])).pvalue > 1e-3


def test_ideal_detector_follows_the_rate_and_leaves_no_grid():
    events = assert_follows_rate(HALO, WIMP, ideal(), n=200_000)
    assert_follows_spectrum(events, HALO, WIMP, 150.0)
    assert len(np.unique(events.energy)) == len(events) == 200_000
    assert events.time is None and events.species is None


@pytest.mark.parametrize("delta", [25.0, -40.0])
@pytest.mark.slow
def test_inelastic_scattering_follows_the_rate(delta):
    assert_follows_rate(HALO, fb.Wimp(50.0, 1e-45, delta=delta), ideal())


@pytest.mark.parametrize("delta", [0.0, 10.0, -30.0])
def test_every_collision_conserves_energy_and_momentum(delta):
    velocity = np.array([100.0, -300.0, 50.0])
    halo = fb.ParticleHalo([velocity, V_LAB + 1e-3], [1.0, 0.0])
    events = fb.simulate(KEY, halo, fb.Wimp(50.0, 1e-45, delta=delta), ideal(), 2000)
    recoil, incoming = 1e-6 * np.asarray(events.energy), 50.0 * (velocity - V_LAB) / LIGHT
    outgoing = incoming - np.sqrt(2 * MASS * recoil)[:, None] * np.asarray(events.direction)
    after = np.sum(outgoing**2, axis=1) / 100.0 + recoil + 1e-6 * delta
    np.testing.assert_allclose(after, incoming @ incoming / 100.0, rtol=1e-10)


def test_particles_are_weighted_by_their_weight_and_flux():
    halo = fb.ParticleHalo([[0.0, -300.0, 0.0], [250.0, 250.0, 0.0]], [1.0, 3.0])
    assert_follows_spectrum(fb.simulate(KEY, halo, WIMP, ideal(), 30_000), halo, WIMP, 80.0)


def test_spectrum_that_ends_just_above_threshold():
    speed = (544.0 + np.linalg.norm(V_LAB)) / LIGHT
    reduced = np.sqrt(3.003e-6 * MASS / 2) / speed
    wimp = fb.Wimp(reduced * MASS / (MASS - reduced), 1e-45)
    simulator = Simulator(HALO, wimp, ideal())
    assert simulator.expected[0] / (2 * np.pi * simulator.bounds[0]) > 0.1  # the share of proposals accepted
    events = simulator.events(KEY, 30_000)
    assert_follows_spectrum(events, HALO, wimp, 3.003)
    assert np.max(events.direction @ V_LAB) / np.linalg.norm(V_LAB) < -0.998


@pytest.mark.slow
def test_all_effects_together_follow_the_rate():
    response = fb.Response(
        energy_resolution=fb.Table([3.0, 10.0, 100.0], [0.4, 0.25, 0.08], hold_ends=True),
        angular_resolution={"He": 20.0, "F": lambda energy: 60.0 / (1 + energy / 30)},
        head_tail={"He": 0.9, "F": 0.65},
        efficiency=lambda energy: 1 - jnp.exp(-energy / 8),
    )
    backgrounds = [fb.ExponentialBackground(0.3, 15.0), fb.SolarNeutrinos(scale=0.3)]
    target = fb.Target({"He4": 20.0, "F19": 3.0})
    experiment = fb.Experiment(target, 1.0, (4.0, 90.0), response=response, run=spring(), backgrounds=backgrounds)
    wimp = fb.Wimp(30.0, 1e-45, fn_over_fp=0.5, sigma_sd=1e-43)
    events = assert_follows_rate(HALO, wimp, experiment, n=100_000, species=True)
    experiment.run.require_live(events.seconds)
    assert set(events.species) == {"He", "F"}


@pytest.mark.slow
def test_plane_with_no_sense_and_per_event_resolutions():
    response = fb.Response(fb.PerEvent([0.1, 0.4], [2.0, 1.0]), fb.PerEvent([15.0, 40.0]))
    plane = fb.Plane((0.3, 0.2, 1.0), sense=False, frame="galactic")
    ring = fb.CustomBackground(lambda energy, q: 0.1 * (1 + q[..., 0]) ** 2 / energy)
    experiment = fb.Experiment(FLUORINE, 1.0, (15.0, 80.0), V_LAB, response, readout=plane, backgrounds=[ring])
    events = assert_follows_rate(HALO, WIMP, experiment)
    assert np.abs(events.direction @ plane.normal).max() < 1e-9


@pytest.mark.slow
def test_focusing_follows_the_rate():
    """A slow halo and a low threshold make the effect large: without it the same check fails."""
    halo, wimp = fb.StandardHalo(90.0, 300.0), fb.Wimp(200.0, 1e-45)
    run = fb.Run([("2026-03-01", "2026-03-05")], sun_velocity=(0.0, 110.0, 0.0))
    experiment = fb.Experiment(FLUORINE, 1.0, (0.1, 60.0), run=run, readout="none", focusing=True)
    events = assert_follows_rate(halo, wimp, experiment, n=100_000)
    grid = np.geomspace(0.1, 60.0, 500)
    plain = grid * fb.energy_rate(halo, wimp, FLUORINE, grid, experiment.lab_velocity())
    unfocused = np.trapezoid(np.log(grid) * plain) / np.trapezoid(plain)
    assert stats.ttest_1samp(np.log(events.energy), unfocused).pvalue < 1e-6


def test_expansion_is_clipped_with_a_warning_or_refused():
    basis = fb.Basis(544.0, n_max=3, l_max=0)
    first, third = np.eye(3)[0] / basis.integrals[0], np.eye(3)[2] / basis.integrals[2]
    expansion = fb.Expansion(basis, first)
    assert_follows_spectrum(fb.simulate(KEY, expansion, WIMP, ideal(), 20_000), expansion, WIMP, 150.0)
    with pytest.warns(FbjaxWarning, match="negative part of mass"):
        fb.simulate(KEY, fb.Expansion(basis, first - 0.15 * third), WIMP, ideal(), 10)
    with pytest.raises(ValueError, match="negative part"):
        fb.simulate(KEY, fb.Expansion(basis, first - 0.8 * third), WIMP, ideal(), 10)


def test_counts_are_poisson_and_keys_decide_everything():
    experiment = ideal(exposure=2.0)
    counts = Simulator(HALO, WIMP, experiment).counts(KEY, (20_000,))
    assert counts.mean() == pytest.approx(2 * 12.752, rel=0.01) and counts.var() == pytest.approx(2 * 12.752, rel=0.05)
    first, again, other = (fb.simulate(jax.random.key(seed), HALO, WIMP, experiment) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.direction, again.direction)
    assert 5 < len(first) < 50 and first.energy[0] != other.energy[0]


def test_simulation_passes_through_vmap():
    def mean_energy(mass):
        return fb.simulate(KEY, HALO, fb.Wimp(mass, 1e-45), ideal(), 3000).energy.mean()

    direct = np.asarray(fb.simulate(KEY, HALO, WIMP, ideal(), 30_000).energy)
    light, heavy = jax.vmap(mean_energy)(jnp.array([10.0, 50.0]))
    assert light < 0.5 * heavy and heavy == pytest.approx(direct.mean(), rel=0.06)


def test_a_bound_that_is_too_low_is_raised():
    def propose(key, uniform):
        return uniform[0], uniform[0] ** 3

    assert stats.kstest(accept(propose, jnp.array(0.1), KEY, 5000, 5000), lambda x: x**4).pvalue > 1e-3


def test_nothing_expected_and_bad_input():
    too_light = fb.Wimp(1.0, 1e-45)
    assert fb.simulate(KEY, HALO, too_light, ideal()).direction.shape == (0, 3)
    assert len(fb.simulate(KEY, HALO, WIMP, ideal(), 0)) == 0
    with pytest.raises(ValueError, match="expects none"):
        fb.simulate(KEY, HALO, too_light, ideal(), 5)
    with pytest.raises(ValueError, match="n must be at least 0, got -1"):
        fb.simulate(KEY, HALO, WIMP, ideal(), -1)
    with pytest.raises(TypeError, match="random key"):
        fb.simulate(0, HALO, WIMP, ideal())
    with pytest.raises(TypeError, match=r"halo must be an fb\.Halo"):
        fb.simulate(KEY, WIMP, HALO, ideal())
    with pytest.raises(MemoryError, match="simulating"):
        fb.simulate(KEY, HALO, WIMP, ideal(exposure=1e20))
