"""The Poisson intensity: exposure x rate at every event or in every bin, and the expected count.

A bin is a row that stands for its number of events, its weight: log L = sum of weight x log rate - count. The count of
bins is the sum of their own rates, so that rounding cancels between the two however many events they hold.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.host_loops import take_rows
from fbjax._numerics.sharding import split_columns, to_host
from fbjax.basis.expansion import Basis, Expansion
from fbjax.experiment.detector.observations import Observations
from fbjax.inference import dependence
from fbjax.inference.likelihood.columns import background_columns, halo_columns
from fbjax.inference.likelihood.matrices import Dense, Part, chained_logs, sum_of_logs
from fbjax.inference.likelihood.projection import Projection
from fbjax.inference.parameters import Model, ParameterSet

_FEW_MODES, _FEW_ROWS, _MANY_ROWS = 100, 4096, 100_000


class Term(eqx.Module):
    """One experiment's events or bins. A part that is None is computed afresh, a block at a time, on every call."""

    observations: Observations
    real: Array  # (N,) false for the rows that pad the events to a common length, and for empty bins
    signal: Dense | None = None
    halo: Dense | None = None
    backgrounds: Dense | None = None
    streams: Dense | None = None  # only in a sampler, which gives their weights
    projected: bool = eqx.field(static=True, default=False)  # whether the halo's columns are the modes of a basis
    weights: Array | None = None  # (N,) the events in each bin; None if the rows are events

    @property
    def binned(self) -> bool:
        return self.weights is not None

    @property
    def events(self) -> Array:
        """(N,) how many each row stands for."""
        return self.real if self.weights is None else self.weights

    @property
    def counted(self) -> Array:
        """(N,) the rows whose rates matter: the events, or all bins, since those that only pad have no rate."""
        return jnp.ones_like(self.real) if self.binned else self.real

    @property
    def given(self) -> np.ndarray:
        """(N,) true for the events, or for the bins with the empty ones; false for padding."""
        if not self.binned:
            return to_host(self.real)
        cells = to_host(self.observations)
        return cells.top > cells.energy

    @property
    def columns(self) -> list[Dense]:
        """The parts that are stored."""
        return [one for one in (self.signal, self.halo, self.backgrounds, self.streams) if one is not None]

    def with_columns(self, change: Callable[[Dense], Dense | None]) -> "Term":
        """The same with ``change`` applied to each of those."""
        return jax.tree.map(lambda one: change(one) if _is_dense(one) else one, self, is_leaf=_is_dense)

    def in_blocks(self) -> list["Term"]:
        """One for the rows of each block of the modes' columns."""
        if self.signal is None or len(self.signal.blocks) == 1:
            return [self]
        rest = dataclasses.replace(self, signal=None)
        indices = np.split(np.arange(len(self.real)), len(self.signal.blocks))
        return [
            dataclasses.replace(rest.with_rows(index), signal=dataclasses.replace(self.signal, blocks=(block,)))
            for index, block in zip(indices, self.signal.blocks, strict=True)
        ]

    def with_rows(self, index: np.ndarray) -> "Term":
        """The same with only these rows, on one device."""
        by_row = to_host((self.observations, self.real, self.weights))
        observations, real, weights = jax.device_put(take_rows(by_row, index))
        term = self.with_columns(lambda columns: columns.with_rows(index))
        return dataclasses.replace(term, observations=observations, real=real, weights=weights)


