"""Ready-made models for a WIMP's ``operators``: a light mediator, and the four ways of coupling to the photon.

The signs of operators 5 and 9 follow that of q, in which papers differ. Here they are those that go with the tables:
a nucleus's spin and orbital currents then add up to its magnetic moment.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.recoil import couplings
from fbjax.recoil.constants import FINE_STRUCTURE, G_NEUTRON, G_PROTON, PROTON_MASS
from fbjax.recoil.couplings import Coupling, Interaction

_E = math.sqrt(4 * math.pi * FINE_STRUCTURE)
_CHARGES = np.array([1.0, 0.0])
_G_FACTORS = np.array([G_PROTON, G_NEUTRON])


class LightMediator(Interaction):
    """Couplings that fall with the momentum transfer q as a propagator: c (reference^2 + mass^2) / (q^2 + mass^2).

    Args:
        operators: the couplings c, in GeV^-2, as for a `Wimp`. They are those at q = ``reference``.
        mass: the mediator's, GeV.
        reference: a momentum transfer in GeV. A mediator with no mass needs one above zero.

    Example:
        >>> import fbjax as fb
        >>> wimp = fb.Wimp(50.0, operators=fb.LightMediator({1: (1e-8, 1e-8)}, mass=0.01))
    """

    operators: couplings.Operators
    mass: Array
    reference: Array

    def __init__(self, operators: Mapping[int, Any], mass: ArrayLike, reference: ArrayLike = 0.0):
        self.operators = couplings.checked_operators(operators)
        self.mass = _checks.non_negative(mass, "the mediator's mass", "GeV", ())
        self.reference = _checks.non_negative(reference, "reference", "GeV", ())
        if _checks.is_concrete(self.mass, self.reference) and not (float(self.mass) or float(self.reference)):
            raise ValueError("a mediator with no mass needs a reference: the q, in GeV, at which its couplings hold")

    @property
    def numbers(self) -> tuple[int, ...]:
        return couplings.numbers_of(self.operators)

    def couplings(self, q: Array, mass: Array) -> dict[int, Array]:
        propagator = (self.reference**2 + self.mass**2) / (q**2 + self.mass**2)
        return {number: propagator * c for number, c in couplings.couplings_at(self.operators, q, mass).items()}

    def linear(self, path: str) -> list[Coupling] | None:
        return couplings.linear_couplings(self.operators, f"{path}.operators")

    def times(self, factor: Array) -> Self:
        return eqx.tree_at(lambda old: old.operators, self, couplings.times(self.operators, factor))

    def require_spin(self, spin: float) -> None:
        couplings.require_spin(self.operators, spin)


class Millicharge(Interaction):
    """A WIMP of any spin whose electric ``charge`` is this multiple of the proton's.

    It has operator 1, with c_p = charge e^2 / q^2 and e^2 = 4 pi alpha. The atom's electrons do not screen the nucleus.
    """

    charge: Array
    numbers: ClassVar[tuple[int, ...]] = (1,)

    def __init__(self, charge: ArrayLike):
        self.charge = _checks.finite(charge, "charge", "", ())

    def couplings(self, q: Array, mass: Array) -> dict[int, Array]:
        return {1: self.charge * _E**2 / q**2 * _like(q, _CHARGES)}

    def linear(self, path: str) -> list[Coupling]:
        return [Coupling(f"{path}.charge", "e", self.charge)]

    def times(self, factor: Array) -> Self:
        return eqx.tree_at(lambda old: old.charge, self, self.charge * factor)


class _Moment(Interaction):
    """An electromagnetic moment of a WIMP of spin 1/2, in Heaviside-Lorentz units."""

    moment: Array
    unit: ClassVar[str]

    def __init__(self, moment: ArrayLike):
        self.moment = _checks.finite(moment, "moment", self.unit, ())

    def linear(self, path: str) -> list[Coupling]:
        return [Coupling(f"{path}.moment", self.unit, self.moment)]

    def times(self, factor: Array) -> Self:
        return eqx.tree_at(lambda old: old.moment, self, self.moment * factor)

    def require_spin(self, spin: float) -> None:
        if spin != 0.5:
            raise ValueError(f"{type(self).__name__} is for a WIMP of spin 1/2, but spin is {spin:g}")


class ElectricDipole(_Moment):
    """L = (i / 2) d chibar sigma^mu,nu gamma_5 chi F_mu,nu, with d the ``moment`` in GeV^-1.

    It has operator 11. One e cm is 1.535e13 GeV^-1.
    """

    unit: ClassVar[str] = "GeV^-1"
    numbers: ClassVar[tuple[int, ...]] = (11,)

    def couplings(self, q: Array, mass: Array) -> dict[int, Array]:
        return {11: 2 * _E * self.moment * PROTON_MASS / q**2 * _like(q, _CHARGES)}


class MagneticDipole(_Moment):
    """L = (1 / 2) mu chibar sigma^mu,nu chi F_mu,nu, with mu the ``moment`` in GeV^-1.

    It has operators 1, 4, 5 and 6. A Bohr magneton is 296.3 GeV^-1.
    """

    unit: ClassVar[str] = "GeV^-1"
    numbers: ClassVar[tuple[int, ...]] = (1, 4, 5, 6)

    def couplings(self, q: Array, mass: Array) -> dict[int, Array]:
        charges = _E * self.moment * _like(q, _CHARGES)
        moments = _E * self.moment * _like(q, _G_FACTORS)
        return {
            1: charges / (2 * mass),
            4: moments / PROTON_MASS,
            5: -2 * charges * PROTON_MASS / q**2,
            6: -moments * PROTON_MASS / q**2,
        }


class Anapole(_Moment):
    """L = (1 / 2) a chibar gamma^mu gamma_5 chi d^nu F_mu,nu, for a Majorana WIMP, with a the ``moment`` in GeV^-2.

    It has operators 8 and 9. For a Dirac WIMP, a is the coefficient of the same term without the 1 / 2.

    Example:
        >>> import fbjax as fb
        >>> wimp = fb.Wimp(50.0, operators=fb.Anapole(1e-5))
    """

    unit: ClassVar[str] = "GeV^-2"
    numbers: ClassVar[tuple[int, ...]] = (8, 9)
    long_range: ClassVar[bool] = False

    def couplings(self, q: Array, mass: Array) -> dict[int, Array]:
        return {8: 2 * _E * self.moment * _like(q, _CHARGES), 9: _E * self.moment * _like(q, _G_FACTORS)}


def _like(q: Array, pair: np.ndarray) -> Array:
    """The proton's and the neutron's values at every q (..., 1), as (..., 2)."""
    return jnp.broadcast_to(pair, (*q.shape[:-1], 2))
