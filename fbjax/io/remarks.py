"""Units that stand in a title, a comment or metadata, and not in a column's header.

A plain statement, such as "energies in eV" or "energy_unit: eV", is honoured. Any other mention of a unit that would
change the numbers draws a warning. A measured value, such as "threshold 500 eV", says nothing about a column.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

from fbjax._checks import tell, warn
from fbjax.io.column import Column, quoted
from fbjax.io.units import ANGLE, AREA, ENERGY, MASS, PURE, SPEED, unit_key, words

_UNIT_WORDS = {"unit", "units"}
_LINKS = "all the is are in of given expressed measured note col column columns field fields schema meta metadata"
_CLAUSE_END = re.compile(r"[,;|\t]|\.\s|\band\b")
_AFTER_UNIT_WORD = r"(?:(?<=unit: )|(?<=units: )|(?<=units of ))[^\s,;]*[^\s,;.]"
_PER_KG_DAY = r"d\.?r\.?u|(?<=/)\(?kg|(?<=/ )\(?kg|per kg|kg\^?\{?-1|kg[ .*-]?days?[ .*]kev"
_NUMBER_BEFORE = re.compile(r"\d\s*$")
_NUMBER_AFTER = re.compile(r"[\])]?[\s:=,;]*[-+.]?\d[\d.,eE+-]*")
_ARITHMETIC_AFTER = re.compile(r"\s*[/*^]")


@dataclasses.dataclass(frozen=True)
class Quantity:
    """How prose speaks of one kind of column.

    Attributes:
        units: the factors to fbjax's unit, which is called ``default``.
        option: what settles the unit, for messages.
        subjects: words that name the quantity. ``adjectives`` may go with them.
        sure: a pattern for spellings that are a unit wherever they stand.
        unsure: a pattern for those that are one only in a plain statement.
    """

    units: Mapping[str, float]
    default: str
    option: str
    subjects: str
    adjectives: str
    sure: str = "(?!)"
    unsure: str = "(?!)"

    @property
    def pattern(self) -> re.Pattern[str]:
        spellings = rf"(?P<sure>{self.sure})|{self.unsure}|{_AFTER_UNIT_WORD}"
        return re.compile(rf"(?<![a-z])(?:{spellings})(?![a-z])", re.IGNORECASE)


ENERGIES = Quantity(
    ENERGY,
    default="keV",
    option="energy_unit=",
    subjects="energy energies e er eunit",
    adjectives="recoil nuclear event r nr bin bins edges electron equivalent ee",
    sure=r"(?:[kmgt]ev|(?-i:eV))(?:_?n?r|ee)?|(?:kilo|mega)?electron ?volts?",
    unsure=r"ev|adc|adu|pe|phe|photoelectrons|channels|joules?|j|ergs?",
)
VELOCITIES = Quantity(
    SPEED,
    default="km/s",
    option="velocity_unit=",
    subjects="velocity velocities vel speed speeds v vx vy vz",
    adjectives="galactocentric particle components",
    sure=r"(?:[kc]?m|k?pc|au) ?(?:/|per) ?(?:s|sec|second|[gm]?yr|day)|[kc]?m[ .]?s\^?\{?-1",
    unsure=r"c|cgs|si|mks|(?:code|internal|natural|simulation) units",
)
ANGLES = Quantity(
    ANGLE,
    default="degrees",
    option="angle_unit=",
    subjects="angle angles",
    adjectives="",
    unsure=r"deg|degrees|m?rad|radians|hours",
)
ENERGY_RESOLUTIONS = Quantity(
    PURE,
    default="fractions",
    option="a unit with columns=",
    subjects="resolution resolutions",
    adjectives="energy",
    unsure=r"%|percent|[km]?ev",
)
ANGULAR_RESOLUTIONS = Quantity(
    ANGLE,
    default="degrees",
    option="a unit with columns=",
    subjects="angle angles",
    adjectives="",
    sure=r"mrad|radians?",
    unsure=r"deg|degrees|rad",
)
VALUES = Quantity(
    PURE | ANGLE,
    default="they stand",
    option="scale=",
    subjects="value values efficiency efficiencies eff acceptance resolution rate rates angle angles",
    adjectives="energy angular detection cut background",
    sure=rf"%(?![.\d])|percent|mrad|radians?|{_PER_KG_DAY}",
    unsure=r"deg|degrees|rad",
)
MASSES = Quantity(
    MASS,
    default="GeV",
    option="mass_unit=",
    subjects="mass masses m",
    adjectives="wimp dm dark matter particle chi",
    sure=r"[kmgt]ev(?:/c\^?2)?",
)
CROSS_SECTIONS = Quantity(
    AREA,
    default="cm^2",
    option="cross_section_unit=",
    subjects="section sections sigma limit limits",
    adjectives="cross wimp nucleon upper si sd",
    sure=r"cm\^?\{?2|[pfz]b(?! *-?\d)|(?:pico|femto)?barns?",
)
# Among several curves, only one that is named can be meant.
ONE_OF_MANY_VALUES = dataclasses.replace(VALUES, subjects="")


@dataclasses.dataclass(frozen=True)
class _Mention:
    unit: str
    factor: float | None  # None for a unit that fbjax cannot convert
    plain: bool
    quote: str


def _states_plainly(before: str, label: str, quantity: Quantity, sure: bool) -> bool:
    """Whether the last clause of the text ``before`` a unit speaks of this quantity, and of nothing else."""
    *earlier, clause = _CLAUSE_END.split(before)
    said = {word for word in words(clause) if not word.isdigit()}
    own = {word for word in words(label) if not word.isdigit()}
    subjects = set(quantity.subjects.split())
    if not said <= {*own, *subjects, *_UNIT_WORDS, *quantity.adjectives.split(), *_LINKS.split()}:
        return False
    if (own and own <= said) or said & subjects:
        return True
    # A bare "unit:" after another clause, or indented below another line, may belong to that.
    stands_alone = not earlier and not before.startswith(" ")
    return sure and stands_alone and bool(subjects) and bool(said & _UNIT_WORDS)


def _mentions(line: str, label: str, quantity: Quantity) -> Iterator[_Mention]:
    for found in quantity.pattern.finditer(line):
        sure = found["sure"] is not None
        before = line[max(0, found.start() - 200) : found.start()]
        after = line[found.end() : found.end() + 200].rstrip(" \t,;")
        is_value = _NUMBER_BEFORE.search(before) or _NUMBER_AFTER.fullmatch(after)
        if is_value or not unit_key(found[0]):
            continue
        qualified = _NUMBER_AFTER.match(after) or _ARITHMETIC_AFTER.match(after)
        plain = not qualified and _states_plainly(before, label, quantity, sure)
        if plain or sure:
            yield _Mention(found[0], quantity.units.get(unit_key(found[0])), plain, quoted(line, found.start()))


def _all_mentions(columns: Sequence[Column], quantity: Quantity) -> list[_Mention]:
    # A unit may also hide in the middle of a label, or be the whole of it.
    labels = [column.label for column in columns if not unit_key(column.unit)]
    remarks = dict.fromkeys(line for column in columns for line in column.remarks)
    return [mention for line in (*labels, *remarks) for mention in _mentions(line, columns[0].label, quantity)]


def stated_units(columns: Sequence[Column], quantity: Quantity) -> dict[str, str]:
    """The units that the remarks plainly state for these columns, each with the words that do."""
    return {mention.unit: mention.quote for mention in _all_mentions(columns, quantity) if mention.plain}


def _remarked_unit(columns: Sequence[Column], quantity: Quantity, written: str) -> str:
    """The unit to read the columns in, given the one ``written`` in their header."""
    mentions = _all_mentions(columns, quantity)
    statements = [mention for mention in mentions if mention.plain]
    if statements and not written:
        first = statements[0]
        if rivals := [other for other in statements if other.factor not in (first.factor, None) and first.factor]:
            both = f"{first.quote} and {rivals[0].quote}"
            raise ValueError(f"{columns[0]} has two units, {both}: put it all in one, and set {quantity.option}")
        if first.factor is not None and all(other.factor == first.factor for other in mentions):
            if first.factor != 1:
                tell(f"{columns[0]} is read in {first.unit}, as the file says {first.quote}")
            return first.unit
    assumed = quantity.units.get(unit_key(written)) if written else 1.0
    relevant = statements if statements or written else mentions
    doubts = [mention for mention in relevant if mention.factor != assumed]
    if doubts and assumed is not None:
        warn(
            f"{columns[0]} is read as {written or quantity.default}, but the file says {doubts[0].quote}: "
            f"set {quantity.option} to settle its unit"
        )
    return written


def with_unit(columns: Sequence[Column], quantity: Quantity, given: object = None) -> list[Column]:
    """The components of one quantity, each with its own unit, else that of another, else that of the remarks.

    If an option has ``given`` the unit, they stay as they are.
    """
    if given is not None:
        return list(columns)
    written = next((column.unit for column in columns if unit_key(column.unit)), "")
    shared = _remarked_unit(columns, quantity, written)
    return [column if unit_key(column.unit) else dataclasses.replace(column, unit=shared) for column in columns]
