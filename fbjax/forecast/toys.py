"""Many simulated experiments, fitted side by side."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax.basis.distribution import Halo
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates.signal_notes import DIVERGENT, signal_notes
from fbjax.forecast.monte_carlo.toy_fits import Study, Trial, nominal, toy_count
from fbjax.forecast.profile.hypothesis import Null, Parameters, Problem, against, hypothesis
from fbjax.forecast.profile.layout import asked_layouts
from fbjax.forecast.profile.validity import DIVERGENT_REASON, with_notes
from fbjax.inference.results.summary import with_error
from fbjax.recoil.wimp import Wimp


class Toys(eqx.Module):
    """The fits of T simulated experiments. Failed fits stay in the arrays: select with ``converged``.

    Attributes:
        values: the best fit of each parameter, by name, (T, ...).
        converged: (T,).
        on_bound: (T,) whether a parameter ended on one of its bounds.
        counts: (T, experiments) the numbers of events.
        statistic: (T,) -2 log of the profile likelihood ratio, if a null hypothesis was tested.
        notes: for a WIMP with operators, the isotopes that the signal leaves out.
    """

    values: dict[str, Array]
    converged: Array
    on_bound: Array
    counts: Array
    statistic: Array | None
    notes: tuple[str, ...] = eqx.field(static=True, default=(), converter=tuple)

    @property
    def failed(self) -> int:
        return int(np.size(self.converged) - np.count_nonzero(self.converged))

    @property
    def valid(self) -> bool:
        """Whether every fit converged, and the signal's count is finite."""
        return not self.failed and DIVERGENT not in self.notes

    @property
    def message(self) -> str:
        bound = np.count_nonzero(self.on_bound)
        text = f"{self.failed} of {len(self.converged)} toy fits failed, and {bound} ended on a bound"
        return f"{text}; {DIVERGENT_REASON}" if DIVERGENT in self.notes else text

    @property
    def summary(self) -> dict[str, dict[str, np.ndarray]]:
        """For each parameter, the ``median`` and ``scatter`` of the converged fits, and the Monte Carlo standard
        errors of these, ``median_error`` and ``scatter_error``."""
        good = np.asarray(self.converged)
        return {name: _summary(np.asarray(values)[good]) for name, values in self.values.items() if good.any()}

    def __repr__(self) -> str:
        lines = [self.message]
        for name, figures in self.summary.items():
            median = _with_errors(figures["median"], figures["median_error"])
            scatter = _with_errors(figures["scatter"], figures["scatter_error"])
            lines.append(f"  {name}: median {median}, scatter {scatter}")
        return with_notes("\n".join(lines), self.notes)


def _summary(values: np.ndarray) -> dict[str, np.ndarray]:
    """Of ``values`` (T, ...). The errors assume no shape of distribution."""
    root = np.sqrt(len(values))
    # The share of toys below the true median is binomial: 1/2 +- 1 / (2 root).
    below, median, above = np.quantile(values, 0.5 + np.array([-0.5, 0.0, 0.5]) / root, axis=0)
    scatter = values.std(axis=0)
    pulls = (values - values.mean(axis=0)) / np.where(scatter > 0, scatter, 1.0)
    return {
        "median": median,
        "median_error": (above - below) / 2,
        "scatter": scatter,
        "scatter_error": scatter * np.std(pulls**2, axis=0) / (2 * root),
    }


def _with_errors(values: np.ndarray, errors: np.ndarray) -> str:
    text = ", ".join(map(with_error, np.ravel(values), np.ravel(errors)))
    return f"[{text}]" if np.ndim(values) else text


@stages.staged("Preparing the toys")
def fit_toys(
    key: Array,
    halo: Halo,
    wimp: Wimp,
    experiments: Sequence[Experiment],
    free: Parameters = None,
    *,
    toys: int = 1000,
    null: Null | None = None,
    under_null: bool = False,
    n: int | None = None,
    species: bool = False,
    bins: Any = None,
    capacity: int = 0,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Toys:
    """Simulate ``toys`` sets of experiments from ``halo`` and ``wimp``, and fit each, starting from the truth.

    The outside measurement behind each Gaussian constraint is drawn anew for every toy. A toy depends only on
    ``key`` and its place in the list, so ``toys``, ``capacity`` and ``devices`` change no result.

    Args:
        free: what to fit: names, or a mapping from names to `Free`. Free and constrained backgrounds join unasked.
        null: a hypothesis to test in every toy, as in `expected_significance`.
        under_null: simulate from that hypothesis instead.
        n: a fixed number of events in each experiment, in place of Poisson numbers.
        species: whether events are tagged by element.
        bins: for each experiment a `Counts`, in whose bins its toys are counted, or None for events.
        capacity: pad each list of events to at least this length. Means that fit in the same length share one
            compilation, so give the largest count of a scan over exposure.
        devices: spread the toys over these; by default, all those of this process. With `jax.distributed`, give
            ``jax.devices()`` and make the same call in every process.
        progress: whether to show what is being done.
    """
    model, trial = hypothesis(halo, wimp, experiments), None
    if null is not None:
        problem, value = against(model, null, free)
        trial = Trial(value)
    elif under_null:
        raise ValueError("under_null needs a null hypothesis: give null=")
    elif not (problem := Problem(model, free)).labels:
        raise ValueError("there is nothing to fit: give free= or null=")
    toys, n = toy_count(toys, problem, 1), None if n is None else _checks.integer(n, "n")
    truth = np.array(start := nominal(unnamed(problem)))
    if trial is not None and under_null:
        truth[0] = trial.value
    study = Study(unnamed(problem), truth, asked_layouts(model.experiments, species, bins))
    if not (study.means.all() if n else study.means.any()):
        raise ValueError(
            f"no events are expected in {model.experiments[study.means.argmin()].name!r}: the WIMP is too light for "
            "the energy range, or an exposure, cross section or efficiency is zero"
        )
    fits = study.run(key, toys, trial, start, room=_checks.integer(capacity, "capacity"), n=n, devices=devices)
    columns = problem.parameters.unflatten(np.arange(len(truth)))
    reported = problem.as_reported(fits.values)
    values = {name: reported[:, index] for name, index in columns.items()}
    result = Toys(values, *fits[1:], notes=tuple(signal_notes(wimp, model.experiments)))
    if not result.valid:
        _checks.warn(result.message)
    return result
