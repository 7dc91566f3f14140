"""A parametric halo by its coefficients in a basis, so that a sampler needs no new rates when its shape changes.

A resolution hides the fine modes. So through such a response even a stream is well described by a finite basis, whose
columns are stored. Each step then costs one projection, on a grid that follows the stream.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import sph_legendre_p_all

from fbjax._numerics.caching import cached_tables
from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.quadrature import gauss
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.halo.base import FormulaHalo
from fbjax.halo.gaussian import GaussianHalo, bell
from fbjax.inference.parameters import Model, ParameterSet

_COARSE = 0.8  # of the basis's x_max
_SPARE_NODES = 24  # along each axis of the grid, beyond x_max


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


@cached_tables
def _polar_series(l_max: int) -> np.ndarray:
    """(m, l, k): the part of S_lm that depends on theta, in the `_waves` of theta."""
    theta = 2 * np.pi * (np.arange(2 * l_max + 1) + 0.25) / (2 * l_max + 1)
    m, l = np.ogrid[-l_max : l_max + 1, : l_max + 1]
    # Beyond pi a function of odd m changes its sign, with the sine of theta.
    values = sph_legendre_p_all(l_max, l_max, np.arccos(np.cos(theta)))[0][l, m] * np.sign(np.sin(theta)) ** (
        m[..., None] % 2
    )
    return np.where(m == 0, 1, np.sqrt(2))[..., None] * values @ np.linalg.inv(_waves(l_max, theta, np))


def _waves(top: int, angle: Any, xp: Any = jnp) -> Any:
    """sin(m angle) for m < 0 and cos(m angle) for the rest, (2 top + 1, n). Unlike a recurrence, it is no loop."""
    m = np.arange(-top, top + 1)[:, None]
    return xp.cos(m * angle - (m < 0) * np.pi / 2)


def project_part(basis: Basis, halo: Halo, nodes: int, dtype: Any = float) -> Array:
    """The coefficients (P,) of one smooth part, by a product rule of about ``nodes`` along each axis of its window."""
    speeds, polar, turn = _window(halo)
    r, dr = gauss(nodes, *speeds)
    t, dt = gauss(nodes, jnp.cos(polar[1]), jnp.cos(polar[0]))
    count = 3 * nodes // 2  # equal steps suit both a whole turn and a range that ends in tails
    phi = turn[0] + (turn[1] - turn[0]) * (np.arange(count) + 0.5) / count
    volumes = jnp.outer(dr * r**2, dt) * (turn[1] - turn[0]) / count

    table, top = basis.layout.tables.profile, basis.l_max
    chebyshev = jnp.cos(np.arange(len(table))[:, None] * jnp.arccos(r / basis.v_esc))
    factors: tuple[Array, ...] = r, t, jnp.sqrt(1 - t * t + 1e-30), jnp.cos(phi), jnp.sin(phi), volumes, chebyshev
    factors += _waves(top, jnp.arccos(t)), _waves(top, phi)
    # Without the barrier XLA takes each sine anew at every point of the grid.
    r, t, sine, cos_phi, sin_phi, volumes, chebyshev, in_theta, in_phi = jax.lax.optimization_barrier(
        [factor.astype(dtype) for factor in factors]
    )
    rho = jnp.outer(r, sine)[..., None]
    x, y, z = rho * cos_phi, rho * sin_phi, jnp.outer(r, t)[..., None]
    halo = jax.tree.map(lambda leaf: leaf.astype(dtype), halo)
    gaussian = type(halo) is GaussianHalo  # whose own norm would cost more than all the rest
    values = bell(halo, x, y, z) if gaussian else halo.density(jnp.stack(jnp.broadcast_arrays(x, y, z), axis=-1))  # type: ignore[arg-type]

    with jax.default_matmul_precision("highest"):
        rings = jnp.einsum("rtp,mp->mrt", values.astype(dtype), in_phi) * volumes
        shells = jnp.einsum("mrt,mlt->lmr", rings, _polar_series(top).astype(dtype) @ in_theta)
        sums = jnp.einsum("lmr,rnl->nlm", shells, jnp.tensordot(chebyshev, table.astype(dtype), (0, 0)))
    _, l, m = basis.modes.T
    coefficients = sums[basis.layout.slot, l, m + top]
    return (coefficients / rings[top].sum() if gaussian else coefficients).astype(float)


_project_once = brief_jit(project_part, static_argnums=2)


class Projection(eqx.Module):
    """From a halo to its coefficients in ``basis``. Those of a part that no parameter changes are kept."""

    basis: Basis
    fixed: tuple[Array | None, ...]
    kept: Array  # (P,) 1, or 0 for a mode that is left out
    edge: Array  # (P,) on those modes, the coefficients of the edge modes that stand in for them, of unit norm
    nodes: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True, default=float)

    def __call__(self, halo: Halo, weights: Array) -> Array:
        """(P,) for the ``weights`` (C,) of its parts."""
        pairs = zip(halo.parts(), self.fixed, strict=True)
        parts = [
            project_part(self.basis, part, self.nodes, self.dtype) if known is None else known
            for (_, part), known in pairs
        ]
        whole = sum(weight * part for weight, part in zip(weights, parts, strict=True))
        harmonic = self.basis.layout.harmonic
        overlaps = jax.ops.segment_sum(self.basis.unit_weights * self.edge * whole, harmonic, harmonic.max() + 1)
        return self.kept * whole + self.edge * overlaps[harmonic]

    def for_steering(self) -> "Projection":
        """The same on a coarser grid, in single precision."""
        return dataclasses.replace(self, nodes=self.nodes - _SPARE_NODES, dtype=np.float32)

    def coarsened(self) -> "Projection":
        """The same without the finest fifth of the wavenumbers. That change estimates what the basis misses."""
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
    basis, nodes = Basis(v_esc, x_max, edge=True), x_max + _SPARE_NODES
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
