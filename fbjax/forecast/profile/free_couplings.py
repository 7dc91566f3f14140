"""What a fit must know of free couplings, in which the rate is quadratic.

A coupling that interferes with nothing enters as its square. The rate has no slope in it at zero, so it is fitted as
that square, which zero bounds as it does a cross section. One that interferes may have a minimum on either side of a
cancellation, so its fits start from both.
"""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax.experiment.detector.detector import bare, unnamed
from fbjax.experiment.rates import measure
from fbjax.inference.parameters import Model, ParameterSet
from fbjax.recoil.coupling_list import coupling_names, entries, set_the_size

MEDIATOR_MASS = re.compile(r"wimp(\.operators)+\.mass")  # it too enters as its square
ALMOST_ZERO = 1e-75  # of a typical value: it gives no rate that counts, and slopes that do not underflow
_MOMENTUM_TRANSFER = 0.03  # GeV, a typical one
_FAINT = 1e-4  # of a typical value: too small to start from


class FreeCouplings(eqx.Module):
    """Of the n parameters of a problem.

    Attributes:
        sizes: (n,) for a coupling, the value at which it alone gives about as many events as the whole WIMP, or one
            event if that gives none. Zero for a parameter of no concern here.
        visible: whether any of them can give events.
        squared, signed: (n,) which are fitted as their squares, and which from both signs.
        apart: whether ``strength`` multiplies the rate of the fixed couplings only.
    """

    sizes: Array
    visible: Array
    squared: tuple[bool, ...] = eqx.field(static=True)
    signed: tuple[bool, ...] = eqx.field(static=True)
    apart: bool = eqx.field(static=True)

    def on_one_side(self, bounds: Array, nominal: Array) -> Array:
        """``bounds`` (2, n), within which a square keeps the sign that it starts with."""
        low, high = bounds
        positive = (nominal > 0) | ((nominal == 0) & (high > 0))
        low = jnp.where(np.array(self.squared) & positive, jnp.maximum(low, 0.0), low)
        high = jnp.where(np.array(self.squared) & ~positive, jnp.minimum(high, 0.0), high)
        return jnp.stack([low, high])

    def starts(self, start: Array, bounds: Array) -> Array:
        """(K, n) where to start fits: at ``start``, but off zero, and then beyond the cancellations on each side."""
        faint = jnp.abs(start) < _FAINT * self.sizes
        start = jnp.where(faint, jnp.where(bounds[1] > 0, self.sizes, -self.sizes), start)
        if not (signed := np.flatnonzero(self.signed)).size:
            return start[None]
        signs = np.vstack([np.ones(signed.size), 1 - 2 * np.eye(signed.size)])
        signs = np.unique(np.vstack([signs, -signs]), axis=0)
        starts = jnp.tile(start, (1 + len(signs), 1))
        return starts.at[1:, signed].set(2 * signs * self.sizes[signed][None])


def free_couplings(model: Model, parameters: ParameterSet, tested: str | None) -> FreeCouplings | None:
    """None if there are none among the ``parameters``. ``tested`` is the one that a null hypothesis holds, if any."""
    names = coupling_names(model.wimp, parameters.names)
    if not names and not any(map(MEDIATOR_MASS.fullmatch, parameters.names)):
        return None
    present = [entry for entry in entries(model.wimp) if entry.is_among(names) or not entry.is_zero]
    free = {entry.label: entry for entry in present if entry.is_among(names)}
    specs = [spec for spec, value in zip(parameters.specs, parameters.start, strict=True) for _ in range(value.size)]
    squared, signed = [], []
    for label, spec in zip(parameters.labels, specs, strict=True):
        alone = label in free and not any(free[label].interferes(other) for other in present if other.label != label)
        even = alone or bool(MEDIATOR_MASS.fullmatch(label))
        squared.append(even and not spec.log and spec.sigma is None)  # a constraint is on the value, with its sign
        signed.append(label in free and not spec.log and not squared[-1])
    sizes, visible = _sizes(unnamed(model), parameters.labels, tuple(free))
    beside = bool(names) and "strength" in parameters.names and not set_the_size(model.wimp, names)
    return FreeCouplings(sizes, visible, tuple(squared), tuple(signed), beside and tested != "strength")


@functools.partial(brief_jit, static_argnums=(1, 2))
def _sizes(model: Model, labels: tuple[str, ...], couplings: tuple[str, ...]) -> tuple[Array, Array]:
    model = jax.lax.stop_gradient(model)
    sizes = jnp.array([_MOMENTUM_TRANSFER if MEDIATOR_MASS.fullmatch(label) else 0.0 for label in labels])
    if not couplings:
        return sizes, jnp.zeros((), bool)

    def count(amounts: Array) -> Array:
        """With these values of the free couplings and, last, this factor on the rate of the fixed ones."""
        others = eqx.tree_at(lambda old: old.wimp, model, model.wimp.scaled(amounts[-1]))
        wimp = others.with_values(dict(zip(couplings, amounts[:-1], strict=True))).wimp
        counts = [each.exposure * measure.signal_count(bare(each), model.halo, wimp) for each in model.experiments]
        return jnp.stack(counts).sum()

    counts = jax.lax.map(count, jnp.eye(len(couplings) + 1))
    yields = counts[:-1]
    events = counts[-1] + yields @ jnp.stack([model.get(label) for label in couplings]) ** 2  # with no interference
    own = jnp.sqrt(jnp.where(events > 0, events, 1.0) / jnp.where(yields > 0, yields, 1.0))
    return sizes.at[np.array([labels.index(label) for label in couplings])].set(own), (yields > 0).any()
