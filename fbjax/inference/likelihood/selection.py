"""Which events a likelihood counts, and how they are padded to share compiled code."""

from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics.sharding import split
from fbjax.experiment.detector.observations import Observations, complete, observe
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates.impossible_events import require_reachable
from fbjax.inference.likelihood.intensity import Term


def padded_length(count: int, devices: int = 1) -> int:
    """A length, at most 6% above ``count`` for large ones, that many counts share: they then share compiled code."""
    step = max(64, 1 << max(count.bit_length() - (2 if count < 1024 else 5), 0))
    return -(-max(count, 1) // (step * devices)) * step * devices


def _placeholder(experiment: Experiment, like: Observations) -> Observations:
    """One harmless row, for an experiment that saw nothing."""
    row = jax.tree.map(lambda leaf: np.ones((1, *leaf.shape[1:]), leaf.dtype), like)
    direction = None if like.direction is None else np.array([[0.36, 0.48, 0.8]])
    seconds = None if like.seconds is None or experiment.run is None else experiment.run.intervals[:1, 0]
    row = row.replace(energy=experiment.energy_range[1:], direction=direction, seconds=seconds)
    return complete(experiment, row, "galactic")


def select(experiment: Experiment, events: Any, v_esc: Array, wimp: Any, mesh: Any, room: int) -> tuple[Term, int]:
    """The validated events inside the energy range, padded to ``room`` or more, and how many lay outside it."""
    observations, indices = observe(experiment, events)
    if wimp is not None:
        require_reachable(experiment, v_esc, wimp, observations, indices)
    count, outside = len(indices), len(events) - len(indices)
    if outside:
        low, high = np.asarray(experiment.energy_range)
        text = f"{outside:,} of {len(events):,} events lie outside the energy range of {experiment.name!r}"
        _checks.warn(f"{text}, {low:g} to {high:g} keV, and are left out")
    rows = np.arange(padded_length(max(count, room), 1 if mesh is None else mesh.size))
    index = np.where(rows < count, rows, 0)
    source = observations if count else _placeholder(experiment, observations)
    padded = jax.tree.map(lambda leaf: (np.asarray(leaf) if _checks.is_concrete(leaf) else leaf)[index], source)
    return Term(*split((padded, rows < count), mesh)), outside
