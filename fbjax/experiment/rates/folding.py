"""Folding one source with the detector's response.

The rate at a measured energy E' and direction q' is the sum over isotopes of the integral over the true energy E of

    efficiency(E) Normal(E' | E) rate_factors(E)  x  sum over L, M of blur_L(E) fhat_LM(v_min(E)) S_LM(q')

The first two factors are the weights of `energy_smearing`, and `recoil_nodes` adds the third. `angular_blur` gives
blur_L, and `moments` sums the series over the moments fhat_LM of the lab-frame Radon transform. With no blur that
series is the transform itself, which a readout in three dimensions then uses directly. A velocity-dependent
WIMP has a second factor, for the transverse Radon transform, which takes the same steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array

from fbjax._numerics.blocks import map_blocks
from fbjax.experiment.detector import angular_blur
from fbjax.experiment.detector.detector import Detector, mean_lab_velocity
from fbjax.experiment.detector.energy_smearing import count_nodes, event_nodes, limit_nodes, relative_size
from fbjax.experiment.detector.observations import Observations, averaged, direction_nodes, lab_velocities
from fbjax.experiment.detector.response import NARROW_DEGREE
from fbjax.experiment.radon import interpolation
from fbjax.experiment.radon.cold_streams import comoving
from fbjax.experiment.radon.halo_moments import Spectrum
from fbjax.experiment.radon.moments import Moments, Motion
from fbjax.experiment.radon.sources import Source
from fbjax.recoil.kinematics import energy_limits, v_min
from fbjax.recoil.rates import Factors, rate_factors
from fbjax.recoil.wimp import Wimp

_ROOM = 4_000_000  # numbers in the largest array of a block


def motion_of(experiment: Detector) -> Motion:
    return Motion(mean_lab_velocity(experiment), orbiting=experiment.run is not None)


def fold_rate(experiment: Detector, source: Source, wimp: Wimp, observations: Observations) -> Array:
    """The measured rate from ``source``, of shape ``observations.shape``, with an axis (P,) for a basis."""
    experiment, source = comoving(experiment, source)
    nodes = len(experiment.target.names) * (48 if experiment.response.smears_energy else 1)  # about K x S
    if observations.direction is not None and observations.normal is None and not experiment.response.degree:
        block = int(np.clip(_ROOM // (nodes * source.width), 16, 2048))
        rate = in_blocks(partial(_unblurred, experiment, source, wimp), experiment, observations.flat(), block)
        return rate.reshape(observations.shape + rate.shape[1:])

    degree = 0 if observations.direction is None else series_degree(experiment, source)
    moments = source.moments(motion_of(experiment), degree)
    directions = int(np.prod(observations.shape[1:])) * (1 if observations.normal is None else degree + 8)
    row_size = max(nodes * sum(moments.sizes), directions * 2 * (degree + 1) ** 2)  # of the weights, or the harmonics
    block = int(np.clip(_ROOM // row_size, 1, 256))
    rate = in_blocks(partial(_from_moments, experiment, source, moments, wimp), experiment, observations, block)
    return source.floor(rate)


def series_degree(experiment: Detector, source: Source) -> int:
    """A blur ends the series even of a narrow source; with none, only the source's own order does."""
    if blurred := experiment.response.degree:
        return max(blurred, min(source.order, NARROW_DEGREE))
    return max(NARROW_DEGREE, source.order)


