"""From a likelihood to the density that the sampler walks on: its stored forms, and its first coordinates."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.sharding import split, to_host
from fbjax.inference.likelihood.assembly import precompute, projected
from fbjax.inference.likelihood.intensity import Intensity, Term
from fbjax.inference.likelihood.matrices import Dense
from fbjax.inference.priors.field import for_gradients
from fbjax.inference.sampling.chains import exact_draws
from fbjax.inference.sampling.coordinates import whiten
from fbjax.inference.sampling.kernel import PosteriorDensity
from fbjax.inference.sampling.laplace import Laplace, approximate
from fbjax.inference.sampling.latent import Latent, single_precision, smooth_sizes
from fbjax.inference.sampling.negative_rate import negative_rate
from fbjax.inference.sampling.search import search_streams
from fbjax.inference.sampling.straightening import Straightening, straightening_for
from fbjax.inference.sampling.tuning import compressible
from fbjax.inference.sampling.weighing import StreamWeigher

START = 0.7  # of the approximation's width: its own tails are too wide where the field is exponentiated
BASES = (24, 36)  # x_max, for a parametric halo
PROJECTION_TOLERANCE = 0.4
NO_START = (
    "the posterior has no finite density at the start: a WIMP of {:g} GeV may give no recoil inside the energy range. "
    "Start from a heavier one, or lower the threshold"
)
_COUNT_FLOOR = 0.03  # of the count at the peak
_FEW_EVENTS, _GROWTH = 1e3, 30.0  # of the first share of the events in bins, and from one share to the next
_FEW = 8  # columns, which gain nothing from single precision


@brief_jit
def _start(intensity: Intensity) -> Array:
    """The log of the number of events, then the parameters' starting values."""
    parameters = intensity.parameters.unconstrain(intensity.parameters.nominal())
    return parameters if intensity.basis is None else jnp.append(jnp.log(intensity.events.sum() + 0.5), parameters)


_values = brief_jit(Latent.values)


def _with_negative_rate(latent: Latent, intensity: Intensity, values: dict[str, Array]) -> Latent:
    if latent.field is None:
        return latent
    return dataclasses.replace(latent, negative_rate=negative_rate(intensity, values))


def _lightened(columns: Dense) -> Dense:
    return dataclasses.replace(columns, blocks=tuple(map(_single, columns.blocks)))


_single = brief_jit(lambda block: block.astype(jnp.float32))


def _with_light_tables(term: Term) -> Term:
    """The rounding errors of many events average out. Those of a bin with as many do not."""
    if term.binned:
        return term
    return term.with_columns(lambda columns: _lightened(columns) if columns.interpolated else columns)


def _stored_forms(intensity: Intensity) -> tuple[Intensity, Intensity]:
    """The intensity by which draws are weighted, and that which steers them.

    Both have single precision for a table, whose own error is larger, and for a matrix that is too large in double.
    A sharp rate's table only steers.
    """
    intensity = dataclasses.replace(intensity, terms=tuple(map(_with_light_tables, intensity.terms)))
    fast = precompute(intensity, np.dtype("float32"), for_sampler=True)
    terms = [
        quick if own.signal is None and quick.signal is not None and not quick.signal.interpolated else own
        for own, quick in zip(intensity.terms, fast.terms, strict=True)
    ]
    if not compressible(fast):
        fast = fast.with_columns(lambda columns: _lightened(columns) if columns.counts.size > _FEW else columns)
    return dataclasses.replace(intensity, terms=tuple(terms)), fast


def _peak(latent: Latent, intensity: Intensity, x: np.ndarray, u: np.ndarray | None = None) -> Laplace | None:
    return approximate(lambda _: (latent, intensity), x, u)


def _diluted(intensity: Intensity, share: float) -> Intensity:
    """The same with that share of the exposure, and of the events, of each experiment that has bins."""
    terms, exposures = list(intensity.terms), {}
    for i, (term, experiment) in enumerate(zip(terms, intensity.model.experiments, strict=True)):
        if term.binned and (name := f"experiments[{i}].exposure") not in intensity.parameters.names:
            terms[i] = dataclasses.replace(term, weights=split(share * to_host(term.weights), intensity.mesh))
            exposures[name] = share * float(experiment.exposure)
    return dataclasses.replace(intensity, terms=tuple(terms), model=intensity.model.with_values(exposures))


