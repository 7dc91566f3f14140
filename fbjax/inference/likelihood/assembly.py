"""Building an `Intensity`: which parts are stored, tabulated or streamed."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.experiment.experiment import Experiment
from fbjax.inference.dependence import is_affine, reshaping
from fbjax.inference.likelihood.intensity import Intensity, Term, background_columns, halo_columns
from fbjax.inference.likelihood.matrices import Dense, MassTable, dense, mass_table, table_at, table_terms
from fbjax.inference.likelihood.selection import Data, select

STORED_BYTES = 1.2e9  # the most that one device stores of the event matrices; past it they are streamed
MAX_TABLE_TERMS = 48


def _budget(intensity: Intensity) -> float:
    return min(STORED_BYTES, _checks.memory_limit() / 4) * (1 if intensity.mesh is None else intensity.mesh.size)


def _table_size(intensity: Intensity, experiment: Experiment) -> tuple[int, tuple[float, float]]:
    spec = intensity.parameters.by_name["wimp.mass"]
    assert intensity.basis is not None
    if not all(spec.bounded) or not _checks.is_concrete(intensity) or not spec.low > 0:
        return MAX_TABLE_TERMS + 1, (0.0, 0.0)
    bounds = float(spec.low), float(spec.high)
    return table_terms(experiment, intensity.basis, bounds), bounds


def _signal(
    intensity: Intensity, term: Term, experiment: Experiment, varying: list[str], dtype: Any, tabulate: bool
) -> Dense | MassTable | None:
    basis, wimp = intensity.basis, intensity.model.wimp
    if basis is None:
        return None
    size = intensity.rows * basis.size * np.dtype(dtype).itemsize

    def build(wimp: Any) -> Dense:
        return dense(experiment, basis, wimp, term.observations, dtype, intensity.mesh)

    if not varying:
        return build(wimp) if size <= _budget(intensity) else None
    # A smeared rate is smooth in the mass, and costly to compute afresh.
    if varying == ["wimp.mass"] and (tabulate or not experiment.response.sharp):
        terms, bounds = _table_size(intensity, experiment)
        if terms <= MAX_TABLE_TERMS and terms * size <= _budget(intensity):
            return mass_table(build, wimp, float(np.max(experiment.target.masses)), bounds, terms)
    return None


def precompute(intensity: Intensity, dtype: Any, tabulate: bool = False, frozen: bool = False) -> Intensity:
    """Store every part that no free parameter changes, or with ``frozen`` every part, at the model's values.

    The mass is tabulated for smeared experiments, and with ``tabulate`` for all.
    """
    model, mesh, terms = intensity.model, intensity.mesh, []
    names = () if frozen else intensity.parameters.names
    for i, (term, experiment) in enumerate(zip(intensity.terms, model.experiments, strict=True)):
        signal, halo, backgrounds = term.signal, term.halo, term.backgrounds
        if signal is None:
            signal = _signal(intensity, term, experiment, reshaping(names, model, "expansion", i), dtype, tabulate)
        elif frozen and isinstance(signal, MassTable):
            signal = table_at(signal, model.wimp)
        if halo is None and model.halo is not None and not reshaping(names, model, "halo", i):
            halo = halo_columns(experiment, model.halo, model.wimp, term.observations, mesh)
        if backgrounds is None and experiment.backgrounds and not reshaping(names, model, "backgrounds", i):
            backgrounds = background_columns(experiment, term.observations, mesh)
        terms.append(Term(term.observations, term.real, signal, halo, backgrounds))
    return dataclasses.replace(intensity, terms=tuple(terms))


def assemble(like: Intensity, data: Data, dtype: Any, room: Any = None) -> tuple[Intensity, Array]:
    """The intensity of ``like``'s model for these events, and how many lay outside each energy range."""
    v_esc = (like.model.halo if like.basis is None else like.basis).v_esc
    selected = [
        select(*pair, like.model.wimp, v_esc, like.parameters.names, like.mesh, size)
        for pair, size in zip(data, room or [0] * len(data), strict=True)
    ]
    terms = tuple(Term(one.observations, one.real) for one in selected)
    outside = jax.device_put(np.array([one.outside for one in selected]))
    return precompute(dataclasses.replace(like, terms=terms), dtype), outside


def freeze(intensity: Intensity, values: Mapping[str, Array]) -> Intensity:
    """The intensity with its non-linear parameters fixed at ``values``, and all that they change stored."""
    if not intensity.nonlinear:
        return intensity
    model = intensity.model.with_values({name: values[name] for name in intensity.nonlinear})
    parameters = intensity.parameters.only([name for name in intensity.parameters.names if is_affine(name)], model)
    return precompute(dataclasses.replace(intensity, model=model, parameters=parameters), np.dtype(float), frozen=True)
