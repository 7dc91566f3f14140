"""Proposals of recoils, one collision at a time, with the weights by which they are accepted.

A projectile is drawn first, and weighted by the flux times the cross section for any recoil that could be recorded.
The species and energy follow, and two-body kinematics then fix the recoil's angle to the projectile.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Expansion
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.response import table_knots
from fbjax.experiment.simulation.recording import Recoils, acceptance, directions_about
from fbjax.experiment.simulation.rejection import BATCH, MARGIN, UNIFORMS, Steps, choose, pick, ratio
from fbjax.recoil.constants import KEV, SPEED_OF_LIGHT
from fbjax.recoil.deflection import far_velocity
from fbjax.recoil.kinematics import energy_limits, momentum, reduced_mass
from fbjax.recoil.rates import rate_factors
from fbjax.recoil.target import Target
from fbjax.recoil.wimp import Wimp

BINS = 512
_FALL_TO_EARTH = 43.0  # km/s, above the Sun's escape speed anywhere on the orbit
_EQUATOR_SPEED = 0.47  # km/s


class Proposal(eqx.Module):
    @abc.abstractmethod
    def propose(self, experiment: Detector, key: Array, uniform: Array) -> tuple[Recoils, Array]:
        """A batch of recoils and their weights, from uniform numbers (7, BATCH)."""

    @abc.abstractmethod
    def bound(self, experiment: Detector) -> Array:
        """The largest weight, or a little more."""


class RecoilSpectrum(eqx.Module):
    """Steps above each species' cross section times the chance of being recorded, against true energy.

    The cross section vanishes outside ``low`` and ``high`` (S,), and may have narrow peaks at the ``knots`` (K,).
    """

    cross_section: Callable[..., Array]
    steps: Steps

    def __init__(
        self,
        cross_section: Callable[..., Array],
        experiment: Detector,
        low: Array,
        high: Array,
        knots: Array | None = None,
    ):
        self.cross_section = cross_section
        # Narrow the kinematic limits to the energies that can be recorded; a narrow range must not be stepped over.
        response, target = experiment.response, experiment.target
        ends = jnp.clip(response.true_energy(target, experiment.energy_range[:, None]), low, high)
        grid = _geometric(low, high, 4 * BINS)
        rows = table_knots(response, target, (response.efficiency, response.energy_resolution))
        rows += [] if knots is None else [knots]
        knots = jnp.concatenate(rows) if rows else None
        probes = jnp.concatenate([grid, ends] + ([] if knots is None else [jnp.clip(knots[:, None], low, high)]))
        seen = acceptance(experiment, probes) > 0
        step = grid[-1] / grid[-2]
        first = jnp.min(jnp.where(seen, probes, high), axis=0) / step
        last = jnp.maximum(jnp.max(jnp.where(seen, probes, low), axis=0) * step, grid[1])
        first = jnp.clip(jnp.where(first <= grid[1], low, first), low, high)
        if not response.smears_energy:
            first, last = jnp.maximum(first, ends[0]), jnp.minimum(last, ends[1])
        edges = _geometric(first, jnp.clip(last, first, jnp.maximum(first, high)), BINS)
        self.steps = Steps(lambda energy: self.recorded(experiment, energy), edges, knots)

    def recorded(self, experiment: Detector, energy: Array) -> Array:
        return self.cross_section(experiment.target, energy) * acceptance(experiment, energy)

    def total(self, low: Array, high: Array) -> Array:
        """(n,) the area of the steps between the energies (n, S), over all species."""
        return jnp.sum(self.steps.area(high) - self.steps.area(low), axis=-1)

    def draw(self, experiment: Detector, uniform: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Energies between the limits (n, S), their species, and weights whose mean is the recorded cross section."""
        below = self.steps.area(low)
        areas = jnp.maximum(self.steps.area(high) - below, 0.0)
        energy, height = self.steps.invert(below + uniform[0][:, None] * areas)
        species, width = choose(uniform[1], areas), areas.shape[1]
        weight = pick(ratio(self.recorded(experiment, energy), height), species, width) * areas.sum(axis=-1)
        return pick(energy, species, width), species, weight

    @property
    def reach(self) -> tuple[Array, Array]:
        """(S,) the lowest and highest true energies that can be recorded; NaN for a species that never is."""
        seen = self.steps.areas[-1] > 0
        return jnp.where(seen, self.steps.edges[0], jnp.nan), jnp.where(seen, self.steps.edges[-1], jnp.nan)


