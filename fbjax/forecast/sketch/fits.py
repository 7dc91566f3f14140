"""Fits of a sketch to T data sets side by side, by Newton's method within bounds.

It runs in NumPy. A fit takes microseconds, so a compilation would cost more than a whole curve of limits, and each data
set can leave the loop as soon as it is done.
"""

from typing import NamedTuple

import numpy as np

from fbjax.forecast.sketch.model import Sketch

_MOST_STEPS = 60
_CLOSE = 1e-4  # in -2 log L. The last step is added unseen, which leaves this to the power 3/2
_SAFE = 0.25  # a step that changes no rate by more than this share is taken whole
_ROOM = 400_000  # numbers in the largest array of a block


class Seen(NamedTuple):
    """T data sets."""

    counts: np.ndarray  # (T, R) the events in each row
    measured: np.ndarray  # (T, n) the outside measurements behind the Gaussian constraints

    def pick(self, index: np.ndarray | slice) -> "Seen":
        return Seen(self.counts[index], self.measured[index])


class Optima(NamedTuple):
    values: np.ndarray  # (T, n)
    misfit: np.ndarray  # (T,) -2 log L, up to a constant for each data set
    converged: np.ndarray  # (T,)


class Scan(NamedTuple):
    """The profile likelihood ratios of T data sets at K strengths."""

    statistics: np.ndarray  # (T, K) -2 log L(strength) / L(best)
    best: np.ndarray  # (T,) the best strength, from zero up
    converged: np.ndarray  # (T,)


def minus_two_log(sketch: Sketch, seen: Seen, values: np.ndarray) -> np.ndarray:
    """-2 log L, (...), at ``values`` (..., n), which broadcast against the data sets."""
    rates = sketch.counts(values)
    of_events = np.einsum("...r,...r->...", seen.counts, np.log(rates))
    return 2 * (rates @ sketch.counted - of_events) + (values - seen.measured) ** 2 @ sketch.precisions


