"""Simulated events, drawn collision by collision."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.alike import map_alike
from fbjax._numerics.compiling import brief_jit, outermost, quick_jit
from fbjax._numerics.keys import generator
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Expansion
from fbjax.experiment.backgrounds.measured import Background, MeasuredBackground
from fbjax.experiment.backgrounds.neutrinos import Neutrinos, each_background
from fbjax.experiment.backgrounds.recoils import RecoilBackground
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.detector.events import Events
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates import stored
from fbjax.experiment.rates.focusing import FOCUSING
from fbjax.experiment.rates.signal_notes import warn_if_divergent
from fbjax.experiment.simulation.as_measured import MeasuredProposal
from fbjax.experiment.simulation.proposals import (
    Proposal,
    WimpDensityProposal,
    WimpProposal,
    fastest_speed,
)
from fbjax.experiment.simulation.recoiling import NeutrinoProposal, RecoilProposal
from fbjax.experiment.simulation.recording import Recoils, directions_about, record
from fbjax.experiment.simulation.rejection import MOST_PROPOSALS, accept, choose
from fbjax.halo.particles import ParticleHalo
from fbjax.recoil.rates import require_velocity_independent
from fbjax.recoil.wimp import Wimp

_CHUNK = 16_384  # events a compiled call, whatever number is asked for
_POOR_ACCEPTANCE = 0.01  # below this, the halo's own sampler may not be the quickest
_BYTES_PER_EVENT = 200


@stages.staged("Simulating")
def simulate(
    key: Array,
    halo: Halo,
    wimp: Wimp,
    experiment: Experiment,
    n: int | None = None,
    *,
    species: bool = False,
    progress: bool = False,
) -> Events:
    """The events that ``experiment`` records, backgrounds included, in random order and in Galactic axes.

    Args:
        key: a JAX random key.
        halo: any halo. The negative part of an `Expansion` is clipped with a warning, and refused if it is large.
        n: the number of events; by default, a Poisson number about ``experiment.expected_count(halo, wimp)``.
            With ``n`` given, the call may be inside `jax.jit` or `jax.vmap`.
        species: whether to record which element recoiled.
        progress: whether to show what is being done.

    Example:
        >>> import jax, fbjax as fb
        >>> experiment = fb.Experiment("F19", exposure=25.0, energy_range=(3.0, 150.0))
        >>> events = fb.simulate(jax.random.key(0), fb.StandardHalo(), fb.Wimp(50.0, 1e-45), experiment, n=300)
        >>> events.energy.shape, events.direction.shape  # keV, and unit vectors
        ((300,), (300, 3))
    """
    n = None if n is None else _checks.integer(n, "n")
    simulator = Simulator(halo, wimp, experiment, species=species, few=(n or 0) <= _CHUNK and _checks.is_concrete(key))
    if _checks.is_concrete(key, simulator):
        return simulator.events(key, int(simulator.counts(key)) if n is None else n)
    if n is None:
        raise TypeError("a Poisson number of events has no fixed shape: inside jit or vmap, give n")
    return simulator.draw(key, n)


class Simulator(eqx.Module):
    """Everything that `simulate` prepares, kept for many draws.

    Attributes:
        expected: (1 + B,) the mean counts of the WIMP and of each background.
        anisotropy: for tests of isotropy, the share of the WIMP's recoils that keep their directions.
    """

    experiment: Experiment
    proposals: tuple[Proposal, ...]
    bounds: tuple[Array, ...]
    expected: Array
    anisotropy: Array | None
    species: bool = eqx.field(static=True)

    def __init__(
        self,
        halo: Halo,
        wimp: Wimp,
        experiment: Experiment,
        *,
        species: bool = False,
        anisotropy: Array | None = None,
        few: bool = False,
    ):
        """``few`` says that one chunk of `events` is likely to follow."""
        _checks.instance(halo, "halo", Halo)
        _checks.instance(wimp, "wimp", Wimp)
        self.experiment = _checks.instance(experiment, "experiment", Experiment)
        experiment = unnamed(experiment)
        if experiment.focusing:
            require_velocity_independent(wimp, FOCUSING)
        warn_if_divergent(wimp, experiment)
        for _, part in halo.parts():
            if isinstance(part, Expansion):
                part.require_nearly_positive()
        self.species, self.anisotropy = bool(species), anisotropy
        if outermost():
            self._prepare(halo, wimp, experiment, few)
        expected = stored.counts(experiment, halo, wimp)
        self.expected = jax.device_put(expected * (expected > 0))  # the clipped expansion has no negative count
        prepared = [_wimp_proposal(halo, wimp, experiment, self.expected), *_background_proposals(experiment)]
        self.proposals, self.bounds = zip(*prepared, strict=True)

    def _prepare(self, halo: Halo, wimp: Wimp, experiment: Experiment, few: bool) -> None:
        """Start every compilation, with the longest as early as its shapes are known. Those stand in for the fields."""
        backgrounds = _background_proposals.prepare(experiment)
        if not experiment.focusing and not any(isinstance(part, Expansion) for _, part in halo.parts()):
            self.proposals, self.bounds = zip(_by_sampling.prepare(halo, wimp, experiment), *backgrounds, strict=True)
            self.expected = jax.device_put(np.zeros(len(self.bounds)))
            if few:
                _chunk.prepare(unnamed(self), np.zeros(2, np.uint32), np.asarray(0), True)
        stored.prepare_counts(experiment, halo, wimp)

    def counts(self, key: Array, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Poisson numbers of events. NumPy draws them, because JAX's sampler works in single precision."""
        mean = float(np.sum(self.expected))
        _require_room(mean)
        return np.asarray(generator(key).poisson(mean, shape))

    @eqx.filter_jit
    def draw(self, key: Array, size: int, n: Array | None = None) -> Events:
        """``size`` rows, of which the first ``n`` (by default all) are independent events and the rest repeat the
        first. Pure JAX: ``n`` may be traced. Events that could not be drawn, as when none is expected, are NaN."""
        label_key, detector_key, *keys = jax.random.split(key, 2 + len(self.proposals))
        wanted = jnp.arange(size) < (size if n is None else jnp.maximum(n, 1))
        uniform = jax.random.uniform(label_key, (4, size))
        labels = choose(uniform[0], self.expected[None])
        members = (labels == np.arange(len(keys))[:, None]) & wanted[None]
        totals = jnp.where(self.expected > 0, members.sum(axis=1), 0)

        def accepted(source: tuple[Proposal, Array, Array, Array]) -> Recoils:
            proposal, bound, key, total = source
            return accept(partial(proposal.propose, self.experiment), bound, key, max(size, 1), total)

        parts = map_alike(accepted, list(zip(self.proposals, self.bounds, keys, totals, strict=True)))
        ranks = jnp.cumsum(members, axis=1)[labels, np.arange(size)] - 1
        recoils = jax.tree.map(lambda *columns: jnp.stack(columns)[labels, ranks], *parts)
        if self.anisotropy is not None:
            scrambled = (labels == 0) & (uniform[1] >= self.anisotropy)
            anywhere = directions_about(jnp.array([[0.0, 0.0, 1.0]]), 2 * uniform[2] - 1, uniform[3])
            recoils = recoils._replace(direction=jnp.where(scrambled[:, None], anywhere, recoils.direction))
        is_true = jnp.array([not isinstance(proposal, MeasuredProposal) for proposal in self.proposals])[labels]
        events = record(detector_key, self.experiment, recoils, is_true, self.species)
        return events[jnp.where(wanted, jnp.arange(size), 0)]

    def events(self, key: Array, n: int) -> Events:
        """``n`` independent events. No value of ``n`` causes a new compilation."""
        _require_room(n)
        if n and not np.sum(self.expected) > 0:
            raise ValueError(
                f"{n} events were asked for, but the experiment expects none: the WIMP is too light for the energy "
                "range, or a cross section or efficiency is zero, or it couples only to a spin that no nucleus has"
            )
        sizes = [min(_CHUNK, n - start) for start in range(0, max(n, 1), _CHUNK)]
        keys = generator(key).spawn(1)[0].integers(2**32, size=(len(sizes), 2), dtype=np.uint32)
        chunks = [
            jax.device_get(_chunk(unnamed(self), data, np.asarray(size), n <= _CHUNK))
            for data, size in zip(keys, stages.counted(sizes, "Simulating"), strict=True)
        ]
        events = jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)[:n]), *chunks)
        if np.isnan(events.energy).any():
            raise ValueError(
                f"fewer than 1 in {MOST_PROPOSALS:.0e} proposed recoils was accepted: the expected count, "
                f"{np.sum(self.expected):.3g}, comes from a negligible corner of the halo or of the response"
            )
        return events


