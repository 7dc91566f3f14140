"""Binned templates: their overlaps with other bins, and their errors in fits and posteriors."""

import jax
import numpy as np
import pytest
from scipy import optimize

import fbjax as fb
from fbjax.experiment.detector.counts import cells_of
from fbjax.experiment.detector.observations import observe
from fbjax.experiment.rates import measure

HALO, WIMP = fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
FACTORS, SCALE = (f"experiments[0].backgrounds[0].{name}" for name in ("factors", "scale"))
VALUES = np.array([[8.0, 0.0], [6.0, 12.0]])
EDGES = [0.0, 10.0, 40.0], [-1.0, 0.5, 1.0]


def detector(template, **options):
    return fb.Experiment("F19", 2.0, (5.0, 30.0), v_lab=(0.0, 0.0, 240.0), backgrounds=[template], **options)


def test_overlaps_and_densities():
    template = fb.BinnedBackground(VALUES, *EDGES, errors=[[1.0, 4.0], [0.0, 3.0]], factors=[1.0, 0.5, 7.0, 2.0])
    experiment = detector(template)  # holds [[8, 2], [6, 24]]: a bin with no error ignores its factor
    cells = cells_of(experiment, np.array([5.0, 25.0, 28.0]), np.array([-0.25, 0.75, 1.0]))
    events = observe(experiment, fb.Events([7.0, 10.0], [(0, 0, -1), (1, 0, 0)]))[0]
    in_cells = [(8 + 2 + 6 + 24) / 4, (2 + 24) / 4, (6 + 24) / 20, 24 / 20]
    at_events = [2 / (10 * 2 * np.pi * 0.5), 6 / (30 * 2 * np.pi * 1.5)]

    scales = np.asarray(measure.column_scales(experiment))
    for rows, expected in ((cells, in_cells), (events, at_events)):
        np.testing.assert_allclose(np.asarray(measure.background_rates(experiment, rows))[:, 0], expected)
        np.testing.assert_allclose(np.asarray(measure.column_rates(experiment, rows)) @ scales, expected)
    np.testing.assert_allclose(measure.background_counts(experiment), [2 * (10 / 2 + 30 * 2 / 3)])
    np.testing.assert_allclose(np.asarray(measure.column_counts(experiment)) @ scales, 2 * (10 / 2 + 30 * 2 / 3))


def test_with_no_sense_the_modulus_covers_both_hemispheres():
    experiment = detector(fb.BinnedBackground(VALUES, EDGES[0], [0.0, 0.75, 1.0]), readout="axis")
    events = observe(experiment, fb.Events([20.0, 20.0], [(0, 0, -1), (0, 0, 1)]))[0]
    np.testing.assert_allclose(measure.background_rates(experiment, events), 12 / (30 * 4 * np.pi * 0.25))
    isotropic = detector(fb.BinnedBackground([8.0, 6.0], EDGES[0]), readout="axis")
    cells = cells_of(isotropic, np.array([10.0, 25.0]), np.array([0.5, 0.75]))
    np.testing.assert_allclose(measure.background_rates(isotropic, cells), 6 / 2 / 4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fb.BinnedBackground([1.0, -1.0], EDGES[0]), "values must be zero or positive"),
        (lambda: fb.BinnedBackground([1.0, 1.0], EDGES[0], errors=[1.0]), "errors must have one value for each bin"),
        (lambda: fb.BinnedBackground([1.0, 1.0], EDGES[0], factors=[1.0, 1.0]), "only if it has errors"),
        (lambda: detector(fb.BinnedBackground([1.0], [6.0, 40.0])), "do not cover the energy range"),
        (lambda: detector(fb.BinnedBackground(VALUES, EDGES[0], [0.0, 0.5, 1.0])), "do not cover what"),
        (lambda: detector(fb.BinnedBackground(VALUES, *EDGES), readout="axis"), "of the modulus"),
        (lambda: detector(fb.BinnedBackground(VALUES, *EDGES, unit="keVee")), "has no quenching"),
    ],
)
def test_bad_templates(make, message):
    with pytest.raises(ValueError, match=message):
        make()


BANDS = np.array([5.0, 8.0, 12.0, 20.0, 30.0])
LEVELS, ERRORS = np.array([30.0, 0.0, 20.0, 10.0]), np.array([3.0, 0.0, 5.0, 0.0])
SEEN = np.array([75, 4, 38, 27])


def counted(**options):
    """An experiment whose template has an empty bin and an exact one, its counts, and the WIMP's events in each."""
    experiment = detector(fb.BinnedBackground(LEVELS, BANDS, errors=ERRORS, **options), readout="none")
    signal = np.asarray(experiment.expected_counts(HALO, WIMP, BANDS)) - 2 * LEVELS
    return [(experiment, fb.Counts(SEEN, BANDS))], signal


