"""Feldman and Cousins's interval for one bin with a known background (physics/9711021), with no grid.

Counts are ranked by R(m) = Poisson(m | mean) / Poisson(m | max(m, background)). Those that outrank the observed n lie
side by side next to it, and each joins them at a mean that has a closed form. Between two such means the set is fixed,
and n is accepted while that set holds less than the confidence.
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import pdtr, xlogy

from fbjax import _checks

_REACH = 20.0  # standard deviations from n, beyond which no count matters
_TEETH = 3  # of the upper end against the background. Their heights fall, so the next few hold the highest


def feldman_cousins_interval(count: int, background: float, confidence: float) -> tuple[float, float]:
    """The least and greatest mean signal, in events, for ``count`` events on a mean ``background``.

    As in the published tables, the upper end is raised where a larger background would give a larger one.
    """
    n = _checks.integer(count, "count")
    if not 0 <= background < np.inf:
        raise ValueError(f"background must be finite and not negative, got {background}")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, got {confidence}")
    background, confidence = float(background), float(confidence)
    return _lower_end(n, background, confidence), _upper_end(n, background, confidence)


def _tie(m: Any, n: int, background: float) -> Any:
    """The mean count at which R(m) = R(n)."""
    scale = max(background, 1.0)  # keeps the logarithms small

    def best_fit(count: Any) -> Any:
        mean = np.maximum(count, background)
        return xlogy(count, mean / scale) - (mean - scale)

    return scale * np.exp((best_fit(m) - best_fit(n)) / (m - n))


def _between(first: Any, last: Any, mean: Any) -> Any:
    """The probability of a count from ``first`` to ``last``, both included."""
    below = np.where(first > 0, pdtr(np.maximum(first - 1, 0), mean), 0.0)
    return pdtr(last, mean) - below


def _outermost(first: Any, last: Any, means: np.ndarray, confidence: float) -> tuple[int, float]:
    """The last stretch of ``means`` (K + 1,) in which n is accepted, and the mean there that lies farthest along.

    The counts ``first`` to ``last`` (K,) outrank n in each. If none accepts n, it is -1 and the start.
    """
    first, last = np.broadcast_arrays(first, last)
    # The set's probability has one maximum, so it is least at an end of the stretch.
    at_start = _between(first, last, means[:-1]) < confidence
    at_end = _between(first, last, means[1:]) < confidence
    k = int(np.flatnonzero(at_start | at_end).max(initial=-1))
    if k < 0 or at_end[k]:
        return k, float(means[k + 1])
    return k, brentq(lambda mean: _between(first[k], last[k], mean) - confidence, means[k], means[k + 1])


def _span(count: float) -> int:
    return int(_REACH * (np.sqrt(count) + 5))


def _lower_end(n: int, background: float, confidence: float) -> float:
    if n <= background:
        return 0.0
    first = np.arange(n - 1, max(n - _span(n), 0) - 1, -1)
    means = np.append(_tie(first, n, background), background)
    first[-1] = 0  # the last stretch stands for all that remain
    return max(_outermost(first, n - 1, means, confidence)[1] - background, 0.0)


def _upper_end(n: int, background: float, confidence: float) -> float:
    start = max(n, int(background))
    last = start + np.arange(_span(start))
    means = np.append(background, _tie(last + 1, n, background))
    k, mean = _outermost(n + 1, last, means, confidence)
    teeth = [_tooth(n, m, background, confidence) for m in last[k + 1 : k + 1 + _TEETH]]
    return max(mean - background, *teeth, 0.0)


def _tooth(n: int, m: int, background: float, confidence: float) -> float:
    """The upper end at the larger background where n is first accepted with the counts up to ``m`` outranking it."""

    def excess(larger: float) -> float:
        return _between(n + 1, m, _tie(m + 1, n, larger)) - confidence

    if excess(m + 1.0) >= 0:
        return 0.0
    larger = brentq(excess, background, m + 1.0)
    return float(_tie(m + 1, n, larger) - larger)
