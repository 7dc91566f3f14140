"""The couplings of a WIMP with operators, one number at a time, and which of them interfere."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from fbjax import _checks
from fbjax.recoil.couplings import UNIT, Interaction, Operators
from fbjax.recoil.interactions import LightMediator
from fbjax.recoil.operator_terms import terms_of
from fbjax.recoil.wimp import Wimp


class Entry(NamedTuple):
    """One number in which the amplitude is linear, or a function that stands for one."""

    label: str  # as a parameter, such as "wimp.operators[8][0]"
    name: str  # as a result says it, such as "c8_p", or "c8_p=n" for both nucleons
    unit: str
    operator: int | None  # None for a model's own parameter
    value: Any  # None for a function

    @property
    def is_zero(self) -> bool:
        """Whether it is known to be. A traced value is not."""
        return self.value is not None and _checks.is_concrete(self.value) and float(self.value) == 0

    def is_among(self, names: Collection[str]) -> bool:
        """Whether one of these parameters is this number, or the pair that holds it."""
        return any(self.label == name or self.label.startswith(f"{name}[") for name in names)

    def interferes(self, other: "Entry") -> bool:
        if self.operator is None or other.operator is None or self.operator == other.operator:
            return True
        return any(term.left != term.right for term in terms_of((self.operator, other.operator)))


def entries(wimp: Wimp) -> list[Entry]:
    """In the order of the operators, the proton's first. A WIMP with cross sections has none."""
    return [] if wimp.operators is None else _entries(wimp.operators, "wimp.operators")


def _entries(operators: Operators, path: str) -> list[Entry]:
    if isinstance(operators, LightMediator):
        return _entries(operators.operators, f"{path}.operators")
    if isinstance(operators, Interaction):
        return _of_model(operators, path)
    found = []
    for number, value in operators.items():
        label = f"{path}[{number}]"
        for place, nucleon, one in _numbers(value):
            found.append(Entry(label + place, f"c{number}_{nucleon}", UNIT, number, one))
    return found


def _of_model(model: Interaction, path: str) -> list[Entry]:
    if (linear := model.linear(path)) is None:
        return [Entry(path, "", "", None, None)]
    kind = "".join(f"_{letter.lower()}" if letter.isupper() else letter for letter in type(model).__name__).lstrip("_")
    found = []
    for label, unit, value in linear:
        name = label.rpartition(".")[2]
        name = f"{kind}_moment" if name == "moment" else name
        found += [Entry(label + place, name + place, unit, None, one) for place, _, one in _numbers(value)]
    return found


def _numbers(value: Any) -> list[tuple[str, str, Any]]:
    """The index, the nucleon and the value of each number in a coupling."""
    if callable(value):
        return [("", "p=n", None)]
    if not isinstance(value, tuple):
        value = np.asarray(value) if _checks.is_concrete(value) else value
        if not value.ndim:
            return [("", "p=n", value)]
    return [(f"[{k}]", nucleon, None if callable(value[k]) else value[k]) for k, nucleon in enumerate("pn")]


def has_no_size(wimp: Wimp) -> bool:
    """Whether all its cross sections or couplings are known to be zero."""
    if wimp.operators is not None:
        return all(entry.is_zero for entry in entries(wimp))
    given = [value for value in (wimp.sigma_si, wimp.sigma_sd) if value is not None]
    return _checks.is_concrete(given) and not any(map(float, given))


def coupling_names(wimp: Wimp, names: Collection[str]) -> list[str]:
    """Those of the parameters ``names`` that are couplings."""
    listed = entries(wimp)
    return [name for name in names if any(entry.is_among([name]) for entry in listed)]


def set_the_size(wimp: Wimp, names: Collection[str]) -> bool:
    """Whether the parameters ``names`` include every coupling that is not zero, and so can give the rate any size."""
    covered = all(entry.is_zero or entry.is_among(names) for entry in entries(wimp))
    return covered and bool(coupling_names(wimp, names))
