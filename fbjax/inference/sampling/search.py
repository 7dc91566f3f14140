"""Finding streams blind: add the likeliest one, fit the whole model again, and keep it if the evidence allows."""

import dataclasses
import threading
from typing import NamedTuple

import numpy as np
from scipy import special

from fbjax._numerics.garbage import return_freed_memory
from fbjax._numerics.host_loops import meanwhile
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.priors.streams import SHAPE, VARIABLES, StreamPrior
from fbjax.inference.sampling.laplace import Laplace
from fbjax.inference.sampling.latent import Latent
from fbjax.inference.sampling.slot_fits import MOST_STREAMS, Fitted, SlotFits
from fbjax.inference.sampling.slots import BRIDGE_WIDTH, Gates, Slots
from fbjax.inference.sampling.trials import Baseline, Candidate, Trials, trials_of

CERTAIN = 7.0  # the log odds beyond which a stream needs no gate
_WORTH_A_FIT, _WORTH_A_SLOT = -4.0, -1.5  # log odds
_LIKELY, _SHARP = 0.7, 6.0  # log odds and a gain. A stream with neither is close to its prior, which the trials cover
_CROWDED = 3.0  # log odds
_ROUGH, _STIFF = -0.5, -1.5  # of the unconstrained fluctuation: by default 0.12 and 0.06
_WELL_KNOWN = 0.125  # the relative error of a stream's count, below which no other can stand in for it
_REHEARSAL = 25_000  # events on which the search runs first, if there are many times as many
_OFF_PEAK = 1.5  # in log L: what a stream loses if its shape is as uncertain as in the posterior


class Found(NamedTuple):
    """The model with the K streams that were kept, and what one more would gain."""

    slots: Slots  # with no features
    laplace: Laplace
    log_odds: np.ndarray  # (K,) of each, by Laplace's approximation
    amplitude: float  # of the smooth halo
    trials: Trials
    gains: np.ndarray
    pulls: np.ndarray
    moving: np.ndarray  # (U,) which parameters change a stream's rates
    crowded: bool  # whether another deserved a slot, and there was none


class _Scan(NamedTuple):
    model: Fitted
    baseline: Baseline
    gains: np.ndarray
    pulls: np.ndarray
    best: Candidate | None


def _final_slots(fits: SlotFits, model: Fitted, log_odds: np.ndarray) -> Slots:
    """The active ones alone, with gates on those in doubt."""
    kept, every = np.flatnonzero(model.slots.active).tolist(), model.slots
    active, log_count, anchor, slope = (one[kept] for one in (every.active, every.log_count, every.anchor, every.slope))
    slots = Slots(fits.prior, active, log_count, anchor, slope, None, flux=every.flux)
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


def _scanned(fits: SlotFits, trials: Trials, model: Fitted) -> _Scan:
    return_freed_memory()
    baseline = fits.baseline(model)
    gains, pulls = trials.scan(baseline)
    return_freed_memory()
    found = [one for one in trials.candidates(baseline, gains) if one.gain > _SHARP - 2 or one.log_odds > 0]
    return _Scan(model, baseline, gains, pulls, found[0] if found else None)


def _with_best(fits: SlotFits, scan: _Scan, least: float, held: bool = False) -> Fitted | None:
    """The scanned model with its best candidate, if that has the ``least`` log odds and there is a slot for it."""
    if scan.best is None or scan.best.log_odds < least or scan.model.slots.active.all():
        return None
    return fits.added(scan.model, scan.best, scan.baseline.amplitude, held)


def _accepted(
    fits: SlotFits, model: Fitted, log_odds: np.ndarray, more: Fitted | None
) -> tuple[Fitted, np.ndarray] | None:
    """What stays of ``more``, which has one or two streams beyond those of the ``model``, and their odds."""
    if more is None or not _is_progress(model, more):
        return None
    new, log_odds = np.flatnonzero(more.slots.active & ~model.slots.active).tolist(), log_odds.copy()
    log_odds[new] = odds = (more.laplace.log_evidence - model.laplace.log_evidence) / len(new)
    if odds < _LIKELY and fits.gain(more, new[0], odds) < _SHARP:
        return None
    more = _weighed_again(fits, more, log_odds, new[0] if len(new) == 1 else None)
    return (more, log_odds) if _is_progress(model, more) else None


