"""How much of a recoil's direction a detector records."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.experiment.detector.run import Run


class Plane(eqx.Module):
    """A readout that records only the direction's projection on a plane. Rates are then per radian in that plane.

    Args:
        normal: the plane's normal (3,); the default is the detector's z: the zenith, unless its `Site` has axes.
        sense: whether the projected track has a head and a tail.
        frame: "detector" for a plane that turns with the Earth, or "galactic" for one that is kept pointing.
    """

    normal: Array
    sense: bool = eqx.field(static=True)
    frame: str = eqx.field(static=True)

    def __init__(self, normal: ArrayLike | tuple = (0.0, 0.0, 1.0), sense: bool = True, frame: str = "detector"):
        self.normal = _checks.directions(_checks.finite(normal, "normal", "", (3,)), "normal")
        self.sense, self.frame = bool(sense), _checks.frame_name(frame)


def as_readout(readout: Any) -> "str | Plane":
    if isinstance(readout, Plane) or (isinstance(readout, str) and readout in ("vector", "axis", "none")):
        return readout
    raise ValueError(f'readout must be "vector", "axis", "none" or a Plane, got {readout!r:.80}')


def has_sense(readout: "str | Plane") -> bool:
    """Whether a direction is told from its opposite."""
    return readout.sense if isinstance(readout, Plane) else readout == "vector"


def least_cosine(readout: "str | Plane") -> float:
    """Where bins of a cosine start: with no sense, only its modulus is measured."""
    return -1.0 if has_sense(readout) else 0.0


def turns(readout: "str | Plane") -> bool:
    """Whether this is a plane that turns with the Earth."""
    return isinstance(readout, Plane) and readout.frame == "detector"


def plane_normal(plane: Plane, run: Run | None, seconds: Array | None) -> Array:
    """The plane's normal in Galactic axes: (..., 3) at the times (...), or (3,) if it does not turn."""
    if plane.frame == "galactic":
        return plane.normal
    if run is None or seconds is None:
        raise ValueError("a readout plane in the detector frame needs a run with a site, and each event's time")
    return jnp.einsum("i,...ij->...j", plane.normal, run.detector_axes(seconds))
