"""Harmonic moments of the lab-frame Radon transform of each mode of a basis.

In axes whose z lies along v_lab, moving to the laboratory keeps m. So one small table, a function of the speed alone,
gives each event's row in those axes, and a rotation brings it back to Galactic ones.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.quadrature import gauss
from fbjax.basis.expansion import Basis
from fbjax.basis.harmonics import rotate
from fbjax.basis.modes import Modes
from fbjax.experiment.radon import interpolation
from fbjax.experiment.radon.moments import ROOT_FOUR_PI, Moments, Motion, cosine_count, polar_functions

_CYCLE = np.roll(np.eye(3), 1, axis=1)  # takes z to y, y to x and x to z


def basis_order(basis: Basis) -> int:
    """The counterpart of a halo's ``order``."""
    return max(16, int(np.ceil(basis.x_max)))


@cache
def _indices(layout: Modes) -> tuple[np.ndarray, ...]:
    """The radial slot and l of each pair (n, l); then the pair and m of each mode, with every m kept."""
    full = Modes(layout.counts, layout.edge)
    _, l, m = full.labels.T
    return full.slot[m == 0], l[m == 0], np.cumsum(m == -l) - 1, m


def _packed_rotations(basis: Basis, matrices: Array) -> Array:
    """(R, Q, N, H): each mode, of every m, turned by each of ``matrices`` (R, 3, 3), as `Basis.pad` lays modes out."""
    slot, l, pair, m = _indices(basis.layout)
    turned = jax.vmap(rotate, (None, 0))(jnp.eye((basis.l_max + 1) ** 2), matrices)[:, l[pair] * (l[pair] + 1) + m]
    return np.eye(basis.layout.slots)[slot[pair]][:, :, None] * turned[:, :, None, :]


class BasisMoments(Moments):
    """The moments of every mode, weights included. Given ``coefficients``, their sum. The columns are (n, l, |m|)."""

    basis: Basis
    coefficients: Array | None
    cycle: Array | None  # (Q, Q) the rotation `_CYCLE`
    to_galactic: Array | None  # (Q, P) or (Q,)

    def __init__(self, basis: Basis, coefficients: Array | None, motion: Motion, degree: int):
        self.basis, self.coefficients, self.motion, self.v_esc = basis, coefficients, motion, basis.v_esc
        self.degree, self.m_max, self.sizes = degree, min(degree, basis.l_max), _sizes(basis, degree)
        if motion.orbiting:
            nodes = interpolation.speed_nodes(motion.centre, _speed_count(basis))
            tables = jax.lax.map(lambda speed: _table(basis, speed, degree), nodes)
            self.table = tables.swapaxes(0, 1).reshape(degree + 1, -1, tables.shape[-1])
        else:
            self.table = _table(basis, motion.speed(motion.centre), degree)
        self.cycle = self.to_galactic = None
        if not degree:
            return
        back = motion.reference().T
        turned = _packed_rotations(basis, jnp.stack([back @ _CYCLE, _CYCLE]) if motion.orbiting else back[None])
        self.to_galactic = weighted(basis, coefficients, basis.unpad(turned[0]))
        if motion.orbiting:
            slot, l, pair, m = _indices(basis.layout)
            self.cycle = turned[1][:, slot[pair], l[pair] * (l[pair] + 1) + m]

    def velocity_weights(self, v_lab: Array) -> Array:
        return interpolation.speed_weights(self.motion.centre, v_lab, _speed_count(self.basis))

    def over_sphere(self, columns: Array, v_lab: Array) -> Array:
        # Only m = 0 about v_lab is seen, and the addition theorem rotates that.
        slot, l, _, _ = _indices(self.basis.layout)
        index = np.zeros((self.basis.layout.slots, self.basis.l_max + 1), dtype=int)
        index[slot, l] = np.arange(len(l))
        radial = (columns * ROOT_FOUR_PI**2 / np.sqrt(2 * l + 1))[:, index]
        return weighted(self.basis, self.coefficients, self.basis.combine(radial, self.motion.axes(v_lab)[:, 2]))

    def along(self, weights: Array, harmonics: Array, v_lab: Array) -> Array:
        assert self.to_galactic is not None
        _, l, pair, m = _indices(self.basis.layout)
        lengths = np.minimum(l, self.m_max) + 1
        start, kept = np.cumsum(lengths) - lengths, np.minimum(np.abs(m), self.m_max)
        order = np.sign(m) * kept + self.m_max
        weights = self.with_velocity(weights, v_lab)
        if harmonics.shape[-1] == 1:
            # One L at a time, so that the columns stay in the cache.
            def add(rows: Array, terms: tuple[Array, ...]) -> tuple[Array, None]:
                weight, table, harmonic = terms
                return rows + jnp.einsum("ic,ni->cn", table, weight)[start[pair] + kept] * harmonic[order], None

            rows = jnp.zeros((len(m), len(v_lab)))
            rows = jax.lax.scan(add, rows, (weights, self.table, harmonics[..., 0]))[0][..., None]
        else:
            index = start[:, None] + np.minimum(np.abs(np.arange(-self.m_max, self.m_max + 1)), lengths[:, None] - 1)
            columns = jnp.einsum("lni,lic->lnc", weights, self.table)
            rows = jnp.einsum("lnpm,lmnd->mpnd", columns[..., index], harmonics)[order, pair]
        rows = rows * (np.abs(m) <= self.m_max)[:, None, None]
        if self.cycle is not None:
            for angle in self.motion.tilt(v_lab):
                rows = _turn_about_z(jnp.einsum("qr,qnd->rnd", self.cycle, rows), m, angle)
        return jnp.tensordot(rows, self.to_galactic, (0, 0))


