"""Chebyshev and Legendre polynomials by recurrence, and Chebyshev interpolation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _recur(t: Array, a: np.ndarray, b: np.ndarray) -> Array:
    """p_0 = 1 and p_(k+1) = a_k t p_k - b_k p_(k-1), stacked on a new first axis."""

    def step(pair: tuple[Array, Array], ab: tuple[np.ndarray, np.ndarray]) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ab[0] * t * now - ab[1] * before), now

    return jax.lax.scan(step, (jnp.zeros_like(t), jnp.ones_like(t)), (a.astype(t.dtype), b.astype(t.dtype)))[1]


def chebyshev_rows(count: int, t: Array) -> Array:
    """T_k(t) for k < count, (count, ...)."""
    return _recur(jnp.asarray(t), np.where(np.arange(count) == 0, 1.0, 2.0), np.ones(count))


def legendre_rows(count: int, t: Array) -> Array:
    """P_k(t) for k < count, (count, ...)."""
    k = np.arange(count)
    return _recur(jnp.asarray(t), (2 * k + 1) / (k + 1), k / (k + 1))


def chebyshev_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (-1, 1), and the matrix that turns values there into Chebyshev coefficients."""
    k = np.arange(count)
    # Reducing the angle in integers keeps the cosines exact to rounding at high order.
    matrix = np.cos(np.pi * (np.outer(k, 2 * k + 1) % (4 * count)) / (2 * count)) * 2 / count
    matrix[0] /= 2
    return np.cos(np.pi * (k + 0.5) / count), matrix
