"""Harmonic moments of a lab-frame Radon transform, fhat(w, q) = ghat(w + v_lab.q, q).

The cut at v_esc is a kink on a cone about v_lab, so the integrals over directions are taken about that axis, and end
on the cone. As functions of w the moments are smooth but for one point, w = |v_esc - |v_lab||.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import map_blocks
from fbjax._numerics.quadrature import frame, gauss
from fbjax.basis.distribution import Halo, cosine_limit
from fbjax.basis.harmonics import azimuthal_rows, degrees, orders, polar_rows, rotate

Radon = Callable[[Array, Array], ArrayLike]


def lab_radon(halo: Halo, v_lab: Array) -> Radon:
    """The lab-frame Radon transform of a Galactic-frame halo."""
    return lambda w, q: halo.radon(w + (q * v_lab).sum(-1), q)


def checked_radon(radon: Radon, w: Array, direction: Array) -> Array:
    """A user's transform at w (...) and directions (..., 3), refused unless finite and of that shape."""
    values = _checks.finite(radon(w, direction), "the values of radon(w, direction)")
    if values.shape != w.shape:
        raise ValueError(f"radon(w, direction) must return the shape of w, {w.shape}, got {values.shape}")
    return values


def wind_axes(v_lab: Array) -> tuple[Array, Array]:
    """|v_lab|, and axes (3, 3) as rows with the last along v_lab. At rest any axes will do."""
    moving = (v_lab**2).sum() > 1e-18
    axis = jnp.where(moving, v_lab, jnp.array([0.0, 0.0, 1.0]))
    length = jnp.linalg.norm(axis)
    return jnp.where(moving, length, 0.0), frame(axis / length)


def panels(v_lab: Array, v_esc: Array) -> tuple[Array, Array]:
    """The low and high ends, (2,) each, of the ranges of w >= 0 on which the moments are smooth."""
    speed = wind_axes(v_lab)[0]
    kink = jnp.abs(v_esc - speed)
    return jnp.stack([0.0, kink]), jnp.stack([kink, v_esc + speed])


@partial(jax.jit, static_argnums=2)
def speed_rule(v_lab: Array, v_esc: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights in w, (2 count,), for integrals of the moments over w >= 0."""
    w, weights = gauss(count, *panels(v_lab, v_esc))
    return w.ravel(), weights.ravel()


def _azimuths(degree: int) -> tuple[np.ndarray, np.ndarray]:
    phi = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    return np.cos(phi), np.sin(phi)


def _sine(t: Array) -> Array:
    return jnp.sqrt(jnp.maximum(1 - t * t, 1e-30))


def rings(t: Array, axes: Array, degree: int) -> Array:
    """Directions (..., degree + 1, 3), evenly spaced on the rings at cosines t (...) to the last of ``axes``."""
    cosine, sine = _azimuths(degree)
    across = cosine[:, None] * axes[0] + sine[:, None] * axes[1]
    return _sine(t)[..., None, None] * across + t[..., None, None] * axes[2]


@partial(jax.jit, static_argnums=3)
def _nodes(w: Array, v_lab: Array, v_esc: Array, degree: int) -> tuple[Array, Array, Array, Array]:
    speed, axes = wind_axes(v_lab)
    t, weights = gauss(degree // 2 + 8, -cosine_limit(-w, speed, v_esc), cosine_limit(w, speed, v_esc))
    q = rings(t, axes, degree)
    return jnp.broadcast_to(w[:, None, None], q.shape[:-1]), q, t, weights


def direction_rule(w: Array, v_lab: Array, v_esc: Array, degree: int) -> tuple[Array, Array]:
    """Directions (Q, 3) and weights (Q,) over the part of the sphere where fhat at one w is not zero."""
    _, q, _, weights = _nodes(w[None], v_lab, v_esc, degree)
    return q.reshape(-1, 3), jnp.repeat(weights[0], degree + 1) * 2 * np.pi / (degree + 1)


def ring_moments(values: Array, t: Array, weights: Array, l_max: int) -> Array:
    """The integrals (..., H) of values (..., T, A) on `rings` times S_lm, for a rule (T,) in the cosine."""
    count, m = values.shape[-1], np.abs(np.arange(-l_max, l_max + 1))
    waves = azimuthal_rows(l_max, *map(jnp.asarray, _azimuths(count - 1))) * 2 * np.pi / count
    sums = jnp.matmul(values, waves.T, precision="highest")
    polar = polar_rows(l_max, t, jnp.ones_like(t))[:, m] * weights * _sine(t) ** m[:, None]
    return jnp.einsum("...tm,lmt->...lm", sums, polar, precision="highest")[..., degrees(l_max), orders(l_max) + l_max]


@partial(jax.jit, static_argnums=3)
def _moments_by_row(values: Array, t: Array, weights: Array, l_max: int) -> Array:
    return jax.lax.map(lambda row: ring_moments(row[0], row[1], row[2], l_max), (values, t, weights))


def wind_moments(radon: Radon, w: Array, v_lab: Array, v_esc: Array, l_max: int, order: int) -> Array:
    """fhat_lm(w), (W, H), for w (W,), with the harmonics taken on the `wind_axes`."""
    speeds, q, t, weights = _nodes(w, v_lab, v_esc, 2 * order + l_max + 8)
    return _moments_by_row(checked_radon(radon, speeds, q), t, weights, l_max)


@jax.jit
def to_galactic_axes(moments: Array, v_lab: Array) -> Array:
    """Moments (..., H) on the `wind_axes`, turned to Galactic axes."""
    return rotate(moments, wind_axes(v_lab)[1].T)


@partial(jax.jit, static_argnums=3)
def halo_moments(halo: Halo, w: Array, v_lab: Array, l_max: int) -> Array:
    """fhat_lm(w) of a halo on Galactic axes, (..., H), for w (...) and one v_lab (3,)."""

    def block(w: Array) -> Array:
        parts = [
            weight * wind_moments(lab_radon(part, v_lab), w, v_lab, part.v_esc, l_max, part.order)
            for weight, part in halo.parts()
        ]
        return jnp.stack(parts).sum(0)

    return to_galactic_axes(map_blocks(block, (w.ravel(),), 4), v_lab).reshape(*w.shape, (l_max + 1) ** 2)
