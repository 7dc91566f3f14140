"""The rate, the count and the simulation agree for any table."""

import warnings

import brute_force as bf
import jax
import numpy as np
import pytest
from scipy import stats

import fbjax as fb
from benchmarks import responses
from benchmarks.responses import HALO, V_LAB
from fbjax.experiment.detector.observations import observe
from fbjax.experiment.rates.impossible_events import require_reachable

LIGHT = fb.Wimp(1.0, 1e-45)


def readout_curve(energy):
    return fb.Table(energy, np.sqrt(0.06**2 / energy**2 + 0.35**2 / energy), hold_ends=True)


def helium(response, energy_range=(1.0, 20.0), readout="none"):
    return fb.Experiment("He4", 1.0, energy_range, V_LAB, response, readout=readout)


@pytest.fixture(scope="module")
def evenly_tabulated():
    with pytest.warns(fb.FbjaxWarning, match=r"too coarse for its slope.* makes it 2.51 keV at 0.0811 keV"):
        return helium(fb.Response(readout_curve(np.linspace(0.001, 160.0, 1000))))


def binned_rate(experiment, wimp, edges):
    """The integral of `rate` over each of 8 bins."""
    energy, weight = bf.panels(np.geomspace(edges[:-1], edges[1:], 17).T.ravel())
    by_panel = (weight * np.asarray(experiment.rate(HALO, wimp, energy))).reshape(-1, 8).sum(axis=1)
    return np.append(by_panel, 0.0).reshape(8, -1).sum(axis=1)


def p_value_of_simulation(experiment, wimp, edges, shares):
    seen = np.histogram(fb.simulate(jax.random.key(0), HALO, wimp, experiment, 16_000).energy, edges)[0]
    expected = 16_000 * shares + 1e-9
    return stats.chi2.sf(np.sum((seen - expected) ** 2 / np.maximum(expected, 5.0)), len(seen) - 1)


def test_a_readout_curve_in_even_steps(evenly_tabulated):
    edges = np.array([1.0, 1.3, 1.6, 2.0, 3.0, 4.0, 6.0, 9.0, 20.0])
    shares = binned_rate(evenly_tabulated, LIGHT, edges) / evenly_tabulated.expected_count(HALO, LIGHT)
    assert float(shares.sum()) == pytest.approx(1.0, abs=1e-4)
    assert float(shares[3:].sum()) == pytest.approx(0.32, abs=0.01)
    assert p_value_of_simulation(evenly_tabulated, LIGHT, edges, np.asarray(shares)) > 1e-3


@pytest.mark.slow
def test_likelihoods_and_forecasts_see_the_recoils_from_far_below(evenly_tabulated):
    """The WIMP's recoils end at 2.4 keV, where sigma is 0.55 keV. An event at 8 keV comes from 0.08 keV."""
    measured = np.array([1.5, 8.0])
    rates, count = responses.exact(LIGHT, evenly_tabulated, measured)
    basis = fb.Basis(544.0, 12.0, edge=True)
    likelihood = fb.Likelihood(basis, LIGHT, [(evenly_tabulated, fb.Events(measured))])
    np.testing.assert_allclose(likelihood.rates(basis.project(HALO).coefficients), rates, rtol=2e-3)
    information = fb.fisher(HALO, LIGHT, [evenly_tabulated], ["wimp.sigma_si"])
    assert float(information.matrix[0, 0]) * 1e-90 == pytest.approx(count, rel=1e-3)


def test_the_same_curve_in_geometric_steps_draws_no_warning():
    experiment = helium(fb.Response(readout_curve(np.geomspace(0.001, 160.0, 1000))))
    shares = binned_rate(experiment, LIGHT, np.geomspace(1.0, 20.0, 9)) / experiment.expected_count(HALO, LIGHT)
    assert float(shares.sum()) == pytest.approx(1.0, abs=1e-4)


@pytest.mark.parametrize(
    ("rows", "seeds"),
    [
        (6, [13, 33, 37]),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(3, range(5)), (25, range(3)), (300, range(2))]),
    ],
)
def test_random_responses(rows, seeds):
    for seed in seeds:
        with warnings.catch_warnings(action="ignore", category=fb.FbjaxWarning):
            wimp, experiment = responses.draw(np.random.default_rng([rows, seed]), rows)
        edges = np.geomspace(*np.array(experiment.energy_range), 9)
        binned, count = binned_rate(experiment, wimp, edges), float(experiment.expected_count(HALO, wimp))
        assert count == pytest.approx(responses.exact(wimp, experiment, edges)[1], rel=1e-5, abs=0), seed
        assert binned.sum() == pytest.approx(count, rel=3e-4, abs=0), seed
        if seed == seeds[0]:
            assert p_value_of_simulation(experiment, wimp, edges, binned / count) > 1e-3


