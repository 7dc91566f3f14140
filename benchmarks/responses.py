"""Rates and counts for random tables of the response, against brute force: python -m benchmarks.responses

The tables are as people publish them, and worse. The tests draw a few of the same.
"""

import warnings

import numpy as np

import fbjax as fb
from benchmarks import common
from tests.experiment import brute_force as bf

V_LAB = np.array(common.V_LAB)
HALO = fb.StandardHalo()


def knots(rng, count):
    kind = rng.integers(3)
    if kind == 0:
        return np.linspace(10 ** rng.uniform(-3, -1), 160.0, count)
    if kind == 1:
        return np.geomspace(10 ** rng.uniform(-3, 0), 160.0, count)
    return np.sort(10 ** rng.uniform(-1.5, 2.2, count))


def widths(rng, energy):
    """A physical curve, the same with noise, or any values at all."""
    noise, stochastic = 10 ** rng.uniform(-2.5, -0.3, 2)
    physical = np.sqrt((noise / energy) ** 2 + stochastic**2 / energy + 0.01**2)
    choices = physical, physical * rng.lognormal(0, 0.1, len(energy)), 10 ** rng.uniform(-2, 0, len(energy))
    return choices[rng.integers(3)]


def efficiencies(rng, energy):
    """A turn-on, the same with noise, or any values with dead bands among them."""
    centre = 10 ** rng.uniform(-0.5, 0.7)
    turn_on = 0.45 * (1 + np.tanh((energy - centre) / (centre * 10 ** rng.uniform(-2, 0))))
    noisy = np.minimum(turn_on * rng.lognormal(0, 0.05, len(energy)), 1.0)
    return (turn_on, noisy, np.maximum(rng.uniform(-0.3, 1, len(energy)), 0.0))[rng.integers(3)]


def draw(rng, count):
    """A WIMP and a helium detector whose two tables have ``count`` rows each."""
    energy = knots(rng, count)
    resolution = fb.Table(energy, widths(rng, energy), hold_ends=True)
    energy = energy if rng.integers(2) else knots(rng, count)
    response = fb.Response(resolution, efficiency=fb.Table(energy, efficiencies(rng, energy), hold_ends=True))
    threshold = 10 ** rng.uniform(-0.5, 0.5)
    experiment = fb.Experiment("He4", 1.0, (threshold, 20 * threshold), V_LAB, response, readout="none")
    return fb.Wimp(10 ** rng.uniform(0.2, 1.7), 1e-45), experiment


def exact(wimp, experiment, measured):
    """The rate at the ``measured`` energies and the count, from 50,000 true energies or more."""
    resolution, efficiency = experiment.response.energy_resolution, experiment.response.efficiency
    corners = np.concatenate([resolution.energy, [] if efficiency is None else efficiency.energy])
    near_corners = np.outer(corners, [0.99, 0.999, 1.0, 1.001, 1.01]).ravel()
    nodes = bf.energy_grid(wimp, experiment.target, 544 + np.linalg.norm(V_LAB), near_corners, count=6000)
    energy = nodes[0]

    recorded = np.asarray(fb.energy_rate(HALO, wimp, experiment.target, energy, V_LAB))
    if efficiency is not None:
        recorded = recorded * np.interp(energy, efficiency.energy, efficiency.values)
    width = np.interp(energy, resolution.energy, resolution.values)
    count = bf.accepted(recorded, nodes, np.asarray(experiment.energy_range), width)
    return bf.smeared(recorded, nodes, measured, width), count


def _errors(rows, seed):
    """The worst relative error of the rate where that is above 1e-3 of its peak, and that of the count."""
    with warnings.catch_warnings(action="ignore", category=fb.FbjaxWarning):
        wimp, experiment = draw(np.random.default_rng([rows, seed]), rows)
    low, high = np.asarray(experiment.energy_range)
    measured = np.geomspace(1.001 * low, 0.999 * high, 40)
    rate, count = exact(wimp, experiment, measured)
    seen = rate > 1e-3 * rate.max()
    if not count > 1e-12:
        return np.nan, np.nan
    ours = np.asarray(experiment.rate(HALO, wimp, measured))
    return np.abs(ours[seen] / rate[seen] - 1).max(), abs(float(experiment.expected_count(HALO, wimp)) / count - 1)


def tables():
    errors = np.array([_errors(rows, seed) for rows in (3, 6, 25, 200, 1000) for seed in range(40)])
    rate, count = errors[~np.isnan(errors[:, 0])].T
    quantiles = dict(zip(("median", "95%", "worst"), np.quantile(rate, [0.5, 0.95, 1.0]), strict=True))
    return {"responses": len(rate), "rate": quantiles, "worst_count": count.max()}


if __name__ == "__main__":
    common.run_parts("responses", tables)