def in_blocks(
    function: Callable[[Observations], Array], experiment: Detector, observations: Observations, block: int
) -> Array:
    """``function`` of the rows, a block at a time, averaged over what they leave open."""
    if not len(observations):
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape[1:]), leaf.dtype), observations)
        return jnp.zeros((0, *jax.eval_shape(lambda rows: averaged(function, experiment, rows), one).shape[1:]))
    block = max(block // relative_size(experiment.response), 1)
    return map_blocks(lambda rows: averaged(function, experiment, rows), (observations,), block)


def _unblurred(experiment: Detector, source: Source, wimp: Wimp, rows: Observations) -> Array:
    """The rate straight from the Radon transform, with the energies ended where each direction meets the cut."""
    target, v_lab = experiment.target, lab_velocities(experiment, rows)

    def recoiling(direction: Array, share: Callable[[Array], Array]) -> Array:
        along = jnp.sum(v_lab * direction, axis=-1, keepdims=True)
        low, high = energy_limits(wimp, target, jnp.maximum(source.v_esc - along, 0.0))
        # The softest exothermic recoils come from WIMPs that move against them.
        low = jnp.where(wimp.delta < 0, energy_limits(wimp, target, jnp.maximum(source.v_esc + along, 0.0))[0], low)
        # A laboratory outside the ball, as it is for a cold stream, also has a least speed along the direction.
        least = -source.v_esc - along
        low = jnp.where((least > 0) & (wimp.delta <= 0), energy_limits(wimp, target, jnp.maximum(least, 0.0))[1], low)

        def integral(energy: Array, weight: Array) -> Array:
            factors = rate_factors(wimp, target, energy).times(weight * share(energy))
            return source.radon_sum(v_min(wimp, target, energy), factors, direction, v_lab)

        rate = integral(*event_nodes(experiment, rows, low, high, source.order))
        if not experiment.response.smears_energy:
            return rate
        return rate + integral(*limit_nodes(experiment, rows, low, high))

    return _both_senses(recoiling, experiment, rows)


def _both_senses(function: Callable[..., Array], experiment: Detector, rows: Observations) -> Array:
    """Sum ``function`` of a true direction, and of its probability against energy, over the two senses."""

    def sense(sign: Any) -> Array:
        return function(
            sign * rows.direction, lambda e: 0.5 + sign * (angular_blur.sense_probability(experiment, e, rows) - 0.5)
        )

    if angular_blur.knows_sense(experiment):
        return sense(1.0)
    return jax.lax.map(sense, np.array([1.0, -1.0])).sum(axis=0)


def _from_moments(
    experiment: Detector, source: Source, moments: Moments | Spectrum, wimp: Wimp, rows: Observations
) -> Array:
    """The rate from the series. What a very narrow blur leaves beyond its last degree is added unblurred."""
    v_lab = lab_velocities(experiment, rows)
    energy, w, weight = recoil_nodes(experiment, source, wimp, rows)
    if rows.direction is None:
        return moments.spectrum(w, weight, v_lab)
    assert isinstance(moments, Moments)
    directions = direction_nodes(rows.replace(direction=rows.direction.reshape(len(rows), -1, 3)), moments.degree)

    blur, common = series_blur(experiment, rows, energy, moments.degree)
    series = moments.series(w, weight, blur, v_lab, directions)
    series = series.reshape(rows.shape + series.shape[2:])
    if rows.normal is not None:
        return series

    def sharp(direction: Array, share: Callable[[Array], Array]) -> Array:
        def at(q: Array) -> Array:
            return source.radon_sum(w, weight.times(common * share(energy)), q, v_lab)

        return at(direction) if direction.ndim == 2 else jax.lax.map(at, direction.swapaxes(0, 1)).swapaxes(0, 1)

    with_common = jax.checkpoint(lambda rate: rate + _both_senses(sharp, experiment, rows))
    return jax.lax.cond(unvmap_any(common > 0), with_common, lambda rate: rate, series)


def series_blur(experiment: Detector, rows: Observations, energy: Array, degree: int) -> tuple[angular_blur.Blur, Any]:
    """The factors of the series at the true energies (N, K, S), and the share that is left to add unblurred."""
    if not degree:
        return angular_blur.Blur(jnp.ones((1, 1, 1)), jnp.ones(())), 0.0
    if experiment.plane is not None:  # the integral along the meridian smooths the transform enough for the series
        return angular_blur.whole_blur(experiment, rows, energy, degree), 0.0
    return angular_blur.split_blur(experiment, rows, energy, degree)


def recoil_nodes(experiment: Detector, source: Source, wimp: Wimp, rows: Observations) -> tuple[Array, Array, Factors]:
    """True energies, their v_min, and the weights that multiply the transforms there, each (N, K, S)."""
    target = experiment.target
    speed = motion_of(experiment).speed(lab_velocities(experiment, rows))[:, None]
    energy, weight = event_nodes(experiment, rows, *energy_limits(wimp, target, source.v_esc + speed), source.order)
    return energy, v_min(wimp, target, energy), rate_factors(wimp, target, energy).times(weight)


def run_states(experiment: Detector) -> tuple[Array, Array]:
    """The weights (T,) and values (T, 3) of v_lab that average over the live time."""
    if experiment.run is None:
        return jnp.ones(1), experiment.lab_velocity()[None]
    return experiment.run.epochs.weights, experiment.run.sun_velocity + experiment.run.epochs.velocity


def range_energies(
    experiment: Detector, source: Source, wimp: Wimp, v_lab: Array, order: int = 0
) -> tuple[Array, Array, Factors]:
    """True energies, v_min and weights, (T, K, S), that integrate over the energy range at each v_lab (T, 3).

    The rule suits a source of this ``order``, if that is above the source's own.
    """
    target = experiment.target
    middle, end = interpolation.panel_edges(source.v_esc, motion_of(experiment).speed(v_lab)[:, None])
    breaks: tuple[Array, ...] = energy_limits(wimp, target, middle)
    for share in source.outer_breaks:
        breaks += energy_limits(wimp, target, middle + share * (end - middle))
    limits = energy_limits(wimp, target, end)
    energy, weight = count_nodes(experiment, *limits, breaks, max(order, source.order), steep=wimp.long_range)
    return energy, v_min(wimp, target, energy), rate_factors(wimp, target, energy).times(weight)


def range_nodes(experiment: Detector, source: Source, wimp: Wimp, v_lab: Array) -> tuple[Array, Factors]:
    """`range_energies` without the energies."""
    return range_energies(experiment, source, wimp, v_lab)[1:]


def fold_count(experiment: Detector, source: Source, wimp: Wimp) -> Array:
    """The rate from ``source`` in the energy range, averaged over the run: a scalar, or (P,) for a basis."""
    experiment, source = comoving(experiment, source)
    weights, v_lab = run_states(experiment)
    moments = source.moments(motion_of(experiment), 0)
    rates = map_blocks(lambda v: moments.spectrum(*range_nodes(experiment, source, wimp, v), v), (v_lab,), 4)
    return source.floor(weights @ rates)
