"""A limit that assumes no halo.

The WIMPs' velocities in the laboratory, averaged over the run, are a sum of single velocities with weights that are not
negative. The rates and eta are both linear in those weights, so the greatest eta that the data allow is the solution of
a convex problem. No basis is used: one would smooth away the cold streams that make the limit weakest.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import brief_jit, quick_filter_jit, quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks, spaced, take_rows
from fbjax._numerics.quadrature import frame
from fbjax.experiment.detector.counts import Cells
from fbjax.experiment.detector.detector import Detector, bare
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.readout import turns
from fbjax.experiment.detector.run import MAX_EARTH_SPEED
from fbjax.experiment.rates.one_velocity import SPREAD, velocity_counts, velocity_rates
from fbjax.experiment.rates.signal_notes import DIVERGENT, signal_notes
from fbjax.forecast.exclusion import HaloFreeLimit
from fbjax.forecast.methods.mixtures import Backgrounds, MixtureFit
from fbjax.forecast.observed import observed_model
from fbjax.forecast.profile.hypothesis import Problem, limit_problem
from fbjax.forecast.profile.likelihood import crossing, selections
from fbjax.forecast.profile.objective import background_template
from fbjax.forecast.profile.signal_size import limited_quantity
from fbjax.forecast.profile.validity import DIVERGENT_REASON
from fbjax.halo.standard import StandardHalo
from fbjax.inference.dependence import background_weights
from fbjax.inference.likelihood.selection import Data, Selection, checked_data
from fbjax.recoil import kinematics
from fbjax.recoil.constants import DAY, HBAR_C, SPEED_OF_LIGHT
from fbjax.recoil.wimp import Wimp

_SPEEDS, _DIRECTIONS = 128, 256
_BLOCK = 32  # events in a compiled call
_ALIKE = 5.0  # km/s between the mean velocities of laboratories that are taken to see one distribution
_PER_DAY = SPEED_OF_LIGHT**2 * 1e5 * DAY  # from (1 / cm^3) cm^2 (s / km), times c^2
_WITH_A_COUPLING = {"GeV^-2": "GeV^-2 per day", "GeV^-1": "per day", "e": "GeV^2 per day", "": "GeV^2 per day"}

_rates, _counts = quick_jit(velocity_rates), brief_jit(velocity_counts)


@stages.staged("Finding the limit with a free halo")
def halo_free_limit(
    wimp: Wimp, data: Data, v_min: ArrayLike, *, v_esc: float = 544.0, confidence: float = 0.9, progress: bool = False
) -> HaloFreeLimit:
    """The upper limit on density x cross section x eta(v_min) / mass, over all halos.

    Here eta is the mean inverse speed above v_min, averaged over the run. The limit is where the profile likelihood
    has fallen by the factor 1 - ``confidence``. That is exact with no events, and cautious with many. It uses the
    events' energies and directions, but not their times. Free and constrained backgrounds are fitted.

    Args:
        wimp: gives the mass and the kind of scattering. The cross section is that of `expected_limit`. With
            operators, the square of that function's coupling stands for it, in natural units.
        data: pairs of an experiment and its `Events` or `Counts`.
        v_min: (V,) speeds in the laboratory, km/s. The limit holds at each alone.
        v_esc: no WIMP is faster than this in the Galaxy's frame, km/s.
        confidence: the level of the limit, between 0 and 1.
        progress: whether to show what is being done.

    Example:
        >>> import fbjax as fb
        >>> experiment = fb.Experiment("F19", 1.0, (3.0, 150.0), readout="none")
        >>> limit = fb.halo_free_limit(fb.Wimp(50.0), [(experiment, fb.Events([]))], [200.0, 500.0])
        >>> print(limit.events.round(2))
        [2.3 2.3]
    """
    level = float(_checks.level(confidence, "confidence"))
    asked = np.array(_checks.positive(v_min, "v_min", "km/s"), ndmin=1)
    if asked.ndim != 1 or not asked.size:
        raise ValueError(f"v_min must be a list of one or more speeds, got shape {asked.shape}")
    data = checked_data(data)
    problem, size = limit_problem(observed_model(StandardHalo(v_esc=v_esc), wimp, data), None)
    search = _Search(problem, selections(problem, data, ["wimp.mass"]), asked)
    found = [search.limit(speed, level) for speed in stages.counted(asked.tolist(), "Setting limits")]
    eta, events, messages = zip(*found, strict=True)
    area, labels = float(size.value), {}
    if wimp.operators is not None:
        area = float(size.value) ** size.power * (HBAR_C * 1e-13) ** 2  # with hbar c in GeV cm
        labels = _coupling_labels(wimp, signal_notes(problem.model.wimp, problem.model.experiments))
        if DIVERGENT in labels["notes"]:
            messages = tuple(DIVERGENT_REASON if message == "valid" else message for message in messages)
    observed = _PER_DAY * float(wimp.density) * area / float(wimp.mass) * np.array(eta)
    covers = f"It holds for every halo bound below {float(v_esc):g} km/s, cold streams included"
    covers += f", with directions resolved to {SPREAD:g} degrees." if len(search.directions) > 1 else "."
    result = HaloFreeLimit(asked, observed, np.array(events), messages, covers, float(wimp.mass), level, **labels)
    if not result.valid:
        _checks.warn(result.message)
    return result


def _coupling_labels(wimp: Wimp, notes: list[str]) -> dict[str, Any]:
    """The fields of a `HaloFreeLimit` that say what it is on, with these ``notes``."""
    name, unit = limited_quantity(wimp)
    meaning = f"The halo-free limit is on density x {name}^2 x eta / mass, in natural units."
    unit = _WITH_A_COUPLING.get(unit, f"({unit})^2 GeV^2 per day")
    return {"coupling": name, "unit": unit, "notes": (meaning, *notes)}


class _Search:
    """The fit of the ``selected`` rows by a grid of velocities, which has the speeds ``asked`` among its own."""

    def __init__(self, problem: Problem, selected: list[Selection], asked: np.ndarray):
        experiments = problem.model.experiments
        winds, self.directions = jax.device_get(_directions(experiments))
        self.alike = np.linalg.norm(winds - winds[0], axis=1).max() <= _ALIKE
        rows = [_timeless(each, one.observations) for each, one in zip(experiments, selected, strict=True)]
        weights = [np.asarray(one.real if one.weights is None else one.weights, float) for one in selected]
        events = np.concatenate(weights)
        edges = [_edge_speeds(problem.model.wimp, *one) for one in zip(experiments, rows, weights, strict=True)]
        self.speeds, self.bound = self._grid(problem, winds, np.concatenate([asked, *edges]))
        size = 20.0 * np.count_nonzero(events) * self.bound.size  # bytes, with the copies
        _checks.require_memory(float(size), "a limit with a free halo for these events", "bin them as fb.Counts")
        each = [self._columns(problem.model.wimp, *one) for one in zip(experiments, rows, weights, strict=True)]
        self.counts = self.bound * sum(counts for _, counts in each)
        self.seen = np.asarray(_within_reach(experiments, problem.model.wimp, self.speeds))[:, None] & (self.counts > 0)
        per_event = np.divide(1.0, self.counts, out=np.zeros_like(self.counts), where=self.seen)
        rates = np.concatenate([(rates * per_event).astype(np.float32) for rates, _ in each])

        backgrounds = Backgrounds(*jax.device_get(_backgrounds(problem, rows)))
        backgrounds = backgrounds._replace(fixed=backgrounds.fixed[events > 0], columns=backgrounds.columns[events > 0])
        explained = rates.any(axis=(1, 2)) | (backgrounds.fixed + backgrounds.columns @ backgrounds.start > 0)
        if not explained.all():
            raise ValueError(
                f"{events[events > 0][~explained].sum():.0f} events can come neither from a bound WIMP of "
                f"{float(problem.model.wimp.mass):g} GeV nor from a background: add a background"
            )
        self.fit = MixtureFit(events[events > 0], rates, backgrounds)
        self.least = self.fit.minimum()
        self.best = self.fit.weights.copy()
        self.sound = self.fit.converged

    def _grid(self, problem: Problem, winds: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The speeds (U,), with those ``needed`` among them, and which velocities (U, D) are bound to the Galaxy."""
        experiments = problem.model.experiments
        radius = float(problem.model.halo.v_esc) + MAX_EARTH_SPEED * any(each.run is not None for each in experiments)
        top = radius + np.linalg.norm(winds, axis=1).max()
        speeds = np.append(np.linspace(0.0, top, _SPEEDS + 1)[1:], needed)
        galactic = speeds[:, None, None, None] * self.directions[:, None] - winds
        bound = (np.linalg.norm(galactic, axis=-1) <= radius * (1 + 1e-9)).any(axis=-1)
        return speeds, bound if len(self.directions) > 1 else speeds[:, None] <= top

    def _columns(self, wimp: Wimp, experiment: Detector, rows: Observations, weights: np.ndarray) -> tuple:
        """From each velocity: exposure x rate (N, U, D) in the rows that have events, and the count (U, D or 1)."""
        exposure = float(experiment.exposure)
        model = bare(experiment), wimp, self.speeds
        if isinstance(rows, Cells):
            rates = exposure * np.maximum(np.asarray(_rates(*model, self.directions, rows)), 0.0)
            return rates[weights > 0], rates.sum(axis=0)
        rates = np.zeros((0, *self.bound.shape))
        if weights.any():
            rates = in_fixed_blocks(
                lambda block: _rates(*model, self.directions, block), take_rows(rows, weights > 0), _BLOCK
            )
        # Far from a ring the series ripples about zero.
        return exposure * np.maximum(rates, 0.0), exposure * np.asarray(_counts(*model))[:, None]

    def limit(self, v_min: float, level: float) -> tuple[float, float, str]:
        """The greatest eta x the WIMPs' multiple, s/km; the events of the halo that has it; and any doubt."""
        counted = self.bound & (self.speeds >= v_min)[:, None]
        if not counted.any():
            return np.nan, np.nan, "no bound WIMP is so fast, so eta is zero whatever the data"
        if not self.seen[counted].all():
            return np.nan, np.nan, "no sensitivity: WIMPs of this speed give no recoil that is recorded"
        eta = np.divide(1.0, self.speeds[:, None] * self.counts, out=np.zeros(counted.shape), where=counted).ravel()
        tallies = eta / eta.max()  # of one event from each velocity
        converged = [self.sound]

        def excess(total: float) -> float:
            misfit = self.fit.minimum(tallies, total)
            converged.append(self.fit.converged)
            return np.sqrt(max(misfit - self.least, 0.0)) - np.sqrt(-np.log(1 - level))

        total = crossing(excess, tallies @ self.best, np.inf, 4 + np.sqrt(self.best.sum()), 1e-4)
        message = "valid" if all(converged) else "a fit did not converge"
        if not self.alike:
            message = "the experiments' mean velocities differ, but they are taken to see one distribution"
        return total * eta.max(), self.fit.weights.sum(), message


