"""P-values of counts in cells, from replicas that are drawn about each of a posterior's predictions."""

import numpy as np
from scipy.special import xlogy

REPLICAS = 4000
LEAST_COUNT = 0.01  # what a cell is taken to expect where a truncated series gives it less, or less than nothing
PRECISION = 0.003  # of a cell's expected count; a smaller misfit is not held against the model
_TAIL, _FEW = 0.1, 10  # the share of the events, or the number, above the lowest start of a tail


def deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Twice the log of the Poisson likelihood ratio in each cell: about the squared pull."""
    expected = np.maximum(expected, LEAST_COUNT)
    return np.maximum(2 * (expected - observed + xlogy(observed, observed / expected)), 0)


def _p_value(observed: np.ndarray, replicas: np.ndarray, expected: np.ndarray) -> float:
    weights = 1 / (1 + PRECISION**2 * expected)
    real, copies = ((deviance(x, expected) * weights).reshape(REPLICAS, -1).sum(1) for x in (observed, replicas))
    return float(np.mean(copies >= real * (1 - 1e-12)))


def with_fewer_cells(counts: np.ndarray, *most: int) -> np.ndarray:
    """With neighbours added up along the last axes, so that these have at ``most`` so many cells."""
    for axis, size in enumerate(most, -len(most)):
        counts = np.add.reduceat(counts, np.arange(0, counts.shape[axis], -(-counts.shape[axis] // size)), axis)
    return counts


def energy_p_value(observed: np.ndarray, expected: np.ndarray, random: np.random.Generator) -> float:
    """The share of Poisson replicas that lie further from their draw (D, bins) than the events (bins,) do."""
    means = np.clip(np.resize(expected, (REPLICAS, len(observed))), LEAST_COUNT, 1e18)
    return _p_value(observed, random.poisson(means), means)


def direction_p_value(observed: np.ndarray, expected: np.ndarray, random: np.random.Generator) -> float:
    """The same for cells (bands, ...), given the number of events in each band, which the energy's test has judged."""
    # Sparse cells blunt the test, so neighbours are merged until there are about sqrt(8 N) in all.
    sides = observed.shape[1:]
    fits = [k for k in (1, 2, 3, 6) if observed.size / k ** len(sides) <= np.sqrt(8 * observed.sum())]
    step = min([*fits, 3])
    for axis in range(-len(sides), 0):
        observed, expected = (np.add.reduceat(x, np.arange(0, sides[axis], step), axis) for x in (observed, expected))
    return shares_p_value(observed.reshape(len(observed), -1), expected, random)


def shares_p_value(observed: np.ndarray, expected: np.ndarray, random: np.random.Generator) -> float:
    """The same for how the events of each band (bands, cells) are shared among its cells."""
    shares = np.maximum(np.resize(expected, (REPLICAS, *observed.shape)), LEAST_COUNT)
    shares /= shares.sum(axis=-1, keepdims=True)
    totals = observed.sum(axis=-1)
    return _p_value(observed, random.multinomial(totals, shares), shares * totals[:, None])


def tail_p_value(observed: np.ndarray, expected: np.ndarray, random: np.random.Generator) -> float:
    """The same for the worst misfit of the number of events above an energy, among the highest tenth.

    A few events where the model has almost none, or a tail that ends early, are lost in a sum over all the bins.
    """
    means = np.clip(np.resize(expected, (REPLICAS, len(observed))), LEAST_COUNT, 1e18)
    real, copies, means = (np.cumsum(x[..., ::-1], axis=-1) for x in (observed, random.poisson(means), means))
    typical = means.mean(axis=0)
    weights = (typical <= max(_TAIL * typical[-1], _FEW, typical[0])) / (1 + PRECISION**2 * means)
    real, copies = ((deviance(x, means) * weights).max(axis=1) for x in (real, copies))
    return float(np.mean(copies >= real * (1 - 1e-12)))
