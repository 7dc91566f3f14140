"""The statistic of Yellin's optimum interval (physics/0203002), and its distribution with no background.

Both are written as tails. `interval_tail` is 1 - C_n(x, mu), in closed form. The statistic is the least tail over n,
1 - C_max, and toys give its critical value. They use the same closed form, so its small error costs no coverage.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincc, gammainccinv, gammaln, xlogy

_BEYOND, _MOST_TOYS = 10_000, 400_000  # the toys that lie beyond the critical value, and the most in all
_FEW, _FEWER_TOYS = 12.0, 0.4  # above this mean a limit depends less on the toys, and this share of them is run
_FINEST = 0.01  # step in log mu
_TOOTHED = 64.0  # the mean up to which the critical value is followed step by step
_TREND = {64.0: 0.4, 128.0: 0.2, 256.0: 0.1, 512.0: 0.04, 1024.0: 0.02}  # means beyond it, and their shares of toys
_NODES = 32  # in x, for each n
_BLOCK = 2**17  # numbers that stay in the processor's cache
_WIDE = 64  # rows that are worth taking side by side
_EVERY_ORDER = 200  # beyond this many events, intervals are tried in steps of 0.5%
_SEED = 203002


def _poisson(k: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return np.exp(xlogy(k, mean) - mean - gammaln(k + 1))


def interval_tail(n: ArrayLike, x: ArrayLike, mu: ArrayLike) -> np.ndarray:
    """The probability that some interval of size ``x`` <= ``mu`` holds ``n`` events or fewer, if ``mu`` are expected.

    As a window of size x slides by d <= x, its count N is a random walk. The reflection principle then gives

        tail = P(N <= n) + P(N = n) x the mean of `_crossings` (k, d), for k binomial in n and d / x

    Beyond d = x the window has forgotten its start, and is taken to meet such an interval at a steady rate.
    """
    n, x, mu = np.broadcast_arrays(*(np.asarray(one, float) for one in (n, x, mu)))
    slide = np.clip(mu - x, 1e-100, x)
    at = _poisson(n, x)
    below = gammaincc(n + 1, x)
    k, weight = _binomial_rule(n, slide / x)
    near = below + at * np.sum(weight * _crossings(k, slide), axis=0)

    slope = at * (at + (1 - below) * (1 - n / x))  # of that tail at d = x
    rate = np.maximum(slope, 0.0) / np.maximum(1 - near, 1e-16)
    return near - (1 - near) * np.expm1(-rate * np.maximum(mu - 2 * x, 0.0))


def _crossings(k: np.ndarray, slide: np.ndarray) -> np.ndarray:
    """P(J > k) P(J <= k) / P(J = k) + the mean of max(J - k - 1, 0), for a Poisson J whose mean is ``slide``."""
    at = _poisson(k, slide)
    below = gammaincc(k + 1, slide)
    above = 1 - below
    return above * below / np.maximum(at, 1e-12 * below + 1e-300) + (slide - k - 1) * above + slide * at


def _binomial_rule(n: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two nodes and weights, (2, ...), that have a binomial distribution's first three moments."""
    skew = 0.5 - chance
    half = np.sqrt(n * chance * (1 - chance) + skew**2) + 1e-300
    nodes = n * chance + skew + np.stack([-half, half])
    return np.maximum(nodes, 0.0), np.stack([half + skew, half - skew]) / (2 * half)


