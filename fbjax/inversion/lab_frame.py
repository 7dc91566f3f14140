"""The lab-frame distribution f(v) = g(v + v_lab), and the harmonic moments of the recoil spectrum."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import map_blocks, sum_blocks
from fbjax.basis import lab
from fbjax.basis.distribution import Halo, warn_if_unresolved
from fbjax.basis.expansion import Basis, Expansion
from fbjax.basis.harmonics import harmonics
from fbjax.basis.inverse import from_moments
from fbjax.basis.kernels import MAX_INDEX
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.observations import observe
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.quadrature.asimov import asimov_nodes
from fbjax.experiment.rates import measure
from fbjax.recoil.kinematics import v_min
from fbjax.recoil.rates import rate_factors
from fbjax.recoil.target import Target
from fbjax.recoil.wimp import Wimp


class BinnedMoments(eqx.Module):
    """Harmonic moments of the measured rate per tonne year keV, averaged over each energy bin."""

    edges: Array  #: (B + 1,), keV
    values: Array  #: (B, H), at index l^2 + l + m, on Galactic axes
    covariance: Array  #: (B, H, H); different bins are independent
    counts: Array  #: (B,) events. With few, the covariance is itself poorly known; with none, it is zero

    @property
    def errors(self) -> Array:
        """One standard deviation, (B, H)."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=1, axis2=2))


def project_lab(basis: Basis, halo: Halo, v_lab: ArrayLike) -> Expansion:
    """The coefficients f^n_lm of f(v) = g(v + v_lab), for a halo or expansion g and one ``v_lab`` (3,) in km/s.

    The basis must reach v_esc + |v_lab|. Rates follow from the result with ``v_lab=(0, 0, 0)``.
    """
    v_lab = _checks.finite(v_lab, "v_lab", "km/s", (3,))
    if _checks.is_concrete(halo.v_esc, v_lab):
        basis.require_covers(np.linalg.norm(v_lab) + np.asarray(halo.v_esc), "the lab-frame halo")
    warn_if_unresolved(halo, "the lab-frame projection")
    return Expansion(basis, _project_lab(basis, halo, v_lab))


