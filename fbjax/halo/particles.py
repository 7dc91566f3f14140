"""A discrete set of velocities, such as stars or simulation particles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import broadcast_points
from fbjax.halo.base import FormulaHalo

_NOT_SMOOTH = (
    "a ParticleHalo has no {}, being a set of points: smooth it with basis.project_samples(velocities, weights)"
)


class ParticleHalo(FormulaHalo):
    """g(v) = sum of weights x delta(v - velocities), normalised by the weight slower than ``v_esc``.

    ``velocities`` are (N, 3) in km/s on Galactic axes, and ``weights`` (N,) default to equal. Recoils can be simulated
    from the particles themselves, and `mean_inverse_speed` and `mean_transverse_speed` are exact. `density`, `radon`
    and `transverse_radon` do not exist.
    """

    velocities: Array
    weights: Array
    v_esc: Array

    def __init__(self, velocities: ArrayLike, weights: ArrayLike | None = None, v_esc: ArrayLike = 544.0):
        self.velocities = _checks.vectors(velocities, "velocities")
        if self.velocities.ndim != 2:
            raise ValueError(f"velocities must have shape (N, 3), got {self.velocities.shape}")
        count = len(self.velocities)
        self.weights = _checks.non_negative(np.ones(count) if weights is None else weights, "weights", shape=(count,))
        self.v_esc = _checks.positive(v_esc, "v_esc", "km/s", ())
        if _checks.is_concrete(self.velocities, self.weights, self.v_esc):
            _report_unbound(np.linalg.norm(self.velocities, axis=-1), np.asarray(self.weights), float(self.v_esc))

    def _density(self, v: Array) -> Array:
        raise TypeError(_NOT_SMOOTH.format("density"))

    def _radon(self, w: Array, direction: Array) -> Array:
        raise TypeError(_NOT_SMOOTH.format("Radon transform"))

    def _transverse_radon(self, v_min: Array, direction: Array, v_lab: Array) -> Array:
        raise TypeError(_NOT_SMOOTH.format("transverse Radon transform"))

    def _mean_inverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        return self._mean_over_speed(lambda excess: 1.0, v_min, v_lab)

    def _mean_transverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        return self._mean_over_speed(lambda excess: excess, v_min, v_lab)

    def _mean_over_speed(self, factor: Callable[[Array], ArrayLike], v_min: Array, v_lab: Array) -> Array:
        """The weighted sum of factor(u^2 - v_min^2) / u over the particles whose lab speed u exceeds v_min."""
        shares = self._shares()

        def total(pair: tuple[Array, Array]) -> Array:
            square = jnp.sum((self.velocities - pair[1]) ** 2, axis=-1)
            fast = square > pair[0] ** 2
            terms = shares * factor(square - pair[0] ** 2) * jax.lax.rsqrt(jnp.where(fast, square, 1.0))
            return jnp.sum(jnp.where(fast, terms, 0.0))

        shape, pairs = broadcast_points(v_min, v_lab)
        return jax.lax.map(total, pairs).reshape(shape)

    def _sample(self, key: Array, n: int) -> Array:
        return jax.random.choice(key, self.velocities, (n,), p=self._shares())

    def _shares(self) -> Array:
        bound = jnp.where(jnp.sum(self.velocities**2, axis=-1) < self.v_esc**2, self.weights, 0.0)
        return bound / jnp.sum(bound)


def _report_unbound(speeds: np.ndarray, weights: np.ndarray, v_esc: float) -> None:
    unbound = speeds >= v_esc
    if not weights[~unbound].sum() > 0:
        raise ValueError(f"none of the {len(speeds)} particles has weight and is slower than v_esc = {v_esc} km/s")
    if (lost := weights[unbound].sum() / weights.sum()) > 0:
        message = f"{unbound.sum()} particles, {lost:.3g} of the weight, are beyond v_esc = {v_esc} km/s and left out"
        _checks.warn(message)
