"""A matched filter for a stream that a result has missed.

The likelihood ratio of one more stream, averaged over the default prior's, has a mean of 1 if there is none. So its
inverse bounds a p-value, with the search over the whole ball allowed for, and needs no replicas.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import linalg

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.priors.priors import DISKS, STREAMS
from fbjax.inference.priors.streams import StreamPrior
from fbjax.inference.results.draws import Ensemble
from fbjax.inference.sampling.slot_fits import DIRECTIONS
from fbjax.inference.sampling.trials import Baseline, trials_of

MOST_DRAWS = 2000
_ROOM = 4e7  # rates of the draws
_FEW_DRAWS = 32  # if each is costly


class Missed(NamedTuple):
    p_value: float
    mean: np.ndarray | None  # (3,) of the likeliest, km/s


@partial(quick_jit, once=lambda intensity, _: intensity.stored)
def _rates(intensity: Intensity, draws: tuple[Any, ...]) -> Array:
    def one(draw: tuple[Any, ...]) -> Array:
        return intensity(None if intensity.basis is None else draw[0], draw[1])[0].astype("float32")

    return jax.vmap(one)(draws) if intensity.stored else jax.lax.map(one, draws)


def _slopes(changes: np.ndarray) -> np.ndarray:
    """(N, R) from the relative changes (D, N) of the rates over the draws: their principal components.

    Too large a slope would be a false alarm, so they are shrunk by three times the error of a variance from D draws.
    """
    changes = changes / np.float32(np.sqrt(len(changes)))
    probes = changes @ (
        changes.T @ np.random.default_rng(0).standard_normal((len(changes), 2 * DIRECTIONS), np.float32)
    )
    left, sizes, _ = linalg.svd(changes.T @ linalg.qr(probes, mode="economic")[0], full_matrices=False)
    found = (left * np.minimum(sizes, 1) * np.sqrt(max(1 - 3 * np.sqrt(2 / len(changes)), 0)))[:, :DIRECTIONS]
    return np.pad(found, ((0, 0), (0, DIRECTIONS - found.shape[1]))).astype(np.float32)


def missed_stream(intensity: Intensity, draws: Ensemble) -> Missed:
    """For the draws of a posterior, or the one of a fit. If they have no streams, they may make room for it."""
    quick = intensity.stored and draws.streams is None
    draws = draws.thinned(max(int(_ROOM // intensity.rows), _FEW_DRAWS) if quick else _FEW_DRAWS)
    prior = StreamPrior(draws.v_esc, (STREAMS, DISKS))
    trials = trials_of(intensity, prior, draws.typical_values())
    source = trials.rates
    rows = np.pad(draws.amplitudes[:, None] * draws.coefficients, ((0, 0), (0, draws.basis is None))), draws.values
    rates = np.maximum(in_fixed_blocks(lambda block: to_host(_rates(intensity, block)), rows, min(len(draws), 32)), 0)
    if draws.streams is not None:
        rates += source.summed(draws.amplitudes, draws.streams, draws.values)[0]
    mean = rates.mean(axis=0, dtype=float)
    real, weights = np.concatenate([to_host(term.real) for term in intensity.terms]), intensity.weights
    inverse = real / np.maximum(mean, 1e-6 * np.median(mean) + 1e-30)
    changes = ((rates - mean) * inverse).astype(np.float32)
    root = np.float32(1) if weights is None else np.sqrt(np.maximum(weights, 1), dtype=np.float32)[:, None]
    slopes = np.zeros((len(mean), DIRECTIONS), np.float32)
    if quick and len(draws) > _FEW_DRAWS:
        slopes = _slopes(changes if weights is None else changes * root.T) / root

    # Where there is little or no signal, the trials must still be large enough to be seen.
    count = source(trials.mean[-8:], trials.dispersion[-8:])[1].mean()
    least = 10 * np.sqrt((real if weights is None else weights).sum() + 1) / count if count > 0 else 0.0
    baseline = Baseline(inverse, slopes, max(float(draws.amplitudes.mean()), least), source.values, weights)
    gains = trials.scan(baseline)[0]
    best = trials.candidates(baseline, gains)[:1]
    broad = np.log(max(trials.masses(gains).sum(), 1e-300))  # the trials are too far apart for a narrow peak
    log_ratio = np.logaddexp(broad, best[0].log_odds if best else -np.inf) - np.log(prior.numbers.sum())
    return Missed(float(np.exp(-max(log_ratio, 0))), prior.geometry(best[0].variables)[0] if best else None)
