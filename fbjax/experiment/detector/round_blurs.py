"""The shapes of an angular blur: one von Mises-Fisher distribution, a sum of them, or any that is round."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial.legendre import legvander

from fbjax import _checks
from fbjax._numerics.polynomials import legendre_rows
from fbjax._numerics.quadrature import gauss
from fbjax.experiment.detector.curves import (
    Concentration,
    PerEvent,
    Table,
    TwoEnergies,
    as_curve,
    curve_at,
    unwrapped,
    value_at,
)

SHARP = 1e12  # the kappa that stands for no blur


class RoundBlur(eqx.Module):
    """An angular resolution of any round shape, the same at all energies.

    Args:
        angle: (K,) rising angles between the true and measured directions, from 0 to 180 degrees.
        density: (K,) the probability per steradian at those angles, with any norm. A histogram of angles must first be
            divided by each bin's solid angle. Straight lines join the rows. The first value holds down to no angle, and
            beyond the last row the density is zero.

    Example:
        >>> import fbjax as fb
        >>> blur = fb.RoundBlur([0.0, 10.0, 25.0, 90.0], [1.0, 0.7, 0.05, 0.0])  # a core with a tail
        >>> response = fb.Response(angular_resolution=blur)
    """

    angle: Array
    density: Array

    def __init__(self, angle: ArrayLike, density: ArrayLike):
        name = "a RoundBlur's angle"
        self.angle = _checks.non_negative(angle, name, "deg")
        if self.angle.ndim != 1 or self.angle.size < 2:
            raise ValueError(f"{name} must be a list of at least 2 values, got shape {self.angle.shape}")
        _checks.require(self.angle, name, lambda x: x <= 180, "at most 180 degrees")
        _checks.require(self.angle, name, lambda x: np.diff(x, prepend=-1) > 0, "increasing")
        unit = "1/sr" if getattr(density, "unit", "") != "" else ""
        self.density = _checks.non_negative(density, "a RoundBlur's density", unit, self.angle.shape)
        if _checks.is_concrete(self.density) and not np.asarray(self.density).any():
            raise ValueError("a RoundBlur's density must not be zero at every angle")


class BlurMixture(eqx.Module):
    """An angular resolution that is a sum of von Mises-Fisher parts, such as a core and a tail.

    Each width and each fraction is a constant, a `Table`, a JAX function of the true energy in keV, or `Measured`.

    Args:
        widths: (J,) each part's sigma in degrees, with kappa = 1 / sigma^2, or its `Concentration`.
        fractions: (J,) the share of the recoils in each part. They are divided by their sum at each energy, and are
            equal wherever all are zero.

    Example:
        >>> import fbjax as fb
        >>> core = fb.Table([5.0, 50.0], [30.0, 12.0], hold_ends=True)
        >>> response = fb.Response(angular_resolution=fb.BlurMixture([core, 60.0], [0.8, 0.2]))
    """

    widths: tuple[Any, ...]
    fractions: tuple[Any, ...]

    def __init__(self, widths: Iterable[Any], fractions: Iterable[Any]):
        self.widths = _parts(widths, "a BlurMixture's widths", "deg")
        self.fractions = _parts(fractions, "a BlurMixture's fractions", "")
        if not self.widths or len(self.widths) != len(self.fractions):
            given = f"{len(self.widths)} widths and {len(self.fractions)} fractions"
            raise ValueError(f"a BlurMixture needs one fraction for each of one or more widths, got {given}")
        constant = all(isinstance(one, Array) for one in self.fractions) and _checks.is_concrete(self.fractions)
        if constant and not any(map(float, self.fractions)):
            raise ValueError("a BlurMixture's fractions must not all be zero")


def _parts(values: Any, name: str, unit: str) -> tuple[Any, ...]:
    if not isinstance(values, list | tuple) and not np.ndim(values):
        raise TypeError(f"{name} must be a list with one entry for each part, got {values!r:.80}")
    parts = tuple(as_curve(value, name, unit) for value in values)
    for curve in map(unwrapped, parts):
        if isinstance(curve, PerEvent) or (isinstance(curve, Concentration) and unit != "deg"):
            raise TypeError(f"{name} cannot hold a {type(curve).__name__}")
        if isinstance(curve, Array | Table):
            _checks.non_negative(curve.values if isinstance(curve, Table) else curve, name)
    return parts


def own_shapes(tree: Any) -> list[RoundBlur | BlurMixture]:
    """The blurs in a pytree that are not one von Mises-Fisher distribution."""

    def is_one(node: Any) -> bool:
        return isinstance(node, RoundBlur | BlurMixture)

    return list(filter(is_one, jax.tree.leaves(tree, is_leaf=is_one)))


def kappa_of(curve: Any, energies: TwoEnergies) -> Array:
    """The concentration of one von Mises-Fisher blur."""
    if isinstance(given := unwrapped(curve), Concentration):
        return curve_at(given.kappa, energies.argument(curve))
    return 1 / jnp.maximum(jnp.radians(value_at(curve, energies)) ** 2, 1 / SHARP)


def part_count(blur: Any) -> int:
    """How many von Mises-Fisher parts a species' blur has."""
    if isinstance(blur, BlurMixture):
        return len(blur.widths)
    return 0 if isinstance(blur, RoundBlur) else 1


def part_kappa(index: int, blur: Any, energies: TwoEnergies) -> Array:
    """The concentration of one part; beyond the last, a harmless one."""
    if index >= part_count(blur):
        return jnp.ones(())
    return kappa_of(blur.widths[index] if isinstance(blur, BlurMixture) else blur, energies)


def part_share(index: int, blur: Any, energies: TwoEnergies) -> Array:
    """The share of the recoils in one part; beyond the last, none."""
    if index >= part_count(blur):
        return jnp.zeros(())
    if not isinstance(blur, BlurMixture):
        return jnp.ones(())
    fractions = [value_at(curve, energies) + 1e-30 for curve in blur.fractions]
    return fractions[index] / sum(fractions)


def round_factors(blur: RoundBlur, degree: int, xp: Any = jnp) -> Any:
    """The mean of P_L(cos angle), (degree + 1,). With ``xp`` as NumPy, nothing is compiled."""
    knots = xp.radians(xp.asarray(blur.angle))
    # A panel ends at each row, and spans at most half a wave of the last polynomial.
    edges = xp.sort(xp.concatenate([knots, knots[-1] * np.linspace(0.0, 1.0, degree + 8)]))
    angle, step = (one.ravel() for one in gauss(6, edges[:-1], edges[1:]))
    chance = step * xp.sin(angle) * xp.interp(angle, knots, xp.asarray(blur.density))
    cosine = xp.cos(angle)
    polynomials = legvander(cosine, degree).T if xp is np else legendre_rows(degree + 1, cosine)
    return xp.sum(chance * polynomials, axis=1) / chance.sum()


def finest_width(blur: RoundBlur) -> float:
    """The sigma, in degrees, of the von Mises-Fisher blur that leaves as much of the harmonics beyond degree 32."""
    left = np.clip(np.abs(round_factors(blur, 64, np)[33:]).max(), 1e-300, 1.0)
    return float(np.degrees(np.sqrt(-2 * np.log(left) / (33 * 34))))
