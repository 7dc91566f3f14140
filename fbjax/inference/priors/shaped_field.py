"""A log-normal field on a reference whose own shape is learned."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basis.expansion import Basis
from fbjax.inference.priors.field import Synthesis, field_modes, field_synthesis, half_grid, mode_synthesis

V0, V0_SPREAD = 238.0, 0.15  # km/s, and of its log
ESCAPE, ESCAPE_SPREAD = 600.0, 0.12
SHAPE_BOOST = 3.0  # the centre and the ellipsoid, over the field's modes
_SOFTNESS = 0.07  # of the cut, in 1 - (v / v_esc)^2: about 20 km/s, which the grid resolves


def _shape_modes(labels: np.ndarray, radii: np.ndarray, zonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Labels and radial parts of the modes v_i and v_i v_j, for ``radii`` in units of the reference's dispersion.

    In the exponent they move a Gaussian's centre and stretch it. Each has unit mean square over that Gaussian.
    """
    new = [
        (labels[labels[:, 1] == l, 0].max(initial=-1) + 1, l, m) for l in (1, 2) for m in ([0] if zonal else range(-l, l + 1))
    ]
    radial = [radii**l * np.sqrt(4 * np.pi / (3 if l == 1 else 15)) for _, l, _ in new]
    return np.array(new), np.transpose(radial)


class ShapedField(eqx.Module):
    """g = Maxwellian(v0) x fall(v_esc, power) x exp(centre + ellipsoid + field), projected on the basis.

    Its variables are the modes, and then three standard normal ones for v0, v_esc and the power. The fall is
    (1 - v^2 / v_esc^2)^power, with a soft end, and without the first-order term that would only change v0.
    """

    field: Synthesis
    basis: Synthesis
    volumes: Array  # (shells, Q / 2)
    speeds: Array  # (shells,) km/s
    escape: Array  # the median of v_esc
    integrals: Array
    wavenumbers: Array

    extras = 3

    def __init__(self, basis: Basis, x_max: float):
        v_esc, zonal = float(basis.v_esc), basis.axis is not None
        radii, directions, volumes = half_grid(basis, x_max)
        labels, wavenumbers, radial = field_modes(x_max, zonal, radii)
        new, polynomials = _shape_modes(labels, radii * v_esc * np.sqrt(2) / V0, zonal)
        labels, radial = np.vstack([labels, new]), np.hstack([radial, SHAPE_BOOST * polynomials])
        self.field = field_synthesis(labels, radial, directions, basis.axis)
        self.basis = mode_synthesis(basis, radii, directions)
        arrays = volumes, radii * v_esc, np.array(min(ESCAPE, 1.1 * v_esc)), basis.integrals
        self.volumes, self.speeds, self.escape, self.integrals = jax.device_put(arrays)
        self.wavenumbers = jax.device_put(np.append(wavenumbers, np.zeros(len(new))))

    def reference(self, extras: Array) -> dict[str, Array]:
        """The reference's ``v0`` and ``v_esc``, in km/s, and the power of its ``fall``."""
        return {
            "v0": V0 * jnp.exp(V0_SPREAD * extras[0]),
            "v_esc": self.escape * jnp.exp(ESCAPE_SPREAD * extras[1]),
            "fall": 1.2 * jax.nn.softplus(1.5 * extras[2]),
        }

    def __call__(self, variables: Array) -> tuple[Array, Array]:
        """Unit-norm coefficients, and residuals whose half sum of squares is the prior of the last variables."""
        modes, extras = jnp.split(variables, [len(self.wavenumbers)])
        reference = self.reference(extras)
        bound = jnp.maximum(1 - (self.speeds / reference["v_esc"]) ** 2, -3.0)
        fall = jnp.log(_SOFTNESS * jax.nn.softplus(bound / _SOFTNESS)) + 1 - bound
        radial = -((self.speeds / reference["v0"]) ** 2) + reference["fall"] * fall + jax.nn.log_sigmoid(bound / _SOFTNESS)
        exponent = self.field(modes) + jax.lax.optimization_barrier(radial)[None, :, None]
        # The cap only keeps single precision finite in a sampler's wildest proposals.
        coefficients = self.basis.transpose(self.volumes[None] * jnp.exp(jnp.minimum(exponent, 60.0)))
        return coefficients / (self.integrals * coefficients).sum(), extras
