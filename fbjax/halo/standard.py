"""The standard halo model: an isotropic Maxwellian cut at the escape speed."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf, erfc
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.basis.distribution import plane_coordinates
from fbjax.halo.base import FormulaHalo, draw_inside, resolving_order
from fbjax.halo.isotropic import transverse_speed_of_shells

_ROOT_PI = math.sqrt(math.pi)


class StandardHalo(FormulaHalo):
    """g(v) = exp(-v^2 / v0^2) / (N pi^(3/2) v0^3) for |v| < v_esc, with N such that g integrates to 1.

    ``v0``, the most probable speed, and ``v_esc`` are in km/s. ``order`` overrides the harmonic degree that
    quadratures over this halo resolve.

    Example:
        >>> import fbjax as fb
        >>> halo = fb.StandardHalo(v0=238.0, v_esc=544.0)
        >>> print(halo.speed_distribution([238.0, 600.0]).round(5))  # s/km
        [0.00354 0.     ]
    """

    v0: Array
    v_esc: Array
    order: int = eqx.field(static=True, default=16)

    def __init__(self, v0: ArrayLike = 238.0, v_esc: ArrayLike = 544.0, *, order: int | None = None):
        self.v0 = _checks.positive(v0, "v0", "km/s", ())
        self.v_esc = _checks.positive(v_esc, "v_esc", "km/s", ())
        if _checks.is_concrete(self.v0, self.v_esc) and float(self.v0) > 8 * float(self.v_esc):
            raise ValueError(f"v0 must be at most 8 times v_esc = {self.v_esc} km/s, got {self.v0}")
        self.order = resolving_order(order, self.v_esc, self.v0, floor=16, spread=math.sqrt(0.5))

    def _density(self, v: Array) -> Array:
        square = jnp.sum(v**2, axis=-1)
        value = jnp.exp(-square / self.v0**2) / (self._inside() * (_ROOT_PI * self.v0) ** 3)
        return jnp.where(square < self.v_esc**2, value, 0.0)

    def _radon(self, w: Array, direction: Array) -> Array:
        return self._profile(jnp.broadcast_arrays(w, direction[..., 0])[0])

    def _mean_inverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        # eta is the integral of the Radon profile from v_min - |v_lab| to v_min + |v_lab|, over |v_lab|.
        square = jnp.sum(v_lab**2, axis=-1)
        at_rest = square < jnp.finfo(square.dtype).eps ** (2 / 3) * self.v0**2  # where the difference would cancel
        speed = jnp.sqrt(jnp.where(at_rest, 1.0, square))
        moving = (self._tail(v_min - speed) - self._tail(v_min + speed)) / speed
        return jnp.where(at_rest, 2 * self._profile(v_min), jnp.maximum(moving, 0.0))

    def _transverse_radon(self, v_min: Array, direction: Array, v_lab: Array) -> Array:
        w, across = plane_coordinates(v_min, direction, v_lab)
        depth = jnp.where(jnp.abs(w) < self.v_esc, (self.v_esc - w) * (self.v_esc + w), 0.0) / self.v0**2
        moment = self.v0**2 * _second_gamma(depth) - jnp.sum(across**2, axis=-1) * jnp.expm1(-depth)
        return moment * jnp.exp(-((w / self.v0) ** 2)) / (self._inside() * _ROOT_PI * self.v0)

    def _mean_transverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        def bell(speed: Array) -> Array:
            return jnp.exp(-((speed / self.v0) ** 2))

        total = transverse_speed_of_shells(bell, self.v_esc, self.order + 8, v_min, v_lab)
        return total / (self._inside() * (_ROOT_PI * self.v0) ** 3)

    def _sample(self, key: Array, n: int) -> Array:
        dispersion = self.v0 / math.sqrt(2)
        return draw_inside(key, n, self.v_esc, lambda key: dispersion * jax.random.normal(key, (n, 3)))

    def _inside(self) -> Array:
        """N, the share of the uncut Maxwellian that is bound."""
        z = self.v_esc / self.v0
        return erf(z) - 2 * z * jnp.exp(-(z**2)) / _ROOT_PI

    def _profile(self, w: Array) -> Array:
        """The Radon transform, (exp(-w^2 / v0^2) - exp(-v_esc^2 / v0^2)) / (N sqrt(pi) v0)."""
        value = jnp.exp(-((w / self.v0) ** 2)) - jnp.exp(-((self.v_esc / self.v0) ** 2))
        return jnp.where(jnp.abs(w) < self.v_esc, jnp.maximum(value, 0.0), 0.0) / (self._inside() * _ROOT_PI * self.v0)

    def _tail(self, w: Array) -> Array:
        """The integral of the Radon transform from w to v_esc."""
        z = self.v_esc / self.v0
        x = jnp.clip(w / self.v0, -z, z)
        value = ((erfc(x) - erfc(z)) / 2 - (z - x) * jnp.exp(-(z**2)) / _ROOT_PI) / self._inside()
        return jnp.where(w < self.v_esc, value, 0.0)


def _second_gamma(x: Array) -> Array:
    """The integral of t exp(-t) from 0 to x >= 0, by a series where 1 - (1 + x) exp(-x) cancels."""
    near = x < 0.1
    small = jnp.where(near, x, 0.0)
    series = jnp.zeros_like(x)
    for k in range(11, 1, -1):
        series = series * small + 1 / math.factorial(k)
    return jnp.where(near, small**2 * series * jnp.exp(-x), -jnp.expm1(-x) - x * jnp.exp(-x))
