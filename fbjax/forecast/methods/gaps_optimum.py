"""Limits by Yellin's optimum interval (physics/0203002), for many sets of events side by side.

A mean mu is excluded if some interval's tail lies below the critical one, and the limit is the largest mu that is not.
A tail that equals the critical one does not exclude: many outcomes share it, and excluding them would undercover.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from fbjax.forecast.methods.gaps_tails import CriticalTail, interval_tail, largest_intervals, orders_for

_TOLERANCE = 1e-5  # in log mu
_GROWTH = 1.3
_TIED = 1 - 1e-9
_UNEVEN = 30.0  # below this mean, a step of the critical tail can admit a mean just above an excluded one
_LADDER = 1.005 ** np.arange(1, 25)


class _Intervals(NamedTuple):
    """The largest interval for each number of events in each set, as flat lists."""

    owner: np.ndarray  # the set that it is from
    events: np.ndarray
    share: np.ndarray  # of the signal
    floor: np.ndarray  # the mean that it would exclude if it had been chosen beforehand

    def where(self, keep: np.ndarray) -> "_Intervals":
        return _Intervals(*(column[keep] for column in self))


def optimum_interval_limits(points: np.ndarray, critical: CriticalTail, pull: int = 0) -> np.ndarray:
    """The upper limits (T,) on mu, for T rising rows of ``points`` that start at 0 and end at 1.

    ``pull`` moves the critical tail by so many Monte Carlo errors.
    """
    orders = orders_for(points.shape[1] - 2)
    shares = largest_intervals(points, orders)
    floors = gammainccinv(orders + 1, critical.size)[:, None] / shares
    row, owner = np.nonzero(np.diff(shares, axis=0, prepend=0.0) > 0)  # one more event must buy a larger interval
    intervals = _Intervals(owner, orders[row], shares[row, owner], floors[row, owner])
    limits = _crossing(intervals, floors.min(axis=0), _GROWTH, critical, pull)

    few = intervals.where(limits[owner] < _UNEVEN)
    admitted = np.zeros(len(limits))
    for factor in _LADDER:
        means = factor * limits
        excluded = _owners(few.where(_excluding(few, means, critical, pull)), len(limits))
        admitted = np.where((limits < _UNEVEN) & ~excluded, means, admitted)
    again = admitted > 0
    if again.any():
        limits[again] = _crossing(few.where(again[few.owner]), admitted, _LADDER[0], critical, pull)[again]
    return limits


def _owners(intervals: _Intervals, sets: int) -> np.ndarray:
    return np.bincount(intervals.owner, minlength=sets) > 0


def _excluding(intervals: _Intervals, means: np.ndarray, critical: CriticalTail, pull: int) -> np.ndarray:
    """Whether each interval excludes the mean of its set, out of ``means`` (T,)."""
    excludes = intervals.floor <= means[intervals.owner]
    tried = intervals.where(excludes)
    needed = _owners(tried, len(means))
    bound = np.zeros(len(means))
    bound[needed] = _TIED * critical(means[needed], pull)
    mu = means[tried.owner]
    excludes[excludes] = interval_tail(tried.events, tried.share * mu, mu) < bound[tried.owner]
    return excludes


def _crossing(intervals: _Intervals, low: np.ndarray, growth: float, critical: CriticalTail, pull: int) -> np.ndarray:
    """Where exclusion begins above the means ``low`` (T,): raise them by ``growth`` until it has, and then bisect."""
    searched = _owners(intervals, len(low))
    low = np.where(searched, low, 1.0)
    high = np.where(searched, np.inf, 1.0)
    while np.log(high / low).max() > _TOLERANCE:
        means = np.minimum(low * growth, np.sqrt(low * high))
        excludes = _excluding(intervals, means, critical, pull)
        excluded = _owners(intervals.where(excludes), len(low))
        high = np.where(excluded, means, high)
        low = np.where(excluded, low, means)
        # An interval that admits an excluded mean has no say in a lower one.
        intervals = intervals.where(excludes | ~excluded[intervals.owner])
    return np.sqrt(low * high)
