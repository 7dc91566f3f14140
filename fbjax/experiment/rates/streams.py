"""The measured rates of Gaussian streams of any velocity and dispersions, at rows that are known now.

This is `measure.signal_rate` of a `GaussianHalo` in an approximate form, cheap enough to sample. It leaves
out the cut at the escape speed and the Sun's focusing, and works in single precision. A velocity-dependent WIMP's rate
is the sum of two `StreamRows`, of which one is ``transverse``.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.host_loops import in_fixed_blocks, take_rows
from fbjax._numerics.quadrature import gauss
from fbjax.experiment.detector.angular_blur import knows_sense
from fbjax.experiment.detector.detector import Detector, bare, mean_lab_velocity
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.rates.pieces import Pieces, count_pieces, element_masks, event_pieces
from fbjax.experiment.rates.stream_blurs import with_mixtures
from fbjax.halo import uncut
from fbjax.recoil.constants import KEV, SPEED_OF_LIGHT
from fbjax.recoil.interactions import LightMediator
from fbjax.recoil.kinematics import reduced_mass
from fbjax.recoil.rates import rate_factors
from fbjax.recoil.wimp import Wimp

_BLOCK = 512
_AZIMUTHS = 8
_LATITUDES = 64  # along the meridian of a readout plane, at most


class Propagator(NamedTuple):
    """That of a `LightMediator`, as y^2 / (constant + slope y^2) in the y of `Pieces`."""

    constant: Any
    slope: Any

    @classmethod
    def of(cls, model: LightMediator) -> "Propagator":
        norm = model.reference**2 + model.mass**2
        return cls((SPEED_OF_LIGHT * KEV) ** 2 / norm, model.mass**2 / norm)


class Scaling(NamedTuple):
    """How the pieces of each element change with the WIMP."""

    weight: Any  # (elements,) a factor
    x: Any  # (elements,) a factor
    delta: Any  # keV
    propagators: tuple[Propagator, Propagator] | None = None  # the pieces' own, and the one to take its place


class Views(NamedTuple):
    """V ways in which each of N rows may have come about: the epochs of a run, or places along a meridian."""

    weight: Any  # (V,)
    v_lab: Any  # (V, 3, N or 1)
    direction: Any  # (V, 3, N), or None
    smear: Any  # (V, 3, N) or None: the standard deviation of the directions that one view stands for


class StreamRows(eqx.Module):
    """All that the rates of streams at N rows depend on. They are per tonne year, in units of ``unit``."""

    pieces: Pieces
    views: Views
    unit: Any
    blurred: bool = eqx.field(static=True)
    both_senses: bool = eqx.field(static=True)
    azimuths: int = eqx.field(static=True)
    transverse: bool = eqx.field(static=True)

    def __len__(self) -> int:
        return self.pieces.x.shape[-1]

    @property
    def integrated(self) -> bool:
        """Whether a rate takes a quadrature over directions."""
        return self.blurred or self.views.direction is None

    @property
    def nodes(self) -> int:
        """How many exponentials one stream takes."""
        each = uncut.NODES * (2 * self.azimuths or 1 + self.both_senses) if self.integrated else 1
        return each * self.pieces.x.size * len(self.views.weight)

    def __call__(self, mean: Array, dispersion: Array, scaling: Scaling) -> Array:
        """(N,) for one stream. Its ``mean`` (3,) and ``dispersion`` (3,) are Galactic, in km/s."""
        pieces = self.pieces if scaling.propagators is None else _reweighted(self.pieces, *scaling.propagators)
        factor = scaling.x[:, None, None]
        w = factor * pieces.x + scaling.delta * pieces.y
        spread = (factor * pieces.x_spread - scaling.delta * pieces.y_spread) ** 2
        weight = scaling.weight[:, None, None] * pieces.weight

        def add(total: Array, view: Views) -> tuple[Array, None]:
            u = mean[:, None] - view.v_lab
            transform = self._transform(u, dispersion**2, view, w, spread)
            flat = (weight * transform).reshape(-1, len(self))
            return total + view.weight * jnp.matmul(jnp.ones(len(flat), flat.dtype), flat, precision="highest"), None

        return jax.lax.scan(add, jnp.zeros(len(self), w.dtype), self.views)[0]

    def _transform(self, u: Array, variances: Array, view: Views, w: Array, spread: Array) -> Array:
        """The transform, averaged over each piece and over the true directions: (elements, C, N)."""

        def if_reached(integral: Callable[[], Array], shape: tuple[int, ...]) -> Array:
            """The branch also keeps XLA from fusing the integral with its sum, which it could not vectorise."""
            reached = uncut.within_reach(u, variances, w, spread, self.azimuths)
            return jax.lax.cond(reached, integral, lambda: jnp.zeros(shape, w.dtype))

        if view.direction is None:
            return if_reached(
                lambda: uncut.over_directions(u, variances, w, spread, self.azimuths, self.transverse), w.shape
            )
        sense = self.pieces.sense
        if self.blurred:
            signs = np.array([1, -1][: 1 + self.both_senses], w.dtype).reshape(-1, 1, 1, 1)
            ring = uncut.ring(u, variances, view.direction).reversed(signs)
            kappa = self.pieces.kappa
            each = if_reached(lambda: uncut.blurred(ring, w, spread, kappa, self.transverse), (len(signs), *w.shape))
            return sense * each[0] + (1 - sense) * each[1] if self.both_senses else each[0]
        if self.transverse:
            spread += 0 if view.smear is None else uncut.dot(u, view.smear) ** 2
            right, wrong = (uncut.transverse(u, variances, view.direction, one, spread) for one in (w, -w))
            return sense * right + (1 - sense) * wrong if self.both_senses else right
        along = uncut.dot(u, view.direction)
        spread += uncut.quadratic(variances, view.direction, view.direction)
        if view.smear is not None:
            spread += uncut.dot(u, view.smear) ** 2
        right = uncut.normal(w - along, spread)
        return sense * right + (1 - sense) * uncut.normal(w + along, spread) if self.both_senses else right


def _reweighted(pieces: Pieces, old: Propagator, new: Propagator) -> Pieces:
    """With the weights and means that another propagator gives, by a rule of two nodes over each piece."""

    def ratio(y: Array) -> Array:
        return ((old.constant + old.slope * y**2) / (new.constant + new.slope * y**2)) ** 2

    softer = ratio(pieces.y + pieces.y_spread)
    harder = ratio(pieces.y - pieces.y_spread)
    shift = (softer - harder) / jnp.maximum(softer + harder, np.finfo(np.float32).tiny)
    return pieces._replace(
        weight=pieces.weight * (softer + harder) / 2,
        x=pieces.x - shift * pieces.x_spread,
        y=pieces.y + shift * pieces.y_spread,
    )


def scaling(experiment: Detector, wimp: Wimp, made_for: Wimp) -> Scaling:
    """From pieces that were ``made_for`` a WIMP with the same couplings, to those of ``wimp``.

    The two may differ in the mass, in delta and in a mediator's mass. A coupling that depends on the mass is held.
    """
    target, masks = experiment.target, element_masks(experiment.target)
    nucleus = masks @ (target.mass_fractions * target.masses) / (masks @ target.mass_fractions)
    x = reduced_mass(made_for.mass, nucleus) / reduced_mass(wimp.mass, nucleus)
    if wimp.operators is not None:
        mediators = [one.operators for one in (made_for, wimp) if isinstance(one.operators, LightMediator)]
        propagators = (Propagator.of(mediators[0]), Propagator.of(mediators[1])) if mediators else None
        return Scaling(jnp.full(len(masks), made_for.mass / wimp.mass), x, wimp.delta, propagators)
    old, new = (masks @ rate_factors(one, target, 1e-3).radon for one in (made_for, wimp))
    return Scaling(new / jnp.where(old > 0, old, 1.0), x, wimp.delta)


def _highest(experiment: Detector, wimp: Wimp, speed: Array) -> Array:
    """A bound (S,) on the true energies that a WIMP of this speed gives, elastic or not."""
    mu = reduced_mass(wimp.mass, experiment.target.masses)
    v = speed / SPEED_OF_LIGHT + jnp.sqrt(KEV * jnp.maximum(-wimp.delta, 0) / (2 * mu))
    return 2 * (mu * v) ** 2 / (KEV * experiment.target.masses)


@partial(brief_jit, static_argnums=3)
def _event_pieces(experiment: Detector, wimp: Wimp, speed: Array, transverse: bool, rows: Observations) -> Pieces:
    pieces = event_pieces(experiment, wimp, rows, _highest(experiment, wimp, speed), transverse)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), pieces)


@partial(brief_jit, static_argnums=3)
def _count_pieces(experiment: Detector, wimp: Wimp, speed: Array, transverse: bool) -> Pieces:
    return count_pieces(experiment, wimp, _highest(experiment, wimp, speed), transverse)


def _epochs(experiment: Detector, velocity: np.ndarray | None) -> Views:
    centre = np.asarray(mean_lab_velocity(experiment))[None, :, None]
    if experiment.run is None:
        return Views(np.ones(1), centre, None, None)
    if velocity is not None:
        return Views(np.ones(1), centre + velocity.T, None, None)
    epochs = jax.device_get(experiment.run.few_epochs)
    return Views(epochs.weights, centre + epochs.velocity[:, :, None], None, None)


def _latitude_count(experiment: Detector, kappa: np.ndarray) -> int:
    """Enough for the narrowest blur."""
    return min(8 + 4 * math.ceil(0.75 * kappa.max() ** 0.5), _LATITUDES) if experiment.response.degree else _LATITUDES


def _views(experiment: Detector, rows: Observations, kappa: np.ndarray) -> Views:
    epochs = _epochs(experiment, rows.velocity)  # type: ignore[arg-type]
    if rows.direction is None:
        return epochs
    weights, direction, smear = np.ones(1), rows.direction.T[None], None
    if rows.normal is not None:
        latitude, step = (x[:, None, None] for x in gauss(_latitude_count(experiment, kappa), -np.pi / 2, np.pi / 2))
        north = np.cos(latitude) * rows.normal.T - np.sin(latitude) * direction
        direction = np.cos(latitude) * direction + np.sin(latitude) * rows.normal.T
        weights, smear = (step * np.cos(latitude)).ravel(), 0.4 * step * north
    epoch, place = np.indices((len(epochs.weight), len(weights))).reshape(2, -1)
    smear = None if smear is None or experiment.response.degree else smear[place]
    return Views(epochs.weight[epoch] * weights[place], epochs.v_lab[epoch], direction[place], smear)


def _in_single(
    pieces: Pieces, views: Views, blurred: bool, both_senses: bool, azimuths: int, transverse: bool
) -> StreamRows:
    unit = max(float(pieces.weight.max(initial=0)), 1e-300)
    pieces = pieces._replace(weight=pieces.weight / unit)
    pieces, views = jax.tree.map(partial(np.ascontiguousarray, dtype=np.float32), (pieces, views))
    return StreamRows(pieces, views, np.asarray(unit), blurred, both_senses, azimuths, transverse)


def _pieces_at(experiment: Detector, wimp: Wimp, rows: Observations, speed: float, transverse: bool) -> Pieces:
    """Where they depend on the energy alone, and smoothly, they are interpolated."""
    own = dataclasses.replace(rows, normal=None, seconds=None, velocity=None, position=None)
    index: Any
    energies, index = np.unique(rows.energy, return_inverse=True)
    if any(x is not None for x in (own.species, own.energy_resolution, own.angular_resolution, own.head_tail)):
        index = np.arange(len(rows))
    else:
        if experiment.response.smears_energy and len(energies) > _BLOCK:
            grid = np.linspace(energies[0] ** 0.25, energies[-1] ** 0.25, _BLOCK)
            energies, index = grid**4, np.interp(rows.energy**0.25, grid, np.arange(_BLOCK))
        own = take_rows(own, np.zeros(len(energies), int)).replace(energy=energies)
    pieces = in_fixed_blocks(partial(_event_pieces, bare(experiment), wimp, np.asarray(speed), transverse), own, _BLOCK)
    below, above, beyond = np.floor(index).astype(int), np.ceil(index).astype(int), index % 1
    by_row = (np.moveaxis(x, 0, -1) for x in pieces)
    return Pieces(*(x[..., below] * (1 - beyond) + x[..., above] * beyond for x in by_row))


def stream_rows(
    experiment: Detector, wimp: Wimp, rows: Observations, speed: float, transverse: bool = False
) -> StreamRows:
    """For rows with one direction each, or none. ``speed``, km/s, bounds the v_min that will matter for this WIMP."""
    rows = jax.device_get(rows)
    with_blurs = experiment if rows.direction is None else with_mixtures(experiment)
    pieces = _pieces_at(with_blurs, wimp, rows, speed, transverse)
    kappa = np.where(pieces.weight > 1e-6 * pieces.weight.max(axis=(0, 1)), pieces.kappa, 0)
    blurred = bool(experiment.response.degree)
    return _in_single(pieces, _views(experiment, rows, kappa), blurred, not knows_sense(experiment), 0, transverse)


def whole_range(experiment: Detector, wimp: Wimp, speed: float, transverse: bool = False) -> StreamRows:
    """Rows whose rates add up to that in the whole energy range, averaged over the run."""
    pieces = jax.device_get(_count_pieces(bare(experiment), wimp, np.asarray(speed), transverse))
    # With its pieces as the last axis, the loop over them is vectorised.
    pieces = jax.tree.map(lambda leaf: leaf.swapaxes(1, 2), pieces)
    # A count must share the approximations of its rates, or a fit would gain by the difference.
    exact = experiment.kind != "none" and not experiment.response.degree
    return _in_single(pieces, _epochs(experiment, None), False, False, _AZIMUTHS * exact, transverse)
