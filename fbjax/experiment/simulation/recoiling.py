"""Proposals for the backgrounds that recoil."""

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.experiment.backgrounds.coherent import Continuum, coherent_factor, recoil_limits
from fbjax.experiment.backgrounds.neutrino_rates import dilution
from fbjax.experiment.backgrounds.neutrinos import Neutrinos
from fbjax.experiment.backgrounds.recoils import RecoilBackground
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.simulation.proposals import BINS, Proposal, RecoilSpectrum, live_times
from fbjax.experiment.simulation.recording import Recoils, directions_about
from fbjax.experiment.simulation.rejection import BATCH, Steps, ratio

_PERIHELION_FLUX = 1.04


class NeutrinoProposal(Proposal):
    """Coherent collisions of neutrinos. For a continuum, ``energies`` lies above the rate of collisions at each."""

    neutrinos: Neutrinos
    spectrum: RecoilSpectrum
    energies: Steps | None

    def __init__(self, neutrinos: Neutrinos, experiment: Detector):
        self.neutrinos = neutrinos
        limits = recoil_limits(experiment.target, neutrinos.endpoint)
        self.spectrum = RecoilSpectrum(jax.tree_util.Partial(coherent_factor), experiment, *limits)
        incoming = neutrinos.incoming
        if not isinstance(incoming, Continuum):
            self.energies = None
            return

        def promise(energy: Array) -> Array:
            return incoming.density(energy) * self._cross_section(experiment, energy)[:, None]

        self.energies = Steps(promise, incoming.edges(BINS)[:, None])

    def propose(self, experiment: Detector, key: Array, uniform: Array) -> tuple[Recoils, Array]:
        seconds = live_times(experiment, uniform[0])
        incoming, share = self._incoming(uniform[1])
        axis, flux = self._beam(experiment, seconds, uniform[5:7])
        limits = recoil_limits(experiment.target, incoming[:, None])
        energy, species, cross_section = self.spectrum.draw(experiment, uniform[2:4], *limits)
        mass = 1e3 * jnp.asarray(experiment.target.masses)[species]  # MeV
        kinetic = 1e-3 * energy
        cosine = (1 + mass / incoming) * jnp.sqrt(kinetic / (2 * mass + kinetic))
        direction = directions_about(axis, cosine, uniform[4])
        weight = share * flux * cross_section * (1 - mass * kinetic / (2 * incoming**2))
        return Recoils(energy, direction, seconds, species), weight

    def bound(self, experiment: Detector) -> Array:
        if self.energies is None:
            return _PERIHELION_FLUX * self._cross_section(experiment, self.neutrinos.endpoint[None, None])[0]
        return _PERIHELION_FLUX * self.energies.areas[-1, 0]

    def _cross_section(self, experiment: Detector, incoming: Array) -> Array:
        """(n,) a bound on that for a recorded recoil, from neutrinos of the energies ``incoming`` (n, 1)."""
        return self.spectrum.total(*recoil_limits(experiment.target, incoming))

    def _incoming(self, uniform: Array) -> tuple[Array, Array]:
        """Energies in MeV, and the weights that make them follow the spectrum."""
        incoming = self.neutrinos.incoming
        if self.energies is None or not isinstance(incoming, Continuum):
            return jnp.full(BATCH, incoming.endpoint), jnp.ones(())
        energy, height = self.energies.draw(uniform)
        return energy, ratio(incoming.density(energy) * self.energies.areas[-1, 0], height)

    def _beam(self, experiment: Detector, seconds: Array | None, uniform: Array) -> tuple[Array, Array]:
        """The neutrinos' directions, and their flux as a share of the stated one."""
        if not self.neutrinos.from_sun or experiment.run is None or seconds is None:
            # Solar neutrinos have no run only if no direction is recorded, and then any will do.
            return _anywhere(uniform), jnp.ones(())
        position = experiment.run.position(seconds)
        return position / jnp.linalg.norm(position, axis=-1, keepdims=True), dilution(position)


class RecoilProposal(Proposal):
    """Isotropic recoils from a true spectrum."""

    spectrum: RecoilSpectrum

    def __init__(self, background: RecoilBackground, experiment: Detector):
        true_rate = jax.tree_util.Partial(RecoilBackground.true_rate, background)
        limits = background.limits(experiment.target)
        self.spectrum = RecoilSpectrum(true_rate, experiment, *limits, background.knots(experiment, most=None))

    def propose(self, experiment: Detector, key: Array, uniform: Array) -> tuple[Recoils, Array]:
        energy, species, weight = self.spectrum.draw(experiment, uniform[1:3], *self._limits(BATCH))
        return Recoils(energy, _anywhere(uniform[3:5]), live_times(experiment, uniform[0]), species), weight

    def bound(self, experiment: Detector) -> Array:
        return self.spectrum.total(*self._limits(1))[0]

    def _limits(self, rows: int) -> tuple[Array, Array]:
        edges = self.spectrum.steps.edges
        return jnp.tile(edges[0], (rows, 1)), jnp.tile(edges[-1], (rows, 1))


def _anywhere(uniform: Array) -> Array:
    """Isotropic directions (n, 3), from uniform numbers (2, n)."""
    return directions_about(jnp.array([[0.0, 0.0, 1.0]]), 2 * uniform[0] - 1, uniform[1])
