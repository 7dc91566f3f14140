"""Profile-likelihood tests and intervals on observed events."""

import equinox as eqx
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax.basis.distribution import Halo
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.rates.signal_notes import signal_notes
from fbjax.forecast.exclusion import METHODS
from fbjax.forecast.monte_carlo.toy_fits import toy_count
from fbjax.forecast.monte_carlo.toy_tests import Sampler, sides
from fbjax.forecast.profile.hypothesis import (
    Hypothesis,
    Null,
    Parameters,
    Problem,
    about,
    against,
    hypothesis,
    with_placeholder,
)
from fbjax.forecast.profile.layout import observed_layouts
from fbjax.forecast.profile.likelihood import Profile, crossing, selections
from fbjax.forecast.profile.validity import Doubts, Judged, concluded, with_notes
from fbjax.inference.likelihood.selection import Data, checked_data
from fbjax.inference.results.summary import with_error
from fbjax.recoil.coupling_list import has_no_size
from fbjax.recoil.wimp import Wimp

DEFAULT_TOYS = 1000
_TOYS_FOR_A_HINT = 20_000  # if only a handful of those reach the observed statistic


class Significance(eqx.Module, Judged):
    """The outcome of a test. Look at ``valid`` and ``message`` first.

    Attributes:
        p_value: from toys if ``toys`` is not zero, and then never below 1 / (toys + 1).
        value: the same in sigma: one-sided if the null hypothesis lies on a bound, and two-sided if not.
        statistic: -2 log of the profile likelihood ratio; its square root is the asymptotic significance.
        best: the best fit, by name.
        toys, failed: how many toys were run, and how many of them were left out because a fit failed.
        p_error: the Monte Carlo standard error of a p-value from toys; else None.
        notes: for a WIMP with operators, the isotopes that the signal leaves out.
    """

    value: float
    p_value: float
    statistic: float
    best: dict[str, np.ndarray]
    toys: int
    failed: int
    doubts: Doubts
    p_error: float | None = None
    notes: tuple[str, ...] = eqx.field(static=True, default=(), converter=tuple)

    def __repr__(self) -> str:
        origin = f"{self.toys} toys, {self.failed} failed" if self.toys else "asymptotic"
        sign = "<=" if self.doubts.too_few_toys else "="
        origin += f"; asymptotically {np.sqrt(self.statistic):.2f} sigma" if self.toys else ""
        p_value = f"{self.p_value:.3g}"
        if self.p_error and not self.doubts.too_few_toys:
            p_value = with_error(self.p_value, self.p_error)
        text = f"Significance({self.message}; p {sign} {p_value}, {self.value:.2f} sigma; {origin})"
        return with_notes(text, self.notes)


class Interval(eqx.Module, Judged):
    """A confidence interval from ``low`` to ``high``, and the ``best`` fit. Look at ``valid`` and ``message`` first.

    An end that the data do not close is the parameter's bound.

    Attributes:
        toys, rounds: the toys in a round, or zero if the interval is asymptotic, and how many rounds it rests on.
        toy_error: the Monte Carlo standard error of a limit ``high`` from toys; else None.
        method: that of a limit, as `upper_limit` takes it; else empty.
        notes: as for a `Significance`, and which coupling a limit is on.
    """

    best: float
    low: float
    high: float
    confidence: float
    doubts: Doubts
    toys: int = 0
    toy_error: float | None = None
    rounds: int = 1
    method: str = eqx.field(static=True, default="")
    notes: tuple[str, ...] = eqx.field(static=True, default=(), converter=tuple)

    def __repr__(self) -> str:
        span = f"{self.low:.4g} to {self.high:.4g} at {self.confidence:.1%}, best {self.best:.4g}"
        origin = f"{self.rounds * self.toys} toys" if self.toys else "no toys" if self.method else "asymptotic"
        origin = f"{METHODS[self.method]}, {origin}" if self.method else origin
        if self.toy_error is not None:
            origin += f", Monte Carlo error {self.toy_error / self.high:.1%}"
        return with_notes(f"Interval({self.message}; {span}; {origin})", self.notes)


def observed_model(halo: Halo, wimp: Wimp, data: Data) -> Hypothesis:
    if not _checks.is_concrete(halo, wimp, data):
        raise TypeError("tests on observed events need concrete values: call them outside jit, grad and vmap")
    return unnamed(hypothesis(halo, wimp, [experiment for experiment, _ in data]))


def _toy_number(toys: int | None, problem: Problem, doubts: Doubts) -> int:
    """As many toys as were asked for or, by default, as are needed."""
    return DEFAULT_TOYS * doubts.need_toys if toys is None else toy_count(toys, problem)


