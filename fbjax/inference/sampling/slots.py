"""The streams that the search found, as variables of the sampler.

Each has the six variables of its shape, and a size s: about the log of its expected number of events. Its amplitude is
exp(s) over a fixed estimate of its count, which is only a change of variables.

A stream whose reality is in doubt has a gate. There the number of events is linear in t = 1 + s - s0, and for t < 0 the
stream is absent, while its shape follows a Gaussian about the candidate's. Between absent and present lies a valley, as
deep as the chance of a stream at that very place is small. The density that steers has a bridge over it, which
resampling by the exact density takes away again. So the share of draws that have the stream is its probability.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from fbjax.inference.priors.streams import SHAPE, VARIABLES, StreamPrior
from fbjax.inference.sampling.coupling_flux import CouplingFlux, log_flux
from fbjax.inference.sampling.emulator import Probes, Tangent, joined

BRIDGE_WIDTH = 0.33  # in t
_ONSET = 0.1  # the t below which the number of events grows as its square
_REGION, _REGION_EDGE = 30.0, 8.0  # of chi-squared: a gated stream's share of all shapes
_LOG_ROOT = math.log(2 * math.pi) / 2


class Gates(NamedTuple):
    """For each of K streams."""

    used: Any  # whether it has one
    size: Any  # s0
    centre: Any  # (K, 6) of the shape
    whitener: Any  # (K, 6, 6)
    log_norm: Any  # of the absent stream's density in its shape and t
    middle: Any  # of the bridge, in t
    gain: Any  # in log L at t = 1, over the shapes of an absent stream

    def distance(self, shapes: Any) -> Any:
        """Chi-squared (..., K) of the shapes (..., K, 6)."""
        return ((self.whitener * (shapes - self.centre)[..., None, :]).sum(-1) ** 2).sum(-1)

    def log_share(self, shapes: Any, xp: Any) -> Any:
        """Of the streams of these shapes, those that belong to each gate. The rest count as undetected."""
        return -xp.logaddexp(0.0, (self.distance(shapes) - _REGION) / _REGION_EDGE)


class Slots(eqx.Module):
    """K streams. One that is not ``active`` has standard normal variables, and no events."""

    prior: StreamPrior
    active: Any  # (K,)
    log_count: Any  # (K,) of a stream of amplitude 1 at the anchor
    anchor: Any  # (K, 6 + U) of the shape and the unconstrained parameters
    slope: Any  # (K, 6 + U) of the log count
    features: Tangent | Probes | None
    gates: Gates | None = None
    flux: CouplingFlux | None = None  # ``log_count`` and ``slope`` are of the count over this

    def log_amplitudes(self, size: Any, shapes: Any, parameters: Any, xp: Any) -> Any:
        change = (self.slope * (joined(shapes, parameters, xp) - self.anchor)).sum(-1)
        return size - self.log_count - change - log_flux(self.flux, parameters, xp)

    def densities(self, parameters: Any, variables: Any, log_amplitude: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        """Each stream's amplitude, its variables in the prior, and its exact and its steering log density."""
        shapes, size = variables[..., :SHAPE], variables[..., SHAPE]
        present, log_jacobian = self.active, 0.0
        if (gates := self.gates) is not None:
            t = xp.where(gates.used, 1 + size - gates.size, 1.0)
            present = present & (t > 0)
            open_by = xp.where(t > 0, t, 1.0)
            share = (1 + _ONSET) * open_by**2 / (open_by + _ONSET)
            size = xp.where(gates.used, gates.size + xp.log(share), size)
            log_jacobian = gates.used * (xp.log(2 / open_by - 1 / (open_by + _ONSET)) + gates.log_share(shapes, xp))

        log_own = self.log_amplitudes(size, shapes, parameters, xp)
        in_prior = xp.concatenate([shapes, (log_own - log_amplitude[..., None])[..., None]], axis=-1)
        exact = self.prior.log_density(in_prior, xp) + log_jacobian
        amplitudes = xp.where(present, xp.exp(log_own), 0.0)
        if gates is None:
            exact = xp.where(present, exact, -(variables**2).sum(-1) / 2 - VARIABLES * _LOG_ROOT)
            return amplitudes, in_prior, exact, exact

        # The bridge is the absent stream's density, carried on to t > 0 and divided by the likelihood's gain there.
        absent = gates.log_norm - (gates.distance(shapes) + ((t - gates.middle) / BRIDGE_WIDTH) ** 2) / 2
        bridge = absent - gates.gain * (1 - xp.maximum(1 - share, 0.0) ** 2)
        steering = xp.where(gates.used, xp.logaddexp(exact, bridge), exact)
        return amplitudes, in_prior, xp.where(present, exact, absent), xp.where(present, steering, absent)

    def __call__(
        self, parameters: Array, variables: Array, values: Mapping[str, Array], log_amplitude: Array
    ) -> tuple[Array, Array, Array]:
        """The weights of the streams' columns, the steering log density, and residuals that have its curvature."""
        assert self.features is not None
        amplitudes, in_prior, _, steering = self.densities(parameters, variables, log_amplitude, jnp)
        weights = amplitudes[:, None] * self.features(self.prior, variables[:, :SHAPE], parameters, values)
        shares = jax.lax.stop_gradient(self.prior.kind_shares(in_prior, jnp)) * self.active[:, None]
        pulls = jnp.sqrt(shares)[..., None] * self.prior.pulls(in_prior)
        return weights.ravel(), steering.sum(), jnp.append(pulls, ~self.active[:, None] * variables)
