"""A spectrum of true nuclear recoils, as from neutrons, which passes through the response."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.experiment.backgrounds.measured import Background
from fbjax.experiment.detector.curves import (
    LEAST_ENERGY,
    MOST_ENERGY,
    Table,
    as_curve,
    by_species,
    curve_at,
    sampled,
    species_keys,
    tables,
    varying,
)
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.energy_smearing import count_nodes, event_nodes
from fbjax.experiment.detector.observations import Observations, isotropic_density
from fbjax.experiment.detector.response import needed_energies
from fbjax.experiment.detector.roughness import function_corners, long_table_corners
from fbjax.recoil.target import Target

_NAME = "a recoil spectrum"
_ORDER = 64  # of the rules over true energy
_MOST_KNOTS = 256  # of long tables, those that bend most become edges of those rules
_EVEN_KNOTS = 32  # for a function, beside those where it bends


class RecoilBackground(Background):
    """Isotropic nuclear recoils, constant in time. They are quenched, lost, smeared and tagged as a WIMP's are.

    Args:
        spectrum: recoils per tonne year keV of true energy, before any efficiency: a `Table`, a JAX function of the
            energy in keV, or a constant. It is shared among the species by mass. A dict by element or isotope, such as
            ``{"He": table, "F": 0.0}``, gives each its own, per tonne of the whole target. The numbers in an equinox
            Module can be fitted. A table must cover the true energies that can be measured, or end in zero.

    ``options`` are ``scale``, ``mode`` and ``scale_error``: see `Background`.

    Example:
        >>> import fbjax as fb
        >>> neutrons = fb.RecoilBackground(fb.Table([0.0, 100.0], [2.0, 0.0]), scale_error=0.2)
        >>> experiment = fb.Experiment("F19", 1.0, (25.0, 80.0), response=fb.Response(quenching=0.5))
        >>> print(neutrons.count(experiment).round(3))  # those above 50 keV
        25.0
    """

    spectrum: Any

    def __init__(self, spectrum: Any, **options: Any):
        super().__init__(**options)
        if not isinstance(spectrum, Mapping):
            self.spectrum = _as_spectrum(spectrum)
        elif spectrum and all(isinstance(key, str) for key in spectrum):
            self.spectrum = {key: _as_spectrum(curve) for key, curve in spectrum.items()}
        else:
            raise TypeError(f"{_NAME} by species must have names of elements or isotopes as keys, got {list(spectrum)}")

    def true_rate(self, target: Target, energy: Array) -> Array:
        """The recoils of each isotope per tonne year keV, at the true ``energy`` (..., S) in keV."""
        energy = jnp.maximum(energy, LEAST_ENERGY)
        if not isinstance(self.spectrum, dict):
            return target.mass_fractions * _rate_at(self.spectrum, energy)
        keys = np.array(self._keys(target))
        shared_with = (keys[:, None] == keys).astype(float) @ target.mass_fractions
        shares = target.mass_fractions / jnp.where(shared_with > 0, shared_with, 1.0)
        return shares * by_species(_rate_at, self._curves(target), energy)

    def limits(self, target: Target) -> tuple[Array, Array]:
        """(S,) the true energies, keV, outside which each isotope has no recoils."""
        low, high = jnp.stack([_support(curve) for curve in self._curves(target)], axis=1)
        return low, high

    def knots(self, experiment: Detector, most: int | None = _MOST_KNOTS) -> Array:
        """True energies (K,), keV, at which the spectrum bends. Its tables give at ``most`` so many, or all if None."""
        spectrum, experiment = jax.lax.stop_gradient((self.spectrum, experiment))
        found = [jnp.zeros(0)]
        if given := tables(spectrum):
            length = sum(table.energy.size for table in given)
            found.append(long_table_corners(given, min(length, most or length)))
        if functions := [curve for curve in varying(spectrum) if not isinstance(curve, Table)]:
            low, high = experiment.response.true_energy(experiment.target, experiment.energy_range[:, None])
            found.append(_function_knots(functions, low.min(), high.max()))
        return jax.lax.stop_gradient(jnp.concatenate(found))

    def rate(self, experiment: Detector, observations: Observations) -> Array:
        limits = self.limits(experiment.target)
        energy, weight = event_nodes(experiment, observations, *limits, _ORDER, self.knots(experiment))
        rate = jnp.sum(weight * self.true_rate(experiment.target, energy), axis=(1, 2))
        return jnp.broadcast_to(rate * isotropic_density(observations), observations.shape[::-1]).T

    def count(self, experiment: Detector) -> Array:
        energy, weight = count_nodes(
            experiment, *self.limits(experiment.target), order=_ORDER, knots=self.knots(experiment)
        )
        return jnp.sum(weight * self.true_rate(experiment.target, energy))

    def check(self, experiment: Detector) -> None:
        target = experiment.target
        curves = self._curves(target)
        if not any(map(callable, curves)):
            return
        with jax.ensure_compile_time_eval():
            needed = needed_energies(experiment.response, target, experiment.energy_range)
        if not _checks.is_concrete(needed):
            return
        for species, curve, (low, high) in zip(target.names, curves, np.asarray(needed).T, strict=True):
            if isinstance(curve, Table):
                _require_cover(curve, low, high, f"the table of recoils, for {species},")
            elif callable(curve):
                _require_rates(curve, np.geomspace(max(low, 1e-9), high, 256))

    def _curves(self, target: Target) -> list[Any]:
        """The curve of each isotope."""
        if not isinstance(self.spectrum, dict):
            return [self.spectrum] * len(target.names)
        return [self.spectrum[key] for key in self._keys(target)]

    def _keys(self, target: Target) -> list[str]:
        """The entry of each isotope. Each entry must serve one."""
        given = self.spectrum
        keys = species_keys(given, target, _NAME, ": give 0.0 for a species that does not recoil")
        if unused := sorted(set(given) - set(keys)):
            raise ValueError(
                f"{_NAME} is given for {', '.join(unused)}, which is left with none of the target's isotopes, "
                f"{', '.join(target.names)}"
            )
        return keys


def _as_spectrum(value: Any) -> Any:
    curve = as_curve(value, _NAME, "1/(t yr keV)")
    if not callable(curve) and not isinstance(curve, Array):
        raise TypeError(f"{_NAME} must be a Table or a function of the true energy, got a {type(curve).__name__}")
    if isinstance(curve, Table | Array):
        _checks.non_negative(curve.values if isinstance(curve, Table) else curve, _NAME)
    return curve


def _support(curve: Any) -> Array:
    if isinstance(curve, Table) and not curve.hold_ends:
        return jnp.stack([curve.energy[0], curve.energy[-1]])
    return jnp.array([0.0, MOST_ENERGY])


def _rate_at(curve: Any, energy: Array) -> Array:
    low, high = _support(curve)
    inside = (energy >= low * (1 - 1e-12)) & (energy <= high * (1 + 1e-12))
    return jnp.where(inside, curve_at(curve, energy), 0.0)


def _function_knots(functions: list[Any], low: Array, high: Array) -> Array:
    """For a range of true energies from ``low`` to ``high``."""
    even = jnp.geomspace(jnp.maximum(low / 4, 1e-6 * high), 2 * high, _EVEN_KNOTS)
    beyond = 2 * high * 2.0 ** np.arange(1, 13)  # a wide resolution brings recoils down from any energy

    def of_unit_size(function: Any) -> Any:
        size = jnp.max(curve_at(function, even))
        return lambda energy: curve_at(function, energy) / jnp.where(size > 1e-100, size, 1.0)

    return jnp.concatenate([even, beyond, function_corners([of_unit_size(one) for one in functions], low, high)])


def _require_cover(table: Table, low: float, high: float, name: str) -> None:
    """A table that ends in zero says that there is nothing beyond."""
    if not _checks.is_concrete(table):
        return
    energy, values = np.asarray(table.energy), np.asarray(table.values)
    low = low if values[0] else max(low, energy[0])
    high = high if values[-1] else min(high, energy[-1])
    table.require_cover(low, high, name, " (the true energies that can be measured, unless the table ends in zero)")


def _require_rates(function: Any, energy: np.ndarray) -> None:
    values = sampled(function, energy)
    if values is not None and (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        value, where = values[bad[0]], energy[bad[0]]
        raise ValueError(f"{_NAME} must be finite and not negative, got {value} at {where:.4g} keV")
