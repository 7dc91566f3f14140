"""Roughly how a stream's count grows with the free couplings. It is quadratic in them, so its log is far from linear.

The sampler takes this out of a stream's size and of the emulator's features. That changes its speed, not its target.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax.inference.dependence import is_coupling
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.quadratic_form import coupling_vector, joint_form

_RIDGE = 1e-4  # keeps the log finite where the couplings cancel


class CouplingFlux(eqx.Module):
    intensity: Intensity  # for its model and parameters only
    form: Any  # (n, n) in the couplings, which is 1 at the model's own

    def log(self, parameters: Any, xp: Any) -> Any:
        """(..., 1) at the unconstrained ``parameters`` (..., U)."""
        logs = _logs(self, parameters.reshape(-1, parameters.shape[-1]))
        return xp.asarray(logs, parameters.dtype).reshape(*parameters.shape[:-1], 1)


@brief_jit
def _logs(flux: CouplingFlux, parameters: Array) -> Array:
    def one(unconstrained: Array) -> Array:
        values = flux.intensity.parameters.constrain(unconstrained)[0]
        couplings = coupling_vector(flux.intensity.model.with_values(values).wimp, jnp)
        return jnp.log(couplings @ flux.form @ couplings)

    return jax.vmap(one)(parameters)


def coupling_flux(intensity: Intensity) -> CouplingFlux | None:
    """None if no coupling is free."""
    model = intensity.model
    if not any(is_coupling(name, model.wimp) for name in intensity.parameters.names):
        return None
    form = joint_form(model.wimp, model.experiments)
    form = form + _RIDGE * np.diag(np.diag(form))
    couplings = coupling_vector(model.wimp, np)
    if not (own := couplings @ form @ couplings) > 0:
        return None
    return CouplingFlux(dataclasses.replace(intensity, terms=(), basis=None, projection=None), form / own)


def log_flux(flux: CouplingFlux | None, parameters: Any, xp: Any) -> Any:
    return 0.0 if flux is None else flux.log(parameters, xp)
