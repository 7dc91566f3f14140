"""Turning what a user gives for a property of a response into a curve, and refusing what is impossible."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.experiment.detector.curves import (
    Concentration,
    Measured,
    PerEvent,
    Table,
    TwoEnergies,
    as_curve,
    by_scale,
    sampled,
    unwrapped,
)
from fbjax.experiment.detector.quenching import Lindhard, require_rising
from fbjax.experiment.detector.round_blurs import BlurMixture, RoundBlur, finest_width

PROPERTY_UNITS = {
    "energy_resolution": "",
    "angular_resolution": "deg",
    "head_tail": "",
    "efficiency": "",
    "quenching": "",
}
_ONLY_FOR = {
    (Concentration, RoundBlur, BlurMixture): ("angular_resolution",),
    (PerEvent,): ("energy_resolution", "angular_resolution", "head_tail"),
    (Measured,): ("energy_resolution", "angular_resolution", "head_tail", "efficiency"),
    (Lindhard,): ("quenching",),
}


def as_property(value: Any, name: str) -> Any:
    if value is None:
        return None
    if isinstance(value, Mapping):
        if not value or not all(isinstance(key, str) for key in value):
            raise TypeError(f"{name} by species must have names of elements or isotopes as keys, got {list(value)}")
        if any(isinstance(item, PerEvent) for item in value.values()):
            raise TypeError(f"PerEvent applies to all species at once, but {name} has it for one")
        return {key: _curve(item, name, f"{name} for {key}") for key, item in value.items()}
    curve = _curve(value, name, name)
    is_zero = isinstance(curve, Array) and _checks.is_concrete(curve) and float(curve) == 0
    return None if is_zero and name.endswith("resolution") else curve


def as_quenching_scale(scale: Any, quenching: Any) -> Array | None:
    """None where there is no quenching, so that it cannot be freed to no effect."""
    scale = _checks.positive(1.0 if scale is None else scale, "quenching_scale", "", ())
    if quenching is not None:
        return scale
    if not _checks.is_concrete(scale) or float(scale) != 1:
        raise ValueError("quenching_scale multiplies the quenching, but none is given: add quenching=, such as 1.0")
    return None


def refuse_quenched_curves(properties: dict[str, Any]) -> None:
    """With no quenching, a curve against keVee would be read as if it were against recoil energy."""
    for name, given in properties.items():
        nodes = jax.tree.leaves(given, is_leaf=lambda node: isinstance(node, Measured))
        if any(isinstance(node, Measured) and node.unit == "keVee" for node in nodes):
            raise ValueError(f"{name} is given against keVee, but the response has no quenching: give one")


def _curve(value: Any, name: str, label: str) -> Any:
    for kinds, names in _ONLY_FOR.items():
        for one in (value, unwrapped(value)):
            if isinstance(one, kinds) and name not in names:
                raise TypeError(f"{name} cannot be a {type(one).__name__}")
    if isinstance(value, Lindhard | RoundBlur | BlurMixture):
        return value
    if name == "angular_resolution" and isinstance(value, float) and value == np.inf:
        return Concentration(0.0)
    given = as_curve(value, name, PROPERTY_UNITS[name])
    curve = unwrapped(given)
    if name == "quenching":
        require_rising(curve, label)
    values = curve.values if isinstance(curve, Table | PerEvent) else curve
    if isinstance(values, Array):
        _checks.require(values, name, *_rule(name))
        if name == "energy_resolution" and not isinstance(curve, Table):
            _checks.require(values, name, lambda x: x <= 2, "a fraction of the energy (0.1 for 10%), at most 2")
    return given


def _rule(name: str) -> tuple[Callable[[np.ndarray], Any], str]:
    if name.endswith("resolution"):
        return (lambda x: (x >= 0) & np.isfinite(x)), "zero or positive"
    if name == "quenching":
        return (lambda x: (x >= 0) & (x <= 2)), "a positive fraction of the energy (0.4 for 40%), at most 2"
    return (lambda x: (x >= 0) & (x <= 1)), "a probability, from 0 to 1"


def check_curves(given: Any, name: str, label: str, needed: TwoEnergies, unit: str, why: str) -> None:
    """Refuse what is missing or impossible between the ``needed`` ends (2,), for one species' property."""
    for curves, ends, own_unit in zip(by_scale(given), needed, ("keV", unit), strict=True):
        for curve in curves if _checks.is_concrete(ends) else ():
            first, last = np.asarray(ends)
            if isinstance(curve, Table):
                curve.require_cover(first, last, f"the table of {label}", why, own_unit)
            else:
                _check_function(curve, name, np.geomspace(max(first, 1e-9), min(last, 1e5), 256), own_unit)


def _check_function(curve: Any, name: str, energy: np.ndarray, unit: str) -> None:
    test, what = _rule(name)
    values = sampled(curve, energy)
    if values is not None and (bad := np.flatnonzero(~test(values))).size:
        found = f"{values[bad[0]]} at {energy[bad[0]]:.4g} {unit}"
        raise ValueError(f"{name} must be {what}, but its function gives {found}")


def narrowest_blur(resolution: Any) -> float:
    """The least sigma in degrees, as far as it is known now. A function is tried from 1 to 300 keV."""
    if isinstance(resolution, dict):
        return min(map(narrowest_blur, resolution.values()))
    if isinstance(resolution, BlurMixture):
        return min(map(narrowest_blur, resolution.widths))
    if isinstance(resolution, RoundBlur):
        return finest_width(resolution) if _checks.is_concrete(resolution) else np.inf
    resolution = unwrapped(resolution)
    curve = resolution.kappa if isinstance(resolution, Concentration) else resolution
    values = curve.values if isinstance(curve, Table | PerEvent) else curve
    values = sampled(values, np.geomspace(1.0, 300.0, 256)) if callable(values) else values
    if values is None or not _checks.is_concrete(values):
        return np.inf
    if isinstance(resolution, Concentration):
        return float(np.degrees(max(np.asarray(values).max(), 1e-12) ** -0.5))
    return float(np.asarray(values).min())
