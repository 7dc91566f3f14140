"""How rough a response is, which decides how many panels a quadrature over the true energy needs.

A smooth response has a few knots, and a width sigma(E) that grows, but no faster than E. The recoils behind a measured
energy then lie in one band about it, which a short rule covers. Any other response is rough: it may have many corners,
and recoils may migrate from wherever sigma swells. Its rule has an edge at each knot that matters, and at each step in
the swelling. The measures here serve NumPy, which counts those edges, and JAX, which places them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fbjax import _checks
from fbjax.experiment.curves import Table, evaluate, sampled

FEW_KNOTS = 6  # as many as the short rule has edges for
_NOTICEABLE = 2e-3  # the relative size of a corner
_STEP = 0.3  # in log sigma
_FEWEST, _MOST = 16, 4096  # edges of each kind; their numbers are powers of two, so that compilations are shared
_LEAST_WIDTH = 1e-3
_SPAN = np.geomspace(1e-4, 1e4, 2049)  # keV, where a function is tried
# Shares of the way from one knot to the next. A straight line changes by the largest factor near its ends.
_ALONG = np.array([0.0, 1e-3, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.999])


class Roughness(NamedTuple):
    """The numbers of edges that a rough response needs."""

    knots: int
    steps: int


def roughness(widths: list[Any], others: list[Any]) -> Roughness | None:
    """From the curves of the energy resolution and those of the other properties; None for a smooth response.

    A traced table is taken to be as rough as its length allows, and a traced function to be smooth.
    """
    tables = [curve for curve in (*widths, *others) if isinstance(curve, Table)]
    length = sum(table.energy.size for table in tables)
    knots = needed = length
    if tables and _checks.is_concrete(tables):
        energy = np.concatenate([np.asarray(table.energy) for table in tables])
        sizes = np.concatenate([corner_sizes(table, np) for table in tables])
        knots = np.unique(energy).size
        needed = np.unique(energy[sizes > _NOTICEABLE]).size

    if knots <= FEW_KNOTS and all(_total(_swelling, curve) < 1 for curve in widths):
        return None
    steps = sum(_total(width_steps, curve) for curve in widths)
    return Roughness(min(_rounded_up(needed), length), _rounded_up(steps) if steps > 0.1 else 0)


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
        return _SPAN, sampled(curve, _SPAN) if xp is np else evaluate(curve, jnp.asarray(_SPAN)) + 0 * _SPAN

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
