"""Feldman-Cousins and Bayesian limits, limits from counts, and curves. Limits are in signal events."""

import warnings

import exact_cls
import jax
import numpy as np
import pytest
from exact_cls import HALO, WIMP, counted, stepped
from scipy import integrate, special, stats

import fbjax as fb
from fbjax._checks import FbjaxWarning

RANGE = (5.0, 100.0)
MASSES = [8.0, 20.0, 300.0]


def events_of(data, **options):
    limit = fb.upper_limit(HALO, WIMP, data, **options)
    assert limit.valid
    return np.array([limit.low, limit.high]) / 1e-45


def spectral(background, **options):
    """Fluorine with no directions, over a flat background of so many events."""
    flat = fb.FlatBackground(background / np.diff(RANGE)[0], **options)
    return fb.Experiment("F19", 1.0, RANGE, readout="none", backgrounds=[flat])


@pytest.mark.parametrize(("seen", "background"), [(0, 0.0), (0, 3.0), (4, 2.5), (10, 3.0), (120, 100.0)])
def test_a_count_gives_the_exact_limit_and_bands(seen, background):
    data = [(spectral(background), fb.Counts(seen, RANGE))]
    for method in ("cls", "bayes"):
        curve = fb.limit_curve(HALO, WIMP, data, [50.0], method)
        assert curve.valid and not curve.toys.any()
        assert curve.events[0] == pytest.approx(exact_cls.poisson_limit(seen, background), rel=1e-4)
        bands = curve.expected[:, 0] / curve.observed * curve.events
        np.testing.assert_allclose(bands, exact_cls.poisson_bands(background), rtol=1e-4)


@pytest.mark.parametrize(("seen", "background", "table"), [(0, 3.0, (0, 1.08)), (10, 3.0, (2.63, 13.50))])
def test_a_count_gives_feldman_and_cousins_table(seen, background, table):
    np.testing.assert_allclose(events_of(counted(seen, background), method="feldman_cousins"), table, rtol=0.01)


@pytest.mark.parametrize("seen", [(3, 9), (9, 21), (1, 5)])
@pytest.mark.slow
def test_the_unified_interval_of_two_experiments(seen):
    background, shares = (2.3, 11.0), (0.6, 0.4)
    data = [pair for case in zip(seen, background, shares, strict=True) for pair in counted(*case)]
    low, high = events_of(data, method="feldman_cousins")
    # The p-value is a sawtooth with long flats, so the toys' error is judged in it: three standard errors of 30,000.
    inner, outer = (exact_cls.unified_interval(seen, background, shares, level) for level in (0.895, 0.905))
    assert inner[1] <= high <= outer[1] + 0.02 and outer[0] - 0.02 <= low <= inner[0]


def test_the_asymptotic_unified_interval_is_that_of_a_gaussian():
    """Feldman and Cousins's table X, with a standard deviation of 1,000 events."""
    for pull, table in {-1.0: (0.0, 0.81), 0.5: (0.0, 2.14), 2.0: (0.58, 3.64)}.items():
        data = [(spectral(1e6), fb.Counts(1e6 + 1e3 * pull, RANGE))]
        limit = fb.limit_curve(HALO, WIMP, data, [50.0], "feldman_cousins", toys=0)
        ends = np.array([limit.lower[0], limit.observed[0]]) / limit.observed * limit.events / 1e3
        np.testing.assert_allclose(ends, table, atol=0.011)
        assert limit.expected[2] / limit.observed * limit.events / 1e3 == pytest.approx(1.645, abs=0.003)


@pytest.mark.parametrize(("seen", "background", "error"), [(4, 16, 0.15), (0, 3, 0.6), (9, 4, 0.5)])
def test_the_bayesian_limit_integrates_out_a_constrained_background(seen, background, error):
    def log_likelihood(signal, scale):
        mean = signal + scale * background
        return special.xlogy(seen, mean) - mean + stats.norm.logpdf(scale, 1.0, error)

    exact = exact_cls.credible_limit(log_likelihood, np.linspace(0.0, 5.0, 1001))
    assert events_of(counted(seen, background, scale_error=error), method="bayes")[1] == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("seen", [(0, 0), (3, 11)])
