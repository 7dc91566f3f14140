"""Toys and observed events. In a very narrow energy range only the count matters, and Poisson's law is the answer."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_cls import FLUORINE, HALO, WIMP, counted
from scipy import optimize, stats

import fbjax as fb
from fbjax._checks import FbjaxWarning
from fbjax.experiment.detector.observations import describe
from fbjax.forecast.monte_carlo import toy_fits
from fbjax.forecast.profile.hypothesis import Problem, hypothesis
from fbjax.forecast.toys import Toys

KEY = jax.random.key(0)
FREE = {"wimp.mass": fb.Free(5.0, 1000.0, log=True), "wimp.sigma_si": fb.Free(0.0)}


def spectrometer(exposure):
    backgrounds = [fb.FlatBackground(0.01, scale_error=0.2)]
    return fb.Experiment(FLUORINE, exposure, (3.0, 150.0), readout="none", backgrounds=backgrounds)


def deviance(n, mean):
    return 2 * (mean - n + n * np.log(n / mean))


def test_asymptotic_significance_interval_and_limit():
    data = counted(125, 100.0)
    test = fb.significance(HALO, WIMP, data)
    assert test.valid and test.toys == 0 and "asymptotic" in repr(test)
    assert test.statistic == pytest.approx(deviance(125, 100), rel=1e-6)
    assert test.p_value == pytest.approx(stats.norm.sf(test.value))
    assert test.best["strength"] == pytest.approx(25, rel=1e-3)

    interval = fb.profile_interval(HALO, WIMP, data, "strength", confidence=0.9)
    ends = [deviance(125, 100 + end) for end in (interval.low, interval.high)]
    assert interval.valid and interval.low < interval.best < interval.high
    np.testing.assert_allclose(ends, stats.chi2.ppf(0.9, 1), rtol=1e-5)

    signal = fb.upper_limit(HALO, WIMP, data).high / 1e-45
    seen, typical = np.sqrt([deviance(125, 100 + signal), deviance(100, 100 + signal)])
    assert stats.norm.sf(seen) / stats.norm.cdf(typical - seen) == pytest.approx(0.1, rel=1e-4)


def test_low_counts_go_to_toys_and_the_asymptotic_answer_warns():
    data = counted(3, 0.8)
    with pytest.warns(FbjaxWarning, match="fewer than 10 events"):
        assert not fb.significance(HALO, WIMP, data, toys=0).valid
    assert fb.significance(HALO, WIMP, data).toys == 1000
    test = fb.significance(HALO, WIMP, data, toys=1000, key=jax.random.key(1))
    assert test.valid and test.failed == 0
    assert test.p_value == pytest.approx(stats.poisson.sf(2, 0.8), abs=0.02)


def test_the_error_of_a_p_value_is_its_scatter_over_keys():
    tests = [fb.significance(HALO, WIMP, counted(3, 0.8), key=jax.random.key(seed)) for seed in range(12)]
    exact = stats.poisson.sf(2, 0.8)
    assert np.mean([test.p_error for test in tests]) == pytest.approx(np.sqrt(exact * (1 - exact) / 1000), rel=0.1)
    assert 0.5 < np.std([(test.p_value - exact) / test.p_error for test in tests]) < 1.6
    assert " +- " in repr(tests[0])


def test_a_p_value_from_a_handful_of_toys_says_so_and_by_default_gets_more():
    data = counted(4, 0.6)
    with pytest.warns(FbjaxWarning, match="fewer than 10 toys decide"):
        assert not fb.significance(HALO, WIMP, data, toys=1000).valid
    test = fb.significance(HALO, WIMP, data)
    assert test.valid and test.toys == 20_000
    assert test.p_value == pytest.approx(stats.poisson.sf(3, 0.6), abs=3 * test.p_error)


def test_a_p_value_beyond_the_toys_says_so():
    with pytest.warns(FbjaxWarning, match="only a lower bound"):
        test = fb.significance(HALO, WIMP, counted(9, 0.8))
    assert not test.valid and test.p_value == 1 / 1001 and "p <= " in repr(test)


@pytest.mark.slow
def test_expected_significance_and_exposure_from_toys_are_poissons():
    ((experiment, _),), wimp = counted(0, 0.8), WIMP.scaled(2.2)
    median = fb.expected_significance(HALO, wimp, [experiment], toys=1000)
    assert median.valid and median.value == pytest.approx(stats.norm.isf(stats.poisson.sf(2, 0.8)), abs=0.2)
    # A p-value of 0.047 +- 0.0067 is 1.67 +- 0.068 sigma.
    assert median.toy_error == pytest.approx(0.068, rel=0.3) and "toy_error=" in repr(median)

    # The critical count rises in steps, so the power is a sawtooth about its trend.
    def power(factor):
        return stats.poisson.sf(stats.poisson.isf(0.05, 0.8 * factor), 3 * factor)

    needed = fb.required_exposure(HALO, wimp, [experiment], significance=stats.norm.isf(0.05), power=0.9, toys=1000)
    assert needed.valid and power(float(needed.value / experiment.exposure)) == pytest.approx(0.9, abs=0.05)
    assert 0.01 < needed.toy_error / needed.value < 0.15


def spectrometer_toys(exposure=55.0, **options):
    return fb.fit_toys(KEY, HALO, WIMP, [spectrometer(exposure)], FREE, **({"toys": 400, "capacity": 1024} | options))


@pytest.mark.slow
def test_toy_scatter_matches_the_forecast():
    toys, errors = spectrometer_toys(), fb.fisher(HALO, WIMP, [spectrometer(55.0)], FREE).errors
    assert toys.valid and repr(toys).startswith("0 of 400 toy fits failed")
    for name, values in toys.values.items():
        assert np.std(values) / errors[name] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_other_counts_cause_no_compilation_and_even_0_or_1_events_are_fitted(compilations):
    spectrometer_toys(10.0)
    compiled = len(compilations)
    toys = spectrometer_toys(0.1)
    assert len(compilations) == compiled
    assert toys.valid and {0, 1} < set(toys.counts[:, 0])
    assert np.all(toys.values["wimp.sigma_si"][toys.counts[:, 0] == 0] == 0)


@pytest.mark.slow
def test_devices_padding_and_the_number_of_toys_change_no_toy(tmp_path):
    script = f"""
