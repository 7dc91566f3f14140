"""The transverse Radon transform of the modes, on the unit ball.

Let a mode's Radon transform be r(w) S_lm(q), and p the part of v_lab across q. With integrals over t from w to 1,

    T = Q(w) S_lm - 2 (integral of r) p . grad S_lm + |p|^2 r(w) S_lm
    Q(w) = 2 (integral of t r) - l (l + 1) (integral of (t - w) r)

The moments of r below degree l vanish, so every term is zero at w = -1 as well as at w = 1.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebint, chebvander

from fbjax._numerics.blocks import map_blocks
from fbjax._numerics.caching import cached_tables
from fbjax._numerics.polynomials import chebyshev_nodes
from fbjax.basis import series
from fbjax.basis.distribution import plane_coordinates
from fbjax.basis.harmonics import harmonic_rows
from fbjax.basis.modes import Modes

_matmul = partial(jnp.matmul, precision="highest")


@cached_tables
def transverse_tables(modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """The Chebyshev series in w of the integral of r, and of Q, each (K, N, L)."""
    radon = modes.tables.radon
    terms = len(radon)
    # The series of r has fallen to rounding by its end, so the terms that integration adds can go.
    once = -chebint(radon, lbnd=1)[:terms]
    twice = -chebint(once, lbnd=1)[:terms]  # the integral of (t - w) r
    w, fit = chebyshev_nodes(terms)
    times_w = fit @ (w[:, None] * chebvander(w, terms - 1))
    l = np.arange(modes.l_max + 1)
    return once, 2 * np.tensordot(times_w, once, 1) + (2 - l * (l + 1)) * twice


def transverse_radon(modes: Modes, padded: Array, v_min: Array, direction: Array, v_lab: Array) -> Array:
    """T of the sum of padded x Psi, for v_min (B,), and direction and v_lab (B, 3)."""
    radon, first, second = (series.fold(table, padded) for table in (modes.tables.radon, *transverse_tables(modes)))

    def block(v_min: Array, direction: Array, v_lab: Array) -> Array:
        w, across = plane_coordinates(v_min, direction, v_lab)
        values, slopes = jax.jvp(partial(harmonic_rows, modes.l_max), (direction,), (across,))
        terms = _matmul(second, values) - 2 * _matmul(first, slopes) + (across**2).sum(-1) * _matmul(radon, values)
        return (terms * series.cut_chebyshev(len(terms), w)).sum(0)

    return map_blocks(block, (v_min, direction, v_lab), series.BLOCK)
