"""Quadrature over the true energy E: for one measured energy E', and for the whole energy range.

    rate(E') = sum over isotopes of the integral of  efficiency(E) Normal(E' | mean(E), sigma(E)) true_rate(E) dE
    count    = the same, with Normal replaced by the chance that E' falls in the energy range

A rule gives nodes E and weights, each (N, K, S): N rows, K nodes, and the S isotopes of the target. The weights hold
all of the integrand but the true rate. Arrays without nodes keep that axis with length 1, so that they broadcast.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import ndtr

from fbjax._numerics.quadrature import gauss
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations, per_event
from fbjax.experiment.detector.response import LEAST_ENERGY, MOST_ENERGY, REACH, Response
from fbjax.experiment.detector.roughness import FEW_KNOTS
from fbjax.recoil.target import Target

_ROUND_A_PEAK = 12  # panels, for a rough response
_STEEP_PANELS = 8  # more, even in log E, for a steep spectrum
_SOFTEST = 1e-4  # of the last sqrt(E): the least at which those begin


class _Smearing(NamedTuple):
    """A response for one target, and for the events' ``own`` widths (N, 1, 1) if they have any."""

    response: Response
    target: Target
    own: Array | None

    def width(self, energy: Array) -> Array:
        return self.response.width_at(self.target, energy, self.own)

    def band(self, peak: Array, reach: Any = REACH, probes: Array | None = None) -> tuple[Array, Array]:
        """The ends of the true energies that can be taken for the true energy ``peak``."""
        measured = self.response.measured_energy(self.target, peak)
        return self.response.true_range(self.target, measured, self.own, reach, probes)


def relative_size(response: Response) -> int:
    """About how many times as many nodes `event_nodes` gives as for a smooth response."""
    if response.roughness is None or not response.smears_energy:
        return 1
    return 2 + response.roughness.size // 12


def event_nodes(
    experiment: Detector,
    observations: Observations,
    low: Array,
    high: Array,
    order: int = 16,
    knots: Array | None = None,
) -> tuple[Array, Array]:
    """True energies and weights, (N, K, S), such that sum(weight x true rate) is the rate at the measured energy.

    The true rate must vanish outside the kinematic limits ``low`` and ``high`` (N, S), where the rule ends; ``order``
    is that of the halo. With no energy resolution there is one node, whose step is dE / dE'. ``knots`` (K,) are true
    energies at which the true rate has corners.

    The nodes carry no derivatives by the limits, which makes those by the mass several times cheaper. That is exact to
    second order for a rate that vanishes quadratically at its limits; one that vanishes linearly needs `limit_nodes`.
    """
    response, target = experiment.response, experiment.target
    shape = (len(observations), 1, len(target.names))
    measured = jnp.broadcast_to(observations.energy[:, None, None], shape)
    peak, step = jax.jvp(lambda energy: response.true_energy(target, energy), (measured,), (jnp.ones(shape),))
    if not response.smears_energy:
        return recorded_nodes(experiment, observations, peak, step)

    low, high = stop_gradient([jnp.broadcast_to(limit[..., None, :], shape) for limit in (low, high)])
    smearing = _Smearing(response, stop_gradient(target), _own_width(observations))
    rule = _peaked_rule if response.roughness is None and knots is None else _rough_rule
    energy, step = rule(smearing, jnp.clip(peak, low, high), (low, high), _corners(experiment, knots), order)
    return recorded_nodes(experiment, observations, energy, step)


def limit_nodes(experiment: Detector, observations: Observations, low: Array, high: Array) -> tuple[Array, Array]:
    """Two more nodes (N, 2, S), in the middle of the slivers by which the limits (N, S) move.

    Their weights are zero, but have the derivatives by the limits that `event_nodes` leaves out.
    """
    limits = jnp.stack([low, high], axis=1)
    moved = limits - stop_gradient(limits)
    outward = np.array([[-1.0], [1.0]])
    just_inside = (limits - moved / 2) * (1 - 1e-9 * outward)  # where the rate has a slope
    step = moved * outward * (low < high)[:, None]
    return recorded_nodes(experiment, observations, jnp.maximum(just_inside, LEAST_ENERGY), step)


def _corners(experiment: Detector, knots: Array | None) -> list[Array]:
    """Lists (K, S) of those of the response, and of the true rate's ``knots``."""
    corners = experiment.response.corners(experiment.target, experiment.energy_range)
    if knots is None:
        return corners
    return [*corners, jnp.broadcast_to(knots[:, None], (len(knots), len(experiment.target.names)))]


def _own_width(observations: Observations) -> Array | None:
    return None if observations.energy_resolution is None else observations.energy_resolution[:, None, None]


