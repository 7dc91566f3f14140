"""Running several chains at once, in chunks, on the devices at hand."""

from functools import partial
from typing import Any

import jax
import numpy as np

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks, side_by_side, take_rows
from fbjax._numerics.sharding import over_rows, split, to_host
from fbjax.inference.sampling.kernel import (
    Chain,
    Draw,
    Path,
    PosteriorDensity,
    Record,
    Schedule,
    exact_part,
    resample,
    walk,
    weigh,
)
from fbjax.inference.sampling.weighing import StreamWeigher

_PROJECTIONS = 4

_walk_one = quick_jit(walk)
_weigh = quick_jit(weigh, once=lambda target, *_: target.intensity.small)


@partial(jax.jit, static_argnames=("mesh", "weighed"))
def _walk_all(
    target: PosteriorDensity, chains: Chain, schedules: Schedule, mesh: Any, weighed: bool
) -> tuple[Path, Any]:
    def batch(target: PosteriorDensity, rows: tuple[Chain, Schedule]) -> tuple[Path, Draw | None]:
        paths = jax.vmap(partial(walk, target))(*rows)
        return paths, weigh(target, paths.z.reshape(-1, paths.z.shape[-1])) if weighed else None

    return over_rows(batch, mesh, target, (chains, schedules))


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def threaded(target: PosteriorDensity, mesh: Any) -> bool:
    """An accelerator takes the chains as one batch. On a CPU each has a thread, and waits for no longer tree."""
    return mesh is None and target.intensity.mesh is None and jax.default_backend() == "cpu"


def _block(target: PosteriorDensity, states: int) -> int:
    """How many states to weigh in one call. The grids of a few projections fit in a CPU's cache."""
    return min(states, _PROJECTIONS) if target.intensity.projection is not None and threaded(target, None) else states


def prepare_weighing(target: PosteriorDensity, states: int) -> None:
    """Start to compile the exact posterior of that many states, which needs no surrogate."""
    _weigh.prepare(exact_part(target), np.zeros((_block(target, states), len(target.coordinates.offset))))


def exact_draws(target: PosteriorDensity, z: np.ndarray) -> Draw:
    """`weigh`, on the host."""
    weighed = partial(_weigh, exact_part(target))
    return in_fixed_blocks(lambda block: to_host(weighed(block)), z, _block(target, len(z)))


def run_chunk(
    target: PosteriorDensity,
    streams: StreamWeigher | None,
    chains: Chain,
    schedules: list[Schedule],
    random: np.random.Generator,
    mesh: Any,
) -> tuple[Chain, Record]:
    """Advance chains, stacked on the leading axis; results are on the host."""
    numbers, starts, draws = range(len(schedules)), chains._replace(undetected=None), None
    if threaded(target, mesh):
        paths = _stacked(side_by_side(lambda i: _walk_one(target, take_rows(starts, i), schedules[i]), numbers))
    else:
        paths, draws = to_host(_walk_all(target, *split((starts, _stacked(schedules)), mesh), mesh, streams is None))
    shape = paths.potential.shape
    if streams is not None:
        undetected = streams.undetected(random, paths.potential.size)
        undetected[:: shape[1]] = chains.undetected
        draws, potential = streams.weighed(target, np.concatenate(paths.z), paths.potential.ravel(), undetected)
        paths = paths._replace(potential=potential.reshape(shape))
    elif draws is None:
        draws = exact_draws(target, np.concatenate(paths.z))
    draws = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), draws)
    return _stacked([resample(random, schedules[i], *take_rows((paths, draws), i)) for i in numbers])
