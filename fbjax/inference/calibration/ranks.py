"""Simulation-based calibration (Talts et al. 2018): a truth from the prior ranks uniformly in its posterior."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.host_loops import take_rows
from fbjax._numerics.keys import generator, typed_key
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.experiment.detector.counts import Counts, checked_bins
from fbjax.experiment.detector.detector import without_backgrounds
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.readout import has_sense
from fbjax.experiment.experiment import Experiment, as_experiments
from fbjax.halo.gaussian import GaussianHalo
from fbjax.inference.calibration import toys
from fbjax.inference.calibration.thinning import thinned_events
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.stream_rates import StreamRates
from fbjax.inference.parameters import Free, Model
from fbjax.inference.priors.priors import HaloPrior, Prior
from fbjax.inference.priors.projected_streams import whole_coefficients
from fbjax.inference.priors.streams import Gaussians
from fbjax.inference.results.summary import Result, elements, verdict
from fbjax.recoil.wimp import Wimp

LEVEL = 0.01
RANKED = 200  # draws of each posterior, evenly thinned
BATCH, MOST_BATCHES = 1024, 1000
_ORDER = 48  # of every stream, so that their simulations share compiled code


class Calibration(Result):
    """Where each run's truth ranks among its posterior's draws, from 0 to 1: ``ranks[name]`` is (runs, ...).

    Those of ``"streams"`` are for the mass in all of them.

    ``p_values[name]`` tests the ranks' uniformity, for a shift and for a wrong width, and is corrected for the number
    of tests on that name. ``p_value`` is corrected for all. ``converged`` (runs,) is each posterior's validity.
    """

    ranks: dict[str, np.ndarray]
    p_values: dict[str, float]
    p_value: float
    converged: np.ndarray

    def rows(self) -> dict[str, str]:
        inside = {name: np.mean(np.abs(ranks - 0.5) < 0.45) for name, ranks in self.ranks.items()}
        rows = {name: f"p = {p:.3g}; 90% intervals hold {inside[name]:.1%}" for name, p in self.p_values.items()}
        return {"runs": f"{len(self.converged)}", "all together": f"p = {self.p_value:.3g}"} | rows


def uniformity(ranks: np.ndarray) -> np.ndarray:
    """P-values (2, ...) of Cramer-von Mises tests on ranks (runs, ...), and on their distances from the middle."""
    from scipy.stats import cramervonmises, uniform

    columns = ranks.reshape(len(ranks), -1).T
    tests = [[cramervonmises(u, uniform.cdf).pvalue for u in (column, np.abs(2 * column - 1))] for column in columns]
    return np.reshape(np.transpose(tests), (2, *ranks.shape[1:]))


def _corrected(p_values: np.ndarray) -> float:
    """Bonferroni's bound."""
    return float(min(1.0, p_values.min() * p_values.size))


@jax.jit
def _counts(intensity: Intensity, coefficients: Array | None, values: dict[str, Array]) -> Array:
    return jax.lax.map(lambda point: intensity(*point)[1], (coefficients, values))


class _Truth(NamedTuple):
    values: dict[str, np.ndarray]
    smooth: dict[str, np.ndarray]  # as `Prior.draw_parts` names them; empty for a parametric halo
    streams: Gaussians | None
    counts: np.ndarray  # (1 + K,) the events of all else, and of each stream


def _stream_rates(likelihood: Any, values: dict[str, Any]) -> StreamRates:
    return StreamRates(likelihood.intensity, values, float(likelihood.basis.v_esc))


