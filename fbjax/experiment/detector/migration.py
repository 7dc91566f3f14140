"""How far recoils migrate in measured energy, when the resolution's width changes with the energy."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.experiment.detector.curves import LEAST_ENERGY, MOST_ENERGY


def means_within_reach(
    width_at_mean: Callable[[Array], Array], measured: Array, reach: Array, probes: tuple[Array, Array] | None
) -> Array:
    """The least and greatest mean measured energy, (2, ..., S), with |mean - ``measured``| < ``reach`` x sigma.

    Widths are fractions of the mean. ``probes`` are means and widths (K, ..., S) that may lie in a band of their own.
    """

    # Iterating mean = measured -+ reach x sigma moves outwards, and to within 8% of the reach in 12 steps.
    def widen(_: int, ends: Array) -> Array:
        spread = jnp.broadcast_to(reach * width_at_mean(ends), ends.shape)
        moved = jnp.stack([measured / (1 + spread[0]), measured + spread[1] * ends[1]])
        moved = jnp.clip(moved, LEAST_ENERGY, MOST_ENERGY)
        return moved if probes is None else _hull(ends, moved[0], moved[1])

    ends = jnp.stack([measured, measured])
    if probes is not None:
        mean, width = probes
        origins = jnp.where(jnp.abs(mean - measured) < reach * width * mean, mean, measured)
        ends = _hull(ends, origins.min(axis=0), origins.max(axis=0))
    return jax.lax.fori_loop(0, 12, widen, ends)


def _hull(ends: Array, low: Array, high: Array) -> Array:
    """The range ``ends`` (2, ...), stretched to hold ``low`` and ``high``."""
    return jnp.stack([jnp.minimum(low, ends[0]), jnp.maximum(high, ends[1])])
