"""Counts in likelihoods, fits and posteriors."""

from functools import cache

import jax
import numpy as np
import pytest
from inference_cases import BASIS, HALO, WIMP, truth
from scipy import optimize, stats

import fbjax as fb
from fbjax.inference.likelihood.stream_rates import StreamRates
from fbjax.inference.sampling import trials

EDGES, COSINES = np.geomspace(3.0, 150.0, 13), np.linspace(-1.0, 1.0, 9)
ENERGIES, REPEATS, SLIVER = np.array([4.0, 7.0, 12.0, 20.0, 35.0, 60.0]), np.array([30, 21, 17, 9, 4, 1]), 1e-3
SIGMA = {"wimp.sigma_si": fb.Free(0.0, 5e-45)}


def blind(exposure=7.0, **options):
    return fb.Experiment("F19", exposure, (3.0, 150.0), readout="none", name="blind", **options)


@cache
def table():
    """About 500 events of the series' own rate, in bins of energy and cosine."""
    experiment = fb.Experiment("F19", 42.0, (3.0, 150.0))
    empty = fb.Likelihood(BASIS, WIMP, [(experiment, fb.Counts(np.zeros((12, 8)), EDGES, COSINES))])
    counts = np.random.default_rng(1).poisson(np.maximum(empty.rates(truth()), 0))
    return experiment, fb.Counts(counts.reshape(12, 8), EDGES, COSINES)


@cache
def by_cosine():
    return fb.Likelihood(BASIS, WIMP, [table()])


def slivers():
    """Narrow bins with `REPEATS` events, between wide and empty ones."""
    edges = np.concatenate([[3.0], (ENERGIES[:, None] + SLIVER * np.array([-0.5, 0.5])).ravel(), [150.0]])
    return fb.Counts(np.append(np.column_stack([0 * REPEATS, REPEATS]), 0), edges)


@cache
def twins():
    """The likelihoods of those, and of the same events repeated."""
    return [fb.Likelihood(BASIS, WIMP, [(blind(), data)]) for data in (slivers(), fb.Events(ENERGIES.repeat(REPEATS)))]


def poisson(counts, expected):
    """The log of the probability, without the factorials."""
    return np.sum(stats.poisson.logpmf(counts, np.maximum(expected, 1e-300)) - stats.poisson.logpmf(counts, 1.0) - 1)


def test_the_likelihood_is_poisson_and_an_empty_bin_gains_nothing_below_zero():
    like, counts = by_cosine(), np.ravel(table()[1].counts)
    expected = like.rates(truth())
    assert expected.shape == counts.shape and like.event_count == counts.sum()
    assert expected.min() < 0 == counts[expected < 0].sum()
    assert like.log_prob(truth()) == pytest.approx(poisson(counts, expected), abs=1e-9)
    assert like.expected_count(truth()) == pytest.approx(np.maximum(expected, 0).sum(), abs=1e-9)
    assert like.log_prob(-truth()) == -np.inf


def test_weights_are_repeated_events():
    binned, repeated = twins()
    widths = REPEATS.sum() * np.log(SLIVER)
    assert binned.log_prob(truth()) - widths == pytest.approx(float(repeated.log_prob(truth())), abs=1e-3)
    first, second = (fb.fit(like, smoothness=0.3) for like in twins())
    assert first.valid and "at most 13 combinations of the 33 modes" in first.message
    assert first.amplitude == pytest.approx(second.amplitude, rel=2e-3)
    assert first.amplitude_error == pytest.approx(second.amplitude_error, rel=2e-3)
    assert first.log_likelihood - widths == pytest.approx(second.log_likelihood, abs=3e-3)
    assert "13 bin(s) cannot determine 33 modes" in fb.fit(binned).message


def test_a_mixed_likelihood_is_the_sum_of_its_parts_and_has_a_gradient():
    mixed = fb.Likelihood(BASIS, WIMP, [table(), *twins()[1].data])
    parts = by_cosine().log_prob(truth()) + twins()[1].log_prob(truth())
    assert mixed.log_prob(truth()) == pytest.approx(float(parts), abs=1e-9)
    step = 1e-6 * truth() * np.random.default_rng(0).standard_normal(BASIS.size)
    change = (mixed.log_prob(truth() + step) - mixed.log_prob(truth() - step)) / 2
    assert jax.grad(mixed.log_prob)(truth()) @ step == pytest.approx(float(change), rel=1e-5)
    assert len(mixed.rates(truth())) == 12 * 8 + REPEATS.sum()


