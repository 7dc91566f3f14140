"""A list of measured recoils."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.experiment.detector.energy_units import as_energy_unit
from fbjax.recoil.times import to_datetime, to_seconds


class Events(eqx.Module):
    """N measured recoils.

    Args:
        energy: (N,) measured energies, in ``unit``.
        direction: (N, 3) directions of the recoiling nuclei, scaled here to unit length.
        time: (N,) datetime64 (UTC), ISO dates or Unix seconds.
        species: (N,) names of the recoiling elements or isotopes, or integers that index ``species_names``.
        energy_resolution: (N,) each event's own fractional resolution, for a response with `PerEvent`.
        angular_resolution: (N,) each event's own sigma, in degrees, likewise.
        frame: the axes of ``direction``: "galactic", or "detector", which needs ``time``. A detector's axes are north,
            west and zenith, unless its `Site` has others.
        head_tail: (N,) each event's own probability that its sense is right, for a response with `PerEvent`.
        unit: "keV" of recoil energy or "keVee", which an experiment must share. None is whichever it measures.

    Example:
        >>> import fbjax as fb
        >>> events = fb.Events([5.0, 20.0], [(0, -2, 0), (3, -4, 0)])
        >>> print(len(events), events[events.energy > 10].direction)
        2 [[ 0.6 -0.8  0. ]]
    """

    energy: Array
    direction: Array | None
    seconds: Array | None
    species_index: Array | None
    energy_resolution: Array | None
    angular_resolution: Array | None
    head_tail: Array | None
    species_names: tuple[str, ...] = eqx.field(static=True)
    frame: str = eqx.field(static=True)
    unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        energy: ArrayLike,
        direction: ArrayLike | None = None,
        time: Any = None,
        *,
        species: Any = None,
        energy_resolution: ArrayLike | None = None,
        angular_resolution: ArrayLike | None = None,
        frame: str = "galactic",
        species_names: Sequence[str] = (),
        head_tail: ArrayLike | None = None,
        unit: str | None = None,
    ):
        self.energy = _checks.non_negative(energy, "energy", "keV")
        if self.energy.ndim != 1:
            raise ValueError(f"energy must have one value an event, shape (N,), got {self.energy.shape}")
        shape = self.energy.shape
        if direction is not None and not shape[0] and not np.size(direction):
            direction = np.zeros((0, 3))
        self.direction = None if direction is None else _checks.directions(direction)
        if self.direction is not None and self.direction.shape != (*shape, 3):
            given = self.direction.shape
            raise ValueError(f"direction must have shape {(*shape, 3)} for {shape[0]} energies, got {given}")
        if time is not None:
            _checks.require_x64("An event's time (single precision resolves only two minutes)")
        self.seconds = None if time is None else _checks.finite(to_seconds(time), "time", "", shape)
        self.species_names, self.species_index = _encode(species, tuple(species_names), shape)
        self.energy_resolution = _own(energy_resolution, "the events' energy_resolution", "", shape)
        self.angular_resolution = _own(angular_resolution, "the events' angular_resolution", "deg", shape)
        self.head_tail = None if head_tail is None else _checks.probability(head_tail, "the events' head_tail", shape)
        self.unit = as_energy_unit(unit)
        if frame == "detector" and direction is not None and time is None:
            raise ValueError("directions in the detector frame need each event's time, and none was given")
        self.frame = _checks.frame_name(frame)

    @property
    def time(self) -> np.ndarray | None:
        """(N,) datetime64 (UTC), if known."""
        return None if self.seconds is None else to_datetime(self.seconds)

    @property
    def species(self) -> np.ndarray | None:
        """(N,) names, if known."""
        if self.species_index is None:
            return None
        return np.array(self.species_names, dtype=str)[np.asarray(self.species_index)]

    def __len__(self) -> int:
        return self.energy.shape[-1]

    def __getitem__(self, index: Any) -> "Events":
        """The events picked by an integer, a slice, a mask or an array of indices."""
        index = [index] if isinstance(index, int | np.integer) else index
        if not _checks.is_concrete(self, index):
            rows = index if isinstance(index, slice) else jnp.asarray(index)
            return jax.tree.map(lambda leaf: leaf[rows], self)
        return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[index]), self)

    @classmethod
    def concatenate(cls, lists: Sequence["Events"]) -> "Events":
        """One list from several ``lists`` with the same columns, frame and unit."""
        frames = {events.frame for events in lists}
        if len(frames) != 1:
            raise ValueError(f"lists of events must share one frame, got {sorted(frames)}")
        units = {events.unit for events in lists if events.unit is not None}
        if len(units) > 1:
            raise ValueError("lists of events must share one unit, but some are in keV and some in keVee")
        names = sorted({name for events in lists for name in events.species_names})
        numbers: Any = np if _checks.is_concrete(lists) else jnp

        def column(events: Events, name: str) -> Any:
            if name != "species":
                return events.seconds if name == "time" else getattr(events, name)
            if events.species_index is None:
                return None
            renumbered = numbers.asarray([names.index(one) for one in events.species_names], dtype=int)
            return renumbered[numbers.asarray(events.species_index)]

        columns: dict[str, Any] = {}
        for name in ("energy", "direction", "time", "species", "energy_resolution", "angular_resolution", "head_tail"):
            parts = [column(events, name) for events in lists]
            if len({part is None for part in parts}) > 1:
                raise ValueError(f"only some of the lists of events have {name}")
            columns[name] = None if parts[0] is None else numbers.concatenate(parts)
        if columns["species"] is not None and numbers is np:
            columns["species"] = np.array(names, dtype=str)[columns["species"]]  # keeps only the names that occur
        return cls(**columns, frame=frames.pop(), species_names=names, unit=units.pop() if units else None)


def _own(value: ArrayLike | None, name: str, unit: str, shape: tuple[int, ...]) -> Array | None:
    return None if value is None else _checks.positive(value, name, unit, shape)


def _encode(species: Any, names: tuple[str, ...], shape: tuple[int, ...]) -> tuple[tuple[str, ...], Array | None]:
    if species is None:
        return (), None
    index = species if not _checks.is_concrete(species) else np.asarray(species)
    if index.shape != shape:
        raise ValueError(f"species must have shape {shape}, got {index.shape}")
    if index.dtype.kind in "USO" or not (names or index.size):
        unique, index = np.unique(np.char.strip(index.astype(str)), return_inverse=True)
        names = tuple(unique.tolist())
    elif index.dtype.kind not in "iu" or not names:
        raise TypeError(
            f'species must be names such as "He" or "F19", or integers with species_names, got {index.dtype}'
        )
    _checks.require(index, "species", lambda x: (x >= 0) & (x < len(names)), f"an index into {names}")
    with jax.ensure_compile_time_eval():
        return names, jax.device_put(index.astype(int))
