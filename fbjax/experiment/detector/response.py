"""What a detector does to a recoil: efficiency, energy resolution, angular blur and head-tail recognition."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.experiment.detector.curves import (
    Concentration,
    PerEvent,
    Table,
    as_curve,
    curve_at,
    sampled,
    tables,
    varying,
)
from fbjax.experiment.detector.roughness import Roughness, roughness
from fbjax.recoil.target import Target

REACH = 6.0  # standard deviations over which a true energy migrates
LEAST_ENERGY, MOST_ENERGY = 1e-12, 1e7  # keV
SHARP = 1e12  # the kappa that stands for no blur
FINEST = 1e-9  # the fractional width that stands for no energy resolution
WIDE_DEGREE, NARROW_DEGREE = 32, 64
_NARROW = 8.0  # degrees: a wider blur leaves less than 3e-5 of the harmonics beyond WIDE_DEGREE
_UNITS = {"energy_resolution": "", "angular_resolution": "deg", "head_tail": "", "efficiency": ""}


class Response(eqx.Module):
    """A detector's response. Whatever is left out is perfect.

    Each property is a constant, a `Table`, a JAX function of the true energy in keV, or a dict of these by element or
    isotope, such as ``{"He": 20.0, "F": table}``.

    Args:
        energy_resolution: the Gaussian width as a fraction of the true energy, or `PerEvent`.
        angular_resolution: sigma in degrees of a von Mises-Fisher blur with kappa = 1 / sigma^2, a `Concentration`,
            or `PerEvent`.
        head_tail: the probability that the sense is right.
        efficiency: the probability that a recoil is recorded.
        degree: the harmonics up to this degree are blurred one by one, and those beyond it by one common factor.
            The default is 32, or 64 for a blur narrower than 8 degrees.
    """

    energy_resolution: Any
    angular_resolution: Any
    head_tail: Any
    efficiency: Any
    degree: int = eqx.field(static=True)
    roughness: Roughness | None = eqx.field(static=True)

    def __init__(
        self,
        energy_resolution: Any = None,
        angular_resolution: Any = None,
        head_tail: Any = None,
        efficiency: Any = None,
        *,
        degree: int | None = None,
    ):
        self.energy_resolution = _property(energy_resolution, "energy_resolution")
        self.angular_resolution = _property(angular_resolution, "angular_resolution")
        self.head_tail = _property(head_tail, "head_tail")
        self.efficiency = _property(efficiency, "efficiency")
        if self.angular_resolution is None:
            self.degree = 0
        elif degree is None:
            self.degree = NARROW_DEGREE if _narrowest(self.angular_resolution) < _NARROW else WIDE_DEGREE
        else:
            self.degree = _checks.integer(degree, "degree", 8, 256)
        others = varying((self.angular_resolution, self.head_tail, self.efficiency))
        self.roughness = roughness(varying(self.energy_resolution), others)

    # Each method takes true energies (..., S) in keV and gives an array that broadcasts to their shape.

    def efficiency_at(self, target: Target, energy: Array) -> Array:
        """The probability that a recoil is recorded."""
        return self._by_species("efficiency", target, energy, curve_at, 1.0)

    def head_tail_at(self, target: Target, energy: Array) -> Array:
        """The probability that the sense is right."""
        return self._by_species("head_tail", target, energy, curve_at, 1.0)

    def width_at(self, target: Target, energy: Array, own: Array | None = None) -> Array:
        """The fractional energy resolution; ``own`` is the events' own, with `PerEvent`."""
        width = self._by_species("energy_resolution", target, energy, curve_at, 0.0) if own is None else own
        return jnp.maximum(width, FINEST)

    def kappa_at(self, target: Target, energy: Array, own: Array | None = None) -> Array:
        """The concentration of the blur; ``own`` is the events' own sigma in degrees, with `PerEvent`."""
        if own is not None:
            return _kappa(own, energy)
        return self._by_species("angular_resolution", target, energy, _kappa, SHARP)

    def curves(self, name: str, target: Target) -> list[Any]:
        """The curve of the property ``name`` for each species."""
        given = getattr(self, name)
        if not isinstance(given, dict):
            return [given] * len(target.names)
        keys = [one if one in given else element for one, element in zip(target.names, target.elements, strict=True)]
        if missing := sorted(set(keys) - set(given)):
            raise ValueError(f"{name} is given for {', '.join(given)}, but the target also has {', '.join(missing)}")
        return [given[key] for key in keys]

    def check(self, target: Target, low: np.ndarray, high: np.ndarray) -> None:
        """Refuse what is missing or impossible at the true energies from ``low`` to ``high`` (S,), in keV."""
        why = " (the energy range and the true energies that migrate into it)"
        why = "" if self.energy_resolution is None else why
        for name in _UNITS:
            for species, curve, first, last in zip(target.names, self.curves(name, target), low, high, strict=True):
                label = f"{name} for {species}" if isinstance(getattr(self, name), dict) else name
                for table in tables(curve):
                    table.require_cover(first, last, f"the table of {label}", why)
                if callable(curve) and not isinstance(curve, Table):
                    _check_function(curve, name, np.geomspace(max(first, 1e-9), min(last, 1e5), 256))

    def _by_species(self, name: str, target: Target, energy: Array, function: Callable, perfect: float) -> Array:
        given = getattr(self, name)
        if given is None:
            return jnp.asarray(perfect)
        if isinstance(given, PerEvent):
            raise ValueError(f"{name} is given per event, so the events' own values are needed")
        if not isinstance(given, dict):
            return function(given, energy)
        energy = jnp.broadcast_to(energy, (*jnp.shape(energy)[:-1], len(target.names)))
        curves = self.curves(name, target)
        if len({(jax.tree.structure(one), *map(jnp.shape, jax.tree.leaves(one))) for one in curves}) == 1:
            return jax.vmap(function, (0, -1), -1)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *curves), energy)
        values = [function(curve, energy[..., k]) for k, curve in enumerate(curves)]
        return jnp.stack(jnp.broadcast_arrays(*values), axis=-1)


