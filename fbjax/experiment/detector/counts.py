"""Numbers of events in bins, and those bins as the rows of a likelihood."""

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.energy_units import as_energy_unit, require_unit
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.readout import has_sense


class Counts(eqx.Module):
    """Events in bins of measured energy, or of energy and direction. They stand wherever `Events` do.

    Args:
        counts: whole numbers: one for a counting experiment, (E,), or (E, C) with ``cosine_edges``.
        energy_edges: (E + 1,) rising, inside the experiment's energy range. Events outside them are not counted.
        cosine_edges: (C + 1,) rising, of the cosine between the measured direction and the mean recoil direction,
            -v_lab. For a readout with no sense they are of its modulus, from 0 to 1.
        unit: "keV" for recoil energies, "keVee" for quenched ones, or None for whichever the experiment measures.

    Example:
        >>> import fbjax as fb
        >>> counts = fb.Counts([[1, 4], [0, 2]], [5.0, 20.0, 50.0], cosine_edges=[-1.0, 0.0, 1.0])
        >>> print(len(counts), counts.counts.shape)
        7 (2, 2)
    """

    counts: Array
    energy_edges: Array
    cosine_edges: Array | None
    unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        counts: ArrayLike,
        energy_edges: ArrayLike,
        cosine_edges: ArrayLike | None = None,
        *,
        unit: str | None = None,
    ):
        self.energy_edges, self.cosine_edges = bin_edges(energy_edges, cosine_edges)
        self.counts = by_bin(counts, "counts", self.energy_edges, self.cosine_edges)
        _checks.require(self.counts, "counts", lambda x: x == np.round(x), "whole numbers, not fractional")
        self.unit = as_energy_unit(unit)

    def __len__(self) -> int:
        """The number of events in all bins."""
        return int(np.asarray(self.counts).sum())


class Cells(Observations):
    """Rows that are bins, from ``energy`` up to ``top``.

    The "rate" of such a row is its number of events per tonne year, over the whole run. The expected count is the sum
    of the rows, which need not fill the energy range. A row of no width has no events, and serves as padding.
    """

    top: Array | None = None  # (N,) keV
    cosines: Array | None = None  # (N, 2) the edges in the cosine to -v_lab or, with no sense, in its modulus


def bin_edges(energy_edges: ArrayLike, cosine_edges: ArrayLike | None) -> tuple[Array, Array | None]:
    """The edges, checked."""
    energy = _rising(_checks.non_negative(energy_edges, "energy_edges", "keV"), "energy_edges")
    if cosine_edges is None:
        return energy, None
    cosine = _rising(_checks.finite(cosine_edges, "cosine_edges"), "cosine_edges")
    _checks.require(cosine, "cosine_edges", lambda x: np.abs(x) <= 1, "from -1 to 1")
    return energy, cosine


def _rising(edges: Array, name: str) -> Array:
    if edges.ndim != 1 or edges.size < 2:
        raise ValueError(f"{name} must be a list of at least 2 edges, got shape {edges.shape}")
    _checks.require(edges, name, lambda x: np.diff(x, prepend=-np.inf) > 0, "in increasing order")
    return edges


def by_bin(values: ArrayLike, name: str, energy_edges: Array, cosine_edges: Array | None, unit: str = "") -> Array:
    """``values`` that are not negative, one for each bin: (E,) or (E, C). An axis with one bin may be left out."""
    shape = tuple(edges.size - 1 for edges in (energy_edges, cosine_edges) if edges is not None)
    checked = _checks.non_negative(values, name, unit)
    if checked.shape not in (shape, shape[1:] if shape[0] == 1 else shape):
        raise ValueError(f"{name} must have one value for each bin between the edges, {shape}, got {checked.shape}")
    if checked.shape == shape or not _checks.is_concrete(checked):
        return checked if checked.shape == shape else checked.reshape(shape)
    return _checks.finite(np.asarray(checked).reshape(shape), name)


def require_measurable(experiment: Detector, cosine_edges: Array | None, what: str) -> None:
    """Refuse bins in a cosine that the experiment does not measure. ``what`` has those bins."""
    if cosine_edges is None:
        return
    name = f"experiment {experiment.name!r}"
    if experiment.readout == "none":
        raise ValueError(f'{what} has cosine_edges, but {name} records no directions (readout="none")')
    if experiment.plane is not None:
        raise ValueError(f"{what} has cosine_edges, but {name} reads out a plane, and so measures no such cosine")
    if not has_sense(experiment.readout) and _checks.is_concrete(cosine_edges) and np.asarray(cosine_edges)[0] < 0:
        raise ValueError(f"{name} records no sense, so the cosine_edges of {what} must be of the modulus, from 0 to 1")


def observe_counts(experiment: Detector, counts: Counts) -> tuple[Cells, Array]:
    """Validate ``counts``; give its bins as rows, the cosine running fastest, and the number of events in each."""
    require_unit(experiment, counts.unit, "the counts")
    require_measurable(experiment, counts.cosine_edges, "the table of counts")
    if _checks.is_concrete(counts.energy_edges, experiment.energy_range):
        (low, high), edges = np.asarray(experiment.energy_range), np.asarray(counts.energy_edges)
        if edges[0] < low * (1 - 1e-9) or edges[-1] > high * (1 + 1e-9):
            raise ValueError(
                f"the energy_edges of the counts, {edges[0]:g} to {edges[-1]:g}, lie outside the energy range of "
                f"{experiment.name!r}, {low:g} to {high:g}"
            )
    counts = jax.device_get(counts) if _checks.is_concrete(counts) else counts
    band, sector = np.indices((len(counts.counts), counts.counts[0].size)).reshape(2, -1)
    cosines = None if counts.cosine_edges is None else counts.cosine_edges[sector[:, None] + np.arange(2)]
    cells = Cells(counts.energy_edges[band], top=counts.energy_edges[band + 1], cosines=cosines)
    return cells, counts.counts.ravel()
