"""Responses as people tabulate them, and worse, each with its spectrum by brute force."""

import brute_force as bf
import numpy as np

import fbjax as fb

V_LAB = np.array([11.1, 250.2, 7.3])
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
    """The rate at the ``measured`` energies and the count, from some 50,000 true energies."""
    resolution, efficiency = experiment.response.energy_resolution, experiment.response.efficiency
    corners = np.concatenate([resolution.energy, [] if efficiency is None else efficiency.energy])
    corners = np.outer(corners, 1 + np.array([0.0, -1e-2, -1e-3, 1e-3, 1e-2])).ravel()
    nodes = bf.energy_grid(wimp, experiment.target, 544 + np.linalg.norm(V_LAB), corners, count=6000)
    true = np.asarray(fb.energy_rate(HALO, wimp, experiment.target, nodes[0], V_LAB))
    if efficiency is not None:
        true = true * np.interp(nodes[0], efficiency.energy, efficiency.values)
    width = np.interp(nodes[0], resolution.energy, resolution.values)
    return bf.smeared(true, nodes, measured, width), bf.accepted(true, nodes, np.array(experiment.energy_range), width)
