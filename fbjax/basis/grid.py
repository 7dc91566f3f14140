"""A quadrature grid on the unit ball, and the factored transforms between it and coefficients."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import sph_legendre_p_all

from fbjax._numerics.caching import cached_tables
from fbjax._numerics.quadrature import gauss, sphere, sphere_axes


class BallGrid(eqx.Module):
    """Gauss-Legendre shells, each with the same product rule over directions. Values have shape (shells, Q)."""

    shells: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @classmethod
    def resolving(cls, wavenumber: float) -> "BallGrid":
        """A grid that integrates, nearly to rounding, functions with up to this wavenumber in units of 1 / radius."""
        return cls(int(0.35 * wavenumber) + 10, int(wavenumber) + 4)

    @property
    def radii(self) -> np.ndarray:
        return gauss(self.shells, 0.0, 1.0)[0]

    @property
    def points(self) -> Array:
        """(shells, Q, 3)."""
        return jnp.asarray(self.radii)[:, None, None] * sphere(self.degree)[0][None]

    @property
    def weights(self) -> Array:
        """(shells, Q); they sum to the volume of the unit ball."""
        radii, weights = gauss(self.shells, 0.0, 1.0)
        return jnp.outer(weights * radii**2, jnp.asarray(sphere(self.degree)[1]))

    def synthesize(self, shells: Array) -> Array:
        """Values (shells, Q) of the function with harmonic coefficients (shells, H)."""
        polar, azimuthal, index = _angular_tables(round(shells.shape[1] ** 0.5) - 1, self.degree)
        rings = jnp.einsum("rml,mlt->rtm", shells[:, index], polar, precision="highest")
        return jnp.matmul(rings, azimuthal, precision="highest").reshape(self.shells, -1)

    def analyze(self, values: Array, l_max: int) -> Array:
        """The transpose of `synthesize`: sums of values (shells, Q) times S_lm over each shell, (shells, H)."""
        polar, azimuthal, index = _angular_tables(l_max, self.degree)
        rings = jnp.matmul(values.reshape(self.shells, polar.shape[2], -1), azimuthal.T, precision="highest")
        dense = jnp.einsum("rtm,mlt->rml", rings, polar, precision="highest")
        return jnp.zeros((self.shells, (l_max + 1) ** 2), dense.dtype).at[:, index].add(dense)


@cached_tables
def _angular_tables(l_max: int, degree: int) -> tuple[Any, Any, Any]:
    """S_lm = polar[m, l, theta] x azimuthal[m, phi], zero for |m| > l, and the harmonic index of each (m, l)."""
    cosines, _, azimuths = sphere_axes(degree)
    m, l = np.ogrid[-l_max : l_max + 1, : l_max + 1]
    polar = sph_legendre_p_all(l_max, l_max, np.arccos(cosines))[0][l, m]
    azimuthal = np.where(m == 0, 1, np.sqrt(2)) * np.where(m < 0, np.sin(m * azimuths), np.cos(m * azimuths))
    return polar, azimuthal, np.where(np.abs(m) <= l, l * l + l + m, 0)
