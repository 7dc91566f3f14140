"""Reasons not to take a forecast or a test at face value. They are arrays, so they survive `jax.vmap`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.experiment.rates.signal_notes import DIVERGENT
from fbjax.forecast.profile.newton import Solution

FEW_EVENTS = 10.0
FEW_FOR_A_LIMIT = 80.0  # below this count, the asymptotic limit of a counting experiment can be 3% too low
FEW_TOYS = 10  # the fewest that may decide a test
LIMIT_ERROR = 0.01  # the largest Monte Carlo error of a valid limit, as a share of it
BAND_ERROR = 0.025  # what the toys behind a curve's bands aim at; twice as much is a doubt
DIVERGENT_REASON = "the signal's count may diverge at the lowest energies: give the experiment a threshold"


class Doubts(NamedTuple):
    """Flags, each false for a result that can be trusted."""

    no_sensitivity: Array | bool = False
    negative_rate: Array | bool = False
    not_converged: Array | bool = False
    impossible: Array | bool = False
    few_events: Array | bool = False
    on_boundary: Array | bool = False
    look_elsewhere: Array | bool = False
    too_few_toys: Array | bool = False
    imprecise: Array | bool = False
    coarse_limit: Array | bool = False
    nonlinear: Array | bool = False
    rough_bands: Array | bool = False
    unexplained: Array | bool = False
    divergent: Array | bool = False

    @classmethod
    def of(cls, fits: Solution) -> "Doubts":
        """From the fits behind a test of the first parameter, stacked on a leading axis, the null hypothesis's last."""
        curvature = jnp.diagonal(fits.point.curvature, axis1=-2, axis2=-1)
        return cls(
            not_converged=~fits.converged.all(),
            few_events=fits.point.effective_count[-1] < FEW_EVENTS,
            on_boundary=fits.on_bound[:, 1:].any(),
            look_elsewhere=(curvature[:, 1:] == 0).any(),
        )

    @property
    def none(self) -> Array:
        return ~jnp.stack(jnp.broadcast_arrays(*self)).any(axis=0)

    @property
    def need_toys(self) -> bool:
        return bool(np.any(self.few_events | self.on_boundary | self.look_elsewhere | self.coarse_limit))

    def after_toys(self) -> "Doubts":
        return self._replace(few_events=False, on_boundary=False, look_elsewhere=False, coarse_limit=False)

    @property
    def message(self) -> str:
        """The reasons in words; for a batch, with how many of its members each concerns."""
        flags = dict(zip(self._fields, np.broadcast_arrays(*self), strict=True))
        # Where nothing can be measured, the other reasons only distract.
        flags |= {name: flag & ~flags["no_sensitivity"] for name, flag in flags.items() if name != "no_sensitivity"}
        shares = {name: f" ({flag.sum()} of {flag.size})" if flag.ndim else "" for name, flag in flags.items()}
        return "; ".join(_REASONS[name] + shares[name] for name, flag in flags.items() if flag.any()) or "valid"

    def warn(self) -> None:
        if _checks.is_concrete(self) and np.any(np.broadcast_arrays(*self)):
            _checks.warn(self.message)


_REASONS = {
    "no_sensitivity": "no sensitivity: no signal is expected, or no exposure tells the hypotheses apart",
    "negative_rate": "the true rate is negative inside the energy range",
    "not_converged": "a fit did not converge: narrow the free parameters' bounds, or start them nearer the answer",
    "impossible": "some events have no rate under the null hypothesis, so any one of them rejects it: add a background",
    "few_events": f"fewer than {FEW_EVENTS:g} events carry the result, so the asymptotic formula may be off: use toys",
    "on_boundary": "a nuisance parameter is on a bound, so the asymptotic formula may be off: use toys",
    "look_elsewhere": "a free parameter has no effect under one hypothesis, so an asymptotic answer is local: use toys",
    "too_few_toys": "no toy was as extreme, so the significance is only a lower bound: give more toys",
    "imprecise": (
        f"the Monte Carlo error is large (over {LIMIT_ERROR:.0%} of a limit, or fewer than {FEW_TOYS} toys decide a "
        "test): give more toys, if the method takes them"
    ),
    "coarse_limit": f"fewer than {FEW_FOR_A_LIMIT:g} events carry the limit, so it may be over 3% too low: use toys",
    "nonlinear": "a nuisance parameter moves the rates too far for the first order that toys use: constrain it more",
    "rough_bands": f"the Monte Carlo error of an expected band is over {2 * BAND_ERROR:.0%}: give more toys",
    "unexplained": (
        "some events can come neither from this WIMP nor from a background, so there is no likelihood: add a "
        "background, or use the optimum interval"
    ),
    "divergent": DIVERGENT_REASON,
}


class Judged:
    """Gives a result with ``doubts`` its ``valid`` and ``message``."""

    doubts: Doubts

    @property
    def valid(self) -> Array:
        """Whether there is no reason for doubt."""
        return self.doubts.none

    @property
    def message(self) -> str:
        return self.doubts.message


def concluded(result: Any, notes: Sequence[str]) -> Any:
    """A `Judged` ``result`` with these ``notes``, and the doubt that they may raise. It warns of all its doubts."""
    if notes:
        doubts = result.doubts._replace(divergent=DIVERGENT in notes)
        result = dataclasses.replace(result, doubts=doubts, notes=tuple(notes))
    result.doubts.warn()
    return result


def with_notes(text: str, notes: Sequence[str]) -> str:
    """How a result prints."""
    return "\n  ".join([text, *notes])