@pytest.mark.slow
def test_the_bayesian_limit_integrates_out_a_free_background(seen):
    def log_likelihood(signal, scale):
        means = [signal / 2 + scale * share for share in (1.0, 9.0)]
        return sum(special.xlogy(count, mean) - mean for count, mean in zip(seen, means, strict=True))

    exact = exact_cls.credible_limit(log_likelihood, np.linspace(0.0, 4.0, 2001))
    assert events_of(stepped(seen, (1.0, 9.0)), method="bayes")[1] == pytest.approx(exact, rel=0.005)


@pytest.mark.slow
def test_fine_bins_give_the_limit_of_the_events():
    experiment = spectral(20.0, mode="free")
    events = fb.Events(np.random.default_rng(1).uniform(*RANGE, 20))
    counts = fb.Counts.from_events(experiment, events, np.geomspace(*RANGE, 121))
    unbinned, binned = (fb.limit_curve(HALO, WIMP, [(experiment, seen)], MASSES) for seen in (events, counts))
    assert unbinned.valid and binned.valid and unbinned.toys.all()
    np.testing.assert_allclose(binned.observed, unbinned.observed, rtol=0.035)
    np.testing.assert_allclose(binned.expected, unbinned.expected, rtol=0.08)


def test_a_curve_is_the_limit_at_each_mass_and_compiles_once(compilations):
    data = [(spectral(20.0, mode="free"), fb.Events(np.linspace(6.0, 99.0, 20)))]
    alone = fb.upper_limit(HALO, fb.Wimp(20.0), data)
    before = len(compilations)
    curve = fb.limit_curve(HALO, fb.Wimp(1.0, 0.0), data, MASSES)
    assert len(compilations) == before
    assert curve.observed[1] / alone.high == pytest.approx(1.0, rel=1e-9)
    assert np.all(np.diff(curve.expected, axis=0) > 0) and np.all(curve.errors <= 0.01 * curve.observed)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cls", "feldman_cousins", "bayes"])
def test_bands_hold_their_shares_of_background_toys(method):
    experiment = spectral(12.0)
    stream = np.random.default_rng(2)
    toys = [[(experiment, fb.Events(stream.uniform(*RANGE, stream.poisson(12.0))))] for _ in range(40)]
    with warnings.catch_warnings(action="ignore", category=FbjaxWarning):  # a few percent will do
        limits = np.array([fb.upper_limit(HALO, WIMP, data, method=method, toys=100).high for data in toys])
    bands = fb.limit_curve(HALO, WIMP, toys[0], [50.0], method).expected[:, 0]
    below = np.mean(limits[:, None] < bands, axis=0)
    wanted = special.ndtr(np.arange(-2, 3))
    assert np.all(np.abs(below - wanted) < 3 * np.sqrt(wanted * (1 - wanted) / len(toys)))


def test_a_template_with_errors_is_a_constrained_background():
    """One bin of the data, in one of the template. Its other bin is outside the energy range."""
    template = fb.BinnedBackground([16.0, 5.0], [*RANGE, 200.0], errors=[2.4, 1.0])
    experiment = fb.Experiment("F19", 1.0, RANGE, readout="none", backgrounds=[template])
    curve = fb.limit_curve(HALO, WIMP, [(experiment, fb.Counts(4, RANGE))], [50.0])
    assert curve.valid and curve.events[0] == pytest.approx(exact_cls.constrained_limit(4, 16, 0.15), rel=0.03)


def test_the_bayesian_limit_with_many_nuisances_on_their_bounds():
    """Each bin has a factor of its own, so they can be integrated out one by one."""
    edges = np.linspace(*RANGE, 25)
    values = np.where(np.arange(24) < 8, 2.0, 0.0)
    errors = np.where(values > 0, 0.45, 0.1)
    seen = np.append([3, 1, 2, 4, 0, 2, 1, 3], np.zeros(16))
    template = fb.BinnedBackground(values, edges, errors=errors)
    experiment = fb.Experiment("F19", 1.0, RANGE, readout="none", backgrounds=[template])
    shape = np.asarray(spectral(0.0).expected_counts(HALO, WIMP, edges))

    signals = np.linspace(0.0, 60.0, 601)
    levels = np.linspace(0.0, 1.0, 401)[:, None] * (values + 8 * errors)
    means = signals[:, None, None] * shape / shape.sum() + levels
    by_bin = np.trapezoid(stats.poisson.pmf(seen, means) * stats.norm.pdf(levels, values, errors), axis=1)
    mass = integrate.cumulative_trapezoid(by_bin.prod(axis=1), initial=0.0)
    limit = fb.upper_limit(HALO, WIMP, [(experiment, fb.Counts(seen, edges))], method="bayes")
    assert limit.valid
    assert limit.high / 1e-45 * shape.sum() == pytest.approx(np.interp(0.9 * mass[-1], mass, signals), rel=0.015)


