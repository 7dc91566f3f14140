"""The expected counts in R rows, as a function of the signal's strength and of P nuisances.

With d the nuisances' distance from a centre, the count in a row is

    strength x (signal + d . its slopes)  +  (background + d . its slopes)

which is exact for parameters that weight a part, such as a background's scale or an efficiency. Any other, such as the
quenching, multiplies its part by exp(d x slope / part) instead, since a spectrum near a threshold changes by factors.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.forecast.profile.hypothesis import Problem
from fbjax.forecast.profile.objective import NO_RATE, Dataset, linearize
from fbjax.inference import dependence

_MOST_EXPONENT = 20.0


@dataclasses.dataclass(frozen=True)
class Sketch:
    """Vectors (n,) of parameters have the strength first, as in a `Problem`.

    Attributes:
        signal, background: (n, R): the part at the ``centre``, for a strength of 1, and then its P slopes.
        counted: (R,) 1 for the rows that add up to the expected count. Events have 0, and a last row for that.
        reshapes: (n,) which parameters act by a factor.
        bounds, precisions, means: as in a `Problem`.
    """

    signal: np.ndarray
    background: np.ndarray
    counted: np.ndarray
    centre: np.ndarray
    reshapes: np.ndarray
    bounds: np.ndarray
    precisions: np.ndarray
    means: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.counted)

    @property
    def totals(self) -> np.ndarray:
        """(2,) the expected signal at a strength of 1, and the background, at the centre."""
        return np.array([self.signal[0], self.background[0]]) @ self.counted

    @functools.cached_property
    def columns(self) -> np.ndarray | None:
        """(n, R) the derivatives of the counts, if they are the same everywhere."""
        if self.signal[1:].any() or self.reshapes.any():
            return None
        return np.vstack([self.signal[:1], self.background[1:]])

    def counts(self, values: np.ndarray) -> np.ndarray:
        """(..., R) at ``values`` (..., n). None is below `NO_RATE`."""
        if self.columns is None:
            (signal, _), (background, _) = self._parts(values)
            return np.maximum(values[..., :1] * signal + background, NO_RATE)
        distance = values - np.append(0.0, self.centre[1:])
        return np.maximum(distance @ self.columns + self.background[0], NO_RATE)

    def slopes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first derivatives of `counts`, (..., n, R), and the second ones along each axis."""
        first = np.zeros((*values.shape, self.rows))
        second = np.zeros_like(first)
        strength = values[..., :1]
        (signal, signal_factor), (background, background_factor) = self._parts(values)
        first[..., 0, :] = signal
        for (linear, logarithmic), part, factor in zip(
            self._split, (strength * signal, background), (strength * signal_factor, background_factor), strict=True
        ):
            first[..., 1:, :] += factor[..., None, :] * linear + part[..., None, :] * logarithmic
            second[..., 1:, :] += part[..., None, :] * logarithmic**2
        return first, second

    @functools.cached_property
    def _split(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each part, its slopes (P, R) in the parameters that add, and those of its log in the others."""
        reshapes = self.reshapes[1:, None]
        return [
            (part[1:] * ~reshapes, np.where(reshapes & (part[0] > NO_RATE), part[1:] / np.maximum(part[0], NO_RATE), 0))
            for part in (self.signal, self.background)
        ]

    def _parts(self, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The signal at a strength of 1 and the background, (..., R), each with the factor that reshapes it."""
        distance = (values - self.centre)[..., 1:]
        parts = []
        for part, (linear, logarithmic) in zip((self.signal, self.background), self._split, strict=True):
            factor = np.exp(np.minimum(distance @ logarithmic, _MOST_EXPONENT))
            parts.append((np.maximum(part[0] + distance @ linear, 0.0) * factor, factor))
        return parts


def sketched(problem: Problem, data: Dataset, centre: Array) -> dict[str, Array]:
    """The arrays of the `Sketch` of ``data``, in pure JAX. The strength of ``centre`` (n,) must not be zero.

    The rows of Asimov data become their nodes' counts. Observed data keep their rates.
    """

    def expanded(strength: Array) -> Array:
        """(1 + n, R): the counts, and their slopes."""
        (rates, count), (slopes, count_slopes) = linearize(problem, data, centre.at[0].set(strength))
        rows = jnp.vstack([rates, slopes.T])
        if data.volumes is None:
            return jnp.column_stack([rows, jnp.append(count, count_slopes)])
        return rows * data.volumes[None]

    without, beside = jax.lax.map(expanded, centre[0] * np.arange(2.0))
    rows = without.shape[1]
    curved = [name for name in problem.shape_names if dependence.manner(name) != "linear"]
    return {
        "signal": jnp.vstack([without[1], (beside - without)[2:] / centre[0]]),
        "background": jnp.delete(without, 1, axis=0),
        "counted": jnp.ones(rows) if data.volumes is not None else jnp.zeros(rows).at[-1].set(1.0),
        "centre": centre,
        "reshapes": jnp.asarray(problem.mask([name in curved for name in problem.parameters.names])),
        "bounds": problem.bounds,
        "precisions": problem.precisions,
        "means": problem.means,
    }
