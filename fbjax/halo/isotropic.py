"""The mean transverse speed of a halo that depends only on the Galactic speed."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from fbjax._numerics.blocks import map_points
from fbjax._numerics.quadrature import gauss

_BLOCK = 512


def transverse_speed_of_shells(
    density: Callable[[Array], Array], v_esc: Array, nodes: int, v_min: Array, v_lab: Array
) -> Array:
    """For the ``density`` as a function of the speed below ``v_esc``, by a Gauss rule on each of three stretches.

    The mean of (u^2 - v_min^2) / u over a shell of Galactic speed v has a closed form on each. No term is negative, so
    the result keeps its digits up to the endpoint, where a sum of error functions cancels.
    """

    def block(v_min: Array, v_lab: Array) -> Array:
        speed = jnp.sqrt(jnp.maximum(jnp.sum(v_lab**2, axis=-1), 1e-12))
        gap = jnp.where(speed > v_min, speed - v_min, v_min - speed)
        breaks = jnp.stack([jnp.where(speed > v_min, 0.0, gap), gap, speed + v_min, jnp.full_like(gap, jnp.inf)])
        breaks = jnp.where(breaks < v_esc, breaks, v_esc)
        v, weights = gauss(nodes, breaks[:-1], breaks[1:])
        s, low = speed[:, None], v_min[:, None]
        slow = v[0] ** 2 * ((s - low) * (s + low) + v[0] ** 2 / 3) / s  # shells that leave the lab outside
        partial = v[1] * (v[1] + s - low) ** 2 * (v[1] + s + 2 * low) / (6 * s)  # those that are in part too slow
        fast = v[2] * ((v[2] - low) * (v[2] + low) + s**2 / 3)  # those that enclose the lab
        return 4 * jnp.pi * jnp.sum(weights * density(v) * jnp.stack([slow, partial, fast]), axis=(0, 2))

    return map_points(block, v_min, v_lab, _BLOCK)
