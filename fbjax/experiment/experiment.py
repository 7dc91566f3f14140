"""A detector, with all that decides what it measures."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.compiling import quick_filter_jit
from fbjax.basis.distribution import Halo, warn_if_unresolved
from fbjax.experiment.detector.counts import bin_edges, cells_of
from fbjax.experiment.detector.curves import varying
from fbjax.experiment.detector.detector import Detector, unnamed
from fbjax.experiment.detector.observations import Observations, complete, species_masks
from fbjax.experiment.detector.readout import Plane, as_readout, turns
from fbjax.experiment.detector.response import COVER, Response, needed_energies
from fbjax.experiment.detector.response_inputs import PROPERTY_UNITS
from fbjax.experiment.detector.run import Run
from fbjax.experiment.detector.table_warnings import warn_of_poor_tables
from fbjax.experiment.rates import measure, stored
from fbjax.experiment.rates.signal_notes import warn_if_divergent
from fbjax.recoil.earth import SUN_VELOCITY
from fbjax.recoil.target import Target
from fbjax.recoil.times import to_datetime, to_seconds
from fbjax.recoil.wimp import Wimp

_SHARED = 1024  # the most directions that share one row


class Experiment(Detector):
    """A detector and its exposure.

    Args:
        target: what the WIMPs scatter on.
        exposure: mass x live time, tonne years.
        energy_range: the least and greatest measured energy that is kept, (2,) in keV, or in keVee with a quenching.
        v_lab: a fixed velocity (3,) of the laboratory in Galactic axes, km/s. Without it or a run, the Sun's.
        response: None for an ideal detector.
        run: the live intervals and site, in place of ``v_lab``.
        readout: what is kept of a direction: "vector", "axis" (no sense), "none", or a `Plane`.
        timing: whether events have times. If not, rates are averaged over the run.
        backgrounds: other sources of events.
        focusing: whether to include gravitational focusing by the Sun, which needs a run.
        name: how messages and reports call the experiment.

    Example:
        >>> import fbjax as fb
        >>> experiment = fb.Experiment("F19", exposure=150.0, energy_range=(3.0, 150.0))
        >>> print(experiment.expected_count(fb.StandardHalo(), fb.Wimp(50.0, 1e-45)).round())
        1913.0
    """

    def __init__(
        self,
        target: Target,
        exposure: ArrayLike,
        energy_range: ArrayLike | tuple,
        v_lab: ArrayLike | tuple | None = None,
        response: Response | None = None,
        *,
        run: Run | None = None,
        readout: str | Plane = "vector",
        timing: bool = True,
        backgrounds: Sequence[Any] = (),
        focusing: bool = False,
        name: str = "experiment",
    ):
        self.target = Target(target) if isinstance(target, str) else _checks.instance(target, "target", Target)
        self.exposure = _checks.non_negative(exposure, "exposure", "t yr", ())
        self.energy_range = _checks.non_negative(energy_range, "energy_range", "keV", (2,))
        self.response = Response() if response is None else _checks.instance(response, "response", Response)
        if _checks.is_concrete(self.energy_range) and np.diff(np.asarray(self.energy_range)) <= 0:
            given = f"{tuple(self.energy_range.tolist())} {self.response.unit}"
            raise ValueError(f"energy_range is empty or reversed: got {given}")
        if run is not None and v_lab is not None:
            raise ValueError("give either a fixed v_lab or a run, which sets v_lab at each time, not both")
        self.run = None if run is None else _checks.instance(run, "run", Run)
        v_lab = SUN_VELOCITY if v_lab is None else v_lab
        self.v_lab = _checks.finite(v_lab, "v_lab", "km/s", (3,)) if run is None else None
        readout = as_readout(readout)
        self.kind, self.plane = ("plane", readout) if isinstance(readout, Plane) else (readout, None)
        self.backgrounds = tuple(backgrounds) if isinstance(backgrounds, Sequence) else (backgrounds,)
        self.timing, self.focusing, self.name = bool(timing), bool(focusing), str(name)
        self._check_setting()
        self._check_response()
        for background in self.backgrounds:
            if not hasattr(background, "scale_error"):
                raise TypeError(f"backgrounds must be such as FlatBackground(...), got {background!r:.80}")
            background.check(self)

    def _check_setting(self) -> None:
        if self.focusing and self.run is None:
            raise ValueError("focusing depends on where the Earth is, so it needs run=Run(intervals)")
        if turns(self.readout) and (self.run is None or self.run.site is None or not self.timing):
            raise ValueError(
                "a readout plane in the detector frame needs a run with a site, and timing; "
                'for a plane that is kept pointing, use Plane(normal, frame="galactic")'
            )

    def _check_response(self) -> None:
        response, target = self.response, self.target
        for name in PROPERTY_UNITS:
            response.curves(name, target)
        if not varying(response) or not _checks.is_concrete(self.energy_range):
            return
        with jax.ensure_compile_time_eval():
            ends = needed_energies(response, target, self.energy_range)
            if not _checks.is_concrete(ends):  # with a traced resolution, only the range itself is known to be needed
                ends = response.true_energy(target, self.energy_range[:, None])
        if not _checks.is_concrete(ends):  # with a traced quenching, not even that
            return
        low, high = np.asarray(ends)
        response.check(target, *(np.broadcast_to(end, len(target.names)) for end in (low, high)))
        warn_of_poor_tables(response, target, np.asarray(self.energy_range), COVER)

    def rate(
        self,
        halo: Halo,
        wimp: Wimp,
        energy: ArrayLike,
        direction: ArrayLike | None = None,
        time: Any = None,
        *,
        species: str | None = None,
        frame: str = "galactic",
    ) -> Array:
        """The rate as measured, backgrounds included, per tonne year keV sr; zero outside the energy range.

        It is per radian for a `Plane`, and per keV alone with no direction. ``energy`` (...), ``direction`` (..., 3)
        and ``time`` (...) broadcast.

        Args:
            halo, wimp: the dark matter.
            energy: measured, keV. With a quenching it is in keVee, and the rate is per keVee.
            direction: measured; None sums over all directions.
            time: datetime64 (UTC) between the run's start and end; None averages over the run.
            species: an element or isotope; None sums over them.
            frame: the axes of ``direction``, "galactic" or "detector".
        """
        _checks.frame_name(frame)
        energy = _checks.non_negative(energy, "energy", "keV")
        direction = None if direction is None else _checks.directions(direction)
        seconds = None if time is None else self._seconds(time)
        mask = None if species is None else species_masks(self.target, [species])[0]
        rate = _rate(*self._checked(halo, wimp, "the rate"), (energy, direction, seconds, mask), frame)
        if self.plane is not None and _checks.is_concrete(rate) and np.isnan(rate).any():
            raise ValueError("a direction is normal to the readout plane, so it has no projection")
        return rate

    def expected_count(self, halo: Halo, wimp: Wimp) -> Array:
        """The expected number of events in the energy range, backgrounds included."""
        arguments = self._checked(halo, wimp, "the count")
        warn_if_divergent(wimp, self)
        return jnp.asarray(stored.counts(*arguments).sum())

    def expected_counts(
        self, halo: Halo, wimp: Wimp, energy_edges: ArrayLike, cosine_edges: ArrayLike | None = None
    ) -> Array:
        """The expected number of events in each bin, (E,) or (E, C), backgrounds included.

        ``energy_edges`` (E + 1,) and ``cosine_edges`` (C + 1,) are as for `Counts`.
        """
        cells = cells_of(self, *bin_edges(energy_edges, cosine_edges))
        arguments = self._checked(halo, wimp, "the counts")
        warn_if_divergent(wimp, self)
        return measure.binned_counts(*arguments, cells)

    def _checked(self, halo: Halo, wimp: Wimp, what: str) -> tuple[Detector, Halo, Wimp]:
        """The arguments of a compiled call."""
        warn_if_unresolved(_checks.instance(halo, "halo", Halo), what, cores=not self.focusing)
        return unnamed(self), halo, _checks.instance(wimp, "wimp", Wimp)

    def _seconds(self, time: Any) -> Array:
        seconds = _checks.finite(to_seconds(time), "time")
        if self.run is not None and _checks.is_concrete(seconds, self.run.intervals):
            times, (start, stop) = np.asarray(seconds), np.asarray(self.run.intervals).ravel()[[0, -1]]
            if (outside := times[(times < start) | (times > stop)]).size:
                span = f"{to_datetime(start)} to {to_datetime(stop)}"
                raise ValueError(f"time must be within the run, {span}, got {to_datetime(outside[0])}")
        return seconds


@quick_filter_jit
def _rate(experiment: Experiment, halo: Halo, wimp: Wimp, point: tuple[Any, ...], frame: str) -> Array:
    energy, direction, seconds, mask = point
    times = () if seconds is None else seconds.shape
    shape = _checks.broadcast(
        energy=energy.shape, time=times, direction=() if direction is None else direction.shape[:-1]
    )
    if not math.prod(shape):
        return jnp.zeros(shape)
    # Directions that share an energy and a time share most of the work, so their axes go last.
    row_shape = np.broadcast_shapes(energy.shape, times, (1,) * len(shape))
    order = sorted(range(len(shape)), key=lambda axis: row_shape[axis] == 1)
    rows = math.prod(row_shape)
    shared = math.prod(shape) // rows
    chunks = -(-shared // _SHARED)
    width = -(-shared // chunks)

    def by_row(values: Array) -> Array:
        return jnp.repeat(jnp.broadcast_to(values, row_shape).transpose(order).ravel(), chunks)

    low, high = experiment.energy_range
    inside = (energy >= low) & (energy <= high)
    given = Observations(by_row(jnp.where(inside, energy, high)), seconds=None if seconds is None else by_row(seconds))
    if direction is not None:
        direction = jnp.broadcast_to(direction, (*shape, 3)).transpose(*order, -1).reshape(rows, shared, 3)
        direction = jnp.pad(direction, ((0, 0), (0, chunks * width - shared), (0, 0)), mode="edge")
        given = given.replace(direction=direction.reshape(rows * chunks, width, 3))
    if mask is not None:
        given = given.replace(species=jnp.broadcast_to(mask, (rows * chunks, len(mask))))
    rate = measure.total_rate(experiment, halo, wimp, complete(experiment, given, frame))
    rate = jnp.broadcast_to(rate.reshape(rows * chunks, -1), (rows * chunks, width)).reshape(rows, -1)[:, :shared]
    return jnp.where(inside, rate.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist()), 0.0)


def as_experiments(experiments: Experiment | Sequence[Experiment]) -> tuple[Experiment, ...]:
    """One experiment or a list of them, checked."""
    listed = tuple(experiments) if isinstance(experiments, Sequence) else (experiments,)
    if not listed:
        raise ValueError("at least one experiment is needed, got none")
    return tuple(_checks.instance(one, "each experiment", Experiment) for one in listed)
