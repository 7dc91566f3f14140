"""Drawing and fitting toys, one batch on each device to a compiled call, since such a call cannot be interrupted.

Each experiment has one endless stream of events, made in chunks from the key, and the toys take their events from it
in turn. So a toy depends on the key and its place alone: not on the padding, the batches or the devices.
"""

from collections.abc import Callable, Sequence
from itertools import zip_longest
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
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.observations import Observations, describe
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.simulation.simulator import Simulator
from fbjax.forecast.profile.hypothesis import Hypothesis, Problem
from fbjax.forecast.profile.newton import compare, minimize
from fbjax.forecast.profile.objective import event_data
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


class Toy(NamedTuple):
    """One simulated set of experiments."""

    rows: list[Observations]  # for each experiment, its events and then padding
    counts: Array  # (experiments,)
    noise: Array  # (n,) standard normal
    marks: Array  # (rows,) uniform numbers with which to thin the events; 1 for padding

    def measurements(self, problem: Problem, centres: Array) -> Array:
        """The outside measurements behind the Gaussian constraints, scattered about ``centres`` (n,)."""
        widths = jax.lax.rsqrt(jnp.where(problem.precisions > 0, problem.precisions, jnp.inf))
        return centres + widths * self.noise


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
    """The plain analysis of a toy: one fit, or one test."""

    truth: Any
    boost: Any
    start: Any
    trial: Trial | None

    def __call__(self, problem: Problem, toy: Toy) -> Outcome:
        means = toy.measurements(problem, self.truth)
        return fit_padded(problem, toy.rows, toy.counts, means, self.start, self.trial, self.boost)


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


@jax.jit
def _model_at(problem: Problem, values: Array) -> Hypothesis:
    return problem.at(values)


class Study:
    """Toys of one ``truth`` (n,), with every exposure multiplied by ``boost``.

    Attributes:
        means: (experiments,) the expected counts.
        room: the counts for which to pad, which depend on the means alone.
    """

    def __init__(self, problem: Problem, truth: Any, species: Sequence[bool] = (), boost: float = 1.0):
        self.problem, self.truth, self.boost = problem, np.asarray(truth), np.asarray(boost, dtype=float)
        model = _model_at(problem, self.truth)
        self.simulators = tuple(_simulator(model, *pair) for pair in zip_longest(model.experiments, species))
        self.means = boost * np.array([np.sum(each.expected) for each in self.simulators])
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
        trial = None if trial is None else Trial(*map(np.asarray, np.array(trial, dtype=float)))
        fit = _Fit(self.truth, self.boost, np.asarray(start), trial)
        return self.analyse(key, toys, fit, room=room, n=n, devices=devices)

    def analyse(
        self,
        key: Array,
        toys: int,
        analysis: Callable[[Problem, Toy], Any],
        *,
        room: Any = 0,
        n: int | None = None,
        devices: Sequence[Any] | None = None,
    ) -> Any:
        """What ``analysis``, a pytree of arrays, makes of each toy, stacked on a leading axis."""
        count_stream, key_stream, noise_stream, mark_stream = generator(key).spawn(4)
        experiments = len(self.means)
        room = np.maximum(room, self.room if n is None else np.full(experiments, n))
        _checks.require_memory(_BYTES_PER_ROW * room.sum(), "a toy of this size", "lower the exposure")
        counts = count_stream.poisson(self.means, (toys, experiments)) if n is None else np.full((toys, experiments), n)
        keys = key_stream.integers(2**32, size=(experiments, 2), dtype=np.uint32)
        sizes = tuple(map(padded_length, np.maximum(room, counts.max(axis=0))))

        mesh = sharding.make_mesh(jax.local_devices() if devices is None else devices)
        batch = int(np.clip(_ROWS // sum(sizes), 1, _LARGEST_BATCH))
        piece = batch * (1 if mesh is None else mesh.size)
        counts = np.pad(counts, ((0, -toys % piece), (0, 0)))
        offsets = np.cumsum(counts, axis=0) - counts
        streams, task = sharding.replicate(((self.simulators, keys), (self.problem, analysis)), mesh)
        results = []
        for first in stages.counted(range(0, toys, piece), "Fitting toys"):
            here = slice(first, first + piece)
            noise = noise_stream.standard_normal((piece, len(self.truth)))
            marks = _marks(mark_stream, counts[here], sizes)
            places, numbers, noise, marks = sharding.split((offsets[here], counts[here], noise, marks), mesh)
            rows = _draw(streams, (places, numbers), sizes, mesh)
            # Waiting for each piece leaves nothing queued, so that an interrupt ends the work.
            results.append(jax.device_get(_run(task, Toy(rows, numbers, noise, marks), mesh)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:toys], *results)


def _marks(stream: np.random.Generator, counts: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """(toys, rows): a uniform number for each event, and 1 for padding."""
    real = np.hstack([np.arange(size) < count[:, None] for size, count in zip(sizes, counts.T, strict=True)])
    marks = np.ones(real.shape)
    marks[real] = stream.random(np.count_nonzero(real))
    return marks


def _simulator(model: Hypothesis, experiment: Experiment, species: bool) -> Simulator:
    simulator = Simulator(model.halo, model.wimp, experiment, species=species, anisotropy=model.anisotropy)
    expected = np.array(simulator.expected)
    expected[0] *= model.strength
    return eqx.tree_at(lambda old: old.expected, simulator, expected)


@eqx.filter_jit
def _draw(streams: tuple, places: tuple, sizes: tuple[int, ...], mesh: Any) -> list[Observations]:
    """For each experiment, the rows (toys, size) of the toys at these ``places``: their offsets and counts."""

    def draw(streams: tuple, places: tuple) -> list[Observations]:
        simulators, keys = streams
        offsets, counts = places
        rows = []
        for k, (simulator, size) in enumerate(zip(simulators, sizes, strict=True)):
            drawn = describe(simulator.experiment, _from_stream(simulator, keys[k], offsets[:, k], counts[:, k], size))
            rows.append(jax.tree.map(lambda leaf: leaf.reshape(len(counts), -1, *leaf.shape[1:]), drawn))
        return rows

    return sharding.over_rows(draw, mesh, streams, places)


@quick_filter_jit
def _run(task: tuple, toys: Toy, mesh: Any) -> Any:
    """The analysis of each toy, whole on every device."""

    def run(task: tuple, toys: Toy) -> Any:
        problem, analysis = task
        return jax.vmap(lambda toy: analysis(problem, toy))(toys)

    results = sharding.over_rows(run, mesh, task, toys)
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


def fit_padded(
    problem: Problem, rows: list, counts: Array, means: Array, start: Array, trial: Trial | None, boost: Any = 1.0
) -> Outcome:
    """The fit to the first ``counts`` (experiments,) of each experiment's ``rows``; the other rows have no effect."""
    weights = [jnp.arange(len(each)) < count for each, count in zip(rows, counts, strict=True)]
    data, statistic = event_data(problem, rows, weights, means, boost), None
    if trial is None:
        fit = minimize(problem, data, problem.bounds, start, 1e-7)
        converged = fit.converged & (fit.point.impossible == 0)
    else:
        statistic, fits = compare(problem, data, trial.value, problem.bounds.at[1, 0].min(trial.ceiling), start)
        fit, converged = jax.tree.map(lambda leaf: leaf[0], fits), fits.converged.all()
    return Outcome(fit.values, converged, fit.on_bound.any(), counts, statistic)
