"""Limits from toys, against exact CLs. They are in signal events, of which 1e-45 cm^2 gives one."""

import exact_cls
import jax
import numpy as np
import pytest
from exact_cls import FLUORINE, HALO, WIMP, counted

import fbjax as fb
from fbjax._checks import FbjaxWarning
from fbjax._numerics.quadrature import gauss
from fbjax.forecast.monte_carlo import toy_limits


def limit_from(data, seed=0, **options):
    return fb.upper_limit(HALO, WIMP, data, key=jax.random.key(seed), **options)


def assert_exact(limit, exact):
    assert limit.valid and limit.toys == 1000
    assert limit.toy_error <= 0.01 * limit.high
    assert limit.high / 1e-45 == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize(("seen", "background", "exact"), [(0, 4.0, 2.30), (6, 9.8, 4.19), (1, 8.0, 2.55)])
def test_limits_after_a_deficit(seen, background, exact):
    assert exact_cls.poisson_limit(seen, background) == pytest.approx(exact, abs=0.005)
    for seed in range(2):
        assert_exact(limit_from(counted(seen, background), seed), exact)


@pytest.mark.parametrize(("seen", "background"), [(0, 0.0), (3, 0.0), (1, 0.8), (10, 3.0), (0, 22.0), (5, 18.0)])
def test_limits_with_no_background_an_excess_or_a_deep_deficit(seen, background):
    assert_exact(limit_from(counted(seen, background)), exact_cls.poisson_limit(seen, background))


def test_a_high_confidence_needs_no_more_toys():
    assert_exact(limit_from(counted(3, 5.0), confidence=0.999), exact_cls.poisson_limit(3, 5.0, 0.999))


def test_the_stated_error_is_the_scatter_over_keys():
    limits = [limit_from(counted(6, 9.8), seed) for seed in range(8)]
    exact = 1e-45 * exact_cls.poisson_limit(6, 9.8)
    pulls = np.array([(limit.high - exact) / limit.toy_error for limit in limits])
    assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.6
    assert "Monte Carlo error 0." in repr(limits[0])


def test_rounds_are_added_and_end():
    data = counted(3, 5.0)
    limit = limit_from(data, toys=100)
    assert limit.valid and limit.toys == 100 and limit.rounds > 1
    with pytest.warns(FbjaxWarning, match="Monte Carlo error is large"):
        limit = limit_from(data, toys=4)
    assert not limit.valid and limit.rounds == 30 and limit.toy_error > 0.01 * limit.high


def test_a_limit_that_toys_do_not_find_says_so(monkeypatch):
    monkeypatch.setattr(toy_limits._Rung, "log_level", lambda self, factors: np.zeros(1))
    with pytest.warns(FbjaxWarning, match="Monte Carlo error is large"):
        limit = limit_from(counted(0, 0.0), confidence=0.1)
    assert not limit.valid and limit.toy_error == np.inf and np.isfinite(limit.high)


def test_toys_are_chosen_where_the_asymptotic_limit_is_too_low():
    data = counted(12, 13.0)
    exact = exact_cls.poisson_limit(12, 13.0)
    with pytest.warns(FbjaxWarning, match="fewer than 80 events"):
        asymptotic = limit_from(data, toys=0)
    assert not asymptotic.valid and asymptotic.toy_error is None
    assert asymptotic.high / 1e-45 < 0.95 * exact
    assert_exact(limit_from(data), exact)


@pytest.mark.slow
def test_bands():
    ((experiment, _),) = counted(0, 7.0)
    limit = fb.expected_limit(HALO, WIMP, [experiment], toys=1000)
    assert limit.valid and limit.toy_error == limit.band_errors[2]
    assert np.all(limit.band_errors <= 0.01 * limit.bands)
    np.testing.assert_allclose(limit.bands / 1e-45, exact_cls.poisson_bands(7.0), rtol=0.03)

    ((experiment, _),) = counted(0, 0.0)
    np.testing.assert_allclose(fb.expected_limit(HALO, WIMP, [experiment], toys=1000).bands / 1e-45, np.log(10))


@pytest.mark.slow
def test_a_constrained_background():
    assert_exact(limit_from(counted(4, 16, scale_error=0.15)), exact_cls.constrained_limit(4, 16, 0.15))


@pytest.mark.slow
def test_two_experiments():
    """The best fit has some signal, from the clean experiment, although the other is far short of its background."""
    data = counted(2, 0.01, 0.5) + counted(1, 15.0, 0.5)
    assert_exact(limit_from(data), exact_cls.combined_limit((2, 1), (0.01, 15.0), (0.5, 0.5)))

    # Many events that say little must not hide that the limit rests on the few that are missing.
    data = counted(0, 0.0, 0.999) + counted(120, 120.0, 0.001)
    with pytest.warns(FbjaxWarning, match="fewer than 10 events"):
        assert not limit_from(data, toys=0).valid
    with pytest.warns(FbjaxWarning, match="fewer than 10 events"):
        assert not fb.expected_limit(HALO, WIMP, [experiment for experiment, _ in data]).valid


@pytest.mark.slow
def test_a_deficit_in_a_falling_spectrum():
    """Of 20 events of a flat background, the five expected below 30 keV, where most of the signal lies, are missing."""
    level = 20 / 95
    energy, widths = gauss(2000, 5.0, 100.0)
    seen = np.linspace(30.0, 98.0, 12)
    signal, at_events = (np.asarray(fb.energy_rate(HALO, WIMP, FLUORINE, x, exact_cls.V_LAB)) for x in (energy, seen))
    total = signal @ widths
    exact = exact_cls.shaped_limit(signal * widths / total, level * widths, at_events / total / level)

    flat = fb.FlatBackground(level * total)
    experiment = fb.Experiment(FLUORINE, 1 / total, (5.0, 100.0), readout="none", backgrounds=[flat])
    assert_exact(limit_from([(experiment, fb.Events(seen))]), exact)
