"""What one more stream would gain: a matched filter over the whole ball, and the refinement of its best trials.

With e the stream's rate over the model's at each event, and n its expected count, the gain in log L is

    sum of log(1 + e) - n + |b|^2 / 2,    b = sum of e x slope

The last term is what the rest of the model wins back by making room. Its variables are standard normal in the
posterior, and ``slope`` is the derivative of an event's log rate by them. A bin counts once for each event.
"""

import threading
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from fbjax._numerics import progress
from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks, side_by_side
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.stream_rates import BATCH, StreamRates
from fbjax.inference.priors.streams import SHAPE, VARIABLES, StreamPrior

_FEWEST, _MOST, _BUDGET = 1024, 4096, 6e8  # shapes, and the exponentials that may be spent on more than the fewest
_SIZES = 4  # for each shape
_DISKS = 8  # one shape in so many is a disk's
_MOST_MASS = 0.01  # of one trial
_KEPT = 1e8  # rates that are kept from one scan to the next
_EVENTS = 2048  # whose ratios are in the cache together
_MANY = 100_000  # events, beyond which fewer trials are in memory at once
_kept: dict[tuple[float, ...], "Trials"] = {}


class Baseline(NamedTuple):
    """The model to which a stream is added."""

    inverse: np.ndarray  # (N,) 1 over each event's rate, or 0 for padding
    slopes: np.ndarray  # (N, R)
    amplitude: float  # of the smooth halo
    values: dict[str, np.ndarray]
    weights: np.ndarray | None = None  # (N,) the events in each row, if some are bins


class Candidate(NamedTuple):
    variables: np.ndarray  # (7,)
    gain: float  # in log L
    log_odds: float  # that there is a stream near it, by Laplace's approximation


def _saturated(e: Any, xp: Any) -> Any:
    """What stands for e in b. It makes the gain right to third order, and lets no one event move the model far."""
    return e / xp.sqrt(1 + e * (2 / 3 + e))


