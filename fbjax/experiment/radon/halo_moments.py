"""Harmonic moments of a halo's lab-frame Radon transform.

They come from those of its density, f_LM(u), on shells of lab-frame speed u, which cost far less than plane integrals:

    fhat_LM(w) = 2 pi x integral over u > w of u f_LM(u) P_L(w / u).
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics.quadrature import gauss
from fbjax.basis.distribution import Halo
from fbjax.basis.harmonics import azimuthal_rows, legendre
from fbjax.experiment.radon import interpolation
from fbjax.experiment.radon.moments import ROOT_FOUR_PI, Moments, Motion, cosine_count, polar_sums
from fbjax.halo.debris import DebrisFlow
from fbjax.halo.standard import StandardHalo
from fbjax.recoil.rates import Factors, direction_integral


class HaloMoments(Moments):
    """The moments of one smooth part of a halo. The columns are M."""

    isotropic: bool = eqx.field(static=True)  # if so, the table depends on the speed of the laboratory alone
    count: int = eqx.field(static=True)  # how many speeds, or how many phases of the orbit

    def __init__(self, halo: Halo, motion: Motion, degree: int):
        self.motion, self.v_esc, self.degree, self.sizes = motion, halo.v_esc, degree, _sizes(halo, degree)
        self.isotropic = _is_isotropic(halo)
        self.m_max = m_max = 0 if self.isotropic else min(degree, halo.order)
        self.count = 4 + halo.order // 8 if self.isotropic else max(5, 2 * -(-halo.order // 24) + 1)

        size = 64.0 * (degree + 1) * sum(self.sizes) * cosine_count(halo.order, degree)
        _checks.require_memory(size, f"the rate of a halo of order {halo.order}", "give the halo a lower order")

        def at(v_lab: Array) -> Array:
            shells = _shell_moments(halo, motion, v_lab, degree, m_max)
            return _radon_matrix(halo.v_esc, motion.speed(v_lab), _sizes(halo, degree), degree) @ shells

        if not motion.orbiting:
            self.table = at(motion.centre)
            return
        if self.isotropic:
            velocities = interpolation.speed_nodes(motion.centre, self.count)[:, None] * motion.reference()[2]
        else:
            velocities = motion.centre + interpolation.anchors(self.count)
        self.table = jax.lax.map(jax.checkpoint(at), velocities).swapaxes(0, 1).reshape(degree + 1, -1, 2 * m_max + 1)

    def velocity_weights(self, v_lab: Array) -> Array:
        if self.isotropic:
            return interpolation.speed_weights(self.motion.centre, v_lab, self.count)
        return interpolation.anchor_weights(v_lab - self.motion.centre, self.count)

    def over_sphere(self, columns: Array, v_lab: Array) -> Array:
        return ROOT_FOUR_PI * columns[:, self.m_max]

    def along(self, weights: Array, harmonics: Array, v_lab: Array) -> Array:
        columns = jnp.einsum("lei,lim->lem", weights, self.table)
        return jnp.einsum("lem,lmed->ed", columns, harmonics)


class Spectrum(eqx.Module):
    """Stands in for the moments of degree 0 of a halo whose mean inverse speed is exact and cheap."""

    halo: Halo
    sizes: ClassVar[interpolation.Sizes] = (1, 1)

    def spectrum(self, w: Array, weight: Factors, v_lab: Array) -> Array:
        return 2 * np.pi * jnp.sum(direction_integral(self.halo, w, weight, v_lab[:, None, None]), axis=(1, 2))


def _is_isotropic(halo: Halo) -> bool:
    return type(halo) in (StandardHalo, DebrisFlow)


def _sizes(halo: Halo, degree: int) -> interpolation.Sizes:
    inner = halo.order if _is_isotropic(halo) else max(halo.order, degree)
    return 3 * inner // 4 + 8, max(halo.order + 8, 3 * degree // 4)


def _shell_moments(halo: Halo, motion: Motion, v_lab: Array, degree: int, m_max: int) -> Array:
    """f_LM over its envelope, (L, shells, M). Each shell's rule ends where the shell leaves the Galaxy's ball."""
    speed = motion.speed(v_lab)
    u, envelope = interpolation.panel_nodes(halo.v_esc, speed, _sizes(halo, degree))
    rim = jnp.clip((halo.v_esc**2 - speed**2 - u**2) / (2 * u * speed), -1.0, 1.0)
    t, weight = gauss(cosine_count(halo.order, degree), -jnp.ones_like(rim), rim)
    count = 1 if _is_isotropic(halo) else halo.order + m_max + 8
    cosine, sine = (jnp.asarray(f(2 * np.pi * np.arange(count) / count)) for f in (np.cos, np.sin))
    x, y, z = motion.axes(v_lab)
    across, along = u[:, None] * jnp.sqrt(jnp.maximum(1 - t * t, 1e-30)), u[:, None] * t
    v = v_lab + along[..., None, None] * z + across[..., None, None] * (cosine[:, None] * x + sine[:, None] * y)
    rings = jnp.einsum("itp,mp->mit", halo.density(v), azimuthal_rows(m_max, cosine, sine))
    rings = rings * weight / envelope[:, None] * 2 * np.pi / count
    signs = np.stack([np.arange(m_max, -1, -1), np.arange(m_max, 2 * m_max + 1)])  # M <= 0 and M >= 0, by |M|
    both = polar_sums(degree, t, rings[signs]).transpose(1, 0, 3, 2)
    return jnp.concatenate([both[0, ..., :0:-1], both[1]], axis=-1)


def _radon_matrix(v_esc: Array, speed: Array, sizes: interpolation.Sizes, degree: int) -> Array:
    """(L, nodes in w, shells): from a table of f_LM to one of fhat_LM."""
    w, envelope = interpolation.panel_nodes(v_esc, speed, sizes)
    middle, end = interpolation.panel_edges(v_esc, speed)
    edges = jnp.stack([w, jnp.maximum(w, middle), jnp.full_like(w, end)], axis=1)
    u, weight = (x.reshape(len(w), -1) for x in gauss((max(sizes) + degree) // 2 + 4, edges[:, :-1], edges[:, 1:]))
    kernel = (2 * np.pi * weight * u / envelope[:, None] ** 2)[..., None] * legendre(degree, w[:, None] / u)
    return jnp.einsum(
        "iul,ius->lis", kernel, interpolation.panel_weights(u, jnp.ones(()), v_esc, speed, sizes, power=1)
    )
