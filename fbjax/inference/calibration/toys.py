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
from fbjax.experiment.detector.events import Events
from fbjax.experiment.simulation.simulator import Simulator
from fbjax.inference.likelihood.likelihood import Likelihood, ParametricLikelihood
from fbjax.inference.parameters import Free, Model
from fbjax.inference.sampling.sample import sample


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


def posteriors(
    key: Array, template: Any, toys: Sequence[Sequence[Events]], options: Mapping[str, Any]
) -> Iterator[tuple[Any, Any]]:
    """Each toy's likelihood and posterior."""
    rows = np.max([[len(events) for events in toy] for toy in toys], axis=0).tolist()
    for run, toy in enumerate(progress.counted(toys, "Sampling each toy")):
        likelihood = template.with_events(toy, rows)
        yield likelihood, sample(jax.random.fold_in(key, run), likelihood, **options)


def invalid_note(messages: Sequence[str]) -> list[str]:
    failed = [message for message in messages if message]
    if not failed:
        return []
    return [f"{len(failed)} of {len(messages)} posteriors were not valid, and are counted too. The first: {failed[0]}"]
