"""Names of isotopes and chemical formulae, resolved with the masses and abundances of `periodictable`."""

import functools
import re
from collections import Counter
from typing import Any, NamedTuple

import periodictable

from fbjax import _checks
from fbjax.recoil.constants import ATOMIC_MASS, ELECTRON_MASS

_SYMBOLS = {element.symbol: element for element in periodictable.elements if element.number > 0}
_LARGEST_ELEMENTAL_MOLECULE = 8  # S8; a larger number after a lone symbol can only be a mass number
_FEWEST_ROUND_A_CHAIN = 8  # other atoms: no molecule with a single carbon has so many, so C14H12 is stilbene
_HELP = 'give an isotope ("F19"), an element ("Xe") or a formula ("CF4", "C[12]F4"), minding the letter case'


class Isotope(NamedTuple):
    element: str
    charge: int
    mass_number: int

    @property
    def name(self) -> str:
        return f"{self.element}{self.mass_number}"

    @property
    def spinless(self) -> bool:
        """Whether Z and N are both even, so that the nucleus is sure to have no spin."""
        return self.charge % 2 == self.mass_number % 2 == 0

    @property
    def atomic_mass(self) -> float:
        """In atomic mass units."""
        return _SYMBOLS[self.element][self.mass_number].mass

    @property
    def nuclear_mass(self) -> float:
        """The atom less its electrons, GeV."""
        return self.atomic_mass * ATOMIC_MASS - self.charge * ELECTRON_MASS


def checked_spin(value: Any, name: str) -> float:
    _checks.require_concrete(value, name)
    spin = float(_checks.finite(value, name, "", ()))
    if spin < 0 or (2 * spin) % 1:
        raise ValueError(f"{name} must be 0 or a positive multiple of 1/2, got {spin}")
    return spin


def isotope(name: str) -> Isotope:
    """The isotope written as "Xe131", "Xe-131" or "131Xe"."""
    match = re.fullmatch(r"(?P<element>[A-Za-z]+)-?(?P<number>\d+)", name)
    match = match or re.fullmatch(r"(?P<number>\d+)(?P<element>[A-Za-z]+)", name)
    element = _SYMBOLS.get(match["element"]) if match else None
    if match is None or element is None or int(match["number"]) not in element.isotopes:
        raise ValueError(f"unknown nucleus {name!r}: {_HELP}")
    return Isotope(element.symbol, element.number, int(match["number"]))


@functools.cache
def atoms(material: str) -> dict[Isotope, float]:
    """The mean number of atoms of each isotope in one molecule of an isotope, element or compound."""
    if material == "H2":
        raise ValueError('"H2" is ambiguous: write "D" for deuterium or "(H)2" for hydrogen gas')
    if lone := re.fullmatch(r"([A-Z][a-z]?)(\d+)|[A-Za-z]+-\d+|\d+[A-Za-z]+", material):
        element = _SYMBOLS.get(lone[1])
        molecule = element and int(lone[2]) <= _LARGEST_ELEMENTAL_MOLECULE and int(lone[2]) not in element.isotopes
        if not molecule:
            return {isotope(material): 1.0}
    if doubtful := _counts_like_isotopes(material):
        as_isotopes = _rewritten(material, doubtful, "{}[{}]")
        raise ValueError(
            f'"{material}" is ambiguous: write "{as_isotopes}" for the isotope {doubtful[0][0]}, '
            f'or "{with_plain_counts(material)}" for {doubtful[0][2]} atoms of {doubtful[0][1]}'
        )
    counts: Counter = Counter()
    for atom, count in _formula(material).items():
        for nucleus, share in _shares(atom, material).items():
            counts[nucleus] += count * share
    return dict(counts)


def with_plain_counts(material: str) -> str:
    """The formula, written so that no count of atoms can be taken for a mass number: "Li6F" becomes "(Li)6F"."""
    return _rewritten(material, _counts_like_isotopes(material), "({}){}")


def _counts_like_isotopes(material: str) -> list[re.Match]:
    """Each symbol and number in a compound that could as well name an isotope, as Li6 does in "Li6F"."""
    found = []
    for match in re.finditer(r"([A-Z][a-z]?)(\d+)(?![.\d])", material):
        element = _SYMBOLS.get(match[1])
        number = int(match[2])
        if match[0] == material or element is None or element.symbol == "H" or number not in element.isotopes:
            continue
        natural = [each.isotope for each in element if each.abundance]
        too_light_to_last = number < min([2 * element.number, *natural])  # such as the O12 of Bi4Ge3O12
        is_chain = element.symbol == "C" and sum(_formula(material).values()) - number >= _FEWEST_ROUND_A_CHAIN
        if not (too_light_to_last or is_chain):
            found.append(match)
    return found


def _rewritten(material: str, matches: list[re.Match], form: str) -> str:
    for match in reversed(matches):
        material = material[: match.start()] + form.format(*match.groups()) + material[match.end() :]
    return material


def _formula(material: str) -> dict:
    try:
        # The library's grammar also has mixtures, densities and ions, which would be misread here.
        parsed = periodictable.formula(material).atoms if re.fullmatch(r"[A-Z(][\w.()\[\]]*", material) else {}
    except Exception as error:  # the parser raises its own exceptions as well as KeyError and ValueError
        raise ValueError(f"unknown nucleus or compound {material!r}: {_HELP}") from error
    if not parsed or min(parsed.values()) <= 0:
        raise ValueError(f"unknown nucleus or compound {material!r}: {_HELP}")
    return parsed


def _shares(atom: Any, material: str) -> dict[Isotope, float]:
    symbol = periodictable.elements[atom.number].symbol
    if periodictable.core.isisotope(atom):
        return {Isotope(symbol, atom.number, atom.isotope): 1.0}
    natural = {Isotope(symbol, atom.number, each.isotope): each.abundance for each in atom if each.abundance}
    if not natural:
        raise ValueError(f'no natural abundances are known for {symbol} in {material!r}: write it as "{symbol}[A]"')
    return {nucleus: abundance / sum(natural.values()) for nucleus, abundance in natural.items()}
