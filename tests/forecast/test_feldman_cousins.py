"""The unified interval of one bin, against the published tables, a plain construction and its Gaussian limit."""

import numpy as np
import pytest
from scipy.stats import poisson

from fbjax.forecast.methods.counting import feldman_cousins_interval

# Feldman and Cousins, physics/9711021, table IV: the lower and upper ends at 90% for 0, 1, 2, ... events.
PUBLISHED = {
    0.0: (
        [0.00, 0.11, 0.53, 1.10, 1.47, 1.84, 2.21, 3.56, 3.96, 4.36, 5.50],
        [2.44, 4.36, 5.91, 7.42, 8.60, 9.99, 11.47, 12.53, 13.99, 15.30, 16.50],
    ),
    3.0: (
        [0.00, 0.00, 0.00, 0.00, 0.00, 0.00, 0.15, 0.89, 1.51, 1.88, 2.63, 3.04, 4.01, 4.42, 5.50],
        [1.08, 1.88, 3.04, 4.42, 5.60, 6.99, 8.47, 9.53, 10.99, 12.30, 13.50, 14.81, 16.00, 17.05, 18.50],
    ),
}
# Their table XII: the mean upper end with no signal, by background.
SENSITIVITY = {0.5: 2.86, 1.0: 3.28, 2.0: 3.94, 3.5: 4.63, 5.0: 5.18, 8.0: 6.18, 12.0: 7.28, 15.0: 7.99}


def intervals(counts, background, confidence=0.9):
    return np.array([feldman_cousins_interval(int(n), background, confidence) for n in counts]).T


@pytest.mark.parametrize("background", PUBLISHED)
def test_the_published_table(background):
    low, high = PUBLISHED[background]
    # They have two decimals, and come from a grid of 0.005.
    np.testing.assert_allclose(intervals(range(len(low)), background), [low, high], atol=0.01)


def test_the_published_sensitivities():
    counts = np.arange(45)
    found = [poisson.pmf(counts, background) @ intervals(counts, background)[1] for background in SENSITIVITY]
    np.testing.assert_allclose(found, list(SENSITIVITY.values()), rtol=0.01)


def plain_belt(signals, background, confidence):
    """Whether each count (N,) is accepted at each signal (S,): the construction as the paper words it."""
    counts = np.arange(70)
    chance = poisson.pmf(counts, signals[:, None] + background)
    order = np.argsort(-chance / poisson.pmf(counts, np.maximum(counts, background)), axis=1)
    ranked = np.take_along_axis(chance, order, axis=1)
    return np.take_along_axis(ranked.cumsum(axis=1) - ranked < confidence, np.argsort(order, axis=1), axis=1)


@pytest.mark.parametrize(("background", "confidence"), [(0.3, 0.68), (2.2, 0.95), (6.5, 0.99), (7.0, 0.9)])
def test_a_plain_construction(background, confidence):
    signals = np.arange(0.001, 25, 0.004)
    belt = plain_belt(signals, background, confidence)[:, :13].T
    low, high = intervals(range(13), background, confidence)
    np.testing.assert_allclose(low, [signals[row].min() for row in belt], atol=0.005)
    plain = np.array([signals[row].max() for row in belt])
    assert np.all(high >= plain)
    ample = np.arange(13) >= background  # only a deficit has its upper end raised
    np.testing.assert_allclose(high[ample], plain[ample], atol=0.005)


def test_the_upper_end_never_rises_with_the_background():
    for count in (0, 2):
        high = [feldman_cousins_interval(count, background, 0.9)[1] for background in np.arange(0, 12, 0.11)]
        assert np.diff(high).max() < 1e-9


@pytest.mark.parametrize("background", [0.0, 3.0, 100.0])
def test_exact_coverage(background):
    counts = np.arange(*poisson.ppf([1e-9, 1 - 1e-9], [background + 1e-12, background + 30]))
    low, high = intervals(counts, background)
    signals = np.arange(0, 30, 0.013)[:, None]
    coverage = np.sum(poisson.pmf(counts, signals + background) * (low <= signals) * (signals <= high), axis=1)
    assert 0.9 <= coverage.min() < 0.905


def test_a_large_background_gives_the_gaussian_interval():
    """Their table X, for a unit Gaussian whose mean is not negative."""
    pulls = np.array([-2, -1, 0, 1, 2, 3])
    expected = [[0, 0, 0, 0, 0.58, 1.37], [0.40, 0.81, 1.64, 2.64, 3.64, 4.64]]
    np.testing.assert_allclose(intervals(1e6 + 1e3 * pulls, 1e6) / 1e3, expected, atol=0.01)
    # With no events at all, the likelihood ratio is exp(-signal), and its one-sided quantile is 1.2816^2 / 2.
    assert feldman_cousins_interval(0, 1e6, 0.9) == (0, pytest.approx(0.8212, abs=0.003))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((-1, 0.0, 0.9), "count"), ((1, -1.0, 0.9), "background"), ((1, np.nan, 0.9), "background"), ((1, 1, 1), "conf")],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        feldman_cousins_interval(*arguments)
