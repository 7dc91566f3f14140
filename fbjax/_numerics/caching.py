"""Caches: for NumPy tables that compiled functions close over, and by the values in a pytree."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


def cached_tables(function: Callable[..., Result]) -> Callable[..., Result]:
    """Remember ``function``'s arrays, and hand out new views of them.

    JAX remembers the precision to which it converted an array object. A shared one would break every function that
    uses it once 64-bit mode had been switched.
    """
    cached = functools.lru_cache(maxsize=32)(function)

    @functools.wraps(function)
    def views(*arguments: Any) -> Result:
        return jax.tree.map(np.ndarray.view, cached(*arguments))

    return views


class ByValue:
    """A pytree of small arrays as a key."""

    def __init__(self, tree: Any):
        self.tree = tree
        leaves, structure = jax.tree.flatten(tree)
        self.key = structure, jax.config.read("jax_enable_x64"), *(np.asarray(leaf).tobytes() for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: Any) -> bool:
        return self.key == other.key
