"""The constraint g >= 0 at the nodes of a grid, as a factored linear map of the coefficients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.quadrature import gauss, sphere
from fbjax.basis.expansion import Basis
from fbjax.basis.harmonics import harmonics

OVERSAMPLING = 2.0  # nodes for each half wavelength of the fastest mode


class Nodes(eqx.Module):
    """Mode p at shell r and direction q is ``radial[r, p] x angular[q, column[p]]``, in units of v_esc^-3."""

    radial: Array
    angular: Array
    column: Array
    volumes: Array  # (shells, Q), summing to 1

    def __call__(self, coefficients: Array) -> Array:
        """g at every node, flattened."""
        shells = jnp.zeros((len(self.radial), self.angular.shape[1])).at[:, self.column]
        return jnp.matmul(shells.add(self.radial * coefficients[None]), self.angular.T, precision="highest").ravel()

    def gram(self, weights: Array) -> Array:
        """The sum over nodes of weight x mode x mode, (P, P), one shell at a time."""

        def add(total: Array, shell: tuple[Array, Array]) -> tuple[Array, None]:
            radial, weights = shell
            angular = jnp.matmul(self.angular.T * weights[None], self.angular, precision="highest")
            return total + jnp.outer(radial, radial) * angular[self.column][:, self.column], None

        zero = jnp.zeros((len(self.column),) * 2)
        return jax.lax.scan(add, zero, (self.radial, weights.reshape(self.volumes.shape)))[0]


def constraint_nodes(basis: Basis, oversampling: float = OVERSAMPLING) -> Nodes:
    """Evenly spaced shells, the last on the edge if the basis has edge modes, and just inside it if not."""
    shells = int(oversampling * basis.x_max / np.pi) + 3
    radii = np.arange(0.5, shells) / (shells - (0.5 - 1e-9 if basis.edge else 0.4))
    degree = int(1.5 * oversampling * basis.l_max) + 3
    l = basis.modes[:, 1]
    if basis.axis is None:
        directions, weights = sphere(degree)
        angular, column = harmonics(basis.l_max, directions), basis.layout.harmonic
    else:  # one meridian is enough, and S_l0 about the axis is S_l0 about z
        cosines, weights = gauss(degree)
        directions = np.stack([np.sqrt(1 - cosines**2), 0 * cosines, cosines], -1)
        degrees = np.arange(basis.l_max + 1)
        angular, column = harmonics(basis.l_max, directions)[:, degrees * (degrees + 1)], l
    radial = basis.profiles(basis.v_esc * radii)[:, basis.layout.slot, l] * basis.unit_weights[None]
    volumes = np.outer(radii**2, weights)
    return Nodes(radial, angular, jnp.asarray(column), jnp.asarray(volumes / volumes.sum()))


def positive_shape(basis: Basis) -> np.ndarray:
    """The coefficients of an isotropic halo that is positive at every node."""
    n, l, _ = basis.modes.T
    shape = np.where((l == 0) & (n == 1), 1.0, 0.0)
    if not basis.edge:
        return shape
    # A constant keeps it positive at the edge.
    return shape / (basis.integrals @ shape) + 0.1 * basis.integrals / basis.unit_weights * 3 / (4 * np.pi)
