"""Upper limits on the cross section or a coupling from observed data, at one mass or along a curve."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.host_loops import cores, side_by_side
from fbjax._numerics.keys import generator
from fbjax.basis.distribution import Halo
from fbjax.experiment.detector.counts import Counts
from fbjax.experiment.detector.detector import highest_recoil
from fbjax.experiment.rates.signal_notes import DIVERGENT, signal_notes
from fbjax.forecast.exclusion import METHODS, LimitCurve
from fbjax.forecast.methods.gaps import gap_limits
from fbjax.forecast.methods.likelihood_limits import Answer, Asked, AtOneMass, prepare_sketch, rule_for
from fbjax.forecast.monte_carlo.toy_fits import MOST_TOYS
from fbjax.forecast.observed import Interval, observed_model
from fbjax.forecast.profile.hypothesis import Hypothesis, Parameters, Problem, limit_problem, specifications
from fbjax.forecast.profile.layout import observed_layouts
from fbjax.forecast.profile.likelihood import NoRateError, Profile, selections
from fbjax.forecast.profile.signal_size import limit_notes, limited_quantity
from fbjax.forecast.profile.validity import Doubts, concluded
from fbjax.inference.likelihood.selection import Data, checked_data
from fbjax.recoil.wimp import Wimp

_YELLIN = ("maximum_gap", "optimum_interval")


@stages.staged("Finding the limit")
def upper_limit(
    halo: Halo,
    wimp: Wimp,
    data: Data,
    free: Parameters = None,
    *,
    method: str = "cls",
    confidence: float = 0.9,
    toys: int | None = None,
    key: Array | None = None,
    progress: bool = False,
) -> Interval:
    """The observed upper limit on the cross section (cm^2) or a coupling, as the ``high`` end of an interval.

    What is limited is as in `expected_limit`. Only Feldman and Cousins's interval can start above zero.

    Args:
        halo, wimp, data, free, key: as in `significance`.
        method: "cls", "feldman_cousins" or "bayes" (a prior flat in the rate), which use the backgrounds; or
            Yellin's "maximum_gap" or "optimum_interval", which hold whatever the backgrounds are, and use only the
            energies.
        confidence: the level of the limit, between 0 and 1.
        toys: how many toys make a round. Rounds are added until the limit's Monte Carlo error is below 1%; if 30 are
            not enough, the result is not valid. By default there are toys if fewer than 80 events carry the limit or
            a nuisance parameter is on a bound or has no effect. With 0, the answer is asymptotic and warns in those
            cases. Yellin's methods do not take it.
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
    limits = _Limits(halo, wimp, data, free, _asked(method, confidence, toys, key, bands=False))
    found, size = limits.at(wimp.mass), limits.size
    best, low, high = (float(size.at(strength)) for strength in (found.best, found.low, found.high))
    error = None if found.error is None else float(size.error(found.high, found.error))
    limit = Interval(best, low, high, limits.asked.confidence, found.doubts, found.toys, error, found.rounds, method)
    return concluded(limit, limit_notes(wimp, method) + limits.notes_at(wimp.mass))


@stages.staged("Finding the limits")
def limit_curve(
    halo: Halo,
    wimp: Wimp,
    data: Data,
    masses: ArrayLike,
    method: str = "cls",
    *,
    free: Parameters = None,
    confidence: float = 0.9,
    toys: int | None = None,
    key: Array | None = None,
    progress: bool = False,
) -> LimitCurve:
    """`upper_limit` at each of the ``masses`` (M,), in GeV, with the limits that the backgrounds alone would give.

    Those bands take the backgrounds from their best fit with no signal or, in Yellin's methods, as they are given. The
    ``wimp`` gives all but the mass. ``halo``, ``data``, ``method``, ``free``, ``confidence``, ``toys``, ``key`` and
    ``progress`` are as in `upper_limit`. Nothing is compiled again for another mass.

    Example:
        >>> import fbjax as fb
        >>> experiment = fb.Experiment("F19", 1.0, (3.0, 150.0), readout="none", backgrounds=[fb.FlatBackground(0.02)])
        >>> data = [(experiment, fb.Counts(4, [3.0, 150.0]))]
        >>> curve = fb.limit_curve(fb.StandardHalo(), fb.Wimp(50.0), data, [10.0, 50.0])
        >>> print(curve.events.round(2), curve.expected.shape)
        [5.38 5.38] (5, 2)
    """
    masses = np.array(_checks.positive(masses, "masses", "GeV"), ndmin=1)
    if masses.ndim != 1 or not masses.size:
        raise ValueError(f"masses must be a list of one or more masses, got shape {masses.shape}")
    if "wimp.mass" in specifications(free):
        raise ValueError("wimp.mass cannot be free in a curve of limits, which holds it at each of the masses")
    limits = _Limits(halo, wimp, data, free, _asked(method, confidence, toys, key, bands=True))
    found = limits.along(masses)
    notes = [limits.notes_at(mass) for mass in masses]
    doubts = [each.doubts._replace(divergent=DIVERGENT in own) for each, own in zip(found, notes, strict=True)]
    gaps = np.array([not np.isfinite(each.high) for each in found])

    def column(values: Any) -> np.ndarray:
        return np.where(gaps, np.nan, np.transpose(values))

    quantity = limited_quantity(wimp)
    strengths = column([each.high for each in found])
    curve = LimitCurve(
        masses=masses,
        observed=limits.size.at(strengths),
        expected=limits.size.at(column([np.broadcast_to(each.bands, 5) for each in found])),
        lower=limits.size.at(column([each.low for each in found])),
        events=column([each.signal * float(each.high) for each in found]),
        errors=limits.size.error(strengths, column([each.error or 0.0 for each in found])),
        toys=np.array([each.toys * each.rounds for each in found]),
        significance=column([each.significance for each in found]),
        messages=tuple(each.message for each in doubts),
        method=method,
        confidence=limits.asked.confidence,
        coupling=quantity.name,
        unit=quantity.unit,
        notes=tuple(dict.fromkeys(itertools.chain(limit_notes(wimp, method), *notes))),
    )
    if not curve.valid:
        _checks.warn(curve.message)
    return curve


