"""Running several chains at once, in chunks, on the devices at hand."""

from functools import partial
from typing import Any

import jax
import numpy as np

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.host_loops import side_by_side, take_rows
from fbjax._numerics.sharding import over_rows, split, to_host
from fbjax.inference.sampling.kernel import Chain, Path, PosteriorDensity, Record, Schedule, resample, walk

_walk_one = quick_jit(walk, once=lambda target, *_: target.intensity.small)


@partial(jax.jit, static_argnames="mesh")
def _walk_all(target: PosteriorDensity, chains: Chain, schedules: Schedule, mesh: Any) -> Path:
    def batch(target: PosteriorDensity, rows: tuple[Chain, Schedule]) -> Path:
        return jax.vmap(partial(walk, target))(*rows)

    return over_rows(batch, mesh, target, (chains, schedules))


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def run_chunk(
    target: PosteriorDensity, chains: Chain, schedules: list[Schedule], random: np.random.Generator, mesh: Any
) -> tuple[Chain, Record]:
    """Advance chains, stacked on the leading axis; results are on the host.

    An accelerator takes them as one batch. On a CPU each has a thread, so that none waits for another's longer tree.
    """
    numbers: Any = range(len(schedules))
    if mesh is not None or target.intensity.mesh is not None or jax.default_backend() != "cpu":
        every = to_host(_walk_all(target, *split((chains, _stacked(schedules)), mesh), mesh))
        paths = [take_rows(every, i) for i in numbers]
    else:
        paths = side_by_side(lambda i: _walk_one(target, take_rows(chains, i), schedules[i]), numbers)
    return _stacked([resample(random, path, schedule) for path, schedule in zip(paths, schedules, strict=True)])
