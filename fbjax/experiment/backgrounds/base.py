"""What every background has: a scale, a rate and a count."""

import abc

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations

MODES = ("fixed", "free", "constrained")


class Background(eqx.Module):
    """A source of events other than the WIMP. Every kind takes these keywords:

    Args:
        scale: multiplies the rate.
        mode: how a fit or forecast treats ``scale``: "fixed", "free", or "constrained" by a Gaussian about it.
            The default is "constrained" if ``scale_error`` is given, and "fixed" if not.
        scale_error: the width of that Gaussian.
    """

    scale: Array
    scale_error: Array | None
    mode: str = eqx.field(static=True)

    def __init__(self, *, scale: ArrayLike = 1.0, mode: str | None = None, scale_error: ArrayLike | None = None):
        self.mode = ("fixed" if scale_error is None else "constrained") if mode is None else mode
        if self.mode not in MODES:
            raise ValueError(f'mode must be "fixed", "free" or "constrained", got {mode!r}')
        if (self.mode == "constrained") == (scale_error is None):
            raise ValueError(f'scale_error goes with mode "constrained" and no other, got {scale_error} with {mode!r}')
        self.scale = _checks.non_negative(scale, "a background's scale", "", ())
        self.scale_error = None if scale_error is None else _checks.positive(scale_error, "scale_error", "", ())

    @abc.abstractmethod
    def rate(self, experiment: Detector, observations: Observations) -> Array:
        """The rate at scale 1, (N,) or (N, D), per tonne year keV and per whatever is measured of the direction."""

    @abc.abstractmethod
    def count(self, experiment: Detector) -> Array:
        """Events in the energy range per tonne year, at scale 1."""

    def check(self, experiment: Detector) -> None:
        """Refuse an experiment for which this background is not defined."""
