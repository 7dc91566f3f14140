"""The sum of the events' log rates for many states at once, a block of events at a time."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.host_loops import side_by_side
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.intensity import Intensity


class Block(NamedTuple):
    intensity: Intensity  # in which one term has only these rows
    term: int
    rows: slice  # among those of all the terms


class Added(NamedTuple):
    """What streams add to the rates of n states: ``weights`` times ``columns``, and for some states their ``own``."""

    weights: np.ndarray  # (n, F)
    columns: np.ndarray  # (F, N)
    states: np.ndarray  # (m,)
    own: np.ndarray  # (m, N)


def event_blocks(intensity: Intensity) -> list[Block]:
    """One for each block in which the modes' columns are stored. They share those, and copy the rest."""
    blocks, start = [], 0
    for index, term in enumerate(intensity.terms):
        for part in term.in_blocks():
            terms = (*intensity.terms[:index], part, *intensity.terms[index + 1 :])
            rows = slice(start, start := start + len(part.real))
            blocks.append(Block(dataclasses.replace(intensity, terms=terms), index, rows))
    return blocks


@partial(quick_jit, static_argnums=1, once=lambda intensity, *_: intensity.small)
def _rates(intensity: Intensity, term: int, coefficients: Array, values: dict[str, Array]) -> Array:
    def one(state: tuple[Array, dict[str, Array]]) -> Array:
        rates: Any = sum(part.rates for part in intensity.parts(*state)[term])
        return rates if intensity.terms[term].binned else rates.astype(jnp.float32)

    return jax.vmap(one)((coefficients, values)) if intensity.stored else jax.lax.map(one, (coefficients, values))


def sums_of_logs(blocks: list[Block], real: np.ndarray, coefficients: Any, values: Any, added: Added) -> Any:
    """(n,) over the ``real`` rows, by their weights. It is NaN or minus infinity if a rate is not positive."""

    def of_block(block: Block) -> np.ndarray:
        smooth = _rates(block.intensity, block.term, coefficients, values)
        rates = added.weights @ added.columns[:, block.rows]
        rates[added.states] += added.own[:, block.rows]
        term = block.intensity.terms[block.term]
        with np.errstate(all="ignore"):
            if term.binned:
                return special.xlogy(to_host(term.weights), rates + to_host(smooth)).sum(axis=1)
            rates += to_host(smooth)
            return np.log(rates[:, : real[block.rows].sum()]).sum(axis=1, dtype=float)

    return sum(side_by_side(of_block, blocks))
