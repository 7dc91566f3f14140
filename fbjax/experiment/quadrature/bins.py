"""Cells in measured energy and direction: the events in each, and a quadrature for the number expected there."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit, quick_jit
from fbjax._numerics.host_loops import take_rows
from fbjax._numerics.quadrature import gauss
from fbjax.basis.expansion import Basis
from fbjax.experiment.backgrounds.binned import BinnedBackground, has_factors
from fbjax.experiment.backgrounds.measured import Background, MeasuredBackground
from fbjax.experiment.backgrounds.neutrinos import bare_background
from fbjax.experiment.detector.detector import Detector, bare, mean_lab_velocity
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.readout import has_sense, turns
from fbjax.experiment.detector.run import SIDEREAL_YEAR
from fbjax.experiment.quadrature.asimov import Factor, choose_epochs, epoch_nodes
from fbjax.experiment.rates import measure, stored

_ENERGY_NODES = 256
_SEASONS, _TIMES = 8, 1024  # parts of the year, and the times that stand for each
_STATES = 8  # that a table sums at once
_ROOM = 3e7  # numbers in one block of rates


class Rule(NamedTuple):
    """Cell (i, j) expects exposure x the sum of shares[t] x weights[i, e] x rate[t, e, j, k] x points[j, k].

    Here t is a state of the laboratory, with its directions, and e an energy. With no ``states`` the rate is that over
    all directions and the whole run. States with no direction have ``shares`` (G, T) in G groups, and i counts the
    energy bins of one group after another.
    """

    energy: np.ndarray  # (E,)
    weights: np.ndarray  # (energy bins, E)
    points: np.ndarray  # (direction cells, K)
    shares: np.ndarray = np.ones(1)  # (T,)
    states: Observations | None = None

    @property
    def rows(self) -> int:
        return self.shares.shape[-1] * len(self.energy)

    @property
    def row_weights(self) -> np.ndarray:
        """Of each state and energy, in each i."""
        return np.kron(np.atleast_2d(self.shares), self.weights)

    def observations(self, index: np.ndarray) -> Observations:
        """Those rows."""
        state, energy = np.divmod(index, len(self.energy))
        if self.states is None:
            return Observations(self.energy[energy])  # type: ignore[arg-type]
        return take_rows(self.states, state).replace(energy=self.energy[energy])


def _energy_nodes(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Energies (R,), which crowd towards the threshold, and their weights in each bin, (bins, R)."""
    root, weights = gauss(count, edges[:-1] ** 0.25, edges[1:] ** 0.25)
    return root.ravel() ** 4, (np.eye(len(root))[:, :, None] * 4 * root**3 * weights).reshape(len(root), -1)


def energy_edges(low: float, high: float, events: int) -> np.ndarray:
    """Bins even in a root of the energy; more of them for more events."""
    power, bins = 4 if low else 2, 8 if events < 200 else 16 if events < 2000 else 32
    edges = np.linspace(low ** (1 / power), high ** (1 / power), bins + 1) ** power
    return np.concatenate([[low], edges[1:-1], [high]])


def spectrum_rule(edges: np.ndarray, backgrounds: Sequence[Background] = ()) -> Rule:
    """Bins of energy. Its panels also end where a template among the ``backgrounds`` jumps."""
    jumps = [np.asarray(one.energy_edges) for one in backgrounds if isinstance(one, BinnedBackground)]
    panels = np.unique(np.clip(np.concatenate([edges, *jumps]), edges[0], edges[-1]))
    energy, weights = _energy_nodes(panels, max(_ENERGY_NODES // (len(panels) - 1), 2))
    return Rule(energy, np.add.reduceat(weights, np.searchsorted(panels, edges[:-1])), np.ones((1, 1)))


def band_nodes(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For any bands (N,), by their widths: energies (R,), their weights, and where those of each band start."""
    low, high = low**0.25, high**0.25
    counts = 2 + np.ceil(_ENERGY_NODES * (high - low) / (high - low).sum()).astype(int)
    root, weights = map(np.concatenate, zip(*map(gauss, counts.tolist(), low, high), strict=True))
    return root**4, 4 * root**3 * weights, np.cumsum(counts) - counts


def direction_edges(experiment: Detector, events: int) -> tuple[np.ndarray, ...]:
    """In radians: of latitude and longitude, for cells of equal area, or of the angle in a readout plane.

    With no sense, an axis is counted at the end whose longitude or angle is negative.
    """
    half = 6 if experiment.plane is not None or events < 3000 else 12
    around = np.pi * np.arange(-half, half * has_sense(experiment.readout) + 1) / half
    return (around,) if experiment.plane is not None else (np.arcsin(np.linspace(-1, 1, half + 1)), around)


def _plane_axes(experiment: Detector, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes (N, 3) in each plane. The first is the projection of -v_lab, where recoils peak, if it has one."""
    wind = -np.asarray(mean_lab_velocity(experiment))
    second = np.cross(normal, wind)
    edge_on = np.linalg.norm(second, axis=-1, keepdims=True) <= 1e-6 * np.linalg.norm(wind)
    second = np.where(edge_on, np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=-1)]), second)
    second /= np.linalg.norm(second, axis=-1, keepdims=True)
    return np.cross(second, normal), second


