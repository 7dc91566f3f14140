"""The probability that a normal vector lies inside a disc or a ball about the origin, and a moment over the disc.

All are nested integrals with the narrowest axis outermost. The nodes cover only the stretch of the boundary on which
the integrand is neither 0 nor 1, which spans a fixed number of standard deviations, so the accuracy does not depend on
how cold the distribution is. The result does not depend on the choice of axes and stretch, so no gradient flows through
those: that keeps derivatives finite where two widths are equal.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import erfc

from fbjax._numerics.quadrature import gauss

REACH = 6.2  # standard deviations; 3e-10 of a normal lies beyond, on each side
MOMENT_REACH = 6.8  # 3e-10 of its variance lies beyond
_DISC_NODES = 32
_MOMENT_NODES = 40
_BALL_NODES = 128


def normal_density(x: Array, width: Array) -> Array:
    """The density at x of a normal variable of mean 0 and standard deviation ``width``."""
    return jnp.exp(-0.5 * (x / width) ** 2) / (math.sqrt(2 * math.pi) * width)


def within(half_length: Array, mean: Array, width: Array) -> Array:
    """The probability that a normal variable lies within ``half_length`` of 0. Tails keep their digits if mean > 0."""
    scale = math.sqrt(0.5) / width
    return (erfc((mean - half_length) * scale) - erfc((mean + half_length) * scale)) / 2


def _arc(
    radius: Array, x: Array, x_width: Array, y: Array, y_width: Array, reach: float = REACH
) -> tuple[Array, Array]:
    """Start and length, in t = tan(angle / 2), of the quarter circle's stretch within reach of the point (x, y)."""

    def at_x(position: Array) -> Array:
        sine = jnp.clip(position / radius, 0.0, 1.0)
        return sine / (1 + jnp.sqrt(1 - sine**2))

    def at_y(position: Array) -> Array:
        cosine = jnp.clip(position / radius, 0.0, 1.0)
        return jnp.sqrt((1 - cosine) / (1 + cosine))

    radius, x, x_width, y, y_width = stop_gradient((radius, jnp.abs(x), x_width, jnp.abs(y), y_width))
    start = jnp.maximum(at_x(x - reach * x_width), at_y(y + reach * y_width))
    stop = jnp.minimum(at_x(x + reach * x_width), at_y(y - reach * y_width))
    # A point that is out of reach outside the circle leaves nothing to count before the stretch.
    return jnp.where(stop > start, start, jnp.minimum(start, at_y(y + reach * y_width))), jnp.maximum(stop - start, 0.0)


def on_circle(radius: Array | float, t: Array) -> tuple[Array, Array, Array]:
    """x, y and dx/dt on the circle. The rational form needs no sine, which is slow on a CPU."""
    scale = 1 / (1 + t**2)
    y = radius * (1 - t**2) * scale
    return 2 * radius * t * scale, y, 2 * y * scale


class _Normal(NamedTuple):
    """A normal vector on its principal axes, signed so that its mean is positive. Given x, y has a sloping mean."""

    x_mean: Array
    y_mean: Array
    x_width: Array
    y_width: Array
    slope: Array


def _principal(mean: tuple[Array, Array], covariance: tuple[Array, Array, Array]) -> tuple[_Normal, tuple[Array, ...]]:
    """The distribution, and the matrix (xx, xy, yx, yy) that takes a point to its axes."""
    xx, xy, yy = covariance
    angle = stop_gradient(jnp.arctan2(-2 * xy, yy - xx) / 2)  # of the minor axis
    c, s = jnp.cos(angle), jnp.sin(angle)
    x_mean, y_mean = c * mean[0] + s * mean[1], c * mean[1] - s * mean[0]
    x_variance = c * c * xx + 2 * c * s * xy + s * s * yy
    slope = (c * s * (yy - xx) + (c * c - s * s) * xy) / x_variance  # zero, but its derivatives are not
    x_width, y_width = jnp.sqrt(x_variance), jnp.sqrt((xx * yy - xy**2) / x_variance)
    x_sign, y_sign = jnp.where(x_mean < 0, -1.0, 1.0), jnp.where(y_mean < 0, -1.0, 1.0)
    normal = _Normal(x_sign * x_mean, y_sign * y_mean, x_width, y_width, x_sign * y_sign * slope)
    return normal, (x_sign * c, x_sign * s, -y_sign * s, y_sign * c)


