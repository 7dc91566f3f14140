"""The sampler's variables, and the halo and parameters that they stand for."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.priors.field import GaussianField, LogNormalField
from fbjax.inference.priors.priors import Prior, log_deviations
from fbjax.inference.sampling.negative_rate import NegativeRate


class Point(NamedTuple):
    unit: Array | None  # coefficients of unit norm
    amplitude: Array | None
    values: dict[str, Array]
    residuals: Any  # of the penalty on negative g; a draw keeps none
    log_prior: Array  # of all but the field's modes and hyperparameters, less the rate's negative part

    @property
    def coefficients(self) -> Array | None:
        return None if self.unit is None or self.amplitude is None else self.amplitude * self.unit


class Latent(eqx.Module):
    """The vector x is the field's modes, the log of the expected signal count, then the unconstrained parameters.

    The count stands in for the amplitude, because the events measure it whatever the halo's shape. A parametric
    likelihood has the parameters alone. The prior's two hyperparameters are kept apart, as u.
    """

    prior: Prior | None
    field: LogNormalField | GaussianField | None
    negative_rate: NegativeRate | None = None

    @property
    def modes(self) -> int:
        return 0 if self.field is None else len(self.field.wavenumbers)

    @property
    def hypers(self) -> int:
        return 0 if self.field is None else 2

    def spectrum(self, u: Array) -> tuple[Array, dict[str, Array], Array]:
        """The modes' log standard deviations, the hyperparameters by name, and the log prior density of u."""
        if self.prior is None or self.field is None:
            return jnp.zeros(0), {}, jnp.zeros(())
        values, log_density = self.prior.hypers(u)
        return log_deviations(self.field.wavenumbers, **values), values, log_density

    def values(self, intensity: Intensity, x: Array) -> tuple[dict[str, Array], Array]:
        """The parameters by name, and the log of their prior."""
        return intensity.parameters.constrain(x[self.modes + (self.field is not None) :])

    def point(self, intensity: Intensity, x: Array) -> Point:
        values, log_prior = self.values(intensity, x)
        if self.prior is None or self.field is None:
            return Point(None, None, values, jnp.zeros(0), log_prior)
        unit, residuals = (
            part.astype(x.dtype) for part in self.field(x[: self.modes].astype(self.field.integrals.dtype))
        )
        log_amplitude = x[self.modes] - jnp.log(intensity.signal_count(unit, values))
        log_prior -= 0.5 * (log_amplitude / self.prior.amplitude_spread) ** 2 + 0.5 * (residuals**2).sum()
        if self.negative_rate is not None:
            log_prior -= self.negative_rate(jnp.exp(log_amplitude) * unit, values)
        return Point(unit, jnp.exp(log_amplitude), values, residuals, log_prior)


def _single(leaf: Array) -> Array:
    """On the host where possible, since each shape would be a compilation."""
    return jax.device_put(np.asarray(leaf, np.float32)) if _checks.is_concrete(leaf) else leaf.astype(jnp.float32)


def single_precision(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _single(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)
