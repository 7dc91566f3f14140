"""The scale of free couplings: whether the events can measure it, and the units in which they are searched."""

from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import outermost
from fbjax.inference.dependence import is_coupling
from fbjax.inference.likelihood.selection import Data
from fbjax.inference.parameters import Free, Model, ParameterSet
from fbjax.inference.quadratic_form import free_and_fixed, joint_form, places_of

_FIRST = 0.3  # of its size: where a coupling that is given as zero starts
_LEAST_EVENTS = 10


class SizedFree(Free):
    """The same prior for a coupling c, which fits and samplers reach through y = c / ``size``.

    If it may have either sign, y = asinh(c / size), which resolves zero however wide the bounds are.
    """

    size: Array  # in the parameter's shape
    first: Array  # what stands for a start at zero, where the rate has no slope
    in_y: Free
    signed: bool = eqx.field(static=True)

    def __init__(self, spec: Free, size: np.ndarray):
        low, high = float(spec.low), float(spec.high)
        super().__init__(low, high, False, spec.mean, spec.sigma)
        self.signed = low < 0 < high
        first = np.minimum(_FIRST * size, high / 2) if high > 0 else np.maximum(-_FIRST * size, low / 2)
        ends = [np.arcsinh(end / size) if self.signed else end / size for end in (low, high)]
        self.size, self.first, ends = jax.device_put((size, first, ends))
        self.in_y = eqx.tree_at(lambda old: [old.low, old.high], Free(low, high), ends)

    @property
    def reach(self) -> float:
        """How many of its sizes the prior is flat for."""
        width = np.inf if self.sigma is None else np.asarray(self.sigma)
        return float(np.max(np.minimum(max(-float(self.low), float(self.high)), width) / np.asarray(self.size)))

    def constrain(self, u: Array) -> tuple[Array, Array]:
        y, log_density = self.in_y.constrain(u)
        if self.signed:
            y, log_density = jnp.sinh(y), log_density + jnp.logaddexp(y, -y).sum()
        return jnp.clip(self.size * y, self.low, self.high), log_density

    def unconstrain(self, value: Array) -> Array:
        y = jnp.where(value == 0, self.first, value) / self.size
        return self.in_y.unconstrain(jnp.arcsinh(y) if self.signed else y)


def _fixed_count(names: list[str], wimp: Any, form: np.ndarray) -> float:
    places, directions = free_and_fixed(names, wimp)
    fixed = directions[:, len(places) :].sum(axis=1)
    return float(fixed @ form @ fixed)


def with_sizes(parameters: ParameterSet, model: Model, data: Data | None) -> ParameterSet:
    """The same with a `SizedFree` for each coupling whose prior is not logarithmic.

    A coupling of its size gives about as many events as the ``data`` have, or with None as the fixed couplings.
    """
    names = [name for name in parameters.names if is_coupling(name, model.wimp)]
    if not names or not outermost():
        return parameters
    form = joint_form(model.wimp, model.experiments)
    if data is None:
        count = _fixed_count(names, model.wimp, form)
    else:
        count = max(sum(len(events) for _, events in data), _LEAST_EVENTS)
    own = np.diag(form)
    sizes = np.sqrt(count / np.where(own > 0, own, count))
    specs = tuple(
        SizedFree(spec, np.asarray(sizes[places_of(name, model.wimp)])) if name in names and not spec.log else spec
        for name, spec in parameters.by_name.items()
    )
    return eqx.tree_at(lambda old: old.specs, parameters, specs)


def require_fixed_scale(free: Collection[str], model: Model) -> None:
    """Beside the coefficients, whose norm scales the rate, refuse parameters that can do nothing else."""
    wimp = model.wimp
    already = "cannot be free beside the coefficients, whose norm already scales the rate"
    if wimp.operators is None:
        scales = [name for name in free if name in ("wimp.sigma_si", "wimp.density")]
        if scales and wimp.sigma_sd is None:
            raise ValueError(f"{scales[0]} {already}: read the cross section from the result's amplitude")
        return
    if scales := [name for name in free if name in ("wimp.density", "wimp.operators.reference")]:
        raise ValueError(
            f"{scales[0]} {already}: the result's amplitude multiplies the density x each coupling squared"
        )
    names = [name for name in free if is_coupling(name, wimp)]
    if names and outermost() and not _fixed_count(names, wimp, joint_form(wimp, model.experiments)) > 0:
        raise ValueError(
            f"the overall scale of the couplings {already}, but only {', '.join(names)} can give a rate here: hold one "
            "such coupling fixed, not at zero, and read the others as ratios to it. The result's amplitude multiplies "
            "the square of each"
        )
