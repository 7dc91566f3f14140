"""What gravitational focusing by the Sun adds to a rate: a correction of a few per cent that is linear in g.

By Liouville's theorem the distribution at the Earth is g at the velocity that the particle had far from the Sun, and
orbits bound to the Sun are empty. The lab-frame moments of the excess are tabulated round the orbit, in Galactic axes,
and folded with the response like the rest.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import legvander

from fbjax import _checks
from fbjax._numerics.quadrature import frame, gauss, sphere
from fbjax.basis.distribution import Halo, warn_if_unresolved
from fbjax.basis.harmonics import degrees, harmonics, legendre
from fbjax.experiment.detector import angular_blur
from fbjax.experiment.detector.detector import Detector, mean_lab_velocity
from fbjax.experiment.detector.observations import Observations, direction_nodes, lab_velocities
from fbjax.experiment.detector.run import MAX_EARTH_SPEED
from fbjax.experiment.radon import interpolation
from fbjax.experiment.radon.moments import ROOT_FOUR_PI, gather_degrees
from fbjax.experiment.radon.sources import BasisSource, Source, sources
from fbjax.experiment.rates import folding
from fbjax.recoil.constants import ASTRONOMICAL_UNIT
from fbjax.recoil.deflection import GM_SUN, incoming_direction, outward_and_potential
from fbjax.recoil.earth import SUN_VELOCITY, Ephemeris
from fbjax.recoil.rates import Factors, require_velocity_independent
from fbjax.recoil.times import to_seconds
from fbjax.recoil.wimp import Wimp

FOCUSING = "the Sun's focusing (focusing=True)"
_ECCENTRICITY, _PERIHELION = 0.016_71, np.radians(102.94)
_GAIN = 3.0  # km/s: the most that falling towards the Sun adds to the fastest speed
# Some recoils lie beyond the unfocused escape cut, at a rate below the error of the series. They get this share of
# the rate averaged over directions, which is of the right order and, unlike the series, positive.
_STRAY = 1e-4


def _reach(direction: Array, sun_velocity: Array, v_esc: Array) -> Array:
    """The speed relative to the Sun, along ``direction``, at which a particle escapes the Galaxy."""
    along = jnp.sum(direction * sun_velocity, axis=-1, keepdims=True)
    return jnp.maximum(jnp.sqrt(jnp.maximum(v_esc**2 - jnp.sum(sun_velocity**2) + along**2, 1.0)) - along, 1.0)


def integrate_excess(
    source: Source, position: Array, sun_velocity: Array, degree: int, project: Callable[[Array, Array, Array], Array]
) -> Array:
    """Integrate the focused distribution less the unfocused one over the velocities relative to the Sun.

    Rays start at the Sun's velocity and end at the escape cut, so that neither it nor the empty bound orbits spoil the
    quadrature. They crowd round the line behind the Sun, where deflections are large.

    Args:
        source: the distribution far from the Sun.
        position: (3,) km from the Sun.
        sun_velocity: (3,) km/s.
        degree: that of the functions which ``project`` integrates against.
        project: sums a ring of rays, given their directions (A, 3), speeds (A, R) and masses (A, R, ...).
    """
    outward, potential = outward_and_potential(position)
    axes, count = frame(outward), source.order + degree + 4
    azimuth = 2 * np.pi * np.arange(count) / count
    across = np.cos(azimuth)[:, None] * axes[0] + np.sin(azimuth)[:, None] * axes[1]
    fraction, share = gauss(source.order + degree + 8, 0.0, 1.0)

    def ring(angle: Array, solid_angle: Array) -> Array:
        direction = jnp.cos(angle) * outward + jnp.sin(angle) * across
        plain = _reach(direction, sun_velocity, source.v_esc)

        def refine(_: int, end: Array) -> Array:
            return _reach(incoming_direction(direction, end, outward, potential), sun_velocity, source.v_esc)

        end = jax.lax.fori_loop(0, 6, refine, plain)
        far, speed = end * fraction, jnp.sqrt((end * fraction) ** 2 + 2 * potential)
        bent = far[..., None] * incoming_direction(direction[:, None], far[..., None], outward, potential)
        velocities = jnp.concatenate([bent, (plain * fraction)[..., None] * direction[:, None]], axis=1)
        volume = solid_angle * jnp.concatenate([speed * far * end * share, -(plain**3) * fraction**2 * share], axis=1)
        density = source.density(sun_velocity + velocities)
        mass = density * volume.reshape(volume.shape + (1,) * (density.ndim - 2))
        return project(direction, jnp.concatenate([speed, plain * fraction], axis=1), mass)

    x, weight = gauss(source.order + degree + 12, 0.0, 1.0)
    angle = np.pi * x**1.5
    rings = angle, 1.5 * np.pi * np.sqrt(x) * weight * np.sin(angle) * 2 * np.pi / count
    zero = jnp.zeros(jax.eval_shape(ring, angle[0], weight[0]).shape)
    return jax.lax.scan(lambda total, node: (total + jax.checkpoint(ring)(*node), None), zero, rings)[0]


def focused_density(halo: Halo, time: Any, sun_velocity: Any = SUN_VELOCITY) -> Array:
    """The density at the Earth at ``time`` (...), over that far from the Sun, for a halo of unit norm.

    Times are as for `lab_velocity`, and ``sun_velocity`` (3,) is in km/s.
    """
    warn_if_unresolved(halo, "the focused density")
    seconds = to_seconds(time)
    ephemeris = Ephemeris(seconds.min(), seconds.max())
    sun_velocity = _checks.finite(sun_velocity, "sun_velocity", "km/s", (3,))
    return _focused_density(halo, ephemeris, seconds.ravel(), sun_velocity).reshape(seconds.shape)


@eqx.filter_jit
def _focused_density(halo: Halo, ephemeris: Ephemeris, seconds: Array, sun_velocity: Array) -> Array:
    def ratio(position: Array) -> Array:
        excess = [
            weight * integrate_excess(source, position, sun_velocity, 16, lambda _, __, mass: mass.sum())
            for weight, source in sources(halo)
        ]
        return 1 + jnp.stack(excess).sum()

    return jax.lax.map(ratio, ephemeris.position(seconds))


def _orbit(phases: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions and velocities (phases, 3) of the Earth at even ecliptic longitudes."""
    angle, zero = 2 * np.pi * np.arange(phases) / phases, np.zeros(phases)
    latus = ASTRONOMICAL_UNIT * (1 - _ECCENTRICITY**2)
    position = (
        latus / (1 + _ECCENTRICITY * np.cos(angle - _PERIHELION)) * np.stack([np.cos(angle), np.sin(angle), zero])
    )
    x, y = (f(angle) + _ECCENTRICITY * f(_PERIHELION) for f in (np.cos, np.sin))
    velocity = np.sqrt(GM_SUN / latus) * np.stack([-y, x, zero])
    return position.T @ interpolation.ECLIPTIC, velocity.T @ interpolation.ECLIPTIC


