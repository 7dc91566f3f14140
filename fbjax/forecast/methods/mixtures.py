"""The likelihood of a sum of very many sources with weights that are not negative, maximised or profiled.

The problem is convex, and its solution needs no more sources than there are events. So each step takes those in use and
those that the gradient asks for, and solves Newton's equations for them by non-negative least squares (Wang, 2007).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

_MOST_STEPS = 200
_SLOPE = 1e-3  # of -log L, for each event that one more source would add
_CLOSE = 1e-7  # in -log L
_STIFF = 1e3  # the weight of the equation that holds the sum


class Backgrounds(NamedTuple):
    """The rates ``fixed`` + ``columns`` x values, for P parameters that are not negative."""

    fixed: np.ndarray  # (N,)
    columns: np.ndarray  # (N, P)
    counts: np.ndarray  # (P,)
    start: np.ndarray  # (P,)
    means: np.ndarray  # (P,) of the Gaussian constraints
    precisions: np.ndarray  # (P,)


class MixtureFit:
    """Each fit starts where the last one ended.

    Args:
        events: (N,) those in each row.
        rates: (N, U, D) from one expected event of each source, on a grid; zero for a source that is left out.

    Attributes:
        weights: (U D,) the expected events from each source, at the last fit.
        converged: whether that fit did.
    """

    def __init__(self, events: np.ndarray, rates: np.ndarray, backgrounds: Backgrounds):
        self._events = events
        self._grid = rates.shape[1:]
        self._rates = rates.reshape(len(events), np.prod(self._grid))
        self._backgrounds = backgrounds
        self._values = backgrounds.start
        self.weights = np.zeros(self._rates.shape[1])
        np.add.at(self.weights, self._rates.argmax(axis=1), events)  # so that each event has a rate
        self.converged = True

    def minimum(self, tallies: np.ndarray | None = None, total: float = 0.0) -> float:
        """The least -log L, with the sum of ``tallies`` (U D,) x weights held at ``total``. Tallies are at most 1."""
        tallies = np.zeros_like(self.weights) if tallies is None else _STIFF * tallies
        total = _STIFF * total
        fall = np.inf
        for _ in range(_MOST_STEPS):
            used = np.flatnonzero(self.weights)
            rates = self._rates[:, used] @ self.weights[used] + self._background(self._values)
            pull = tallies @ self.weights - total
            slopes = 1 - (self._events / rates).astype(self._rates.dtype) @ self._rates + pull * tallies
            self.converged = fall < _CLOSE and slopes.min() > -_SLOPE
            if self.converged:
                break
            chosen = np.union1d(used, self._most_wanted(slopes))
            misfit, fall = self._step(chosen, rates, tallies[chosen], total)
        return misfit

    def _background(self, values: np.ndarray) -> np.ndarray:
        return self._backgrounds.fixed + self._backgrounds.columns @ values

    def _most_wanted(self, slopes: np.ndarray) -> np.ndarray:
        """The steepest source of each row and of each column of the grid, if it would help."""
        table = slopes.reshape(self._grid)
        rows, columns = map(np.arange, self._grid)
        best = np.append(rows * len(columns) + table.argmin(axis=1), table.argmin(axis=0) * len(columns) + columns)
        return best[slopes[best] < 0]

    def _step(self, chosen: np.ndarray, rates: np.ndarray, tallies: np.ndarray, total: float) -> tuple[float, float]:
        """Move the ``chosen`` sources and the backgrounds. Gives -log L, and how far it fell."""
        events, backgrounds = self._events, self._backgrounds
        matrix = np.hstack([self._rates[:, chosen], backgrounds.columns])
        counts = np.append(np.ones(len(chosen)), backgrounds.counts)
        old = np.append(self.weights[chosen], self._values)
        # The constraints, and the held sum, are squares already.
        roots = np.sqrt(backgrounds.precisions)
        squares = np.block([[np.zeros((len(roots), len(chosen))), np.diag(roots)], [tallies, 0 * roots]])
        goals = np.append(roots * backgrounds.means, total)

        def misfit(x: np.ndarray) -> float:
            rates = matrix @ x + backgrounds.fixed
            if not np.all(rates > 0):
                return np.inf
            return counts @ x - events @ np.log(rates) + np.sum((squares @ x - goals) ** 2) / 2

        # -log r is (r / rates - 2)^2 / 2 to second order. The count, which is linear, is the side of a wide parabola.
        slight = 1e-2 / np.sqrt(1 + counts @ old + total / _STIFF)
        design = np.vstack([matrix * (np.sqrt(events) / rates)[:, None], slight * counts, squares])
        of_events = np.sqrt(events) * (2 - backgrounds.fixed / rates)
        wanted = np.concatenate([of_events, [slight * counts @ old - 1 / slight], goals])
        if not old.size:
            return misfit(old), 0.0
        norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        new = nnls(design / norms, wanted, maxiter=100 * len(old))[0] / norms

        before = misfit(old)
        for _ in range(40):
            if (after := misfit(new)) <= before:
                self.weights[chosen], self._values = np.split(new, [len(chosen)])
                return after, before - after
            new = (old + new) / 2
        return before, 0.0
