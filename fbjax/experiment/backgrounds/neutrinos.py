"""Coherent scattering of boron-8 neutrinos, whose recoils point away from the Sun and pass through the response.

Neutrino energies are in MeV, and recoil energies in keV as everywhere.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.quadrature import gauss
from fbjax.basis.harmonics import legendre
from fbjax.experiment.backgrounds.measured import Background
from fbjax.experiment.detector import angular_blur
from fbjax.experiment.detector.detector import Detector, bare
from fbjax.experiment.detector.energy_smearing import count_nodes, event_nodes
from fbjax.experiment.detector.observations import Observations, direction_nodes
from fbjax.recoil.constants import ASTRONOMICAL_UNIT, FERMI_CONSTANT, HBAR_C, KEV, TONNE, YEAR
from fbjax.recoil.form_factors import coherent_form_factor
from fbjax.recoil.target import Target

WEAK_MIXING = 0.2387  # sin^2 of the weak mixing angle at low energy
_FITTED_ENDPOINT, _POOR_TAIL = 15.1, 13.0  # MeV
_STEPS, _MOMENT_STEPS = 4096, 256


class Neutrinos(Background):
    """Not written yet."""


class SolarNeutrinos(Neutrinos):
    """Boron-8 neutrinos, with dsigma/dE = G_F^2 Q_W^2 M F^2 (1 - M E / 2 E_nu^2) / 4 pi.

    With a run, the flux follows the inverse square of the distance to the Sun. A readout with directions needs one.

    Args:
        spectrum: two columns (K, 2), or a pair of lists: neutrino energies in MeV, and a spectrum of any norm that
            falls to zero at both ends. The default, E^2 (15.1 - E)^2.75, is right to 2% of the peak but poor above
            13 MeV, and warns if most of the count comes from there.
        flux: at 1 au, per cm^2 s.

    ``options`` are ``scale``, ``mode`` and ``scale_error``: see `Background`.
    """

    spectrum: Array | None
    flux: Array
    endpoint: Array
    tables: Array  # (3, steps + 1), even in energy: the unit spectrum, and the two integrals of `_rate_above`

    def __init__(self, spectrum: Any = None, flux: ArrayLike = 5.16e6, **options: Any):
        super().__init__(**options)
        self.flux = _checks.non_negative(flux, "flux", "1/(cm2 s)", ())
        self.spectrum = None if spectrum is None else _columns(spectrum)
        endpoint = _FITTED_ENDPOINT if self.spectrum is None else np.asarray(self.spectrum)[-1, 0]
        energy = np.linspace(0.0, endpoint, _STEPS + 1)
        if self.spectrum is None:
            shape = energy**2 * (endpoint - energy) ** 2.75
        else:
            knots, values = np.asarray(self.spectrum).T
            shape = np.interp(energy, knots, values, left=0.0)
        shape = shape / np.trapezoid(shape, energy)
        inverse_square = _integral_above(shape / np.maximum(energy, energy[1]) ** 2, energy)
        tables = [shape, _integral_above(2 * energy * inverse_square, energy), inverse_square]
        self.endpoint, self.tables = _checks.finite(endpoint, "endpoint"), _checks.finite(np.array(tables), "spectrum")

    def flux_at(self, incoming: Array) -> Array:
        """Neutrinos per cm^2 s MeV at 1 au, at the energies ``incoming`` (...) in MeV."""
        return self._lookup(0, incoming)

    def rate(self, experiment: Detector, observations: Observations) -> Array:
        energy, weight = self._nodes(experiment, observations)
        weight = weight * dilution(observations.position)[..., None, None]
        if observations.direction is None:
            return jnp.sum(weight * self._rate_above(experiment.target, energy), axis=(1, 2))
        cosine, shares = _cosines(observations, experiment.response.degree)
        if experiment.response.degree:
            density = self._blurred(experiment, observations, energy, weight, cosine)
        else:
            density = self._sharp(experiment, energy, weight, cosine)
        return density.reshape(*observations.shape, -1) @ shares

    def _nodes(self, experiment: Detector, observations: Observations) -> tuple[Array, Array]:
        """True energies (N, K, S), and the weights that multiply the flux at 1 au there."""
        energy, weight = event_nodes(experiment, observations, *recoil_limits(experiment.target, self.endpoint))
        return energy, weight * coherent_factor(experiment.target, energy)

    def count(self, experiment: Detector) -> Array:
        return _count(self, bare(experiment), np.zeros(()))

    def check(self, experiment: Detector) -> None:
        if experiment.run is None and experiment.readout != "none":
            raise ValueError(
                'solar neutrinos point away from the Sun, so they need run=Run(intervals), or else readout="none"'
            )
        if self.spectrum is not None or not _checks.is_concrete(self, experiment.energy_range):
            return
        counts = [_count(self, bare(experiment), np.array(least)) for least in (_POOR_TAIL, 0.0)]
        if _checks.is_concrete(counts) and (tail := float(counts[0])) > (total := float(counts[1])) / 2:
            _checks.warn(
                f"{tail / total:.0%} of the boron-8 events in {experiment.name!r} come from neutrinos above "
                f"{_POOR_TAIL:g} MeV, where the built-in spectrum is poor: give SolarNeutrinos(spectrum=table)"
            )

    def _rate_above(self, target: Target, energy: Array, least: ArrayLike = 0.0) -> Array:
        """The integral of flux x (1 - M E / 2 E_nu^2) over the neutrinos that can give ``energy`` (..., S).

        From e upwards it is that of (1 - e^2 / E_nu^2), plus (e^2 - M E / 2) times that of 1 / E_nu^2: neither cancels.
        """
        lowest = jnp.maximum(_least_incoming(target, energy), least)
        return self._lookup(1, lowest) + (lowest**2 - target.masses * energy / 2) * self._lookup(2, lowest)

    def _sharp(self, experiment: Detector, energy: Array, weight: Array, cosine: Array) -> Array:
        """Per sr at ``cosine`` (N, A) to the neutrinos, with no blur: an energy and an angle fix E_nu."""
        mass, recoil = 1e3 * experiment.target.masses, 1e-3 * energy
        forward = (mass * jnp.sqrt(recoil / (2 * mass + recoil)))[:, None]  # cosine = forward (1 / E_nu + 1 / M)
        inverse = jnp.abs(cosine)[..., None, None] / jnp.maximum(forward, 1e-30) - 1 / mass
        incoming = 1 / jnp.maximum(inverse, 0.5 / self.endpoint)
        density = self.flux_at(incoming) * (incoming**2 - mass * recoil[:, None] / 2) / jnp.maximum(forward, 1e-30)
        right = jnp.broadcast_to(angular_blur.sense_probability(experiment, energy), energy.shape)[:, None]
        sense = jnp.where(cosine[..., None, None] > 0, right, 1 - right)
        return jnp.sum(weight[:, None] * sense * density, axis=(2, 3)) / (2 * np.pi)

    def _blurred(
        self, experiment: Detector, observations: Observations, energy: Array, weight: Array, cosine: Array
    ) -> Array:
        """The same as a Legendre series, each term damped by the blur."""
        moments, common = self._legendre_moments(experiment, observations, energy, weight)
        unblurred = jax.lax.cond(
            unvmap_any(common > 0), lambda: self._sharp(experiment, energy, weight * common, cosine), lambda: 0 * cosine
        )
        series = jnp.einsum("nal,nl->na", _legendre_densities(experiment.response.degree, cosine), moments)
        # Far from the ring the series ripples about zero, by 1e-5 of its peak.
        return jnp.maximum(series + unblurred, 0.0)

    def _legendre_moments(
        self, experiment: Detector, observations: Observations, energy: Array, weight: Array
    ) -> tuple[Array, Array]:
        """The integrals (N, L) of the measured rate times P_L, and the share that `split_blur` leaves out of them."""
        target, degree = experiment.target, experiment.response.degree
        factors, common = angular_blur.split_factors(experiment, observations, energy, degree)
        means = self._mean_legendre(target, energy, degree)
        return jnp.sum((weight * self._rate_above(target, energy))[..., None] * means * factors, axis=(1, 2)), common

    def _mean_legendre(self, target: Target, energy: Array, degree: int) -> Array:
        """(..., S, degree + 1) the mean P_L of the recoil's angle, from a table in the least neutrino energy."""
        mass = 1e3 * target.masses[:, None]
        lowest = self.endpoint * np.linspace(1e-6, 1 - 1e-6, _MOMENT_STEPS + 1)[:, None, None]
        root, weight = gauss(degree + 24, 0.0, 1.0)
        incoming = lowest + (self.endpoint - lowest) * root**2
        weight = weight * root * (self.flux_at(incoming) + 1e-100)
        weight = weight * (1 - (lowest / incoming) ** 2 * mass / (mass + 2 * lowest))
        cosine = (1 / incoming + 1 / mass) / (1 / lowest + 1 / mass)
        table = jnp.einsum("xsk,xskl->xsl", weight / weight.sum(axis=-1, keepdims=True), legendre(degree, cosine))
        row, share = _position(_least_incoming(target, energy) / self.endpoint, _MOMENT_STEPS)
        species = np.arange(len(target.names))
        return (1 - share[..., None]) * table[row, species] + share[..., None] * table[row + 1, species]

    def _lookup(self, index: int, incoming: Array) -> Array:
        row, share = _position(incoming / self.endpoint, _STEPS)
        value = (1 - share) * self.tables[index, row] + share * self.tables[index, row + 1]
        return jnp.where(incoming <= self.endpoint, self.flux * value, 0.0)


