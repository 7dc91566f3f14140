"""Quadrature over the true energy: for one measured energy, and for the whole energy range."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import ndtr

from fbjax._numerics.quadrature import gauss
from fbjax.experiment.detector.curves import PerEvent, Table, tables, varying
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.response import LEAST_ENERGY, MOST_ENERGY, REACH, Response, window
from fbjax.experiment.detector.roughness import (
    FEW_KNOTS,
    function_corners,
    long_table_corners,
    table_corners,
    width_corners,
)
from fbjax.recoil.target import Target

_ROUND_A_PEAK = 12  # panels, for a rough response


def far_probes(experiment: Detector) -> Array | None:
    """For a rough response, true energies (K,) among which are those where its resolution swells; else None."""
    return None if experiment.response.roughness is None else jnp.concatenate(corners(experiment))


def highest_measured(experiment: Detector, high: Array) -> Array:
    """(S,) the measured energies that lie four widths above all true ones up to ``high`` (S,)."""
    response, probes = experiment.response, far_probes(experiment)
    if response.energy_resolution is None:
        return high
    own = response.energy_resolution.values.max() if isinstance(response.energy_resolution, PerEvent) else None
    true = high[None] if probes is None else jnp.minimum(jnp.append(probes, MOST_ENERGY)[:, None], high)
    return (true * (1 + 4 * response.width_at(experiment.target, true, own))).max(axis=0)


def relative_size(response: Response) -> int:
    """About how many times as many nodes `event_nodes` gives as for a smooth response."""
    if response.roughness is None or response.energy_resolution is None:
        return 1
    return 2 + sum(response.roughness) // 12


def event_nodes(
    experiment: Detector, observations: Observations, low: Array, high: Array, order: int = 16
) -> tuple[Array, Array]:
    """True energies and weights, (N, K, S), such that sum(weight x true rate) is the rate at the measured energy.

    The weights hold the efficiency, the Gaussian and the choice of species. The true rate must vanish outside the
    kinematic limits ``low`` and ``high`` (N, S), where the rule ends; ``order`` is that of the halo. With no energy
    resolution the one node is the measured energy.

    The nodes carry no derivatives by the limits, which makes those by the mass several times cheaper. That is exact to
    second order for a rate that vanishes quadratically at its limits; one that vanishes linearly needs `limit_nodes`.
    """
    measured = observations.energy[:, None, None]
    shape = (len(measured), 1, len(experiment.target.names))
    if experiment.response.energy_resolution is None:
        return _recorded(experiment, observations, jnp.broadcast_to(measured, shape), jnp.ones(shape))
    limits = stop_gradient([jnp.broadcast_to(limit[..., None, :], shape) for limit in (low, high)])
    setting = experiment.response, stop_gradient(experiment.target), jnp.clip(measured, *limits)
    if (probes := far_probes(experiment)) is None:
        rule = _peaked_rule(*setting, _own_width(observations), limits, corners(experiment), order)
    else:
        rule = _rough_rule(*setting, _own_width(observations), limits, probes, order)
    return _recorded(experiment, observations, *rule)


def limit_nodes(experiment: Detector, observations: Observations, low: Array, high: Array) -> tuple[Array, Array]:
    """Two more nodes (N, 2, S), in the middle of the slivers by which the limits (N, S) move. Their weight is zero."""
    limits = jnp.stack([low, high], axis=1)
    moved = limits - stop_gradient(limits)
    outward = np.array([[-1.0], [1.0]])
    energy = jnp.maximum(
        (limits - moved / 2) * (1 - 1e-9 * outward), LEAST_ENERGY
    )  # just inside, where the rate has a slope
    return _recorded(experiment, observations, energy, moved * outward * (low < high)[:, None])


def _own_width(observations: Observations) -> Array | None:
    return None if observations.energy_resolution is None else observations.energy_resolution[:, None, None]


def _recorded(experiment: Detector, observations: Observations, energy: Array, weight: Array) -> tuple[Array, Array]:
    """Multiply the weights by the chance that a recoil of this true energy is recorded as each observation."""
    response, target = experiment.response, experiment.target
    if response.energy_resolution is not None:
        sigma = response.width_at(target, energy, _own_width(observations)) * energy
        distance = (energy - observations.energy[:, None, None]) / sigma
        weight = weight * jnp.exp(-(distance**2) / 2) / (np.sqrt(2 * np.pi) * sigma)
    if observations.species is not None:
        weight = weight * observations.species[:, None, :]
    return energy, weight * response.efficiency_at(target, energy)


def _peaked_rule(
    response: Response,
    target: Target,
    peak: Array,
    own: Array | None,
    limits: list[Array],
    bends: list[Array],
    order: int,
) -> tuple[Array, Array]:
    """A rule in asinh(log(E / peak)), which follows both a narrow Gaussian and the long tail of a wide one."""
    peak = jnp.maximum(peak, LEAST_ENERGY)
    lowest, highest = window(response, target, peak, own)
    shift = 0.3 * response.width_at(target, lowest, own) * lowest  # keeps E = 0 in reach of a constant sigma
    scale = 2 * jnp.minimum(response.width_at(target, peak, own) * peak / (peak + shift), 0.5)

    def coordinate(energy: Array) -> Array:
        return jnp.arcsinh(jnp.log((energy + shift) / (peak + shift)) / scale)

    first, last = coordinate(jnp.maximum(lowest, limits[0])), coordinate(jnp.clip(limits[1], lowest, highest))
    if not bends:
        u, weight = _panel_rule(_even_edges(first, last, 1 + order // 16), 12)
    else:
        inside = jnp.concatenate([_first_inside(one, lowest, jnp.minimum(highest, limits[1])) for one in bends], axis=1)
        edges = [_even_edges(first, last, 3 + order // 16), jnp.clip(coordinate(inside), first, last)]
        u, weight = _panel_rule(jnp.sort(jnp.concatenate(edges, axis=1), axis=1), 5)
    growth = jnp.exp(u)
    shifted = (peak + shift) * jnp.exp(scale * (growth - 1 / growth) / 2)
    return jnp.maximum(shifted - shift, LEAST_ENERGY), weight * shifted * scale * (growth + 1 / growth) / 2


def _rough_rule(
    response: Response, target: Target, peak: Array, own: Array | None, limits: list[Array], bends: Array, order: int
) -> tuple[Array, Array]:
    """A rule in the root of the energy, with edges that follow the Gaussian, the response and the true rate."""
    lowest, highest = stop_gradient(window(response, target, peak, own, probes=bends))
    first = jnp.maximum(jnp.maximum(lowest, limits[0]), LEAST_ENERGY)
    last = jnp.maximum(jnp.minimum(highest, limits[1]), first)
    following = [
        _round_a_peak(response, target, peak, own, first, last),
        jnp.clip(bends[:, None], first, last),
        _even_edges(jnp.sqrt(first), jnp.sqrt(last), 4 + order // 8) ** 2,
    ]
    root, weight = _panel_rule(jnp.sort(jnp.sqrt(jnp.concatenate(following, axis=1)), axis=1), 4)
    return root**2, 2 * root * weight


def _round_a_peak(
    response: Response, target: Target, peak: Array, own: Array | None, first: Array, last: Array
) -> Array:
    """Edges (..., K, S) between ``first`` and ``last`` (..., 1, S): a width apart at ``peak``, and wider far away."""
    response, peak, own, first, last = stop_gradient((response, jnp.maximum(peak, LEAST_ENERGY), own, first, last))
    scale = 2 * jnp.minimum(response.width_at(target, peak, own), 0.5)
    shift = 0.1 * peak

    def coordinate(energy: Array) -> Array:
        return jnp.arcsinh(jnp.log((energy + shift) / (peak + shift)) / scale)

    u = _even_edges(coordinate(first), coordinate(last), _ROUND_A_PEAK)[..., 1:-1, :]
    return jnp.clip((peak + shift) * jnp.exp(scale * jnp.sinh(u)) - shift, first, last)


def count_nodes(
    experiment: Detector, low: Array, high: Array, breaks: tuple[Array, ...] = (), order: int = 16
) -> tuple[Array, Array]:
    """True energies and weights, (..., K, S), such that sum(weight x true rate) is the rate in the energy range.

    The weights hold the efficiency and the chance of being measured in range. The true rate must vanish outside
    ``low`` and ``high`` (..., S), and be smooth between the ``breaks``.
    """
    limits = [limit[..., None, :] for limit in jnp.broadcast_arrays(low, high, *breaks)]
    resolution = experiment.response.energy_resolution
    if not isinstance(resolution, PerEvent):
        return _count_rule(experiment, limits, None, order)

    def one(own: Array, share: Array) -> tuple[Array, Array]:
        energy, weight = _count_rule(experiment, limits, own, order)
        return energy, share * weight

    energy, weight = jax.vmap(one, out_axes=-3)(resolution.values, resolution.weights)
    shape = (*energy.shape[:-3], -1, energy.shape[-1])
    return energy.reshape(shape), weight.reshape(shape)


def _count_rule(experiment: Detector, limits: list[Array], own: Array | None, order: int) -> tuple[Array, Array]:
    response, target = experiment.response, experiment.target
    (low, high, *breaks), (bottom, top) = limits, experiment.energy_range
    first, last = bottom, top
    # With an energy resolution the acceptance is a pair of error functions, each of which gets panels of its own.
    if response.energy_resolution is not None and (probes := far_probes(experiment)) is not None:
        cuts = [jnp.clip(end, low, high) for end in (bottom, top)]
        bands = [stop_gradient(window(response, target, cut, own, probes=probes)) for cut in cuts]
        first, last = bands[0][0], bands[1][1]
        for cut, band in zip(cuts, bands, strict=True):
            below, above = (jnp.maximum(jnp.clip(edge, low, high), LEAST_ENERGY) for edge in band)
            breaks += stop_gradient([below, _round_a_peak(response, target, cut, own, below, above), above])
    elif response.energy_resolution is not None:
        ends = jnp.concatenate([jnp.clip(end, low, high) for end in (bottom, top, bottom, top)], axis=-2)
        reach = np.array([REACH, REACH, 2.5, 2.5])[:, None]
        below, above = window(*stop_gradient((response, target, ends, own)), reach)
        first, last = below[..., :1, :], above[..., 1:2, :]
        breaks += [below[..., 1:, :], above[..., :1, :], above[..., 2:, :], stop_gradient(ends[..., :2, :])]
    for bends in corners(experiment):
        breaks.append(jnp.broadcast_to(bends[:, None], (*low.shape[:-2], len(bends), low.shape[-1])))
    first, last = (jnp.sqrt(jnp.maximum(jnp.clip(end, low, high), LEAST_ENERGY)) for end in (first, last))
    inner = [jnp.clip(jnp.sqrt(jnp.maximum(energy, LEAST_ENERGY)), first, last) for energy in breaks]
    edges = jnp.concatenate([_even_edges(first, last, 4 + order // 8), *inner], axis=-2)
    root, weight = _panel_rule(jnp.sort(edges, axis=-2), 8)
    energy, weight = root**2, 2 * root * weight
    if response.energy_resolution is not None:
        sigma = response.width_at(target, energy, own) * energy
        weight = weight * (ndtr((energy - bottom) / sigma) - ndtr((energy - top) / sigma))
    return energy, weight * response.efficiency_at(target, energy)


def _even_edges(first: Array, last: Array, panels: int) -> Array:
    return first + (last - first) * np.linspace(0.0, 1.0, panels + 1)[:, None]


def _panel_rule(edges: Array, points: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights, (..., K, S), on the panels between ``edges`` (..., panels + 1, S)."""
    nodes, weights = gauss(points, 0.0, 1.0)
    start, width = edges[..., :-1, None, :], jnp.diff(edges, axis=-2)[..., None, :]
    shape = (*edges.shape[:-2], (edges.shape[-2] - 1) * points, edges.shape[-1])
    return (start + width * nodes[:, None]).reshape(shape), (width * weights[:, None]).reshape(shape)


