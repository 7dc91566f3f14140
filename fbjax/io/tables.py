"""Read tables against energy, lists of particles and lists of live intervals."""

from typing import Any

import numpy as np

from fbjax._checks import warn
from fbjax._numerics import progress as stages
from fbjax.experiment.detector.curves import Table
from fbjax.io import ignored
from fbjax.io.column import Column
from fbjax.io.energies import read_energies
from fbjax.io.options import FileFormat
from fbjax.io.remarks import ONE_OF_MANY_VALUES, VALUES, VELOCITIES, with_unit
from fbjax.io.roles import assign, called, listing, missing, unused
from fbjax.io.rows import one_table
from fbjax.io.sources import open_columns
from fbjax.io.times import TimeFormat, read_times
from fbjax.io.units import ENERGY, ENERGY_NAMES, SPEED, unit_key

_TABLE_ROLES = {
    "energy": f"{ENERGY_NAMES} enu neutrinoenergy trueenergy etrue",
    "value": "values efficiency eff acceptance spectrum flux rate resolution headtail",
}
_PARTICLE_ROLES = {
    **{f"v{axis}": f"vel{axis} velocity{axis} velocities{axis}" for axis in "xyz"},
    "v_r": "vrho",
    "v_phi": "vφ",
    "weight": "weights mass masses",
}


class TableFormat(FileFormat):
    """The options of `read_table`."""

    column: int | str | None = None
    energy_unit: str | None = None
    scale: float | None = None
    hold_ends: bool = False


class ParticleFormat(FileFormat):
    """The options of `read_particles`."""

    velocity_unit: str | None = None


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
    return any(unit_key(text).removesuffix("ee") in ENERGY for text in (column.unit, column.label))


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


def read_table(source: Any, columns: Any = None, **options: Any) -> Table:
    """A `Table` (an efficiency, a resolution, a spectrum) from two columns, energy and value.

    Rows that are out of order are sorted, with a warning.

    Args:
        source: anything that `read_events` takes. With no header, the energy comes first.
        columns: which columns are the "energy" and the "value", if their names do not say.
        **options: ``column`` (the values in a wide table: a name, or a number counted from 1), ``energy_unit`` (keV
            unless the file has one), ``scale`` (multiplies the values, and overrides their unit), ``hold_ends``,
            ``key``, ``separator``, ``decimal``, ``encoding`` and ``flatten``.
    """
    given = TableFormat.parse({"columns": columns, **options})
    with open_columns(source, given) as table:
        found = _energy_and_value(table, given)
        first, second = one_table(found, given.flatten).values()
        (energy,) = read_energies([first], given.energy_unit)
        (second,) = with_unit([second], VALUES if len(table) == 2 else ONE_OF_MANY_VALUES, given.scale)
        values = second.scaled(VALUES.units, None, "scale") if given.scale is None else second.numbers() * given.scale
        if (count := len(np.unique(energy))) < 2:
            raise ValueError(f"{first.source} must have at least 2 rows of different energy, and has {count}")
        first.require(energy >= 0, "is a negative energy")
        order = _in_order(first, energy, values)
        ignored.report_ignored(unused(table, found.values(), given.columns))
    return Table(energy[order], values[order], given.hold_ends)


@stages.staged("Reading the particles")
def read_particles(
    source: Any, columns: Any = None, *, progress: bool = False, **options: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """Galactocentric velocities (N, 3) in km/s and Galactic axes, and weights (N,) or None, for `project_samples`.

    Args:
        source: anything that `read_events` takes, with the columns ``vx, vy, vz`` (x towards the Galactic centre) or
            ``v_r, v_phi, vz`` (outward, along the rotation, north), and perhaps ``weight`` or ``mass``.
        columns: a name for each column ("" skips one), or a dict from the source's names to those above.
        **options: ``velocity_unit`` (km/s unless the file has one), ``key``, ``separator``, ``decimal``,
            ``encoding`` and ``flatten``.
        progress: whether to show what is being done.
    """
    given = ParticleFormat.parse({"columns": columns, **options})
    with open_columns(source, given) as table:
        found = assign(table, _PARTICLE_ROLES, given.columns)
        forms = [form for form in (("vx", "vy", "vz"), ("v_r", "v_phi", "vz")) if set(form) <= set(found)]
        if not forms:
            absent = next(role for role in ("vx", "vy", "vz") if role not in found)
            raise missing(table, absent, ["vx", "vy", "vz"])
        if len(forms) > 1:
            # They differ away from the Sun's position, so the choice matters.
            raise ValueError(f"{table[0].source} has both vx, vy and v_r, v_phi: skip one pair with columns=")
        used = {role: column for role, column in found.items() if role in (*forms[0], "weight")}
        rows = one_table(used, given.flatten)
        components = with_unit([rows[role] for role in forms[0]], VELOCITIES, given.velocity_unit)
        velocities = np.stack([column.scaled(SPEED, given.velocity_unit, "velocity_unit") for column in components], -1)
        if not len(velocities):
            raise ValueError(f"{table[0].source} has no particles")
        if forms[0][0] == "v_r":
            velocities[:, 0] *= -1
        weights = None
        if "weight" in rows:
            weights = rows["weight"].numbers()
            rows["weight"].require(weights >= 0, "is a negative weight")
        ignored.report_for_particles(unused(table, used.values(), given.columns), weights is not None)
        return velocities, weights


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
