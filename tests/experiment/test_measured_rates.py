"""Rates and counts at a fixed v_lab, against published figures and brute force."""

import brute_force as bf
import jax
import numpy as np
import pytest
from scipy.special import expit, ive

import fbjax as fb
from fbjax.experiment.detector.angular_blur import von_mises_fisher
from fbjax.experiment.detector.observations import observe
from fbjax.experiment.rates import measure

V_LAB = np.array([11.1, 250.2, 7.3])
TOP_SPEED = 544 + np.linalg.norm(V_LAB)
WIND, SIDE = -bf.unit(V_LAB), np.array([0.299940017994, -0.799840047984, 0.5198960311896])
HALO, WIMP, FLUORINE = fb.StandardHalo(), fb.Wimp(50.0, 1e-45), fb.Target("F19")
BASIS = fb.Basis(544.0, 14.0, edge=True)
ENERGIES = np.array([3.0, 8.0, 20.0, 45.0, 80.0, 110.0])
DIRECTIONS = bf.unit(WIND + 0.4 * np.random.default_rng(0).normal(size=(6, 3)))


@pytest.fixture(scope="module", params=["closed form", "expansion"])
def halo(request):
    return HALO if request.param == "closed form" else BASIS.project(HALO)


def detector(*response, energy_range=(3.0, 150.0), target=FLUORINE, **options):
    return fb.Experiment(target, 1.0, energy_range, V_LAB, fb.Response(*response), **options)


def spectrum(wimp, nodes):
    return np.asarray(fb.energy_rate(HALO, wimp, FLUORINE, nodes[0], V_LAB))


@pytest.mark.parametrize(
    ("target", "mass", "energy_range", "count"),
    [("F19", 50.0, (3.0, 150.0), 12.75199151856), ("Xe131", 10.0, (5.0, 50.0), 4.781205012369)],
)
def test_reference_counts(halo, target, mass, energy_range, count):
    experiment = detector(target=fb.Target(target), energy_range=energy_range)
    tolerance = 1e-6 if halo is HALO else 1e-4
    assert experiment.expected_count(halo, fb.Wimp(mass, 1e-45)) == pytest.approx(count, rel=tolerance)


@pytest.mark.parametrize(
    ("energy", "direction", "response", "rate"),
    [
        (20.0, WIND, (0.1, 20.0, 0.8), 0.05132733545001),
        (20.0, -WIND, (0.1, 20.0, 0.8), 0.0130655739768),
        (60.0, SIDE, (0.05, 45.0, 0.6), 0.003257822211241),
    ],
)
def test_reference_measured_rates(halo, energy, direction, response, rate):
    # Six copies, so that the tests below share this compilation.
    rates = detector(*response).rate(halo, WIMP, np.full(6, energy), np.tile(direction, (6, 1)))
    np.testing.assert_allclose(rates, rate, rtol=2e-6 if halo is HALO else 3e-4)


@pytest.mark.parametrize("margin", [1e-4, 1e-2, 1.0])
def test_count_of_a_spectrum_that_ends_just_above_threshold(halo, margin):
    wimp = fb.Wimp(4.0, 1e-45)
    end = float(bf.energy_limits(wimp, FLUORINE, TOP_SPEED)[1][0])
    energy, weight = bf.panels(np.linspace(end / (1 + margin), end, 9))
    exact = weight @ np.asarray(fb.energy_rate(halo, wimp, FLUORINE, energy, V_LAB))
    count = detector(energy_range=(end / (1 + margin), 50.0)).expected_count(halo, wimp)
    assert count == pytest.approx(float(exact), rel=1e-6, abs=0)


def test_count_of_an_anisotropic_mixture_with_two_escape_speeds():
    stream = fb.GaussianHalo((100.0, -100.0, -280.0), (40.0, 80.0, 60.0), v_esc=450.0)
    mixture, wimp = fb.Mixture([HALO, stream], [0.5, 0.5]), fb.Wimp(8.0, 1e-45)
    energy, weight = bf.panels(np.linspace(3.0, float(bf.energy_limits(wimp, FLUORINE, TOP_SPEED)[1][0]), 17))
    exact = weight @ np.asarray(fb.energy_rate(mixture, wimp, FLUORINE, energy, V_LAB))
    assert detector().expected_count(mixture, wimp) == pytest.approx(exact, rel=1e-6)


