"""When and where an experiment was live."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax._numerics.sample_rules import two_point_rule
from fbjax.recoil.constants import DAY
from fbjax.recoil.earth import SUN_VELOCITY, Ephemeris, Site
from fbjax.recoil.times import to_datetime, to_seconds

SIDEREAL_YEAR = 365.256_363 * DAY
SIDEREAL_DAY = DAY / 1.002_737_811_911_354_48
MAX_EARTH_SPEED = 30.8  # km/s: perihelion plus the equator's rotation
SLOWEST_SUN = 100.0  # km/s; rates are interpolated in the tilt of v_lab about the Sun's velocity, which must be small
_CHUNK = 4096
_ORBIT = 7  # the columns of a state that come before its axes


class Epochs(eqx.Module):
    """A quadrature rule over live time: T states of the laboratory in Galactic axes, with weights that sum to 1."""

    weights: Array  # (T,)
    velocity: Array  # (T, 3) relative to the Sun, km/s
    position: Array  # (T, 3) from the Sun, km
    axes: Array | None  # (T, 3, 3) the detector's x, y and z, if the rule resolves the day


class Run(eqx.Module):
    """The live intervals of an experiment, which make ``v_lab`` a function of time.

    The experiment's exposure is spread evenly over the live time.

    Args:
        intervals: pairs (start, stop) of datetime64 (UTC), ISO dates or Unix seconds, of any length and in any order.
        site: adds the Earth's rotation, and allows directions in the detector's frame.
        sun_velocity: the Sun's velocity (3,) in Galactic axes, km/s.

    Attributes:
        intervals: (K, 2) Unix seconds, in order.
        epochs: the rule by which rates are averaged over the run; ``few_epochs`` is a shorter one, and
            ``daily_epochs``, given a site, one that also follows the detector's axes round the day.
            ``horizon_epochs`` is that rule with north, west and zenith for axes.

    Example:
        >>> import fbjax as fb
        >>> run = fb.Run([("2026-01-01", "2026-03-01"), ("2026-04-01", "2026-05-01")], fb.Site(42.47, 13.57))
        >>> print(run.live_seconds / 86400)
        89.0
    """

    intervals: Array
    site: Site | None
    sun_velocity: Array
    ephemeris: Ephemeris
    epochs: Epochs
    few_epochs: Epochs
    horizon_epochs: Epochs | None

    def __init__(self, intervals: Any, site: Site | None = None, sun_velocity: ArrayLike | tuple = SUN_VELOCITY):
        self.site = None if site is None else _checks.instance(site, "site", Site)
        # The tables below do not depend on the detector's axes, which may therefore be traced.
        place = None if site is None else eqx.tree_at(lambda s: s.axes, site, None, is_leaf=lambda x: x is None)
        _checks.require_concrete((intervals, place), "a run's intervals and site")
        seconds = _sorted_intervals(intervals)
        self.intervals = _checks.finite(seconds, "intervals")
        self.sun_velocity = _checks.finite(sun_velocity, "sun_velocity", "km/s", (3,))
        if _checks.is_concrete(self.sun_velocity) and np.linalg.norm(self.sun_velocity) < SLOWEST_SUN:
            raise ValueError(f"sun_velocity must include the circular speed (over 100 km/s), got {self.sun_velocity}")
        self.ephemeris = Ephemeris(seconds[0, 0], seconds[-1, 1])
        times, weights = live_samples(seconds)
        states, phase = _tabulate(self.ephemeris, place, times), _phase(times, SIDEREAL_YEAR)
        self.epochs = _epochs(*two_point_rule(phase, weights, states[:, :_ORBIT], 12))
        self.few_epochs = _epochs(*two_point_rule(phase, weights, states[:, :_ORBIT], 4))
        self.horizon_epochs = None if site is None else _daily_epochs(times, phase, weights, states)

    @property
    def daily_epochs(self) -> Epochs | None:
        """The rule that follows the detector's axes round the day, if there is a site."""
        if self.site is None or self.site.axes is None or self.horizon_epochs is None:
            return self.horizon_epochs
        horizon: Any = self.horizon_epochs.axes
        numbers: Any = np if _checks.is_concrete(self.site.axes, horizon) else jnp
        axes = _checks.finite(numbers.matmul(self.site.axes, horizon), "axes")
        return dataclasses.replace(self.horizon_epochs, axes=axes)

    @property
    def live_seconds(self) -> Array:
        """The summed length of the intervals."""
        return jnp.sum(self.intervals[:, 1] - self.intervals[:, 0])

    @property
    def max_speed(self) -> Array:
        """A bound on |v_lab|, km/s."""
        return jnp.linalg.norm(self.sun_velocity) + MAX_EARTH_SPEED

    def seconds_at(self, fraction: ArrayLike) -> Array:
        """The Unix seconds at which a ``fraction`` (...) of the live time has passed."""
        start, stop = self.intervals[:, 0], self.intervals[:, 1]
        elapsed = jnp.cumsum(stop - start)
        live = jnp.asarray(fraction) * elapsed[-1]
        index = jnp.minimum(jnp.searchsorted(elapsed, live), len(elapsed) - 1)
        return jnp.clip(stop[index] - (elapsed[index] - live), start[index], stop[index])

    def earth_velocity(self, seconds: ArrayLike) -> Array:
        """(..., 3) the laboratory's velocity relative to the Sun, km/s, at Unix ``seconds`` (...)."""
        return _earth_velocity(self.ephemeris, self.site, seconds)

    def lab_velocity(self, seconds: ArrayLike) -> Array:
        """(..., 3) the laboratory's velocity through the Galaxy, km/s, at Unix ``seconds`` (...)."""
        return self.sun_velocity + self.earth_velocity(seconds)

    def position(self, seconds: ArrayLike) -> Array:
        """(..., 3) the Earth's position from the Sun, km, at Unix ``seconds`` (...)."""
        return self.ephemeris.position(seconds)

    def detector_axes(self, seconds: ArrayLike) -> Array:
        """(..., 3, 3) whose rows are the detector's x, y and z in Galactic axes, at Unix ``seconds`` (...)."""
        if self.site is None:
            raise ValueError("the detector frame needs a site: give Run(..., site=Site(latitude, longitude))")
        return self.ephemeris.detector_axes(seconds, self.site)

    def require_live(self, seconds: ArrayLike) -> None:
        """Refuse event times, Unix ``seconds`` (N,), that lie outside the live intervals."""
        if not _checks.is_concrete(seconds, self.intervals):
            return
        times, (start, stop) = np.asarray(seconds), np.asarray(self.intervals).T
        slack = 1e-5  # times are kept to the microsecond
        index = np.searchsorted(start - slack, times, side="right") - 1
        if (dead := np.flatnonzero((index < 0) | (times > stop[index] + slack))).size:
            first, nearest = dead[0], max(index[dead[0]], 0)
            raise ValueError(
                f"event {first} at {_date(times[first])} is outside the run's live intervals, such as "
                f"{_date(start[nearest])} to {_date(stop[nearest])} ({dead.size} of {times.size} events are)"
            )


