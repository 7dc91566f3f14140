"""A Gaussian approximation to the posterior, which sets the sampler's coordinates and gives the evidence."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit, quick_jit
from fbjax._numerics.sample_rules import importance_subset
from fbjax._numerics.sharding import aligned_zeros, to_host
from fbjax.inference.likelihood.affine import gram
from fbjax.inference.likelihood.intensity import Intensity, continued_log
from fbjax.inference.sampling.latent import Latent, single_precision

_EVENTS_PER_GAIN = 2e5  # very many events make a long ridge, along which warm-up climbs more cheaply
_RETURNS = 4
_STALE = 2.0  # the gain in the log posterior, foreseen or made, after which the Hessian is taken anew
_FLOOR, _SINKING = 0.3, 0.6  # the floor as a share of an event's rate, and the least share of it that a step leaves
_SLOPES = 12  # directions at a time
_MOST_ROWS = 16384  # of the Jacobian, if there are over twice as many


class Laplace(NamedTuple):
    x: np.ndarray
    u: np.ndarray
    hessian: np.ndarray  # of minus the log posterior in x, without the modes' prior
    gradient: np.ndarray  # of the same log posterior
    u_scale: np.ndarray
    covariance: np.ndarray  # of x at that u
    log_evidence: float  # up to a constant that depends on the number of variables
    rates: np.ndarray  # (N,) at the events, made positive
    jacobian: np.ndarray | None  # (N, X) of the log rates, unless there are very many


def rate_floor(rates: Array, real: Array, fraction: float) -> Array:
    """A small, positive rate for each event, also where a truncated series gives it a negative one."""
    typical = jnp.exp((jnp.log(jnp.abs(rates) + 1e-300) * (rates != 0) * real).sum() / jnp.maximum(real.sum(), 1))
    return jnp.where(
        real, fraction * jnp.where(rates > 1e-9 * typical, rates, jnp.abs(rates) + 1e-3 * typical), fraction
    )


def _terms(latent: Latent, intensity: Intensity, floor: Array, x: Array) -> tuple[Array, Array, Array]:
    """The log posterior, the terms whose Jacobian gives its Gauss-Newton Hessian, and the rates."""
    point, parameters = latent.point(intensity, x), intensity.parameters
    rates, count = intensity(*point.arguments)
    logs = continued_log(rates, floor)
    value = intensity.weighted(logs).sum() - count + parameters.log_constraint(point.values) + point.log_prior
    return value, jnp.concatenate([logs, point.residuals, parameters.pulls(point.values)]), rates


def _is_small(latent: Latent, intensity: Intensity, *others: Array) -> bool:
    return intensity.small


@partial(quick_jit, once=lambda latent, intensity, *_: intensity.brief)
def _evaluate(latent: Latent, intensity: Intensity, floor: Array, x: Array) -> tuple[Array, Array, Array]:
    """The log posterior, its gradient, and the rates at x, made positive."""
    (value, rates), gradient = jax.value_and_grad(lambda x: _terms(latent, intensity, floor, x)[::2], has_aux=True)(x)
    return value, gradient, rate_floor(rates, intensity.real, 1.0)


@partial(quick_jit, once=_is_small)
def _curvature(latent: Latent, intensity: Intensity, floor: Array, x: Array, stands_for: Array) -> tuple[Array, Array]:
    """The Gauss-Newton Hessian, if each row ``stands_for`` (N,) that many events, and the Jacobian of the log rates."""
    model = intensity.model.with_values(latent.values(intensity, x)[0])
    intensity = intensity.with_columns(lambda columns: columns.tangent_at(model))
    jacobian = jax.jacfwd(lambda x: _terms(latent, intensity, floor, x)[1])(x)
    weights = jnp.append(intensity.weighted(stands_for), jnp.ones(len(jacobian) - intensity.rows))
    # A half is about the curvature of a flat prior on an unconstrained parameter.
    place = np.arange(len(x)) - latent.first_parameter
    damping = 0.5 * ((place >= -1) & (place < intensity.parameters.size))
    return gram(jacobian, weights) + np.diag(damping), jacobian[: intensity.rows]


@quick_jit
def _slopes(latent: Latent, intensity: Intensity, floor: Array, x: Array, directions: Array) -> Array:
    along = jax.linearize(lambda x: _terms(latent, intensity, floor, x)[1][: intensity.rows], x)[1]
    return jax.vmap(along, 1, 1)(directions).astype(jnp.float32)


def log_rate_slopes(latent: Latent, intensity: Intensity, laplace: Laplace, directions: np.ndarray) -> np.ndarray:
    """(N, R): the derivatives of the events' log rates along the ``directions`` (X, R), in single precision."""
    if laplace.jacobian is not None:
        return (laplace.jacobian @ directions).astype(np.float32)
    slopes = aligned_zeros((intensity.rows, directions.shape[1]), np.float32)
    along = partial(_slopes, _rough(latent), intensity, _FLOOR * laplace.rates, laplace.x)
    for start in range(0, directions.shape[1], _SLOPES):
        slopes[:, start : start + _SLOPES] = to_host(along(directions[:, start : start + _SLOPES]))
    return slopes


