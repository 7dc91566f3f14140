"""A fit of a few bounded parameters that can be batched: damped Newton steps, from first derivatives only.

A parameter can end exactly on a bound, which tests of a zero cross section or fraction need.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.forecast.profile.free_couplings import ALMOST_ZERO
from fbjax.forecast.profile.hypothesis import Problem
from fbjax.forecast.profile.objective import Dataset, Evaluation, evaluate

_MOST_STEPS = 80
_CLOSE = 1e-4  # in -2 log L, to the minimum: a fit that gets no closer has failed
NEGLIGIBLE_COUNT = 1e-6


class Solution(NamedTuple):
    values: Array  # (n,)
    point: Evaluation  # with derivatives in the package's units
    converged: Array
    on_bound: Array  # (n,)


class _State(NamedTuple):
    x: Array
    point: Evaluation  # with derivatives in x
    bend: Array  # an estimate of the second derivatives that the scores leave out
    distance: Array  # the estimated fall of -2 log L that is left
    damping: Array
    steps: Array


def holding(bounds: Array, value: Array | float) -> Array:
    """``bounds`` (2, n), with the first parameter fixed."""
    return bounds.at[:, 0].set(value)


def minimize(problem: Problem, data: Dataset, bounds: Array, start: Array, tolerance: float = 1e-11) -> Solution:
    """The nearest minimum to ``start`` within ``bounds`` (2, n). Nothing here is differentiated.

    With couplings that interfere, it is the lowest of those near several starts.
    """
    problem, data, bounds, start = jax.lax.stop_gradient((problem, data, bounds, start))
    if problem.couplings is None:
        return _descend(problem, data, bounds, start, tolerance)
    starts = problem.couplings.starts(start, bounds)
    fits = jax.lax.map(lambda each: _descend(problem, data, bounds, each, tolerance), starts)
    possible = fits.point.impossible <= fits.point.impossible.min() + NEGLIGIBLE_COUNT
    heights = jnp.where(possible, fits.point.value, jnp.inf)
    # Of minima that mirror each other, that nearest to ``start`` comes first.
    lowest = heights <= heights.min() + _CLOSE * jnp.minimum(jnp.abs(heights.min()), 1.0)
    chosen = jnp.argmax(lowest * (1 + fits.converged))
    return jax.tree.map(lambda leaf: leaf[chosen], fits)


def _descend(problem: Problem, data: Dataset, bounds: Array, start: Array, tolerance: float) -> Solution:
    log, squared, units = problem.logarithmic, problem.squared, problem.units

    def coordinates(values: Array) -> Array:
        x = jnp.where(log, jnp.log(jnp.where(log, values, 1.0)), values / units)
        return jnp.where(squared, x * jnp.abs(x), x) if squared.any() else x

    def natural(x: Array) -> tuple[Array, Array, Array]:
        """The values, those at which to take derivatives, and the slopes of these in x."""
        roots = jnp.where(squared, jnp.sign(x) * jnp.sqrt(jnp.abs(x)), x) if squared.any() else x
        inside = jnp.where(log, jnp.exp(x), roots * units)
        values = jnp.where(x <= low, bounds[0], jnp.where(x >= high, bounds[1], inside))
        slope = jnp.where(log, values, units)
        if not squared.any():
            return values, values, slope
        near = jnp.where(squared & (values == 0), jnp.where(low < 0, -ALMOST_ZERO, ALMOST_ZERO) * units, values)
        return values, near, jnp.where(squared, units**2 / (2 * jnp.abs(near)), slope)

    low, high = coordinates(bounds[0]), coordinates(bounds[1])

    def step(state: _State) -> _State:
        move = _newton(state.x, state.point, state.bend, (low, high), state.damping)
        x = jnp.clip(state.x + move / jnp.maximum(jnp.abs(move * log).max(), 1.0), low, high)
        _, near, slope = natural(x)
        point = _rescaled(evaluate(problem, data, near), slope)
        bend = _learn(state, x, point) if problem.shape_names else state.bend
        distance = -point.gradient @ _newton(x, point, bend, (low, high), 1e-12)
        # Close to the minimum, values differ by less than their quadrature error and only the gradient can guide.
        better = (point.value < state.point.value) | ((state.distance < _CLOSE) & (distance < state.distance))
        better &= jnp.isfinite(distance) & (point.impossible <= state.point.impossible + NEGLIGIBLE_COUNT)
        moved = _State(x, point, bend, distance, state.damping / 5, state.steps + 1)
        stayed = state._replace(bend=bend, damping=jnp.maximum(4 * state.damping, 0.1), steps=state.steps + 1)
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, stayed)

    def unfinished(state: _State) -> Array:
        wanted = tolerance * jnp.minimum(jnp.abs(state.point.value), 1.0) + 1e-22
        stalled = state.damping > jnp.where(state.distance < _CLOSE, 5.0, 1e8)
        return (state.distance > wanted) & (state.steps < _MOST_STEPS) & ~stalled

    # The first step does not move, so the model is compiled once.
    x, infinity = jnp.clip(coordinates(start), low, high), jnp.asarray(jnp.inf, dtype=float)
    blank = Evaluation(infinity, jnp.zeros_like(x), jnp.eye(len(x)), infinity, jnp.zeros(()))
    first = _State(x, blank, 0 * blank.curvature, infinity, jnp.full((), 1e-3), jnp.zeros((), int))
    end = jax.lax.while_loop(unfinished, step, first)
    values, _, slope = natural(end.x)
    on_bound = ((end.x <= low) | (end.x >= high)) & (low < high)
    return Solution(values, _rescaled(end.point, 1 / slope), end.distance < _CLOSE, on_bound)


def _rescaled(point: Evaluation, slope: Array) -> Evaluation:
    return point._replace(gradient=point.gradient * slope, curvature=point.curvature * jnp.outer(slope, slope))


def _stiffness(x: Array, point: Evaluation) -> Array:
    """A curvature along each axis. With no events there is none, and the gradient has to set the size of a step."""
    return jnp.diag(point.curvature) + jnp.abs(point.gradient) / jnp.maximum(jnp.abs(x), 1e-3) + 1e-20


def _newton(x: Array, point: Evaluation, bend: Array, bounds: tuple[Array, Array], damping: Array | float) -> Array:
    """The step in the parameters that are not pressed against a bound. It goes downhill whatever the curvature."""
    gradient, (low, high) = point.gradient, bounds
    free = ~(((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0)))
    units = jnp.where(free, jax.lax.rsqrt(_stiffness(x, point)), 0.0)
    values, vectors = jnp.linalg.eigh((point.curvature + bend) * jnp.outer(units, units) + jnp.diag(1.0 * ~free))
    return -units * (vectors @ ((units * gradient) @ vectors / (jnp.abs(values) + damping)))


def _learn(state: _State, x: Array, point: Evaluation) -> Array:
    """The symmetric rank-one update of ``bend`` by the last step. It matters with few events, or a poor model."""
    step, scores = x - state.x, (point.curvature + state.point.curvature) / 2
    miss = jnp.where(step != 0, point.gradient - state.point.gradient - (scores + state.bend) @ step, 0.0)
    stiffness = _stiffness(x, point)
    aligned = (miss @ step) ** 2 > 1e-4 * (miss**2 @ (1 / stiffness)) * (step**2 @ stiffness)
    nearby = (step @ scores @ step < 1) & (point.impossible == state.point.impossible)
    return jnp.where(nearby, state.bend + jnp.where(aligned, jnp.outer(miss, miss) / (miss @ step), 0.0), 0.0)


def compare(problem: Problem, data: Dataset, value: Array, bounds: Array, start: Array) -> tuple[Array, Solution]:
    """-2 log of the likelihood ratio of the first parameter at ``value`` to its best within ``bounds``.

    The solutions are stacked, the best fit first.
    """
    if problem.labels[0] == "anisotropy":
        start = start.at[0].set(0.5)  # at 1, an event that recoils against the wind may have no rate, and so no pull
    both = jnp.stack([bounds, holding(bounds, value)])
    fits = jax.lax.map(lambda limits: minimize(problem, data, limits, start, 1e-7), both)
    ratio = 2 * (fits.point.value[1] - fits.point.value[0])
    ratio = jnp.where(fits.point.impossible[1] > fits.point.impossible[0], jnp.inf, ratio)
    # A null hypothesis that fits better than the best fit shows that the latter stopped at a local minimum.
    sound = (ratio > -10 * _CLOSE) & (fits.point.impossible[0] == 0)
    statistic = jnp.where(fits.values[0, 0] == value, 0.0, jnp.maximum(ratio, 0.0))
    return statistic, fits._replace(converged=fits.converged & sound)
