"""Stored linear maps from the weights of a part's columns to its rate at each event and to its expected count."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from fbjax._numerics.polynomials import chebyshev_nodes
from fbjax._numerics.sharding import take_columns
from fbjax.inference.likelihood.coupling_axis import CouplingAxis
from fbjax.inference.parameters import Model


class Axis(eqx.Module):
    """A free parameter in which a map is interpolated, between Chebyshev nodes in a variable that suits it.

    That is the value, its logarithm or, for the WIMP's mass, the log of the reduced mass with a ``nucleus``. In the
    last v_min changes by a fixed fraction, so the rate varies about as fast at every mass.
    """

    ends: Any  # (2,) of the variable
    nucleus: Any  # its mass, or None
    name: str = eqx.field(static=True)
    log: bool = eqx.field(static=True)
    terms: int = eqx.field(static=True)

    def nodes(self) -> np.ndarray:
        """The parameter's values (terms,) at which the map is stored."""
        low, high = np.asarray(self.ends)
        x = (low + high + chebyshev_nodes(self.terms)[0] * (high - low)) / 2
        if self.nucleus is not None:
            return 1 / (np.exp(-x) - 1 / np.asarray(self.nucleus))
        return np.exp(x) if self.log else x

    def variable(self, value: Any, xp: Any = jnp) -> Any:
        if self.nucleus is not None:
            return -xp.log(1 / value + 1 / xp.asarray(self.nucleus))
        return xp.log(value) if self.log else value

    def cardinals(self, x: Array) -> Array:
        """The weight (terms,) of each node at this value of the variable."""
        t = (2 * x - self.ends.sum()) / (self.ends[1] - self.ends[0])
        chebyshev = jnp.cos(np.arange(self.terms) * jnp.arccos(jnp.clip(t, -1 + 1e-9, 1 - 1e-9)))
        return (chebyshev[:, None] * chebyshev_nodes(self.terms)[1]).sum(0)

    def factor(self, value: Any) -> Any:
        """What is taken out of the map before it is interpolated: the number of WIMPs."""
        return 1.0 if self.nucleus is None else 1 / value

    def settings(self, model: Model) -> list[tuple[dict[str, Any], float]]:
        """For each node, the parameter's value by name, and the `factor` there."""
        return [({self.name: value}, self.factor(value)) for value in self.nodes()]

    def weights(self, model: Model) -> Array:
        """Those of the nodes, (terms,), at the model's value."""
        value = model.get(self.name)
        return self.cardinals(self.variable(value)) * self.factor(value)


class MediatorAxis(Axis):
    """A mediator's mass m, by y = log((m^2 + q_low^2) / (m^2 + q_high^2)).

    Over that range of momentum transfers, 1 / (m^2 + q^2) has its poles at an imaginary part of pi in y.
    """

    momenta: Any  # (3,) GeV^2: the squares of q_low, q_high and the mediator's reference

    def nodes(self) -> np.ndarray:
        low, high, _ = np.asarray(self.momenta)
        ratio = np.exp(super().nodes())
        return np.sqrt((ratio * high - low) / (1 - ratio))

    def variable(self, value: Any, xp: Any = jnp) -> Any:
        low, high, _ = xp.asarray(self.momenta)
        return -xp.log1p((high - low) / (value**2 + low))

    def factor(self, value: Any) -> Any:
        """The square of the propagator in the middle of the range."""
        low, high, reference = value**2 + self.momenta
        return reference**2 / (low * high)


class Dense(eqx.Module):
    """A part's C columns per tonne year, and without the weights that `dependence` gives.

    With ``axes`` it holds the columns at each of their K nodes, and is applied as one long product.
    """

    blocks: tuple[Array, ...]  # (K C, n) each, side by side. XLA multiplies long rows half again as fast
    counts: Array  # (K C,)
    axes: tuple[Axis | CouplingAxis, ...] = ()

    @property
    def interpolated(self) -> tuple[str, ...]:
        """The parameters in which it is not exact."""
        return tuple(axis.name for axis in self.axes if isinstance(axis, Axis))

    @property
    def matrix(self) -> Array:
        """(K C, N)."""
        return self.blocks[0] if len(self.blocks) == 1 else jnp.concatenate(self.blocks, axis=1)

    def node_weights(self, model: Model) -> Array | None:
        """(K,) at the model's values, if there are axes."""
        weights = [axis.weights(model) for axis in self.axes]
        return functools.reduce(jnp.kron, weights) if weights else None

    def rates(self, vector: Array) -> Array:
        return jnp.concatenate([_product(vector, block) for block in self.blocks])

    def on_host(self, index: np.ndarray) -> np.ndarray:
        """The matrix for these rows, (K C, n), with no copy of the whole."""
        block, place = np.divmod(index, self.blocks[0].shape[1])
        matrix = np.empty((self.counts.size, len(index)), self.blocks[0].dtype)
        for k, one in enumerate(self.blocks):
            chosen = block == k
            matrix[:, chosen] = take_columns(one, place[chosen])
        return matrix

    def with_rows(self, index: np.ndarray) -> "Dense":
        """The same with only these rows."""
        return dataclasses.replace(self, blocks=(jax.device_put(self.on_host(index)),))

    def _mixed(self, mixing: Array, axes: tuple[Axis | CouplingAxis, ...]) -> "Dense":
        """The map whose nodes are ``mixing`` (new, K) times these."""

        def mix(array: Array) -> Array:
            nodes = array.reshape(mixing.shape[1], -1)
            return jnp.matmul(mixing.astype(array.dtype), nodes, precision="highest").reshape(-1, *array.shape[1:])

        return Dense(tuple(map(mix, self.blocks)), mix(self.counts), axes)

    def at(self, model: Model) -> "Dense":
        """The columns at the model's values."""
        return self if (nodes := self.node_weights(model)) is None else self._mixed(nodes[None], ())

    def tangent_at(self, model: Model) -> "Dense":
        """The map with two nodes on each `Axis`, which has the same value and slopes at the model's values."""
        mixings = []
        axes: list[Axis | CouplingAxis] = []
        for axis in self.axes:
            if isinstance(axis, CouplingAxis):
                mixings.append(jnp.eye(axis.terms))
                axes.append(axis)
                continue
            ends = axis.variable(model.get(axis.name)) + 1e-3 * (axis.ends - axis.ends.mean())
            nodes = ends.mean() + chebyshev_nodes(2)[0] * (ends[1] - ends[0]) / 2
            mixings.append(jax.vmap(axis.cardinals)(nodes))
            axes.append(dataclasses.replace(axis, ends=ends, terms=2))
        return self._mixed(functools.reduce(jnp.kron, mixings), tuple(axes)) if self.interpolated else self


