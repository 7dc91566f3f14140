"""Warnings about tables that are integrated as they stand, but are unlikely to say what their author meant."""

from typing import Any

import jax
import numpy as np

from fbjax import _checks
from fbjax.experiment.detector.curves import Measured, Table, TwoEnergies, by_scale, tables, unwrapped
from fbjax.experiment.detector.response import Response
from fbjax.experiment.detector.roughness import width_profile
from fbjax.recoil.target import Target

_BULGE = 1.5  # of sigma between two rows of a table, over the larger of its values at those rows


def warn_of_poor_tables(response: Response, target: Target, energy_range: np.ndarray, reach: float) -> None:
    """Look at the true energies that a table of the energy resolution puts within ``reach`` widths of the range."""
    if not _checks.is_concrete(response):
        return
    messages = []
    for species, curve in enumerate(response.curves("energy_resolution", target)):
        if not isinstance(table := unwrapped(curve), Table):
            continue
        energy, width = width_profile(table, np)
        energies = _both_energies(response, target, species, energy, isinstance(curve, Measured))
        mean = energies.measured
        migrates = np.abs(mean - np.clip(mean, *energy_range)) < reach * width * mean
        units = TwoEnergies("keV", response.unit)
        messages += _too_coarse(table, energy, width * energy, migrates, units.argument(curve))
        for name in ("efficiency", "angular_resolution", "head_tail", "quenching"):
            for curves, along, unit in zip(
                by_scale(response.curves(name, target)[species]), energies, units, strict=True
            ):
                for other in tables(curves):
                    messages += _too_short(other, name, along[migrates], unit)
    for message in dict.fromkeys(messages):
        _checks.warn(message)


def _both_energies(response: Response, target: Target, species: int, energy: Any, measured: bool) -> TwoEnergies:
    """Those of one species' recoils, from ``energy`` (M,), which is ``measured`` or true."""
    with jax.ensure_compile_time_eval():
        other = (response.true_energy if measured else response.measured_energy)(target, energy[:, None])
    column = np.broadcast_to(other, (len(energy), len(target.names)))[:, species]
    return TwoEnergies(column, energy) if measured else TwoEnergies(energy, column)


def _too_coarse(table: Table, energy: np.ndarray, sigma: np.ndarray, migrates: np.ndarray, unit: str) -> list[str]:
    """The fraction sigma / E is joined by straight lines, so sigma bulges between two rows where it falls steeply."""
    knots = np.asarray(table.energy)
    at_knots = knots * np.asarray(table.values)
    row = np.clip(np.searchsorted(knots, energy, side="right") - 1, 0, len(knots) - 2)
    bulge = migrates * sigma / (np.maximum(at_knots[row], at_knots[row + 1]) + 1e-300)
    if bulge.max() <= _BULGE:
        return []
    worst = bulge.argmax()
    left, right = row[worst], row[worst] + 1
    return [
        f"the table of energy_resolution is too coarse for its slope: sigma is {at_knots[left]:.3g} {unit} at "
        f"{knots[left]:.3g} {unit} and {at_knots[right]:.3g} {unit} at {knots[right]:.3g} {unit}, but the straight "
        f"line between those fractions makes it {sigma[worst]:.3g} {unit} at {energy[worst]:.3g} {unit}, from where "
        "recoils reach the energy range. Add rows there, evenly in log E, or give the resolution as a formula"
    ]


def _too_short(table: Table, name: str, needed: np.ndarray, unit: str) -> list[str]:
    """`Response.check` sees to the band about the energy range; this is for recoils from further away."""
    first, last = np.asarray(table.energy)[[0, -1]]
    if table.hold_ends or not needed.size or (first * 0.9 <= needed.min() and needed.max() <= 1.1 * last):
        return []
    return [
        f"the table of {name} covers {first:g} to {last:g} {unit}, but the energy resolution brings recoils of "
        f"{needed.min():.3g} to {needed.max():.3g} {unit} into the energy range, and its end values are used for "
        "them: extend it, or set hold_ends=True"
    ]