def _edge_speeds(wimp: Wimp, experiment: Detector, rows: Observations, weights: np.ndarray) -> np.ndarray:
    """With no energy resolution, the speeds that just reach the events, or some of them. The best fit has those."""
    if experiment.response.smears_energy or isinstance(rows, Cells):
        return np.zeros(0)
    speeds = np.unique(np.abs(np.asarray(_least_speeds(bare(experiment), wimp, rows.energy)))[weights > 0])
    return speeds[spaced(len(speeds), _SPEEDS)] * (1 + 1e-9)


@brief_jit
def _least_speeds(experiment: Detector, wimp: Wimp, measured: Array) -> Array:
    target = experiment.target
    return kinematics.v_min(wimp, target, experiment.response.true_energy(target, measured[:, None]))


def _timeless(experiment: Detector, rows: Observations) -> Observations:
    """The rows without their times, so that backgrounds too are averaged over the run. A turning plane needs them."""
    return rows if turns(experiment.readout) else rows.replace(seconds=None, velocity=None, position=None)


@brief_jit
def _directions(experiments: tuple[Detector, ...]) -> tuple[Array, Array]:
    """Each -v_lab, and directions (D, 3) on a Fibonacci spiral from the first. With no directions read, one will do."""
    winds = -jnp.stack([each.lab_velocity() for each in experiments])
    place = np.arange(1 if all(each.kind == "none" for each in experiments) else _DIRECTIONS)
    cosine, azimuth = 1 - 2 * place / _DIRECTIONS, np.pi * (3 - np.sqrt(5)) * place
    sine = np.sqrt(1 - cosine**2)
    local = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine], axis=1)
    axis = winds[0] + np.array([0.0, 0.0, 1e-9])  # for a laboratory at rest
    return winds, jnp.matmul(local, frame(axis / jnp.linalg.norm(axis)))