class Part(NamedTuple):
    """One part of an experiment's rate: its columns, their ``weights`` (C,), and those of a table's ``nodes`` (K,)."""

    columns: Dense
    weights: Array
    nodes: Array | None = None

    @property
    def vector(self) -> Array:
        """(K C,) what multiplies the matrix."""
        return self.weights if self.nodes is None else jnp.outer(self.nodes, self.weights).ravel()

    @property
    def rates(self) -> Array:
        return self.columns.rates(self.vector)

    @property
    def count(self) -> Array:  # type: ignore[override]
        # The same rounding in the rates and in the count cancels in the likelihood.
        rounded = self.weights.astype(self.columns.blocks[0].dtype).astype(self.weights.dtype)
        return self._replace(weights=rounded).applied(self.columns.counts[None])[0]

    def applied(self, matrix: Array) -> Array:
        """``matrix`` (R, K C) times the `vector`, which is never formed."""
        product = functools.partial(jnp.matmul, precision="highest")
        by_node = product(matrix.reshape(-1, len(self.weights)), self.weights.astype(matrix.dtype))
        return (
            by_node
            if self.nodes is None
            else product(by_node.reshape(len(matrix), -1), self.nodes.astype(matrix.dtype))
        )


def _product(vector: Array, block: Array) -> Array:
    return jnp.matmul(vector.astype(block.dtype), block, precision="highest").astype(vector.dtype)


def _by_block(blocks: tuple[Array, ...], values: Array) -> list[Array]:
    return jnp.split(values, np.cumsum([block.shape[1] for block in blocks[:-1]]))


def sum_of_logs(rates: Array, weights: Array | None = None) -> Array:
    """Minus infinity, with a finite gradient, if a rate is not positive."""
    bad = rates <= 0
    logs = jnp.log(jnp.where(bad, 1.0, rates))
    return jnp.where(bad.any(), -jnp.inf, (logs if weights is None else weights * logs).sum())


@jax.custom_jvp
def chained_logs(blocks: tuple[Array, ...], vector: Array, others: Array, real: Array) -> Array:
    """`sum_of_logs` of vector @ matrix + ``others`` (N,), over the ``real`` rows.

    Its derivative reads each block a second time while that is still in the cache.
    """
    parts = zip(blocks, _by_block(blocks, others), _by_block(blocks, real), strict=True)
    return sum(sum_of_logs(jnp.where(kept, _product(vector, block) + other, 1.0)) for block, other, kept in parts)  # type: ignore[return-value]


@functools.partial(chained_logs.defjvp, symbolic_zeros=True)
def _chained_slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (blocks, vector, others, real), (d_blocks, d_vector, d_others, _) = primals, tangents
    pull, change, every = jnp.zeros_like(vector), jnp.zeros(()), []
    for block, d_block, other, kept in zip(
        blocks, d_blocks, _by_block(blocks, others), _by_block(blocks, real), strict=True
    ):
        # Adding nothing makes this block wait for the last one's second product.
        rates = jnp.where(kept, _product(vector + 0 * pull, block) + other, 1.0)
        inverse = _inverse(rates, kept)
        pull += jnp.matmul(block, inverse.astype(block.dtype), precision="highest")
        every.append(rates)
        if not isinstance(d_block, SymbolicZero):
            change += (_product(vector, d_block) * inverse).sum()
    rates = jnp.concatenate(every)
    for tangent, slope in ((d_vector, pull), (d_others, _inverse(rates, real))):
        if not isinstance(tangent, SymbolicZero):
            change += (slope * tangent).sum()
    return sum_of_logs(rates), jnp.where((rates <= 0).any(), 0.0, change)


def _inverse(rates: Array, real: Array) -> Array:
    good = real & (rates > 0)
    return good / jnp.where(good, rates, 1.0)
