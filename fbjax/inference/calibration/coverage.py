"""How often credible intervals hold a fixed truth."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.keys import typed_key
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.experiment.detector.counts import Counts, checked_bins
from fbjax.experiment.experiment import Experiment, as_experiments
from fbjax.inference.calibration import toys
from fbjax.inference.parameters import Free, Model
from fbjax.inference.priors.priors import HaloPrior, Prior
from fbjax.inference.results.below_threshold import unseen_speed
from fbjax.inference.results.halo_draws import halo_draws
from fbjax.inference.results.posteriors import band, tails
from fbjax.inference.results.summary import Result, verdict
from fbjax.recoil.wimp import Wimp

SPEEDS = 40


class Coverage(Result):
    """Central intervals at ``level`` over toy experiments, by quantity: the parameters, the amplitude, and the speed
    distribution at ``speeds`` (km/s), which run from the lowest that a threshold lets be seen up to ``v_esc``.

    ``intervals[name]`` is (runs, 3, ...): low end, median and high end. ``prior_intervals[name]`` is (2, ...), for
    proper priors. ``converged`` (runs,) is each posterior's validity.
    """

    level: float
    speeds: np.ndarray
    truth: dict[str, np.ndarray]
    intervals: dict[str, np.ndarray]
    prior_intervals: dict[str, np.ndarray]
    converged: np.ndarray

    @property
    def held(self) -> dict[str, np.ndarray]:
        """Whether each run's interval holds the truth, (runs, ...)."""
        return _held(self.truth, self.intervals)

    @property
    def widths(self) -> dict[str, np.ndarray]:
        """The median width of the intervals by name, each with the shape and unit of its ``truth``."""
        return {name: np.median(ends[:, 2] - ends[:, 0], axis=0) for name, ends in self.intervals.items()}

    def rows(self) -> dict[str, str]:
        rows = {"runs": f"{len(self.converged)}, with {self.level:.0%} intervals"}
        for name, held in self.held.items():
            rows[name] = f"hold the truth {held.mean():.1%} of the time; width {self.widths[name].mean():.3g}"
            if name in self.prior_intervals:
                rows[name] += f", the prior's {np.diff(self.prior_intervals[name], axis=0).mean():.3g}"
        return rows


def _held(truth: dict[str, np.ndarray], intervals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: (ends[:, 0] <= truth[name]) & (truth[name] <= ends[:, 2]) for name, ends in intervals.items()}


def _shortfalls(held: dict[str, np.ndarray], level: float) -> list[str]:
    """The quantities whose intervals miss more often than chance allows, at 1%."""
    from scipy import stats

    problems = []
    for name, hits in held.items():
        shares = hits.reshape(len(hits), -1).mean(1)
        # The points of one run's band move together, so their spread is taken from the runs, if that is the smaller.
        p_value = stats.binom.cdf(np.ceil(shares.sum()), len(shares), level)
        if hits.ndim > 1 and len(shares) >= 10 and shares.std() > 0:
            p_value = min(p_value, stats.ttest_1samp(shares, level, alternative="less").pvalue)
        if p_value < 0.01 / len(held):
            problems.append(f"The {level:.0%} intervals of {name} hold the truth only {shares.mean():.0%} of the time.")
    return problems


def _true_values(true: Model, names: Sequence[str], same_kind: bool) -> dict[str, np.ndarray]:
    """A parameter of the model's halo has no true value if the truth is another kind of halo."""
    return {name: np.asarray(true.get(name)) for name in names if same_kind or not name.startswith("halo.")}


@stages.staged("Simulating the toys")
def coverage(
    key: Array,
    truth: Halo,
    model: Basis | Halo,
    wimp: Wimp,
    experiments: Sequence[Experiment],
    free: Mapping[str, Free] | None = None,
    *,
    prior: Prior | None = None,
    runs: int = 20,
    level: float = 0.9,
    bins: Sequence[Counts | None] | None = None,
    progress: bool = False,
    **options: Any,
) -> Coverage:
    """Simulate ``truth``, ``wimp`` and ``experiments`` many times, and count how often the posterior holds them.

    Args:
        model: a basis, or a halo for a parametric likelihood, which need not be the true one.
        free: as for `Likelihood`.
        runs: how many posteriors are sampled.
        level: of the central intervals.
        bins: for each experiment, a `Counts` in whose bins its toys are counted, or None for events.
        progress: whether to show a bar.
        prior, options: go to `sample`.
    """
    key, runs, quantiles = typed_key(key), _checks.integer(runs, "runs", 1), np.insert(tails(level), 1, 0.5)
    true = Model(truth, wimp, as_experiments(experiments))
    sources = toys.simulators(true)
    template = toys.empty_likelihood(model, wimp, sources, free)
    tables = checked_bins(true.experiments, bins)
    parameters = template.intensity.parameters
    kinds: list[Any] = [jax.tree.structure(one) for one in (truth, model)]
    values = _true_values(true, parameters.names, kinds[0] == kinds[1])
    specs = {name: spec for name, spec in parameters.by_name.items() if name in values}
    priors = {name: np.array([spec.quantile(p) for p in tails(level)]) for name, spec in specs.items() if spec.proper}
    k_prior, k_events, k_sample = jax.random.split(key, 3)
    speeds = np.zeros(0)
    if isinstance(model, Basis):
        model.require_covers(truth.v_esc)
        if (lowest := float(unseen_speed(true))) < truth.v_esc:
            speeds = lowest + (float(truth.v_esc) - lowest) * (np.arange(SPEEDS) + 0.5) / SPEEDS
            values["speed_distribution"] = np.asarray(truth.speed_distribution(speeds))
        values["amplitudes"] = np.ones(())
        smooth, streams = toys.prior_for(prior or HaloPrior(), template, tables).draw_parts(k_prior, model, 1000)
        ratio = 0.0 if streams is None else streams.ratio.sum(-1)
        priors["amplitudes"] = np.quantile(smooth["amplitudes"] * (1 + ratio), tails(level))
        curves = halo_draws(model, smooth["coefficients"], streams).speed_distribution(speeds)
        priors["speed_distribution"] = band(curves, level)[::2]
    events = [toys.draw_events(jax.random.fold_in(k_events, run), sources) for run in range(runs)]
    rows, failures = [], []
    for _, posterior in toys.posteriors(k_sample, template, events, tables, options | {"prior": prior}):
        draws = posterior.parameters | {"amplitudes": getattr(posterior, "amplitudes", None)}
        rows.append({name: np.quantile(draws[name], quantiles, axis=(0, 1)) for name in values if name in draws})
        if len(speeds):
            rows[-1]["speed_distribution"] = posterior.speed_band(speeds, level)
        failures.append("" if posterior.valid else posterior.message)
    intervals = {name: np.array([row[name] for row in rows]) for name in values}
    return Coverage(
        *verdict(_shortfalls(_held(values, intervals), level), toys.invalid_note(failures), "The intervals hold."),
        level=float(level),
        speeds=speeds,
        truth=values,
        intervals=intervals,
        prior_intervals=priors,
        converged=np.array([not failure for failure in failures]),
    )