@brief_jit
def _within_reach(experiments: tuple[Detector, ...], wimp: Wimp, speeds: Array) -> Array:
    """(U,) whether a recoil comes within four widths of a threshold."""

    def margin(each: Detector, speed: Array) -> Array:
        highest = kinematics.energy_limits(wimp, each.target, speed)[1]
        return each.response.highest_measured(each.target, highest, each.energy_range).max() - each.energy_range[0]

    return jax.vmap(lambda speed: jnp.stack([margin(each, speed) for each in experiments]).max() > 0)(speeds)


@quick_filter_jit
def _backgrounds(problem: Problem, rows: list[Observations]) -> tuple[Array, ...]:
    """The fields of `Backgrounds`, for all rows. A template's scale and factors are taken to first order."""
    columns = [background_template(problem.model, index, own, True) for index, own in enumerate(rows)]

    def expected(values: Array) -> tuple[Array, Array]:
        sums = [each @ background_weights(problem.at(values), index) for index, each in enumerate(columns)]
        return jnp.concatenate([each[:-1] for each in sums]), jnp.stack([each[-1] for each in sums]).sum()

    start = problem.nominal
    slopes, counts = (each[..., 1:] for each in jax.jacfwd(expected)(start))
    return expected(start)[0] - slopes @ start[1:], slopes, counts, start[1:], problem.means[1:], problem.precisions[1:]
