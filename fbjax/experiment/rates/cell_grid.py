"""The table that `Cells` come from: E bands of measured energy, each with D sectors of the cosine t to the wind.

A sector t_0 < t < t_1 is round about the wind, as a blur is about the true direction. So it too multiplies the
harmonics of each degree by one factor (the Funk-Hecke theorem):

    sector_L = 2 pi x the integral of P_L(t) from t_0 to t_1
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.polynomials import legendre_rows
from fbjax.experiment.detector.angular_blur import Blur, sense_probability, whole_blur
from fbjax.experiment.detector.counts import Cells
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations, averaged
from fbjax.experiment.detector.readout import has_sense


class Grid(NamedTuple):
    energies: Array  # (E, 2) the edges of the bands
    cosines: Array | None  # (D, 2) those of the sectors, or None for one that holds all directions


def grid_of(experiment: Detector, cells: Cells) -> Grid:
    """The bands and sectors of the rows. Those of their table that no row has are given harmless edges."""
    bands, sectors = (*cells.table, 1)[:2]
    band, sector = jnp.divmod(cells.place, sectors)
    rows = jnp.where(cells.top > cells.energy, jnp.arange(len(cells)), -1)

    def gathered(edges: Array, index: Array, count: int, otherwise: Array) -> Array:
        row = jnp.full(count, -1).at[index].max(rows)
        return jnp.where(row[:, None] >= 0, jnp.asarray(edges)[row], otherwise)

    energies = gathered(jnp.stack([cells.energy, cells.top], axis=1), band, bands, experiment.energy_range)
    return Grid(energies, None if cells.cosines is None else gathered(cells.cosines, sector, sectors, jnp.arange(2.0)))


def by_band(function: Callable[[Detector], Array], experiment: Detector, grid: Grid) -> Array:
    """``function`` of the experiment with each band as its energy range, (E, ...)."""

    @jax.checkpoint
    def of_band(edges: Array) -> Array:
        return function(eqx.tree_at(lambda old: old.energy_range, experiment, edges))

    return jax.lax.map(of_band, grid.energies)


def at_rows(rates: Array, cells: Cells) -> Array:
    """From the rates (E, D, ...) of the grid to those (N, ...) of the rows."""
    rates = rates.reshape(-1, *rates.shape[2:])[cells.place]
    return jnp.where(jnp.expand_dims(cells.top > cells.energy, tuple(range(1, rates.ndim))), rates, 0.0)


def sector_factors(experiment: Detector, cosines: Array, degree: int) -> Array:
    """sector_L, (degree + 1, D), for the edges (D, 2). With no sense a sector has its mirror image too."""
    l = np.arange(degree + 1)[:, None]
    at_edges = legendre_rows(degree + 2, cosines)
    rise = at_edges[..., 1] - at_edges[..., 0]
    # (2 L + 1) P_L is the derivative of P_(L+1) - P_(L-1). At L = 0 the second is a constant, as P_0 is.
    factors = 2 * np.pi * (rise[1:] - rise[np.maximum(l[:, 0] - 1, 0)]) / (2 * l + 1)
    return factors if has_sense(experiment.readout) else factors * (1 + (-1.0) ** l)


def mean_blur(experiment: Detector, energy: Array, degree: int) -> Blur:
    """The blur at the true energies (N, K, S), averaged over whatever each event has of its own."""
    # The blur reads none of these. They are given so that only the blur's width is left to average over.
    vectors = jnp.ones((len(energy), 3))
    rows = Observations(vectors[:, 0], vectors, velocity=vectors, energy_resolution=vectors[:, 0])
    factors = averaged(lambda rows: whole_blur(experiment, rows, energy, degree).factors, experiment, rows)
    return Blur(factors, 2 * sense_probability(experiment, energy) - 1)
