"""Which events a likelihood counts, and how they are padded so that lists of about one size share compiled code."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics.sharding import split
from fbjax.experiment.detector.counts import Counts, observe_counts
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.observations import Observations, complete, observe
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates.impossible_events import require_reachable
from fbjax.inference.dependence import changes_reach
from fbjax.inference.likelihood.impossible_bins import require_reachable_bins
from fbjax.recoil.wimp import Wimp

Data = Sequence[tuple[Experiment, Events | Counts]]


class Selection(NamedTuple):
    """One experiment's events inside its energy range, followed by rows that only pad them."""

    observations: Observations
    real: Array  # (N,) false for the padding
    outside: int  # how many events lay outside the range
    weights: Array | None = None  # (N,) for `Cells`, the events in each; those with none are not ``real``


def checked_data(data: Data) -> Data:
    """Pairs of an experiment and its events, as tuples."""
    listed = data if isinstance(data, Iterable) and not isinstance(data, Events | Counts) else [data]
    pairs: Any = tuple(tuple(pair) if isinstance(pair, Sequence) else (pair,) for pair in listed)
    if not pairs or not all(map(_is_pair, pairs)):
        kinds = [tuple(type(item).__name__ for item in pair) for pair in pairs]
        raise TypeError(f"data must be a non-empty list of pairs (Experiment, Events or Counts), got {kinds}")
    return pairs


def _is_pair(pair: tuple) -> bool:
    return len(pair) == 2 and isinstance(pair[0], Experiment) and isinstance(pair[1], Events | Counts)


def padded_length(count: float, devices: int = 1) -> int:
    """The first of 64, 96, 128, 192, ..., 1024 that holds ``count``; beyond those, a length at most 6% above it."""
    significant_bits = 2 if count < 1024 else 5
    step = devices << max(int(count).bit_length() - significant_bits, 5)
    return step * math.ceil(max(count, 64) / step)


def select(
    experiment: Experiment,
    events: Events | Counts,
    wimp: Wimp,
    v_esc: Array,
    free: Sequence[str],
    mesh: Any = None,
    room: int = 0,
) -> Selection:
    """The events, validated, padded to ``room`` or more, and split over the ``mesh``.

    One that no background and no WIMP below ``v_esc`` could cause is refused, unless a ``free`` parameter may bring it
    within reach. A fit then says so if it cannot.
    """
    if isinstance(events, Counts):
        selection = _select_bins(experiment, events, mesh)
        if not any(map(changes_reach, free)):
            require_reachable_bins(experiment, v_esc, wimp, events, selection.observations)
        return selection
    observations, indices = observe(experiment, events)
    if not any(map(changes_reach, free)):
        require_reachable(experiment, v_esc, wimp, observations, indices)
    count = len(indices)
    if outside := len(events) - count:
        low, high = np.asarray(experiment.energy_range)
        text = f"{outside:,} of {len(events):,} events lie outside the energy range of {experiment.name!r}"
        _checks.warn(f"{text}, {low:g} to {high:g} {experiment.response.unit}, and are left out")

    rows = np.arange(padded_length(max(count, room), 1 if mesh is None else mesh.size))
    index = np.where(rows < count, rows, 0)
    source = observations if count else _placeholder(experiment, observations)
    padded = jax.tree.map(lambda leaf: (np.asarray(leaf) if _checks.is_concrete(leaf) else leaf)[index], source)
    return Selection(split(padded, mesh), split(rows < count, mesh), outside)


def _select_bins(experiment: Experiment, counts: Counts, mesh: Any) -> Selection:
    cells, weights = observe_counts(experiment, counts)
    rows = np.arange(len(cells) + -len(cells) % (1 if mesh is None else mesh.size))
    own = rows < len(cells)
    cells, weights = jax.tree.map(lambda leaf: leaf[rows * own], (cells, weights))
    padded = cells.replace(top=cells.top * own + cells.energy * ~own)
    return Selection(split(padded, mesh), split(weights * own > 0, mesh), 0, split(weights * own, mesh))


def _placeholder(experiment: Experiment, like: Observations) -> Observations:
    """One harmless row, for an experiment that saw nothing."""
    row = jax.tree.map(lambda leaf: np.ones((1, *leaf.shape[1:]), leaf.dtype), like)
    direction = None if like.direction is None else np.array([[0.36, 0.48, 0.8]])
    seconds = None if like.seconds is None or experiment.run is None else experiment.run.intervals[:1, 0]
    row = row.replace(energy=experiment.energy_range[1:], direction=direction, seconds=seconds)
    return complete(experiment, row, "galactic")
