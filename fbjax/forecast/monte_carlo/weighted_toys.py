"""Toys that are drawn where a test needs them, and weighted back to the hypotheses under test.

A toy is Poisson counts in the cells of a `Sketch` and some Gaussian outside measurements, so its density is known under
any law. Toys drawn in equal numbers from several laws stand for a hypothesis when each weighs that hypothesis's density
over the laws' mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from fbjax.forecast.sketch.cells import in_cells
from fbjax.forecast.sketch.fits import Seen, scan
from fbjax.forecast.sketch.model import Sketch

_MOST_GAIN = 3.0
_MOST_TILT = 1e8  # enough to remove every event that a statistic can tell from a tie
_CELLS, _CELLS_A_NUISANCE = 32, 8


class Law(NamedTuple):
    """The density p(truth) (p(truth) / p(rival))^tilt, normalised: ``truth`` (n,), leaning away from a rival."""

    truth: np.ndarray
    tilt: float = 0.0


def _leaning(log_odds: np.ndarray, tilt: np.ndarray | float) -> np.ndarray:
    """The factor that a tilt puts on each cell's count. It is capped, so that no cell is flooded."""
    return np.exp(np.minimum(tilt * log_odds, np.log(_MOST_GAIN)))


class Tilts:
    """The laws that lean from ``truth`` (n,) away from ``rival`` (n,).

    They shift the ``ratio``, -2 log L(rival) / L(truth), which a profile likelihood ratio follows to first order.
    """

    def __init__(self, sketch: Sketch, truth: np.ndarray, rival: np.ndarray):
        self._counts = sketch.counts(truth)
        other = sketch.counts(rival)
        self._log_odds = np.log(self._counts / other)
        self._pull = sketch.precisions @ (truth - rival) ** 2  # the squared distance of the outside measurements' means
        self._extra = np.sum(other - self._counts)

    @property
    def spread(self) -> float:
        """The standard deviation of the ratio under the truth."""
        return 2 * np.sqrt(self._counts @ self._log_odds**2 + self._pull)

    def mean(self, tilt: float) -> float:
        """The mean of the ratio. It rises with the tilt."""
        from_events = (self._counts * _leaning(self._log_odds, tilt)) @ self._log_odds
        return 2 * (self._extra + from_events) + (1 + 2 * tilt) * self._pull

    def reaching(self, ratio: float) -> float:
        """The tilt at which the mean comes nearest to ``ratio``."""
        if self.mean(0.0) >= ratio:
            return 0.0
        if self.mean(_MOST_TILT) <= ratio:
            return _MOST_TILT
        return np.expm1(brentq(lambda x: self.mean(np.expm1(x)) - ratio, 0.0, np.log1p(2 * _MOST_TILT), xtol=1e-4))


class Weighted(NamedTuple):
    """T toys, each tested at K strengths."""

    source: np.ndarray  # (T,) the law that drew it
    statistics: np.ndarray  # (T, K) two-sided
    best: np.ndarray  # (T,) the best strength
    converged: np.ndarray  # (T,)
    log_weights: np.ndarray  # (T, 1 + K) for the background, and for the signal at each strength


def coarse(sketch: Sketch, stream: np.random.Generator) -> Sketch:
    """The few cells of one round of toys.

    A statistic of one or two events takes as few values as there are cells. So each round has other walls, and its
    steps average out.
    """
    return in_cells(sketch, _CELLS + _CELLS_A_NUISANCE * (len(sketch.centre) - 1), stream)


def drawn(sketch: Sketch, counts: np.ndarray, centres: np.ndarray, stream: np.random.Generator) -> Seen:
    """Data sets with these expected ``counts`` (T, R), and outside measurements about ``centres`` (T, n)."""
    widths = np.where(sketch.precisions > 0, sketch.precisions, np.inf) ** -0.5
    return Seen(stream.poisson(counts).astype(float), centres + widths * stream.standard_normal(centres.shape))


class Blend(NamedTuple):
    """Toys from the ``proposals``, which lean away from ``rival``, weighted to each of ``hypotheses`` (1 + K, n).

    The first hypothesis is the background alone. The others have rising strengths, at which every toy is tested.
    """

    sketch: Sketch
    hypotheses: np.ndarray
    proposals: Sequence[Law]
    rival: np.ndarray

    def draw(self, stream: np.random.Generator, toys: int) -> Weighted:
        """A round of ``toys`` toys, or of the next multiple of the number of proposals."""
        cells = coarse(self.sketch, stream)
        truths, tilts = map(np.array, zip(*self.proposals, *map(Law, self.hypotheses), strict=True))
        plain = cells.counts(truths)
        counts = np.maximum(plain * _leaning(np.log(plain / cells.counts(self.rival)), tilts[:, None]), 1e-300)
        centres = truths + tilts[:, None] * (truths - self.rival)

        proposals = len(self.proposals)
        source = np.repeat(np.arange(proposals), -(-toys // proposals))
        seen = drawn(cells, counts[source], centres[source], stream)
        of_events = seen.counts @ np.log(counts).T - counts.sum(axis=1)
        of_measurements = -((seen.measured[:, None] - centres) ** 2) @ cells.precisions / 2
        log_densities = of_events + of_measurements
        log_mixture = logsumexp(log_densities[:, :proposals], axis=1, keepdims=True) - np.log(proposals)
        return Weighted(source, *scan(cells, seen, self.hypotheses[1:, 0]), log_densities[:, proposals:] - log_mixture)
