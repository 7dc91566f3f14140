"""Likelihoods, priors, fits and posteriors."""

from fbjax.inference.calibration.coverage import Coverage, coverage
from fbjax.inference.calibration.predictive import predictive_check
from fbjax.inference.calibration.ranks import Calibration, calibrate
from fbjax.inference.fitting.fit import fit
from fbjax.inference.likelihood.likelihood import Likelihood, ParametricLikelihood
from fbjax.inference.parameters import Free
from fbjax.inference.priors.priors import GaussianPrior, HaloPrior, LogNormalPrior
from fbjax.inference.results.fits import Fit, ParametricFit
from fbjax.inference.results.posteriors import ParametricPosterior, Posterior
from fbjax.inference.results.stream import Stream
from fbjax.inference.sampling.sample import sample
from fbjax.inference.sampling.stream_search import StreamSearch, find_streams

__all__ = [
    "Calibration",
    "Coverage",
    "Fit",
    "Free",
    "GaussianPrior",
    "HaloPrior",
    "Likelihood",
    "LogNormalPrior",
    "ParametricFit",
    "ParametricLikelihood",
    "ParametricPosterior",
    "Posterior",
    "Stream",
    "StreamSearch",
    "calibrate",
    "coverage",
    "find_streams",
    "fit",
    "predictive_check",
    "sample",
]
