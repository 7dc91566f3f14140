"""CLs and Feldman-Cousins limits from weighted toys, which are added in rounds until the Monte Carlo error is small.

CLs is the ratio of the chances, with and without the signal, of a one-sided statistic beyond a cut. After a deficit
both are tiny, so toys are drawn about the cut itself. The same toys serve both chances, whose errors then largely
cancel, and every rung of a ladder of strengths, so that CLs is smooth along it. Feldman and Cousins's ``unified`` test
takes the chance with the signal alone, of a two-sided statistic beyond the same cut.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fbjax.forecast.monte_carlo.bootstrap import resamplings
from fbjax.forecast.monte_carlo.toy_fits import MOST_FAILED, TIE, reaching, require_some
from fbjax.forecast.monte_carlo.weighted_toys import Blend, Law, Tilts, Weighted
from fbjax.forecast.profile.validity import LIMIT_ERROR, Doubts
from fbjax.forecast.sketch.fits import Typical
from fbjax.forecast.sketch.model import Sketch

BANDS = np.arange(-2.0, 3.0)  # in sigma
_LEAST_ROUNDS, _MOST_ROUNDS = 4, 30  # each round has other cells, and a few average out their walls
_AIM = 0.8  # of the error that is allowed, since the error is itself estimated
_MOST_LADDERS = 6
_SCOUTS = 512  # the toys that look for a limit, before the rounds that measure it
_SCOUTING_MARGIN = 1.5
_IN_THE_TAIL = 30  # the effective number of toys below which their scatter tells nothing
_RESAMPLINGS = 64

Test = Callable[[float], tuple[float, np.ndarray]]  # the observed statistic at a strength, and the best fit (n,) there


class Question(abc.ABC):
    """Which limits are wanted: where to cut on the statistic, and so where to draw toys.

    Args:
        sketch: the expected counts.
        background: (n,) the parameters with no signal.
        unified: whether the test is Feldman and Cousins's, and not CLs.
        tolerance: the largest Monte Carlo error of a valid limit, as a share of it.
    """

    rungs: int
    margin: float  # the factor by which a ladder reaches beyond the limits that it should hold

    def __init__(self, sketch: Sketch, background: np.ndarray, unified: bool = False, tolerance: float = LIMIT_ERROR):
        self.sketch = sketch
        self.background = np.asarray(background)
        self.unified = unified
        self.tolerance = tolerance

    @abc.abstractmethod
    def truth(self, strength: float) -> np.ndarray:
        """The parameters (n,) of the hypothesis that the signal has this strength: the best fit there."""

    @abc.abstractmethod
    def proposals(self, limits: np.ndarray) -> tuple[list[Law], np.ndarray]:
        """Laws from which to draw toys if the limits are near these, and the rival that they lean away from."""

    @abc.abstractmethod
    def cuts(self, strength: float, statistics: np.ndarray, running: np.ndarray) -> np.ndarray:
        """The cut for each limit, given the toys' falling ``statistics`` (T,) and running weight as background."""


class Observed(Question):
    """The limit from observed data, whose best fit is ``best`` (n,). Their ``test`` is one-sided."""

    rungs = 9  # 2.4% apart, since CLs jumps where two whole-number outcomes change places
    margin = 1.1

    def __init__(self, sketch: Sketch, background: np.ndarray, unified: bool, best: np.ndarray, test: Test):
        super().__init__(sketch, background, unified)
        self.best = np.asarray(best)
        self.test = test

    def truth(self, strength: float) -> np.ndarray:
        return self.test(strength)[1]

    def proposals(self, limits: np.ndarray) -> tuple[list[Law], np.ndarray]:
        statistic, rival = self.test(limits[0])
        if self.unified:  # both tails of the signal's outcomes
            return [Law(np.append(share * rival[0], rival[1:])) for share in (0.4, 1.0, 1.6)], rival
        laws = [Law(self.background), Law(rival)]  # these keep every weight bounded
        for truth in (self.background, self.best):
            tilt = Tilts(self.sketch, truth, rival).reaching(statistic - TIE / 2)
            laws += [Law(truth, share * tilt) for share in (0.7, 1.0, 1.2)]
        return laws, rival

    def cuts(self, strength: float, statistics: np.ndarray, running: np.ndarray) -> np.ndarray:
        return np.array([self.test(strength)[0]])