class NeutrinoSeries(eqx.Module):
    """The neutrinos' rate in the three steps of a `Separable`. A blurred direction is needed, or none."""

    neutrinos: SolarNeutrinos
    columns = 1
    follows_speed = False

    def moments(self, experiment: Detector, rows: Observations) -> tuple[Array, Array]:
        energy, weight = self.neutrinos._nodes(experiment, rows)
        if experiment.readout == "none":
            spectrum = jnp.sum(weight * self.neutrinos._rate_above(experiment.target, energy), axis=(1, 2))
            return spectrum[:, None, None], jnp.zeros(len(rows), bool)
        moments, common = self.neutrinos._legendre_moments(experiment, rows, energy, weight)
        return moments[..., None], jnp.broadcast_to(common > 0, energy.shape).any(axis=(1, 2))

    def harmonics(self, degree: int, rows: Observations) -> Array:
        flux = dilution(rows.position) * jnp.ones(len(rows))
        if rows.direction is None:
            return flux[:, None, None]
        cosine, shares = _cosines(rows, degree)
        return jnp.einsum("n,nal,a->nl", flux, _legendre_densities(degree, cosine), shares)[..., None]

    def series(self, moments: Array, mixing: Array, harmonics: Array, rows: Observations) -> Array:
        return jnp.maximum(jnp.sum((mixing @ moments[..., 0])[..., None] * harmonics, axis=1), 0.0)


