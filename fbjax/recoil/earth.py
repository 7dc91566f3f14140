"""The Earth's orbit and rotation, in Galactic axes."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import erfa
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.compiling import quick_filter_jit
from fbjax.recoil.constants import ASTRONOMICAL_UNIT, DAY
from fbjax.recoil.times import to_datetime, to_seconds

__all__ = ["SUN_VELOCITY", "Ephemeris", "Site", "equatorial_to_galactic", "lab_velocity", "to_datetime", "to_seconds"]

SUN_VELOCITY = (11.1, 250.2, 7.3)  # km/s: a circular speed of 238 plus the Sun's peculiar velocity

# (3, 3): Galactic components = equatorial_to_galactic @ ICRS components.
equatorial_to_galactic = erfa.s2c(*erfa.icrs2g(*erfa.c2s(np.eye(3)))).T

_J2000 = 946_728_000.0  # Unix seconds at 2000-01-01T12:00
_TT_MINUS_UTC = 69.184  # s; it has changed by about a minute since 1900, in which the velocity changes by 0.4 m/s
_STEP = 3 * DAY  # cubic interpolation then follows the Moon's 12 m/s pull to 0.1 m/s
_VALID = (np.datetime64("1900-02-01"), np.datetime64("2099-12-01"))  # the ephemeris holds from 1900 to 2100
_TURNS_AT_J2000, _TURNS_PER_DAY = 0.779_057_273_264, 1.002_737_811_911_354_48  # Earth rotation angle, IAU 2000
_RADIUS, _ECCENTRICITY_SQUARED = 6378.137, 6.694_379_99e-3  # WGS 84, km
_MOST_SKEW = 2e-3  # the cosine between two axes whose components were rounded to three decimals


class Site(eqx.Module):
    """A place on the Earth, and how the detector stands there.

    Args:
        latitude: geodetic, north positive, in degrees.
        longitude: east positive, in degrees.
        axes: (3, 3), whose rows are the detector's x, y and z in north, west and zenith components. They must be
            orthogonal and right-handed, and are scaled here to unit length. The frame "detector" means these axes, or
            with None north, west and zenith themselves.

    Example:
        >>> import fbjax as fb
        >>> site = fb.Site(42.45, 13.57, axes=[(0, -1, 0), (1, 0, 0), (0, 0, 1)])  # x east, y north, z up
        >>> print(fb.lab_velocity("2026-06-01", site, frame="detector").shape)
        (3,)
    """

    latitude: Array
    longitude: Array
    axes: Array | None

    def __init__(self, latitude: ArrayLike, longitude: ArrayLike, axes: ArrayLike | Sequence | None = None):
        self.latitude = _checks.finite(latitude, "latitude", "deg", ())
        self.longitude = _checks.finite(longitude, "longitude", "deg", ())
        _checks.require(self.latitude, "latitude", lambda x: abs(x) <= 90, "from -90 to 90 degrees")
        _checks.require(self.longitude, "longitude", lambda x: (x >= -180) & (x <= 360), "from -180 to 360 degrees")
        self.axes = None if axes is None else _rotation(axes)


def _rotation(axes: Any) -> Array:
    """The rotation nearest to three rows, which may be off only by their lengths and by rounding."""
    rows: Any = _checks.finite(axes, "axes", "", (3, 3))
    if _checks.is_concrete(rows):
        rows = np.asarray(rows)  # NumPy spares a compilation
        _require_right_handed(rows)
    rows = rows / (rows**2).sum(axis=1, keepdims=True) ** 0.5
    for _ in range(3):  # Newton and Schulz's step, which squares the skew. Unlike an SVD's, its gradient is finite.
        rows = 1.5 * rows - 0.5 * rows @ rows.T @ rows
    return _checks.finite(rows, "axes")


def _require_right_handed(rows: np.ndarray) -> None:
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.all():
        raise ValueError(f"axes must be three non-zero vectors, but {'xyz'[np.argmin(lengths)]} is zero")
    for i, j in itertools.combinations(range(3), 2):
        cosine = rows[i] @ rows[j] / (lengths[i] * lengths[j])
        if abs(cosine) > _MOST_SKEW:
            angle = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
            raise ValueError(f"axes must be orthogonal, but {'xyz'[i]} and {'xyz'[j]} are {angle:.4g} degrees apart")
    if np.linalg.det(rows) < 0:
        raise ValueError(
            "axes must be right-handed, and these are left-handed: check that the second component is west, not east; "
            "if it is, reverse one axis here and in the events' directions"
        )


class Ephemeris(eqx.Module):
    """The Earth's motion from ``start`` to ``stop``, tabulated with ERFA and interpolated in JAX.

    The methods take Unix seconds (...). A time more than three days outside the table is refused; if it is traced, and
    so cannot be, the result is NaN. UT1 is taken as UTC, which turns the sky by 0.004 degrees at most.
    """

    origin: Array
    end: Array
    velocities: Array
    positions: Array
    equators: Array

    def __init__(self, start: Any, stop: Any):
        _checks.require_x64("The Earth's ephemeris")
        ends = np.array([to_seconds(start), to_seconds(stop)])
        for time in to_datetime(np.clip(ends, -1e12, 1e12)):
            if not _VALID[0] <= time <= _VALID[1]:
                raise ValueError(f"time must be from {_VALID[0]} to {_VALID[1]}, where the ephemeris holds, got {time}")
        if ends[0] > ends[1]:
            raise ValueError(f"start must not be after stop, got {to_datetime(ends[0])} and {to_datetime(ends[1])}")
        nodes = _STEP * np.arange(ends[0] // _STEP - 2, ends[1] // _STEP + 5)
        days = (nodes + _TT_MINUS_UTC - _J2000) / DAY
        heliocentric, barycentric = erfa.epv00(erfa.DJ00, days)
        to_galactic = equatorial_to_galactic.T
        self.origin, self.end = _checks.finite(nodes[0], "start"), _checks.finite(nodes[-1], "stop")
        self.velocities = _padded(barycentric["v"] @ to_galactic * ASTRONOMICAL_UNIT / DAY)
        self.positions = _padded(heliocentric["p"] @ to_galactic * ASTRONOMICAL_UNIT)
        self.equators = _padded(erfa.c2i00b(erfa.DJ00, days) @ to_galactic)

    def velocity(self, seconds: ArrayLike) -> Array:
        """(..., 3) velocity of the Earth's centre within the solar system, km/s."""
        return self._interpolate(self.velocities, seconds)

    def position(self, seconds: ArrayLike) -> Array:
        """(..., 3) position of the Earth from the Sun, km."""
        return self._interpolate(self.positions, seconds)

    def detector_axes(self, seconds: ArrayLike, site: Site) -> Array:
        """(..., 3, 3) with the detector's axes as rows, so that detector components = axes @ Galactic components."""
        horizon = self.horizon_axes(seconds, site)
        return horizon if site.axes is None else site.axes @ horizon

    def horizon_axes(self, seconds: ArrayLike, site: Site) -> Array:
        """(..., 3, 3) with rows north, west and zenith in Galactic axes."""
        equator = self._interpolate(self.equators, seconds)
        x, y, pole = equator[..., 0, :], equator[..., 1, :], equator[..., 2, :]
        turns = _TURNS_AT_J2000 + _TURNS_PER_DAY * (jnp.asarray(seconds)[..., None] - _J2000) / DAY
        angle, latitude = 2 * jnp.pi * (turns % 1) + jnp.radians(site.longitude), jnp.radians(site.latitude)
        outward = jnp.cos(angle) * x + jnp.sin(angle) * y
        north = jnp.cos(latitude) * pole - jnp.sin(latitude) * outward
        west = jnp.sin(angle) * x - jnp.cos(angle) * y
        zenith = jnp.sin(latitude) * pole + jnp.cos(latitude) * outward
        return jnp.stack([north, west, zenith], axis=-2)

    def spin_velocity(self, seconds: ArrayLike, site: Site) -> Array:
        """(..., 3) velocity of the site about the Earth's axis, km/s."""
        latitude = jnp.radians(site.latitude)
        radius = _RADIUS * jnp.cos(latitude) / jnp.sqrt(1 - _ECCENTRICITY_SQUARED * jnp.sin(latitude) ** 2)
        return -2 * jnp.pi * _TURNS_PER_DAY / DAY * radius * self.horizon_axes(seconds, site)[..., 1, :]

    def _interpolate(self, table: Array, seconds: ArrayLike) -> Array:
        if _checks.is_concrete(seconds, self.origin, self.end):
            low, high = float(self.origin) + _STEP, float(self.end) - _STEP
            span = f"within the ephemeris, {to_datetime(low)} to {to_datetime(high)} (as Unix seconds)"
            _checks.require(seconds, "time", lambda x: (x >= low) & (x < high), span)
        return _cubic(table, (jnp.asarray(seconds) - self.origin) / _STEP, (self.end - self.origin) / _STEP)