@jax.jit
def _project_lab(basis: Basis, halo: Halo, v_lab: Array) -> Array:
    # The cut is a step inside the lab's ball, but only a kink in the Radon transform, whose inversion is exact.
    def of_part(part: Halo) -> Array:
        w, weights = lab.speed_rule(v_lab, part.v_esc, int(basis.x_max) // 3 + part.order + 8)
        return from_moments(basis, w, weights, lab.halo_moments(part, w, v_lab, basis.l_max))

    return jnp.stack([weight * of_part(part) for weight, part in halo.parts()]).sum(0)


def rate_moments(halo: Halo, wimp: Wimp, target: Target, energy: ArrayLike, v_lab: ArrayLike, l_max: int) -> Array:
    """The integrals of S_lm dR/dE dOmega over directions, (..., H), per tonne year keV, before any detector.

    ``energy`` (...) is in keV, and ``v_lab`` (3,) in km/s. The first moment is `energy_rate` / sqrt(4 pi).
    There are H = (``l_max`` + 1)^2 harmonics, with S_lm at index l^2 + l + m.
    """
    energy, v_lab = _checks.non_negative(energy, "energy", "keV"), _checks.finite(v_lab, "v_lab", "km/s", (3,))
    warn_if_unresolved(halo, "a moment of the rate")
    return _rate_moments(halo, wimp, target, energy[..., None], v_lab, _checks.integer(l_max, "l_max", 0, MAX_INDEX))


@eqx.filter_jit
def _rate_moments(halo: Halo, wimp: Wimp, target: Target, energy: Array, v_lab: Array, l_max: int) -> Array:
    least = v_min(wimp, target, energy)
    factors = rate_factors(wimp, target, energy)
    moments = factors.radon[..., None] * lab.halo_moments(halo, least, v_lab, l_max)
    if factors.transverse is not None:
        moments += factors.transverse[..., None] * _transverse_moments(halo, least, v_lab, l_max)
    return moments.sum(-2)


def _transverse_moments(halo: Halo, w: Array, v_lab: Array, l_max: int) -> Array:
    """As `lab.halo_moments`, of the transverse Radon transform."""

    def of_part(part: Halo, w: Array) -> Array:
        return lab.wind_moments(partial(part.transverse_radon, v_lab=v_lab), w, v_lab, part.v_esc, l_max, part.order)

    def block(w: Array) -> Array:
        return jnp.stack([weight * of_part(part, w) for weight, part in halo.parts()]).sum(0)

    return lab.to_galactic_axes(map_blocks(block, (w.ravel(),), 4), v_lab).reshape(*w.shape, (l_max + 1) ** 2)


def expected_moments(halo: Halo, wimp: Wimp, experiment: Experiment, edges: ArrayLike, l_max: int) -> Array:
    """What `event_moments` gives on average, (B, H): the response, the run and the backgrounds are included.

    They are per tonne year keV. ``edges`` (B + 1,), in keV, and ``l_max`` are as there.
    """
    edges, l_max = _bins(experiment, edges), _checks.integer(l_max, "l_max", 0, MAX_INDEX)
    warn_if_unresolved(halo, "a moment of the rate")
    return _expected_moments(halo, wimp, unnamed(experiment), edges, l_max)


@eqx.filter_jit
def _expected_moments(halo: Halo, wimp: Wimp, experiment: Experiment, edges: Array, l_max: int) -> Array:
    def in_bin(limits: Array) -> Array:
        narrowed = eqx.tree_at(lambda e: e.energy_range, experiment, limits)
        nodes, weights = asimov_nodes(narrowed, halo, wimp, energies=16, degree=l_max + halo.order + 8)
        rate = measure.total_rate(experiment, halo, wimp, nodes)
        assert nodes.direction is not None
        return sum_blocks(
            lambda weight, q: jnp.matmul(weight, harmonics(l_max, q), precision="highest"),
            (weights * rate).ravel() / (limits[1] - limits[0]),
            (nodes.direction.reshape(-1, 3),),
            2048,
        )

    return jax.lax.map(in_bin, jnp.stack([edges[:-1], edges[1:]], axis=1))


def event_moments(experiment: Experiment, events: Events, edges: ArrayLike, l_max: int) -> BinnedMoments:
    """The sum of S_lm over the events in each bin, over exposure x bin width, with its Poisson covariance.

    ``edges`` (B + 1,) are measured energies in keV. A readout with no sense has no odd moments; they are zero.
    There are H = (``l_max`` + 1)^2 harmonics, with S_lm at index l^2 + l + m.
    """
    edges, l_max = _bins(experiment, edges), _checks.integer(l_max, "l_max", 0, MAX_INDEX)
    require_directions(experiment, events)
    exposure = _checks.positive(experiment.exposure, "exposure")
    rows = observe(experiment, events)[0]
    _checks.require_memory(8.0 * len(edges) * (l_max + 1) ** 4, "the moments' covariance", "lower l_max")
    sensed = experiment.readout == "vector" or getattr(experiment.readout, "sense", False)
    return _event_moments(rows.energy, rows.direction, edges, exposure, l_max, sensed)


@partial(jax.jit, static_argnums=(4, 5))
def _event_moments(energy: Array, q: Array, edges: Array, exposure: Array, l_max: int, sensed: bool) -> BinnedMoments:
    def sums(inside: Array, q: Array) -> tuple[Array, Array, Array]:
        values = harmonics(l_max, q) if sensed else (harmonics(l_max, q) + harmonics(l_max, -q)) / 2
        kept = inside[:, None] * values
        return kept.sum(0), jnp.matmul(kept.T, values, precision="highest"), inside.sum()

    bins = jnp.where(energy == edges[-1], len(edges) - 2, jnp.searchsorted(edges, energy, side="right") - 1)
    first, second, counts = jax.lax.map(
        lambda index: sum_blocks(sums, 1.0 * (bins == index), (q,), 2048), jnp.arange(len(edges) - 1)
    )
    scale = exposure * jnp.diff(edges)[:, None]
    return BinnedMoments(edges, first / scale, second / scale[..., None] ** 2, counts.astype(int))


def require_directions(experiment: Experiment, events: Events | None = None) -> None:
    if experiment.readout == "none":
        raise ValueError(f"this needs recoil directions, but {experiment.name!r} has readout='none'")
    if isinstance(events, Events) and events.direction is None:
        raise ValueError(f"this needs recoil directions, but the {len(events)} events have none")


def _bins(experiment: Experiment, edges: ArrayLike) -> Array:
    require_directions(experiment)
    edges = _checks.non_negative(edges, "edges", "keV")
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(f"edges must be a list of at least 2 energies, got shape {edges.shape}")
    _checks.require(edges, "edges", lambda x: np.diff(x, prepend=-1) > 0, "rising")
    if _checks.is_concrete(experiment.energy_range):
        low, high = np.asarray(experiment.energy_range)
        inside = f"within the energy range, {low:g} to {high:g} {experiment.response.unit}"
        _checks.require(edges, "edges", lambda x: (x >= low * (1 - 1e-12)) & (x <= high * (1 + 1e-12)), inside)
    return edges