def _candidates(key: Array, template: Any, prior: Prior | None, window: tuple[float, float]) -> Iterator[_Truth]:
    """Draws from the prior, each with its Poisson numbers of events, whose sum lies in the window.

    A posterior is calibrated for any data, so choosing runs by their data alone biases nothing.
    """
    parameters = template.intensity.parameters
    rng = generator(key)
    for batch in range(MOST_BATCHES):
        values = {}
        for name, spec, start in zip(parameters.names, parameters.specs, parameters.start, strict=True):
            if not spec.proper:
                raise ValueError(f"calibration draws {name} from its prior, so free[{name!r}] needs both bounds")
            values[name] = spec.quantile(rng.uniform(size=(BATCH, *start.shape)))
        smooth, streams = (
            ({}, None) if prior is None else prior.draw_parts(jax.random.fold_in(key, batch), template.basis, BATCH)
        )
        coefficients = smooth["amplitudes"][:, None] * smooth["coefficients"] if smooth else None
        means = np.asarray(_counts(template.intensity, coefficients, values))[:, None]
        if streams is not None:
            source = _stream_rates(template, parameters.nominal())
            each = [take_rows(streams, np.s_[:, k : k + 1]) for k in range(streams.ratio.shape[1])]
            means = np.column_stack([means, *(source.summed(smooth["amplitudes"], one, values)[1] for one in each)])
        counts = rng.poisson(np.clip(means, 0, 1e3 * window[1]))
        for i in np.flatnonzero((window[0] <= counts.sum(1)) & (counts.sum(1) <= window[1])):
            yield take_rows(_Truth(values, smooth, streams, counts), i)
    raise ValueError(f"too few draws from the prior give {window[0]:.0f} to {window[1]:.0f} events: narrow the priors")


def _require_whole(template: Any, tables: Sequence[Counts | None]) -> None:
    """Runs are chosen by their number of events, which must be part of their data."""
    for (experiment, _), table in zip(template.data, tables, strict=True):
        if table is None:
            continue
        whole = np.allclose(np.asarray(table.energy_edges)[[0, -1]], experiment.energy_range)
        if table.cosine_edges is not None:
            whole &= np.allclose(np.asarray(table.cosine_edges)[[0, -1]], [-has_sense(experiment.readout), 1])
        if not whole:
            raise ValueError(f"the bins must span the energy range of {experiment.name!r}, and all its directions")


def _simulate(key: Array, template: Any, truth: _Truth) -> list[Events]:
    model, (count, *others) = template.intensity.model.with_values(truth.values), truth.counts.tolist()
    if not truth.smooth:
        return toys.draw_events(key, toys.simulators(model), count)
    parts = [
        thinned_events(key, template, truth.smooth["amplitudes"] * truth.smooth["coefficients"], truth.values, count)
    ]
    for k in np.flatnonzero(others):
        assert truth.streams is not None
        stream = GaussianHalo(truth.streams.mean[k], truth.streams.dispersion[k], template.basis.v_esc, order=_ORDER)
        alone = Model(stream, model.wimp, tuple(map(without_backgrounds, model.experiments)))
        parts.append(toys.draw_events(jax.random.fold_in(key, 2**30 + k), toys.simulators(alone), others[k]))
    return [Events.concatenate(own) for own in zip(*parts, strict=True)]


def _true_figures(likelihood: Any, truth: _Truth) -> dict[str, Any]:
    values, smooth, streams, _ = truth
    if not smooth:
        return values | {"log_likelihood": float(likelihood.log_prob(values))}
    arguments = smooth["amplitudes"] * smooth["coefficients"], values
    if streams is None:
        return values | smooth | {"log_likelihood": float(likelihood.log_prob(*arguments))}
    source = _stream_rates(likelihood, values)
    added, count = source.summed(*take_rows((smooth["amplitudes"], streams, values), None))
    given, weights = np.concatenate(source.real), likelihood.intensity.weights
    rates = np.maximum(likelihood.rates(*arguments), 0) + added[0, given]
    logs = np.log(rates) if weights is None else special.xlogy(weights[given], rates)
    constraints = float(likelihood.intensity.parameters.log_constraint(values))
    whole = {
        "coefficients": whole_coefficients(likelihood.basis, smooth["coefficients"], streams),
        "amplitudes": smooth["amplitudes"] * (1 + streams.ratio.sum()),
        "streams": streams.ratio.sum(),
        "log_likelihood": logs.sum() - float(likelihood.expected_count(*arguments)) - count[0] + constraints,
    }
    return values | smooth | whole