import jax, numpy, test_toys
toys = test_toys.spectrometer_toys(10.0, toys=50, capacity=0)
assert jax.device_count() == 3
numpy.savez({str(tmp_path / "toys.npz")!r}, counts=toys.counts, **toys.values)
"""
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu", "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    here, there = spectrometer_toys(10.0), np.load(tmp_path / "toys.npz")
    np.testing.assert_array_equal(there["counts"], here.counts[:50])
    for name, values in here.values.items():
        np.testing.assert_allclose(there[name], values[:50], rtol=1e-8)


def test_padding_changes_nothing():
    experiment = spectrometer(0.5)
    problem = Problem(hypothesis(HALO, WIMP, experiment), FREE)
    start, energy = np.array([50.0, 1e-45, 1.0]), np.array([12.0, 30.0, 5.0, 41.0, 8.0, 17.0])

    @jax.jit
    def fitted(energy, count):
        rows, weights = describe(experiment, fb.Events(energy)), jnp.arange(len(energy)) < count
        return toy_fits.fit_weighted(problem, [rows], [weights], start, start, None)

    for count in (0, 1, 6):
        first, second = (
            fitted(np.append(energy[:count], np.full(9 - count, pad)), np.array(count)) for pad in (4, np.nan)
        )
        assert first.converged and jax.tree.all(jax.tree.map(np.array_equal, first, second))
        assert count or first.values[1] == 0

    def cost(x):
        wimp, flat = fb.Wimp(np.exp(x[0]), 1e-45 * x[1]), fb.FlatBackground(0.01, scale=x[2], scale_error=0.2)
        other = fb.Experiment(FLUORINE, 0.5, (3.0, 150.0), readout="none", backgrounds=[flat])
        return other.expected_count(HALO, wimp) - np.log(other.rate(HALO, wimp, energy)).sum() + (x[2] - 1) ** 2 / 0.08

    direct = optimize.minimize(cost, [4.0, 1.0, 1.0], method="Nelder-Mead", options={"xatol": 1e-5}).x
    np.testing.assert_allclose(first.values, [np.exp(direct[0]), 1e-45 * direct[1], direct[2]], rtol=2e-3)


@pytest.mark.slow
def test_ten_events_reject_isotropy_and_isotropic_toys_follow_half_a_chi_squared():
    """Morgan, Green and Spooner (2005) find that of order 10 sulphur recoils above 20 keV suffice."""
    arguments = HALO, fb.Wimp(100.0, 1e-45), [fb.Experiment(fb.Target("S32"), 1.0, (20.0, 300.0))]
    needed = fb.required_exposure(*arguments, "isotropy", significance=stats.norm.isf(0.05), power=0.95, toys=1000)
    assert needed.valid and 5 < needed.events < 15

    toys = fb.fit_toys(KEY, *arguments, null="isotropy", under_null=True, n=60)
    assert np.mean(toys.statistic == 0) == pytest.approx(0.5, abs=0.06)
    assert stats.kstest(toys.statistic[toys.statistic > 0], stats.chi2(1).cdf).pvalue > 0.01


def test_failed_fits_are_counted_and_left_out():
    fields = np.array([True, False, True]), np.zeros(3, bool), np.ones((3, 1)), np.array([1, 9.0, 3])
    toys, outcome = Toys({}, *fields), toy_fits.Outcome(None, *fields)
    assert toys.failed == 1 and not toys.valid and "1 of 3 toy fits failed" in repr(toys)
    assert outcome.tail(2.0) == pytest.approx(2 / 3) and outcome.spoils(0.5)


def test_the_errors_of_a_summary_are_those_of_a_gaussian():
    values = np.random.default_rng(0).normal(3e-45, 2e-45, 40_000)
    flags = np.ones(len(values), bool)
    toys = Toys({"wimp.sigma_si": values}, flags, ~flags, np.ones((len(values), 1)), None)
    summary = toys.summary["wimp.sigma_si"]
    assert summary["median_error"] / 2e-45 == pytest.approx(np.sqrt(np.pi / 2 / len(values)), rel=0.15)
    assert summary["scatter_error"] / 2e-45 == pytest.approx(np.sqrt(1 / 2 / len(values)), rel=0.05)
    assert repr(toys).count("+-") == 2


def test_toys_run_in_pieces_between_which_python_can_interrupt(monkeypatch):
    run = toy_fits._run
    sizes = []

    def interrupted(task, toys, mesh):
        sizes.append(len(toys.noise))
        if len(sizes) == 3:
            raise KeyboardInterrupt
        return run(task, toys, mesh)

    monkeypatch.setattr(toy_fits, "_run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fb.significance(HALO, WIMP, counted(3, 0.8), toys=100_000)
    assert len(sizes) == 3 and max(sizes) <= 64 * jax.local_device_count()


def test_bad_input():
    ((experiment, _),) = data = counted(3, 0.8)
    with pytest.raises(ValueError, match="nothing to fit"):
        fb.fit_toys(KEY, HALO, WIMP, [experiment])
    with pytest.raises(ValueError, match="no events are expected"):
        fb.fit_toys(KEY, HALO, fb.Wimp(2.0, 1e-45), [counted(0, 0.0)[0][0]], ["wimp.sigma_si"])
    with pytest.raises(ValueError, match="between 0 and 1"):
        fb.profile_interval(HALO, WIMP, data, "wimp.mass", confidence=1.0)
    with pytest.raises(TypeError, match="list of pairs"):
        fb.significance(HALO, WIMP, data[0])
    with pytest.warns(FbjaxWarning, match="1 of 126 events lie outside"):
        fb.significance(HALO, WIMP, [(counted(0, 100.0)[0][0], fb.Events(np.append(np.full(125, 10.0), 50.0)))])
    with pytest.warns(FbjaxWarning, match="no sensitivity"):
        assert fb.upper_limit(HALO, fb.Wimp(2.0), data).high == np.inf
