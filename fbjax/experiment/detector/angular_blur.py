"""Angular blur and head-tail recognition, which multiply the harmonics of degree L by one factor each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.readout import has_sense

_NEGLIGIBLE = 3e-5


def von_mises_fisher(kappa: Array, degree: int) -> Array:
    """The mean of P_L(cos angle), I_(L+1/2)(kappa) / I_(1/2)(kappa), for L up to ``degree``: (degree + 1, ...).

    The ratios of successive factors come from their continued fraction, which is stable downwards. Its start is exact
    to third order in 1 / kappa, and for smaller kappa is soon forgotten.
    """

    def down(ratio: Array, l: np.ndarray) -> tuple[Array, Array]:
        ratio = kappa / (2 * l + 1 + kappa * ratio)
        return ratio, ratio

    def up(factor: Array, ratio: Array) -> tuple[Array, Array]:
        return factor * ratio, factor

    top = degree + 2
    square = kappa**2 + top * (top + 1)
    start = kappa / (top + jnp.sqrt(square + top * (top + 1) / jnp.sqrt(square)))
    ratios = jax.lax.scan(down, start, np.arange(1.0, top), reverse=True)[1]
    return jax.lax.scan(up, jnp.ones_like(kappa), ratios)[1]


def sense_probability(experiment: Detector, energy: Array) -> Array:
    """The probability that a recoil of true ``energy`` (..., S) is recorded along its direction, not against it."""
    if not has_sense(experiment.readout):
        return jnp.asarray(0.5)
    return experiment.response.head_tail_at(experiment.target, energy)


def knows_sense(experiment: Detector) -> bool:
    """Whether the recorded sense is always right."""
    return has_sense(experiment.readout) and experiment.response.head_tail is None


class Blur(NamedTuple):
    """The factor on degree L at each node: ``factors[L]``, times ``contrast`` if L is odd."""

    factors: Array  # (L, N, K S), with length 1 along what they do not depend on
    contrast: Array  # 2 x the probability of the right sense - 1; broadcasts to (N, K, S)


def _concentration(experiment: Detector, observations: Observations, energy: Array) -> Array:
    """kappa at the nodes (N, K, S), as (N or 1, K S or 1)."""
    own = None if observations.angular_resolution is None else observations.angular_resolution[:, None, None]
    kappa = experiment.response.kappa_at(experiment.target, energy, own)
    if own is not None or not kappa.ndim:
        return kappa.reshape(-1, 1)
    return jax.lax.optimization_barrier(jnp.broadcast_to(kappa, energy.shape).reshape(len(energy), -1))


def _by_node(values: Array, energy: Array) -> Array:
    """Undo the flattening of `_concentration`."""
    return values[..., None] if values.shape[-1] == 1 else values.reshape(*values.shape[:-1], *energy.shape[1:])


def whole_blur(experiment: Detector, observations: Observations, energy: Array, degree: int) -> Blur:
    """The blur at the true energies (N, K, S), up to ``degree``."""
    factors = von_mises_fisher(_concentration(experiment, observations, energy), degree)
    return Blur(factors, 2 * sense_probability(experiment, energy) - 1)


def split_blur(experiment: Detector, observations: Observations, energy: Array, degree: int) -> tuple[Blur, Array]:
    """`whole_blur` less a part common to all L, and that part (N, K, S), which is the first factor beyond ``degree``.

    A factor common to every L is no blur at all, so that part of the rate needs no harmonics. Splitting it off keeps a
    series of fixed length right for any blur, down to none. It is zero for a wide blur.
    """
    factors, contrast = whole_blur(experiment, observations, energy, degree + 1)
    common = jax.lax.optimization_barrier(jnp.maximum(factors[-1] - _NEGLIGIBLE, 0.0) / (1 - _NEGLIGIBLE))
    return Blur(factors[:-1] - common, contrast), _by_node(common, energy)


def split_factors(experiment: Detector, observations: Observations, energy: Array, degree: int) -> tuple[Array, Array]:
    """`split_blur`, with the factors as one array that broadcasts to (N, K, S, degree + 1)."""
    (factors, contrast), common = split_blur(experiment, observations, energy, degree)
    odd = np.arange(degree + 1) % 2 == 1
    return jnp.moveaxis(_by_node(factors, energy), 0, -1) * jnp.where(odd, contrast[..., None], 1.0), common
