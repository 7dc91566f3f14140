"""Turning what a user gives as a neutrino spectrum into two columns in MeV, or the energy of a line."""

from typing import Any

import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.experiment.backgrounds.neutrino_sources import SOURCES
from fbjax.experiment.detector.curves import Table

_NAME = "a neutrino spectrum"
_LOW_END = 0.02  # of the peak: a table that ends lower has fallen to zero
_NARROW = 1e-4  # of its energy: a table no wider is a line
_LOST = 0.01  # of the flux: as much may lie beyond an end that is higher


def as_spectrum(spectrum: Any, source: str) -> Array:
    """Columns (K, 2) of energy in MeV and flux of any norm, or the energy () of a line."""
    _checks.require_concrete(spectrum, _NAME)
    table = _as_array(spectrum, source)
    if (line := _line_energy(table)) is not None:
        _require_endpoint(line, "a neutrino line's energy", source)
        return _checks.finite(line, _NAME)
    if SOURCES[source].shape is None:
        raise ValueError(f'"{source}" is a line, so its spectrum is one energy in MeV, got shape {table.shape}')
    _checks.non_negative(table, _NAME)
    if table.ndim != 2 or table.shape[1] != 2 or len(table) < 3:
        raise ValueError(f"{_NAME} must have shape (K, 2) with K >= 3, got {table.shape}")
    energy, shape = table.T
    _checks.require(energy, "neutrino energies", lambda x: np.diff(x, prepend=-1) > 0, "increasing")
    _require_endpoint(energy[-1], "the last neutrino energy", source)
    _require_whole(energy, shape, source)
    return _checks.finite(table, _NAME)


def _as_array(spectrum: Any, source: str) -> np.ndarray:
    if isinstance(spectrum, Table):
        # A reader gives keV if the file has a unit, and else the numbers as they stand.
        energy = np.asarray(spectrum.energy)
        in_kev = energy[-1] >= 1000 * SOURCES[source].least_endpoint
        return np.stack([energy / 1000 if in_kev else energy, np.asarray(spectrum.values)], axis=-1)
    if isinstance(spectrum, tuple | list) and len(spectrum) == 2:
        energy = np.asarray(_checks.finite(spectrum[0], "neutrino energies", "MeV"))
        shape = np.asarray(spectrum[1])
        if energy.shape != shape.shape:
            raise ValueError(f"{_NAME} has {energy.size} energies but {shape.size} values")
        spectrum = np.stack([energy, shape], axis=-1)
    is_number = not isinstance(spectrum, tuple | list) and np.ndim(spectrum) == 0
    return np.asarray(_checks.finite(spectrum, _NAME, "MeV" if is_number else ""))


def _line_energy(table: np.ndarray) -> float | None:
    """That of a number, of a very narrow table, or of one row among the fillers (0, 0) and (-1, -1)."""
    if not table.ndim:
        return float(table)
    if table.shape[-1] != 2 or table.ndim > 2:
        return None
    rows = table.reshape(-1, 2)
    is_filler = (rows == 0).all(axis=1) | (rows == -1).all(axis=1)
    rows = rows[~is_filler]
    energy, values = rows.T
    if not values.any() or values.min() < 0 or np.ptp(energy) > _NARROW * energy.max():
        return None
    return float(np.average(energy, weights=values))


def _require_endpoint(energy: float, name: str, source: str) -> None:
    low = SOURCES[source].least_endpoint
    _checks.require(energy, name, lambda x: low <= x < 1000 * low, f"in MeV, from {low:g} to {1000 * low:g}")


def _require_whole(energy: np.ndarray, shape: np.ndarray, source: str) -> None:
    """Refuse a table that is cut short, since the flux would be spread over that part alone."""
    total = np.trapezoid(shape, energy)

    def has_ended(last: int, inner: int) -> bool:
        # Carried on as a straight line, the end adds a triangle. A beta spectrum drops too steeply for more.
        slope = (shape[inner] - shape[last]) / abs(energy[inner] - energy[last])
        return shape[last] < _LOW_END * shape.max() or shape[last] ** 2 / 2 < _LOST * total * slope

    starts_high = SOURCES[source].start > 0  # its flux is quoted above a cut
    if not (has_ended(-1, -2) and (starts_high or has_ended(0, 1))):
        raise ValueError(
            f"{_NAME} must fall to zero at {'its high end' if starts_high else 'both ends'}, so that it can be "
            f"normalised, but it is {shape[0]:g} at {energy[0]:g} MeV and {shape[-1]:g} at {energy[-1]:g} MeV, "
            f"with a peak of {shape.max():g}"
        )
