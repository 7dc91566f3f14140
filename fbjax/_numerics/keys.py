"""JAX's random keys, checked, and NumPy generators from them."""

from typing import Any

import jax
import numpy as np
from jax import Array


def generator(key: Array) -> np.random.Generator:
    """NumPy's generator, seeded by a JAX key."""
    try:
        data = np.asarray(jax.random.key_data(key))
    except TypeError as error:
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r:.60}") from error
    if data.ndim != 1:
        raise ValueError(f"key must be a single random key, got an array of shape {data.shape[:-1]}")
    return np.random.default_rng(data)


def typed_key(key: Any) -> Array:
    if isinstance(key, Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(jax.random.key_data(key).ravel()[:2])
    if getattr(key, "shape", None) == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r:.80}")
