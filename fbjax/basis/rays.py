"""A rule over the rays that leave the lab and cross the ball of bound velocities faster than v_min."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from fbjax._numerics.quadrature import frame, gauss


class Rays(NamedTuple):
    """The velocities v_lab + r x direction, for r from ``near`` to ``far``."""

    directions: Array  #: (polar angles, azimuths, 3)
    weights: Array  #: (polar angles, 1), the solid angles
    near: Array  #: (polar angles, azimuths) km/s
    far: Array


def axes_to_origin(v_lab: Array) -> tuple[Array, Array]:
    """|v_lab|, and axes (3, 3) of which the last points from the lab to the origin. At rest any will do."""
    speed = jnp.sqrt(jnp.maximum(jnp.sum(v_lab**2), 1e-12))
    return speed, frame(jnp.where(speed > 1e-5, -v_lab / speed, jnp.array([0.0, 0.0, 1.0])))


def view_of_ball(axes: Array, centre: Array, radius: Array) -> tuple[Array, Array, Array, Array]:
    """The polar angle and the azimuth of ``centre`` (3,), and how far the ball about it extends in each."""
    x, y, z = stop_gradient(jnp.sum(axes * centre, axis=-1))
    radius = stop_gradient(radius)
    aside = jnp.hypot(x, y)
    distance = jnp.sqrt(x * x + y * y + z * z)
    cone = jnp.where(radius < distance, jnp.arcsin(radius / distance), jnp.pi)
    half_turn = jnp.where(radius < aside, jnp.arcsin(radius / aside), jnp.pi)
    return jnp.arctan2(aside, z), jnp.arctan2(y, x), cone, half_turn


def fan(axes: Array, theta: Array, azimuth: Array, half_turn: Array, count: int) -> Array:
    """Unit vectors (len(theta), count, 3) at the polar angles ``theta``, within ``half_turn`` of ``azimuth``."""
    # Equal steps are spectrally accurate, whether the range is a turn or ends in tails.
    phi = azimuth + half_turn * (2 * np.arange(count) + 1 - count) / count
    ring = jnp.cos(phi)[:, None] * axes[0] + jnp.sin(phi)[:, None] * axes[1]
    return jnp.sin(theta)[:, None, None] * ring + jnp.cos(theta)[:, None, None] * axes[2]


def chords(directions: Array, v_min: Array, v_lab: Array, v_esc: Array) -> tuple[Array, Array]:
    """The lab speeds, above ``v_min``, between which each ray is bound. They are equal if there are none."""
    along = jnp.sum(directions * v_lab, axis=-1)
    square = along**2 + v_esc**2 - jnp.sum(v_lab**2)
    half_chord = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
    near = jnp.maximum(-along - half_chord, v_min)
    return near, jnp.maximum(-along + half_chord, near)


def _polar_rule(v_min: Array, speed: Array, v_esc: Array, low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """2 x ``count`` polar angles from ``low`` to ``high``, and their weights, for the rays that have a chord."""
    outside = speed > v_esc
    grazing = jnp.arcsin(jnp.where(outside, v_esc / jnp.maximum(speed, v_esc), 0.5))
    v_min, speed, v_esc, edge = stop_gradient((v_min, speed, v_esc, grazing))
    # At this angle a ray meets the cut at v_min: on its way out, or, from a lab outside, perhaps on its way in.
    cosine = (v_min**2 + speed**2 - v_esc**2) / (2 * speed * jnp.maximum(v_min, 1e-9))
    crossing = jnp.arccos(jnp.clip(cosine, -1.0, 1.0))
    entering = v_min**2 < speed**2 - v_esc**2
    last = jnp.maximum(jnp.minimum(high, jnp.where(entering, edge, crossing)), low)
    # The chords have a kink there, and nearly have one at a right angle for a lab just inside the cut.
    kink = jnp.where(entering, crossing, jnp.pi / 2)
    middle = jnp.where((low < kink) & (kink < last), kink, (low + last) / 2)
    breaks = jnp.stack([low, middle, last])
    # A chord vanishes as a square root at the grazing angle, and is smooth in psi, where theta = grazing x sin(psi).
    breaks = jnp.where(outside, jnp.arcsin(jnp.minimum(breaks / edge, 1.0)), breaks)
    psi, weights = (x.ravel() for x in gauss(count, breaks[:-1], breaks[1:]))
    return jnp.where(outside, grazing * jnp.sin(psi), psi), jnp.where(outside, grazing * jnp.cos(psi), 1.0) * weights


def rays(v_min: Array, v_lab: Array, v_esc: Array, order: int, centre: Array, radius: Array) -> Rays:
    """For one ``v_min`` and ``v_lab`` (3,), and an integrand that is zero at lab speed ``v_min``.

    The rays cover the ball of this ``radius`` about the Galactic velocity ``centre``, and resolve the ``order``.
    """
    speed, axes = axes_to_origin(v_lab)
    axes = jnp.where(speed > v_esc, axes, stop_gradient(axes))  # only the grazing rays need follow the lab
    polar, azimuth, cone, half_turn = view_of_ball(axes, centre - v_lab, radius)
    # From a lab near the cut, the far end of a chord turns twice as fast as the ray, and needs the extra nodes.
    theta, weights = _polar_rule(v_min, speed, v_esc, jnp.maximum(polar - cone, 0.0), polar + cone, 3 * order // 2)
    count = 2 * order + 8
    directions = fan(axes, theta, azimuth, half_turn, count)
    solid_angles = weights * jnp.sin(theta) * 2 * half_turn / count
    return Rays(directions, solid_angles[:, None], *chords(directions, v_min, v_lab, v_esc))
