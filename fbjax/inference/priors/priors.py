"""Priors on the halo: a smooth random departure from a reference and, in the default, streams beside it."""

import abc
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.keys import generator
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis
from fbjax.halo.standard import StandardHalo
from fbjax.inference.parameters import Free
from fbjax.inference.priors.field import GaussianField, LogNormalField
from fbjax.inference.priors.projected_streams import whole_coefficients
from fbjax.inference.priors.shaped_field import ShapedField
from fbjax.inference.priors.streams import Gaussians, StreamPrior

KNEE = 5.0  # the wavenumber, in units of 1 / v_esc, past which the spectrum falls as a power
STREAMS, DISKS = 0.5, 0.12  # their mean numbers
HYPERS = ("fluctuation", "smoothness")
Field = LogNormalField | GaussianField | ShapedField


def spectral_slope(wavenumbers: Array) -> Array:
    """The derivative of each mode's log standard deviation by the smoothness, up to a constant."""
    return -0.5 * jnp.log1p((wavenumbers / KNEE) ** 2)


def log_deviations(wavenumbers: Array, fluctuation: Array, smoothness: Array) -> Array:
    """A Matern spectrum, variance ~ (1 + x^2 / KNEE^2)^-smoothness, whose variances add up to fluctuation^2."""
    shape = smoothness * spectral_slope(wavenumbers)
    return jnp.log(fluctuation) + shape - 0.5 * jax.nn.logsumexp(2 * shape)


def _realize(field: Field, noise: Array, hypers: dict[str, Array]) -> tuple[Array, Array]:
    return field(noise * jnp.append(jnp.exp(log_deviations(field.wavenumbers, **hypers)), jnp.ones(field.extras)))


@partial(quick_jit, once=lambda field, noise, _: len(noise) <= 256)
def _realize_each(field: Field, noise: Array, hypers: dict[str, Array]) -> Array:
    return jax.lax.map(lambda one: _realize(field, *one)[0], (noise, hypers))


def _field_x_max(x_max: float | None) -> float | None:
    _checks.require_concrete(x_max, "the field's x_max")
    if x_max is not None and not 4.5 <= x_max <= 64:
        raise ValueError(f"the field's x_max must be from 4.5 to 64, got {x_max}")
    return None if x_max is None else float(x_max)


def _three_quarters(basis: Basis) -> float:
    return max(0.75 * basis.x_max, 4.6)


def _above(low: Array, u: Array) -> tuple[Array, Array]:
    """A value above ``low`` and the log Jacobian. It grows linearly: exp inside the field's exp would be stiff."""
    return low + jax.nn.softplus(2 * u) / 2, jax.nn.log_sigmoid(2 * u)


def _hyper(value: Free | ArrayLike | None, default: Free | float, name: str) -> Free | Array:
    value = default if value is None else value
    if not isinstance(value, Free):
        return _checks.positive(value, name, shape=())
    if not value.proper:
        raise ValueError(f"{name} needs a proper prior: give Free both bounds, or a mean and sigma")
    _checks.require(value.low, f"the lower bound of {name}", lambda x: x >= 0, "zero or positive")
    return value


