"""Drawing and fitting toys, one batch on each device to a compiled call, since such a call cannot be interrupted.

Each experiment has one endless stream of events, made in chunks from the key, and the toys take their events from it
in turn. So a toy depends on the key and its place alone: not on the padding, the batches or the devices.
An experiment with bins has Poisson counts in them instead.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics import sharding
from fbjax._numerics.compiling import quick_filter_jit
from fbjax._numerics.keys import generator
from fbjax.experiment.detector.counts import Cells
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.observations import Observations, describe
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.simulation.simulator import Simulator
from fbjax.forecast.profile.hypothesis import Hypothesis, Problem
from fbjax.forecast.profile.layout import Layout
from fbjax.forecast.profile.newton import compare, minimize
from fbjax.forecast.profile.objective import event_data, rates_in
from fbjax.inference.likelihood.selection import padded_length

MOST_TOYS = 10_000_000
MOST_FAILED = 0.01  # the share of toys whose fits may fail
_ROWS, _LARGEST_BATCH = 2048, 64  # events and toys fitted side by side; a batch waits for its slowest fit
_CHUNK = 2048
_BYTES_PER_ROW = 1000
TIE = 1e-5  # statistics this close are equal but for the fits' tolerance, as those of equal counts are


class Trial(NamedTuple):
    """The value of the first parameter under the null hypothesis, and the greatest that the best fit may take."""

    value: Any
    ceiling: Any = np.inf


class _Toy(NamedTuple):
    """One simulated set of experiments."""

    rows: list[Observations | None]  # for each experiment its events and then padding, or None if it has bins
    weights: list[Array]  # for each experiment, the events in each row or bin
    noise: Array  # (n,) standard normal, for the outside measurements behind the Gaussian constraints


class Outcome(NamedTuple):
    """The fit to one toy, or to T on a leading axis."""

    values: Any  # (n,)
    converged: Any
    on_bound: Any
    counts: Any  # (experiments,)
    statistic: Any

    @property
    def failed(self) -> int:
        return int(np.count_nonzero(~self.converged))

    def tail(self, statistic: Any, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """The share of converged toys that reach ``statistic`` (...), counting the observation as one of them."""
        order = np.flatnonzero(self.converged)[np.argsort(-self.statistic[self.converged])]
        running = np.cumsum(np.append(1.0, np.broadcast_to(weights, self.converged.shape)[order]))
        return running[reaching(self.statistic[order], statistic)] / running[-1]

    def spoils(self, p_value: float) -> bool:
        """Whether so many fits failed that this p-value may be wrong."""
        return self.failed > min(MOST_FAILED, p_value / 2) * len(self.converged)


class _Fit(eqx.Module):
    """The analysis of a toy: one fit, or one test."""

    problem: Problem
    bins: list[Cells | None]
    truth: Any
    boost: Any
    start: Any
    trial: Trial | None

    def __call__(self, toy: _Toy) -> Outcome:
        precisions = self.problem.precisions
        means = self.truth + toy.noise * jax.lax.rsqrt(jnp.where(precisions > 0, precisions, jnp.inf))
        rows = [cells if events is None else events for events, cells in zip(toy.rows, self.bins, strict=True)]
        return fit_weighted(self.problem, rows, toy.weights, means, self.start, self.trial, self.boost)


def reaching(falling: np.ndarray, cuts: Any) -> np.ndarray:
    """How many of the ``falling`` statistics (T,) reach each of the ``cuts``. Ties do."""
    return len(falling) - np.searchsorted(falling[::-1], np.asarray(cuts) - TIE)


def require_some(converged: np.ndarray) -> None:
    if not converged.any():
        raise ValueError(f"all {len(converged)} toy fits failed: narrow the free parameters' bounds, or fix some")


def toy_count(toys: int, problem: Problem, least: int = 0) -> int:
    """``toys``, checked."""
    if (number := _checks.integer(toys, "toys", least, MOST_TOYS)) and not _checks.is_concrete(problem):
        raise TypeError("toys need concrete values: call them outside jit, grad and vmap")
    return number


@jax.jit
def nominal(problem: Problem) -> Array:
    return problem.nominal


_in_bins = quick_filter_jit(rates_in)


@jax.jit
def _model_at(problem: Problem, values: Array) -> Hypothesis:
    return problem.at(values)


class Study:
    """Toys of one ``truth`` (n,), with every exposure multiplied by ``boost``.

    Attributes:
        means: (experiments,) the expected counts.
        room: the counts for which to pad, which depend on the means alone.
    """

    def __init__(self, problem: Problem, truth: Any, layouts: Sequence[Layout], boost: float = 1.0):
        self.problem, self.truth, self.boost = problem, np.asarray(truth), np.asarray(boost, dtype=float)
        model = _model_at(problem, self.truth)
        self.bins = [layout if isinstance(layout, Cells) else None for layout in layouts]
        self.simulators = {
            k: _simulator(model, experiment, layout)
            for k, (experiment, layout) in enumerate(zip(model.experiments, layouts, strict=True))
            if not isinstance(layout, Cells)
        }
        self.by_bin = {
            k: np.asarray(_in_bins(problem, self.truth, k, cells))
            for k, cells in enumerate(self.bins)
            if cells is not None
        }
        expected = self.by_bin | {k: simulator.expected for k, simulator in self.simulators.items()}
        self.means = boost * np.array([np.sum(expected[k]) for k in range(len(layouts))])
        self.room = self.means + 6 * np.sqrt(self.means) + 6

    def run(
        self,
        key: Array,
        toys: int,
        trial: Trial | None,
        start: Any,
        *,
        room: Any = 0,
        n: int | None = None,
        devices: Sequence[Any] | None = None,
    ) -> Outcome:
        """Draw the toys, padded for at least ``room`` events, and fit each from ``start`` (n,)."""
        count_stream, key_stream, noise_stream, bin_stream = generator(key).spawn(4)
        experiments = len(self.means)
        counts = count_stream.poisson(self.means, (toys, experiments)) if n is None else np.full((toys, experiments), n)
        room = np.maximum(room, self.room if n is None else np.full(experiments, n))
        sizes = self._sizes(np.maximum(room, counts.max(axis=0)))
        keys = key_stream.integers(2**32, size=(experiments, 2), dtype=np.uint32)
        bin_streams = bin_stream.spawn(experiments)

        mesh = sharding.make_mesh(jax.local_devices() if devices is None else devices)
        batch = int(np.clip(_ROWS // sum(sizes), 1, _LARGEST_BATCH))
        piece = batch * (1 if mesh is None else mesh.size)
        counts = np.pad(counts, ((0, -toys % piece), (0, 0)))
        offsets = np.cumsum(counts, axis=0) - counts
        trial = None if trial is None else Trial(*map(np.asarray, np.array(trial, dtype=float)))
        fit = _Fit(self.problem, self.bins, self.truth, self.boost, np.asarray(start), trial)
        streams, fit = sharding.replicate(((self.simulators, keys), fit), mesh)
        results = []
        for first in stages.counted(range(0, toys, piece), "Fitting toys"):
            here = slice(first, first + piece)
            noise = noise_stream.standard_normal((piece, len(self.truth)))
            weights = [self._weights(k, counts[here, k], sizes[k], bin_streams[k]) for k in range(experiments)]
            places, numbers, noise, weights = sharding.split((offsets[here], counts[here], noise, weights), mesh)
            rows: Any = _draw(streams, (places, numbers), sizes, mesh) if self.simulators else [None] * experiments
            # Waiting for each piece leaves nothing queued, so that an interrupt ends the work.
            results.append(jax.device_get(_run(fit, _Toy(rows, weights, noise), mesh)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:toys], *results)

    def _sizes(self, room: np.ndarray) -> tuple[int, ...]:
        """The rows of each experiment."""
        rows = room[list(self.simulators)].sum()
        _checks.require_memory(_BYTES_PER_ROW * rows, "a toy of this size", "lower the exposure")
        return tuple(padded_length(room[k]) if cells is None else len(cells) for k, cells in enumerate(self.bins))

    def _weights(self, index: int, counts: np.ndarray, size: int, stream: np.random.Generator) -> np.ndarray:
        """The events in each row, (toys, size), of the toys that have these ``counts`` in experiment ``index``."""
        if index in self.simulators:
            return np.arange(size) < counts[:, None]
        shares = np.maximum(self.by_bin[index], 0.0)
        return stream.multinomial(counts, shares / shares.sum() if shares.any() else np.eye(size)[0])


def _simulator(model: Hypothesis, experiment: Experiment, species: bool) -> Simulator:
    simulator = Simulator(model.halo, model.wimp, experiment, species=species, anisotropy=model.anisotropy)
    expected = np.array(simulator.expected)
    expected[0] *= model.strength
    return eqx.tree_at(lambda old: old.expected, simulator, expected)


@eqx.filter_jit
def _draw(streams: tuple, places: tuple, sizes: tuple[int, ...], mesh: Any) -> list[Observations | None]:
    """For each experiment with events, the rows (toys, size) of the toys at these ``places``: offsets and counts."""

    def draw(streams: tuple, places: tuple) -> list[Observations | None]:
        simulators, keys = streams
        offsets, counts = places
        rows: list[Observations | None] = [None] * len(sizes)
        for k, simulator in simulators.items():
            events = _from_stream(simulator, keys[k], offsets[:, k], counts[:, k], sizes[k])
            drawn = describe(simulator.experiment, events)
            rows[k] = jax.tree.map(lambda leaf: leaf.reshape(len(counts), -1, *leaf.shape[1:]), drawn)
        return rows

    return sharding.over_rows(draw, mesh, streams, places)


@quick_filter_jit
def _run(fit: _Fit, toys: _Toy, mesh: Any) -> Outcome:
    """The fit to each toy, whole on every device."""
    results = sharding.over_rows(lambda fit, toys: jax.vmap(fit.__call__)(toys), mesh, fit, toys)
    return results if mesh is None else jax.lax.with_sharding_constraint(results, NamedSharding(mesh, sharding.WHOLE))


def _from_stream(simulator: Simulator, key: Array, offsets: Array, counts: Array, size: int) -> Events:
    """``size`` rows for each toy: its ``counts`` events from ``offsets`` on, then copies of the first."""
    key, first = jax.random.wrap_key_data(key, impl="threefry2x32"), offsets[0] // _CHUNK

    def draw(chunk: Array) -> Events:
        return simulator.draw(jax.random.fold_in(key, first + chunk), _CHUNK)

    def add(chunk: Array, pool: Events) -> Events:
        return jax.tree.map(lambda whole, new: whole.at[chunk].set(new), pool, draw(chunk))

    slots = jnp.arange(size)[None]
    index = (offsets[:, None] - first * _CHUNK + jnp.where(slots < counts[:, None], slots, 0)).ravel()
    chunks = -(-len(index) // _CHUNK) + 1
    empty = jax.tree.map(lambda leaf: jnp.zeros((chunks, *leaf.shape), leaf.dtype), jax.eval_shape(draw, first))
    pool = jax.lax.fori_loop(0, index.max() // _CHUNK + 1, add, empty)
    return jax.tree.map(lambda leaf: leaf[index // _CHUNK, index % _CHUNK], pool)


def fit_weighted(
    problem: Problem, rows: list, weights: list, means: Array, start: Array, trial: Trial | None, boost: Any = 1.0
) -> Outcome:
    """The fit to each experiment's ``rows``, which hold ``weights`` events each. Those with none have no effect."""
    data, statistic = event_data(problem, rows, weights, means, boost), None
    counts = jnp.stack([each.sum() for each in weights])
    if trial is None:
        fit = minimize(problem, data, problem.bounds, start, 1e-7)
        converged = fit.converged & (fit.point.impossible == 0)
    else:
        statistic, fits = compare(problem, data, trial.value, problem.bounds.at[1, 0].min(trial.ceiling), start)
        fit, converged = jax.tree.map(lambda leaf: leaf[0], fits), fits.converged.all()
    return Outcome(fit.values, converged, fit.on_bound.any(), counts, statistic)
