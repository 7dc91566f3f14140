import jax
import numpy as np
import pytest
from scipy import integrate

import fbjax as fb
from fbjax._checks import FbjaxWarning
from fbjax._numerics.quadrature import frame, gauss
from fbjax.experiment.detector.observations import describe
from fbjax.experiment.rates import measure
from fbjax.recoil.form_factors import helm

FLUORINE = fb.Target("F19")
NOON = np.datetime64("2026-03-01T12:00")


@pytest.fixture(scope="module")
def run():
    return fb.Run([("2026-02-28", "2026-03-03")], fb.Site(42.5, 13.6))


def detector(*backgrounds, energy_range=(3.0, 40.0), target=FLUORINE, **options):
    return fb.Experiment(target, 1.0, energy_range, backgrounds=backgrounds, **options)


def rates(experiment, energy, direction=None):
    time = None if experiment.run is None else np.full(len(energy), NOON)
    return np.asarray(measure.background_rates(experiment, describe(experiment, fb.Events(energy, direction, time))))


def test_isotropic_rates_and_counts():
    table = fb.TabulatedBackground([0.0, 5.0, 6.0, 30.0], [1.0, 1.0, 9.0, 2.0], hold_ends=True)
    custom = fb.CustomBackground(lambda energy, q: (1 + q[..., 2]) ** 2 / energy)
    experiment = detector(fb.FlatBackground(0.5), fb.ExponentialBackground(2.0, 7.0), table, custom)
    counts = [18.5, 14 * (np.exp(-3 / 7) - np.exp(-40 / 7)), 2 + 5 + 132 + 20, 16 * np.pi / 3 * np.log(40 / 3)]
    np.testing.assert_allclose(measure.background_counts(experiment), counts, rtol=1e-12)
    expected = np.append(np.array([0.5, 2 * np.exp(-5.5 / 7), 5.0]) / (4 * np.pi), 4 / 5.5)
    np.testing.assert_allclose(rates(experiment, [5.5], [[0, 0, 1.0]])[0], expected, rtol=1e-12)


def test_custom_background_turns_with_the_laboratory(run):
    overhead = fb.CustomBackground(lambda energy, q: (1 + q[..., 2]) ** 2, frame="detector")
    north, _, zenith = run.detector_axes(NOON.astype("datetime64[s]").astype(float))
    found = rates(detector(overhead, run=run, readout="axis"), [5.0, 5.0], np.array([-zenith, north]))
    np.testing.assert_allclose(found[:, 0], [2.0, 1.0], rtol=1e-6)


@pytest.mark.parametrize(("target", "low", "high", "count"), [("F19", 3.0, 40.0, 40.02), ("Xe131", 0.001, 5.0, 904.04)])
def test_boron8_counts(shared_data, target, low, high, count):
    table = np.loadtxt(shared_data / "boron8_spectrum.txt", delimiter=",")
    experiment = detector(fb.SolarNeutrinos(table), energy_range=(low, high), target=target, readout="none")
    np.testing.assert_allclose(measure.background_counts(experiment), count, rtol=0.01)


@pytest.mark.parametrize(("target", "low", "high", "count"), [("F19", 3.0, 40.0, 40.02), ("Xe131", 0.001, 5.0, 904.04)])
def test_boron8_counts_with_the_fitted_shape(target, low, high, count):
    experiment = detector(fb.SolarNeutrinos(), energy_range=(low, high), target=target, readout="none")
    np.testing.assert_allclose(measure.background_counts(experiment), count, rtol=0.05)


def test_poor_tail_warns():
    with pytest.warns(FbjaxWarning, match="above 13 MeV"):
        detector(fb.SolarNeutrinos(), energy_range=(17.0, 40.0), readout="none")


def ring(run, cosine, azimuth=0.0):
    """Directions at these angles to the neutrinos."""
    position = np.asarray(run.position(NOON.astype("datetime64[s]").astype(float)))
    sine = np.sqrt(1 - cosine**2)
    local = np.stack(np.broadcast_arrays(sine * np.cos(azimuth), sine * np.sin(azimuth), cosine), axis=-1)
    return local @ np.asarray(frame(position / np.linalg.norm(position))), np.linalg.norm(position) / 149597870.7


