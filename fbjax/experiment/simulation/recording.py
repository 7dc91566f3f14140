"""What a detector does to each simulated recoil. Nothing here is shared with the computed rate but the `Response`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from fbjax._numerics.quadrature import frame
from fbjax.experiment.detector.curves import PerEvent
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.observations import per_event
from fbjax.experiment.detector.readout import Plane, has_sense, plane_normal
from fbjax.experiment.simulation.rejection import choose, pick

_NEGLIGIBLE = 1e-14  # a chance of migrating into the energy range: almost 8 sigma


class Recoils(NamedTuple):
    energy: Array  # (n,) keV
    direction: Array  # (n, 3) Galactic
    seconds: Array | None  # (n,)
    species: Array  # (n,) indices into the target's isotopes


def directions_about(axis: Array, cosine: Array, uniform: Array) -> Array:
    """Unit vectors (n, 3) at an angle to ``axis`` (n, 3), and at the azimuth 2 pi ``uniform``."""
    sine, azimuth = jnp.sqrt(jnp.maximum(1 - cosine**2, 0.0)), 2 * jnp.pi * uniform
    local = jnp.stack([sine * jnp.cos(azimuth), sine * jnp.sin(azimuth), cosine], axis=-1)
    return jnp.sum(local[:, :, None] * frame(axis), axis=1)


def acceptance(experiment: Detector, energy: Array) -> Array:
    """The chance that a recoil of true ``energy`` (n, S) is recorded and measured inside the energy range."""
    response, target = experiment.response, experiment.target
    mean = response.measured_energy(target, energy)
    if response.smears_energy:
        widths, chances = _widths(experiment, energy)
        first, last, _ = _window(experiment, mean[..., None], widths)
        inside = (last - first) @ chances
    else:
        inside = (mean >= experiment.energy_range[0]) & (mean <= experiment.energy_range[1])
    return jnp.where(inside > _NEGLIGIBLE, inside * response.efficiency_at(target, energy), 0.0)


def _widths(experiment: Detector, energy: Array) -> tuple[Array, Array]:
    """The fractional resolutions (..., J) that a recoil may have, and their chances (J,)."""
    if resolution := per_event(experiment, directional=False).get("energy_resolution"):
        return resolution.values, resolution.weights
    return experiment.response.width_at(experiment.target, energy)[..., None], jnp.ones(1)


def _window(experiment: Detector, mean: Array, width: Array) -> tuple[Array, Array, Array]:
    """The normal distribution function at the ends of the range, and the signed sigma that leads back to energies.

    The axis is mirrored when the range lies above, since only the lower tail keeps its digits.
    """
    low, high = experiment.energy_range
    sigma = jnp.maximum(width * mean, 1e-300) * jnp.where(2 * mean < low + high, -1.0, 1.0)
    first, last = (low - mean) / sigma, (high - mean) / sigma
    return ndtr(jnp.minimum(first, last)), ndtr(jnp.maximum(first, last)), sigma


def record(key: Array, experiment: Detector, recoils: Recoils, is_true: Array, species: bool) -> Events:
    """Accepted recoils as events. Those that are not marked ``is_true`` were drawn as measured, and are not smeared."""
    uniform = jax.random.uniform(key, (7, len(recoils.energy)))
    energy, own_width = _measure_energy(uniform[:2], experiment, recoils, is_true)
    blurred, own_sigma = _measure_direction(uniform[2:6], experiment, recoils)
    direction = _read_out(uniform[6], experiment, jnp.where(is_true[:, None], blurred, recoils.direction), recoils)
    return Events(
        energy,
        direction,
        recoils.seconds if experiment.timing else None,
        species=recoils.species if species else None,
        species_names=experiment.target.elements,
        energy_resolution=own_width,
        angular_resolution=None if direction is None else own_sigma,
        unit=experiment.response.unit,
    )


def _measure_energy(
    uniform: Array, experiment: Detector, recoils: Recoils, is_true: Array
) -> tuple[Array, Array | None]:
    """Gaussian draws, given that they fall in the range, since acceptance has already paid for that."""
    response, target = experiment.response, experiment.target
    energy = _by_species(experiment, recoils.energy)
    measured = pick(response.measured_energy(target, energy), recoils.species, len(target.names))
    own = None
    if resolution := per_event(experiment, directional=False).get("energy_resolution"):
        first, last, _ = _window(experiment, measured[:, None], resolution.values)
        chances = resolution.weights * jnp.where(is_true[:, None], last - first, 1.0)
        own = resolution.values[choose(uniform[0], chances)]
    if response.smears_energy:
        width = pick(response.width_at(target, energy), recoils.species, len(target.names)) if own is None else own
        first, last, sigma = _window(experiment, measured, width)
        measured = jnp.clip(measured + sigma * ndtri(first + uniform[1] * (last - first)), *experiment.energy_range)
    return jnp.where(is_true, measured, recoils.energy), own


def _measure_direction(uniform: Array, experiment: Detector, recoils: Recoils) -> tuple[Array, Array | None]:
    """A von Mises-Fisher draw about the true direction, reversed when the sense is mistaken."""
    response, target = experiment.response, experiment.target
    energy, direction, own = _by_species(experiment, recoils.energy), recoils.direction, None
    if isinstance(resolution := response.angular_resolution, PerEvent):
        own = resolution.values[choose(uniform[0], resolution.weights[None])]
    if resolution is not None:
        kappa = response.kappa_at(target, energy, None if own is None else own[:, None])
        kappa = jnp.maximum(pick(kappa, recoils.species, len(target.names)), 1e-12)
        direction = directions_about(direction, 1 + jnp.log1p(uniform[1] * jnp.expm1(-2 * kappa)) / kappa, uniform[2])
    right = uniform[3] < pick(response.head_tail_at(target, energy), recoils.species, len(target.names))
    return jnp.where(right[:, None], direction, -direction), own


def _read_out(uniform: Array, experiment: Detector, direction: Array, recoils: Recoils) -> Array | None:
    readout = experiment.readout
    if isinstance(readout, Plane):
        normal = plane_normal(readout, experiment.run, recoils.seconds)
        direction = direction - normal * jnp.sum(normal * direction, axis=-1, keepdims=True)
    elif readout == "none":
        return None
    return direction if has_sense(readout) else jnp.where(uniform[:, None] < 0.5, direction, -direction)


def _by_species(experiment: Detector, energy: Array) -> Array:
    return jnp.broadcast_to(energy[:, None], (len(energy), len(experiment.target.names)))
