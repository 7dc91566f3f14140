"""Quenching: a recoil of energy E gives the signal of an electron of energy Q(E) E, which is measured in keVee."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.experiment.detector.curves import LEAST_ENERGY, MOST_ENERGY, Table, by_species, curve_at, sampled
from fbjax.recoil.target import Target

_LEAST_FACTOR = 1e-18  # in place of one that underflows, far below any threshold
_TRIED = np.geomspace(1e-3, 1e4, 2048)  # keV, where a function must be positive and rise
_LONGEST_STEP = 2.0  # in log E, which keeps the search away from energies that a formula was never meant for
_MOST_STEPS = 100


class Lindhard(eqx.Module):
    """Lindhard's quenching, for a nucleus that stops among its own kind. It is poor for a mixture of gases.

    Q = k g / (1 + k g), with g = 3 e^0.15 + 0.7 e^0.6 + e and e = 11.5 Z^(-7/3) E / keV.

    Args:
        k: a positive number. The default is 0.133 Z^(2/3) / A^(1/2), for each isotope.

    Example:
        >>> import fbjax as fb
        >>> response = fb.Response(quenching=fb.Lindhard(k=0.157))
        >>> print(response.measured_energy(fb.Target("Ge74"), 10.0).round(2), response.unit)
        [2.34] keVee
    """

    k: Array | None

    def __init__(self, k: ArrayLike | None = None):
        self.k = None if k is None else _checks.positive(k, "Lindhard's k", "", ())


def _lindhard(k: Array, charge: Array, energy: Array) -> Array:
    reduced = 11.5 * energy * charge ** (-7 / 3)
    g = 3 * reduced**0.15 + 0.7 * reduced**0.6 + reduced
    return k * g / (1 + k * g)


def _of_nucleus(curve: Any, charge: Any, mass_number: Any) -> Any:
    if not isinstance(curve, Lindhard):
        return curve
    k = 0.133 * charge ** (2 / 3) / np.sqrt(mass_number) if curve.k is None else curve.k
    return jax.tree_util.Partial(_lindhard, k, np.asarray(charge, float))


class Quenching(eqx.Module):
    """The quenching of a target's S isotopes, which lie on the last axis of an energy.

    It is made from one curve for all of them or a list of S, and from a ``scale`` on every Q.
    """

    curves: Any
    scale: Array

    def __init__(self, curves: Any, scale: Array, target: Target):
        nuclei = target.charges, target.mass_numbers
        self.curves = (
            list(map(_of_nucleus, curves, *nuclei)) if isinstance(curves, list) else _of_nucleus(curves, *nuclei)
        )
        self.scale = scale

    @jax.jit
    def factor(self, energy: Array) -> Array:
        """Q at the true ``energy`` (..., S), in keV."""
        # Powers of E have no slope at zero, so Q is held below a tiny energy.
        energy = jnp.clip(energy, LEAST_ENERGY, MOST_ENERGY)
        each = isinstance(self.curves, list)
        factor = by_species(curve_at, self.curves, energy) if each else curve_at(self.curves, energy)
        return self.scale * jnp.where(factor > _LEAST_FACTOR, factor, _LEAST_FACTOR)

    def true_energy(self, measured: Array) -> Array:
        """The E at which Q(E) E is ``measured`` (..., S), in keVee."""
        curves = self.curves if isinstance(self.curves, list) else [self.curves]
        return _inverse(self, measured) if any(map(callable, curves)) else measured / self.factor(measured)


@jax.jit
def _inverse(quenching: Quenching, measured: Array) -> Array:
    """The search is in log E, where Q(E) E is nearly straight. Derivatives of any order come from the equation."""
    wanted = jnp.log(jnp.maximum(measured, LEAST_ENERGY * _LEAST_FACTOR))

    def excess(log_energy: Array) -> Array:
        return log_energy + jnp.log(quenching.factor(jnp.exp(log_energy))) - wanted

    def divide(slope: Callable[[Array], Array], change: Array) -> Array:
        return change / slope(jnp.ones_like(change))

    start = jnp.broadcast_to(jax.lax.stop_gradient(wanted), jax.eval_shape(excess, wanted).shape)
    root = jax.lax.custom_root(excess, start, _rising_root, divide)
    return measured / quenching.factor(jnp.exp(root))


def _rising_root(function: Callable[[Array], Array], start: Array) -> Array:
    """Newton's method for each element, with bisection whenever a step would leave what is known to hold the root."""
    tolerance = 0.1 * np.sqrt(jnp.finfo(start.dtype).eps)  # the error after such a step is its square

    def step(state: tuple) -> tuple:
        turn, x, low, high, moving = state
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low = jnp.where(value < 0, x, low)
        high = jnp.where(value > 0, x, high)
        change = jnp.clip(-value / jnp.where(slope > 1e-6, slope, 1e-6), -_LONGEST_STEP, _LONGEST_STEP)
        settled = ~(jnp.abs(change) > tolerance)
        moved = jnp.where(settled | ((low < x + change) & (x + change < high)), x + change, (low + high) / 2)
        return turn + 1, jnp.where(moving, moved, x), low, high, moving & ~settled & (high - low > tolerance**2)

    def unfinished(state: tuple) -> Array:
        return (state[0] < _MOST_STEPS) & state[-1].any()

    far = jnp.full_like(start, jnp.inf)
    return jax.lax.while_loop(unfinished, step, (0, start, -far, far, jnp.ones(start.shape, bool)))[1]


def require_rising(curve: Any, name: str) -> None:
    """Refuse a quenching unless Q is positive and Q(E) E rises, so that one true energy has each signal."""
    if isinstance(curve, Array):
        _checks.positive(curve, name)
    if isinstance(curve, Table) and _checks.is_concrete(curve):
        energy, factor = np.asarray(curve.energy), np.asarray(curve.values)
        # Between two rows Q(E) E is a parabola. If Q falls, the parabola is least steep at its upper end.
        rises = factor[1:] + energy[1:] * np.diff(factor) / np.diff(energy) > 0
        remedy = ""
    elif callable(curve) and not isinstance(curve, Table) and (values := sampled(curve, _TRIED)) is not None:
        energy, factor = _TRIED, values
        rises = np.diff(energy * factor) > 0
        remedy = ". Beyond the energies for which a formula is meant, hold it with jnp.clip(energy, low, high)"
    else:
        return
    positive = np.isfinite(factor) & ((factor > 0) | ((factor == 0) & (energy == 0)))
    if (bad := np.flatnonzero(~positive)).size:
        raise ValueError(f"{name} must be positive, but is {factor[bad[0]]:.4g} at {energy[bad[0]]:.4g} keV{remedy}")
    if (bad := np.flatnonzero(~rises)).size:
        raise ValueError(
            f"the quenched energy Q(E) E must rise with the true one, but with this {name} it does not between "
            f"{energy[bad[0]]:.4g} and {energy[bad[0] + 1]:.4g} keV{remedy}"
        )
