"""Coherent scattering of a continuum or a line of neutrinos, per unit flux and before any response.

    dsigma/dE = G_F^2 Q_W^2 M F^2 (1 - M E / 2 E_nu^2) / 4 pi        cos(angle) = (1 + M / E_nu) sqrt(E / (2 M + E))

Neutrino energies are in MeV, and recoil energies in keV as everywhere.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.quadrature import gauss
from fbjax.basis.harmonics import legendre
from fbjax.recoil.constants import FERMI_CONSTANT, HBAR_C, KEV, TONNE, YEAR
from fbjax.recoil.form_factors import coherent_form_factor
from fbjax.recoil.target import Target

WEAK_MIXING = 0.2387  # sin^2 of the weak mixing angle at low energy
_STEPS, _MOMENT_STEPS = 4096, 256


def coherent_factor(target: Target, energy: Array) -> Array:
    """G_F^2 Q_W^2 F^2 / 4 pi times the mass fraction, (..., S): times a flux, a rate per tonne year keV."""
    weak_charge = target.mass_numbers - target.charges - (1 - 4 * WEAK_MIXING) * target.charges
    unit = (FERMI_CONSTANT * HBAR_C * 1e-13) ** 2 / (4 * np.pi) * TONNE * YEAR * KEV
    return unit * weak_charge**2 * target.mass_fractions * coherent_form_factor(target, energy)


def recoil_limits(target: Target, incoming: Array) -> tuple[Array, Array]:
    """Zero and 2 E_nu^2 / (M + 2 E_nu), in keV, (..., S)."""
    high = 2e3 * incoming**2 / (1e3 * target.masses + 2 * incoming)
    return jnp.zeros_like(high), high


def _least_incoming(target: Target, energy: Array) -> Array:
    recoil = 1e-3 * jnp.maximum(energy, 1e-30)
    return (recoil + jnp.sqrt(recoil**2 + 2e3 * target.masses * recoil)) / 2


class Continuum(eqx.Module):
    """A spectrum of unit norm from ``start`` to ``endpoint``, in steps that are even in the ``power``-th root."""

    start: Array
    endpoint: Array
    tables: Array  # (3, steps + 1): the spectrum, and the two integrals of `above`
    power: int = eqx.field(static=True)

    def __init__(self, shape: Callable[[np.ndarray], np.ndarray], start: float, endpoint: float, power: int):
        energy = np.minimum(start + (endpoint - start) * np.linspace(0.0, 1.0, _STEPS + 1) ** power, endpoint)
        density = shape(energy)
        density = density / np.trapezoid(density, energy)
        inverse_square = _integral_above(density / np.where(energy > 0, energy, energy[1]) ** 2, energy)
        tables = [density, _integral_above(2 * energy * inverse_square, energy), inverse_square]
        self.start = _checks.finite(start, "start")
        self.endpoint = _checks.finite(endpoint, "endpoint")
        self.tables = _checks.finite(np.array(tables), "spectrum")
        self.power = power

    def edges(self, bins: int) -> Array:
        """Energies (bins + 1,) that are spaced like the steps."""
        return self.start + (self.endpoint - self.start) * np.linspace(0.0, 1.0, bins + 1) ** self.power

    def density(self, incoming: Array) -> Array:
        """Per MeV, at the energies ``incoming`` (...)."""
        return jnp.where(incoming >= self.start, self._lookup(0, incoming), 0.0)

    def above(self, target: Target, energy: Array, least: ArrayLike = 0.0) -> Array:
        """The integral of density x (1 - M E / 2 E_nu^2) over those beyond ``least`` that can give ``energy`` (..., S).

        From e upwards it is that of (1 - e^2 / E_nu^2), plus (e^2 - M E / 2) times that of 1 / E_nu^2: neither cancels.
        """
        lowest = jnp.maximum(_least_incoming(target, energy), jnp.maximum(least, self.start))
        return self._lookup(1, lowest) + (lowest**2 - target.masses * energy / 2) * self._lookup(2, lowest)

    def per_cosine(self, target: Target, energy: Array, cosine: Array) -> Array:
        """The share of `above` per unit of the recoil's ``cosine`` to the neutrinos: with the energy, it fixes E_nu."""
        mass = 1e3 * target.masses
        recoil = 1e-3 * energy
        forward = jnp.maximum(mass * jnp.sqrt(recoil / (2 * mass + recoil)), 1e-30)
        inverse = cosine / forward - 1 / mass  # 1 / E_nu
        incoming = 1 / jnp.maximum(inverse, 0.5 / self.endpoint)
        return self.density(incoming) * (incoming**2 - mass * recoil / 2) / forward

    def mean_legendre(self, target: Target, energy: Array, degree: int) -> Array:
        """(..., S, degree + 1) the mean P_L of the recoil's angle, from a table in the least neutrino energy."""
        mass = 1e3 * target.masses[:, None]
        lowest = self.endpoint * np.linspace(1e-6, 1 - 1e-6, _MOMENT_STEPS + 1)[:, None, None]
        root, weight = gauss(degree + 24, 0.0, 1.0)
        incoming = lowest + (self.endpoint - lowest) * root**2
        weight = weight * root * (self.density(incoming) + 1e-100)
        weight = weight * (1 - (lowest / incoming) ** 2 * mass / (mass + 2 * lowest))
        cosine = (1 / incoming + 1 / mass) / (1 / lowest + 1 / mass)
        table = jnp.einsum("xsk,xskl->xsl", weight / weight.sum(axis=-1, keepdims=True), legendre(degree, cosine))
        row, share = _position(_least_incoming(target, energy) / self.endpoint, _MOMENT_STEPS)
        species = np.arange(len(target.names))
        return (1 - share[..., None]) * table[row, species] + share[..., None] * table[row + 1, species]

    def _lookup(self, index: int, incoming: Array) -> Array:
        fraction = (incoming - self.start) / (self.endpoint - self.start)
        if self.power != 1:
            fraction = jnp.maximum(fraction, 1e-30) ** (1 / self.power)
        row, share = _position(fraction, _STEPS)
        value = (1 - share) * self.tables[index, row] + share * self.tables[index, row + 1]
        return jnp.where(incoming <= self.endpoint, value, 0.0)


