"""Stored linear maps from coefficients to the WIMP rate at each event and to the expected count."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.polynomials import chebyshev_nodes, chebyshev_rows
from fbjax._numerics.sharding import over_rows
from fbjax.basis.expansion import Basis
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates import measure
from fbjax.inference import dependence
from fbjax.recoil.wimp import Wimp


class Dense(eqx.Module):
    """The map for one WIMP mass, per tonne year and without the weight that `dependence` gives."""

    matrix: Array  # (P, N): by mode, since XLA multiplies long rows half again as fast
    counts: Array  # (P,)

    def at(self, wimp: Wimp) -> "Dense":
        return self

    def apply(self, wimp: Wimp, coefficients: Array) -> tuple[Array, Array]:
        rates = jnp.matmul(coefficients.astype(self.matrix.dtype), self.matrix, precision="highest")
        return rates.astype(coefficients.dtype), (self.counts * coefficients).sum()


@partial(quick_jit, static_argnames=("dtype", "mesh"))
def dense(experiment: Experiment, basis: Basis, wimp: Wimp, observations: Any, dtype: Any, mesh: Any) -> Dense:
    def rows(shared: tuple[Experiment, Basis, Wimp], observations: Any) -> Array:
        return measure.signal_matrix(*shared, observations).astype(dtype)

    experiment, wimp = dependence.unweighted(experiment, wimp)
    shared = (experiment, basis, wimp)
    return Dense(over_rows(rows, mesh, shared, observations).T, measure.count_vector(*shared))


class MassTable(eqx.Module):
    """The map times the WIMP mass, as a Chebyshev series in the log of the reduced mass with the heaviest nucleus.

    In that variable v_min changes by a fixed fraction, so the rate varies about as fast at every mass.
    """

    matrices: Array  # (K, P, N)
    counts: Array  # (K, P)
    ends: Array  # (2,) of the variable
    nucleus: Array

    def _weights(self, mass: Array) -> Array:
        t = (2 * _log_reduced(mass, self.nucleus) - self.ends.sum()) / (self.ends[1] - self.ends[0])
        # Only a sampler's proposals pass the ends, of a `narrowed` table.
        return chebyshev_rows(len(self.counts), jnp.clip(t, -1.1, 1.1)) / mass

    def at(self, wimp: Wimp) -> Dense:
        weights, tables = self._weights(wimp.mass), (self.matrices, self.counts)
        return Dense(*(jnp.tensordot(weights.astype(one.dtype), one, 1, precision="highest") for one in tables))

    def apply(self, wimp: Wimp, coefficients: Array) -> tuple[Array, Array]:
        """As one long product, so that the gradient in both arguments reads the table only once more."""
        flat = Dense(self.matrices.reshape(self.counts.size, -1), self.counts.ravel())
        return flat.apply(wimp, jnp.outer(self._weights(wimp.mass), coefficients).ravel())


def _log_reduced(mass: Any, nucleus: Any) -> Any:
    return -jnp.log(1 / mass + 1 / nucleus)


def table_terms(experiment: Experiment, basis: Basis, bounds: tuple[float, float], spare: int = 8) -> int:
    """How many Chebyshev terms follow the fastest mode from one mass to the other, with ``spare`` for accuracy."""
    nucleus, (low, high) = float(np.max(experiment.target.masses)), bounds
    span = np.log((1 / low + 1 / nucleus) / (1 / high + 1 / nucleus))
    return int(basis.x_max * (1 + float(experiment.max_speed) / float(basis.v_esc)) * span / 2) + spare


@partial(jax.jit, donate_argnums=0)
def _accumulate(table: Dense, weights: Array, node: Dense) -> Dense:
    return jax.tree.map(lambda total, new: total + jnp.tensordot(weights.astype(new.dtype), new, 0), table, node)


def mass_table(build: Any, wimp: Wimp, nucleus: float, bounds: Any, terms: int) -> MassTable:
    """Tabulate ``build(wimp) -> Dense`` over the masses within ``bounds``."""
    ends = np.asarray(_log_reduced(np.asarray(bounds), nucleus))
    nodes, fit = chebyshev_nodes(terms)
    masses = 1 / (np.exp(-(ends.sum() + nodes * (ends[1] - ends[0])) / 2) - 1 / nucleus)
    table = None
    for weights, mass in zip(fit.T, masses, strict=True):
        node = build(eqx.tree_at(lambda wimp: wimp.mass, wimp, jnp.asarray(mass)))
        if table is None:
            table = jax.tree.map(lambda leaf: jnp.zeros((terms, *leaf.shape), leaf.dtype), node)
        # Waiting keeps the nodes from piling up in memory.
        table = jax.block_until_ready(_accumulate(table, weights * mass, node))
    assert table is not None
    return MassTable(table.matrix, table.counts, jnp.asarray(ends), jnp.asarray(nucleus))


table_at = jax.jit(MassTable.at)


def narrowed(table: MassTable, experiment: Experiment, basis: Basis, wimp: Wimp, bounds: Any) -> MassTable:
    """A rougher table, of fewer terms, for the masses within ``bounds``."""
    terms = 2 ** int(np.ceil(np.log2(table_terms(experiment, basis, bounds, spare=3))))  # few sizes, few compilations
    if terms >= len(table.counts):
        return table
    return mass_table(partial(table_at, table), wimp, float(table.nucleus), bounds, terms)
