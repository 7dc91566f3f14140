"""Cases whose CLs limits are known without toys, and those limits, by summing over all outcomes in NumPy.

In a very narrow energy range the signal is flat, so only counts matter. Limits are in expected signal events.
"""

import numpy as np
from scipy import integrate, optimize, special, stats

import fbjax as fb

HALO = fb.StandardHalo(238.0, 544.0)
WIMP = fb.Wimp(50.0, 1e-45)
FLUORINE = fb.Target("F19")
V_LAB = np.array([11.1, 250.2, 7.3])
WIDTH = 1e-7  # keV
TIE = 1e-9


def _narrow(background, signal):
    """An experiment in which `WIMP` gives ``signal`` events. ``background(level)`` is given the level of one event."""
    rate = float(fb.energy_rate(HALO, WIMP, FLUORINE, 10.0, V_LAB))
    backgrounds = [background(rate / signal)]
    return fb.Experiment(FLUORINE, signal / rate / WIDTH, (10.0, 10.0 + WIDTH), readout="none", backgrounds=backgrounds)


def counted(seen, background, signal=1.0, **options):
    """Data of a counting experiment. ``options`` are the background's."""
    experiment = _narrow(lambda level: fb.FlatBackground(level * background, **options), signal)
    return [(experiment, fb.Events(np.full(seen, 10.0)))]


def stepped(seen, background):
    """Data in two bins that share one signal event equally, over a background of known shape and free size."""
    edges = 10.0 + WIDTH * np.array([-1.0, 0.5 - 1e-6, 0.5 + 1e-6, 2.0])
    steps = 2 * np.repeat(background, 2)
    experiment = _narrow(lambda level: fb.TabulatedBackground(edges, level * steps, mode="free"), 1.0)
    return [(experiment, fb.Events(10.0 + WIDTH * np.repeat([0.25, 0.75], seen)))]


def limit_from(log_cls, confidence=0.9):
    return optimize.brentq(lambda signal: log_cls(signal) - np.log(1 - confidence), 0.5, 90.0, xtol=1e-4)


def poisson_limit(seen, background, confidence=0.9):
    def log_tail(mean):
        return special.logsumexp(stats.poisson.logpmf(np.arange(seen + 1), mean))

    return limit_from(lambda signal: log_tail(signal + background) - log_tail(background), confidence)


def poisson_bands(background):
    counts = stats.poisson.ppf(stats.norm.cdf(np.arange(-2, 3)), background)
    return np.array([poisson_limit(int(count), background) for count in counts])


def _summed_limit(outcomes, seen, log_chance, fitted_scale):
    """``outcomes`` (D, O) lists all that could be ``seen`` (D,). The background's scale is profiled."""

    def statistic(outcome, signal):
        profile = [log_chance(outcome, each, fitted_scale(outcome, each)) for each in np.linspace(0, signal, 41)]
        return 2 * (np.max(profile, axis=0) - profile[-1])

    def log_cls(signal):
        tail = outcomes[:, statistic(outcomes, signal) >= statistic(seen, signal) - TIE]
        present, absent = (special.logsumexp(log_chance(tail, each, fitted_scale(seen, each))) for each in (signal, 0))
        return present - absent

    return limit_from(log_cls)


def _log_poisson(count, mean):
    return special.xlogy(count, mean) - mean - special.gammaln(count + 1)


def _pairs(first, second):
    return np.reshape(np.meshgrid(first, second), (2, -1))


def _larger_root(a, b, c):
    return np.maximum((np.sqrt(b**2 - 4 * a * c) - b) / (2 * a), 0.0)


def combined_limit(seen, background, signal):
    """Of two counting experiments with known backgrounds, and shares ``signal`` of the signal."""

    def log_chance(counts, total, _):
        return sum(_log_poisson(counts[k], total * signal[k] + background[k]) for k in range(2))

    return _summed_limit(_pairs(np.arange(60), np.arange(60)), np.array(seen), log_chance, lambda *_: 1.0)


def constrained_limit(seen, background, error):
    """Of a counting experiment whose background's scale was measured as 1 +- ``error``."""

    def log_chance(outcome, signal, scale):
        count, measured = outcome
        return _log_poisson(count, signal + scale * background) - ((measured - scale) / error) ** 2 / 2

    def fitted_scale(outcome, signal):
        count, measured = outcome
        offset = signal / background
        pulled = background * error**2 - measured
        return _larger_root(1.0, offset + pulled, offset * pulled - count * error**2)

    outcomes = _pairs(np.arange(2 * background + 20), 1 + error * np.arange(-8.99, 6, 0.02))
    return _summed_limit(outcomes, np.array([seen, 1.0]), log_chance, fitted_scale)


def stepped_limit(seen, background):
    """Of `stepped` data."""

    def log_chance(counts, signal, scale):
        return sum(_log_poisson(counts[k], signal / 2 + scale * background[k]) for k in range(2))

    def fitted_scale(counts, signal):
        first, second = signal / 2 / np.array(background)
        total = sum(background)
        linear = total * (first + second) - counts[0] - counts[1]
        return _larger_root(total, linear, total * first * second - counts[0] * second - counts[1] * first)

    return _summed_limit(_pairs(np.arange(80), np.arange(80)), np.array(seen), log_chance, fitted_scale)


def shaped_limit(signal, background, seen):
    """After a deficit so deep that the best fit is no signal, in cells with these expected counts (C,).

    The signal adds up to 1, and ``seen`` is signal / background at each event. The statistic then falls with the sum
    of log(1 + strength x signal / background) over the events, whose law Panjer's recursion gives.
    """
    steps = 4000

    def log_cls(strength):
        step = np.log1p(strength * seen).sum() / (steps + 0.5)
        jumps = np.minimum(np.round(np.log1p(strength * signal / background) / step), steps + 1).astype(int)

        def log_tail(counts):
            means = np.bincount(jumps, counts, steps + 2)
            pulls = np.arange(steps + 2) * means
            chances = np.ones(steps + 1)
            for total in range(1, steps + 1):
                chances[total] = pulls[total:0:-1] @ chances[:total] / total
            return np.log(chances.sum()) - means[1:].sum()

        return log_tail(background + strength * signal) - log_tail(background)

    return limit_from(log_cls)


def unified_interval(seen, background, signal, confidence=0.9):
    """Feldman and Cousins's, for two counts with known backgrounds, and shares ``signal`` of the signal."""
    outcomes = _pairs(np.arange(70), np.arange(70))
    totals = np.linspace(0.0, 40.0, 2001)
    log_chances = sum(_log_poisson(outcomes[k], totals[:, None] * signal[k] + background[k]) for k in range(2))
    ratios = log_chances - log_chances.max(axis=0)
    own = ratios[:, [70 * seen[1] + seen[0]]]
    accepted = totals[np.sum(np.exp(log_chances) * (ratios <= own + TIE), axis=1) > 1 - confidence]
    return accepted[0], accepted[-1]


def credible_limit(log_likelihood, scales, top=60.0):
    """From ``log_likelihood(signal, scale)``, summed on a grid with flat priors."""
    signals = np.linspace(0.0, top, 3001)
    logs = log_likelihood(signals[:, None], scales)
    mass = integrate.cumulative_trapezoid(np.trapezoid(np.exp(logs - logs.max()), axis=1), initial=0.0)
    return np.interp(0.9 * mass[-1], mass, signals)