def derivatives(sketch: Sketch, seen: Seen, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The gradient (T, n) and curvature (T, n, n) of -log L; and the rates (T, R) and their slopes, (T or 1, n, R)."""
    rates = sketch.counts(values)
    ratios = seen.counts / rates
    residuals = sketch.counted - ratios
    size = values.shape[1]
    if (columns := sketch.columns) is not None and size <= 8:
        slopes = columns[None]
        gradient = residuals @ columns.T
        products = (columns[:, None] * columns).reshape(size**2, -1)
        curvature = ((ratios / rates) @ products.T).reshape(-1, size, size)
    else:
        slopes, bends = sketch.slopes(values) if columns is None else (columns[None], np.zeros((1, *columns.shape)))
        gradient = (slopes @ residuals[..., None])[..., 0]
        curvature = (slopes * (ratios / rates)[:, None]) @ slopes.swapaxes(1, 2)
        curvature += np.maximum(bends @ residuals[..., None], 0.0) * np.eye(size)
    gradient += sketch.precisions * (values - seen.measured)
    return gradient, curvature + np.diag(sketch.precisions), rates, slopes


def fitted(sketch: Sketch, seen: Seen, start: np.ndarray, hold: bool) -> Optima:
    """From ``start`` (n,) or (T, n), at which every event must have a rate. With ``hold`` the strength stays put."""
    values = np.clip(np.broadcast_to(start, seen.measured.shape), *sketch.bounds)
    if hold and values.shape[1] == 1:
        return Optima(values, minus_two_log(sketch, seen, values), np.ones(len(values), bool))
    block = max(_ROOM // (sketch.rows * values.shape[1]), 1)
    parts = [
        _newton(sketch, seen.pick(slice(first, first + block)), values[first : first + block], hold)
        for first in range(0, len(values), block)
    ]
    return Optima(*map(np.concatenate, zip(*parts, strict=True)))


def _newton(sketch: Sketch, seen: Seen, values: np.ndarray, hold: bool) -> Optima:
    low, high = sketch.bounds
    ridge = 1e-10 * natural_precisions(sketch) / (1 + seen.counts.sum(axis=1).max())
    close = _CLOSE if sketch.columns is not None else _CLOSE**1.5  # without the whole Hessian, steps gain less
    left = np.arange(len(values))
    own = seen
    for _ in range(_MOST_STEPS + values.shape[1]):
        here = values[left]
        gradient, curvature, rates, slopes = derivatives(sketch, own, here)
        step = _step(gradient, curvature + np.diag(ridge), here <= low, here >= high, hold)

        unfinished = ~(-np.sum(gradient * step, axis=1) < close)
        goal = _in_bounds(here, step, gradient, curvature, sketch.bounds)

        # The logarithm is self-concordant: a step shortened by the largest relative change of a rate goes downhill.
        step = goal - here
        change = step @ slopes[0] if len(slopes) == 1 else (step[:, None] @ slopes)[:, 0]
        felt = own.counts > 0 if sketch.columns is not None else (own.counts > 0) | (rates > 1e-3)
        largest = np.max(np.abs(change) / rates * felt, axis=1, keepdims=True)
        values[left] = np.where(largest > _SAFE, here + step / (1 + largest), goal)

        left, own = left[unfinished], own.pick(unfinished)
        if not left.size:
            break
    return Optima(values, minus_two_log(sketch, seen, values), ~np.isin(np.arange(len(values)), left))


def _in_bounds(
    here: np.ndarray, step: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """The end of a step that stops at the first bound, or of one that slides along them all if that gains more."""
    sliding = np.clip(here + step, *bounds)
    if not (out := np.flatnonzero(np.any(sliding != here + step, axis=1))).size:
        return sliding
    here, step = here[out], step[out]
    wall = np.where(step < 0, *bounds)
    room = np.divide(wall - here, step, out=np.full_like(step, np.inf), where=step != 0)
    length = room.min(axis=1, keepdims=True)
    stopped = np.where(room <= length, wall, here + length * step)

    def rise(move: np.ndarray) -> np.ndarray:
        return np.sum(move * (gradient[out] + (curvature[out] @ move[..., None])[..., 0] / 2), axis=1, keepdims=True)

    sliding[out] = np.where(rise(sliding[out] - here) < rise(stopped - here), sliding[out], stopped)
    return sliding


def natural_precisions(sketch: Sketch) -> np.ndarray:
    """(n,) one over the square of the step in each parameter that adds about one event, or one sigma."""
    slopes = np.vstack([sketch.signal[:1], sketch.centre[0] * sketch.signal[1:] + sketch.background[1:]])
    precisions = (np.abs(slopes) @ sketch.counted) ** 2 + sketch.precisions
    return np.where(precisions > 0, precisions, 1.0)


def _step(
    gradient: np.ndarray, curvature: np.ndarray, lowest: np.ndarray, highest: np.ndarray, hold: bool
) -> np.ndarray:
    """Newton's step (T, n), in the parameters that it does not take through the bound on which they lie."""
    fixed = (lowest & (gradient >= 0)) | (highest & (gradient <= 0))
    moving = slice(int(hold), None)
    step = np.zeros_like(gradient)
    again = np.arange(len(step))
    while again.size:
        matrix, pull, free = curvature[again, moving, moving], gradient[again, moving], ~fixed[again, moving]
        step[again, moving] = -_solved(matrix, pull, free)
        blocked = (lowest & (step < 0)) | (highest & (step > 0))
        fixed |= blocked
        again = np.flatnonzero(blocked.any(axis=1))
    return step


def _solved(matrix: np.ndarray, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The solution in the ``free`` elements, with zero in the others."""
    units = free / np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
    if vector.shape[1] == 1:
        return units**2 * vector
    scaled = matrix * units[:, None] * units[:, :, None] + np.eye(vector.shape[1]) * (1e-13 + ~free[:, None])
    return units * np.linalg.solve(scaled, (units * vector)[..., None])[..., 0]


def inside(sketch: Sketch, values: np.ndarray) -> np.ndarray:
    """``values`` (n,), moved off their bounds, where an event might have no rate."""
    low, high = sketch.bounds
    margin = np.minimum(natural_precisions(sketch) ** -0.5 / 4, (high - low) / 4)
    return np.clip(values, low + margin, high - margin)


def scan(sketch: Sketch, seen: Seen, strengths: np.ndarray) -> Scan:
    """Test each data set at the rising ``strengths`` (K,). Each fit starts on the line through the last two."""
    values = np.tile(inside(sketch, sketch.centre), (len(seen.counts), 1))
    best = fitted(sketch, seen, values, hold=False)
    converged = best.converged
    statistics = np.empty((len(values), len(strengths)))
    low, high = sketch.bounds
    slopes = np.zeros_like(values)
    for k, strength in enumerate(strengths):
        # It stops short of a bound, on which an event may have no rate.
        start = np.clip(values + (strength - values[:, :1]) * slopes, (values + low) / 2, (values + high) / 2)
        start[:, 0] = strength
        held = fitted(sketch, seen, start, hold=True)
        statistics[:, k] = held.misfit - best.misfit
        converged &= held.converged & (statistics[:, k] > -10 * _CLOSE)
        slopes = (held.values - values) / (strength - strengths[k - 1]) if k else slopes
        values = held.values
    return Scan(np.maximum(statistics, 0.0), best.values[:, 0], converged)


class Typical:
    """The Asimov data of the ``background`` (n,) alone."""

    def __init__(self, sketch: Sketch, background: np.ndarray):
        self.sketch = sketch
        self._background = background
        self._seen = Seen(sketch.counts(background)[None], background[None])
        self._least = minus_two_log(sketch, self._seen, background)[0]

    def fit(self, strength: float) -> Optima:
        """Their best fit at this strength."""
        return fitted(self.sketch, self._seen, np.append(strength, self._background[1:]), hold=True)

    def distance(self, strength: float) -> float:
        """The root of their statistic at this strength."""
        return np.sqrt(max(self.fit(strength).misfit[0] - self._least, 0.0))

    def events_behind(self, strength: float) -> float:
        """The effective count that a signal of this strength leaves on top of them, as in `events_behind_limit`."""
        both = self.sketch.counts(np.append(strength, self._background[1:]))
        information = (1 - self._seen.counts[0] / both) ** 2
        return (both @ information) ** 2 / max(both @ information**2, 1e-300)
