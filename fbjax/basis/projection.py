"""Coefficients g^n_lm, the integrals of g Psi, from a density or from particles."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from fbjax._numerics.blocks import sum_blocks
from fbjax._numerics.quadrature import gauss
from fbjax.basis import lab
from fbjax.basis.distribution import Core, Halo, grid_densities
from fbjax.basis.functions import ModeFunctions
from fbjax.basis.grid import BallGrid
from fbjax.basis.harmonics import degrees, legendre


def projection_grid(basis: ModeFunctions, order: int) -> BallGrid:
    return BallGrid(BallGrid.resolving(basis.x_max + 2 * order).shells, basis.l_max + 3 * order // 2 + 8)


@jax.jit
def project_values(basis: ModeFunctions, grid: BallGrid, radius: Array, values: Array) -> Array:
    """Coefficients of the density with ``values`` on ``grid`` scaled to ``radius``, and zero beyond."""
    shells = grid.analyze(values * grid.weights * radius**3, basis.l_max)
    return basis.unpad(_radial_sum(basis, radius * grid.radii, shells))


def _radial_sum(basis: ModeFunctions, speeds: Array, shells: Array) -> Array:
    return (basis.profiles(speeds)[..., degrees(basis.l_max)] * shells[:, None]).sum(0)


@eqx.filter_jit
def _project_core(basis: ModeFunctions, halo: Halo, core: Core, order: int) -> Array:
    """The rule covers only the cone in which the core is seen, and the shells that meet it below v_esc."""
    speed, axes = lab.wind_axes(core.centre)
    grid = projection_grid(basis, order)
    r, steps = gauss(grid.shells, jnp.maximum(speed - core.radius, 0.0), jnp.minimum(speed + core.radius, halo.v_esc))
    rim = jnp.sqrt(jnp.maximum(1 - core.radius**2 / jnp.maximum(speed**2, 1e-18), 0.0))
    t, weights = gauss(grid.degree // 2 + 1, jnp.where(speed > core.radius, rim, -1.0), jnp.ones(()))
    values = halo.density(r[:, None, None, None] * lab.rings(t, axes, 0 if core.round else grid.degree))
    values = values * (steps * r**2)[:, None, None]
    if core.round:  # only m = 0 about the centre is left, and the addition theorem turns that
        shells = jnp.matmul(2 * jnp.pi * weights * values[..., 0], legendre(basis.l_max, t), precision="highest")
        return basis.combine((basis.profiles(r) * shells[:, None]).sum(0)[None], axes[2:])[0]
    shells = lab.ring_moments(values, t, weights, basis.l_max)
    return basis.unpad(lab.to_galactic_axes(_radial_sum(basis, r, shells), core.centre))


@eqx.filter_jit
def _project_ball(basis: ModeFunctions, halo: Halo, order: int) -> Array:
    grid = projection_grid(basis, order)
    return project_values(basis, grid, halo.v_esc, grid_densities(grid, halo.v_esc, halo))


def project_halo(basis: ModeFunctions, halo: Halo, order: int | None) -> Array:
    """Each part is integrated on its own ball, so that its cut is an end of the quadrature."""

    def project(part: Halo) -> Array:
        if (core := part.core()) is None:
            return _project_ball(basis, part, order or part.order)
        return _project_core(basis, part, core, order or core.order)

    weights, parts = zip(*halo.parts(), strict=True)
    return project(halo) if parts[0] is halo else _weighted_sum(weights, list(map(project, parts)))


@jax.jit
def _weighted_sum(weights: tuple[Any, ...], values: list[Array]) -> Array:
    return (jnp.stack(weights)[:, None] * jnp.stack(values)).sum(0)


@jax.jit
def project_particles(basis: ModeFunctions, velocities: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """The weighted mean of Psi inside v_esc, its standard error, and the weights inside and outside."""

    def sums(weights: Array, v: Array) -> tuple[Array, ...]:
        inside = jnp.where((v * v).sum(-1) <= basis.v_esc**2, weights, 0.0)
        psi = basis.functions(v)
        first = jnp.matmul(jnp.stack([inside, inside**2]), psi, precision="highest")
        second = jnp.matmul(inside**2, psi**2, precision="highest")
        return first, second, inside.sum(), (inside**2).sum(), (weights - inside).sum()

    scale = weights.max()  # keeps the squares of masses in grams, say, in range
    first, second, inside, squares, outside = sum_blocks(sums, weights / scale, (velocities,), 512)
    mean = first[0] / inside
    variance = jnp.maximum(second - 2 * mean * first[1] + mean**2 * squares, 0) / inside**2
    return mean, jnp.sqrt(variance), inside * scale, outside * scale
