"""The functions that an analysis file can state. Unlike a user's own, they are data, so a result file can hold them."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.experiment.detector.curves import Table
from fbjax.recoil.constants import KEV


class ResolutionTerms(eqx.Module):
    """A fractional energy resolution sigma / E, where sigma^2 = noise^2 + stochastic^2 E + constant^2 E^2, in keV."""

    noise: Array
    stochastic: Array
    constant: Array

    def __init__(self, noise: ArrayLike = 0.0, stochastic: ArrayLike = 0.0, constant: ArrayLike = 0.0):
        self.noise = _checks.non_negative(noise, "noise", "keV", ())
        self.stochastic = _checks.non_negative(stochastic, "stochastic", "", ())
        self.constant = _checks.non_negative(constant, "constant", "", ())

    def __call__(self, energy: Array) -> Array:
        energy = jnp.maximum(energy, 1e-9)
        return jnp.sqrt((self.noise / energy) ** 2 + self.stochastic**2 / energy + self.constant**2)


class SaturatingQuenching(eqx.Module):
    """A quenching Q = g / (1 + g), where g = a (E + b E^c) and E is in keV: Lindhard's form, as fitted to a gas."""

    a: Array
    b: Array
    c: Array

    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike):
        self.a = _checks.positive(a, "a", "", ())
        self.b = _checks.non_negative(b, "b", "", ())
        self.c = _checks.non_negative(c, "c", "", ())

    def __call__(self, energy: Array) -> Array:
        energy = jnp.maximum(energy, 1e-9)
        g = self.a * (energy + self.b * energy**self.c)
        return g / (1 + g)


class FormFactorTables(eqx.Module):
    """F^2 from a table for each isotope of a target, against the momentum transfer in keV."""

    tables: tuple[Table, ...]

    def __init__(self, tables: Sequence[Table]):
        self.tables = tuple(tables)
        for table in self.tables:
            _checks.require(table.values, "a squared form factor", lambda x: x >= 0, "zero or positive")

    def __call__(self, momentum: Array, mass_number: Array) -> Array:
        momentum = jnp.broadcast_to(momentum, (*momentum.shape[:-1], len(self.tables))) / KEV
        return jnp.stack([table.held(momentum[..., i]) for i, table in enumerate(self.tables)], axis=-1)


class CouplingTable(eqx.Module):
    """An operator's coupling, in GeV^-2, from a ``table`` against the momentum transfer in keV."""

    table: Table

    def __call__(self, momentum: Array) -> Array:
        return self.table.held(momentum / KEV)


class Lobe(eqx.Module):
    """A ``spectrum`` per tonne year keV, spread about a ``direction`` with a von Mises-Fisher ``width`` in degrees."""

    spectrum: Table
    direction: Array
    width: Array

    def __init__(self, spectrum: Table, direction: ArrayLike, width: ArrayLike):
        self.spectrum, self.direction = spectrum, _checks.directions(_checks.finite(direction, "direction", "", (3,)))
        self.width = _checks.finite(width, "width", "deg", ())
        _checks.require(
            self.width, "width", lambda x: x >= 10, "10 degrees or more, which a background's count resolves"
        )

    def __call__(self, energy: Array, direction: Array) -> Array:
        kappa = jnp.radians(self.width) ** -2
        peak = kappa / (-2 * jnp.pi * jnp.expm1(-2 * kappa))
        return self.spectrum.held(energy) * peak * jnp.exp(kappa * (direction @ self.direction - 1))
