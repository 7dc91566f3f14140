"""The WIMP, with its operators in each form that a file may give them."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, StrictFloat, Tag

from fbjax.io.analysis.response import TableSection
from fbjax.io.analysis.section import Section, at, has_key
from fbjax.io.functions import CouplingTable
from fbjax.recoil import Anapole, ElectricDipole, LightMediator, MagneticDipole, Millicharge, Wimp
from fbjax.recoil.operator_terms import OPERATORS

_MOMENTS: dict[str, Any] = {"anapole": Anapole, "electric_dipole": ElectricDipole, "magnetic_dipole": MagneticDipole}
_FORMS = 'give couplings, as in { 8 = [1e-5, 0.0] }, or a model, as in { kind = "anapole", moment = 1e-5 }'


def _number(key: str) -> int:
    """Of the operator that is written as 8 or O8."""
    match = re.fullmatch(r"[Oo]?([0-9]{1,2})", key)
    if match is None or int(match[1]) not in OPERATORS:
        raise ValueError(f"unknown operator '{key:.40}': the operators are 1 and 3 to 15; {_FORMS}")
    return int(match[1])


def _is_misspelt(value: Any) -> bool:
    """Whether it is a list that is no pair, or was meant as numbers but would be taken for a table."""
    if isinstance(value, str):
        return bool(re.fullmatch(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?", value))
    if isinstance(value, Mapping):
        return bool({"p", "n", "c_p", "c_n", "proton", "neutron"} & set(value))
    return isinstance(value, list) and len(value) != 2


def _checked_keys(table: Any) -> Any:
    if not isinstance(table, Mapping) or not table:
        raise ValueError(f"{_FORMS}, got {table!r:.60}")
    keys: dict[int, str] = {}
    for key, value in table.items():
        if (earlier := keys.setdefault(_number(key), key)) != key:
            raise ValueError(f"{earlier} and {key} are the same operator: remove one")
        if _is_misspelt(value):
            raise ValueError(f"{key} must be [c_p, c_n], or one number for both, got {value!r:.60}")
    return table


_Single = Annotated[
    Annotated[StrictFloat, Tag("<number>")] | Annotated[TableSection, Tag("<table>")],
    Discriminator(lambda value: "<table>" if isinstance(value, str | Mapping | Section) else "<number>"),
]
_Coupling = Annotated[
    Annotated[_Single, Tag("<both>")] | Annotated[list[_Single], Tag("<pair>")],
    Discriminator(lambda value: "<pair>" if isinstance(value, list) else "<both>"),
]
_Couplings = Annotated[dict[str, _Coupling], BeforeValidator(_checked_keys)]


def _coupling(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_coupling, value))
    return CouplingTable(value.build()) if isinstance(value, TableSection) else value


def _operators(given: Any) -> Any:
    with at("operators"):
        if isinstance(given, Section):
            return given.build()  # type: ignore[attr-defined]
        couplings = {}
        for key, value in given.items():
            with at(key):
                couplings[_number(key)] = _coupling(value)
        return couplings


class _Moment(Section):
    kind: Literal["anapole", "electric_dipole", "magnetic_dipole"]
    moment: float

    def build(self) -> Anapole | ElectricDipole | MagneticDipole:
        return _MOMENTS[self.kind](self.moment)


class _Millicharge(Section):
    kind: Literal["millicharge"]
    charge: float

    def build(self) -> Millicharge:
        return Millicharge(self.charge)


class _LightMediator(Section):
    kind: Literal["light_mediator"]
    operators: _Couplings
    mass: float
    reference: float | None = None

    def build(self) -> LightMediator:
        return LightMediator(_operators(self.operators), **self.given("operators"))


_Model = Annotated[_Moment | _Millicharge | _LightMediator, Field(discriminator="kind")]
_Operators = Annotated[
    Annotated[_Model, Tag("<model>")] | Annotated[_Couplings, Tag("<couplings>")],
    Discriminator(lambda value: "<model>" if has_key(value, "kind") else "<couplings>"),
]


class WimpSection(Section):
    mass: float
    sigma_si: float | None = None
    density: float | None = None
    fn_over_fp: float | None = None
    sigma_sd: float | None = None
    spin_couplings: tuple[float, float] | None = None
    delta: float | None = None
    operators: _Operators | None = None
    spin: float | None = None

    def build(self, mass: float | None = None) -> Wimp:
        operators = None if self.operators is None else _operators(self.operators)
        return Wimp(self.mass if mass is None else mass, operators=operators, **self.given("mass", "operators"))


def coupling_tables(operators: Any) -> Iterator[tuple[int, CouplingTable]]:
    """Each table among the ``operators`` that a `WimpSection` built, with its operator's number."""
    if isinstance(operators, LightMediator):
        operators = operators.operators
    for number, value in operators.items() if isinstance(operators, Mapping) else ():
        for one in value if isinstance(value, tuple) else (value,):
            if isinstance(one, CouplingTable):
                yield number, one
