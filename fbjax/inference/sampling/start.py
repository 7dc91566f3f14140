"""From a likelihood to the density that the sampler walks on: its stored forms, and its first coordinates."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.assembly import precompute
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.matrices import Dense
from fbjax.inference.priors.field import for_gradients
from fbjax.inference.sampling.coordinates import whiten
from fbjax.inference.sampling.kernel import PosteriorDensity
from fbjax.inference.sampling.laplace import approximate
from fbjax.inference.sampling.latent import Latent, single_precision
from fbjax.inference.sampling.negative_rate import negative_rate
from fbjax.inference.sampling.tuning import compressible

_FEW = 8  # columns, which gain nothing from single precision


@brief_jit
def _start(intensity: Intensity) -> Array:
    """The log of the number of events, then the parameters' starting values."""
    parameters = intensity.parameters.unconstrain(intensity.parameters.nominal())
    return parameters if intensity.basis is None else jnp.append(jnp.log(intensity.real.sum() + 0.5), parameters)


_values = brief_jit(Latent.values)


def _with_negative_rate(latent: Latent, intensity: Intensity, values: dict[str, Array]) -> Latent:
    if latent.field is None:
        return latent
    return dataclasses.replace(latent, negative_rate=negative_rate(intensity, values))


def _lightened(columns: Dense) -> Dense:
    return dataclasses.replace(columns, blocks=tuple(map(_single, columns.blocks)))


_single = brief_jit(lambda block: block.astype(jnp.float32))


def _stored_forms(intensity: Intensity) -> tuple[Intensity, Intensity]:
    """The intensity by which draws are weighted, and that which steers them.

    Both have single precision for a table, whose own error is larger, and for a matrix that is too large in double.
    A sharp rate's table only steers.
    """
    intensity = intensity.with_columns(lambda columns: _lightened(columns) if columns.axes else columns)
    fast = precompute(intensity, np.dtype("float32"), for_sampler=True)
    terms = [
        quick if own.signal is None and quick.signal is not None and not quick.signal.axes else own
        for own, quick in zip(intensity.terms, fast.terms, strict=True)
    ]
    if not compressible(fast):
        fast = fast.with_columns(lambda columns: _lightened(columns) if columns.counts.size > _FEW else columns)
    return dataclasses.replace(intensity, terms=tuple(terms)), fast


def posterior_density(latent: Latent, intensity: Intensity) -> PosteriorDensity | None:
    """The posterior in whitened coordinates, still without a surrogate; None if it has no start."""
    exact, fast = _stored_forms(intensity)
    start = np.concatenate([np.zeros(latent.modes), to_host(_start(intensity))])
    latent = _with_negative_rate(latent, intensity, intensity.parameters.nominal())
    if (laplace := approximate(latent, fast, start)) is None:
        return None
    if intensity.nonlinear:
        latent = _with_negative_rate(latent, intensity, to_host(_values(latent, intensity, laplace.x)[0]))
    fast_latent = Latent(latent.prior, for_gradients(single_precision(latent.field)))
    return PosteriorDensity(whiten(latent, laplace), latent, exact, fast_latent, fast, None)
