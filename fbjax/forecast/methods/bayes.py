"""Bayesian limits, with a flat prior on the strength from zero up.

A nuisance has a flat prior within its bounds, times its Gaussian constraint if it has one. At each strength of a grid
it is integrated out by importance sampling, from a Student distribution about its best fit there.
"""

import functools

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, ndtr, ndtri

from fbjax.forecast.monte_carlo.toy_limits import BANDS, Limits
from fbjax.forecast.monte_carlo.weighted_toys import coarse, drawn
from fbjax.forecast.profile.likelihood import crossing
from fbjax.forecast.sketch.fits import Seen, derivatives, fitted, inside, minus_two_log, natural_precisions, scan
from fbjax.forecast.sketch.model import Sketch

_STRENGTHS = 65
_DEPTH = 20.0  # in -2 log L, beyond that of the limit: where the grid ends
_REPLICAS, _POINTS = 4, 256  # scrambled Sobol sequences, whose scatter is the error
_LOOSEST = 25.0  # events squared, beyond their Poisson variance: the widest that a proposal is


def credible_limit(sketch: Sketch, seen: Seen, size: float, replicas: int = _REPLICAS) -> Limits:
    """The strength above which the posterior of one data set has the probability ``size``."""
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
    log_densities = _marginal(sketch, seen, held.values, replicas) if len(start) > 1 else -held.misfit[None] / 2
    densities = np.exp(log_densities - log_densities.max())
    limit = _quantile(strengths, densities.mean(axis=0), 1 - size)
    each = [_quantile(strengths, density, 1 - size) for density in densities]
    error = np.std(each) / np.sqrt(max(len(each) - 1, 1))
    return Limits(np.array([limit]), np.array([error]), 0, float(np.mean(~held.converged)))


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


def _marginal(sketch: Sketch, seen: Seen, fits: np.ndarray, replicas: int) -> np.ndarray:
    """log L with the nuisances integrated out, (replicas, G), at the strengths of the best ``fits`` (G, n)."""
    gradient, curvature, *_ = derivatives(sketch, seen.pick(np.zeros(len(fits), int)), fits)
    # On a bound, or with no events, the slope sets the width.
    least = natural_precisions(sketch) / (_LOOSEST * (1 + seen.counts.sum()) ** 2)
    precision = (curvature + (gradient**2 + least)[:, None] * np.eye(fits.shape[1]))[:, 1:, 1:]
    roots = np.linalg.cholesky(precision)
    points, log_proposal = _student(fits.shape[1] - 1, replicas)
    low, high = sketch.bounds

    def at(fit: np.ndarray, root: np.ndarray) -> np.ndarray:
        values = fit + np.insert(points @ np.linalg.inv(root), 0, 0.0, axis=-1)
        allowed = np.all((low <= values) & (values <= high), axis=-1)
        log_likelihood = -minus_two_log(sketch, seen, np.clip(values, low, high)) / 2
        log_weights = np.where(allowed, log_likelihood - log_proposal, -1e300)
        return logsumexp(log_weights, axis=1) - np.log(np.diag(root)).sum()

    return np.array([at(*pair) for pair in zip(fits, roots, strict=True)]).T


@functools.cache
def _student(dimension: int, replicas: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (replicas, M, dimension) of a standard Student distribution, and their log density up to a constant."""
    freedom = 3 + dimension
    count = _POINTS * (1 if dimension == 1 else 4)
    uniform = np.array([stats.qmc.Sobol(dimension + 1, rng=k).random(count) for k in range(replicas)])
    uniform = np.clip(uniform, 1e-12, 1 - 1e-12)
    if dimension == 1:  # one number makes the point, so that they are evenly spread
        points = stats.t.ppf(uniform[..., :1], freedom)
    else:
        points = ndtri(uniform[..., 1:]) / np.sqrt(stats.chi2.ppf(uniform[..., :1], freedom) / freedom)
    return points, -(freedom + dimension) / 2 * np.log1p(np.sum(points**2, axis=-1) / freedom)


def _quantile(strengths: np.ndarray, density: np.ndarray, share: float) -> float:
    fine = np.linspace(strengths[0], strengths[-1], 64 * len(strengths))
    mass = np.maximum.accumulate(CubicSpline(strengths, density).antiderivative()(fine))
    return float(np.interp(share * mass[-1], mass, fine))