def _near_the_peak(latent: Latent, intensity: Intensity, x: np.ndarray) -> np.ndarray:
    """A start for bins with very many events, from the peaks of ever larger shares of them.

    From afar the field would be driven to any roughness that explains a little more of the misfit.
    """
    if latent.field is None or (weights := intensity.weights) is None or weights.sum() < _GROWTH * _FEW_EVENTS:
        return x
    count, u = latent.first_parameter - 1, None
    amplitude = smooth_sizes(latent, intensity, x)[0]
    for power in range(int(np.log(weights.sum() / _FEW_EVENTS) / np.log(_GROWTH)), -1, -1):
        part, start = _diluted(intensity, _GROWTH**-power), x.copy()
        start[count] += np.log(amplitude / smooth_sizes(latent, part, x)[0])
        if not power or (peak := _peak(latent, part, start, u)) is None:
            return start
        x, u, amplitude = peak.x, peak.u, smooth_sizes(latent, part, peak.x)[0]
    return x


def _for_steering(intensity: Intensity) -> Intensity:
    if intensity.projection is None:
        return intensity
    return dataclasses.replace(intensity, projection=intensity.projection.for_steering())


_with_slopes = brief_jit(Straightening.with_slopes)


def _straightened(latent: Latent, intensity: Intensity, laplace: Laplace) -> tuple[Latent, Laplace]:
    """The latent with the couplings' `Straightening`, if they need one, and what `whiten` takes in its variables."""
    if latent.field is not None or intensity.model.wimp.operators is None:
        return latent, laplace
    if (found := straightening_for(intensity, to_host(_values(latent, intensity, laplace.x)[0]))) is None:
        return latent, laplace
    x, slopes = to_host(_with_slopes(found, intensity.parameters, laplace.x))
    hessian, gradient = laplace.hessian / np.outer(slopes, slopes), laplace.gradient / slopes
    return dataclasses.replace(latent, straightening=found), laplace._replace(x=x, hessian=hessian, gradient=gradient)


class Start(NamedTuple):
    target: PosteriorDensity
    streams: StreamWeigher | None


def _whitened(latent: Latent, given: Intensity, intensity: Intensity) -> Start | None:
    exact, fast = _stored_forms(intensity)
    fast = _for_steering(fast)
    x = np.concatenate([np.zeros(max(latent.first_parameter - 1, 0)), to_host(_start(given))])
    latent = _with_negative_rate(latent, given, given.parameters.nominal())
    x = _near_the_peak(latent, fast, x)
    prior = None if latent.prior is None or given.basis is None else latent.prior.stream_prior(given.basis)
    found = None if prior is None else search_streams(latent, fast, prior, x)
    laplace = _peak(latent, fast, x) if prior is None else found and found.laplace
    if laplace is None:
        return None
    if given.nonlinear:
        latent = _with_negative_rate(latent, given, to_host(_values(latent, given, laplace.x)[0]))
    if latent.field is not None:
        floor = _COUNT_FLOOR * smooth_sizes(latent, fast, laplace.x)[1]
        latent = dataclasses.replace(latent, count_floor=jax.device_put(np.asarray(floor)))
    latent, laplace = _straightened(latent, fast, laplace)
    fast_latent = dataclasses.replace(latent, field=for_gradients(single_precision(latent.field)), negative_rate=None)
    target = PosteriorDensity(whiten(latent, laplace), latent, exact, fast_latent, fast, None)
    return Start(target, found and StreamWeigher(found, exact))


def projection_error(target: PosteriorDensity, z: np.ndarray) -> float:
    """How much the log-likelihood varies over the points z when the projection loses its finest modes."""
    assert target.intensity.projection is not None
    coarse = dataclasses.replace(target.intensity, projection=target.intensity.projection.coarsened())
    whole, cut = (exact_draws(one, z).log_likelihood for one in (target, dataclasses.replace(target, intensity=coarse)))
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(np.std(whole - cut), nan=np.inf))


def posterior_density(latent: Latent, intensity: Intensity, states: int) -> Start | None:
    """The posterior in whitened coordinates, still without a surrogate, and its streams; None if it has no start.

    A parametric halo is projected on the smallest basis that resolves it, as judged at that many ``states``. If none
    does, the largest only steers.
    """
    for x_max in BASES:
        start = _whitened(latent, intensity, projected(intensity, x_max))
        if start is None or start.target.intensity.projection is None:
            return start
        z = START * np.random.default_rng(0).standard_normal((states, len(start.target.coordinates.offset)))
        if projection_error(start.target, z) < PROJECTION_TOLERANCE / 2:
            return start
    return start and start._replace(target=dataclasses.replace(start.target, intensity=_stored_forms(intensity)[0]))
