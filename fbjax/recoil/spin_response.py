"""The response of a nucleus to spin-dependent scattering, in units of a nucleon's.

With the couplings a_0 = a_p + a_n and a_1 = a_p - a_n, it is

    4 pi S(q) / 3 (2 J + 1),    S(q) = a_0^2 S_00 + a_0 a_1 S_01 + a_1^2 S_11.

If the WIMP meets one nucleon at a time, that is 4 (J + 1) / 3 J x (a_p <S_p> + a_n <S_n>)^2 at q = 0. Two-body
currents lower it by a fifth for the odd nucleon, and raise it many times for the paired one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax.recoil.constants import HBAR_C
from fbjax.recoil.kinematics import momentum
from fbjax.recoil.nuclear_responses import oscillator_length_squared
from fbjax.recoil.spin_data import SPINS, STRUCTURE
from fbjax.recoil.target import Target

_NO_FIT = (0.0, (1.0, 0.0, 0.0), *[(0.0, 0.0, 0.0)] * 9)  # in the form of STRUCTURE: exp(-u) alone


def spin_response(target: Target, couplings: Array, energy: ArrayLike) -> Array:
    """(..., S) for ``couplings`` (a_p, a_n) and recoil energies in keV that broadcast to that shape."""
    spin, proton, neutron = _spins(target).T
    a_p, a_n = couplings
    q = momentum(target, energy)

    has_spin = spin > 0
    one_body = np.divide(4 * (spin + 1), 3 * spin, out=np.zeros_like(spin), where=has_spin)
    one_body = one_body * (a_p * proton + a_n * neutron) ** 2
    one_body = one_body * _shape(target, q)

    uses_fits = [name in STRUCTURE and name not in dict(target.spins) for name in target.names]
    if target.spin_currents == "one_body" or not any(uses_fits):
        return one_body
    if target.spin_form_factor is None:
        structure = _structure_factor(target, a_p + a_n, a_p - a_n, q)
    else:
        structure = _structure_factor(target, a_p + a_n, a_p - a_n, np.zeros(len(spin))) * _shape(target, q)
    two_body = 4 * np.pi * structure / (3 * (2 * spin + 1))
    return jnp.where(np.array(uses_fits), two_body, one_body)


def _spins(target: Target) -> np.ndarray:
    """(S, 3) J, <S_p> and <S_n>."""
    spinless = {one.name: (0.0, 0.0, 0.0) for one in target.isotopes if one.spinless}
    known = spinless | SPINS | dict(target.spins)
    if missing := [name for name in target.names if name not in known]:
        raise ValueError(
            f"the WIMP has a spin-dependent coupling, but there are no spin data for {', '.join(missing)}: "
            f"give them as Target(..., spins={{{missing[0]!r}: (J, S_p, S_n)}})"
        )
    return np.array([known[name] for name in target.names])


def _shape(target: Target, q: Array) -> Array:
    """S(q) / S(0) for any couplings, (..., S): the target's own, or else that of the odd nucleon."""
    if target.spin_form_factor is not None:
        return jnp.broadcast_to(target.spin_form_factor(q, jnp.asarray(target.mass_numbers)), q.shape)
    a_1 = np.where(target.charges % 2 == 1, 1.0, -1.0)
    return _structure_factor(target, 1.0, a_1, q) / _structure_factor(target, 1.0, a_1, np.zeros(len(a_1)))


def _structure_factor(target: Target, a_0: ArrayLike, a_1: ArrayLike, q: ArrayLike) -> Array:
    """S(q), (..., S), at the momentum transfer in GeV. The polynomial keeps its last value beyond the fit."""
    u = (jnp.asarray(q) / HBAR_C) ** 2 * oscillator_length_squared(target.mass_numbers) / 2

    fits = [STRUCTURE.get(name, _NO_FIT) for name in target.names]
    held = jnp.minimum(u, np.array([fit[0] for fit in fits]))
    s_00, s_01, s_11 = np.array([fit[1:] for fit in fits]).T  # each (power, S)
    polynomial = jnp.zeros_like(u)
    for power in reversed(range(len(s_00))):
        polynomial = polynomial * held + a_0**2 * s_00[power] + a_0 * a_1 * s_01[power] + a_1**2 * s_11[power]
    # Where the couplings all but cancel, the error of the three separate fits can take their sum below zero.
    return jnp.maximum(polynomial, 0.0) * jnp.exp(-u)