@partial(quick_jit, static_argnums=3, once=lambda simulator, data, n, brief: brief)
def _chunk(simulator: Simulator, data: Any, n: Any, brief: bool) -> Events:
    return simulator.draw(jax.random.wrap_key_data(data, impl="threefry2x32"), _CHUNK, n)


def _require_room(n: float) -> None:
    if not n >= 0:
        raise ValueError(f"the expected count must be zero or positive, got {n}")
    _checks.require_memory(
        _BYTES_PER_EVENT * n, f"simulating {n:.3g} events", "lower the exposure or the coupling, or give n"
    )


def _wimp_proposal(halo: Halo, wimp: Wimp, experiment: Experiment, expected: Array) -> tuple[Proposal, Array]:
    """A proposal and its bound. Velocities come from the halo's sampler, unless its density is needed or quicker."""
    parts = [part for _, part in halo.parts()]
    has_density = not any(isinstance(part, ParticleHalo) for part in parts)
    if experiment.focusing or (has_density and any(isinstance(part, Expansion) for part in parts)):
        return _by_density(halo, wimp, experiment)
    sampled = _by_sampling(halo, wimp, experiment)
    if has_density and _checks.is_concrete(sampled[1], expected):
        if_all_accepted = 2 * np.pi * float(experiment.exposure) * float(sampled[1])
        if 0 < np.asarray(expected)[0] < _POOR_ACCEPTANCE * if_all_accepted:
            return min(_by_density(halo, wimp, experiment), sampled, key=lambda option: float(option[1]))
    return sampled


