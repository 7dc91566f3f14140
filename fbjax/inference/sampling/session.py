"""Warm-up and sampling as a sequence of chunks, any of which can be the last before an interruption."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax._numerics.garbage import return_freed_memory
from fbjax._numerics.host_loops import take_rows
from fbjax._numerics.sharding import to_host
from fbjax.inference.sampling import tuning
from fbjax.inference.sampling.chains import prepare_weighing, run_chunk, threaded
from fbjax.inference.sampling.kernel import Chain, Draw, Record, draw_schedule, resample, walk, weigh
from fbjax.inference.sampling.start import START, Start
from fbjax.inference.sampling.weighing import NONE, UNDETECTED

CHUNK = 25


class Settings(NamedTuple):
    chains: int
    warmup: int
    acceptance: float

    @property
    def states(self) -> int:
        """On the paths of one chunk."""
        return self.chains * (CHUNK + 1)


class Session:
    """The state of a run. Warm-up has three stages; the coordinates and the surrogate are renewed after two of them."""

    def __init__(self, key: Array, start: Start, settings: Settings, mesh: Any):
        self.target, self.streams = start
        self.settings, self.mesh = settings, mesh
        self.warmup_chunks = -(-settings.warmup // CHUNK)
        self.renewals = {self.warmup_chunks * 3 // 8, self.warmup_chunks * 3 // 4} - {0, 1}
        self.seed = np.asarray(jax.random.key_data(key))
        self.done = 0  # chunks
        self.examples = np.zeros(0)  # the points from which the streams' columns were made
        self.records: list[Record] = []  # since the stage began
        return_freed_memory()
        if self.streams is not None:
            self.streams.prepare(self.target, settings.states)
        elif threaded(self.target, mesh):
            prepare_weighing(self.target, settings.states)
        self._tune(np.zeros((0, self.dimension)))
        starts = START * self._random("start").standard_normal((settings.chains, self.dimension))
        undetected = self.streams and np.full((settings.chains, UNDETECTED), NONE)
        self.chains = Chain(starts, np.full(settings.chains, np.log(0.1)), undetected)

    @property
    def dimension(self) -> int:
        return len(self.target.coordinates.offset)

    def _random(self, purpose: str) -> np.random.Generator:
        """A stream that depends only on the key and on how far the run has come, so that a run can resume."""
        return np.random.default_rng([*self.seed, self.done, *purpose.encode()])

    def _tune(self, z: np.ndarray) -> None:
        """Fit the surrogate to these draws, and to as many more from the Gaussian approximation as it needs."""
        random = self._random("tuning")
        if self.streams is not None:
            more = random.standard_normal((self.streams.examples, self.dimension))
            self.examples = np.concatenate([random.permutation(z), more])[: len(more)]
            self._emulate()
        return_freed_memory()
        needed = tuning.points_needed(self.target)
        more = START * random.standard_normal((needed, self.dimension))
        self.target = tuning.tuned(self.target, np.concatenate([random.permutation(z), more])[:needed])

    def _emulate(self) -> None:
        assert self.streams is not None
        self.target = self.streams.emulated(self.target, self.examples, np.random.default_rng(self.seed))

    @property
    def draws(self) -> int:
        """Kept so far by each chain."""
        return len(self.records) * CHUNK if self.done > self.warmup_chunks else 0

    @property
    def warmup_draws(self) -> int:
        """Thrown away by each chain."""
        return self.warmup_chunks * CHUNK

    @property
    def taken(self) -> int:
        """Draws so far by each chain, warm-up included."""
        return self.done * CHUNK

    def record(self) -> Record:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *self.records)

    def spread_draws(self) -> np.ndarray:
        """As many of the kept z as a chunk has states."""
        z = np.concatenate(self.record().z)
        return z[np.linspace(0, len(z) - 1, self.settings.states).astype(int)]

    def step(self) -> None:
        warm = self.done < self.warmup_chunks
        age = len(self.records) * CHUNK + np.arange(CHUNK)
        gains = 2.0 / (age + 4) ** 0.7 * warm
        random = self._random("chunk")
        schedules = [draw_schedule(random, self.dimension, gains, self.settings.acceptance) for _ in self.chains.z]
        self.chains, record = run_chunk(self.target, self.streams, self.chains, schedules, random, self.mesh)
        self.records.append(record)
        return_freed_memory()
        self.done += 1
        if self.done in self.renewals:
            self._renew()
        elif self.done == self.warmup_chunks:
            sizes = self.record().stats["step_size"]
            log_step = np.median(np.log(sizes[:, sizes.shape[1] // 2 :]).mean(1))
            self.chains, self.records = self.chains._replace(log_step=np.full(len(sizes), log_step)), []

    def _renew(self) -> None:
        record, skip = self.record(), CHUNK * len(self.records) // 4 if self.done == min(self.renewals) else 0
        z, gradients = (part[:, skip:].reshape(-1, part.shape[-1]) for part in (record.z, record.gradient))
        self.records = []
        if not np.isfinite(gradients).all():
            return
        coordinates, matrix, mean = self.target.coordinates.adapted(z, gradients)
        self.target = dataclasses.replace(self.target, coordinates=coordinates)
        self.chains = self.chains._replace(z=(self.chains.z - mean) @ matrix.T)
        self._tune((z - mean) @ matrix.T)

    def _changing(self) -> Any:
        return self.target.coordinates, (self.target.surrogate, self.target.fast_latent.negative_rate), self.chains

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs. Every process that shares the run must ask for it."""
        records = jax.tree.leaves(self.record()) if self.records else []
        state = {f"state_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(to_host(self._changing())))}
        counters = {"counters": np.array([self.done]), "examples": self.examples}
        return counters | state | {f"record_{i}": x for i, x in enumerate(records)}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        def rebuild(prefix: str, like: Any) -> Any:
            leaves, structure = jax.tree.flatten(like)
            return jax.tree.unflatten(structure, [saved[f"{prefix}_{i}"] for i in range(len(leaves))])

        *fitted, self.chains = rebuild("state", self._changing())
        coordinates, (surrogate, short) = jax.device_put(fitted)
        latent = dataclasses.replace(self.target.fast_latent, negative_rate=short)
        self.target = dataclasses.replace(self.target, coordinates=coordinates, surrogate=surrogate, fast_latent=latent)
        self.done = int(saved["counters"][0])
        if self.streams is not None:
            self.examples = saved["examples"]
            self._emulate()
        if "record_0" in saved:
            random = self._random("shapes")
            schedule = draw_schedule(random, self.dimension, np.zeros(CHUNK), 0.0)
            path = _blank(jax.eval_shape(walk, self.target, take_rows(self.chains, 0), schedule))
            record = rebuild("record", resample(random, schedule, path, self._any_draws(path.z))[1])
            starts = range(0, record.z.shape[1], CHUNK)
            self.records = [jax.tree.map(lambda leaf, i=i: leaf[:, i : i + CHUNK], record) for i in starts]

    def _any_draws(self, z: np.ndarray) -> Draw:
        """Draws that have the structure of those at z."""
        if self.streams is None:
            return _blank(jax.eval_shape(weigh, self.target, z))
        every = np.zeros((self.settings.states, self.dimension))
        return take_rows(self.streams.draws(self.target, every, np.full((len(every), UNDETECTED), NONE)), slice(len(z)))


def _blank(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
