"""Integrals over a disc that cuts through a grid, by a rule whose pieces end at the walls of the cells.

Positions in the grid are in steps from its first node, so the walls lie at whole numbers. Let z be the axis across
which the disc lies flattest, and x and y the others. A point of the disc is (s, t), with t along the lines of fixed x.
Between two walls in y such a line meets at most one wall in z, which gives two pieces in t. The pieces in s end
wherever a wall enters or leaves that strip. No gradient flows through the rule, since the integrand is continuous.
"""

from collections.abc import Callable
from itertools import pairwise, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from fbjax._numerics.quadrature import gauss
from fbjax.halo.cut_normal import on_circle

_NODES_IN_T = 3  # exact for a trilinear function times a quadratic
_NODES_IN_S = 4
_ARCS = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 33))  # further ends in s, which resolve the rim
_TINY = 1e-15


def disc_axes(normal: Array, step: Array) -> tuple[Array, Array]:
    """Which of the grid's axes are x, y and z, and the unit vectors (3, 2) of s and t."""
    order = jnp.argsort(jnp.abs(normal) * step)
    along = jnp.cross(normal, jnp.eye(3)[order[0]])
    along = along / jnp.linalg.norm(along)
    return order, jnp.stack([jnp.cross(along, normal), along], axis=-1)


def spread_over_cells(values: Array, point: Array, centre: Array, spans: Array, order: Array) -> Array:
    """The integral over the unit disc of the interpolated ``values`` times the squared distance from ``point`` (2,).

    The disc lies in the grid at ``centre`` + ``spans`` @ (s, t). ``order`` and the axes are those of `disc_axes`.
    """
    padded = jnp.pad(values, 1)
    walls = np.arange(-1.0, max(values.shape) + 1)
    disc = stop_gradient((centre[order], spans[order]))

    def position(s: Array, t: Array) -> list[Array]:
        return [centre[k] + spans[k, 0] * s + spans[k, 1] * t for k in range(3)]

    @jax.checkpoint
    def of_strip(edges: Array) -> Array:
        s, half_chord, ds = _rule_in_s(_ends_in_s(edges, walls, *disc))
        total = jnp.zeros_like(s)
        for low, high in pairwise(_ends_in_t(edges, s, half_chord, *disc)):
            density = _in_cell(padded, position(s, (low + high) / 2))
            for share, weight in zip(*gauss(_NODES_IN_T, 0.0, 1.0), strict=True):
                t = low + share * (high - low)
                distance_squared = (s - point[0]) ** 2 + (t - point[1]) ** 2
                total += weight * (high - low) * density(position(s, t)) * distance_squared
        return jnp.sum(ds * total)

    return jnp.sum(jax.lax.map(of_strip, np.stack([walls[:-1], walls[1:]], axis=-1)))


def _in_cell(padded: Array, inside: list[Array]) -> Callable[[list[Array]], Array]:
    """The interpolant of the cell that holds this position. One look-up for a whole piece is several times faster."""
    corner = [jnp.floor(x) for x in inside]
    i, j, k = (x.astype(int) + 1 for x in corner)
    places = (padded.at[i + di, j + dj, k + dk] for dk, dj, di in product((0, 1), repeat=3))
    # Beyond the grid, clipping lands on the zeros of the padding.
    at_corners = [place.get(mode="clip", wrap_negative_indices=False) for place in places]

    def density(position: list[Array]) -> Array:
        values = at_corners
        for x, start in zip(position, corner, strict=True):
            values = [low + (x - start) * (high - low) for low, high in zip(values[::2], values[1::2], strict=True)]
        return values[0]

    return density


def _ratio(top: Array, bottom: Array) -> Array:
    """Huge, but finite, where a line runs along a wall."""
    return top / jnp.where(jnp.abs(bottom) > _TINY, bottom, _TINY)


def _chords(offsets: Array, span: Array) -> tuple[Array, Array]:
    """The middles (n, 2) of the chords on which span . (s, t) equals each offset, and the vectors to their ends."""
    square = jnp.maximum(span @ span, _TINY)
    middles = offsets[:, None] * span[None] / square
    lengths = jnp.sqrt(jnp.maximum(1 - offsets**2 / square, 0.0) / square)
    return middles, lengths[:, None] * jnp.stack([-span[1], span[0]])[None]


def _ends_in_s(edges: Array, walls: np.ndarray, centre: Array, spans: Array) -> Array:
    """Where walls in x cross the strip, where its ``edges`` meet the rim, and where walls in z enter and leave it."""
    of_x = (walls - centre[0]) / spans[0, 0]
    middles, halves = _chords(edges - centre[1], spans[1])
    of_y = jnp.concatenate([middles[:, 0] - halves[:, 0], middles[:, 0] + halves[:, 0]])
    middles, halves = _chords(walls - centre[2], spans[2])
    gaps = edges[None] - centre[1] - (middles @ spans[1])[:, None]
    shares = jnp.clip(_ratio(gaps, (halves @ spans[1])[:, None]), -1.0, 1.0)
    of_z = middles[:, :1] + shares * halves[:, :1]
    return jnp.sort(jnp.clip(jnp.concatenate([of_x, of_y, of_z.ravel(), _ARCS]), -1.0, 1.0))


def _rule_in_s(ends: Array) -> tuple[Array, Array, Array]:
    """Nodes, the half chords there, and weights. It is a Gauss rule in tan(angle / 2), in which the rim is smooth."""
    tangents = ends / (1 + jnp.sqrt(1 - ends**2))
    tangent, weights = (array.T for array in gauss(_NODES_IN_S, tangents[:-1], tangents[1:]))
    s, half_chord, slope = on_circle(1.0, tangent)
    return s, half_chord, slope * weights


def _ends_in_t(edges: Array, s: Array, half_chord: Array, centre: Array, spans: Array) -> tuple[Array, Array, Array]:
    """Where the line at each s enters the strip, meets a wall in z, and leaves."""
    first, second = (jnp.clip((y - centre[1] - s * spans[1, 0]) / spans[1, 1], -half_chord, half_chord) for y in edges)
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    z = centre[2] + s * spans[2, 0]
    wall = jnp.round(z + spans[2, 1] * (low + high) / 2)
    return low, jnp.clip(_ratio(wall - z, spans[2, 1]), low, high), high
