"""Harmonic moments of the lab-frame Radon transform of each mode of a basis: the matrix of a measured rate.

In axes whose z lies along v_lab, moving to the laboratory keeps m. So the moment LM of the mode (n, l, m) vanishes
unless M = m, and is otherwise one small table for each speed |v_lab|. With t the cosine of a direction to v_lab,

    table[L, i, c] = integral over directions of  S_Lm radon_profile_p(w_i + |v_lab| t) S_lm  / envelope_i^2

The envelope is that of `interpolation`, whose interpolants put it back. An event's row of the matrix is then, in those
axes and then in Galactic ones,

    local[q, e, d] = sum over L, i of  weight[L, e, i] table[L, i, c(q)] S_Lm(direction[e, d])
    row[e, d, P]   = sum over q of  local[q, e, d] rotation[e, q, P] basis.weights[P]

The indices e, d, i, L and M are those of `moments`. The others are:

    p  a pair (n, l)                c  a column of the table: a pair, and an |m| <= m_max
    q  a mode in the local axes     P  a mode of the basis, which may keep only m = 0 about its own axis
"""

from functools import cache
from typing import Any, NamedTuple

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

_LEAST_BLOCK = 96  # modes; smaller products would take longer to compile than they save
_CYCLE = np.roll(np.eye(3), 1, axis=1)  # takes z to y, y to x and x to z


def basis_order(basis: Basis) -> int:
    """The counterpart of a halo's ``order``."""
    return max(16, int(np.ceil(basis.x_max)))


class _Labels(NamedTuple):
    """The modes in the local axes, which keep every m."""

    slot: np.ndarray  # (p,) the radial slot of each pair
    l: np.ndarray  # (p,)
    pair: np.ndarray  # (q,) the pair of each mode
    m: np.ndarray  # (q,)

    @property
    def harmonic(self) -> np.ndarray:
        """(q,) the index of each mode's S_lm."""
        return self.l[self.pair] * (self.l[self.pair] + 1) + self.m


@cache
def _labels(layout: Modes) -> _Labels:
    full = Modes(layout.counts, layout.edge)
    _, l, m = full.labels.T
    return _Labels(full.slot[m == 0], l[m == 0], np.cumsum(m == -l) - 1, m)


def _packed_rotations(basis: Basis, matrices: Array) -> Array:
    """(R, q, slots, harmonics): each local mode turned by each of ``matrices`` (R, 3, 3), as `Basis.pad` has it."""
    labels = _labels(basis.layout)
    turned = jax.vmap(rotate, (None, 0))(jnp.eye((basis.l_max + 1) ** 2), matrices)[:, labels.harmonic]
    same_slot = np.eye(basis.layout.slots)[labels.slot[labels.pair]]
    return same_slot[:, :, None] * turned[:, :, None, :]


class BasisMoments(Moments):
    """The moments of every mode, weights included. Given ``coefficients``, their sum."""

    basis: Basis
    coefficients: Array | None
    cycle: Array | None  # (q, q) the rotation `_CYCLE`, for a laboratory that orbits
    to_galactic: Array | None  # (q, P), or (q,) with coefficients
    wanted: Array | None  # (L,) the degrees that are not negligible, if some are

    def __init__(self, basis: Basis, coefficients: Array | None, motion: Motion, degree: int):
        self.basis = basis
        self.coefficients = coefficients
        self.motion = motion
        self.v_esc = basis.v_esc
        self.degree = degree
        self.m_max = min(degree, basis.l_max)
        self.sizes = _sizes(basis, degree)
        if motion.orbiting:
            speeds = interpolation.speed_nodes(motion.centre, _speed_count(basis))
            tables = jax.lax.map(lambda speed: _table(basis, speed, degree), speeds)
            self.table = tables.swapaxes(0, 1).reshape(degree + 1, -1, tables.shape[-1])
        else:
            self.table = _table(basis, motion.speed(motion.centre), degree)

        self.cycle = self.to_galactic = self.wanted = None
        if degree:
            back = motion.reference().T
            turned = _packed_rotations(basis, jnp.stack([back @ _CYCLE, _CYCLE]) if motion.orbiting else back[None])
            self.to_galactic = weighted(basis, coefficients, basis.unpad(turned[0]))
            if motion.orbiting:
                labels = _labels(basis.layout)
                self.cycle = turned[1][:, labels.slot[labels.pair], labels.harmonic]

    def velocity_weights(self, v_lab: Array) -> Array:
        return interpolation.speed_weights(self.motion.centre, v_lab, _speed_count(self.basis))

    def over_sphere(self, columns: Array, v_lab: Array) -> Array:
        # Only m = 0 about v_lab is seen, so a column is a pair. The addition theorem rotates that.
        slot, l, _, _ = _labels(self.basis.layout)
        pair_at = np.zeros((self.basis.layout.slots, self.basis.l_max + 1), dtype=int)
        pair_at[slot, l] = np.arange(len(l))
        radial = (columns * ROOT_FOUR_PI**2 / np.sqrt(2 * l + 1))[:, pair_at]
        return weighted(self.basis, self.coefficients, self.basis.combine(radial, self.motion.axes(v_lab)[:, 2]))

    def along(self, weights: Array, harmonics: Array, v_lab: Array) -> Array:
        assert self.to_galactic is not None
        local = self._local_rows(jnp.broadcast_to(weights, (len(self.table), *weights.shape[1:])), harmonics)
        if self.cycle is not None:
            # Each event's axes are the reference ones, tilted about x and then y. Turning about z is cheap, so the
            # cycle brings each of those axes to z in turn.
            for angle in self.motion.tilt(v_lab):
                local = _rotated(self.basis.layout, self.cycle, local)
                local = _turn_about_z(local, _labels(self.basis.layout).m, angle)
        if self.coefficients is None and self.basis.axis is None:
            return jnp.moveaxis(_rotated(self.basis.layout, self.to_galactic, local), 0, -1)
        return jnp.tensordot(local, self.to_galactic, (0, 0))

    def _local_rows(self, weights: Array, harmonics: Array) -> Array:
        """local[q, e, d], from weights[L, e, i] and harmonics[L, M, e, d]."""
        _, l, pair, m = _labels(self.basis.layout)
        last_order = np.minimum(l, self.m_max)  # (p,) the greatest |m| among a pair's columns
        first_column = np.cumsum(last_order + 1) - (last_order + 1)  # (p,)
        orders = np.arange(-self.m_max, self.m_max + 1)
        column = first_column[:, None] + np.minimum(np.abs(orders), last_order[:, None])  # (p, M)
        order = np.clip(m, -self.m_max, self.m_max) + self.m_max  # (q,) the index M of each mode

        def add_degree(total: Array, terms: tuple[Any, ...]) -> tuple[Array, None]:
            weight, table, harmonic, wanted = terms

            def added(total: Array) -> Array:
                moments = jnp.einsum("ic,ei->ce", table, weight)
                return total + moments[column[pair, order]] * harmonic[order]

            return added(total) if wanted is None else jax.lax.cond(wanted, added, lambda total: total, total), None

        if harmonics.shape[-1] == 1:  # one L at a time, so that the moments stay in the cache
            zero = jnp.zeros((len(m), weights.shape[1]))
            terms = weights, self.table, harmonics[..., 0], self.wanted
            local = jax.lax.scan(add_degree, zero, terms)[0][..., None]
        else:  # many directions share a row's moments, and the sum over L is a matrix product
            moments = jnp.einsum("lei,lic->lec", weights, self.table)
            local = jnp.einsum("lepm,lmed->mped", moments[..., column], harmonics)[order, pair]
        return local * (np.abs(m) <= self.m_max)[:, None, None]  # the series has no harmonic of a higher order