def live_samples(intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights, summing to 1, of a Gauss rule over the ``intervals`` (K, 2) that resolves the day."""
    lengths = intervals[:, 1] - intervals[:, 0]
    pieces = np.ceil(lengths / min(DAY / 6, lengths.sum() / 256)).astype(int)
    step = np.repeat(lengths / pieces, pieces)
    within = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    times = np.repeat(intervals[:, 0], pieces)[:, None] + (within[:, None] + (nodes + 1) / 2) * step[:, None]
    return times.ravel(), np.outer(step, weights).ravel() / (2 * lengths.sum())


def _date(seconds: float) -> str:
    return str(to_datetime(seconds).astype("datetime64[s]"))


def _sorted_intervals(intervals: Any) -> np.ndarray:
    seconds = np.atleast_2d(to_seconds(intervals))
    if seconds.ndim != 2 or seconds.shape[1] != 2 or not seconds.size:
        raise ValueError(f"intervals must be one or more pairs (start, stop), got shape {np.shape(intervals)}")
    if np.asarray(intervals).dtype.kind in "fiu":
        _checks.require(seconds, "intervals", lambda x: abs(x) > 1e7, "dates or Unix seconds, not days or years")
    if (empty := np.flatnonzero(seconds[:, 1] <= seconds[:, 0])).size:
        start, stop = map(_date, seconds[empty[0]])
        raise ValueError(f"live interval {empty[0]} is empty or reversed: it runs from {start} to {stop}")
    seconds = seconds[np.argsort(seconds[:, 0])]
    if (overlaps := np.flatnonzero(seconds[1:, 0] < seconds[:-1, 1])).size:
        first, second = (" to ".join(map(_date, pair)) for pair in seconds[overlaps[0] :][:2])
        raise ValueError(f"live intervals overlap: {first} and {second}")
    return seconds


def _earth_velocity(ephemeris: Ephemeris, site: Site | None, seconds: ArrayLike) -> Array:
    velocity = ephemeris.velocity(seconds)
    return velocity if site is None else velocity + ephemeris.spin_velocity(seconds, site)


@brief_jit
def _state(ephemeris: Ephemeris, site: Site | None, seconds: Array) -> Array:
    position = ephemeris.position(seconds)
    distance = jnp.linalg.norm(position, axis=-1, keepdims=True)
    axes = [] if site is None else [ephemeris.horizon_axes(seconds, site).reshape(-1, 9)]
    return jnp.concatenate([_earth_velocity(ephemeris, site, seconds), position, distance, *axes], axis=-1)


def _tabulate(ephemeris: Ephemeris, site: Site | None, times: np.ndarray) -> np.ndarray:
    """(M, 7 or 16) velocity, position, distance and axes."""
    with jax.core.eval_context():
        return in_fixed_blocks(partial(_state, ephemeris, site), times, _CHUNK)


def _phase(times: np.ndarray, period: float) -> np.ndarray:
    return (times - times[0]) / period % 1


def _epochs(weights: np.ndarray, states: np.ndarray) -> Epochs:
    velocity, position, distance, turned = np.split(states, [3, 6, _ORBIT], axis=1)
    # A chord of the orbit passes nearer the Sun than the Earth does, which would raise the flux of neutrinos.
    position = position * distance / np.linalg.norm(position, axis=1, keepdims=True)
    axes = None
    if turned.size:
        left, _, right = np.linalg.svd(turned.reshape(-1, 3, 3))
        axes = left @ right  # the nearest rotation to a mean of rotations
    return jax.device_put(Epochs(weights, velocity, position, axes))  # type: ignore[arg-type]


def _daily_epochs(times: np.ndarray, phase: np.ndarray, weights: np.ndarray, states: np.ndarray) -> Epochs:
    """For each twelfth of the sidereal day, a short rule over the year."""
    hour = _phase(times, SIDEREAL_DAY)
    index = np.minimum(hour / hour.max() * 12, 11).astype(int)
    masks = [index == k if np.any(index == k) else index == index[0] for k in range(12)]
    rules = [two_point_rule(phase[mask], weights[mask], states[mask], 3) for mask in masks]
    shares = [share * np.any(index == k) for k, (share, _) in enumerate(rules)]
    return _epochs(np.concatenate(shares), np.concatenate([nodes for _, nodes in rules]))
