"""The contraction over (n, l, m), on the unit ball.

Coefficients are first folded into one Chebyshev series for each harmonic. A block of points then costs two
recurrences and a matrix product. For many points the series is first cut into short polynomials, to be looked up.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebval, chebvander

from fbjax._numerics.blocks import map_blocks
from fbjax._numerics.caching import cached_tables
from fbjax._numerics.polynomials import chebyshev_nodes, chebyshev_rows
from fbjax.basis.harmonics import degrees, harmonic_rows, harmonic_sum
from fbjax.basis.modes import Modes

BLOCK = 256
MANY_POINTS = 1 << 15
_UNROLLED_DEGREE = 16  # beyond it, `harmonic_sum` takes too long to compile
_PIECE_TERMS = 8
_LOOKUP_VALUES = 340_000  # a block of this size stays in cache, and is worth sharing between cores


def fold(table: np.ndarray, padded: Array) -> Array:
    """Chebyshev series (K, H) from a table (K, N, L) and padded coefficients (N, H)."""
    hidden = jax.lax.optimization_barrier(jnp.asarray(table))  # or XLA spends seconds spreading a large one over m
    return (hidden[..., degrees(table.shape[-1] - 1)] * padded[None]).sum(1)


def cut_chebyshev(count: int, t: Array) -> Array:
    """T_k(t), (count, ...), and zero for |t| > 1. At |t| = 1 the gradient is the one from inside."""
    outside = jnp.abs(t) > 1
    return jnp.where(outside[None], 0.0, chebyshev_rows(count, jnp.where(outside, 0.0, t)))


def profiles(table: np.ndarray, t: Array) -> Array:
    """The functions of a table (K, N, L) at t (...), as (..., N, L)."""
    return jnp.tensordot(cut_chebyshev(len(table), t), table.astype(t.dtype), (0, 0), precision="highest")


def contract(modes: Modes, series: Array, t: Array, vectors: Array) -> Array:
    """The sum of series[k, h] T_k(t) S_h(vectors) for t (B,) and vectors (B, 3); zero for |t| > 1.

    Each harmonic's series has the parity of its l.
    """
    if len(t) >= MANY_POINTS and modes.l_max <= _UNROLLED_DEGREE:
        pieces = jnp.matmul(_piece_matrix(modes), series, precision="highest")
        return map_blocks(partial(_look_up, pieces), (t, vectors), _LOOKUP_VALUES // series.shape[1])
    return map_blocks(partial(_multiply, modes.l_max, series), (t, vectors), BLOCK)


def _multiply(l_max: int, series: Array, t: Array, vectors: Array) -> Array:
    radial = jnp.matmul(series, harmonic_rows(l_max, vectors), precision="highest")
    return (radial * cut_chebyshev(len(series), t)).sum(0)


@cached_tables
def _piece_matrix(modes: Modes) -> np.ndarray:
    """From a Chebyshev series to the power series on each of equal pieces of [0, 1], (pieces x terms, K)."""
    # Near t = 1 a Legendre polynomial varies like a wave of number l^2 / 7. This many pieces give 1e-13.
    count = int(3.5 * max(modes.x_max, (modes.l_max + 2) ** 2 / 7)) + 1
    nodes = chebyshev_nodes(_PIECE_TERMS)[0]
    values = chebvander((np.arange(count)[:, None] + (nodes + 1) / 2) / count, len(modes.tables.radon) - 1)
    return np.linalg.solve(np.vander(nodes), values).reshape(count * _PIECE_TERMS, -1)


def _look_up(pieces: Array, t: Array, vectors: Array) -> Array:
    count, outside = len(pieces) // _PIECE_TERMS, jnp.abs(t) > 1
    position = count * jnp.where(outside, 0.0, jnp.abs(t))
    piece = jnp.clip(position.astype(jnp.int32), 0, count - 1)
    # The barriers keep apart loops that vectorise in different ways: over points, harmonics, and points again.
    first, u, rows = jax.lax.optimization_barrier(
        (piece * _PIECE_TERMS, 2 * (position - piece) - 1, jnp.where(t < 0, -1.0, 1.0) * vectors.T)
    )
    radial = pieces.at[first].get(mode="promise_in_bounds")
    for term in range(1, _PIECE_TERMS):
        radial = radial * u[:, None] + pieces.at[first + term].get(mode="promise_in_bounds")
    total = harmonic_sum(jax.lax.optimization_barrier(radial).T, rows)
    return jnp.where(outside, 0.0, jax.lax.optimization_barrier(total))


def _floor(modes: Modes) -> float:
    return 1e-3 / modes.x_max


def split_velocity(modes: Modes, v: Array) -> tuple[Array, Array, Array]:
    """A radius, v over that radius, and v^2 less its square.

    The radius is |v|, but never below a small floor. Inside the floor a mode is its value there, times a solid
    harmonic, times 1 + curvature x the last output. That is exact to rounding and smooth at the origin.
    """
    floor, squared = _floor(modes) ** 2, (v * v).sum(-1)
    radius = jnp.sqrt(jnp.where(squared < floor, floor, squared))
    return radius, v / radius[..., None], jnp.where(squared < floor, squared - floor, 0.0)


def density(modes: Modes, padded: Array, v: Array) -> Array:
    """The sum of padded x Psi at v (B, 3)."""
    radius, vectors, inside = split_velocity(modes, v)
    tables = modes.tables
    # Only l <= 1 is large enough inside the floor for its curvature to show.
    l = degrees(min(modes.l_max, 1))
    bend = ((chebval(_floor(modes), tables.profile) * tables.curvature)[:, l] * padded[:, : len(l)]).sum(0)
    correction = inside * harmonic_sum(bend, vectors.T)
    return contract(modes, fold(tables.profile, padded), radius, vectors) + correction
