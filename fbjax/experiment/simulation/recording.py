"""What a detector does to each simulated recoil. Nothing here is shared with the computed rate but the `Response`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from fbjax._numerics.quadrature import frame
from fbjax.experiment.detector.curves import PerEvent
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.observations import per_event
from fbjax.experiment.detector.readout import Plane, has_sense, plane_normal
from fbjax.experiment.detector.round_blurs import RoundBlur
from fbjax.experiment.simulation.rejection import choose, pick

_NEGLIGIBLE = 1e-14  # a chance of migrating into the energy range: almost 8 sigma
_RINGS = 8192  # in all, between the rows of a `RoundBlur`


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
    blurred, own_sigma = _blur(uniform[2:5], experiment, recoils)
    right, own_chance = _right_sense(key, uniform[5], experiment, recoils)
    blurred = jnp.where(right[:, None], blurred, -blurred)
    direction = _read_out(uniform[6], experiment, jnp.where(is_true[:, None], blurred, recoils.direction), recoils)
    return Events(
        energy,
        direction,
        recoils.seconds if experiment.timing else None,
        species=recoils.species if species else None,
        species_names=experiment.target.elements,
        energy_resolution=own_width,
        angular_resolution=None if direction is None else own_sigma,
        head_tail=own_chance,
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


def _blur(uniform: Array, experiment: Detector, recoils: Recoils) -> tuple[Array, Array | None]:
    """A draw about the true direction, and the event's own sigma if it has one."""
    response, target = experiment.response, experiment.target
    if (resolution := response.angular_resolution) is None:
        return recoils.direction, None
    own = resolution.values[choose(uniform[0], resolution.weights[None])] if isinstance(resolution, PerEvent) else None
    cosine = jnp.ones(len(recoils.energy))
    if parts := response.blur_parts(
        target, _by_species(experiment, recoils.energy), None if own is None else own[:, None]
    ):
        kappas, shares = (
            jnp.stack([pick(one, recoils.species, len(target.names)) for one in column], axis=-1)
            for column in zip(*parts, strict=True)
        )
        kappa = jnp.maximum(pick(kappas, choose(uniform[0], shares), len(parts)), 1e-12)
        cosine = 1 + jnp.log1p(uniform[1] * jnp.expm1(-2 * kappa)) / kappa
    if isinstance(resolution, RoundBlur):
        cosine = _round_cosine(resolution, uniform[1])
    elif isinstance(resolution, dict):
        for species, blur in enumerate(response.curves("angular_resolution", target)):
            if isinstance(blur, RoundBlur):
                cosine = jnp.where(recoils.species == species, _round_cosine(blur, uniform[1]), cosine)
    return directions_about(recoils.direction, cosine, uniform[2]), own


def _round_cosine(blur: RoundBlur, uniform: Array) -> Array:
    """By the inverse of the distribution function, over rings so thin that the density is even across each."""
    rows = blur.angle.size
    places = np.linspace(0.0, rows, rows * max(_RINGS // rows, 4) + 1)
    edges = jnp.interp(places, np.arange(rows + 1.0), jnp.append(0.0, blur.angle))
    cosines = jnp.cos(jnp.radians(edges))
    chances = -jnp.diff(cosines) * jnp.interp((edges[:-1] + edges[1:]) / 2, blur.angle, blur.density)
    below = jnp.append(0.0, jnp.cumsum(chances))
    return jnp.interp(uniform, below / below[-1], cosines)


def _right_sense(key: Array, uniform: Array, experiment: Detector, recoils: Recoils) -> tuple[Array, Array | None]:
    """Whether the sense is recorded rightly, and the event's own probability of that if it has one."""
    response, target = experiment.response, experiment.target
    if chances := per_event(experiment, directional=True).get("head_tail"):
        own = chances.values[
            choose(jax.random.uniform(jax.random.fold_in(key, 1), uniform.shape), chances.weights[None])
        ]
        return uniform < own, own
    chance = response.head_tail_at(target, _by_species(experiment, recoils.energy))
    return uniform < pick(chance, recoils.species, len(target.names)), None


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
