"""The bins of a table with one row for each: in energy, or in energy and the cosine to the wind."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fbjax._checks import tell
from fbjax.io.column import Column
from fbjax.io.energies import read_energies
from fbjax.io.options import FileFormat
from fbjax.io.roles import assign, listing
from fbjax.io.units import ENERGY, ENERGY_NAMES, unit_key

_STEMS = {
    "energy": ["energy", "bin", "", *ENERGY_NAMES.split()],
    "cosine": ["cosine", "cos", "costheta", "cosθ", "cosgamma", "abscos", "abscostheta"],
}
_PARTS = {
    "_low": "low lo lower min left start from lowedge loweredge leftedge edgelow",
    "_high": "high hi upper up max right stop end to highedge upperedge rightedge edgehigh",
    "_width": "width",
    "": "center centre centers centres mid middle",
}
_ENDS = {"energy": (0.0,), "cosine": (-1.0, 0.0, 1.0)}
_SLACK = 0.01  # of a bin's width: by so much, rounding in the file may move an edge or a centre


def _roles() -> dict[str, str]:
    roles = {}
    for (axis, stems), (part, words) in itertools.product(_STEMS.items(), _PARTS.items()):
        names = map("".join, itertools.product(stems, ("", "bin"), words.split()))
        bare = [] if part else [stem for stem in stems if stem != "bin"]
        # A bare "width" is more likely a track's.
        roles[axis + part] = " ".join(name for name in (*names, *bare) if name != "width")
    return roles


class BinFormat(FileFormat):
    """What any reader of bins may need to be told."""

    energy_unit: str | None = None
    energy_edges: list[float] | None = None
    cosine_edges: list[float] | None = None


class BinLayout(NamedTuple):
    """The edges in keV and in the cosine, the energies' unit, and the ``rows`` (E,) or (E, C) that hold each bin."""

    energy_edges: np.ndarray
    cosine_edges: np.ndarray | None
    unit: str | None
    rows: np.ndarray


def _named(column: Column) -> Column:
    """In E_min, the min is no unit of time; and all after the slash of events/kg/day is a unit."""
    name, slash, unit = column.label.partition("/")
    if slash and name.strip().isalpha():
        return dataclasses.replace(column, name=name.strip().lower(), unit=unit.strip())
    return dataclasses.replace(column, name=f"{column.name}min", unit="") if column.unit.lower() == "min" else column


def assign_bins(table: list[Column], roles: Mapping[str, str], given: BinFormat) -> dict[str, Column]:
    """The columns of the bins and of the other ``roles``. With no header, the first of those roles comes last."""
    value = next(iter(roles))
    if given.columns is not None or any(column.label for column in table):
        return assign([_named(column) for column in table], {**_roles(), **roles}, given.columns)
    edges = ["energy_low", "energy_high", "cosine_low", "cosine_high"]
    by_place = {1: [value], 2: ["energy", value], 3: [*edges[:2], value], 5: [*edges, value]}
    if len(table) not in by_place:
        raise ValueError(f"{table[0].source} has no header: name its columns, as in columns={by_place[3]}")
    tell(f"{table[0].source} has no header, so its columns are read as {', '.join(by_place[len(table)])}")
    return dict(zip(by_place[len(table)], table, strict=True))


def _tidy(edges: np.ndarray) -> np.ndarray:
    """Without the last bits that arithmetic on centres leaves, since an edge may sit on a threshold."""
    return np.round(edges, 12 - int(np.ceil(np.log10(np.abs(edges).max())))) + 0.0


