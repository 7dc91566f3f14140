"""What a limit is on: the one number that stands for the size of a WIMP's signal."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from fbjax import _checks
from fbjax.recoil.coupling_list import entries
from fbjax.recoil.interactions import LightMediator
from fbjax.recoil.wimp import Wimp

CM2 = "cm^2"
FACTOR = "coupling_factor"  # on all the couplings, where a function stands for any


class LimitedQuantity(NamedTuple):
    """A cross section or a coupling, by name."""

    name: str
    unit: str  # empty for a pure number

    @property
    def is_cross_section(self) -> bool:
        return self.unit == CM2

    def amount(self, value: float) -> str:
        return f"{value:.3g} {self.unit}".rstrip()

    def bounded(self, high: float) -> str:
        return f"{self.name} < {self.amount(high)}"


class Size(eqx.Module):
    """The ``value`` of a `LimitedQuantity` at a strength of 1. The rate goes as its ``power``."""

    value: Any
    power: int = eqx.field(static=True)

    def at(self, strength: Any) -> Any:
        return self.value * (strength if self.power == 1 else strength**0.5)

    def error(self, strength: Any, error: Any) -> Any:
        """That of `at`, for this standard ``error`` of the ``strength``."""
        return self.value * (error if self.power == 1 else error / (2 * strength**0.5))

    def on_host(self) -> "Size":
        return Size(float(self.value), self.power)


def limited_quantity(wimp: Wimp) -> LimitedQuantity:
    """That of a WIMP whose couplings are concrete."""
    if wimp.operators is None:
        return LimitedQuantity("sigma_si" if wimp.sigma_sd is None else "sigma_sd", CM2)
    listed = entries(wimp)
    if any(entry.value is None for entry in listed):
        return LimitedQuantity(FACTOR, "")
    leading = listed[int(_leading(wimp)[0])]
    return LimitedQuantity(leading.name, leading.unit)


def limit_notes(wimp: Wimp, method: str = "") -> list[str]:
    """What a limit by this ``method`` is on, if that is a coupling."""
    if wimp.operators is None or not _checks.is_concrete(wimp.operators):
        return []
    name, unit = limited_quantity(wimp)
    if name == FACTOR:
        note = f"The limit is on {FACTOR}, a pure number that multiplies all the couplings as they were given."
    else:
        note = f"The limit is on the size of {name}, in {unit}{_proportions(wimp)}."
    if isinstance(wimp.operators, LightMediator):
        mass, reference = float(wimp.operators.mass), float(wimp.operators.reference)
        note += f" The mediator has {mass:g} GeV, and the couplings are those at q = {reference:g} GeV."
    return [note, *["The Bayesian limit takes a prior that is flat in its square."] * (method == "bayes")]


def _proportions(wimp: Wimp) -> str:
    listed = entries(wimp)
    leading = listed.pop(int(_leading(wimp)[0]))
    if not listed or leading.is_zero:
        return ", the same on protons and neutrons" if leading.name.endswith("_p=n") else ""
    ratios = {entry.name: float(entry.value) / float(leading.value) for entry in listed}
    others = (f"{name} = {ratio:.3g} {leading.name}" if ratio else f"{name} = 0" for name, ratio in ratios.items())
    return f", with {', '.join(others)}"


def size_of(wimp: Wimp) -> Size:
    """That of the `limited_quantity`."""
    if wimp.operators is None:
        return Size(wimp.sigma_si if wimp.sigma_sd is None else wimp.sigma_sd, 1)
    if any(entry.value is None for entry in entries(wimp)):
        return Size(np.ones(()), 2)
    return Size(_leading(wimp)[1], 2)


def _leading(wimp: Wimp) -> tuple[Any, Any]:
    """The place among the `entries` and the size of the larger coupling of the first operator that is not zero."""
    listed = entries(wimp)
    xp: Any = np if _checks.is_concrete(wimp.operators) else jnp
    sizes = xp.abs(xp.stack([entry.value for entry in listed]))
    operators = xp.array([entry.operator or 0 for entry in listed])
    first = operators[xp.argmax(sizes > 0)]
    place = xp.argmax(xp.where(operators == first, sizes, -1.0))
    return place, xp.asarray(sizes[place])