_subset = brief_jit(importance_subset, static_argnums=1)


def _thinned(intensity: Intensity, scores: np.ndarray) -> tuple[Intensity, np.ndarray, np.ndarray]:
    """The intensity of all bins and of events chosen by their ``scores``, their indices, and what each stands for."""
    starts = np.cumsum([0, *(len(term.real) for term in intensity.terms[:-1])])
    subsets = [
        (np.arange(len(own)), np.ones(len(own)))
        if term.binned
        else _subset(own, -(-len(own) * _MOST_ROWS // intensity.rows))
        for term, own in zip(intensity.terms, np.split(scores, starts[1:]), strict=True)
    ]
    indices, shares = zip(*to_host(subsets), strict=True)
    rows = np.concatenate([start + index for start, index in zip(starts, indices, strict=True)])
    return intensity.with_rows(indices), rows, np.concatenate(shares)


def _rough(latent: Latent) -> Latent:
    return dataclasses.replace(latent, field=single_precision(latent.field))


def _hessian(latent: Latent, intensity: Intensity, floor: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, Any]:
    """`_curvature`. Of very many events a subset serves, with all those whose rates change most with x."""
    rough = _rough(latent)
    if intensity.rows <= 2 * _MOST_ROWS:
        return to_host(_curvature(rough, intensity, floor, x, np.ones(intensity.rows)))
    probes = 1e-3 * np.random.default_rng(0).standard_normal((3, len(x)))
    here, *near = (to_host(_evaluate(latent, intensity, floor, x + probe)[2]) for probe in (0, *probes))
    scores: Any = sum((rates / here - 1) ** 2 for rates in near)
    some, rows, shares = _thinned(intensity, np.nan_to_num(scores + np.median(scores)) + 1e-100)
    return to_host(_curvature(rough, some, floor[rows], x, shares)[0]), None


@partial(quick_jit, once=True)
def _spectrum(latent: Latent, u: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The log deviations and the log prior of u, and their derivatives."""

    def both(u: Array) -> tuple[Array, Array]:
        return latent.spectrum(u)[::2]

    return both(u), jax.jacfwd(both)(u)


class _Conditional(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    precision: np.ndarray  # the modes' prior precision, and zero for the rest
    slope: np.ndarray  # of the log evidence by u
    curvature: np.ndarray  # its expected information
    log_volume: float  # the evidence over the posterior's peak, without the exponent of the modes' prior


def _conditional(latent: Latent, u: np.ndarray, hessian: np.ndarray, linear: np.ndarray) -> _Conditional:
    """The posterior of x at fixed u, if its log is linear . x - x . hessian . x / 2 + the modes' prior."""
    (log_sd, log_prior), (d_log_sd, d_log_prior) = jax.device_get(_spectrum(Latent(latent.prior, latent.field), u))
    modes = latent.modes
    is_mode = np.arange(len(linear)) < modes
    scale = np.concatenate([np.exp(log_sd), np.diag(hessian)[modes:] ** -0.5])
    covariance = np.linalg.inv(hessian * np.outer(scale, scale) + np.diag(is_mode + 1e-12))
    mean = covariance @ (scale * linear)
    resolved = np.eye(modes) - covariance[:modes, :modes]
    slope = d_log_sd.T @ (mean[:modes] ** 2 - np.diag(resolved)) + d_log_prior
    curvature = 2 * d_log_sd.T @ resolved**2 @ d_log_sd + np.eye(len(u))
    log_determinants = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(curvature)[1]
    log_volume = log_prior + np.log(scale[modes:]).sum() + log_determinants / 2
    covariance *= np.outer(scale, scale)
    return _Conditional(scale * mean, covariance, is_mode / scale**2, slope, curvature, log_volume)


def _foreseen(state: _Conditional, gradient: np.ndarray, x: np.ndarray) -> float:
    """The gain of a Newton step."""
    slope = gradient - state.precision * x
    return slope @ state.covariance @ slope / 2


def _uphill(evaluate: Any, modes: int, state: _Conditional, x: np.ndarray, value: float) -> tuple[Any, ...] | None:
    """A better x on the way to the conditional mean, its rates, and the gain; None if there is none."""
    before = value - 0.5 * state.precision @ x**2
    move = state.mean - x
    move /= max(1.0, np.abs(move[modes:]).max() / 2)
    for length in 0.4 ** np.arange(10):
        trial, least = x + length * move, -np.inf
        # Many events make a narrow, curved ridge. A straight step leaves it, and the same Hessian leads back.
        for _ in range(_RETURNS):
            value, gradient, rates = to_host(evaluate(trial))
            if (after := value - 0.5 * state.precision @ trial**2) > before:
                return trial, rates, after - before
            if not after > least:
                break
            trial, least = trial + state.covariance @ (gradient - state.precision * trial), after
    return None


def approximate(
    model: Callable[[np.ndarray], tuple[Latent, Intensity]], x: np.ndarray, u: Any = None, held: bool = False
) -> Laplace | None:
    """Gauss-Newton steps in x, alternating with scoring steps in u on the Laplace evidence. None if x is impossible.

    ``model(x)`` need only be right to first order about x. Given a ``u``, the start is taken to be near the peak.
    If it is ``held``, a rough peak at that u will do.
    """
    latent, intensity = model(x)
    settling = np.inf if held else 2 if u is None else 0
    u = np.zeros(latent.hypers) if u is None else u
    ones = np.ones(intensity.rows)
    if intensity.mesh is None and intensity.rows <= 2 * _MOST_ROWS:
        _curvature.prepare(_rough(latent), intensity, ones, x, ones)
    floor = _FLOOR * to_host(_evaluate(latent, intensity, ones, x)[2])
    state, climbed = None, np.inf  # since the Hessian was taken, which is most of a step's cost
    for iteration in range(60):
        local = model(x)
        value, gradient, rates = to_host(_evaluate(*local, floor, x))
        if state is None or not climbed + _foreseen(state, gradient, x) < _STALE:
            (hessian, jacobian), climbed = _hessian(*local, floor, x), 0.0
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            return None
        here, linear = x, gradient + hessian @ x
        state, shift = _conditional(latent, u, hessian, linear), 0.0
        if iteration >= settling and len(u):
            step = np.linalg.solve(state.curvature, state.slope)
            shift, u = step @ state.slope, u + step / max(1.0, 1.5 * np.abs(step).max())
            state = _conditional(latent, u, hessian, linear)

        peak = value - 0.5 * state.precision @ x**2
        better = _uphill(lambda x, floor=floor: _evaluate(*model(x), floor, x), latent.modes, state, x, value)
        x, new_rates, gain = better or (x, rates, 0.0)
        # A floor that followed a rate down to zero would make a wall there, along which the steps could only creep.
        floor = np.maximum(_FLOOR * new_rates, _SINKING * floor)
        climbed += gain + shift
        if iteration > 1 and max(gain, shift) < max(3.0 if held else 0.1, intensity.rows / _EVENTS_PER_GAIN):
            break
    assert state is not None
    u_scale = np.diag(np.linalg.inv(state.curvature)) ** 0.5
    log_evidence = peak + gain + state.log_volume
    return Laplace(
        here, u, hessian, gradient, u_scale, state.covariance, log_evidence, np.maximum(rates, floor), jacobian
    )
