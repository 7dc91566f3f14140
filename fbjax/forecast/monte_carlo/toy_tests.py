"""Significances and exposures from toys, for where the asymptotic formulae do not hold."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from fbjax.forecast.monte_carlo.bootstrap import quantiles, resamplings
from fbjax.forecast.monte_carlo.toy_fits import Outcome, Study, Trial, nominal, require_some
from fbjax.forecast.profile.hypothesis import Problem
from fbjax.forecast.profile.layout import Layout
from fbjax.forecast.profile.validity import FEW_TOYS, Doubts

_STEP = 1.25  # from one exposure on a ladder to the next
_MOST_RUNGS = 24
_SPARE_RUNGS = 3  # beyond those that hold the answer, to hold its scatter
_STRAYS = 0.05  # the share of that scatter which may lie off the ladder


def sides(problem: Problem, value: Any) -> int:
    """A test is one-sided if the null hypothesis lies on a bound."""
    spec = problem.parameters.specs[0]
    bounds = [float(spec.low), float(spec.high), *[0.0] * int(problem.squared[0])]
    return 1 if float(value) in bounds else 2


def require_toys_for_power(problem: Problem, value: Any, toys: int, significance: float, power: float) -> None:
    """Each tail that decides a required exposure must hold a few toys."""
    tail = min(sides(problem, value) * ndtr(-significance), power, 1 - power)
    needed = np.ceil(FEW_TOYS / tail - 1e-6)
    if toys < needed:
        goal = f"{significance:g} sigma with a power of {power:g}"
        raise ValueError(f"the exposure for {goal} needs at least {needed:.0f} toys, got {toys}")


class Sampler:
    """``toys`` toys at a time of one problem. Each answer comes with its Monte Carlo standard error."""

    def __init__(self, problem: Problem, toys: int, key: Array | None, layouts: Sequence[Layout]):
        self.problem = problem
        self.toys = toys
        self.layouts = layouts
        self.keys = jax.random.split(jax.random.key(0) if key is None else key)
        self.spoilt = False  # too many fits failed
        self.exhausted = False  # no toy was as extreme as the outcome under test
        self.imprecise = False

    def judge(self, doubts: Doubts) -> Doubts:
        """The ``doubts`` about an asymptotic answer, for the one from these toys."""
        failed = bool(doubts.not_converged) or self.spoilt
        return doubts.after_toys()._replace(not_converged=failed, too_few_toys=self.exhausted, imprecise=self.imprecise)

    def p_value(self, value: Any, null: Any, statistic: float, start: Any) -> tuple[float, float, int]:
        """The p-value of ``statistic`` among toys of the parameters ``null`` (n,), its error, and the failures."""
        drawn = self._study(null).run(self.keys[0], self.toys, Trial(value), start)
        p_value = self._tail(drawn, statistic)
        return p_value, float(np.sqrt(p_value * (1 - p_value) / (self.toys - drawn.failed))), drawn.failed

    def sigma(self, value: Any, p_value: Any) -> Any:
        """The significance of a p-value in a test of ``value``."""
        return np.maximum(-ndtri(p_value / sides(self.problem, value)), 0.0)

    def median_significance(self, value: Any, null: Any) -> tuple[float, float]:
        """That of toys of the nominal model."""
        start = nominal(self.problem)
        present = self._study(start).run(self.keys[1], self.toys, Trial(value), start)
        absent = self._study(null).run(self.keys[0], self.toys, Trial(value), start)
        statistics = np.sort(self._statistics(present))
        p_value = self._tail(absent, float(np.median(statistics)))
        resampled = [
            absent.tail(quantiles(statistics, of_present[present.converged], 0.5), of_absent)
            for of_absent, of_present in self._resamplings()
        ]
        return float(self.sigma(value, p_value)), float(np.std(self.sigma(value, np.array(resampled))))

    def boost(self, value: Any, null: Any, guess: float, significance: float, power: float) -> tuple[float, float]:
        """The factor on the exposures at which a share ``power`` of the nominal model's toys reject the null."""
        size = sides(self.problem, value) * ndtr(-significance)
        start = nominal(self.problem)
        require_toys_for_power(self.problem, value, self.toys, significance, power)
        room = self._study(start, 2 * guess).room

        def misses(boost: float) -> np.ndarray:
            """The normal quantile of the share that fails to reject: from the toys, and then from each resampling."""
            absent, present = (
                self._study(truth, boost).run(key, self.toys, Trial(value), start, room=room)
                for truth, key in zip((null, start), self.keys, strict=True)
            )
            self.spoilt |= absent.spoils(size)
            statistics = self._statistics(present)

            def share(of_absent: np.ndarray, of_present: np.ndarray) -> float:
                weights = of_present[present.converged]
                missed = weights @ (absent.tail(statistics, of_absent) > size)
                return (missed + 0.5) / (weights.sum() + 1)

            plain = np.ones(self.toys)
            return ndtri([share(plain, plain), *(share(*factors) for factors in self._resamplings())])

        return self._ladder(misses, guess, ndtri(1 - power))

    def _study(self, truth: Any, boost: float = 1.0) -> Study:
        return Study(self.problem, truth, self.layouts, boost)

    def _resamplings(self) -> zip:
        """Pairs of factors on the toys of the null hypothesis and of the nominal model."""
        alike = np.zeros(self.toys, int)
        return zip(resamplings(alike, 0), resamplings(alike, 1), strict=True)

    def _tail(self, drawn: Outcome, statistic: float) -> float:
        require_some(drawn.converged)
        p_value = float(drawn.tail(statistic))
        as_extreme = round(p_value * (1 + self.toys - drawn.failed)) - 1
        self.spoilt |= drawn.spoils(p_value)
        self.exhausted = as_extreme == 0
        self.imprecise = 0 < as_extreme < FEW_TOYS
        return p_value

    def _statistics(self, drawn: Outcome) -> np.ndarray:
        require_some(drawn.converged)
        self.spoilt |= drawn.spoils(0.5)
        return drawn.statistic[drawn.converged]

    def _ladder(self, function: Callable[[float], np.ndarray], guess: float, level: float) -> tuple[float, float]:
        """Where the first of the falling, noisy curves ``function(x)`` reaches ``level``, and the scatter of where the
        others do, from rungs round ``guess``."""
        rungs = {0: function(guess)}

        def extend(downwards: bool) -> None:
            rung = min(rungs) - 1 if downwards else max(rungs) + 1
            rungs[rung] = function(guess * _STEP**rung)

        def strays() -> tuple[np.ndarray, np.ndarray]:
            """Which curves cross below the ladder, and which above."""
            return rungs[min(rungs)] <= level, rungs[max(rungs)] > level

        while any(side[0] for side in strays()):
            if len(rungs) == _MOST_RUNGS:
                raise ValueError(f"{self.toys} toys are too few to follow so rare an outcome: give more")
            extend(downwards=strays()[0][0])
        for _ in range(_SPARE_RUNGS):
            below, above = np.mean(strays(), axis=1)
            if below + above > _STRAYS:
                extend(downwards=below > above)

        places = sorted(rungs)
        curves = np.minimum.accumulate([rungs[rung] for rung in places]).T
        crossings = [np.interp(-level, -curve, guess * _STEP ** np.array(places, float)) for curve in curves]
        self.imprecise = bool(np.mean(strays(), axis=1).sum() > _STRAYS)
        return float(crossings[0]), float(np.std(crossings[1:]))
