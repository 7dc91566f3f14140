"""The quick rates of Gaussian streams against the plain route, which is itself tested against brute force."""

import jax
import numpy as np
import pytest
from scipy import special

import fbjax as fb
from fbjax.halo import uncut
from fbjax.inference.likelihood.stream_rates import StreamRates

WIMP = fb.Wimp(50.0, 1e-45)
S1, COLD = ((29.5, -297.2, -73.0), (82.7, 26.8, 58.5)), ((-60.0, 40.0, 290.0), (10.0, 10.0, 10.0))
DISK = (0.0, 190.0, 0.0), (60.0, 48.0, 45.0)
RUN = fb.Run([("2026-01-10", "2026-11-20")], fb.Site(42.4691, 13.5654))
FULL = fb.Response(energy_resolution=0.1, angular_resolution=20.0, head_tail=0.8)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def misfit(experiment, stream, wimp=WIMP, free=None, values=None, **columns):
    """The summed error of the rates over their sum, at widely spread events; and the count's error."""
    random, (low, high) = np.random.default_rng(0), np.asarray(experiment.energy_range)
    energy = low * (min(high, 70.0) / low) ** random.random(192)
    direction = None if experiment.readout == "none" else random.normal([0, -0.7, 0.3], size=(192, 3))
    days = np.datetime64("2026-02-01") + random.integers(0, 280, 192).astype("timedelta64[D]")
    events = fb.Events(energy, direction, time=None if experiment.run is None else days, **columns)
    halo = fb.GaussianHalo(*map(np.array, stream), 900.0, order=64)
    plain = fb.ParametricLikelihood(
        halo, wimp, [(experiment, events)], {"wimp.mass": fb.Free(10.0, 500.0)} | (free or {})
    )
    rates = StreamRates(plain.intensity, plain.parameters, 544.0)
    asked = {name: np.asarray(x)[None] for name, x in (plain.parameters | (values or {})).items()}
    quick, count = rates(*(np.array([x]) for x in stream), asked)
    exact = plain.rates(values)
    return np.abs(quick[0, :192] - exact).sum() / exact.sum(), abs(count[0] / plain.expected_count(values) - 1)


@pytest.mark.parametrize("stream", [S1, COLD, DISK])
def test_an_ideal_detector_at_another_mass(stream):
    rates, count = misfit(fb.Experiment("CF4", 3.0, (3.0, 150.0)), stream, values={"wimp.mass": 80.0})
    assert rates < 3e-3 and count < 2e-3


@pytest.mark.parametrize(
    ("target", "options", "stream", "tolerance"),
    [
        ("F19", {"response": FULL}, S1, 0.005),
        slow("F19", {"response": FULL}, COLD, 0.005),
        slow("F19", {"response": FULL}, DISK, 0.03),
        slow("F19", {"response": fb.Response(energy_resolution=0.2), "readout": "axis"}, S1, 0.005),
        slow("Xe", {"response": fb.Response(energy_resolution=0.15), "readout": "none", "run": RUN}, S1, 0.005),
        slow("F19", {"response": FULL, "readout": fb.Plane(), "run": RUN}, S1, 0.01),
        slow("F19", {"readout": fb.Plane((0.0, 0.6, 0.8), frame="galactic")}, S1, 0.02),
        slow("F19", {"run": RUN, "timing": False}, S1, 0.01),
    ],
)
def test_responses_and_readouts(target, options, stream, tolerance):
    rates, count = misfit(fb.Experiment(target, 3.0, (4.0, 60.0), **options), stream)
    assert rates < tolerance and count < tolerance


@pytest.mark.slow
def test_inelastic_scattering_on_named_species_with_their_own_resolutions():
    response = fb.Response(energy_resolution=fb.PerEvent([0.05, 0.2]))
    experiment = fb.Experiment("CF4", 3.0, (4.0, 60.0), response=response)
    columns = {"species": ["C", "F"] * 96, "energy_resolution": [0.05, 0.05, 0.2] * 64}
    assert max(misfit(experiment, S1, fb.Wimp(50.0, 1e-45, delta=8.0), **columns)) < 0.01


@pytest.mark.slow
def test_a_free_number_of_the_response():
    experiment, name = (
        fb.Experiment("F19", 3.0, (4.0, 60.0), response=FULL),
        "experiments[0].response.angular_resolution",
    )
    assert max(misfit(experiment, S1, free={name: fb.Free(10.0, 40.0)}, values={name: 22.0})) < 0.01


def test_the_integral_over_directions_is_the_mean_inverse_speed_even_at_rest():
    """A stream at rest in the laboratory has no axis of its own."""
    v_min, dispersion = np.array([30.0, 120.0, 250.0]), np.array([46.0, 100.0, 30.0])
    v = np.random.default_rng(0).normal(size=(2_000_000, 3)) * dispersion
    speed = np.linalg.norm(v, axis=1)
    expected = [np.mean((speed > w) / speed) for w in v_min]
    found = jax.jit(uncut.over_directions, static_argnums=4)(np.zeros(3), dispersion**2, v_min, 0.0, 8)
    np.testing.assert_allclose(found / (2 * np.pi), expected, rtol=0.05)


def test_the_bessel_function():
    x = np.append(0, np.geomspace(1e-3, 3e4, 200))
    np.testing.assert_allclose(jax.jit(uncut._scaled_bessel)(x), special.i0e(x), rtol=1e-3)
