"""Rates and counts as an experiment measures them: all that a likelihood needs.

Rates are per tonne year of live time, per keV, and per sr or radian if a direction is measured. Counts include the
exposure. The rate of a row of `Cells` is the events in that bin per tonne year. All are pure JAX, and differentiable in
every argument.

For fits, the backgrounds are C columns with a weight each. A background has one, unless it is a template with errors.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.experiment.backgrounds.binned import has_factors
from fbjax.experiment.backgrounds.measured import Background
from fbjax.experiment.backgrounds.neutrinos import each_background
from fbjax.experiment.detector.counts import Cells
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.radon.sources import BasisSource, Source, sources
from fbjax.experiment.rates.cell_backgrounds import background_cells
from fbjax.experiment.rates.cells import signal_cells, warn_of_cold_streams
from fbjax.experiment.rates.focusing import focused_count, focused_rate
from fbjax.experiment.rates.folding import fold_count, fold_rate, in_blocks
from fbjax.recoil.wimp import Wimp


def _rate(experiment: Detector, source: Source, wimp: Wimp, observations: Observations) -> Array:
    with jax.default_matmul_precision("highest"):
        if isinstance(observations, Cells):
            return signal_cells(experiment, source, wimp, observations)
        return (focused_rate if experiment.focusing else fold_rate)(experiment, source, wimp, observations)


def _count(experiment: Detector, source: Source, wimp: Wimp) -> Array:
    with jax.default_matmul_precision("highest"):
        return experiment.exposure * (focused_count if experiment.focusing else fold_count)(experiment, source, wimp)


@jax.jit
def signal_rate(experiment: Detector, halo: Halo, wimp: Wimp, observations: Observations) -> Array:
    """The WIMP rate at each observation, (N,)."""
    return jnp.stack([weight * _rate(experiment, part, wimp, observations) for weight, part in sources(halo)]).sum(0)


@jax.jit
def signal_count(experiment: Detector, halo: Halo, wimp: Wimp) -> Array:
    """The expected number of WIMP events in the energy range."""
    return jnp.stack([weight * _count(experiment, part, wimp) for weight, part in sources(halo)]).sum()


@jax.jit
def signal_matrix(experiment: Detector, basis: Basis, wimp: Wimp, observations: Observations) -> Array:
    """(N, P): times an expansion's coefficients, its `signal_rate`."""
    return _rate(experiment, BasisSource(basis), wimp, observations)


@jax.jit
def count_vector(experiment: Detector, basis: Basis, wimp: Wimp) -> Array:
    """(P,): times an expansion's coefficients, its `signal_count`."""
    return _count(experiment, BasisSource(basis), wimp)


def background_rate(experiment: Detector, background: Background, observations: Observations) -> Array:
    """The rate of one background at scale 1, (N,)."""
    if isinstance(observations, Cells):
        return background_cells(experiment, background, observations)
    return _in_blocks(background.rate, experiment, observations)


def _in_blocks(rate: Callable[[Detector, Observations], Array], experiment: Detector, rows: Observations) -> Array:
    block = int(np.clip(4096 // np.prod(rows.shape[1:]), 1, 256))
    return in_blocks(partial(rate, experiment), experiment, rows, block)


quick_background_rate = quick_jit(background_rate)


@jax.jit
def background_rates(experiment: Detector, observations: Observations) -> Array:
    """The rate of each background at scale 1, (N, B)."""
    rates = each_background(lambda background: background_rate(experiment, background, observations), experiment)
    return jnp.stack(rates, axis=-1) if rates else jnp.zeros((*observations.shape, 0))


@jax.jit
def background_counts(experiment: Detector) -> Array:
    """The expected number of events of each background at scale 1, (B,)."""
    rates = jnp.array(each_background(lambda background: background.count(experiment), experiment), dtype=float)
    return experiment.exposure * rates


def background_scales(experiment: Detector) -> Array:
    """The scale of each background, (B,)."""
    return jnp.array([background.scale for background in experiment.backgrounds], dtype=float)


def columns_of(experiment: Detector, background: Background, rows: Observations) -> Array:
    """The rate of each column of one background, (N, c)."""
    if not has_factors(background):
        return background_rate(experiment, background, rows)[..., None]
    if isinstance(rows, Cells):
        return background.cell_columns(experiment, rows)
    return _in_blocks(background.event_columns, experiment, rows)


def counts_of(experiment: Detector, background: Background) -> Array:
    """The events per tonne year in the energy range from each column of one background, (c,)."""
    return background.column_counts(experiment) if has_factors(background) else background.count(experiment)[None]


@jax.jit
def column_rates(experiment: Detector, rows: Observations) -> Array:
    """The rate of each of the backgrounds' columns, (N, C)."""
    rates = each_background(lambda background: columns_of(experiment, background, rows), experiment)
    return jnp.concatenate([jnp.zeros((*rows.shape, 0)), *rates], axis=-1)


@jax.jit
def column_counts(experiment: Detector) -> Array:
    """The expected number of events in the energy range from each of those columns, exposure included, (C,)."""
    rates = each_background(partial(counts_of, experiment), experiment)
    return experiment.exposure * jnp.concatenate([jnp.zeros(0), *rates])


def column_scales(experiment: Detector) -> Array:
    """What multiplies each of those columns, (C,): its background's scale, and its own factor if it has one."""
    scales = [one.scale * (one.column_factors() if has_factors(one) else jnp.ones(1)) for one in experiment.backgrounds]
    return jnp.concatenate([jnp.zeros(0), *scales])


def total_rate(experiment: Detector, halo: Halo, wimp: Wimp, observations: Observations) -> Array:
    """`signal_rate` plus the backgrounds at their scales."""
    backgrounds = background_rates(experiment, observations) @ background_scales(experiment)
    return signal_rate(experiment, halo, wimp, observations) + backgrounds


@quick_jit
def _table_counts(experiment: Detector, halo: Halo, wimp: Wimp, cells: Cells) -> Array:
    return experiment.exposure * total_rate(experiment, halo, wimp, cells).reshape(cells.table)


def binned_counts(experiment: Detector, halo: Halo, wimp: Wimp, cells: Cells) -> Array:
    """The expected number of events in each bin of a whole table, backgrounds included: (E,) or (E, C)."""
    warn_of_cold_streams(experiment, halo, cells)
    return _table_counts(experiment, halo, wimp, cells)
