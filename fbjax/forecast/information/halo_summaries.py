"""Summaries of a model's halo, each for unit norm."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fbjax.basis.distribution import Halo, grid_densities
from fbjax.basis.grid import BallGrid


def _moments(halo: Halo) -> tuple[Array, Array, Array]:
    """The norm, and the means of v and of its squared components, (3,) each."""
    sums = jnp.zeros(7)
    for weight, part in halo.parts():
        grid = BallGrid.resolving(2 * part.order)
        mass = weight * part.v_esc**3 * grid.weights * grid_densities(grid, part.v_esc, part)
        v = part.v_esc * grid.points
        sums += jnp.einsum("rq,rqi->i", mass, jnp.concatenate([jnp.ones_like(v[..., :1]), v, v**2], axis=-1))
    return sums[0], sums[1:4] / sums[0], sums[4:] / sums[0]


def speed_distribution(speed: Array, model: Any) -> Array:
    return model.halo.speed_distribution(speed) / _moments(model.halo)[0]


def mean_velocity(model: Any) -> Array:
    return _moments(model.halo)[1]


def anisotropy(model: Any) -> Array:
    _, mean, square = _moments(model.halo)
    radial, azimuthal, vertical = square - mean**2
    return 1 - (azimuthal + vertical) / (2 * radial)


def fraction(chosen: Array, model: Any) -> Array:
    return chosen @ model.halo.weights


def fitted_fraction(chosen: Array, templates: Array, model: Any) -> Array:
    """From the least-squares fit of the coefficients ``templates`` (K, P) to an expansion."""
    weighted = templates * model.halo.basis.weights[None]
    amounts = jnp.linalg.solve(weighted @ templates.T, weighted @ model.halo.coefficients)
    return chosen @ amounts / amounts.sum()
