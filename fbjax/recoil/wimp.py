"""The dark-matter particle."""

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks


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

    Example:
        >>> import fbjax as fb
        >>> wimp = fb.Wimp(mass=50.0, sigma_si=1e-45)
        >>> print(wimp.scaled(2.0).sigma_si)
        2e-45
    """

    mass: Array
    sigma_si: Array
    density: Array
    fn_over_fp: Array
    sigma_sd: Array | None
    spin_couplings: Array
    delta: Array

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
    ):
        _checks.require_x64("Wimp (a cross section of 1e-45 cm^2 underflows in single precision)")
        self.mass = _checks.positive(_rest_energy(mass), "mass", "GeV", ())
        self.sigma_si = _checks.non_negative(sigma_si, "sigma_si", "cm2", ())
        self.density = _checks.positive(_rest_energy(density), "density", "GeV/cm3", ())
        self.fn_over_fp = _checks.finite(fn_over_fp, "fn_over_fp", "", ())
        self.sigma_sd = None if sigma_sd is None else _checks.non_negative(sigma_sd, "sigma_sd", "cm2", ())
        self.spin_couplings = _checks.finite(spin_couplings, "spin_couplings", "", (2,))
        self.delta = _checks.finite(_rest_energy(delta), "delta", "keV", ())

    def scaled(self, factor: ArrayLike) -> "Wimp":
        """The same particle with both cross sections multiplied by ``factor``."""
        sigma_sd = None if self.sigma_sd is None else self.sigma_sd * factor
        scaled = (self.sigma_si * factor, sigma_sd)
        return eqx.tree_at(lambda wimp: (wimp.sigma_si, wimp.sigma_sd), self, scaled, is_leaf=lambda x: x is None)


def _rest_energy(value: ArrayLike) -> ArrayLike:
    """An astropy mass or mass density (GeV/c^2, Msun/pc^3) times c^2; anything else as it is."""
    if getattr(getattr(value, "unit", None), "physical_type", None) in ("mass", "mass density"):
        from astropy.constants import c

        return value * c**2
    return value
