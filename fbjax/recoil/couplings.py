"""The couplings of a WIMP's operators, in each form that a user may give them."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.recoil.operator_terms import OPERATORS, WITH_WIMP_SPIN

UNIT = "GeV^-2"
_LARGEST_MOMENTUM = 100.0  # GeV. No recoil comes near it, and as keV every recoil is beyond it


class Coupling(NamedTuple):
    """A number in which the scattering amplitude is linear."""

    path: str  # from the WIMP, such as "operators[8]"
    unit: str
    value: Array  # () or, for the proton and the neutron, (2,)


class Interaction(eqx.Module):
    """A model that sets the couplings of several operators from its own parameters."""

    long_range: ClassVar[bool] = True  # whether they may grow steeply as q falls

    @property
    @abc.abstractmethod
    def numbers(self) -> tuple[int, ...]:
        """Its operators."""

    @abc.abstractmethod
    def couplings(self, q: Array, mass: Array) -> dict[int, Array]:
        """(c_p, c_n) of each, (..., 2) in GeV^-2, at the momentum transfer ``q`` (..., 1) and WIMP ``mass``, in GeV."""

    @abc.abstractmethod
    def linear(self, path: str) -> list[Coupling] | None:
        """As `linear_couplings`, for a model that lies at ``path``."""

    @abc.abstractmethod
    def times(self, factor: Array) -> "Interaction":
        """The same with every coupling multiplied by ``factor``."""

    def require_spin(self, spin: float) -> None:
        """Refuse a WIMP ``spin`` for which the model does not hold."""


Operators = dict[int, Any] | Interaction


def checked_operators(operators: Any) -> Operators:
    """A mapping comes out in order of the operators, with arrays for its numbers and pytrees for its functions."""
    if isinstance(operators, Interaction):
        return operators
    if not isinstance(operators, Mapping):
        raise TypeError(
            f"operators must be like {{8: (c_p, c_n)}}, or a model such as fb.Anapole(moment), got {operators!r:.80}"
        )
    if not operators:
        raise ValueError("operators is empty: give at least one, as in {8: (c_p, c_n)}, or leave it out")
    for number in operators:
        if isinstance(number, bool) or not isinstance(number, int | np.integer) or number not in OPERATORS:
            reason = ", which does not arise at leading order" if number == 2 else ""
            raise ValueError(f"unknown operator {number!r}{reason}: the operators are the integers 1 and 3 to 15")
    return {int(number): _checked(operators[number], f"operators[{number}]") for number in sorted(operators)}


def _checked(value: Any, name: str) -> Any:
    if hasattr(value, "hold_ends"):
        _check_table(value, name)
    if isinstance(value, Interaction):
        raise TypeError(f"{name} is a model, which sets all operators: give operators=fb.{type(value).__name__}(...)")
    if callable(value):
        return value if isinstance(value, eqx.Module | jax.tree_util.Partial) else jax.tree_util.Partial(value)
    if isinstance(value, list | tuple) and len(value) == 2 and any(map(callable, value)):
        return tuple(_checked(one, name) if callable(one) else _checks.finite(one, name, UNIT, ()) for one in value)
    array = _checks.finite(value, name, UNIT)
    if array.shape not in ((), (2,)):
        raise ValueError(f"{name} must be (c_p, c_n), or one number for both, got shape {array.shape}")
    return array


def _check_table(table: Any, name: str) -> None:
    """An `fb.Table` calls its axis an energy in keV, and compiled code could not refuse a q beyond its ends."""
    reading = f"{name} is a Table, so it is read against q in GeV"
    if _checks.is_concrete(table) and (last := float(np.asarray(table.energy)[-1])) > _LARGEST_MOMENTUM:
        raise ValueError(
            f"{reading}, but it runs to {last:.3g}. One from fb.read_table is in keV: "
            "give fb.Table(table.energy / 1e6, table.values, hold_ends=True)"
        )
    if not table.hold_ends:
        raise ValueError(f"{reading}, at any q: give it hold_ends=True")


def require_spin(operators: Operators, spin: float) -> None:
    if isinstance(operators, Interaction):
        operators.require_spin(spin)
    if not spin and (refused := [number for number in numbers_of(operators) if number in WITH_WIMP_SPIN]):
        raise ValueError(
            f"operator {refused[0]} acts on the WIMP's spin, but spin is 0: that allows operators 1, 3, 7 and 10 only"
        )


def numbers_of(operators: Operators) -> tuple[int, ...]:
    return operators.numbers if isinstance(operators, Interaction) else tuple(operators)


def couplings_at(operators: Operators, q: Array, mass: Array) -> dict[int, Array]:
    """As `Interaction.couplings`."""
    if isinstance(operators, Interaction):
        return operators.couplings(q, mass)
    return {number: _evaluated(value, q, number) for number, value in operators.items()}


def _evaluated(value: Any, q: Array, number: int) -> Array:
    value = value(q) if callable(value) else value
    if isinstance(value, list | tuple) and len(value) == 2:
        proton, neutron = (_evaluated(one, q, number) for one in value)
        return jnp.stack([proton[..., 0], neutron[..., 1]], axis=-1)
    shape = (*q.shape[:-1], 2)
    value = jnp.asarray(value)
    if jnp.iscomplexobj(value) or value.shape not in ((), (2,), q.shape, shape):
        raise ValueError(
            f"the function of operators[{number}] must give (c_p, c_n), or one value for both, real and of the shape "
            f"of q, {q.shape}: got {value.dtype} of shape {value.shape}"
        )
    return jnp.broadcast_to(value, shape)


def may_be_long_range(operators: Operators) -> bool:
    return operators.long_range if isinstance(operators, Interaction) else _has_functions(operators)


def _has_functions(operators: dict[int, Any]) -> bool:
    return any(callable(value) or isinstance(value, tuple) for value in operators.values())


def linear_couplings(operators: Operators, path: str = "operators") -> list[Coupling] | None:
    """The numbers in which the whole amplitude is linear and homogeneous; None if a function stands for any."""
    if isinstance(operators, Interaction):
        return operators.linear(path)
    if _has_functions(operators):
        return None
    return [Coupling(f"{path}[{number}]", UNIT, value) for number, value in operators.items()]


def times(operators: Operators, factor: ArrayLike) -> Operators:
    """The same with every coupling multiplied by ``factor``."""
    factor = jnp.asarray(factor, float)
    if isinstance(operators, Interaction):
        return operators.times(factor)
    return {number: _times(value, factor) for number, value in operators.items()}


def _times(value: Any, factor: Array) -> Any:
    if isinstance(value, _Multiple):
        return dataclasses.replace(value, factor=value.factor * factor)
    if callable(value):
        return _Multiple(value, factor)
    return tuple(_times(one, factor) for one in value) if isinstance(value, list | tuple) else value * factor


class _Multiple(eqx.Module):
    function: Callable[[Array], Any]
    factor: Array

    def __call__(self, q: Array) -> Any:
        return _times(self.function(q), self.factor)
