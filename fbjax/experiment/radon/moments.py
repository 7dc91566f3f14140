"""Harmonic moments fhat_LM(w) of a lab-frame Radon transform, in axes whose z lies along v_lab.

They are tabulated at a few nodes in w, and for a run at a few velocities. So the rate of `folding` is

    rate[e, d]      = sum over L, M, i of  weight[L, e, i] table[L, i, M] S_LM(direction[e, d])
    weight[L, e, i] = sum over k, s of  energy_weight[e, k, s] blur[L, e, k, s] interpolant_i(w[e, k, s], v_lab[e])

    e  an event, or another row    d  a direction that shares that row
    k  a node in true energy       s  an isotope
    i  a node of the table         L, M  the harmonic (l and m in an einsum)

In a shape, N, D, K, S and I are the numbers of these. The modes of a basis each have one M, so their table has other
columns: see `basis_moments`. What a velocity-dependent WIMP adds is in the weights too: see `transverse`.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.quadrature import frame
from fbjax.basis.harmonics import azimuthal_rows, polar_rows
from fbjax.experiment.detector.angular_blur import Blur
from fbjax.experiment.radon import interpolation, transverse
from fbjax.recoil.rates import Factors

ROOT_FOUR_PI = np.sqrt(4 * np.pi)  # the integral of S_00 over the sphere


class Motion(eqx.Module):
    """The laboratory's velocity: ``centre`` itself, or, if ``orbiting``, that plus the Earth's about the Sun."""

    centre: Array
    orbiting: bool = eqx.field(static=True)

    def speed(self, v_lab: Array) -> Array:
        """|v_lab|, kept above zero so that the second panel keeps a width."""
        return jnp.sqrt(jnp.sum(v_lab**2, axis=-1) + 1e-10)

    def reference(self) -> Array:
        """Axes as rows (3, 3), the last along ``centre``."""
        at_rest = jnp.sum(self.centre**2) < 1e-20
        axis = jnp.where(at_rest, np.array([0.0, 0.0, 1.0]), self.centre)
        return frame(axis / jnp.linalg.norm(axis))

    def tilt(self, v_lab: Array) -> tuple[Array, Array]:
        """The angles about x, then about y, that turn the reference axes' z on to v_lab (..., 3)."""
        x, y, z = jnp.moveaxis(v_lab @ self.reference().T, -1, 0)
        return jnp.arctan2(-y, jnp.hypot(x, z)), jnp.arctan2(x, z)

    def axes(self, v_lab: Array) -> Array:
        """Axes as rows (..., 3, 3), the last along v_lab (..., 3), that turn smoothly with it."""
        if not self.orbiting:
            return jnp.broadcast_to(self.reference(), (*v_lab.shape[:-1], 3, 3))
        (sin_x, cos_x), (sin_y, cos_y) = ((jnp.sin(angle), jnp.cos(angle)) for angle in self.tilt(v_lab))
        rows = [
            [cos_y, 0 * cos_y, -sin_y],
            [sin_x * sin_y, cos_x, sin_x * cos_y],
            [cos_x * sin_y, -sin_x, cos_x * cos_y],
        ]
        return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2) @ self.reference()


def polar_functions(degree: int, m_max: int, t: Array) -> Array:
    """The part of S_LM that depends on t = cos(theta), for M >= 0: (degree + 1, m_max + 1, ...)."""
    z = t.ravel()
    return (polar_rows(degree, z, 1.0, m_max) * _sine_powers(m_max, z)).reshape(degree + 1, m_max + 1, *t.shape)


def polar_sums(degree: int, t: Array, rings: Array) -> Array:
    """The sums over t (I, T) of `polar_functions` x ``rings`` (2 signs, |M|, I, T), as (L, 2, |M|, I)."""
    m_max = rings.shape[1] - 1
    rings = rings * _sine_powers(m_max, t.ravel()).reshape(-1, *t.shape)
    # A plain sum, since a batch of matrix products would transpose the rings again for every degree.
    return polar_rows(degree, t.ravel(), 1.0, m_max, lambda row: jnp.sum(row.reshape(1, -1, *t.shape) * rings, axis=-1))


def _sine_powers(m_max: int, z: Array) -> Array:
    if not m_max:
        return jnp.ones((1, len(z)))
    return jnp.exp(np.arange(m_max + 1)[:, None] / 2 * jnp.log(jnp.maximum(1 - z * z, 1e-300)))


def summed_harmonics(degree: int, m_max: int, directions: Array, weights: np.ndarray) -> Array:
    """S_LM of ``directions`` (N, D, A, 3), summed over A with ``weights``: (degree + 1, 2 m_max + 1, N, D)."""
    x, y, z = directions.reshape(-1, 3).T
    polar = polar_rows(degree, z, 1.0, m_max)[:, np.abs(np.arange(-m_max, m_max + 1))]
    values = (polar * azimuthal_rows(m_max, x, y)).reshape(degree + 1, 2 * m_max + 1, *directions.shape[:-1])
    return values[..., 0] * weights[0] if len(weights) == 1 else values @ weights