class WimpProposal(Proposal):
    """Collisions of WIMPs that are drawn from the halo, with lab-frame speeds from ``slowest`` to ``fastest``.

    The mean weight is the rate per tonne year over 2 pi. Where the cross section grows with the velocity across the
    recoil, ``spectrum`` has that of the fastest WIMP, and each collision is weighted by its own share of that.
    """

    halo: Halo
    wimp: Wimp
    spectrum: RecoilSpectrum
    slowest: Array
    fastest: Array

    def __init__(self, halo: Halo, wimp: Wimp, experiment: Detector, fastest: Array):
        self.halo, self.wimp, self.fastest = halo, wimp, fastest
        target, factor = experiment.target, jax.tree_util.Partial(_collision_factor, wimp, fastest)
        self.spectrum = RecoilSpectrum(factor, experiment, *energy_limits(wimp, target, fastest))
        easiest = reduced_mass(wimp.mass, target.masses) * jnp.abs(wimp.delta) / target.masses
        needed = jnp.abs(_speed_along(wimp, target, jnp.clip(easiest, *self.spectrum.reach)))
        self.slowest = jnp.fmin(jnp.nanmin(needed), fastest)

    def propose(self, experiment: Detector, key: Array, uniform: Array) -> tuple[Recoils, Array]:
        seconds = live_times(experiment, uniform[0])
        velocity, weight = self.velocities(experiment, key, uniform[4:], seconds)
        speed = jnp.linalg.norm(velocity, axis=-1)
        limits = energy_limits(self.wimp, experiment.target, speed[:, None])
        energy, species, cross_section = self.spectrum.draw(experiment, uniform[1:3], *limits)
        target, width = experiment.target, len(experiment.target.names)
        along = pick(_speed_along(self.wimp, target, energy[:, None]), species, width)
        if self.wimp.velocity_dependent:
            own = _collision_factor(self.wimp, speed[:, None], target, energy[:, None])
            largest = self.spectrum.cross_section(target, energy[:, None])
            cross_section *= pick(ratio(own, largest), species, width)
        direction = directions_about(velocity / speed[:, None], along / speed, uniform[3])
        # The flux grows as v, and the cross section per unit of recoil energy falls as 1 / v^2.
        return Recoils(energy, direction, seconds, species), ratio(weight * cross_section, speed)

    def velocities(
        self, experiment: Detector, key: Array, uniform: Array, seconds: Array | None
    ) -> tuple[Array, Array]:
        """Lab-frame velocities, and the weights that make them follow the halo."""
        return self.halo.sample(key, BATCH) - experiment.lab_velocity(seconds), jnp.ones(BATCH)

    def bound(self, experiment: Detector) -> Array:
        return 1.01 * self.collision_rate(experiment, jnp.linspace(self.slowest, self.fastest, BINS)).max()

    def collision_rate(self, experiment: Detector, speed: Array) -> Array:
        """A bound on the rate of recorded recoils from WIMPs of ``speed`` (n,), up to a constant."""
        return ratio(self.spectrum.total(*energy_limits(self.wimp, experiment.target, speed[:, None])), speed)


def _speed_along(wimp: Wimp, target: Target, energy: Array) -> Array:
    """v cos(angle), from p.q / m = q^2 / 2m + E + delta, which conserves energy and momentum."""
    q = momentum(target, energy)
    return SPEED_OF_LIGHT * (q**2 / (2 * wimp.mass) + KEV * (energy + wimp.delta)) / q


def _collision_factor(wimp: Wimp, speed: Array, target: Target, energy: Array) -> Array:
    """The sum of the `rate_factors` (n, S) for a WIMP of this ``speed``."""
    factors = rate_factors(wimp, target, energy)
    if factors.transverse is None:
        return factors.radon
    return factors.at(jnp.maximum(speed**2 - _speed_along(wimp, target, energy) ** 2, 0.0))