def direction_counts(experiment: Detector, seen: Any, bands: np.ndarray, edges: tuple[np.ndarray, ...]) -> np.ndarray:
    """The observations ``seen`` in each band of energy and cell of direction."""
    if experiment.plane is None:
        x, y, z = seen.direction.T
    else:
        x, y = (np.sum(seen.direction * axis, axis=-1) for axis in _plane_axes(experiment, seen.normal))
        z = np.zeros_like(x)
    around = np.arctan2(y, x)
    if not has_sense(experiment.readout):
        around, z = np.where(around > 0, around - np.pi, around), np.where(around > 0, -z, z)
    columns = [seen.energy, *([np.arcsin(np.clip(z, -1, 1))] if experiment.plane is None else []), around]
    bins = [bands, *edges]
    return np.histogramdd([np.clip(c, b[0], b[-1]) for c, b in zip(columns, bins, strict=True)], bins)[0].astype(int)


def _states(experiment: Detector, follow_sun: bool) -> Factor:
    """Weights (T,) and fields (T, ...) of `Observations` that average over the run."""
    weights, fields = jax.device_get(epoch_nodes(experiment, follow_sun))
    if turns(experiment.readout):
        # A background fixed in the detector needs a time at which the detector faced this way.
        seconds, axes = map(np.asarray, _sampled_axes(experiment.run))
        fields["seconds"] = seconds[
            np.einsum("tij,sij->ts", np.asarray(choose_epochs(experiment).axes), axes).argmax(axis=1)
        ]
    elif experiment.plane is not None:
        fields["normal"] = np.broadcast_to(experiment.plane.normal, (len(weights), 3))
    return weights, fields


@brief_jit
def _sampled_axes(run: Any) -> tuple[Array, Array]:
    seconds = run.seconds_at(np.random.default_rng(0).random(1024))
    return seconds, run.detector_axes(seconds)


