"""The limits that rest on the likelihood, at one mass: CLs, Feldman and Cousins's, and the Bayesian one."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri

from fbjax._numerics.compiling import brief_jit, quick_jit
from fbjax._numerics.keys import generator
from fbjax.experiment.detector.counts import Cells
from fbjax.forecast.methods import asymptotic, bayes
from fbjax.forecast.methods.counting import feldman_cousins_interval
from fbjax.forecast.monte_carlo.toy_limits import BANDS, Expected, Observed, lower_end, toy_limits
from fbjax.forecast.profile.hypothesis import Problem
from fbjax.forecast.profile.layout import Layout, Quadrature
from fbjax.forecast.profile.likelihood import Profile, crossing
from fbjax.forecast.profile.objective import asimov_data
from fbjax.forecast.profile.validity import BAND_ERROR, FEW_EVENTS, FEW_FOR_A_LIMIT, Doubts
from fbjax.forecast.sketch.cells import FINE, events_in_cells, in_cells
from fbjax.forecast.sketch.fits import Seen, Typical
from fbjax.forecast.sketch.model import Sketch, sketched

_ROUND = {"cls": 1000, "feldman_cousins": 4000, "bayes": 4000}  # toys
_ENERGIES = 256  # nodes for an experiment with no directions, whose toys have only as many kinds of event
_NONLINEAR = 0.05  # the share of the signal by which a sketch may be wrong where the limit takes the nuisances


class Asked(NamedTuple):
    """What a user asked of a limit."""

    method: str
    confidence: float
    toys: int | None
    key: Array
    bands: bool


class Answer(NamedTuple):
    """A limit, in the units of the signal's strength. ``signal`` is the events that a strength of 1 gives."""

    doubts: Doubts
    signal: float = 0.0
    best: float = 0.0
    low: float = 0.0
    high: float = np.inf
    error: float | None = None  # of ``high``, if it comes from Monte Carlo
    bands: Any = np.inf  # (5,)
    significance: float = np.nan  # of an excess, local and asymptotic
    toys: int = 0  # in a round
    rounds: int = 1


@functools.partial(quick_jit, static_argnums=(2, 3))
def _on_nodes(problem: Problem, centre: Array, sizes: tuple[int, int], species: tuple, bins: tuple) -> dict[str, Array]:
    # The nodes follow the spectrum that the nuisances give.
    problem = eqx.tree_at(lambda old: old.model, problem, problem.at(centre, problem.shape_names))
    layouts = tuple(tagged if cells is None else cells for tagged, cells in zip(species, bins, strict=True))
    return sketched(problem, asimov_data(problem, Quadrature(*sizes, layouts), centre), centre)


_on_events = brief_jit(sketched)


def _arguments(rule: Quadrature) -> tuple[tuple, tuple, tuple]:
    """The last ones of `_on_nodes`: the static part of the ``rule``, and its arrays."""
    bins = tuple(layout if isinstance(layout, Cells) else None for layout in rule.layouts)
    return (rule.energies, rule.degree), tuple(layout is True for layout in rule.layouts), bins


def rule_for(problem: Problem, layouts: Sequence[Layout], options: dict[str, Any] | None = None) -> Quadrature:
    """The nodes from which toys are drawn."""
    blind = any(experiment.kind == "none" for experiment in problem.model.experiments)
    defaults = {"energies": max(_ENERGIES, problem.model.halo.order)} if blind else {}
    return Quadrature.resolving(problem.model.halo.order, defaults | (options or {}))._replace(layouts=tuple(layouts))


def prepare_sketch(problem: Problem, rule: Quadrature) -> None:
    """Start to compile what `expected_sketch` needs."""
    _on_nodes.prepare(problem, np.ones(len(problem.labels)), *_arguments(rule))


def expected_sketch(problem: Problem, rule: Quadrature, centre: np.ndarray) -> Sketch:
    """That of all that could be measured, about ``centre`` (n,), whose strength is near those to be tested."""
    return in_cells(Sketch(**jax.device_get(_on_nodes(problem, centre, *_arguments(rule)))), FINE)


def least_guess(guess: np.ndarray, signal: float, size: float, unified: bool = False) -> np.ndarray:
    """Strengths near the limits from toys. No outcome excludes more than that of no events: CLs = exp(-signal)."""
    least = -np.log(size) / signal * (0.4 if unified else 1.0)
    return np.maximum(np.minimum(guess, guess[np.isfinite(guess)].max(initial=least)), least)


