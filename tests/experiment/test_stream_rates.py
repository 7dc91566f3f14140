"""The quick rates of Gaussian streams against the plain route, which is itself tested against brute force."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import special, stats

import fbjax as fb
from fbjax._numerics.quadrature import sphere
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.rates import stream_blocks, streams
from fbjax.halo import uncut
from fbjax.inference.likelihood.stream_rates import StreamRates, linearised_notes
from fbjax.inference.priors.streams import StreamPrior
from fbjax.inference.sampling import trials
from fbjax.inference.sampling.coupling_flux import coupling_flux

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
def test_a_magnetic_dipole_at_another_mass():
    """Its rate has both transforms, and a coupling that depends on the mass."""
    wimp, experiment = fb.Wimp(50.0, operators=fb.MagneticDipole(1e-6)), fb.Experiment("Xe132", 3.0, (3.0, 60.0))
    assert max(misfit(experiment, S1, wimp, values={"wimp.mass": 25.0})) < 2e-3


@pytest.mark.slow
def test_couplings_and_a_mediator_far_from_their_first_values():
    wimp = fb.Wimp(50.0, operators=fb.LightMediator({8: 1e-3, 9: 2e-3}, 0.02))
    free = {"wimp.operators.operators[9]": fb.Free(-1.0, 1.0), "wimp.operators.mass": fb.Free(1e-4, 10.0)}
    values = {"wimp.operators.operators[9]": -2e-4, "wimp.operators.mass": 2e-3, "wimp.mass": 80.0}
    experiment = fb.Experiment("F19", 3.0, (4.0, 60.0), response=fb.Response(0.15), readout="none")
    assert max(misfit(experiment, COLD, wimp, free, values)) < 2e-3


@pytest.mark.slow
def test_the_samplers_rough_flux_follows_the_count_over_a_free_coupling():
    wimp, experiment = fb.Wimp(50.0, operators={4: 1e-7, 7: 1e-4}), fb.Experiment("F19", 3.0, (4.0, 60.0))
    data, name = [(experiment, fb.Events([9.0], [[0.0, -1.0, 0.0]]))], "wimp.operators[4]"
    like = fb.ParametricLikelihood(fb.StandardHalo(), wimp, data, {name: fb.Free(-2e-6, 2e-6)})
    points = np.array([[-3.0], [0.0], [0.2], [1.0]])
    counts = np.array([like.expected_count(like.intensity.parameters.constrain(one)[0]) for one in points])
    assert np.ptp(np.log(counts)) > 4
    assert np.ptp(np.log(counts) - coupling_flux(like.intensity).log(points, np)[:, 0]) < 0.4


def test_a_coupling_in_which_the_rates_are_not_exact_is_named():
    def notes(first):
        wimp = fb.Wimp(50.0, operators={1: first, 4: 1e-4})
        free = SimpleNamespace(names=["wimp.mass", "wimp.operators[4]"])
        return linearised_notes(SimpleNamespace(model=SimpleNamespace(wimp=wimp), parameters=free))

    assert not notes(1e-6)
    assert "linear in wimp.operators[4], " in notes(lambda q: 1e-6 * q)[0]


@pytest.mark.slow
def test_a_free_number_of_the_response():
    experiment, name = (
        fb.Experiment("F19", 3.0, (4.0, 60.0), response=FULL),
        "experiments[0].response.angular_resolution",
    )
    assert max(misfit(experiment, S1, free={name: fb.Free(10.0, 40.0)}, values={name: 22.0})) < 0.01


@pytest.mark.slow
def test_trials_keep_their_rates_under_a_free_number_of_the_response(monkeypatch):
    name = "experiments[0].response.angular_resolution"
    experiment = fb.Experiment("F19", 3.0, (4.0, 60.0), response=FULL)
    events = fb.Events(np.linspace(5.0, 50.0, 60), np.random.default_rng(0).normal([0, -1, 0], size=(60, 3)))
    like = fb.ParametricLikelihood(fb.StandardHalo(), WIMP, [(experiment, events)], {name: fb.Free(10.0, 40.0)})
    rates = StreamRates(like.intensity, like.parameters, 544.0)
    monkeypatch.setattr(trials, "_FEWEST", 64)
    monkeypatch.setattr(trials, "_MOST", 64)
    kept = trials.Trials(StreamPrior(544.0, (0.5, 0.1)), rates)
    kept.scan(trials.Baseline(np.ones(64), np.zeros((64, 2), np.float32), 1.0, {name: np.array(21.0)}))
    shapes, values = np.arange(3, 64, 6), {name: np.linspace(17.0, 24.0, 11)}
    afresh = rates(kept.mean[shapes], kept.dispersion[shapes], values)
    monkeypatch.setattr(stream_blocks, "_each", None)
    for found, expected in zip(kept.rates_of(shapes, values), afresh, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("few", [0, 10_000], ids=["views in a block", "a row for each view"])
def test_blocks_give_the_rates_of_the_rows_in_their_order(monkeypatch, few):
    """The slow stream reaches only some of the blocks, and the twin skips none."""
    experiment = fb.Experiment("CF4", 3.0, (4.0, 60.0), response=fb.Response(0.15), readout="none", run=RUN)
    energy = np.random.default_rng(0).uniform(4.0, 60.0, 300)
    rows = streams.stream_rows(experiment, WIMP, Observations(energy), 900.0)
    mean, dispersion = (np.array(x, np.float32) for x in zip(S1, DISK, strict=True))
    scalings = streams.Scaling(*(np.array([x, x], np.float32) for x in ([1.0, 2.0], [1.1, 0.9], 0.0)))
    monkeypatch.setattr(stream_blocks, "_FEW", few)
    blocks = stream_blocks.StreamBlocks(rows, 16)
    found = blocks(mean, dispersion, scalings)
    monkeypatch.setattr(uncut, "within_reach", lambda *arguments: True)
    expected = jax.jit(lambda *each: jax.lax.map(lambda one: rows(*one), each))(mean, dispersion, scalings)
    assert len(blocks.groups) > 1 and 0.1 < np.mean(found[1] == 0) < 0.9
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7 * expected.max())


def test_the_integral_over_directions_is_the_mean_inverse_speed_even_at_rest():
    """A stream at rest in the laboratory has no axis of its own."""
    v_min, dispersion = np.array([30.0, 120.0, 250.0]), np.array([46.0, 100.0, 30.0])
    v = np.random.default_rng(0).normal(size=(2_000_000, 3)) * dispersion
    speed = np.linalg.norm(v, axis=1)
    expected = [np.mean((speed > w) / speed) for w in v_min]
    found = jax.jit(uncut.over_directions, static_argnums=4)(np.zeros(3), dispersion**2, v_min, 0.0, 8)
    np.testing.assert_allclose(found / (2 * np.pi), expected, rtol=0.05)


def test_the_transverse_transform_of_an_oval_stream_alone_blurred_and_over_directions():
    mean, variances = np.array([140.0, -250.0, 30.0]), np.array([120.0, 40.0, 60.0]) ** 2
    w, spread, kappa = np.array([[100.0], [250.0], [380.0]]), 100.0, 20.0
    seen = np.array([[0.6, -0.8, 0.0], [0.0, -0.6, 0.8], [0.8, 0.0, -0.6]]).T
    transverse = jax.jit(uncut.transverse)

    v = mean + np.random.default_rng(0).normal(size=(1_000_000, 3)) * variances**0.5
    along = v @ seen[:, 0]
    expected = np.mean(((v**2).sum(axis=1) - along**2) * stats.norm.pdf(along, w, spread**0.5), axis=1)
    np.testing.assert_allclose(transverse(mean, variances, seen[:, 0], w[:, 0], spread), expected, rtol=0.025)

    q, areas = map(np.asarray, sphere(200))
    weighted = areas * np.asarray(transverse(mean, variances, q.T, w, spread))
    whole = jax.jit(uncut.over_directions, static_argnums=(4, 5))(mean, variances, w[:, 0], spread, 8, True)
    np.testing.assert_allclose(whole, weighted.sum(axis=1), rtol=2e-3)

    def blurred_error(weighted, is_transverse):
        expected = weighted @ np.exp(kappa * (q @ seen - 1)) * kappa / (2 * np.pi)
        found = jax.jit(lambda w: uncut.blurred(uncut.ring(mean, variances, seen), w, spread, kappa, is_transverse))(w)
        return np.abs(found - expected).sum() / expected.sum()

    plain = areas * stats.norm.pdf(w, q @ mean, np.sqrt(spread + q**2 @ variances))
    assert blurred_error(weighted, True) < blurred_error(plain, False) < 0.02


def test_the_bessel_function():
    x = np.append(0, np.geomspace(1e-3, 3e4, 200))
    np.testing.assert_allclose(jax.jit(uncut._scaled_bessel)(x), special.i0e(x), rtol=1e-3)
