"""Products of real harmonics, and their relation to the complex harmonics Y_lm (Condon-Shortley phase)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import sph_legendre_p

from fbjax import _checks
from fbjax._numerics.quadrature import gauss
from fbjax.basis.functions import ModeFunctions
from fbjax.basis.harmonics import orders
from fbjax.basis.kernels import MAX_INDEX


def _indices(l: ArrayLike, m: ArrayLike, suffix: int) -> tuple[np.ndarray, np.ndarray]:
    degree, order = np.broadcast_arrays(l, m)
    for name, given in (("l", l), ("m", m)):
        if np.asarray(given).dtype.kind not in "iu":
            raise TypeError(f"{name}{suffix} must be an integer, got {given!r:.80}")
    _checks.require(degree, f"l{suffix}", lambda x: (x >= 0) & (x <= MAX_INDEX), f"from 0 to {MAX_INDEX}")
    _checks.require(order, f"m{suffix}", lambda x: np.abs(x) <= degree, f"from -l{suffix} to l{suffix} = {l}")
    return degree.astype(int), order.astype(int)


def gaunt(l1: ArrayLike, m1: ArrayLike, l2: ArrayLike, m2: ArrayLike, l3: ArrayLike, m3: ArrayLike) -> np.ndarray:
    """H, the integral over directions of S_l1m1 S_l2m2 S_l3m3.

    ``l1``, ``m1``, ``l2``, ``m2``, ``l3`` and ``m3`` are integers or arrays (...) that broadcast. Quadratures that are
    exact for these polynomials do the work; what the selection rules forbid is exactly zero.
    """
    pairs = _indices(l1, m1, 1), _indices(l2, m2, 2), _indices(l3, m3, 3)
    (a, _), (b, _), (c, _) = pairs
    degree = sum(int(l.max(initial=0)) for l, _ in pairs)
    cosines, weights = gauss(degree // 2 + 1)
    phi = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    polar, azimuthal = np.ones(1), np.ones(1)
    for l, m in ((l[..., None], m[..., None]) for l, m in pairs):
        polar = polar * sph_legendre_p(l, m, np.arccos(cosines))[0]
        azimuthal = azimuthal * np.where(m == 0, 1, np.sqrt(2)) * np.where(m < 0, np.sin(m * phi), np.cos(m * phi))
    mean = azimuthal.mean(-1)  # 0, 1 or 1/sqrt(2) in size
    allowed = ((a + b + c) % 2 == 0) & (np.abs(a - b) <= c) & (c <= a + b) & (np.abs(mean) > 0.1)
    return np.where(allowed, 2 * np.pi * mean * (polar @ weights), 0.0)[()]


def _orders(shape: tuple[int, ...], basis: ModeFunctions | None) -> np.ndarray:
    """The m of each coefficient. Each l (and n) holds m = -l ... l in a row, so -m lies 2 m places earlier."""
    m = orders(round(shape[-1] ** 0.5) - 1 if shape else 0) if basis is None else basis.modes[:, 2]
    if shape[-1:] != m.shape:
        wanted = "(l_max + 1)^2, unless their basis is given" if basis is None else f"{len(m)}, one for each mode"
        raise ValueError(f"coefficients must have length {wanted}, got shape {shape}")
    return m


def _mixing(m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unitary map a_lm = same x alpha_lm + opposite x alpha_l,-m."""
    sign = (-1.0) ** m
    same = np.select([m > 0, m < 0], [1, -1j], np.sqrt(2))
    return same / np.sqrt(2), np.select([m > 0, m < 0], [1j * sign, sign], 0) / np.sqrt(2)


@jax.jit
def _mix(values: Array, m: Array, same: Array, opposite: Array) -> Array:
    return same * values + opposite * values[..., jnp.arange(len(m)) - 2 * m]


def to_complex(coefficients: ArrayLike, basis: ModeFunctions | None = None) -> Array:
    """The coefficients a_lm of Y_lm, from the coefficients alpha_lm of S_lm, in the same order.

    The last axis of ``coefficients`` (..., P or H) holds the modes of ``basis``, or, with no basis, harmonics at index
    l^2 + l + m.
    """
    real = _checks.finite(coefficients, "coefficients")
    m = _orders(real.shape, basis)
    return _mix(real, m, *_mixing(m))


def from_complex(coefficients: ArrayLike, basis: ModeFunctions | None = None) -> Array:
    """The inverse of `to_complex`: alpha_lm = A_m a*_lm + A*_m a_lm. The function must be real.

    The complex ``coefficients`` (..., P or H) are laid out as there, with or without a ``basis``.
    """
    values = jnp.asarray(coefficients)
    _checks.require(values, "coefficients", np.isfinite, "finite")
    m = _orders(values.shape, basis)
    same, opposite = _mixing(m)
    result = _mix(values, m, same.conj(), opposite.conj()[np.arange(len(m)) - 2 * m])
    what = "zero, as it is for a real function, where a_l,-m = (-1)^m a*_lm"
    _checks.require(result, "the imaginary part", lambda x: np.abs(x.imag) <= 1e-6 * np.abs(x).max(), what)
    return result.real