def orders_for(count: int) -> np.ndarray:
    """The numbers of events that an interval may hold, from 0 to the first that takes in ``count``."""
    orders = [0]
    while orders[-1] < count:
        orders.append(orders[-1] + 1 + orders[-1] // _EVERY_ORDER)
    return np.array(orders)


def largest_intervals(points: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """(len(orders), T): the largest share of the range that holds at most so many events.

    Each of the T rows of ``points`` rises from 0 to 1, and is padded with ones.
    """
    length = points.shape[1]
    shares = np.ones((len(orders), len(points)), points.dtype)
    size = max(_BLOCK // length, _WIDE)
    for start in range(0, len(points), size):
        block = points[start : start + size].T
        if block.shape[1] >= _WIDE:  # NumPy's loops are quickest along the longer side
            block = np.ascontiguousarray(block)
        for row, n in enumerate(orders[orders < length - 2]):
            shares[row, start : start + size] = np.max(block[n + 1 :] - block[: -n - 1], axis=0)
    return shares


def _toy_points(mu: float, toys: int, seed: int) -> np.ndarray:
    """Toys with no background, as `largest_intervals` takes them. Those of one seed differ only by a cut at ``mu``."""
    length = 32 * int(np.ceil((mu + 6 * np.sqrt(mu) + 6) / 32))
    arrivals = _arrivals(length, toys, seed)
    needed = np.count_nonzero(arrivals.min(axis=1) < mu) + 1
    return np.minimum(arrivals[:needed] / np.float32(mu), 1).T


@functools.lru_cache(maxsize=1)
def _arrivals(length: int, toys: int, seed: int) -> np.ndarray:
    """(length + 2, toys): zero, the times of a Poisson process of unit rate, and infinity."""
    waits = np.random.default_rng(seed).standard_exponential((length + 2, toys), np.float32)
    waits[0] = 0.0
    waits[-1] = np.inf
    return np.cumsum(waits, axis=0, out=waits)


def least_tails(points: np.ndarray, mu: float, ceiling: float) -> np.ndarray:
    """The logarithm (T,) of the statistic of each row of ``points``. Only values below the ``ceiling`` are exact."""
    orders = orders_for(int(mu + 6 * np.sqrt(mu)))
    orders = orders[gammaincc(orders + 1, mu) <= ceiling]
    n = orders[:, None]
    low = gammainccinv(n + 1, ceiling)
    high = np.minimum(gammainccinv(n + 1, 1e-4 * ceiling / mu), mu)
    sizes = high - (high - low) * np.linspace(1.0, 0.0, _NODES) ** 2  # a tail is steep where x nears mu
    tails = np.log(interval_tail(n, sizes, mu))
    least = np.full(len(points), np.log(ceiling))
    for shares, x, tail in zip(largest_intervals(points, orders), sizes, tails, strict=True):
        large = np.flatnonzero(shares > x[0] / mu)
        least[large] = np.minimum(least[large], np.interp(shares[large], x / mu, tail))
    return least


class CriticalTail:
    """1 - C_max at one ``confidence``, against mu. Its toys are seeded, run when first needed, and kept.

    It drops like a stair each time that intervals with one more event come into play. Where those steps have become
    small, its inverse is the square of a line in log mu, fitted to toys up to a mean of 1,024: both the number of
    scales that are searched, and the independent trials in each, grow as log mu. Beyond, it goes on as the power of mu
    that joins the ends of that fit. Toys at 2,000 to 16,000 events bear that out, and lie below the line itself.
    """

    def __init__(self, confidence: float, seed: int = _SEED):
        self.size = 1 - confidence
        self.seed = seed
        self.most_toys = min(round(_BEYOND / self.size), _MOST_TOYS)
        means = [gammainccinv(2, self.size)]  # below this only gaps count, and no toys are needed
        while means[-1] < _TOOTHED:
            means.append(means[-1] * np.exp(_FINEST * max(means[-1] / 14, 1.0) ** 2))
        self.means = np.append(means[:-1], _TOOTHED)
        self.logs = np.full((len(self.means), 3), np.nan)
        self.logs[0] = np.log(self.size)

    def __call__(self, mu: np.ndarray, pull: int = 0) -> np.ndarray:
        """The critical tail at each ``mu`` (T,), moved by a ``pull`` of -1, 0 or 1 Monte Carlo errors."""
        logs = np.full(mu.shape, np.log(self.size))
        if (toothed := (mu > self.means[0]) & (mu <= _TOOTHED)).any():
            above = np.searchsorted(self.means, mu[toothed])
            for index in np.union1d(above - 1, above):
                if np.isnan(self.logs[index, 0]):
                    self.logs[index] = self._from_toys(self.means[index], self.toys(self.means[index]), self.seed)
            known = ~np.isnan(self.logs[:, 0])
            logs[toothed] = np.interp(mu[toothed], self.means[known], self.logs[known, 1 + pull])
        if (smooth := mu > _TOOTHED).any():
            last = max(_TREND)
            start, end = self._fitted(np.array([_TOOTHED, last]), pull)
            beyond = (end - start) * np.log(np.maximum(mu[smooth] / last, 1.0)) / np.log(last / _TOOTHED)
            logs[smooth] = self._fitted(np.minimum(mu[smooth], last), pull) + beyond
        return np.exp(logs)

    def toys(self, mu: float) -> int:
        """How many toys stand behind the value at ``mu``."""
        if mu > _TOOTHED:
            return sum(round(share * self.most_toys) for share in _TREND.values())
        if mu > _FEW:
            return round(_FEWER_TOYS * self.most_toys)
        return self.most_toys if mu > self.means[0] else 0

    def _from_toys(self, mu: float, toys: int, seed: int) -> np.ndarray:
        """The logarithm of the critical tail, between those that lie one Monte Carlo error to each side."""
        spread = np.sqrt(self.size * (1 - self.size) / toys)
        levels = np.clip(self.size + spread * np.array([-1, 0, 1]), 0.0, 1.0)
        return np.quantile(least_tails(_toy_points(mu, toys, seed), mu, self.size), levels, method="lower")

    def _fitted(self, mu: np.ndarray, pull: int) -> np.ndarray:
        """The logarithm of the critical tail, from the line of `_trend`."""
        line, covariance = self._trend
        terms = np.vander(np.log(mu), 2)
        root = terms @ line
        error = np.sqrt(np.sum(terms @ covariance * terms, axis=1))
        return -2 * np.log(root) + 2 * pull * error / root

    @functools.cached_property
    def _trend(self) -> tuple[np.ndarray, np.ndarray]:
        """The line of tail^(-1/2) against log mu, and the covariance of its slope and height."""
        toys = np.array([round(share * self.most_toys) for share in _TREND.values()])
        low, middle, high = np.transpose([self._from_toys(mu, toys[k], self.seed + k) for k, mu in enumerate(_TREND)])
        # A tie among the toys can hide the error, which is at least that of the share beyond the critical value.
        errors = np.maximum((high - low) / 2, np.sqrt((1 - self.size) / (self.size * toys)))
        roots = np.exp(-middle / 2)
        return np.polyfit(np.log(list(_TREND)), roots, 1, w=2 / (errors * roots), cov="unscaled")


critical_tail = functools.lru_cache(maxsize=8)(CriticalTail)