def require_method(method: str, data: Data, toys: int | None = None, free: Parameters = None) -> None:
    """Refuse a method that the data or the other arguments do not allow."""
    if _checks.choice(method, "method", tuple(METHODS)) not in _YELLIN:
        return
    name = f"the {METHODS[method]} method"
    for experiment, seen in data:
        if isinstance(seen, Counts):
            raise ValueError(
                f"{name} needs each event's energy, but the data of {experiment.name!r} are binned Counts: "
                'give Events, or use method="cls"'
            )
    if names := list(specifications(free)):
        raise ValueError(f"{name} fits nothing, so {names[0]} cannot be free: fix it at its cautious end")
    if toys is not None:
        raise ValueError(f"{name} chooses its own toys: leave toys out")


def _asked(method: str, confidence: float, toys: int | None, key: Array | None, bands: bool) -> Asked:
    key = jax.random.key(0) if key is None else key
    generator(key)  # refuses what is no key, also if no toys are needed
    toys = None if toys is None else _checks.integer(toys, "toys", 0, MOST_TOYS)
    return Asked(method, float(_checks.level(confidence, "confidence")), toys, key, bands)


class _Limits:
    """What the limits at all masses share."""

    def __init__(self, halo: Halo, wimp: Wimp, data: Data, free: Parameters, asked: Asked):
        self.asked = asked
        self.data = checked_data(data)
        require_method(asked.method, self.data, asked.toys, free)
        self.problem, size = limit_problem(observed_model(halo, wimp, self.data), free)
        self.size = size.on_host()
        if asked.method not in _YELLIN:
            self.selected = selections(self.problem, self.data, ["wimp.mass"] * asked.bands)
            self.rule = rule_for(self.problem, observed_layouts(self.data))
            prepare_sketch(self.problem, self.rule)
            Profile.prepare(self.problem, self.selected)

    def along(self, masses: np.ndarray) -> list[Answer]:
        """A mass on each core. The first is alone, since it compiles; Yellin's methods share their tables in turn."""
        step = 1 if self.asked.method in _YELLIN else cores()
        groups = [group.tolist() for group in np.split(masses, range(1, len(masses), step))]
        return [found for group in stages.counted(groups, "Setting limits") for found in side_by_side(self.at, group)]

    def notes_at(self, mass: Any) -> list[str]:
        model = self.problem.model
        if model.wimp.operators is None:
            return []
        return signal_notes(model.with_values({"wimp.mass": mass}).wimp, model.experiments)

    def at(self, mass: Any) -> Answer:
        problem = eqx.tree_at(lambda old: old.model, self.problem, self.problem.model.with_values({"wimp.mass": mass}))
        if not (_within_reach(problem.model) or "wimp.mass" in problem.labels):
            return Answer(Doubts(no_sensitivity=True))
        return self._from_gaps(problem) if self.asked.method in _YELLIN else self._from_likelihood(problem)

    def _from_likelihood(self, problem: Problem) -> Answer:
        profile = Profile(problem, self.selected)
        if not float(profile.signal) > 0:
            return Answer(Doubts(no_sensitivity=True))
        try:
            return AtOneMass(profile, self.rule, self.asked).limit()
        except NoRateError:
            if not self.asked.bands:
                raise
            return Answer(Doubts(unexplained=True))

    def _from_gaps(self, problem: Problem) -> Answer:
        method, confidence, _, key, bands = self.asked
        gaps = gap_limits(problem.model.halo, problem.model.wimp, self.data, method, confidence, key, bands)
        if not gaps.signal > 0:
            return Answer(Doubts(no_sensitivity=True))
        return Answer(
            gaps.doubts,
            gaps.signal,
            high=gaps.observed / gaps.signal,
            error=gaps.error / gaps.signal or None,
            bands=np.inf if gaps.expected is None else gaps.expected / gaps.signal,
            toys=gaps.toys,
        )


@brief_jit
def _within_reach(model: Hypothesis) -> Array:
    """Whether any recoil comes within four widths of a threshold. Beyond, a limit would rest on a Gaussian's tail."""
    margins = [highest_recoil(each, model.wimp, model.halo.v_esc) - each.energy_range[0] for each in model.experiments]
    return jnp.stack(margins).max() > 0