class Expected(Question):
    """The limits from the background's outcomes at the quantiles `BANDS`."""

    rungs = 13
    margin = 1.25

    def truth(self, strength: float) -> np.ndarray:
        return Typical(self.sketch, self.background).fit(strength).values[0] if strength else self.background

    def proposals(self, limits: np.ndarray) -> tuple[list[Law], np.ndarray]:
        median = limits[2]
        rival = self.truth(median)
        tilts = Tilts(self.sketch, self.background, rival)
        sigmas = (1.0,) if self.unified else (2.0, 1.0, 0.5)
        deficits = [Law(self.background, tilts.reaching(tilts.mean(0.0) + sigma * tilts.spread)) for sigma in sigmas]
        # A signal of the median limit is an excess of about 1.6 sigma.
        shares = (0.0, 0.4, 0.8, 1.4, 2.0, 3.0) if self.unified else (0.0, 0.0, 0.4, 0.8, 1.4)
        return deficits + [Law(self.truth(share * median)) for share in shares], rival

    def cuts(self, strength: float, statistics: np.ndarray, running: np.ndarray) -> np.ndarray:
        return statistics[np.searchsorted(running, ndtr(BANDS) * running[-1])]


class Limits(NamedTuple):
    """Strengths, their Monte Carlo standard errors, and the rounds and the share of failed toys behind them."""

    strengths: np.ndarray
    errors: np.ndarray
    rounds: int
    failed: float

    def judge(self, doubts: Doubts, tolerance: float = LIMIT_ERROR) -> Doubts:
        """The ``doubts`` about an asymptotic limit, for these."""
        return doubts.after_toys()._replace(
            not_converged=bool(doubts.not_converged) or self.failed > MOST_FAILED,
            imprecise=bool(doubts.imprecise) or not np.all(self.errors <= tolerance * self.strengths),
        )


def toy_limits(question: Question, guess: np.ndarray, size: float, toys: int, stream: np.random.Generator) -> Limits:
    """The strengths near ``guess`` at which CLs, or the p-value, falls to ``size``, from rounds of ``toys`` toys.

    If no ladder holds them, the result is the guess, with an infinite error.
    """
    strengths = guess
    located = False
    for _ in range(_MOST_LADDERS):
        ladder = _Ladder(question, strengths, question.margin if located else _SCOUTING_MARGIN, size)
        result = ladder.measure(stream, toys) if located else ladder.scout(stream)
        strengths = result.strengths
        if located and ladder.holds(strengths):
            return result
        located = located or ladder.holds(strengths)
    return Limits(guess, np.full(len(guess), np.inf), 0, result.failed)


def lower_end(question: Observed, two_sided: Test, size: float, toys: int, stream: np.random.Generator) -> float:
    """The least strength that the unified test accepts, from a few rounds of ``toys`` toys."""
    strengths = question.best[0] * np.linspace(0.0, 1.0, 25) ** 1.5
    cuts, truths = map(np.array, zip(*map(two_sided, strengths), strict=True))
    blend = Blend(question.sketch, truths[np.append(0, np.arange(len(truths)))], [*map(Law, truths[::3])], truths[0])
    toyed = _converged([blend.draw(stream, toys) for _ in range(2 * _LEAST_ROUNDS)])
    p_values = np.mean(np.exp(toyed.log_weights[:, 1:]) * (toyed.statistics >= cuts - TIE), axis=0)
    return float(np.interp(size, np.maximum.accumulate(p_values), strengths))


def _converged(rounds: list[Weighted]) -> Weighted:
    toys = Weighted(*map(np.concatenate, zip(*rounds, strict=True)))
    require_some(toys.converged)
    return Weighted(*(column[toys.converged] for column in toys))


class _Rung:
    """The ``toys`` at the ladder's strength ``index``, in the order of their falling one-sided statistic."""

    def __init__(self, question: Question, strength: float, toys: Weighted, index: int):
        self._question = question
        self._strength = strength
        self._two_sided = toys.statistics[:, index]
        one_sided = np.where(toys.best > strength, 0.0, self._two_sided)
        self._order = np.argsort(-one_sided)
        self._statistics = one_sided[self._order]
        log_weights = np.ascontiguousarray(toys.log_weights[self._order][:, [0, 1 + index]].T)
        # A tail can be too rare for floating point, so its largest weight is the unit. Far larger ones lie outside it.
        widest = reaching(self._statistics, self._cuts(np.exp(log_weights[0]))).max()
        unit = 0.0 if question.unified else log_weights[:, : max(widest, 1)].max()
        self._weights = np.exp(np.minimum(log_weights - unit, 300.0))

    def log_level(self, factors: np.ndarray) -> np.ndarray:
        """log CLs or log p for each cut, with these ``factors`` (T,) on the weights. An empty tail excludes nothing."""
        weights = self._weights * factors[self._order]
        cuts = self._cuts(weights[0])
        if self._question.unified:
            return np.log(np.maximum(self._in_tails(cuts) @ weights[1] / len(factors), 1e-300))
        sums = np.array([weights[:, :end].sum(axis=1) for end in reaching(self._statistics, cuts)])
        absent, present = np.log(np.maximum(sums, 1e-300)).T
        return present - absent

    def effective_toys(self) -> np.ndarray:
        """For each cut, how many toys of equal weight would measure the tails as well."""
        weights = self._weights[int(self._question.unified) :]
        tails = [weights[:, inside] for inside in self._in_tails(self._cuts(self._weights[0]))]
        return np.array([np.min(tail.sum(1) ** 2 / np.maximum((tail**2).sum(1), 1e-300)) for tail in tails])

    def _cuts(self, background: np.ndarray) -> np.ndarray:
        return self._question.cuts(self._strength, self._statistics, np.cumsum(background))

    def _in_tails(self, cuts: np.ndarray) -> np.ndarray:
        """(cuts, T): which toys reach each cut."""
        statistics = self._two_sided[self._order] if self._question.unified else self._statistics
        return statistics >= cuts[:, None] - TIE


