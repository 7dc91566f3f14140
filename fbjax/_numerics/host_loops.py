"""Loops in Python over compiled calls of one shape, so that the number of rows causes no compilation."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _alone() -> bool:
    """Whether threads would gain nothing, or could change the order of the calls that several processes share."""
    return cores() == 1 or jax.process_count() > 1


def _as_here(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with this thread's precision and device, which a new thread does not inherit."""
    wide, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(wide), jax.default_device(device):
            return function(*arguments)

    return call


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``function`` of each item, on the host. Each core takes an item, since XLA shares small operations poorly."""

    def fetched(item: Any) -> Any:
        return jax.device_get(function(item))

    if len(items) < 2 or _alone():
        return list(map(fetched, items))
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(_as_here(fetched), items))


def meanwhile(function: Callable[..., Any], *arguments: Any) -> Future:
    """Start the call on a thread of its own. That gains only while it, or the caller, is in XLA or NumPy."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_as_here(function), *arguments)
    pool.shutdown(wait=_alone())
    return future


def take_rows(rows: Any, index: Any) -> Any:
    """Those rows of a pytree, as NumPy arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], rows)


def spaced(size: int, count: int) -> np.ndarray:
    """Up to ``count`` indices, spread evenly over that ``size``."""
    return np.linspace(0, size - 1, min(count, size)).astype(int)


def in_fixed_blocks(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """``function`` of a pytree of one or more rows, called on exactly ``size`` rows at a time."""
    rows = jax.device_get(rows)
    count = len(jax.tree.leaves(rows)[0])

    def block(start: int) -> Any:
        return function(take_rows(rows, np.minimum(start + np.arange(size), count - 1)))

    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *side_by_side(block, range(0, count, size)))
