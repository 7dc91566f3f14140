"""A column of energies: its size in keV, and whether it is of recoil or electron-equivalent energy (keVee).

A plain "keV" means recoil energy, unless the file or the user says elsewhere that it is keVee.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbjax._checks import tell, warn
from fbjax.io.column import Column
from fbjax.io.remarks import ENERGIES, stated_units, with_unit
from fbjax.io.units import ENERGY, is_energy, split_header, unit_key

# As in keV_ee, keV (e.e.) and LaTeX's keV$_{\rm ee}$.
_EE_UNIT = re.compile(r"(?i)([kmg]ev|(?<![a-z])ev)[\W_]{0,4}(?:(?:mathrm|rm|text)\W{0,2})?e\.?e(?![a-z])[}$]*")
_EE_WORDS = r"electron[-_ ]equiv|(?<![a-z])(?:e|energy)_\{?ee(?![a-z])"
# keVee/keVnr is the unit of a quenching, and says nothing of an energy.
_IN_PROSE = re.compile(rf"(?i)(?:[kmg]|(?<![a-z]))evee(?![a-z]|\s*/\s*k?ev)|{_EE_WORDS}")
_IN_HEADER = re.compile(rf"{_IN_PROSE.pattern}|(?<![a-z])e?ee(?![a-z])|energyee|kev_?er(?![a-z])")


class EnergyColumns(NamedTuple):
    """The ``values`` of each column, and their ``unit``: "keV", "keVee", or None if the source does not say."""

    values: list[np.ndarray]
    unit: str | None


def _respelled(text: str) -> str:
    if unit_key(text) in ENERGY:  # a unit alone, whose size is found however it is spaced
        return re.sub(r"[\W_]", "", text)
    return _EE_UNIT.sub(r"\1ee", text)


def speaks_of_kevee(column: Column) -> bool:
    """Whether a column's name or unit has a sign of electron-equivalent energy."""
    return bool(_IN_HEADER.search(f"{_respelled(column.unit)} | {_respelled(column.label)}"))


def with_one_energy(columns: list[Column]) -> list[Column]:
    """A column called E_ee is the energy only if no other is, or if ``columns=`` says so."""
    is_second = [column.name in ("eee", "energyee") for column in columns]
    if not any(is_energy(column.label) and not second for column, second in zip(columns, is_second, strict=True)):
        return columns
    return [dataclasses.replace(c, name="") if second else c for c, second in zip(columns, is_second, strict=True)]


def _is_of_recoil(unit: str) -> bool:
    return unit_key(unit) in ENERGY and unit_key(unit).endswith(("nr", "evr"))


def _tidied(column: Column) -> Column:
    """With one spelling of keVee, and with a size for the unit of ``E [keV] (ee)`` or of a column called ``eVee``."""
    unit = _respelled(column.unit)
    if unit_key(unit) not in ENERGY and _IN_HEADER.search(unit or _respelled(column.label)):
        size = re.search(r"(?i)(?<![a-z])[kmg]?ev(?=ee|[^a-z]|$)", f"{unit} {column.label}")
        unit = f"{size[0]}ee" if size else ""
    return dataclasses.replace(column, unit=unit, remarks=tuple(map(_respelled, column.remarks)))


def _sign_of_kevee(columns: Sequence[Column]) -> str | None:
    """What in the headers, or plainly in the remarks, calls these energies electron-equivalent."""
    for column in columns:
        if speaks_of_kevee(column):
            return f"'{column.unit if _IN_HEADER.search(column.unit) else column.label}'"
    stated = stated_units(columns, ENERGIES)
    return next((quote for unit, quote in stated.items() if _IN_HEADER.search(unit)), None)


def _unit(columns: Sequence[Column], given: str | None) -> str | None:
    first = columns[0]
    sign = _sign_of_kevee(columns)
    recoil = next((column for column in columns if _is_of_recoil(column.unit)), None)
    if given is not None and _IN_HEADER.search(given):
        if recoil is not None:
            tell(f"{recoil} is read as keVee, as energy_unit= says, but the file says '{recoil.unit}'")
        return "keVee"
    if given is not None and _is_of_recoil(given):
        if sign is not None:
            tell(f"{first} is read as nuclear-recoil energy, as energy_unit= says, but the file says {sign}")
        return "keV"
    if recoil is not None:
        # A header that columns= has given another unit is overruled; any other clash is the file's own.
        clashing = [c for c in columns if speaks_of_kevee(c) and split_header(c.label)[1] in ("", c.unit)]
        if clashing:
            raise ValueError(f"{recoil} is in {recoil.unit}, but the file also says {sign}: set energy_unit=")
        return "keV"
    if sign is not None:
        return "keVee"
    if remark := first.remark(_IN_PROSE):
        warn(
            f"{first} may be electron-equivalent energy, which needs a quenching, since the file says {remark}: "
            "set energy_unit='keVee' if it is, or energy_unit='keVnr' if it is the recoil's"
        )
        return None
    is_stated = given is not None or any(unit_key(column.unit) for column in columns)
    return "keV" if is_stated or split_header(first.label)[0] == "enr" else None


def read_energies(columns: Sequence[Column], given: str | None) -> EnergyColumns:
    """An energy, its components or the edges of its bins. ``given`` is the option ``energy_unit``."""
    given = given and _respelled(given)
    columns = with_unit([_tidied(column) for column in columns], ENERGIES, given)
    values = [column.scaled(ENERGY, given, "energy_unit") for column in columns]
    return EnergyColumns(values, _unit(columns, given))


def energy_label(name: str, unit: str | None) -> str:
    """The header of a column that is written, from which `read_energies` finds ``unit`` again."""
    return name if unit is None else f"{name} [{unit}]"
