"""Whether the events need a signal at all."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.intensity import Intensity

LEAST_GAIN = 4.0  # of a posterior's mean log L: a peak of three standard deviations, less the half that a mean loses


@brief_jit
@jax.value_and_grad
def _cost(unconstrained: Array, intensity: Intensity) -> Array:
    values = intensity.parameters.constrain(unconstrained)[0]
    rates, count = intensity(None, values)
    return count - intensity.weighted(jnp.log(rates + 1e-300)).sum() - intensity.parameters.log_constraint(values)


_start = brief_jit(lambda parameters: parameters.unconstrain(parameters.nominal()))


def background_log_likelihood(intensity: Intensity) -> float:
    """The greatest log L with no WIMPs; minus infinity if an experiment has events and no background."""
    pairs = list(zip(intensity.terms, intensity.model.experiments, strict=True))
    if any(to_host(term.real).any() and not experiment.backgrounds for term, experiment in pairs):
        return -np.inf
    names = [name for name in intensity.parameters.names if name.startswith("experiments[")]
    model = dataclasses.replace(intensity.model, halo=None)
    terms = tuple(dataclasses.replace(term, signal=None, halo=None) for term in intensity.terms)
    alone = Intensity(None, model, intensity.parameters.only(names, model), terms, intensity.mesh)

    def cost(unconstrained: np.ndarray) -> Any:
        return to_host(_cost(unconstrained, alone))

    start = to_host(_start(alone.parameters))
    if not len(start):
        return -float(cost(start)[0])
    bounds = [(x - 30, x + 30) for x in start]
    return -float(
        optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-12}).fun
    )


def has_signal(intensity: Intensity, log_likelihood: np.ndarray) -> bool:
    """Whether a posterior's draws describe the events clearly better than the backgrounds alone.

    Its mean log L does not reward a model for being flexible, as a maximum would. That mean also loses a half for each
    parameter of the experiments, which is given back.
    """
    parameters = intensity.parameters
    shared = sum(x.size for name, x in parameters.nominal().items() if name.startswith("experiments["))
    mean = np.mean(log_likelihood)
    return bool(not np.isfinite(mean) or mean + shared / 2 - background_log_likelihood(intensity) > LEAST_GAIN)
