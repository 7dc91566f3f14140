"""How the Sun's gravity bends the path of a particle on its way to the Earth."""

import jax.numpy as jnp
from jax import Array

GM_SUN = 1.327_124_400_4e11  # km^3/s^2


def incoming_direction(direction: Array, far_speed: Array, outward: Array, potential: Array) -> Array:
    """The direction far from the Sun of a particle that arrives along ``direction``, where GM/r is ``potential``.

    It follows from the conservation of the Laplace-Runge-Lenz vector. Speeds have a last axis of length 1.
    """
    v = jnp.sqrt(far_speed**2 + 2 * potential) * direction
    lag = far_speed - jnp.sum(v * outward, axis=-1, keepdims=True)
    return (lag * v + potential * outward) / (far_speed * lag + potential)


def outward_and_potential(position: Array) -> tuple[Array, Array]:
    distance = jnp.linalg.norm(position, axis=-1, keepdims=True)
    return position / distance, GM_SUN / distance


def far_velocity(v: Array, position: Array, sun_velocity: Array) -> tuple[Array, Array]:
    """The velocity far from the Sun of a particle with velocity ``v`` (..., 3) at ``position`` (km from the Sun).

    Both are Galactic, in km/s. The second result (...) says where the orbit is bound to the Sun, and so has none.
    """
    outward, potential = outward_and_potential(position)
    relative = v - sun_velocity
    excess = jnp.sum(relative**2, axis=-1, keepdims=True) - 2 * potential
    far_speed = jnp.sqrt(jnp.where(excess > 0, excess, 1.0))
    incoming = incoming_direction(relative / jnp.sqrt(far_speed**2 + 2 * potential), far_speed, outward, potential)
    return sun_velocity + far_speed * incoming, excess[..., 0] <= 0
