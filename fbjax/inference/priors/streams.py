"""The prior on streams: a Poisson number of Gaussians, some anywhere in the ball and some that lag the disk.

A stream has seven variables: three for its mean, three for its dispersions, and the log of its ratio, which is its mass
over that of the smooth halo. Each kind of stream is a Gaussian in those. Methods that take ``xp`` also run in NumPy.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

SHAPE, VARIABLES = 6, 7  # of a stream, without its size and with it
COLDEST, WARMEST = 5.0, 130.0  # km/s: the bounds on a dispersion
_MARGIN = 3.3  # dispersions between a cold stream's mean and v_esc; for the warmest it comes to 2
_STRETCH = 0.65  # makes a standard normal about uniform in the ball


class _Kind(NamedTuple):
    dispersion: float  # the median, km/s
    common: float  # the standard deviation of what the three dispersions' variables share
    own: float  # and of the rest
    ratio: float  # the median
    ratio_spread: float  # of its log


_ANYWHERE = _Kind(32.0, 1.2, 0.55, 0.04, 1.2)
_DISK = _Kind(55.0, 0.5, 0.3, 0.25, 0.8)
_DISK_ROTATION, _DISK_ROTATION_SPREAD, _DISK_DRIFT = 185.0, 45.0, 15.0  # km/s


class Gaussians(NamedTuple):
    """Streams, on the last axis of ``ratio``. One with a ratio of zero is absent."""

    ratio: Any  # (..., K) its mass over the smooth halo's
    mean: Any  # (..., K, 3) Galactic, km/s
    dispersion: Any  # (..., K, 3) along the Galactic axes, km/s


class StreamPrior(eqx.Module):
    """For a ball of radius ``v_esc``, with these mean ``numbers`` of streams anywhere and of disks."""

    v_esc: Any
    numbers: Any  # (2,)
    centres: Any  # (2, 7)
    whiteners: Any  # (2, 7, 7): from variables less the centre to standard normal ones
    log_norms: Any  # (2,) of the densities, times the numbers

    def __init__(self, v_esc: float, numbers: tuple[float, float]):
        self.v_esc, self.numbers = np.asarray(v_esc, float), np.asarray(numbers, float)
        rotation = min(_DISK_ROTATION, 0.4 * v_esc)
        low, middle, high = (
            self._along(rotation * x) for x in 1 + _DISK_ROTATION_SPREAD / _DISK_ROTATION * np.arange(-1, 2)
        )
        drift = _DISK_DRIFT / _DISK_ROTATION * middle
        kinds = (
            self._gaussian(_ANYWHERE, np.zeros(3), np.ones(3)),
            self._gaussian(_DISK, np.array([0, middle, 0]), np.array([drift, (high - low) / 2, drift])),
        )
        self.centres, self.whiteners = map(np.array, zip(*kinds, strict=True))
        log_volumes = VARIABLES / 2 * np.log(2 * np.pi) - np.linalg.slogdet(self.whiteners)[1]
        self.log_norms = np.log(np.maximum(self.numbers, 1e-300)) - log_volumes

    def _decades(self, xp: Any) -> Any:
        return xp.log(xp.minimum(WARMEST, self.v_esc / 4) / COLDEST)

    def _along(self, speed: float) -> float:
        """The variable of a disk's mean at this speed."""
        return np.arctanh(min(speed / (self.v_esc - _MARGIN * speed * _DISK.dispersion / self.v_esc), 0.99)) / _STRETCH

    def _gaussian(self, kind: _Kind, mean: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width = special.logit(min(np.log(kind.dispersion / COLDEST) / self._decades(np), 0.9))
        widths = kind.common**2 + kind.own**2 * np.eye(3)
        covariance = linalg.block_diag(np.diag(spread**2), widths, kind.ratio_spread**2)
        return np.concatenate([mean, [width] * 3, [np.log(kind.ratio)]]), linalg.inv(np.linalg.cholesky(covariance))

    def geometry(self, shape: Any, xp: Any = np) -> tuple[Any, Any]:
        """The means (..., 3) and dispersions (..., 3), in km/s, for the first six variables (..., 6)."""
        dispersion = COLDEST * xp.exp(self._decades(xp) * (1 + xp.tanh(shape[..., 3:SHAPE] / 2)) / 2)
        radius = xp.sqrt((shape[..., :3] ** 2).sum(-1, keepdims=True) + 1e-12)
        place = shape[..., :3] * xp.tanh(_STRETCH * radius) / radius  # in the unit ball
        outward = xp.sqrt(((place * dispersion) ** 2).sum(-1, keepdims=True) + 1.0)
        return place * self.v_esc / (1 + _MARGIN * outward / self.v_esc), dispersion

    def _by_kind(self, variables: Any, xp: Any) -> tuple[Any, Any]:
        pulls = (self.whiteners * (variables[..., None, :] - self.centres)[..., None, :]).sum(-1)
        return pulls, self.log_norms - (pulls**2).sum(-1) / 2

    def log_density(self, variables: Any, xp: Any = np) -> Any:
        """Of the expected number of streams per unit volume of the variables (..., 7)."""
        each = self._by_kind(variables, xp)[1]
        return xp.logaddexp(each[..., 0], each[..., 1])

    def kind_shares(self, variables: Any, xp: Any = np) -> Any:
        """(..., 2): the probability that such a stream is of each kind."""
        return xp.exp(self._by_kind(variables, xp)[1] - self.log_density(variables, xp)[..., None])

    def pulls(self, variables: Any, xp: Any = jnp) -> Any:
        """(..., 2, 7): the standard normal variables of each kind."""
        return self._by_kind(variables, xp)[0]

    def from_noise(self, kind: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The variables (..., 7) of streams of these kinds (...), for standard normal noise (..., 7)."""
        return np.asarray(self.centres)[kind] + np.einsum(
            "...ij,...j->...i", np.linalg.inv(self.whiteners)[kind], noise
        )

    def draw(self, random: np.random.Generator, n: int) -> Gaussians:
        """Those of ``n`` halos."""
        total = self.numbers.sum()
        count = random.poisson(total, n)
        kind = (random.random((n, max(count.max(), 1))) * total > self.numbers[0]).astype(int)
        variables = self.from_noise(kind, random.standard_normal((*kind.shape, VARIABLES)))
        present = np.arange(kind.shape[1]) < count[:, None]
        return Gaussians(np.exp(variables[..., SHAPE]) * present, *self.geometry(variables))
