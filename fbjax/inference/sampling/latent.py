"""The sampler's variables, and the halo and parameters that they stand for."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics.compiling import brief_jit
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.priors.priors import Field, Prior, log_deviations
from fbjax.inference.priors.streams import VARIABLES
from fbjax.inference.sampling.negative_rate import NegativeRate
from fbjax.inference.sampling.slots import Slots
from fbjax.inference.sampling.straightening import Straightening

_STRETCH = 5.0
_FEW_EVENTS = 64  # as many as the shortest padded list


class Point(NamedTuple):
    unit: Array | None  # coefficients of unit norm
    amplitude: Array | None
    values: dict[str, Array]
    residuals: Any  # of the penalty on negative g; a draw keeps none
    log_prior: Array  # of all but the field's modes and hyperparameters, less the rate's negative part
    streams: Any = None  # the weights of their columns

    @property
    def coefficients(self) -> Array | None:
        return None if self.unit is None or self.amplitude is None else self.amplitude[..., None] * self.unit

    @property
    def arguments(self) -> tuple[Array | None, dict[str, Array], Any]:
        """Those of an `Intensity`."""
        return self.coefficients, self.values, self.streams


def _stretched(x: Array, intensity: Intensity) -> tuple[Array, Array]:
    """The log of the count, and of its Jacobian. It is x for a count that the events can tell from zero.

    Below that it falls faster. With no signal the prior's long tail would set a step that diverges at the wall.
    """
    log_events = jnp.log(intensity.events.sum() + _FEW_EVENTS) if intensity.binned else np.log(intensity.rows)
    below = log_events / 2 - 1 - x
    return x - _STRETCH * jax.nn.softplus(below), jnp.log1p(_STRETCH * jax.nn.sigmoid(below))


class Latent(eqx.Module):
    """The vector x is the field's variables, the log of its expected count, the unconstrained parameters, and streams.

    The count stands in for the amplitude, because the events measure it whatever the halo's shape. A parametric
    likelihood has the parameters alone, which may have a ``straightening``. The prior's two hyperparameters are kept
    apart, as u. Without ``slots`` the streams' variables are ignored.

    Truncation can take the count of a faint tail through zero, where the amplitude would have a pole. With a
    ``count_floor`` the variable stands for the hypotenuse of that and the count, both at amplitude 1.
    """

    prior: Prior | None
    field: Field | None
    negative_rate: NegativeRate | None = None
    slots: Slots | None = None
    count_floor: Array | None = None
    straightening: Straightening | None = None

    @property
    def first_parameter(self) -> int:
        """Its place in x."""
        return 0 if self.field is None else self.modes + self.field.extras + 1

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
        if self.straightening is None:
            return intensity.parameters.constrain(self.tail(intensity, x)[0])
        u, log_jacobian = self.straightening.unconstrained(intensity.parameters, x)
        values, log_prior = intensity.parameters.constrain(u)
        return values, log_prior + log_jacobian

    def tail(self, intensity: Intensity, x: Any) -> tuple[Any, Any]:
        """The unconstrained parameters (..., U), and the streams' variables (..., K, 7)."""
        end = self.first_parameter + intensity.parameters.size
        streams = x[..., end:].reshape(*x.shape[:-1], (x.shape[-1] - end) // VARIABLES, VARIABLES)
        return x[..., self.first_parameter : end], streams

    def point(self, intensity: Intensity, x: Array) -> Point:
        values, log_prior = self.values(intensity, x)
        if self.prior is None or self.field is None:
            return Point(None, None, values, jnp.zeros(0), log_prior)
        count = self.first_parameter - 1
        unit, residuals = (part.astype(x.dtype) for part in self.field(x[:count].astype(self.field.integrals.dtype)))
        log_count, log_jacobian = _stretched(x[count], intensity)
        unit_count = intensity.signal_count(unit, values)
        scale = unit_count if self.count_floor is None else jnp.hypot(unit_count, self.count_floor)
        log_amplitude = log_count - jnp.log(scale)
        log_prior += log_jacobian
        log_prior += 2 * jnp.exp(log_amplitude) * jnp.minimum(unit_count, 0.0)  # a negative count must not be a gain
        log_prior -= 0.5 * (log_amplitude / self.prior.amplitude_spread) ** 2 + 0.5 * (residuals**2).sum()
        if self.negative_rate is not None:
            log_prior -= self.negative_rate(jnp.exp(log_amplitude) * unit, values)
        if self.slots is None:
            return Point(unit, jnp.exp(log_amplitude), values, residuals, log_prior)
        weights, log_density, pulls = self.slots(*self.tail(intensity, x), values, log_amplitude)
        return Point(
            unit, jnp.exp(log_amplitude), values, jnp.append(residuals, pulls), log_prior + log_density, weights
        )


@brief_jit
def _sizes(latent: Latent, intensity: Intensity, x: Array) -> tuple[Array | None, Array]:
    point = latent.point(intensity, x)
    assert point.unit is not None
    return point.amplitude, intensity.signal_count(point.unit, point.values)


def smooth_sizes(latent: Latent, intensity: Intensity, x: np.ndarray) -> tuple[float, float]:
    """The smooth halo's amplitude at x, and its expected count at amplitude 1."""
    end = latent.first_parameter + intensity.parameters.size
    amplitude, count = _sizes(Latent(latent.prior, latent.field), intensity, x[:end])
    return float(amplitude), float(count)


def _single(leaf: Array) -> Array:
    """On the host where possible, since each shape would be a compilation."""
    return jax.device_put(np.asarray(leaf, np.float32)) if _checks.is_concrete(leaf) else leaf.astype(jnp.float32)


def single_precision(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _single(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)
