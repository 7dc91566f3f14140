"""A log-normal field on a reference whose own shape is learned."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basis.expansion import Basis
from fbjax.inference.priors.field import Synthesis, field_modes, field_synthesis, half_grid, mode_synthesis

V0 = 238.0  # km/s
ESCAPE, ESCAPE_SPREAD = 600.0, 0.08  # km/s, and the standard deviation of its log
SHAPE_BOOST = 3.0  # the centre and the ellipsoid, over the field's modes
_WIDTH_SPREAD = 0.3  # of 1 / v0^2, as a share
_FLATTENING, _FLATTENING_SPEED = 0.5, 500.0  # the scale of the term in v^4, at that speed
_RIPPLES, _RIPPLE_SPEED = (0.04, 0.028, 0.02, 0.014), 550.0  # those of waves with 2 to 5 half periods up to that speed
_SOFTNESS = 0.09  # of the cut, in 1 - (v / v_esc)^2: about 25 km/s. The basis resolves no sharper one
_STEEPEST = 3.0  # the fall's power


def _shape_modes(labels: np.ndarray, radii: np.ndarray, zonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Labels and radial parts of the modes v_i and v_i v_j, for ``radii`` in units of the reference's dispersion.

    In the exponent they move a Gaussian's centre and stretch it. Each has unit mean square over that Gaussian.
    """
    new = [
        (labels[labels[:, 1] == l, 0].max(initial=-1) + 1, l, m)
        for l in (1, 2)
        for m in ([0] if zonal else range(-l, l + 1))
    ]
    radial = [radii**l * np.sqrt(4 * np.pi / (3 if l == 1 else 15)) for _, l, _ in new]
    return np.array(new), np.transpose(radial)


def _profiles(speeds: np.ndarray) -> np.ndarray:
    """(shells, terms) in the exponent, each at its scale.

    Halos differ in their speed distributions however round and smooth they are, so these do not shrink with the field.
    """
    waves = np.cos(np.outer(speeds / _RIPPLE_SPEED, np.pi * (2 + np.arange(len(_RIPPLES)))))
    powers = _WIDTH_SPREAD * (speeds / V0) ** 2, _FLATTENING * (speeds / _FLATTENING_SPEED) ** 4
    return np.column_stack([*powers, _RIPPLES * waves])


class ShapedField(eqx.Module):
    """g = Maxwellian x fall x exp(profile + centre + ellipsoid + field), projected on the basis.

    Its variables are the modes, and then standard normal ones for v_esc, the fall's power, and the profile. The fall is
    (1 - v^2 / v_esc^2)^power with a soft end, less the first three terms of its logarithm. The profile has those
    already, and to keep them would bend the posterior into a ridge.
    """

    field: Synthesis
    basis: Synthesis
    volumes: Array  # (shells, Q / 2)
    speeds: Array  # (shells,) km/s
    profiles: Array  # (shells, terms)
    escape: Array  # the median of v_esc
    integrals: Array
    wavenumbers: Array

    extras = 4 + len(_RIPPLES)

    def __init__(self, basis: Basis, x_max: float):
        v_esc, zonal = float(basis.v_esc), basis.axis is not None
        radii, directions, volumes = half_grid(basis, x_max)
        labels, wavenumbers, radial = field_modes(x_max, zonal, radii)
        new, polynomials = _shape_modes(labels, radii * v_esc * np.sqrt(2) / V0, zonal)
        labels, radial = np.vstack([labels, new]), np.hstack([radial, SHAPE_BOOST * polynomials])
        self.field = field_synthesis(labels, radial, directions, basis.axis)
        self.basis = mode_synthesis(basis, radii, directions)
        arrays = volumes, radii * v_esc, _profiles(radii * v_esc), np.array(min(ESCAPE, 1.1 * v_esc)), basis.integrals
        self.volumes, self.speeds, self.profiles, self.escape, self.integrals = jax.device_put(arrays)
        self.wavenumbers = jax.device_put(np.append(wavenumbers, np.zeros(len(new))))

    def __call__(self, variables: Array) -> tuple[Array, Array]:
        """Unit-norm coefficients, and residuals whose half sum of squares is the prior of the last variables."""
        modes, extras = jnp.split(variables, [len(self.wavenumbers)])
        v_esc = self.escape * jnp.exp(ESCAPE_SPREAD * extras[0])
        power = _STEEPEST * jax.nn.sigmoid(1.2 * extras[1] - 0.7)
        square = (self.speeds / v_esc) ** 2
        inside = (1 - jnp.minimum(square, 4.0)) / _SOFTNESS
        series = jnp.minimum(square, 1.2)
        fall = jnp.log(_SOFTNESS * jax.nn.softplus(inside)) + series + series**2 / 2 + series**3 / 3
        sizes = jnp.append(
            extras[2:4], extras[4:] + extras[4:] ** 3 / 2.5
        )  # most halos need little ripple, and some much
        profile = (self.profiles * sizes[None]).sum(axis=1) - (self.speeds / V0) ** 2
        radial = profile + power * fall + jax.nn.log_sigmoid(inside)
        exponent = self.field(modes) + jax.lax.optimization_barrier(radial)[None, :, None]
        # The cap only keeps single precision finite in a sampler's wildest proposals.
        coefficients = self.basis.transpose(self.volumes[None] * jnp.exp(jnp.minimum(exponent, 60.0)))
        return coefficients / (self.integrals * coefficients).sum(), extras
