"""The paper's inversion of the Radon transform for the coefficients g^n_lm, in two forms."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import legvander
from scipy.special import sph_legendre_p_all, spherical_jn

from fbjax import _checks
from fbjax._numerics.caching import cached_tables
from fbjax._numerics.polynomials import chebyshev_nodes
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.basis import lab, series
from fbjax.basis.continuous import spherical_bessel
from fbjax.basis.functions import ModeFunctions
from fbjax.basis.grid import BallGrid
from fbjax.basis.harmonics import degrees, orders
from fbjax.basis.modes import Modes


def _zeros_and_norms(modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """x_ln and c_ln by n and l, (N, L); both are zero where there is no such mode."""
    x = modes.roots
    slope = x * spherical_jn(np.arange(modes.l_max + 1) + 1, x)
    return x, np.divide(np.sqrt(np.pi), slope, out=np.zeros_like(x), where=x > 0)


@cached_tables
def _dual_table(modes: Modes) -> np.ndarray:
    a, fit = chebyshev_nodes(len(modes.tables.radon))
    (x, c), l = _zeros_and_norms(modes), np.arange(modes.l_max + 1)
    values = c * np.cos(a[:, None, None] * x - l % 4 * np.pi / 2)
    if modes.edge:  # P_l(v.q) does for v^l what the cosine does for j_l
        edge = (2 * l + 1) / (4 * np.pi) * legvander(a, modes.l_max) - (values / (2 * np.pi**1.5)).sum(1)
        values = np.concatenate([edge[:, None], values], axis=1)
    return np.tensordot(fit, values, 1)


def dual_profiles(basis: ModeFunctions, w: Array) -> Array:
    """D(w), (..., N, L), such that the integral of D(v.q) S_lm(q) over directions is Psi^n_lm(v).

    For n > 0 it is c_ln cos(u_ln w - l pi/2). So g^n_lm is the integral of ghat D S_lm over w and directions.
    """
    return series.profiles(_dual_table(basis.layout), w / basis.v_esc)


@jax.jit
def from_moments(basis: ModeFunctions, w: Array, weights: Array, moments: Array) -> Array:
    """Coefficients (P,) from the moments (W, H) of a Radon transform at the nodes (W,) of a rule over w >= 0."""
    duals = dual_profiles(basis, w)[..., degrees(basis.l_max)]
    return basis.unpad(2 * (duals * (weights[:, None] * moments)[:, None]).sum(0))


@jax.jit
def _lab_planes(w: Array, q: Array, v_lab: Array) -> tuple[Array, Array]:
    """Galactic planes as lab-frame planes with w >= 0, since fhat(-w, q) = fhat(w, -q)."""
    w = w - (q * v_lab).sum(-1)
    return jnp.abs(w), jnp.where(w[..., None] < 0, -q, q)


def galactic_radon(radon: lab.Radon, v_lab: Array) -> Callable[[Array, Array], Array]:
    """ghat(w, q) for w of either sign, from a lab-frame transform that is known for w >= 0."""
    return lambda w, q: lab.checked_radon(radon, *_lab_planes(w, q, v_lab))


def invert_compact(basis: ModeFunctions, radon: lab.Radon, v_lab: Array, order: int) -> Array:
    """g^n_lm = 2 c_ln x the integral over q and w >= 0 of fhat(w, q) cos(u_ln (w + v_lab.q) - l pi/2) S_lm(q).

    The nodes are laid out in the Galactic frame, where the integrand is smooth and the transform factors.
    """
    grid = BallGrid(int(basis.x_max) // 4 + order // 2 + 10, basis.l_max + 2 * order + 8)
    a, weights = (half[grid.shells :] for half in gauss(2 * grid.shells))
    directions, areas = sphere(grid.degree)
    values = galactic_radon(radon, v_lab)(basis.v_esc * a[:, None], jnp.asarray(directions))
    return _compact_sum(basis, grid, a, weights, areas, values)


@jax.jit
def _compact_sum(basis: ModeFunctions, grid: BallGrid, a: Array, weights: Array, areas: Array, values: Array) -> Array:
    return from_moments(basis, basis.v_esc * a, basis.v_esc * weights, grid.analyze(values * areas, basis.l_max))


def zonal_gaunt(l_max: int, shift_max: int) -> np.ndarray:
    """H(l m, l' 0, l'' m) for m >= 0, indexed [m, l, l', l''], with l <= l_max and l' <= shift_max."""
    top = l_max + shift_max
    cosines, weights = gauss(top + 1)
    polar = sph_legendre_p_all(top, l_max, np.arccos(cosines))[0][:, : l_max + 1]
    factors = polar[: l_max + 1], polar[: shift_max + 1, 0] * 2 * np.pi * weights, polar
    return np.einsum("amt,bt,cmt->mabc", *factors, optimize=True)


def invert_gaunt(basis: ModeFunctions, radon: lab.Radon, v_lab: Array, order: int) -> Array:
    """g^n_lm = i^l c_ln x the sum of i^-l' H(L L' L'') Psi^u_l'm'(v_lab) x the Fourier transform of fhat_l''m''.

    On axes along v_lab only m' = 0 and m'' = m are left. A traced v_lab is taken to be slower than v_esc.
    """
    if basis.edge:
        raise ValueError("the Gaunt form has no edge modes: use form='compact', or a basis with edge=False")
    ratio = 1.0
    if _checks.is_concrete(v_lab, basis.v_esc):
        ratio = np.ceil(2 * np.linalg.norm(v_lab) / float(basis.v_esc) + 1e-9) / 2  # in steps, to compile seldom
    shift_max = int(ratio * basis.x_max + 9 * (ratio * basis.x_max) ** (1 / 3))
    w, weights = lab.speed_rule(v_lab, basis.v_esc, int(basis.x_max) // 2 + order + 8)
    moments = lab.wind_moments(radon, w, v_lab, basis.v_esc, basis.l_max + shift_max, order)
    return _gaunt_sum(basis, v_lab, w, weights[:, None] * moments, shift_max)


@partial(jax.jit, static_argnums=4)
def _gaunt_sum(basis: ModeFunctions, v_lab: Array, w: Array, moments: Array, shift_max: int) -> Array:
    x, c = _zeros_and_norms(basis.layout)
    u, table = x / basis.v_esc, zonal_gaunt(basis.l_max, shift_max)
    l, shift, source = np.ogrid[tuple(slice(size) for size in table.shape[1:])]
    table = table * np.array([1, 0, -1, 0])[(l - shift - source) % 4]  # all the powers of i
    shift, source, m = shift.ravel(), source.ravel(), np.arange(-basis.l_max, basis.l_max + 1)[:, None]
    psi = np.sqrt(4 * np.pi * (2 * shift + 1)) * spherical_bessel(shift_max, u * lab.wind_axes(v_lab)[0])
    waves = 2 * jnp.cos(u[..., None, None] * w[:, None] - source % 4 * np.pi / 2)  # w and -w together
    by_order = moments[:, np.where(np.abs(m) <= source, source * (source + 1) + m, 0)]
    transforms = jnp.einsum("nlwc,wmc->nlmc", waves, by_order, precision="highest")
    dense = jnp.einsum("mlbc,nlb,nlmc->nlm", table[np.abs(m[:, 0])], psi, transforms, precision="highest")
    padded = (c[..., None] * dense)[:, degrees(basis.l_max), orders(basis.l_max) + basis.l_max]
    return basis.unpad(lab.to_galactic_axes(padded, v_lab))