def test_a_cross_section_of_zero_is_a_placeholder_or_refused():
    data = [(spectral(20.0, mode="free"), fb.Events(np.append(np.linspace(6.0, 99.0, 20), np.linspace(5.0, 9.0, 30))))]
    with warnings.catch_warnings(action="ignore", category=FbjaxWarning):  # too few events for asymptotics
        bare, given = (fb.significance(HALO, fb.Wimp(10.0, sigma), data, toys=0).value for sigma in (0.0, 1e-42))
    assert bare == pytest.approx(given) and bare > 5
    with pytest.raises(ValueError, match=r"on sigma_sd.*but it is zero"):
        fb.upper_limit(HALO, fb.Wimp(50.0, 1e-45, sigma_sd=0.0), data)
    with pytest.warns(FbjaxWarning, match="level of zero stays zero"):
        fb.FlatBackground(0.0, mode="free")


def test_a_forecast_sees_a_narrow_line_in_a_template():
    template = fb.BinnedBackground([10.0, 400.0, 10.0], [5.0, 20.0, 20.1, 100.0])
    experiment = fb.Experiment("F19", 1.0, RANGE, readout="none", backgrounds=[template])
    information = fb.fisher(HALO, WIMP.scaled(0.0), [experiment], ["experiments[0].backgrounds[0].scale"])
    assert information.matrix[0, 0] == pytest.approx(420.0, rel=1e-9)


def test_bands_from_too_few_toys_are_doubted():
    data = [(spectral(3.0), fb.Events([7.0, 30.0, 60.0]))]
    with pytest.warns(FbjaxWarning, match="Monte Carlo error of an expected band"):
        assert not fb.limit_curve(HALO, WIMP, data, [20.0], toys=4).valid


def test_a_mass_with_no_sensitivity_is_a_gap():
    data = [(spectral(20.0, mode="free"), fb.Events(np.linspace(6.0, 99.0, 20)))]
    with pytest.warns(FbjaxWarning, match="At 1 GeV: no sensitivity"):
        curve = fb.limit_curve(HALO, WIMP, data, [1.0, 50.0])
    assert not curve.valid and curve.valid.tolist() == [False, True] and curve.gaps.tolist() == [True, False]
    assert np.isnan(curve.expected[:, 0]).all() and np.isfinite(curve.expected[:, 1]).all()
    assert "NOT VALID at 1 of them" in repr(curve)


def test_an_event_that_nothing_explains_is_a_gap_at_the_masses_too_light_for_it():
    data = [(spectral(0.0), fb.Events([60.0]))]
    with pytest.warns(FbjaxWarning, match="At 6 GeV: some events can come neither"):
        curve = fb.limit_curve(HALO, WIMP, data, [6.0, 50.0])
    assert curve.gaps.tolist() == [True, False]
    assert curve.events[1] == pytest.approx(3.89, rel=0.03)


@pytest.mark.parametrize(
    ("seen", "options", "cause"),
    [
        (fb.Counts(3, RANGE), {"method": "maximum_gap"}, "needs each event's energy"),
        (fb.Events([7.0]), {"method": "optimum_interval", "free": ["halo.v0"]}, "halo.v0 cannot be free"),
        (fb.Events([7.0]), {"method": "yellin"}, "method must be"),
        (fb.Events([7.0]), {"free": ["wimp.mass"]}, "wimp.mass cannot be free"),
        (fb.Events([7.0]), {"masses": [10.0, -1.0]}, "masses must be"),
        (fb.Events([7.0]), {"masses": []}, "one or more masses"),
    ],
)
def test_refusals(seen, options, cause):
    with pytest.raises(ValueError, match=cause):
        fb.limit_curve(HALO, WIMP, [(spectral(3.0), seen)], **{"masses": MASSES} | options)


