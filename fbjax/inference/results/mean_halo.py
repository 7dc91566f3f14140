"""The mean of g over draws that have streams, as a halo."""

import numpy as np

from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Expansion
from fbjax.halo.gaussian import GaussianHalo
from fbjax.halo.mixture import Mixture
from fbjax.inference.priors.projected_streams import stream_coefficients
from fbjax.inference.priors.streams import Gaussians

_GROUPS = 3  # of a stream's draws, by width
_STEADY = 0.15  # the scatter of the log of the width, below which one Gaussian stands for all


def _merged(share: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The total share, and the Gaussian with the same first two moments."""
    centre = np.average(mean, 0, share)
    return share.sum(), centre, np.sqrt(np.average(dispersion**2 + (mean - centre) ** 2, 0, share))


def mean_streams(streams: Gaussians) -> Gaussians:
    """A few Gaussians for each of K streams, whose sum stands for their mean over the draws (D, K)."""
    groups = []
    for share, mean, dispersion in zip(*(x.swapaxes(0, 1) for x in streams), strict=True):
        present = np.flatnonzero(share)
        if len(present) >= _GROUPS:
            widths = np.log(dispersion[present]).mean(1)
            for some in np.array_split(present[np.argsort(widths)], 1 if widths.std() < _STEADY else _GROUPS):
                groups.append(_merged(share[some] / len(share), mean[some], dispersion[some]))
    return (
        Gaussians(*map(np.array, zip(*groups, strict=True))) if groups else Gaussians(np.zeros(0), *np.zeros((2, 0, 3)))
    )


def mean_halo(expansion: Expansion, streams: Gaussians) -> Halo:
    """For the mean projection of the whole, and draws (D, K) of the shares and shapes of the streams that were found.

    The series has all that `mean_streams` leaves, so the halo's projection is the ``expansion``.
    """
    basis, (shares, means, dispersions) = expansion.basis, mean_streams(streams)
    if not len(shares):
        return expansion
    rest = np.asarray(expansion.coefficients) - shares @ stream_coefficients(basis, np.hstack([means, dispersions]))
    gaussians = [GaussianHalo(*shape, basis.v_esc) for shape in zip(means, dispersions, strict=True)]
    return Mixture([Expansion(basis, rest / (rest @ basis.integrals)), *gaussians], [1 - shares.sum(), *shares])