class Prior(eqx.Module):
    """What the priors share. A number in place of a `Free` fixes ``fluctuation`` or ``smoothness``."""

    reference: Halo | None
    fluctuation: Free | Array
    smoothness: Free | Array
    amplitude_spread: Array

    def _set(self, reference: Halo | None, hypers: tuple[Any, Any], defaults: Any, amplitude_spread: ArrayLike) -> None:
        self.reference = None if reference is None else _checks.instance(reference, "reference", Halo)
        self.fluctuation, self.smoothness = map(_hyper, hypers, defaults, HYPERS)
        self.amplitude_spread = _checks.positive(amplitude_spread, "amplitude_spread", shape=())

    def reference_halo(self, basis: Basis) -> Halo:
        """``reference``, or else the standard halo cut at the basis's ``v_esc``."""
        if self.reference is None:
            return StandardHalo(238.0, basis.v_esc)
        basis.require_covers(self.reference.v_esc, "the reference halo")
        return self.reference

    @abc.abstractmethod
    def field(self, basis: Basis) -> Field:
        """The map from this prior's modes to the coefficients of the smooth halo in ``basis``."""

    def stream_prior(self, basis: Basis) -> StreamPrior | None:
        """That of the streams in the ball of ``basis``, if there may be any."""
        return None

    def hypers(self, u: Array) -> tuple[dict[str, Array], Array]:
        """The fluctuation and smoothness for unconstrained u (2,), and the log density of u."""
        values, log_density = {}, jnp.zeros(())
        for i, name in enumerate(HYPERS):
            spec = getattr(self, name)
            if isinstance(spec, Free):
                values[name], flat = spec.constrain(u[i]) if spec.bounded[1] else _above(spec.low, u[i])
                log_density += flat + spec.log_constraint(values[name])
            else:
                values[name], log_density = spec, log_density - 0.5 * u[i] ** 2
        return values, log_density

    def model(self, basis: Basis) -> Array:
        """Inside a NumPyro model of your own: sample this prior, and return amplitude x unit-norm coefficients (P,).

        That is the smooth halo alone, since NUTS cannot change a number of streams.
        """
        import numpyro
        from numpyro import distributions

        with jax.ensure_compile_time_eval():
            field = self.field(basis)
        # The logistic only gives the site a place to start; the factor swaps it for the real density.
        logistic = distributions.Logistic(jnp.zeros(2)).to_event()
        u = numpyro.sample("prior.unconstrained", logistic)
        hypers, log_density = self.hypers(u)
        size = len(field.wavenumbers) + field.extras
        noise = numpyro.sample("prior.modes", distributions.Normal(jnp.zeros(size)).to_event())
        coefficients, residuals = _realize(field, noise, hypers)
        residuals = residuals[field.extras :]  # the site has the prior of those already
        for name, value in hypers.items():
            numpyro.deterministic(f"prior.{name}", value)
        numpyro.factor("prior", log_density - logistic.log_prob(u) - 0.5 * (residuals**2).sum())
        amplitude = numpyro.sample("amplitude", distributions.LogNormal(0.0, self.amplitude_spread))
        return amplitude * numpyro.deterministic("coefficients", coefficients)

    def draw(self, key: Array, basis: Basis, n: int) -> dict[str, np.ndarray]:
        """``n`` draws, under a posterior's names.

        They are unit-norm ``"coefficients"`` (n, P), ``"amplitudes"`` (n,), and the hyperparameters that are learned.
        """
        smooth, streams = self.draw_parts(key, basis, n)
        if streams is None:
            return smooth
        coefficients = whole_coefficients(basis, smooth["coefficients"], streams)
        return smooth | {"coefficients": coefficients, "amplitudes": smooth["amplitudes"] * (1 + streams.ratio.sum(-1))}

    def draw_parts(self, key: Array, basis: Basis, n: int) -> tuple[dict[str, np.ndarray], Gaussians | None]:
        """The same ``n`` draws in ``basis`` for the smooth halo alone, and their streams."""
        rng, n = generator(key), _checks.integer(n, "n", 1)
        specs = {name: getattr(self, name) for name in HYPERS}
        coefficients, hypers = self._draw_shapes(rng, basis, specs, n)
        fixed = [name for name, spec in specs.items() if not isinstance(spec, Free)]
        learned = {f"prior.{name}": np.asarray(x) for name, x in hypers.items() if name not in fixed}
        amplitudes = rng.lognormal(0.0, float(self.amplitude_spread), n)
        smooth = {"coefficients": np.asarray(coefficients), "amplitudes": amplitudes} | learned
        return smooth, None if (streams := self.stream_prior(basis)) is None else streams.draw(rng, n)

    def _draw_shapes(self, rng: Any, basis: Basis, specs: dict[str, Any], n: int) -> tuple[Array, dict[str, Any]]:
        field = self.field(basis)
        hypers = {
            name: spec.quantile(rng.uniform(size=n)) if isinstance(spec, Free) else np.full(n, spec)
            for name, spec in specs.items()
        }
        noise = rng.standard_normal((n, len(field.wavenumbers) + field.extras))
        return _realize_each(field, noise, hypers), hypers


