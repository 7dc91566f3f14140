"""Yellin's limits from events, against a spectrum summed by brute force and against simulated backgrounds."""

import jax
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr

import fbjax as fb
from fbjax.forecast.methods.gaps import gap_limits, limits_of
from fbjax.forecast.methods.gaps_spectra import signal_spectrum

HALO = fb.StandardHalo()
V_LAB = (11.1, 250.2, 7.3)
LIGHT = fb.Wimp(8.0, 1e-42)
NO_EVENTS = np.log(10)
KNOTS = np.geomspace(1.0, 300.0, 100)
ROUGH = fb.Table(KNOTS, np.random.default_rng(1).uniform(0.05, 1.0, len(KNOTS)))


def detector(exposure=1.0, energy_range=(3.0, 150.0), **options):
    return fb.Experiment("F19", exposure, energy_range, V_LAB, readout="none", **options)


def plain_shares(experiment, wimp, measured, efficiency=np.ones_like, quenching=1.0, width=1e-9):
    """The share of the signal below each ``measured`` energy, by the midpoint rule in the true energy."""
    edges = np.geomspace(1.0, 300.0, 200_001)
    true = (edges[:-1] + edges[1:]) / 2
    weight = np.asarray(fb.energy_rate(HALO, wimp, experiment.target, true, V_LAB)) * efficiency(true) * np.diff(edges)
    mean = quenching * true[weight > 0]
    sigma = np.hypot(width * mean, quenching * np.diff(edges)[weight > 0] / 2)
    low, high = np.asarray(experiment.energy_range)
    below = np.array([weight[weight > 0] @ ndtr((energy - mean) / sigma) for energy in (low, high, *measured)])
    return (below[2:] - below[0]) / (below[1] - below[0])


def points_of(shares):
    return np.sort(np.concatenate([[0.0, 1.0], np.clip(shares, 0.0, 1.0)]))[None]


