"""Read tables against energy, limits against mass, profiles of a blur and lists of live intervals."""

import dataclasses
from typing import Any

import numpy as np

from fbjax._checks import tell, warn
from fbjax.experiment.detector.curves import Measured, Table
from fbjax.io import ignored
from fbjax.io.column import Column
from fbjax.io.energies import read_energies, speaks_of_kevee, with_one_energy
from fbjax.io.options import FileFormat
from fbjax.io.remarks import ANGULAR_RESOLUTIONS, CROSS_SECTIONS, MASSES, ONE_OF_MANY_VALUES, VALUES, with_unit
from fbjax.io.roles import assign, called, listing, missing, unused
from fbjax.io.rows import one_table
from fbjax.io.sources import open_columns
from fbjax.io.times import TimeFormat, read_times
from fbjax.io.units import ANGLE, AREA, ENERGY, ENERGY_NAMES, MASS, is_energy, unit_key

_TABLE_ROLES = {
    "energy": f"{ENERGY_NAMES} enu neutrinoenergy trueenergy etrue energybincenter energybincentre",
    "value": "values efficiency eff acceptance spectrum flux rate resolution headtail "
    "quenching quenchingfactor qf backgroundrate",
}
_CURVE_ROLES = {
    "mass": "masses m mchi mχ mx mdm mwimp wimpmass dmmass darkmattermass",
    "cross_section": "crosssections sigma \u03c3 sigmasi sigmasd sigman sigmap xs xsec limit upperlimit observed",
}
_LINE_WIDTH = 1e-6  # half the base of the triangle that stands for a line, over its energy
_LARGEST_CROSS_SECTION = 1e-15  # cm^2, the size of an atom


class TableFormat(FileFormat):
    """The options of `read_table`."""

    column: int | str | None = None
    energy_unit: str | None = None
    scale: float | None = None
    hold_ends: bool = False


class CurveFormat(FileFormat):
    """The options of `read_curve`."""

    mass_unit: str | None = None
    cross_section_unit: str | None = None


class IntervalFormat(FileFormat, TimeFormat):
    """The options of `read_intervals`."""


def _chosen(table: list[Column], choice: int | str) -> Column:
    """The column that the option ``column`` names or counts to."""
    if isinstance(choice, str):
        return called(table, choice, "as column= says")[0]
    if not 1 <= choice <= len(table):
        raise ValueError(f"{table[0].source} has the columns 1 to {len(table)}, but column={choice}")
    return table[choice - 1]


def _has_energy_unit(column: Column) -> bool:
    """Whether its unit, or its whole label, is one of energy."""
    return any(unit_key(text) in ENERGY for text in (column.unit, column.label))


def _named_roles(table: list[Column], given: TableFormat) -> dict[str, Column]:
    if given.column is None:
        return assign(table, _TABLE_ROLES, given.columns)
    value = _chosen(table, given.column)
    # With the choice made, it does not matter how many other columns are named like a value.
    found = assign(table, {**_TABLE_ROLES, "value": ""}, given.columns)
    has_header = any(column.label for column in table)
    energy = found.get("energy", None if has_header else table[0])
    if energy is not None and energy.load is value.load:
        raise ValueError(f"{value} is the energy, and column= chooses the values: columns are counted from 1")
    if "value" in found and found["value"].load is value.load:  # columns= may have given it a unit
        return found
    return found | {"value": value}


def _pair(first: Column, second: Column, found: dict[str, Column]) -> dict[str, Column]:
    """The roles in a table of two columns, of which one or none was ``found`` by its name."""
    if "energy" in found:
        swapped = found["energy"].load is second.load
    elif "value" in found:
        swapped = found["value"].load is first.load
    else:
        swapped = _has_energy_unit(second) and not _has_energy_unit(first)
    by_place = {"energy": second, "value": first} if swapped else {"energy": first, "value": second}
    return by_place | found


def _energy_and_value(table: list[Column], given: TableFormat) -> dict[str, Column]:
    found = _named_roles(table, given)
    columns = [column for column in table if not column.spare]
    if len(columns) == 2:
        return _pair(columns[0], columns[1], found)
    rest = [column for column in unused(table, found.values(), given.columns) if not column.spare]
    has_header = any(column.label for column in table)
    if "value" not in found:
        raise _which_value(table, rest, has_header)
    if "energy" in found:
        return {"energy": found["energy"], "value": found["value"]}
    candidates = [column for column in rest if (_has_energy_unit(column) if has_header else column is table[0])]
    if len(candidates) != 1:
        raise missing(table, "energy", ["energy", "", "value"])
    return {"energy": candidates[0], "value": found["value"]}


def _which_value(table: list[Column], rest: list[Column], has_header: bool) -> ValueError:
    problem = f"{table[0].source} must have two columns, energy and value, and has {len(table)}"
    if len(table) < 2 or not rest:
        return ValueError(f"{problem}: check separator= and columns=")
    if has_header:
        return ValueError(f"{problem}: choose the values with column=, from {listing(rest)}")
    return ValueError(f"{problem}: choose the values with column=, counted from 1, as in column={len(table)}")


