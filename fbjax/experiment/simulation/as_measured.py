"""Proposals for the backgrounds that are given as measured."""

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.experiment.backgrounds.binned import BinnedBackground, bin_of
from fbjax.experiment.backgrounds.measured import CustomBackground, MeasuredBackground, crowded_edges
from fbjax.experiment.detector.counts import wind_direction
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.simulation.proposals import BINS, Proposal, live_times, trial_numbers
from fbjax.experiment.simulation.recording import Recoils, directions_about
from fbjax.experiment.simulation.rejection import MARGIN, Steps, choose, ratio


class MeasuredProposal(Proposal):
    """Events of a background that is defined as measured."""

    background: MeasuredBackground
    energies: Steps

    def __init__(self, background: MeasuredBackground, experiment: Detector):
        knots = jnp.clip(background.knots(), *experiment.energy_range)
        edges = jnp.sort(jnp.concatenate([crowded_edges(experiment, BINS), knots]))
        self.background, self.energies = background, Steps(background.spectrum, edges[:, None])

    def propose(self, experiment: Detector, key: Array, uniform: Array) -> tuple[Recoils, Array]:
        seconds, (energy, height) = live_times(experiment, uniform[0]), self.energies.draw(uniform[1])
        direction = directions_about(jnp.array([[0.0, 0.0, 1.0]]), 2 * uniform[2] - 1, uniform[3])
        if isinstance(self.background, BinnedBackground) and self.background.cosine_edges is not None:
            direction = _binned_directions(self.background, experiment, energy, seconds, uniform)
        if not isinstance(self.background, CustomBackground):
            rate = self.background.spectrum(energy)
        else:
            rate = 4 * jnp.pi * self.background.density(energy, direction)
            if self.background.frame == "detector":
                assert experiment.run is not None and seconds is not None
                direction = jnp.sum(direction[:, :, None] * experiment.run.detector_axes(seconds), axis=1)
        species = choose(uniform[4], experiment.target.mass_fractions[None])
        return Recoils(energy, direction, seconds, species), ratio(rate, height)

    def bound(self, experiment: Detector) -> Array:
        if not isinstance(self.background, CustomBackground):
            return jnp.ones(())
        return MARGIN * self.propose(experiment, jax.random.key(0), trial_numbers())[1].max()


def _binned_directions(
    template: BinnedBackground, experiment: Detector, energy: Array, seconds: Array | None, uniform: Array
) -> Array:
    """Directions (n, 3) in the template's bins of the cosine. Recording reverses half of those that have no sense."""
    assert template.cosine_edges is not None
    sector = choose(uniform[5], template.contents[bin_of(template.energy_edges, energy)])
    cosine = template.cosine_edges[sector] + uniform[2] * jnp.diff(template.cosine_edges)[sector]
    velocity = None if experiment.run is None or seconds is None else experiment.run.earth_velocity(seconds)
    return directions_about(jnp.atleast_2d(wind_direction(experiment, velocity)), cosine, uniform[3])
