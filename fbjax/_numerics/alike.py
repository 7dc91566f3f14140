"""One compiled loop over pytrees of the same form, where a Python loop would compile the code for each."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp


def map_alike(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``[function(item) for item in items]``. It is traced once for all items of one structure and shapes."""
    groups: dict[Any, list[int]] = {}
    for index, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        groups.setdefault((structure, *map(jnp.shape, leaves)), []).append(index)
    results = {}
    for members in groups.values():
        if len(members) == 1:
            results[members[0]] = function(items[members[0]])
            continue
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(items[index] for index in members))
        mapped = jax.lax.map(function, stacked)
        for row, index in enumerate(members):
            results[index] = jax.tree.map(lambda leaf, row=row: leaf[row], mapped)
    return [results[index] for index in range(len(items))]