@stages.staged("Testing")
def significance(
    halo: Halo,
    wimp: Wimp,
    data: Data,
    null: Null = "background",
    free: Parameters = None,
    *,
    toys: int | None = None,
    key: Array | None = None,
    progress: bool = False,
) -> Significance:
    """Test ``null`` on observed events by the profile likelihood ratio.

    Args:
        halo, wimp: the model, and where its fits start. With no cross section, a strength of 1 is 1e-45 cm^2;
            with a sole coupling of zero, it is a coupling of 1.
        data: pairs of an experiment and its `Events` or `Counts`.
        null, free: as in `expected_significance`.
        toys: how many toys give the p-value. They are drawn from the best fit of the null hypothesis. By default
            there are 1,000 if counts are low or a nuisance parameter is on a bound or has no effect, and none if
            not; if only a handful of them are as extreme as the data, there are 20,000. With 0, the answer is
            asymptotic and warns in those cases.
        key: for the toys; ``jax.random.key(0)`` by default.
        progress: whether to show what is being done.
    """
    data = checked_data(data)
    model = observed_model(halo, wimp, data)
    problem, value = against(model, null, free)
    if "strength" in problem.labels and wimp.sigma_sd is None and has_no_size(wimp):
        problem, value = against(with_placeholder(model), null, free)
    profile = Profile(problem, selections(problem, data))
    statistic, fits, doubts = profile.test(float(value))
    # A cross section that is fitted may start from zero.
    unseen = not profile.signal > 0 and ("strength" in problem.labels or float(wimp.sigma_si) > 0)
    if wimp.operators is not None:
        problem = profile.problem  # whose typical couplings are those of the events
        unseen = not profile.signal > 0 and not (problem.couplings is not None and problem.couplings.visible)
    doubts = doubts._replace(no_sensitivity=unseen)
    sigma = np.sqrt(statistic)
    p_error = None
    failed = 0
    p_value = sides(problem, value) * ndtr(-sigma)
    if number := _toy_number(toys, problem, doubts):
        sampler = Sampler(problem, number, key, observed_layouts(data))
        p_value, p_error, failed = sampler.p_value(value, fits.values[1], statistic, profile.start)
        if sampler.imprecise and toys is None:
            number = _TOYS_FOR_A_HINT
            sampler = Sampler(problem, number, key, observed_layouts(data))
            p_value, p_error, failed = sampler.p_value(value, fits.values[1], statistic, profile.start)
        sigma = sampler.sigma(value, p_value)
        doubts = sampler.judge(doubts)
    best = problem.parameters.unflatten(problem.as_reported(fits.values[0]))
    result = Significance(float(sigma), float(p_value), statistic, best, number, failed, doubts, p_error)
    return concluded(result, signal_notes(wimp, model.experiments))


@stages.staged("Finding the interval")
def profile_interval(
    halo: Halo,
    wimp: Wimp,
    data: Data,
    name: str,
    free: Parameters = None,
    *,
    confidence: float = 0.9,
    progress: bool = False,
) -> Interval:
    """The values of the parameter ``name`` whose profile likelihood ratio is within the chi-squared quantile.

    The interval is asymptotic, and warns where that is doubtful; `significance` with ``null={name: value}`` then tests
    any value by toys. It is the connected interval round the best fit. Give the bounds of ``name`` in ``free``.
    The ends have that parameter's unit, and hold it with this ``confidence``. ``data`` is as in `significance`.

    ``progress`` shows what is being done.
    """
    level = float(_checks.level(confidence, "confidence"))
    data = checked_data(data)
    problem = about(observed_model(halo, wimp, data), name, free)
    profile = Profile(problem, selections(problem, data))
    _, fits, doubts = profile.test(float(profile.start[0]))
    profile.start, best, height = fits.values[0], float(fits.values[0, 0]), ndtri((1 + level) / 2)
    curvature, failures = float(fits.point.curvature[0, 0, 0]), []
    step = curvature**-0.5 if curvature > 0 else float(profile.problem.units[0])
    if problem.couplings is not None and problem.couplings.sizes[0] > 0:
        step = min(step, float(profile.problem.units[0]))  # at zero a coupling has no curvature

    def excess(value: float) -> float:
        statistic, _, there = profile.test(value)
        failures.append(bool(there.not_converged) and statistic < 4 * height**2)
        return min(np.sqrt(statistic), 100.0) - height

    low, high = (crossing(excess, best, bound, step) for bound in np.asarray(profile.bounds)[:, 0])
    doubts = profile.test(best)[2]
    doubts = doubts._replace(
        not_converged=doubts.not_converged or any(failures),
        on_boundary=doubts.on_boundary or fits.on_bound[0, 0],
        no_sensitivity=[low, high] == np.asarray(profile.bounds)[:, 0].tolist(),
    )
    return concluded(Interval(best, low, high, level, doubts), signal_notes(wimp, problem.model.experiments))