@pytest.mark.slow
def test_the_scale_of_the_quenching_as_a_nuisance():
    """With no events and no background, all that is left is the outside measurement of the scale."""
    response = fb.Response(quenching=0.4, energy_resolution=0.1)
    experiment = fb.Experiment("F19", 1.0, (2.0, 40.0), response=response, readout="none")
    data = [(experiment, fb.Events([]))]
    name, wimp = "experiments[0].response.quenching_scale", fb.Wimp(8.0, 1e-45)
    scales = np.linspace(0.75, 1.25, 41)
    detectors = [fb.Response(quenching=0.4 * scale, energy_resolution=0.1) for scale in scales]
    counts = np.array(
        [fb.Experiment("F19", 1.0, (2.0, 40.0), response=one).expected_count(HALO, wimp) for one in detectors]
    )

    def log_likelihood(signal, _):
        return stats.norm.logpdf(scales, 1.0, 0.05) - signal * counts / counts[20]

    free = {name: fb.Free(0.5, 1.5, mean=1.0, sigma=0.05)}
    credible = fb.limit_curve(HALO, wimp, data, [8.0], "bayes", free=free)
    assert credible.valid
    assert credible.events[0] == pytest.approx(exact_cls.credible_limit(log_likelihood, scales), rel=0.01)

    def log_cls(signal):
        """A toy is as extreme if it has no events either, and measures a scale above 1."""
        fine = np.linspace(0.9, 1.0, 2001)
        means = signal * np.exp(np.interp(fine, scales, np.log(counts / counts[20])))
        fit = np.argmax(stats.norm.logpdf(fine, 1.0, 0.05) - means)
        return np.log(2 * stats.norm.sf(1.0, fine[fit], 0.05)) - means[fit]

    frequentist = fb.limit_curve(HALO, wimp, data, [8.0], free=free)
    assert frequentist.valid
    assert frequentist.events[0] == pytest.approx(exact_cls.limit_from(log_cls), rel=0.03)

    # Near the threshold, a loose constraint takes the scale beyond the first order.
    with pytest.warns(FbjaxWarning, match="too far for the first order"):
        loose = fb.limit_curve(HALO, wimp, data, [4.5], "bayes", free={name: fb.Free(0.5, 1.5, mean=1.0, sigma=0.15)})
    assert not loose.valid


@pytest.mark.slow
def test_forecasts_and_toys_in_bins():
    """Against the closed forms for Poisson bins."""
    experiment = fb.Experiment("F19", 3.0, RANGE, backgrounds=[fb.FlatBackground(0.5)])
    edges = [5.0, 20.0, 60.0], [-1.0, 0.0, 0.6, 1.0]
    bins = [fb.Counts(np.zeros((2, 3)), *edges)]
    background = 1.5 * np.outer(*map(np.diff, edges)) / 2
    signal = np.asarray(experiment.expected_counts(HALO, WIMP, *edges)) - background
    total = signal + background

    error = float(fb.fisher(HALO, WIMP, [experiment], ["wimp.sigma_si"], bins=bins).errors["wimp.sigma_si"]) / 1e-45
    assert error == pytest.approx(np.sum(signal**2 / total) ** -0.5, rel=1e-6)
    sigma = np.sqrt(2 * np.sum(total * np.log(total / background) - signal))
    assert fb.expected_significance(HALO, WIMP, [experiment], bins=bins).value == pytest.approx(sigma, rel=1e-6)

    toys = fb.fit_toys(jax.random.key(0), HALO, WIMP, [experiment], ["wimp.sigma_si"], toys=400, bins=bins)
    assert toys.counts.mean() == pytest.approx(total.sum(), abs=3 * np.sqrt(total.sum() / 400))
    assert toys.values["wimp.sigma_si"].std() / 1e-45 == pytest.approx(error, rel=0.12)

    data = [(experiment, fb.Counts(np.round(total), *edges))]
    assert fb.significance(HALO, WIMP, data, toys=0).value == pytest.approx(sigma, rel=0.05)
    blind = fb.expected_significance(HALO, WIMP, [experiment], "isotropy", bins=bins).value
    assert 0 < blind < sigma

    basis = fb.Basis(544.0, x_max=5.0)
    binned, unbinned = (fb.fisher(HALO, WIMP, [experiment], basis=basis, bins=one).matrix for one in (bins, None))
    assert np.linalg.matrix_rank(binned, 1e-9 * np.abs(binned).max()) <= 6
    assert np.linalg.eigvalsh(unbinned - binned).min() > -1e-5 * np.abs(unbinned).max()
