"""Proposals for the backgrounds that recoil."""

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.experiment.backgrounds import neutrinos as solar
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.simulation.proposals import BINS, Proposal, RecoilSpectrum, live_times
from fbjax.experiment.simulation.recording import Recoils, directions_about
from fbjax.experiment.simulation.rejection import BATCH, Steps, ratio

_PERIHELION_FLUX = 1.04


class NeutrinoProposal(Proposal):
    """Coherent collisions of neutrinos from the Sun."""

    neutrinos: solar.SolarNeutrinos
    spectrum: RecoilSpectrum
    energies: Steps

    def __init__(self, neutrinos: solar.SolarNeutrinos, experiment: Detector):
        self.neutrinos = neutrinos
        limits = solar.recoil_limits(experiment.target, neutrinos.endpoint)
        self.spectrum = RecoilSpectrum(jax.tree_util.Partial(solar.coherent_factor), experiment, *limits)

        def promise(energy: Array) -> Array:
            return (
                neutrinos.flux_at(energy)
                * self.spectrum.total(*solar.recoil_limits(experiment.target, energy))[:, None]
            )

        self.energies = Steps(promise, jnp.linspace(0.0, neutrinos.endpoint, BINS + 1)[:, None])

    def propose(self, experiment: Detector, key: Array, uniform: Array) -> tuple[Recoils, Array]:
        seconds = live_times(experiment, uniform[0])
        position = None if experiment.run is None or seconds is None else experiment.run.position(seconds)
        incoming, height = self.energies.draw(uniform[1])
        limits = solar.recoil_limits(experiment.target, incoming[:, None])
        energy, species, cross_section = self.spectrum.draw(experiment, uniform[2:4], *limits)
        mass, kinetic = 1e3 * jnp.asarray(experiment.target.masses)[species], 1e-3 * energy  # MeV
        cosine = (1 + mass / incoming) * jnp.sqrt(kinetic / (2 * mass + kinetic))
        # With no run, no direction is recorded and any axis will do.
        axis = jnp.ones((BATCH, 3)) if position is None else position
        direction = directions_about(axis / jnp.linalg.norm(axis, axis=-1, keepdims=True), cosine, uniform[4])
        flux = self.neutrinos.flux_at(incoming) * solar.dilution(position) * self.energies.areas[-1, 0]
        weight = ratio(flux * cross_section * (1 - mass * kinetic / (2 * incoming**2)), height)
        return Recoils(energy, direction, seconds, species), weight

    def bound(self, experiment: Detector) -> Array:
        return _PERIHELION_FLUX * self.energies.areas[-1, 0]