def test_neutrino_recoils_against_direct_quadrature(run):
    """The sharp rate integrates to the textbook spectrum, and the blurred one is its convolution."""
    cosine, weights = gauss(400, -1.0, 1.0)
    directions, distance = ring(run, cosine)
    sharp = rates(detector(fb.SolarNeutrinos(), run=run), np.full(400, 5.0), directions)[:, 0]
    mass, norm = 1e3 * FLUORINE.masses[0], integrate.quad(lambda e: e**2 * (15.1 - e) ** 2.75, 0, 15.1)[0]
    least = np.sqrt(mass * 0.005 / 2)
    flux = 5.16e6 / norm * integrate.quad(lambda e: (e**2 - least**2) * (15.1 - e) ** 2.75, least, 15.1)[0]
    per_kev = (1.1663787e-11 * 197.32698e-13) ** 2 / (4 * np.pi) * (10 - 9 * 0.0452) ** 2 * mass * 1e-3
    per_kev *= float(helm(2e-3 * least, 19.0))
    nuclei = 5.6095886e32 / mass * 365.25 * 86400
    assert 2 * np.pi * weights @ sharp == pytest.approx(flux * per_kev * nuclei / distance**2, rel=1e-3)
    assert not sharp[cosine < least / 15.1].any()

    for sigma in (25.0, 2.0):
        blurred = detector(fb.SolarNeutrinos(), run=run, response=fb.Response(None, sigma, 0.8, degree=32))
        kappa, azimuth = np.radians(sigma) ** -2, np.linspace(0, 2 * np.pi, 720, endpoint=False)
        measured = ring(run, np.array([0.9, 0.7, -0.75]))[0]
        dot = ring(run, cosine[:, None], azimuth)[0] @ measured.T
        kernel = kappa / (1 - np.exp(-2 * kappa)) * (0.8 * np.exp(kappa * (dot - 1)) + 0.2 * np.exp(-kappa * (dot + 1)))
        direct = (weights * sharp) @ kernel.mean(axis=1)
        np.testing.assert_allclose(rates(blurred, np.full(3, 5.0), measured)[:, 0], direct, rtol=2e-3)


def test_neutrino_count_is_differentiable():
    @jax.jit
    def count(x):
        options = {"response": fb.Response(0.2 * x[1]), "energy_range": (3 * x[0], 40.0), "readout": "none"}
        return measure.background_counts(detector(fb.SolarNeutrinos(), **options))[0]

    differences = [(count(1 + step) - count(1 - step)) / 1e-2 for step in 5e-3 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(count)(np.ones(2)), differences, rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fb.FlatBackground(-1.0), "level must be zero or positive, got -1"),
        (lambda: fb.ExponentialBackground(1.0, 0.0), "decay must be positive"),
        (lambda: fb.FlatBackground(1.0, mode="loose"), "mode must be.*loose"),
        (lambda: fb.FlatBackground(1.0, mode="constrained"), "scale_error goes with"),
        (lambda: fb.FlatBackground(1.0, mode="free", scale_error=0.1), "scale_error goes with"),
        (lambda: detector(fb.TabulatedBackground([5.0, 30.0], [1.0, 1.0])), "covers 5 to 30 keV, but 3 to 40"),
        (lambda: detector(fb.CustomBackground(lambda energy, q: 20 - energy)), "not negative, got -0.* at 20"),
        (lambda: detector(fb.CustomBackground(lambda energy, q: energy, "detector")), "needs a run with a site"),
        (lambda: detector(fb.SolarNeutrinos()), "need run="),
        (lambda: fb.SolarNeutrinos([[1.0, 0.0], [5.0, 1.0], [8.0, 0.9]]), "fall to zero at both ends"),
        (lambda: fb.SolarNeutrinos([[1e3, 0.0], [5e3, 1.0], [15e3, 0.0]]), "in MeV"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
