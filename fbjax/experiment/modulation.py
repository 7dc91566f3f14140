"""Annual and daily Fourier components of the measured rate and of its angular moments."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.basis.distribution import Halo, warn_if_unresolved
from fbjax.basis.harmonics import harmonics
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.run import SIDEREAL_DAY, SIDEREAL_YEAR
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.quadrature.asimov import sphere_nodes
from fbjax.experiment.rates.measure import total_rate
from fbjax.recoil.constants import DAY
from fbjax.recoil.earth import Ephemeris, Site
from fbjax.recoil.times import to_datetime, to_seconds
from fbjax.recoil.wimp import Wimp

_PERIODS = {"year": SIDEREAL_YEAR, "day": SIDEREAL_DAY}


class TimeHarmonics(eqx.Module):
    """R(t) = mean + sum over k >= 1 of amplitude_k cos(2 pi k (t - start) / period - phase_k).

    Attributes:
        coefficients: (..., order + 1) the means of R(t) exp(-2 pi i k (t - start) / period), from k = 0, per tonne year
            keV.
        start: Unix seconds.
        period: the sidereal year or day, in days.
    """

    coefficients: Array
    start: Array
    period: Array

    @property
    def mean(self) -> Array:
        """(...) per tonne year keV."""
        return self.coefficients[..., 0].real

    @property
    def amplitude(self) -> Array:
        """(..., order) per tonne year keV, from k = 1."""
        return 2 * jnp.abs(self.coefficients[..., 1:])

    @property
    def phase(self) -> Array:
        """(..., order) from 0 to 360 degrees."""
        return -jnp.angle(self.coefficients[..., 1:], deg=True) % 360

    @property
    def peak(self) -> Array:
        """(..., order) the days from ``start`` to each component's first maximum."""
        return self.phase / 360 * self.period / np.arange(1, self.coefficients.shape[-1])


def time_harmonics(
    experiment: Experiment,
    halo: Halo,
    wimp: Wimp,
    energy: ArrayLike,
    period: str = "year",
    *,
    order: int = 2,
    l_max: int | None = None,
    frame: str = "galactic",
    start: Any = None,
) -> TimeHarmonics:
    """The Fourier components in time of the measured spectrum, backgrounds included, at ``energy`` (...) in keV.

    They are taken over one whole period, whatever the gaps in the experiment's run. Annual components are averaged
    over the day; daily ones are those of the day that begins at ``start``.

    Args:
        experiment: one with a run, which gives the Sun's velocity and the site.
        halo, wimp: the dark matter.
        energy: measured, within the energy range. With a quenching it is in keVee, and rates are per keVee.
        period: "year" or "day", both sidereal.
        order: the highest multiple of the frequency.
        l_max: if given, take the angular moments, the integrals of the rate times S_lm over directions. They add an
            axis (l_max + 1)^2 after those of ``energy``, with S_lm at index l^2 + l + m.
        frame: the axes of S_lm, "galactic" or "detector".
        start: the time of zero phase. The default is 1 January of the run's first year, or its first midnight (UTC).
    """
    _require_setting(experiment, period, l_max, frame)
    warn_if_unresolved(halo, "a time harmonic", cores=l_max is None and not experiment.focusing)
    assert experiment.run is not None
    order = _checks.integer(order, "order", 1, 64)
    energy = _checks.non_negative(energy, "energy", "keV")
    if _checks.is_concrete(experiment.energy_range):
        low, high = experiment.energy_range.tolist()
        inside = f"in the range, {low:g} to {high:g} {experiment.response.unit}"
        _checks.require(energy, "energy", lambda x: (x >= low) & (x <= high), inside)
    if start is None:
        if not _checks.is_concrete(experiment.run.intervals):
            raise TypeError("time_harmonics needs start= when the experiment is traced")
        start = to_datetime(np.asarray(experiment.run.intervals)[0, 0]).astype("M8[Y]" if period == "year" else "M8[D]")
    seconds = float(to_seconds(start))
    steps = np.arange(count := max(24, 4 * order, 2 * (l_max or 0) + order + 4)) / count
    if period == "day":
        orbit, spin = np.full((count, 1), seconds + DAY / 2), seconds + SIDEREAL_DAY * steps[:, None]
    else:
        hours = (l_max or 0) + 2 if frame == "detector" else 1
        orbit = seconds + SIDEREAL_YEAR * steps[:, None] * np.ones(hours)
        spin = orbit + SIDEREAL_DAY * np.arange(hours) / hours
    site = experiment.run.site if period == "day" or frame == "detector" else None
    states = _states(Ephemeris(seconds, seconds + SIDEREAL_YEAR + DAY), site, orbit.ravel(), spin.ravel())
    values = _sampled(unnamed(experiment), halo, wimp, energy, states, l_max, frame)
    return _transform(values, count, order, np.array([seconds, _PERIODS[period] / DAY]))


def _require_setting(experiment: Experiment, period: str, l_max: int | None, frame: str) -> None:
    _checks.frame_name(frame)
    _checks.choice(period, "period", _PERIODS)
    if experiment.run is None:
        raise ValueError("the rate of an experiment with a fixed v_lab does not vary: give it run=Run(intervals)")
    if experiment.run.site is None and (period == "day" or frame == "detector"):
        raise ValueError("daily harmonics and the detector frame need a site: give Run(intervals, site=Site(...))")
    if l_max is not None:
        _checks.integer(l_max, "l_max", 0, 32)
        if experiment.kind not in ("vector", "axis"):
            raise ValueError(f'angular moments need readout "vector" or "axis", got {experiment.kind!r}')


@jax.jit
def _states(ephemeris: Ephemeris, site: Site | None, orbit: Array, spin: Array) -> tuple[Array, Array, Array | None]:
    """Velocity, position and axes, with the Earth's place in its orbit and its turn taken at separate times.

    That keeps the annual drift out of the daily components.
    """
    if site is None:
        return ephemeris.velocity(orbit), ephemeris.position(orbit), None
    velocity = ephemeris.velocity(orbit) + ephemeris.spin_velocity(spin, site)
    return velocity, ephemeris.position(orbit), ephemeris.detector_axes(spin, site)


@eqx.filter_jit
def _sampled(
    experiment: Experiment, halo: Halo, wimp: Wimp, energy: Array, states: Any, l_max: int | None, frame: str
) -> Array:
    """The spectrum (times, ...), or its moments (times, ..., H)."""
    times = len(states[0])
    velocity, position, axes = jax.tree.map(lambda leaf: jnp.repeat(leaf, energy.size, axis=0), states)
    rows = Observations(jnp.tile(energy.ravel(), times), velocity=velocity, position=position)
    if l_max is None:
        return total_rate(experiment, halo, wimp, rows).reshape(times, *energy.shape)
    rows, solid = sphere_nodes(experiment, halo, wimp, rows, 3 * halo.order // 2 + l_max + 8)
    weights = solid * total_rate(experiment, halo, wimp, rows)
    directions = rows.direction if frame == "galactic" else jnp.einsum("nij,ndj->ndi", axes, rows.direction)
    moments = jax.lax.map(lambda row: row[0] @ harmonics(l_max, row[1]), (weights, directions))
    return moments.reshape(times, *energy.shape, (l_max + 1) ** 2)


@eqx.filter_jit
def _transform(values: Array, count: int, order: int, start_and_period: Any) -> TimeHarmonics:
    series = values.reshape(count, len(values) // count, *values.shape[1:]).mean(axis=1)
    return TimeHarmonics(jnp.moveaxis(jnp.fft.rfft(series, axis=0)[: order + 1], 0, -1) / count, *start_and_period)
