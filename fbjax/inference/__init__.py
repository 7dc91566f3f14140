"""Likelihoods, priors, fits and posteriors."""

from fbjax.inference.calibration.coverage import Coverage, coverage
from fbjax.inference.calibration.predictive import predictive_check
from fbjax.inference.calibration.ranks import Calibration, calibrate
from fbjax.inference.fitting.fit import fit
from fbjax.inference.likelihood.likelihood import Likelihood, ParametricLikelihood
from fbjax.inference.parameters import Free
from fbjax.inference.priors.priors import GaussianPrior, LogNormalPrior
from fbjax.inference.results.results import Fit, ParametricFit, ParametricPosterior, Posterior
from fbjax.inference.sampling.sample import sample

__all__ = [
    "Calibration",
    "Coverage",
    "Fit",
    "Free",
    "GaussianPrior",
    "Likelihood",
    "LogNormalPrior",
    "ParametricFit",
    "ParametricLikelihood",
    "ParametricPosterior",
    "Posterior",
    "calibrate",
    "coverage",
    "fit",
    "predictive_check",
    "sample",
]
