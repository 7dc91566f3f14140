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
from fbjax._numerics.quadrature import gauss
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
        panel, by_energy = self._energy_weights(np.asarray(rows.energy))
        weights = (by_energy[:, :, None] * self._speed_weights(rows)[:, None]).reshape(len(rows), -1)
        width = weights.shape[1]
        first = panel * width
        moments = self.coefficients.reshape(-1, *self.coefficients.shape[2:])
        if (alone := np.flatnonzero(~self.smooth[panel])).size:
            moments = np.concatenate([moments, np.zeros((-len(moments) % PAGE, *moments.shape[1:]))])
            first[alone] = len(moments) + np.arange(len(alone))
            weights[alone] = np.eye(width)[0]
            moments = np.concatenate([moments, self._exact(take_rows(rows, alone))])
        return self._summed(moments, first, weights, rows)

    def integrals(self, energy: np.ndarray, weights: np.ndarray, states: Observations) -> np.ndarray:
        """Sums of the rates at ``energy`` (E,) with ``weights`` (bins, E), in each of T states: (T, bins, D, X).

        A state is a row without its energy, and has D directions. With none, D is 1 and stands for all directions.
        """
        states = jax.device_get(states).replace(seconds=None)
        degrees = 1 if states.direction is None else None
        moments = np.zeros((len(states), len(weights), *self.coefficients.shape[2:]))
        panel, by_energy = self._energy_weights(energy)
        for index in np.unique(panel):
            chosen = np.flatnonzero(panel == index)
            if self.smooth[index]:
                mixing = np.einsum("bj,tk->tbjk", weights[:, chosen] @ by_energy[chosen], self._speed_weights(states))
                sums = np.tensordot(mixing.reshape(*moments.shape[:2], -1), self.coefficients[index, :, :degrees], 1)
            else:
                rows = take_rows(states.replace(direction=None), np.repeat(np.arange(len(states)), len(chosen)))
                exact = self._exact(rows.replace(energy=np.tile(energy[chosen], len(states))))[:, :degrees]
                sums = np.einsum("be,telc->tblc", weights[:, chosen], exact.reshape(len(states), -1, *exact.shape[1:]))
            moments[:, :, :degrees] += sums

        if states.direction is None:  # the term L = 0 is the same in every direction
            blank = _blank_rows(self.experiment, len(states))
            states = states.replace(direction=blank.direction, normal=blank.normal)
            moments /= isotropic_density(states)
        count = int(np.prod(states.shape[1:]))
        state, band, point = np.indices((len(states), len(weights), count)).reshape(3, -1)
        rows = take_rows(states.replace(direction=None), state)
        if states.direction is not None:
            rows = rows.replace(direction=states.direction.reshape(len(states), count, 3)[state, point])
        first = state * len(weights) + band
        rates = self._summed(moments.reshape(-1, *moments.shape[2:]), first, np.ones((len(first), 1)), rows)
        return rates.reshape(len(states), len(weights), count, -1)

    def spectrum(self, energy: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`integrals` over all directions, averaged over the run: (bins, X)."""
        shares, states = np.ones(1), _blank_rows(self.experiment, 1)
        if self.experiment.run is not None:
            epochs = jax.device_get(self.experiment.run.epochs)
            shares = epochs.weights
            states = Observations(np.ones_like(shares), velocity=epochs.velocity, position=epochs.position)
        return np.tensordot(shares, self.integrals(energy, weights, states.replace(direction=None, normal=None)), 1)[
            :, 0
        ]

    def count(self) -> np.ndarray:
        """The rates (X,) in the whole energy range. It needs every panel to be smooth."""
        root, step = (x.ravel() for x in gauss(_TERMS, self.edges[:-1], self.edges[1:]))
        return self.spectrum(root**4, (4 * root**3 * step)[None])[0]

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

    def _energy_weights(self, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each energy's panel (N,), and its T_j (N, j)."""
        root = energy**0.25
        panel = np.searchsorted(self.edges[1:-1], root)
        low, high = self.edges[panel], self.edges[panel + 1]
        return panel, chebvander((2 * root - low - high) / (high - low), _TERMS - 1)

    def _speed_weights(self, rows: Observations) -> np.ndarray:
        """Each row's T_k, (N, k)."""
        if self.speeds == 1:
            return np.ones((len(rows), 1))
        middle, half = speed_range(self.centre)
        return chebvander((np.linalg.norm(self.centre + rows.velocity, axis=-1) - middle) / half, _SPEEDS - 1)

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
