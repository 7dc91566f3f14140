"""A quadrature over everything that an experiment can measure, for expectations without simulation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.quadrature import frame, gauss
from fbjax.basis.distribution import Halo
from fbjax.experiment.backgrounds.binned import BinnedBackground
from fbjax.experiment.detector.angular_blur import knows_sense
from fbjax.experiment.detector.curves import tables, varying
from fbjax.experiment.detector.detector import Detector, highest_recoil
from fbjax.experiment.detector.observations import Observations, lab_velocities, per_event, species_masks
from fbjax.experiment.detector.readout import Plane, turns
from fbjax.experiment.detector.roughness import FEW_KNOTS
from fbjax.experiment.detector.run import Epochs
from fbjax.experiment.rates.folding import motion_of
from fbjax.recoil.kinematics import energy_limits, v_min
from fbjax.recoil.wimp import Wimp

_POINTS = 8
Factor = tuple[Any, dict[str, Any]]  # weights (K,), and the fields (K, ...) of `Observations` that go with them


@eqx.filter_jit
def asimov_nodes(
    experiment: Detector, halo: Halo, wimp: Wimp, energies: int = 48, degree: int = 40, species: bool = False
) -> tuple[Observations, Array]:
    """Observations and weights such that exposure x sum(weights x rate x h) is the expected sum of h over events.

    The rule covers the energy range, the directions, the run and the per-event properties. With directions the rows
    hold D of them each, and the weights, like the rates, have shape (N, D). Rates may be zero at some nodes.

    Args:
        experiment, halo, wimp: the truth, whose kinematic endpoints become edges of the rule.
        energies: about how many nodes in energy.
        degree: the harmonic degree that the rule over directions integrates.
        species: whether events are tagged by element.
    """
    factors = [_energies(experiment, halo, wimp, energies)]
    if experiment.timing:
        factors.append(epoch_nodes(experiment))
    for name, resolution in per_event(experiment, experiment.readout != "none").items():
        factors.append((resolution.weights, {name: resolution.values}))
    if species:
        masks = species_masks(experiment.target, sorted(set(experiment.target.elements)))
        factors.append((np.ones(len(masks)), {"species": masks}))
    weights = jnp.ones(())
    fields: dict[str, Array] = {}
    for index, (weight, values) in zip(np.indices([len(weight) for weight, _ in factors]), factors, strict=True):
        weights = weights * weight[index.ravel()]
        fields |= {name: jnp.asarray(value)[index.ravel()] for name, value in values.items()}
    rows = Observations(**fields)
    if experiment.readout == "none":
        return rows, weights
    if isinstance(experiment.readout, Plane):
        rows, solid = _plane_nodes(experiment.readout, rows, 2 * degree)
    else:
        rows, solid = sphere_nodes(experiment, halo, wimp, rows, degree)
    return rows, weights[:, None] * solid


def _energies(experiment: Detector, halo: Halo, wimp: Wimp, count: int) -> Factor:
    """Panels even in the fourth root of the energy up to the last endpoint, and one panel from there on."""
    response, target = experiment.response, experiment.target
    bottom, top = experiment.energy_range
    lowest = response.measured_energy(target, energy_limits(wimp, target, halo.v_esc + experiment.max_speed)[0]).min()
    beyond = bool(experiment.backgrounds) or response.smears_energy  # whether there are events past the endpoints
    ends = (bottom if beyond else lowest), highest_recoil(experiment, wimp, halo.v_esc), top
    first, last, end = (jnp.maximum(jnp.clip(energy, bottom, top), 1e-12) ** 0.25 for energy in ends)
    edges = first + (last - first) * np.linspace(0.0, 1.0, max(count // _POINTS, 1) + 1)
    edges = jnp.append(edges, end) if beyond else edges
    corners = [one.knots() for one in experiment.backgrounds if isinstance(one, BinnedBackground)]
    if not response.smears_energy and (varying(response.efficiency) or tables(response.quenching)):
        # Nothing smooths the efficiency's corners, or the jumps in dE / dE'.
        corners.append(response.measured_corners(target, experiment.energy_range))
    points = _POINTS
    if corners:
        bends = jnp.clip(jnp.maximum(jnp.concatenate(corners), 1e-12) ** 0.25, edges[0], edges[-1])
        edges = jnp.sort(jnp.concatenate([edges, bends]))
        points = _POINTS if len(bends) <= FEW_KNOTS else _POINTS // 2  # many short panels need fewer points each
    root, weight = gauss(points, edges[:-1], edges[1:])
    return (4 * root**3 * weight).ravel(), {"energy": root.ravel() ** 4}


def choose_epochs(experiment: Detector, follow_sun: bool = False) -> Epochs:
    """The rule over an experiment's run.

    Directions multiply the nodes, so they get the short rule, which is enough for a halo's small modulation. Neutrinos
    ``follow_sun`` round the sky, which needs the full one. A plane that turns needs the day resolved too.
    """
    run = experiment.run
    assert run is not None
    if turns(experiment.readout):
        assert run.daily_epochs is not None
        return run.daily_epochs
    return run.epochs if follow_sun or experiment.readout == "none" else run.few_epochs


def epoch_nodes(experiment: Detector, follow_sun: bool = False) -> Factor:
    """The laboratory's state at each of `choose_epochs`; with no run, one node that says nothing."""
    if experiment.run is None:
        return np.ones(1), {}
    epochs = choose_epochs(experiment, follow_sun)
    fields = {"velocity": epochs.velocity, "position": epochs.position}
    if experiment.plane is not None and turns(experiment.plane):
        fields["normal"] = jnp.einsum("i,tij->tj", experiment.plane.normal, epochs.axes)
    return epochs.weights, fields