def weighted(basis: Basis, coefficients: Array | None, rows: Array) -> Array:
    """Rows (..., P) of the modes as a linear map of the coefficients, or, given these, its value (...)."""
    return rows * basis.weights if coefficients is None else rows @ (basis.weights * coefficients)


def _sizes(basis: Basis, degree: int) -> interpolation.Sizes:
    """In the second panel the rule in t ends at the cut, so the degrees of both harmonics add to the profile's."""
    order = basis_order(basis)
    return order + 5, order + max(2 * degree // 3, order // 2 + 4)


def _speed_count(basis: Basis) -> int:
    return 4 + basis_order(basis) // 8


def _turn_about_z(rows: Array, m: np.ndarray, angle: Array) -> Array:
    """Rotate rows (Q, N, D), whose modes have the orders m (Q,), about z by the angles (N,)."""
    top = m.max()
    phase = np.arange(-top, top + 1)[:, None] * angle
    cosine, sine = jax.lax.optimization_barrier((jnp.cos(phase), jnp.sin(phase)))  # or each is redone for every mode
    partner = rows[np.arange(len(m)) - 2 * m] * (-1.0) ** m[:, None, None]
    return rows * cosine[m + top][..., None] + partner * sine[m + top][..., None]


def _table(basis: Basis, speed: Array, degree: int) -> Array:
    """(L, nodes in w, columns): the integral over directions of S_Lm x Radon profile_nl(w + s t) x S_lm."""
    order, m_max = basis_order(basis), min(degree, basis.l_max)
    slot, l, pair, m = _indices(basis.layout)
    w, envelope = interpolation.panel_nodes(basis.v_esc, speed, _sizes(basis, degree))
    limits = jnp.maximum((-basis.v_esc - w) / speed, -1.0), jnp.minimum((basis.v_esc - w) / speed, 1.0)
    t, weight = gauss(cosine_count(order, degree), *limits)
    profiles = basis.radon_profiles(w[:, None] + speed * t)[..., slot, l]
    polar = polar_functions(max(degree, basis.l_max), m_max, t)
    modes = jnp.moveaxis(profiles, -1, 0)[:, None] * polar[l] * (weight * envelope[:, None] ** -2)
    table = jnp.einsum("lmit,pmit->lipm", polar[: degree + 1], modes)
    columns = (m >= 0) & (m <= m_max)
    return table[:, :, pair[columns], m[columns]] * np.where(m[columns] == 0, 2 * np.pi, np.pi)
