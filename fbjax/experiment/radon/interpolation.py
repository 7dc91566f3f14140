"""Interpolation of the lab-frame moments of the Radon transform, in the plane's distance w and in v_lab.

With s = |v_lab| and t the cosine to v_lab, a moment is an integral over t of the Galactic transform at w + s t. It is
analytic in w on each of two panels, [0, v_esc - s] and [v_esc - s, v_esc + s], and vanishes quadratically at the end
of the second. Tables hold it at Chebyshev nodes of each panel, with that quadratic divided out; a rate then keeps its
relative accuracy up to the endpoint, which stays exact for each event's own v_lab.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.polynomials import chebyshev_nodes, chebyshev_rows
from fbjax.recoil.earth import equatorial_to_galactic

_OBLIQUITY = np.radians(23.439_28)
# Rows: the equinox, the solstice and the pole of the ecliptic, in Galactic axes.
ECLIPTIC = np.array(
    [[1, 0, 0], [0, np.cos(_OBLIQUITY), np.sin(_OBLIQUITY)], [0, -np.sin(_OBLIQUITY), np.cos(_OBLIQUITY)]]
) @ np.transpose(equatorial_to_galactic)
# The velocities of a Kepler orbit lie on a circle: its radius and centre (ecliptic axes), km/s.
_RADIUS, _CENTRE = 29.789, np.array([-0.485, -0.111, 0.0])
_STEP = 0.02  # km/s, for the derivatives across that circle
_OFF_CIRCLE = 0.7  # km/s: a bound on what the Earth's rotation and the Moon add

Sizes = tuple[int, int]  # the number of nodes in each panel


def chebyshev(n: int) -> np.ndarray:
    """Nodes of the first kind, which leave out the ends."""
    return np.cos(np.pi * (np.arange(n) + 0.5) / n)


def _offset(x: Array, nodes: Any) -> Array:
    difference = x - nodes
    return jnp.where(difference == 0, 1e-16, difference)


def _node_polynomial(x: Array, n: int) -> Array:
    """T_n(x) / n, as a product, so that it keeps its relative accuracy beside its zeros."""
    return jax.lax.scan(lambda total, node: (2 * total * _offset(x, node), None), 0 * x + 0.5 / n, chebyshev(n))[0]


def _residues(n: int) -> np.ndarray:
    return (-1.0) ** np.arange(n) * np.sqrt(1 - chebyshev(n) ** 2)


def cardinal(x: Array, n: int) -> Array:
    """The Lagrange polynomials of `chebyshev` at x (...), as (..., n)."""
    return jnp.tensordot(chebyshev_rows(n, x), chebyshev_nodes(n)[1], (0, 0), precision="highest")


def periodic_cardinal(angle: Array, n: int) -> Array:
    """The trigonometric interpolants of an odd number n of even angles from 0, at ``angle`` (...), as (..., n)."""
    k = np.arange(n // 2 + 1)
    nodes, weight = np.outer(k, 2 * np.pi * np.arange(n) / n), np.where(k == 0, 1, 2)[:, None] / n
    phase = angle[..., None] * k
    return jnp.cos(phase) @ (weight * np.cos(nodes)) + jnp.sin(phase) @ (weight * np.sin(nodes))


def panel_edges(v_esc: Array, speed: Array) -> tuple[Array, Array]:
    """Where the first panel and the second end."""
    return jnp.maximum(jnp.abs(v_esc - speed), 1e-6), v_esc + speed


def panel_nodes(v_esc: Array, speed: Array, sizes: Sizes) -> tuple[Array, np.ndarray]:
    """The I nodes of a table, and their envelope: 1 in the first panel, and falling to 0 across the second."""
    middle, end = panel_edges(v_esc, speed)
    inner, outer = ((1 + chebyshev(n)) / 2 for n in sizes)
    nodes = jnp.concatenate([middle * inner, middle + (end - middle) * outer])
    return nodes, np.concatenate([np.ones_like(inner), 1 - outer])


def panel_weights(w: Array, weight: Array, v_esc: Array, speed: Array, sizes: Sizes, power: int = 2) -> Array:
    """``weight`` times what interpolates, at w >= 0 (N, K), a table that was divided by envelope^power: (N, K, I)."""
    middle, end = panel_edges(v_esc, speed)
    beyond = w > middle
    fraction = jnp.where(beyond, jnp.minimum((w - middle) / (end - middle), 1.0), w / middle)
    x = 2 * fraction - 1
    # `cardinal` of both panels in the first barycentric form, so that the one large array is written in a single pass.
    inner = weight * ~beyond * _node_polynomial(x, sizes[0])
    outer = weight * beyond * (1 - fraction) ** power * _node_polynomial(x, sizes[1])
    x, inner, outer = (part[..., None] for part in jax.lax.optimization_barrier((x, inner, outer)))
    nodes, residues = (np.concatenate([f(n) for n in sizes]) for f in (chebyshev, _residues))
    return jnp.where(np.arange(sum(sizes)) < sizes[0], inner, outer) * residues / _offset(x, nodes)


def speed_range(sun_velocity: Any) -> tuple[Any, Any]:
    """The middle and the half width of the range of |v_lab|. A NumPy array gives NumPy numbers."""
    speeds = ((sun_velocity + orbit(72)) ** 2).sum(axis=-1) ** 0.5
    return (speeds.max() + speeds.min()) / 2, (speeds.max() - speeds.min()) / 2 + _OFF_CIRCLE


def speed_nodes(sun_velocity: Array, n: int) -> Array:
    """The n values of |v_lab| at which to keep a table that depends on nothing else."""
    middle, half = speed_range(jax.lax.stop_gradient(sun_velocity))
    return middle + half * chebyshev(n)


def speed_weights(sun_velocity: Array, v_lab: Array, n: int) -> Array:
    """The weights (N, n) that interpolate between `speed_nodes` at v_lab (N, 3)."""
    middle, half = speed_range(jax.lax.stop_gradient(sun_velocity))
    return cardinal((jnp.linalg.norm(v_lab, axis=-1) - middle) / half, n)


def orbit(n: int, outward: float = 0.0, upward: float = 0.0) -> np.ndarray:
    """n evenly spaced velocities of the Earth, (n, 3), moved off their circle by the given km/s."""
    angle = 2 * np.pi * np.arange(n) / n
    radius = _RADIUS + outward
    return (_CENTRE + np.stack([radius * np.cos(angle), radius * np.sin(angle), np.full(n, upward)], -1)) @ ECLIPTIC


def anchors(n: int) -> np.ndarray:
    """The Earth's velocities, (5 n, 3), at which a table is kept: 3 n round the orbit, and 2 n just off it."""
    return np.concatenate([orbit(3 * n), orbit(n, outward=_STEP), orbit(n, upward=_STEP)])


def anchor_weights(velocity: Array, n: int) -> Array:
    """The weights (N, 5 n) that interpolate between `anchors` at the laboratory's velocities (N, 3) about the Sun.

    They are trigonometric round the orbit, and linear in what the Earth's rotation and the Moon add to it.
    """
    x, y, z = (velocity @ ECLIPTIC.T - _CENTRE).T
    angle = jnp.arctan2(y, x)
    coarse = periodic_cardinal(angle, n)
    outward, upward = coarse * (jnp.hypot(x, y) - _RADIUS)[:, None] / _STEP, coarse * z[:, None] / _STEP
    circle = periodic_cardinal(angle, 3 * n) - (outward + upward) @ np.eye(3 * n)[::3]
    return jnp.concatenate([circle, outward, upward], axis=1)