def test_ideal_rate_broadcasts_and_vanishes_outside_the_range():
    energy, direction = np.array([1.0, 3.0, 40.0, 200.0])[:, None], DIRECTIONS.reshape(2, 1, 3, 3)
    expected = fb.directional_rate(HALO, WIMP, FLUORINE, energy, direction, V_LAB) * (energy >= 3)
    np.testing.assert_allclose(detector().rate(HALO, WIMP, energy, direction), expected, rtol=1e-13)


@pytest.mark.parametrize("width", [0.003, 0.1, 0.2, 0.74])
@pytest.mark.parametrize(("mass", "delta"), [(50.0, 0.0), (3.0, 0.0), (50.0, 30.0), (20.0, -25.0)])
def test_energy_resolution(width, mass, delta):
    wimp = fb.Wimp(mass, 1e-45, delta=delta)
    nodes = bf.energy_grid(wimp, FLUORINE, TOP_SPEED, count=2000)
    measured = np.geomspace(max(2.0, 1.1 * nodes[0].min()), 0.95 * nodes[0].max(), 6)
    experiment, true = detector(width, energy_range=(2.0, 200.0)), spectrum(wimp, nodes)
    np.testing.assert_allclose(
        experiment.rate(HALO, wimp, measured), bf.smeared(true, nodes, measured, width), rtol=2e-5
    )
    assert experiment.expected_count(HALO, wimp) == pytest.approx(bf.accepted(true, nodes, (2, 200), width), rel=2e-6)


def test_a_constant_width_and_an_efficiency_with_corners():
    corners, values = np.array([0.005, 0.02, 0.03, 0.045, 0.2, 20.0]), np.array([0, 0.01, 0.3, 0.5, 0.45, 0.7])
    experiment = detector(lambda e: 0.0046 / e, None, None, fb.Table(corners, values), energy_range=(0.03, 16.0))
    wimp, measured = fb.Wimp(1.0, 1e-45), np.array([0.03, 0.035, 0.05, 0.1, 0.2, 0.5])
    nodes = bf.energy_grid(wimp, FLUORINE, TOP_SPEED, corners, count=1994)
    true, width = spectrum(wimp, nodes) * np.interp(nodes[0], corners, values), 0.0046 / nodes[0]
    np.testing.assert_allclose(
        experiment.rate(HALO, wimp, measured), bf.smeared(true, nodes, measured, width), rtol=1e-4
    )
    assert experiment.expected_count(HALO, wimp) == pytest.approx(bf.accepted(true, nodes, (0.03, 16), width), rel=1e-6)


def test_blur_factors_against_bessel_functions():
    kappa = np.geomspace(1e-3, 1e8, 60)
    exact = ive(np.arange(34)[:, None] + 0.5, kappa) / ive(0.5, kappa)
    factors = jax.jit(von_mises_fisher, static_argnums=1)(np.append(kappa, 0.0), 33)
    np.testing.assert_allclose(factors[:, :-1], exact, atol=1e-6)
    np.testing.assert_array_equal(factors[:, -1], np.arange(34) == 0)


@pytest.mark.parametrize("sigma", [60.0, 10.0, 4.0, 1.0, 0.01])
@pytest.mark.parametrize("delta", [0.0, -25.0])
def test_any_blur_is_right_at_one_fixed_degree(sigma, delta):
    wimp, response = fb.Wimp(50.0, 1e-45, delta=delta), fb.Response(1e-6, sigma, 0.8, degree=32)
    rates = fb.Experiment(FLUORINE, 1.0, (3.0, 150.0), V_LAB, response).rate(HALO, wimp, ENERGIES, DIRECTIONS)
    exact = [
        bf.blurred(HALO, wimp, FLUORINE, *point, V_LAB, sigma, 0.8) for point in zip(ENERGIES, DIRECTIONS, strict=True)
    ]
    np.testing.assert_allclose(rates, exact, atol=(2e-6 if sigma > 8 else 1e-4) * max(exact))


def test_rates_of_a_positive_halo_are_never_negative():
    rates = detector(0.01, 8.0, 1.0).rate(HALO, WIMP, np.linspace(60, 140, 6), -DIRECTIONS)
    assert np.all(np.asarray(rates) >= 0)
    assert np.max(rates) < 1e-8


def test_an_axis_is_a_vector_with_a_random_sense():
    true = fb.directional_rate(HALO, WIMP, FLUORINE, ENERGIES, np.stack([DIRECTIONS, -DIRECTIONS]), V_LAB)
    rates = detector(readout="axis").rate(HALO, WIMP, ENERGIES, DIRECTIONS)
    np.testing.assert_allclose(rates, np.mean(true, axis=0), rtol=1e-12)