def circle(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The cosines and sines of the azimuths of a ring of nodes."""
    angle = 2 * np.pi * (np.arange(count) + 0.5) / count
    return np.cos(angle), np.sin(angle)


def _plane_nodes(plane: Plane, rows: Observations, count: int) -> tuple[Observations, Array]:
    normal = jnp.broadcast_to(plane.normal, (len(rows), 3)) if rows.normal is None else rows.normal
    directions = np.stack(circle(count), axis=-1) @ frame(normal)[:, :2]
    return rows.replace(direction=directions, normal=normal), jnp.full(count, 2 * np.pi / count)


def sphere_nodes(
    experiment: Detector, halo: Halo, wimp: Wimp, rows: Observations, degree: int
) -> tuple[Observations, Array]:
    """The rows with D directions each, and their solid angles (N, D).

    It is a product rule about v_lab. With no blur, it is split where the rate has its kink, at the escape cut.
    """
    motion = motion_of(experiment)
    v_lab = lab_velocities(experiment, rows, or_mean=True)
    count = degree // 2 + 1
    edges = [-jnp.ones(len(rows)), jnp.ones(len(rows))]
    if not experiment.response.degree:
        energy = experiment.response.true_energy(experiment.target, rows.energy[:, None])
        w = v_min(wimp, experiment.target, energy).min(axis=-1)
        kink = jnp.clip((halo.v_esc - w) / motion.speed(v_lab), -0.999_999, 0.999_999)
        edges[1:1] = [kink] if knows_sense(experiment) else [-jnp.abs(kink), jnp.abs(kink)]
    t, weight = (x.reshape(len(rows), -1, 1) for x in gauss(count, jnp.stack(edges[:-1], 1), jnp.stack(edges[1:], 1)))
    sine = jnp.sqrt(1 - t * t)
    local = jnp.stack(jnp.broadcast_arrays(*(sine * wave for wave in circle(degree + 1)), t), axis=-1)
    directions = local.reshape(len(rows), -1, 3) @ jax.lax.stop_gradient(motion.axes(v_lab))
    return rows.replace(direction=directions), jnp.repeat(weight[..., 0], degree + 1, axis=1) * 2 * np.pi / (degree + 1)
