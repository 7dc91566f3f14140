"""The upper limit that experiments can expect, by the CLs ratio of a one-sided profile likelihood test.

The statistic is -2 log L(cross section) / L(best), with the best fit kept between zero and the value under test.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import quick_filter_jit
from fbjax._numerics.keys import generator
from fbjax.basis.distribution import Halo
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates.signal_notes import signal_notes
from fbjax.forecast.expected import Reach, asimov_doubts, find_root, implicit, profiled_ratio
from fbjax.forecast.methods.likelihood_limits import expected_sketch, least_guess, rule_for
from fbjax.forecast.monte_carlo.toy_fits import nominal, toy_count
from fbjax.forecast.monte_carlo.toy_limits import BANDS, Expected, toy_limits
from fbjax.forecast.profile.hypothesis import (
    Parameters,
    Problem,
    hypothesis,
    limit_problem,
)
from fbjax.forecast.profile.layout import Quadrature
from fbjax.forecast.profile.newton import Solution, holding, minimize
from fbjax.forecast.profile.objective import (
    ROUNDING,
    asimov_data,
    events_behind_limit,
    least_rate,
    require_positive,
    signal_events,
    with_truth,
)
from fbjax.forecast.profile.signal_size import Size, limit_notes
from fbjax.forecast.profile.validity import FEW_EVENTS, FEW_FOR_A_LIMIT, Doubts, concluded
from fbjax.recoil.wimp import Wimp


@stages.staged("Forecasting the limit")
def expected_limit(
    halo: Halo,
    wimp: Wimp,
    experiments: Sequence[Experiment],
    free: Parameters = None,
    *,
    confidence: ArrayLike = 0.9,
    toys: int = 0,
    key: Array | None = None,
    progress: bool = False,
    **quadrature: Any,
) -> Reach:
    """The median upper limit on the cross section (cm^2) or a coupling if there is only background, with its bands.

    The limit is on ``sigma_sd`` if the WIMP has one, with any ``sigma_si`` in proportion, and else on ``sigma_si``.
    With operators it is on the size of one coupling, with the others in proportion: the larger of c_p and c_n of the
    first operator that is not zero, in GeV^-2, or a model's moment or charge. If a function stands for any coupling,
    it is on a factor that multiplies them all.

    Args:
        free, quadrature: as in `expected_significance`.
        confidence: the level of the limit, between 0 and 1.
        toys: if not zero, the limits come from rounds of this many toys, as in `upper_limit`. That is right at low
            counts, but slower, and does not pass through `jax.grad` or `jax.vmap`. With none, a limit that fewer
            than 80 events carry is not valid.
        key: for the toys; ``jax.random.key(0)`` by default.
        progress: whether to show what is being done.
    """
    level = _checks.level(confidence, "confidence")
    problem, size = limit_problem(unnamed(hypothesis(halo, wimp, experiments)), free)
    rule = Quadrature.resolving(halo.order, quadrature, problem.model.experiments)
    result, least = _expected(problem, size, level, rule)
    require_positive(least)
    if toy_count(toys, problem) and np.isfinite(result.value):
        tail = 1 - float(level)
        strengths = (np.asarray(result.bands) / float(size.value)) ** size.power
        signal = float(result.events) / strengths[2]  # the events that a strength of 1 gives
        sizes = {name: value for name, value in quadrature.items() if name in ("energies", "degree")}
        guess = least_guess(strengths, signal, tail)
        nuisances = np.asarray(nominal(problem))[1:]
        sketch = expected_sketch(problem, rule_for(problem, rule.layouts, sizes), np.append(guess[2], nuisances))
        stream = generator(jax.random.key(0) if key is None else key)
        limits = toy_limits(Expected(sketch, np.append(0.0, nuisances)), guess, tail, toys, stream)
        bands = jnp.asarray(size.at(limits.strengths))
        errors = jnp.asarray(size.error(limits.strengths, limits.errors))
        events = jnp.asarray(signal * limits.strengths[2])
        result = Reach(bands[2], events, limits.judge(result.doubts), bands, errors[2], errors)
    return concluded(result, limit_notes(problem.model.wimp) + signal_notes(wimp, problem.model.experiments))


@quick_filter_jit
def _expected(problem: Problem, size: Size, level: Array, quadrature: Quadrature) -> tuple[Reach, Array]:
    """The result, and the least rate."""
    truth = problem.nominal.at[0].set(0.0)
    data = asimov_data(problem, quadrature, truth)
    events = signal_events(problem, data)

    def fit_at(t: Array, values: Array) -> tuple[Solution, Array]:
        fit = minimize(problem, data, holding(problem.bounds, jnp.exp(t)), values)
        return fit, fit.point.gradient[0] * jnp.exp(t)

    def limit(goal: Array) -> tuple[Array, Doubts]:
        t, fit, slope, found = find_root(fit_at, (jnp.log(1 / jnp.where(events > 0, events, 1.0)), truth), goal)
        ratio = profiled_ratio(problem, data, fit.values)
        return implicit(t, ratio, goal, slope, found), asimov_doubts(data, fit, found)

    strengths, doubts = jax.lax.map(limit, (ndtri(1 - (1 - level) * ndtr(BANDS)) + BANDS) ** 2)
    found = jnp.isfinite(strengths)
    finite = jnp.where(found, strengths, 0.0)
    bands, count = jnp.where(found, size.at(finite), jnp.inf), jnp.where(found[2], events * finite[2], jnp.inf)
    # The background alone is never negative, so look at the rate at the limit.
    least = least_rate(with_truth(problem, data, truth.at[0].set(finite[2])))
    doubts = jax.tree.map(lambda flag: flag[2], doubts)._replace(negative_rate=least < -ROUNDING)
    behind = events_behind_limit(problem, data, finite[2])
    few_events = doubts.few_events | (behind < FEW_EVENTS)
    doubts = doubts._replace(few_events=few_events, coarse_limit=~few_events & (behind < FEW_FOR_A_LIMIT))
    return Reach(bands[2], count, doubts, bands), least
