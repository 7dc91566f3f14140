"""A cold stream, seen from its own rest frame.

There it fills a small ball about the origin, like a halo with a low v_esc through which the laboratory moves quickly.
Rules that span that ball resolve the stream however cold it is, and rates do not depend on the frame.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax.basis.distribution import Halo, radon_arguments
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.run import MAX_EARTH_SPEED, SLOWEST_SUN
from fbjax.experiment.radon.sources import HaloSource, Source

_CLEARANCE = MAX_EARTH_SPEED + 10.0  # km/s


class _Boosted(Halo):
    """``halo`` in the frame that moves with ``centre``."""

    halo: Halo
    centre: Array
    v_esc: Array
    order: int = eqx.field(static=True, default=48)

    def density(self, v: ArrayLike) -> Array:
        return self.halo.density(v + self.centre)

    def radon(self, w: ArrayLike, direction: ArrayLike) -> Array:
        w, direction = radon_arguments(w, direction)
        return self.halo.radon(w + jnp.sum(direction * self.centre, axis=-1), direction)

    def transverse_radon(self, v_min: ArrayLike, direction: ArrayLike, v_lab: ArrayLike) -> Array:
        return self.halo.transverse_radon(v_min, direction, v_lab + self.centre)

    def sample(self, key: Array, n: int) -> Array:
        return self.halo.sample(key, n) - self.centre


def comoving(experiment: Detector, source: Source) -> tuple[Detector, Source]:
    """The same experiment and source, in the frame of the source's core if that is cold."""
    if not isinstance(source, HaloSource) or (core := source.halo.core()) is None:
        return experiment, source
    centre, radius = core.centre, core.radius
    if experiment.run is not None:
        centre, radius = _clear_of_orbit(centre, radius, jax.lax.stop_gradient(experiment.run.sun_velocity))
    cold = core.cold & (radius < source.v_esc)
    centre, radius = jnp.where(cold, centre, 0.0), jnp.where(cold, radius, source.v_esc)
    halo = _Boosted(halo=source.halo, centre=centre, v_esc=radius, order=core.order)
    moved = eqx.tree_at(
        lambda e: e.v_lab if e.run is None else e.run.sun_velocity, experiment, replace_fn=lambda v: v - halo.centre
    )
    return moved, HaloSource(halo, outer_breaks=(0.3, 0.5, 0.7))


def _clear_of_orbit(centre: Array, radius: Array, sun_velocity: Array) -> tuple[Array, Array]:
    """A ball round the given one, for tables that vary smoothly through the year.

    The Earth's velocity must stay well away from its centre, and must not cross its surface.
    """
    offset = centre - sun_velocity
    speed = jnp.linalg.norm(offset)
    away = jnp.where(speed > 1e-6, offset / jnp.maximum(speed, 1e-6), np.array([0.0, 0.0, 1.0]))
    shift = jnp.maximum(SLOWEST_SUN - speed, 0.0)
    speed, radius = speed + shift, radius + shift
    return centre + shift * away, jnp.where(jnp.abs(speed - radius) < _CLEARANCE, speed + _CLEARANCE, radius)
