"""Unit vectors from columns of components or angles."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Literal

import numpy as np

from fbjax._checks import warn
from fbjax.io.column import Column
from fbjax.io.options import Options
from fbjax.io.remarks import ANGLES, with_unit
from fbjax.io.roles import skipping
from fbjax.io.units import ANGLE, unit_key
from fbjax.recoil.earth import equatorial_to_galactic

ROLES = {
    **{f"q{axis}": f"dir{axis} direction{axis} n{axis} u{axis} qhat{axis}" for axis in "xyz"},
    **{f"q_{axis}": f"dir{axis}" for axis in ("north", "west", "zenith")},
    **{f"e{axis}": f"energy{axis}" for axis in "xyz"},
    **{f"d{axis}": "" for axis in "xyz"},
    **{
        f"{end}_{axis}": " ".join([f"{axis}{mark}", *(f"{axis}{w} {w}{axis} track{w}{axis}" for w in words.split())])
        for end, mark, words in (("start", "0", "start begin"), ("end", "1", "end stop"))
        for axis in "xyz"
    },
    "l": "glon gall galacticlongitude",
    "b": "glat galb galacticlatitude",
    "ra": "rightascension",
    "dec": "decl declination",
    "azimuth": "az",
    "altitude": "alt elevation",
    "zenith": "zen zenithangle",
    "longitude": "lon",
    "latitude": "lat",
    "phi": "φ",
    "theta": "θ",
    "cos_theta": "costh cosθ",
    "sense": "",
}
# The ways to write a direction, each with the axes that its names imply.
_FORMS = {
    ("qx", "qy", "qz"): None,
    ("q_north", "q_west", "q_zenith"): "detector",
    ("ex", "ey", "ez"): None,
    ("l", "b"): "galactic",
    ("ra", "dec"): "equatorial",
    ("azimuth", "altitude"): "detector",
    ("azimuth", "zenith"): "detector",
    ("longitude", "latitude"): None,
    ("phi", "theta"): None,
    ("phi", "cos_theta"): None,
}
# These are against the horizon, however the detector stands.
HORIZONTAL = [form for form, frame in _FORMS.items() if frame == "detector"]
# A track's displacement, of any length, and its two ends. As these names have other uses, any other form goes first.
_TRACKS = (("dx", "dy", "dz"), ("start_x", "start_y", "start_z", "end_x", "end_y", "end_z"))
_SIGNS = {"+": 1.0, "-": -1.0, "recoil": 1.0, "arrival": -1.0}
_OTHER_AXES = re.compile(
    r"(?i)\b(?:detector|lab|laboratory|local|horizontal|equatorial)[-_ ](?:frame|axes|coord)"
    r"|(?:frame|axes|coord\w*|directions?)\W+(?:(?:is|are|in|the)\W+)*(?:detector|lab|laboratory|equatorial|icrs)\b"
)
_ARRIVAL = re.compile(r"(?i)(?:arrival|incoming) directions?|directions? of arrival|sense\W+arrival")
_FRAMES = ("galactic", "equatorial", "detector")
_LENGTH_TOLERANCE = 0.02  # components rounded to two decimals pass


class DirectionFormat(Options):
    """What settles the meaning of a file's directions."""

    frame: Literal["galactic", "equatorial", "detector"] | None = None
    sense: Literal["recoil", "arrival"] | None = None
    angle_unit: str | None = None
    normalize: bool = False


def find_form(found: Mapping[str, Column]) -> tuple[str, ...]:
    """The roles of the columns that give the direction; none if the source has no direction."""
    whole = [form for form in _FORMS if all(role in found for role in form)]
    if len(whole) > 1 and not whole[0][0].startswith("q") and len({form[0] for form in whole}) > 1:
        first, second = (", ".join(form) for form in (whole[0], whole[-1]))
        source = found[whole[0][0]].source
        raise ValueError(f"{source} has directions as ({first}) and as ({second}): skip one with columns=")
    if whole:
        return whole[0]
    for form in _FORMS:
        # A lone l or b may well be a length; a lone qx is a mistake.
        if present := [role for role in form if role in found and role not in ("l", "b")]:
            absent = " and ".join(role for role in form if role not in found)
            raise ValueError(f"{found[present[0]]} needs {absent} beside it: name or skip it with columns=")
    return next((form for form in _TRACKS if all(role in found for role in form)), ())


def with_track_ends(columns: list[Column]) -> list[Column]:
    """x1 is where a track ends beside an x0, and where it starts beside an x2."""
    names = {column.name for column in columns}
    renamed: dict[str, str] = {}
    for start, end in ("12", "if"):
        if {axis + mark for axis in "xyz" for mark in (start, end)} <= names and "x0" not in names:
            renamed |= {axis + start: f"start{axis}" for axis in "xyz"} | {axis + end: f"end{axis}" for axis in "xyz"}
    return [dataclasses.replace(column, name=renamed.get(column.name, column.name)) for column in columns]


def _frame(form: tuple[str, ...], columns: list[Column], given: str | None) -> str:
    first = columns[0]
    stated = _FORMS.get(form) or (unit_key(first.unit) if unit_key(first.unit) in _FRAMES else None)
    if stated and given and stated != given:
        raise ValueError(f"{first} is in {stated} axes, but frame='{given}'")
    if frame := stated or given:
        return frame
    advice = f"set frame= to one of {', '.join(_FRAMES)}"
    if form in _TRACKS:
        advice += f"; or, if it is no direction, {skipping(columns)}"
    if len(form) == 2 or form in _TRACKS:
        raise ValueError(f"{first} does not say in which axes it is: {advice}")
    if remark := first.remark(_OTHER_AXES):
        warn(f"{first} is read in Galactic axes, but the file says {remark}: {advice}")
    return "galactic"


