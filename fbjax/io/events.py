"""Read and write lists of events."""

import dataclasses
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fbjax._checks import tell, warn
from fbjax._numerics import progress as stages
from fbjax.experiment.detector.events import Events
from fbjax.io import directions, ignored
from fbjax.io.atomic import PathLike
from fbjax.io.column import Column
from fbjax.io.energies import EnergyColumns, energy_label, read_energies, with_one_energy
from fbjax.io.options import FileFormat
from fbjax.io.remarks import ANGULAR_RESOLUTIONS, ENERGY_RESOLUTIONS, Quantity, with_unit
from fbjax.io.roles import assign, missing, skipping, unused
from fbjax.io.rows import one_table
from fbjax.io.sources import open_columns
from fbjax.io.times import TimeFormat, needs_date, read_times
from fbjax.io.units import ENERGY, ENERGY_NAMES, PURE, unit_key
from fbjax.io.writing import is_parquet, write_columns
from fbjax.recoil.earth import SUN_VELOCITY, Site, lab_velocity

_ROLES = {
    "energy": ENERGY_NAMES,
    **directions.ROLES,
    "time": "t times timestamp datetime eventtime arrivaltime utc mjd jd unix unixtime epoch",
    "date": "",
    "species": "isotope nucleus element",
    "energy_resolution": "",
    "angular_resolution": "",
    "head_tail": "headtailprob headtailprobability pheadtail probheadtail htprob senseprob senseprobability psense",
}
_ENERGY_VECTOR = ("ex", "ey", "ez")
# A spreadsheet may cut a line at any of these marks, whichever one the file uses.
_FORMULA = re.compile(r"""(?:^|[\s,;|"])[-=+@]""")
_REVERSED_SIGMAS = 3.5


class EventFormat(FileFormat, directions.DirectionFormat, TimeFormat):
    """The options of `read_events`."""

    energy_unit: str | None = None


def _without_sense(column: Column) -> Column:
    """``recoil_l`` and ``arrival_l`` are both ``l``."""
    name = re.sub("^(recoil|arrival)|(recoil|arrival)$", "", column.name)
    known = any(name in (role.replace("_", ""), *more.split()) for role, more in directions.ROLES.items())
    return dataclasses.replace(column, name=name) if known else column


def _with_sense(given: EventFormat, found: Mapping[str, Column]) -> EventFormat:
    for column in (found[role] for role in directions.find_form(found)):
        if written := re.search("recoil|arrival", column.label.lower()):
            if given.sense not in (None, written[0]):
                raise ValueError(f"{column} is a direction of {written[0]}, but sense='{given.sense}'")
            given = given.model_copy(update={"sense": written[0]})
    return given


def _needed(found: Mapping[str, Column]) -> dict[str, Column]:
    """Without the columns that others make needless, such as a second form of the direction."""
    form = directions.find_form(found)
    kept = {*form, "sense", "head_tail"} if form else set()
    if "energy" not in found:
        kept.update(_ENERGY_VECTOR)
    needless = {*directions.ROLES, "head_tail"} - kept
    if "time" in found and not needs_date(found["time"]):
        needless.add("date")
    return {role: column for role, column in found.items() if role not in needless}


def _energy_vectors(found: Mapping[str, Column], unit: str | None) -> EnergyColumns:
    """Ex, Ey and Ez. With no unit of their own, they are in that of the energy."""
    columns = [found[role] for role in _ENERGY_VECTOR]
    if "energy" in found and unit_key(found["energy"].unit) in ENERGY:
        columns.append(found["energy"])
    return read_energies(columns, unit)


def _energies(found: Mapping[str, Column], given: str | None) -> tuple[np.ndarray, np.ndarray | None, str | None]:
    """The energies (N,), the vectors (N, 3) of Ex, Ey and Ez if there are any, and their unit."""
    vectors, unit = None, None
    if "ex" in found:
        components, unit = _energy_vectors(found, given)
        vectors = np.stack(components[:3], axis=-1)
    if "energy" not in found:
        return np.linalg.norm(np.asarray(vectors), axis=-1), vectors, unit
    (energy,), own_unit = read_energies([found["energy"]], given)
    found["energy"].require(energy >= 0, "is a negative energy")
    return energy, vectors, "keVee" if "keVee" in (unit, own_unit) else own_unit or unit