def cell_rule(
    experiment: Detector, bands: np.ndarray, edges: tuple[np.ndarray, ...], order: int, follow_sun: bool = False
) -> Rule:
    """Bands of energy by cells of direction. ``order`` is the halo's: a cold stream that no blur widens needs more.

    ``follow_sun`` is as in `choose_epochs`.
    """
    fineness = 1 if experiment.response.degree else int(np.clip(order // 24, 1, 3))
    energy, by_band = _energy_nodes(bands, (8 if experiment.plane is None else 5) * fineness)
    shares, fields = _states(experiment, follow_sun)
    around, points = gauss(2 * fineness, edges[-1][:-1], edges[-1][1:])
    if experiment.plane is None:
        latitude, weights = (x[:, None, :, None] for x in gauss(2 * fineness, edges[0][:-1], edges[0][1:]))
        around, points = around[None, :, None, :], np.cos(latitude) * weights * points[None, :, None, :]
        parts = np.cos(latitude) * np.cos(around), np.cos(latitude) * np.sin(around), np.sin(latitude)
        direction = np.stack(np.broadcast_arrays(*parts), axis=-1).reshape(1, -1, 3)
        direction, points = np.repeat(direction, len(shares), axis=0), points.reshape(-1, 4 * fineness**2)
    else:
        first, second = (axis[:, None] for axis in _plane_axes(experiment, fields["normal"]))
        direction = np.cos(around).reshape(-1, 1) * first + np.sin(around).reshape(-1, 1) * second
    states = Observations(np.ones(len(shares)), direction, **fields)  # type: ignore[arg-type]
    return Rule(energy, by_band, points * (1 if has_sense(experiment.readout) else 2), shares, states)


@brief_jit
def _orbit(run: Any, seconds: Array) -> tuple[Array, Array]:
    return run.earth_velocity(seconds), run.position(seconds)


def season_rule(experiment: Detector, bands: np.ndarray, seen: Observations) -> tuple[Rule, np.ndarray]:
    """Parts of the year with equal live time, by bands of energy; and the observations ``seen`` in each."""
    assert experiment.run is not None and seen.seconds is not None
    intervals = np.asarray(experiment.run.intervals)
    elapsed = np.append(0, np.cumsum(np.diff(intervals)))
    live = elapsed[-1] * (np.arange(_SEASONS * _TIMES) + 0.5) / (_SEASONS * _TIMES)
    interval = np.searchsorted(elapsed, live) - 1
    seconds = intervals[interval, 0] + live - elapsed[interval]
    seconds = seconds[np.argsort(seconds % SIDEREAL_YEAR)]
    velocity, position = (x.reshape(_SEASONS, _TIMES, 3) for x in jax.device_get(_orbit(experiment.run, seconds)))
    distance, position = np.linalg.norm(position, axis=-1).mean(1, keepdims=True), position.mean(1)
    position *= distance / np.linalg.norm(position, axis=-1, keepdims=True)
    fields = {"seconds": seconds[_TIMES // 2 :: _TIMES], "velocity": velocity.mean(1), "position": position}
    states = Observations(np.ones(_SEASONS), **fields)  # type: ignore[arg-type]
    phases = seconds % SIDEREAL_YEAR
    edges = np.concatenate([[0], (phases[_TIMES::_TIMES] + phases[_TIMES - 1 : -1 : _TIMES]) / 2, [SIDEREAL_YEAR]])
    observed = np.histogram2d(seen.seconds % SIDEREAL_YEAR, seen.energy, [edges, bands])[0].astype(int)
    return Rule(*_energy_nodes(bands, 8), np.ones((1, 1)), np.eye(_SEASONS) / _SEASONS, states), observed


@partial(quick_jit, once=lambda experiment, source, *_: isinstance(source, MeasuredBackground))
def _rates(experiment: Detector, source: Any, wimp: Any, nodes: Observations) -> Array:
    if isinstance(source, Background):
        return measure.columns_of(experiment, source, nodes)
    function: Any = measure.signal_matrix if isinstance(source, Basis) else measure.signal_rate
    return function(experiment, source, wimp, nodes)


def counts_by_rule(rule: Rule, experiment: Detector, source: Any, wimp: Any) -> np.ndarray:
    """Per tonne year, (energy bins, direction cells, X): from a basis's modes, a background's columns or a halo."""
    if (table := stored.table_of(experiment, source, wimp)) is None:
        return _row_by_row(rule, bare(experiment), source, wimp)
    if rule.states is None:
        return table.spectrum(rule.energy, rule.weights)[:, None]
    if rule.states.direction is None:
        by_state = table.spectra(rule.energy, rule.weights, rule.states)
        return np.tensordot(rule.shares, by_state, 1).reshape(-1, 1, by_state.shape[-1])
    counts = np.zeros(())
    for index in np.array_split(np.arange(len(rule.shares)), -(-len(rule.shares) // _STATES)):
        cells = table.cells(rule.energy, rule.weights, take_rows(rule.states, index), rule.points)
        counts = counts + np.tensordot(rule.shares[index], cells, 1)
    return counts


def _row_by_row(rule: Rule, experiment: Detector, source: Any, wimp: Any) -> np.ndarray:
    width = source.size if isinstance(source, Basis) else source.values.size if has_factors(source) else 1
    source = bare_background(source) if isinstance(source, Background) else source
    blocks = int(np.ceil(rule.rows * rule.points.size * width / _ROOM))
    size, counts = -(-rule.rows // blocks), np.zeros(())
    weights = rule.row_weights
    for start in range(0, rule.rows, size):
        index = np.minimum(start + np.arange(size), rule.rows - 1)  # the last block is padded to share a compilation
        rates = np.asarray(_rates(experiment, source, wimp, rule.observations(index)))[: rule.rows - start]
        cells = np.einsum("rjkx,jk->rjx", rates.reshape(len(rates), *rule.points.shape, -1), rule.points)
        counts = counts + np.tensordot(weights[:, start : start + size], cells, 1)
    return counts
