"""The coefficients of halos that have streams."""

import jax
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax.basis.expansion import Basis
from fbjax.halo.gaussian import GaussianHalo
from fbjax.halo.windowed_projection import project_part
from fbjax.inference.priors.streams import Gaussians

_NODES = 22  # along each axis, beyond x_max


@quick_jit
def _projected(basis: Basis, streams: Array) -> Array:
    def one(stream: Array) -> Array:
        halo = GaussianHalo(stream[:3], stream[3:], basis.v_esc)
        return project_part(basis, halo, int(max(basis.x_max, 16)) + _NODES, np.float32)

    return jax.lax.map(one, streams)


def stream_coefficients(basis: Basis, streams: np.ndarray) -> np.ndarray:
    """(n, P) for rows (n, 6) of a mean and three dispersions."""
    return in_fixed_blocks(lambda block: _projected(basis, block), streams, 16)


def whole_coefficients(basis: Basis, smooth: np.ndarray, streams: Gaussians, known: dict | None = None) -> np.ndarray:
    """Those of unit norm (..., P), from the ``smooth`` halo's and the streams. ``known`` keeps their projections."""
    known = {} if known is None else known
    present = streams.ratio > 0
    rows = np.concatenate([streams.mean, streams.dispersion], axis=-1)[present]
    if new := {key: row for row in rows if (key := row.tobytes()) not in known}:
        found = stream_coefficients(basis, np.array(list(new.values())))
        known |= zip(new, found, strict=True)
    whole = np.array(smooth)
    for place, ratio, row in zip(np.argwhere(present), streams.ratio[present], rows, strict=True):
        whole[tuple(place[:-1])] += ratio * known[row.tobytes()]
    return whole / (whole @ basis.integrals)[..., None]
