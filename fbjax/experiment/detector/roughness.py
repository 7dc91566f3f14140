"""Where a response turns sharply, and how many panels a quadrature over the true energy therefore needs.

A smooth response has a few knots, and a width sigma(E) that grows, but no faster than E. The recoils behind a measured
energy then lie in one band about it, which a short rule covers. Any other response is rough: it may have many corners,
and recoils may migrate from wherever sigma swells. Its rule has an edge at each knot that matters, and at each step in
the swelling. The measures here serve NumPy, which counts those edges, and JAX, which places them.

Curves against the measured energy are treated by themselves, in that energy, and so are tables of the quenching.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.experiment.detector.curves import Table, by_scale, by_species, curve_at, sampled, tables

FEW_KNOTS = 6  # as many as the short rule has edges for
_NOTICEABLE = 2e-3  # the relative size of a corner
_NOTICEABLE_QUENCHING = 3e-5  # which moves the mean of a Gaussian that may be narrow
_STEP = 0.3  # in log sigma
_FEWEST, _MOST = 16, 4096  # edges of each kind; their numbers are powers of two, so that compilations are shared
_LEAST_WIDTH = 1e-3
_SPAN = np.geomspace(1e-4, 1e4, 2049)  # keV, where a function is tried
# Shares of the way from one knot to the next. A straight line changes by the largest factor near its ends.
_ALONG = np.array([0.0, 1e-3, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.999])
_KNOTS = 24  # corners that are taken from the tables of a smooth response, or from functions
_CELLS = 512  # of the grid on which a function's bending is found


class Edges(NamedTuple):
    """The numbers of edges that the curves against one energy need: for their knots, and for steps in the swelling."""

    knots: int
    steps: int


class Roughness(NamedTuple):
    """The edges that a rough response needs."""

    true: Edges
    measured: Edges
    quenching: int  # for each species

    @property
    def size(self) -> int:
        return sum(self.true) + sum(self.measured) + self.quenching


def roughness(resolution: Any, others: Any, quenching: Any) -> Roughness | None:
    """From the energy resolution, the other properties and the quenching; None for a smooth response.

    A traced table is taken to be as rough as its length allows, and a traced function to be smooth.
    """
    scales = list(zip(by_scale(resolution), by_scale((resolution, others)), strict=True))
    few_rows = all(table.energy.size <= FEW_KNOTS for table in tables(quenching))
    if few_rows and all(_is_smooth(widths, tables(curves)) for widths, curves in scales):
        return None
    true, measured = (_edges(widths, tables(curves)) for widths, curves in scales)
    rows = [_knots_needed([table], _NOTICEABLE_QUENCHING) for table in tables(quenching)]
    return Roughness(true, measured, max(rows, default=0))


def _is_smooth(widths: list[Any], found: list[Table]) -> bool:
    knots = sum(table.energy.size for table in found)
    if found and _checks.is_concrete(found):
        knots = np.unique(np.concatenate([np.asarray(table.energy) for table in found])).size
    return knots <= FEW_KNOTS and all(_total(_swelling, curve) < 1 for curve in widths)


def _edges(widths: list[Any], found: list[Table]) -> Edges:
    steps = sum(_total(width_steps, curve) for curve in widths)
    return Edges(_knots_needed(found, _NOTICEABLE), _rounded_up(steps) if steps > 0.1 else 0)


def _knots_needed(found: list[Table], noticeable: float) -> int:
    needed = length = sum(table.energy.size for table in found)
    if found and _checks.is_concrete(found):
        energy = np.concatenate([np.asarray(table.energy) for table in found])
        sizes = np.concatenate([corner_sizes(table, np) for table in found])
        needed = np.unique(energy[sizes > noticeable]).size
    return min(_rounded_up(needed), length)


def scale_corners(
    curves: list[Any], stepped: list[Any], widths: list[Any], edges: Edges | None, span: Array
) -> list[Array]:
    """Lists of corners (K,) of the ``curves`` against one energy, with ``edges`` if the response is rough.

    Functions among those that may be ``stepped`` are searched about the energies in ``span``.
    """
    found = []
    if listed := tables(curves):
        found.append(table_corners(listed) if edges is None else long_table_corners(listed, edges.knots))
    if functions := [one for one in stepped if not isinstance(one, Table)]:
        found.append(function_corners(functions, span.min(), span.max()))
    if edges is not None and edges.steps:
        found.append(width_corners(widths, edges.steps))
    return found


def quenching_corners(curves: list[Any], rough: Roughness | None) -> Array:
    """(K, S) the knots of each species' own table, padded with zeros."""
    count = max(table.energy.size for table in tables(curves)) if rough is None else rough.quenching

    def column(curve: Any) -> Array:
        if not isinstance(curve, Table):
            return jnp.zeros(count)
        knots = long_table_corners([curve], min(count, curve.energy.size))
        return jnp.pad(knots, (0, count - knots.size))

    return by_species(lambda curve, _: column(curve), curves, np.zeros(len(curves)))


