"""Running several chains at once, in chunks, on the devices at hand."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.sharding import over_rows, split, to_host
from fbjax.inference.sampling.kernel import Chain, PosteriorDensity, Record, Schedule, advance

_advance_one = quick_jit(advance)


@partial(jax.jit, static_argnames="mesh")
def _advance_all(target: PosteriorDensity, chains: Chain, schedule: Schedule, mesh: Any) -> tuple[Chain, Record]:
    def batch(shared: tuple[Any, ...], chains: Chain) -> tuple[Chain, Record]:
        return jax.vmap(lambda chain: advance(shared[0], chain, shared[1]))(chains)

    return over_rows(batch, mesh, (target, schedule), chains)


def run_chunk(target: PosteriorDensity, chains: Chain, schedule: Schedule, mesh: Any) -> tuple[Chain, Record]:
    """Advance chains, stacked on the leading axis; results are on the host.

    An accelerator takes them as one batch. On a CPU each has a thread, so that none waits for another's longer tree.
    """
    if mesh is not None or target.intensity.mesh is not None or jax.default_backend() != "cpu":
        return to_host(_advance_all(target, split(chains, mesh), schedule, mesh))
    rows = [jax.tree.map(lambda leaf, i=i: leaf[i], chains) for i in range(len(chains.z))]
    # The first call returns once it has compiled, so that the threads find the code ready.
    first = _advance_one(target, rows[0], schedule)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rest = pool.map(lambda chain: jax.device_get(_advance_one(target, chain, schedule)), rows[1:])
        results = [jax.device_get(first), *rest]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
