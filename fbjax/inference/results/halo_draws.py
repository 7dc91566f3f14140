"""Draws of g, each a series and some streams, and their curves."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_filter_jit
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax.basis.expansion import Basis, Expansion
from fbjax.inference.priors.streams import Gaussians
from fbjax.inference.results import stream_curves

_BLOCKS = {"density": 2048, "speed_distribution": 128, "mean_inverse_speed": 32}  # so that all share one compilation
_FEW_MODES = 100


@partial(quick_filter_jit, once=lambda basis, method, _: method != "density" or basis.size < _FEW_MODES)
def _by_mode(basis: Basis, method: str, points: tuple[Any, ...]) -> Array:
    """(X, P): times coefficients, that method of their expansion."""
    if method == "density":
        return basis.functions(*points) * basis.weights[None]
    return jax.jacrev(lambda c: getattr(Expansion(basis, c), method)(*points))(jnp.zeros(basis.size))


class HaloDraws(NamedTuple):
    """D halos of unit norm: the ``coefficients`` (D, P), plus ``streams`` whose ratios (D, K) are their shares."""

    basis: Basis
    coefficients: np.ndarray
    streams: Gaussians | None = None

    def _series(self, method: str, *points: np.ndarray) -> np.ndarray:
        if not len(points[0]):
            return np.zeros((len(self.coefficients), 0))
        return self.coefficients @ in_fixed_blocks(partial(_by_mode, self.basis, method), points, _BLOCKS[method]).T

    def density(self, v: np.ndarray) -> np.ndarray:
        """(D, ...) in (km/s)^-3, at the velocities (..., 3)."""
        values = self._series("density", v.reshape(-1, 3))
        if self.streams is not None:
            values += stream_curves.stream_density(self.streams, v.reshape(-1, 3), float(self.basis.v_esc))
        return values.reshape(len(values), *v.shape[:-1])

    def speed_distribution(self, speed: np.ndarray) -> np.ndarray:
        """(D, ...) in (km/s)^-1, at the Galactic-frame speeds (...)."""
        values = self._series("speed_distribution", speed.ravel())
        if self.streams is not None and speed.size:
            values += stream_curves.stream_speed_distribution(self.streams, speed.ravel(), float(self.basis.v_esc))
        return values.reshape(len(values), *speed.shape)

    def mean_inverse_speed(self, v_min: np.ndarray, v_lab: np.ndarray) -> np.ndarray:
        """(D, ...) in (km/s)^-1, for ``v_min`` (...) and ``v_lab`` (..., 3)."""
        shape = np.broadcast_shapes(v_min.shape, v_lab.shape[:-1])
        points = np.broadcast_to(v_min, shape).ravel(), np.broadcast_to(v_lab, (*shape, 3)).reshape(-1, 3)
        values = self._series("mean_inverse_speed", *points)
        if self.streams is not None and values.size:
            values += stream_curves.stream_inverse_speed(self.streams, *points)
        return values.reshape(len(values), *shape)


def halo_draws(basis: Basis, smooth: np.ndarray, streams: Gaussians | None) -> HaloDraws:
    """From the smooth halos' unit-norm coefficients (D, P), and streams with their ratios to those."""
    if streams is None:
        return HaloDraws(basis, smooth)
    whole = 1 + streams.ratio.sum(-1, keepdims=True)
    return HaloDraws(basis, smooth / whole, streams._replace(ratio=streams.ratio / whole))
