"""Cells in measured energy and direction: the events in each, and a quadrature for the number expected there."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_filter_jit
from fbjax._numerics.quadrature import gauss
from fbjax.basis.expansion import Basis
from fbjax.experiment.detector.detector import Detector, mean_lab_velocity
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.readout import has_sense, turns
from fbjax.experiment.quadrature.asimov import Factor, choose_epochs, epoch_nodes
from fbjax.experiment.rates import measure

_ENERGY_NODES = 256
_ROOM = 3e7  # numbers in one block of rates


class Rule(NamedTuple):
    """Cell (i, j) expects exposure x the sum over rows r and points k of rows[i, r] x rate[r, j, k] x points[j, k]."""

    nodes: Observations
    rows: np.ndarray  # (energy bins, R)
    points: np.ndarray  # (direction cells, K)


def _energy_nodes(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Energies (R,), which crowd towards the threshold, and their weights in each bin, (bins, R)."""
    root, weights = gauss(count, edges[:-1] ** 0.25, edges[1:] ** 0.25)
    return root.ravel() ** 4, (np.eye(len(root))[:, :, None] * 4 * root**3 * weights).reshape(len(root), -1)


def energy_edges(low: float, high: float, events: int) -> np.ndarray:
    """Bins even in a root of the energy; more of them for more events."""
    power, bins = 4 if low else 2, 8 if events < 200 else 16 if events < 2000 else 32
    edges = np.linspace(low ** (1 / power), high ** (1 / power), bins + 1) ** power
    return np.concatenate([[low], edges[1:-1], [high]])


def spectrum_rule(edges: np.ndarray) -> Rule:
    energy, weights = _energy_nodes(edges, _ENERGY_NODES // (len(edges) - 1))
    return Rule(Observations(jax.device_put(energy)), weights, np.ones((1, 1)))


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


@jax.jit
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
    energy, rows = _energy_nodes(bands, (8 if experiment.plane is None else 5) * fineness)
    shares, states = _states(experiment, follow_sun)
    fields = {name: np.repeat(x, len(energy), axis=0) for name, x in states.items()}
    around, points = gauss(2 * fineness, edges[-1][:-1], edges[-1][1:])
    if experiment.plane is None:
        latitude, weights = (x[:, None, :, None] for x in gauss(2 * fineness, edges[0][:-1], edges[0][1:]))
        around, points = around[None, :, None, :], np.cos(latitude) * weights * points[None, :, None, :]
        parts = np.cos(latitude) * np.cos(around), np.cos(latitude) * np.sin(around), np.sin(latitude)
        direction = np.stack(np.broadcast_arrays(*parts), axis=-1).reshape(1, -1, 3)
        direction, points = np.repeat(direction, len(shares) * len(energy), axis=0), points.reshape(-1, 4 * fineness**2)
    else:
        first, second = (axis[:, None] for axis in _plane_axes(experiment, fields["normal"]))
        direction = np.cos(around).reshape(-1, 1) * first + np.sin(around).reshape(-1, 1) * second
    nodes = Observations(np.tile(energy, len(shares)), direction, **fields)  # type: ignore[arg-type]
    return Rule(nodes, np.kron(shares[None], rows), points * (1 if has_sense(experiment.readout) else 2))


@quick_filter_jit
def _rates(experiment: Detector, source: Any, wimp: Any, nodes: Observations) -> Array:
    if source is None:
        return experiment.exposure * measure.background_rates(experiment, nodes)
    function: Any = measure.signal_matrix if isinstance(source, Basis) else measure.signal_rate
    return experiment.exposure * function(experiment, source, wimp, nodes)


def expected_counts(rule: Rule, experiment: Detector, source: Any, wimp: Any) -> np.ndarray:
    """(energy bins, direction cells, X): from a halo (X = 1), each mode of a basis, or, for None, each background."""
    total, width = rule.rows.shape[1], source.size if isinstance(source, Basis) else 1
    blocks = int(np.ceil(total * rule.points.size * width / _ROOM))
    size, counts = -(-total // blocks), np.zeros(())
    for start in range(0, total, size):
        index = np.minimum(start + np.arange(size), total - 1)  # the last block is padded to share a compilation
        nodes = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], rule.nodes)
        rates = np.asarray(_rates(experiment, source, wimp, nodes)).reshape(size, *rule.points.shape, -1)
        cells = np.einsum("rjkx,jk->rjx", rates[: total - start], rule.points)
        counts = counts + np.tensordot(rule.rows[:, start : start + size], cells, 1)
    return counts
