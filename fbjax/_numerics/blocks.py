"""Loops over blocks of rows, which keep intermediate arrays in cache and memory bounded."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def _rows(arrays: Any) -> int:
    return len(jax.tree.leaves(arrays)[0])


def _slice(arrays: Any, start: Array, block: int) -> Any:
    return jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, start, block), arrays)


def map_blocks(function: Callable[..., Any], arrays: tuple[Any, ...], block: int) -> Any:
    """``function(*arrays)``, a block of rows at a time. Arguments and result are pytrees with rows on axis 0.

    The last block overlaps the one before it, so nothing is padded or copied.
    """
    rows = _rows(arrays)
    if rows <= block:
        return function(*arrays)
    function = jax.checkpoint(jax.jit(function), prevent_cse=False)

    def step(index: Array, result: Any) -> Any:
        start = jnp.minimum(index * block, rows - block)
        part = function(*_slice(arrays, start, block))
        return jax.tree.map(lambda whole, new: jax.lax.dynamic_update_slice_in_dim(whole, new, start, 0), result, part)

    shapes = jax.eval_shape(lambda: function(*_slice(arrays, jnp.array(0), block)))
    empty = jax.tree.map(lambda shape: jnp.zeros((rows, *shape.shape[1:]), shape.dtype), shapes)
    return jax.lax.fori_loop(0, -(-rows // block), step, empty)


def sum_blocks(function: Callable[..., Any], weights: Array, arrays: tuple[Any, ...], block: int) -> Any:
    """Sum of ``function(weights, *arrays)`` over blocks of rows. A row of zero weight must add nothing."""
    rows = len(weights)
    if rows <= block:
        return function(weights, *arrays)
    function = jax.checkpoint(jax.jit(function), prevent_cse=False)

    def part(index: Array) -> Any:
        start = jnp.minimum(index * block, rows - block)
        fresh = start + jnp.arange(block) >= index * block
        return function(jnp.where(fresh, _slice(weights, start, block), 0), *_slice(arrays, start, block))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, jnp.array(0)))
    return jax.lax.fori_loop(0, -(-rows // block), lambda i, total: jax.tree.map(jnp.add, total, part(i)), zero)


def broadcast_points(scalar: Array, vector: Array) -> tuple[tuple[int, ...], tuple[Array, Array]]:
    """The broadcast shape of ``scalar`` (...) and ``vector`` (..., 3), and both as rows, (B,) and (B, 3)."""
    shape = jnp.broadcast_shapes(scalar.shape, vector.shape[:-1])
    return shape, (jnp.broadcast_to(scalar, shape).ravel(), jnp.broadcast_to(vector, (*shape, 3)).reshape(-1, 3))


def map_points(function: Callable[..., Array], scalar: Array, vector: Array, block: int) -> Array:
    """``function`` of rows (B,) and (B, 3), over the broadcast of ``scalar`` (...) and ``vector`` (..., 3)."""
    shape, rows = broadcast_points(scalar, vector)
    result = map_blocks(function, rows, block)
    return result.reshape(shape + result.shape[1:])
