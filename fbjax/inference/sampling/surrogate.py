"""Cheap stand-ins for the log-likelihood, which steer NUTS. Resampling by the exact one follows."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from fbjax.inference.likelihood.intensity import Intensity, count_in_bins
from fbjax.inference.likelihood.matrices import Part
from fbjax.inference.sampling.latent import Point

FLOOR = 0.25  # of an event's typical rate


def _soft_log(ratio: Array) -> Array:
    """The logarithm, continued as a parabola below `FLOOR`. Its bounded curvature keeps trajectories stable."""
    below = jnp.minimum(ratio / FLOOR - 1, 0.0)
    return jnp.log(jnp.where(ratio < FLOOR, FLOOR, ratio)) + below - below**2 / 2


class Softened(eqx.Module):
    """Every event, with the logarithm continued so that a trajectory can cross a rate of zero."""

    typical: Array  # each event's rate

    def __call__(self, intensity: Intensity, point: Point) -> Array:
        rates, count = intensity(*point.arguments)
        logs = intensity.weighted(_soft_log(rates / self.typical))
        return logs.sum() - count + intensity.parameters.log_constraint(point.values)


class SoftenedBins(eqx.Module):
    """The same for one experiment's bins, which are compressed already."""

    typical: Array
    weights: Array

    def __call__(self, parts: list[Part]) -> Array:
        rates: Any = sum(part.rates for part in parts)
        real = self.weights > 0
        return (self.weights * _soft_log(jnp.where(real, rates / self.typical, 1.0))).sum() - count_in_bins(rates, real)


class Reduced(eqx.Module):
    """One experiment's sum of log(1 + d) over events, less its count. Here d is a rate's relative change.

    Over the posterior, the events' d lie nearly in a space of a few dimensions, with orthonormal coordinates y. So all
    events enter to second order in d through a linear term, which is exact, and -|y|^2 / 2. The rest is estimated from
    a weighted subset, which holds every event whose d is large.
    """

    reductions: tuple[Array, ...]  # (1 + R, K C) for each part: to the linear term, and to y
    centre: Array  # (1 + R,) their sum at the centre of the posterior
    rows: Array  # (R, kept): from y to d, for the subset
    ratios: Array  # (kept,) 1, unless the rate at the centre is not positive
    extra: Array  # (kept,) how many other events each stands for

    def __call__(self, parts: list[Part]) -> Array:
        total = sum(part.applied(reduction) for part, reduction in zip(parts, self.reductions, strict=True))
        linear, y = jnp.split(total - self.centre, [1])
        d = jnp.matmul(y, self.rows, precision="highest")
        bounded = jnp.clip(d, -0.6, 1.0)  # keeps the estimate from growing without limit far from the centre
        remainders = _soft_log(self.ratios + d) - _to_second_order(d)
        remainders += self.extra * (jnp.log1p(bounded) - _to_second_order(bounded))
        return (linear[0] - 0.5 * (y * y).sum() + remainders.sum()).astype(float)


def _to_second_order(d: Array) -> Array:
    return d - d * d / 2


class Compressed(eqx.Module):
    """A `Reduced`, or `SoftenedBins`, for each experiment. Its cost does not grow with the number of events."""

    experiments: tuple[Reduced | SoftenedBins, ...]

    def __call__(self, intensity: Intensity, point: Point) -> Array:
        every = intensity.parts(*point.arguments)
        value = sum(reduced(parts) for reduced, parts in zip(self.experiments, every, strict=True))
        return value + intensity.parameters.log_constraint(point.values)
