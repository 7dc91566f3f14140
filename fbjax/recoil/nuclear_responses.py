"""The nuclear responses of the effective theory: the built-in table, a user's own, and their values.

Each response is a matrix in isospin, W(y) = exp(-2 y) x a polynomial in y = (q b / 2)^2.
"""

import functools
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from fbjax import _checks
from fbjax.recoil import nuclei

# The least nuclear spin at which each can differ from zero. 1 and 2 stand for primes.
LEAST_SPIN = {
    "M": 0.0,
    "Phi2": 0.0,
    "MPhi2": 0.0,
    "Sigma1": 0.5,
    "Sigma2": 0.5,
    "Delta": 0.5,
    "Sigma1Delta": 0.5,
    "PhiTilde1": 1.0,
}
_INTERFERENCES = ("MPhi2", "Sigma1Delta")  # the first index is that of the first name; all others are symmetric
_INDICES = ("00", "01", "10", "11")
_ROUNDING = 1e-3  # of the peak: how far below zero a fitted response may go unremarked

Polynomials = tuple[tuple[float, ...], ...]  # one for each of the four pairs of indices


class Nucleus(NamedTuple):
    """What is known of one isotope. It is hashable, so that a target can keep it as static data."""

    spin: float
    responses: tuple[tuple[str, Polynomials], ...]

    def lacks(self, response: str) -> bool:
        return self.spin >= LEAST_SPIN[response] and response not in dict(self.responses)

    def as_given(self) -> dict[str, Any]:
        """In the form that `checked_nucleus` takes."""
        tables = {name: dict(zip(_INDICES, map(list, rows), strict=True)) for name, rows in self.responses}
        return {"J": self.spin, **tables}


def oscillator_length_squared(mass_number: np.ndarray) -> np.ndarray:
    """b^2 in fm^2, which is zero for a lone proton: that has no form factor."""
    energy = 45 * mass_number ** (-1 / 3) - 25 * mass_number ** (-2 / 3)  # MeV
    return (mass_number > 1) * 41.467 / energy


@functools.cache
def built_in() -> dict[str, Nucleus]:
    spins: dict[str, float] = {}
    tables: dict[str, dict[str, dict[str, tuple[float, ...]]]] = {}
    for line in files(__package__).joinpath("nuclear_responses.csv").read_text().splitlines():
        if line.startswith("#"):
            continue
        name, spin, response, indices, *coefficients = line.split(",")
        spins[name] = float(spin)
        own = tables.setdefault(name, {each: {} for each in LEAST_SPIN})
        own[response][indices] = tuple(map(float, coefficients))
    return {name: _nucleus(spins[name], own) for name, own in tables.items()}


def _nucleus(spin: float, tables: Mapping[str, Mapping[str, tuple[float, ...]]]) -> Nucleus:
    def polynomials(response: str) -> Polynomials:
        given = dict(tables[response])
        if response not in _INTERFERENCES:
            given["01"] = given["10"] = given.get("01", given.get("10", (0.0,)))
        return tuple(given.get(indices, (0.0,)) for indices in _INDICES)

    return Nucleus(spin, tuple((response, polynomials(response)) for response in LEAST_SPIN if response in tables))


def response_table(nucleus: Nucleus | None, response: str, terms: int) -> np.ndarray:
    """Those of each power of y, (terms, 2, 2); zero where there are none."""
    rows = dict(nucleus.responses if nucleus else ()).get(response, ((0.0,),) * 4)
    return np.array([np.pad(row, (0, terms - len(row))) for row in rows]).T.reshape(terms, 2, 2)


def term_count(nucleus: Nucleus | None, response: str) -> int:
    return max(map(len, dict(nucleus.responses if nucleus else ()).get(response, ((0.0,),))))


def checked_nucleus(name: str, given: Any) -> Nucleus:
    """From ``{"J": spin, response: {indices: coefficients}}``."""
    where = f"responses[{name!r}]"
    if not isinstance(given, Mapping) or "J" not in given:
        raise ValueError(f'{where} must be like {{"J": 0.5, "M": {{"00": [a0, a1, ...]}}}}, got {given!r:.80}')
    _checks.require_concrete(dict(given), where)
    spin = nuclei.checked_spin(given["J"], f"the spin J of {name}")
    tables = {response: _checked_table(table, response, where) for response, table in given.items() if response != "J"}
    nucleus = _nucleus(spin, tables)
    for response, rows in nucleus.responses:
        if spin < LEAST_SPIN[response] and any(map(any, rows)):
            raise ValueError(f"{where} gives {response}, which is zero for a nucleus with J = {spin:g}")
        if response not in _INTERFERENCES:
            _warn_if_negative(nucleus, response, where)
    if "M" in tables:
        _warn_if_misnormalised(name, nucleus, where)
    return nucleus


def _checked_table(table: Any, response: Any, where: str) -> dict[str, tuple[float, ...]]:
    _checks.choice(response, f"each key of {where} other than J", LEAST_SPIN)
    where = f"{where}[{response!r}]"
    if not isinstance(table, Mapping):
        raise TypeError(f'{where} must map isospin indices, such as "00", to coefficients, got {table!r:.80}')
    checked = {}
    for indices, values in table.items():
        _checks.choice(indices, f"each key of {where}", _INDICES)
        array = np.asarray(_checks.finite(values, f"{where}[{indices!r}]"))
        if array.ndim != 1 or not array.size:
            raise ValueError(f"{where}[{indices!r}] must list the coefficients of 1, y, y^2, ..., got {values!r:.80}")
        checked[indices] = tuple(array.tolist())
    if response not in _INTERFERENCES and {"01", "10"} <= set(checked) and checked["01"] != checked["10"]:
        raise ValueError(f'{where} is symmetric in isospin, but its "01" and "10" differ')
    return checked


def _warn_if_negative(nucleus: Nucleus, response: str, where: str) -> None:
    y = np.linspace(0.0, 10.0, 201)
    matrices = np.polynomial.polynomial.polyval(y, response_table(nucleus, response, term_count(nucleus, response)))
    eigenvalues = np.linalg.eigvalsh(np.moveaxis(matrices * np.exp(-2 * y), -1, 0))
    negative = eigenvalues[:, 0] < -_ROUNDING * eigenvalues.max()
    if negative.any():
        _checks.warn(
            f"{where}[{response!r}] gives some couplings a negative rate at y = {y[negative][0]:.2g}, "
            "where the rate is then taken as zero"
        )


def _warn_if_misnormalised(name: str, nucleus: Nucleus, where: str) -> None:
    """Codes differ by a factor of 4 here, and some leave out 4 pi / (2 J + 1)."""
    expected = (2 * nucleus.spin + 1) * nuclei.isotope(name).mass_number ** 2 / (16 * np.pi)
    found = dict(nucleus.responses)["M"][0][0]
    if abs(found / expected - 1) > 0.05:
        _checks.warn(
            f'{where}["M"]["00"] starts at {found:.4g}, but c^0 = c_p + c_n needs (2 J + 1) A^2 / (16 pi) = '
            f"{expected:.4g}: check the table's convention"
        )
