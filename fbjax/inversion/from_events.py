"""The paper's inversion, straight from events.

Events fall in (w, q) with density A(w) fhat(w, q), where w = v_min(E) and the acceptance A is known. So an integral of
fhat is a sum over events of the integrand over A.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.blocks import sum_blocks
from fbjax._numerics.quadrature import gauss
from fbjax.basis import lab
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis, Expansion
from fbjax.basis.inverse import dual_profiles
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.observations import Observations, lab_velocities, observe
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates.signal_notes import signal_notes
from fbjax.halo.standard import StandardHalo
from fbjax.inversion.lab_frame import require_directions
from fbjax.recoil.kinematics import v_min
from fbjax.recoil.rates import rate_factors, require_velocity_independent
from fbjax.recoil.wimp import Wimp

MISSED_WARNING = 0.05


class EventInversion(eqx.Module):
    """Coefficients estimated from events. They are not normalised: the norm is the amplitude relative to the WIMP."""

    expansion: Expansion
    covariance: Array  #: (P, P), from Poisson statistics alone
    missed: Array  #: the share of the reference halo's integral of fhat that lies outside the energy window
    missing: Array  #: (P,), what that part adds to the unit-norm reference halo's coefficients
    speed_range: Array  #: the least and greatest v_min in the energy window, km/s
    events_used: int
    filled: bool = eqx.field(static=True)

    @property
    def errors(self) -> Array:
        """One standard deviation of each coefficient, (P,)."""
        return jnp.sqrt(jnp.diag(self.covariance))

    def __repr__(self) -> str:
        low, high = np.asarray(self.speed_range)
        return (
            f"Inversion of {self.events_used} events for {self.expansion.basis.size} modes. The energy window covers "
            f"v_min from {low:.0f} to {high:.0f} km/s and misses {float(self.missed):.1%} of the integral, which is "
            + ("filled in from the reference halo." if self.filled else "left out.")
        )


@stages.staged("Inverting")
def invert_events(
    basis: Basis,
    wimp: Wimp,
    experiment: Experiment,
    events: Events,
    *,
    reference: Halo | None = None,
    fill: bool = False,
    progress: bool = False,
) -> EventInversion:
    """g^n_lm = 2 c_ln x the sum over events of cos(u_ln (w + v_lab.q) - l pi/2) S_lm(q) / A(w), with its covariance.

    The formula needs every w from 0 up, and an energy window hides some. How much can only be said of a model: that is
    ``reference``, by default the standard halo. With ``fill`` the hidden part is taken from it, scaled to the events.
    Efficiency and quenching are corrected for. Resolutions, backgrounds and focusing are not, and draw a warning.
    The WIMP may have operators, but none whose scattering depends on its velocity.

    ``progress`` shows what is being done.
    """
    require_directions(experiment, events)
    _require_invertible(wimp, experiment)
    reference = StandardHalo(238.0, basis.v_esc) if reference is None else reference
    basis.require_covers(reference.v_esc, "the reference halo")
    rows, indices = observe(experiment, events)
    if experiment.run is not None and rows.velocity is None:
        raise ValueError(
            "the inversion needs each event's v_lab: give the events times, and the experiment timing=True"
        )
    _checks.require_memory(24.0 * basis.size**2, "the coefficients' covariance", "use a smaller basis")
    w, spread, accepted = _event_speeds(wimp, unnamed(experiment), rows)
    _check_events(spread, accepted, indices)
    missed, missing, speeds = _unseen(basis, wimp, unnamed(experiment), reference)
    _checks.require(missed, "the share of the integral that the window misses", lambda x: x < 1 - 1e-6, "below 1")
    if not fill and _checks.is_concrete(missed) and missed > MISSED_WARNING:
        _checks.warn(f"the energy window misses {missed:.0%} of the integral, which biases the result: see fill=True")
    # The integral of fhat over w > 0 and directions is 2 pi times the norm, so each event also measures the amplitude.
    offset = fill * missing / (2 * np.pi * (1 - missed))
    mean, covariance = _sums(basis, w, rows.direction, lab_velocities(experiment, rows), accepted, offset)
    return EventInversion(Expansion(basis, mean), covariance, missed, missing, speeds, len(indices), fill)


def speed_acceptance(wimp: Wimp, experiment: Experiment, w: Array) -> Array:
    """A(w), such that the expected number of events is the integral of A fhat over w (km/s) and directions."""
    target, (low, high) = experiment.target, experiment.energy_range
    energy = (w[..., None] / v_min(wimp, target, 1.0)) ** 2
    measured = experiment.response.measured_energy(target, energy)
    inside = (measured >= low * (1 - 1e-12)) & (measured <= high * (1 + 1e-12))
    rate = rate_factors(wimp, target, energy).radon * experiment.response.efficiency_at(target, energy)
    slope = 2 * w[..., None] / v_min(wimp, target, 1.0) ** 2
    return experiment.exposure * jnp.where(inside, rate * slope, 0.0).sum(-1)


@eqx.filter_jit
def _event_speeds(wimp: Wimp, experiment: Experiment, rows: Observations) -> tuple[Array, Array, Array]:
    """Each event's w, its relative spread over the isotopes that may have recoiled, and A(w)."""
    target = experiment.target
    measured = rows.energy[:, None]
    energy, slope = jax.jvp(partial(experiment.response.true_energy, target), (measured,), (jnp.ones_like(measured),))
    speeds = v_min(wimp, target, energy)
    # Each isotope's rate per unit of measured energy, but for the Radon transform, which they nearly share.
    shares = rate_factors(wimp, target, energy).radon * experiment.response.efficiency_at(target, energy) * slope
    shares = shares if rows.species is None else shares * rows.species
    shares = shares / shares.sum(-1, keepdims=True)
    w = (shares * speeds).sum(-1)
    spread = jnp.sqrt(jax.lax.stop_gradient(shares * (speeds / w[:, None] - 1) ** 2).sum(-1))
    return w, spread, speed_acceptance(wimp, experiment, w)


