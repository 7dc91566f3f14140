"""Variables in which the ridge of several free couplings is straight, for a parametric halo.

The events measure the sum of the counts from couplings that do not interfere far better than each. That sum is linear
in the c^2, so in the unconstrained variables u the posterior is a thin, bent ridge, which chains follow slowly. They
walk instead in  x = u + (the coupling's events) / (the error of their sum),  with the coupling's sign.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.parameters import Free, ParameterSet
from fbjax.inference.quadratic_form import joint_form, places_of
from fbjax.inference.results.coupling_signs import coupling_groups

_REACH, _HALVINGS = 64.0, 30  # of the search for u


class Straightening(eqx.Module):
    """For each of the couplings, by name and in its shape, what multiplies c |c| in x."""

    factors: dict[str, Array]

    def straight(self, parameters: ParameterSet, u: Array) -> Array:
        """x, (U,) as u is."""
        parts = parameters.unflatten(u)
        for name, factor in self.factors.items():
            parts[name] = _straight(parameters.by_name[name], factor, parts[name])
        return parameters.flatten(parts)

    def with_slopes(self, parameters: ParameterSet, u: Array) -> tuple[Array, Array]:
        """x, and the derivative of each element by its own u."""
        return jax.jvp(lambda u: self.straight(parameters, u), (u,), (jnp.ones_like(u),))

    def unconstrained(self, parameters: ParameterSet, x: Array) -> tuple[Array, Array]:
        """u, and the log of the Jacobian. Bisection finds it, and one of Newton's steps gives it a derivative."""
        goal = jax.lax.stop_gradient(x)

        def halve(turn: Array, u: Array) -> Array:
            step = _REACH * 0.5 ** (turn + 1.0)
            return jnp.where(self.straight(parameters, u) > goal, u - step, u + step)

        near = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(x))
        reached, slopes = self.with_slopes(parameters, near)
        u = near + (x - reached) / slopes
        return u, -jnp.log(self.with_slopes(parameters, u)[1]).sum()


def _straight(spec: Free, factor: Array, u: Array) -> Array:
    c = spec.constrain(u)[0]
    falling = spec.bounded == (False, True)  # c then falls as u rises
    return u + (-1 if falling else 1) * factor * c * jnp.abs(c)


@brief_jit
def _count(intensity: Intensity, values: dict[str, Any]) -> Array:
    return intensity(None, values)[1]


def straightening_for(intensity: Intensity, values: dict[str, np.ndarray]) -> Straightening | None:
    """For a posterior whose peak has these ``values``; None unless two or more couplings interfere with no other."""
    alone = [group.elements[0] for group in coupling_groups(intensity) if not (group.fixed or group.elements[1:])]
    if len(alone) < 2:
        return None
    error = np.sqrt(float(_count(intensity, values)) + 1)
    sizes = np.diag(joint_form(intensity.model.wimp, intensity.model.experiments))
    factors = {one.name: np.zeros_like(values[one.name]) for one in alone}
    for one in alone:
        if not (rough := sizes[places_of(one.name, intensity.model.wimp)[one.place]]) > 0:
            continue
        counts = []
        for c in (0.0, error / np.sqrt(rough)):  # the second gives about as many events as there are
            value = np.array(values[one.name])
            value[one.place] = c
            counts.append(float(_count(intensity, values | {one.name: value})))
        factors[one.name][one.place] = max(counts[1] - counts[0], 0.0) / c**2 / error
    return Straightening(jax.device_put(factors))
