"""Times from a column of dates, Unix seconds or Julian dates."""

import dataclasses
import re
import zoneinfo

import numpy as np
import pandas as pd

from fbjax._checks import warn
from fbjax.io.column import Column
from fbjax.io.options import Options
from fbjax.io.units import CLOCKS, DURATION, unit_key
from fbjax.recoil.constants import DAY
from fbjax.recoil.times import to_seconds

# Seconds per count and the count at the start of 1970.
_CLOCKS = {"unix": (1.0, 0.0), "mjd": (DAY, 40587.0), "jd": (DAY, 2440587.5)}
_YEAR = 365.25 * DAY
_ISO = r"[0-9]{4}(?:[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{4})(?:[T ][0-9][0-9:.]* ?(?:Z|[-+][0-9:]+)?)?"
_ZONED = r"[T ][0-9][0-9:.]* ?[-+Z]"
_NATIONAL = r"^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4}),?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
NAMED_MONTH = rf"([0-9]{{1,2}})[- ]({'|'.join(_MONTHS)})[a-z]*[- ]([0-9]{{4}})"
_PATTERN_HINT = "give time_format=, such as '%b %d %Y %H:%M'"
_DATE_NAMES = ("date", "datetime", "utc", "epoch")
_OTHER_ORIGIN = re.compile(
    r"(?i)(?<![a-z])gps[\W_]*(?:time|sec|s\b|epoch)|times?[\W_]+in\W+gps|mjdref"
    r"|\b(?:s|secs?|[a-z]*seconds|ms|us|ns|days)\W+(?:since|from|after|into)\s(?!.{0,20}(?:1970|1858|epoch|unix))"
    r"|\btimes?\W+(?:since|into)\s(?!.{0,20}(?:1970|1858|epoch|unix))"
)
_OTHER_ZONE = re.compile(
    r"(?i:local[ _]time|time[ _]?zone\W+(?![\W_]*(?:utc|gmt|z)\b)\w|(?:utc|gmt) ?[-+] ?0?[1-9])"
    r"|(?i:times?)\W+(?:(?:is|are|in)\W+)*(?:CES?T|[ECMP][SD]T|[BJK]ST|AE[SD]T|(?i:local))\b"
)


class TimeFormat(Options):
    """What settles the meaning of a column of times."""

    time_format: str | None = None
    time_origin: str | None = None
    timezone: str | None = None
    day_first: bool | None = None


def _within(seconds: np.ndarray, first_year: int, last_year: int) -> np.ndarray:
    return (seconds >= (first_year - 1970) * _YEAR) & (seconds < (last_year - 1970) * _YEAR)


def _question_guess(column: Column, clock: str) -> None:
    """Speak up if numbers that lie in the range of ``clock`` may well count something else."""
    statement = rf"(?i)\b(?:times?|t|timestamps?)[\W_]+(?:(?:is|are|in|as|given|format|units?)\W+)*{clock}\b(?!\W*\d)"
    if column.remark(re.compile(statement)):
        return
    unit = column.unit if unit_key(column.unit) in DURATION else "s"
    counted = f"time_origin= with columns={{'{column.label}': '{column.name} [{unit}]'}}"
    options = f"set time_format='{clock}', or else {counted}"
    is_bare = not unit_key(column.unit) and column.name not in _DATE_NAMES
    if is_bare and clock == "mjd":
        column.fail(0, f"may be an MJD or seconds into a run: {options}")
    if remark := column.remark(_OTHER_ORIGIN):
        warn(f"{column} is read as {clock} time, but the file says {remark}: {options}")
    elif is_bare and clock == "jd":
        # As seconds, these would all have to fall in the same six hours of a run's 29th day.
        warn(f"{column} is read as a Julian date, but may be seconds into a run: {options}")


def _from_numbers(column: Column, given: TimeFormat) -> np.ndarray:
    counts, unit = column.numbers(), unit_key(column.unit)
    if unit not in (*DURATION, *CLOCKS, ""):
        raise ValueError(f"{column} has the unit '{column.unit}', which is not known here: set columns=")
    if given.time_origin is not None:
        if unit not in DURATION:
            raise ValueError(f"{column} needs a unit to go with time_origin=: name it 'time [s]' with columns=")
        return to_seconds(given.time_origin) + counts * DURATION[unit]
    marked = next(
        (clock for clock in _CLOCKS if clock == unit or clock in f"{column.name} {column.label.lower()}"), None
    )
    if marked and given.time_format not in (None, marked):
        raise ValueError(f"{column} is marked as {marked}, but time_format='{given.time_format}'")
    stated = given.time_format or marked
    for clock in [stated] if stated else _CLOCKS:
        step, origin = _CLOCKS[clock]
        if unit in DURATION and (clock == "unix") == (DURATION[unit] == DAY):
            continue
        seconds = (counts - origin) * (DURATION[unit] if clock == "unix" and unit in DURATION else step)
        # The narrow span keeps a spreadsheet's day count, and most counts from the start of a run, from passing.
        good = _within(seconds, 1971, 2100) if stated else _within(seconds, 2000, 2058)
        if good.all():
            if not stated and len(counts):
                _question_guess(column, clock)
            return seconds
        if stated or good.mean() > 0.5:
            column.require(good, f"is not a likely time as {clock}: check it, or set time_format= or time_origin=")
    options = "set time_format='unix', 'mjd' or 'jd', or time_origin=, or give a unit as in 'time [ms]'"
    column.fail(0, f"is not clearly Unix seconds or MJD: {options}")