def _between(column: Column, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges, and each row's bin, from the two ends of each row. ``column`` is blamed for a fault."""
    column.require(high > low, "leaves its bin with no width: the edges are out of order")
    lows, first, index = np.unique(low, return_index=True, return_inverse=True)
    highs = high[first]
    column.require(high == highs[index], "ends a bin that another row ends elsewhere")
    widths = highs - lows
    joins = np.abs(highs[:-1] - lows[1:]) <= _SLACK * np.minimum(widths[:-1], widths[1:])
    if not joins.all():
        at = int(np.argmin(joins))
        problem = "leave a gap" if highs[at] < lows[at + 1] else "overlap"
        raise ValueError(
            f"{column.place(first[at])}: the bins {problem}: one ends at {highs[at]:g}, and the next starts at "
            f"{lows[at + 1]:g}"
        )
    return np.r_[lows, highs[-1]], index


def _evenly(column: Column, points: np.ndarray, share: float, axis: str) -> tuple[np.ndarray, np.ndarray]:
    """The edges, and each row's bin, from one point in each bin, which lies a ``share`` of its width up."""
    distinct, index = np.unique(points, return_inverse=True)
    advice = f"give the columns {axis}_low and {axis}_high, or set {axis}_edges="
    if len(distinct) < 2:
        raise ValueError(f"{column} has one value, which does not tell the bin's width: {advice}")
    even, step = np.linspace(distinct[0], distinct[-1], len(distinct), retstep=True)
    uneven = np.abs(distinct - even) > _SLACK * step
    column.require(~uneven[index], f"is not evenly spaced with the others, so the edges are not known: {advice}")
    return _tidy(np.r_[even, even[-1] + step] - share * step), index


def _within(column: Column, points: np.ndarray, share: float, edges: np.ndarray, axis: str) -> np.ndarray:
    """Each row's bin among the ``edges`` that the user gave."""
    index = np.searchsorted(edges, points, side="left" if share == 1 else "right") - 1
    column.require((index >= 0) & (index < len(edges) - 1), f"is outside {axis}_edges=")
    return index


def _axis(
    axis: str, found: Mapping[str, Column], numbers: Mapping[str, np.ndarray], edges: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The edges of one axis, if it is binned; and each row's bin, if the table says."""
    low, high, width = (f"{axis}_{part}" for part in ("low", "high", "width"))
    shares = {role: share for role, share in ((axis, 0.5), (low, 0.0), (high, 1.0)) if role in found}
    if not shares:
        return edges, None
    role, share = next(iter(shares.items()))
    if low in found and high in found:
        if edges is not None:
            raise ValueError(f"{found[low].source} has its own edges: leave out {axis}_edges=")
        return _between(found[high], numbers[low], numbers[high])
    if edges is not None:
        return edges, _within(found[role], numbers[role], share, edges, axis)
    if role == axis and found[role].label and not any(word in found[role].name for word in ("cent", "mid")):
        tell(f"{found[role]} is read as the centres of the bins")
    if width in found:
        start = numbers[role] - share * numbers[width]
        edges, index = _between(found[width], _tidy(start), _tidy(start + numbers[width]))
    else:
        edges, index = _evenly(found[role], numbers[role], share, axis)
    return _snapped(edges, _ENDS[axis]), index


def _snapped(edges: np.ndarray, ends: tuple[float, ...]) -> np.ndarray:
    """Rounded centres put an edge just off one of the ``ends`` of what can be measured."""
    near = _SLACK * np.diff(edges).min()
    for end in ends:
        edges = np.where(np.abs(edges - end) <= near, end, edges)
    return edges


def _given_edges(edges: list[float] | None, name: str) -> np.ndarray | None:
    if edges is not None and (len(edges) < 2 or not (np.diff(edges) > 0).all()):
        raise ValueError(f"{name} must be at least 2 edges in increasing order, got {edges!s:.80}")
    return None if edges is None else np.array(edges)


def _rows(value: Column, edges: list[np.ndarray], indices: list[np.ndarray | None]) -> np.ndarray:
    """The row of each bin. Along an axis that has no column, the rows are in order."""
    shape = tuple(len(one) - 1 for one in edges)
    count = len(value.load())
    if any(index is None for index in indices):
        if count != np.prod(shape):
            raise ValueError(f"{value} has {count} rows, but the edges make {np.prod(shape)} bins")
        in_order = np.unravel_index(np.arange(count), shape)
        indices = [own if index is None else index for index, own in zip(indices, in_order, strict=True)]
    place = np.ravel_multi_index(indices, shape)  # type: ignore[arg-type]
    filled, rows = np.unique(place, return_index=True)
    repeats = "is in a bin that an earlier row has: if the rows differ in the cosine, name its columns with columns="
    value.require(np.isin(np.arange(count), rows), repeats)
    if len(filled) < np.prod(shape):
        first = np.argmin(np.r_[filled, -1] == np.arange(len(filled) + 1))
        spans = [f"{one[i]:g} to {one[i + 1]:g}" for one, i in zip(edges, np.unravel_index(first, shape), strict=True)]
        raise ValueError(f"{value.source} has no row for the bin {', cosine '.join(spans)}: write 0 if it is empty")
    return rows.reshape(shape)


def read_bins(table: list[Column], found: Mapping[str, Column], value: Column, given: BinFormat) -> BinLayout:
    """The bins of the ``value`` column, from the columns that were ``found`` or the edges that were ``given``."""
    if not len(value.load()):
        raise ValueError(f"{value.source} has no rows")
    numbers = {role: column.numbers() for role, column in found.items() if role.startswith("cosine")}
    energies = {role: column for role, column in found.items() if role.startswith("energy")}
    energy_edges = _given_edges(given.energy_edges, "energy_edges")
    if not energies and ENERGY.get(unit_key(given.energy_unit or ""), 1.0) != 1.0:
        raise ValueError(f"energy_edges= is in keV or keVee, and {value.source} has no energies in {given.energy_unit}")
    if energies:
        values, unit = read_energies(list(energies.values()), given.energy_unit)
        numbers |= dict(zip(energies, values, strict=True))
    else:
        # With no column of energies, the file's remarks and energy_unit= still tell keVee from keV.
        bare = dataclasses.replace(value, label="energy", name="energy", unit="")
        unit = read_energies([bare], given.energy_unit).unit
    energy_edges, bands = _axis("energy", found, numbers, energy_edges)
    cosine_edges, sectors = _axis("cosine", found, numbers, _given_edges(given.cosine_edges, "cosine_edges"))
    if energy_edges is None:
        raise ValueError(
            f"{value.source} has no bins among {listing(table)}: name the columns 'energy_low' and 'energy_high' with "
            "columns=, or set energy_edges="
        )
    if energy_edges[0] < 0:
        raise ValueError(
            f"{value.source}: the first bin starts at {energy_edges[0]:g} keV: if the energies are the bins' lower "
            "edges and not their centres, name the column 'energy_low' with columns="
        )
    if cosine_edges is None:
        return BinLayout(energy_edges, None, unit, _rows(value, [energy_edges], [bands]))
    if np.abs(cosine_edges).max() > 1:
        raise ValueError(
            f"{value.source}: the cosine's bins run from {cosine_edges[0]:g} to {cosine_edges[-1]:g}, past 1"
        )
    return BinLayout(energy_edges, cosine_edges, unit, _rows(value, [energy_edges, cosine_edges], [bands, sectors]))
