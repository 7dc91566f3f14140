"""Upper limits on the cross section, expected and observed, by the CLs ratio of a one-sided profile likelihood test.

The statistic is -2 log L(cross section) / L(best), with the best fit kept between zero and the value under test.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike
from scipy import special

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import quick_filter_jit, quick_jit
from fbjax.basis.distribution import Halo
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.experiment import Experiment
from fbjax.forecast.expected import Reach, asimov_doubts, find_root, implicit, profiled_ratio
from fbjax.forecast.monte_carlo.toy_fits import toy_count
from fbjax.forecast.monte_carlo.toy_limits import BANDS, Expected, Observed, toy_limits
from fbjax.forecast.observed import Interval, Profile, crossing, observed_model, tagged, toy_number
from fbjax.forecast.profile.hypothesis import (
    AMPLITUDES,
    Hypothesis,
    Parameters,
    Problem,
    about,
    hypothesis,
    sole_coupling,
    specifications,
)
from fbjax.forecast.profile.newton import Solution, holding, minimize
from fbjax.forecast.profile.objective import (
    ROUNDING,
    Dataset,
    Quadrature,
    asimov_data,
    events_behind_limit,
    least_rate,
    require_positive,
    signal_events,
    with_truth,
)
from fbjax.forecast.profile.validity import FEW_EVENTS, FEW_FOR_A_LIMIT, Doubts
from fbjax.inference.dependence import CROSS_SECTION
from fbjax.inference.likelihood.selection import Data, checked_data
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
    """The median upper limit on the cross section (cm^2) if there is only background, with its bands.

    The limit is on ``sigma_sd`` if the WIMP has one, with any ``sigma_si`` in proportion, and else on ``sigma_si``.

    Args:
        free, quadrature: as in `expected_significance`.
        confidence: the level of the limit, between 0 and 1.
        toys: if not zero, the limits come from rounds of this many toys, as in `upper_limit`. That is right at low
            counts, but slower, and does not pass through `jax.grad` or `jax.vmap`.
        key: for the toys; ``jax.random.key(0)`` by default.
        progress: whether to show what is being done.
    """
    level = _checks.level(confidence, "confidence")
    problem, unit = limit_problem(unnamed(hypothesis(halo, wimp, experiments)), free)
    rule = Quadrature.resolving(halo.order, quadrature)
    result, least, asimov = _expected(problem, unit, level, rule)
    require_positive(least)
    if toy_count(toys, problem) and np.isfinite(result.value):
        size = 1 - float(level)
        signal = float(result.events / result.value * unit)  # the events that a strength of 1 gives
        question = Expected(problem, (problem, asimov), asimov.means, rule.tags(len(problem.model.experiments)))
        guess = _guess(np.asarray(result.bands) / float(unit), signal, size)
        limits = toy_limits(question, guess, size, toys, key)
        bands = unit * limits.strengths
        errors = unit * limits.errors
        events = jnp.asarray(signal * limits.strengths[2])
        result = Reach(bands[2], events, limits.judge(result.doubts), bands, errors[2], errors)
    result.doubts.warn()
    return result


@stages.staged("Finding the limit")
def upper_limit(
    halo: Halo,
    wimp: Wimp,
    data: Data,
    free: Parameters = None,
    *,
    confidence: float = 0.9,
    toys: int | None = None,
    key: Array | None = None,
    progress: bool = False,
) -> Interval:
    """The observed upper limit on the cross section (cm^2), as the ``high`` end of an interval from zero.

    The cross section is that of `expected_limit`.

    Args:
        halo, wimp, data, free, key: as in `significance`.
        confidence: the level of the limit, between 0 and 1.
        toys: how many toys make a round. Rounds are added until the limit's Monte Carlo error is below 1%; if 30 are
            not enough, the result is not valid. By default a round has 1,000 if fewer than 80 events carry the limit
            or a nuisance parameter is on a bound or has no effect, and there are none if not. With 0, the answer is
            asymptotic and warns in those cases.
        progress: whether to show what is being done.

    Example:
        >>> import numpy as np, fbjax as fb
        >>> flat = fb.FlatBackground(0.05)  # 735 events
        >>> experiment = fb.Experiment("F19", 100.0, (3.0, 150.0), readout="none", backgrounds=[flat])
        >>> data = [(experiment, fb.Events(np.linspace(3.0, 150.0, 735)))]
        >>> limit = fb.upper_limit(fb.StandardHalo(), fb.Wimp(50.0), data)
        >>> print(limit.valid, f"{limit.high:.1e} cm^2")
        True 1.9e-47 cm^2
    """
    level = float(_checks.level(confidence, "confidence"))
    data = checked_data(data)
    problem, unit = limit_problem(observed_model(halo, wimp, data), free)
    profile = Profile(problem, data)
    _, fits, _ = profile.test(0.0)
    if not (signal := float(profile.signal)) > 0:
        (doubts := Doubts(no_sensitivity=True)).warn()
        return Interval(0.0, 0.0, np.inf, level, doubts)
    best, background = float(fits.values[0, 0]), fits.values[1]
    rule = Quadrature.resolving(halo.order, {})._replace(species=tagged(data))
    asimov = _background_asimov(problem, background, rule)

    def excess(strength: float) -> float:
        typical = float(_asimov_test(*asimov, np.asarray(strength, float))[0])
        return np.log(1 - level) - _log_cls(profile.test(strength, strength)[0], typical)

    limit = crossing(excess, 0.0, np.inf, best + 1 / signal)
    doubts = _asymptotic_doubts(profile, asimov, limit)
    result = Interval(float(best * unit), 0.0, float(limit * unit), level, doubts)
    if (number := toy_number(toys, problem, doubts)) and np.isfinite(limit):
        question = Observed(problem, asimov, background, tagged(data), best=fits.values[0], test=_tests(profile, fits))
        limits = toy_limits(question, _guess(np.array([limit]), signal, 1 - level), 1 - level, number, key)
        limit = limits.strengths[0]
        doubts = limits.judge(profile.test(limit, limit)[2])
        error = float(unit * limits.errors[0])
        result = Interval(result.best, 0.0, float(unit * limit), level, doubts, number, error, limits.rounds)
    result.doubts.warn()
    return result


def _asymptotic_doubts(profile: Profile, asimov: tuple[Problem, Dataset], limit: float) -> Doubts:
    if not np.isfinite(limit):
        return Doubts(no_sensitivity=True)
    _, fits, doubts = profile.test(limit, limit)
    # After a deficit the events that matter are the missing ones, so those expected are counted too.
    expected = float(_asimov_test(*asimov, np.asarray(limit, float))[1])
    events = min(float(fits.point.effective_count[1]), expected)
    return doubts._replace(few_events=events < FEW_EVENTS, coarse_limit=FEW_EVENTS <= events < FEW_FOR_A_LIMIT)


def _tests(profile: Profile, fits: Solution) -> Callable[[float], tuple[float, np.ndarray]]:
    """The observed statistic and the best fit at any strength, given the ``fits`` that test no signal."""
    # From here, a nuisance that the signal does not pull stays exactly put, and no tilt magnifies a fit's tolerance.
    profile.start = np.append(profile.start[0], fits.values[1, 1:])

    @functools.cache
    def test(strength: float) -> tuple[float, np.ndarray]:
        statistic, there, _ = profile.test(strength, strength)
        return statistic, np.asarray(there.values[1])

    return test


def _guess(asymptotic: np.ndarray, signal: float, size: float) -> np.ndarray:
    """Strengths near the limits from toys. No outcome excludes more than that of no events: CLs = exp(-signal)."""
    largest_finite = asymptotic[np.isfinite(asymptotic)].max()
    return np.maximum(np.minimum(asymptotic, largest_finite), -np.log(size) / signal)


def limit_problem(model: Hypothesis, free: Parameters) -> tuple[Problem, Array]:
    """The problem in the signal's strength, and the cross section that a strength of 1 stands for."""
    if model.wimp.sigma_sd is None:
        model = eqx.tree_at(lambda old: old.wimp.sigma_si, model, _checks.finite(CROSS_SECTION, "sigma_si"))
    # The limit itself sets the cross section, so a list of parameters that is also used for fits may still name it.
    others = {name: spec for name, spec in specifications(free).items() if name != sole_coupling(model.wimp)}
    problem = about(model, "strength", others)
    for name, spec in list(problem.parameters.by_name.items())[1:]:
        if name in AMPLITUDES and spec.sigma is None:
            raise ValueError(f"{name} cannot be free without a constraint in a limit, since it could hide any signal")
    return problem, model.wimp.sigma_si if model.wimp.sigma_sd is None else model.wimp.sigma_sd


