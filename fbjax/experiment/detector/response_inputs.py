"""Turning what a user gives for a property of a response into a curve, and refusing what is impossible."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.experiment.detector.curves import Concentration, PerEvent, Table, as_curve, sampled

PROPERTY_UNITS = {"energy_resolution": "", "angular_resolution": "deg", "head_tail": "", "efficiency": ""}


def as_property(value: Any, name: str) -> Any:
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
    if (isinstance(value, Concentration) and PROPERTY_UNITS[name] != "deg") or (
        isinstance(value, PerEvent) and not is_resolution
    ):
        raise TypeError(f"{name} cannot be a {type(value).__name__}")
    if name == "angular_resolution" and isinstance(value, float) and value == np.inf:
        return Concentration(0.0)
    curve = as_curve(value, name, PROPERTY_UNITS[name])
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


def check_function(curve: Any, name: str, energy: np.ndarray) -> None:
    test, what = _rule(name)
    values = sampled(curve, energy)
    if values is not None and (bad := np.flatnonzero(~test(values))).size:
        raise ValueError(f"{name} must be {what}, but its function gives {values[bad[0]]} at {energy[bad[0]]:.4g} keV")


def narrowest_blur(resolution: Any) -> float:
    """The least sigma in degrees, as far as it is known now. A function is tried from 1 to 300 keV."""
    if isinstance(resolution, dict):
        return min(map(narrowest_blur, resolution.values()))
    curve = resolution.kappa if isinstance(resolution, Concentration) else resolution
    values = curve.values if isinstance(curve, Table | PerEvent) else curve
    values = sampled(values, np.geomspace(1.0, 300.0, 256)) if callable(values) else values
    if values is None or not _checks.is_concrete(values):
        return np.inf
    if isinstance(resolution, Concentration):
        return float(np.degrees(max(np.asarray(values).max(), 1e-12) ** -0.5))
    return float(np.asarray(values).min())