def test_a_plane_integrates_the_rate_along_a_meridian():
    normal = bf.unit([0.3, 0.2, 1.0])
    rates = detector(readout=fb.Plane(normal, frame="galactic")).rate(HALO, WIMP, ENERGIES, DIRECTIONS)
    latitude, weight = (x[:, None] for x in bf.panels(np.linspace(-np.pi / 2, np.pi / 2, 200)))
    projected = bf.unit(DIRECTIONS - np.outer(DIRECTIONS @ normal, normal))
    q = np.cos(latitude)[..., None] * projected + np.sin(latitude)[..., None] * normal
    exact = np.sum(
        weight * np.cos(latitude) * np.asarray(fb.directional_rate(HALO, WIMP, FLUORINE, ENERGIES, q, V_LAB)), 0
    )
    np.testing.assert_allclose(rates, exact, atol=2e-5 * exact.max())


def test_per_event_resolutions():
    widths, shares = np.array([0.05, 0.3]), np.array([0.75, 0.25])
    experiment = detector(fb.PerEvent(widths, 4 * shares), fb.PerEvent([10.0, 40.0]), 0.8)
    own = {"energy_resolution": np.tile(widths, 3), "angular_resolution": np.repeat([10.0, 25.0, 40.0], 2)}
    observations, _ = observe(experiment, fb.Events(ENERGIES, DIRECTIONS, **own))
    expected = [
        detector(*response, 0.8).rate(HALO, WIMP, ENERGIES, DIRECTIONS)[k]
        for k, response in enumerate(zip(*own.values(), strict=True))
    ]
    np.testing.assert_allclose(measure.signal_rate(experiment, HALO, WIMP, observations), expected, rtol=1e-10)
    counts = [detector(width).expected_count(HALO, WIMP) for width in widths]
    assert experiment.expected_count(HALO, WIMP) == pytest.approx(shares @ np.array(counts), rel=1e-10)
    spectra = [detector(width).rate(HALO, WIMP, ENERGIES) for width in widths]
    np.testing.assert_allclose(experiment.rate(HALO, WIMP, ENERGIES), shares @ np.array(spectra), rtol=1e-10)


def test_gradients_against_finite_differences():
    def outputs(x):
        v0, mass, threshold, width, sigma, head_tail = x * np.array([238.0, 20.0, 3.0, 0.15, 25.0, 0.8])
        experiment = detector(width, sigma, head_tail, energy_range=(threshold, 150.0))
        halo, wimp = fb.StandardHalo(v0), fb.Wimp(mass, 1e-45)
        return jax.numpy.log(experiment.rate(halo, wimp, 30.0, SIDE) * experiment.expected_count(halo, wimp))

    both = jax.jit(jax.value_and_grad(outputs))
    differences = [(both(1 + step)[0] - both(1 - step)[0]) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(both(np.ones(6))[1], differences, rtol=1e-5)


def test_the_curvature_in_the_mass_holds_the_moving_endpoint():
    experiment = detector(0.1)
    slope = jax.jacfwd(lambda mass: experiment.rate(HALO, fb.Wimp(mass, 1e-45), np.array([14.0, 17.0]), WIND))
    both = jax.jit(lambda mass: jax.jvp(slope, (mass,), (1.0,)))
    np.testing.assert_allclose(both(6.0)[1], (both(6.0001)[0] - both(5.9999)[0]) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("width", [None, 0.2])
@pytest.mark.slow
def test_an_efficiency_function_that_turns_on_sharply(width):
    for centre, scale in [(5.0, 1.0), (5.0, 0.05), (10.0, 1e-9)]:
        efficiency = jax.tree_util.Partial(logistic, centre, scale)
        nodes = bf.energy_grid(WIMP, FLUORINE, TOP_SPEED, [3.0, centre], count=1998)
        true = spectrum(WIMP, nodes) * expit((nodes[0] - centre) / scale)
        experiment, measured = detector(width, None, None, efficiency), np.array([3.0, 4.0, 5.0, 6.0, 9.0, 15.0])
        count = bf.accepted(true, nodes, (3.0, 150.0), width or 1e-12)
        assert experiment.expected_count(HALO, WIMP) == pytest.approx(count, rel=1e-7)
        if width:
            rates = bf.smeared(true, nodes, measured, width)
            np.testing.assert_allclose(experiment.rate(HALO, WIMP, measured), rates, rtol=5e-5)


def logistic(centre, scale, energy):
    return jax.nn.sigmoid((energy - centre) / scale)
