"""The mean inverse speed eta of an expansion, on the unit ball, as two polynomials in w for each v_lab.

With s = |v_lab|, eta(w) is the sum over l of the integral of Z_l(w + s t) P_l(t) over t, where Z_l is the part of
degree l of the Radon transform along v_lab.

- For w > |1 - s| the integral ends at the cut. In variables scaled by s its kernel does not depend on s, so one table
  turns values of Z_l into a series in w.
- For smaller w the sphere of radius w about v_lab lies inside the ball. A mode's mean over that sphere is its value at
  the centre times j_0(x w), since it obeys Helmholtz's equation, and eta is an integral of that mean.

The mean transverse speed is twice the integral of t eta(t) from w up, which is two more such polynomials.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebint, chebvander
from numpy.polynomial.legendre import legvander

from fbjax._numerics.blocks import map_blocks, map_points
from fbjax._numerics.caching import cached_tables
from fbjax._numerics.polynomials import chebyshev_nodes, chebyshev_rows, legendre_rows
from fbjax._numerics.quadrature import gauss
from fbjax.basis.harmonics import degrees, harmonic_rows
from fbjax.basis.modes import Modes

_BLOCK = 128
_einsum = partial(jnp.einsum, precision="highest")


def _terms(modes: Modes) -> int:
    return max(len(modes.tables.radon), 2 * modes.l_max + 4)


@cached_tables
def _cut_table(terms: int, l_max: int) -> np.ndarray:
    """From Z_l at Chebyshev nodes in alpha to the series in beta of the mean of Z_l(alpha) P_l(2 (beta - alpha) - 1)
    over 0 < alpha < beta, (L, K, K). Both variables run from 0 to 1."""
    nodes, fit = chebyshev_nodes(terms)
    beta, (share, weights) = (nodes[:, None] + 1) / 2, gauss((terms + l_max) // 2 + 1, 0.0, 1.0)
    legendres = legvander(2 * beta * (1 - share) - 1, l_max) * weights[:, None]
    means = legendres.transpose(0, 2, 1) @ chebvander(2 * beta * share - 1, terms - 1) @ fit
    return np.moveaxis(np.tensordot(fit, means, 1), 0, -1)


@cached_tables
def _inner_table(modes: Modes) -> np.ndarray:
    """The series in w of -4 pi times the integral of w j_0(x w), (K, N, L), with x = 0 in the edge mode's slot."""
    w, fit = chebyshev_nodes(_terms(modes))
    x = np.pad(modes.roots, ((modes.edge, 0), (0, 0)))
    w = w[:, None, None]
    return np.tensordot(fit, -2 * np.pi * (w * np.sinc(x * w / (2 * np.pi))) ** 2, 1)


def _cut_series(modes: Modes, zonal: Array, speed: Array, reach: Array) -> Array:
    """The series (B, K) of eta / beta, where w = 1 + speed - 2 reach beta."""
    terms, ratio = _terms(modes), (reach / speed)[:, None]
    # A lab outside the ball sees it in a cone, on which P_l is expanded anew. Inside, this matrix is the identity.
    t, weights = gauss(modes.l_max + 1)
    projector = weights[:, None] * legvander(t, modes.l_max) * (np.arange(modes.l_max + 1) + 0.5)
    cone = _einsum("lbt,tj->blj", legendre_rows(modes.l_max + 1, ratio * (t + 1) - 1), projector)
    series = _einsum("blj,blk->bjk", cone, _einsum("bnl,knl->blk", zonal, modes.tables.radon))
    a = 1 - reach[:, None] * (chebyshev_nodes(terms)[0] + 1)
    values = _einsum("bjk,kbm->bjm", series, chebyshev_rows(series.shape[-1], a))
    return 2 * ratio * _einsum("bjm,jmk->bk", values, _cut_table(terms, modes.l_max))


def _inner_series(modes: Modes, zonal: Array, reach: Array, boundary: Array) -> Array:
    """The series (B, K) of eta in w, which takes the value ``boundary`` at w = 1 - reach."""
    chebyshev = chebyshev_rows(_terms(modes), jnp.stack([reach, 1 - reach]))
    profiles = _einsum("kb,knl->bnl", chebyshev[: len(modes.tables.profile), 0], modes.tables.profile)
    if modes.edge:  # it is v^l, whose mean over a sphere is constant, less the same multiple of each kept mode
        zonal = zonal.at[:, 1:].add(-zonal[:, :1] / (2 * np.pi**1.5))
        profiles = profiles.at[:, 0].set(reach[:, None] ** np.arange(modes.l_max + 1.0))
    series = _einsum("bnl,knl->bk", zonal * profiles, _inner_table(modes))
    return series.at[:, 0].add(boundary - (series * chebyshev[:, 1].T).sum(-1))


def _speeds(v_lab: Array) -> tuple[Array, Array]:
    # Degree l goes as s^l, which a solid harmonic continues from a small floor to 0.
    speed = jnp.sqrt(jnp.maximum((v_lab * v_lab).sum(-1), 1e-14))
    return speed, jnp.where(speed < 1, speed, 1.0)


