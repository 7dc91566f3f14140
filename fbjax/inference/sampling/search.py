"""Finding streams blind: add the likeliest one, fit the whole model again, and keep it if the evidence allows."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.priors.streams import SHAPE, VARIABLES, StreamPrior
from fbjax.inference.sampling.laplace import Laplace
from fbjax.inference.sampling.latent import Latent
from fbjax.inference.sampling.slot_fits import MOST_STREAMS, Fitted, SlotFits
from fbjax.inference.sampling.slots import BRIDGE_WIDTH, Gates, Slots
from fbjax.inference.sampling.trials import Baseline, Trials, trials_of

CERTAIN = 7.0  # the log odds beyond which a stream needs no gate
_WORTH_A_FIT, _WORTH_A_SLOT = -4.0, -1.5  # log odds
_LIKELY, _SHARP = 0.7, 6.0  # log odds and a gain. A stream with neither is close to its prior, which the trials cover
_CROWDED = 3.0  # log odds
_ROUGH, _STIFF = -0.5, -1.5  # of the unconstrained fluctuation: by default 0.12 and 0.06
_WELL_KNOWN = 0.125  # the relative error of a stream's count, below which no other can stand in for it
_OFF_PEAK = 1.5  # in log L: what a stream loses if its shape is as uncertain as in the posterior


class Found(NamedTuple):
    """The model with the K streams that were kept, and what one more would gain."""

    slots: Slots  # with no features
    laplace: Laplace
    log_odds: np.ndarray  # (K,) of each, by Laplace's approximation
    baseline: Baseline
    trials: Trials
    gains: np.ndarray
    pulls: np.ndarray
    moving: np.ndarray  # (U,) which parameters change a stream's rates
    crowded: bool  # whether another deserved a slot, and there was none


class _Scan(NamedTuple):
    baseline: Baseline
    gains: np.ndarray
    pulls: np.ndarray
    log_odds: float  # of its best candidate


def _final_slots(fits: SlotFits, model: Fitted, log_odds: np.ndarray) -> Slots:
    """The active ones alone, with gates on those in doubt."""
    kept, every = np.flatnonzero(model.slots.active).tolist(), model.slots
    slots = Slots(fits.prior, every.active[kept], every.log_count[kept], every.anchor[kept], every.slope[kept], None)
    doubtful, odds = log_odds[kept] < CERTAIN, np.minimum(log_odds, CERTAIN)
    if not doubtful.any():
        return slots
    variables = fits.latent.tail(fits.intensity, model.laplace.x)[1][kept]
    covariances = np.array([fits.covariance(model, k)[:SHAPE, :SHAPE] for k in kept])
    whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
    middle = BRIDGE_WIDTH**2 * odds[kept]  # the bridge leans, so that it meets the densities of both ends
    log_volume = VARIABLES * np.log(2 * np.pi) / 2 + np.log(BRIDGE_WIDTH) - np.linalg.slogdet(whiteners)[1]
    log_norm = -log_volume - special.log_ndtr(-middle / BRIDGE_WIDTH)
    gains = np.array([fits.gain(model, k, odds[k]) for k in kept]) - _OFF_PEAK
    gates = Gates(doubtful, variables[:, SHAPE], variables[:, :SHAPE], whiteners, log_norm, middle, gains)
    return dataclasses.replace(slots, gates=gates)


def _weighed_again(fits: SlotFits, model: Fitted, log_odds: np.ndarray, newest: int | None) -> Fitted:
    """Renew the odds by fits that start from this model, and drop what no longer earns its slot.

    A later stream may have taken over from an earlier one. The newest may owe its odds to a poor fit without it.
    """
    for k in np.flatnonzero(model.slots.active).tolist():
        well_known = k == newest or fits.covariance(model, k)[SHAPE, SHAPE] < _WELL_KNOWN**2
        if not (well_known and log_odds[k] > 3 * CERTAIN) and (fewer := fits.without(model, k)) is not None:
            renewed = model.laplace.log_evidence - fewer.laplace.log_evidence
            log_odds[k] = min(renewed, log_odds[k]) if k == newest else renewed
            if log_odds[k] < _WORTH_A_SLOT:
                return _weighed_again(fits, fewer, log_odds, None)
    return model


def _with_one_more(
    fits: SlotFits, model: Fitted, start: Fitted, trials: Trials, log_odds: np.ndarray
) -> tuple[Fitted | None, _Scan]:
    """The ``model`` with the likeliest stream beside ``start``, if that earns a slot; and the scan which found it."""
    baseline = fits.baseline(start)
    gains, pulls = trials.scan(baseline)
    found = [one for one in trials.candidates(baseline, gains) if one.gain > _SHARP - 2 or one.log_odds > 0]
    scan = _Scan(baseline, gains, pulls, found[0].log_odds if found else -np.inf)
    if scan.log_odds < _WORTH_A_FIT or model.slots.active.all():
        return None, scan
    if (more := fits.added(start, found[0], baseline.amplitude)) is None:
        return None, scan
    k = int(np.argmin(model.slots.active))
    log_odds[k] = more.laplace.log_evidence - model.laplace.log_evidence
    if log_odds[k] < _WORTH_A_SLOT or (log_odds[k] < _LIKELY and fits.gain(more, k, log_odds[k]) < _SHARP):
        return None, scan
    return _weighed_again(fits, more, log_odds, k), scan


def search_streams(latent: Latent, intensity: Intensity, prior: StreamPrior, x: np.ndarray) -> Found | None:
    """From a start x with no streams; None if that is impossible."""
    fits = SlotFits(latent, intensity, prior)
    if (model := fits.smooth(x)) is None:
        return None
    trials, log_odds = trials_of(intensity, prior, fits.values_of(model)), np.zeros(MOST_STREAMS)
    fits.rates = trials.rates
    while True:
        # A field that has grown rough to follow a stream hides it. So the filter first looks beside a stiff one.
        rough = model.laplace.u[0] > _ROUGH and not model.slots.active.all()
        stiff = fits.fitted(model.slots, model.laplace.x, np.array([_STIFF, 0.0]), held=True) if rough else None
        for start in filter(None, (stiff, model)):
            odds = log_odds.copy()
            more, scan = _with_one_more(fits, model, start, trials, odds)
            if more is not None and _is_progress(model, more):
                model, log_odds = more, odds
                break
        else:
            break
    crowded = bool(model.slots.active.all() and scan.log_odds > _CROWDED)
    slots, kept = _final_slots(fits, model, log_odds), log_odds[model.slots.active]
    return Found(slots, fits.narrowed(model), kept, scan.baseline, trials, scan.gains, scan.pulls, fits.moving, crowded)


def _is_progress(old: Fitted, new: Fitted) -> bool:
    """Whether the evidence rose, with some allowance for each stream. So the search cannot go round in a circle."""
    added = new.slots.active.sum() - old.slots.active.sum()
    return new.laplace.log_evidence - old.laplace.log_evidence > 0.5 + (_WORTH_A_SLOT - 0.5) * added
