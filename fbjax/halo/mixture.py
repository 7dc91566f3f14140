"""A weighted sum of halos."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.basis.distribution import Halo


class Mixture(Halo):
    """g = sum of weights x components, each of unit norm.

    ``weights`` (K,) are scaled to sum to 1. The free parameters are ``fractions``, the weights of all but the first
    component, which takes the rest. In ``Mixture([smooth, stream], [0.8, 0.2])`` the stream's share is
    ``fractions[0]``.

    Example:
        >>> import fbjax as fb
        >>> halo = fb.Mixture([fb.StandardHalo(), fb.s1_stream()], [9.0, 1.0])
        >>> print(halo.weights, halo.fractions)
        [0.9 0.1] [0.1]
    """

    components: tuple[Halo, ...]
    fractions: Array

    def __init__(self, components: Sequence[Halo], weights: ArrayLike | Sequence[ArrayLike]):
        self.components = tuple(_checks.instance(one, f"components[{k}]", Halo) for k, one in enumerate(components))
        if not self.components:
            raise ValueError("a mixture needs at least one component, got none")
        given = _checks.non_negative(weights, "weights (one for each component)", shape=(len(self.components),))
        host = np.asarray(given) if _checks.is_concrete(given) else given
        _checks.positive(host.sum(), "the sum of the weights")
        self.fractions = _checks.finite(host[1:] / host.sum(), "weights")

    @property
    def weights(self) -> Array:
        """Each component's share, (K,). Should a fit push the fractions past a sum of 1, they are scaled back to it."""
        return _weights(self.fractions)

    @property  # type: ignore[misc]
    def v_esc(self) -> Array:  # type: ignore[override]
        """The largest of the components' escape speeds, km/s."""
        speeds = [component.v_esc for component in self.components]
        return max(speeds, key=float) if _checks.is_concrete(speeds) else functools.reduce(jnp.maximum, speeds)

    @property
    def order(self) -> int:
        """The largest of the components' orders."""
        return max(component.order for component in self.components)

    def parts(self) -> tuple[tuple[Any, Halo], ...]:
        """The (weight, halo) pairs, with nested mixtures flattened."""
        weights = self.weights
        pairs = zip(np.asarray(weights) if _checks.is_concrete(weights) else weights, self.components, strict=True)
        return tuple((weight * share, part) for weight, component in pairs for share, part in component.parts())

    def density(self, v: ArrayLike) -> Array:
        """g(v) in (km/s)^-3, for Galactic velocities (..., 3) in km/s."""
        return self._mix(component.density(v) for component in self.components)

    def radon(self, w: ArrayLike, direction: ArrayLike) -> Array:
        """The integral of g over the plane v . direction = w, in (km/s)^-1; w (...,) in km/s, direction (..., 3)."""
        return self._mix(component.radon(w, direction) for component in self.components)

    def mean_inverse_speed(self, v_min: ArrayLike, v_lab: ArrayLike) -> Array:
        """The integral of g(v) / |v - v_lab| over |v - v_lab| > v_min, in (km/s)^-1; v_min (...,), v_lab (..., 3)."""
        return self._mix(component.mean_inverse_speed(v_min, v_lab) for component in self.components)

    def transverse_radon(self, v_min: ArrayLike, direction: ArrayLike, v_lab: ArrayLike) -> Array:
        return self._mix(component.transverse_radon(v_min, direction, v_lab) for component in self.components)

    def mean_transverse_speed(self, v_min: ArrayLike, v_lab: ArrayLike) -> Array:
        return self._mix(component.mean_transverse_speed(v_min, v_lab) for component in self.components)

    def sample(self, key: Array, n: int) -> Array:
        """``n`` independent Galactic velocities, (n, 3) in km/s."""
        first, *keys = jax.random.split(key, len(self.components) + 1)
        draws = [component.sample(key, n) for key, component in zip(keys, self.components, strict=True)]
        return _choose(first, self.fractions, draws)

    def _mix(self, values: Iterable[Array]) -> Array:
        return _weighted_sum(self.fractions, list(values))


@jax.jit
def _weights(fractions: Array) -> Array:
    rest = 1 - jnp.sum(fractions)
    weights = jnp.concatenate([jnp.where(rest < 0, 0.0, rest)[None], fractions])
    return weights / jnp.sum(weights)


@jax.jit
def _weighted_sum(fractions: Array, values: list[Array]) -> Array:
    return functools.reduce(
        jnp.add, (weight * value for weight, value in zip(_weights(fractions), values, strict=True))
    )


@jax.jit
def _choose(key: Array, fractions: Array, draws: list[Array]) -> Array:
    chosen = jax.random.choice(key, len(draws), (len(draws[0]),), p=_weights(fractions))
    return jnp.stack(draws)[chosen, jnp.arange(len(chosen))]
