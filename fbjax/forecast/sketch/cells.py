"""Merging the rows of a sketch into cells whose events tell the same about its parameters.

A likelihood ratio sees an event only through the shares that the signal and the nuisances have in its rate. So rows
with like shares can be added up, wherever they lie in energy, direction and time, and the loss is of second order.
"""

import dataclasses

import numpy as np

from fbjax.forecast.profile.objective import NO_RATE
from fbjax.forecast.sketch.model import Sketch

FINE = 1024  # cells that stand for all the rows
_ALIKE = 1e-12  # a cell whose shares vary less than this, per event, is not divided


def in_cells(sketch: Sketch, cells: int, stream: np.random.Generator | None = None) -> Sketch:
    """A sketch of expected counts in at most this many ``cells``. A ``stream`` moves their walls at random."""
    rates = sketch.counts(sketch.centre)
    labels = _partition(_shares(sketch, rates, rates), rates, cells, stream)
    return _summed(sketch, labels, 1.0, np.ones(labels.max() + 1))


def events_in_cells(sketch: Sketch, weights: np.ndarray) -> tuple[Sketch, np.ndarray]:
    """A sketch of observed rows in at most `FINE` cells, and the events (R,) in those. ``weights`` are the rows'."""
    seen = np.append(np.flatnonzero(weights), len(weights))
    events = weights[seen[:-1]]
    own = dataclasses.replace(
        sketch, signal=sketch.signal[:, seen], background=sketch.background[:, seen], counted=sketch.counted[seen]
    )
    if len(events) <= FINE:
        return own, np.append(events, 0.0)
    rates = own.counts(own.centre)
    labels = _partition(_shares(own, rates, np.append(events, 0.0))[:, :-1], events, FINE, None)
    labels = np.append(labels, labels.max() + 1)
    # Each event counts alike in its cell, whatever its rate. A factor on a row changes no likelihood ratio.
    factors = np.append(events / rates[:-1], 1.0)
    return _summed(own, labels, factors, np.bincount(labels, own.counted)), np.bincount(labels, np.append(events, 0.0))


def _summed(sketch: Sketch, labels: np.ndarray, factors: np.ndarray | float, counted: np.ndarray) -> Sketch:
    signal, background = (
        np.array([np.bincount(labels, factors * row) for row in part]) for part in (sketch.signal, sketch.background)
    )
    return dataclasses.replace(sketch, signal=signal, background=background, counted=counted)


def _shares(sketch: Sketch, rates: np.ndarray, events: np.ndarray) -> np.ndarray:
    """(n, R): for each parameter, how much of each row's rate it makes, on a scale that says how much it matters."""
    strength = sketch.centre[0]
    # The angle stretches the shares near 0 and 1, on which few events turn.
    angle = np.arcsin(np.sqrt(np.clip(strength * sketch.signal[0] / rates, 0.0, 1.0)))
    scores = np.where(rates > NO_RATE, (strength * sketch.signal[1:] + sketch.background[1:]) / rates, 0.0)
    shares = np.vstack([angle, scores])
    information = shares**2 @ events + np.append(0.0, sketch.precisions[1:])
    information[0] /= 16  # the signal matters most
    return shares / np.sqrt(np.maximum(information, 1e-300))[:, None]


def _partition(points: np.ndarray, weights: np.ndarray, cells: int, stream: np.random.Generator | None) -> np.ndarray:
    """A label for each of the ``points`` (n, R). The cells with most variance are halved along their widest axis."""
    labels = np.zeros(len(weights), int)
    count = 1
    weighted = weights * points
    negligible = _ALIKE * np.sum(weighted * points)
    while count < cells:
        masses = np.maximum(np.bincount(labels, weights, count), 1e-300)
        means = np.array([np.bincount(labels, row, count) for row in weighted]) / masses
        offsets = points - means[:, labels]
        spreads = np.array([np.bincount(labels, weights * row**2, count) for row in offsets])
        losses = spreads.max(axis=0)
        halved = np.argsort(-losses)[: cells - count]
        halved = halved[losses[halved] > max(losses.max() / 8, negligible)]
        if not halved.size:
            break
        walls = np.full(count, np.inf)
        shifts = 0.0 if stream is None else stream.uniform(-0.5, 0.5, len(halved))
        walls[halved] = shifts * np.sqrt(losses / masses)[halved]
        beyond = offsets[spreads.argmax(axis=0)[labels], np.arange(len(labels))] > walls[labels]
        halves = 2 * labels + beyond
        renumbered = np.cumsum(np.bincount(halves) > 0) - 1
        labels = renumbered[halves]
        if renumbered[-1] + 1 == count and stream is None:
            break
        stream = stream if renumbered[-1] + 1 > count else None  # a moved wall may miss every point
        count = renumbered[-1] + 1
    return labels
