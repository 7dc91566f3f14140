"""Maps from the modes of a random field to the unit-norm coefficients of a positive halo."""

import dataclasses
import operator
from functools import lru_cache, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import spherical_jn

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.basis.grid import BallGrid
from fbjax.basis.harmonics import degrees, harmonics

# An isotropic field averages out over a shell, so it would all but fix the speed distribution at the reference's, while
# real halos differ in it. So the modes with l = 0 reach a higher wavenumber, and the first two are larger.
RADIAL_REACH, RADIAL_BOOST = 4 / 3, 3.0


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


class Synthesis(eqx.Module):
    """A linear map from modes to a grid, (2, shells, Q / 2): a hemisphere, then its mirror image through the origin.

    Even and odd l are summed apart on the hemisphere, which halves the work.
    """

    radial: tuple[Array, ...]  # for each parity, (N, shells, H)
    index: tuple[Array, ...]  # (N, H): the mode in each place
    angular: tuple[Array, ...]  # (H, Q / 2)
    place: Array  # (modes,): the inverse of index
    paired: bool = eqx.field(static=True, default=False)  # each direction is the other's gradient; no forward mode

    def __call__(self, modes: Array) -> Array:
        return (_paired_forward if self.paired else _forward)(self, modes)

    def transpose(self, values: Array) -> Array:
        return (_paired_backward if self.paired else _backward)(self, values)


# The short sums are written out, and the gathers fenced off: XLA's CPU reductions take four times as long here.
# The jit spares tracing them anew for each function of the sampler.


@jax.jit
def _forward(synthesis: Synthesis, modes: Array) -> Array:
    parts = []
    for radial, index, angular in zip(synthesis.radial, synthesis.index, synthesis.angular, strict=True):
        slots = jax.lax.optimization_barrier(jnp.asarray(modes).at[index].get(mode="promise_in_bounds"))
        parts.append(_dot(reduce(operator.add, (radial[n] * slots[n][None] for n in range(len(slots)))), angular))
    return jnp.stack([parts[0] + parts[1], parts[0] - parts[1]])


@jax.jit
def _backward(synthesis: Synthesis, values: Array) -> Array:
    parts, halves = [], (values[0] + values[1], values[0] - values[1])
    for radial, half, angular in zip(synthesis.radial, halves, synthesis.angular, strict=True):
        shells = _dot(half, angular.T)
        parts.append(reduce(operator.add, (radial[:, s] * shells[s][None] for s in range(len(shells)))).ravel())
    return jax.lax.optimization_barrier(jnp.concatenate(parts))[synthesis.place]


_paired_forward, _paired_backward = jax.custom_vjp(_forward), jax.custom_vjp(_backward)
_paired_forward.defvjp(lambda s, modes: (_forward(s, modes), s), lambda s, values: (None, _backward(s, values)))
_paired_backward.defvjp(lambda s, values: (_backward(s, values), s), lambda s, modes: (None, _forward(s, modes)))


def for_gradients(tree: Any) -> Any:
    """``tree`` with each `Synthesis` in it made quicker in reverse mode, at the price of forward mode."""
    is_map = lambda node: isinstance(node, Synthesis)  # noqa: E731
    return jax.tree.map(lambda n: dataclasses.replace(n, paired=True) if is_map(n) else n, tree, is_leaf=is_map)


_harmonics = brief_jit(harmonics, static_argnums=0)


def field_synthesis(labels: np.ndarray, radial: np.ndarray, directions: np.ndarray, axis: Any) -> Synthesis:
    """For modes with labels (slot, l, m) and radial parts (shells, modes); m = 0 is about ``axis`` if there is one."""
    slot, l, m = labels.T
    l_max = int(l.max())
    if axis is None:
        column, degree, angular = l * l + l + m, degrees(l_max), np.asarray(_harmonics(l_max, directions)).T
    else:
        column, degree = l, np.arange(l_max + 1)
        legendre = np.polynomial.legendre.legvander(directions @ np.asarray(axis), l_max)
        angular = (legendre * np.sqrt((2 * degree + 1) / (4 * np.pi))).T
    parts, place, offset = [], np.zeros(len(labels), int), 0
    for parity in (0, 1):
        columns, modes = np.flatnonzero(degree % 2 == parity), np.flatnonzero(l % 2 == parity)
        where = slot[modes], np.searchsorted(columns, column[modes])
        index = np.zeros((slot.max() + 1, len(columns)), int)
        table = np.zeros((len(index), len(radial), len(columns)))
        index[where], table[where[0], :, where[1]] = modes, radial[:, modes].T
        place[modes], offset = offset + np.ravel_multi_index(where, np.maximum(index.shape, 1)), offset + index.size
        parts.append((table, index, angular[columns]))
    arrays: Any = jax.device_put((*zip(*parts, strict=True), place))
    return Synthesis(*arrays)