def best_factors(signal, scale=1.0):
    """Barlow and Beeston's quadratic: n b / (s + f b) - b = (f - 1) / sigma^2, solved for the total s + f b."""
    noisy = ERRORS > 0
    b, variance = 2 * scale * LEVELS[noisy], (2 * scale * ERRORS[noisy]) ** 2
    middle = (signal[noisy] + b - variance) / 2
    factors = np.ones(len(LEVELS))
    factors[noisy] = (middle + np.sqrt(middle**2 + SEEN[noisy] * variance) - signal[noisy]) / b
    return factors


def log_likelihood(signal, scale, factors):
    mean = signal + 2 * scale * LEVELS * factors
    pulls = (factors - 1)[..., ERRORS > 0] * LEVELS[ERRORS > 0] / ERRORS[ERRORS > 0]
    return np.sum(SEEN * np.log(mean) - mean, -1) - np.sum(pulls**2, -1) / 2


def test_factors_match_barlow_and_beeston():
    data, signal = counted()
    best = fb.fit(fb.ParametricLikelihood(HALO, WIMP, data))
    assert best.valid, best.message
    np.testing.assert_allclose(best.parameters[FACTORS], best_factors(signal), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"mode": "free"}, {"scale_error": 0.1}], ids=["fixed", "free", "constrained"])
def test_the_convex_fit_takes_a_scale_and_factors(options):
    """With one mode the halo has only an amplitude."""
    data, _ = counted(**options)
    basis = fb.Basis(544.0, 4.0)
    likelihood = fb.Likelihood(basis, WIMP, data)
    assert likelihood.intensity.nonlinear == ((SCALE,) if options else ())
    best = fb.fit(likelihood)
    assert best.valid, best.message

    shape = np.asarray(data[0][0].expected_counts(best.expansion, WIMP, BANDS)) - 2 * LEVELS

    def cost(x):
        signal, scale = x[0] * shape, x[1] if options else 1.0
        pull = (x[1] - 1) / options.get("scale_error", np.inf if options else 1.0)
        return pull**2 / 2 - log_likelihood(signal, scale, best_factors(signal, scale))

    amplitude, scale = optimize.minimize(cost, [1.0, 1.0], method="Nelder-Mead", options={"xatol": 1e-6}).x
    assert abs(best.amplitude - amplitude) < 0.1 * best.amplitude_error
    np.testing.assert_allclose(best.parameters.get(SCALE, 1.0), scale, atol=0.01)
    np.testing.assert_allclose(best.parameters[FACTORS], best_factors(amplitude * shape, scale), atol=0.01)


@pytest.mark.slow
def test_the_posterior_of_a_scale_and_factors_matches_a_grid():
    data, signal = counted(scale_error=0.2)
    posterior = fb.sample(jax.random.key(0), fb.ParametricLikelihood(HALO, WIMP, data))
    assert posterior.valid, posterior.message

    scale, first, third = np.meshgrid(*[np.linspace(0.1, 2.2, 80)] * 3, indexing="ij")
    factors = np.stack([first, np.ones_like(first), third, np.ones_like(first)], -1)
    log_density = log_likelihood(signal, scale[..., None], factors) - ((scale - 1) / 0.2) ** 2 / 2
    density = np.exp(log_density - log_density.max())
    draws = np.asarray(posterior.parameters[FACTORS])
    for grid, drawn in ((scale, posterior.parameters[SCALE]), (first, draws[..., 0]), (third, draws[..., 2])):
        mean = np.average(grid, weights=density)
        spread = np.average((grid - mean) ** 2, weights=density) ** 0.5
        assert abs(np.mean(drawn) - mean) < 0.15 * spread
        assert abs(np.std(drawn) / spread - 1) < 0.1


@pytest.mark.slow
def test_fine_bins_reproduce_the_events():
    """Differences of the log-likelihood, in the mass and in a template's factors, are those of the events."""
    template = fb.BinnedBackground(VALUES + 1, *EDGES, errors=np.ones((2, 2)), scale=0.2)
    experiment = detector(template)
    events = fb.simulate(jax.random.key(1), HALO, WIMP, experiment, 200)
    points = [(50.0, {}), (30.0, {}), (120.0, {}), (50.0, {FACTORS: [1.2, 0.5, 0.8, 1.1]})]

    def differences(data):
        def at(mass, values):
            return float(fb.ParametricLikelihood(HALO, fb.Wimp(mass, 1e-45), [(experiment, data)]).log_prob(values))

        first, *others = (at(*point) for point in points)
        return np.array(others) - first

    counts = fb.Counts.from_events(experiment, events, np.linspace(5.0, 30.0, 251), np.linspace(-1.0, 1.0, 201))
    exact = differences(events)
    assert np.abs(exact).min() > 1
    np.testing.assert_allclose(differences(counts), exact, atol=0.05)
