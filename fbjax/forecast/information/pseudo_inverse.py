"""Inverting an information matrix that may be singular. Matrices here are scaled to entries of order 1."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

RANK_TOLERANCE = 1e-11  # an eigenvalue below this is rounding error


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The pseudo-inverse, and the null vectors as columns among zeros.

    Eigenvectors have no derivative where eigenvalues repeat, so they only find the null space, which is then filled.
    """
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    null = vectors * (values <= RANK_TOLERANCE)[None]
    projector = null @ null.T
    return jnp.linalg.inv(matrix + projector) - projector, null


def covariance(matrix: Array, jacobian: Array) -> Array:
    """The covariance of the quantities with gradients ``jacobian`` (Q, n); infinite for one that is unconstrained."""
    inverse, null = _inverse(matrix)
    result = jacobian @ inverse @ jacobian.T
    # A null direction has at most the information that went unnoticed, so it adds at least this variance.
    hidden = jnp.sum((jacobian @ null) ** 2, axis=1) / RANK_TOLERANCE
    free = hidden > 1e-2 * jnp.abs(jnp.diag(result))
    return jnp.where(free[:, None] | free[None], jnp.diag(jnp.where(free, jnp.inf, 0.0)), result)


def root(variance: Array) -> Array:
    """The square root, with a zero derivative at zero and infinity."""
    ordinary = (variance > 0) & jnp.isfinite(variance)
    limit = jnp.where(variance > 0, jnp.inf, 0.0)
    return jnp.where(ordinary, jnp.sqrt(jnp.where(ordinary, variance, 1.0)), limit)


def marginalize(matrix: Array, size: int) -> Array:
    """The information on the first ``size`` parameters when the others are unknown: a Schur complement."""
    if size == len(matrix):
        return matrix
    cross = matrix[:size, size:]
    return matrix[:size, :size] - cross @ _inverse(matrix[size:, size:])[0] @ cross.T


def null_directions(matrix: np.ndarray, units: np.ndarray, labels: tuple[str, ...]) -> tuple[dict[str, float], ...]:
    """A basis of the null space with few parameters in each vector, the most involved first."""
    values, vectors = np.linalg.eigh(matrix)
    null = vectors[:, values <= RANK_TOLERANCE].T
    if not len(null):
        return ()
    pivots = scipy.linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
    rows = np.linalg.solve(null[:, np.sort(pivots)], null)
    return tuple(
        {labels[k]: float(row[k] * units[k]) for k in np.argsort(-np.abs(row)) if abs(row[k]) > 1e-3} for row in rows
    )
