"""Asimov nodes on rings about v_lab, and the rates on them at a small part of the cost of as many scattered directions.

A detector that reads three dimensions has no axis of its own. So in axes whose z lies along v_lab, the rate from a mode
of order m is a function of the energy and polar angle, times the sine or cosine of m times the azimuth.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.blocks import map_blocks
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis, Expansion
from fbjax.basis.harmonics import azimuthal_rows, rotate
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations, lab_velocities
from fbjax.experiment.quadrature.asimov import circle
from fbjax.experiment.quadrature.by_epoch import Cycles, field_values, map_cycles, merge_cycles, split_cycles
from fbjax.experiment.rates import measure
from fbjax.experiment.rates.folding import motion_of
from fbjax.halo.debris import DebrisFlow
from fbjax.halo.standard import StandardHalo
from fbjax.recoil.wimp import Wimp

BLOCK = 20_000_000  # numbers in a block of the modes' rates


class Rings(Cycles):
    """Rows with T rings of A ``azimuths`` each: the directions are (N, T x A, 3)."""

    azimuths: int = eqx.field(static=True, default=1)

    def waves(self, m_max: int) -> Array:
        """The azimuthal factor of the harmonics, (2 m_max + 1, A), with m rising."""
        return azimuthal_rows(m_max, *map(jnp.asarray, circle(self.azimuths)))

    def meridian(self, experiment: Detector) -> tuple[Array, Array, Array]:
        """The sine and cosine of each ring's polar angle, (N, T), and each row's axes, (N, 3, 3)."""
        assert self.direction is not None
        axes = motion_of(experiment).axes(lab_velocities(experiment, self))
        cosine = jnp.sum(self.direction[:, :: self.azimuths] * axes[:, None, 2], axis=-1)
        return jnp.sqrt(1 - cosine**2), cosine, axes

    def one_a_ring(self, experiment: Detector) -> Observations:
        """The rows with only the directions of zero azimuth, (N, T, 3)."""
        sine, cosine, axes = self.meridian(experiment)
        return self.replace(direction=sine[..., None] * axes[:, None, 0] + cosine[..., None] * axes[:, None, 2])


def as_rings(experiment: Detector, rows: Cycles, degree: int) -> Cycles:
    """Asimov nodes of this ``degree`` as `Rings`, if the experiment has the symmetry; else as they are."""
    timed = experiment.run is None or experiment.timing
    if experiment.kind not in ("vector", "axis") or experiment.focusing or not timed:
        return rows
    rings = Rings(**field_values(rows), azimuths=degree + 1)
    # Built again from the axes, the directions turn with v_lab under differentiation, as the rates on them do.
    sine, cosine, axes = rings.meridian(experiment)
    x, y = (sine[..., None] * wave[None, None] for wave in circle(degree + 1))
    local = jnp.stack(jnp.broadcast_arrays(x, y, cosine[..., None]), axis=-1).reshape(len(rows), -1, 3)
    return dataclasses.replace(rings, direction=jnp.matmul(local, axes, precision="highest"))


def rate_on_nodes(experiment: Detector, part: Halo, wimp: Wimp, rows: Observations) -> Array:
    """`measure.signal_rate` of one smooth part of a halo, by the quickest way that the rows allow."""
    if isinstance(rows, Rings) and rows.direction is not None:
        if type(part) in (StandardHalo, DebrisFlow):  # these are isotropic, so the rate is the same all round a ring
            rate = measure.signal_rate(experiment, part, wimp, rows.one_a_ring(experiment))
            return jnp.repeat(rate, rows.azimuths, axis=1)
        if isinstance(part, Expansion) and part.basis.axis is None:
            with jax.default_matmul_precision("highest"):
                return _expansion_rate(experiment, part, wimp, rows)
        if rows.shared and experiment.run is not None:
            return _epoch_by_epoch(experiment, part, wimp, rows)
    return map_cycles(lambda rows: measure.signal_rate(experiment, part, wimp, rows), rows)


def _epoch_by_epoch(experiment: Detector, part: Halo, wimp: Wimp, rows: Rings) -> Array:
    """A table of moments for each of the few epochs costs less than one that covers the whole orbit."""

    @jax.checkpoint
    def at(epoch: tuple[Array, Rings]) -> Array:
        v_lab, rows = epoch
        fixed = eqx.tree_at(lambda old: (old.v_lab, old.run), experiment, (v_lab, None), is_leaf=lambda x: x is None)
        return map_cycles(lambda rows: measure.signal_rate(fixed, part, wimp, rows), rows)

    still = split_cycles(rows.replace(velocity=None, position=None, epochs=1), rows.epochs)
    epochs = lab_velocities(experiment, rows)[: rows.epochs], jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), still)
    return merge_cycles(jax.lax.map(at, epochs).swapaxes(0, 1))


class LocalModes(NamedTuple):
    """The rates from the modes of each epoch's own axes, in order of m: ``radial`` x ``waves[orders]``."""

    radial: Array  # (K, X, P), over the X rings of an epoch
    waves: Array  # (M, A)
    orders: np.ndarray  # (P,) each mode's row of ``waves``
    rotations: Array  # (K, P, P) from Galactic coefficients to those of these modes