def _first_inside(bends: Array, low: Array, high: Array) -> Array:
    """The first few ``bends`` between ``low`` and ``high`` (N, 1, S), as (N, few, S), padded with a huge energy."""
    inside = (bends[:, None] > low) & (bends[:, None] < high)
    rank = jnp.einsum("jk,nks->njs", np.tri(len(bends)), inside.astype(float)) * inside
    chosen = rank[:, None] == np.arange(1, min(len(bends), FEW_KNOTS) + 1)[:, None, None]
    return jnp.where(chosen.any(axis=2), jnp.sum(chosen * bends[:, None], axis=2), jnp.full_like(high, MOST_ENERGY))


def corners(experiment: Detector) -> list[Array]:
    """Lists of energies (K,) in keV: for the tables, for steps in functions, and for where the resolution swells.

    Those of a smooth response have the most needed first. A rough response needs them all.
    """
    response, energy_range = stop_gradient((experiment.response, experiment.energy_range))
    rough, found = response.roughness, []
    if tables(response):
        found.append(
            table_corners(tables(response)) if rough is None else long_table_corners(tables(response), rough.knots)
        )
    if functions := [one for one in varying((response.efficiency, response.head_tail)) if not isinstance(one, Table)]:
        found.append(function_corners(functions, *energy_range))
    if rough is not None and rough.steps:
        found.append(width_corners(varying(response.energy_resolution), rough.steps))
    return stop_gradient(found)