def _padded(table: np.ndarray) -> Array:
    """Few distinct lengths mean few compilations."""
    length = max(512, 1 << (len(table) - 1).bit_length())
    return _checks.finite(table[np.minimum(np.arange(length), len(table) - 1)], "ephemeris")


@jax.jit
def _cubic(table: Array, x: Array, last: Array) -> Array:
    """Lagrange interpolation at fractional row ``x`` through the four nearest rows."""
    row = jnp.floor(x).astype(int)
    t = jnp.where((x >= 1) & (x < last - 1), x - row, jnp.nan).reshape(x.shape + (1,) * (table.ndim - 1))
    inner = (t + 1) * (t - 2) / 2 * ((t - 1) * table[row] - t * table[row + 1])
    return inner + t * (t - 1) / 6 * ((t + 1) * table[row + 2] - (t - 2) * table[row - 1])


def lab_velocity(
    time: Any, site: Site | None = None, sun_velocity: Any = SUN_VELOCITY, frame: str = "galactic"
) -> Array:
    """The laboratory's velocity through the Galaxy, (..., 3) in km/s.

    Args:
        time: (...) datetime64 (UTC), ISO strings, datetimes, an astropy Time or Unix seconds.
        site: adds the Earth's rotation; without one, the velocity is that of the Earth's centre.
        sun_velocity: the Sun's velocity in Galactic axes, circular speed included, km/s.
        frame: "galactic", or "detector" for the site's axes.

    Example:
        >>> import fbjax as fb
        >>> print(fb.lab_velocity("2026-06-01").round())
        [ 20. 265. -17.]
    """
    _checks.frame_name(frame)
    if site is not None and not isinstance(site, Site):
        raise TypeError(f"site must be a Site(latitude, longitude), got {site!r:.80}")
    if frame == "detector" and site is None:
        raise ValueError("the detector frame needs a site: give site=Site(latitude, longitude)")
    if not _checks.is_concrete(time):
        raise TypeError("lab_velocity needs concrete times; for traced ones use fbjax.recoil.earth.Ephemeris")
    seconds = to_seconds(time)
    if np.asarray(time).dtype.kind in "fiu":
        # Days of the year, years and Julian dates would all pass for the first weeks of 1970.
        _checks.require(seconds, "time", lambda x: abs(x) > 1e7, "a date or Unix seconds, not a count of days or years")
    ephemeris = Ephemeris(seconds.min(), seconds.max()) if seconds.size else Ephemeris(_J2000, _J2000)
    return _lab_velocity(ephemeris, seconds, site, _checks.vectors(sun_velocity, "sun_velocity"), frame)


@partial(quick_filter_jit, once=True)
def _lab_velocity(ephemeris: Ephemeris, seconds: Array, site: Site | None, sun_velocity: Array, frame: str) -> Array:
    velocity = sun_velocity + ephemeris.velocity(seconds)
    if site is None:
        return velocity
    velocity = velocity + ephemeris.spin_velocity(seconds, site)
    if frame == "galactic":
        return velocity
    return jnp.sum(ephemeris.detector_axes(seconds, site) * velocity[..., None, :], axis=-1)
