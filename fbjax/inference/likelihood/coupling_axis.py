"""Free couplings, in which a part's columns are stored exactly.

The rate R is a homogeneous quadratic in the couplings. Write these as a sum of directions, c = sum of x_a d_a, with
the fixed couplings acting as one. Then

    R(c) = sum over a of x_a^2 R(d_a)  +  sum over pairs that interfere of x_a x_b [R(d_a + d_b) - R(d_a) - R(d_b)]

so the nodes are each d_a and those d_a + d_b. The directions are orthonormal in the `rough_form`: each gives a count of
about 1, and the whole is about the sum of x_a^2. No term is then larger than the result, even if the couplings differ
by many decades or all but cancel, so rounding and the nodes' own errors are not magnified.
"""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from fbjax.experiment.detector.detector import Detector
from fbjax.inference.dependence import is_coupling
from fbjax.inference.parameters import Model
from fbjax.inference.quadratic_form import coupling_vector, free_and_fixed, named_couplings, rough_form

_RIDGE = 1e-4  # a combination of couplings whose count cancels by more than this is not scaled up further


class CouplingAxis(eqx.Module):
    """The K nodes for one experiment's rate, which is the sum of their rates times the `weights`."""

    couplings: Any  # (K, n) c at each node
    places: Any  # (k,) of the free elements of c
    to_coordinates: Any  # (m, k + 1) from those, followed by 1, to x
    shares: Any  # (K, m, m) of each product x_a x_b

    @property
    def terms(self) -> int:
        return len(self.couplings)

    def settings(self, model: Model) -> list[tuple[dict[str, Any], float]]:
        """For each node, the parameters' values there, and 1: no factor is taken out of its rate."""
        return [(named_couplings(model.wimp, c), 1.0) for c in np.asarray(self.couplings)]

    def weights(self, model: Model) -> Array:
        """(K,) at the model's couplings."""
        free = coupling_vector(model.wimp, jnp)[self.places]
        x = (self.to_coordinates * jnp.append(free, 1.0)[None]).sum(1)
        return (self.shares * jnp.outer(x, x)[None]).sum((1, 2))


def coupling_axis(names: Iterable[str], wimp: Any, experiment: Detector) -> CouplingAxis | None:
    """For the couplings among the parameters that reshape the WIMP's columns; None if there are none."""
    if not (names := [name for name in names if is_coupling(name, wimp)]):
        return None
    places, given = free_and_fixed(names, wimp)
    form = given.T @ rough_form(wimp, experiment) @ given
    scatters = np.flatnonzero(np.diag(form) > 0)  # a direction with no rate of its own has no interference either
    if not len(scatters):
        scatters, form = np.zeros(1, int), np.ones((1, 1))
    form = form[np.ix_(scatters, scatters)]

    root = _root(form)
    mixing = linalg.solve_triangular(root, np.eye(len(root)))
    interfere = np.abs(mixing).T @ np.abs(form) @ np.abs(mixing) > 0
    nodes, shares = _nodes(np.argwhere(np.triu(interfere, 1)), len(root))
    couplings = nodes @ (given[:, scatters] @ mixing).T
    to_coordinates = root @ np.eye(len(places) + 1)[scatters]
    return CouplingAxis(*jax.device_put((couplings, places, to_coordinates, shares)))


def _root(form: np.ndarray) -> np.ndarray:
    """The upper triangle U with U^T U near the form. It mixes no directions that are not linked by interference."""
    sizes = np.sqrt(np.diag(form))
    correlations = form / np.outer(sizes, sizes)
    rounding = max(-np.linalg.eigvalsh(correlations)[0], 0.0)  # of the nuclear responses
    return linalg.cholesky(correlations + (_RIDGE + rounding) * np.eye(len(form))) * sizes


def _nodes(pairs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """x at the nodes, (K, m), and their ``shares``, for ``count`` directions of which these pairs interfere."""
    single = np.eye(count)
    shares = np.zeros((count + len(pairs), count, count))
    shares[np.diag_indices(count, 3)] = 1.0
    for node, (a, b) in enumerate(pairs, count):
        shares[[node, a, b], a, b] = 1.0, -1.0, -1.0
    return np.concatenate([single, single[pairs].sum(axis=1)]), shares
