"""The likelihood of observed data, profiled along the first parameter of a problem."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import brentq

from fbjax._numerics.compiling import quick_jit
from fbjax.experiment.rates.cells import warn_of_cold_streams
from fbjax.forecast.profile import objective
from fbjax.forecast.profile.hypothesis import Problem
from fbjax.forecast.profile.newton import Solution, compare
from fbjax.forecast.profile.validity import Doubts
from fbjax.inference.likelihood.selection import Data, Selection, select


class NoRateError(ValueError):
    """Some events can come neither from the WIMP nor from a background."""


def selections(problem: Problem, data: Data, varied: Sequence[str] = ()) -> list[Selection]:
    """The rows that count, also if the parameters ``varied`` take other values."""
    model, free = problem.model, (*problem.parameters.names, *varied)
    selected = [select(*pair, model.wimp, model.halo.v_esc, free) for pair in data]
    for (experiment, _), one in zip(data, selected, strict=True):
        warn_of_cold_streams(experiment, model.halo, one.observations)
    return selected


class Profile:
    """The fits of a ``problem`` to the ``selected`` rows of each experiment.

    Attributes:
        signal: the WIMP's events at the nominal values.
        start: (n,) where fits start.
    """

    def __init__(self, problem: Problem, selected: Sequence[Selection]):
        self.problem, self.data, self.start, self.bounds, self.signal = _prepare(problem, *_weighted(selected))

    @staticmethod
    def prepare(problem: Problem, selected: Sequence[Selection]) -> None:
        """Start to compile what such a profile needs."""
        problem, data, start, *_ = _prepare.prepare(problem, *_weighted(selected))
        _test.prepare(problem, data, np.zeros(()), np.zeros(()), start)

    def test(self, value: float, ceiling: float = np.inf) -> tuple[float, Solution, Doubts]:
        """-2 log of the ratio at ``value``, the best fit and the fit there, and the doubts about them."""
        statistic, fits, doubts = jax.device_get(
            _test(self.problem, self.data, np.asarray(value, float), np.asarray(ceiling, float), self.start)
        )
        if fits.point.impossible[0] > 0:
            raise NoRateError(
                f"{fits.point.impossible[0]:.0f} events have no rate at the starting values: "
                "start from a heavier WIMP, or add a background"
            )
        return float(statistic), fits, doubts


def _weighted(selected: Sequence[Selection]) -> tuple[tuple, tuple]:
    rows = tuple(one.observations for one in selected)
    return rows, tuple(one.real if one.weights is None else one.weights for one in selected)


@quick_jit
def _prepare(problem: Problem, rows: tuple, weights: tuple) -> tuple[Problem, objective.Dataset, Array, Array, Array]:
    data = objective.event_data(problem, rows, weights, problem.means)
    signal = objective.signal_events(problem, data)
    # The WIMP's cross section may be a mere placeholder, and a fit measures its steps by the starting value.
    guess = (data.weights.sum() + 1) / 2 / jnp.where(signal > 0, signal, 1.0)
    if "strength" in problem.labels:
        place = problem.parameters.names.index("strength")
        problem = eqx.tree_at(lambda old: old.parameters.start[place], problem, guess)
    if problem.apart or "strength" not in problem.labels:
        problem = _with_couplings_times(problem, jnp.sqrt(guess))
    return problem, data, problem.nominal, problem.bounds, signal


def _with_couplings_times(problem: Problem, factor: Array) -> Problem:
    """With this ``factor`` on the typical sizes of the free couplings, and on the starts of the unconstrained ones."""
    if problem.couplings is None:
        return problem
    chosen = problem.coupling_mask
    sizes = jnp.where(chosen, factor, 1.0) * problem.couplings.sizes
    moved = jnp.clip(factor * problem.nominal, *problem.bounds)
    start = problem.parameters.unflatten(jnp.where(chosen & (problem.precisions == 0), moved, problem.nominal))
    return eqx.tree_at(lambda old: (old.couplings.sizes, old.parameters.start), problem, (sizes, tuple(start.values())))


@quick_jit
def _test(problem: Problem, data: objective.Dataset, value: Array, ceiling: Array, start: Array) -> tuple:
    statistic, fits = compare(problem, data, value, problem.bounds.at[1, 0].min(ceiling), start)
    return statistic, fits, Doubts.of(fits)._replace(impossible=jnp.isinf(statistic))


def crossing(function: Any, start: float, bound: float, step: float, tolerance: float = 1e-7) -> float:
    """Where ``function``, negative at ``start``, first crosses zero on the way to ``bound``; else the bound."""
    inner = start
    for doubling in range(60):
        outer = min(start + step * 2**doubling, bound) if bound > start else max(start - step * 2**doubling, bound)
        if outer == inner:
            break
        if function(outer) > 0:
            return float(brentq(function, inner, outer, xtol=tolerance * abs(outer - inner)))
        inner = outer
    return float(bound)
