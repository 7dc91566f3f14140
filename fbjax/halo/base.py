"""What the halos of this layer share: checked and compiled calls, the order that resolves them, and exact draws."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.basis.distribution import Halo, radon_arguments, speed_arguments, transverse_arguments

_ORDERS = (16, 24, 32, 48, 64, 96, 128, 192, 256)
# Constructors refuse a halo that accepts less than this share of its proposals.
LEAST_ACCEPTANCE = 1e-3
_MOST_ROUNDS = 100_000


@eqx.filter_jit
def _compiled(halo: Halo, formula: str, *arguments: Array | int) -> Array:
    return getattr(halo, formula)(*arguments)


class FormulaHalo(Halo):
    """A halo defined by pure formulas of checked arrays."""

    def density(self, v: ArrayLike) -> Array:
        """g(v) in (km/s)^-3, for Galactic velocities (..., 3) in km/s."""
        return _compiled(self, "_density", _checks.vectors(v, "v"))

    def radon(self, w: ArrayLike, direction: ArrayLike) -> Array:
        """The integral of g over the plane v . direction = w, in (km/s)^-1; w (...,) in km/s, direction (..., 3)."""
        return _compiled(self, "_radon", *radon_arguments(w, direction))

    def mean_inverse_speed(self, v_min: ArrayLike, v_lab: ArrayLike) -> Array:
        """The integral of g(v) / |v - v_lab| over |v - v_lab| > v_min, in (km/s)^-1; v_min (...,), v_lab (..., 3)."""
        return _compiled(self, "_mean_inverse_speed", *speed_arguments(v_min, v_lab))

    def transverse_radon(self, v_min: ArrayLike, direction: ArrayLike, v_lab: ArrayLike) -> Array:
        return _compiled(self, "_transverse_radon", *transverse_arguments(v_min, direction, v_lab))

    def mean_transverse_speed(self, v_min: ArrayLike, v_lab: ArrayLike) -> Array:
        return _compiled(self, "_mean_transverse_speed", *speed_arguments(v_min, v_lab))

    def sample(self, key: Array, n: int) -> Array:
        """``n`` independent Galactic velocities, (n, 3) in km/s."""
        return _compiled(self, "_sample", key, _checks.integer(n, "n"))

    @abc.abstractmethod
    def _density(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def _radon(self, w: Array, direction: Array) -> Array: ...

    def _mean_inverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        return Halo.mean_inverse_speed(self, v_min, v_lab)

    def _transverse_radon(self, v_min: Array, direction: Array, v_lab: Array) -> Array:
        return Halo.transverse_radon(self, v_min, direction, v_lab)

    def _mean_transverse_speed(self, v_min: Array, v_lab: Array) -> Array:
        return Halo.mean_transverse_speed(self, v_min, v_lab)

    @abc.abstractmethod
    def _sample(self, key: Array, n: int) -> Array: ...


def resolving_order(order: int | None, v_esc: Any, width: Any, floor: int, spread: float = 1.0) -> int:
    """``order`` if given, else the first step from ``floor`` up that reaches 3 v_esc / (spread x width).

    The order is static. The floor is generous so that all the usual values share one compilation, and so that a
    width that is traced, or later varied by a fit, is still resolved.
    """
    if order is not None:
        return _checks.integer(order, "order", 4, 1024)
    if not _checks.is_concrete(v_esc, width):
        return floor
    needed = max(floor, 3 * float(v_esc) / (spread * np.min(np.asarray(width))))
    return next((step for step in _ORDERS if step >= needed), _ORDERS[-1])


def draw_inside(key: Array, n: int, v_esc: Array, propose: Callable[[Array], Array]) -> Array:
    """The first ``n`` velocities slower than ``v_esc`` from repeated calls of ``propose(key)`` -> (n, 3).

    The loop is bounded, since traced parameters escape the constructor's check; rows left unfilled are NaN.
    """

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, filled, kept = state
        v = propose(jax.random.fold_in(key, rounds))
        inside = jnp.sum(v**2, axis=-1) < v_esc**2
        rows = jnp.where(inside, filled + jnp.cumsum(inside) - 1, n)
        return rounds + 1, filled + jnp.sum(inside), kept.at[rows].set(v, mode="drop")

    start = jnp.zeros((), int), jnp.zeros((), int), jnp.full((n, 3), jnp.nan, float)
    return jax.lax.while_loop(lambda state: (state[1] < n) & (state[0] < _MOST_ROUNDS), add, start)[2]