def in_disc(radius: Array, mean: tuple[Array, Array], covariance: tuple[Array, Array, Array]) -> Array:
    """P(x^2 + y^2 < radius^2) for a normal (x, y) of this mean and covariance (xx, xy, yy). All broadcast."""
    x_mean, y_mean, x_width, y_width, slope = _principal(mean, covariance)[0]
    start, length = _arc(radius, x_mean, x_width, y_mean, y_width)

    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        x, y, jacobian = on_circle(radius, start + length * node[0])
        chords = (
            normal_density(offset, x_width) * within(y, y_mean + slope * offset, y_width)
            for offset in (x - x_mean, -x - x_mean)
        )
        return total + node[1] * length * jacobian * sum(chords), None

    certain = within(on_circle(radius, start)[0], x_mean, x_width)  # chords that hold the whole spread in y
    return jax.lax.scan(add, certain, gauss(_DISC_NODES, 0.0, 1.0))[0]


def _moments_within(half_length: Array, mean: Array, width: Array) -> tuple[Array, Array, Array]:
    """`within`, and the first two moments about the mean over the same range."""
    low, high = -half_length - mean, half_length - mean
    at_low, at_high = (width**2 * normal_density(end, width) for end in (low, high))
    share = within(half_length, mean, width)
    return share, at_low - at_high, width**2 * share + low * at_low - high * at_high


def spread_in_disc(
    point: tuple[Array, Array], radius: Array, mean: tuple[Array, Array], covariance: tuple[Array, Array, Array]
) -> Array:
    """The mean of the squared distance from ``point``, counted as zero outside the disc. Otherwise as `in_disc`."""
    (x_mean, y_mean, x_width, y_width, slope), turn = _principal(mean, covariance)
    x_gap = x_mean - turn[0] * point[0] - turn[1] * point[1]
    y_gap = y_mean - turn[2] * point[0] - turn[3] * point[1]
    start, length = _arc(radius, x_mean, x_width, y_mean, y_width, MOMENT_REACH)

    def chord(offset: Array, half_length: Array) -> Array:
        share, first, second = _moments_within(half_length, y_mean + slope * offset, y_width)
        gap = y_gap + slope * offset
        return normal_density(offset, x_width) * (((x_gap + offset) ** 2 + gap**2) * share + 2 * gap * first + second)

    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        x, y, jacobian = on_circle(radius, start + length * node[0])
        return total + node[1] * length * jacobian * (chord(x - x_mean, y) + chord(-x - x_mean, y)), None

    share, first, second = _moments_within(on_circle(radius, start)[0], x_mean, x_width)
    certain = (x_gap**2 + y_gap**2 + y_width**2) * share + 2 * (x_gap + slope * y_gap) * first + (1 + slope**2) * second
    return jnp.maximum(jax.lax.scan(add, certain, gauss(_MOMENT_NODES, 0.0, 1.0))[0], 0.0)


def in_ball(radius: Array, mean: Array, width: Array) -> Array:
    """P(|v| < radius) for independent normal components; ``mean`` and ``width`` are (3,)."""
    axes = jnp.argsort(stop_gradient(width))
    mean, width = jnp.where(mean < 0, -mean, mean)[axes], width[axes]
    start, length = _arc(radius, mean[0], width[0], jnp.hypot(*stop_gradient(mean[1:])), 1.05 * width[2])
    nodes, weights = gauss(_BALL_NODES, 0.0, 1.0)
    x, y, jacobian = on_circle(radius, start + length * nodes)
    discs = in_disc(y, (mean[1], mean[2]), (width[1] ** 2, jnp.zeros(()), width[2] ** 2))
    slices = (normal_density(x - mean[0], width[0]) + normal_density(x + mean[0], width[0])) * discs
    return within(on_circle(radius, start)[0], mean[0], width[0]) + length * jnp.sum(weights * jacobian * slices)
