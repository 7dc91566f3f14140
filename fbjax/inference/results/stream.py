"""A stream as a result."""

import equinox as eqx
import numpy as np

from fbjax.halo.gaussian import GaussianHalo
from fbjax.inference.priors.streams import COLDEST

LISTED = 0.05  # the least probability of a stream that a result lists
_UNRESOLVED = 0.25  # the most that the low end of a dispersion's interval lies above the coldest, over the high end


class Stream(eqx.Module):
    """A Gaussian stream, and the ``probability`` that it is real, with the search over the whole ball allowed for.

    The other figures hold if it is real. ``fraction`` is its share of the mass; ``mean`` (3,) and ``dispersion`` (3,)
    are along the Galactic axes, in km/s. These are medians, and each ``..._interval``, (2, ...), is the central 90%.
    A dispersion that is not `resolved` has only an upper bound, the high end of its interval.
    """

    probability: float
    fraction: float
    mean: np.ndarray
    dispersion: np.ndarray
    fraction_interval: np.ndarray
    mean_interval: np.ndarray
    dispersion_interval: np.ndarray

    @property
    def resolved(self) -> np.ndarray:
        """Whether the events bound each dispersion from below, (3,)."""
        low, high = self.dispersion_interval - COLDEST
        return low > _UNRESOLVED * high

    def halo(self, v_esc: float = 544.0) -> GaussianHalo:
        """The stream alone at its medians, cut at ``v_esc`` in km/s: a ``component`` for a `Likelihood`."""
        return GaussianHalo(self.mean, self.dispersion, v_esc)

    def rank(self) -> tuple[float, float]:
        """A key that sorts the likeliest first, and of those that are certain the largest."""
        return -round(self.probability, 3), -self.fraction

    def rows(self) -> dict[str, str]:
        """The summary's labels and values."""
        means = [
            f"{x:.0f} ({low:.0f} to {high:.0f})" for x, low, high in zip(self.mean, *self.mean_interval, strict=True)
        ]
        widths = [
            f"{x:.0f} ({low:.0f} to {high:.0f})" if resolved else f"< {high:.0f}"
            for x, low, high, resolved in zip(self.dispersion, *self.dispersion_interval, self.resolved, strict=True)
        ]
        return {
            "probability": "> 0.999" if self.probability > 0.999 else f"{self.probability:.3f}",
            "fraction": "{:.1%} (90%: {:.1%} to {:.1%})".format(self.fraction, *self.fraction_interval),
            "mean": f"{', '.join(means)} km/s",
            "dispersion": f"{', '.join(widths)} km/s",
        }

    def __repr__(self) -> str:
        return f"Stream({'; '.join(f'{label} {value}' for label, value in self.rows().items())})"


def summarised(probability: float, fraction: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> Stream:
    """From n draws in which it is present: (n,), (n, 3) and (n, 3)."""
    each = [np.quantile(draws, [0.05, 0.5, 0.95], axis=0) for draws in (fraction, mean, dispersion)]
    return Stream(float(probability), float(each[0][1]), each[1][1], each[2][1], *(x[::2] for x in each))


def stream_rows_text(streams: tuple[Stream, ...]) -> dict[str, str]:
    """The rows of a summary."""
    rows = {f"stream {k} {label}": x for k, one in enumerate(streams, 1) for label, x in one.rows().items()}
    return rows or {"streams": "none found"}
