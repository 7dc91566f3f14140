"""A parametric halo by its coefficients in a basis, so that a sampler needs no new rates when its shape changes.

A resolution hides the fine modes. So through such a response even a stream is well described by a finite basis, whose
columns are stored. Each step then costs one projection, on a grid that follows the stream.
"""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.quadrature import gauss
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.halo.base import FormulaHalo
from fbjax.halo.windowed_projection import project_part
from fbjax.inference.parameters import Model, ParameterSet

_COARSE = 0.8  # of the basis's x_max
_SPARE_NODES = 24  # along each axis of the grid, beyond x_max


_project_once = brief_jit(project_part, static_argnums=2)


class Projection(eqx.Module):
    """From a halo to its coefficients in ``basis``. Those of a part that no parameter changes are kept.

    The others are found in single precision, whose error is far below that of the basis.
    """

    basis: Basis
    fixed: tuple[Array | None, ...]
    kept: Array  # (P,) 1, or 0 for a mode that is left out
    edge: Array  # (P,) on those modes, the coefficients of the edge modes that stand in for them, of unit norm
    nodes: int = eqx.field(static=True)

    def __call__(self, halo: Halo, weights: Array) -> Array:
        """(P,) for the ``weights`` (C,) of its parts."""
        pairs = zip(halo.parts(), self.fixed, strict=True)
        parts = [
            project_part(self.basis, part, self.nodes, np.float32) if known is None else known
            for (_, part), known in pairs
        ]
        whole = sum(weight * part for weight, part in zip(weights, parts, strict=True))
        harmonic = self.basis.layout.harmonic
        overlaps = jax.ops.segment_sum(self.basis.unit_weights * self.edge * whole, harmonic, harmonic.max() + 1)
        return self.kept * whole + self.edge * overlaps[harmonic]

    def for_steering(self) -> "Projection":
        """The same on a coarser grid."""
        return dataclasses.replace(self, nodes=self.nodes - _SPARE_NODES)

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
