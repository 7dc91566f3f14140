"""Coverage of Yellin's limits and of Feldman and Cousins's interval for one bin, and the error of Yellin's tables."""

import numpy as np
from scipy.stats import poisson

from benchmarks import common
from fbjax.forecast.methods.counting import feldman_cousins_interval
from fbjax.forecast.methods.gaps import limits_of
from fbjax.forecast.methods.gaps_optimum import optimum_interval_limits
from fbjax.forecast.methods.gaps_tails import CriticalTail

METHODS = ("maximum_gap", "optimum_interval")
BACKGROUNDS = (0.0, 1.0, 10.0, 100.0)
SLOPE = 0.05  # the unknown background falls by a factor e within this share of the signal


def toy_points(random, toys, signal, background=0.0):
    """Rows of events in the signal's cumulative share, from 0 and padded with ones. The background is at threshold."""

    def padded(mean, draw):
        counts = random.poisson(mean, (toys, 1))
        return np.where(np.arange(counts.max()) < counts, draw((toys, counts.max())), 1.0)

    unknown = padded(background, lambda shape: np.minimum(random.exponential(SLOPE, shape), 1.0))
    return np.sort(np.hstack([np.tile([0.0, 1.0], (toys, 1)), padded(signal, random.random), unknown]), axis=1)


def covered(method, signal, background, toys, confidence=0.9):
    """The share of toys whose limit lies above the true mean ``signal``."""
    points = toy_points(np.random.default_rng([toys, round(100 * signal), round(background)]), toys, signal, background)
    return float(np.mean(limits_of(points, method, confidence) >= signal))


def coverage(toys=4000):
    """At 90%, by the unknown background and then by the signal, both in events."""
    signals = (3.0, 4.0, 6.0, 10.0, 30.0, 100.0)
    figures = {"signals": signals, "error": np.sqrt(0.09 / toys)}
    for method in METHODS:
        figures[method] = {b: [covered(method, signal, b, toys) for signal in signals] for b in BACKGROUNDS}
    return figures


def many_events(toys=1500):
    """The same with no background, where the optimum interval's critical value is a fit and then its extrapolation."""
    means = (300.0, 1000.0, 4000.0)
    figures = {method: [covered(method, mean, 0.0, toys) for mean in means] for method in METHODS}
    return {"signals": means, "error": np.sqrt(0.09 / toys)} | figures


def table_error(seeds=5):
    """How the optimum interval's limit scatters with the seed of its toys, beside the error that it reports."""
    random = np.random.default_rng(0)
    tables = [CriticalTail(0.9, seed=100 * seed) for seed in range(seeds)]
    figures = {}
    for signal, background in ((3.0, 3.0), (10.0, 100.0), (100.0, 400.0), (3000.0, 0.0)):
        points = toy_points(random, 30, signal, background)
        limits = np.array([optimum_interval_limits(points, table) for table in tables])
        high, low = (optimum_interval_limits(points, tables[0], pull) for pull in (-1, 1))
        scatter = np.log(limits).std(axis=0, ddof=1)
        reported = np.log(high / low) / 2
        figures[f"{signal:g} + {background:g}"] = {"scatter": scatter.mean(), "reported": reported.mean()}
    return figures


def feldman_cousins():
    """The least coverage at 90% over signals up to 30 events, summed exactly, by the known background."""
    signals = np.arange(0.0, 30.0, 0.003)[:, None]
    figures = {}
    for background in BACKGROUNDS:
        counts = np.arange(250)
        low, high = np.transpose([feldman_cousins_interval(count, background, 0.9) for count in counts])
        chances = poisson.pmf(counts, signals + background)
        figures[background] = np.sum(chances * (low <= signals) * (signals <= high), axis=1).min()
    return figures


if __name__ == "__main__":
    common.run_parts("gaps", coverage, many_events, table_error, feldman_cousins)