def _degrees(columns: list[Column], given: str | None) -> list[np.ndarray]:
    """Angles without a unit are in degrees only if their size shows it."""
    columns = [with_unit([column], ANGLES, given)[0] for column in columns]
    factors = [column.factor(ANGLE, given, "angle_unit") for column in columns]
    angles = [column.numbers() for column in columns]
    sizes = [np.abs(angle).max(initial=0) for angle in angles]
    for column, angle, size, factor in zip(columns, angles, sizes, factors, strict=True):
        if factor is not None or not len(angle):
            continue
        row = int(np.argmax(np.abs(angle)))
        if (size if len(angle) >= 10 or any(factors) else max(sizes)) < 6.3:
            column.fail(row, "is the largest angle, so these may be degrees or radians: set angle_unit='deg' or 'rad'")
        if column.name in ("ra", "rightascension") and size <= 24:
            column.fail(row, "is the largest, so these may be hours: set angle_unit='deg', or name it 'ra [h]'")
    return [angle * (factor or 1.0) for angle, factor in zip(angles, factors, strict=True)]


def _from_angles(form: tuple[str, ...], around: Column, up: Column, unit: str | None) -> np.ndarray:
    if form[1] == "cos_theta":
        (longitude,), height = _degrees([around], unit), up.numbers()
        up.require(np.abs(height) <= 1, "is not a cosine")
        radius = np.sqrt(1 - height**2)
    else:
        longitude, latitude = _degrees([around, up], unit)
        polar = form[1] in ("theta", "zenith")
        latitude = 90 - latitude if polar else latitude
        span = "0 to 180" if polar else "-90 to 90"
        up.require(np.abs(latitude) <= 90.01, f"is outside {span} degrees: check columns= and angle_unit=")
        height, radius = np.sin(np.radians(latitude)), np.cos(np.radians(latitude))
    around.require(np.abs(longitude) <= 360.01, "is more than a whole turn: check angle_unit=")
    # An azimuth runs from north to east, and the detector's second axis is west.
    turn = np.radians(-longitude if form[0] == "azimuth" else longitude)
    return np.stack([radius * np.cos(turn), radius * np.sin(turn), height], axis=-1)


def _displacements(columns: list[Column]) -> np.ndarray:
    units = {unit_key(column.unit) for column in columns} - {"", *_FRAMES}
    if len(units) > 1:
        raise ValueError(f"{columns[0]} and the other components differ in unit ({', '.join(sorted(units))}): use one")
    values = np.stack([column.numbers() for column in columns], axis=-1)
    return values if len(columns) == 3 else values[:, 3:] - values[:, :3]


def _signs(column: Column) -> np.ndarray:
    """+1 where an event's direction is kept, and -1 where it is reversed."""
    if column.is_numeric():
        signs = column.numbers()
    else:
        signs = column.text().str.lower().map(_SIGNS).to_numpy(dtype=float, na_value=np.nan)
    advice = f"write +1 to keep a direction and -1 to reverse it, or set {skipping([column])}"
    column.require(np.abs(signs) == 1, f"is not a sense: {advice}")
    return signs


def unit_vectors(vectors: np.ndarray, first: Column, length: np.ndarray | float, normalize: bool) -> np.ndarray:
    """Vectors over their norms, which must be near ``length`` unless the user says to ``normalize`` them."""
    norms = np.linalg.norm(vectors, axis=-1)
    first.require(norms > 0, "starts a direction of zero length")
    if not normalize and (far := np.abs(norms - length) > _LENGTH_TOLERANCE * length).any():
        row, wanted = int(np.argmax(far)), "1" if np.ndim(length) == 0 else "the energy"
        first.fail(row, f"starts a vector of length {norms[row]:.4g}, not {wanted}: set normalize=True to rescale it")
    return vectors / norms[:, None]


def read_directions(
    found: Mapping[str, Column], energy: np.ndarray, energy_vectors: np.ndarray | None, given: DirectionFormat
) -> tuple[np.ndarray | None, str]:
    """(N, 3) directions of the recoils, if the source has any, and their frame, "galactic" or "detector".

    ``energy_vectors`` are Ex, Ey and Ez in keV, if those give the direction.
    """
    if not (form := find_form(found)):
        return None, "galactic"
    columns = [found[role] for role in form]
    frame = _frame(form, columns, given.frame)
    if len(form) == 2:
        vectors = _from_angles(form, columns[0], columns[1], given.angle_unit)
    elif form in _TRACKS:
        vectors = unit_vectors(_displacements(columns), columns[0], 1.0, normalize=True)
    elif form[0] == "ex":
        assert energy_vectors is not None
        vectors = unit_vectors(energy_vectors, columns[0], energy, given.normalize)
    else:
        plain = dict.fromkeys(("", frame), 1.0)
        components = [column.numbers() if given.normalize else column.scaled(plain) for column in columns]
        vectors = unit_vectors(np.stack(components, axis=-1), columns[0], 1.0, given.normalize)
    if "sense" in found:
        vectors = vectors * _signs(found["sense"])[:, None]
    if given.sense is None and (remark := columns[0].remark(_ARRIVAL)):
        warn(f"{columns[0]} is read as the recoil's direction, but the file says {remark}: set sense= to settle it")
    vectors = -vectors if given.sense == "arrival" else vectors
    return (vectors @ equatorial_to_galactic.T, "galactic") if frame == "equatorial" else (vectors, frame)
