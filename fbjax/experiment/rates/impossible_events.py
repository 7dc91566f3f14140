"""Whether a bound WIMP could have caused an event."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax.experiment.detector.angular_blur import knows_sense
from fbjax.experiment.detector.detector import Detector, bare
from fbjax.experiment.detector.observations import Observations, lab_velocities
from fbjax.experiment.detector.response import table_knots
from fbjax.experiment.detector.run import MAX_EARTH_SPEED
from fbjax.experiment.rates import stored
from fbjax.recoil.kinematics import energy_limits, lightest_mass
from fbjax.recoil.wimp import Wimp


def require_reachable(
    experiment: Detector, v_esc: Array, wimp: Wimp, observations: Observations, indices: np.ndarray
) -> None:
    """Name an event that no background and no bound WIMP of this mass could cause, and the lightest mass that could.

    ``indices`` are the events' numbers in the user's list, as `observe` gives them.
    """
    if not len(observations) or not _checks.is_concrete(experiment, v_esc, wimp, observations):
        return
    with jax.core.eval_context():  # even inside a jit, the arguments being known
        unexplained = np.ones(len(observations), dtype=bool)
        for background in experiment.backgrounds:
            unexplained &= ~(np.asarray(stored.rate_of(experiment, background, observations)) > 0)
            if not unexplained.any():
                return
        reach = partial(reach_of, bare(experiment), v_esc, wimp)
        reachable, recorded, masses = in_fixed_blocks(reach, observations, 4096)

    def name(row: int) -> str:
        energy = np.asarray(observations.energy)[row]
        return f"event {indices[row]} of {experiment.name!r}, at {energy:.6g} {experiment.response.unit},"

    if (rows := np.flatnonzero(~recorded & unexplained)).size:
        raise ValueError(f"{name(rows[0])} lies where the efficiency is zero, and no background explains it")
    if not (rows := np.flatnonzero(~reachable & unexplained)).size:
        return
    worst = rows[masses[rows].argmax()]
    remedy = mass_remedy(masses[worst], wimp)
    others = f" {rows.size - 1} other events are out of reach too." if rows.size > 1 else ""
    raise ValueError(
        f"{name(worst)} cannot come from a WIMP of {float(wimp.mass):g} GeV below v_esc = {float(v_esc):g} km/s: "
        f"{remedy}.{others} Check the mass and the sense of the directions, or add a background or a resolution"
    )


def mass_remedy(lightest: float, wimp: Wimp) -> str:
    """What would bring a recoil within reach, given the ``lightest`` mass that could cause it."""
    if not np.isfinite(lightest):
        return "no mass could"
    if lightest <= float(wimp.mass):
        return f"with delta = {float(wimp.delta):g} keV, so soft a recoil needs a lighter WIMP"
    return f"the lightest mass that could is {lightest:.4g} GeV"


def _headwind(experiment: Detector, rows: Observations, sign: float) -> Array:
    """The largest -sign x v_lab . q over the true directions q that may lie behind each row, (N,)."""
    v_lab = lab_velocities(experiment, rows, or_mean=True)
    slack = MAX_EARTH_SPEED if experiment.run is not None and rows.velocity is None else 0.0
    if rows.direction is None or experiment.response.degree or experiment.focusing:
        return jnp.linalg.norm(v_lab, axis=-1) + slack
    against = -sign * jnp.sum(v_lab * rows.direction, axis=-1)
    if not knows_sense(experiment):
        against = jnp.abs(against)
    if rows.normal is not None:
        against = jnp.hypot(jnp.maximum(against, 0.0), jnp.sum(v_lab * rows.normal, axis=-1))
    return against + slack


@brief_jit
def reach_of(experiment: Detector, v_esc: Array, wimp: Wimp, rows: Observations) -> tuple[Array, Array, Array]:
    """Whether each row is within kinematic reach, whether it can be recorded, and the lightest mass that reaches it."""
    response, target = experiment.response, experiment.target
    own = None if rows.energy_resolution is None else rows.energy_resolution[:, None]
    probes = None if response.roughness is None else jnp.concatenate(response.corners(target, experiment.energy_range))
    measured = rows.energy[:, None] * np.ones(len(target.names))
    lowest, highest = response.true_range(target, measured, own, probes=probes)
    steps = np.linspace(0.0, 1.0, 9 if response.smears_energy else 1)[:, None, None]
    energy = lowest ** (1 - steps) * highest**steps
    allowed = jnp.ones(lowest.shape, dtype=bool) if rows.species is None else rows.species > 0
    recorded = jnp.any(response.efficiency_at(target, energy) * jnp.ones_like(energy) > 0, axis=0)
    for knots in table_knots(response, target, response.efficiency):  # it may be above zero only between the steps
        alive = response.efficiency_at(target, knots[:, None] * np.ones(len(target.names))) > 0
        passed = jnp.pad(jnp.cumsum(alive * np.ones(len(target.names)), axis=0), ((1, 0), (0, 0)))
        before, after = (jnp.take_along_axis(passed, jnp.searchsorted(knots, e), 0) for e in (lowest, highest))
        recorded |= after > before
    recorded &= allowed
    forward, backward = (jnp.maximum(v_esc + _headwind(experiment, rows, sign), 0.0)[:, None] for sign in (1.0, -1.0))
    low = energy_limits(wimp, target, jnp.where(wimp.delta < 0, backward, forward))[0]
    high = energy_limits(wimp, target, forward)[1]
    reachable = recorded & (lowest < high) & (highest >= low) & (low < high)
    masses = jnp.where(recorded, lightest_mass(target, energy, forward, wimp.delta).min(axis=0), jnp.inf)
    return reachable.any(axis=-1), recorded.any(axis=-1), masses.min(axis=-1)
