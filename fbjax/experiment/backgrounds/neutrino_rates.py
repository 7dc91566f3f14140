"""Neutrinos' recoils as they are measured, per unit flux. Those from the Sun point away, and follow its distance."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array

from fbjax._numerics.blocks import map_blocks
from fbjax._numerics.compiling import brief_jit
from fbjax.basis.harmonics import legendre
from fbjax.experiment.backgrounds.coherent import Continuum, Line, coherent_factor, recoil_limits
from fbjax.experiment.detector import angular_blur
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.energy_smearing import count_nodes, event_nodes, recorded_nodes
from fbjax.experiment.detector.observations import Observations, direction_nodes, isotropic_density, per_event
from fbjax.experiment.detector.response import LEAST_ENERGY, NARROW_DEGREE
from fbjax.experiment.detector.round_blurs import RoundBlur, own_shapes
from fbjax.recoil.constants import ASTRONOMICAL_UNIT
from fbjax.recoil.target import Target

Incoming = Continuum | Line

_BROAD_ORDER = 64  # of the rules for isotropic sources, whose recoils span decades and the zeros of the form factor
_RING_DEGREE = 256  # of the series for a line's ring under a narrow blur: it resolves one degree
_MERIDIAN, _THIN_MERIDIAN = 48, 504  # degrees of a plane's rule over latitude; the second for a ring with no blur
_MOST_TERMS = 20_000_000  # of a series that are held at once
_UNRESOLVED = 1e-3  # the share of a ring that its series may miss


def dilution(position: Array | None) -> Array:
    """(1 au / r)^2 at positions (..., 3) in km from the Sun; 1 if there is none."""
    return jnp.ones(()) if position is None else ASTRONOMICAL_UNIT**2 / jnp.sum(position**2, axis=-1)


@partial(brief_jit, static_argnums=2)
def unit_count(incoming: Incoming, experiment: Detector, solar: bool, least: Array) -> Array:
    """Events per tonne year from the neutrinos above ``least``."""
    target, run = experiment.target, experiment.run
    limits = recoil_limits(target, incoming.endpoint)
    if solar:
        energy, weight = count_nodes(experiment, *limits)
    else:
        # A wide resolution stretches the rule's own panels up to the endpoint, far beyond the energy range.
        top = experiment.response.true_energy(target, experiment.energy_range[1:, None])[0]
        energy, weight = count_nodes(experiment, *limits, tuple(top * 4.0**k for k in range(-4, 6)), _BROAD_ORDER)
    distance = run.epochs.weights @ dilution(run.epochs.position) if solar and run is not None else 1.0
    return distance * jnp.sum(weight * coherent_factor(target, energy) * incoming.above(target, energy, least))


@brief_jit
def rough_total(endpoint: Array, target: Target) -> Array:
    """The collisions per tonne year of neutrinos at the endpoint, with no form factor: more than any count."""
    low, high = recoil_limits(target, endpoint)
    return jnp.sum(coherent_factor(target, low) * high) / 2


def range_moments(incoming: Incoming, experiment: Detector, degree: int) -> tuple[Array, Array]:
    """True energies (K, S), and the events at each times the mean P_L of their angle to the neutrinos, (K, S, L)."""
    target = experiment.target
    order = _solar_order(incoming, degree)
    energy, weight = count_nodes(experiment, *recoil_limits(target, incoming.endpoint), order=order)
    events = weight * coherent_factor(target, energy) * incoming.above(target, energy)
    return energy, events[..., None] * incoming.mean_legendre(target, energy, degree)


def isotropic_rate(incoming: Incoming, experiment: Detector, rows: Observations) -> Array:
    """(N,) or (N, D), as `Background.rate`."""
    energy, weight = _nodes(incoming, experiment, rows, _BROAD_ORDER)
    rate = _spectrum(incoming, experiment, energy, weight) * isotropic_density(rows)
    return jnp.broadcast_to(rate, rows.shape[::-1]).T


def solar_rate(incoming: Incoming, experiment: Detector, rows: Observations) -> Array:
    """(N,) or (N, D), as `Background.rate`."""
    energy, weight = _nodes(incoming, experiment, rows, _solar_order(incoming, experiment.response.degree))
    flux = dilution(rows.position) * jnp.ones(len(rows))
    if rows.direction is None:
        return flux * _spectrum(incoming, experiment, energy, weight)

    def directional() -> Array:
        degree = _series_degree(incoming, experiment)
        is_thin = isinstance(incoming, Line) and not degree
        cosine, shares = _cosines(rows, _THIN_MERIDIAN if is_thin else degree)
        density = (_blurred if degree else _unblurred)(incoming, experiment, rows, energy, weight, cosine)
        return (flux[:, None] * density).reshape(*rows.shape, -1) @ shares

    # Most sources end below most thresholds, and then cost next to nothing.
    reaches = jnp.any(incoming.above(experiment.target, energy) > 0)
    return jax.lax.cond(unvmap_any(reaches), directional, lambda: jnp.zeros(rows.shape))


@brief_jit
def has_thin_ring(line: Line, experiment: Detector) -> Array:
    """Whether any of the line's events have no blur, or one that is too narrow for the series."""
    energy, weight = count_nodes(experiment, *recoil_limits(experiment.target, line.endpoint))
    rows = Observations(jnp.ones(1))
    if (own := per_event(experiment, directional=True).get("angular_resolution")) is not None:
        rows = rows.replace(angular_resolution=own.values.min(keepdims=True))
    common = _unblurred_share(experiment, rows, energy[None], _series_degree(line, experiment))
    return jnp.any((weight > 0) & (common > _UNRESOLVED) & (line.above(experiment.target, energy) > 0))


