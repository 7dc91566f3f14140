"""True recoil rates, before any detector."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.basis.distribution import Halo
from fbjax.recoil.constants import KEV, SPEED_OF_LIGHT, TONNE, YEAR
from fbjax.recoil.form_factors import cross_section
from fbjax.recoil.kinematics import v_min
from fbjax.recoil.target import Target
from fbjax.recoil.wimp import Wimp

# (1/cm^3) (cm^2/GeV^2) (s/km) c^2, with 1e5 cm to the km, is a rate per second, GeV of target and GeV of recoil.
_UNITS = SPEED_OF_LIGHT**2 * 1e5 * YEAR * TONNE * KEV


def rate_factor(wimp: Wimp, target: Target, energy: ArrayLike) -> Array:
    """What multiplies the Radon transform (s/km) in each species' rate per tonne year keV sr, (..., S).

    It is the mass fraction times rho sigma_N F^2(E) / (4 pi m mu_N^2). ``energy`` (keV) broadcasts to (..., S).
    """
    number_density = wimp.density / wimp.mass
    return _UNITS / (4 * jnp.pi) * number_density * target.mass_fractions * cross_section(wimp, target, energy)


def directional_rate(
    halo: Halo, wimp: Wimp, target: Target, energy: ArrayLike, direction: ArrayLike, v_lab: ArrayLike
) -> Array:
    """dR/dE dOmega = rho sigma_N F^2 / (4 pi m mu_N^2) ghat(v_min + v_lab.q, q), per tonne year keV sr.

    The species are summed over. ``energy`` (...) is in keV; the recoil's ``direction`` (..., 3) and ``v_lab``
    (..., 3), in km/s, are in Galactic axes. The three broadcast, to the result's shape.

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
    w = v_min(wimp, target, energy[..., None]) + jnp.sum(v_lab * direction, axis=-1, keepdims=True)
    return jnp.sum(rate_factor(wimp, target, energy[..., None]) * halo.radon(w, direction[..., None, :]), axis=-1)


@eqx.filter_jit
def _energy_rate(halo: Halo, wimp: Wimp, target: Target, energy: Array, v_lab: Array) -> Array:
    eta = halo.mean_inverse_speed(jnp.abs(v_min(wimp, target, energy[..., None])), v_lab[..., None, :])
    return 2 * jnp.pi * jnp.sum(rate_factor(wimp, target, energy[..., None]) * eta, axis=-1)


def _require_arguments(wimp: Wimp, target: Target, **shapes: tuple[int, ...]) -> None:
    _checks.instance(wimp, "wimp", Wimp)
    _checks.instance(target, "target", Target)
    _checks.broadcast(**shapes)
