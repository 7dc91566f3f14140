"""The continuous basis Psi^u_lm, and Fourier transforms.

A Radon transform is a Legendre series in a = w / v_esc, and the Fourier transform of P_k(a) is 2 i^-k j_k(u v_esc). The
slice theorem then gives every transform here at any u. The paper's closed form for a mode is 0/0 at u = u_ln; this
has no special point but the origin.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial.legendre import legvander

from fbjax import _checks
from fbjax._numerics.blocks import map_blocks
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.basis.distribution import Halo, warn_if_unresolved
from fbjax.basis.grid import BallGrid
from fbjax.basis.harmonics import degrees, harmonics
from fbjax.basis.kernels import MAX_INDEX

_SMALL = 1e-4  # below this u v, a second-order Taylor series stands in for a direction that is undefined at 0


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def spherical_bessel(l_max: int, x: Array) -> Array:
    """j_0 ... j_l_max at x >= 0, (..., l_max + 1): by the upward recurrence while l <= x, and by ratios above."""
    top = l_max + 12 + int(8 * l_max ** (1 / 3))

    def down(ratio: Array, l: Array) -> tuple[Array, Array]:
        ratio = jnp.where(l > x, x / (2 * l + 1 - x * ratio), 0.0)  # j_l / j_(l-1)
        return ratio, ratio

    def up(pair: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (before, now), (l, ratio) = pair, step
        return (now, jnp.where(l > x, ratio * now, (2 * l - 1) / safe * now - before)), now

    safe, l = jnp.maximum(x, 1.0), jnp.arange(1.0, top)
    ratios = jax.lax.scan(down, jnp.zeros_like(x), l, reverse=True)[1]
    first = jnp.cos(x) / safe, jnp.where(x > 0, jnp.sin(x) / x, 1.0)
    return jnp.moveaxis(jax.lax.scan(up, first, (l[: l_max + 1], ratios[: l_max + 1]))[1], 0, -1)


@spherical_bessel.defjvp
def _spherical_bessel_jvp(l_max: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    j, l = spherical_bessel(l_max + 1, primals[0]), np.arange(l_max + 1)
    return j[..., :-1], tangents[0][..., None] * (l * j[..., l - 1] - (l + 1) * j[..., 1:]) / (2 * l + 1)


def continuous_functions(u: ArrayLike, v: ArrayLike, l_max: int) -> Array:
    """Psi^u_lm(v) = 4 pi j_l(u v) S_lm, (..., H), for ``u`` (...) in s/km and ``v`` (..., 3) in km/s.

    There are H = (``l_max`` + 1)^2 harmonics, with S_lm at index l^2 + l + m.
    """
    u, v = _checks.non_negative(u, "u", "s/km"), _checks.vectors(v, "v")
    return _functions(u, v, _checks.integer(l_max, "l_max", 0, MAX_INDEX))


def continuous_coefficients(halo: Halo, u: ArrayLike, l_max: int) -> Array:
    """g^u_lm, the integral of g Psi^u_lm, (..., H), for ``u`` (...) in s/km. At u = u_ln it is g^n_lm / c_ln.

    There are H = (``l_max`` + 1)^2 harmonics, with S_lm at index l^2 + l + m.
    """
    warn_if_unresolved(halo, "a continuous coefficient")
    return _coefficients(halo, _checks.non_negative(u, "u", "s/km"), _checks.integer(l_max, "l_max", 0, MAX_INDEX))


def fourier_transform(halo: Halo, u: ArrayLike) -> Array:
    """The integral of g(v) exp(-i u.v), complex (...), for u (..., 3) in s/km."""
    warn_if_unresolved(halo, "the Fourier transform")
    return _fourier_transform(halo, _checks.vectors(u, "u", "s/km"))


@partial(jax.jit, static_argnums=2)
def _functions(u: Array, v: Array, l_max: int) -> Array:
    x, l = u[..., None] * v, degrees(l_max)
    square = (x * x).sum(-1, keepdims=True)
    small = square < _SMALL**2
    radius = jnp.sqrt(jnp.where(small, _SMALL**2, square))
    bend = 1 - jnp.where(small, square - _SMALL**2, 0.0) / (4 * l + 6)
    return 4 * np.pi * spherical_bessel(l_max, radius[..., 0])[..., l] * bend * harmonics(l_max, x / radius)


def _legendre_moments(halo: Halo, directions: Array | np.ndarray) -> Array:
    """2 k + 1 times the integral of ghat(w, q) P_k(w / v_esc) over w, (B, K), for directions (B, 3)."""
    count = 2 * halo.order + 16
    a, weights = gauss(count)
    matrix = weights[:, None] * legvander(a, count - 1) * (2 * np.arange(count) + 1)
    return halo.v_esc * jnp.matmul(halo.radon(halo.v_esc * a, directions[:, None]), matrix, precision="highest")


@partial(jax.jit, static_argnums=2)
def _coefficients(halo: Halo, u: Array, l_max: int) -> Array:
    def of_part(part: Halo) -> Array:
        directions, weights = sphere(degree := l_max + 2 * part.order + 8)
        moments = map_blocks(partial(_legendre_moments, part), (jnp.asarray(directions),), 128).T
        moments = BallGrid(len(moments), degree).analyze(moments * weights, l_max)
        phase = np.array([1, 0, -1, 0])[(degrees(l_max) - np.arange(len(moments))[:, None]) % 4]  # i^(l - k)
        return jnp.matmul(spherical_bessel(len(moments) - 1, u * part.v_esc), phase * moments, precision="highest")

    return jnp.stack([weight * of_part(part) for weight, part in halo.parts()]).sum(0)


def _near_origin(halo: Halo, y: Array) -> Array:
    """The Fourier transform to second order in y = u v_esc, from the moments of g."""
    q, weights = sphere(4)
    zeroth, first, second = _legendre_moments(halo, q).T[:3] * weights / (4 * np.pi)
    along, square = (y[..., None, :] * q).sum(-1), (y * y).sum(-1)
    isotropic = zeroth.sum() * (1 - square / 6) + second.sum() * square / 10
    return isotropic - (1j * first * along + second * along**2 / 2).sum(-1)


@jax.jit
def _fourier_transform(halo: Halo, u: Array) -> Array:
    def block(part: Halo, y: Array) -> Array:
        small = (y * y).sum(-1) < _SMALL**2
        safe = jnp.where(small[:, None], 1.0, y)
        length = jnp.linalg.norm(safe, axis=-1)
        moments = _legendre_moments(part, safe / length[:, None])
        phase = np.array([1, -1j, -1, 1j])[np.arange(moments.shape[1]) % 4]
        return (phase * moments * spherical_bessel(moments.shape[1] - 1, length)).sum(-1)

    def of_part(part: Halo) -> Array:
        y = u.reshape(-1, 3) * part.v_esc
        small = (y * y).sum(-1) < _SMALL**2
        return jnp.where(small, _near_origin(part, y), map_blocks(partial(block, part), (y,), 128))

    return jnp.stack([weight * of_part(part) for weight, part in halo.parts()]).sum(0).reshape(u.shape[:-1])
