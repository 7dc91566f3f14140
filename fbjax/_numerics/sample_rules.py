"""Short weighted rules that stand for long samples."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def two_point_rule(x: np.ndarray, weights: np.ndarray, values: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Replace a sample by the two-point Gauss rule of each of ``bins`` equal bins in ``x`` (M,).

    The weights stay positive and cubics in x are integrated exactly, whatever gaps the sample has.

    Returns:
        Weights (2 bins,), and ``values`` (M, C) at the nodes (2 bins, C), from a straight line fitted in each bin.
        Empty bins have no weight and repeat the heaviest node.
    """
    index = np.minimum((x - x.min()) / (np.ptp(x) or 1.0) * bins, bins - 1).astype(int)
    shares, nodes = np.zeros((bins, 2)), np.zeros((bins, 2, values.shape[1]))
    for k in np.unique(index[weights > 0]):
        inside = index == k
        shares[k], nodes[k] = _gauss_pair(x[inside], weights[inside], values[inside])
    rule, rows = shares.reshape(-1), nodes.reshape(2 * bins, -1)
    return rule, np.where(rule[:, None] > 0, rows, rows[rule.argmax()])


def _gauss_pair(x: np.ndarray, weights: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = weights.sum()
    share = weights / total
    offset, mean = x - share @ x, share @ values
    spread = np.sqrt(share @ offset**2)
    if spread <= 1e-12 * np.abs(x).max():
        return np.array([total, 0.0]), np.stack([mean, mean])
    z = offset / spread
    half_skew = share @ z**3 / 2
    roots = half_skew + np.array([-1.0, 1.0]) * np.hypot(1.0, half_skew)
    return total / (1 + roots**2), mean + roots[:, None] * ((share * z) @ (values - mean))


def importance_subset(scores: Array, size: int) -> tuple[Array, Array]:
    """``size`` indices, chosen with chances in proportion to ``scores`` but at most 1, and those chances' inverses.

    The choice is systematic, so it needs no key. A weight of zero marks an unused place.
    """

    def rescale(_: int, scale: Array) -> Array:
        certain = scale * scores >= 1
        return (size - certain.sum()) / jnp.maximum(jnp.where(certain, 0.0, scores).sum(), 1e-300)

    scale = jax.lax.fori_loop(0, 20, rescale, jnp.zeros(()))
    chances = jnp.minimum(scale * scores, 1.0)
    index = jnp.searchsorted(jnp.cumsum(chances), jnp.arange(size) + 0.5)
    used = index < len(scores)
    index = jnp.where(used, index, 0)
    return index, jnp.where(used, 1 / jnp.where(used, chances[index], 1.0), 0.0)
