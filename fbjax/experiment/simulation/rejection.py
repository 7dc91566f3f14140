"""Rejection sampling. Grids shape only the proposals, so they leave no mark on what is accepted."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

BATCH, UNIFORMS = 4096, 7
MOST_PROPOSALS = 1e7  # for each accepted draw; beyond this, sampling gives up
_PROBES = 4  # points in a bin at which the function is looked at
MARGIN = 1.25


class Steps(eqx.Module):
    """R piecewise-constant functions, each above a function that is to be sampled: ``heights`` (K, R) between
    ``edges`` (K + 1, R), with the running ``areas`` (K + 1, R). The function may have sharp peaks at the ``knots``."""

    edges: Array
    heights: Array
    areas: Array

    def __init__(self, function: Callable[[Array], Array], edges: Array, knots: Array | None = None):
        inner = edges[:-1, None] + np.linspace(0, 1, _PROBES)[None, :, None] * jnp.diff(edges, axis=0)[:, None]
        peaks = function(inner.reshape(-1, edges.shape[1])).reshape(inner.shape).max(axis=1)
        if knots is not None:
            points = jnp.clip(knots[:, None], edges[0], edges[-1])
            peaks = peaks.at[_bins(edges, points), np.arange(edges.shape[1])].max(function(points))
        padded = jnp.pad(peaks, ((1, 1), (0, 0)))
        self.edges, self.heights = edges, 1.01 * jnp.maximum(peaks, jnp.maximum(padded[2:], padded[:-2]))
        self.areas = jnp.pad(jnp.cumsum(self.heights * jnp.diff(edges, axis=0), axis=0), ((1, 0), (0, 0)))

    def area(self, x: Array) -> Array:
        """The integrals up to ``x`` (n, R)."""
        return jax.vmap(jnp.interp, 1, 1)(x, self.edges, self.areas)

    def height(self, x: Array) -> Array:
        """The values at ``x`` (n, R)."""
        return jnp.take_along_axis(self.heights, _bins(self.edges, x), axis=0)

    def invert(self, area: Array) -> tuple[Array, Array]:
        """Where the integrals reach ``area`` (n, R), and the values there."""
        index = _bins(self.areas, area)
        edge, height, below = (jnp.take_along_axis(rows, index, 0) for rows in (self.edges, self.heights, self.areas))
        return edge + ratio(area - below, height), height

    def draw(self, uniform: Array) -> tuple[Array, Array]:
        """Draws (n,) from a single function, and its values there, from uniform numbers (n,)."""
        x, height = self.invert(uniform[:, None] * self.areas[-1, 0])
        return x[:, 0], height[:, 0]


def _bins(edges: Array, x: Array) -> Array:
    return jax.vmap(lambda column, values: jnp.searchsorted(column[1:-1], values, side="right"), 1, 1)(edges, x)


def ratio(top: Array, bottom: Array) -> Array:
    """``top`` / ``bottom``, or zero where nothing could be proposed."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), 0.0)


def choose(uniform: Array, weights: Array) -> Array:
    """An index (n,) into the last axis of ``weights`` (n or 1, K), in proportion to them."""
    running = jnp.cumsum(weights, axis=-1)
    return jnp.sum(running[:, :-1] <= uniform[:, None] * running[:, -1:], axis=-1)


def pick(values: Array, index: Array, width: int) -> Array:
    """Column ``index`` (n,) of each row of ``values``, which broadcasts to (n, width)."""
    return jnp.take_along_axis(jnp.broadcast_to(values, (len(index), width)), index[:, None], axis=1)[:, 0]


def accept(propose: Callable[[Array, Array], tuple[Any, Array]], bound: Array, key: Array, size: int, n: Array) -> Any:
    """Arrays of ``size`` rows whose first ``n`` are proposals, each accepted with the chance weight / ``bound``.

    ``propose(key, uniform)`` gives a batch and its weights. It is handed uniform numbers (UNIFORMS, BATCH) because
    every separate call of the generator is slow to compile.

    A weight above the bound raises it and starts the draw again. Rows that could not be filled are NaN.
    """
    propose = jax.jit(propose)

    def step(state: tuple) -> tuple:
        turn, rows, count, bound, key = state
        key, proposal_key, uniform_key = jax.random.split(key, 3)
        uniform = jax.random.uniform(uniform_key, (1 + UNIFORMS, BATCH))
        proposals, weights = propose(proposal_key, uniform[1:])
        keep = uniform[0] * bound < weights
        slots = jnp.where(keep, count + jnp.cumsum(keep) - 1, size)
        rows = jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), rows, proposals)
        over = weights.max() > bound
        count, bound = jnp.where(over, 0, count + keep.sum()), jnp.where(over, MARGIN * weights.max(), bound)
        return turn + 1, rows, count, bound, key

    def unfinished(state: tuple) -> Array:
        turn, _, count, _, _ = state
        return (count < n) & (turn * BATCH < MOST_PROPOSALS * (count + 3))

    def blank(like: Any) -> Array:
        return jnp.full((size, *like.shape[1:]), jnp.nan if like.dtype == float else 0, like.dtype)

    empty = jax.tree.map(blank, jax.eval_shape(propose, key, jnp.zeros((UNIFORMS, BATCH)))[0])
    return jax.lax.while_loop(unfinished, step, (jnp.zeros((), int), empty, jnp.zeros((), int), bound, key))[1]