class Intensity(eqx.Module):
    """All the terms of a likelihood. Its shapes change only when a number of events passes a padded size."""

    basis: Basis | None
    model: Model
    parameters: ParameterSet
    terms: tuple[Term, ...]
    mesh: Any = eqx.field(static=True, default=None)
    projection: Projection | None = None

    @property
    def real(self) -> Array:
        return jnp.concatenate([term.real for term in self.terms])

    @property
    def rows(self) -> int:
        return sum(len(term.real) for term in self.terms)

    @property
    def binned(self) -> bool:
        """Whether any experiment gave counts."""
        return any(term.binned for term in self.terms)

    @property
    def events(self) -> Array:
        """(N,) how many each row stands for."""
        return jnp.concatenate([term.events for term in self.terms])

    @property
    def weights(self) -> np.ndarray | None:
        """The same on the host, or None if there are no bins."""
        return np.concatenate([to_host(term.events) for term in self.terms], dtype=float) if self.binned else None

    @property
    def bins(self) -> np.ndarray:
        """The indices of the rows that belong to counts."""
        return np.flatnonzero(np.repeat([term.binned for term in self.terms], [len(term.real) for term in self.terms]))

    @property
    def is_bin(self) -> Array:
        """(N,) true for those. It is made from the data, since XLA would fold a constant an element at a time."""
        return jnp.concatenate([term.events >= (0 if term.binned else np.inf) for term in self.terms])

    @property
    def empty(self) -> Array:
        """(N,) which rows are bins with no event."""
        return self.is_bin & ~self.real

    def weighted(self, by_row: Array) -> Array:
        """A quantity (N,), with that of each bin times its number of events."""
        return by_row * jnp.where(self.is_bin, self.events, 1.0) if self.binned else by_row

    @property
    def nonlinear(self) -> tuple[str, ...]:
        """The free parameters that the convex fit cannot take."""
        return tuple(name for name in self.parameters.names if not dependence.is_affine(name, self.model))

    @property
    def stored(self) -> bool:
        """Whether no part is computed afresh."""
        return all(
            (self.basis is None or term.signal is not None)
            and (self.model.halo is None or term.halo is not None)
            and (not experiment.backgrounds or term.backgrounds is not None)
            for term, experiment in zip(self.terms, self.model.experiments, strict=True)
        )

    @property
    def columns(self) -> list[Dense]:
        """All that is stored."""
        return [one for term in self.terms for one in term.columns]

    @property
    def small(self) -> bool:
        """Whether its arithmetic is so short that optimised code would not repay the wait for it."""
        return self.stored and self.rows <= _FEW_ROWS and sum(one.counts.size for one in self.columns) <= _FEW_MODES

    @property
    def brief(self) -> bool:
        """The same for code that runs only a few times, and is mostly matrix products."""
        return self.stored and self.rows < _MANY_ROWS

    @property
    def tabulated(self) -> tuple[str, ...]:
        """The parameters in which some part is interpolated."""
        return tuple(dict.fromkeys(name for columns in self.columns for name in columns.interpolated))

    def with_columns(self, change: Callable[[Dense], Dense | None]) -> "Intensity":
        """The same with ``change`` applied to all that is stored."""
        return dataclasses.replace(self, terms=tuple(term.with_columns(change) for term in self.terms))

    def with_streams(self, matrix: np.ndarray, counts: np.ndarray) -> "Intensity":
        """The same with columns (C, rows) for streams, whose ``counts`` (C,) are those of all the experiments."""
        blocks = np.split(matrix, np.cumsum([len(term.real) for term in self.terms[:-1]]), axis=1)
        for term, block in zip(self.terms, blocks, strict=True):
            counts = counts - block.sum(axis=1, dtype=float) if term.binned else counts  # bins count their own
        first = np.argmin([term.binned for term in self.terms])
        terms = [
            dataclasses.replace(
                term, streams=Dense((split_columns(block, self.mesh),), jax.device_put(counts * (i == first)))
            )
            for i, (term, block) in enumerate(zip(self.terms, blocks, strict=True))
        ]
        return dataclasses.replace(self, terms=tuple(terms))

    def with_rows(self, indices: Sequence[np.ndarray]) -> "Intensity":
        """The same with only these rows of each term, on one device. The expected count of events stays."""
        return dataclasses.replace(self, terms=tuple(map(Term.with_rows, self.terms, indices)), mesh=None)

    def untabulated(self) -> "Intensity":
        """The same without interpolation."""
        return self.with_columns(lambda columns: None if columns.interpolated else columns)

    def _expansion_part(self, model: Model, index: int, coefficients: Array) -> Part:
        assert self.basis is not None
        term = self.terms[index]
        weight = dependence.signal_weight(model, index)
        if term.signal is not None:
            return Part(term.signal, weight * coefficients, term.signal.node_weights(model))
        halo = Expansion(self.basis, coefficients)
        return Part(
            halo_columns(model.experiments[index], halo, model.wimp, term.observations, self.mesh), weight[None]
        )

    def _halo_part(self, model: Model, index: int) -> Part:
        term = self.terms[index]
        weights = dependence.halo_weights(model, index)
        if term.halo is None:
            columns = halo_columns(model.experiments[index], model.halo, model.wimp, term.observations, self.mesh)
            return Part(columns, weights)
        if term.projected and self.projection is not None:
            weights = self.projection(model.halo, weights)
        return Part(term.halo, weights, term.halo.node_weights(model))

    def parts(self, coefficients: Array | None, values: Mapping[str, Array], streams: Any = None) -> list[list[Part]]:
        """Those of each experiment. ``streams`` are the weights of the terms' columns of that name."""
        model = self.model.with_values(values)
        every = []
        for index, (term, experiment) in enumerate(zip(self.terms, model.experiments, strict=True)):
            parts = [] if coefficients is None else [self._expansion_part(model, index, coefficients)]
            if model.halo is not None:
                parts.append(self._halo_part(model, index))
            if experiment.backgrounds:
                columns = term.backgrounds or background_columns(experiment, term.observations, self.mesh)
                parts.append(Part(columns, dependence.background_weights(model, index), columns.node_weights(model)))
            if term.streams is not None:
                parts.append(Part(term.streams, streams))
            every.append(parts)
        return every

    def linear(
        self, coefficients: Array | None, values: Mapping[str, Array], streams: Any = None
    ) -> tuple[Array, Array]:
        """Exposure x rate for every row, 1 for the padding of events, and the expected count. No bin is clipped."""
        pairs = list(zip(self.terms, self.parts(coefficients, values, streams), strict=True))
        rates = [jnp.where(term.counted, _rates(parts), 1.0) for term, parts in pairs]
        in_bins = [own.sum() for term, own in zip(self.terms, rates, strict=True) if term.binned]
        return jnp.concatenate(rates), sum(in_bins, _count([parts for term, parts in pairs if not term.binned]))

    def __call__(
        self, coefficients: Array | None, values: Mapping[str, Array], streams: Any = None
    ) -> tuple[Array, Array]:
        """The same with 1 for every row that has no event, and with the count as in `count_in_bins`."""
        rates, count = self.linear(coefficients, values, streams)
        if not self.binned:
            return rates, count
        return jnp.where(self.real, rates, 1.0), count + _deficit(rates, self.empty)

    def signal_count(self, coefficients: Array, values: Mapping[str, Array]) -> Array:
        """The expected number of events from the expansion alone."""
        model = self.model.with_values(values)
        return _count([[self._expansion_part(model, i, coefficients)] for i in range(len(self.terms))])

    def log_prob(self, coefficients: Array | None, values: Mapping[str, Array], floor: Any = None) -> Array:
        """The log-likelihood with the Gaussian constraints. The logarithm is continued below ``floor`` (N,)."""
        if floor is not None:
            rates, count = self(coefficients, values)
            return self.weighted(continued_log(rates, floor)).sum() - count + self.parameters.log_constraint(values)
        pairs = list(zip(self.terms, self.parts(coefficients, values), strict=True))
        unbinned = [(term, parts) for term, parts in pairs if not term.binned]
        logs = sum(_sum_of_logs(parts, term.real) for term, parts in unbinned)
        value = logs - _count([parts for _, parts in unbinned]) + self.parameters.log_constraint(values)
        return sum((_of_bins(_rates(parts), term) for term, parts in pairs if term.binned), value)


