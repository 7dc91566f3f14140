"""The sum over one experiment's nodes of weight x the outer product of the rate's derivatives."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from fbjax._numerics.blocks import sum_blocks
from fbjax.basis.expansion import Basis
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.quadrature import by_azimuth
from fbjax.experiment.quadrature.by_epoch import Cycles, map_cycles, merge_cycles, split_cycles
from fbjax.experiment.rates import measure
from fbjax.forecast.profile.objective import ROUNDING
from fbjax.recoil.wimp import Wimp


class _Nodes(NamedTuple):
    weights: Array  # (N, D) volume / rate
    faint: Array  # (N, D) whether the rate is all but zero
    slopes: Array  # (N, D, n) its derivatives in the named parameters


def integrate(
    experiment: Experiment, wimp: Wimp, basis: Basis | None, rows: Observations, columns: list[Array]
) -> tuple[Array, Array]:
    """The information, and the part of its diagonal that comes from where the rate is all but zero.

    ``columns`` are the nodes' volumes, the true rates, and their derivatives in the named parameters.
    """
    volumes, rates, slopes = columns
    floor = ROUNDING * stop_gradient(rates.max())
    weights = jnp.where(floor > 0, volumes / jnp.where(floor > 0, jnp.maximum(rates, floor), 1.0), 0.0)
    shape = len(rows), len(rates) // len(rows)
    nodes = _Nodes(weights.reshape(shape), (rates < floor).reshape(shape), slopes.reshape(*shape, slopes.shape[1]))
    if basis is None:
        return _outer(nodes)

    def by_row(rows: Observations, nodes: _Nodes) -> tuple[Array, Array]:
        modes = map_cycles(lambda rows: measure.signal_matrix(experiment, basis, wimp, rows), rows)
        modes = experiment.exposure * modes.reshape(*nodes.weights.shape, basis.size)
        return _outer(nodes._replace(slopes=jnp.concatenate([modes, nodes.slopes], axis=-1)))

    if not isinstance(rows, Cycles):  # bins
        return by_row(rows, nodes)

    def block(share: Array, rows: Cycles, nodes: _Nodes) -> tuple[Array, Array]:
        rows, nodes = merge_cycles((rows, nodes._replace(weights=share[:, None, None] * nodes.weights)))
        if isinstance(rows, by_azimuth.Rings) and factorises:
            local = by_azimuth.local_modes(experiment, basis, wimp, rows)
            local = local._replace(radial=experiment.exposure * local.radial)
            return _on_rings(local, _Nodes(*(by_azimuth.by_ring(rows, each) for each in nodes)))
        return by_row(rows, nodes)

    factorises = isinstance(rows, by_azimuth.Rings) and basis.axis is None
    points = len(rates) // (rows.azimuths if isinstance(rows, by_azimuth.Rings) and factorises else 1)
    count = len(rows) // rows.epochs
    length = -(-count // -(-points * basis.size // by_azimuth.BLOCK))
    return sum_blocks(block, jnp.ones(count), split_cycles((rows, nodes), rows.epochs), length)


def _outer(nodes: _Nodes) -> tuple[Array, Array]:
    weights, slopes = nodes.weights.ravel(), nodes.slopes.reshape(nodes.weights.size, nodes.slopes.shape[-1])
    return slopes.T @ (weights[:, None] * slopes), stop_gradient((weights * nodes.faint.ravel()) @ slopes**2)


def _on_rings(modes: by_azimuth.LocalModes, nodes: _Nodes) -> tuple[Array, Array]:
    """`_outer` with the modes before the slopes. The azimuth is summed first, for each pair of orders m."""
    radial, waves, orders, rotations = modes
    starts = np.searchsorted(orders, np.arange(len(waves) + 1))

    @jax.checkpoint
    def upper_triangle(epoch: tuple[Array, Array]) -> Array:
        # With the rings on the last axis, each mode takes a whole row of the coupling.
        by_mode, weights = jax.lax.optimization_barrier([each.T for each in epoch])
        strips = []
        for order, (start, end) in enumerate(itertools.pairwise(starts)):
            coupling = (waves[order] * waves[order:]) @ weights
            coupled = by_mode[start:] * coupling[orders[start:] - order]
            strips.append(jnp.pad(jnp.einsum("qx,rx->qr", by_mode[start:end], coupled), ((0, 0), (start, 0))))
        return jnp.concatenate(strips)

    upper = jax.lax.map(upper_triangle, (radial, nodes.weights))  # one epoch at a time stays in the cache
    local = jnp.triu(upper) + jnp.triu(upper, 1).swapaxes(1, 2)
    matrix = jnp.einsum("kqp,kqr->pr", rotations, local @ rotations)
    by_order = jnp.einsum("kxan,ma->kxmn", nodes.weights[..., None] * nodes.slopes, waves)
    cross = jnp.einsum("kqp,kqn->pn", rotations, jnp.sum(radial[..., None] * by_order[:, :, orders], axis=1))
    # The faint part only raises a flag, so its own cross terms are left out of the rotation.
    faint = jnp.sum(radial**2 * ((nodes.weights * nodes.faint) @ waves.T**2)[..., orders], axis=1)
    named, doubtful = _outer(nodes)
    doubtful = jnp.concatenate([stop_gradient(jnp.einsum("kqp,kq->p", rotations**2, faint)), doubtful])
    return jnp.block([[matrix, cross], [cross.T, named]]), doubtful
