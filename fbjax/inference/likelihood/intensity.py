"""The Poisson intensity: exposure x rate at every event, and the expected count."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.sharding import over_rows
from fbjax.basis.expansion import Basis, Expansion
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates import measure
from fbjax.inference import dependence
from fbjax.inference.likelihood.matrices import Dense, MassTable
from fbjax.inference.parameters import Model, ParameterSet


class Columns(NamedTuple):
    """One part of an experiment's rate, per tonne year and without the weights that `dependence` gives."""

    rates: Array  # (N, C)
    counts: Array  # (C,)

    def weighted(self, weights: Array) -> tuple[Array, Array]:
        return (self.rates * weights[None]).sum(1), (self.counts * weights).sum()


class Term(eqx.Module):
    """One experiment's events. A part that is None is computed afresh, a block of events at a time, on every call."""

    observations: Observations
    real: Array  # (N,) false for the rows that pad the events to a common length
    signal: Dense | MassTable | None = None
    halo: Columns | None = None
    backgrounds: Columns | None = None


@partial(quick_jit, static_argnames="mesh")
def halo_columns(experiment: Experiment, halo: Any, wimp: Any, observations: Observations, mesh: Any) -> Columns:
    experiment, wimp = dependence.unweighted(experiment, wimp)
    arguments = [(experiment, part, wimp) for _, part in halo.parts()]

    def rates(arguments: list[tuple], rows: Observations) -> Array:
        return jnp.stack([measure.signal_rate(*one, rows) for one in arguments], axis=1)

    counts = jnp.stack([measure.signal_count(*one) for one in arguments])
    return Columns(over_rows(rates, mesh, arguments, observations), counts)


@partial(quick_jit, static_argnames="mesh")
def background_columns(experiment: Experiment, observations: Observations, mesh: Any) -> Columns:
    experiment = dependence.per_tonne_year(experiment)
    rates = over_rows(measure.background_rates, mesh, experiment, observations)
    return Columns(rates, measure.background_counts(experiment))


class Intensity(eqx.Module):
    """All the terms of a likelihood. Its shapes change only when a number of events passes a padded size."""

    basis: Basis | None
    model: Model
    parameters: ParameterSet
    terms: tuple[Term, ...]
    mesh: Any = eqx.field(static=True, default=None)

    @property
    def real(self) -> Array:
        return jnp.concatenate([term.real for term in self.terms])

    @property
    def rows(self) -> int:
        return sum(len(term.real) for term in self.terms)

    @property
    def nonlinear(self) -> tuple[str, ...]:
        """The free parameters that the convex fit cannot take."""
        return tuple(name for name in self.parameters.names if not dependence.is_affine(name))

    def _expansion_part(self, model: Model, index: int, coefficients: Array) -> tuple[Array, Array]:
        assert self.basis is not None
        term = self.terms[index]
        weight = dependence.signal_weight(model, index)
        if term.signal is not None:
            return term.signal.apply(model.wimp, weight * coefficients)
        halo = Expansion(self.basis, coefficients)
        return halo_columns(model.experiments[index], halo, model.wimp, term.observations, self.mesh).weighted(
            weight[None]
        )

    def _parts(self, model: Model, index: int, coefficients: Array | None) -> list[tuple[Array, Array]]:
        """The rates and the count from each part of one experiment."""
        term, experiment = self.terms[index], model.experiments[index]
        parts = [] if coefficients is None else [self._expansion_part(model, index, coefficients)]
        if model.halo is not None:
            columns = term.halo or halo_columns(experiment, model.halo, model.wimp, term.observations, self.mesh)
            parts.append(columns.weighted(dependence.halo_weights(model, index)))
        if experiment.backgrounds:
            columns = term.backgrounds or background_columns(experiment, term.observations, self.mesh)
            parts.append(columns.weighted(dependence.background_weights(model, index)))
        return parts

    def __call__(self, coefficients: Array | None, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Exposure x rate for every row, 1 for padding, and the expected count."""
        model = self.model.with_values(values)
        rates, count = [], jnp.zeros(())
        for index, term in enumerate(self.terms):
            parts = self._parts(model, index, coefficients)
            rates.append(jnp.where(term.real, sum(part[0] for part in parts), 1.0))
            count += sum(part[1] for part in parts)
        return jnp.concatenate(rates), count

    def signal_count(self, coefficients: Array, values: Mapping[str, Array]) -> Array:
        """The expected number of events from the expansion alone."""
        model = self.model.with_values(values)
        return jnp.stack([self._expansion_part(model, i, coefficients)[1] for i in range(len(self.terms))]).sum()

    def log_prob(self, coefficients: Array | None, values: Mapping[str, Array], floor: Any = None) -> Array:
        """The log-likelihood with the Gaussian constraints. The logarithm is continued below ``floor`` (N,)."""
        rates, count = self(coefficients, values)
        logs = sum_of_logs(rates) if floor is None else continued_log(rates, floor).sum()
        return logs - count + self.parameters.log_constraint(values)

    def untabulated(self) -> "Intensity":
        """The same without interpolation in the mass."""
        terms = (dataclasses.replace(t, signal=None) if isinstance(t.signal, MassTable) else t for t in self.terms)
        return dataclasses.replace(self, terms=tuple(terms))

    @property
    def tabulated(self) -> bool:
        return any(isinstance(term.signal, MassTable) for term in self.terms)


def sum_of_logs(rates: Array) -> Array:
    """Minus infinity, with a finite gradient, if a rate is not positive."""
    bad = rates <= 0
    return jnp.where(bad.any(), -jnp.inf, jnp.log(jnp.where(bad, 1.0, rates)).sum())


def continued_log(rates: Array, floor: Any) -> Array:
    """The logarithm, continued along its tangent below ``floor``."""
    low = rates < floor
    return jnp.log(jnp.where(low, floor, rates)) + jnp.where(low, rates / floor - 1, 0.0)
