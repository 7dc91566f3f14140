"""The paper's real spherical harmonics S_lm, stored at index h = l^2 + l + m."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.polynomials import legendre_rows
from fbjax._numerics.quadrature import sphere


def degrees(l_max: int) -> np.ndarray:
    """The l of each harmonic, (H,)."""
    return np.repeat(np.arange(l_max + 1), 2 * np.arange(l_max + 1) + 1)


def orders(l_max: int) -> np.ndarray:
    """The m of each harmonic, (H,)."""
    l = degrees(l_max)
    return np.arange(len(l)) - l * (l + 1)


def legendre(l_max: int, t: Array) -> Array:
    """P_l(t), (..., l_max + 1)."""
    return jnp.moveaxis(legendre_rows(l_max + 1, t), 0, -1)


@cache
def _recurrence(l_max: int) -> np.ndarray:
    """a, b and c, (l, 3, m), in Q_lm = a z Q_(l-1)m - b r^2 Q_(l-2)m + c, where c starts each m at l = m."""
    l, m = np.ogrid[: l_max + 1, : l_max + 1]
    gap = np.maximum(l * l - m * m, 1)
    a = np.where(m < l, np.sqrt(np.abs(4 * l * l - 1) / gap), 0.0)
    b = np.where(m < l - 1, np.sqrt(np.abs((2 * l + 1) * ((l - 1) ** 2 - m * m) / ((2 * l - 3) * gap))), 0.0)
    k = np.arange(1, l_max + 1)
    sectoral = np.sqrt(np.concatenate([[1.0], 2 * np.cumprod((2 * k + 1) / (2 * k))]) / (4 * np.pi))
    return np.stack([a, b, np.diag(sectoral)], axis=1)


def polar_rows(
    l_max: int, z: Array, r2: Any, m_max: int | None = None, keep: Callable[[Array], Array] = lambda row: row
) -> Array:
    """The polynomials Q_lm, (l, m >= 0, B), such that r^l S_lm = Q_l|m|(z, r^2) x `azimuthal_rows`.

    ``keep`` is applied to each l as it is made, so that a sum over the points need not store them.
    """
    table = _recurrence(l_max)[..., : None if m_max is None else m_max + 1].astype(z.dtype)

    def step(pair: tuple[Array, Array], abc: np.ndarray) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        a, b, c = abc[..., None]
        new = a * z * now - b * r2 * before + c
        return (now, new), keep(new)

    zero = jnp.zeros((table.shape[-1], len(z)), z.dtype)
    return jax.lax.scan(step, (zero, zero), table)[1]


def azimuthal_rows(l_max: int, x: Array, y: Array) -> Array:
    """(-1)^m Re (x + iy)^m for m >= 0 and -Im (x + iy)^|m| for m < 0, (2 l_max + 1, B), with m rising."""

    def step(power: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        real, imag = power
        return (real * x - imag * y, real * y + imag * x), power

    real, imag = jax.lax.scan(step, (jnp.ones_like(x), jnp.zeros_like(x)), length=l_max + 1)[1]
    signs = (-1.0) ** np.arange(l_max + 1)[:, None]
    return jnp.concatenate([-imag[:0:-1], signs.astype(x.dtype) * real])


def harmonic_rows(l_max: int, vectors: Array) -> Array:
    """r^l S_lm of vectors (B, 3), as (H, B). These are polynomials, so the poles and the origin are smooth."""
    x, y, z = vectors.T
    l, m = degrees(l_max), orders(l_max)
    polar = polar_rows(l_max, z, x * x + y * y + z * z).reshape((l_max + 1) ** 2, len(z))
    return polar[l * (l_max + 1) + np.abs(m)] * azimuthal_rows(l_max, x, y)[m + l_max]


def harmonic_sum(coefficients: Array, rows: Array) -> Array:
    """The sum over h of coefficients (H, ...) x r^l S_h, for vectors given as rows (3, ...).

    The recurrences are unrolled, so that no harmonic is stored. Compilation grows with H.
    """
    l_max = round(len(coefficients) ** 0.5) - 1
    (x, y, z), table = rows, _recurrence(l_max).tolist()
    r2 = x * x + y * y + z * z
    real = imag = jnp.zeros_like(x)
    for m in range(l_max, -1, -1):  # Horner's rule in x + iy
        before, now, cosine, sine = 0.0, table[m][2][m], 0.0, 0.0
        for l in range(m, l_max + 1):
            if l > m:
                before, now = now, table[l][0][m] * z * now - table[l][1][m] * r2 * before
            cosine, sine = cosine + now * coefficients[l * l + l + m], sine + now * coefficients[l * l + l - m]
        real, imag = real * x - imag * y + (-1) ** m * cosine, real * y + imag * x + sine
    return real


@partial(jax.jit, static_argnums=0)
def harmonics(l_max: int, vectors: Array) -> Array:
    """S_lm of unit vectors (..., 3), as (..., H); r^l S_lm of other vectors."""
    return harmonic_rows(l_max, vectors.reshape(-1, 3)).T.reshape(*vectors.shape[:-1], (l_max + 1) ** 2)


@jax.jit
def rotate(coefficients: Array, matrix: Array) -> Array:
    """Coefficients (..., H) of the function whose value at ``matrix @ q`` is the given function's at q.

    An exact quadrature does the work, so reflections are allowed and no Euler angle has a singular gradient.
    """
    l_max = round(coefficients.shape[-1] ** 0.5) - 1
    nodes, weights = sphere(2 * l_max)
    values = jnp.matmul(coefficients, harmonic_rows(l_max, jnp.asarray(nodes)), precision="highest") * weights
    return jnp.matmul(values, harmonics(l_max, jnp.matmul(nodes, matrix.T, precision="highest")), precision="highest")
