"""The Radon transform of a Gaussian with no cut, and its integral over directions, for thousands of trial streams.

In a frame in which the Gaussian has the mean u and the covariance C, the transform is Normal(w; u.q, q.C.q). So at one
w it is a ring about u. Its product with a blur about a measured direction is integrated over the azimuth about u in
closed form, and over t = cos(u, q) by quadrature. The variance q.C.q changes with that azimuth unless the Gaussian is
round. Its mean and its own variance there are kept, which leaves an error of third order.

The transverse Radon transform is that times the mean of v^2 - (v.q)^2 on the plane. With s = q.C.q, and Normal' the
derivative by the mean u.q, it is

    (u^2 - (u.q)^2 + trace C - s) Normal  +  2 (u.C.q - s u.q) Normal'  +  (q.C^2.q - s^2) Normal''

Vectors have their components on the *first* axis, and the arrays' precision is kept.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import unfused
from fbjax._numerics.quadrature import gauss

MOST_KAPPA = 3e4  # a third of a degree: single precision resolves no finer blur
NODES = 12
_REACH, _FAR_REACH = 3.9, 5.4  # standard deviations of the ring and of the blur; the second with azimuths as nodes


def dot(a: Any, b: Any) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def quadratic(variances: Any, a: Any, b: Any) -> Array:
    """a.C.b, for the covariance C with this diagonal."""
    return variances[0] * a[0] * b[0] + variances[1] * a[1] * b[1] + variances[2] * a[2] * b[2]


def normal(offset: Array, variance: Array) -> Array:
    scale = jax.lax.rsqrt(2 * variance)
    return jnp.exp(-((offset * scale) ** 2)) * scale / math.sqrt(math.pi)


def transverse(mean: Any, variances: Any, direction: Any, w: Array, spread: Array) -> Array:
    """The transverse Radon transform in km/s, averaged over a Gaussian about ``w`` whose variance is ``spread``."""
    along = dot(mean, direction)
    own = quadratic(variances, direction, direction)
    aside = [mean[i] - along * direction[i] for i in range(3)]
    lean = [(variances[i] - own) * direction[i] for i in range(3)]  # the covariance of v.q with the rest of v
    variance = spread + own
    pull = (w - along) / variance
    centre = [aside[i] + pull * lean[i] for i in range(3)]
    scatter = variances[0] + variances[1] + variances[2] - own - dot(lean, lean) / variance
    return (dot(centre, centre) + scatter) * normal(w - along, variance)


class Ring(NamedTuple):
    """A Gaussian on three axes: u along its mean, e across that and towards a direction, and n across both."""

    speed: Array
    cosine: Array  # of that direction to u
    sine: Array
    uu: Array  # the elements of the covariance
    ue: Array
    un: Array
    en: Array
    across: Array  # (ee + nn) / 2
    unequal: Array  # (ee - nn) / 2

    def reversed(self, sign: Any) -> "Ring":
        """The same for ``sign`` times the direction."""
        return self._replace(cosine=sign * self.cosine, ue=sign * self.ue, un=sign * self.un)

    def squared(self) -> "Ring":
        """The same with the square of the covariance matrix."""
        ee = self.across + self.unequal
        nn = self.across - self.unequal
        return self._replace(
            uu=self.uu**2 + self.ue**2 + self.un**2,
            ue=self.ue * (self.uu + ee) + self.un * self.en,
            un=self.un * (self.uu + nn) + self.ue * self.en,
            en=self.en * (ee + nn) + self.ue * self.un,
            across=(self.ue**2 + self.un**2 + ee**2 + nn**2) / 2 + self.en**2,
            unequal=(self.ue**2 - self.un**2 + ee**2 - nn**2) / 2,
        )


def _unit(vector: Any) -> tuple[list[Array], Array]:
    vector = [vector[0] + 3e-7, vector[1] + 5e-7, vector[2] + 7e-7]  # so that it is never zero
    length = jnp.sqrt(dot(vector, vector))
    return [one / length for one in vector], length


def _cross(a: Any, b: Any) -> list[Array]:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def ring(mean: Any, variances: Any, direction: Any) -> Ring:
    """For a ``mean`` in km/s, and ``variances`` along the same axes."""
    u, speed = _unit(mean)
    n, sine = _unit(_cross(u, direction))
    e = _cross(n, u)
    uu, ue, un, en, ee, nn = (quadratic(variances, a, b) for a, b in ((u, u), (u, e), (u, n), (e, n), (e, e), (n, n)))
    return Ring(speed, dot(u, direction), sine, uu, ue, un, en, (ee + nn) / 2, (ee - nn) / 2)


def _sine(t: Array) -> Array:
    return jnp.sqrt(jnp.maximum(1 - t * t, 0))


def _azimuth_moments(x: Array) -> tuple[Array, Array, Array, Array]:
    """The means of cos(k phi), k = 1 to 4, under the weight exp(x cos phi), to a few percent."""
    first, second, third, fourth = (x / (k - 0.5 + jnp.sqrt(x * x + (k + 0.5) ** 2)) for k in range(1, 5))
    return first, first * second, first * second * third, first * second * third * fourth


def _mean_variance(g: Ring, t: Array, sine: Array, moments: tuple[Any, ...]) -> Array:
    """Of q.C.q over the azimuth, at the cosine t."""
    return t * t * g.uu + 2 * t * sine * moments[0] * g.ue + sine * sine * (g.across + moments[1] * g.unequal)


def _scatter(g: Ring, moments: tuple[Any, ...]) -> tuple[Array, Array, Array]:
    """The variance of q.C.q over the azimuth, as the factors of (t sine)^2, t sine^3 and sine^4."""
    one, two, three, four = moments
    tilted = 2 * g.ue**2 * (1 + two - 2 * one**2) + 2 * g.un**2 * (1 - two)
    mixed = 2 * g.ue * g.unequal * (one + three - 2 * one * two) + 2 * g.un * g.en * (one - three)
    oval = (g.unequal**2 * (1 + four - 2 * two**2) + g.en**2 * (1 - four)) / 2
    return tilted, mixed, oval


def _transverse_factor(g: Ring, t: Array, offset: Array, precision: Array, moments: Any, scatter: Any) -> Array:
    """The transverse transform's mean over the azimuth, over the Normal whose variance is the mean there.

    ``offset`` is w - u.q, ``precision`` is 1 over that Normal's width, and ``scatter`` is from `_scatter`.
    """
    sine = _sine(t)
    tilted, mixed, oval = scatter
    own = _mean_variance(g, t, sine, moments)
    own_variance = sine**2 * (t * (t * tilted + sine * mixed) + sine**2 * oval)
    tilt = t * g.uu + sine * moments[0] * g.ue  # u.C.q / |u|
    tilt_with_own = sine**2 * (t * tilted / 2 + sine * mixed / 4)  # their covariance

    # The factors of the Normal's derivatives. Its derivative by the variance is half the second by the mean.
    zeroth = (g.speed * sine) ** 2 + g.uu + 2 * g.across - own
    first = 2 * g.speed * (tilt - t * own)
    second = _mean_variance(g.squared(), t, sine, moments) - own**2 - 1.5 * own_variance
    third = g.speed * (tilt_with_own - t * own_variance)
    fourth = zeroth * own_variance / 8

    z = offset * precision
    hermite = z, z * z - 1, z * (z * z - 3), 3 + z * z * (z * z - 6)
    total = fourth * hermite[3]
    for factor, polynomial in ((third, hermite[2]), (second, hermite[1]), (first, hermite[0])):
        total = factor * polynomial + precision * total
    return zeroth + precision * total


def _scaled_bessel(x: Array) -> Array:
    """I_0(x) exp(-x) to 1e-3, by a short series."""
    root = jax.lax.rsqrt(1 + 0.5 * x)
    series: Any = _BESSEL_SERIES[0]
    for coefficient in _BESSEL_SERIES[1:]:
        series = series * root**2 + coefficient
    return series * root


def _bessel_series() -> list[float]:
    from scipy.special import i0e

    y = (1 + np.cos(np.pi * (np.arange(64) + 0.5) / 64)) / 2
    values = i0e(2 / y - 2) / np.sqrt(y)
    return np.polyfit(y, values, 8, w=1 / values).tolist()


_BESSEL_SERIES = _bessel_series()


def _window(g: Ring, w: Array, spread: Array, kappa: Array | None, reach: float = _REACH) -> tuple[Array, Array]:
    """The cosines between which both the ring and the blur are more than negligible."""
    widest = g.across + jnp.sqrt(g.unequal**2 + g.en**2) / 2
    variance = jnp.maximum(g.uu, widest)
    for _ in range(3):  # the ring's width changes across it, so the window closes in from the widest
        half = reach * jnp.sqrt(spread + variance)
        low, high = (jnp.clip(end / g.speed, -1, 1) for end in (w - half, w + half))
        nearest, furthest = jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(high, -low)
        variance = widest + (g.uu - widest) * jnp.where(g.uu > widest, furthest, nearest) ** 2
    if kappa is None:
        return low, high
    cosine = jnp.maximum(1 - (reach**2 / 2 + 1) / kappa, -1)  # of the blur's reach
    along, aside = g.cosine * cosine, g.sine * _sine(cosine)
    low = jnp.maximum(low, jnp.where(cosine < -g.cosine, -1, along - aside))
    high = jnp.minimum(high, jnp.where(cosine < g.cosine, 1, along + aside))
    return low, jnp.maximum(high, low)


def within_reach(mean: Array, variances: Array, w: Array, spread: Array, azimuths: int) -> Array:
    """False only if the integral of `blurred` or `over_directions` is zero at every w."""
    reach = (_FAR_REACH if azimuths else _REACH) * jnp.sqrt(spread + variances.max())
    return ~(w >= jnp.sqrt(dot(mean, mean))[None, None] + reach).all()  # so that a NaN shows


def _polar_integral(
    g: Ring,
    w: Array,
    spread: Array,
    kappa: Array | None,
    window: tuple[Array, Array],
    moments: Any,
    nodes: int,
    transverse: bool,
) -> Array:
    """The integral over t of the integrand's mean over the azimuth, without the blur's norm."""
    low, high = window
    g, low, high, moments, (tilted, mixed, oval) = jax.lax.optimization_barrier(
        (g, low, high, moments, _scatter(g, moments))
    )

    def integrand(place: Any) -> Array:
        t = low + place * (high - low)
        sine = _sine(t)
        precision = jax.lax.rsqrt(spread + _mean_variance(g, t, sine, moments))
        square = ((w - g.speed * t) * precision) ** 2
        if transverse:
            factor = precision * _transverse_factor(g, t, w - g.speed * t, precision, moments, (tilted, mixed, oval))
        else:
            kurtosis = (t * (t * tilted + sine * mixed) + sine * sine * oval) * (sine * precision**2) ** 2 / 8
            factor = precision * (1 + kurtosis * (3 + square * (square - 6)))
        if kappa is None:
            return factor * jnp.exp(-square / 2)
        distance = (t - g.cosine) ** 2 + (sine - g.sine) ** 2
        return factor * _scaled_bessel(kappa * sine * g.sine) * jnp.exp(-(square + kappa * distance) / 2)

    places, weights = (x.astype(low.dtype) for x in gauss(nodes, 0.0, 1.0))
    if kappa is None:
        values = unfused(lambda _: integrand(places.reshape(-1, *[1] * low.ndim)), low)
        total = jnp.tensordot(weights, values, 1, precision="highest")
    else:  # written out, since XLA then vectorises it on a CPU
        terms = (weight * integrand(place) for place, weight in zip(places, weights, strict=True))
        total = functools.reduce(jnp.add, terms)
    return jnp.maximum(total, 0) * (high - low) / math.sqrt(2 * math.pi)


def blurred(g: Ring, w: Array, spread: Array, kappa: Array, transverse: bool = False) -> Array:
    """The mean of Normal(w; u.q, q.C.q + ``spread``), in (km/s)^-1, over a von Mises-Fisher blur of q.

    That is centred on the ring's direction. All arrays broadcast. With ``transverse`` it is the mean of that transform.
    """
    low, high = _window(g, w, spread, kappa)
    t = jnp.clip(w / g.speed, low + 0.1 * (high - low), high - 0.1 * (high - low))
    moments = _azimuth_moments(kappa * _sine(t) * g.sine)
    integral = _polar_integral(g, w, spread, kappa, (low, high), moments, NODES, transverse)
    return integral * kappa / -jnp.expm1(-2 * kappa)


def over_directions(
    mean: Array, variances: Array, w: Array, spread: Any, azimuths: int = 0, transverse: bool = False
) -> Array:
    """The integral of the same over all q. With no spread it is 2 pi times the mean inverse speed above w.

    ``mean`` (3, ...) broadcasts against the rest. With 8 ``azimuths`` as nodes, the error is 1e-3 and not a percent.
    """
    if not azimuths:
        g = ring(mean, variances, (0.36, 0.48, 0.8))
        return (
            2
            * math.pi
            * _polar_integral(g, w, spread, None, _window(g, w, spread, None), (0.0,) * 4, NODES, transverse)
        )
    u = _unit(mean)[0]
    first = _unit(_cross(u, (0.36, 0.48, 0.8)))[0]
    angle = np.linspace(0, 2 * np.pi, azimuths, endpoint=False, dtype=w.dtype).reshape(-1, *[1] * w.ndim)
    g = ring(
        mean, variances, [np.cos(angle) * a + np.sin(angle) * b for a, b in zip(first, _cross(u, first), strict=True)]
    )
    window = _window(g, w, spread, None, _FAR_REACH)
    return 2 * math.pi * _polar_integral(g, w, spread, None, window, (1.0,) * 4, 2 * NODES, transverse).mean(axis=0)
