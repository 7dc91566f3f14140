"""Debris flow: tidally stripped matter with one typical speed and no preferred direction."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.quadrature import gauss
from fbjax.basis.distribution import cosine_limit, plane_coordinates
from fbjax.halo.base import FormulaHalo, draw_inside, resolving_order
from fbjax.halo.isotropic import transverse_speed_of_shells


class DebrisFlow(FormulaHalo):
    """An isotropic shell, g(v) proportional to exp(-(|v| - speed)^2 / (2 dispersion^2)) for |v| < v_esc, of unit norm.

    All are in km/s. Debris in the Via Lactea II simulation peaks at 340 km/s (Lisanti and Spergel, arXiv:1105.4166);
    the default thickness is only a choice. ``order`` is as for `GaussianHalo`.
    """

    speed: Array
    dispersion: Array
    v_esc: Array
    order: int = eqx.field(static=True, default=48)

    def __init__(
        self,
        speed: ArrayLike = 340.0,
        dispersion: ArrayLike = 50.0,
        v_esc: ArrayLike = 544.0,
        *,
        order: int | None = None,
    ):
        self.speed = _checks.positive(speed, "speed", "km/s", ())
        self.dispersion = _checks.positive(dispersion, "dispersion", "km/s", ())
        self.v_esc = _checks.positive(v_esc, "v_esc", "km/s", ())
        if _checks.is_concrete(self.v_esc):
            limit = float(self.v_esc)
            for name, value in (("speed", self.speed), ("dispersion", self.dispersion)):
                _checks.require(value, name, lambda x: x < limit, f"below v_esc = {limit:g} km/s")
        self.order = resolving_order(order, self.v_esc, self.dispersion, floor=48)

    @property
    def narrowest(self) -> Array:
        """The shell's thickness, km/s."""
        return self.dispersion

    def _density(self, v: Array) -> Array:
        square = jnp.sum(v**2, axis=-1)
        speed = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
        return jnp.where(speed < self.v_esc, self._shell(speed), 0.0) / self._norm()

    def _radon(self, w: Array, direction: Array) -> Array:
        return self._profile(jnp.broadcast_arrays(w, direction[..., 0])[0])

    def _mean_inverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        v_min, speed = jnp.broadcast_arrays(v_min, jnp.sqrt(jnp.maximum(jnp.sum(v_lab**2, axis=-1), 1e-12)))
        limits = -cosine_limit(-v_min, speed, self.v_esc), cosine_limit(v_min, speed, self.v_esc)
        cosines, weights = gauss(2 * self.order, *limits)
        return jnp.sum(weights * self._profile(v_min[..., None] + speed[..., None] * cosines), axis=-1)

    def _transverse_radon(self, v_min: Array, direction: Array, v_lab: Array) -> Array:
        w, across = plane_coordinates(v_min, direction, v_lab)
        return self._spread(w) + jnp.sum(across**2, axis=-1) * self._profile(w)

    def _mean_transverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        return transverse_speed_of_shells(self._shell, self.v_esc, self.order + 8, v_min, v_lab) / self._norm()

    def _sample(self, key: Array, n: int) -> Array:
        top = jnp.minimum(self.v_esc, self.speed + 9 * self.dispersion)

        def propose(key: Array) -> Array:
            keys = jax.random.split(key, 3)
            speed = self.speed + self.dispersion * jax.random.normal(keys[0], (n, 1))
            kept = top * jnp.sqrt(jax.random.uniform(keys[1], (n, 1))) < speed  # with the shell's weight, speed^2
            v = jax.random.normal(keys[2], (n, 3))
            return jnp.where(kept, speed * v / jnp.linalg.norm(v, axis=-1, keepdims=True), jnp.inf)

        return draw_inside(key, n, self.v_esc, propose)

    def _shell(self, speed: Array) -> Array:
        return jnp.exp(-0.5 * ((speed - self.speed) / self.dispersion) ** 2)

    def _area(self, low: Array) -> Array:
        """The integral of the shell's profile from ``low`` to v_esc."""
        scale = math.sqrt(2) * self.dispersion
        tails = erfc((low - self.speed) / scale) - erfc((self.v_esc - self.speed) / scale)
        return math.sqrt(math.pi) / 2 * scale * tails

    def _norm(self) -> Array:
        zero = jnp.zeros(())
        ends = self.speed * self._shell(zero) - (self.v_esc + self.speed) * self._shell(self.v_esc)
        return 4 * math.pi * ((self.speed**2 + self.dispersion**2) * self._area(zero) + self.dispersion**2 * ends)

    def _spread(self, w: Array) -> Array:
        """The transverse Radon transform at rest, 2 pi times the integral of v (v^2 - w^2) g(v) from |w| to v_esc."""
        low = jnp.abs(w)

        def ends(power: int) -> Array:
            inner, outer = ((v - self.speed) ** power * self._shell(v) for v in (low, self.v_esc))
            return self.dispersion**2 * (inner - outer)

        # The moments of the shell's profile in v - speed.
        zeroth = self._area(low)
        first = ends(0)
        second = ends(1) + self.dispersion**2 * zeroth
        third = ends(2) + 2 * self.dispersion**2 * first
        gap = self.speed**2 - w**2
        value = third + 3 * self.speed * second + (2 * self.speed**2 + gap) * first + self.speed * gap * zeroth
        return 2 * math.pi * jnp.where(low < self.v_esc, jnp.maximum(value, 0.0), 0.0) / self._norm()

    def _profile(self, w: Array) -> Array:
        """The Radon transform, 2 pi times the integral of v g(v) from |w| to v_esc."""
        low = jnp.abs(w)
        value = self.speed * self._area(low) + self.dispersion**2 * (self._shell(low) - self._shell(self.v_esc))
        return 2 * math.pi * jnp.where(low < self.v_esc, jnp.maximum(value, 0.0), 0.0) / self._norm()
