"""What the streams of D draws add to g and to its integrals. Their ``ratio`` is taken as their share of the mass."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array
from scipy import sparse, special

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax.halo import uncut
from fbjax.inference.priors.streams import Gaussians

_STREAMS, _POINTS = 32, 32  # of one compiled call
_CLOUD = 512  # points that stand for a Gaussian
_ROOM = 4_000_000
_UNDERFLOW = -100.0  # the log of a density that is taken as zero. Most are below it


def _summed(
    streams: Gaussians, size: int, each: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """(D, size), from ``each`` of the means, dispersions and draws (n,) of some of the streams that are present."""
    total = np.zeros((len(streams.ratio), size))
    draw, slot = np.nonzero(streams.ratio)
    for part in np.array_split(np.arange(len(draw)), 1 + len(draw) * max(size, _CLOUD) // _ROOM):
        if len(part):
            ratio, mean, dispersion = (x[draw[part], slot[part]] for x in streams)
            shares = sparse.csr_array((ratio, (draw[part], np.arange(len(part)))), (len(total), len(part)))
            total += shares @ each(mean, dispersion, draw[part])
    return total


def stream_density(streams: Gaussians, v: np.ndarray, v_esc: float) -> np.ndarray:
    """(D, X) in (km/s)^-3, at the velocities (X, 3)."""
    powers = np.column_stack([np.ones(len(v)), v, v * v])

    def each(mean: np.ndarray, dispersion: np.ndarray, _: np.ndarray) -> np.ndarray:
        precision = dispersion**-2.0
        at_rest = -(precision * mean**2 / 2 + np.log(np.sqrt(2 * np.pi) * dispersion)).sum(axis=1)
        logs = np.column_stack([at_rest, precision * mean, -precision / 2]) @ powers.T
        return np.exp(logs, out=np.zeros_like(logs), where=logs > _UNDERFLOW)

    return _summed(streams, len(v), each) * (np.linalg.norm(v, axis=1) < v_esc)


@quick_jit
def _inverse_speeds(points: Array, streams: Array) -> Array:
    def one(stream: Array) -> Array:
        mean = stream[:3, None] - points[:, 1:].T
        return uncut.over_directions(mean, stream[3:] ** 2, points[:, 0], 0.0, 8) / (2 * np.pi)

    return jax.lax.map(one, streams)


def stream_inverse_speed(streams: Gaussians, v_min: np.ndarray, v_lab: np.ndarray) -> np.ndarray:
    """(D, X) in (km/s)^-1, for ``v_min`` (X,) and ``v_lab`` (X, 3)."""
    points = np.resize(np.column_stack([v_min, v_lab]), (-(-len(v_min) // _POINTS), _POINTS, 4)).astype(np.float32)

    def each(mean: np.ndarray, dispersion: np.ndarray, _: np.ndarray) -> np.ndarray:
        rows, index = np.unique(np.hstack([mean, dispersion]).astype(np.float32), axis=0, return_inverse=True)
        parts = [in_fixed_blocks(partial(_inverse_speeds, one), rows, _STREAMS) for one in points]
        return np.hstack(parts)[index, : len(v_min)]

    return _summed(streams, len(v_min), each)


def stream_speed_distribution(streams: Gaussians, speed: np.ndarray, v_esc: float) -> np.ndarray:
    """(D, X) in (km/s)^-1. It is minus the speed times the slope of the mean inverse speed at rest."""
    ends = np.maximum(speed + np.array([[-1.0], [1.0]]), 0)
    low, high = np.split(stream_inverse_speed(streams, ends.ravel(), np.zeros((ends.size, 3))), 2, axis=1)
    return np.maximum(low - high, 0) * speed / (ends[1] - ends[0]) * (speed < v_esc)


def stream_share_below(streams: Gaussians, speed: np.ndarray, v_lab: np.ndarray) -> np.ndarray:
    """(D,): the mass that is slower than each draw's ``speed`` (D,) in the laboratory."""
    from scipy.stats import qmc

    cloud = special.ndtri(qmc.Sobol(3, seed=0).random(_CLOUD))

    def each(mean: np.ndarray, dispersion: np.ndarray, draws: np.ndarray) -> np.ndarray:
        u = mean - v_lab
        square = (u * u).sum(1, keepdims=True) + 2 * (u * dispersion) @ cloud.T + dispersion**2 @ (cloud * cloud).T
        return (square < speed[draws, None] ** 2).mean(1, keepdims=True)

    return _summed(streams, 1, each)[:, 0]