@pytest.mark.parametrize("factor", [1.0, 1e5])
def test_the_fit_keeps_empty_bins_from_going_negative_however_many_the_events(factor):
    means = factor * by_cosine().rates(truth())
    counts = np.random.default_rng(0).poisson(np.where(means > 0.01 * factor, means, 0))
    like = by_cosine().with_events([fb.Counts(counts.reshape(12, 8), EDGES, COSINES)])
    best = fb.fit(like)
    assert best.valid
    assert best.amplitude == pytest.approx(factor, rel=0.3 if factor == 1 else 0.02)
    expected = like.rates(best.amplitude * best.coefficients)
    assert expected.sum() == pytest.approx(counts.sum(), abs=0.02 * counts.sum() ** 0.5)  # the amplitude is free
    assert expected.min() > -1.1e-4 * counts.mean()
    assert ("rings below zero" in best.message) == (np.minimum(expected, 0).sum() < -0.1)


def test_what_lies_below_the_first_bin_is_unseen():
    whole = twins()[0]
    part = whole.with_events([fb.Counts(whole.data[0][1].counts, np.linspace(12.0, 100.0, 14))])
    first, second, back = (fb.fit(like, 0.3).unseen_speed for like in (whole, part, part.with_events([slivers()])))
    assert second == pytest.approx(2 * first) and back == first  # v_min grows as the root of the energy


def test_a_bin_that_nothing_could_fill_is_named():
    light = fb.Wimp(10.0, 1e-45)
    with pytest.raises(ValueError, match=r"bin 2 of 'blind', from 100 to 150 keV, cannot come .* lightest mass"):
        fb.Likelihood(BASIS, light, [(blind(), fb.Counts([5, 0, 1], [3.0, 50.0, 100.0, 150.0]))])
    experiment, backwards = table()[0], np.zeros((12, 8))
    backwards[11, 0] = 1
    with pytest.raises(ValueError, match=r"bin \(11, 0\) .* -1 to -0.75 in the cosine, cannot come"):
        fb.Likelihood(BASIS, WIMP, [(experiment, fb.Counts(backwards, EDGES, COSINES))])


def test_streams_are_refused_by_name_in_bins_of_the_cosine():
    with pytest.raises(ValueError, match=r"find_streams cannot search .* cosine_edges"):
        fb.find_streams(by_cosine())
    with pytest.raises(ValueError, match=r"asks for streams, but .* cosine_edges"):
        fb.sample(jax.random.key(0), by_cosine(), fb.HaloPrior(streams=1.0))


def test_the_check_is_made_in_the_bins_of_the_data():
    like, counts = by_cosine(), np.asarray(table()[1].counts)
    best = fb.fit(like, smoothness=0.3)
    check = fb.predictive_check(like, best)
    assert check.valid and "No missed stream was looked for" in check.message
    (energy,), (cells,) = check.energy, check.direction
    np.testing.assert_array_equal(cells.observed, counts)
    np.testing.assert_allclose(energy.edges[0], EDGES)
    np.testing.assert_allclose(cells.expected.ravel(), like.rates(best.amplitude * best.coefficients), atol=1e-9)
    assert "Cosine" in fb.plot_directions(check).get_xlabel()
    shifted = fb.Counts(np.vstack([counts[:6, ::-1], counts[6:]]), EDGES, COSINES)
    assert "does not describe the events in direction" in fb.predictive_check(like.with_events([shifted]), best).message


