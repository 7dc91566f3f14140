"""A frozen intensity as an affine map of one vector: the coefficients, then the parameters that only scale a part."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from fbjax._numerics.blocks import sum_blocks
from fbjax.experiment.rates import measure
from fbjax.inference import dependence
from fbjax.inference.likelihood.intensity import Intensity


class AffineRates(eqx.Module):
    intensity: Intensity

    @property
    def modes(self) -> int:
        assert self.intensity.basis is not None
        return self.intensity.basis.size

    @property
    def size(self) -> int:
        return self.modes + self.intensity.parameters.size

    @property
    def stored(self) -> bool:
        """Whether every matrix is in memory."""
        return all(term.signal is not None for term in self.intensity.terms)

    def join(self, coefficients: Array, values: dict[str, Array]) -> Array:
        return jnp.concatenate([coefficients, self.intensity.parameters.flatten(values)])

    def split(self, x: Array) -> tuple[Array, dict[str, Array]]:
        return x[: self.modes], self.intensity.parameters.unflatten(x[self.modes :])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The rates (N,) and the count."""
        return self.intensity.linear(*self.split(x))

    def _scale_columns(self) -> Array:
        """The derivatives of the rates by the scale parameters, (N, size - P)."""
        parameters = self.intensity.parameters
        if not parameters.size:
            return jnp.zeros((self.intensity.rows, 0))
        # An experiment with no background has no rate without the expansion, so it goes in at zero.
        return jax.jacfwd(lambda s: self.intensity.linear(jnp.zeros(self.modes), parameters.unflatten(s))[0])(
            jnp.zeros(parameters.size)
        )

    def rows(self, index: Array | None = None) -> Array:
        """The matrix of the map, (n, size), for these rows or for all."""
        model, parts, start = self.intensity.model, [], 0
        for i, term in enumerate(self.intensity.terms):
            local = slice(None) if index is None else jnp.clip(index - start, 0, len(term.real) - 1)
            if term.signal is None:
                chosen = jax.tree.map(lambda leaf, local=local: leaf[local], term.observations)
                matrix = measure.signal_matrix(model.experiments[i], self.intensity.basis, model.wimp, chosen)
                weight = model.experiments[i].exposure
            else:
                matrix = term.signal.matrix[:, local].T.astype(float)
                weight = dependence.signal_weight(model, i)
            keep = term.counted if index is None else term.counted[local] & (local == index - start)
            parts.append(matrix * (weight * keep)[:, None])
            start += len(term.real)
        scales = self._scale_columns()
        if index is None:
            return jnp.concatenate([jnp.concatenate(parts), scales], axis=1)
        return jnp.concatenate([sum(parts[1:], parts[0]), scales[index]], axis=1)

    def gram(self, weights: Array) -> Array:
        """The sum over all rows of weight x row x row, a block at a time."""

        def block(weights: Array, index: Array) -> Array:
            return gram(self.rows(index), weights)

        return sum_blocks(block, weights, (jnp.arange(len(weights)),), 16384)


def gram(rows: Array, weights: Array) -> Array:
    return jnp.matmul(rows.T * weights[None], rows, precision="highest")