def _is_dense(node: Any) -> bool:
    return isinstance(node, Dense)


def _rates(parts: list[Part]) -> Any:
    return sum(part.rates for part in parts)


def _count(every: list[list[Part]]) -> Any:
    return sum(part.count for parts in every for part in parts)


def _sum_of_logs(parts: list[Part], real: Array) -> Array:
    first, *others = parts
    if len(first.columns.blocks) > 1:
        return chained_logs(first.columns.blocks, first.vector, jnp.zeros(len(real)) + _rates(others), real)
    return sum_of_logs(jnp.where(real, _rates(parts), 1.0))


def _deficit(rates: Array, empty: Array) -> Array:
    return -jnp.where(empty & (rates < 0), rates, 0.0).sum()


def count_in_bins(rates: Array, real: Array) -> Array:
    """Their sum. An empty bin to which a truncated series gives less than nothing expects nothing, and is no gain."""
    return rates.sum() + _deficit(rates, ~real)


def _of_bins(rates: Array, term: Term) -> Array:
    return sum_of_logs(jnp.where(term.real, rates, 1.0), term.weights) - count_in_bins(rates, term.real)


def continued_log(rates: Array, floor: Any) -> Array:
    """The logarithm, continued along its tangent below ``floor``."""
    low = rates < floor
    return jnp.log(jnp.where(low, floor, rates)) + jnp.where(low, rates / floor - 1, 0.0)
