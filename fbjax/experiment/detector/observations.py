"""Events as an experiment sees them: in Galactic axes, with the laboratory's motion, and without what it ignores."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics.compiling import outermost, quick_filter_jit
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax.experiment.detector.curves import PerEvent
from fbjax.experiment.detector.detector import Detector, mean_lab_velocity
from fbjax.experiment.detector.energy_units import require_unit
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.readout import Plane, has_sense, plane_normal
from fbjax.recoil.target import Target


class Observations(eqx.Module):
    """N rows at which to evaluate a rate. What is None is not known, and is summed or averaged over."""

    energy: Array  # (N,) measured, keV or keVee
    direction: Array | None = None  # (N, 3) in Galactic axes, or (N, D, 3) for D directions that share all else
    normal: Array | None = None  # (N, 3) of the readout plane, in which the directions lie
    seconds: Array | None = None  # (N,)
    velocity: Array | None = None  # (N, 3) of the laboratory relative to the Sun, km/s
    position: Array | None = None  # (N, 3) from the Sun, km
    species: Array | None = None  # (N, S) 1 for the isotopes that may have recoiled, else 0
    energy_resolution: Array | None = None  # (N,)
    angular_resolution: Array | None = None  # (N,) degrees
    head_tail: Array | None = None  # (N,) the probability that the sense is right

    def __len__(self) -> int:
        return len(self.energy)

    @property
    def shape(self) -> tuple[int, ...]:
        """(N,) or (N, D): that of a rate."""
        return self.energy.shape if self.direction is None else self.direction.shape[:-1]

    def replace(self, **fields: Any) -> "Observations":
        return dataclasses.replace(self, **fields)

    def flat(self) -> "Observations":
        """The same with one direction a row."""
        if self.direction is None or self.direction.ndim == 2:
            return self
        rest = jax.tree.map(lambda leaf: jnp.repeat(leaf, self.shape[1], axis=0), self.replace(direction=None))
        return rest.replace(direction=self.direction.reshape(-1, 3))


def observe(experiment: Detector, events: Events) -> tuple[Observations, np.ndarray]:
    """Validate ``events``; give those inside the energy range as observations, and their indices."""
    _require_columns(experiment, _checks.instance(events, "events", Events))
    require_unit(experiment, events.unit, "the events")
    if experiment.run is not None and events.seconds is not None:
        experiment.run.require_live(events.seconds)
    indices = np.arange(len(events))
    if _checks.is_concrete(events.energy, experiment.energy_range):
        (low, high), energy = np.asarray(experiment.energy_range), np.asarray(events.energy)
        indices = np.flatnonzero((energy >= low) & (energy <= high))
    observations = describe(experiment, events if len(indices) == len(events) else events[indices])
    require_projections(observations, indices)
    return observations, indices


def _require_columns(experiment: Detector, events: Events) -> None:
    name = f"experiment {experiment.name!r}"
    if events.direction is None and experiment.readout != "none":
        raise ValueError(f'{name} records directions, but the events have none: give them, or use readout="none"')
    if events.seconds is None and experiment.run is not None and experiment.timing:
        raise ValueError(f"{name} has a run, but the events have no times: give them, or use timing=False")
    for column in _own_columns(experiment, experiment.readout != "none"):
        if getattr(events, column) is not None and column not in per_event(experiment, directional=True):
            raise ValueError(
                f"the events have their own {column}, so {name} needs its distribution: "
                f"give Response({column}=PerEvent(values))"
            )


def require_projections(observations: Observations, indices: np.ndarray) -> None:
    """Refuse a direction along the normal of the readout plane."""
    if observations.normal is None or not _checks.is_concrete(observations):
        return
    if (bad := np.argwhere(~np.isfinite(np.asarray(observations.direction)))).size:
        raise ValueError(f"the direction of event {indices[bad[0, 0]]} is normal to the readout plane")


def describe(experiment: Detector, events: Events) -> Observations:
    """`observe` without the checks and the selection, in pure JAX."""
    given = Observations(
        events.energy,
        events.direction,
        seconds=events.seconds,
        energy_resolution=events.energy_resolution,
        angular_resolution=events.angular_resolution,
        head_tail=events.head_tail,
    )
    if events.species_index is not None:
        masks = species_masks(experiment.target, events.species_names)
        concrete = _checks.is_concrete(events.species_index)
        rows = masks[np.asarray(events.species_index)] if concrete else jnp.asarray(masks)[events.species_index]
        given = given.replace(species=jax.device_put(rows))
    return complete(experiment, given, events.frame)


def species_masks(target: Target, names: Any) -> np.ndarray:
    """(len(names), S): which isotopes of the target each name of an element or isotope covers."""
    masks = np.zeros((len(names), len(target.names)))
    for mask, name in zip(masks, names, strict=True):
        mask[:] = [name in pair for pair in zip(target.names, target.elements, strict=True)]
        if not mask.any():
            raise ValueError(f"species {str(name)!r} is not in the target, which has {', '.join(target.names)}")
    return masks


def complete(experiment: Detector, given: Observations, frame: str) -> Observations:
    """Turn directions given in ``frame`` into Galactic axes, add the laboratory's state, and drop what is not read."""
    if not has_sense(experiment.readout) or given.direction is None:
        given = given.replace(head_tail=None)
    if experiment.readout == "none" or given.direction is None:
        given = given.replace(direction=None, angular_resolution=None)
    elif frame == "detector" and (experiment.run is None or experiment.run.site is None):
        raise ValueError("directions in the detector frame need a site: give run=Run(intervals, site=Site(...))")
    elif frame == "detector" and given.seconds is None:
        raise ValueError("directions in the detector frame need a time, and none was given")
    if experiment.run is not None or isinstance(experiment.readout, Plane):
        locate = partial(_locate, experiment.run, experiment.readout, frame)
        known = outermost() and len(given)
        given = jax.device_put(in_fixed_blocks(locate, given, 2048)) if known else locate(given)
    return given if experiment.timing else given.replace(seconds=None, velocity=None, position=None)