def cosine_count(order: int, degree: int) -> int:
    return order + degree // 2 + 8


class Moments(eqx.Module):
    """Moments up to L = ``degree``, tabulated over w and v_lab. Subclasses say of what, and turn them into rates."""

    motion: Motion
    v_esc: Array
    table: Array  # (L, velocities x nodes in w, columns)
    degree: int = eqx.field(static=True)
    m_max: int = eqx.field(static=True)
    sizes: interpolation.Sizes = eqx.field(static=True)

    @abc.abstractmethod
    def velocity_weights(self, v_lab: Array) -> Array:
        """The weights (N, J) of the table's velocities, for a laboratory that orbits."""

    @abc.abstractmethod
    def over_sphere(self, columns: Array, v_lab: Array) -> Array:
        """The integral over all directions, (N, ...), from the columns (N, C) of L = 0."""

    @abc.abstractmethod
    def along(self, weights: Array, harmonics: Array, v_lab: Array) -> Array:
        """The series (N, D, ...), from the weights (L, N, I) of the table's rows and the harmonics (L, M, N, D)."""

    def with_velocity(self, weights: Array, v_lab: Array) -> Array:
        """Weights (..., N, I) of the nodes in w, extended to all the table's rows."""
        if not self.motion.orbiting:
            return weights
        return (weights[..., None, :] * self.velocity_weights(v_lab)[:, :, None]).reshape(*weights.shape[:-1], -1)

    def spectrum(self, w: Array, weight: Factors, v_lab: Array) -> Array:
        """The sum over nodes (N, K, S) of weight x the integral of the transform at w over all directions."""
        weights = self._gathered(lambda radial: radial.sum(1)[None], w, weight, v_lab)
        return self.over_sphere(self.with_velocity(weights[0], v_lab) @ self.table[0], v_lab)

    def series(
        self, w: Array, weight: Factors, blur: Blur, v_lab: Array, directions: tuple[Array, np.ndarray]
    ) -> Array:
        """rate[e, d], with an axis (P,) for the modes of a basis.

        Args:
            w, weight: v_min and the energy weight at each node, (N, K, S).
            blur: at the same nodes.
            v_lab: (N, 3).
            directions: Galactic directions (N, D, A, 3), with the weights (A,) that sum them along a plane's meridian.
        """
        return self.along(self.node_weights(w, weight, blur, v_lab), self.harmonics(v_lab, directions), v_lab)

    def node_weights(self, w: Array, weight: Factors, blur: Blur, v_lab: Array) -> Array:
        """weight[L, e, i], for all the table's rows."""
        return self.with_velocity(
            self._gathered(lambda radial: gather_degrees(radial, w, blur), w, weight, v_lab), v_lab
        )

    def harmonics(self, v_lab: Array, directions: tuple[Array, np.ndarray]) -> Array:
        """S_LM (L, M, N, D) in each row's own axes."""
        local = jnp.einsum("eij,edaj->edai", self.motion.axes(v_lab), directions[0])
        return summed_harmonics(self.degree, self.m_max, local, directions[1])

    def _gathered(self, gather: Callable[[Array], Array], w: Array, weight: Factors, v_lab: Array) -> Array:
        """The weights (L, N, I) of the nodes in w, for both transforms. ``gather`` sums those of `_radial`."""
        weights = gather(self._radial(w, weight.radon, v_lab))
        if weight.transverse is None:
            return weights
        own = gather(self._radial(w, weight.transverse, v_lab, transverse.POWER))
        return weights + transverse.table_weights(own, self.v_esc, self.motion.speed(v_lab), self.sizes)

    def _radial(self, w: Array, weight: Array, v_lab: Array, power: int = 2) -> Array:
        """(N, K S, I): energy_weight x interpolant_i(|w|)."""
        w, weight = jax.lax.optimization_barrier([x.reshape(len(v_lab), -1) for x in (jnp.abs(w), weight)])
        return interpolation.panel_weights(w, weight, self.v_esc, self.motion.speed(v_lab)[:, None], self.sizes, power)


def gather_degrees(radial: Array, w: Array, blur: Blur) -> Array:
    """Sum the interpolation weights (N, K S, I) of the nodes w (N, K, S) with each L's factor, to (L, N, I).

    An exothermic recoil may have w < 0, where a moment is (-1)^L times that at -w.
    """
    odd = np.arange(len(blur.factors)) % 2
    on_odd = jnp.where(w < 0, -blur.contrast, blur.contrast).reshape(len(w), 1, -1)
    on_odd = jax.lax.optimization_barrier(on_odd)
    if blur.factors.shape[-1] == 1:  # the blur is the same at every node, so two sums serve all L
        by_parity = jnp.where(np.array([[0], [1]]), on_odd, 1.0) @ radial
        return blur.factors * by_parity.swapaxes(0, 1)[odd]
    factors = blur.factors.swapaxes(0, 1) * jnp.where(odd[:, None], on_odd, 1.0)  # (N, L, K S)
    return (factors @ radial).swapaxes(0, 1)
