"""What a fit or a posterior must say of a WIMP with operators."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.host_loops import spaced, take_rows
from fbjax._numerics.sharding import to_host
from fbjax.experiment.rates.signal_notes import DIVERGENT, signal_notes
from fbjax.inference.dependence import is_coupling
from fbjax.inference.likelihood.coupling_scales import SizedFree
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.results.coupling_signs import CouplingGroup, coupling_groups, sign_notes

_JUDGED = 16  # draws at which the count may be found to diverge
_DRAWS, _COSTLY_DRAWS = 1000, 100
_NEARLY_ALL = 0.95
_WIDE = 10.0  # sizes of a coupling, beyond which it gives 99% of the events
_RULED_OUT = 5.0  # standard deviations, which outweigh all the room that the amplitude's prior leaves


def signal_findings(intensity: Intensity, values: dict[str, np.ndarray]) -> tuple[list[str], list[str]]:
    """`signal_notes` as problems and notes, at some of the ``values`` (D, ...) of the parameters."""
    if intensity.model.wimp.operators is None:
        return [], []
    rows = spaced(max(map(len, values.values()), default=1), _JUDGED)
    models = [intensity.model.with_values(take_rows(values, row)) for row in rows]
    notes = dict.fromkeys(note for model in models for note in signal_notes(model.wimp, model.experiments))
    return [note for note in notes if note == DIVERGENT], [note for note in notes if note != DIVERGENT]


def coupling_notes(intensity: Intensity, coefficients: np.ndarray | None, values: dict[str, np.ndarray]) -> list[str]:
    """On the free couplings, from D draws of the ``coefficients`` (D, P) and ``values``. A fit has one."""
    if not (groups := coupling_groups(intensity)):
        return []
    notes = _share_notes(intensity, groups, coefficients, values)
    if intensity.basis is not None:
        notes.append("The free couplings count only as ratios to the fixed: the amplitude multiplies each square.")
    return notes + sign_notes(groups)


@partial(quick_jit, once=lambda intensity, _: intensity.stored)
def _signal_counts(intensity: Intensity, draws: tuple[Array | None, dict[str, Array]]) -> Array:
    signals = (intensity.basis is not None) + (intensity.model.halo is not None)  # these parts come first

    def one(draw: tuple[Array | None, dict[str, Array]]) -> Any:
        return sum(part.count for parts in intensity.parts(*draw) for part in parts[:signals])

    return jax.lax.map(one, draws)


def _count_ratios(intensity: Intensity, draws: Any, zeros: Sequence[Sequence[str]]) -> list[np.ndarray]:
    """At some of the draws, the signal's count with each set of couplings at zero, over its own count."""
    rows = spaced(len(jax.tree.leaves(draws)[0]), _DRAWS if intensity.stored else _COSTLY_DRAWS)
    coefficients, values = take_rows(draws, rows)
    whole, *others = (
        to_host(_signal_counts(intensity, (coefficients, values | {name: 0 * values[name] for name in names})))
        for names in ((), *zeros)
    )
    return [rest[whole > 0] / whole[whole > 0] for rest in others]


def plateau_problems(intensity: Intensity, coefficients: np.ndarray | None, values: dict[str, np.ndarray]) -> list[str]:
    """Beside a free halo the likelihood levels off as a coupling grows, and a flat prior puts its weight there."""
    wimp = intensity.model.wimp
    specs = {name: spec for name, spec in intensity.parameters.by_name.items() if is_coupling(name, wimp)}
    wide = {name: spec for name, spec in specs.items() if isinstance(spec, SizedFree) and spec.reach > _WIDE}
    if coefficients is None or not wide:
        return []
    [fixed] = _count_ratios(intensity, (coefficients, values), [list(specs)])
    if fixed.mean() > _RULED_OUT * fixed.std():
        return []
    return [
        f"The events allow the fixed couplings no share of the signal, and the flat prior of {name} has nearly all its "
        f"weight there: bound it near {3 * np.max(np.asarray(spec.size)):.1g}, or make it logarithmic."
        for name, spec in wide.items()
    ]


def _apart(groups: list[CouplingGroup]) -> list[str]:
    """The parameters that interfere with no other coupling, and so have a share of the events."""
    members = [(dict.fromkeys(element.name for element in group.elements), group.fixed) for group in groups]
    mixed = {name for names, fixed in members for name in names if fixed or len(names) > 1}
    return list(dict.fromkeys(name for names, _ in members for name in names if name not in mixed))


def _share_notes(
    intensity: Intensity, groups: list[CouplingGroup], coefficients: np.ndarray | None, values: dict[str, np.ndarray]
) -> list[str]:
    if not (names := _apart(groups)):
        return []
    notes = []
    ratios = _count_ratios(intensity, (coefficients, values), [[name] for name in names])
    for name, rest in zip(names, ratios, strict=True):
        if not rest.any():  # it is the only coupling, or there is no signal to share
            continue
        low, median, high = np.quantile(np.clip(1 - rest, 0, 1), [0.05, 0.5, 0.95])
        interval = f" (90%: {low:.1%} to {high:.1%})" if len(rest) > 1 else ""
        notes.append(f"{name} gives {median:.1%} of the signal's events{interval}.")
        if intensity.basis is not None and high > _NEARLY_ALL:
            notes.append("It may give them all, so the events set no upper end to it, and no lower to the amplitude.")
    return notes