class SolarSeries(eqx.Module):
    """A solar source's rate in the three steps of a `Separable`. A blurred direction is needed, or none."""

    incoming: Incoming
    flux: Array
    columns = 1
    follows_speed = False

    def moments(self, experiment: Detector, rows: Observations) -> tuple[Array, Array]:
        energy, weight = _nodes(
            self.incoming, experiment, rows, _solar_order(self.incoming, experiment.response.degree)
        )
        weight = self.flux * weight
        if experiment.readout == "none":
            return _spectrum(self.incoming, experiment, energy, weight)[:, None, None], jnp.zeros(len(rows), bool)
        moments, common = _legendre_moments(self.incoming, experiment, rows, energy, weight)
        return moments[..., None], jnp.broadcast_to(common > 0, energy.shape).any(axis=(1, 2))

    def harmonics(self, degree: int, rows: Observations) -> Array:
        flux = dilution(rows.position) * jnp.ones(len(rows))
        if rows.direction is None:
            return flux[:, None, None]
        cosine, shares = _cosines(rows, degree)
        return jnp.einsum("n,nal,a->nl", flux, _legendre_densities(degree, cosine), shares)[..., None]

    def series(self, moments: Array, mixing: Array, harmonics: Array, rows: Observations) -> Array:
        return jnp.maximum(jnp.sum((mixing @ moments[..., 0])[..., None] * harmonics, axis=1), 0.0)


def _solar_order(incoming: Incoming, degree: int) -> int:
    """A line's P_L swing with the true energy, where a continuum's are smooth."""
    return 16 + 2 * degree if isinstance(incoming, Line) else 16


def _series_degree(incoming: Incoming, experiment: Detector) -> int:
    """A line's ring is thin, and so has harmonics as high as a narrow blur, or one with corners, lets through."""
    response = experiment.response
    has_corners = any(isinstance(blur, RoundBlur) for blur in own_shapes(response.angular_resolution))
    if isinstance(incoming, Line) and (response.degree >= NARROW_DEGREE or has_corners):
        return _RING_DEGREE
    return response.degree


def _nodes(incoming: Incoming, experiment: Detector, rows: Observations, order: int) -> tuple[Array, Array]:
    """True energies (N, K, S), and the weights that multiply the spectrum's `above` there."""
    energy, weight = event_nodes(experiment, rows, *recoil_limits(experiment.target, incoming.endpoint), order)
    return energy, weight * coherent_factor(experiment.target, energy)


def _spectrum(incoming: Incoming, experiment: Detector, energy: Array, weight: Array) -> Array:
    return jnp.sum(weight * incoming.above(experiment.target, energy), axis=(1, 2))