@lru_cache(maxsize=16)
def neumann_modes(x_max: float, zonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Labels (slot, l, m) and wavenumbers of the ball's modes with zero slope at the edge, less the constant.

    Unlike the basis's own modes, they leave the field free at v_esc.
    """
    labels, wavenumbers = [], []
    for l in range(int(x_max) + 1):
        x = np.arange(l + 0.3, (x_max if l else x_max * RADIAL_REACH) + 0.01, 0.01)
        slope = spherical_jn(l, x, derivative=True)
        for slot, i in enumerate(np.flatnonzero(slope[:-1] * slope[1:] < 0)):
            for m in [0] if zonal else range(-l, l + 1):
                labels.append((slot, l, m))
                wavenumbers.append(x[i] + 0.01 * slope[i] / (slope[i] - slope[i + 1]))
    return np.array(labels), np.array(wavenumbers)


def field_modes(x_max: float, zonal: bool, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`neumann_modes`, and their radial parts (shells, modes). A mode has unit mean square, unless boosted."""
    labels, wavenumbers = neumann_modes(x_max, zonal)
    slot, l, _ = labels.T
    squares = spherical_jn(l, wavenumbers) ** 2 * (1 - l * (l + 1) / wavenumbers**2) * 3 / (8 * np.pi)
    boost = np.where((l == 0) & (slot < 2), RADIAL_BOOST, 1)
    return labels, wavenumbers, spherical_jn(l, radii[:, None] * wavenumbers) / np.sqrt(squares) * boost


def half_grid(basis: Basis, field_x_max: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radii, the directions of a hemisphere, and weights (shells, Q / 2), for products of a mode and the field."""
    degree = 4 * int((basis.l_max + 1.2 * field_x_max) / 4) + 3  # an even number of rings, so none is on the equator
    radii, radial_weights = gauss(BallGrid.resolving(basis.x_max + field_x_max).shells - 5, 0.0, 1.0)
    directions, weights = sphere(degree)
    north = directions[:, 2] > 0
    return radii, directions[north], np.outer(radial_weights * radii**2, weights[north])


def mode_synthesis(basis: Basis, radii: np.ndarray, directions: np.ndarray) -> Synthesis:
    """For the modes of the basis."""
    slot, (_, l, m) = basis.layout.slot, basis.modes.T
    radial = np.polynomial.chebyshev.chebval(radii, basis.layout.tables.profile)[slot, l].T
    return field_synthesis(np.stack([slot, l, m], 1), radial, directions, basis.axis)


@brief_jit
def _density(halo: Halo, v: Array) -> Array:
    return halo.density(v)


class LogNormalField(eqx.Module):
    """g = reference x exp(sum of modes), projected on the basis."""

    field: Synthesis
    basis: Synthesis
    masses: Array  # of the reference halo at the nodes
    integrals: Array
    wavenumbers: Array

    extras = 0  # variables that are no modes

    def __init__(self, basis: Basis, reference: Halo, x_max: float):
        radii, directions, weights = half_grid(basis, x_max)
        labels, wavenumbers, radial = field_modes(x_max, basis.axis is not None, radii)
        self.field = field_synthesis(labels, radial, directions, basis.axis)
        self.basis = mode_synthesis(basis, radii, directions)
        points = float(basis.v_esc) * radii[:, None, None] * directions
        masses = np.asarray(_density(reference, np.stack([points, -points]))) * weights
        if not (masses.min() >= 0 and masses.sum() > 0):
            raise ValueError(f"the prior's reference halo must not be negative, but reaches {masses.min():.2g}")
        self.masses, self.integrals, self.wavenumbers = jax.device_put(
            (masses / masses.sum(), basis.integrals, wavenumbers)
        )

    def __call__(self, modes: Array) -> tuple[Array, Array]:
        """Unit-norm coefficients, and no residuals: positivity needs no penalty."""
        field = self.field(modes)
        # The cap only keeps single precision finite in a sampler's wildest proposals.
        coefficients = self.basis.transpose(self.masses * jnp.exp(jnp.minimum(field, 60.0)))
        return coefficients / (self.integrals * coefficients).sum(), jnp.zeros(0, modes.dtype)


class GaussianField(eqx.Module):
    """g = reference + sum of modes, at fixed norm. Each mode has the reference's mean square."""

    basis: Synthesis
    reference: Array
    units: Array
    integrals: Array
    unit_weights: Array
    stiffness: Array  # at the nodes
    wavenumbers: Array

    extras = 0  # variables that are no modes

    def __init__(self, basis: Basis, reference: Halo, tolerance: Array):
        radii, directions, weights = half_grid(basis, basis.x_max / 2)
        self.basis = mode_synthesis(basis, radii, directions)
        unit = np.asarray(basis.project(reference).normalized().coefficients)
        power = np.sum(basis.unit_weights * unit**2)
        stiffness = np.sqrt(basis.size * weights / power) / float(tolerance)
        self.reference, self.units, self.integrals, self.unit_weights, self.stiffness, self.wavenumbers = (
            jax.device_put(
                (
                    unit,
                    np.sqrt(power / basis.unit_weights),
                    basis.integrals,
                    basis.unit_weights,
                    stiffness,
                    basis.layout.wavenumbers,
                )
            )
        )

    def __call__(self, modes: Array) -> tuple[Array, Array]:
        """Unit-norm coefficients, and residuals whose half sum of squares is the penalty on negative g."""
        change = self.units * modes
        coefficients = self.reference * (1 - (self.integrals * change).sum()) + change
        negative = jnp.minimum(self.basis(self.unit_weights * coefficients), 0)
        return coefficients, (self.stiffness[None] * negative).ravel()