def weighted(basis: Basis, coefficients: Array | None, rows: Array) -> Array:
    """Rows (..., P) of the modes as a linear map of the coefficients, or, given these, its value (...)."""
    return rows * basis.weights if coefficients is None else rows @ (basis.weights * coefficients)


def _sizes(basis: Basis, degree: int) -> interpolation.Sizes:
    """In the second panel the rule in t ends at the cut, so the degrees of both harmonics add to the profile's."""
    order = basis_order(basis)
    return order + 5, order + max(2 * degree // 3, order // 2 + 4)


def _speed_count(basis: Basis) -> int:
    return 4 + basis_order(basis) // 8


def _rotated(layout: Modes, rotation: Array, rows: Array) -> Array:
    """The sum over q of rotation[q, r] rows[q, e, d]. A rotation keeps l, so only blocks on its diagonal are read."""
    labels = _labels(layout)
    starts = [0]
    for start in np.flatnonzero(np.diff(labels.l[labels.pair])) + 1:
        if start - starts[-1] >= _LEAST_BLOCK:
            starts.append(int(start))
    blocks = [slice(start, end) for start, end in zip(starts, [*starts[1:], None], strict=True)]
    return jnp.concatenate([jnp.einsum("qr,qed->red", rotation[block, block], rows[block]) for block in blocks])


def _turn_about_z(rows: Array, m: np.ndarray, angle: Array) -> Array:
    """Rotate rows[q, e, d], whose modes have the orders m (q,), about z by each event's angle. That mixes m with -m."""
    top = m.max()
    phase = np.arange(-top, top + 1)[:, None] * angle
    cosine, sine = jax.lax.optimization_barrier((jnp.cos(phase), jnp.sin(phase)))  # or each is redone for every mode
    opposite = rows[np.arange(len(m)) - 2 * m] * (-1.0) ** m[:, None, None]
    return rows * cosine[m + top][..., None] + opposite * sine[m + top][..., None]


def _table(basis: Basis, speed: Array, degree: int) -> Array:
    """table[L, i, c] at one speed. Here t indexes the nodes in the cosine."""
    m_max = min(degree, basis.l_max)
    slot, l, pair, m = _labels(basis.layout)
    w, envelope = interpolation.panel_nodes(basis.v_esc, speed, _sizes(basis, degree))

    # The rule in t ends where the plane leaves the ball, |w + speed t| = v_esc.
    lowest = jnp.maximum((-basis.v_esc - w) / speed, -1.0)
    highest = jnp.minimum((basis.v_esc - w) / speed, 1.0)
    t, dt = gauss(cosine_count(basis_order(basis), degree), lowest, highest)
    profiles = jnp.moveaxis(basis.radon_profiles(w[:, None] + speed * t)[..., slot, l], -1, 0)  # (p, i, t)
    polar = polar_functions(max(degree, basis.l_max), m_max, t)  # (L, |m|, i, t)
    modes = profiles[:, None] * polar[l] * (dt * envelope[:, None] ** -2)
    table = jnp.einsum("lmit,pmit->lipm", polar[: degree + 1], modes)

    kept = (m >= 0) & (m <= m_max)
    over_azimuth = np.where(m[kept] == 0, 2 * np.pi, np.pi)  # the integral of cos^2 or sin^2 of m phi
    return table[:, :, pair[kept], m[kept]] * over_azimuth
