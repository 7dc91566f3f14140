"""Numbers of events in bins, and those bins as the rows of a likelihood."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.compiling import brief_jit
from fbjax.experiment.detector.detector import Detector, unnamed
from fbjax.experiment.detector.energy_units import as_energy_unit, require_unit
from fbjax.experiment.detector.events import Events
from fbjax.experiment.detector.observations import Observations, observe
from fbjax.experiment.detector.readout import has_sense

ROUNDING = 1e-9  # the fraction by which an edge may miss the end of a range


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

    @classmethod
    def from_events(
        cls, experiment: Detector, events: Events, energy_edges: ArrayLike, cosine_edges: ArrayLike | None = None
    ) -> "Counts":
        """The ``events`` of an ``experiment``, counted between the edges. It warns of any that lie in no bin.

        ``energy_edges`` (E + 1,) and ``cosine_edges`` (C + 1,) are as for `Counts`. A bin holds its lower edge, and the
        last one also its upper edge.

        Example:
            >>> import fbjax as fb
            >>> experiment = fb.Experiment("F19", 1.0, (3.0, 50.0), v_lab=(0.0, 230.0, 0.0))
            >>> events = fb.Events([5.0, 7.0, 30.0], [(0, -1, 0), (1, -1, 0), (0, 1, 0)])
            >>> print(fb.Counts.from_events(experiment, events, [3.0, 10.0, 50.0], [-1.0, 0.0, 1.0]).counts.tolist())
            [[0.0, 2.0], [1.0, 0.0]]
        """
        if not isinstance(experiment, Detector):
            raise TypeError(f"experiment must be an fb.Experiment, got {experiment!r:.80}")
        _checks.require_concrete((experiment, events, energy_edges, cosine_edges), "what is binned")
        energy_edges, cosine_edges = bin_edges(energy_edges, cosine_edges)
        cells_of(experiment, energy_edges, cosine_edges)
        rows = observe(experiment, events)[0]
        columns = [rows.energy] if cosine_edges is None else [rows.energy, _wind_cosine(unnamed(experiment), rows)]
        edges = [np.asarray(one) for one in (energy_edges, cosine_edges) if one is not None]
        counts = np.histogramdd([np.asarray(column) for column in columns], edges)[0]
        if outside := len(events) - int(counts.sum()):
            _checks.warn(f"{outside:,} of {len(events):,} events lie in none of the bins, and are left out")
        return cls(counts, energy_edges, cosine_edges, unit=experiment.response.unit)


class Cells(Observations):
    """Rows that are bins, from ``energy`` up to ``top``.

    The "rate" of such a row is its number of events per tonne year, over the whole run. The expected count is the sum
    of the rows, which need not fill the energy range. A row of no width has no events, and serves as padding.

    The rows are any choice from one table, which `cells_of` makes. Those of one band or one sector share their work.
    """

    top: Array = eqx.field(kw_only=True)  # (N,) keV
    cosines: Array | None = eqx.field(kw_only=True)  # (N, 2) the edges in `wind_cosine`
    place: Array = eqx.field(kw_only=True)  # (N,) the index of each in the table, with the cosine running fastest
    table: tuple[int, ...] = eqx.field(kw_only=True, static=True)  # its shape, (E,) or (E, C)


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


def _shape(energy_edges: Array, cosine_edges: Array | None) -> tuple[int, ...]:
    return tuple(edges.size - 1 for edges in (energy_edges, cosine_edges) if edges is not None)


def by_bin(values: ArrayLike, name: str, energy_edges: Array, cosine_edges: Array | None, unit: str = "") -> Array:
    """``values`` that are not negative, one for each bin: (E,) or (E, C). An axis with one bin may be left out."""
    shape = _shape(energy_edges, cosine_edges)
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
    if experiment.run is None and _checks.is_concrete(experiment.v_lab) and not np.any(np.asarray(experiment.v_lab)):
        raise ValueError(f"{what} has cosine_edges, but {name} is at rest, so there is no wind to take a cosine to")


def wind_direction(experiment: Detector, velocity: Array | None = None) -> Array:
    """The unit vectors (..., 3) along -v_lab, to which cosines are taken, at the Earth's ``velocity`` (..., 3).

    Without timing, that is the run's mean at every velocity.
    """
    v_lab = experiment.lab_velocity()
    if velocity is not None and experiment.run is not None:
        v_lab = experiment.run.sun_velocity + velocity if experiment.timing else jnp.broadcast_to(v_lab, velocity.shape)
    return -v_lab / jnp.linalg.norm(v_lab, axis=-1, keepdims=True)


def wind_cosine(experiment: Detector, observations: Observations) -> Array:
    """The cosine in which the rows are binned, (N,) or (N, D)."""
    assert observations.direction is not None
    wind = jnp.broadcast_to(wind_direction(experiment, observations.velocity), (len(observations), 3))
    cosine = jnp.clip(jnp.einsum("n...i,ni->n...", observations.direction, wind), -1.0, 1.0)
    return cosine if has_sense(experiment.readout) else jnp.abs(cosine)


_wind_cosine = brief_jit(wind_cosine)


def cells_of(experiment: Detector, energy_edges: Array, cosine_edges: Array | None) -> Cells:
    """The bins between these edges as rows, the cosine running fastest. They must suit the experiment."""
    require_measurable(experiment, cosine_edges, "the table of counts")
    if _checks.is_concrete(energy_edges, experiment.energy_range):
        (low, high), edges = np.asarray(experiment.energy_range), np.asarray(energy_edges)
        if edges[0] < low * (1 - ROUNDING) or edges[-1] > high * (1 + ROUNDING):
            raise ValueError(
                f"the energy_edges of the counts, {edges[0]:g} to {edges[-1]:g}, lie outside the energy range of "
                f"{experiment.name!r}, {low:g} to {high:g}"
            )
    if _checks.is_concrete(energy_edges, cosine_edges):  # NumPy indexes without compiling
        energy_edges, cosine_edges = jax.device_get((energy_edges, cosine_edges))
    table = _shape(energy_edges, cosine_edges)
    place: Any = np.arange(np.prod(table))
    band, sector = np.divmod(place, np.prod(table[1:], dtype=int))
    cosines = None if cosine_edges is None else cosine_edges[sector[:, None] + np.arange(2)]
    return Cells(energy_edges[band], top=energy_edges[band + 1], cosines=cosines, place=place, table=table)


def observe_counts(experiment: Detector, counts: Counts) -> tuple[Cells, Array]:
    """Validate ``counts``; give its bins as rows, the cosine running fastest, and the number of events in each."""
    require_unit(experiment, counts.unit, "the counts")
    numbers = jax.device_get(counts.counts) if _checks.is_concrete(counts.counts) else counts.counts
    return cells_of(experiment, counts.energy_edges, counts.cosine_edges), numbers.ravel()


def checked_bins(experiments: Sequence[Detector], bins: Any) -> list[Counts | None]:
    """The argument ``bins`` of a forecast or of toys: for each experiment, a `Counts` that suits it, or None."""
    listed = [None] * len(experiments) if bins is None else [bins] if isinstance(bins, Counts) else bins
    if not isinstance(listed, Sequence) or len(listed) != len(experiments):
        raise ValueError(f"bins must be a list of {len(experiments)} fb.Counts or None, one for each experiment")
    for experiment, counts in zip(experiments, listed, strict=True):
        if counts is not None:
            observe_counts(experiment, _checks.instance(counts, "bins", Counts))
    return list(listed)