@pytest.mark.parametrize(
    ("response", "plain"),
    [
        ({}, {}),
        pytest.param({"efficiency": ROUGH}, {"efficiency": ROUGH}, marks=pytest.mark.slow),
        pytest.param(
            {"efficiency": ROUGH, "energy_resolution": 0.05, "quenching": 0.8},
            {"efficiency": ROUGH, "width": 0.05, "quenching": 0.8},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["ideal", "rough", "rough, quenched and smeared"],
)
def test_the_cumulative_spectrum(response, plain):
    experiment = detector(response=fb.Response(**response))
    for mass in (2.6, 8.0, 200.0):  # the first has its endpoint just above the threshold
        wimp = fb.Wimp(mass, 1e-42)
        spectrum = signal_spectrum(experiment, HALO, wimp)
        shares = np.linspace(0.001, 0.999, 97)
        measured = np.interp(shares, spectrum.share, spectrum.energy)
        np.testing.assert_allclose(plain_shares(experiment, wimp, measured, **plain), shares, atol=1e-4)
    assert spectrum.total == pytest.approx(float(experiment.expected_count(HALO, wimp)), rel=1e-4)


@pytest.mark.parametrize("method", ["maximum_gap", "optimum_interval"])
def test_the_observed_limit_ignores_backgrounds_and_what_is_out_of_reach(method):
    energy = [3.2, 3.3, 4.5, 7.0, 9.0]
    experiment = detector(backgrounds=[fb.FlatBackground(5.0)])
    with pytest.warns(fb.FbjaxWarning, match="2 of 8 events lie outside the energy range"):
        found = gap_limits(
            HALO, LIGHT, [(experiment, fb.Events([*energy, 1.0, 140.0, 160.0]))], method, 0.9, None, False
        )
    plain = limits_of(points_of(plain_shares(experiment, LIGHT, energy)), method, 0.9)[0]
    assert found.observed == pytest.approx(plain, rel=1e-3)
    assert found.signal == pytest.approx(float(detector().expected_count(HALO, LIGHT)), rel=1e-4)
    assert (found.expected, found.doubts.message) == (None, "valid")
    assert (found.toys > 0) == (0 < found.error < 0.01 * found.observed) == (method == "optimum_interval")


@pytest.mark.parametrize("method", ["maximum_gap", "optimum_interval"])
def test_no_events_and_no_backgrounds(method):
    for energy in ([], [140.0]):
        found = gap_limits(HALO, LIGHT, [(detector(), fb.Events(np.array(energy)))], method, 0.9, None, True)
        np.testing.assert_allclose([found.observed, *found.expected], NO_EVENTS, rtol=1e-4)
        assert found.error == 0


def test_no_sensitivity():
    found = gap_limits(HALO, fb.Wimp(1.0, 1e-42), [(detector(), fb.Events([5.0]))], "maximum_gap", 0.9, None, True)
    assert (found.signal, found.observed, found.doubts.no_sensitivity) == (0, np.inf, True)


def test_experiments_lie_end_to_end():
    def limit(*data):
        return gap_limits(HALO, LIGHT, data, "maximum_gap", 0.9, None, False)

    whole = limit((detector(), fb.Events([3.5, 4.0, 8.0])))
    lower = detector(energy_range=(3.0, 5.0)), fb.Events([3.5, 4.0])
    upper = detector(energy_range=(5.0, 150.0)), fb.Events([8.0])
    blind = detector(energy_range=(100.0, 150.0)), fb.Events([110.0, 120.0])
    np.testing.assert_allclose(limit(lower, blind, upper)[:2], whole[:2], rtol=1e-3)

    swamped = detector(3.0), fb.Events(np.geomspace(3.00001, 150.0, 2000))
    both = limit((detector(), fb.Events(np.zeros(0))), swamped)
    assert both.observed == pytest.approx(limits_of(points_of(np.linspace(0.25, 1, 99)), "maximum_gap", 0.9), rel=1e-3)


@pytest.mark.parametrize("method", ["maximum_gap", "optimum_interval"])
def test_the_bands_are_those_of_the_backgrounds(method, compilations):
    backgrounds = [fb.FlatBackground(0.05, scale=2.0), fb.ExponentialBackground(4.0, 2.0)]
    data = [(detector(2.0, backgrounds=backgrounds), fb.Events([4.0]))]
    found = gap_limits(HALO, LIGHT, data, method, 0.9, jax.random.key(1), True)

    random = np.random.default_rng(2)
    grid = np.geomspace(3.0, 150.0, 100)
    shares = plain_shares(data[0][0], LIGHT, grid)
    points = np.ones((3000, 80))
    for row in points:
        flat = random.uniform(3.0, 150.0, random.poisson(2 * 0.1 * 147))
        falling = 3.0 + random.exponential(2.0, random.poisson(2 * 4.0 * 2.0 * np.exp(-1.5)))
        toy = points_of(np.interp(np.append(flat, falling), grid, shares))[0]
        row[: len(toy)] = toy
    limits = limits_of(points, method, 0.9)
    below = np.mean(limits[:, None] <= found.expected, axis=0)
    levels = ndtr(np.arange(-2, 3))
    assert np.all(np.abs(below - levels) < 4 * np.sqrt(levels * (1 - levels) * (1 / 2000 + 1 / 3000)))

    compilations.clear()
    heavier = gap_limits(HALO, fb.Wimp(8.02, 1e-42), data, method, 0.9, jax.random.key(1), True)
    assert not compilations
    np.testing.assert_allclose(heavier.expected, found.expected, rtol=0.01)  # since the toys are the same


@pytest.mark.slow
def test_directions_and_the_run_are_summed_over():
    run = fb.Run(np.array([["2025-05-01", "2025-07-15"]], "datetime64[s]"))
    experiment = fb.Experiment("F19", 1.0, (3.0, 150.0), run=run, response=fb.Response(angular_resolution=30.0))
    spectrum = signal_spectrum(experiment, HALO, LIGHT)

    days = np.arange("2025-05-01T12", "2025-07-15", np.timedelta64(1, "D"), "datetime64[s]")
    energy = np.linspace(3.0, 40.0, 2001)
    rate = np.mean(fb.energy_rate(HALO, LIGHT, experiment.target, energy[:, None], fb.lab_velocity(days)), axis=1)
    below = cumulative_trapezoid(rate, energy, initial=0.0)
    assert spectrum.total == pytest.approx(below[-1], rel=1e-4)
    np.testing.assert_allclose(np.interp(energy, spectrum.energy, spectrum.share), below / below[-1], atol=1e-4)