def _rank(rng: np.random.Generator, posterior: Any, truth: dict[str, Any]) -> dict[str, np.ndarray]:
    draws = dict(posterior.parameters) | {"log_likelihood": posterior.log_likelihood}
    if "coefficients" in truth:
        draws = {"coefficients": posterior.coefficients, "amplitudes": posterior.amplitudes} | draws
    if "streams" in truth:
        draws["streams"] = posterior.stream_draws.ratio.sum(-1)
    ranks = {}
    for name, chains in draws.items():
        flat = chains.reshape(-1, *chains.shape[2:])
        flat = flat[:: max(len(flat) // RANKED, 1)]
        tied = np.isclose(flat, truth[name], rtol=1e-12, atol=0)
        below = ((flat < truth[name]) & ~tied).sum(0)
        ranks[name] = (below + rng.uniform(size=below.shape) * (tied.sum(0) + 1)) / (len(flat) + 1)
    return ranks


@stages.staged("Simulating the toys")
def calibrate(
    key: Array,
    model: Basis | Halo,
    wimp: Wimp,
    experiments: Sequence[Experiment],
    free: Mapping[str, Free] | None = None,
    *,
    prior: Prior | None = None,
    runs: int = 200,
    bins: Sequence[Counts | None] | None = None,
    progress: bool = False,
    **options: Any,
) -> Calibration:
    """Draw truths from the prior, simulate them, sample each posterior, and test that the truths' ranks are uniform.

    The amplitude's prior spans decades, so only runs are kept that have about as many events as ``wimp`` gives with the
    reference halo.

    Args:
        model: a basis, or a halo for a parametric likelihood.
        free: as for `Likelihood`; each needs a proper prior.
        runs: how many posteriors are sampled.
        bins: for each experiment, a `Counts` in whose bins its toys are counted, or None for events. They must span
            all that it measures.
        progress: whether to show a bar.
        prior, options: go to `sample`.
    """
    key, runs = typed_key(key), _checks.integer(runs, "runs", 2)
    reference = model
    if isinstance(model, Basis):
        prior = prior or HaloPrior()
        reference = model.project(prior.reference_halo(model))
    experiments = as_experiments(experiments)
    sources = toys.simulators(Model(reference, wimp, experiments))
    template = toys.empty_likelihood(model, wimp, sources, free)
    tables = checked_bins(experiments, bins)
    _require_whole(template, tables)
    if prior is not None and isinstance(model, Basis):
        prior = toys.prior_for(prior, template, tables)
    if not isinstance(model, Basis) and (prior is not None or not template.parameters):
        raise ValueError("a parametric halo takes its priors from free=, which must name parameters, not from prior=")
    if not (nominal := sum(float(source.expected.sum()) for source in sources)) > 0:
        raise ValueError(f"the experiments expect no events from a WIMP of {float(wimp.mass):g} GeV")
    window = 0.8 * nominal - 2 * nominal**0.5, 1.25 * nominal + 2 * nominal**0.5
    k_truth, k_events, k_sample = jax.random.split(key, 3)
    truths = list(itertools.islice(_candidates(k_truth, template, prior, window), runs))
    events = [_simulate(jax.random.fold_in(k_events, run), template, truth) for run, truth in enumerate(truths)]
    rng, rows, failures = generator(key), [], []
    results = toys.posteriors(k_sample, template, events, tables, options | {"prior": prior})
    for (likelihood, posterior), truth in zip(results, truths, strict=True):
        rows.append(_rank(rng, posterior, _true_figures(likelihood, truth)))
        failures.append("" if posterior.valid else posterior.message)
    return judge_ranks({name: np.array([row[name] for row in rows]) for name in rows[0]}, failures)


def judge_ranks(ranks: dict[str, np.ndarray], failures: list[str]) -> Calibration:
    tests = {name: uniformity(values) for name, values in ranks.items()}
    overall, problems = _corrected(np.concatenate([p.ravel() for p in tests.values()])), []
    if not overall > LEVEL:
        each = elements({name: p.min(0) for name, p in tests.items()})
        worst = min(each, key=lambda name: float(each[name]))
        problems.append(f"The ranks are not uniform, least so for {worst}: try a larger basis, or more draws.")
    notes = [f"{len(failures)} runs can show only a gross error."] if len(failures) < 50 else []
    return Calibration(
        *verdict(problems, notes + toys.invalid_note(failures), "The ranks are uniform."),
        ranks=ranks,
        p_values={name: _corrected(p) for name, p in tests.items()},
        p_value=overall,
        converged=np.array([not failure for failure in failures]),
    )