def _kappa(curve: Any, energy: Array) -> Array:
    if isinstance(curve, Concentration):
        return curve_at(curve.kappa, energy)
    return 1 / jnp.maximum(jnp.radians(curve_at(curve, energy)) ** 2, 1 / SHARP)


def _property(value: Any, name: str) -> Any:
    if value is None:
        return None
    if isinstance(value, Mapping):
        if not value or not all(isinstance(key, str) for key in value):
            raise TypeError(f"{name} by species must have names of elements or isotopes as keys, got {list(value)}")
        if any(isinstance(item, PerEvent) for item in value.values()):
            raise TypeError(f"PerEvent applies to all species at once, but {name} has it for one")
        return {key: _curve(item, name) for key, item in value.items()}
    curve = _curve(value, name)
    is_zero = isinstance(curve, Array) and _checks.is_concrete(curve) and float(curve) == 0
    return None if is_zero and name.endswith("resolution") else curve


def _curve(value: Any, name: str) -> Any:
    is_resolution = name.endswith("resolution")
    if (isinstance(value, Concentration) and _UNITS[name] != "deg") or (
        isinstance(value, PerEvent) and not is_resolution
    ):
        raise TypeError(f"{name} cannot be a {type(value).__name__}")
    if name == "angular_resolution" and isinstance(value, float) and value == np.inf:
        return Concentration(0.0)
    curve = as_curve(value, name, _UNITS[name])
    values = curve.values if isinstance(curve, Table | PerEvent) else curve
    if isinstance(values, Array):
        _checks.require(values, name, *_rule(name))
        if name == "energy_resolution" and not isinstance(curve, Table):
            _checks.require(values, name, lambda x: x <= 2, "a fraction of the energy (0.1 for 10%), at most 2")
    return curve


def _rule(name: str) -> tuple[Callable[[np.ndarray], Any], str]:
    if name.endswith("resolution"):
        return (lambda x: (x >= 0) & np.isfinite(x)), "zero or positive"
    return (lambda x: (x >= 0) & (x <= 1)), "a probability, from 0 to 1"


def _check_function(curve: Any, name: str, energy: np.ndarray) -> None:
    test, what = _rule(name)
    values = sampled(curve, energy)
    if values is not None and (bad := np.flatnonzero(~test(values))).size:
        raise ValueError(f"{name} must be {what}, but its function gives {values[bad[0]]} at {energy[bad[0]]:.4g} keV")


def _narrowest(resolution: Any) -> float:
    """The least sigma in degrees, as far as it is known now. A function is tried from 1 to 300 keV."""
    if isinstance(resolution, dict):
        return min(map(_narrowest, resolution.values()))
    curve = resolution.kappa if isinstance(resolution, Concentration) else resolution
    values = curve.values if isinstance(curve, Table | PerEvent) else curve
    values = sampled(values, np.geomspace(1.0, 300.0, 256)) if callable(values) else values
    if values is None or not _checks.is_concrete(values):
        return np.inf
    if isinstance(resolution, Concentration):
        return float(np.degrees(max(np.asarray(values).max(), 1e-12) ** -0.5))
    return float(np.asarray(values).min())


def window(
    response: Response,
    target: Target,
    energy: Array,
    own: Array | None = None,
    reach: Any = REACH,
    probes: Array | None = None,
) -> tuple[Array, Array]:
    """The true energies, below and above the measured ``energy`` (..., S), that lie ``reach`` widths from it.

    They bound the band about ``energy``. Given the ``probes`` (K,) of `far_probes`, they also take in any other band.
    """
    if response.energy_resolution is None:
        return energy, energy
    energy = jnp.maximum(energy, LEAST_ENERGY)
    if own is not None or not varying(response.energy_resolution):
        spread = reach * response.width_at(target, energy, own)
        return energy / (1 + spread), jnp.minimum(energy / jnp.maximum(1 - spread, LEAST_ENERGY), MOST_ENERGY)

    # Iterating E = measured -+ reach x sigma(E) moves outwards, and to within 8% of the reach in 12 steps.
    def widen(_: int, ends: Array) -> Array:
        spread = jnp.broadcast_to(reach * response.width_at(target, ends), ends.shape)
        moved = jnp.clip(jnp.stack([energy / (1 + spread[0]), energy + spread[1] * ends[1]]), LEAST_ENERGY, MOST_ENERGY)
        if probes is None:
            return moved
        return jnp.stack([jnp.minimum(moved[0], ends[0]), jnp.maximum(moved[1], ends[1])])

    shape = jnp.broadcast_shapes(energy.shape, jnp.shape(reach), (len(target.names),))
    ends = jnp.broadcast_to(energy, (2, *shape))
    if probes is not None:
        true = probes.reshape((-1,) + (1,) * len(shape))
        migrates = jnp.abs(true - energy) < reach * response.width_at(target, true) * true
        sources = jnp.where(migrates, true, ends[0])
        ends = jnp.stack([jnp.minimum(sources.min(axis=0), ends[0]), jnp.maximum(sources.max(axis=0), ends[1])])
    ends = jax.lax.fori_loop(0, 12, widen, ends)
    return ends[0], ends[1]
