"""A cache for NumPy tables that compiled functions close over."""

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
