"""Energies in keV of nuclear recoil, which electron-equivalent energies must not pass for."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from fbjax._checks import tell, warn
from fbjax.io.column import Column
from fbjax.io.remarks import ENERGIES, with_unit
from fbjax.io.units import ENERGY, split_header, unit_key

_IN_PROSE = re.compile(
    r"(?i)(?:[kmg]|(?<![a-z]))ev[\W_]{0,4}(?:(?:mathrm|rm|text)\W{0,2})?e\.?e(?![a-z])"
    r"|electron[-_ ]equiv|(?<![a-z])(?:e|energy)_\{?ee(?![a-z])"
)
_IN_HEADER = re.compile(_IN_PROSE.pattern + r"|(?<![a-z])e?ee(?![a-z])|kev_?er(?![a-z])")
_ADVICE = (
    "fbjax needs nuclear-recoil energies, which differ from electron-equivalent ones (keVee) by the quenching: "
    "convert the values, and then name the column 'energy [keVnr]'"
)


def _check_kind(column: Column, given: str | None) -> None:
    """Refuse a unit of electron-equivalent energy, and speak up at any other sign of one."""
    in_unit = _IN_HEADER.search(column.unit)
    if in_unit and given is None:
        raise ValueError(f"{column} has the unit '{column.unit}', but {_ADVICE}")
    sign = f"'{column.unit}'" if in_unit else column.remark(_IN_PROSE)
    if sign is None and _IN_HEADER.search(column.label):
        sign = f"'{column.label}'"
    is_nuclear = not in_unit and unit_key(given or column.unit).endswith("r")
    if sign is None or is_nuclear:
        return
    message = f"{column} is read as nuclear-recoil energy, but the file says {sign}; {_ADVICE}"
    overruled = given is not None or split_header(column.label)[1] not in ("", column.unit)
    if overruled:
        tell(message)
    else:
        warn(message)


def _without_ee(column: Column) -> Column:
    """Where the user overrules the kind of energy, the size of its unit must still agree: eVee is not keV."""
    size = unit_key(column.unit).removesuffix("ee")
    return dataclasses.replace(column, unit=size) if size in ENERGY and size != unit_key(column.unit) else column


def read_energies(columns: Sequence[Column], given: str | None) -> list[np.ndarray]:
    """An energy, or its components, in keV. ``given`` is the option ``energy_unit``."""
    if given is not None and _IN_HEADER.search(given):
        raise ValueError(f"{columns[0]} is said to be in '{given}', but {_ADVICE}")
    marked = [column for column in columns if _IN_HEADER.search(f"{column.unit} {column.label}")]
    _check_kind((marked or columns)[0], given)
    columns = with_unit(columns, ENERGIES, given)
    return [_without_ee(column).scaled(ENERGY, given, "energy_unit") for column in columns]