@partial(quick_filter_jit, once=True)
def _locate(run: Any, readout: str | Plane, frame: str, given: Observations) -> Observations:
    seconds, direction = given.seconds, given.direction
    if run is not None and seconds is not None:
        given = given.replace(velocity=run.earth_velocity(seconds), position=run.position(seconds))
    if direction is None:
        return given
    if frame == "detector":
        direction = jnp.einsum("n...i,nij->n...j", direction, run.detector_axes(seconds))
    if isinstance(readout, Plane):
        normal = jnp.broadcast_to(plane_normal(readout, run, seconds), (len(given), 3))
        given, normal = given.replace(normal=normal), normal[:, None] if direction.ndim == 3 else normal
        direction = direction - jnp.sum(direction * normal, axis=-1, keepdims=True) * normal
        length = jnp.linalg.norm(direction, axis=-1, keepdims=True)
        direction = direction / jnp.where(length > 1e-9, length, jnp.nan)
    return given.replace(direction=direction)


def lab_velocities(experiment: Detector, observations: Observations, *, or_mean: bool = False) -> Array:
    """v_lab of each row, (N, 3).

    With a run, rows that have no time must go through `averaged`: the rate at the mean v_lab is not the mean rate.
    ``or_mean`` gives them the mean over a year instead, which serves for a bound or for the axis of a quadrature.
    """
    assert or_mean or experiment.run is None or observations.velocity is not None
    own = 0.0 if experiment.run is None or observations.velocity is None else observations.velocity
    return jnp.broadcast_to(mean_lab_velocity(experiment) + own, (len(observations), 3))


def averaged(function: Callable[[Observations], Array], experiment: Detector, observations: Observations) -> Array:
    """``function`` of the observations, averaged over the time and the per-event resolutions if these are not given."""
    missing = _first_missing(experiment, observations)
    if missing is None:
        return function(observations)

    @jax.checkpoint
    def term(weight: Array, values: dict[str, Array]) -> Array:
        fields = {name: jnp.broadcast_to(value, (len(observations), *value.shape)) for name, value in values.items()}
        return weight * averaged(function, experiment, observations.replace(**fields))

    shape = jax.eval_shape(term, *jax.tree.map(lambda leaf: leaf[0], missing))
    return jax.lax.scan(lambda total, node: (total + term(*node), None), jnp.zeros(shape.shape), missing)[0]


def _own_columns(experiment: Detector, directional: bool) -> list[str]:
    """The properties of the response that matter to a rate, of those that an event may carry itself."""
    if not directional:
        return ["energy_resolution"]
    return ["energy_resolution", "angular_resolution", *["head_tail"] * has_sense(experiment.readout)]


def per_event(experiment: Detector, directional: bool) -> dict[str, PerEvent]:
    """The distributions of the properties that each event carries itself, by the name of its column."""
    given = {name: getattr(experiment.response, name) for name in _own_columns(experiment, directional)}
    return {name: curve for name, curve in given.items() if isinstance(curve, PerEvent)}


def lacking_resolutions(experiment: Detector, observations: Observations) -> dict[str, PerEvent]:
    """Those of `per_event` that the rows leave to a sum. A rate is linear in head-tail, so there the mean serves."""
    given = per_event(experiment, observations.direction is not None)
    return {name: given[name] for name in given if name != "head_tail" and getattr(observations, name) is None}


def _first_missing(experiment: Detector, observations: Observations) -> tuple[Array, dict[str, Array]] | None:
    if experiment.run is not None and observations.velocity is None:
        epochs = experiment.run.epochs
        return epochs.weights, {"velocity": epochs.velocity, "position": epochs.position}
    for name, resolution in lacking_resolutions(experiment, observations).items():
        return resolution.weights, {name: resolution.values}
    return None


def isotropic_density(observations: Observations) -> float:
    """The density of an isotropic source in what is measured of the direction: per sr, per radian, or 1."""
    if observations.direction is None:
        return 1.0
    return 1 / (4 * np.pi) if observations.normal is None else 1 / (2 * np.pi)


def direction_nodes(observations: Observations, degree: int) -> tuple[Array, np.ndarray]:
    """The directions (N, ..., A, 3) and weights (A,) that sum a density per sr over what was not measured.

    That is the direction itself or, for a plane, a rule along the meridian for harmonics up to ``degree``.
    """
    assert observations.direction is not None
    direction = observations.direction[..., None, :]
    if observations.normal is None:
        return direction, np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(degree + 8)
    latitude = np.pi / 2 * nodes[:, None]
    normal = jnp.expand_dims(observations.normal, tuple(range(1, direction.ndim - 1)))
    return np.cos(latitude) * direction + np.sin(latitude) * normal, np.pi / 2 * weights * np.cos(latitude[:, 0])
