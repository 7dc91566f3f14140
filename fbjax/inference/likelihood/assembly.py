"""Building an `Intensity`: which parts are stored, tabulated or streamed."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress
from fbjax._numerics.compiling import brief_jit
from fbjax.basis.expansion import Basis
from fbjax.experiment.detector.counts import Counts
from fbjax.experiment.rates import stored
from fbjax.experiment.rates.cells import warn_of_cold_streams
from fbjax.inference.dependence import is_coupling, manner, reshaping, unit_flux
from fbjax.inference.likelihood.columns import background_columns, halo_columns, mode_columns
from fbjax.inference.likelihood.intensity import Intensity, Term
from fbjax.inference.likelihood.matrices import Dense
from fbjax.inference.likelihood.projection import projection
from fbjax.inference.likelihood.selection import Data, select
from fbjax.inference.likelihood.tabulation import axes_for, node_count, tabulated
from fbjax.inference.parameters import Model

STORED_BYTES = 1.2e9  # the most that one device stores of the event matrices; past it they are streamed
_MANY_NODES = 12
_SAMPLER_ROOM = 1.8  # times as much, for a sampler's copy in single precision

_columns_at = brief_jit(Dense.at)


def _budget(intensity: Intensity, for_sampler: bool) -> float:
    each = min(STORED_BYTES * (_SAMPLER_ROOM if for_sampler else 1), _checks.memory_limit() / 4)
    return each * (1 if intensity.mesh is None else intensity.mesh.size)


def _stored_modes(intensity: Intensity, index: int, basis: Basis, dtype: Any, for_sampler: bool) -> Dense | None:
    """The columns of a basis for one experiment, at all values of the free parameters, if they can be stored."""
    model, experiment = intensity.model, intensity.model.experiments[index]
    names = reshaping(intensity.parameters.names, model, "expansion", index)
    # A sharp rate has kinks in the mass, and is quick to compute afresh. Its table serves only to steer a sampler.
    if experiment.response.sharp and "mass" in map(manner, names) and not for_sampler:
        return None
    if (axes := axes_for(names, intensity.parameters, model.wimp, experiment, basis)) is None:
        return None
    term = intensity.terms[index]
    rows = intensity.rows
    if term.binned:  # bins are few, costly to compute afresh, and may hold more events than single precision can count
        rows, dtype = len(term.real), np.dtype(float)
    if node_count(axes) * rows * basis.size * np.dtype(dtype).itemsize > _budget(intensity, for_sampler):
        return None

    often = node_count(axes) >= _MANY_NODES

    def build(model: Any) -> Dense:
        return mode_columns(
            model.experiments[index], basis, model.wimp, term.observations, dtype, intensity.mesh, often
        )

    return tabulated(build, model, axes, intensity.mesh)


def _stored_halo(intensity: Intensity, index: int) -> Dense | None:
    """The columns of a parametric halo, if nothing but couplings reshapes them."""
    model = intensity.model
    names = reshaping(intensity.parameters.names, model, "halo", index)
    if not all(is_coupling(name, model.wimp) for name in names):
        return None
    if (axes := axes_for(names, intensity.parameters, model.wimp, model.experiments[index], None)) is None:
        return None

    def build(model: Any) -> Dense:
        rows = intensity.terms[index].observations
        return halo_columns(model.experiments[index], model.halo, model.wimp, rows, intensity.mesh)

    return tabulated(build, model, axes, intensity.mesh)


def _stored_backgrounds(intensity: Intensity, index: int) -> Dense | None:
    model = intensity.model
    names = reshaping(intensity.parameters.names, model, "backgrounds", index)
    if (axes := axes_for(names, intensity.parameters, model.wimp, model.experiments[index], None)) is None:
        return None

    def build(model: Any) -> Dense:
        rows = intensity.terms[index].observations
        return background_columns(model.experiments[index], rows, intensity.mesh, node_count(axes) >= _MANY_NODES)

    return tabulated(build, model, axes, intensity.mesh)


def precompute(intensity: Intensity, dtype: Any, for_sampler: bool = False) -> Intensity:
    """Store every part that the free parameters leave as it is, or in which it can be interpolated."""
    model, terms = intensity.model, []
    for i, (term, experiment) in enumerate(zip(intensity.terms, model.experiments, strict=True)):
        signal, halo, backgrounds = term.signal, term.halo, term.backgrounds
        if signal is None and intensity.basis is not None:
            signal = _stored_modes(intensity, i, intensity.basis, dtype, for_sampler)
        if halo is None and term.projected and intensity.projection is not None:
            halo = _stored_modes(intensity, i, intensity.projection.basis, dtype, for_sampler)
        elif halo is None and model.halo is not None:
            halo = _stored_halo(intensity, i)
        if backgrounds is None and experiment.backgrounds:
            backgrounds = _stored_backgrounds(intensity, i)
        terms.append(dataclasses.replace(term, signal=signal, halo=halo, backgrounds=backgrounds))
    return dataclasses.replace(intensity, terms=tuple(terms))


def projected(intensity: Intensity, x_max: int) -> Intensity:
    """For a sampler: the intensity with its parametric halo in a basis, wherever that halo is reshaped and smeared."""
    terms = [
        dataclasses.replace(term, projected=term.halo is None and stored.hides_fine_modes(experiment))
        for term, experiment in zip(intensity.terms, intensity.model.experiments, strict=True)
    ]
    if intensity.model.halo is None or not any(term.projected for term in terms):
        return intensity
    if (found := projection(intensity.model, intensity.parameters, x_max)) is None:
        return intensity
    for term, experiment in zip(terms, intensity.model.experiments, strict=True):
        if term.projected and not term.binned:
            stored.prepare_tables(experiment, found.basis, unit_flux(intensity.model.wimp))
    new = precompute(dataclasses.replace(intensity, terms=tuple(terms), projection=found), np.dtype("float32"))
    return new if any(term.projected and term.halo is not None for term in new.terms) else intensity


def _over_the_data(model: Model, data: Data) -> Model:
    """With each energy range that of the experiment's bins, if it has any: nothing beyond them is seen."""

    def ends(experiment: Any, events: Any) -> Array:
        if not isinstance(events, Counts):
            return experiment.energy_range
        edges = jax.device_get(events.energy_edges)
        return jax.device_put(edges[np.array([0, -1])])

    ranges = [ends(*pair) for pair in data]
    return eqx.tree_at(lambda old: [one.energy_range for one in old.experiments], model, ranges)


