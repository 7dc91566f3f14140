"""The report's record of all that went into a result."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np

from fbjax.experiment.detector.counts import Counts
from fbjax.inference.parameters import background_parameters
from fbjax.io.records import checksum
from fbjax.io.registry import KINDS, NAMES
from fbjax.recoil.coupling_list import Entry, entries
from fbjax.recoil.couplings import Interaction, numbers_of
from fbjax.recoil.interactions import LightMediator
from fbjax.report.chains import typeset
from fbjax.report.markup import table, text

_READOUTS = {"vector": "in three dimensions", "axis": "axes with no sense", "none": "none"}
_LISTED = 12  # numbers or intervals; more are summarised
_CONVENTION = "Anand, Fitzpatrick and Haxton's operators, with c⁰ = c_p + c_n and c¹ = c_p - c_n"


class Assumptions(NamedTuple):
    """What limits and tests were given. There may be no ``halo``, if they need none."""

    halo: Any
    wimp: Any
    data: Any
    free: Mapping[str, Any] = MappingProxyType({})


def _describe(value: Any) -> str:
    """An object as the arguments that would make it again, with long arrays cut short."""
    if isinstance(value, np.ndarray | jax.Array | float):
        array = np.asarray(value)
        if array.size > _LISTED:
            return f"{array.size} values from {array.min():.4g} to {array.max():.4g}"
        return f"{array:.6g}" if not array.ndim else f"({', '.join(f'{x:.6g}' for x in array.ravel())})"
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_describe(item)}" for name, item in value.items())
    if type(value) in (list, tuple):
        return f"[{', '.join(map(_describe, value))}]"
    if type(value) in NAMES:
        arguments = KINDS[NAMES[type(value)]].arguments(value)
        given = (f"{name}={_describe(item)}" for name, item in arguments.items() if item is not None)
        return f"{NAMES[type(value)]}({', '.join(given)})"
    if value is None or isinstance(value, bool | int | str):
        return str(value)
    return f"the user's own {getattr(value, '__name__', type(value).__name__)}"


def _wimp(wimp: Any, free: Mapping[str, Any]) -> str:
    units = {"mass": "GeV", "sigma_si": "cm²", "sigma_sd": "cm²", "density": "GeV/cm³", "delta": "keV"}
    values = {name: getattr(wimp, name) for name in units if getattr(wimp, name) is not None}
    return ", ".join(
        f"{name} free" if f"wimp.{name}" in free else f"{name} {float(value):.4g} {units[name]}"
        for name, value in values.items()
        if float(value) or f"wimp.{name}" in free
    )


def _interaction(wimp: Any, free: Mapping[str, Any]) -> dict[str, str]:
    """The rows on a WIMP's operators, if it has any."""
    if wimp.operators is None:
        return {}
    rows = {"spin": f"{wimp.spin:g}", "operators": ", ".join(map(str, numbers_of(wimp.operators)))}
    if isinstance(model := wimp.operators, Interaction):
        rows["operators"] += f", of the model {type(model).__name__}"
    if isinstance(model, LightMediator):
        mass = "free" if "wimp.operators.mass" in free else f"{float(model.mass):.4g} GeV"
        rows["mediator"] = f"mass {mass}; the couplings are those at q = {float(model.reference):.4g} GeV"
    rows["couplings"] = ", ".join(_coupling(entry, free) for entry in entries(wimp))
    return rows | {"convention": _CONVENTION}


def _coupling(entry: Entry, free: Mapping[str, Any]) -> str:
    if entry.value is None:
        return f"{entry.name.removesuffix('_p=n')} from a function of q".lstrip()
    if entry.is_among(free):
        return f"{entry.name} free"
    return f"{entry.name} = {float(entry.value):.4g} {typeset(entry.unit)}"


def _motion(experiment: Any) -> dict[str, str]:
    if (run := experiment.run) is None:
        return {"motion": f"v_lab = {_describe(experiment.v_lab)} km/s"}
    dates = np.asarray(run.intervals).astype("datetime64[s]").astype(str)
    spans = [f"{start} to {stop}" for start, stop in (dates if len(dates) <= _LISTED else [dates.ravel()[[0, -1]]])]
    days = f"{float(np.diff(np.asarray(run.intervals)).sum()) / 86_400:,.1f} live days in {len(dates)} interval(s)"
    effects = [
        "times are used" if experiment.timing else "times are not used",
        *["with the Sun's focusing"] * experiment.focusing,
    ]
    return {
        "dates (UTC)": f"{days}: {', '.join(spans)}",
        "site": "not given" if run.site is None else _describe(run.site),
        "motion": f"the Sun at {_describe(run.sun_velocity)} km/s; {', '.join(effects)}",
    }