@pytest.mark.slow
def test_an_efficiency_that_is_alive_only_in_narrow_bands():
    energy = (np.array([2.0, 3.0, 5.0, 8.0])[:, None] + np.array([-0.001, 0.0, 0.001])).ravel()
    experiment = helium(fb.Response(0.1, efficiency=fb.Table(energy, np.tile([0.0, 1.0, 0.0], 4), hold_ends=True)))
    wimp, edges = fb.Wimp(10.0, 1e-45), np.geomspace(1.0, 20.0, 9)
    count = 0.001 * fb.energy_rate(HALO, wimp, experiment.target, energy[1::3], V_LAB).sum()
    assert experiment.expected_count(HALO, wimp) == pytest.approx(float(count), rel=1e-5)
    shares = binned_rate(experiment, wimp, edges) / float(count)
    assert shares.sum() == pytest.approx(1.0, abs=1e-4)
    assert p_value_of_simulation(experiment, wimp, edges, shares) > 1e-3
    observations, indices = observe(experiment, fb.Events([2.2, 7.0]))
    require_reachable(experiment, HALO.v_esc, wimp, observations, indices)


def test_a_jagged_efficiency_with_no_resolution_in_counts_and_forecasts():
    energy = np.linspace(1.0, 20.0, 100)
    values = np.random.default_rng(0).uniform(size=100)
    experiment, wimp = helium(fb.Response(efficiency=fb.Table(energy, values))), fb.Wimp(10.0, 1e-45)
    nodes, weight = bf.panels(energy)
    count = weight @ (np.interp(nodes, energy, values) * fb.energy_rate(HALO, wimp, experiment.target, nodes, V_LAB))
    assert experiment.expected_count(HALO, wimp) == pytest.approx(float(count), rel=1e-6)
    information = fb.fisher(HALO, wimp, [experiment], ["wimp.sigma_si"])
    assert float(information.matrix[0, 0]) * 1e-90 == pytest.approx(float(count), rel=1e-4)


@pytest.mark.slow
def test_a_jagged_head_tail_table():
    energy, wimp = np.geomspace(0.5, 40.0, 30), fb.Wimp(10.0, 1e-45)
    sense = np.random.default_rng(1).uniform(0.5, 1.0, 30)
    experiment = helium(fb.Response(0.3, head_tail=fb.Table(energy, sense, hold_ends=True)), readout="vector")
    measured, wind = np.array([2.0, 5.0, 12.0]), bf.unit(V_LAB)
    nodes = bf.energy_grid(wimp, experiment.target, 544 + np.linalg.norm(V_LAB), energy, count=3000)
    along, against = np.asarray(
        bf.true_rates(HALO, wimp, experiment.target, nodes[0], np.stack([wind, -wind]), V_LAB)
    ).T[0]
    right = np.interp(nodes[0], energy, sense)
    exact = bf.smeared(right * along + (1 - right) * against, nodes, measured, 0.3)
    np.testing.assert_allclose(experiment.rate(HALO, wimp, measured, wind), exact, rtol=1e-5)


@pytest.mark.slow
def test_gradients_through_a_rough_table():
    energy, widths = np.array([0.01, 0.3, 1.0, 4.0, 30.0]), np.array([5.0, 0.3, 0.05, 0.4, 0.1])

    def model(x):
        experiment = helium(fb.Response(fb.Table(energy, widths * x[:5], hold_ends=True)), (x[5], 20.0))
        return fb.Wimp(3 * x[6], 1e-45), experiment

    def computed(x):
        wimp, experiment = model(x)
        return jax.numpy.log(experiment.rate(HALO, wimp, 1.4) * experiment.expected_count(HALO, wimp))

    def exact(x):
        with warnings.catch_warnings(action="ignore", category=fb.FbjaxWarning):
            rate, count = responses.exact(*model(x), np.array([1.4]))
        return np.log(rate[0] * count)

    differences = [(exact(1 + step) - exact(1 - step)) / 2e-4 for step in 1e-4 * np.eye(7)]
    np.testing.assert_allclose(jax.jit(jax.grad(computed))(np.ones(7)), differences, atol=1e-4)


def test_a_table_that_misses_the_recoils_from_far_below_is_named():
    response = fb.Response(readout_curve(np.linspace(0.001, 160.0, 1000)), efficiency=fb.Table([0.5, 99.0], [1.0, 1.0]))
    with pytest.warns(fb.FbjaxWarning) as caught:
        helium(response, (4.0, 20.0))
    assert "the table of efficiency covers 0.5 to 99 keV" in str(caught[1].message)