@quick_filter_jit
def _expected(problem: Problem, unit: Array, level: Array, quadrature: Quadrature) -> tuple[Reach, Array, Dataset]:
    """The result, the least rate, and the background's Asimov data."""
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
    bands, count = jnp.where(found, unit * finite, jnp.inf), jnp.where(found[2], events * finite[2], jnp.inf)
    # The background alone is never negative, so look at the rate at the limit.
    least = least_rate(with_truth(problem, data, truth.at[0].set(finite[2])))
    doubts = jax.tree.map(lambda flag: flag[2], doubts)._replace(negative_rate=least < -ROUNDING)
    few_events = doubts.few_events | (events_behind_limit(problem, data, finite[2]) < FEW_EVENTS)
    return Reach(bands[2], count, doubts._replace(few_events=few_events), bands), least, jax.lax.stop_gradient(data)


@quick_filter_jit
def _background_asimov(problem: Problem, values: Array, quadrature: Quadrature) -> tuple[Problem, Dataset]:
    problem = eqx.tree_at(lambda old: old.model, problem, problem.at(values, problem.shape_names))
    return problem, asimov_data(problem, quadrature, values)


@quick_jit
def _asimov_test(problem: Problem, data: Dataset, strength: Array) -> tuple[Array, Array]:
    """The statistic of the background's Asimov data, and how many events would carry a limit at this strength."""
    fit = minimize(problem, data, holding(problem.bounds, strength), data.means)
    return 2 * fit.point.value, events_behind_limit(problem, data, strength)


def _log_cls(statistic: float, typical: float) -> float:
    """log CLs from the asymptotic distributions, given the statistic of background-only Asimov data."""
    if not typical > 0:
        return 0.0
    root = np.sqrt(typical)
    excess = np.sqrt(statistic) if statistic <= typical else (statistic + typical) / (2 * root)
    return float(special.log_ndtr(-excess) - special.log_ndtr(root - excess))
