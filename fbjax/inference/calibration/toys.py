"""Toy experiments and their posteriors, padded alike so that one compilation serves them all."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress
from fbjax._numerics.keys import generator
from fbjax.basis.expansion import Basis
from fbjax.experiment.detector.counts import Counts
from fbjax.experiment.detector.events import Events
from fbjax.experiment.simulation.simulator import Simulator
from fbjax.inference.likelihood.likelihood import Likelihood, ParametricLikelihood
from fbjax.inference.parameters import Free, Model
from fbjax.inference.priors.priors import Prior
from fbjax.inference.sampling.sample import sample
from fbjax.inference.sampling.stream_search import without_streams


def simulators(model: Model) -> list[Simulator]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the expansion has a negative part", _checks.FbjaxWarning)
        return [Simulator(model.halo, model.wimp, experiment) for experiment in model.experiments]


def draw_events(key: Array, sources: Sequence[Simulator], total: int | None = None) -> list[Events]:
    """Each experiment's events: ``total`` in all, or a Poisson number."""
    rng = generator(key)
    means = np.array([np.sum(source.expected) for source in sources])
    counts = rng.poisson(means) if total is None else rng.multinomial(total, means / means.sum())
    return [one.events(jax.random.fold_in(key, i), int(counts[i])) for i, one in enumerate(sources)]


def empty_likelihood(model: Any, wimp: Any, sources: Sequence[Simulator], free: Mapping[str, Free] | None) -> Any:
    """The likelihood of a basis or of a parametric halo, with no events yet."""
    kind = Likelihood if isinstance(model, Basis) else ParametricLikelihood
    return kind(model, wimp, [(source.experiment, source.events(jax.random.key(0), 0)) for source in sources], free)


def prior_for(prior: Prior, template: Any, tables: Sequence[Counts | None]) -> Prior:
    """That which `sample` will use for toys in these bins."""
    by_cosine = any(table is not None and table.cosine_edges is not None for table in tables)
    return without_streams(prior, template.basis) if by_cosine else prior


def _binned(experiment: Any, events: Events, table: Counts | None) -> Events | Counts:
    if table is None:
        return events
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* lie in none of the bins", _checks.FbjaxWarning)
        return Counts.from_events(experiment, events, table.energy_edges, table.cosine_edges)


def posteriors(
    key: Array,
    template: Any,
    toys: Sequence[Sequence[Events]],
    tables: Sequence[Counts | None],
    options: Mapping[str, Any],
) -> Iterator[tuple[Any, Any]]:
    """Each toy's likelihood and posterior. An experiment with a table has its events counted in those bins."""
    experiments = [experiment for experiment, _ in template.data]
    rows = np.max([[len(events) for events in toy] for toy in toys], axis=0).tolist()
    for run, toy in enumerate(progress.counted(toys, "Sampling each toy")):
        likelihood = template.with_events(list(map(_binned, experiments, toy, tables)), rows)
        yield likelihood, sample(jax.random.fold_in(key, run), likelihood, **options)


def invalid_note(messages: Sequence[str]) -> list[str]:
    failed = [message for message in messages if message]
    if not failed:
        return []
    return [f"{len(failed)} of {len(messages)} posteriors were not valid, and are counted too. The first: {failed[0]}"]