@quick_jit
def _gains(rates: Array, amplitudes: Array, inverse: Array, slopes: Array, weights: Any = None) -> tuple[Array, Array]:
    """The sum of log(1 + e), (B, sizes), and b."""

    def block(start: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(start * size, len(inverse) - size)  # the last overlaps the one before
        own = jax.lax.dynamic_slice_in_dim(inverse, first, size) * (first + np.arange(size) >= start * size)
        shares = jax.lax.dynamic_slice_in_dim(rates, first, size, axis=1) * own[None]
        e = jnp.minimum(amplitudes[:, :, None] * shares[:, None], 1e15)
        with jax.default_matmul_precision("highest"):
            some = jax.lax.dynamic_slice_in_dim(slopes, first, size)
            if weights is None:
                return totals[0] + jnp.log(1 + e) @ jnp.ones_like(own), totals[1] + _saturated(e, jnp) @ some
            events = jax.lax.dynamic_slice_in_dim(weights, first, size)
            return totals[0] + jnp.log1p(e) @ events, totals[1] + _saturated(e, jnp) @ (events[:, None] * some)

    size = min(len(inverse), _EVENTS)
    zeros = jnp.zeros(amplitudes.shape), jnp.zeros((*amplitudes.shape, slopes.shape[1]))
    return jax.lax.fori_loop(0, -(-len(inverse) // size), block, zeros)


def shape_steps(prior: StreamPrior, shape: np.ndarray) -> np.ndarray:
    """(6,) for finite differences in single precision: a few hundredths of the stream's own width."""
    return np.append(np.full(3, 0.05 * prior.geometry(shape)[1].min() / prior.v_esc), np.full(3, 0.02))


def trials_of(intensity: Intensity, prior: StreamPrior, values: dict[str, np.ndarray]) -> "Trials":
    """Those for these events. Costly ones are kept while the events last, since a check follows the search."""
    events = intensity.terms[0].real
    key = id(events), float(prior.v_esc), *prior.numbers.tolist()
    if key not in _kept:
        trials = Trials(prior, StreamRates(intensity, values, float(prior.v_esc)))
        if not (trials.lasting and trials.rates.costly and isinstance(events, Array)):
            return trials
        _kept[key] = trials
        weakref.finalize(events, _kept.pop, key, None)
    return _kept[key]


class Trials:
    """A quadrature over the prior of one stream. ``variables`` is (shapes, sizes, 7), and ``log_mass`` (shapes, 1)."""

    def __init__(self, prior: StreamPrior, rates: StreamRates):
        from scipy.stats import qmc

        self.prior, self.rates = prior, rates
        count = int(np.clip(2 ** np.floor(np.log2(_BUDGET / (rates.nodes + 4 * rates.size))), _FEWEST, _MOST))
        disks = 0 if not prior.numbers[1] else count // _DISKS if prior.numbers[0] else count
        kind = (np.arange(count) < disks).astype(int)
        points = np.repeat(qmc.Sobol(VARIABLES, seed=0).random(count)[:, None], _SIZES, axis=1)
        points[..., SHAPE] = (np.arange(_SIZES) + points[..., SHAPE]) / _SIZES
        self.variables = prior.from_noise(kind[:, None], special.ndtri(points))
        self.log_mass = np.log(prior.numbers[kind] / np.bincount(kind)[kind] / _SIZES)[:, None]
        self.mean, self.dispersion = prior.geometry(self.variables[:, 0])
        self.keeps = count * rates.numbers <= _KEPT
        self.memos: dict[int, dict] = {}

    @property
    def lasting(self) -> bool:
        """Whether their rates are kept, and hold for any values of the parameters."""
        return self.keeps and not self.rates.names

    def prepare(self, until: threading.Event) -> None:
        """Compile their rates, and compute those that will last, ``until`` that is set."""
        for start in range(0, len(self.mean) if self.lasting else 1, BATCH):
            if start and until.is_set():
                return
            self._batch(start, self.rates.values)

    def _batch(self, start: int, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        memo = self.memos.setdefault(start, {}) if self.keeps else None
        return self.rates.batch(self.mean[start:][:BATCH], self.dispersion[start:][:BATCH], values, memo)

    def rates_of(self, shapes: np.ndarray, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """`StreamRates` of the trials with these indices (n,), each with its own ``values``, after a `scan`."""
        if not self.keeps:
            return self.rates(self.mean[shapes], self.dispersion[shapes], values)

        def block(rows: tuple[np.ndarray, dict[str, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
            indices, own = rows
            kept = [(self.memos[index - index % BATCH], index % BATCH) for index in indices]
            memo = {
                key: [np.stack([one[key][part][place] for one, place in kept]) for part in range(len(parts))]
                for key, parts in kept[0][0].items()
            }
            return self.rates.batch(self.mean[indices], self.dispersion[indices], own, memo)

        return in_fixed_blocks(block, (shapes, values), BATCH)

    def masses(self, gains: np.ndarray) -> np.ndarray:
        """(shapes, sizes): the prior's mass of each trial times its likelihood ratio.

        They are capped, since a lone node on a narrow peak would stand for far more than the peak holds.
        """
        return np.exp(np.minimum(self.log_mass + gains, np.log(_MOST_MASS)))

    def scan(self, baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
        """The gain (shapes, sizes) of each trial, and its b (shapes, sizes, R)."""
        together = BATCH if len(baseline.inverse) > _MANY else 4 * BATCH
        weights = None if baseline.weights is None else baseline.weights.astype(np.float32)
        shared = jax.device_put([baseline.inverse.astype(np.float32), baseline.slopes, weights], may_alias=True)

        def block(start: int) -> tuple[np.ndarray, np.ndarray]:
            batches = [self._batch(first, baseline.values) for first in range(start, start + together, BATCH)]
            rates, counts = map(np.concatenate, zip(*batches, strict=True))
            amplitudes = baseline.amplitude * np.exp(self.variables[start:][:together, :, SHAPE])
            logs, pulls = jax.device_get(_gains(rates, amplitudes.astype(np.float32), *shared))
            stage.done += together
            return logs - amplitudes * counts[:, None] + (pulls**2).sum(-1) / 2, pulls.astype(np.float32)

        with progress.stage("Searching for streams", len(self.variables)) as stage:
            blocks = side_by_side(block, range(0, len(self.variables), together))
        gains, pulls = map(np.concatenate, zip(*blocks, strict=True))
        return gains, pulls

    def candidates(self, baseline: Baseline, gains: np.ndarray) -> list[Candidate]:
        """The best few trials that lie apart, each refined; the likeliest first."""
        best = gains.max(axis=1)
        widths = self.dispersion.mean(axis=1)
        starts = []
        for _ in range(3 if self.rates.costly else 8):
            index = int(best.argmax())
            if not best[index] > 1.5:
                break
            starts.append(self.variables[index, gains[index].argmax()])
            near = np.linalg.norm(self.mean - self.mean[index], axis=1) < 60 + np.minimum(widths, widths[index])
            best = np.where(near, -np.inf, best)
        each: Any = map if len(baseline.inverse) > _MANY else side_by_side
        refined = each(lambda start: self._refined(baseline, start), starts)
        return sorted(refined, key=lambda candidate: -candidate.log_odds)

    def _local(self, baseline: Baseline, variables: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The gain, that plus the log prior, and its gradient and Gauss-Newton Hessian."""

        def weighted(by_row: np.ndarray) -> np.ndarray:
            return by_row if baseline.weights is None else by_row * baseline.weights

        steps = shape_steps(self.prior, variables)
        shapes = variables[:SHAPE] + np.eye(BATCH, SHAPE, -1) * steps
        rates, counts = self.rates.batch(*self.prior.geometry(shapes), baseline.values)
        amplitude = baseline.amplitude * np.exp(variables[SHAPE])
        ratios, counts = amplitude * baseline.inverse * rates[:VARIABLES], amplitude * counts[:VARIABLES]
        e, de = ratios[0], np.vstack([(ratios[1:] - ratios[0]) / steps[:, None], ratios[0]])
        dn = np.append((counts[1:] - counts[0]) / steps, counts[0])

        scores = de / (1 + e)
        slope = (1 + e / 3) / (1 + e * (2 / 3 + e)) ** 1.5  # of `_saturated`
        through = np.vstack([_saturated(e, np), de * slope, scores], dtype=np.float32)
        (b,), db, absorbed = np.split(weighted(through) @ baseline.slopes, [1, 1 + VARIABLES])
        gain = weighted(np.log1p(e)).sum() - counts[0] + b @ b / 2
        shares, whiteners = self.prior.kind_shares(variables), self.prior.whiteners
        gradient = (
            weighted(scores).sum(1)
            - dn
            + db @ b
            - np.einsum("k,kij,ki->j", shares, whiteners, self.prior.pulls(variables, np))
        )
        hessian = (
            weighted(scores) @ scores.T
            - absorbed @ absorbed.T
            + np.einsum("k,kij,kil->jl", shares, whiteners, whiteners)
        )
        return gain, gain + self.prior.log_density(variables), gradient, hessian

    def _refined(self, baseline: Baseline, variables: np.ndarray) -> Candidate:
        gain, value, gradient, hessian = self._local(baseline, variables)
        length = 1.0
        for _ in range(20):
            step = np.linalg.solve(hessian, gradient)
            if not length * step @ gradient > 0.1:
                break
            trial = variables + length * step / max(1.0, np.abs(step).max())
            found = self._local(baseline, trial)
            if found[1] > value:
                variables, (gain, value, gradient, hessian) = trial, found
                length = min(1.0, 2 * length)
            else:
                length /= 3
        return Candidate(variables, gain, value + (VARIABLES * np.log(2 * np.pi) - np.linalg.slogdet(hessian)[1]) / 2)
