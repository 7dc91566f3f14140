"""The units that a column's header may give, and how a header splits into a name and a unit."""

import math
import re
import unicodedata

# Each table gives the factor to fbjax's own unit. Keys are as `unit_key` spells them.
ENERGY = {"milliev": 1e-6, "ev": 1e-3, "kev": 1.0, "mev": 1e3, "gev": 1e6, "evnr": 1e-3, "kevnr": 1.0, "kevr": 1.0}
ENERGY |= {"tev": 1e9, "electronvolt": 1e-3, "electronvolts": 1e-3, "kiloelectronvolt": 1.0, "megaelectronvolt": 1e3}
ENERGY |= {"mevnr": 1e3, "evr": 1e-3, "millievee": 1e-6, "evee": 1e-3, "kevee": 1.0, "mevee": 1e3, "kever": 1.0}
ANGLE = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "o"), 1.0),
    **dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi),
    **dict.fromkeys(("h", "hour", "hours", "hourangle"), 15.0),
    "mrad": 0.18 / math.pi,
}
SPEED = {"km/s": 1.0, "kms": 1.0, "kms-1": 1.0, "m/s": 1e-3, "ms-1": 1e-3, "cm/s": 1e-5, "cms-1": 1e-5}
SPEED |= {"km/sec": 1.0, "kilometer/second": 1.0, "m/sec": 1e-3, "meter/second": 1e-3, "cm/sec": 1e-5}
SPEED |= dict.fromkeys(("kpc/gyr", "pc/myr"), 3.0856775814913673e16 / (1e9 * 365.25 * 86400))
DURATION = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    "min": 60.0,
    "ms": 1e-3,
    "us": 1e-6,
    "μs": 1e-6,
    "ns": 1e-9,
}
PURE = {"": 1.0, "fraction": 1.0, "%": 0.01, "percent": 0.01}
MASS = {name: factor / 1e6 for name, factor in ENERGY.items() if name in ("ev", "kev", "mev", "gev", "tev")}
MASS |= {f"{name}{per}": factor for name, factor in MASS.items() for per in ("/c2", "c-2")}
AREA = {"cm2": 1.0, "m2": 1e4, "fm2": 1e-26, "b": 1e-24, "barn": 1e-24, "mb": 1e-27, "ub": 1e-30, "μb": 1e-30}
AREA |= {"nb": 1e-33, "pb": 1e-36, "fb": 1e-39, "ab": 1e-42, "zb": 1e-45, "yb": 1e-48}
CLOCKS = ("unix", "mjd", "jd", "utc")
ENERGY_NAMES = "e er enr erec erecoil energies recoilenergy measuredenergy eee energyee"

_NONE = ("-", "1", "none", "unitless", "dimensionless")
_KNOWN = {*ENERGY, *ANGLE, *SPEED, *DURATION, *PURE, *CLOCKS, "cm2", "pb", "fb", "zb"} - {"", "o"}
_BRACKET = re.compile(r"[\[({](.*)[\])}]")
_SUFFIX = re.compile(r"(?i:[_\s/,]+in[_\s]+)|[_\s/,.]+|(?<=[a-zE])(?=[kKMG]e[vV](?:ee|nr)?$)")


def unit_key(unit: str) -> str:
    """A unit as the tables spell it. Letter case is ignored, except that meV is not MeV."""
    unit = re.sub(r"[\s_^*\[\](){}]", "", unicodedata.normalize("NFKC", unit))
    if unit in ("meV", "meVee"):
        return f"milli{unit[1:].lower()}"
    return "" if unit.lower() in _NONE else unit.lower()


def is_unit(cell: str) -> bool:
    """Whether a cell could belong to a row of units."""
    return unit_key(cell) in _KNOWN or cell == "-" or bool(_BRACKET.fullmatch(cell))


def words(label: str) -> list[str]:
    """The words and numbers of ``trackStart_x0`` or of a sentence, in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]", label)]


def split_header(label: str) -> tuple[str, str]:
    """The name, in lower case without punctuation, and the unit of ``energy [eV]``, ``E_keV`` or ``E/keV``."""
    label = unicodedata.normalize("NFKC", label).strip()
    label = re.sub(r"(?i)cos\s*\((\w+)\)", r"cos\1", label)
    name, unit = label, ""
    if brackets := re.findall(r"\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)", label):
        name, unit = label[: label.index(brackets[0])], brackets[-1][1:-1].strip()
    else:
        for gap in _SUFFIX.finditer(label, 1):
            if unit_key(label[gap.end() :]) in _KNOWN:
                name, unit = label[: gap.start()], label[gap.end() :]
                break
    return re.sub(r"[\W_]", "", name).lower(), unit


def is_energy(label: str) -> bool:
    """Whether a label names the energy. Three of those in one entry are more likely three recoils than a vector."""
    return split_header(label)[0] in ("energy", *ENERGY_NAMES.split())