def corner_sizes(table: Table, xp: Any = jnp) -> Any:
    """(K,) by what share the curve would change if each knot were no edge; infinite at the ends.

    A knot is compared with the line between its neighbours. A turn that is spread over many knots escapes that, so
    every 2^j-th knot is also compared with the power law between those 2^j away.
    """
    energy, values = xp.asarray(table.energy), xp.asarray(table.values)
    values = values + 0.01 * xp.median(values) + 1e-3 * values.max() + 1e-300
    index = np.arange(1, len(energy) - 1)

    def off_line(x: Any, y: Any, distance: Any) -> Any:
        left, right = index - distance, np.minimum(index + distance, len(energy) - 1)
        share = (x[index] - x[left]) / (x[right] - x[left] + 1e-300)
        return xp.abs(y[index] - y[left] - share * (y[right] - y[left]))

    near = off_line(energy, values, 1) / values[index]
    far = off_line(xp.log(energy + 1e-3 * energy[1]), xp.log(values), index & -index)
    return xp.pad(xp.maximum(near, far), 1, constant_values=np.inf)


def _swelling(energy: Any, width: Any, xp: Any) -> Any:
    """(M - 1,) the steps by which sigma outgrows a constant fraction, or falls."""
    rise = xp.diff(xp.log(width + _LEAST_WIDTH))
    run = xp.diff(xp.log(energy))
    return xp.nan_to_num(xp.maximum(rise, 0.0) + xp.maximum(-rise - run, 0.0), posinf=0.0) / _STEP


def width_steps(energy: Any, width: Any, xp: Any = jnp) -> Any:
    """(M - 1,) how many edges each interval needs. Where sigma exceeds E, any change of it needs a few."""
    change = xp.nan_to_num(xp.abs(xp.diff(xp.log((width + _LEAST_WIDTH) * energy))), posinf=0.0)
    return _swelling(energy, width, xp) + xp.where(width[1:] > 1, change, 0.0)