def _past_a_rough_field(
    fits: SlotFits, trials: Trials, model: Fitted, log_odds: np.ndarray
) -> tuple[Fitted, np.ndarray] | None:
    """A field that has grown rough to follow streams hides them, so this looks beside a stiff one.

    Where there are two, the field stays rough for the other, and neither alone raises the evidence.
    """
    if model.laplace.u[0] < _ROUGH or model.slots.active.all():
        return None
    if (stiff := fits.fitted(model.slots, model.laplace.x, np.array([_STIFF, 0.0]), held=True)) is None:
        return None
    scan = _scanned(fits, trials, stiff)
    if better := _accepted(fits, model, log_odds, _with_best(fits, scan, _WORTH_A_FIT)):
        return better
    first = _with_best(fits, scan, CERTAIN, held=True)
    return first and _accepted(fits, model, log_odds, _with_best(fits, _scanned(fits, trials, first), CERTAIN))


def _trials(fits: SlotFits, x: np.ndarray) -> Trials:
    """Those for the parameters at x. The fits then share their rates."""
    trials = trials_of(fits.intensity, fits.prior, fits.values_at(x))
    fits.rates = trials.rates
    return trials


def _from_nothing(fits: SlotFits, x: np.ndarray) -> tuple[Fitted, np.ndarray, Trials] | None:
    """The first fit is mostly tracing, so another core begins on the trials."""
    fitted = threading.Event()

    def head_start() -> Trials:
        trials = _trials(fits, x)
        trials.prepare(until=fitted)
        return trials

    early = meanwhile(head_start)
    try:
        model = fits.fitted(*fits.empty(x), None)
    finally:
        fitted.set()
    trials = early.result()
    return model and (model, np.zeros(MOST_STREAMS), _trials(fits, model.laplace.x) if trials.rates.names else trials)


def _from_a_rehearsal(fits: SlotFits, x: np.ndarray) -> tuple[Fitted, np.ndarray, Trials] | None:
    """Start from the streams that a share of the events makes certain. Their odds are then lower bounds."""
    latent, intensity = fits.latent, fits.intensity
    stride = -(-intensity.rows // _REHEARSAL)
    part = intensity.with_rows([np.arange(0, len(term.real), stride) for term in intensity.terms])
    shorter = {f"experiments[{i}].exposure": one.exposure / stride for i, one in enumerate(part.model.experiments)}
    part = dataclasses.replace(part, model=part.model.with_values(shorter))
    more = np.log(stride) * (np.arange(len(x)) == latent.first_parameter - 1)  # in the log of the count
    if (found := search_streams(latent, part, fits.prior, x - more)) is None:
        return None

    slots, start = fits.empty(found.laplace.x[: len(x)] + more)
    trials, log_odds = _trials(fits, start), np.zeros(MOST_STREAMS)
    parameters, variables = latent.tail(part, found.laplace.x)
    amplitudes = np.exp(found.slots.log_amplitudes(variables[:, SHAPE], variables[:, :SHAPE], parameters, np))
    for k in np.flatnonzero(found.log_odds > CERTAIN).tolist():
        slots, start = fits.anchored(slots, start, k, variables[k, :SHAPE], amplitudes[k])
        log_odds[k] = found.log_odds[k]
    model = fits.fitted(slots, start, found.laplace.u)
    return model and (_weighed_again(fits, model, log_odds, None), log_odds, trials)


def search_streams(latent: Latent, intensity: Intensity, prior: StreamPrior, x: np.ndarray) -> Found | None:
    """From a start x with no streams; None if that is impossible."""
    fits = SlotFits(latent, intensity, prior)
    rehearse = intensity.rows > 6 * _REHEARSAL and not intensity.binned  # a share of the bins is no smaller experiment
    if not (begun := (rehearse and _from_a_rehearsal(fits, x)) or _from_nothing(fits, x)):
        return None
    model, log_odds, trials = begun
    while True:
        if not (better := _past_a_rough_field(fits, trials, model, log_odds)):
            scan = _scanned(fits, trials, model)
            if not (better := _accepted(fits, model, log_odds, _with_best(fits, scan, _WORTH_A_FIT))):
                break
        model, log_odds = better
    crowded = bool(model.slots.active.all() and scan.best is not None and scan.best.log_odds > _CROWDED)
    slots, kept = _final_slots(fits, model, log_odds), log_odds[model.slots.active]
    return Found(
        slots, fits.narrowed(model), kept, scan.baseline.amplitude, trials, scan.gains, scan.pulls, fits.moving, crowded
    )


def _is_progress(old: Fitted, new: Fitted) -> bool:
    """Whether the evidence rose, with some allowance for each stream. So the search cannot go round in a circle."""
    added = new.slots.active.sum() - old.slots.active.sum()
    return new.laplace.log_evidence - old.laplace.log_evidence > 0.5 + (_WORTH_A_SLOT - 0.5) * added
