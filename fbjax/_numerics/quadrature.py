"""Quadrature rules on the line and the sphere."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_legendre

from fbjax._numerics.caching import cached_tables

_legendre_rule = cached_tables(roots_legendre)


def gauss(n: int, low: Any = -1.0, high: Any = 1.0) -> tuple[Any, Any]:
    """Gauss-Legendre nodes and weights, (..., n), for limits of shape (...). NumPy limits give NumPy arrays."""
    nodes, weights = _legendre_rule(n)
    low, high = (limit if isinstance(limit, Array) else np.asarray(limit) for limit in (low, high))
    half = (high - low)[..., None] / 2
    return low[..., None] + half * (nodes + 1), half * weights


def sphere_axes(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights in cos(theta), and the evenly spaced azimuths, of `sphere`."""
    n = degree // 2 + 1
    cosines, weights = gauss(n)
    return cosines, weights, (np.arange(2 * n) + 0.5) * np.pi / n


def sphere(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (Q, 3) and weights (Q,) that integrate harmonics up to ``degree`` exactly. Azimuth runs fastest."""
    cosines, weights, azimuths = sphere_axes(degree)
    sines = np.sqrt(1 - cosines**2)[:, None]
    vectors = np.stack(np.broadcast_arrays(sines * np.cos(azimuths), sines * np.sin(azimuths), cosines[:, None]), -1)
    return vectors.reshape(-1, 3), np.repeat(weights, len(azimuths)) * 2 * np.pi / len(azimuths)


def frame(axis: Array) -> Array:
    """Right-handed orthonormal axes as rows, (..., 3, 3), the last being the unit vector ``axis``.

    Smooth in ``axis`` but for a seam at z = -0.7; gradients are finite everywhere.
    """
    x, y, z = jnp.moveaxis(axis, -1, 0)
    sign = jnp.where(z >= -0.7, 1.0, -1.0)
    k = -1 / (sign + z)
    first = jnp.stack([1 + sign * x * x * k, sign * x * y * k, -sign * x], -1)
    second = jnp.stack([x * y * k, sign + y * y * k, -y], -1)
    return jnp.stack([first, second, axis], -2)
