"""The true recoils behind a measured one, as a few Gaussians in v_min for each element.

A rate is the sum over tens of true energies, and over isotopes, of a weight times the Radon transform at their v_min.
Here those nodes are merged into pieces that keep their weight, mean and variance. A Gaussian stream's transform can be
averaged over such a piece in closed form. The transverse Radon transform has other weights, and so its own pieces.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.experiment.detector.angular_blur import blur_parts, sense_probability
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.energy_smearing import count_nodes, event_nodes
from fbjax.experiment.detector.observations import Observations, lacking_resolutions
from fbjax.experiment.detector.round_blurs import RoundBlur, own_shapes
from fbjax.halo.uncut import MOST_KAPPA
from fbjax.recoil.constants import KEV, SPEED_OF_LIGHT
from fbjax.recoil.kinematics import momentum, reduced_mass
from fbjax.recoil.rates import rate_factors
from fbjax.recoil.target import Target
from fbjax.recoil.wimp import Wimp

_PIECES, _PIECES_WITH_NO_BLUR = 3, 5  # of each element. A blur smooths what few pieces miss
_ROUNDS = 3
_MERGED = 4  # nodes of a count in one piece
_TINY = 1e-30


class Pieces(NamedTuple):
    """Each is (elements, C, N), for C pieces of N rows. Its v_min is x + delta y, for the WIMP it was made for."""

    weight: Array  # what multiplies the transform
    x: Array  # the mean of q / (2 mu), km/s
    y: Array  # the mean of 1 / q, km/s per keV
    x_spread: Array  # their standard deviations, which are taken to be opposed
    y_spread: Array
    kappa: Array
    sense: Array  # the probability that it is right


def element_masks(target: Target) -> np.ndarray:
    """(elements, S): 1 for the isotopes of each."""
    return np.array([[one == element for one in target.elements] for element in dict.fromkeys(target.elements)], float)


def _by_element(target: Target, values: Array) -> Array:
    """From (..., S, N) to the sums over each element, (elements, ..., N)."""
    return jnp.stack([sum(values[..., s, :] for s in np.flatnonzero(mask)) for mask in element_masks(target)])


def _factor(wimp: Wimp, target: Target, energy: Array, transverse: bool) -> Array:
    factors = rate_factors(wimp, target, energy)
    factor = factors.transverse if transverse else factors.radon
    assert factor is not None
    return factor


def _node_values(experiment: Detector, wimp: Wimp, energy: Array, kappa: Any, sense: Any) -> Array:
    """What a piece averages, (5, K, S, N), at the true energies (N, K, S)."""
    target = experiment.target
    q = momentum(target, energy)
    x = SPEED_OF_LIGHT * q / (2 * reduced_mass(wimp.mass, target.masses))
    blur = 1 / (1 + jnp.minimum(kappa, MOST_KAPPA))  # in which the blur's harmonics are about linear
    values = x, SPEED_OF_LIGHT * KEV / q, blur, sense
    return jnp.moveaxis(jnp.stack(jnp.broadcast_arrays(1.0, *values)), 1, -1)


def _merged(target: Target, shares: Any, values: Array) -> Pieces:
    """For the weight (C, K, S, N) of each node in each piece."""
    values = jnp.concatenate([values, values[1:3] ** 2])
    weight, *sums = jnp.moveaxis(_by_element(target, jnp.einsum("cksn,vksn->vcsn", shares, values)), 1, 0)
    x, y, blur, sense, xx, yy = (one / jnp.maximum(weight, _TINY) for one in sums)
    x_spread = jnp.sqrt(jnp.maximum(xx - x * x, 0))
    y_spread = jnp.sqrt(jnp.maximum(yy - y * y, 0))
    kappa = jnp.clip(1 / jnp.maximum(blur, _TINY) - 1, 1e-4, MOST_KAPPA)
    return Pieces(weight, x, y, x_spread, y_spread, kappa, sense)


def _shares(target: Target, weight: Array, x: Array, count: int) -> Array:
    """Split each element's nodes (K, S, N) among ``count`` pieces, by fitting them with a mixture of Gaussians."""
    element = element_masks(target).argmax(axis=0)

    def moments(shares: Array) -> tuple[Array, Array, Array]:
        """The total, mean and variance of each piece, for each isotope's element: (C, 1, S, N)."""
        sums = (_by_element(target, (shares * x**power).sum(axis=1))[element] for power in range(3))
        total, first, second = (one.swapaxes(0, 1)[:, None] for one in sums)
        total = jnp.maximum(total, _TINY)
        return total, first / total, jnp.maximum(second / total - (first / total) ** 2, 1e-4)

    def split(total: Any, mean: Array, variance: Array) -> Array:
        return weight * jax.nn.softmax(jnp.log(total) - (jnp.log(variance) + (x - mean) ** 2 / variance) / 2, axis=0)

    # For a Gaussian this start is all but exact.
    _, mean, variance = moments(weight[None])
    places, totals = (one[:, None, None, None] for one in np.polynomial.hermite_e.hermegauss(count))
    shares = split(totals, mean + places * jnp.sqrt(0.6 * variance), 0.4 * variance)
    return jax.lax.fori_loop(0, _ROUNDS, lambda _, shares: split(*moments(shares)), shares)


