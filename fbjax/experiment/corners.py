"""The true energies at which a response turns sharply. Quadratures put the edges of their panels there."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from fbjax.experiment.curves import Table, evaluate, tables, varying
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.roughness import corner_sizes, width_profile, width_steps

_KNOTS, _CELLS = 24, 512
# Shares of a function's bending that lie below its corners. The first few span the rest, for a rule that takes few.
_FIRST = np.array([0, 23, 12, 4, 19])
_SHARES = (1 - np.cos(np.pi * (np.append(_FIRST, np.setdiff1d(np.arange(_KNOTS), _FIRST)) + 0.5) / _KNOTS)) / 2


def corners(experiment: Detector) -> list[Array]:
    """Lists of energies (K,) in keV: for the tables, for steps in functions, and for where the resolution swells.

    Those of a smooth response have the most needed first. A rough response needs them all.
    """
    response, energy_range = stop_gradient((experiment.response, experiment.energy_range))
    rough, found = response.roughness, []
    if tables(response):
        found.append(_of_tables(tables(response)) if rough is None else _of_long_tables(tables(response), rough.knots))
    if functions := [one for one in varying((response.efficiency, response.head_tail)) if not isinstance(one, Table)]:
        found.append(_of_functions(functions, *energy_range))
    if rough is not None and rough.steps:
        found.append(_of_widths(varying(response.energy_resolution), rough.steps))
    return stop_gradient(found)


def _of_tables(found: list[Table]) -> Array:
    energy = jnp.concatenate([table.energy for table in found])
    slopes = [jnp.diff(t.values) / jnp.diff(t.energy) / (jnp.abs(t.values).max() + 1e-300) for t in found]
    bend = energy * jnp.concatenate([jnp.abs(jnp.diff(slope, prepend=0.0, append=0.0)) for slope in slopes])
    bend, index = jax.lax.top_k(bend, min(len(bend), 4 * _KNOTS))
    energy = energy[index]
    repeated = jnp.tril(energy[:, None] == energy, -1).any(axis=1)  # tables often share their energies
    index = jax.lax.top_k(jnp.where(repeated, -1.0, bend), min(len(bend), _KNOTS))[1]
    return jnp.where(repeated[index], 0.0, energy[index])


def _of_long_tables(found: list[Table], count: int) -> Array:
    energy = jnp.concatenate([table.energy for table in found])
    if count == len(energy):
        return energy
    size = jnp.concatenate([corner_sizes(table) for table in found])
    energy, minus_size = jax.lax.sort((energy, -size), num_keys=2)
    repeated = jnp.diff(energy, prepend=-1.0) == 0
    return energy[jax.lax.top_k(jnp.where(repeated, -1.0, -minus_size), count)[1]]


def _of_widths(curves: list[Any], count: int) -> Array:
    """Energies that share out the swelling of all the curves."""
    profiles = [width_profile(curve) for curve in curves]
    energy = jnp.concatenate([energy for energy, _ in profiles])
    total = jnp.cumsum(jnp.concatenate([jnp.append(0.0, width_steps(*profile) + 1e-9) for profile in profiles]))
    return jnp.interp(total[-1] * (np.arange(count) + 0.5) / count, total, energy)


def _of_functions(functions: list[Any], low: Array, high: Array) -> Array:
    """Energies that share out the functions' bending, found on a grid in log E that closes in on it three times."""

    def bending(grid: Array) -> Array:
        energy = jnp.exp(jnp.stack([grid[:-1], (grid[:-1] + grid[1:]) / 2, grid[1:]]))
        left, middle, right = jnp.stack([evaluate(curve, energy) + 0 * energy for curve in functions], axis=1)
        sizes = jnp.sqrt(jnp.abs(left - 2 * middle + right)) + jnp.abs(right - left)
        total = jnp.cumsum(jnp.nan_to_num(sizes, posinf=0.0).sum(axis=0) + 1e-6 * jnp.diff(grid))
        return jnp.append(0.0, total / total[-1])

    def refine(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        grid, shares = state
        grid = jnp.interp(even, (shares + (grid - first) / (last - first)) / 2, grid)
        return grid, bending(grid)

    even, first, last = np.linspace(0.0, 1.0, _CELLS + 1), jnp.log(jnp.maximum(low / 4, 1e-6 * high)), jnp.log(2 * high)
    grid, shares = jax.lax.fori_loop(0, 4, refine, (first + (last - first) * even, jnp.asarray(even)))
    return jnp.exp(jnp.interp(_SHARES, shares, grid))
