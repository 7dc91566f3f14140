"""Rates at many events from harmonic moments at a few measured energies.

An energy resolution makes a rate's moments smooth in the measured energy E' and in the laboratory's speed s. So the
costly part, the quadrature over true energies, is done at the Chebyshev nodes of a few panels in E', whatever the
number of events:

    moments[L, event, c] = sum over j, k of  T_j(E'^(1/4)) T_k(s) coefficients[panel, j, k, L, c]

A panel is halved until its last coefficients are negligible. Where that fails, as it does far beyond an endpoint, each
event's moments are computed by themselves. The loops run in Python, so two small compiled functions serve every list of
rows: a likelihood's events, a posterior's lattice, and the cells of a predictive check.
"""

from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebvander

from fbjax._numerics.compiling import brief_jit, quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks, side_by_side, take_rows
from fbjax._numerics.polynomials import chebyshev_nodes
from fbjax.experiment.detector.detector import Detector, mean_lab_velocity
from fbjax.experiment.detector.observations import Observations, isotropic_density
from fbjax.experiment.radon.interpolation import speed_range

TOLERANCE = 5e-5  # on the last coefficients, over the panel's smallest moments
_BURIED = 1e-3  # of the peak: beside a background, smaller moments need only this size's accuracy
_TERMS, _SPEEDS = 12, 6
_PANELS, _HALVINGS = 4, 2
PAGE = _TERMS * _SPEEDS  # the moments that one compiled call makes, or mixes
_FEW_COLUMNS = 100  # up to here the series is too short to be worth optimising


class Separable(Protocol):
    """A rate that is a series of harmonics, whose moments depend only on the measured energy and on |v_lab|."""

    @property
    def columns(self) -> int:
        """How many rates each row has, X."""

    @property
    def follows_speed(self) -> bool:
        """Whether the moments change with the laboratory's speed."""

    def moments(self, experiment: Detector, rows: Observations) -> tuple[Array, Array]:
        """The moments (N, L, C), and whether a row's blur is too narrow for the series alone, (N,)."""

    def series(self, moments: Array, mixing: Array, rows: Observations) -> Array:
        """The rates (N, X) of rows whose moments are ``mixing`` (N, n) times ``moments`` (n, L, C)."""


class TooSharpError(Exception):
    """Part of the rate needs no harmonics, and has no table."""


@brief_jit
def _moments(source: Separable, experiment: Detector, rows: Observations) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return source.moments(experiment, rows)


def _plain_series(source: Separable, moments: Array, mixing: Array, rows: Observations) -> Array:
    with jax.default_matmul_precision("highest"):
        return source.series(moments, mixing, rows)


_series = quick_jit(_plain_series, once=lambda source, *_: source.columns <= _FEW_COLUMNS)


def _block(experiment: Detector) -> int:
    """The rows in one call of the series. A plane's rows each have many directions."""
    return 128 if experiment.plane is None else 32


def _blank_rows(experiment: Detector, count: int) -> Observations:
    """Rows with every field that a series reads."""
    axes = np.broadcast_to(np.eye(3)[:, None], (3, count, 3))
    timed = experiment.run is not None
    return Observations(
        np.ones(count),  # type: ignore[arg-type]
        direction=None if experiment.readout == "none" else axes[0],
        normal=None if experiment.plane is None else axes[1],
        velocity=axes[2] if timed else None,
        position=axes[2] if timed else None,
    )


def prepare(source: Separable, experiment: Detector) -> None:
    """Start to compile what a table of this source needs. Shapes may stand for its arrays."""
    page = _blank_rows(experiment, PAGE)
    moments = _moments.prepare(source, experiment, Observations(page.energy, velocity=page.velocity))[0]
    rows = _blank_rows(experiment, _block(experiment))
    _series.prepare(source, moments, np.zeros((len(rows), PAGE)), rows)