@pytest.mark.slow
def test_a_template_s_factors_are_fitted_as_scipy_does():
    edges, values = [3.0, 10.0, 30.0, 150.0], np.array([3.0, 2.0, 4.0])
    experiment = blind(backgrounds=[fb.BinnedBackground(values, edges, errors=0.2 * values)])
    counts = np.array([60, 45, 15])
    like = fb.Likelihood(fb.Basis(544.0, 3.5), WIMP, [(experiment, fb.Counts(counts, edges))])
    name = "experiments[0].backgrounds[0].factors"
    signal = like.rates([1.0], {name: np.zeros(3)})
    signal /= signal.sum()

    def cost(x):
        return ((x[1:] - 1) ** 2).sum() / (2 * 0.2**2) - poisson(counts, 100 * x[0] * signal + 7 * values * x[1:])

    other, best = optimize.minimize(cost, np.ones(4)), fb.fit(like)
    assert best.valid and best.log_likelihood == pytest.approx(-other.fun, abs=1e-3)
    np.testing.assert_allclose(best.parameters[name], other.x[1:], atol=2e-3)


@pytest.mark.slow
def test_streams_gain_the_same_in_bins_as_at_repeated_events():
    stream = fb.GaussianHalo((0.0, -200.0, 100.0), (30.0, 30.0, 30.0))
    rates, count = StreamRates(twins()[0].intensity, {}, 544.0)(stream.mean[None], stream.dispersion[None])
    exact = fb.ParametricLikelihood(stream, WIMP, twins()[0].data).rates()
    np.testing.assert_allclose(
        rates[0], exact, rtol=0.01, atol=1e-4 * exact.max()
    )  # a far tail is 2% off, as at events
    assert count[0] == pytest.approx(exact.sum(), rel=0.003)

    found = []
    for like in twins():
        intensity, real = like.intensity, np.asarray(like.intensity.real)
        inverse = real / np.asarray(intensity(truth(), {})[0])
        slopes = 0.01 * np.log(intensity.terms[0].observations.energy)[:, None].astype(np.float32)
        baseline = trials.Baseline(inverse, slopes, 1.0, {}, intensity.weights)
        every = trials.trials_of(intensity, fb.HaloPrior().stream_prior(BASIS), {})
        # The two kinds of data have their own rules for a stream's count, so that is left out of the gains.
        counts = np.exp(every.variables[..., -1]) * every.rates(every.mean, every.dispersion)[1][:, None]
        gains, pulls = every.scan(baseline)
        found.append((gains + counts, pulls, *every._local(baseline, every.variables[1000, 3])))
    for binned, repeated in zip(*found, strict=True):
        np.testing.assert_allclose(binned, repeated, rtol=0.01, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("events", "exposure"), [(0, 0.2), (5, 0.2), (1_000_000, 6e4)])
def test_a_counting_experiment_has_its_closed_form_posterior(events, exposure):
    experiment = blind(exposure, backgrounds=[fb.FlatBackground(0.05)])
    like = fb.ParametricLikelihood(HALO, WIMP, [(experiment, fb.Counts(events, [3.0, 150.0]))], SIGMA)
    posterior = fb.sample(jax.random.key(0), like, draws=1000)
    assert posterior.valid and posterior.signal_found == (events > 5)
    background = 0.05 * 147 * exposure
    signal = float(experiment.expected_count(HALO, WIMP)) - background
    # With a flat prior, signal + background follows a gamma distribution, cut at the bounds.
    low, high = stats.gamma.cdf([background, background + 5 * signal], events + 1)
    means = background + signal * posterior.parameters["wimp.sigma_si"].ravel()[::5] / 1e-45
    assert stats.kstest((stats.gamma.cdf(means, events + 1) - low) / (high - low), "uniform").pvalue > 0.01


@pytest.mark.slow
def test_fine_bins_give_the_unbinned_fit_and_posterior():
    experiment, prior = blind(200.0), fb.LogNormalPrior()
    events = fb.simulate(jax.random.key(3), HALO, WIMP, experiment, 500)
    counts = fb.Counts.from_events(experiment, events, np.geomspace(3.0, 150.0, 201))
    both = [fb.Likelihood(BASIS, WIMP, [(experiment, data)]) for data in (counts, events)]
    first, second = (fb.fit(like, smoothness=0.3) for like in both)
    assert abs(first.amplitude - second.amplitude) < 0.05 * second.amplitude_error
    first, second = (fb.sample(jax.random.key(1), like, prior) for like in both)
    assert first.valid and second.valid
    v_min, v_lab = np.array([200.0, 350.0, 500.0, 650.0]), experiment.v_lab
    binned, unbinned = (one.inverse_speed_band(v_min, v_lab) for one in (first, second))
    assert np.abs((binned - unbinned) / (unbinned[2] - unbinned[0])).max() < 0.1


