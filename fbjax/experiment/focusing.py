"""Gravitational focusing by the Sun: the orbits, and what they add to the density at the Earth.

By Liouville's theorem the distribution at the Earth is g at the velocity that the particle had far from the Sun.
Orbits bound to the Sun are empty.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics.quadrature import frame, gauss
from fbjax.basis.distribution import Halo, warn_if_unresolved
from fbjax.experiment.sources import Source, sources
from fbjax.recoil.deflection import incoming_direction, outward_and_potential
from fbjax.recoil.earth import SUN_VELOCITY, Ephemeris
from fbjax.recoil.times import to_seconds


def _reach(direction: Array, sun_velocity: Array, v_esc: Array) -> Array:
    """The speed relative to the Sun, along ``direction``, at which a particle escapes the Galaxy."""
    along = jnp.sum(direction * sun_velocity, axis=-1, keepdims=True)
    return jnp.maximum(jnp.sqrt(jnp.maximum(v_esc**2 - jnp.sum(sun_velocity**2) + along**2, 1.0)) - along, 1.0)


def integrate_excess(
    source: Source, position: Array, sun_velocity: Array, degree: int, project: Callable[[Array, Array, Array], Array]
) -> Array:
    """Integrate the focused distribution less the unfocused one over the velocities relative to the Sun.

    Rays start at the Sun's velocity and end at the escape cut, so that neither it nor the empty bound orbits spoil the
    quadrature. They crowd round the line behind the Sun, where deflections are large.

    Args:
        source: the distribution far from the Sun.
        position: (3,) km from the Sun.
        sun_velocity: (3,) km/s.
        degree: that of the functions which ``project`` integrates against.
        project: sums a ring of rays, given their directions (A, 3), speeds (A, R) and masses (A, R, ...).
    """
    outward, potential = outward_and_potential(position)
    axes, count = frame(outward), source.order + degree + 4
    azimuth = 2 * np.pi * np.arange(count) / count
    across = np.cos(azimuth)[:, None] * axes[0] + np.sin(azimuth)[:, None] * axes[1]
    fraction, share = gauss(source.order + degree + 8, 0.0, 1.0)

    def ring(angle: Array, solid_angle: Array) -> Array:
        direction = jnp.cos(angle) * outward + jnp.sin(angle) * across
        plain = _reach(direction, sun_velocity, source.v_esc)

        def refine(_: int, end: Array) -> Array:
            return _reach(incoming_direction(direction, end, outward, potential), sun_velocity, source.v_esc)

        end = jax.lax.fori_loop(0, 6, refine, plain)
        far, speed = end * fraction, jnp.sqrt((end * fraction) ** 2 + 2 * potential)
        bent = far[..., None] * incoming_direction(direction[:, None], far[..., None], outward, potential)
        velocities = jnp.concatenate([bent, (plain * fraction)[..., None] * direction[:, None]], axis=1)
        volume = solid_angle * jnp.concatenate([speed * far * end * share, -(plain**3) * fraction**2 * share], axis=1)
        density = source.density(sun_velocity + velocities)
        mass = density * volume.reshape(volume.shape + (1,) * (density.ndim - 2))
        return project(direction, jnp.concatenate([speed, plain * fraction], axis=1), mass)

    x, weight = gauss(source.order + degree + 12, 0.0, 1.0)
    angle = np.pi * x**1.5
    rings = angle, 1.5 * np.pi * np.sqrt(x) * weight * np.sin(angle) * 2 * np.pi / count
    zero = jnp.zeros(jax.eval_shape(ring, angle[0], weight[0]).shape)
    return jax.lax.scan(lambda total, node: (total + jax.checkpoint(ring)(*node), None), zero, rings)[0]


def focused_density(halo: Halo, time: Any, sun_velocity: Any = SUN_VELOCITY) -> Array:
    """The density at the Earth at ``time`` (...), over that far from the Sun, for a halo of unit norm."""
    warn_if_unresolved(halo, "the focused density")
    seconds = to_seconds(time)
    ephemeris = Ephemeris(seconds.min(), seconds.max())
    sun_velocity = _checks.finite(sun_velocity, "sun_velocity", "km/s", (3,))
    return _focused_density(halo, ephemeris, seconds.ravel(), sun_velocity).reshape(seconds.shape)


@eqx.filter_jit
def _focused_density(halo: Halo, ephemeris: Ephemeris, seconds: Array, sun_velocity: Array) -> Array:
    def ratio(position: Array) -> Array:
        excess = [
            weight * integrate_excess(source, position, sun_velocity, 16, lambda _, __, mass: mass.sum())
            for weight, source in sources(halo)
        ]
        return 1 + jnp.stack(excess).sum()

    return jax.lax.map(ratio, ephemeris.position(seconds))
