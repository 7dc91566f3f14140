"""A smooth halo's coefficients, by a product rule over the part of the ball that holds it. It is quick under jit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import sph_legendre_p_all

from fbjax._numerics.caching import cached_tables
from fbjax._numerics.quadrature import gauss
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.halo.gaussian import GaussianHalo, log_bell


def _window(halo: Halo) -> tuple[Array, Array, Array]:
    """The ranges (2,) of speed, of the polar angle and of the azimuth, on Galactic axes, that hold the halo."""
    if (core := halo.core()) is None:
        return jnp.stack([0.0, halo.v_esc]), jnp.array([0.0, np.pi]), jnp.array([-np.pi, np.pi])
    x, y, z = core.centre
    across = jnp.hypot(x, y)
    speed = jnp.hypot(across, z)
    sides = np.array([-1.0, 1.0])
    radius = core.radius
    if type(halo) is GaussianHalo:  # if its mean is unbound, it is the part of its tail that lies inside
        unbound = core.centre * (1 - halo.v_esc / jnp.maximum(speed, halo.v_esc))
        radius = jnp.sqrt(radius**2 + jax.lax.stop_gradient(((unbound * halo.widths.max() / halo.widths) ** 2).sum()))

    def seen_from(distance: Array) -> Array:
        return jnp.where(radius < distance, jnp.arcsin(radius / jnp.maximum(distance, radius)), np.pi)

    return (
        jnp.clip(speed + sides * radius, 0.0, halo.v_esc),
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
    if gaussian:
        exponent = log_bell(halo, x, y, z)  # type: ignore[arg-type]
        values = jnp.exp(exponent - jax.lax.stop_gradient(exponent).max())  # a far tail would underflow
    else:
        values = halo.density(jnp.stack(jnp.broadcast_arrays(x, y, z), axis=-1))

    with jax.default_matmul_precision("highest"):
        rings = jnp.einsum("rtp,mp->mrt", values.astype(dtype), in_phi) * volumes
        shells = jnp.einsum("mrt,mlt->lmr", rings, _polar_series(top).astype(dtype) @ in_theta)
        sums = jnp.einsum("lmr,rnl->nlm", shells, jnp.tensordot(chebyshev, table.astype(dtype), (0, 0)))
    _, l, m = basis.modes.T
    coefficients = sums[basis.layout.slot, l, m + top]
    return (coefficients / rings[top].sum() if gaussian else coefficients).astype(float)
