"""The paper's radial kernels K^n_l, as a cosine plus a Legendre series.

The paper's own sum cancels in floating point (no digit is left by l = 30). With x = x_ln and |a| < 1 it equals

    i^-l K^n_l(a) = -pi B(a) / (x^3 j_(l+1)(x))
    B(a) = cos(x a - l pi/2) + x j_(l+1)(x) P_l(a) - sum over k = l-2, l-4, ... of (-1)^((l-k)/2) (2k+1) j_k(x) P_k(a)

because the transform obeys R'' + x^2 R = const P_l(a) and has no moment below degree l. The coefficients of this
form stay of order one.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import spherical_jn

from fbjax import _checks
from fbjax.basis.bessel import zeros
from fbjax.basis.harmonics import legendre

MAX_INDEX = 256


@cache
def legendre_coefficients(l: int, count: int) -> np.ndarray:
    """The polynomial part of B for n = 1 ... count, as coefficients of P_0 ... P_l: (count, l + 1)."""
    x = zeros(l, count)
    table = np.zeros((count, l + 1))
    table[:, l] = x * spherical_jn(l + 1, x)
    k = np.arange(l - 2, -1, -2)
    table[:, k] = -((-1.0) ** ((l - k) // 2)) * (2 * k + 1) * spherical_jn(k, x[:, None])
    return table


@partial(jax.jit, static_argnums=0)
def _kernel(l_max: int, a: Array, x: Array, phase: Array, series: Array) -> Array:
    outside = jnp.abs(a) > 1
    a = jnp.where(outside, 0.0, a)
    polynomial = jnp.einsum("...k,...k->...", legendre(l_max, a), series[..., :-1], precision="highest")
    return jnp.where(outside, 0.0, series[..., -1] * (jnp.cos(x * a - phase) + polynomial))


def radial_kernel(n: ArrayLike, l: ArrayLike, a: ArrayLike) -> Array:
    """The real function i^-l K^n_l(a), which is zero for |a| >= 1.

    ``n`` (from 1) and ``l`` (from 0) are integers or integer arrays, and broadcast against ``a = w / v_esc`` (...).
    """
    ns, ls = np.broadcast_arrays(np.asarray(n), np.asarray(l))
    pairs = [
        (_checks.integer(i, "n", 1, MAX_INDEX), _checks.integer(j, "l", 0, MAX_INDEX))
        for i, j in zip(ns.ravel().tolist(), ls.ravel().tolist(), strict=True)
    ]
    l_max, count = -(-int(ls.max() + 1) // 16) * 16, int(ns.max())  # rounded, so that few sizes are compiled
    x, series = np.zeros(len(pairs)), np.zeros((len(pairs), l_max + 2))
    for row, (i, j) in enumerate(pairs):
        x[row] = zeros(j, count)[i - 1]
        series[row, : j + 1] = legendre_coefficients(j, count)[i - 1]
        series[row, -1] = -np.pi / (x[row] ** 2 * series[row, j])
    phase = ls % 4 * np.pi / 2
    return _kernel(l_max, _checks.finite(a, "a"), x.reshape(ns.shape), phase, series.reshape(*ns.shape, -1))
