"""Bayesian limits, with a flat prior on the strength from zero up.

A nuisance has a flat prior within its bounds, times its Gaussian constraint if it has one. At each strength of a grid
it is integrated out by importance sampling, from a logistic distribution about its best fit there.
"""

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit, logsumexp, ndtr

from fbjax.forecast.monte_carlo.toy_limits import BANDS, Limits
from fbjax.forecast.monte_carlo.weighted_toys import coarse, drawn
from fbjax.forecast.profile.likelihood import crossing
from fbjax.forecast.profile.validity import LIMIT_ERROR
from fbjax.forecast.sketch.fits import Seen, derivatives, fitted, inside, minus_two_log, natural_precisions, scan
from fbjax.forecast.sketch.model import Sketch

_STRENGTHS = 65
_DEPTH = 20.0  # in -2 log L, beyond that of the limit: where the grid ends
_LEAST_REPLICAS, _POINTS = 4, 256  # scrambled Sobol sequences, whose scatter is the error
_FEW_DRAWS = 50  # an effective number, below which that scatter tells nothing
_LOGISTIC = 0.6  # the scale at which a logistic distribution is nearest to a standard Gaussian
_LOOSEST = 25.0  # events squared, beyond their Poisson variance: the widest that a proposal is


def credible_limit(sketch: Sketch, seen: Seen, size: float, most_replicas: int) -> Limits:
    """The strength above which the posterior of one data set has the probability ``size``.

    The draws are doubled until the limit is precise, or there are ``most_replicas`` sets of them.
    """
    start = inside(sketch, sketch.centre)
    best = fitted(sketch, seen, start, hold=False)

    def beyond(strength: float) -> float:
        held = fitted(sketch, seen, np.append(strength, start[1:]), hold=True)
        return min(held.misfit[0] - best.misfit[0], 1e3) - (_DEPTH - 2 * np.log(size))

    low, high = (crossing(beyond, best.values[0, 0], end, 1 / sketch.totals[0], 1e-2) for end in (0.0, np.inf))
    if not np.isfinite(high):
        return Limits(np.array([np.inf]), np.zeros(1), 0, 0.0)
    strengths = np.linspace(low, high, _STRENGTHS)
    repeated = seen.pick(np.zeros(_STRENGTHS, int))
    held = fitted(sketch, repeated, np.column_stack([strengths, np.tile(start[1:], (_STRENGTHS, 1))]), hold=True)
    failed = float(np.mean(~held.converged))
    if len(start) == 1:
        return Limits(np.array([_quantile(strengths, -held.misfit / 2, 1 - size)]), np.zeros(1), 0, failed)

    replicas: list[tuple[np.ndarray, float]] = []
    while True:
        more = range(len(replicas), min(max(2 * len(replicas), _LEAST_REPLICAS), most_replicas))
        replicas += [_marginal(sketch, seen, held.values, replica) for replica in more]
        logs, effective = map(np.array, zip(*replicas, strict=True))
        limit = _quantile(strengths, logsumexp(logs, axis=0), 1 - size)
        scatter = np.std([_quantile(strengths, each, 1 - size) for each in logs]) / np.sqrt(max(len(logs) - 1, 1))
        error = scatter if effective.sum() >= _FEW_DRAWS else np.inf
        if error < LIMIT_ERROR * limit / 2 or len(replicas) == most_replicas:
            return Limits(np.array([limit]), np.array([error]), 0, failed)


def credible_bands(
    sketch: Sketch, background: np.ndarray, top: float, size: float, toys: int, stream: np.random.Generator
) -> np.ndarray:
    """The limits (5,) at the quantiles `BANDS` of ``toys`` toys of the ``background`` (n,), all well below ``top``.

    The toys are ranked with their nuisances profiled, and only those at the quantiles have them integrated out.
    """
    cells = coarse(sketch, stream)
    truths = np.tile(background, (toys, 1))
    seen = drawn(cells, cells.counts(truths), truths, stream)
    strengths = top * np.linspace(0.0, 1.0, 33)[1:] ** 1.5
    masses = np.cumsum(np.exp(-scan(cells, seen, strengths).statistics / 2) * np.gradient(strengths), axis=1)
    rough = [np.interp((1 - size) * mass[-1], mass, strengths) for mass in masses]
    chosen = np.argsort(rough)[(ndtr(BANDS) * toys).astype(int)]
    return np.sort([credible_limit(cells, seen.pick(np.array([k])), size, 1).strengths[0] for k in chosen])


def _marginal(sketch: Sketch, seen: Seen, fits: np.ndarray, replica: int) -> tuple[np.ndarray, float]:
    """log L with the nuisances integrated out at the best ``fits`` (G, n), and the median effective number of draws."""
    gradient, curvature, *_ = derivatives(sketch, seen.pick(np.zeros(len(fits), int)), fits)
    # On a bound, or with no events, the slope sets the width.
    least = natural_precisions(sketch) / (_LOOSEST * (1 + seen.counts.sum()) ** 2)
    precision = (curvature + (gradient**2 + least)[:, None] * np.eye(fits.shape[1]))[:, 1:, 1:]
    nuisances = fits.shape[1] - 1
    roots = np.linalg.cholesky(np.linalg.inv(precision)) * _LOGISTIC * (1 + 1 / nuisances)
    uniform = stats.qmc.Sobol(nuisances, rng=replica).random(_POINTS * (1 if nuisances == 1 else 4))

    def log_weights(fit: np.ndarray, root: np.ndarray) -> np.ndarray:
        values, log_proposal = _proposed(fit[1:], root, sketch.bounds[:, 1:], uniform)
        return -minus_two_log(sketch, seen, np.insert(values, 0, fit[0], axis=1)) / 2 - log_proposal

    logs = np.array([log_weights(*pair) for pair in zip(fits, roots, strict=True)])
    totals = logsumexp(logs, axis=1)
    return totals, float(np.median(np.exp(2 * totals - logsumexp(2 * logs, axis=1))))


def _proposed(centre: np.ndarray, root: np.ndarray, bounds: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points (M, P), and their log density. They are centre + root x logistic numbers, each cut to stay in bounds."""
    noise = np.zeros(uniform.shape[::-1])
    log_density = np.zeros(len(uniform))
    for k, (low, high) in enumerate(bounds.T):
        mean = centre[k] + root[k, :k] @ noise[:k]
        first, last = (expit(np.clip((end - mean) / root[k, k], -30.0, 30.0)) for end in (low, high))
        span = np.maximum(last - first, 1e-14)
        share = np.clip(first + uniform[:, k] * span, 1e-15, 1 - 1e-15)
        noise[k] = logit(share)
        log_density += np.log(share * (1 - share) / (span * root[k, k]))
    return np.clip(centre + (root @ noise).T, *bounds), log_density


def _quantile(strengths: np.ndarray, log_density: np.ndarray, share: float) -> float:
    density = np.exp(log_density - log_density.max())
    fine = np.linspace(strengths[0], strengths[-1], 64 * len(strengths))
    mass = np.maximum.accumulate(CubicSpline(strengths, density).antiderivative()(fine))
    return float(np.interp(share * mass[-1], mass, fine))
