"""A halo tabulated on a Cartesian grid of velocities."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import map_points
from fbjax._numerics.quadrature import frame, gauss, sphere
from fbjax.basis.distribution import disc_rule, plane_coordinates, transverse_rows
from fbjax.halo.base import LEAST_ACCEPTANCE, FormulaHalo, draw_inside
from fbjax.halo.grid_cells import disc_axes, spread_over_cells


class GridHalo(FormulaHalo):
    """The trilinear interpolation of ``values`` (nx, ny, nz), cut at ``v_esc`` and scaled to unit norm.

    ``axes`` are the three evenly spaced, rising arrays of the nodes' (or bin centres') Galactic velocities, in km/s.
    g falls to zero over one step beyond the outermost nodes. Its integrals are quadratures of a function with kinks,
    whose error falls about as the square of ``order``. Only `transverse_radon` goes cell by cell, which is exact and
    slower. The norm is fixed here, so vary a grid by building it anew.
    """

    values: Array
    origin: Array
    step: Array
    v_esc: Array
    order: int = eqx.field(static=True, default=32)

    def __init__(self, axes: Sequence[ArrayLike], values: ArrayLike, v_esc: ArrayLike = 544.0, *, order: int = 32):
        nodes = _even_axes(axes)
        table = _checks.non_negative(values, "the grid's values", shape=tuple(len(axis) for axis in nodes))
        self.origin = jnp.asarray([axis[0] for axis in nodes])
        self.step = jnp.asarray([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in nodes])
        self.v_esc = _checks.positive(v_esc, "v_esc", "km/s", ())
        self.order = _checks.integer(order, "order", 4, 1024)
        self.values, bound = _normalized(table, self.origin, self.step, self.v_esc)
        what = "the share of the grid's mass that is slower than v_esc"
        _checks.require(bound, what, lambda x: x >= LEAST_ACCEPTANCE, f"at least {LEAST_ACCEPTANCE}")
        if _checks.is_concrete(nodes, table, self.v_esc):
            _warn_if_cropped(nodes, np.asarray(table), float(self.v_esc))

    @property
    def axes(self) -> tuple[Array, ...]:
        """The nodes' velocities along x, y and z, km/s."""
        return tuple(self.origin[i] + self.step[i] * np.arange(size) for i, size in enumerate(self.values.shape))

    def _density(self, v: Array) -> Array:
        value = _interpolate(self.values, (v - self.origin) / self.step)
        return jnp.where(jnp.sum(v**2, axis=-1) < self.v_esc**2, value, 0.0)

    def _radon(self, w: Array, direction: Array) -> Array:
        disc, areas = disc_rule(self.order)

        def block(w: Array, q: Array) -> Array:
            square = self.v_esc**2 - w**2
            radius = jnp.sqrt(jnp.where(square > 0, square, 1.0))
            offsets = jnp.einsum("pi,bij->bpj", disc, frame(q)[:, :2], precision="highest")
            v = (w[:, None] * q)[:, None] + radius[:, None, None] * offsets
            values = _interpolate(self.values, (v - self.origin) / self.step)
            return jnp.where(square > 0, square * jnp.sum(areas * values, axis=-1), 0.0)

        return map_points(block, w, direction, 16)

    def _transverse_radon(self, v_min: Array, direction: Array, v_lab: Array) -> Array:
        shape, rows = transverse_rows(v_min, direction, v_lab)
        return jax.lax.map(jax.checkpoint(lambda row: self._over_cells(*row)), rows).reshape(shape)

    def _over_cells(self, v_min: Array, direction: Array, v_lab: Array) -> Array:
        """The transverse Radon transform on one plane."""
        w = plane_coordinates(v_min, direction, v_lab)[0]
        square = (self.v_esc - w) * (self.v_esc + w)
        radius = jnp.sqrt(jnp.where(square > 0, square, 1.0))
        order, axes = disc_axes(direction, self.step)
        centre = (w * direction - self.origin) / self.step
        spans = radius * axes / self.step[:, None]
        lab = jnp.matmul(v_lab, axes, precision="highest") / radius
        return jnp.where(square > 0, square**2 * spread_over_cells(self.values, lab, centre, spans, order), 0.0)

    def _sample(self, key: Array, n: int) -> Array:
        # The interpolant is a sum of tents, one on each node, and a tent is the difference of two uniform numbers.
        def propose(key: Array) -> Array:
            first, second = jax.random.split(key)
            node = jax.random.choice(first, self.values.size, (n,), p=self.values.ravel())
            up, down = jax.random.uniform(second, (2, n, 3))
            return self.origin + self.step * (jnp.stack(jnp.unravel_index(node, self.values.shape), -1) + up - down)

        return draw_inside(key, n, self.v_esc, propose)


def _interpolate(values: Array, index: Array) -> Array:
    return map_coordinates(values, list(jnp.moveaxis(index, -1, 0)), order=1, mode="constant")


@jax.jit
def _normalized(values: Array, origin: Array, step: Array, v_esc: Array) -> tuple[Array, Array]:
    """The values at unit norm inside the ball, and the share of their mass that lies there."""
    values = values / jnp.where(values.max() > 0, values.max(), 1.0)
    directions, areas = sphere(191)

    def shell(radius: Array) -> Array:
        return radius**2 * jnp.sum(areas * _interpolate(values, (radius * directions - origin) / step))

    radii, weights = gauss(96, 0.0, v_esc)
    norm = jnp.sum(weights * jax.lax.map(jax.checkpoint(shell), radii))
    return values / norm, norm / (jnp.maximum(values.sum(), 1.0) * step.prod())


def _even_axes(axes: Sequence[ArrayLike]) -> list[Any]:
    """The axes, checked: as NumPy arrays unless they are traced."""
    if len(axes) != 3:
        raise ValueError(f"axes must be three arrays of velocities, for x, y and z, got {len(axes)}")
    nodes: list[Any] = [_checks.finite(axis, f"axes[{i}]", "km/s") for i, axis in enumerate(axes)]
    for i, axis in enumerate(nodes):
        if axis.ndim != 1 or len(axis) < 2:
            raise ValueError(f"axes[{i}] must be a list of at least 2 velocities, got shape {axis.shape}")
        if not _checks.is_concrete(axis):
            continue
        nodes[i] = np.asarray(axis)
        steps = np.diff(nodes[i])
        if steps.min() <= 0 or np.ptp(steps) > 1e-3 * steps.max():
            raise ValueError(f"axes[{i}] must rise in even steps, got steps from {steps.min():g} to {steps.max():g}")
    return nodes


def _warn_if_cropped(nodes: list[np.ndarray], values: np.ndarray, v_esc: float) -> None:
    for i, axis in enumerate(nodes):
        for end in (0, -1):
            height = values.take(end, axis=i).max() / values.max()
            if abs(axis[end]) + axis[1] - axis[0] < v_esc and height > 1e-3:
                message = (
                    f"the grid ends at v_{'xyz'[i]} = {axis[end]:g} km/s, inside v_esc = {v_esc:g} km/s, where g is "
                    f"still {height:.2g} of its peak; it is taken as zero beyond"
                )
                _checks.warn(message)
                return
