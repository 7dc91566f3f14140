"""Monte Carlo errors, from the scatter of a result over resamplings of its toys (the Bayesian bootstrap)."""

from collections.abc import Iterator

import numpy as np

RESAMPLINGS = 200


def resamplings(groups: np.ndarray, seed: int = 0, count: int = RESAMPLINGS) -> Iterator[np.ndarray]:
    """Random factors (T,) on the toys' weights. Their mean is 1 within each of the ``groups`` (T,), of fixed size."""
    stream = np.random.default_rng(seed)
    sizes = np.bincount(groups)
    for _ in range(count):
        factors = stream.standard_exponential(len(groups))
        yield factors * sizes[groups] / np.bincount(groups, factors)[groups]


def quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
    """The first of the ordered ``values`` (T,) at which the running share of the ``weights`` reaches each level."""
    running = np.cumsum(weights)
    return values[np.searchsorted(running, levels * running[-1])]
