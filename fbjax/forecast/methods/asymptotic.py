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
from fbjax.forecast.sketch.fits import Seen, fitted, misfit
from fbjax.forecast.sketch.model import Sketch


def log_level(statistic: float, distance: float, unified: bool) -> float:
    """log CLs or, for the ``unified`` test, log p, of an outcome with this statistic."""
    root = np.sqrt(statistic)
    if not distance > 0:
        return float(log_ndtr(-root)) if unified and statistic > 0 else 0.0
    excess = root if root <= distance else (statistic + distance**2) / (2 * distance)
    if unified:
        return float(np.logaddexp(log_ndtr(-excess), log_ndtr(-root)))
    return float(log_ndtr(-excess) - log_ndtr(distance - excess))


class Typical:
    """The Asimov data of the ``background`` (n,) alone."""

    def __init__(self, sketch: Sketch, background: np.ndarray):
        self._sketch = sketch
        self._background = background
        self._seen = Seen(sketch.counts(background)[None], background[None])
        self._least = misfit(sketch, self._seen, background)[0]

    def distance(self, strength: float) -> float:
        """The root of their statistic at this strength."""
        held = fitted(self._sketch, self._seen, np.append(strength, self._background[1:]), hold=True)
        return np.sqrt(max(held.misfit[0] - self._least, 0.0))

    def events_behind(self, strength: float) -> float:
        """The effective count that a signal of this strength leaves on top of them, as in `events_behind_limit`."""
        both = self._sketch.counts(np.append(strength, self._background[1:]))
        information = (1 - self._seen.counts[0] / both) ** 2
        return (both @ information) ** 2 / max(both @ information**2, 1e-300)

    def bands(self, size: float, unified: bool) -> np.ndarray:
        """The limits (5,) from outcomes at the quantiles `BANDS`; infinite if the nuisances can hide any signal."""
        step = 1 / self._sketch.totals[0]
        return np.array(
            [
                crossing(lambda strength, goal=goal: self.distance(strength) - goal, 0.0, np.inf, step)
                for goal in _distances(size, unified)
            ]
        )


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
