"""Angular blur and head-tail recognition, which multiply the harmonics of degree L by one factor each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.readout import has_sense
from fbjax.experiment.detector.round_blurs import RoundBlur, own_shapes, round_factors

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


def sense_probability(experiment: Detector, energy: Array, observations: Observations | None = None) -> Array:
    """The probability that a recoil of true ``energy`` (..., S) is recorded along its direction, not against it.

    ``observations`` are the N rows of an energy (N, K, S), which may carry their own.
    """
    if not has_sense(experiment.readout):
        return jnp.asarray(0.5)
    own = None if observations is None or observations.head_tail is None else observations.head_tail[:, None, None]
    return experiment.response.head_tail_at(experiment.target, energy, own)


def knows_sense(experiment: Detector) -> bool:
    """Whether the recorded sense is always right."""
    return has_sense(experiment.readout) and experiment.response.head_tail is None


class Blur(NamedTuple):
    """The factor on degree L at each node: ``factors[L]``, times ``contrast`` if L is odd."""

    factors: Array  # (L, N, K S), with length 1 along what they do not depend on
    contrast: Array  # 2 x the probability of the right sense - 1; broadcasts to (N, K, S)


def blur_parts(experiment: Detector, observations: Observations, energy: Array) -> list[tuple[Array, Array]]:
    """`Response.blur_parts` at the rows' true energies (N, K, S)."""
    own = None if observations.angular_resolution is None else observations.angular_resolution[:, None, None]
    return experiment.response.blur_parts(experiment.target, energy, own)


def _flattened(values: Array, energy: Array) -> Array:
    """What broadcasts to the nodes (N, K, S), as (N or 1, K S or 1)."""
    if not values.ndim or values.shape[1:] == (1, 1):
        return values.reshape(-1, 1)
    return jax.lax.optimization_barrier(jnp.broadcast_to(values, energy.shape).reshape(len(energy), -1))


def _factors(experiment: Detector, observations: Observations, energy: Array, degree: int) -> Array:
    """The mean of P_L(cos angle), (degree + 1, N or 1, K S or 1)."""
    response = experiment.response
    if isinstance(response.angular_resolution, RoundBlur):
        return round_factors(response.angular_resolution, degree)[:, None, None]
    parts = blur_parts(experiment, observations, energy)
    if not own_shapes(response.angular_resolution):
        return von_mises_fisher(_flattened(parts[0][0], energy), degree)

    terms = [_flattened(share, energy) * von_mises_fisher(_flattened(kappa, energy), degree) for kappa, share in parts]
    blurs = response.curves("angular_resolution", experiment.target)
    if any(isinstance(blur, RoundBlur) for blur in blurs):
        each = [round_factors(blur, degree) if isinstance(blur, RoundBlur) else jnp.zeros(degree + 1) for blur in blurs]
        terms.append(jnp.tile(jnp.stack(each, axis=-1)[:, None], (1, *energy.shape[:2])))
    return sum(terms[1:], terms[0])


def _by_node(values: Array, energy: Array) -> Array:
    """Undo `_flattened`."""
    return values[..., None] if values.shape[-1] == 1 else values.reshape(*values.shape[:-1], *energy.shape[1:])


def whole_blur(experiment: Detector, observations: Observations, energy: Array, degree: int) -> Blur:
    """The blur at the true energies (N, K, S), up to ``degree``."""
    factors = _factors(experiment, observations, energy, degree)
    return Blur(factors, 2 * sense_probability(experiment, energy, observations) - 1)


def split_blur(experiment: Detector, observations: Observations, energy: Array, degree: int) -> tuple[Blur, Array]:
    """`whole_blur` less a part common to all L, and that part (N, K, S): the least factor up to ``degree`` + 1.

    A factor common to every L is no blur at all, so that part of the rate needs no harmonics. Splitting it off keeps a
    series of fixed length right for any blur, down to none. It is zero for a wide blur.
    """
    factors, contrast = whole_blur(experiment, observations, energy, degree + 1)
    # Von Mises-Fisher factors fall with L. Those of a blur with an edge swing about zero.
    least = factors.min(axis=0) if own_shapes(experiment.response.angular_resolution) else factors[-1]
    common = jax.lax.optimization_barrier(jnp.maximum(least - _NEGLIGIBLE, 0.0) / (1 - _NEGLIGIBLE))
    return Blur(factors[:-1] - common, contrast), _by_node(common, energy)


def split_factors(experiment: Detector, observations: Observations, energy: Array, degree: int) -> tuple[Array, Array]:
    """`split_blur`, with the factors as one array that broadcasts to (N, K, S, degree + 1)."""
    (factors, contrast), common = split_blur(experiment, observations, energy, degree)
    odd = np.arange(degree + 1) % 2 == 1
    return jnp.moveaxis(_by_node(factors, energy), 0, -1) * jnp.where(odd, contrast[..., None], 1.0), common
