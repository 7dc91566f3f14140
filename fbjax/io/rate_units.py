"""The unit of a background's rate, such as d.r.u. or counts / (kg day keV)."""

import re
import unicodedata
from typing import NamedTuple

from fbjax._checks import tell, warn
from fbjax.io.column import Column, quoted
from fbjax.io.units import ENERGY, unit_key

_TONNES = {"g": 1e-6, "kg": 1e-3, **dict.fromkeys(("t", "ton", "tonne", "tonnes"), 1.0)}
_YEARS = {
    **dict.fromkeys(("s", "sec"), 1 / (365.25 * 86400)),
    **dict.fromkeys(("d", "day", "days"), 1 / 365.25),
    **dict.fromkeys(("y", "yr", "year", "years"), 1.0),
}
_NAMED = {"dru": "kg day keV", "iru": "kg day"}
_FILLERS = {"count", "counts", "cts", "event", "events", "evts", "entries", "per", "bin", "x"}
_PER_ENERGY = re.compile(r"(?i)(?<![a-z])d\.?r\.?u(?![a-z])|(?:/|per) ?kev")
_STATEMENT = re.compile(r"(?i)(?:\bin|units?\s*[:=])\s+([^,;]+?)[\s,;]*$")


class RateUnit(NamedTuple):
    """Events per so many tonne years and per so many keV. None for either means that it does not divide them."""

    exposure: float | None
    energy: float | None


def parse_rate_unit(text: str) -> RateUnit | None:
    """None if ``text`` is not such a unit. Each factor can only be a divisor, so its place is not looked at."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = _NAMED.get(re.sub(r"[\W_]", "", text).lower(), text)
    text = re.sub(r"(?i)(?<=ev)[\W_]{0,3}(?=(?:ee|nr)(?![a-z]))", "", text)
    text = re.sub(r"^\W*1(?=\s*/)|(?<=[a-zA-Z)])[\s^*{(]*-1(?!\d)", " ", text)
    words = [unit_key(word) or word for word in re.findall(r"[^\W\d_]+|\d+|%", text) if word.lower() not in _FILLERS]
    masses, times, energies = ([units[w] for w in words if w in units] for units in (_TONNES, _YEARS, ENERGY))
    all_known = len(masses) + len(times) + len(energies) == len(words)
    if not all_known or len(masses) != len(times) or max(len(masses), len(energies)) > 1:
        return None
    return RateUnit(masses[0] * times[0] if masses else None, energies[0] if energies else None)


def _written(column: Column) -> str:
    """The unit in the header, or else in a plain remark."""
    if unit_key(column.unit):
        return column.unit
    for line in column.remarks:
        statement = _STATEMENT.search(line)
        unit = statement and parse_rate_unit(statement[1])
        if statement and unit and unit.exposure and not re.search(r"(?i)exposure", line):
            tell(f"{column} is read in {statement[1]}, as the file says {quoted(line, statement.start())}")
            return statement[1]
    return ""


def rate_unit_of(column: Column, given: str | None) -> RateUnit:
    """The unit of a column. ``given`` is the option ``rate_unit``."""
    written = _written(column)
    unit = parse_rate_unit(written)
    example = "such as 'dru', '1/(kg day keV)' or '1/(tonne year)'"
    if given is None:
        if unit is None:
            raise ValueError(f"{column} has the unit '{written}', which is not known here: set rate_unit=, {example}")
        if not written and (remark := column.remark(_PER_ENERGY)):
            warn(f"{column} is read as events in a bin, but the file says {remark}: set rate_unit= to settle its unit")
        return unit
    if (wanted := parse_rate_unit(given)) is None:
        raise ValueError(f"rate_unit='{given}' is not a known unit: give one {example}")
    if written and unit not in (wanted, None):
        raise ValueError(f"{column} is in '{written}', but rate_unit='{given}'")
    return wanted