def width_profile(curve: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """Rising energies (M,) in keV that follow a curve of the energy resolution closely, and its values there."""
    if not isinstance(curve, Table):
        return _SPAN, sampled(curve, _SPAN) if xp is np else curve_at(curve, jnp.asarray(_SPAN)) + 0 * _SPAN

    def refined(column: Any) -> Any:
        column = xp.asarray(column)
        return xp.append((column[:-1, None] + xp.diff(column)[:, None] * _ALONG).ravel(), column[-1])

    return xp.maximum(refined(curve.energy), 1e-12), refined(curve.values)


def _total(steps: Callable[..., Any], curve: Any) -> float:
    if isinstance(curve, Table) and not _checks.is_concrete(curve):
        return _FEWEST
    energy, width = width_profile(curve, np)
    with np.errstate(invalid="ignore"):  # a function need not be defined over the whole span
        return 0.0 if width is None else float(steps(energy, width, np).sum())


def _rounded_up(count: float) -> int:
    return min(max(_FEWEST, 1 << (int(np.ceil(count)) - 1).bit_length()), _MOST)


def table_corners(found: list[Table]) -> Array:
    """The knots of short tables, those where the slope changes most first. A repeated one is replaced by zero."""
    energy = jnp.concatenate([table.energy for table in found])
    slopes = [jnp.diff(t.values) / jnp.diff(t.energy) / (jnp.abs(t.values).max() + 1e-300) for t in found]
    bend = energy * jnp.concatenate([jnp.abs(jnp.diff(slope, prepend=0.0, append=0.0)) for slope in slopes])
    bend, index = jax.lax.top_k(bend, min(len(bend), 4 * _KNOTS))
    energy = energy[index]
    repeated = jnp.tril(energy[:, None] == energy, -1).any(axis=1)  # tables often share their energies
    index = jax.lax.top_k(jnp.where(repeated, -1.0, bend), min(len(bend), _KNOTS))[1]
    return jnp.where(repeated[index], 0.0, energy[index])


def long_table_corners(found: list[Table], count: int) -> Array:
    """The ``count`` knots with the largest `corner_sizes`."""
    energy = jnp.concatenate([table.energy for table in found])
    if count == len(energy):
        return energy
    size = jnp.concatenate([corner_sizes(table) for table in found])
    energy, minus_size = jax.lax.sort((energy, -size), num_keys=2)
    repeated = jnp.diff(energy, prepend=-1.0) == 0
    return energy[jax.lax.top_k(jnp.where(repeated, -1.0, -minus_size), count)[1]]


def width_corners(curves: list[Any], count: int) -> Array:
    """Energies that share out the swelling of all the curves."""
    profiles = [width_profile(curve) for curve in curves]
    energy = jnp.concatenate([energy for energy, _ in profiles])
    total = jnp.cumsum(jnp.concatenate([jnp.append(0.0, width_steps(*profile) + 1e-9) for profile in profiles]))
    return jnp.interp(total[-1] * (np.arange(count) + 0.5) / count, total, energy)


def function_corners(functions: list[Any], low: Array, high: Array) -> Array:
    """Energies that share out the functions' bending, found on a grid in log E that closes in on it three times."""

    def bending(grid: Array) -> Array:
        energy = jnp.exp(jnp.stack([grid[:-1], (grid[:-1] + grid[1:]) / 2, grid[1:]]))
        left, middle, right = jnp.stack([curve_at(curve, energy) + 0 * energy for curve in functions], axis=1)
        sizes = jnp.sqrt(jnp.abs(left - 2 * middle + right)) + jnp.abs(right - left)
        total = jnp.cumsum(jnp.nan_to_num(sizes, posinf=0.0).sum(axis=0) + 1e-6 * jnp.diff(grid))
        return jnp.append(0.0, total / total[-1])

    def refine(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        grid, shares = state
        grid = jnp.interp(even, (shares + (grid - first) / (last - first)) / 2, grid)
        return grid, bending(grid)

    even = np.linspace(0.0, 1.0, _CELLS + 1)
    first, last = jnp.log(jnp.maximum(low / 4, 1e-6 * high)), jnp.log(2 * high)
    grid, shares = jax.lax.fori_loop(0, 4, refine, (first + (last - first) * even, jnp.asarray(even)))

    # The corners crowd towards the two ends of the bending, as Chebyshev nodes do. A rule that has room for only a few
    # takes the first, so those are picked to span the rest.
    spanning = np.array([0, 23, 12, 4, 19])
    places = np.append(spanning, np.setdiff1d(np.arange(_KNOTS), spanning))
    share_below = (1 - np.cos(np.pi * (places + 0.5) / _KNOTS)) / 2
    return jnp.exp(jnp.interp(share_below, shares, grid))
