"""The Fourier-Laguerre transform of Leistedt and McEwen (arXiv:1205.0792, arXiv:1308.5480), and g^u_lm from it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import roots_genlaguerre

from fbjax import _checks
from fbjax._numerics.blocks import map_blocks
from fbjax._numerics.caching import cached_tables
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.basis.distribution import Halo, warn_if_unresolved
from fbjax.basis.grid import BallGrid
from fbjax.basis.harmonics import degrees, legendre

_MAX_ORDER = 127  # with twice as many nodes, exp(-x / 2) at the last is still far from underflow


class FourierLaguerre(NamedTuple):
    """What `fourier_laguerre` finds. S_lm is at index l^2 + l + m of the H harmonics."""

    coefficients: Array  #: g_plm, the integral of g K_p S_lm, (p_max + 1, H), in (km/s)^(-3/2)
    continuous: Array  #: g^u_lm, (..., H), as from `continuous_coefficients`
    error: Array  #: (..., H), how far g^u_lm moves if both band limits are doubled: rounding, if g is band-limited
    scale: Array  #: km/s


def fourier_laguerre(
    halo: Halo | Callable[[Array], ArrayLike], u: ArrayLike, l_max: int, p_max: int, scale: ArrayLike | None = None
) -> FourierLaguerre:
    """The coefficients of g in the functions K_p(v) S_lm, by Gauss-Laguerre quadrature, and g^u_lm from them.

    K_p(v) = sqrt(p! / ((p + 2)! scale^3)) exp(-x / 2) L_p^(2)(x), with x = v / scale. Both results are exact if g is
    band-limited: a sum of these functions up to ``p_max`` and ``l_max``. Otherwise higher orders alias into those, and
    the result's ``error`` gives the order of magnitude. No halo with a sharp cut is band-limited: the standard halo's
    g^u_lm are off by 1% of the largest at ``p_max`` = 31, and improve only slowly. Use `continuous_coefficients` there.

    Args:
        halo: a halo, or a function from velocities (..., 3) in km/s to g (...) in (km/s)^-3.
        u: (...), in s/km.
        l_max: the angular band limit.
        p_max: the radial band limit, at most 127.
        scale: in km/s. A function needs it. For a halo, the default puts the outermost node at ``v_esc``.

    Example:
        >>> import fbjax as fb
        >>> found = fb.fourier_laguerre(fb.StandardHalo(100.0), 0.01, l_max=0, p_max=63)
        >>> print(found.continuous.round(6), found.error < 1e-9)
        [2.760777] [ True]
    """
    _checks.require_x64("the Fourier-Laguerre transform")
    u = _checks.non_negative(u, "u", "s/km")
    l_max = _checks.integer(l_max, "l_max", 0, _MAX_ORDER)
    count = _checks.integer(p_max, "p_max", 0, _MAX_ORDER) + 1
    if isinstance(halo, Halo):
        warn_if_unresolved(halo, "the Fourier-Laguerre transform")
        function, band = halo.density, max(l_max, halo.order + 8)
        scale = halo.v_esc / _radial_rule(count)[0][-1] if scale is None else scale
    elif not callable(halo):
        raise TypeError(f"fourier_laguerre needs a halo or a function of velocities, got {halo!r:.80}")
    elif scale is None:
        raise ValueError("a function of velocities needs a scale, in km/s")
    else:
        function, band = halo, l_max  # type: ignore[assignment]
    scale = _checks.positive(scale, "scale", "km/s", ())

    def transform(count: int, degree: int) -> tuple[Array, Array]:
        directions = sphere(degree)[0]
        _checks.require_memory(64.0 * count * len(directions), "the Fourier-Laguerre grid", "lower l_max or p_max")
        points = scale * (_radial_rule(count)[0][:, None, None] * directions)
        values = _checks.finite(function(points), "the function's values", shape=points.shape[:-1])
        return _transform(values, u, scale, l_max, degree)

    coefficients, continuous = transform(count, l_max + band)
    finer = transform(2 * count, l_max + 2 * band + 2)[1]
    return FourierLaguerre(coefficients, continuous, jnp.abs(finer - continuous), scale)


@cached_tables
def _radial_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes x, and the matrix (p, x) of weight times K_p, for a scale of 1."""
    x = roots_genlaguerre(count, 2)[0]
    rows = [np.zeros(count), np.exp(-x / 2) / np.sqrt(2)]
    for p in range(count - 1):
        rows.append(((2 * p + 3 - x) * rows[-1] - np.sqrt(p * (p + 2)) * rows[-2]) / np.sqrt((p + 1) * (p + 3)))
    functions = np.array(rows[1:])
    return x, functions / (functions**2).sum(0)  # Christoffel's form of the weights, which cannot overflow


def bessel_overlaps(count: int, l_max: int, k: Array) -> Array:
    """The integrals of x^2 K_p(x) j_l(k x) for a scale of 1, (B, count, l_max + 1), at k (B,).

    Their closed sum over the powers in L_p alternates, and loses half a digit with each order. But j_l is the Fourier
    transform of P_l, and that of x^2 K_p is 8 (-1)^p sqrt((p + 1) (p + 2)) cos^3(a) exp(i (2 p + 3) a), where
    tan(a) = 2 k mu. That leaves an integral over mu in which nothing is large.
    """
    # The nodes crowd towards mu = 0 as the integrand does. The result does not depend on where they lie.
    stretch = jax.lax.stop_gradient(jnp.arcsinh(2 * k + 1e-3))[:, None]
    nodes, weights = (x[None] for x in gauss(3 * count + 2 * l_max + 48, 0.0, 1.0))
    mu = jnp.sinh(stretch * nodes) / jnp.sinh(stretch)
    angle = jnp.arctan(2 * k[:, None] * mu)
    weights = weights * stretch * jnp.cosh(stretch * nodes) / jnp.sinh(stretch) * jnp.cos(angle) ** 3
    p, l = np.ogrid[:count, : l_max + 1]
    waves = jnp.exp(1j * (2 * p[None] + 3) * angle[:, None])
    integrals = jnp.matmul(waves, (weights[..., None] * legendre(l_max, mu)).astype(waves.dtype))
    factors = 8 * (-1.0) ** p * np.sqrt((p + 1) * (p + 2)) * np.array([1, -1j, -1, 1j])[l % 4]
    return (factors[None] * integrals).real


@partial(jax.jit, static_argnums=(3, 4))
def _transform(values: Array, u: Array, scale: Array, l_max: int, degree: int) -> tuple[Array, Array]:
    count = len(values)
    shells = BallGrid(count, degree).analyze(values * sphere(degree)[1][None], l_max)
    coefficients = scale**1.5 * jnp.matmul(_radial_rule(count)[1], shells)

    def block(k: Array) -> Array:
        return (bessel_overlaps(count, l_max, k)[..., degrees(l_max)] * coefficients[None]).sum(1)

    continuous = 4 * np.pi * scale**1.5 * map_blocks(block, (scale * u.ravel(),), 16)
    return coefficients, continuous.reshape(*u.shape, shells.shape[1])