def _seen(experiment: Any, events: Any) -> dict[str, str]:
    unit = experiment.response.unit
    if isinstance(events, Counts):
        low, high = np.asarray(events.energy_edges)[[0, -1]]
        shape = " x ".join(map(str, events.counts.shape))
        kind = "energy" if events.cosine_edges is None else "energy and of the cosine to the wind"
        count = f"{len(events):,} from {low:g} to {high:g} {unit}, counted in {shape} bin(s) of {kind}"
        columns = events.counts, events.energy_edges, events.cosine_edges
    else:
        low, high = np.asarray(experiment.energy_range)
        energy = np.asarray(events.energy)
        outside = np.count_nonzero((energy < low) | (energy > high))
        count = f"{len(events) - outside:,} from {low:g} to {high:g} {unit}, and {outside:,} outside, left out"
        columns = events.energy, events.direction, events.seconds
    numbers = np.concatenate([np.asarray(column, float).ravel() for column in columns if column is not None])
    return {"events": count, "their SHA-256": checksum(numbers)}


def _response(response: Any) -> dict[str, str]:
    given = KINDS["Response"].arguments(response)
    del given["degree"]
    rows = {name.replace("_", " "): _describe(curve) for name, curve in given.items() if curve is not None}
    return rows or {"response": "ideal"}


def _experiment(experiment: Any, events: Any, wimp: Any) -> dict[str, str]:
    target = experiment.target
    shares = (
        f"{name} {share:.3%}" for name, share in zip(target.names, np.asarray(target.mass_fractions), strict=True)
    )
    left_out = ", ".join(f"{name} {share:.3%}" for name, share in target.left_out(wimp).items())
    return {
        "target, by mass": ", ".join(shares),
        **({"left out of the signal, for lack of responses": left_out} if left_out else {}),
        **({"own nuclear responses": ", ".join(target.responses)} if target.responses else {}),
        "exposure": f"{float(experiment.exposure):.4g} t yr",
        **_seen(experiment, events),
        "directions": _READOUTS.get(experiment.kind) or _describe(experiment.plane),
        **_motion(experiment),
        **_response(experiment.response),
        **(
            {f"background {i}": _describe(one) for i, one in enumerate(experiment.backgrounds)}
            or {"backgrounds": "none"}
        ),
    }


def _fitted(likelihood: Any, posterior: Any) -> dict[str, str]:
    basis, parametric = likelihood.intensity.basis, likelihood.intensity.model.halo
    halos = [repr(basis)] * (basis is not None) + [_describe(parametric)] * (parametric is not None)
    rows = {"halo": " and ".join(halos), "WIMP": _wimp(likelihood.wimp, likelihood.parameters)}
    rows |= _interaction(likelihood.wimp, likelihood.parameters)
    rows |= {f"prior of {name}": _describe(spec) for name, spec in likelihood.intensity.parameters.by_name.items()}
    if hasattr(posterior, "prior"):
        rows["prior of the halo"] = _describe(posterior.prior)
    return rows


def _assumed(model: Assumptions) -> dict[str, str]:
    rows = {"halo": "none is assumed" if model.halo is None else _describe(model.halo), "WIMP": _wimp(model.wimp, {})}
    rows |= _interaction(model.wimp, {})
    free = background_parameters(tuple(experiment for experiment, _ in model.data)) | dict(model.free)
    return rows | {f"free: {name}": _describe(spec) for name, spec in free.items()}


def set_up(likelihood: Any, posterior: Any, model: Assumptions | None, notes: Mapping[str, Any]) -> list[str]:
    """Of a ``likelihood``, a ``model`` or both. ``notes`` may have the ``seed``, and the ``inputs``' checksums."""
    rows = {} if likelihood is None else _fitted(likelihood, posterior)
    if model is not None:
        assumed = _assumed(model)
        rows |= {"halo of the limits and tests": assumed["halo"]} if rows else assumed
    if "seed" in notes:
        rows["seed"] = str(notes["seed"])
    if posterior is not None:
        rows["random key"] = str(np.asarray(posterior.key).tolist())
    inputs = notes.get("inputs")
    rows |= {f"SHA-256 of {path}": str(x) for path, x in inputs.items()} if isinstance(inputs, Mapping) else {}
    parts = [text("h2", "Set-up"), table(rows)]
    given = model or likelihood
    for experiment, events in given.data:
        parts += [text("h3", experiment.name), table(_experiment(experiment, events, given.wimp))]
    return parts
