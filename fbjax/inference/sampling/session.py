"""Warm-up and sampling as a sequence of chunks, any of which can be the last before an interruption."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.keys import generator
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.assembly import precompute
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.priors.field import for_gradients
from fbjax.inference.sampling import surrogate
from fbjax.inference.sampling.chains import run_chunk
from fbjax.inference.sampling.coordinates import whiten
from fbjax.inference.sampling.kernel import Chain, PosteriorDensity, Record, Schedule, advance
from fbjax.inference.sampling.laplace import approximate
from fbjax.inference.sampling.latent import Latent, single_precision
from fbjax.inference.sampling.negative_rate import NegativeRate, negative_rate

CHUNK = 25
SHORTER = 0.6  # the factor on the step size after a divergence
START = 0.7  # of the approximation's width: its own tails are too wide where the field is exponentiated
TYPICAL = 96  # points that a surrogate is built from


class Settings(NamedTuple):
    chains: int
    warmup: int
    acceptance: float
    retries: int  # how often a divergence may cut the step size and start the kept draws afresh


@quick_jit
def _surrogate(
    target: PosteriorDensity, z: Array
) -> tuple[surrogate.Compressed | surrogate.Softened, NegativeRate | None]:
    build = surrogate.compress if surrogate.compressible(target.intensity) else surrogate.soften
    points, whole = jax.lax.map(target.point, z), target.latent.negative_rate
    narrow = None if whole is None else whole.narrowed(points.amplitude[:, None] * points.unit, points.values)
    return build(target.fast_intensity, points), narrow


@partial(quick_jit, once=True)
def _masses(target: PosteriorDensity, z: Array) -> Array:
    return jax.lax.map(lambda z: target.point(z).values["wimp.mass"], z)


@partial(quick_jit, once=True)
def _start(intensity: Intensity) -> Array:
    """The log of the number of events, then the parameters' starting values."""
    parameters = intensity.parameters.unconstrain(intensity.parameters.nominal())
    return parameters if intensity.basis is None else jnp.append(jnp.log(intensity.real.sum() + 0.5), parameters)


def _with_negative_rate(latent: Latent, intensity: Intensity, values: dict[str, Array]) -> Latent:
    return (
        latent if latent.field is None else dataclasses.replace(latent, negative_rate=negative_rate(intensity, values))
    )


def posterior_density(latent: Latent, intensity: Intensity) -> PosteriorDensity | None:
    """The posterior in whitened coordinates, still without a surrogate; None if it has no start."""
    fast = intensity
    if not surrogate.compressible(intensity):
        fast = precompute(surrogate.lightened(intensity), np.dtype("float32"), tabulate=True)
    start, parameters = np.concatenate([np.zeros(latent.modes), to_host(_start(intensity))]), intensity.parameters
    latent = _with_negative_rate(latent, intensity, parameters.nominal())
    if (laplace := approximate(latent, fast, start)) is None:
        return None
    if intensity.nonlinear:
        latent = _with_negative_rate(
            latent, intensity, parameters.constrain(jnp.asarray(laplace.x[-parameters.size :]))[0]
        )
    fast_latent = Latent(latent.prior, for_gradients(single_precision(latent.field)))
    return PosteriorDensity(whiten(latent, laplace), latent, intensity, fast_latent, fast, None)


