"""The nuclear response: the cross section of a nucleus in units of a nucleon's."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbjax.recoil.constants import HBAR_C, PROTON_MASS
from fbjax.recoil.kinematics import momentum, reduced_mass
from fbjax.recoil.spin_response import spin_response
from fbjax.recoil.target import Target
from fbjax.recoil.wimp import Wimp


def helm(q: ArrayLike, mass_number: ArrayLike) -> Array:
    """Helm's F^2 = [3 j_1(q r) / (q r)]^2 exp(-q^2 s^2) at momentum transfer ``q`` (GeV).

    r^2 = c^2 + 7 pi^2 a^2 / 3 - 5 s^2, with c = 1.23 A^(1/3) - 0.6, a = 0.52 and s = 0.9 fm.
    """
    c, a, s = 1.23 * jnp.cbrt(mass_number) - 0.6, 0.52, 0.9
    k = jnp.asarray(q) / HBAR_C
    x = k * jnp.sqrt(c**2 + 7 / 3 * (jnp.pi * a) ** 2 - 5 * s**2)
    small = x < 0.1  # where sin x - x cos x cancels
    y = jnp.where(small, 1.0, x)
    series = 1 - x**2 / 10 + x**4 / 280 - x**6 / 15_120 + x**8 / 1_330_560
    return jnp.where(small, series, 3 * (jnp.sin(y) - y * jnp.cos(y)) / y**3) ** 2 * jnp.exp(-((k * s) ** 2))


def coherent_form_factor(target: Target, energy: ArrayLike) -> Array:
    """F^2 of the target's nucleons, (..., S): Helm's unless the target has its own."""
    q = momentum(target, energy)
    function = helm if target.form_factor is None else target.form_factor
    return jnp.broadcast_to(function(q, jnp.asarray(target.mass_numbers)), q.shape)


def cross_section(wimp: Wimp, target: Target, energy: ArrayLike) -> Array:
    """sigma_N F^2(E) / mu_N^2 of each species, (..., S), in cm^2 / GeV^2. Times mu_p^2, it is

    sigma_si [Z + (A - Z) f_n / f_p]^2 F^2 + sigma_sd 4 pi S(q) / 3 (2 J + 1).
    """
    coherence = (target.charges + (target.mass_numbers - target.charges) * wimp.fn_over_fp) ** 2
    total = wimp.sigma_si * coherence * coherent_form_factor(target, energy)
    if wimp.sigma_sd is not None:
        total += wimp.sigma_sd * spin_response(target, wimp.spin_couplings, energy)
    return total / reduced_mass(wimp.mass, PROTON_MASS) ** 2