@brief_jit
def _by_density(halo: Halo, wimp: Wimp, experiment: Experiment) -> tuple[Proposal, Array]:
    proposal = WimpDensityProposal(halo, wimp, experiment, fastest_speed(halo, experiment))
    return proposal, proposal.bound(experiment)


@brief_jit
def _by_sampling(halo: Halo, wimp: Wimp, experiment: Experiment) -> tuple[Proposal, Array]:
    if not isinstance(halo, ParticleHalo):
        proposal = WimpProposal(halo, wimp, experiment, fastest_speed(halo, experiment))
        return proposal, proposal.bound(experiment)
    # Leave out the particles that are always too slow, which may be nearly all.
    epochs = None if experiment.run is None else experiment.run.seconds_at(jnp.linspace(0, 1, 1024))
    v_lab = jnp.atleast_2d(experiment.lab_velocity(epochs))
    centre = v_lab.mean(axis=0)
    drift = 0.0 if experiment.run is None else jnp.linalg.norm(v_lab - centre, axis=-1).max() + 2
    speeds = jnp.linalg.norm(halo.velocities - centre, axis=-1) + drift
    proposal = WimpProposal(halo, wimp, experiment, jnp.minimum(speeds.max(), fastest_speed(halo, experiment)))
    proposal = eqx.tree_at(
        lambda old: old.halo.weights, proposal, jnp.where(speeds >= proposal.slowest, halo.weights, 0.0)
    )
    return proposal, proposal.bound(experiment)


@brief_jit
def _background_proposals(experiment: Experiment) -> list[tuple[Proposal, Array]]:
    def prepared(background: Background) -> tuple[Proposal, Array]:
        proposal = _proposal_for(background, experiment)
        return proposal, proposal.bound(experiment)

    return each_background(prepared, experiment)


def _proposal_for(background: Background, experiment: Experiment) -> Proposal:
    if isinstance(background, Neutrinos):
        return NeutrinoProposal(background, experiment)
    if isinstance(background, RecoilBackground):
        return RecoilProposal(background, experiment)
    if isinstance(background, MeasuredBackground):
        return MeasuredProposal(background, experiment)
    raise TypeError(f"a {type(background).__name__} cannot be simulated: give it as a CustomBackground")
