"""A parametric halo by its coefficients in a basis, so that a sampler needs no new rates when its shape changes.

A resolution hides the fine modes. So through such a response even a stream is well described by a finite basis, whose
columns are stored. Each step then costs one projection, on a grid that follows the stream.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.quadrature import gauss
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.basis.harmonics import azimuthal_rows, degrees, orders, polar_rows
from fbjax.halo.base import FormulaHalo
from fbjax.halo.gaussian import GaussianHalo, bell
from fbjax.inference.parameters import Model, ParameterSet

_COARSE = 0.8  # of the basis's x_max
_STEERING, _WEIGHING = 0, 24  # nodes along each axis of the grid, beyond x_max


def _window(halo: Halo) -> tuple[Array, Array, Array]:
    """The ranges (2,) of speed, of the polar angle and of the azimuth, on Galactic axes, that hold the halo."""
    if (core := halo.core()) is None:
        return jnp.stack([0.0, halo.v_esc]), jnp.array([0.0, np.pi]), jnp.array([-np.pi, np.pi])
    x, y, z = core.centre
    across = jnp.hypot(x, y)
    speed = jnp.hypot(across, z)
    sides = np.array([-1.0, 1.0])

    def seen_from(distance: Array) -> Array:
        return jnp.where(core.radius < distance, jnp.arcsin(core.radius / jnp.maximum(distance, core.radius)), np.pi)

    return (
        jnp.clip(speed + sides * core.radius, 0.0, halo.v_esc),
        jnp.clip(jnp.arctan2(across, z) + sides * seen_from(speed), 0.0, np.pi),
        jnp.arctan2(y, x) + sides * seen_from(across),
    )


def project_part(basis: Basis, halo: Halo, nodes: int) -> Array:
    """The coefficients (P,) of one smooth part, by a product rule of about ``nodes`` along each axis of its window."""
    speeds, polar, turn = _window(halo)
    r, dr = gauss(nodes, *speeds)
    t, dt = gauss(nodes, jnp.cos(polar[1]), jnp.cos(polar[0]))
    count = 3 * nodes // 2  # equal steps suit both a whole turn and a range that ends in tails
    phi = turn[0] + (turn[1] - turn[0]) * (np.arange(count) + 0.5) / count
    volumes = jnp.outer(dr * r**2, dt) * (turn[1] - turn[0]) / count
    # Without the barrier XLA takes each sine anew at every point of the grid.
    sine, cos_phi, sin_phi = jax.lax.optimization_barrier((jnp.sqrt(1 - t * t + 1e-30), jnp.cos(phi), jnp.sin(phi)))
    rho = jnp.outer(r, sine)[..., None]
    x, y, z = rho * cos_phi, rho * sin_phi, jnp.outer(r, t)[..., None]
    gaussian = type(halo) is GaussianHalo  # whose own norm would cost more than all the rest
    values = bell(halo, x, y, z) if gaussian else halo.density(jnp.stack(jnp.broadcast_arrays(x, y, z), axis=-1))  # type: ignore[arg-type]

    l, m = degrees(basis.l_max), orders(basis.l_max)
    every_m = np.abs(np.arange(-basis.l_max, basis.l_max + 1))
    with jax.default_matmul_precision("highest"):
        rings = jnp.einsum("rtp,mp->mrt", values, azimuthal_rows(basis.l_max, cos_phi, sin_phi)) * volumes
        legendre = polar_rows(basis.l_max, t, 1.0) * sine ** np.arange(basis.l_max + 1)[:, None]
        shells = jnp.einsum("mrt,lmt->lmr", rings, legendre[:, every_m])
        sums = jnp.einsum("lmr,rnl->nlm", shells, basis.profiles(r))
    coefficients = basis.unpad(sums[:, l, m + basis.l_max])
    return coefficients / rings[basis.l_max].sum() if gaussian else coefficients


_project_once = brief_jit(project_part, static_argnums=2)


class Projection(eqx.Module):
    """From a halo to its coefficients in ``basis``. Those of a part that no parameter changes are kept."""

    basis: Basis
    fixed: tuple[Array | None, ...]
    kept: Array  # (P,) 1, or 0 for a mode that is left out
    edge: Array  # (P,) on those modes, the coefficients of the edge modes that stand in for them, of unit norm
    nodes: int = eqx.field(static=True)

    def __call__(self, halo: Halo, weights: Array) -> Array:
        """(P,) for the ``weights`` (C,) of its parts."""
        pairs = zip(halo.parts(), self.fixed, strict=True)
        parts = [project_part(self.basis, part, self.nodes) if known is None else known for (_, part), known in pairs]
        whole = sum(weight * part for weight, part in zip(weights, parts, strict=True))
        harmonic = self.basis.layout.harmonic
        overlaps = jax.ops.segment_sum(self.basis.unit_weights * self.edge * whole, harmonic, harmonic.max() + 1)
        return self.kept * whole + self.edge * overlaps[harmonic]

    def for_steering(self) -> "Projection":
        """The same on a coarser grid."""
        return dataclasses.replace(self, nodes=self.nodes - _WEIGHING + _STEERING)

    def coarsened(self) -> "Projection":
        """The same without the finest fifth of the wavenumbers. What that changes bounds what the basis misses."""
        layout, weights = self.basis.layout, self.basis.unit_weights
        fine = layout.wavenumbers > _COARSE * layout.x_max
        # An edge mode is what the other modes leave of v^l.
        r, dr = gauss(len(layout.tables.profile), 0.0, 1.0)
        profiles = np.polynomial.chebyshev.chebval(r, layout.tables.profile)[layout.slot, layout.labels[:, 1]]
        edge = fine * (profiles * r ** (layout.labels[:, 1:2] + 2) @ dr)
        edge /= np.sqrt(np.bincount(layout.harmonic, weights * edge**2))[layout.harmonic]
        return dataclasses.replace(self, kept=jax.device_put(1.0 - fine), edge=jax.device_put(edge))


def projection(model: Model, parameters: ParameterSet, x_max: int) -> Projection | None:
    """For the model's halo, if it is made of formulas and its escape speed has a bound."""
    parts = [part for _, part in model.halo.parts()]
    escapes = [spec.high for name, spec in parameters.by_name.items() if name.endswith("v_esc")]
    v_esc = max(map(float, [model.halo.v_esc, *escapes]))
    if not (np.isfinite(v_esc) and all(isinstance(part, FormulaHalo) for part in parts)):
        return None
    basis, nodes = Basis(v_esc, x_max, edge=True), x_max + _WEIGHING
    moved = [part for _, part in model.with_values(parameters.nominal()).halo.parts()]
    fixed = [
        _project_once(basis, part, nodes) if _same_leaves(part, other) else None
        for part, other in zip(parts, moved, strict=True)
    ]
    kept, edge = jax.device_put((np.ones(basis.size), np.zeros(basis.size)))
    return Projection(basis, tuple(fixed), kept, edge, nodes)


def _same_leaves(first: Halo, second: Halo) -> bool:
    """Setting a parameter replaces its leaf with another array."""
    return all(a is b for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True))