def event_pieces(experiment: Detector, wimp: Wimp, rows: Observations, highest: Array, transverse: bool) -> Pieces:
    """Those of one transform's part in the rate at each row, from true energies up to ``highest`` (S,), in keV.

    Each von Mises-Fisher part of the blur has pieces of its own. A `RoundBlur` must have been replaced by such parts.
    """
    if lacking := list(lacking_resolutions(experiment, rows)):
        own = getattr(experiment.response, lacking[0])

        def of(value: Array, share: Array) -> Pieces:
            filled = rows.replace(**{lacking[0]: jnp.full(len(rows), value)})
            pieces = event_pieces(experiment, wimp, filled, highest, transverse)
            return pieces._replace(weight=share * pieces.weight)

        every = jax.vmap(of, out_axes=1)(own.values, own.weights)
        return jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1, len(rows)), every)

    target, limits = experiment.target, jnp.broadcast_to(highest, (len(rows), len(highest)))
    energy, weight = event_nodes(experiment, rows, 0 * limits, limits)
    weight = jnp.moveaxis(weight * _factor(wimp, target, energy, transverse), 0, -1)
    parts: Any = [(0.0, 1.0)]
    if rows.direction is not None:
        assert not any(isinstance(blur, RoundBlur) for blur in own_shapes(experiment.response.angular_resolution))
        parts = blur_parts(experiment, rows, energy)
    sense = sense_probability(experiment, energy, rows)
    count = _PIECES if experiment.response.degree and experiment.kind != "none" else _PIECES_WITH_NO_BLUR

    def of_part(kappa: Any, share: Any) -> Pieces:
        own = weight * jnp.moveaxis(jnp.broadcast_to(share, energy.shape), 0, -1)
        values = _node_values(experiment, wimp, energy, kappa, sense)
        shares = _shares(target, own, values[1], count) if experiment.response.smears_energy else own[None]
        return _merged(target, shares, values)

    return jax.tree.map(lambda *each: jnp.concatenate(each, axis=1), *(of_part(*part) for part in parts))


def count_pieces(experiment: Detector, wimp: Wimp, highest: Array, transverse: bool) -> Pieces:
    """Those of its part in the whole energy range, as one row."""
    target = experiment.target
    energy, weight = count_nodes(experiment, 0 * highest, highest, order=64, steep=wimp.long_range)
    weight = (weight * _factor(wimp, target, energy, transverse))[..., None]
    neighbours = np.repeat(np.eye(len(weight) // _MERGED), _MERGED, axis=1)
    values = _node_values(experiment, wimp, energy[None], 0.0, 1.0)
    return _merged(target, neighbours[:, :, None, None] * weight, values)
