"""The exact posterior of a path's states when there are streams, with those that the search could not detect.

Undetected streams are the `Trials`, each present or not. They are no variables of NUTS. Each state of a path draws its
own from an estimate of their posterior, and the other variables are moved to make room. The resampling of the path then
corrects both, as it does the surrogate.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit, quick_jit
from fbjax._numerics.host_loops import spaced, take_rows
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.stream_rates import StreamRates
from fbjax.inference.priors.streams import SHAPE, Gaussians
from fbjax.inference.sampling import emulator
from fbjax.inference.sampling.event_sums import Added, event_blocks, sums_of_logs
from fbjax.inference.sampling.kernel import Draw, PosteriorDensity, exact_part
from fbjax.inference.sampling.latent import Point
from fbjax.inference.sampling.search import Found
from fbjax.inference.sampling.trials import Trials

UNDETECTED = 4  # in one draw, at most
NONE = -1
_ROOM = 16_000_000  # rates of the states that are weighed at once
_SPOTS = 256  # events of each experiment at which the emulator is checked
_TRUSTED = 0.25  # its error in log L, as judged there, beyond which a state has its streams' own rates
_MOST_WEIGHT = 10.0  # of a state with undetected streams, over that of one without
_MOST_UNDETECTED = 1.5  # their mean number, which binds only if the search ran out of slots


@partial(quick_jit, once=lambda target, *_: target.intensity.small)
def _smooth_parts(target: PosteriorDensity, z: Array, pulls: Array) -> tuple[Draw, Array]:
    if target.intensity.stored:
        return jax.vmap(target.without_streams)(z, pulls)
    return jax.lax.map(lambda row: target.without_streams(*row), (z, pulls))


@brief_jit
def _tails(target: PosteriorDensity, z: Array) -> tuple[Any, ...]:
    def one(z: Array) -> tuple[Any, ...]:
        x = target.coordinates(target.latent, z)[0]
        return *target.latent.tail(target.intensity, x), target.latent.values(target.intensity, x)[0]

    return jax.vmap(one)(z)


class _Spots(NamedTuple):
    """A few of the events, spread evenly over each experiment's, and all the bins."""

    rates: StreamRates
    rows: np.ndarray  # among all
    stands_for: np.ndarray  # how many events


def _spots(intensity: Intensity, trials: Trials) -> _Spots:
    observations, rows, stands_for, start = {}, [], [], 0
    for i, (term, real) in enumerate(zip(intensity.terms, trials.rates.real, strict=True)):
        index = np.arange(len(real)) if term.binned else spaced(max(real.sum(), 1), _SPOTS)
        observations[i] = take_rows(to_host(term.observations), index)
        rows.append(start + index)
        stands_for.append(to_host(term.weights) if term.binned else np.full(len(index), real.sum() / len(index)))
        start += len(real)
    rates = StreamRates(intensity, trials.rates.values, float(trials.prior.v_esc), observations)
    return _Spots(rates, np.concatenate(rows), np.concatenate(stands_for))


