"""Finding streams blind: add the likeliest one, fit the whole model again, and keep it if the evidence allows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.priors.streams import SHAPE, VARIABLES, StreamPrior
from fbjax.inference.sampling.coordinates import whiten
from fbjax.inference.sampling.emulator import Tangent, joined
from fbjax.inference.sampling.laplace import Laplace, approximate, log_rate_slopes
from fbjax.inference.sampling.latent import Latent
from fbjax.inference.sampling.slots import BRIDGE_WIDTH, Gates, Slots
from fbjax.inference.sampling.trials import Baseline, Candidate, Trials, shape_steps, trials_of

MOST_STREAMS = 4
CERTAIN = 7.0  # the log odds beyond which a stream needs no gate
DIRECTIONS = 96  # of the model, which may make room for a trial
_WORTH_A_FIT, _WORTH_A_SLOT = -4.0, -1.5  # log odds
_LIKELY, _SHARP = 0.7, 6.0  # log odds and a gain. A stream with neither is close to its prior, which the trials cover
_CROWDED = 3.0  # log odds
_ROUGH, _STIFF = -0.5, -1.5  # of the unconstrained fluctuation: by default 0.12 and 0.06
_WELL_KNOWN = 0.125  # the relative error of a stream's count, below which no other can stand in for it
_STEP = 1e-3  # of an unconstrained parameter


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


class _Fitted(NamedTuple):
    slots: Slots
    laplace: Laplace


@brief_jit
def _constrained(intensity: Intensity, parameters: Array) -> dict[str, Array]:
    return jax.vmap(lambda one: intensity.parameters.constrain(one)[0])(parameters)


@brief_jit
def _amplitude(latent: Latent, intensity: Intensity, x: Array) -> Array | None:
    return latent.point(intensity, x).amplitude


class _Search:
    """The state of a search. Its models all have `MOST_STREAMS` slots, so that they share their compiled code."""

    def __init__(self, latent: Latent, intensity: Intensity, prior: StreamPrior):
        self.latent, self.intensity, self.prior = latent, intensity, prior
        self.size = intensity.parameters.size
        self.first = latent.first_parameter + self.size  # the place of the streams in x
        self.bare = dataclasses.replace(intensity, terms=(), basis=None, projection=None)
        self.rates: Any = None
        self.last: tuple[bytes, Any] = b"", None

    @property
    def moving(self) -> np.ndarray:
        """(U,) which parameters change a stream's rates."""
        nominal = self.intensity.parameters.nominal()
        return np.array([name in self.rates.names for name, x in nominal.items() for _ in range(x.size)], bool)

    def values(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """By name, for rows (n, U) of unconstrained parameters."""
        return to_host(_constrained(self.bare, parameters)) if self.size else {}

    def columns(self, shape: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A stream's rates (7 + U, rows) and counts: at this point, and their slopes along its `Tangent`."""
        steps = np.append(shape_steps(self.prior, shape), np.full(self.size, _STEP))
        points = np.append(shape, parameters) + np.eye(len(steps) + 1, len(steps), -1) * steps
        needed = np.append(np.ones(VARIABLES, bool), self.moving)
        points = points[needed]
        found = self.rates(*self.prior.geometry(points[:, :SHAPE]), self.values(points[:, SHAPE:]))
        matrix, counts = np.zeros((len(needed), self.intensity.rows), np.float32), np.zeros(len(needed))
        for whole, part in zip((matrix, counts), found, strict=True):
            whole[needed] = part
            whole[1:][needed[1:]] = ((part[1:] - part[0]).T / steps[needed[1:]]).T
        return matrix, counts

    def model(self, slots: Slots, x: np.ndarray) -> tuple[Latent, Intensity]:
        """That with these slots, to first order about x."""
        parameters, variables = self.latent.tail(self.intensity, x)
        if self.last[0] != (key := x.tobytes() + slots.active.tobytes()):
            matrix = np.zeros((MOST_STREAMS, VARIABLES + self.size, self.intensity.rows), np.float32)
            counts = np.zeros(matrix.shape[:2])
            for k in np.flatnonzero(slots.active):
                matrix[k], counts[k] = self.columns(variables[k, :SHAPE], parameters)
            self.last = key, self.intensity.with_streams(matrix.reshape(counts.size, -1), counts.ravel())
        tangent = Tangent(joined(variables[:, :SHAPE], parameters, np))
        return dataclasses.replace(self.latent, slots=dataclasses.replace(slots, features=tangent)), self.last[1]

    def fitted(self, slots: Slots, x: np.ndarray, u: Any, held: bool = False) -> _Fitted | None:
        laplace = approximate(lambda x: self.model(slots, x), x, u, held)
        return laplace and _Fitted(slots, laplace)

    def smooth(self, x: np.ndarray) -> _Fitted | None:
        """The model with no stream."""
        anchor = np.zeros((MOST_STREAMS, SHAPE + self.size))
        slots = Slots(self.prior, np.zeros(MOST_STREAMS, bool), np.zeros(MOST_STREAMS), anchor, anchor, None)
        return self.fitted(slots, np.append(x, np.zeros(MOST_STREAMS * VARIABLES)), None)

    def anchored(
        self, slots: Slots, x: np.ndarray, k: int, shape: np.ndarray, amplitude: float
    ) -> tuple[Slots, np.ndarray]:
        """The slots and x, with this stream in slot k."""
        parameters = self.latent.tail(self.intensity, x)[0]
        count, *slopes = self.columns(shape, parameters)[1]
        new = dict(
            active=True, log_count=np.log(count), anchor=np.append(shape, parameters), slope=np.divide(slopes, count)
        )
        arrays = {name: np.array(getattr(slots, name)) for name in new}
        for name, value in new.items():
            arrays[name][k] = value
        x = x.copy()
        x[self.first + k * VARIABLES :][:VARIABLES] = np.append(shape, np.log(amplitude * count))
        return dataclasses.replace(slots, **arrays), x

    def added(self, model: _Fitted, candidate: Candidate, amplitude: float) -> _Fitted | None:
        k, variables = int(np.argmin(model.slots.active)), candidate.variables
        start = self.anchored(model.slots, model.laplace.x, k, variables[:SHAPE], amplitude * np.exp(variables[SHAPE]))
        return self.fitted(*start, model.laplace.u)

    def without(self, model: _Fitted, k: int) -> _Fitted | None:
        x = model.laplace.x.copy()
        x[self.first + k * VARIABLES :][:VARIABLES] = 0
        active = model.slots.active & (np.arange(MOST_STREAMS) != k)
        return self.fitted(dataclasses.replace(model.slots, active=active), x, model.laplace.u)

    def places(self, model: _Fitted) -> np.ndarray:
        """Those in x that are in use."""
        return np.flatnonzero(np.append(np.ones(self.first, bool), np.repeat(model.slots.active, VARIABLES)))

    def narrowed(self, model: _Fitted) -> Laplace:
        """The approximation without the empty slots."""
        used, old = self.places(model), model.laplace
        square = np.ix_(used, used)
        parts = dict(hessian=old.hessian[square], covariance=old.covariance[square], gradient=old.gradient[used])
        return old._replace(x=old.x[used], jacobian=None, **parts)

    def values_of(self, model: _Fitted) -> dict[str, np.ndarray]:
        parameters = self.latent.tail(self.intensity, model.laplace.x)[0]
        return {name: x[0] for name, x in self.values(parameters[None]).items()}

    def amplitude(self, model: _Fitted) -> float:
        return float(_amplitude(Latent(self.latent.prior, self.latent.field), self.intensity, model.laplace.x))

    def baseline(self, model: _Fitted) -> Baseline:
        laplace = model.laplace
        best_known = np.asarray(whiten(self.latent, self.narrowed(model)).directions)[:, :DIRECTIONS]
        directions = np.zeros((len(laplace.x), DIRECTIONS))
        directions[self.places(model), : best_known.shape[1]] = best_known
        slopes = log_rate_slopes(*self.model(model.slots, laplace.x), laplace, directions)
        real = np.concatenate([to_host(term.real) for term in self.intensity.terms])
        return Baseline(real / laplace.rates, slopes, self.amplitude(model), self.values_of(model))

    def covariance(self, model: _Fitted, k: int) -> np.ndarray:
        """(7, 7) of one stream's variables."""
        own = self.first + k * VARIABLES + np.arange(VARIABLES)
        return model.laplace.covariance[np.ix_(own, own)]

    def gain(self, model: _Fitted, k: int, log_odds: float) -> float:
        """The stream's gain in log L at its peak: its log odds, without the price of its variables."""
        tail = self.latent.tail(self.intensity, model.laplace.x)
        log_prior = model.slots.densities(*tail, np.log(self.amplitude(model)), np)[2][k]
        return log_odds - log_prior - np.linalg.slogdet(2 * np.pi * self.covariance(model, k))[1] / 2

    def final_slots(self, model: _Fitted, log_odds: np.ndarray) -> Slots:
        """The active ones alone, with gates on those in doubt."""
        kept, slots = np.flatnonzero(model.slots.active), model.slots
        slots = Slots(self.prior, *(x[kept] for x in (slots.active, slots.log_count, slots.anchor, slots.slope)), None)
        if (log_odds[kept] >= CERTAIN).all():
            return slots
        variables = self.latent.tail(self.intensity, model.laplace.x)[1][kept]
        whiteners = np.array(
            [np.linalg.inv(np.linalg.cholesky(self.covariance(model, k)[:SHAPE, :SHAPE])) for k in kept]
        )
        # The bridge leans so that it meets the densities of both ends.
        middle = BRIDGE_WIDTH**2 * np.minimum(log_odds[kept], CERTAIN)
        log_volume = VARIABLES * np.log(2 * np.pi) / 2 + np.log(BRIDGE_WIDTH) - np.linalg.slogdet(whiteners)[1]
        log_norm = -log_volume - special.log_ndtr(-middle / BRIDGE_WIDTH)
        # An absent stream's shapes are as wide as the posterior's, and so gain less than its peak.
        gains = np.array([self.gain(model, k, min(log_odds[k], CERTAIN)) for k in kept]) - 1.5
        gates = Gates(
            log_odds[kept] < CERTAIN, variables[:, SHAPE], variables[:, :SHAPE], whiteners, log_norm, middle, gains
        )
        return dataclasses.replace(slots, gates=gates)


def _weighed_again(search: _Search, model: _Fitted, log_odds: np.ndarray, newest: int | None) -> _Fitted:
    """Renew the odds by fits that start from this model, and drop what no longer earns its slot.

    A later stream may have taken over from an earlier one. The newest may owe its odds to a poor fit without it.
    """
    for k in np.flatnonzero(model.slots.active):
        well_known = k == newest or search.covariance(model, k)[SHAPE, SHAPE] < _WELL_KNOWN**2
        if not (well_known and log_odds[k] > 3 * CERTAIN) and (fewer := search.without(model, k)) is not None:
            renewed = model.laplace.log_evidence - fewer.laplace.log_evidence
            log_odds[k] = min(renewed, log_odds[k]) if k == newest else renewed
            if log_odds[k] < _WORTH_A_SLOT:
                return _weighed_again(search, fewer, log_odds, None)
    return model


def _with_one_more(
    search: _Search, model: _Fitted, start: _Fitted, trials: Trials, log_odds: np.ndarray
) -> tuple[_Fitted | None, _Scan]:
    """The ``model`` with the likeliest stream beside ``start``, if that earns a slot; and the scan which found it."""
    baseline = search.baseline(start)
    gains, pulls = trials.scan(baseline)
    found = [one for one in trials.candidates(baseline, gains) if one.gain > _SHARP - 2 or one.log_odds > 0]
    scan = _Scan(baseline, gains, pulls, found[0].log_odds if found else -np.inf)
    if scan.log_odds < _WORTH_A_FIT or model.slots.active.all():
        return None, scan
    if (more := search.added(start, found[0], baseline.amplitude)) is None:
        return None, scan
    k = int(np.argmin(model.slots.active))
    log_odds[k] = more.laplace.log_evidence - model.laplace.log_evidence
    if log_odds[k] < _WORTH_A_SLOT or (log_odds[k] < _LIKELY and search.gain(more, k, log_odds[k]) < _SHARP):
        return None, scan
    return _weighed_again(search, more, log_odds, k), scan


def search_streams(latent: Latent, intensity: Intensity, prior: StreamPrior, x: np.ndarray) -> Found | None:
    """From a start x with no streams; None if that is impossible."""
    search = _Search(latent, intensity, prior)
    if (model := search.smooth(x)) is None:
        return None
    trials, log_odds = trials_of(intensity, prior, search.values_of(model)), np.zeros(MOST_STREAMS)
    search.rates = trials.rates
    while True:
        # A field that has grown rough to follow a stream hides it. So the filter first looks beside a stiff one.
        rough = model.laplace.u[0] > _ROUGH and not model.slots.active.all()
        stiff = search.fitted(model.slots, model.laplace.x, np.array([_STIFF, 0.0]), held=True) if rough else None
        for start in filter(None, (stiff, model)):
            odds = log_odds.copy()
            more, scan = _with_one_more(search, model, start, trials, odds)
            if more is not None and _is_progress(model, more):
                model, log_odds = more, odds
                break
        else:
            break
    crowded = bool(model.slots.active.all() and scan.log_odds > _CROWDED)
    slots, kept = search.final_slots(model, log_odds), log_odds[model.slots.active]
    return Found(
        slots, search.narrowed(model), kept, scan.baseline, trials, scan.gains, scan.pulls, search.moving, crowded
    )


def _is_progress(old: _Fitted, new: _Fitted) -> bool:
    """Whether the evidence rose, with some allowance for each stream. So the search cannot go round in a circle."""
    added = new.slots.active.sum() - old.slots.active.sum()
    return new.laplace.log_evidence - old.laplace.log_evidence > 0.5 + (_WORTH_A_SLOT - 0.5) * added
