"""True recoil rates, before any detector."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.basis.distribution import Halo
from fbjax.recoil.constants import KEV, SPEED_OF_LIGHT, TONNE, YEAR
from fbjax.recoil.effective_theory import operator_cross_sections
from fbjax.recoil.form_factors import cross_section
from fbjax.recoil.kinematics import v_min
from fbjax.recoil.target import Target
from fbjax.recoil.wimp import Wimp

# (1/cm^3) (cm^2/GeV^2) (s/km) c^2, with 1e5 cm to the km, is a rate per second, GeV of target and GeV of recoil.
_UNITS = SPEED_OF_LIGHT**2 * 1e5 * YEAR * TONNE * KEV


class Factors(NamedTuple):
    """What multiplies each transform in a rate."""

    radon: Array  # per s/km
    transverse: Array | None = None  # per km/s; None unless the WIMP's scattering depends on its velocity

    def times(self, weight: Any) -> "Factors":
        return Factors(weight * self.radon, None if self.transverse is None else weight * self.transverse)

    def at(self, transverse_squared: Any) -> Array:
        """Their sum for one collision, with this v^2 - v_min^2 in (km/s)^2."""
        return self.radon if self.transverse is None else self.radon + self.transverse * transverse_squared


def rate_factors(wimp: Wimp, target: Target, energy: ArrayLike) -> Factors:
    """Those of each species' rate per tonne year keV sr, (..., S).

    With cross sections there is one: the mass fraction times rho sigma_N F^2(E) / (4 pi m mu_N^2). ``energy`` (keV)
    broadcasts to (..., S).
    """
    number_density = wimp.density / wimp.mass
    common = _UNITS / (4 * jnp.pi) * number_density * target.mass_fractions
    if wimp.operators is None:
        return Factors(common * cross_section(wimp, target, energy))
    return Factors(*operator_cross_sections(wimp, target, energy)).times(common)


def require_velocity_independent(wimp: Wimp, what: str) -> None:
    """Refuse a WIMP that needs the transverse transform, in code that lacks it. The error calls that code ``what``."""
    if numbers := sorted({term.left for term in wimp.terms if term.transverse}):
        raise ValueError(
            f"{what} cannot be combined with operator {', '.join(map(str, numbers))}, "
            "whose scattering depends on the WIMP's velocity"
        )


def directional_rate(
    halo: Halo, wimp: Wimp, target: Target, energy: ArrayLike, direction: ArrayLike, v_lab: ArrayLike
) -> Array:
    """dR/dE dOmega = rho sigma_N F^2 / (4 pi m mu_N^2) ghat(v_min + v_lab.q, q), per tonne year keV sr.

    The species are summed over. ``energy`` (...) is in keV; the recoil's ``direction`` (..., 3) and ``v_lab``
    (..., 3), in km/s, are in Galactic axes. The three broadcast, to the result's shape. Operators may add a second
    term, in `Halo.transverse_radon`.

    Example:
        >>> import fbjax as fb
        >>> model = fb.StandardHalo(), fb.Wimp(50.0, 1e-45), fb.Target("F19")
        >>> downwind, upwind = fb.directional_rate(*model, 10.0, [(0, -1, 0), (0, 1, 0)], v_lab=(0, 250, 0))
        >>> print(f"{downwind:.2g}, {upwind:.2g}")
        0.074, 0.0012
    """
    energy = _checks.non_negative(energy, "energy", "keV")
    direction, v_lab = _checks.directions(direction), _checks.vectors(v_lab, "v_lab")
    _require_arguments(wimp, target, energy=energy.shape, direction=direction.shape[:-1], v_lab=v_lab.shape[:-1])
    return _directional_rate(halo, wimp, target, energy, direction, v_lab)


def energy_rate(halo: Halo, wimp: Wimp, target: Target, energy: ArrayLike, v_lab: ArrayLike) -> Array:
    """dR/dE = rho sigma_N F^2 / (2 m mu_N^2) eta(v_min), per tonne year keV, with eta the mean inverse speed.

    The species are summed over. ``energy`` (...), in keV, and ``v_lab`` (..., 3), in km/s, broadcast.

    Example:
        >>> import fbjax as fb
        >>> model = fb.StandardHalo(), fb.Wimp(50.0, 1e-45), fb.Target("Xe")
        >>> print(fb.energy_rate(*model, [5.0, 30.0], v_lab=(0, 250, 0)).round(1))
        [22.1  2. ]
    """
    energy, v_lab = _checks.non_negative(energy, "energy", "keV"), _checks.vectors(v_lab, "v_lab")
    _require_arguments(wimp, target, energy=energy.shape, v_lab=v_lab.shape[:-1])
    return _energy_rate(halo, wimp, target, energy, v_lab)


@eqx.filter_jit
def _directional_rate(halo: Halo, wimp: Wimp, target: Target, energy: Array, direction: Array, v_lab: Array) -> Array:
    least = v_min(wimp, target, energy[..., None])
    factors = rate_factors(wimp, target, energy[..., None])
    w = least + jnp.sum(v_lab * direction, axis=-1, keepdims=True)
    rates = factors.radon * halo.radon(w, direction[..., None, :])
    if factors.transverse is not None:
        rates += factors.transverse * halo.transverse_radon(least, direction[..., None, :], v_lab[..., None, :])
    return jnp.sum(rates, axis=-1)


@eqx.filter_jit
def _energy_rate(halo: Halo, wimp: Wimp, target: Target, energy: Array, v_lab: Array) -> Array:
    least = v_min(wimp, target, energy[..., None])
    factors = rate_factors(wimp, target, energy[..., None])
    return 2 * jnp.pi * jnp.sum(direction_integral(halo, least, factors, v_lab[..., None, :]), axis=-1)


def direction_integral(halo: Halo, least: Array, factors: Factors, v_lab: Array) -> Array:
    """The integral over directions, over 2 pi, of each factor times its transform at v_min = ``least``."""
    rates = factors.radon * halo.mean_inverse_speed(jnp.abs(least), v_lab)
    if factors.transverse is None:
        return rates
    return rates + factors.transverse * halo.mean_transverse_speed(jnp.abs(least), v_lab)


def _require_arguments(wimp: Wimp, target: Target, **shapes: tuple[int, ...]) -> None:
    _checks.instance(wimp, "wimp", Wimp)
    _checks.instance(target, "target", Target)
    _checks.broadcast(**shapes)
