"""CLs limits from weighted toys, which are added in rounds until the Monte Carlo error is small.

CLs is the ratio of the chances, with and without the signal, of a statistic beyond a cut. After a deficit both are
tiny, so toys are drawn about the cut itself. The same toys serve both chances, whose errors then largely cancel, and
every rung of a ladder of strengths, so that CLs is smooth along it.
"""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr

from fbjax.forecast.monte_carlo.bootstrap import quantiles, resamplings
from fbjax.forecast.monte_carlo.toy_fits import MOST_FAILED, TIE, Study, reaching, require_some
from fbjax.forecast.monte_carlo.weighted_toys import Blend, Law, Tilts, Weighted
from fbjax.forecast.profile.hypothesis import Problem
from fbjax.forecast.profile.objective import Dataset
from fbjax.forecast.profile.validity import LIMIT_ERROR, Doubts

BANDS = np.arange(-2.0, 3.0)  # in sigma
_MOST_ROUNDS = 30
_AIM = 0.8 * LIMIT_ERROR  # lower, since the error is itself estimated
_MOST_LADDERS = 5
_SCOUTS = 512  # the toys that look for a limit, before the rounds that measure it
_SCOUTING_MARGIN = 1.5
_IN_THE_TAIL = 30  # the effective number of toys below which their scatter tells nothing


