"""Limits from the large-sample laws of the profile likelihood ratio (Cowan, Cranmer, Gross and Vitells, 2011).

The best fit is then Gaussian. A strength lies ``distance`` of its standard deviations above zero, and ``excess`` above
the best fit, were that allowed to be negative.
"""

import functools

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr

from fbjax.forecast.monte_carlo.toy_limits import BANDS
from fbjax.forecast.profile.likelihood import crossing
from fbjax.forecast.sketch.fits import Typical


def log_level(statistic: float, distance: float, unified: bool) -> float:
    """log CLs or, for the ``unified`` test, log p, of an outcome with this statistic."""
    root = np.sqrt(statistic)
    if not distance > 0:
        return float(log_ndtr(-root)) if unified and statistic > 0 else 0.0
    excess = root if root <= distance else (statistic + distance**2) / (2 * distance)
    if unified:
        return float(np.logaddexp(log_ndtr(-excess), log_ndtr(-root)))
    return float(log_ndtr(-excess) - log_ndtr(distance - excess))


def bands(typical: Typical, size: float, unified: bool) -> np.ndarray:
    """The limits (5,) from outcomes at the quantiles `BANDS`; infinite if the nuisances can hide any signal."""

    def reaching(goal: float) -> float:
        step = 1 / typical.sketch.totals[0]
        return crossing(lambda strength: typical.distance(strength) - goal, 0.0, np.inf, step, 1e-5)

    return np.array([reaching(goal) for goal in _distances(size, unified)])


@functools.cache
def _distances(size: float, unified: bool) -> list[float]:
    """That of the limit, for a best fit at each of the `BANDS`."""

    def level(distance: float, best: float) -> float:
        statistic = (distance - best) ** 2 - min(best, 0.0) ** 2
        return log_level(statistic, distance, unified) - np.log(size)

    def root(best: float) -> float:
        least = max(best, 0.0) + 1e-9  # at a low confidence, even the best fit may be excluded
        return brentq(level, least, 50.0, (best,)) if level(least, best) > 0 else least

    return [root(best) for best in BANDS]