def _cosines(observations: Observations, degree: int) -> tuple[Array, np.ndarray]:
    """The cosines (N, D A) to the neutrinos of each row's `direction_nodes`, and their weights (A,)."""
    assert observations.position is not None
    directions, shares = direction_nodes(observations, max(degree, 48))
    outward = observations.position / jnp.linalg.norm(observations.position, axis=-1, keepdims=True)
    return jnp.einsum("nai,ni->na", directions.reshape(len(observations), -1, 3), outward), shares


def _legendre_densities(degree: int, cosine: Array) -> Array:
    """(..., L): times a density's integrals with each P_L, its value per sr at ``cosine`` (...)."""
    return legendre(degree, cosine) * (2 * np.arange(degree + 1) + 1) / (4 * np.pi)


def coherent_factor(target: Target, energy: Array) -> Array:
    """G_F^2 Q_W^2 F^2 / 4 pi times the mass fraction, (..., S): times a flux, a rate per tonne year keV."""
    weak_charge = target.mass_numbers - target.charges - (1 - 4 * WEAK_MIXING) * target.charges
    unit = (FERMI_CONSTANT * HBAR_C * 1e-13) ** 2 / (4 * np.pi) * TONNE * YEAR * KEV
    return unit * weak_charge**2 * target.mass_fractions * coherent_form_factor(target, energy)


