"""Mathematics on the ball: Bessel functions, harmonics, modes, Radon kernels and transforms."""

from fbjax._checks import FbjaxWarning
from fbjax.basis.continuous import continuous_coefficients, continuous_functions, fourier_transform
from fbjax.basis.coupling import from_complex, gaunt, to_complex
from fbjax.basis.distribution import Halo, total_variation
from fbjax.basis.expansion import Basis, Expansion
from fbjax.basis.kernels import radial_kernel
from fbjax.basis.laguerre import fourier_laguerre

__all__ = [
    "Basis",
    "Expansion",
    "FbjaxWarning",
    "Halo",
    "continuous_coefficients",
    "continuous_functions",
    "fourier_laguerre",
    "fourier_transform",
    "from_complex",
    "gaunt",
    "radial_kernel",
    "to_complex",
    "total_variation",
]
