"""The two inversions that need the second derivative of the Radon transform, which JAX takes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import map_blocks
from fbjax._numerics.polynomials import chebyshev_nodes, chebyshev_rows
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.basis import lab
from fbjax.basis.harmonics import degrees, legendre
from fbjax.basis.inverse import galactic_radon
from fbjax.basis.kernels import MAX_INDEX


def _second_derivative(function: Callable[[Array], Array], w: Array) -> Array:
    """Of a function whose every output depends on one element of w."""

    def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda w: jax.jvp(function, (w,), (jnp.ones_like(w),))[1]

    try:
        return slope(slope(function))(w)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError("radon must be written with jax.numpy, for its second derivative to be taken") from error


def invert_laplacian(radon: lab.Radon, v: ArrayLike, *, order: int = 48) -> Array:
    """f(v) = -1 / (8 pi^2) x the integral of fhat''(v.q, q) over directions, in (km/s)^-3, for v (..., 3) in km/s.

    ``radon(w, direction)`` is a JAX function, asked only for w >= 0, and f is in its frame. A sharp cut does no harm
    inside the halo; beyond it the result is not zero, since it lacks the kink's share. ``order`` is as for a halo.
    """
    v = _checks.vectors(v, "v")
    directions, areas = sphere(2 * _checks.integer(order, "order", 1, 1024) + 9)
    # fhat(-w, -q) = fhat(w, q), and the rule is symmetric, so half of it will do.
    shares = 1.0 * (directions[:, 2] > 1e-12) + 1.0 * (directions[:, 2] > -1e-12)
    q, weights = jnp.asarray(directions[shares > 0]), (areas * shares)[shares > 0]
    signed = galactic_radon(radon, jnp.zeros(3))

    def block(v: Array) -> Array:
        curvature = _second_derivative(lambda w: signed(w, q), (v[:, None] * q).sum(-1))
        return -(weights * curvature).sum(-1) / (8 * jnp.pi**2)

    values = jax.jit(lambda v: map_blocks(block, (v.reshape(-1, 3),), 4).reshape(v.shape[:-1]))(v)
    return _checks.finite(values, "the second derivative of radon(w, direction)")


def invert_gondolo(
    radon: lab.Radon, speed: ArrayLike, l_max: int, v_lab: ArrayLike, v_esc: ArrayLike, *, order: int = 48
) -> Array:
    """f_lm(v) = -1 / (2 pi v) x the integral of P_l(w / v) fhat_lm''(w) from 0 to v, as (..., H), in (km/s)^-3.

    These are the harmonic coefficients of the lab-frame distribution at ``speed`` (...) in km/s. There are H =
    (``l_max`` + 1)^2, with S_lm at index l^2 + l + m. ``radon(w, direction)`` is a lab-frame JAX function, asked only
    for w >= 0. ``v_lab`` (3,) and ``v_esc``, in km/s, say where it has its kink, at which the quadratures end.
    ``order`` is as for a halo.
    """
    speed = _checks.non_negative(speed, "speed", "km/s")
    v_lab, v_esc = _checks.finite(v_lab, "v_lab", "km/s", (3,)), _checks.positive(v_esc, "v_esc", "km/s", ())
    l_max, order = _checks.integer(l_max, "l_max", 0, MAX_INDEX), _checks.integer(order, "order", 1, 1024)
    nodes, fit = chebyshev_nodes(3 * order // 2 + l_max + 12)

    def curvature(w: Array) -> Array:
        return _second_derivative(lambda w: lab.wind_moments(radon, w, v_lab, v_esc, l_max, order), w)

    @jax.jit
    def invert(speed: Array) -> Array:
        # The second derivative is interpolated once on each smooth panel, however many speeds there are.
        low, high = lab.panels(v_lab, v_esc)
        w = low[:, None] + (high - low)[:, None] * (nodes + 1) / 2
        series = jnp.matmul(fit, map_blocks(curvature, (w.ravel(),), 4).reshape(*w.shape, -1), precision="highest")
        moments = jax.lax.map(lambda v: _gondolo_integral(series, low, high, v, l_max), speed.ravel())
        return lab.to_galactic_axes(moments, v_lab).reshape(*speed.shape, (l_max + 1) ** 2)

    return _checks.finite(invert(speed), "the second derivative of radon(w, direction)")


def _gondolo_integral(series: Array, low: Array, high: Array, v: Array, l_max: int) -> Array:
    """Gondolo's integral at one speed, from Chebyshev series (2, K, H) of fhat_lm'' on two panels."""
    count, v = series.shape[1], jnp.where(v > 1e-12, v, v + 1e-12)
    t, weights = gauss((count + l_max) // 2 + 1, jnp.minimum(low / v, 1.0), jnp.minimum(high / v, 1.0))
    position = 2 * (t * v - low[:, None]) / jnp.maximum(high - low, 1e-30)[:, None] - 1
    values = jnp.einsum("kpt,pkh->pth", chebyshev_rows(count, jnp.clip(position, -1, 1)), series, precision="highest")
    return -(weights[..., None] * legendre(l_max, t)[..., degrees(l_max)] * values).sum((0, 1)) / (2 * jnp.pi)
