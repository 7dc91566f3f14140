"""The events in bins, against closed forms, quadrature of the rate at single events, and simulation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import erf

import fbjax as fb
from fbjax._numerics.quadrature import frame, gauss
from fbjax.experiment.detector.counts import cells_of
from fbjax.experiment.rates import measure
from fbjax.recoil.kinematics import v_min
from fbjax.recoil.rates import rate_factors

HALO, WIMP = fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
LUMPY = fb.GaussianHalo((80.0, 60.0, -120.0), (150.0, 110.0, 130.0), 544.0)
IDEAL = fb.Experiment("F19", 1.0, (3.0, 150.0), v_lab=(0.0, 0.0, 240.0))
GAS = fb.Response(0.15, {"He": 20.0, "F": 35.0}, 0.8, quenching={"He": 0.7, "F": 0.45})
RUN = [("2026-01-10", "2026-03-01"), ("2026-06-01", "2026-10-20")]
ENERGIES, COSINES = np.array([4.0, 7.0, 16.0]), np.array([-0.8, -0.1, 0.6, 1.0])


def by_quadrature(experiment, halo, wimp, energies, cosines, times=None, azimuths=12):
    """`Experiment.rate`, integrated over each bin. ``times`` are seconds with their shares of the run."""
    seconds, shares = (None, np.ones(1)) if times is None else times
    energy, de = gauss(6, energies[:-1], energies[1:])
    cosine, dt = gauss(6, cosines[:-1], cosines[1:])
    t, azimuth = np.meshgrid(cosine.ravel(), 2 * np.pi * np.arange(azimuths) / azimuths, indexing="ij")
    local = np.stack([np.sqrt(1 - t**2) * np.cos(azimuth), np.sqrt(1 - t**2) * np.sin(azimuth), t], -1).reshape(-1, 3)
    v_lab = np.atleast_2d(experiment.lab_velocity(seconds))
    direction = local @ np.asarray(frame(-v_lab / np.linalg.norm(v_lab, axis=1, keepdims=True)))
    time = None if seconds is None else seconds[:, None, None]
    rate = np.asarray(experiment.rate(halo, wimp, energy.reshape(-1, 1), direction[:, None], time))
    rings = rate.reshape(len(shares), *energy.shape, *cosine.shape, azimuths).mean(-1) * 2 * np.pi
    halves = 2 if experiment.readout == "axis" else 1
    return halves * float(experiment.exposure) * np.einsum("s,ek,ct,sekct->ec", shares, de, dt, rings)


def test_ideal_bins_match_the_closed_form_and_are_empty_beyond_the_cut():
    energies, cosines = np.geomspace(3.0, 150.0, 9), np.linspace(-1.0, 1.0, 7)
    found = np.asarray(IDEAL.expected_counts(HALO, WIMP, energies, cosines))

    energy, de = gauss(400, energies[:-1], energies[1:])
    w = np.asarray(v_min(WIMP, IDEAL.target, energy[..., None]))
    weight = de * np.asarray(rate_factors(WIMP, IDEAL.target, energy[..., None]).radon)[..., 0]
    # The integral over the cosine of exp(-x^2) - exp(-z^2), with x = (w - 240 t) / v0, up to the cut at x = z.
    z = 544 / 238
    x = np.minimum((w - 240 * cosines) / 238, z)
    primitive = np.sqrt(np.pi) / 2 * erf(x) - x * np.exp(-(z**2))
    norm = np.sqrt(np.pi) * erf(z) - 2 * z * np.exp(-(z**2))
    exact = np.einsum("ek,ekc->ec", weight, -np.diff(primitive)) * 2 * np.pi / (240 * norm)

    assert (exact == 0).any()
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize("mass", [4.5, 12.0, 50.0])
def test_one_wide_bin_is_the_count(mass):
    """At 4.5 GeV every recoil lies just above the threshold."""
    wimp = fb.Wimp(mass, 1e-45)
    count = float(IDEAL.expected_count(HALO, wimp))
    assert count > 0
    np.testing.assert_allclose(IDEAL.expected_counts(HALO, wimp, [3.0, 150.0]), [count], rtol=1e-12)
    np.testing.assert_allclose(IDEAL.expected_counts(HALO, wimp, [3.0, 150.0], [-1, 0.5, 1]).sum(), count, rtol=1e-7)


@pytest.mark.slow
def test_a_gas_in_kevee_matches_quadrature():
    backgrounds = [
        fb.ExponentialBackground(0.02, 9.0),
        fb.CustomBackground(lambda e, q: 0.01 * (1 + q[..., 1] ** 3) / e),
    ]
    experiment = fb.Experiment(fb.Target({"He": 3, "F19": 1}), 2.0, (2.0, 50.0), None, GAS, backgrounds=backgrounds)
    found = experiment.expected_counts(HALO, WIMP, ENERGIES, COSINES)
    np.testing.assert_allclose(found, by_quadrature(experiment, HALO, WIMP, ENERGIES, COSINES), rtol=2e-5)


@pytest.mark.slow
def test_a_cold_stream_with_no_sense_matches_quadrature():
    """Its moments are taken in its own frame, where the laboratory's velocity is not the wind."""
    stream = fb.GaussianHalo((200.0, -50.0, 150.0), (25.0, 20.0, 30.0), 544.0)
    experiment = fb.Experiment("F19", 1.0, (3.0, 150.0), response=fb.Response(0.2, 25.0), readout="axis")
    cosines = np.array([0.0, 0.3, 0.9])
    found = experiment.expected_counts(stream, WIMP, ENERGIES, cosines)
    np.testing.assert_allclose(found, by_quadrature(experiment, stream, WIMP, ENERGIES, cosines, None, 20), rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("timing", [True, False])
def test_a_run_matches_quadrature(timing):
    """With timing the wind follows the Earth, and the Sun focuses. Without, it is the run's mean."""
    run = fb.Run(RUN)
    backgrounds = [fb.SolarNeutrinos(scale=0.01)] if timing else []
    options = {"run": run, "timing": timing, "focusing": timing, "backgrounds": backgrounds}
    experiment = fb.Experiment("F19", 1.0, (3.0, 150.0), response=fb.Response(0.2, 30.0, 0.9), **options)
    seconds, steps = (nodes.ravel() for nodes in gauss(5, *np.asarray(run.intervals).T))
    times = (seconds, steps / steps.sum()) if timing else None
    found = experiment.expected_counts(HALO, WIMP, ENERGIES, COSINES)
    np.testing.assert_allclose(found, by_quadrature(experiment, HALO, WIMP, ENERGIES, COSINES, times), rtol=3e-5)


@pytest.mark.slow
def test_everything_at_once_matches_simulation():
    response = fb.Response(
        fb.PerEvent([0.1, 0.25]), fb.PerEvent([10.0, 40.0]), fb.PerEvent([0.6, 0.95]), quenching={"He": 0.7, "F": 0.45}
    )
    backgrounds = [
        fb.BinnedBackground([[1.0, 0.0, 2.0], [0.5, 1.0, 0.0]], [0.0, 5.0, 60.0], [-1.0, 0.2, 0.8, 1.0]),
        fb.CustomBackground(lambda e, q: 0.1 * jnp.exp(2 * q[..., 2] - e / 5), "detector"),
        fb.RecoilBackground(lambda e: 0.3 * jnp.exp(-e / 20)),
    ]
    run = fb.Run(RUN, fb.Site(42.5, 13.6))
    target = fb.Target({"He": 3, "F19": 1})
    experiment = fb.Experiment(target, 1.0, (1.0, 50.0), None, response, run=run, backgrounds=backgrounds)
    edges = [1.0, 2.0, 4.0, 8.0, 20.0, 50.0], np.linspace(-1.0, 1.0, 7)
    expected = np.asarray(experiment.expected_counts(HALO, WIMP, *edges))
    events = fb.simulate(jax.random.key(0), HALO, WIMP, experiment, 100_000)
    counts = fb.Counts.from_events(experiment, events, *edges)

    assert counts.unit == "keVee"
    np.testing.assert_allclose(expected.sum(), experiment.expected_count(HALO, WIMP), rtol=1e-5)
    assert stats.chisquare(np.ravel(counts.counts), expected.ravel() * len(events) / expected.sum()).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("delta", [0.0, -20.0])
def test_the_two_routes_agree_for_a_basis(delta):
    """A blur of a thousandth of a degree takes the series, and none takes the Radon transform itself."""
    basis, wimp = fb.Basis(544.0, 8.0, edge=True), fb.Wimp(30.0, 1e-45, delta=delta)
    matrices = []
    for blur in (None, 1e-3):
        experiment = fb.Experiment("F19", 1.0, (3.0, 150.0), response=fb.Response(0.15, blur, 0.8, degree=192))
        cells = cells_of(experiment, np.array([3.0, 10.0, 40.0, 150.0]), COSINES)
        matrices.append(np.asarray(measure.signal_matrix(experiment, basis, wimp, cells)))
    assert np.all(np.abs(matrices[0] - matrices[1]).max(0) < 3e-5 * np.abs(matrices[0]).max(0))


def test_a_basis_matches_quadrature():
    expansion = fb.Basis(544.0, 7.0, edge=True).project(LUMPY)
    experiment = fb.Experiment("F19", 1.0, (3.0, 150.0))
    energies = np.array([3.0, 6.0, 10.0])  # every direction is inside the cut, so the plain rule converges
    matrix = measure.signal_matrix(experiment, expansion.basis, WIMP, cells_of(experiment, energies, COSINES))
    expected = by_quadrature(experiment, expansion, WIMP, energies, COSINES)
    np.testing.assert_allclose(np.asarray(matrix) @ expansion.coefficients, expected.ravel(), rtol=1e-6)


@pytest.mark.parametrize("blur", [None, pytest.param(20.0, marks=pytest.mark.slow)])
def test_gradients_of_any_choice_of_rows(blur):
    """The rows are out of order, lack a band, and have one of no width."""
    response = fb.Response(None if blur is None else 0.1, blur, 0.8, quenching=0.5)
    experiment = fb.Experiment("F19", 1.0, (2.0, 80.0), response=response, backgrounds=[fb.FlatBackground(0.01)])
    table = cells_of(experiment, np.array([2.0, 5.0, 9.0, 80.0]), COSINES)
    index = np.array([8, 0, 6, 2, 0])
    rows = jax.tree.map(lambda leaf: leaf[index], table)
    rows = rows.replace(top=np.append(rows.top[:-1], rows.energy[-1]))

    def rates(x, rows=rows):
        where = lambda old: (old.v_lab, old.response.quenching_scale)  # noqa: E731
        own = eqx.tree_at(where, experiment, (experiment.v_lab * x[0], x[1]))
        return measure.total_rate(own, fb.StandardHalo(238 * x[2], 544 * x[3]), fb.Wimp(50 * x[4], 1e-45), rows)

    value = jax.jit(rates)
    one, weights = np.ones(5), np.arange(1.0, 6.0)
    np.testing.assert_allclose(value(one), np.append(np.asarray(value(one, table))[index[:-1]], 0.0), rtol=1e-12)
    differences = [weights @ (value(one + step) - value(one - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: weights @ rates(x)))(one), differences, rtol=1e-5)


def test_a_stream_too_cold_for_sectors_warns():
    stream = fb.GaussianHalo((0.0, 0.0, -150.0), (10.0, 10.0, 10.0), 544.0)
    with pytest.raises(fb.FbjaxWarning, match="dispersion of 10 km/s are shared inaccurately"):
        IDEAL.expected_counts(fb.Mixture([HALO, stream], [0.9, 0.1]), WIMP, ENERGIES, COSINES)


def test_events_are_binned_by_the_modulus_and_none_is_lost_silently():
    experiment = fb.Experiment("F19", 1.0, (3.0, 50.0), v_lab=(0.0, 230.0, 0.0), readout="axis")
    events = fb.Events([3.0, 10.0, 20.0, 30.0, 70.0], [(0, 1, 0), (0, -1, 0), (1, 0.1, 0), (0, 1, 0), (0, 1, 0)])
    with pytest.warns(fb.FbjaxWarning, match="2 of 5 events lie in none of the bins"):
        counts = fb.Counts.from_events(experiment, events, [3.0, 10.0, 20.0], [0.0, 0.5, 1.0])
    assert counts.counts.tolist() == [[0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1, [3.0, 9.0]), "zero or positive"),
        ((1.5, [3.0, 9.0]), "not fractional"),
        (([1, 2], [3.0, 9.0, 5.0]), "energy_edges must be in increasing order"),
        (([1, 2], [3.0, 9.0]), "one value for each bin"),
        ((1, [3.0]), "at least 2 edges"),
        (([1], [3.0, 9.0], [0.0, 1.5]), "from -1 to 1"),
    ],
)
def test_bad_counts(arguments, message):
    with pytest.raises(ValueError, match=message):
        fb.Counts(*arguments)


@pytest.mark.parametrize(
    ("options", "energies", "message"),
    [
        ({}, [1.0, 9.0], "outside the energy range"),
        ({"readout": "none"}, ENERGIES, "records no directions"),
        ({"readout": "axis"}, ENERGIES, "of the modulus"),
        ({"readout": fb.Plane(frame="galactic")}, ENERGIES, "reads out a plane"),
        ({"v_lab": (0.0, 0.0, 0.0)}, ENERGIES, "at rest"),
    ],
)
def test_bins_that_the_experiment_does_not_measure(options, energies, message):
    with pytest.raises(ValueError, match=message):
        fb.Experiment("F19", 1.0, (3.0, 150.0), **options).expected_counts(HALO, WIMP, energies, COSINES)
