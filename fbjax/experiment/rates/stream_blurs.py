"""A stream's rate has a closed form only under von Mises-Fisher blurs. So a few of those stand for a `RoundBlur`."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np

from fbjax import _checks
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.response import NARROW_DEGREE
from fbjax.experiment.detector.round_blurs import BlurMixture, RoundBlur, own_shapes, round_factors

_MOST_PARTS = 4
_CLOSE, _POOR = 2e-3, 0.02  # the largest error in the factor on any degree
_LOG_WIDTHS = np.log([0.05, 3000.0])  # degrees: from no blur to no direction


def with_mixtures(experiment: Detector) -> Detector:
    """The experiment with each `RoundBlur` replaced by the nearest `BlurMixture`, and a warning if that is far."""

    def nearest(blur: Any) -> Any:
        if not isinstance(blur, RoundBlur):
            return blur
        widths, fractions, error = _fitted(tuple(round_factors(blur, NARROW_DEGREE, np)))
        if error > _POOR:
            _checks.warn(
                f"the rates of streams take the RoundBlur of experiment {experiment.name!r} as a sum of von "
                f"Mises-Fisher blurs, whose harmonics differ from its own by up to {error:.2f}, so the streams' "
                "dispersions and fractions may be biased. A blur with a flat top or a sharp edge has no such sum"
            )
        return BlurMixture(widths, fractions)

    given = experiment.response.angular_resolution
    if not own_shapes(given):
        return experiment
    mixtures = jax.tree.map(nearest, given, is_leaf=lambda node: isinstance(node, RoundBlur))
    return eqx.tree_at(lambda old: old.response.angular_resolution, experiment, mixtures)


@functools.lru_cache(maxsize=16)
def _fitted(factors: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, float]:
    """The widths and fractions of the fewest parts that come close to these factors, and their largest error."""
    from scipy.optimize import least_squares, nnls
    from scipy.special import ive

    wanted = np.array(factors)
    orders = np.arange(len(wanted))[:, None] + 0.5
    emphasis = np.where(orders < 1, 1e3, 1.0)  # on L = 0, so that the fractions sum to 1

    def solve(log_widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best fractions for these widths, and the errors that they leave."""
        bessel = ive(orders, np.radians(np.exp(log_widths)) ** -2)
        parts = bessel / bessel[0]
        fractions = nnls(emphasis * parts, emphasis[:, 0] * wanted)[0]
        fractions /= fractions.sum()
        return fractions, parts @ fractions - wanted

    log_widths = np.zeros(0)
    for _ in range(_MOST_PARTS):
        starts = [np.append(log_widths, added) for added in np.linspace(_LOG_WIDTHS[0], _LOG_WIDTHS[1], 42)[1:-1]]
        start = min(starts, key=lambda trial: np.linalg.norm(solve(trial)[1]))
        log_widths = least_squares(lambda trial: solve(trial)[1], start, bounds=_LOG_WIDTHS).x
        fractions, errors = solve(log_widths)
        if np.abs(errors).max() < _CLOSE:
            break
    used = fractions > 0
    return np.exp(log_widths[used]), fractions[used], float(np.abs(errors).max())