def _series(modes: Modes, padded: Array, v_lab: Array) -> tuple[Array, Array]:
    speed, reach = _speeds(v_lab)
    terms = harmonic_rows(modes.l_max, v_lab / speed[:, None]).T[:, None] * padded
    zonal = _einsum("bnh,hl->bnl", terms, np.eye(modes.l_max + 1)[degrees(modes.l_max)])
    cut = _cut_series(modes, zonal, speed, reach)
    return cut, _inner_series(modes, zonal, reach, cut.sum(-1))


def _sum_series(series: tuple[Array, Array], labs: tuple[int, ...], inner: Array, x: Array) -> Array:
    """The second of two series (labs, K) at x where ``inner`` holds, and the first elsewhere."""

    def clenshaw(pair: tuple[Array, Array], terms: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        return (jnp.where(inner, terms[1], terms[0]) + 2 * x * pair[0] - pair[1], pair[0]), None

    cut, inside = (rows.T.reshape(rows.shape[1], *labs) for rows in series)
    (first, second), _ = jax.lax.scan(clenshaw, (0 * x, 0 * x), (cut, inside), reverse=True)
    return first - x * second


def _eta(modes: Modes, padded: Array, w: Array, v_lab: Array) -> Array:
    series = map_blocks(partial(_series, modes, padded), (v_lab.reshape(-1, 3),), _BLOCK)
    speed, reach = _speeds(v_lab)
    beta, inner = jnp.clip((1 + speed - w) / (2 * reach), 0.0, None), w < 1 - speed
    beta = jnp.where(beta > 1, 1.0, beta)
    return beta * _sum_series(series, speed.shape, inner, jnp.where(inner, w, 2 * beta - 1))


@cached_tables
def _integral_tables(terms: int) -> np.ndarray:
    """From a series f to three others, (3, K, K + 2).

    They are the integrals of b f and of b^2 f over 0 < b < beta, each over beta^2, and the integral of w f.
    """
    nodes, fit = chebyshev_nodes(terms + 2)
    beta = (nodes[:, None] + 1) / 2
    share, weights = gauss(terms // 2 + 2, 0.0, 1.0)
    values = chebvander(2 * beta * share - 1, terms - 1)
    linear = fit @ ((weights * share) @ values)
    quadratic = fit @ (beta * ((weights * share**2) @ values))
    inner = chebint(fit @ (nodes[:, None] * chebvander(nodes, terms - 1)))[:-1]
    return np.stack([linear.T, quadratic.T, inner.T])


def _transverse_series(modes: Modes, padded: Array, v_lab: Array) -> tuple[Array, Array]:
    """The series (B, K + 2) of the mean transverse speed: over beta^2 in beta, and in w for w < 1 - speed."""
    eta_cut, eta_inner = _series(modes, padded, v_lab)
    speed, reach = (x[:, None] for x in _speeds(v_lab))
    linear, quadratic, integral = _integral_tables(_terms(modes))
    times = partial(_einsum, "bk,kj->bj")
    cut = 4 * reach * ((1 + speed) * times(eta_cut, linear) - 2 * reach * times(eta_cut, quadratic))
    # A lab outside the ball has a constant eta below w = speed - 1. That series is in w / (1 + speed).
    constant = eta_cut.sum(-1, keepdims=True) * (np.arange(_terms(modes)) == 0)[None]
    inner = -2 * times(jnp.where(speed < 1, eta_inner, (1 + speed) ** 2 * constant), integral)
    boundary = jnp.where(speed < 1, 1 - speed, (speed - 1) / (1 + speed))[:, 0]
    at_boundary = (inner * chebyshev_rows(inner.shape[1], boundary).T).sum(-1)
    return cut, inner.at[:, 0].add(cut.sum(-1) - at_boundary)


def _transverse(modes: Modes, padded: Array, w: Array, v_lab: Array) -> Array:
    series = map_blocks(partial(_transverse_series, modes, padded), (v_lab.reshape(-1, 3),), _BLOCK)
    speed, reach = _speeds(v_lab)
    inner = w < jnp.abs(1 - speed)
    beta = jnp.where(inner, 1.0, jnp.maximum((1 + speed - w) / (2 * reach), 0.0))
    x = jnp.where(inner, w / jnp.where(speed < 1, 1.0, 1 + speed), 2 * beta - 1)
    return beta**2 * _sum_series(series, speed.shape, inner, x)


def _at_pairs(evaluate: Callable[[Array, Array], Array], w: Array, v_lab: Array) -> Array:
    labs, pairs = math.prod(v_lab.shape[:-1]), math.prod(jnp.broadcast_shapes(w.shape, v_lab.shape[:-1]))
    if labs > _BLOCK and 2 * labs > pairs:  # no speeds share a series, so none need be kept
        return map_points(evaluate, w, v_lab, _BLOCK)
    return evaluate(w, v_lab)


def mean_inverse_speed(modes: Modes, padded: Array, w: Array, v_lab: Array) -> Array:
    """eta of the sum of padded x Psi, for w (...) and v_lab (..., 3) that broadcast."""
    return _at_pairs(partial(_eta, modes, padded), w, v_lab)


def mean_transverse_speed(modes: Modes, padded: Array, w: Array, v_lab: Array) -> Array:
    """Twice the integral of t eta(t) from w up, for the same arguments."""
    return _at_pairs(partial(_transverse, modes, padded), w, v_lab)
