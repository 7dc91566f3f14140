"""The form of the data that a forecast or a toy imitates: events, perhaps with their species, or counts in bins."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from fbjax import _checks
from fbjax.experiment.detector.counts import Cells, Counts, checked_bins, observe_counts
from fbjax.experiment.detector.detector import Detector
from fbjax.inference.likelihood.selection import Data

Layout = Cells | bool  # an experiment's bins, or else whether its events name their species
_OPTIONS = ("energies", "degree", "species", "bins")


class Quadrature(NamedTuple):
    """The arguments of `asimov_nodes`, and the layout of each experiment."""

    energies: int
    degree: int
    layouts: tuple[Layout, ...]

    @classmethod
    def resolving(
        cls, order: int, options: dict[str, Any], experiments: Sequence[Detector] = (), degree: int = 0
    ) -> "Quadrature":
        """The user's ``options``, with defaults for structure of this harmonic ``order``."""
        if unknown := set(options) - set(_OPTIONS):
            raise TypeError(f"unknown option {unknown.pop()!r}: the quadrature takes {', '.join(_OPTIONS)}")
        energies = _checks.integer(options.get("energies", max(48, order)), "energies", 8, 4096)
        degree = _checks.integer(options.get("degree", max(32, degree, 2 * order // 3)), "degree", 2, 512)
        return cls(energies, degree, asked_layouts(experiments, options.get("species", False), options.get("bins")))


def asked_layouts(experiments: Sequence[Detector], species: bool, bins: Any) -> tuple[Layout, ...]:
    """``bins`` is None, or has a `Counts` or None for each experiment. Only their edges are read."""
    return tuple(
        bool(species) if counts is None else observe_counts(experiment, counts)[0]
        for experiment, counts in zip(experiments, checked_bins(experiments, bins), strict=True)
    )


def observed_layouts(data: Data) -> tuple[Layout, ...]:
    """Those of the data, which their toys must share."""
    return tuple(
        observe_counts(experiment, seen)[0] if isinstance(seen, Counts) else seen.species_index is not None
        for experiment, seen in data
    )