def assemble(like: Intensity, data: Data, dtype: Any, room: Any = None) -> tuple[Intensity, Array]:
    """The intensity of ``like``'s model for these events, and how many lay outside each energy range."""
    v_esc = (like.model.halo if like.basis is None else like.basis).v_esc
    if like.binned or any(isinstance(events, Counts) for _, events in data):
        like = dataclasses.replace(like, model=_over_the_data(like.model, data))
    with progress.stage("Computing the rates at the events"):
        for experiment, (_, events) in zip(like.model.experiments, data, strict=True):
            if not isinstance(events, Counts):
                stored.prepare_tables(experiment, like.basis, unit_flux(like.model.wimp))
        selected = [
            select(*pair, like.model.wimp, v_esc, like.parameters.names, like.mesh, size)
            for pair, size in zip(data, room or [0] * len(data), strict=True)
        ]
        for i, (one, experiment) in enumerate(zip(selected, like.model.experiments, strict=True)):
            if reshaping(like.parameters.names, like.model, "halo", i):  # `halo_columns` then sees no numbers
                warn_of_cold_streams(experiment, like.model.halo, one.observations)
        terms = tuple(Term(one.observations, one.real, weights=one.weights) for one in selected)
        outside = jax.device_put(np.array([one.outside for one in selected]))
        return precompute(dataclasses.replace(like, terms=terms), dtype), outside


def freeze(intensity: Intensity, values: Mapping[str, Array]) -> Intensity:
    """The intensity with its non-linear parameters fixed at ``values``, and all that they change stored."""
    if not intensity.nonlinear:
        return intensity
    model = intensity.model.with_values({name: values[name] for name in intensity.nonlinear})
    parameters = intensity.parameters.only(
        [name for name in intensity.parameters.names if name not in intensity.nonlinear], model
    )
    fixed = intensity.with_columns(lambda columns: _columns_at(columns, model) if columns.axes else columns)
    return precompute(dataclasses.replace(fixed, model=model, parameters=parameters), np.dtype(float))