class AtOneMass:
    """The observed ``profile``, and the nodes of what else could have been seen."""

    def __init__(self, profile: Profile, rule: Quadrature, asked: Asked):
        self.profile = profile
        self.rule = rule
        self.asked = asked
        self.size = 1 - asked.confidence
        self.unified = asked.method == "feldman_cousins"
        self.signal = float(profile.signal)
        self.tested = functools.cache(profile.test)
        self.excess, fits, _ = profile.test(0.0)
        self.best, self.background = fits.values
        # From here a nuisance that the signal does not pull stays exactly put, so no tilt magnifies a fit's tolerance.
        profile.start = np.append(np.asarray(profile.start)[0], self.background[1:])
        rough = crossing(self._roughly, self.best[0], np.inf, self.best[0] + 1 / self.signal, 1e-2)
        self.sketch = self._sketch(np.append(min(rough, 1e12 / self.signal), self.background[1:]))

    def one_sided(self, strength: float) -> tuple[float, np.ndarray]:
        """The observed statistic, with the best fit kept at or below this strength, and the best fit at it."""
        if not strength:
            return 0.0, self.background
        statistic, fits, _ = self.tested(strength, strength)
        return statistic, np.asarray(fits.values[1])

    def two_sided(self, strength: float) -> tuple[float, np.ndarray]:
        statistic, fits, _ = self.tested(strength)
        return statistic, np.asarray(fits.values[1])

    def limit(self) -> Answer:
        found = self._counted() if self._is_a_count() else self._profiled()
        return found._replace(signal=self.signal, best=float(self.best[0]), significance=np.sqrt(self.excess))

    def _roughly(self, strength: float) -> float:
        return self.one_sided(strength)[0] + 2 * np.log(self.size)

    def _observed_sketch(self, centre: np.ndarray) -> Sketch:
        return Sketch(**jax.device_get(_on_events(self.profile.problem, self.profile.data, centre)))

    def _sketch(self, centre: np.ndarray) -> Sketch:
        """With the totals of the observed data's, so that a toy with the same events ties with them."""
        sketch = expected_sketch(self.profile.problem, self.rule, centre)
        exact = self._observed_sketch(centre).totals
        signal, background = np.divide(exact, sketch.totals, out=np.ones(2), where=sketch.totals > 0)
        return dataclasses.replace(sketch, signal=signal * sketch.signal, background=background * sketch.background)

    def _is_a_count(self) -> bool:
        """Whether only the number of events matters, and the method has an exact form that it should take."""
        binned = all(isinstance(layout, Cells) for layout in self.rule.layouts)
        return self.sketch.signal.shape == (1, 1) and self.asked.toys is None and (binned or self.unified)

    def _counted(self) -> Answer:
        background = float(self.sketch.totals[1])
        counts = [np.sum(self.profile.data.weights), *stats.poisson.ppf(ndtr(BANDS), background) * self.asked.bands]
        low, high = np.array([self._of_count(int(count), background) for count in counts]).T / self.signal
        return Answer(Doubts(), low=low[0], high=high[0], bands=high[1:])

    def _of_count(self, count: int, background: float) -> tuple[float, float]:
        """The interval in events. CLs and the Bayesian limit are the same here."""
        if self.unified:
            return feldman_cousins_interval(count, background, self.asked.confidence)

        def log_tail(mean: float) -> float:
            terms = np.arange(max(count - 50 * int(np.sqrt(count) + 1), 0), count + 1)
            return logsumexp(stats.poisson.logpmf(terms, mean))

        goal = log_tail(background) + np.log(self.size)
        return 0.0, crossing(lambda signal: goal - log_tail(background + signal), 0.0, np.inf, 1.0)

    def _profiled(self) -> Answer:
        typical = Typical(self.sketch, self.background)

        def rejected(strength: float, test: Any = self.one_sided) -> float:
            return np.log(self.size) - asymptotic.log_level(test(strength)[0], typical.distance(strength), self.unified)

        start = self.best[0] * self.unified
        high = crossing(rejected, start, np.inf, self.sketch.centre[0] - start, 1e-6)
        if not np.isfinite(high):
            return Answer(Doubts(no_sensitivity=True))
        low = crossing(lambda x: rejected(x, self.two_sided), start, 0.0, start, 1e-6) if start else 0.0
        bands = asymptotic.bands(typical, self.size, self.unified) if self.asked.bands else np.inf
        found = Answer(self._asymptotic_doubts(typical, high), low=low, high=high, bands=bands)

        toys = _ROUND[self.asked.method] * found.doubts.need_toys if self.asked.toys is None else self.asked.toys
        observed, expected = generator(self.asked.key).spawn(2)
        if self.asked.method == "bayes":
            found = self._credible(found, bool(toys or not self.asked.bands))
        elif toys:
            found = self._from_toys(found, toys, observed)
        if toys and self.asked.bands:
            found = self._with_bands(found, toys, expected)
        if self.profile.problem.shape_names and (toys or self.asked.bands or self.asked.method == "bayes"):
            found = found._replace(doubts=found.doubts._replace(nonlinear=self._nonlinear(found.high)))
        return found

    def _asymptotic_doubts(self, typical: Typical, limit: float) -> Doubts:
        _, fits, doubts = self.tested(limit, limit)
        # After a deficit the events that matter are the missing ones, so those expected are counted too.
        events = min(float(fits.point.effective_count[1]), typical.events_behind(limit))
        return doubts._replace(few_events=events < FEW_EVENTS, coarse_limit=FEW_EVENTS <= events < FEW_FOR_A_LIMIT)

    def _at_limit(self, limit: float) -> np.ndarray:
        """The centre about which the observed limit needs a sketch."""
        return self.one_sided(limit)[1] if self.profile.problem.shape_names else self.sketch.centre

    def _from_toys(self, found: Answer, toys: int, stream: np.random.Generator) -> Answer:
        guess = least_guess(np.array([found.high]), self.signal, self.size, self.unified)
        sketch = self._sketch(self._at_limit(guess[0])) if self.profile.problem.shape_names else self.sketch
        question = Observed(sketch, self.background, self.unified, self.best, self.one_sided)
        limits = toy_limits(question, guess, self.size, toys, stream)
        high = float(limits.strengths[0])
        may_exclude_zero = self.unified and self.excess > ndtri(max(self.asked.confidence, 0.5)) ** 2 / 2
        low = lower_end(question, self.two_sided, self.size, toys, stream) if may_exclude_zero else 0.0
        doubts = limits.judge(self.tested(high, high)[2])
        error = float(limits.errors[0])
        return found._replace(doubts=doubts, low=low, high=high, error=error, toys=toys, rounds=limits.rounds)

    def _credible(self, found: Answer, settled: bool) -> Answer:
        """``settled`` is whether no asymptotic result is left, beside this one."""
        by_row = self._observed_sketch(self._at_limit(found.high))
        sketch, events = events_in_cells(by_row, np.asarray(self.profile.data.weights))
        most = max((self.asked.toys or _ROUND["bayes"]) // 125, 4)
        limits = bayes.credible_limit(sketch, Seen(events[None], sketch.means[None]), self.size, most)
        if not np.isfinite(limits.strengths[0]):
            return Answer(Doubts(no_sensitivity=True))
        doubts = limits.judge(found.doubts)
        doubts = doubts if settled else jax.tree.map(np.logical_or, doubts, found.doubts)
        error = limits.errors[0] if len(self.best) > 1 else None
        return found._replace(doubts=doubts, high=limits.strengths[0], error=error)

    def _with_bands(self, found: Answer, toys: int, stream: np.random.Generator) -> Answer:
        guess = least_guess(found.bands, self.signal, self.size, self.unified)
        if self.asked.method == "bayes":
            top = 2 * guess[-1] - 3 * np.log(self.size) / self.signal
            bands = bayes.credible_bands(self.sketch, self.background, top, self.size, toys, stream)
            return found._replace(bands=bands)
        question = Expected(self.sketch, self.background, self.unified, BAND_ERROR)
        limits = toy_limits(question, guess, self.size, -(-toys // 2), stream)  # a band needs less precision
        rough = bool(np.any(limits.errors > 2 * BAND_ERROR * limits.strengths))
        doubts = limits.judge(found.doubts, np.inf)._replace(rough_bands=rough)
        return found._replace(doubts=doubts, bands=np.sort(limits.strengths))

    def _nonlinear(self, limit: float) -> bool:
        """Whether the sketch misses the signal or the background, at the nuisances' best fit for this limit."""
        if not np.isfinite(limit):
            return False
        pulled = self.one_sided(limit)[1]
        exact = self._observed_sketch(pulled).totals
        background = self.sketch.counts(np.append(0.0, pulled[1:])).sum()
        signal = self.sketch.counts(pulled).sum() - background
        misses = np.abs([signal - limit * exact[0], background - exact[1]])
        return bool(misses.sum() > _NONLINEAR * limit * exact[0])
