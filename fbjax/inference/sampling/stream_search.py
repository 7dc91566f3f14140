"""The search for streams as a call of its own, with no chains."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax.basis.expansion import Basis
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.likelihood import Likelihood, left_out_notes
from fbjax.inference.likelihood.stream_rates import takes_streams
from fbjax.inference.priors.priors import DISKS, STREAMS, HaloPrior, Prior
from fbjax.inference.priors.streams import SHAPE
from fbjax.inference.results.operator_findings import signal_findings
from fbjax.inference.results.stream import LISTED, Stream, stream_rows_text, summarised
from fbjax.inference.results.summary import Result, verdict
from fbjax.inference.sampling.latent import Latent

_DRAWS = 4000
_NO_RATES = "streams have no rates in Counts with cosine_edges: give that experiment's Events, or its Counts in energy"


def without_streams(prior: Prior, basis: Basis) -> Prior:
    """For data in which they have no rates. The default ones are dropped, and those that were asked for are refused."""
    if prior.stream_prior(basis) is None:
        return prior
    assert isinstance(prior, HaloPrior)
    if (prior.streams, prior.disks) != (STREAMS, DISKS):
        raise ValueError(f"the prior asks for streams, but {_NO_RATES}, or use HaloPrior(streams=0, disks=0)")
    kept = {name: getattr(prior, name) for name in ("fluctuation", "smoothness", "amplitude_spread", "x_max")}
    return HaloPrior(streams=0, disks=0, **kept)


class StreamSearch(Result):
    """The ``streams`` that have a probability of 5% or more, the likeliest first.

    Probabilities and intervals are those of a Gaussian approximation to the posterior.
    """

    streams: tuple[Stream, ...]

    def rows(self) -> dict[str, str]:
        return stream_rows_text(self.streams)


def _signal_findings(latent: Latent, intensity: Intensity, x: Any) -> tuple[list[str], list[str]]:
    if intensity.model.wimp.operators is None:
        return [], []
    values = latent.values(intensity, x)[0]
    return signal_findings(intensity, {name: np.asarray(value)[None] for name, value in values.items()})


@stages.staged("Finding the halo's best fit")
def find_streams(likelihood: Likelihood, prior: HaloPrior | None = None, *, progress: bool = False) -> StreamSearch:
    """Search the whole ball for streams beside a free smooth halo, as `sample` does before its chains start.

    A stream's ``halo()`` may then be the ``component`` of a `Likelihood`, or part of a parametric halo, for a `fit`.
    `Counts` may be among the data, unless they are binned in the cosine.

    Args:
        prior: by default ``HaloPrior()``. It sets how much the smooth halo may explain, and the odds of a stream.
        progress: whether to show what is being done.
    """
    from fbjax.inference.sampling.halo_findings import search_remarks  # these import NumPyro, which is slow
    from fbjax.inference.sampling.start import NO_START, posterior_density

    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"find_streams needs an fb.Likelihood, whose smooth halo is free, got {likelihood!r:.80}")
    prior = HaloPrior() if prior is None else _checks.instance(prior, "prior", HaloPrior)
    if prior.stream_prior(likelihood.basis) is None:
        raise ValueError("there is nothing to find: the prior has no streams, or the basis has an axis")
    if not takes_streams(likelihood.intensity):
        raise ValueError(f"find_streams cannot search these data, since {_NO_RATES}")
    if (start := posterior_density(Latent(prior, prior.field(likelihood.basis)), likelihood.intensity, 32)) is None:
        raise ValueError(NO_START.format(float(likelihood.wimp.mass)))
    found: Any = start.streams and start.streams.found
    laplace, slots = found.laplace, dataclasses.replace(found.slots, gates=None)
    x = np.random.default_rng(0).multivariate_normal(laplace.x, laplace.covariance, _DRAWS, check_valid="ignore")
    parameters, variables = start.target.latent.tail(likelihood.intensity, x)
    own = np.exp(slots.log_amplitudes(variables[..., SHAPE], variables[..., :SHAPE], parameters, np))
    count = start.target.latent.first_parameter - 1
    smooth = found.amplitude * np.exp(x[:, count] - laplace.x[count])
    fractions = own / (smooth + own.sum(1))[:, None]
    streams = [
        summarised(probability, fractions[:, k], *slots.prior.geometry(variables[:, k]))
        for k, probability in enumerate(special.expit(found.log_odds))
        if probability >= LISTED
    ]
    problems, notes = search_remarks(likelihood, found)
    doubts, remarks = _signal_findings(start.target.latent, likelihood.intensity, laplace.x)
    notes = left_out_notes(likelihood) + notes + remarks
    message = verdict(problems + doubts, notes, "The search ended, with no stream left to add.")
    return StreamSearch(*message, tuple(sorted(streams, key=Stream.rank)))