def recorded_nodes(experiment: Detector, observations: Observations, energy: Array, step: Array) -> tuple[Array, Array]:
    """The nodes, and their weights: dE x Normal(E' | mean, sigma) x whether the isotope is allowed x efficiency."""
    response, target = experiment.response, experiment.target
    weight = step
    if response.smears_energy:
        sigma = response.sigma_at(target, energy, _own_width(observations))
        pull = (response.measured_energy(target, energy) - observations.energy[:, None, None]) / sigma
        weight = weight * jnp.exp(-(pull**2) / 2) / (np.sqrt(2 * np.pi) * sigma)
    if observations.species is not None:
        weight = weight * observations.species[:, None, :]
    return energy, weight * response.efficiency_at(target, energy)


def _stretched(energy: Array, peak: Array, shift: Array, scale: Array) -> Array:
    """u, where E + shift = (peak + shift) exp(scale sinh u).

    Even steps in u are even in E near the peak, which follows a narrow Gaussian, and grow quickly away from it, which
    follows the long tail of a wide one.
    """
    return jnp.arcsinh(jnp.log((energy + shift) / (peak + shift)) / scale)


def _peaked_rule(
    smearing: _Smearing, peak: Array, limits: tuple[Array, Array], corners: list[Array], order: int
) -> tuple[Array, Array]:
    """Nodes E and steps dE for a smooth response: Gauss panels in the variable u of `_stretched`."""
    low, high = limits
    peak = jnp.maximum(peak, LEAST_ENERGY)
    lowest, highest = smearing.band(peak)
    shift = 0.3 * smearing.width(lowest) * lowest  # keeps E = 0 in reach of a constant sigma
    scale = 2 * jnp.minimum(smearing.width(peak) * peak / (peak + shift), 0.5)
    first = _stretched(jnp.maximum(lowest, low), peak, shift, scale)
    last = _stretched(jnp.clip(high, lowest, highest), peak, shift, scale)

    if corners:
        inside = jnp.concatenate([_first_inside(one, lowest, jnp.minimum(highest, high)) for one in corners], axis=1)
        edges = [
            _even_edges(first, last, 3 + order // 16),
            jnp.clip(_stretched(inside, peak, shift, scale), first, last),
        ]
        u, du = _panel_rule(jnp.sort(jnp.concatenate(edges, axis=1), axis=1), 5)
    else:
        u, du = _panel_rule(_even_edges(first, last, 1 + order // 16), 12)

    growth = jnp.exp(u)  # one exponential gives both sinh u and cosh u
    shifted = (peak + shift) * jnp.exp(scale * (growth - 1 / growth) / 2)  # E + shift
    step = du * shifted * scale * (growth + 1 / growth) / 2  # dE = (E + shift) scale cosh u du
    return jnp.maximum(shifted - shift, LEAST_ENERGY), step


def _rough_rule(
    smearing: _Smearing, peak: Array, limits: tuple[Array, Array], corners: list[Array], order: int
) -> tuple[Array, Array]:
    """Nodes E and steps dE for a rough response: short Gauss panels in sqrt(E), with an edge wherever one is needed."""
    probes = jnp.concatenate(corners)
    lowest, highest = stop_gradient(smearing.band(peak, probes=probes))
    first = jnp.maximum(jnp.maximum(lowest, limits[0]), LEAST_ENERGY)
    last = jnp.maximum(jnp.minimum(highest, limits[1]), first)
    edges = [
        _round_a_peak(smearing, peak, first, last),  # for the Gaussian
        jnp.clip(probes, first, last),  # for the response
        _even_edges(jnp.sqrt(first), jnp.sqrt(last), 4 + order // 8) ** 2,  # for the true rate
    ]
    return _root_rule(jnp.sqrt(jnp.concatenate(edges, axis=1)), 4)


def _round_a_peak(smearing: _Smearing, peak: Array, first: Array, last: Array) -> Array:
    """Edges (..., K, S) between ``first`` and ``last`` (..., 1, S): a width apart at ``peak``, and wider far away."""
    smearing, peak, first, last = stop_gradient((smearing, jnp.maximum(peak, LEAST_ENERGY), first, last))
    scale = 2 * jnp.minimum(smearing.width(peak), 0.5)
    shift = 0.1 * peak
    u = _even_edges(_stretched(first, peak, shift, scale), _stretched(last, peak, shift, scale), _ROUND_A_PEAK)
    return jnp.clip((peak + shift) * jnp.exp(scale * jnp.sinh(u[..., 1:-1, :])) - shift, first, last)


def count_nodes(
    experiment: Detector,
    low: Array,
    high: Array,
    breaks: tuple[Array, ...] = (),
    order: int = 16,
    knots: Array | None = None,
    steep: bool = False,
) -> tuple[Array, Array]:
    """True energies and weights, (..., K, S), such that sum(weight x true rate) is the rate in the energy range.

    The true rate must vanish outside ``low`` and ``high`` (..., S), and be smooth between the ``breaks`` and the
    ``knots`` (K,), which all species share. It is ``steep`` if it may grow like 1 / E^2 towards the threshold.
    """
    corners = _corners(experiment, knots)
    limits = [limit[..., None, :] for limit in jnp.broadcast_arrays(low, high, *breaks)]
    if not (widths := per_event(experiment, directional=False).get("energy_resolution")):
        return _count_rule(experiment, limits, corners, None, order, steep)

    # One rule for each width that an event may have, side by side on the axis of the nodes.
    rules = jax.vmap(lambda own: _count_rule(experiment, limits, corners, own, order, steep), out_axes=-3)
    energy, weight = rules(widths.values)
    shape = (*energy.shape[:-3], -1, energy.shape[-1])
    return energy.reshape(shape), (widths.weights[:, None, None] * weight).reshape(shape)


def _count_rule(
    experiment: Detector, limits: list[Array], corners: list[Array], own: Array | None, order: int, steep: bool
) -> tuple[Array, Array]:
    """Gauss panels in sqrt(E), with weights dE x the chance of being measured in range x efficiency."""
    response, target = experiment.response, experiment.target
    low, high, *breaks = limits
    bottom, top = experiment.energy_range
    first, last = response.true_energy(target, experiment.energy_range[:, None])
    if response.smears_energy:
        cuts = [jnp.clip(end, low, high) for end in (first, last)]
        first, last, edges = _round_the_cuts(
            *stop_gradient((_Smearing(response, target, own), cuts)), (low, high), corners
        )
        breaks += edges
    breaks += [jnp.broadcast_to(one, (*low.shape[:-2], *one.shape)) for one in corners]

    first, last = (jnp.sqrt(jnp.maximum(jnp.clip(end, low, high), LEAST_ENERGY)) for end in (first, last))
    inner = [jnp.clip(jnp.sqrt(jnp.maximum(energy, LEAST_ENERGY)), first, last) for energy in breaks]
    if steep:
        softest = jnp.maximum(first, _SOFTEST * last)
        inner.append(jnp.exp(_even_edges(jnp.log(softest), jnp.log(last), _STEEP_PANELS))[..., :-1, :])
    energy, weight = _root_rule(jnp.concatenate([_even_edges(first, last, 4 + order // 8), *inner], axis=-2), 8)
    if response.smears_energy:
        mean = response.measured_energy(target, energy)
        sigma = response.sigma_at(target, energy, own)
        weight = weight * (ndtr((mean - bottom) / sigma) - ndtr((mean - top) / sigma))
    return energy, weight * response.efficiency_at(target, energy)


def _round_the_cuts(
    smearing: _Smearing, cuts: list[Array], limits: tuple[Array, Array], corners: list[Array]
) -> tuple[Array, Array, list[Array]]:
    """The least and greatest true energies that migrate into the range, and edges between them.

    The chance of being in range is a pair of error functions, at the two ``cuts``. Each gets panels of its own.
    """
    if smearing.response.roughness is None:
        reach = np.array([REACH, REACH, 2.5, 2.5])[:, None]
        below, above = smearing.band(jnp.concatenate(cuts + cuts, axis=-2), reach)  # each cut at each reach
        return below[..., :1, :], above[..., 1:2, :], [below[..., 1:, :], above[..., :1, :], above[..., 2:, :], *cuts]
    bands = [smearing.band(cut, probes=jnp.concatenate(corners)) for cut in cuts]
    edges = []
    for cut, band in zip(cuts, bands, strict=True):
        below, above = (jnp.maximum(jnp.clip(edge, *limits), LEAST_ENERGY) for edge in band)
        edges += stop_gradient([below, _round_a_peak(smearing, cut, below, above), above])
    return bands[0][0], bands[1][1], edges


def _even_edges(first: Array, last: Array, panels: int) -> Array:
    return first + (last - first) * np.linspace(0.0, 1.0, panels + 1)[:, None]


def _panel_rule(edges: Array, points: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights, (..., K, S), on the panels between ``edges`` (..., panels + 1, S)."""
    nodes, weights = gauss(points, 0.0, 1.0)
    start = edges[..., :-1, None, :]
    width = jnp.diff(edges, axis=-2)[..., None, :]
    shape = (*edges.shape[:-2], (edges.shape[-2] - 1) * points, edges.shape[-1])
    return (start + width * nodes[:, None]).reshape(shape), (width * weights[:, None]).reshape(shape)


def _root_rule(root_edges: Array, points: int) -> tuple[Array, Array]:
    """Nodes E and steps dE = 2 sqrt(E) d sqrt(E), from panels in sqrt(E) whose edges may be in any order."""
    root, step = _panel_rule(jnp.sort(root_edges, axis=-2), points)
    return root**2, 2 * root * step


def _first_inside(corners: Array, low: Array, high: Array) -> Array:
    """The first few ``corners`` (K, S) from ``low`` to ``high`` (N, 1, S): (N, few, S), padded with a huge energy."""
    inside = (corners > low) & (corners < high)
    rank = jnp.einsum("jk,nks->njs", np.tri(len(corners)), inside.astype(float)) * inside  # a running count, or 0
    chosen = rank[:, None] == np.arange(1, min(len(corners), FEW_KNOTS) + 1)[:, None, None]  # (N, few, corners, S)
    return jnp.where(chosen.any(axis=2), jnp.sum(chosen * corners, axis=2), jnp.full_like(high, MOST_ENERGY))