def recoil_limits(target: Target, incoming: Array) -> tuple[Array, Array]:
    """Zero and 2 E_nu^2 / (M + 2 E_nu), in keV, (..., S)."""
    high = 2e3 * incoming**2 / (1e3 * target.masses + 2 * incoming)
    return jnp.zeros_like(high), high


def dilution(position: Array | None) -> Array:
    """(1 au / r)^2 at positions (..., 3) in km from the Sun; 1 if there is none."""
    return jnp.ones(()) if position is None else ASTRONOMICAL_UNIT**2 / jnp.sum(position**2, axis=-1)


def _least_incoming(target: Target, energy: Array) -> Array:
    recoil = 1e-3 * jnp.maximum(energy, 1e-30)
    return (recoil + jnp.sqrt(recoil**2 + 2e3 * target.masses * recoil)) / 2


def _position(fraction: Array, steps: int) -> tuple[Array, Array]:
    """The row of an even table that lies below ``fraction`` of its length, and the share of the next."""
    x = jnp.clip(fraction, 0.0, 1.0) * steps
    row = jnp.minimum(x.astype(int), steps - 1)
    return row, x - row


def _integral_above(values: np.ndarray, energy: np.ndarray) -> np.ndarray:
    pieces = (values[1:] + values[:-1]) / 2 * np.diff(energy)
    return np.append(np.cumsum(pieces[::-1])[::-1], 0.0)


def _columns(spectrum: Any) -> Array:
    _checks.require_concrete(spectrum, "a neutrino spectrum")
    if isinstance(spectrum, tuple | list) and len(spectrum) == 2:
        energy, shape = _checks.finite(spectrum[0], "neutrino energies", "MeV"), np.asarray(spectrum[1])
        if energy.shape != shape.shape:
            raise ValueError(f"a neutrino spectrum has {energy.size} energies but {shape.size} values")
        spectrum = np.stack([energy, shape], axis=-1)
    table = np.asarray(_checks.non_negative(spectrum, "a neutrino spectrum"))
    if table.ndim != 2 or table.shape[1] != 2 or len(table) < 3:
        raise ValueError(f"a neutrino spectrum must have shape (K, 2) with K >= 3, got {table.shape}")
    energy, shape = table.T
    _checks.require(energy, "neutrino energies", lambda x: np.diff(x, prepend=-1) > 0, "increasing")
    _checks.require(energy[-1], "the last neutrino energy", lambda x: 0.1 < x < 100, "in MeV, from 0.1 to 100")
    if not max(shape[0], shape[-1]) < 0.02 * shape.max():
        raise ValueError(
            f"a neutrino spectrum must fall to zero at both ends, so that it can be normalised, but it is {shape[0]:g} "
            f"at {energy[0]:g} MeV and {shape[-1]:g} at {energy[-1]:g} MeV, with a peak of {shape.max():g}"
        )
    return _checks.finite(table, "a neutrino spectrum")


@brief_jit
def _count(neutrinos: SolarNeutrinos, experiment: Detector, least: Array) -> Array:
    """Events per tonne year from neutrinos above ``least``."""
    target, run = experiment.target, experiment.run
    energy, weight = count_nodes(experiment, *recoil_limits(target, neutrinos.endpoint))
    distance = 1.0 if run is None else run.epochs.weights @ dilution(run.epochs.position)
    return distance * jnp.sum(weight * coherent_factor(target, energy) * neutrinos._rate_above(target, energy, least))