class HaloPrior(Prior):
    """The default: a reference of learned shape, times exp(Gaussian random field), plus any number of streams.

    Args:
        streams: the mean number of streams, which may lie anywhere and be as cold as 5 km/s.
        disks: the mean number of slow ones that rotate with the Galaxy's disk. With both zero, g is smooth.
        fluctuation: the field's root mean square, which also scales the reference's departure from a centred sphere.
            By default it is learned, under a prior that is flat in its logarithm from 0.03 to 1.2.
        smoothness: the power with which the field's spectrum falls; by default learned, from 0.5 to 3.
        amplitude_spread: the standard deviation of the log of the smooth halo's amplitude, about 0.
        x_max: the field's largest wavenumber; by default 3/4 of the basis's, since exp makes finer structure.

    Example:
        >>> import jax, fbjax as fb
        >>> draws = fb.HaloPrior().draw(jax.random.key(0), fb.Basis(544.0, x_max=7.0, edge=True), 10)
        >>> draws["coefficients"].shape
        (10, 33)
    """

    streams: float = eqx.field(static=True)
    disks: float = eqx.field(static=True)
    x_max: float | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        streams: float = STREAMS,
        disks: float = DISKS,
        fluctuation: Free | ArrayLike | None = None,
        smoothness: Free | ArrayLike | None = None,
        amplitude_spread: ArrayLike = 5.0,
        x_max: float | None = None,
    ):
        self._set(None, (fluctuation, smoothness), (Free(0.03, 1.2, log=True), Free(0.5, 3.0)), amplitude_spread)
        self.streams, self.disks = _mean_number(streams, "streams"), _mean_number(disks, "disks")
        self.x_max = _field_x_max(x_max)

    def field(self, basis: Basis) -> ShapedField:
        return ShapedField(basis, self.x_max or _three_quarters(basis))

    def stream_prior(self, basis: Basis) -> StreamPrior | None:
        """That of the streams in the ball of ``basis``. One with an ``axis`` has none, since they would break it."""
        if not self.streams + self.disks or basis.axis is not None:
            return None
        return StreamPrior(float(basis.v_esc), (self.streams, self.disks))


def _mean_number(value: float, name: str) -> float:
    _checks.require_concrete(value, name)
    _checks.require(_checks.finite(value, name, shape=()), name, lambda x: (x >= 0) & (x <= 2), "from 0 to 2")
    return float(value)


class LogNormalPrior(Prior):
    """g = reference x exp(Gaussian random field), projected on the basis. Its reference is fixed.

    Args:
        reference: the halo to fall back on where events say nothing; the standard halo if not given.
        fluctuation: the field's root mean square; by default learned, under a half-normal of width 1 cut at 0.1.
        smoothness: the power with which its spectrum falls; by default learned, from 0.5 to 3.
        amplitude_spread: the standard deviation of the log of the amplitude, about 0.
        x_max: the field's largest wavenumber; by default 3/4 of the basis's, since exp makes finer structure.
    """

    x_max: float | None = eqx.field(static=True)

    def __init__(
        self,
        reference: Halo | None = None,
        *,
        fluctuation: Free | ArrayLike | None = None,
        smoothness: Free | ArrayLike | None = None,
        amplitude_spread: ArrayLike = 5.0,
        x_max: float | None = None,
    ):
        defaults = Free(0.1, mean=0.0, sigma=1.0), Free(0.5, 3.0)
        self._set(reference, (fluctuation, smoothness), defaults, amplitude_spread)
        self.x_max = _field_x_max(x_max)

    def field(self, basis: Basis) -> LogNormalField:
        return LogNormalField(basis, self.reference_halo(basis), self.x_max or _three_quarters(basis))


class GaussianPrior(Prior):
    """A Gaussian directly on g^n_lm about the reference's, with a one-sided penalty where g is negative.

    ``fluctuation`` is the root mean square of g - reference over the reference's, and ``tolerance``, in the same unit,
    is the scale of the penalty. By default ``fluctuation`` is 0.5 and ``smoothness`` 2: if learned, the penalty
    drives them towards too stiff a prior. ``reference`` and ``amplitude_spread`` are those of `LogNormalPrior`.
    """

    tolerance: Array

    def __init__(
        self,
        reference: Halo | None = None,
        *,
        fluctuation: Free | ArrayLike | None = None,
        smoothness: Free | ArrayLike | None = None,
        amplitude_spread: ArrayLike = 5.0,
        tolerance: ArrayLike = 0.1,
    ):
        self._set(reference, (fluctuation, smoothness), (0.5, 2.0), amplitude_spread)
        self.tolerance = _checks.positive(tolerance, "tolerance", shape=())

    def field(self, basis: Basis) -> GaussianField:
        return GaussianField(basis, self.reference_halo(basis), self.tolerance)

    def _draw_shapes(self, rng: Any, basis: Basis, specs: dict[str, Any], n: int) -> tuple[Array, dict[str, Any]]:
        """The penalty leaves no way to draw directly, so these are every fifth draw of NUTS."""
        from numpyro.infer import MCMC, NUTS

        kernel = NUTS(lambda: self.model(basis), target_accept_prob=0.9)
        mcmc = MCMC(kernel, num_warmup=300, num_samples=5 * n, thinning=5, progress_bar=False)
        mcmc.run(jax.random.key(rng.integers(2**31)))
        draws = mcmc.get_samples()
        return draws["coefficients"], {name: draws[f"prior.{name}"] for name in specs}