class Line(eqx.Module):
    """Neutrinos of one energy, the ``endpoint``. A recoil's energy then fixes its angle."""

    endpoint: Array

    def above(self, target: Target, energy: Array, least: ArrayLike = 0.0) -> Array:
        """As for a `Continuum`."""
        reaches = jnp.maximum(_least_incoming(target, energy), least) <= self.endpoint
        return jnp.where(reaches, 1 - target.masses * energy / (2 * self.endpoint**2), 0.0)

    def mean_legendre(self, target: Target, energy: Array, degree: int) -> Array:
        """As for a `Continuum`."""
        mass = 1e3 * target.masses
        recoil = 1e-3 * jnp.maximum(energy, 1e-30)
        cosine = (1 + mass / self.endpoint) * jnp.sqrt(recoil / (2 * mass + recoil))
        return legendre(degree, jnp.minimum(cosine, 1.0))

    def recoil_at(self, target: Target, cosine: Array) -> tuple[Array, Array]:
        """The energy (..., S) of a recoil at ``cosine`` (..., 1) to the neutrinos, and its derivative by that."""
        mass = 1e3 * target.masses
        reach = (self.endpoint / (mass + self.endpoint)) ** 2
        rest = 1 - reach * cosine**2
        return 2e3 * mass * reach * cosine**2 / rest, 4e3 * mass * reach * cosine / rest**2


def _position(fraction: Array, steps: int) -> tuple[Array, Array]:
    """The row of an even table that lies below ``fraction`` of its length, and the share of the next."""
    x = jnp.clip(fraction, 0.0, 1.0) * steps
    row = jnp.minimum(x.astype(int), steps - 1)
    return row, x - row


def _integral_above(values: np.ndarray, energy: np.ndarray) -> np.ndarray:
    pieces = (values[1:] + values[:-1]) / 2 * np.diff(energy)
    return np.append(np.cumsum(pieces[::-1])[::-1], 0.0)
