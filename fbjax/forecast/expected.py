"""What experiments can expect to find or exclude, from Asimov data.

Every result passes through `jax.vmap` and `jax.grad`. A fit is at a minimum, so its own parameters drop out of the
first derivative; a root is differentiated implicitly. Higher derivatives would leave out the fits' response.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import quick_filter_jit
from fbjax.basis.distribution import Halo
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates.signal_notes import signal_notes
from fbjax.forecast.monte_carlo.toy_fits import toy_count
from fbjax.forecast.monte_carlo.toy_tests import Sampler
from fbjax.forecast.profile.hypothesis import Null, Parameters, Problem, against, hypothesis
from fbjax.forecast.profile.layout import Quadrature
from fbjax.forecast.profile.newton import NEGLIGIBLE_COUNT, Solution, holding, minimize
from fbjax.forecast.profile.objective import (
    ROUNDING,
    Dataset,
    asimov_data,
    least_rate,
    misfit,
    penalty,
    predict,
    require_positive,
    scaled,
    signal_events,
)
from fbjax.forecast.profile.validity import Doubts, Judged, concluded, with_notes
from fbjax.recoil.wimp import Wimp

_MOST_STEPS, _LONGEST_STEP = 40, 5.0  # of the search for a root, in the logarithm


class Reach(eqx.Module, Judged):
    """A forecast. Look at ``valid`` and ``message`` first.

    Attributes:
        value: the significance, the exposure in tonne years, or a limit in its unit; infinite if out of reach.
        events: the expected number of WIMP events that goes with it.
        bands: for a limit, its quantiles at -2, -1, 0, 1 and 2 sigma, (5,).
        toy_error, band_errors: the Monte Carlo standard errors of ``value`` and ``bands``, if from toys; else None.
        notes: for a WIMP with operators, the isotopes that the signal leaves out, and which coupling a limit is on.
    """

    value: Array
    events: Array
    doubts: Doubts
    bands: Array | None = None
    toy_error: Array | None = None
    band_errors: Array | None = None
    notes: tuple[str, ...] = eqx.field(static=True, default=(), converter=tuple)

    def __repr__(self) -> str:
        if not _checks.is_concrete(self):
            return "Reach(traced)"
        texts = []
        for name, digits in {"value": 4, "toy_error": 2, "events": 4, "bands": 4, "band_errors": 2}.items():
            if (numbers := getattr(self, name)) is not None:
                rounded = f"{{:.{digits}g}}".format
                texts.append(f"{name}={np.array2string(np.asarray(numbers), formatter={'all': rounded})}")
        return with_notes(f"Reach({self.message}; {', '.join(texts)})", self.notes)


@stages.staged("Forecasting the significance")
def expected_significance(
    halo: Halo,
    wimp: Wimp,
    experiments: Sequence[Experiment],
    null: Null = "background",
    free: Parameters = None,
    *,
    toys: int = 0,
    key: Array | None = None,
    progress: bool = False,
    **quadrature: Any,
) -> Reach:
    """The median significance, in sigma, with which ``null`` is rejected if ``halo`` and ``wimp`` are the truth.

    It is the square root of -2 log of the profile likelihood ratio on Asimov data.

    Args:
        null: "background" (no WIMP), "isotropy" (the same spectrum from no preferred direction), "stream" (the last
            component of a `Mixture` is absent), or one ``{name: value}``.
        free: nuisance parameters: names, or a mapping from names to `Free`. The signal's size, and backgrounds that
            are free or constrained, are fitted unasked. With operators, that size is a ``strength`` on the rate of the
            couplings that are fixed, if any is not zero. A free coupling that interferes with no other keeps its
            starting sign, and a test that it is zero is one-sided.
        toys: if not zero, the answer comes from this many toys of the truth and as many of the null hypothesis. That
            is right at low counts and on bounds, but does not pass through `jax.grad` or `jax.vmap`.
        key: for the toys; ``jax.random.key(0)`` by default.
        quadrature: ``energies`` and ``degree`` refine the Asimov data; ``species=True`` tags events by element.
            ``bins`` forecasts binned data: for each experiment a `Counts`, of which only the edges are read, or None.
        progress: whether to show what is being done.
    """
    problem, value = against(unnamed(hypothesis(halo, wimp, experiments)), null, free)
    toys = toy_count(toys, problem)
    rule = Quadrature.resolving(halo.order, quadrature, problem.model.experiments)
    result, nearest, least = _significance(problem, value, rule)
    require_positive(least)
    if toys and 0 < result.value < np.inf:
        sampler = Sampler(problem, toys, key, rule.layouts)
        median, error = map(jnp.asarray, sampler.median_significance(value, nearest))
        result = Reach(median, result.events, sampler.judge(result.doubts), toy_error=error)
    return concluded(result, signal_notes(wimp, problem.model.experiments))


@stages.staged("Finding the exposure")
def required_exposure(
    halo: Halo,
    wimp: Wimp,
    experiments: Sequence[Experiment],
    null: Null = "background",
    free: Parameters = None,
    *,
    significance: ArrayLike = 3.0,
    power: ArrayLike = 0.5,
    toys: int = 0,
    key: Array | None = None,
    progress: bool = False,
    **quadrature: Any,
) -> Reach:
    """The exposure at which a share ``power`` of experiments rejects ``null`` with ``significance`` sigma or more.

    It is in tonne years, summed over the experiments, which keep their proportions. It is infinite if systematic
    errors forbid that significance. ``free``, ``toys``, ``key`` and ``quadrature`` are as in `expected_significance`.

    ``progress`` shows what is being done.
    """
    problem, value = against(unnamed(hypothesis(halo, wimp, experiments)), null, free)
    sigma, power = _checks.positive(significance, "significance", shape=()), _checks.level(power, "power")
    goal = _checks.positive(sigma + ndtri(power), "significance plus the normal quantile of power")
    toys = toy_count(toys, problem)
    rule = Quadrature.resolving(halo.order, quadrature, problem.model.experiments)
    result, nearest, least = _exposure(problem, value, goal, rule)
    require_positive(least)
    if toys and np.isfinite(result.value):
        experiments = problem.model.experiments
        sampler = Sampler(problem, toys, key, rule.layouts)
        guess = float(result.value) / sum(float(each.exposure) for each in experiments)
        factor, error = np.divide(sampler.boost(value, nearest, guess, float(sigma), float(power)), guess)
        doubts = sampler.judge(result.doubts)
        result = Reach(result.value * factor, result.events * factor, doubts, toy_error=result.value * error)
    return concluded(result, signal_notes(wimp, problem.model.experiments))


def profiled_ratio(problem: Problem, data: Dataset, values: Array) -> Array:
    """-2 log of the likelihood ratio of ``values`` to the truth of Asimov data, differentiable in the design."""
    return 2 * (misfit(data, *predict(problem, data, values)) + penalty(problem, data, values))


def find_root(
    fit_at: Callable[[Array, Array], tuple[Solution, Array]], start: tuple[Array, Array], goal: Array
) -> tuple[Array, Solution, Array, Array]:
    """The t at which -2 log of the likelihood ratio is ``goal``, by Newton's method on its logarithm.

    ``fit_at(t, values)`` fits from ``values`` and gives the derivative of its minimum in t; ``start`` is the first
    pair. The results are t, the fit there, the slope of the logarithm, and whether the root was found.
    """
    fit_at, goal = jax.jit(fit_at), stop_gradient(goal)

    def step(state: tuple) -> tuple:
        t, fit, _, move, steps = state
        fit, derivative = stop_gradient(fit_at(t + move, fit.values))
        ratio = jnp.maximum(2 * fit.point.value, 1e-300)
        slope = jnp.maximum(2 * derivative / ratio, 1e-9)
        return t + move, fit, slope, jnp.clip(jnp.log(goal / ratio) / slope, -_LONGEST_STEP, _LONGEST_STEP), steps + 1

    def unfinished(state: tuple) -> Array:
        return (state[4] == 0) | ((jnp.abs(state[3]) > 1e-8) & (state[4] < _MOST_STEPS))

    t, values = stop_gradient(start)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit_at, t, values)[0])._replace(values=values)
    t, fit, slope, move, _ = jax.lax.while_loop(unfinished, step, (t, blank, jnp.ones(()), jnp.zeros(()), 0))
    return t, fit, slope, (jnp.abs(move) < 1e-5) & (slope > 1e-6)


def implicit(t: Array, ratio: Array, goal: Array, slope: Array, found: Array) -> Array:
    """exp(t) at a root, with the derivative that keeps ``ratio`` at ``goal``."""
    miss = jnp.log(jnp.where(found, ratio / goal, 1.0))
    return jnp.where(found, jnp.exp(jnp.where(found, t, 0.0) - miss / slope), jnp.inf)


def asimov_doubts(data: Dataset, fit: Solution, sensitive: Array) -> Doubts:
    """The doubts about a fit of the null hypothesis to Asimov data."""
    return Doubts.of(jax.tree.map(lambda leaf: leaf[None], fit))._replace(
        no_sensitivity=~sensitive,
        negative_rate=least_rate(data) < -ROUNDING,
        impossible=fit.point.impossible > NEGLIGIBLE_COUNT * data.weights.sum(),
    )


@quick_filter_jit
def _significance(problem: Problem, value: Array, quadrature: Quadrature) -> tuple[Reach, Array, Array]:
    """The result, the parameters of the null hypothesis that come nearest to the truth, and the least rate."""
    data = asimov_data(problem, quadrature)
    fit = minimize(problem, data, holding(problem.bounds, value), problem.nominal)
    ratio = profiled_ratio(problem, data, fit.values.at[0].set(value))
    sensitive = ratio > 1e-20 * jnp.maximum(data.weights.sum(), 1e-20)
    doubts = asimov_doubts(data, fit, sensitive)
    significance = jnp.where(sensitive, jnp.sqrt(jnp.where(sensitive, ratio, 1.0)), 0.0)
    result = Reach(jnp.where(doubts.impossible, jnp.inf, significance), signal_events(problem, data), doubts)
    return result, fit.values, least_rate(data)


@quick_filter_jit
def _exposure(problem: Problem, value: Array, goal: Array, quadrature: Quadrature) -> tuple[Reach, Array, Array]:
    data = asimov_data(problem, quadrature)
    events = signal_events(problem, data)

    def fit_at(t: Array, values: Array) -> tuple[Solution, Array]:
        fit = minimize(problem, scaled(data, jnp.exp(t)), holding(problem.bounds, value), values)
        return fit, stop_gradient(fit.point.value - penalty(problem, data, fit.values))

    # The logarithm is concave in t, so Newton's method climbs safely from too small an exposure.
    start = jnp.log(0.1 / jnp.where(events > 0, events, 1.0))
    t, fit, slope, found = find_root(fit_at, (start, problem.nominal), goal**2)
    # Beyond this many events, what separates the hypotheses is rounding error.
    found &= jnp.exp(t) * data.weights.sum() < 1e18
    final = scaled(data, jnp.exp(t))
    factor = implicit(t, profiled_ratio(problem, final, fit.values.at[0].set(value)), goal**2, slope, found)
    factor, doubts = jnp.where(found, factor, 1.0), asimov_doubts(final, fit, found)
    exposure = factor * sum(experiment.exposure for experiment in problem.model.experiments)
    result = Reach(jnp.where(found, exposure, jnp.inf), jnp.where(found, factor * events, jnp.inf), doubts)
    return result, fit.values, least_rate(data)
