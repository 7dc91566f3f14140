"""The statistics of the maximum gap and the optimum interval, against Yellin's formula and table, and plain toys."""

import mpmath
import numpy as np
import pytest
from scipy.stats import poisson

from benchmarks.gaps import covered, toy_points
from fbjax.forecast.methods.gaps_maximum import all_gaps_below, maximum_gap_limits
from fbjax.forecast.methods.gaps_optimum import optimum_interval_limits
from fbjax.forecast.methods.gaps_tails import critical_tail, interval_tail, largest_intervals

# Yellin, physics/0203002, table I: the least mean at which an interval with n events can set a 90% limit.
THRESHOLDS = {2: 5.800, 3: 7.491, 5: 10.548, 7: 13.433, 10: 17.540, 14: 22.821, 20: 30.457, 30: 42.768, 39: 53.488}


def yellin_formula(x, mu):
    with mpmath.workdps(400):
        x, mu = mpmath.mpf(x), mpmath.mpf(mu)
        return float(
            sum(
                (k * x - mu) ** k * mpmath.exp(-k * x) / mpmath.factorial(k) * (1 + k / (mu - k * x))
                for k in range(int(mu / x) + 1)
            )
        )


@pytest.mark.parametrize(
    ("x", "mu"),
    [
        (2.3, 2.31),
        (3.1, 8.0),
        (0.3, 2.0),
        (0.7, 9.0),
        (1.0, 40.5),
        (1.0005, 11.5),
        (2.1, 32.0),
        (2.1, 34.0),
        (3.3, 2e3),
    ],
)
def test_the_maximum_gap_is_yellins_formula(x, mu):
    assert all_gaps_below(x, mu) == pytest.approx(yellin_formula(x, mu), rel=1e-7, abs=0)


@pytest.mark.parametrize("confidence", [0.1, 0.9, 0.999])
def test_the_maximum_gap_limit_solves_that_formula(confidence):
    for share in (0.999, 0.41, 0.07, 0.0043):
        points = np.append(np.arange(0.0, 1.0, share), 1.0)
        mu = maximum_gap_limits(points[None], confidence)[0]
        assert yellin_formula(share * mu, mu) == pytest.approx(confidence, rel=1e-8)


@pytest.mark.parametrize("mu", [6.0, 25.0, 100.0])
def test_an_intervals_tail_against_toys(mu):
    points = toy_points(np.random.default_rng(0), 40_000, mu)
    orders = np.unique((mu * np.array([0.0, 0.05, 0.17, 0.34])).astype(int))
    for n, shares in zip(orders, largest_intervals(points, orders), strict=True):
        for share in np.quantile(shares, [0.9, 0.97]):
            seen = np.mean(shares >= share)
            assert interval_tail(n, share * mu, mu) == pytest.approx(seen, abs=4 * np.sqrt(seen / len(points)))
    x = np.linspace(0.3 * mu, mu, 9) if mu < 10 else np.linspace(6.0, 20.0, 9)
    np.testing.assert_allclose(interval_tail(0, x[x > 3], mu), 1 - all_gaps_below(x[x > 3], mu), rtol=0.01)
    np.testing.assert_allclose(interval_tail(orders, mu, mu), poisson.cdf(orders, mu), rtol=1e-12)


def test_yellins_thresholds():
    """At each, the whole range with n events is just critical. That fixes the mean far better than the tail."""
    n, published = np.array(list(THRESHOLDS.items())).T
    critical = critical_tail(0.9)(published)
    np.testing.assert_array_less(poisson.cdf(n, 1.01 * published), critical)
    np.testing.assert_array_less(critical, poisson.cdf(n, 0.99 * published))


def test_evenly_spread_events_are_limited_by_the_whole_range():
    for n in (10, 20, 39):
        limit = optimum_interval_limits(np.linspace(0.0, 1.0, n + 2)[None], critical_tail(0.9))
        assert limit == pytest.approx(THRESHOLDS[n], rel=0.01)


@pytest.mark.parametrize("method", ["maximum_gap", "optimum_interval"])
@pytest.mark.parametrize(("mu", "confidence"), [(3.0, 0.9), (4.5, 0.9), (9.0, 0.68)])
def test_coverage_is_exact_with_no_background(method, mu, confidence):
    toys = 4000
    error = np.sqrt(confidence * (1 - confidence) / toys)
    assert covered(method, mu, 0.0, toys, confidence) == pytest.approx(confidence, abs=3.5 * error)


def test_a_tie_does_not_undercover():
    """Just above a mean of 3.89, most outcomes with one event share the critical value."""
    assert covered("optimum_interval", 4.0, 0.0, 10_000) > 0.895


@pytest.mark.slow
def test_coverage_with_many_events():
    assert covered("optimum_interval", 300.0, 0.0, 2500) == pytest.approx(0.9, abs=0.02)
    assert covered("maximum_gap", 3000.0, 0.0, 2500) == pytest.approx(0.9, abs=0.02)
    for method in ("maximum_gap", "optimum_interval"):
        assert covered(method, 20.0, 100.0, 1000) > 0.9