class WimpDensityProposal(WimpProposal):
    """The same, with velocities proposed only where they can give a recoil, and weighted by the halo's density.

    This stays efficient when only the far tail of the halo is above threshold, and it allows for focusing.
    """

    speeds: Steps

    def __init__(self, halo: Halo, wimp: Wimp, experiment: Detector, fastest: Array):
        super().__init__(halo, wimp, experiment, fastest)

        def promise(speed: Array) -> Array:
            cap = self._cap(experiment, speed, fastest - halo.v_esc)
            return speed**2 * cap * self.collision_rate(experiment, speed[:, 0])[:, None]

        self.speeds = Steps(promise, jnp.linspace(self.slowest, fastest, BINS + 1)[:, None])

    def velocities(
        self, experiment: Detector, key: Array, uniform: Array, seconds: Array | None
    ) -> tuple[Array, Array]:
        v_lab = jnp.broadcast_to(experiment.lab_velocity(seconds), (BATCH, 3))
        lab_speed = jnp.linalg.norm(v_lab, axis=-1, keepdims=True)
        wind = jnp.where(lab_speed > 0, ratio(-v_lab, lab_speed), np.array([[0.0, 0.0, 1.0]]))
        speed, _ = self.speeds.draw(uniform[0])
        cosine = 1 - uniform[1] * self._cap(experiment, speed, lab_speed[:, 0])
        velocity = speed[:, None] * directions_about(wind, cosine, uniform[2])
        return velocity, self._weight(experiment, velocity, seconds)

    def bound(self, experiment: Detector) -> Array:
        """A cold stream fills too little of the ball for trial proposals to find, so look also where each part is."""
        key, uniform = jax.random.key(0), trial_numbers()
        seconds = live_times(experiment, uniform[0])
        parts = [part for _, part in self.halo.parts() if not isinstance(part, Expansion)]
        trials = [part.sample(key, BATCH) - experiment.lab_velocity(seconds) for part in parts]
        velocity = jnp.concatenate([self.velocities(experiment, key, uniform[1:], seconds)[0], *trials])
        weight = self._weight(experiment, velocity, None if seconds is None else jnp.tile(seconds, 1 + len(parts)))
        return MARGIN * jnp.max(weight * self.collision_rate(experiment, jnp.linalg.norm(velocity, axis=-1)))

    def _cap(self, experiment: Detector, speed: Array, lab_speed: Array) -> Array:
        """1 - cos of the widest angle to the wind at which a WIMP of this lab-frame speed is bound."""
        if experiment.focusing:
            return jnp.full(speed.shape, 2.0)
        room = self.halo.v_esc**2 - (speed - lab_speed) ** 2
        return jnp.clip(room / jnp.maximum(2 * speed * lab_speed, 1e-30), 0.0, 2.0)

    def _weight(self, experiment: Detector, velocity: Array, seconds: Array | None) -> Array:
        v_lab, speed = experiment.lab_velocity(seconds), jnp.linalg.norm(velocity, axis=-1)
        galactic, captured = velocity + v_lab, jnp.zeros((), bool)
        if experiment.focusing:
            assert experiment.run is not None and seconds is not None
            galactic, captured = far_velocity(galactic, experiment.run.position(seconds), experiment.run.sun_velocity)
        density = jnp.where(captured, 0.0, jnp.maximum(self.halo.density(galactic), 0.0))
        volume = 2 * jnp.pi * speed**2 * self._cap(experiment, speed, jnp.linalg.norm(v_lab, axis=-1))
        return ratio(density * volume * self.speeds.areas[-1, 0], self.speeds.height(speed[:, None])[:, 0])


def fastest_speed(halo: Halo, experiment: Detector) -> Array:
    """A close bound on a WIMP's lab-frame speed, km/s: a loose one would waste proposals near the endpoint."""
    if (run := experiment.run) is None:
        return halo.v_esc + jnp.linalg.norm(experiment.lab_velocity(None))
    if experiment.focusing:
        return jnp.hypot(halo.v_esc + run.max_speed, _FALL_TO_EARTH) + 1
    seconds = jnp.concatenate([run.seconds_at(jnp.linspace(0, 1, BATCH)), run.intervals.ravel()])
    orbit = jnp.linalg.norm(run.sun_velocity + run.ephemeris.velocity(seconds), axis=-1).max()
    return halo.v_esc + orbit + 0.02 + (0.0 if run.site is None else _EQUATOR_SPEED)


def trial_numbers() -> Array:
    """Uniform numbers for finding a bound."""
    return jnp.asarray(np.random.default_rng(0).random((UNIFORMS, BATCH)))


def live_times(experiment: Detector, uniform: Array) -> Array | None:
    return None if experiment.run is None else experiment.run.seconds_at(uniform)


def _geometric(low: Array, high: Array, bins: int) -> Array:
    """Edges (bins + 1, S) in geometric steps; the first bin stretches down to a ``low`` of zero."""
    start = jnp.maximum(low, jnp.maximum(1e-8 * high, 1e-30))
    edges = start * (jnp.maximum(high, start) / start) ** np.linspace(0, 1, bins + 1)[:, None]
    return edges.at[0].set(low).at[-1].set(jnp.maximum(high, edges[-2]))
