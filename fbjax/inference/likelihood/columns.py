"""Computing each part's `Dense` columns for one experiment's rows."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics import progress
from fbjax._numerics.compiling import brief_jit, outermost, quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks, take_rows
from fbjax._numerics.sharding import over_rows, split_columns, to_host
from fbjax.basis.expansion import Basis
from fbjax.experiment.backgrounds.binned import has_factors
from fbjax.experiment.backgrounds.measured import Background
from fbjax.experiment.backgrounds.neutrinos import each_background
from fbjax.experiment.detector.counts import Cells
from fbjax.experiment.detector.detector import Detector, bare, unnamed
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.rates import measure, stored
from fbjax.experiment.rates.cells import warn_of_cold_streams
from fbjax.inference import dependence
from fbjax.inference.likelihood.matrices import Dense
from fbjax.recoil.wimp import Wimp

BLOCKED_BYTES = 1.2e8  # a matrix beyond this size, which no cache holds, is stored in blocks
# Each block adds to every compilation. So there are few, unless that makes them small enough for the cache.
_CACHED_BYTES, _MANY_BLOCKS, _FEW_BLOCKS = 2e7, 48, 16


@partial(quick_jit, static_argnames=("dtype", "mesh"))
def _matrix(experiment: Detector, basis: Basis, wimp: Wimp, observations: Observations, dtype: Any, mesh: Any) -> Array:
    def rows(shared: tuple[Detector, Basis, Wimp], observations: Observations) -> Array:
        return measure.signal_matrix(*shared, observations).astype(dtype)

    return over_rows(rows, mesh, (experiment, basis, wimp), observations).T


def _of_cells(rates: Array) -> Dense:
    """From the rates (N, C) of bins. They need not fill the energy range, so the count is their sum."""
    return Dense((rates.T,), rates.sum(axis=0))


@partial(quick_jit, static_argnames=("dtype", "mesh"))
def _mode_cells(experiment: Detector, basis: Basis, wimp: Wimp, cells: Cells, dtype: Any, mesh: Any) -> Dense:
    matrix = _matrix(experiment, basis, wimp, cells, np.dtype(float), mesh)
    return Dense((matrix.astype(dtype),), matrix.sum(axis=1))


@partial(brief_jit, static_argnames="mesh")
def _background_cells(experiment: Detector, cells: Cells, mesh: Any) -> Dense:
    return _of_cells(over_rows(measure.column_rates, mesh, experiment, cells))


_count_vector = brief_jit(measure.count_vector)


def _blocks(rows: int, size: float) -> list[np.ndarray]:
    """The rows of each of equal blocks."""
    most = 1 if size <= BLOCKED_BYTES else _MANY_BLOCKS if size < _MANY_BLOCKS * _CACHED_BYTES else _FEW_BLOCKS
    return np.split(np.arange(rows), max(count for count in range(1, most + 1) if not rows % count))


def mode_columns(
    experiment: Detector, basis: Basis, wimp: Wimp, observations: Observations, dtype: Any, mesh: Any, often: bool
) -> Dense:
    """Those of the modes of a basis. ``often`` is as for `stored.table_of`."""
    wimp, dtype = dependence.unit_flux(wimp), np.dtype(dtype)
    if isinstance(observations, Cells):
        return _mode_cells(bare(experiment), basis, wimp, observations, dtype, mesh)
    table = stored.table_of(experiment, basis, wimp, often) if stored.serves(experiment, observations) else None
    model = bare(experiment), basis, wimp
    counts = jax.device_put(table.count()) if table is not None and table.smooth.all() else _count_vector(*model)
    whole = mesh is not None or experiment.focusing or not outermost()  # focusing would redo its table for each block
    if table is None and whole:
        return Dense((_matrix(*model, observations, dtype, mesh),), counts)

    def block(index: np.ndarray) -> Array:
        if table is None:  # waiting keeps the blocks' temporaries from piling up
            return jax.block_until_ready(_matrix(*model, take_rows(rows, index), dtype, None))
        return split_columns(np.ascontiguousarray(table(take_rows(rows, index)).T, dtype), mesh)

    rows = to_host(observations)
    blocks = _blocks(len(rows), 0 if whole else len(rows) * basis.size * dtype.itemsize)
    return Dense(tuple(map(block, progress.counted(blocks, "Storing the rates") if blocks[1:] else blocks)), counts)


@partial(quick_jit, static_argnames="mesh")
def _halo_columns(experiment: Detector, halo: Any, wimp: Wimp, observations: Observations, mesh: Any) -> Dense:
    arguments = [(experiment, part, wimp) for _, part in halo.parts()]

    def rates(arguments: list[tuple], rows: Observations) -> Array:
        return jnp.stack([measure.signal_rate(*one, rows) for one in arguments], axis=1)

    if isinstance(observations, Cells):
        return _of_cells(over_rows(rates, mesh, arguments, observations))
    counts = jnp.stack([measure.signal_count(*one) for one in arguments])
    return Dense((over_rows(rates, mesh, arguments, observations).T,), counts)


def halo_columns(experiment: Detector, halo: Any, wimp: Wimp, observations: Observations, mesh: Any) -> Dense:
    """Those of a halo's parts."""
    warn_of_cold_streams(experiment, halo, observations)
    return _halo_columns(bare(experiment), halo, dependence.unit_flux(wimp), observations, mesh)


def background_columns(experiment: Detector, observations: Observations, mesh: Any, often: bool = False) -> Dense:
    """Those of the experiment's backgrounds."""
    if isinstance(observations, Cells):
        return _background_cells(unnamed(experiment), observations, mesh)
    if not outermost():
        rates = over_rows(measure.column_rates, mesh, experiment, observations)
        counts = each_background(partial(measure.counts_of, experiment), experiment)
        return Dense((rates.T,), jnp.concatenate(counts))
    rows = to_host(observations)
    blocks, totals = zip(*(_on_host(experiment, one, rows, often) for one in experiment.backgrounds), strict=True)
    return Dense((split_columns(np.concatenate(blocks), mesh),), jax.device_put(np.concatenate(totals)))


_columns_of = brief_jit(measure.columns_of)
_counts_of = brief_jit(measure.counts_of)


def _on_host(experiment: Detector, background: Background, rows: Observations, often: bool) -> tuple[Any, Any]:
    """The rates (c, N) and counts (c,) of one background's columns."""
    if has_factors(background):
        model = bare(experiment), background
        return in_fixed_blocks(partial(_columns_of, *model), rows, 2048).T, np.asarray(_counts_of(*model))
    rate = stored.rate_of(experiment, background, rows, often)
    return np.asarray(rate)[None], np.asarray(stored.background_count(experiment, background))[None]