@cache
def _radon_matrix(degree: int, terms: int) -> np.ndarray:
    """(L, j, k): from a harmonic's moments against P_k(2 speed - 1) to its Radon transform's series in P_j(2 w - 1).

    A particle of speed u spreads evenly over w = u t, with the weight 2 pi P_L(t).
    """
    x, weight = gauss(terms + degree, 0.0, 1.0)
    spread = np.einsum("t,tl,utj->lju", weight, legvander(x, degree), legvander(2 * np.outer(x, x) - 1, terms - 1))
    norm = 2 * np.arange(terms) + 1
    return 2 * np.pi * norm[:, None] * (spread @ (weight[:, None] * legvander(2 * x - 1, terms - 1) * norm))


class FocusedMoments(eqx.Module):
    """The moments of the focused Radon transform less the unfocused one, for lab-frame w from 0 to ``top``."""

    table: Array  # (H, phases, nodes in w, ...)
    top: Array
    degree: int = eqx.field(static=True)

    def __init__(self, source: Source, sun_velocity: Array, directional: bool):
        degree = max(12 if isinstance(source, BasisSource) else 16, source.order // 2)
        terms, kept = 2 * degree + 8, degree if directional else 0
        size = 16.0 * (2 * degree + 1) * terms * (kept + 1) ** 2
        if isinstance(source, BasisSource) and source.coefficients is None:
            _checks.require_memory(
                size * source.basis.size, f"focusing with {source.basis.size} modes", "use a smaller basis"
            )
        else:
            _checks.require_memory(size, f"focusing a halo of order {source.order}", "give the halo a lower order")
        top = source.v_esc + jnp.linalg.norm(sun_velocity) + _GAIN
        self.top, self.degree = top + MAX_EARTH_SPEED, kept
        w = self.top * (1 + interpolation.chebyshev(terms)) / 2
        directions, weights = sphere(2 * degree + 4)
        both_ways = harmonics(degree, jnp.asarray(np.stack([directions, -directions])))
        analysis = both_ways[0, :, : (kept + 1) ** 2] * weights[:, None]

        def project(direction: Array, speed: Array, mass: Array) -> Array:
            radial = jnp.einsum("ark,ar...->ak...", legendre(terms - 1, 2 * speed / top - 1), mass)
            return jnp.einsum("ah,ak...->hk...", harmonics(degree, direction), radial)

        def at(state: tuple[Array, Array]) -> Array:
            moments = integrate_excess(source, state[0], sun_velocity, degree, project)
            series = jnp.einsum("hjk,hk...->hj...", _radon_matrix(degree, terms)[degrees(degree)], moments) / top
            # From the Sun's frame to the laboratory's. A plane at w < 0 is the one at -w along the opposite direction.
            shifted = w[:, None] + directions @ state[1]
            sides = jnp.stack([shifted >= 0, shifted < 0]) * (jnp.abs(shifted) < top)
            polynomials = sides[..., None] * legendre(terms - 1, 2 * jnp.minimum(jnp.abs(shifted) / top, 1.0) - 1)
            values = jnp.einsum("siqj,sqj...->iq...", polynomials, jnp.einsum("sqh,hj...->sqj...", both_ways, series))
            return jnp.einsum("qh,iq...->hi...", analysis, values)

        self.table = jax.lax.map(jax.checkpoint(at), _orbit(2 * degree + 1)).swapaxes(0, 1)

    def spectrum(self, w: Array, weight: Factors, position: Array) -> Array:
        """Like `Moments.spectrum`, at the Earth's positions (N, 3)."""
        return ROOT_FOUR_PI * self._moments(self._radial(w, weight).sum(axis=1)[None], position)[0]

    def series(
        self, w: Array, weight: Factors, factors: angular_blur.Blur, position: Array, directions: tuple[Array, Any]
    ) -> Array:
        """Like `Moments.series`, at the Earth's positions (N, 3)."""
        moments = self._moments(gather_degrees(self._radial(w, weight), w, factors), position)
        return jnp.einsum("ndh,hn...->nd...", directions[1] @ harmonics(self.degree, directions[0]), moments)

    def _radial(self, w: Array, weight: Factors) -> Array:
        assert weight.transverse is None
        x = (2 * jnp.minimum(jnp.abs(w) / self.top, 1.0) - 1).reshape(len(w), -1)
        return (weight.radon.reshape(x.shape) * (x < 1))[..., None] * interpolation.cardinal(x, self.table.shape[2])

    def _moments(self, weights: Array, position: Array) -> Array:
        """(H, N, ...) from the weights (L, N, I) of the nodes in w."""
        x, y, _ = (position @ interpolation.ECLIPTIC.T).T
        season = interpolation.periodic_cardinal(jnp.arctan2(y, x), self.table.shape[1])
        weights = season[:, :, None] * weights[:, :, None]
        return jnp.einsum("hnji,hji...->hn...", weights[degrees(self.degree)], self.table)


def focused_rate(experiment: Detector, source: Source, wimp: Wimp, observations: Observations) -> Array:
    """`folding.fold_rate` with focusing."""
    require_velocity_independent(wimp, FOCUSING)
    directional = observations.direction is not None
    moments = FocusedMoments(source, mean_lab_velocity(experiment), directional)
    unblurred = directional and observations.normal is None and not experiment.response.degree
    unfocused = source.moments(folding.motion_of(experiment), 0) if unblurred else None

    def correction(rows: Observations) -> Array:
        assert rows.position is not None
        energy, w, weight = folding.recoil_nodes(experiment, source, wimp, rows)
        if rows.direction is None:
            return moments.spectrum(w, weight, rows.position)
        position, rows = rows.position, rows.replace(direction=rows.direction.reshape(len(rows), -1, 3))
        factors = angular_blur.whole_blur(experiment, rows, energy, moments.degree)
        rate = moments.series(w, weight, factors, position, direction_nodes(rows, moments.degree))
        if unfocused is None:
            return rate
        v_lab = lab_velocities(experiment, rows)
        along = jnp.einsum("ni,ndi->nd", v_lab, rows.direction)[..., None, None]
        along = along if angular_blur.knows_sense(experiment) else -jnp.abs(along)
        within = jnp.any((jnp.abs(w[:, None] + along) < source.v_esc) & (weight.radon[:, None] > 0), axis=(2, 3))
        stray = _STRAY / (4 * np.pi) * unfocused.spectrum(w, weight, v_lab)[:, None]
        return jnp.where(within.reshape(within.shape + (1,) * (rate.ndim - 2)), rate, stray)

    block = int(np.clip(8192 // np.prod(observations.shape[1:]), 1, 64))
    excess = folding.in_blocks(correction, experiment, observations, block)
    rate = folding.fold_rate(experiment, source, wimp, observations)
    return source.floor(rate + excess.reshape(rate.shape))


def focused_count(experiment: Detector, source: Source, wimp: Wimp) -> Array:
    """`folding.fold_count` with focusing."""
    require_velocity_independent(wimp, FOCUSING)
    assert experiment.run is not None
    weights, v_lab = folding.run_states(experiment)
    moments = FocusedMoments(source, experiment.run.sun_velocity, directional=False)
    excess = moments.spectrum(*folding.range_nodes(experiment, source, wimp, v_lab), experiment.run.epochs.position)
    return source.floor(folding.fold_count(experiment, source, wimp) + weights @ excess)
