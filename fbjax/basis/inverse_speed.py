"""The mean inverse speed eta of an expansion, on the unit ball, as two polynomials in w for each v_lab.

With s = |v_lab|, eta(w) is the sum over l of the integral of Z_l(w + s t) P_l(t) over t, where Z_l is the part of
degree l of the Radon transform along v_lab.

- For w > |1 - s| the integral ends at the cut. In variables scaled by s its kernel does not depend on s, so one table
  turns values of Z_l into a series in w.
- For smaller w the sphere of radius w about v_lab lies inside the ball. A mode's mean over that sphere is its value at
  the centre times j_0(x w), since it obeys Helmholtz's equation, and eta is an integral of that mean.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebvander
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


def _evaluate(modes: Modes, padded: Array, w: Array, v_lab: Array) -> Array:
    series = map_blocks(partial(_series, modes, padded), (v_lab.reshape(-1, 3),), _BLOCK)
    speed, reach = _speeds(v_lab)
    beta, inner = jnp.clip((1 + speed - w) / (2 * reach), 0.0, None), w < 1 - speed
    beta = jnp.where(beta > 1, 1.0, beta)
    x = jnp.where(inner, w, 2 * beta - 1)

    def clenshaw(pair: tuple[Array, Array], terms: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        return (jnp.where(inner, terms[1], terms[0]) + 2 * x * pair[0] - pair[1], pair[0]), None

    cut, inside = (rows.T.reshape(_terms(modes), *speed.shape) for rows in series)
    (first, second), _ = jax.lax.scan(clenshaw, (0 * x, 0 * x), (cut, inside), reverse=True)
    return beta * (first - x * second)


def mean_inverse_speed(modes: Modes, padded: Array, w: Array, v_lab: Array) -> Array:
    """eta of the sum of padded x Psi, for w (...) and v_lab (..., 3) that broadcast."""
    labs, pairs = math.prod(v_lab.shape[:-1]), math.prod(jnp.broadcast_shapes(w.shape, v_lab.shape[:-1]))
    if labs > _BLOCK and 2 * labs > pairs:  # no speeds share a series, so none need be kept
        return map_points(partial(_evaluate, modes, padded), w, v_lab, _BLOCK)
    return _evaluate(modes, padded, w, v_lab)