class EnergyTable:
    """The moments of one ``source`` over an experiment's energy range. ``buried``: whether there are backgrounds."""

    def __init__(self, source: Separable, experiment: Detector, buried: bool):
        self.source = source
        self.experiment = experiment
        self.centre = np.asarray(mean_lab_velocity(experiment))
        self.speeds = _SPEEDS if source.follows_speed else 1
        self.edges, self.smooth, self.coefficients = self._divided(buried)

    def __call__(self, rows: Observations) -> np.ndarray:
        """The rates (N, X) at rows with one direction each, or none if the experiment records none."""
        rows = jax.device_get(rows).replace(seconds=None)
        panel, weights = self._interpolation(rows)
        width = weights.shape[1]
        first = panel * width
        moments = self.coefficients.reshape(-1, *self.coefficients.shape[2:])
        if (alone := np.flatnonzero(~self.smooth[panel])).size:
            moments = np.concatenate([moments, np.zeros((-len(moments) % PAGE, *moments.shape[1:]))])
            first[alone] = len(moments) + np.arange(len(alone))
            weights[alone] = np.eye(width)[0]
            moments = np.concatenate([moments, self._exact(take_rows(rows, alone))])
        return self._summed(moments, first, weights, rows)

    def integrals(self, rows: Observations, weights: np.ndarray) -> np.ndarray:
        """Sums of rates over rows (R,) that differ only in energy, with ``weights`` (bins, R): (bins, D, X).

        The rows have D directions each. With none, D is 1 and the rates are those over all directions.
        """
        rows = jax.device_get(rows).replace(seconds=None)
        panel, interpolation = self._interpolation(rows)
        degrees = 1 if rows.direction is None else None
        moments = np.zeros((len(weights), *self.coefficients.shape[2:]))
        for index in np.unique(panel):
            chosen = np.flatnonzero(panel == index)
            if self.smooth[index]:
                mixing, parts = weights[:, chosen] @ interpolation[chosen], self.coefficients[index]
            else:
                mixing, parts = weights[:, chosen], self._exact(take_rows(rows, chosen))
            moments[:, :degrees] += np.tensordot(mixing, parts[:, :degrees], 1)

        state = take_rows(rows, np.zeros(len(weights), int))
        if rows.direction is None:  # the term L = 0 is the same in every direction
            blank = _blank_rows(self.experiment, len(weights))
            state = state.replace(direction=blank.direction, normal=blank.normal)
            moments /= isotropic_density(state)
        count = 1 if rows.direction is None else rows.shape[1]
        bins = np.repeat(np.arange(len(weights)), count)
        flat = take_rows(state.replace(direction=None), bins)
        flat = flat.replace(direction=None if state.direction is None else state.direction.reshape(-1, 3))
        return self._summed(moments, bins, np.ones((len(bins), 1)), flat).reshape(len(weights), count, -1)

    def _exact(self, rows: Observations) -> np.ndarray:
        """The moments (N, L, C) of these rows, with no interpolation."""
        rows = Observations(rows.energy, velocity=rows.velocity)
        moments, sharp = in_fixed_blocks(lambda page: _moments(self.source, self.experiment, page), rows, PAGE)
        if sharp.any():
            raise TooSharpError
        return moments

    def _at_nodes(self, panels: np.ndarray) -> np.ndarray:
        """The moments (panels, j, k, L, C) at the nodes of panels (panels, 2) in E'^(1/4)."""
        roots = panels.mean(1, keepdims=True) + np.diff(panels) / 2 * chebyshev_nodes(_TERMS)[0]
        energy = np.repeat(roots.ravel() ** 4, self.speeds)
        velocity = None
        if self.experiment.run is not None:
            middle, half = speed_range(self.centre)
            speeds = np.resize(middle + half * chebyshev_nodes(self.speeds)[0], len(energy))
            velocity = np.outer(speeds / np.linalg.norm(self.centre) - 1, self.centre)
        moments = self._exact(Observations(energy, velocity=velocity))  # type: ignore[arg-type]
        return moments.reshape(len(panels), _TERMS, self.speeds, *moments.shape[1:])

    def _divided(self, buried: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The panels' lower edges and the last upper one, whether each is smooth, and coefficients (panels, j k, L, C)."""
        edges = np.linspace(*np.asarray(self.experiment.energy_range) ** 0.25, _PANELS + 1)
        panels = np.stack([edges[:-1], edges[1:]], axis=1)
        fit = np.kron(chebyshev_nodes(_TERMS)[1], chebyshev_nodes(self.speeds)[1])
        kept: list[tuple[float, bool, np.ndarray]] = []
        peak = 0.0
        for halvings in range(_HALVINGS + 1):
            values = self._at_nodes(panels)
            nodes = values.reshape(len(panels), len(fit), -1)
            coefficients = fit @ nodes
            sizes = np.linalg.norm(nodes, axis=-1)
            peak = max(peak, sizes.max())
            terms = np.linalg.norm(coefficients, axis=-1).reshape(values.shape[:3])
            errors = terms[:, -2:].max(axis=(1, 2)) + (self.speeds > 1) * terms[:, :, -1].max(axis=1)
            smooth = errors <= TOLERANCE * np.maximum(sizes.min(axis=1), buried * _BURIED * peak)
            done = smooth | (halvings == _HALVINGS)
            shaped = coefficients.reshape(len(panels), len(fit), *values.shape[3:])
            kept += zip(panels[done, 0], smooth[done], shaped[done], strict=True)
            if done.all():
                break
            low, high = panels[~done].T
            panels = np.stack([low, (low + high) / 2, (low + high) / 2, high], axis=1).reshape(-1, 2)
        lows, smooth, coefficients = map(np.array, zip(*sorted(kept, key=lambda panel: panel[0]), strict=True))
        return np.append(lows, edges[-1]), smooth, coefficients

    def _interpolation(self, rows: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Each row's panel (N,), and the weights (N, j k) of its coefficients."""
        root = np.asarray(rows.energy) ** 0.25
        panel = np.searchsorted(self.edges[1:-1], root)
        low, high = self.edges[panel], self.edges[panel + 1]
        weights = chebvander((2 * root - low - high) / (high - low), _TERMS - 1)
        if self.speeds > 1:
            middle, half = speed_range(self.centre)
            speed = np.linalg.norm(self.centre + rows.velocity, axis=-1)
            weights = weights[:, :, None] * chebvander((speed - middle) / half, _SPEEDS - 1)[:, None]
        return panel, weights.reshape(len(rows), -1)

    def _summed(self, moments: np.ndarray, first: np.ndarray, weights: np.ndarray, rows: Observations) -> np.ndarray:
        """The rates of rows that each mix the ``moments`` from their ``first`` on, with their ``weights`` (N, width)."""
        size = _block(self.experiment)
        pages, blocks = {}, []
        for page in np.unique(first // PAGE):
            own = moments[page * PAGE :][:PAGE]
            pages[page] = jax.device_put(np.pad(own, ((0, PAGE - len(own)), (0, 0), (0, 0))))
            members = np.flatnonzero(first // PAGE == page)
            blocks += np.split(members, range(size, len(members), size))

        def rates(members: np.ndarray) -> Any:
            index = np.resize(members, size)
            mixing = np.zeros((size, 2 * PAGE))
            np.put_along_axis(mixing, first[index, None] % PAGE + np.arange(weights.shape[1]), weights[index], axis=1)
            return _series(self.source, pages[first[members[0]] // PAGE], mixing[:, :PAGE], take_rows(rows, index))

        result = np.empty((len(rows), self.source.columns), moments.dtype)
        for members, block in zip(blocks, side_by_side(rates, blocks), strict=True):
            result[members] = block[: len(members)]
        return result