@jax.jit
def _sums(basis: Basis, w: Array, q: Array, v_lab: Array, accepted: Array, offset: Array) -> tuple[Array, Array]:
    def block(weights: Array, w: Array, q: Array) -> tuple[Array, Array]:
        terms = weights[:, None] * (2 * basis.combine(dual_profiles(basis, w), q) + offset)
        return terms.sum(0), jnp.matmul(terms.T, terms, precision="highest")

    return sum_blocks(block, 1 / accepted, (w + (v_lab * q).sum(-1), q), 1024)


@eqx.filter_jit
def _unseen(basis: Basis, wimp: Wimp, experiment: Experiment, reference: Halo) -> tuple[Array, Array, Array]:
    """The share of the integral where A = 0, its part of each coefficient, and the ends of the window."""
    v_lab, degree = experiment.lab_velocity(), 2 * reference.order + int(basis.x_max) + basis.l_max
    ends = v_min(
        wimp, experiment.target, experiment.response.true_energy(experiment.target, experiment.energy_range[:, None])
    )
    smooth = jnp.concatenate(lab.panels(v_lab, reference.v_esc))
    edges = jnp.sort(jnp.minimum(jnp.concatenate([ends.ravel(), smooth[1:], smooth[:1]]), smooth[-1]))
    speeds, steps = (array.ravel() for array in gauss(32, edges[:-1], edges[1:]))
    steps = jnp.where(speed_acceptance(wimp, experiment, speeds) > 0, 0.0, steps)

    def at(w: Array) -> tuple[Array, Array]:
        q, areas = lab.direction_rule(w, v_lab, reference.v_esc, degree)
        galactic = w + (q * v_lab).sum(-1)
        weights = areas * reference.radon(galactic, q)
        terms = basis.combine(dual_profiles(basis, galactic), q)
        return weights.sum() / (2 * np.pi), 2 * jnp.matmul(weights, terms, precision="highest")

    def nothing(w: Array) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.zeros(basis.size)

    shares, parts = jax.lax.map(lambda node: jax.lax.cond(node[1] > 0, at, nothing, node[0]), (speeds, steps))
    return (steps * shares).sum(), (steps[:, None] * parts).sum(0), jnp.stack([ends.min(), ends.max()])


def _require_invertible(wimp: Wimp, experiment: Experiment) -> None:
    if experiment.readout != "vector":
        raise ValueError(f"the inversion needs whole directions, readout='vector', got {experiment.readout!r:.60}")
    _checks.require(
        wimp.delta, "the WIMP's delta", lambda x: x == 0, "zero, since the inversion is for elastic recoils"
    )
    require_velocity_independent(wimp, "invert_events, which inverts the plain Radon transform,")
    _checks.positive(experiment.exposure, "exposure")
    response = experiment.response
    effects = {
        "energy resolution": response.smears_energy,
        "angular resolution": response.angular_resolution is not None,
        "head-tail confusion": response.head_tail is not None,
        "backgrounds": bool(experiment.backgrounds),
        "focusing": experiment.focusing,
    }
    if ignored := [name for name, present in effects.items() if present]:
        _checks.warn(f"the inversion does not undo {', '.join(ignored)}, so it is biased; a Likelihood models them")
    for note in signal_notes(wimp, [experiment]):
        _checks.warn(note)


def _check_events(spread: Array, accepted: Array, indices: np.ndarray) -> None:
    if not _checks.is_concrete(accepted):
        return
    if not len(indices):
        raise ValueError("no event lies in the energy range, so there is nothing to invert")
    if (bad := np.flatnonzero(~(np.asarray(accepted) > 0))).size:
        raise ValueError(f"event {indices[bad[0]]} lies where the efficiency or the cross section is zero")
    text = (
        f"an event's v_min is uncertain by {np.max(np.asarray(spread)):.1%}, since the recoiling isotope is not known"
    )
    if np.max(np.asarray(spread)) > 0.1:
        raise ValueError(f"{text}: give Events(..., species=...)")
    if np.max(np.asarray(spread)) > 0.01:
        _checks.warn(f"{text}; this blurs the result")
