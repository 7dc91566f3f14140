"""Splitting the leading axis of arrays across devices, with JAX's own sharding."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

ROWS, WHOLE = PartitionSpec("rows"), PartitionSpec()


def make_mesh(devices: Sequence[Any] | None) -> Mesh | None:
    """A line of devices, or None for the default device alone."""
    return None if devices is None or len(devices) < 2 else Mesh(np.array(devices), ("rows",))


def split(tree: Any, mesh: Mesh | None) -> Any:
    """Give each device its share of the rows. Every process passes the same whole arrays."""
    if mesh is None:
        return jax.device_put(tree)
    return jax.tree.map(lambda leaf: _place(leaf, mesh, ROWS), tree)


def split_columns(matrix: np.ndarray, mesh: Mesh | None) -> jax.Array:
    """`split` along the second axis."""
    return jax.device_put(matrix) if mesh is None else _place(matrix, mesh, PartitionSpec(None, "rows"))


def take_columns(matrix: jax.Array, index: np.ndarray) -> np.ndarray:
    """Those columns, on the host. NumPy reads one CPU's array in place, and needs no compilation."""
    if len(matrix.sharding.device_set) == 1 and jax.default_backend() == "cpu":
        return np.take(np.asarray(matrix), index, axis=1)
    return to_host(matrix[:, index])


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX can read in place on a CPU, since it starts at a multiple of 64 bytes."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    """Give each device a whole copy of the arrays, so that repeated calls need not copy them again."""
    if mesh is None:
        return tree
    return jax.tree.map(lambda leaf: _place(leaf, mesh, WHOLE) if eqx.is_array(leaf) else leaf, tree)


def _place(array: Any, mesh: Mesh, layout: PartitionSpec) -> jax.Array:
    host = np.asarray(array)
    return jax.make_array_from_callback(host.shape, NamedSharding(mesh, layout), host.__getitem__)


def over_rows(function: Callable[[Any, Any], Any], mesh: Mesh | None, shared: Any, rows: Any) -> Any:
    """``function(shared, rows)``, each device working on its own rows."""
    if mesh is None:
        return function(shared, rows)
    return jax.shard_map(function, mesh=mesh, in_specs=(WHOLE, ROWS), out_specs=ROWS, check_vma=False)(shared, rows)


def _same(array: Any) -> Any:
    return array


def from_each_device(value: Any, mesh: Mesh | None) -> np.ndarray:
    """The number that each device's process passed, (devices,), on every process."""
    return np.array([value]) if mesh is None else to_host(split(np.full(mesh.size, value), mesh))


def to_host(tree: Any) -> Any:
    """Whole NumPy arrays on every process."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            leaf = jax.jit(_same, out_shardings=NamedSharding(leaf.sharding.mesh, WHOLE))(leaf)  # type: ignore[attr-defined]
        return np.asarray(leaf)

    return jax.tree.map(fetch, tree)
