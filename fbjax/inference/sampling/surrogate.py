"""Cheap stand-ins for the log-likelihood, which steer NUTS. A Metropolis test on the exact one follows."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from fbjax._numerics.blocks import sum_blocks
from fbjax._numerics.sample_rules import importance_subset
from fbjax.inference.likelihood.affine import AffineRates
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.matrices import Dense, MassTable, narrowed
from fbjax.inference.sampling.laplace import rate_floor
from fbjax.inference.sampling.latent import Point, single_precision

KEPT = 1024  # events that a compressed likelihood keeps as they are
FLOOR = 0.25  # of an event's typical rate


def _soft_log(ratio: Array) -> Array:
    """The logarithm, continued as a parabola below `FLOOR`. Its bounded curvature keeps trajectories stable."""
    below = jnp.minimum(ratio / FLOOR - 1, 0.0)
    return jnp.log(jnp.where(ratio < FLOOR, FLOOR, ratio)) + below - below**2 / 2


class Softened(eqx.Module):
    """Every event, with the logarithm continued so that a trajectory can cross a rate of zero."""

    typical: Array  # each event's rate

    def __call__(self, intensity: Intensity, point: Point) -> Array:
        rates, count = intensity(point.coefficients, point.values)
        return _soft_log(rates / self.typical).sum() - count + intensity.parameters.log_constraint(point.values)


def soften(intensity: Intensity, points: Point) -> Softened:
    """From typical points of the posterior, stacked on a leading axis."""
    rates = jax.lax.map(lambda point: intensity(point.coefficients, point.values)[0], points)
    return Softened(rate_floor(jnp.median(rates, axis=0), intensity.real, 1.0))


class Compressed(eqx.Module):
    """The sum of log(1 + d) over events, d being the relative change of a rate from the centre of the posterior.

    All events enter to second order in d, through one matrix. The rest is estimated from a weighted subset, which holds
    every event whose d is large.
    """

    centre: Array
    slope: Array
    curvature: Array
    rows: Array  # (KEPT, size): d for the subset
    extra: Array  # how many other events each stands for

    def __call__(self, intensity: Intensity, point: Point) -> Array:
        assert point.coefficients is not None
        change = (AffineRates(intensity).join(point.coefficients, point.values) - self.centre).astype(self.rows.dtype)
        # The matrix is symmetric, so this product is the quadratic's gradient and need not be differentiated.
        pull = jax.lax.stop_gradient(jnp.matmul(self.curvature, change, precision="highest"))
        quadratic = (self.slope * change - pull * (change - 0.5 * jax.lax.stop_gradient(change))).sum()
        d = jnp.matmul(self.rows, change, precision="highest")
        bounded = jnp.clip(d, -0.6, 1.0)  # keeps the estimate from growing without limit far from the centre
        logs = _soft_log(1 + d) + self.extra * _remainder(bounded)
        return (quadratic + logs.sum()).astype(float) + intensity.parameters.log_constraint(point.values)


def _remainder(d: Array) -> Array:
    return jnp.log1p(d) - d + d * d / 2


def compress(intensity: Intensity, points: Point) -> Compressed:
    """From typical points of the posterior, stacked on a leading axis."""
    affine = AffineRates(intensity)
    assert points.unit is not None and points.amplitude is not None
    vectors = jax.vmap(affine.join)(points.amplitude[:, None] * points.unit, points.values)
    centre = vectors.mean(0)
    (rates, _), backward = jax.vjp(affine, centre)
    scale = rate_floor(rates, intensity.real, 1.0)

    def squares(weights: Array, vectors: Array) -> Array:
        return (weights[:, None] * (jax.vmap(lambda x: affine(x)[0])(vectors) - rates[None]) ** 2).sum(0)

    variance = sum_blocks(squares, jnp.full(len(vectors), 1 / len(vectors)), (vectors,), 32 if affine.stored else 1)
    spread = jnp.where(rates == scale, jnp.sqrt(variance) / scale, 1e3)
    index, weights = importance_subset(spread**3 * intensity.real, KEPT)
    others = intensity.real.astype(float).at[index].add(-1.0 * (weights > 0))
    rows = affine.rows(index) * ((weights > 0) / scale[index])[:, None]
    slope = backward((others / scale, -jnp.ones(())))[0]
    compressed = Compressed(centre, slope, affine.gram(others / scale**2), rows, jnp.maximum(weights - 1, 0))
    return dataclasses.replace(single_precision(compressed), centre=centre)


def compressible(intensity: Intensity) -> bool:
    return intensity.basis is not None and not intensity.nonlinear and intensity.rows > 2 * KEPT


def lightened(intensity: Intensity) -> Intensity:
    """The intensity with its stored matrices in single precision."""

    def lighten(signal: Dense | MassTable | None) -> Dense | MassTable | None:
        if isinstance(signal, Dense):
            return dataclasses.replace(signal, matrix=signal.matrix.astype(jnp.float32))
        return signal and dataclasses.replace(signal, matrices=signal.matrices.astype(jnp.float32))

    terms = tuple(dataclasses.replace(term, signal=lighten(term.signal)) for term in intensity.terms)
    return dataclasses.replace(intensity, terms=terms)


def with_narrow_tables(intensity: Intensity, bounds: tuple[float, float]) -> Intensity:
    """The intensity with its tables cut down to the masses within ``bounds``."""
    assert intensity.basis is not None
    terms = [
        dataclasses.replace(term, signal=narrowed(term.signal, one, intensity.basis, intensity.model.wimp, bounds))
        if isinstance(term.signal, MassTable)
        else term
        for term, one in zip(intensity.terms, intensity.model.experiments, strict=True)
    ]
    return dataclasses.replace(intensity, terms=tuple(terms))