class Session:
    """The state of a run. Warm-up has three stages; the coordinates and the surrogate are renewed after two of them."""

    def __init__(self, key: Array, target: PosteriorDensity, settings: Settings, mesh: Any):
        self.target, self.settings, self.mesh = target, settings, mesh
        self.warmup_chunks = -(-settings.warmup // CHUNK)
        self.renewals = {self.warmup_chunks * 3 // 8, self.warmup_chunks * 3 // 4} - {0, 1}
        rng = generator(key)
        z = START * rng.standard_normal((TYPICAL + settings.chains, len(target.coordinates.offset)))
        self.whole = target.fast_intensity
        self.masses: tuple[float, float] | None = None
        if self.whole.tabulated:
            self._narrow(z[:TYPICAL])
        self._approximate(z[:TYPICAL])
        keys = np.asarray(jax.random.key_data(jax.random.split(key, settings.chains)))
        self.chains = Chain(keys, z[TYPICAL:], np.full(settings.chains, np.log(0.1)))
        self.done, self.restarts = 0, 0
        self.lost_to_escape = 0  # kept draws of each chain, thrown away when one left the narrowed masses
        self.records: list[Record] = []  # since the stage began

    def _narrow(self, z: np.ndarray) -> None:
        """Tabulate only the masses within five widths of the approximation's, until a chain is found beyond them."""
        spec = self.whole.parameters.by_name["wimp.mass"]
        u = np.asarray(spec.unconstrain(_masses(self.target, z)))
        low, high = (float(spec.constrain(u.mean() + sign * 5 * u.std() / START)[0]) for sign in (-1, 1))
        if low < high:
            self.masses, fast = (low, high), surrogate.with_narrow_tables(self.whole, (low, high))
            self.target = dataclasses.replace(self.target, fast_intensity=fast)

    def _widen(self) -> None:
        self.masses, self.target = None, dataclasses.replace(self.target, fast_intensity=self.whole)

    def _escaped(self, record: Record) -> bool:
        if self.masses is None or self.done == 1:
            return False
        mass = record.draw.point.values["wimp.mass"]
        return bool(mass.min() < self.masses[0] or mass.max() > self.masses[1])

    def _approximate(self, z: np.ndarray) -> None:
        self._use(None, None)
        self._use(*_surrogate(self.target, z[np.linspace(0, len(z) - 1, TYPICAL).astype(int)]))

    def _use(self, stand_in: Any, narrow: NegativeRate | None) -> None:
        latent = dataclasses.replace(self.target.fast_latent, negative_rate=narrow)
        self.target = dataclasses.replace(self.target, surrogate=stand_in, fast_latent=latent)

    @property
    def draws(self) -> int:
        """Kept so far by each chain."""
        return len(self.records) * CHUNK if self.done > self.warmup_chunks else 0

    @property
    def warmup_draws(self) -> int:
        """Thrown away by each chain, when warm-up is over."""
        return max(self.warmup_chunks * CHUNK, self.taken - self.draws)

    @property
    def taken(self) -> int:
        """Draws so far by each chain, warm-up included."""
        return self.done * CHUNK

    def record(self) -> Record:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *self.records)

    def _schedule(self, gains: np.ndarray) -> Schedule:
        return Schedule(*jax.device_put((gains, np.float64(self.settings.acceptance))))

    def step(self) -> None:
        warm = self.done < self.warmup_chunks
        age = len(self.records) * CHUNK + np.arange(CHUNK)
        gains = 2.0 / (age + 4) ** 0.7 * warm
        self.chains, record = run_chunk(self.target, self.chains, self._schedule(gains), self.mesh)
        self.records.append(record)
        self.done += 1
        if self._escaped(record):
            self._widen()
            if not warm:
                self.lost_to_escape = self.draws
                self.records = []
        if self.done in self.renewals:
            self._renew()
        elif self.done == self.warmup_chunks:
            sizes = self.record().stats["step_size"]
            log_step = np.median(np.log(sizes[:, sizes.shape[1] // 2 :]).mean(1))
            self.chains, self.records = self.chains._replace(log_step=np.full(len(sizes), log_step)), []
        elif not warm and record.stats["diverging"].any() and self.restarts < self.settings.retries:
            self.chains = self.chains._replace(log_step=self.chains.log_step + np.log(SHORTER))
            self.records, self.restarts = [], self.restarts + 1

    def _renew(self) -> None:
        record, skip = self.record(), CHUNK * len(self.records) // 4 if self.done == min(self.renewals) else 0
        z, gradients = (part[:, skip:].reshape(-1, part.shape[-1]) for part in (record.z, record.gradient))
        self.records = []
        if not np.isfinite(gradients).all():
            return
        self._approximate(z)
        coordinates, matrix, mean = self.target.coordinates.adapted(z, gradients)
        self.target = dataclasses.replace(self.target, coordinates=coordinates)
        self.chains = self.chains._replace(z=(self.chains.z - mean) @ matrix.T)

    def _changing(self) -> Any:
        return self.target.coordinates, (self.target.surrogate, self.target.fast_latent.negative_rate), self.chains

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs. Every process that shares the run must ask for it."""
        records = jax.tree.leaves(self.record()) if self.records else []
        state = {f"state_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(to_host(self._changing())))}
        counters = {"counters": np.array([self.done, self.restarts, self.masses is None, self.lost_to_escape])}
        return counters | state | {f"record_{i}": x for i, x in enumerate(records)}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        def rebuild(prefix: str, like: Any) -> Any:
            leaves, structure = jax.tree.flatten(like)
            return jax.tree.unflatten(structure, [saved[f"{prefix}_{i}"] for i in range(len(leaves))])

        coordinates, stand_in, self.chains = rebuild("state", self._changing())
        self.target = dataclasses.replace(self.target, coordinates=jax.device_put(coordinates))
        self._use(*jax.device_put(stand_in))
        self.done, self.restarts, wide, self.lost_to_escape = map(int, saved["counters"])
        if wide:
            self._widen()
        if "record_0" in saved:
            chain = jax.tree.map(lambda leaf: leaf[0], self.chains)
            record = rebuild("record", jax.eval_shape(advance, self.target, chain, self._schedule(np.zeros(CHUNK)))[1])
            starts = range(0, record.z.shape[1], CHUNK)
            self.records = [jax.tree.map(lambda leaf, i=i: leaf[:, i : i + CHUNK], record) for i in starts]