def _in_order(column: Column, energy: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows by rising energy, each energy once."""
    step = 1 if energy[-1] > energy[0] else -1
    in_step = np.r_[True, step * np.diff(energy) > 0]
    _, order, group = np.unique(energy, return_index=True, return_inverse=True)
    column.require(values == values[order][group], "is repeated with another value: give a step two close energies")
    if not in_step.all():
        row = int(np.argmin(in_step))
        warn(
            f"{column.place(row)}: {energy[row]:g} keV is repeated or out of order, so the rows are sorted by energy: "
            "check that they are one curve, and sort the file"
        )
    return order


def _own_energies(column: Column, given: str | None) -> np.ndarray:
    """One of two energies in a table, where a remark on keVee speaks of the other."""
    unit = column.label if unit_key(column.label) in ENERGY else column.unit
    remarks = () if unit else column.remarks
    return read_energies([dataclasses.replace(column, unit=unit, remarks=remarks)], given).values[0]


def _as_quenching(table: list[Column], given: TableFormat) -> Table | None:
    """Q against the recoil energy, if the table is just that energy and the electron-equivalent one."""
    energies = [column for column in table if is_energy(column.label) or unit_key(column.label) in ENERGY]
    if len(table) != 2 or len(energies) != 2 or given.model_fields_set & {"column", "scale"} or given.columns:
        return None
    recoil, measured = sorted(energies, key=speaks_of_kevee)
    if speaks_of_kevee(recoil) or not speaks_of_kevee(measured):
        return None
    energy, visible = (_own_energies(column, given.energy_unit) for column in (recoil, measured))
    recoil.require(energy > 0, "is not a positive energy, so the quenching there is not defined: remove the row")
    tell(f"{measured} over '{recoil.label}' is read as a quenching factor")
    return _table(recoil, energy, visible / energy, given)


def _as_line(energy: np.ndarray, values: np.ndarray) -> Table | None:
    """A line is published as one row, then (-1, -1), then zeros. It becomes a narrow triangle of that row's area."""
    rows = np.c_[energy, values]
    if len(rows) < 2 or not (rows[0] > 0).all() or not (rows[1] < 0).all() or rows[2:].any():
        return None
    half_width = _LINE_WIDTH * energy[0]
    return Table(energy[0] + half_width * np.array([-1, 0, 1]), np.array([0, values[0] / half_width, 0]), True)


def _table(first: Column, energy: np.ndarray, values: np.ndarray, given: TableFormat) -> Table:
    if (count := len(np.unique(energy))) < 2:
        raise ValueError(f"{first.source} must have at least 2 rows of different energy, and has {count}")
    first.require(energy >= 0, "is a negative energy")
    order = _in_order(first, energy, values)
    return Table(energy[order], values[order], given.hold_ends)


def _values(column: Column, alone: bool, scale: float | None) -> np.ndarray:
    if scale is not None:
        return column.numbers() * scale
    if unit_key(column.unit) in ("kevee/kevnr", "kevee/kevr", "kevee/kev", "evee/evnr"):
        return column.numbers()
    (column,) = with_unit([column], VALUES if alone else ONE_OF_MANY_VALUES)
    return column.scaled(VALUES.units, None, "scale")


def read_table(source: Any, columns: Any = None, **options: Any) -> Table | Measured:
    """A `Table` (an efficiency, a resolution, a quenching, a spectrum) from two columns, energy and value.

    A table against keVee comes back as ``Measured(table)``. Rows that are out of order are sorted, with a warning.

    Args:
        source: anything that `read_events` takes. With no header, the energy comes first.
        columns: which columns are the "energy" and the "value", if their names do not say.
        **options: ``column`` (the values in a wide table: a name, or a number counted from 1), ``energy_unit`` (keV
            unless the file has one; "keVee" for a measured energy), ``scale`` (multiplies the values, and overrides
            their unit), ``hold_ends``, ``key``, ``separator``, ``decimal``, ``encoding`` and ``flatten``.

    Example:
        >>> import fbjax as fb
        >>> print(fb.read_table({"energy [eV]": [500, 2000], "efficiency [%]": [10, 80]}).values)
        [0.1 0.8]
    """
    given = TableFormat.parse({"columns": columns, **options})
    with open_columns(source, given) as table:
        if (quenching := _as_quenching(table, given)) is not None:
            return quenching
        found = _energy_and_value(with_one_energy(table), given)
        first, second = one_table(found, given.flatten).values()
        (energy,), unit = read_energies([first], given.energy_unit)
        if unit != "keVee" and given.energy_unit is None and speaks_of_kevee(second):
            warn(
                f"{first} is read as a true energy, but '{second.label}' speaks of keVee: set energy_unit= to settle it"
            )
        values = _values(second, len(table) == 2, given.scale)
        curve = _as_line(energy, values) or _table(first, energy, values, given)
        ignored.report_ignored(unused(table, found.values(), given.columns))
    return Measured(curve, "keVee") if unit == "keVee" else curve


def _mass_and_cross_section(table: list[Column], given: CurveFormat) -> dict[str, Column]:
    found = assign(table, _CURVE_ROLES, given.columns)
    rest = [column for column in unused(table, found.values(), given.columns) if not column.spare]
    for role, units in (("mass", MASS), ("cross_section", AREA)):
        by_unit = [column for column in rest if unit_key(column.unit or column.label) in units]
        if role not in found and len(by_unit) == 1:
            found[role] = by_unit[0]
            rest.remove(by_unit[0])
    absent = [role for role in _CURVE_ROLES if role not in found]
    if absent and any(column.label == "coupling" for column in table):
        raise ValueError(f"{table[0].source} holds limits on a coupling: give its columns as (masses, limits)")
    if absent and len(absent) != len(rest):
        raise missing(table, absent[-1], ["mass", "cross_section", ""])
    found |= dict(zip(absent, rest, strict=False))
    return {role: found[role] for role in _CURVE_ROLES}


def _with_gaps(column: Column, unit: str | None) -> np.ndarray:
    """Cross sections in cm^2, and NaN for an empty cell."""
    cells = column.load()
    filled = cells.notna().to_numpy()
    lines = None if column.lines is None else column.lines[filled]
    present = dataclasses.replace(column, load=lambda: cells[filled], lines=lines)
    values = np.full(len(cells), np.nan)
    values[filled] = present.scaled(AREA, unit, "cross_section_unit")
    return values


def read_curve(source: Any, columns: Any = None, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """A published limit or contour: masses (N,) in GeV and cross sections (N,) in cm^2, in the order of the rows.

    An empty cross section is a gap in the curve, and is NaN.

    Args:
        source: anything that `read_events` takes. With no header, the mass comes first.
        columns: which columns are the "mass" and the "cross_section", if their names and units do not say.
        **options: ``mass_unit`` and ``cross_section_unit`` (such as "MeV" and "pb", for a file that has none),
            ``key``, ``separator``, ``decimal``, ``encoding`` and ``flatten``.
    """
    given = CurveFormat.parse({"columns": columns, **options})
    with open_columns(source, given) as table:
        found = _mass_and_cross_section(table, given)
        mass, area = one_table(found, given.flatten).values()
        (mass,) = with_unit([mass], MASSES, given.mass_unit)
        (area,) = with_unit([area], CROSS_SECTIONS, given.cross_section_unit)
        masses = mass.scaled(MASS, given.mass_unit, "mass_unit")
        cross_sections = _with_gaps(area, given.cross_section_unit)
        if np.isnan(cross_sections).all():
            raise ValueError(f"{area} has no values")
        for column, values in ((mass, masses), (area, cross_sections)):
            column.require(~(values <= 0), "is not positive: give the value itself, not its logarithm")
            if "log" in column.name:
                raise ValueError(f"{column} is a logarithm: give the values themselves")
        advice = "set cross_section_unit=, such as 'pb', or columns= if the mass is not the first column"
        too_large = cross_sections > _LARGEST_CROSS_SECTION
        area.require(~too_large, f"is too large for a cross section in cm^2: {advice}")
        ignored.report_ignored(unused(table, found.values(), given.columns))
    return masses, cross_sections


def read_profile(source: Any, columns: Any = None, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """A round blur's angles (K,), in degrees unless the file has a unit, and its density (K,) per solid angle."""
    given = FileFormat.parse({"columns": columns, **options})
    with open_columns(source, given) as table:
        found = assign(table, {"angle": "theta", "density": "psf value values"}, given.columns)
        if len(table) == 2 and not any(column.label for column in table):
            found = dict(zip(("angle", "density"), table, strict=True)) | found
        if len(found) < 2:
            raise missing(table, "density" if "angle" in found else "angle", ["angle", "density", ""])
        angle, density = one_table(found, given.flatten).values()
        (angle,) = with_unit([angle], ANGULAR_RESOLUTIONS)
        ignored.report_ignored(unused(table, found.values(), given.columns))
        return angle.scaled(ANGLE), density.numbers()


def read_intervals(source: Any, columns: Any = None, **options: Any) -> np.ndarray:
    """(K, 2) Unix seconds from the columns ``start`` and ``stop``, which hold times as in `read_events`."""
    given = IntervalFormat.parse({"columns": columns, **options})
    with open_columns(source, given) as table:
        found = assign(table, {"start": "starttime begin", "stop": "stoptime end endtime"}, given.columns)
        if len(found) < 2:
            raise missing(table, "stop" if "start" in found else "start", ["start", "stop"])
        ends = [read_times(column, None, given) for column in one_table(found, given.flatten).values()]
        ignored.report_ignored(unused(table, found.values(), given.columns))
        return np.stack(ends, axis=-1)