def _unblurred(
    incoming: Incoming,
    experiment: Detector,
    rows: Observations,
    energy: Array,
    weight: Array,
    cosine: Array,
    degree: int = 0,
) -> Array:
    """Per sr at ``cosine`` (N, A) to the neutrinos: the part of the rate that a series of ``degree`` leaves out."""
    target = experiment.target
    if isinstance(incoming, Continuum):
        weight = weight * _unblurred_share(experiment, rows, energy, degree)
        density = incoming.per_cosine(target, energy[:, None], jnp.abs(cosine)[..., None, None])
        right = jnp.broadcast_to(angular_blur.sense_probability(experiment, energy, rows), energy.shape)[:, None]
        sense = jnp.where(cosine[..., None, None] > 0, right, 1 - right)
        return jnp.sum(weight[:, None] * sense * density, axis=(2, 3)) / (2 * np.pi)
    if not experiment.response.smears_energy:
        # A delta function. An experiment refuses it, unless the values that lead here were traced.
        is_thin = _unblurred_share(experiment, rows, energy, degree) > _UNRESOLVED
        on_ring = jnp.any(is_thin & (weight * incoming.above(target, energy) > 0), axis=(1, 2))
        return jnp.where(on_ring[:, None], jnp.nan, jnp.zeros_like(cosine))
    # Each direction fixes the true energy, and so takes the place of a node.
    energy, step = incoming.recoil_at(target, jnp.abs(cosine)[..., None])
    energy, weight = recorded_nodes(experiment, rows, jnp.maximum(energy, LEAST_ENERGY), step)
    weight = weight * _unblurred_share(experiment, rows, energy, degree) * coherent_factor(target, energy)
    right = angular_blur.sense_probability(experiment, energy, rows)
    sense = jnp.where(cosine[..., None] > 0, right, 1 - right)
    return jnp.sum(weight * sense * incoming.above(target, energy), axis=-1) / (2 * np.pi)


def _unblurred_share(experiment: Detector, rows: Observations, energy: Array, degree: int) -> Array:
    return angular_blur.split_blur(experiment, rows, energy, degree)[1] if degree else jnp.ones(())


def _blurred(
    incoming: Incoming, experiment: Detector, rows: Observations, energy: Array, weight: Array, cosine: Array
) -> Array:
    """Per sr at ``cosine`` (N, A), as a Legendre series in which the blur damps each term."""
    degree = _series_degree(incoming, experiment)
    moments, common = _legendre_moments(incoming, experiment, rows, energy, weight)
    unblurred = jax.lax.cond(
        unvmap_any(common > 0),
        lambda: _unblurred(incoming, experiment, rows, energy, weight, cosine, degree),
        lambda: 0 * cosine,
    )

    def summed(cosine: Array, moments: Array) -> Array:
        return jnp.einsum("nal,nl->na", _legendre_densities(degree, cosine), moments)

    series = map_blocks(summed, (cosine, moments), max(_MOST_TERMS // (cosine.shape[1] * (degree + 1)), 1))
    # Far from the ring the series ripples about zero, by 1e-5 of its peak.
    return jnp.maximum(series + unblurred, 0.0)


def _legendre_moments(
    incoming: Incoming, experiment: Detector, rows: Observations, energy: Array, weight: Array
) -> tuple[Array, Array]:
    """The integrals (N, L) of the measured rate times P_L, and the share that `split_blur` leaves out of them."""
    target = experiment.target
    degree = _series_degree(incoming, experiment)
    factors, common = angular_blur.split_factors(experiment, rows, energy, degree)
    means = incoming.mean_legendre(target, energy, degree)
    return jnp.sum((weight * incoming.above(target, energy))[..., None] * means * factors, axis=(1, 2)), common


def _cosines(rows: Observations, degree: int) -> tuple[Array, np.ndarray]:
    """The cosines (N, D A) to the neutrinos of each row's `direction_nodes`, and their weights (A,)."""
    assert rows.position is not None
    directions, shares = direction_nodes(rows, max(degree, _MERIDIAN))
    outward = rows.position / jnp.linalg.norm(rows.position, axis=-1, keepdims=True)
    return jnp.einsum("nai,ni->na", directions.reshape(len(rows), -1, 3), outward), shares


def _legendre_densities(degree: int, cosine: Array) -> Array:
    """(..., L): times a density's integrals with each P_L, its value per sr at ``cosine`` (...)."""
    return legendre(degree, cosine) * (2 * np.arange(degree + 1) + 1) / (4 * np.pi)
