"""The cross section of a nucleus for a WIMP with operators."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax.recoil import nuclear_responses
from fbjax.recoil.constants import HBAR_C, PROTON_MASS, SPEED_OF_LIGHT
from fbjax.recoil.couplings import couplings_at
from fbjax.recoil.kinematics import momentum
from fbjax.recoil.nuclear_responses import Nucleus
from fbjax.recoil.operator_terms import WITH_WIMP_SPIN
from fbjax.recoil.target import Target
from fbjax.recoil.wimp import Wimp

_CM2 = (HBAR_C * 1e-13) ** 2  # 1 / GeV^2


def operator_cross_sections(wimp: Wimp, target: Target, energy: ArrayLike) -> tuple[Array, Array | None]:
    """a and b, each (..., S), such that a + b v_perp^2 stands for `form_factors.cross_section`, v_perp being in km/s.

    That is 4 / (2 J + 1) times the sum of the WIMP's terms. b is None if no term has v_perp^2.
    """
    assert wimp.operators is not None
    nuclei = _scattering_nuclei(wimp, target)
    q = momentum(target, energy)
    x = (q / PROTON_MASS) ** 2
    y = (q / (2 * HBAR_C)) ** 2 * nuclear_responses.oscillator_length_squared(target.mass_numbers)
    by_nucleon = couplings_at(wimp.operators, q[..., None], wimp.mass)
    c = {number: (pair[..., 0] + pair[..., 1], pair[..., 0] - pair[..., 1]) for number, pair in by_nucleon.items()}

    sums = {False: jnp.zeros_like(q), True: jnp.zeros_like(q)}
    for term in wimp.terms:
        factor = term.factor * (wimp.spin * (wimp.spin + 1) if term.left in WITH_WIMP_SPIN else 1.0)
        response = _contracted(nuclei, term.response, c[term.left], c[term.right], y)
        sums[term.transverse] += factor * x**term.power * response

    spins = np.array([nucleus.spin if nucleus else 0.0 for nucleus in nuclei])
    common = _CM2 * 4 / (2 * spins + 1) * jnp.exp(-2 * y)
    # Where the couplings all but cancel, the rounding of the tables can take a sum of squares below zero.
    plain, transverse = (common * jnp.where(sums[kind] < 0, 0.0, sums[kind]) for kind in (False, True))
    return plain, transverse / SPEED_OF_LIGHT**2 if wimp.velocity_dependent else None


def _contracted(
    nuclei: list[Nucleus | None], response: str, left: tuple[Array, Array], right: tuple[Array, Array], y: Array
) -> Array:
    """The sum over isospin of left W right, without W's exponential."""
    terms = max(nuclear_responses.term_count(nucleus, response) for nucleus in nuclei)
    table = np.stack([nuclear_responses.response_table(nucleus, response, terms) for nucleus in nuclei], axis=-1)
    total = jnp.zeros_like(y)
    for first, second in np.ndindex(2, 2):
        if (polynomial := table[:, first, second]).any():
            total += left[first] * right[second] * _horner(polynomial, y)
    return total


def _horner(polynomial: np.ndarray, y: Array) -> Array:
    value = jnp.zeros_like(y)
    for coefficient in polynomial[::-1]:
        value = value * y + coefficient
    return value


def _scattering_nuclei(wimp: Wimp, target: Target) -> list[Nucleus | None]:
    """The data of each of the target's isotopes, or None for one that is left out."""
    for name in ("form_factor", "spin_form_factor", "spins"):
        if getattr(target, name):
            raise ValueError(
                f"a target's {name} is for sigma_si and sigma_sd, and cannot be combined with operators: "
                "give its nuclear structure as Target(..., responses=...)"
            )
    lacking = target.lacking(term.response for term in wimp.terms)
    if lacking and (target.missing_responses == "refuse" or len(lacking) == len(target.names)):
        gaps = "; ".join(f"{', '.join(responses)} for {name}" for name, responses in lacking.items())
        omit = ', or leave those isotopes out with Target(..., missing_responses="omit")'
        raise ValueError(
            f"the WIMP's operators need nuclear responses that are missing: {gaps}. "
            f"Give them as Target(..., responses=...){omit if len(lacking) < len(target.names) else ''}"
        )
    return [None if name in lacking else target.nucleus(name) for name in target.names]
