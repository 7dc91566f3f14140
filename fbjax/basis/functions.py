"""The Fourier-Bessel modes on the ball of radius v_esc. `Basis` adds the constructor, and what gives an expansion."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.blocks import broadcast_points, map_blocks
from fbjax._numerics.quadrature import gauss
from fbjax.basis import series
from fbjax.basis.distribution import plane_coordinates, radon_arguments
from fbjax.basis.harmonics import degrees, harmonics
from fbjax.basis.modes import Modes
from fbjax.basis.transverse import transverse_tables


class ModeFunctions(eqx.Module):
    """The fields of a `Basis`, and the values of its modes."""

    v_esc: Array
    axis: Array | None
    layout: Modes = eqx.field(static=True)

    def __repr__(self) -> str:
        axis = "" if self.axis is None else f", m = 0 about {self.axis}"
        return f"Basis(v_esc={self.v_esc}, {self.size} modes, x <= {self.x_max:.1f}, edge={self.edge}{axis})"

    @property
    def modes(self) -> np.ndarray:
        """n, l and m of each mode, (P, 3), ordered by l, then n, then m."""
        return self.layout.labels

    @property
    def size(self) -> int:
        """The number of modes, P."""
        return len(self.modes)

    @property
    def l_max(self) -> int:
        """The largest l kept."""
        return self.layout.l_max

    @property
    def x_max(self) -> float:
        """The largest x_ln kept."""
        return self.layout.x_max

    @property
    def edge(self) -> bool:
        """Whether there are edge modes, n = 0."""
        return self.layout.edge

    @property
    def unit_weights(self) -> np.ndarray:
        """`weights` for v_esc = 1."""
        return self.layout.tables.weight[self.layout.slot, self.modes[:, 1]]

    @property
    def weights(self) -> Array:
        """1 / (integral of Psi^2), (P,), in (km/s)^-3."""
        return self.unit_weights / self.v_esc**3

    @property
    def integrals(self) -> np.ndarray:
        """The integral of weight x Psi, (P,). An expansion's norm is ``integrals @ coefficients``."""
        table = self.layout.tables.profile[:, :, 0]
        r, weights = gauss(len(table) // 2 + 2, 0.0, 1.0)
        moments = np.sqrt(4 * np.pi) * np.polynomial.chebyshev.chebval(r, table) @ (weights * r**2)
        return np.where(self.modes[:, 1] == 0, moments[self.layout.slot] * self.unit_weights, 0.0)

    def checked(self, coefficients: ArrayLike) -> Array:
        """``coefficients`` as an array (P,), refused unless finite and one for each mode."""
        array = _checks.finite(coefficients, "coefficients")
        if array.shape != (self.size,):
            raise ValueError(f"coefficients must have length {self.size}, one for each mode, got shape {array.shape}")
        return array

    def _zonal(self) -> Array:
        """The addition theorem: S_l0 about the axis, as a sum over m. (L, H)."""
        l = degrees(self.l_max)
        factors = (l == np.arange(self.l_max + 1)[:, None]) * np.sqrt(4 * np.pi / (2 * l + 1))
        return factors * harmonics(self.l_max, self.axis)[None]

    def pad(self, coefficients: Array) -> Array:
        """``coefficients`` (..., P) laid out by radial slot and Galactic harmonic, (..., N, H), with zeros between."""
        layout, zonal = self.layout, self.axis is not None
        columns, width = (self.modes[:, 1], self.l_max + 1) if zonal else (layout.harmonic, (self.l_max + 1) ** 2)
        index = np.full((layout.slots, width), self.size)
        index[layout.slot, columns] = np.arange(self.size)
        padded = jnp.take(jnp.asarray(coefficients), index, axis=-1, fill_value=0)
        return jnp.matmul(padded, self._zonal().astype(padded.dtype), precision="highest") if zonal else padded

    def unpad(self, padded: Array) -> Array:
        """The transpose of `pad`: from ``padded`` (..., N, H) to (..., P)."""
        columns = self.layout.harmonic
        if self.axis is not None:
            padded, columns = (
                jnp.matmul(padded, self._zonal().T.astype(padded.dtype), precision="highest"),
                self.modes[:, 1],
            )
        return padded.reshape(*padded.shape[:-2], padded.shape[-2] * padded.shape[-1])[
            ..., self.layout.slot * padded.shape[-1] + columns
        ]

    def profiles(self, speed: Array) -> Array:
        """Psi / S_lm at ``speed`` (...) in km/s, by radial slot and l: (..., N, L)."""
        return series.profiles(self.layout.tables.profile, speed / self.v_esc)

    def radon_profiles(self, w: Array) -> Array:
        """The Radon transform of Psi over S_lm, in (km/s)^2, at ``w`` (...) in km/s, by slot and l: (..., N, L)."""
        return self.v_esc**2 * series.profiles(self.layout.tables.radon, w / self.v_esc)

    def transverse_profiles(self, w: Array) -> tuple[Array, Array]:
        """The other two radial parts of the transverse Radon transform at ``w`` (...) in km/s, each (..., N, L).

        With r for `radon_profiles`, and integrals over t from w to ``v_esc``, the first is the integral of r, in
        (km/s)^3. The second is that of (2 t - l (l + 1) (t - w)) r, in (km/s)^4. Both are zero for |w| > ``v_esc``.
        """
        both = series.profiles(np.stack(transverse_tables(self.layout), axis=1), w / self.v_esc)
        return self.v_esc**3 * both[..., 0, :, :], self.v_esc**4 * both[..., 1, :, :]

    def angular(self, vectors: Array) -> Array:
        """The harmonics of vectors (B, 3) that the modes use: (B, H), or (B, L) about an axis."""
        values = harmonics(self.l_max, vectors)
        return values if self.axis is None else jnp.matmul(values, self._zonal().T, precision="highest")

    def product(self, radial: Array, angular: Array) -> Array:
        """``radial`` parts (B, N, L) times the ``angular`` parts that `angular` gives, by mode: (B, P)."""
        l = self.modes[:, 1]
        flat = radial.reshape(len(radial), self.layout.slots * (self.l_max + 1))
        return (
            flat[:, self.layout.slot * (self.l_max + 1) + l]
            * angular[:, self.layout.harmonic if self.axis is None else l]
        )

    def combine(self, radial: Array, vectors: Array) -> Array:
        """``radial`` parts (B, N, L) times the harmonics of ``vectors`` (B, 3), by mode: (B, P)."""
        # Without the barrier XLA forms each harmonic anew for every mode.
        return self.product(radial, jax.lax.optimization_barrier(self.angular(vectors)))

    def transverse_combine(self, radon: Array, first: Array, second: Array, direction: Array, v_lab: Array) -> Array:
        """The transverse Radon transform by mode, (B, P), in (km/s)^4.

        ``radon``, ``first`` and ``second`` (B, N, L) are from `radon_profiles` and `transverse_profiles`, or sums of
        those. ``direction`` (B, 3) has unit length, and ``v_lab`` (B, 3) is in km/s.
        """
        across = plane_coordinates(0.0, direction, v_lab)[1].astype(direction.dtype)
        values, slopes = jax.lax.optimization_barrier(jax.jvp(self.angular, (direction,), (-2 * across,)))
        radial = second + jnp.sum(across**2, axis=-1)[:, None, None] * radon
        return self.product(radial, values) + self.product(first, slopes)

    def functions(self, v: ArrayLike) -> Array:
        """Psi^n_lm, a pure number, at velocities ``v`` (..., 3) in km/s, as (..., P); zero beyond ``v_esc``."""
        v = _checks.vectors(v, "v")
        self._require_room(v.shape[:-1])
        return _functions(self, v)

    def radon(self, w: ArrayLike, direction: ArrayLike) -> Array:
        """The integrals of Psi^n_lm over the planes v . direction = w, as (..., P), in (km/s)^2.

        ``w`` (...), in km/s, and ``direction`` (..., 3) broadcast.
        """
        w, direction = radon_arguments(w, direction)
        self._require_room(jnp.broadcast_shapes(w.shape, direction.shape[:-1]))
        return _radon(self, w, direction)

    def _require_room(self, shape: tuple[int, ...]) -> None:
        points = int(np.prod(shape))
        what = f"a matrix of {points:,} points by {self.size:,} modes"
        _checks.require_memory(
            8.0 * points * (self.size + (self.layout.slots + self.l_max + 1) * (self.l_max + 1)),
            what,
            "use fewer points at a time, or an Expansion",
        )

    def require_covers(self, v_esc: Array, what: str = "the halo") -> None:
        """Refuse a distribution whose ``v_esc``, km/s, lies beyond the ball. The error calls it ``what``."""
        if _checks.is_concrete(v_esc, self.v_esc) and float(v_esc) > float(self.v_esc) * (1 + 1e-12):
            raise ValueError(
                f"{what}'s v_esc, {float(v_esc):g} km/s, exceeds the basis's, {float(self.v_esc):g} km/s: "
                f"use Basis(v_esc={float(v_esc):g}, ...)"
            )


# Only the factors are made in blocks. The matrix is then written once, in a loop that all cores share.


@jax.jit
def _functions(basis: ModeFunctions, v: Array) -> Array:
    def factors(v: Array) -> tuple[Array, Array]:
        tables = basis.layout.tables
        radius, vectors, inside = series.split_velocity(basis.layout, v)
        radial = series.profiles(tables.profile, radius) * (1 + inside[:, None, None] * tables.curvature[None])
        return radial, basis.angular(vectors)

    parts = map_blocks(factors, (v.reshape(-1, 3) / basis.v_esc,), series.BLOCK)
    return basis.product(*parts).reshape(*v.shape[:-1], basis.size)


@jax.jit
def _radon(basis: ModeFunctions, w: Array, direction: Array) -> Array:
    shape, rows = broadcast_points(w, direction)
    parts = map_blocks(lambda w, q: (basis.radon_profiles(w), basis.angular(q)), rows, series.BLOCK)
    return basis.product(*parts).reshape(*shape, basis.size)