class StreamWeigher:
    """For the streams that were ``found`` among the events of the ``intensity``."""

    def __init__(self, found: Found, intensity: Intensity):
        self.found = found
        self.slots, self.trials = found.slots, found.trials
        self.real = np.concatenate(self.trials.rates.real)
        self.blocks = event_blocks(intensity)
        self.gains = found.gains.ravel()
        self.pulls = found.pulls.reshape(len(self.gains), -1)[:, : len(found.laplace.x)]
        masses = self.trials.masses(found.gains)
        if (gates := self.slots.gates) is not None:
            taken = np.exp(gates.log_share(self.trials.variables[:, :1, :SHAPE], np)) @ gates.used
            masses *= np.maximum(1 - taken, 0)[:, None]
        self.cumulative = np.cumsum(masses * min(1.0, _MOST_UNDETECTED / max(masses.sum(), 1e-300)))
        self.costly = self.trials.rates.costly
        self.spots = _spots(intensity, self.trials) if self.costly and len(self.slots.active) else None
        self.examples = 256 if self.costly else 384
        self.emulator: emulator.Emulator | None = None
        self.projections: dict[bytes, np.ndarray] = {}

    def undetected(self, random: np.random.Generator, states: int) -> np.ndarray:
        """(states, `UNDETECTED`) indices of trials, or `NONE`."""
        total = self.cumulative[-1]
        chosen = np.searchsorted(self.cumulative, total * random.random((states, UNDETECTED)))
        return np.where(np.arange(UNDETECTED) < random.poisson(total, (states, 1)), chosen, NONE)

    def weighed(
        self, target: PosteriorDensity, z: np.ndarray, potential: np.ndarray, undetected: np.ndarray
    ) -> tuple[Draw, np.ndarray]:
        """`draws` of a chunk's states, and their ``potential`` with what their undetected streams add to it.

        Now and then the estimate for such a stream is far too low, and a chain would stay on it for hundreds of draws.
        So the weight of a state that has any is trimmed, and the result says how much of the posterior that lost.
        """
        draws, some = self.draws(target, z, undetected), (undetected != NONE).any(axis=1)
        potential = potential - (self.gains[undetected] * (undetected != NONE)).sum(axis=1)
        log_weights = np.nan_to_num(draws.lp + potential, nan=-np.inf, neginf=-np.inf)
        if not len(plain := log_weights[~some & np.isfinite(log_weights)]):
            return draws, potential
        trimmed = some * np.maximum(log_weights - np.quantile(plain, 0.8) - np.log(_MOST_WEIGHT), 0)
        return draws._replace(trimmed=trimmed), potential - trimmed

    def prepare(self, target: PosteriorDensity, states: int) -> None:
        """Start to compile `draws`."""
        z = np.zeros((self._block(states), len(target.coordinates.offset)))
        _smooth_parts.prepare(exact_part(target), z, np.zeros((len(z), self.pulls.shape[1])))

    def _block(self, states: int) -> int:
        """How many of them to weigh at once."""
        widest = max(block.rows.stop - block.rows.start for block in self.blocks)
        return -(-states // -(-states * widest // _ROOM))

    def emulated(self, target: PosteriorDensity, z: np.ndarray, random: np.random.Generator) -> PosteriorDensity:
        """The target with columns for the found streams that hold near the points z (``examples``, D), and beyond."""
        if not len(self.slots.active):
            return target
        parameters, variables, values = to_host(_tails(exact_part(target), z * random.uniform(1.0, 1.8, (len(z), 1))))
        shapes = variables[..., :SHAPE]
        weights = np.exp(self.slots.log_amplitudes(0.0, shapes, parameters, np))
        examples = emulator.Examples(shapes, parameters, values, weights)
        rank = 128 if len(self.real) < 200_000 else 32
        prior, moving = self.slots.prior, self.found.moving
        self.emulator = emulator.trained(random, prior, self.trials.rates, examples, moving, rank, self.slots.flux)
        slots = jax.device_put(dataclasses.replace(self.slots, features=self.emulator.probes))
        intensity = target.fast_intensity.with_streams(self.emulator.matrix, self.emulator.counts)
        return dataclasses.replace(
            target, fast_latent=dataclasses.replace(target.fast_latent, slots=slots), fast_intensity=intensity
        )

    def _emulated(self, amplitudes: np.ndarray, parameters: np.ndarray, variables: np.ndarray, values: Any) -> Any:
        """The weights (n, F) of the emulator's columns, and whether those can be trusted with each state.

        The error in log L has a mean of zero, since the count shares it, and a variance that is a sum over the events.
        """
        assert self.emulator is not None and self.spots is not None
        features = self.emulator.probes(self.slots.prior, variables[..., :SHAPE], parameters, values, np)
        weights = (amplitudes[..., None] * features).reshape(len(variables), -1)
        source, rows, stands_for = self.spots
        streams = Gaussians(amplitudes, *self.slots.prior.geometry(variables))
        exact = source.summed(np.ones(len(weights)), streams, values)[0]
        errors = (weights @ self.emulator.matrix[:, rows] - exact) / self.found.laplace.rates[rows]
        trusted = errors**2 @ stands_for < _TRUSTED**2
        return np.where(trusted[:, None], weights, 0), trusted

    def emulation_error(self, target: PosteriorDensity, z: np.ndarray) -> float | None:
        """The scatter of log L at these points that comes of taking costly rates from the emulator, if that is done."""
        if self.spots is None:
            return None
        none = np.full((len(z), UNDETECTED), NONE)
        quick, full = (self.draws(target, z, none, emulate).log_likelihood for emulate in (True, False))
        finite = np.isfinite(quick) & np.isfinite(full)
        return float(np.std(quick[finite] - full[finite])) if finite.any() else np.inf

    def _of_streams(self, amplitude: np.ndarray, streams: Gaussians, undetected: np.ndarray, values: Any) -> Any:
        """Their rates (n, rows) and counts (n,). Those of the undetected ones may have been kept."""
        found = len(self.slots.active)
        rates, counts = self.trials.rates.summed(amplitude, take_rows(streams, np.s_[:, :found]), values)
        states, places = np.nonzero(undetected != NONE)
        if len(states):
            shapes = undetected[states, places] // self.found.gains.shape[1]
            amplitudes = amplitude[states] * streams.ratio[states, found + places]
            each = zip(states, amplitudes, *self.trials.rates_of(shapes, take_rows(values, states)), strict=True)
            for state, size, at_events, count in each:
                rates[state] += size * at_events
                counts[state] += size * count
        return rates, counts

    def draws(self, target: PosteriorDensity, z: np.ndarray, undetected: np.ndarray, emulate: bool = True) -> Draw:
        """The exact posterior at the points (n, D), each with its ``undetected`` streams."""
        size = self._block(len(z))
        blocks = [
            self._weigh(target, z[i : i + size], undetected[i : i + size], emulate) for i in range(0, len(z), size)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def _from_events(self, point: Point, streams: Gaussians, undetected: np.ndarray, weights: np.ndarray) -> Any:
        """The sums (n,) of the log rates, less the counts of these ``streams`` and of the emulator's ``weights``."""
        columns, counts = np.zeros((0, len(self.real)), np.float32), np.zeros(len(weights))
        if self.emulator is not None and weights.size:
            columns, counts = self.emulator.matrix, weights @ self.emulator.counts
        some = np.flatnonzero(streams.ratio.any(axis=1))
        sums = np.zeros(len(weights))
        for turn, states in enumerate(np.array_split(some, 1 + len(some) * len(self.real) // _ROOM)):
            own, more = self._of_streams(*take_rows((point.amplitude, streams, undetected, point.values), states))
            added = Added(weights.astype(np.float32), columns, states, own)
            done = states if turn else slice(None)
            sums[done] = sums_of_logs(self.blocks, self.real, point.coefficients, point.values, added)[done]
            counts[states] += more
            del own, added  # before the next turn's are made
        return sums - counts

    def _weigh(self, target: PosteriorDensity, z: np.ndarray, undetected: np.ndarray, emulate: bool) -> Draw:
        there = undetected != NONE
        pulls = -(self.pulls[undetected] * there[..., None]).sum(1, dtype=float)
        draw, x = to_host(_smooth_parts(exact_part(target), z, pulls))
        parameters, variables = target.latent.tail(target.intensity, x)
        amplitude, values = draw.point.amplitude, draw.point.values
        with np.errstate(all="ignore"):
            own, _, log_density, _ = self.slots.densities(parameters, variables, np.log(amplitude), np)
            hidden = self.trials.variables.reshape(len(self.gains), -1)[undetected]
            ratios = np.concatenate([own / amplitude[:, None], np.exp(hidden[..., SHAPE]) * there], axis=1)
            streams = Gaussians(ratios, *self.slots.prior.geometry(np.concatenate([variables, hidden], axis=1)))

            weights, left = np.zeros((len(z), 0)), streams._replace(ratio=ratios.copy())
            if emulate and self.spots is not None:
                weights, trusted = self._emulated(own, parameters, variables, values)
                left.ratio[trusted, : own.shape[1]] = 0
            change = self._from_events(draw.point, left, undetected, weights)
        change = np.nan_to_num(change, nan=-np.inf, neginf=-np.inf)
        lp = np.nan_to_num(draw.lp + change + log_density.sum(1), nan=-np.inf, neginf=-np.inf)
        return draw._replace(
            log_likelihood=draw.log_likelihood + change,
            lp=lp,
            streams=streams,
            undetected=undetected,
            trimmed=np.zeros(len(z)),
        )
