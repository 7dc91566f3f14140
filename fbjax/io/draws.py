"""A posterior's draws as the groups that ArviZ reads."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fbjax import __version__
from fbjax.experiment import Counts
from fbjax.inference import ParametricPosterior, Posterior

_DRAWS = ("chain", "draw")


class Group(NamedTuple):
    """``variables`` gives each array with the names of its dimensions."""

    variables: dict[str, tuple[tuple[str, ...], Any]]
    coordinates: dict[str, Any]
    attributes: dict[str, Any]


def _by_draw(arrays: Mapping[str, Any]) -> dict[str, tuple[tuple[str, ...], Any]]:
    return {name: ((*_DRAWS, *(f"{name}_dim_{i}" for i in range(x.ndim - 2))), x) for name, x in arrays.items()}


def _first_posterior(value: Any) -> ParametricPosterior | None:
    if isinstance(value, ParametricPosterior):
        return value
    items = value.values() if isinstance(value, Mapping) else value if type(value) in (list, tuple) else ()
    return next((found for item in items if (found := _first_posterior(item)) is not None), None)


def _observed(posterior: ParametricPosterior) -> dict[str, tuple[tuple[str, ...], Any]]:
    """Energies with directions and times, or counts. With several experiments, a name ends in its own's number."""
    variables = {}
    for index, events in enumerate(posterior.observed):
        end = f"_{index}" * (len(posterior.observed) > 1)
        if isinstance(events, Counts):
            variables[f"counts{end}"] = (f"energy_bin{end}", f"cosine_bin{end}")[: events.counts.ndim], events.counts
            for axis, edges in (("energy", events.energy_edges), ("cosine", events.cosine_edges)):
                if edges is not None:
                    variables[f"{axis}_edges{end}"] = (f"{axis}_edge{end}",), edges
            continue
        for name, column in (("energy", events.energy), ("direction", events.direction), ("seconds", events.seconds)):
            if column is not None:
                variables[name + end] = (f"event{end}", "axis")[: column.ndim], column
    return variables


def arviz_groups(value: Any) -> dict[str, Group]:
    """The groups of the first posterior in ``value``; none if it has none."""
    if (posterior := _first_posterior(value)) is None:
        return {}
    coordinates = dict(zip(_DRAWS, map(np.arange, posterior.log_likelihood.shape), strict=True))
    attributes = {"inference_library": "fbjax", "inference_library_version": __version__}
    attributes |= {"valid": str(bool(posterior.valid)).lower()}
    variables, modes = _by_draw(posterior.parameters), {}
    if isinstance(posterior, Posterior):
        labels = posterior.expansion.basis.modes
        modes = {"mode": np.arange(len(labels))} | {name: ("mode", labels[:, i]) for i, name in enumerate("nlm")}
        halo = _by_draw({"amplitude": posterior.amplitudes, "seen_amplitude": posterior.seen_amplitudes})
        variables = {"coefficients": ((*_DRAWS, "mode"), posterior.coefficients)} | halo | variables
    # ArviZ takes a variable called log_likelihood to have a term for each event.
    statistics = _by_draw(posterior.stats | {"total_log_likelihood": posterior.log_likelihood})
    return {
        "posterior": Group(variables, coordinates | modes, attributes),
        "sample_stats": Group(statistics, coordinates, attributes),
    } | ({"observed_data": Group(_observed(posterior), {}, attributes)} if posterior.observed else {})