class _Ladder:
    """Toys tested at strengths that reach a factor ``margin`` beyond the ``limits`` expected."""

    def __init__(self, question: Question, limits: np.ndarray, margin: float, size: float):
        self._question = question
        self._level = np.log(size)
        self._strengths = np.geomspace(limits.min() / margin, limits.max() * margin, question.rungs)
        hypotheses = np.array([question.background, *map(question.truth, self._strengths)])
        self._blend = Blend(question.sketch, hypotheses, *question.proposals(limits))
        self._rounds: list[Weighted] = []

    def holds(self, limits: np.ndarray) -> bool:
        """Whether the limits lie far enough inside for their errors to be measured."""
        inset = 1 + 3 * LIMIT_ERROR
        return bool(np.all((inset * self._strengths[0] < limits) & (inset * limits < self._strengths[-1])))

    def scout(self, stream: np.random.Generator) -> Limits:
        """The limits roughly, and without their errors."""
        rungs, sources, failed = self._add(stream, 1, _SCOUTS * (4 if self._question.unified else 1))
        strengths = self._crossings(rungs, np.ones(len(sources)))
        return Limits(strengths, np.full(len(strengths), np.inf), 0, failed)

    def measure(self, stream: np.random.Generator, toys: int) -> Limits:
        """Add rounds of ``toys`` until the limits are precise, or leave the ladder, or the rounds run out."""
        wanted = _LEAST_ROUNDS
        while (rounds := len(self._rounds)) < wanted:
            rungs, sources, failed = self._add(stream, wanted - rounds, toys)
            strengths = self._crossings(rungs, np.ones(len(sources)))
            errors = self._errors(rungs, sources, strengths)
            if self.holds(strengths):
                # The variance falls as 1 / rounds, but an early estimate of it is rough.
                shortfall = min((np.max(errors / strengths) / (_AIM * self._question.tolerance)) ** 2, 4.0)
                wanted = min(int(np.ceil(shortfall * wanted)), _MOST_ROUNDS)
        return Limits(strengths, errors, rounds, failed)

    def _add(self, stream: np.random.Generator, rounds: int, toys: int) -> tuple[list[_Rung], np.ndarray, float]:
        """Draw more. Of all toys so far: the converged ones on each rung, their sources, and the share that failed."""
        self._rounds += [self._blend.draw(stream, toys) for _ in range(rounds)]
        good = _converged(self._rounds)
        rungs = [_Rung(self._question, strength, good, k) for k, strength in enumerate(self._strengths)]
        return rungs, good.source, 1 - len(good.source) / sum(len(each.source) for each in self._rounds)

    def _crossings(self, rungs: list[_Rung], factors: np.ndarray) -> np.ndarray:
        """Where each CLs first falls to the level, or each p-value last does.

        Off the ladder, the logarithm is taken as proportional to the strength.
        """
        curves = np.array([rung.log_level(factors) for rung in rungs])
        curves = np.vstack([np.zeros_like(curves[0]), curves, 2 * curves[-1]])
        falling = np.maximum.accumulate(curves[::-1])[::-1] if self._question.unified else np.minimum.accumulate(curves)
        strengths = np.concatenate([[0.0], self._strengths, [2 * self._strengths[-1]]])
        return np.array([np.interp(-self._level, -curve, strengths) for curve in falling.T])

    def _errors(self, rungs: list[_Rung], sources: np.ndarray, limits: np.ndarray) -> np.ndarray:
        resampled = [self._crossings(rungs, factors) for factors in resamplings(sources, count=_RESAMPLINGS)]
        nearest = np.abs(self._strengths[:, None] - limits).argmin(axis=0)
        support = np.array([rungs[k].effective_toys()[cut] for cut, k in enumerate(nearest)])
        return np.where(support >= _IN_THE_TAIL, np.std(resampled, axis=0), np.inf)
