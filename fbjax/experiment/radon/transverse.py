"""Moments of the transverse Radon transform, from a table of those of the Radon transform.

In the laboratory's frame the two differ only by u^2 - w^2 under the integral over the speed u. Legendre's equation
turns that into integrals over t from w to the endpoint:

    T_LM(w) = 2 (integral of t fhat_LM(t)) - L (L + 1) (integral of (t - w) fhat_LM(t))

Both are exact for the polynomials of `interpolation`. So weights of T at the nodes of a table become weights of the
table itself, and whatever follows costs the same with operators as without.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebvander

from fbjax._numerics.polynomials import chebyshev_nodes
from fbjax._numerics.quadrature import gauss
from fbjax.experiment.radon.interpolation import Sizes, chebyshev, panel_edges

POWER = 3  # of the envelope that is divided out of T, which vanishes one power faster than fhat


def table_weights(weights: Array, v_esc: Array, speed: Array, sizes: Sizes) -> Array:
    """From the weights (L, N, I) of T_LM at the nodes to those of fhat_LM, for rows with this ``speed`` (N,)."""
    middle, end = panel_edges(v_esc, speed)
    width = end - middle
    lengths = jnp.stack([middle**2, middle * width, width**2], axis=-1)
    first, second = (jnp.tensordot(lengths, matrices, 1) for matrices in _integrals(sizes))  # each (N, I, I)
    l = np.arange(len(weights))[:, None, None]
    total = 2 * jnp.einsum("lej,eji->lei", weights, first)
    return total if len(l) == 1 else total - l * (l + 1) * jnp.einsum("lej,eji->lei", weights, second)


def _tails(size: int, starts: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """The integrals (starts, size) to 1 of phi(y) and (y - start) phi(y), for each interpolant phi of a panel.

    The panel runs from 0 to 1, and its envelope is (1 - y)^power.
    """
    y, dy = gauss(size // 2 + 3, starts, np.ones_like(starts))
    interpolants = chebvander(2 * y - 1, size - 1) @ chebyshev_nodes(size)[1] * ((1 - y) ** power * dy)[..., None]
    return interpolants.sum(axis=1), (interpolants * (y - starts[:, None])[..., None]).sum(axis=1)


@cache
def _integrals(sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """The two integrals from node j of the interpolant i, as the coefficients (3, j, i) of m^2, m h and h^2.

    The first panel has t = m x, and the second t = m + h y.
    """
    x, y = ((1 + chebyshev(size)) / 2 for size in sizes)
    inner, outer = slice(sizes[0]), slice(sizes[0], None)
    first, second = np.zeros((2, 3, sum(sizes), sum(sizes)))

    area, lever = _tails(sizes[0], x, 0)
    first[0, inner, inner] = x[:, None] * area + lever
    second[0, inner, inner] = lever

    area, lever = _tails(sizes[1], np.zeros(1), 2)
    first[1, inner, outer] = area
    second[1, inner, outer] = (1 - x[:, None]) * area
    first[2, inner, outer] = second[2, inner, outer] = lever

    area, lever = (integral / (1 - y[:, None]) ** POWER for integral in _tails(sizes[1], y, 2))
    first[1, outer, outer] = area
    first[2, outer, outer] = y[:, None] * area + lever
    second[2, outer, outer] = lever
    return first, second
