"""Rates at many events from harmonic moments at a few measured energies.

An energy resolution makes a rate's moments smooth in the measured energy E' and in the laboratory's speed s. So the
costly part, the quadrature over true energies, is done at the Chebyshev nodes of a few panels in E', whatever the
number of events:

    moments[L, event, c] = sum over j, k of  T_j(E'^(1/4)) T_k(s) coefficients[panel, j, k, L, c]

A panel is halved until its last coefficients are negligible. Where that fails, as it does far beyond an endpoint, each
event's moments are computed by themselves.
"""

import jax
import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fbjax._numerics.host_loops import take_rows
from fbjax._numerics.polynomials import chebyshev_nodes
from fbjax._numerics.quadrature import gauss
from fbjax.experiment.detector.detector import Detector, mean_lab_velocity
from fbjax.experiment.detector.observations import Observations, isotropic_density
from fbjax.experiment.radon.interpolation import speed_range
from fbjax.experiment.rates import separable
from fbjax.experiment.rates.separable import PAGE, Separable

TOLERANCE = 5e-5  # on the last coefficients, over the panel's smallest moments
_NEGLIGIBLE = 1e-7  # the same, for a whole degree
_BURIED = 1e-3  # of the peak: beside a background, smaller moments need only this size's accuracy
_TERMS, _SPEEDS = 12, 6  # their product is a page
_PANELS, _HALVINGS = 4, 2


class EnergyTable:
    """The moments of one ``source`` over an experiment's energy range.

    ``buried`` is whether there are backgrounds, and ``often`` is as for `moments_at`.
    """

    def __init__(self, source: Separable, experiment: Detector, buried: bool, often: bool = False):
        self.often = often
        self.source = source
        self.experiment = experiment
        self.centre = np.asarray(mean_lab_velocity(experiment))
        self.speeds = _SPEEDS if source.follows_speed else 1
        self.edges, self.smooth, self.coefficients = self._divided(buried)

    def __call__(self, rows: Observations) -> np.ndarray:
        """The rates (N, X) at rows with one direction each, or none if the experiment records none."""
        rows = jax.device_get(rows)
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
        return separable.summed(self.source, moments, first, weights, rows)

    def cells(self, energy: np.ndarray, weights: np.ndarray, states: Observations, points: np.ndarray) -> np.ndarray:
        """Sums of the rates over ``energy`` (E,) with ``weights`` (bins, E), and over directions: (T, bins, cells, X).

        Each of the T ``states`` is a row with no energy. Its directions are summed with ``points`` (cells, K).
        """
        moments = self._over_energy(energy, weights, states, None)
        harmonics = separable.harmonics_at(self.source, moments.shape[2] - 1, _one_direction_each(states))
        harmonics = harmonics.reshape(len(states), *points.shape, *harmonics.shape[1:])
        return self._summed(moments, np.einsum("tjklm,jk->tjlm", harmonics, points), states)

    def spectrum(self, energy: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The same over all directions, averaged over the run: (bins, X)."""
        run = self.experiment.run
        if run is None:
            return self.spectra(energy, weights, Observations(np.ones(1)))[0]  # type: ignore[arg-type]
        epochs = jax.device_get(run.epochs)
        states = Observations(epochs.weights, velocity=epochs.velocity, position=epochs.position)
        return np.tensordot(epochs.weights, self.spectra(energy, weights, states), 1)

    def spectra(self, energy: np.ndarray, weights: np.ndarray, states: Observations) -> np.ndarray:
        """The same for each of T ``states``, of which only the velocity and the position are read: (T, bins, X)."""
        blank = separable.blank_rows(self.experiment, len(states))
        states = blank.replace(velocity=states.velocity, position=states.position)
        moments = self._over_energy(energy, weights, states, 1)
        # The term L = 0 is the same in every direction.
        harmonics = separable.harmonics_at(self.source, moments.shape[2] - 1, states) / isotropic_density(states)
        return self._summed(moments, harmonics[:, None], states)[:, :, 0]

    def count(self) -> np.ndarray:
        """The rates (X,) in the whole energy range. It needs every panel to be smooth."""
        root, step = (x.ravel() for x in gauss(_TERMS, self.edges[:-1], self.edges[1:]))
        return self.spectrum(root**4, (4 * root**3 * step)[None])[0]

    def _exact(self, rows: Observations) -> np.ndarray:
        return separable.moments_at(self.source, self.experiment, rows, self.often)

    def _over_energy(
        self, energy: np.ndarray, weights: np.ndarray, states: Observations, degrees: int | None
    ) -> np.ndarray:
        """The sums (T, bins, L, C) of the moments, or of their first ``degrees`` alone."""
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
        return moments

    def _summed(self, moments: np.ndarray, harmonics: np.ndarray, states: Observations) -> np.ndarray:
        """The series (T, bins, cells, X) of the moments (T, bins, L, C) with the harmonics (T, cells, L, M)."""
        shape = (*moments.shape[:2], harmonics.shape[1])
        state, band, cell = np.indices(shape).reshape(3, -1)
        rates = separable.summed(
            self.source,
            moments.reshape(-1, *moments.shape[2:]),
            state * shape[1] + band,
            np.ones((len(state), 1)),
            take_rows(states.replace(direction=None), state),
            lambda index: harmonics[state[index], cell[index]],
        )
        return rates.reshape(*shape, -1)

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
        """The panels' edges, whether each is smooth, and their coefficients (panels, j k, L, C)."""
        bottom, top = np.asarray(self.experiment.energy_range) ** 0.25
        edges = np.linspace(bottom, top, _PANELS + 1)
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
            # A degree that is set to zero costs the series nothing.
            shaped *= (_NEGLIGIBLE * sizes.min(axis=1) < np.linalg.norm(shaped, axis=(1, 3)).T).T[:, None, :, None]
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


def _one_direction_each(states: Observations) -> Observations:
    """`Observations.flat`, on the host."""
    assert states.direction is not None
    rows = take_rows(states.replace(direction=None), np.repeat(np.arange(len(states)), states.shape[1]))
    return rows.replace(direction=states.direction.reshape(-1, 3))
