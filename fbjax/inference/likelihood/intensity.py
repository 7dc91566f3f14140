"""The Poisson intensity: exposure x rate at every event, and the expected count."""

import dataclasses
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.sharding import over_rows
from fbjax.basis.expansion import Basis, Expansion
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.rates import measure
from fbjax.inference.likelihood.matrices import Dense, MassTable
from fbjax.inference.parameters import Model, ParameterSet

_LINEAR = re.compile(r"halo_amplitude|experiments\[\d+\]\.backgrounds\[\d+\]\.scale")


def is_linear(name: str) -> bool:
    """Whether this parameter only multiplies a part of the rate."""
    return bool(_LINEAR.fullmatch(name))


class Term(eqx.Module):
    """One experiment's events. A part that is None is computed afresh, a block of events at a time, on every call."""

    observations: Observations
    real: Array  # (N,) false for the rows that pad the events to a common length
    signal: Dense | MassTable | None = None
    halo: tuple[Array, Array] | None = None  # the parametric halo's rates (N,) and count
    backgrounds: tuple[Array, Array] | None = None  # rates (N, B) and counts (B,) at scale 1


@partial(quick_jit, static_argnames="mesh")
def halo_part(experiment: Experiment, halo: Any, wimp: Any, observations: Any, mesh: Any) -> tuple[Array, Array]:
    shared = (experiment, halo, wimp)
    rates = over_rows(lambda shared, rows: measure.signal_rate(*shared, rows), mesh, shared, observations)
    return experiment.exposure * rates, measure.signal_count(*shared)


@partial(quick_jit, static_argnames="mesh")
def background_part(experiment: Experiment, observations: Any, mesh: Any) -> tuple[Array, Array]:
    rates = over_rows(measure.background_rates, mesh, experiment, observations)
    return experiment.exposure * rates, measure.background_counts(experiment)


class Intensity(eqx.Module):
    """All the terms of a likelihood. Its shapes change only when a number of events passes a padded size."""

    basis: Basis | None
    model: Model
    parameters: ParameterSet
    terms: tuple[Term, ...]
    mesh: Any = eqx.field(static=True, default=None)
    factors: tuple[str, ...] = eqx.field(static=True, default=())  # free, and only rescale the parametric halo's part

    @property
    def real(self) -> Array:
        return jnp.concatenate([term.real for term in self.terms])

    @property
    def rows(self) -> int:
        return sum(len(term.real) for term in self.terms)

    @property
    def nonlinear(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters.names if not is_linear(name))

    def _expansion_part(
        self, term: Term, experiment: Experiment, wimp: Any, coefficients: Array
    ) -> tuple[Array, Array]:
        assert self.basis is not None
        if term.signal is not None:
            return term.signal.apply(wimp, coefficients)
        return halo_part(experiment, Expansion(self.basis, coefficients), wimp, term.observations, self.mesh)

    def _parts(self, term: Term, experiment: Experiment, model: Model, coefficients: Array | None) -> list[Any]:
        parts = []
        if coefficients is not None:
            parts.append(self._expansion_part(term, experiment, model.wimp, coefficients))
        if model.halo is not None:
            rates, count = term.halo or halo_part(experiment, model.halo, model.wimp, term.observations, self.mesh)
            factor = 1.0 if model.halo_amplitude is None else model.halo_amplitude
            for name in self.factors if term.halo else ():
                factor *= model.get(name) / self.model.get(name)
            parts.append((factor * rates, factor * count))
        if experiment.backgrounds:
            rates, counts = term.backgrounds or background_part(experiment, term.observations, self.mesh)
            scales = jnp.stack([background.scale for background in experiment.backgrounds])
            parts.append(((rates * scales[None]).sum(1), (counts * scales).sum()))
        return parts

    def __call__(self, coefficients: Array | None, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Exposure x rate for every row, 1 for padding, and the expected count."""
        model = self.model.with_values(values)
        rates, count = [], jnp.zeros(())
        for term, experiment in zip(self.terms, model.experiments, strict=True):
            parts = self._parts(term, experiment, model, coefficients)
            rates.append(jnp.where(term.real, sum(part[0] for part in parts), 1.0))
            count += sum(part[1] for part in parts)
        return jnp.concatenate(rates), count

    def signal_count(self, coefficients: Array, values: Mapping[str, Array]) -> Array:
        """The expected number of events from the expansion alone."""
        model = self.model.with_values(values)
        pairs = zip(self.terms, model.experiments, strict=True)
        return jnp.stack([self._expansion_part(*pair, model.wimp, coefficients)[1] for pair in pairs]).sum()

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
