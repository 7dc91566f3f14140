"""The dark-matter particle."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.recoil import couplings, nuclei
from fbjax.recoil.operator_terms import Product, terms_of


class Wimp(eqx.Module):
    """A WIMP, its local density and its couplings to nucleons.

    Cross sections are per nucleon, with the proton's mass in the reduced mass.

    Args:
        mass: GeV.
        sigma_si: spin-independent cross section on the proton, cm^2.
        density: local density, GeV/cm^3.
        fn_over_fp: ratio of the spin-independent couplings to neutrons and protons.
        sigma_sd: spin-dependent cross section on a nucleon of unit coupling, cm^2; None for no such scattering.
        spin_couplings: (a_p, a_n), so that the cross sections on a proton and a neutron are ``sigma_sd`` a_p^2 and
            ``sigma_sd`` a_n^2. (1, 0) couples to protons only and (0, 1) to neutrons only.
        delta: mass of the outgoing state less that of the incoming one, keV: positive for endothermic scattering,
            negative for exothermic.
        operators: those of the effective theory, in place of the cross sections: ``{number: (c_p, c_n)}``, in GeV^-2,
            for operators 1 and 3 to 15. One number stands for c_p = c_n. A JAX function of the momentum transfer, in
            GeV, may stand for either number or for the pair. Or give a model, such as `Anapole` or `LightMediator`.
        spin: the WIMP's, which only ``operators`` depend on.

    Example:
        >>> import fbjax as fb
        >>> wimp = fb.Wimp(mass=50.0, sigma_si=1e-45)
        >>> print(wimp.scaled(2.0).sigma_si)
        2e-45
        >>> fb.Wimp(50.0, operators={8: (1e-5, 0.0)}).velocity_dependent
        True
    """

    mass: Array
    sigma_si: Array
    density: Array
    fn_over_fp: Array
    sigma_sd: Array | None
    spin_couplings: Array
    delta: Array
    operators: couplings.Operators | None
    spin: float = eqx.field(static=True)

    def __init__(
        self,
        mass: ArrayLike,
        sigma_si: ArrayLike = 0.0,
        density: ArrayLike = 0.3,
        *,
        fn_over_fp: ArrayLike = 1.0,
        sigma_sd: ArrayLike | None = None,
        spin_couplings: ArrayLike | tuple[float, float] = (1.0, 0.0),
        delta: ArrayLike = 0.0,
        operators: Mapping[int, Any] | couplings.Interaction | None = None,
        spin: float = 0.5,
    ):
        _checks.require_x64("Wimp (a cross section of 1e-45 cm^2 underflows in single precision)")
        if isinstance(sigma_si, Mapping | couplings.Interaction):
            raise TypeError("the second argument of Wimp is sigma_si: give couplings or a model as operators=...")
        self.mass = _checks.positive(_rest_energy(mass), "mass", "GeV", ())
        self.sigma_si = _checks.non_negative(sigma_si, "sigma_si", "cm2", ())
        self.density = _checks.positive(_rest_energy(density), "density", "GeV/cm3", ())
        self.fn_over_fp = _checks.finite(fn_over_fp, "fn_over_fp", "", ())
        self.sigma_sd = None if sigma_sd is None else _checks.non_negative(sigma_sd, "sigma_sd", "cm2", ())
        self.spin_couplings = _checks.finite(spin_couplings, "spin_couplings", "", (2,))
        self.delta = _checks.finite(_rest_energy(delta), "delta", "keV", ())
        self.operators = None if operators is None else couplings.checked_operators(operators)
        self.spin = nuclei.checked_spin(spin, "spin")
        if self.operators is not None:
            couplings.require_spin(self.operators, self.spin)
            _require_only_operators(sigma_si, sigma_sd, fn_over_fp, spin_couplings)
        elif not self.spin and sigma_sd is not None:
            raise ValueError("sigma_sd acts on the WIMP's spin, but spin is 0")

    @property
    def terms(self) -> list[Product]:
        """The terms of the squared amplitude that its operators have, interference included."""
        return [] if self.operators is None else terms_of(couplings.numbers_of(self.operators))

    @property
    def velocity_dependent(self) -> bool:
        """Whether the rate has a part in the transverse Radon transform."""
        return any(term.transverse for term in self.terms)

    @property
    def long_range(self) -> bool:
        """Whether its couplings may grow as the momentum transfer falls, so that the spectrum is a steep power."""
        return self.operators is not None and couplings.may_be_long_range(self.operators)

    def scaled(self, factor: ArrayLike) -> "Wimp":
        """The same particle with its rate multiplied by ``factor``: both cross sections, or the couplings' squares."""
        if self.operators is not None:
            root = jnp.sqrt(_checks.non_negative(factor, "factor", "", ()))
            return eqx.tree_at(lambda wimp: wimp.operators, self, couplings.times(self.operators, root))
        sigma_sd = None if self.sigma_sd is None else self.sigma_sd * factor
        scaled = (self.sigma_si * factor, sigma_sd)
        return eqx.tree_at(lambda wimp: (wimp.sigma_si, wimp.sigma_sd), self, scaled, is_leaf=lambda x: x is None)


def _require_only_operators(sigma_si: Any, sigma_sd: Any, fn_over_fp: Any, spin_couplings: Any) -> None:
    def differs(value: Any, default: Any) -> bool:
        return not _checks.is_concrete(value) or not np.array_equal(value, default)

    instead = {
        "sigma_si": (differs(sigma_si, 0.0), "operator 1, with sigma_si = (c_p mu_p)^2 / pi"),
        "sigma_sd": (sigma_sd is not None, "operator 4, with sigma_sd = 3 (c mu_p)^2 / (16 pi) at spin 1/2"),
        "fn_over_fp": (differs(fn_over_fp, 1.0), "c_n / c_p of operator 1"),
        "spin_couplings": (differs(spin_couplings, (1.0, 0.0)), "(c_p, c_n) of operator 4"),
    }
    for name, (given, equivalent) in instead.items():
        if given:
            raise ValueError(f"operators cannot be combined with {name}: give that as {equivalent}")


def _rest_energy(value: ArrayLike) -> ArrayLike:
    """An astropy mass or mass density (GeV/c^2, Msun/pc^3) times c^2; anything else as it is."""
    if getattr(getattr(value, "unit", None), "physical_type", None) in ("mass", "mass density"):
        from astropy.constants import c

        return value * c**2
    return value