class Question(abc.ABC):
    """Which limits are wanted: where to cut on the statistic, and so where to draw toys.

    Args:
        asimov: the problem and its Asimov data, on whose nodes rates are integrated.
        background: (n,) the parameters with no signal.
        species: whether each experiment's events name theirs.
    """

    rungs: int
    margin: float  # the factor by which a ladder reaches beyond the limits that it should hold

    def __init__(self, problem: Problem, asimov: tuple[Problem, Dataset], background: Any, species: Sequence[bool]):
        self.problem = problem
        self.asimov = asimov
        self.background = np.asarray(background)
        self.species = species

    def truth(self, strength: float) -> np.ndarray:
        """The parameters (n,) of the hypothesis that the signal has this strength."""
        return np.append(strength, self.background[1:])

    def study(self, truth: np.ndarray) -> Study:
        return Study(self.problem, truth, self.species)

    def tilts(self, truth: np.ndarray, rival: np.ndarray) -> Tilts:
        # Not from the nodes: where no event is seen, the cut lies within a tie of twice this number.
        extra = self.study(rival).means.sum() - self.study(truth).means.sum()
        return Tilts(*self.asimov, truth, rival, extra)

    @abc.abstractmethod
    def proposals(self, limits: np.ndarray) -> tuple[list[Law], np.ndarray]:
        """Laws from which to draw toys if the limits are near these, and the rival that they lean away from."""

    @abc.abstractmethod
    def cuts(self, strength: float, statistics: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The cut for each limit, given the toys' falling ``statistics`` (T,) and their weights as background."""


class Observed(Question):
    """The limit from observed events. ``test(strength)`` gives their statistic, and their best fit at that strength."""

    rungs = 9  # 2.4% apart, since CLs jumps where two whole-number outcomes change places
    margin = 1.1

    def __init__(self, *arguments: Any, best: Any, test: Callable[[float], tuple[float, np.ndarray]]):
        super().__init__(*arguments)
        self.best = np.asarray(best)
        self.test = test

    def truth(self, strength: float) -> np.ndarray:
        return self.test(strength)[1]

    def proposals(self, limits: np.ndarray) -> tuple[list[Law], np.ndarray]:
        statistic, rival = self.test(limits[0])
        laws = [Law(self.background), Law(rival)]  # these keep every weight bounded
        for truth in (self.background, self.best):
            tilts = self.tilts(truth, rival)
            tilt = tilts.reaching(statistic - TIE / 2)
            laws += [tilts.law(share * tilt) for share in (0.7, 1.0, 1.2)]
        return laws, rival

    def cuts(self, strength: float, statistics: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.array([self.test(strength)[0]])


class Expected(Question):
    """The limits from the background's outcomes at the quantiles `BANDS`."""

    rungs = 13
    margin = 1.25

    def proposals(self, limits: np.ndarray) -> tuple[list[Law], np.ndarray]:
        median = limits[2]
        rival = self.truth(median)
        tilts = self.tilts(self.background, rival)
        deficits = [tilts.law(tilts.reaching(tilts.mean(0.0) + sigma * tilts.spread)) for sigma in (2.0, 1.0, 0.5)]
        # A signal of the median limit is an excess of about 1.6 sigma.
        excesses = [Law(self.truth(share * median)) for share in (0.0, 0.0, 0.4, 0.8, 1.4)]
        return deficits + excesses, rival

    def cuts(self, strength: float, statistics: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return quantiles(statistics, weights, ndtr(BANDS))


class Limits(NamedTuple):
    """Strengths, their Monte Carlo standard errors, and the rounds and the share of failed toys behind them."""

    strengths: np.ndarray
    errors: np.ndarray
    rounds: int
    failed: float

    def judge(self, doubts: Doubts) -> Doubts:
        """The ``doubts`` about an asymptotic limit, for these."""
        return doubts.after_toys()._replace(
            not_converged=bool(doubts.not_converged) or self.failed > MOST_FAILED,
            imprecise=not np.all(self.errors <= LIMIT_ERROR * self.strengths),
        )


def toy_limits(question: Question, guess: np.ndarray, size: float, toys: int, key: Array | None) -> Limits:
    """The strengths near ``guess`` at which CLs falls to ``size``, from rounds of ``toys`` toys.

    If no ladder holds them, the result is the guess, with an infinite error.
    """
    keys = _keys(jax.random.key(0) if key is None else key)
    # One padding, and so one compilation, for all the ladders that are likely to be needed.
    room = question.study(question.truth(_SCOUTING_MARGIN * guess.max())).room
    strengths = guess
    located = False
    for _ in range(_MOST_LADDERS):
        ladder = _Ladder(question, strengths, question.margin if located else _SCOUTING_MARGIN, size)
        room = np.maximum(room, ladder.blend.room)
        result = ladder.measure(keys, toys, room) if located else ladder.scout(next(keys), room)
        strengths = result.strengths
        if located and ladder.holds(strengths):
            return result
        located = located or ladder.holds(strengths)
    return Limits(guess, np.full(len(guess), np.inf), 0, result.failed)


def _keys(key: Array) -> Iterator[Array]:
    while True:
        key, own = jax.random.split(key)
        yield own


class _Rung:
    """The toys at one ``strength``, in the order of their falling statistic. ``log_weights`` (T, 2) are for the
    background and for the signal."""

    def __init__(self, question: Question, strength: float, statistics: np.ndarray, log_weights: np.ndarray):
        self._question = question
        self._strength = strength
        self._order = np.argsort(-statistics)
        self._statistics = statistics[self._order]
        log_weights = np.ascontiguousarray(log_weights[self._order].T)
        # A tail can be too rare for floating point, so its largest weight is the unit. Far larger ones lie outside it.
        widest = self._tails(np.exp(log_weights[0])).max()
        unit = log_weights[:, : max(widest, 1)].max()
        self._weights = np.exp(np.minimum(log_weights - unit, 300.0))

    def log_cls(self, factors: np.ndarray) -> np.ndarray:
        """For each cut, with these ``factors`` (T,) on the weights. An empty tail excludes nothing."""
        weights = self._weights * factors[self._order]
        sums = np.array([weights[:, :end].sum(axis=1) for end in self._tails(weights[0])])
        absent, present = np.log(np.maximum(sums, 1e-300)).T
        return present - absent

    def effective_toys(self) -> np.ndarray:
        """For each cut, how many toys of equal weight would measure both tails as well."""
        tails = [self._weights[:, :end] for end in self._tails(self._weights[0])]
        return np.array([np.min(tail.sum(1) ** 2 / np.maximum((tail**2).sum(1), 1e-300)) for tail in tails])

    def _tails(self, background: np.ndarray) -> np.ndarray:
        """How many toys reach each cut."""
        return reaching(self._statistics, self._question.cuts(self._strength, self._statistics, background))


class _Ladder:
    """Toys tested at strengths that reach a factor ``margin`` beyond the ``limits`` expected."""

    def __init__(self, question: Question, limits: np.ndarray, margin: float, size: float):
        self._question = question
        self._level = np.log(size)
        self._strengths = np.geomspace(limits.min() / margin, limits.max() * margin, question.rungs)
        hypotheses = np.array([question.background, *map(question.truth, self._strengths)])
        self.blend = Blend(question.problem, question.species, hypotheses, *question.proposals(limits))
        self._draws: list[Weighted] = []

    def holds(self, limits: np.ndarray) -> bool:
        """Whether the limits lie far enough inside for their errors to be measured."""
        inset = 1 + 3 * LIMIT_ERROR
        return bool(np.all((inset * self._strengths[0] < limits) & (inset * limits < self._strengths[-1])))

    def scout(self, key: Array, room: np.ndarray) -> Limits:
        """The limits roughly, and without their errors."""
        rungs, sources, failed = self._add(key, _SCOUTS, room)
        strengths = self._crossings(rungs, np.ones(len(sources)))
        return Limits(strengths, np.full(len(strengths), np.inf), 0, failed)

    def measure(self, keys: Iterator[Array], toys: int, room: np.ndarray) -> Limits:
        """Add rounds of ``toys`` until the limits are precise, or leave the ladder, or the rounds run out."""
        rounds = 0
        wanted = 1
        while rounds < wanted:
            rungs, sources, failed = self._add(next(keys), (wanted - rounds) * toys, room)
            rounds = wanted
            strengths = self._crossings(rungs, np.ones(len(sources)))
            errors = self._errors(rungs, sources, strengths)
            if self.holds(strengths):
                # The variance falls as 1 / rounds, but an early estimate of it is rough.
                shortfall = min((np.max(errors / strengths) / _AIM) ** 2, 4.0)
                wanted = min(int(np.ceil(shortfall * rounds)), _MOST_ROUNDS)
        return Limits(strengths, errors, rounds, failed)

    def _add(self, key: Array, toys: int, room: np.ndarray) -> tuple[list[_Rung], np.ndarray, float]:
        """Draw more. Of all toys so far: the converged ones on each rung, their sources, and the share that failed."""
        self._draws.append(self.blend.draw(key, toys, room))
        drawn = Weighted(*map(np.concatenate, zip(*self._draws, strict=True)))
        good = drawn.converged
        require_some(good)
        rungs = [
            _Rung(self._question, strength, drawn.statistics[good, k], drawn.log_weights[good][:, [0, 1 + k]])
            for k, strength in enumerate(self._strengths)
        ]
        return rungs, drawn.source[good], 1 - good.mean()

    def _crossings(self, rungs: list[_Rung], factors: np.ndarray) -> np.ndarray:
        """Where each CLs first falls to the level. Off the ladder, log CLs is taken as proportional to the strength."""
        curves = np.array([rung.log_cls(factors) for rung in rungs])
        curves = np.vstack([np.zeros_like(curves[0]), curves, 2 * curves[-1]])
        strengths = np.concatenate([[0.0], self._strengths, [2 * self._strengths[-1]]])
        return np.array([np.interp(-self._level, -curve, strengths) for curve in np.minimum.accumulate(curves).T])

    def _errors(self, rungs: list[_Rung], sources: np.ndarray, limits: np.ndarray) -> np.ndarray:
        scatter = np.std([self._crossings(rungs, factors) for factors in resamplings(sources)], axis=0)
        nearest = np.abs(self._strengths[:, None] - limits).argmin(axis=0)
        support = np.array([rungs[k].effective_toys()[cut] for cut, k in enumerate(nearest)])
        return np.where(support >= _IN_THE_TAIL, scatter, np.inf)