def _year_first(column: Column, text: pd.Series, day_first: bool | None) -> pd.Series:
    """Dates such as 14/03/2024 in ISO order."""
    parts = text.str.extract(_NATIONAL).astype(float)
    if day_first is None:
        day_first, month_first = (parts[0] > 12).any(), (parts[1] > 12).any()
        if day_first == month_first:
            column.require(parts[0] == parts[1], "may have the day or the month first: set day_first=")
    return text.str.replace(_NATIONAL, r"\3-\2-\1" if day_first else r"\3-\1-\2", regex=True)


def _month_by_number(date: re.Match[str]) -> str:
    return f"{date[3]}-{_MONTHS.index(date[2].lower()) + 1:02}-{date[1]:0>2}"


def _localized(column: Column, times: pd.Series, zone: str | None) -> pd.Series:
    """Times with no zone of their own, as UTC."""
    if zone is None:
        if unit_key(column.unit) not in ("", "utc", "gmt", "ut", "iso", "iso8601"):
            raise ValueError(f"{column} is marked '{column.unit}' and its times have no zone: set timezone=")
        if remark := column.remark(_OTHER_ZONE):
            warn(f"{column} has no zone and is read as UTC, but the file says {remark}: set timezone=")
        return times
    try:
        local = times.dt.tz_localize(zoneinfo.ZoneInfo(zone), ambiguous="NaT", nonexistent="NaT")
    except (KeyError, ValueError, OSError):
        raise ValueError(f"timezone='{zone}' is not a zone such as 'Europe/Rome' or 'UTC'") from None
    column.require(local.notna() | times.isna(), f"comes twice or never in {zone}, as clocks change: add its offset")
    return local.dt.tz_convert(None)


def _from_text(column: Column, text: pd.Series, given: TimeFormat) -> pd.Series:
    if pattern := given.time_format if given.time_format and "%" in given.time_format else None:
        zoned = np.full(len(text), "%z" in pattern.lower())
    else:
        if re.match(_NATIONAL, text.iloc[0]):
            text = _year_first(column, text, given.day_first)
        if not text.str.fullmatch(_ISO).all():
            text = text.str.replace(re.compile(f"^{NAMED_MONTH}", re.IGNORECASE), _month_by_number, regex=True)
            text = text.str.upper().str.replace(r" ?(UTC|GMT)$", "Z", regex=True).str.replace(",", ".")
            column.require(text.str.fullmatch(_ISO), f"is not a time such as 2024-03-14T13:00:00Z: {_PATTERN_HINT}")
        zoned = text.str.contains(_ZONED).to_numpy(dtype=bool)
    if given.timezone is None and zoned.any():
        column.require(zoned, "has no zone, unlike other times: set timezone=")
    # Apart, since pandas can lend one time's offset to the next.
    times = pd.Series(np.full(len(text), np.datetime64("NaT", "us")))
    for rows in filter(np.any, (zoned, ~zoned)):
        parsed = pd.to_datetime(text[rows], format=pattern or "ISO8601", utc=True, errors="coerce")
        times[rows] = parsed.dt.tz_localize(None).dt.as_unit("us").to_numpy()
    column.require(times.notna(), f"is not a time of the form {pattern}" if pattern else "is not a valid date and time")
    return times if zoned.all() else times.where(zoned, _localized(column, times.mask(zoned), given.timezone))


def needs_date(column: Column) -> bool:
    """Whether it holds times of day, as text, as bytes or in lists."""
    return any(re.match(r"\W*b?\W*\d\d?:\d\d", str(value)) for value in column.load().iloc[:1])


def read_times(column: Column, date: Column | None, given: TimeFormat) -> np.ndarray:
    """Unix seconds of a column of times, or of times of day on the dates in ``date``."""
    if given.time_format not in (None, "iso", *_CLOCKS) and "%" not in str(given.time_format):
        raise ValueError(f"time_format must be iso, unix, mjd, jd or a pattern with %, got '{given.time_format}'")
    values = column.load()
    if values.dtype.kind == "M":
        column.require(values.notna(), "")
        times = _localized(column, values, given.timezone) if values.dt.tz is None else values.dt.tz_convert(None)
    elif not len(values) or (given.time_format in (None, *_CLOCKS) and column.is_numeric()):
        return _from_numbers(column, given)
    else:
        text = column.text()
        if date is not None and needs_date(column):
            text = date.text() + " " + text
            column = dataclasses.replace(column, label=f"{date.label} {column.label}", load=lambda: text)
        times = _from_text(column, text, given)
    return to_seconds(times.to_numpy())
