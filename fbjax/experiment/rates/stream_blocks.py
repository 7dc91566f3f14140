"""The rates of a batch of streams at any number of `StreamRows`.

Where they take a quadrature, the rows are sorted by v_min and cut into blocks of one size. A block stays in the cache,
is skipped if the stream is too slow for it, and compiles to the same code whatever the number of rows.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.sharding import to_host
from fbjax.experiment.rates.streams import Scaling, StreamRows, Views

_GROUP = 16  # blocks in a compiled call
_FEW = 16_384  # rows x views, up to which each view is a row of its own


class _Group(eqx.Module):
    """`StreamRows` whose pieces and views have a leading axis of blocks, of which the first are ``used``."""

    blocks: StreamRows
    used: Any

    def __call__(self, mean: Array, dispersion: Array, scaling: Scaling) -> Array:
        elements = len(scaling.x)

        def add(index: Array, total: Array) -> Array:
            block, element = jnp.divmod(index, elements)
            pieces = jax.tree.map(lambda leaf: leaf[block, element][None], self.blocks.pieces)
            views = jax.tree.map(lambda leaf: leaf[block], self.blocks.views)
            rows = dataclasses.replace(self.blocks, pieces=pieces, views=views)
            own = scaling._replace(weight=scaling.weight[element][None], x=scaling.x[element][None])
            rates = rows(mean, dispersion, own)
            return jax.lax.dynamic_update_index_in_dim(total, total[block] + rates, block, 0)

        return jax.lax.fori_loop(
            0, self.used * elements, add, jnp.zeros(len(self), mean.dtype).reshape(_GROUP, -1)
        ).ravel()

    def __len__(self) -> int:
        return _GROUP * len(self.blocks)


@quick_jit
def _each(rows: StreamRows | _Group, mean: Array, dispersion: Array, scalings: Scaling) -> Array:
    """(B, N). A stream that repeats the one before, as padding does, costs nothing."""
    streams = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), (mean, dispersion, scalings))
    table = jnp.column_stack(jax.tree.leaves(streams))
    new = jnp.append(True, (table[1:] != table[:-1]).any(axis=1))

    def step(last: Array, one: tuple[Array, Any]) -> tuple[Array, Array]:
        rates = jax.lax.cond(one[0], lambda: rows(*one[1]), lambda: last)
        return rates, rates

    return jax.lax.scan(step, jnp.zeros(len(rows), jnp.float32), (new, streams))[1]


def _one_view_each(rows: StreamRows) -> StreamRows:
    """V N rows from N with V views, which lose their weights."""
    count, views = len(rows), len(rows.views.weight)

    def in_line(leaf: np.ndarray) -> np.ndarray:
        return np.broadcast_to(leaf, (views, 3, count)).swapaxes(0, 1).reshape(1, 3, -1)

    pieces = jax.tree.map(lambda leaf: np.tile(leaf, views), rows.pieces)
    vectors = jax.tree.map(in_line, rows.views[1:])
    return dataclasses.replace(rows, pieces=pieces, views=Views(np.ones(1, np.float32), *vectors))


def _group(rows: StreamRows, index: np.ndarray, block: int) -> _Group:
    """Of the rows with these indices."""
    filled = np.pad(index, (0, _GROUP * block - len(index)), mode="edge").reshape(_GROUP, block)

    def by_block(leaf: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(np.take(leaf, filled, axis=-1, mode="clip"), -2, 0))

    pieces, vectors = jax.tree.map(by_block, (rows.pieces, rows.views[1:]))
    views = Views(np.tile(rows.views.weight, (_GROUP, 1)), *vectors)
    return _Group(dataclasses.replace(rows, pieces=pieces, views=views), np.asarray(-(-len(index) // block)))


class StreamBlocks:
    """The ``rows``, stored for many calls, ``block`` at a time. ``unit`` and ``nodes`` are theirs."""

    def __init__(self, rows: StreamRows, block: int = 256):
        self.unit = float(rows.unit)
        self.nodes = rows.nodes
        self.empty = not rows.pieces.weight.any()
        self.places: np.ndarray | None = None  # (V, N) of the rows among those of the groups
        self.weights = np.ones(1, np.float32)  # (V,)
        if not rows.integrated:
            self.groups = jax.device_put([rows])
            return
        if len(rows) * len(rows.views.weight) <= _FEW:
            self.weights = rows.views.weight
            rows = _one_view_each(rows)
        order = np.argsort(rows.pieces.x.mean(axis=(0, 1)), kind="stable")
        self.places = np.argsort(order).reshape(len(self.weights), -1)
        indices = np.split(order, range(_GROUP * block, len(order), _GROUP * block))
        self.groups = jax.device_put([_group(rows, index, block) for index in indices])

    def __call__(self, mean: np.ndarray, dispersion: np.ndarray, scalings: Scaling) -> np.ndarray:
        """(B, N) for B streams."""
        rates = to_host([_each(group, mean, dispersion, scalings) for group in self.groups])
        if self.places is None:
            return rates[0]
        by_view = np.take(np.concatenate(rates, axis=1), self.places, axis=1)
        return np.einsum("v,bvn->bn", self.weights, by_view)