def by_ring(rows: Rings, values: Array) -> Array:
    """``values`` (N, T x A, ...) as (K, X, A, ...)."""
    tail = values.shape[2:]
    rings = len(rows) // rows.epochs * values.shape[1] // rows.azimuths
    values = values.reshape(len(rows) // rows.epochs, rows.epochs, *values.shape[1:]).swapaxes(0, 1)
    return values.reshape(rows.epochs, rings, rows.azimuths, *tail)


def local_modes(experiment: Detector, basis: Basis, wimp: Wimp, rows: Rings) -> LocalModes:
    by_order = np.argsort(basis.modes[:, 2], kind="stable")
    (n, l, m), epochs = basis.modes.T, rows.epochs
    harmonic, axes = l * l + l + m, rows.meridian(experiment)[2][:epochs]
    turned = jax.vmap(rotate, (None, 0))(jnp.eye((basis.l_max + 1) ** 2), axes.swapaxes(1, 2))
    rotations = (turned[:, harmonic][:, :, harmonic] * (n[:, None] == n)[None])[:, by_order]
    n, l, m = basis.modes[by_order].T
    # At zero azimuth only the cosines are seen, and each sine shares the radial factor of its cosine.
    cosines = np.flatnonzero(m >= 0)
    index = {mode: k for k, mode in enumerate(zip(n[cosines], l[cosines], m[cosines], strict=True))}
    partner = np.array([index[mode] for mode in zip(n, l, np.abs(m), strict=True)])
    galactic = measure.signal_matrix(experiment, basis, wimp, rows.one_a_ring(experiment))
    galactic = galactic.reshape(-1, epochs, *galactic.shape[1:]).swapaxes(0, 1).reshape(epochs, -1, basis.size)
    radial = galactic @ (rotations[:, cosines] * (-1.0) ** m[None, cosines, None]).swapaxes(1, 2)
    return LocalModes(radial[..., partner], rows.waves(basis.l_max), m + basis.l_max, rotations)


def _expansion_rate(experiment: Detector, g: Expansion, wimp: Wimp, rows: Rings) -> Array:
    def block(part: Rings) -> Array:
        modes = local_modes(experiment, g.basis, wimp, merge_cycles(part))
        rate = modes.radial @ ((modes.rotations @ g.coefficients)[..., None] * modes.waves[modes.orders][None])
        return rate.reshape(rows.epochs, -1, rows.shape[1]).swapaxes(0, 1)

    length = max(BLOCK // (g.basis.size * rows.epochs * rows.shape[1] // rows.azimuths), 1)
    return merge_cycles(map_blocks(block, (split_cycles(rows, rows.epochs),), length))