def _head_tail(column: Column | None) -> np.ndarray | None:
    if column is None:
        return None
    values = column.scaled(PURE)
    advice = f"with columns=, name signs 'sense' and percentages 'head_tail [%]'; or set {skipping([column])}"
    column.require((values >= 0) & (values <= 1), f"is not the probability that the sense is right: {advice}")
    return values


def _species(column: Column) -> np.ndarray:
    """Names such as "F19", from 19F, F-19 or f19."""
    codes, written = pd.factorize(column.text())
    parts = [re.fullmatch(r"(\d*)-?([A-Za-z]{1,2})-?(\d*)", name) for name in written]
    known = np.array([part is not None and not (part[1] and part[3]) for part in parts], dtype=bool)
    column.require(known[codes], "is not an element or isotope such as He or F19")
    return np.array([part[2].capitalize() + part[1] + part[3] for part in parts if part], dtype=str)[codes]


def _resolution(column: Column | None, quantity: Quantity) -> np.ndarray | None:
    if column is None:
        return None
    (column,) = with_unit([column], quantity)
    values = column.scaled(quantity.units)
    column.require(values > 0, "is not a positive resolution")
    return values


def _warn_if_reversed(events: Events, source: str, site: Site | None) -> None:
    if events.direction is None or not len(events):
        return
    if events.frame == "galactic":
        wind = np.array(SUN_VELOCITY)
    elif site is not None:
        events = events[:: max(1, len(events) // 10_000)]
        wind = np.asarray(lab_velocity(events.time, site, frame="detector"))
    else:
        return
    cosines = np.sum(np.asarray(events.direction) * wind, axis=-1) / np.linalg.norm(wind, axis=-1)
    if cosines.sum() > _REVERSED_SIGMAS * np.sqrt(np.sum(cosines**2)):
        warn(
            f"{source}: the directions point along the laboratory's motion (mean cosine {cosines.mean():+.2f}), and "
            "WIMP recoils point against it, so the sense may be reversed: set sense='arrival' if these are directions "
            "of arrival, or sense='recoil' to keep them"
        )


def _in_site_axes(direction: np.ndarray, first: Column, site: Site | None) -> np.ndarray:
    """Directions that a file gives against the horizon, in the axes that the frame "detector" stands for."""
    if site is None:
        tell(f"{first} is read in north, west and zenith: if the detector's Site has other axes, give it as site=")
    return direction if site is None or site.axes is None else direction @ np.asarray(site.axes).T


def _events(found: Mapping[str, Column], given: EventFormat, site: Site | None) -> Events:
    energy, vectors, unit = _energies(found, given.energy_unit)
    direction, frame = directions.read_directions(found, energy, vectors, given)
    if direction is not None and (form := directions.find_form(found)) in directions.HORIZONTAL:
        direction = _in_site_axes(direction, found[form[0]], site)
    time = found.get("time", found.get("date"))
    if frame == "detector" and time is None:
        source = next(iter(found.values())).source
        raise ValueError(f"{source} has directions in the detector's frame, which need a time column")
    return Events(
        energy,
        direction,
        None if time is None else read_times(time, found.get("date"), given),
        species=_species(found["species"]) if "species" in found else None,
        energy_resolution=_resolution(found.get("energy_resolution"), ENERGY_RESOLUTIONS),
        angular_resolution=_resolution(found.get("angular_resolution"), ANGULAR_RESOLUTIONS),
        head_tail=_head_tail(found.get("head_tail")),
        frame=frame,
        unit=unit,
    )


@stages.staged("Reading the events")
def read_events(
    source: Any, columns: Any = None, *, site: Site | None = None, progress: bool = False, **options: Any
) -> Events:
    """Events from a text, ECSV, JSON, FITS, NumPy, HDF5, ROOT or Parquet file, a DataFrame, or a dict of arrays.

    Columns are found by name: ``energy`` and, if known, a direction (``qx, qy, qz``; ``dx, dy, dz``; ``Ex, Ey, Ez``;
    ``x0, y0, z0, x1, y1, z1``; ``l, b``; ``ra, dec``; ``azimuth, altitude``), its ``sense`` and ``head_tail``
    probability, ``time``, ``species``, ``energy_resolution`` and ``angular_resolution``. Any others are named as
    ignored. A unit in a header is honoured, and tells keVee from keV of recoil. What is ambiguous is refused, with the
    option that settles it. See docs/files.md.

    Args:
        source: a path, or a table in memory.
        columns: a name for each column ("" skips one), or a dict from the source's names to those above.
        site: turns an azimuth and altitude, or north, west and zenith components, into the site's own axes; and lets
            the check for a reversed sense cover directions in the detector's frame.
        **options: ``key``, ``separator``, ``decimal``, ``encoding``, ``flatten``, ``energy_unit``, ``frame``,
            ``sense``, ``angle_unit``, ``normalize``, ``time_format``, ``time_origin``, ``timezone`` and ``day_first``.
        progress: whether to show what is being done.

    Example:
        >>> import pathlib, fbjax as fb
        >>> _ = pathlib.Path("events.csv").write_text("energy [eV],qx,qy,qz\\n5000,0,-1,0\\n20000,0.6,-0.8,0\\n")
        >>> print(fb.read_events("events.csv").energy)  # keV
        [ 5. 20.]
    """
    given = EventFormat.parse({"columns": columns, **options})
    with open_columns(source, given) as opened:
        table = [_without_sense(column) for column in with_one_energy(opened)]
        table = directions.with_track_ends(table)
        found = assign(table, _ROLES, given.columns)
        if len(table) == 1 and not table[0].label and given.columns is None:
            tell(f"{table[0].source} has one column and no header, which is read as the energies")
            found = {"energy": table[0]}
        if "energy" not in found and not set(_ENERGY_VECTOR) <= set(found):
            raise missing(table, "energy", ["energy", "qx", "qy", "qz"] if len(table) >= 4 else ["energy"])
        found = _needed(found)
        given = _with_sense(given, found)
        events = _events(one_table(found, given.flatten), given, site)
        ignored.report_for_events(unused(table, found.values(), given.columns), events.direction is not None)
    if given.sense is None:
        _warn_if_reversed(events, table[0].source, site)
    return events


def _columns_of(events: Events, site: Site | None) -> dict[str, Any]:
    """Other programs read these by name, so the plain names stay wherever they are true."""
    names = ["qx", "qy", "qz"]
    if events.frame == "detector":
        turned = site is not None and site.axes is not None
        names = [f"{name} [detector]" for name in names] if turned else ["q_north", "q_west", "q_zenith"]
    return {
        energy_label("energy", "keVee" if events.unit == "keVee" else None): events.energy,
        **({} if events.direction is None else dict(zip(names, np.asarray(events.direction).T, strict=True))),
        "time": None if events.time is None else np.datetime_as_string(events.time, timezone="UTC"),
        "species": events.species,
        "energy_resolution": events.energy_resolution,
        "angular_resolution": events.angular_resolution,
        "head_tail": events.head_tail,
    }


def _refuse_formulas(events: Events, path: PathLike) -> None:
    """The species are the only text of the user's own in an event file."""
    names = [] if events.species is None else np.unique(events.species).tolist()
    for name in names:
        if _FORMULA.search(unicodedata.normalize("NFKC", name)):
            raise ValueError(
                f"{path} is not written, since a spreadsheet would run the species {name!r:.60} as a formula: "
                "name an element or isotope, such as He or F19"
            )


def write_events(path: PathLike, events: Events, *, overwrite: bool = False, site: Site | None = None) -> None:
    """Write a table that `read_events` reads back: keV or keVee, unit vectors of the recoils and ISO times in UTC.

    The name ends in .csv, .tsv, .txt or .dat, with or without .gz; or in .parquet. A species that a spreadsheet would
    run as a formula is refused. Directions in the detector's frame are named north, west and zenith, unless the
    ``site`` has axes of its own.
    An existing file is refused unless ``overwrite``.
    """
    if not isinstance(events, Events):
        raise TypeError(f"write_events takes a path and then Events, got {type(events).__name__}")
    if not is_parquet(path):
        _refuse_formulas(events, path)
    write_columns(path, _columns_of(events, site), overwrite)