@pytest.mark.slow
def test_one_bin_leaves_the_halo_to_the_prior_and_says_so():
    like = fb.Likelihood(BASIS, WIMP, [(blind(), fb.Counts(100, [3.0, 150.0]))])
    posterior = fb.sample(jax.random.key(0), like, fb.LogNormalPrior())
    assert posterior.valid and "shape is wholly the prior's" in posterior.message
    assert posterior.halo_prior_share > 0.85
    expected = fb.predictive_check(like, posterior).energy[0].expected
    assert expected.mean() == pytest.approx(100, abs=2) and expected.std() == pytest.approx(10, rel=0.15)


@pytest.mark.slow
def test_very_many_events_far_from_the_start_are_sampled():
    experiment = blind(1e6, backgrounds=[fb.FlatBackground(0.01, mode="free")])
    counts = np.random.default_rng(0).poisson(1e6 * np.diff(EDGES))  # a hundred times the background, and no signal
    like = fb.Likelihood(BASIS, WIMP, [(experiment, fb.Counts(counts, EDGES))])
    posterior = fb.sample(jax.random.key(0), like, fb.LogNormalPrior())
    assert posterior.valid and not posterior.signal_found
    scale = posterior.parameters["experiments[0].backgrounds[0].scale"]
    assert scale.mean() == pytest.approx(100.0, abs=0.03)
    # A faint signal can take some of the events, which widens the scale. It is their sum that has the Poisson width.
    signal = posterior.amplitudes * (posterior.coefficients @ jax.grad(like.expected_count)(truth()))
    pulls = (signal + scale * 0.01 * 1e6 * np.ptp(EDGES) - counts.sum()) / counts.sum() ** 0.5
    assert abs(pulls.mean()) < 0.15 and pulls.std() == pytest.approx(1.0, rel=0.1)


@pytest.mark.slow
def test_counts_are_split_over_devices_and_known_to_a_checkpoint(tmp_path):
    data = [(blind(0.2, backgrounds=[fb.FlatBackground(0.05)]), fb.Counts(5, [3.0, 150.0]))]
    like, spread = (fb.ParametricLikelihood(HALO, WIMP, data, SIGMA, devices=one) for one in (None, jax.devices()))
    assert spread.log_prob() == pytest.approx(float(like.log_prob()), abs=1e-12)
    np.testing.assert_allclose(spread.rates(), like.rates())
    options = {"checkpoint": fb.Checkpoint(tmp_path / "state.npz"), "draws": 50}
    first, again = (fb.sample(jax.random.key(0), like, **options) for _ in range(2))
    np.testing.assert_array_equal(first.log_likelihood, again.log_likelihood)
    with pytest.raises(ValueError, match="checkpoint is of another run"):
        fb.sample(jax.random.key(0), like.with_events([fb.Counts(6, [3.0, 150.0])]), **options)


@pytest.mark.slow
def test_toys_are_counted_in_bins():
    experiments, options = [blind(0.2, backgrounds=[fb.FlatBackground(0.05)])], {"draws": 50, "warmup": 50, "runs": 12}
    whole, part = fb.Counts(0, [3.0, 150.0]), fb.Counts(0, [60.0, 150.0])
    assert fb.calibrate(jax.random.key(0), HALO, WIMP, experiments, SIGMA, bins=[whole], **options).valid
    with pytest.raises(ValueError, match="bins must span the energy range of 'blind'"):
        fb.calibrate(jax.random.key(0), HALO, WIMP, experiments, SIGMA, bins=[part])
    wide, narrow = (
        fb.coverage(jax.random.key(0), HALO, HALO, WIMP, experiments, SIGMA, bins=[one], **options)
        for one in (part, whole)
    )
    assert narrow.valid and wide.widths["wimp.sigma_si"] > 1.3 * narrow.widths["wimp.sigma_si"]
