"""Yellin's maximum gap (physics/0203002). Sizes are in expected signal events."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize.elementwise import find_root
from scipy.special import gammaln, lambertw, xlogy

_MANY_GAPS = 4.0  # where more gaps than this are expected to exceed x, the sum begins to cancel
_TERMS = 36  # the last is then below 1e-19


def all_gaps_below(x: ArrayLike, mu: ArrayLike) -> np.ndarray:
    """C_0(x, mu): the probability that every gap is smaller than ``x`` > 0, if ``mu`` events are expected in all."""
    x, mu = np.broadcast_arrays(np.asarray(x, float), np.asarray(mu, float))
    many = mu * np.exp(-x) > _MANY_GAPS
    result = np.empty(x.shape)
    result[many] = _slowest_mode(x[many], mu[many])
    result[~many] = _yellin_sum(x[~many], mu[~many])
    return result


def _yellin_sum(x: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """The sum over k <= mu / x of (k x - mu)^k exp(-k x) / k! x (1 + k / (mu - k x))."""
    k = np.arange(1, _TERMS + 1)[:, None]
    rest = mu - k * x
    size = np.exp(xlogy(k - 1, np.maximum(rest, 0.0)) - k * x - gammaln(k + 1)) * (rest + k)
    return 1 + np.sum(np.where(rest >= 0, (-1.0) ** k * size, 0.0), axis=0)


def _slowest_mode(x: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """The same for mu >> x, with no cancellation.

    The sum obeys dC / dmu = -exp(-x) C(mu - x), whose slowest solution falls as exp(-y mu / x). Here y is the other
    root of y exp(-y) = x exp(-x).
    """
    step = x - 1
    close = np.abs(step) < 1e-3  # where the two roots meet
    apart = np.where(close, 2.0, x)
    y = -lambertw(-apart * np.exp(-apart), np.where(apart > 1, 0, -1), tol=1e-14).real
    slope = np.where(close, 1 - 2 / 3 * step + 4 / 9 * step**2, (1 - y) / (apart - 1))  # (1 - y) / (x - 1)
    y = np.where(close, 1 - slope * step, y)
    return (1 + 1 / slope) / x * np.exp(-y * mu / x)


def maximum_gap_limits(points: np.ndarray, confidence: float) -> np.ndarray:
    """The upper limits (T,) on mu, for T rising rows of ``points`` that start at 0 and end at 1."""
    share = np.diff(points, axis=1).max(axis=1)

    def excess(x: np.ndarray, share: np.ndarray) -> np.ndarray:
        return all_gaps_below(x, x / share) - confidence

    least = -np.log1p(-confidence)  # the limit from no events
    return find_root(excess, (least / 2, 2 * (least - np.log(share)) + 5), args=(share,)).x / share
