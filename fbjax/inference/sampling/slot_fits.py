"""The peak of the posterior with a given set of streams, and its evidence."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.priors.streams import SHAPE, VARIABLES, StreamPrior
from fbjax.inference.sampling.coordinates import whiten
from fbjax.inference.sampling.coupling_flux import coupling_flux
from fbjax.inference.sampling.emulator import Tangent, joined
from fbjax.inference.sampling.laplace import Laplace, approximate, log_rate_slopes
from fbjax.inference.sampling.latent import Latent, smooth_sizes
from fbjax.inference.sampling.slots import Slots
from fbjax.inference.sampling.trials import Baseline, Candidate, shape_steps

MOST_STREAMS = 4
DIRECTIONS = 96  # of the model, which may make room for a trial
_STEP = 1e-3  # of an unconstrained parameter


class Fitted(NamedTuple):
    slots: Slots
    laplace: Laplace


@brief_jit
def _constrained(intensity: Intensity, parameters: Array) -> dict[str, Array]:
    return jax.vmap(lambda one: intensity.parameters.constrain(one)[0])(parameters)


class SlotFits:
    """Its models all have `MOST_STREAMS` slots, so that they share their compiled code."""

    def __init__(self, latent: Latent, intensity: Intensity, prior: StreamPrior):
        self.latent, self.intensity, self.prior = latent, intensity, prior
        self.size = intensity.parameters.size
        self.first = latent.first_parameter + self.size  # the place of the streams in x
        self.bare = dataclasses.replace(intensity, terms=(), basis=None, projection=None)
        self.flux = coupling_flux(intensity)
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
        matrix: Any = np.zeros((len(needed), self.intensity.rows), np.float32)
        counts: Any = np.zeros(len(needed))
        for whole, part in ((matrix, found[0]), (counts, found[1])):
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

    def fitted(self, slots: Slots, x: np.ndarray, u: Any, held: bool = False) -> Fitted | None:
        laplace = approximate(lambda x: self.model(slots, x), x, u, held)
        return laplace and Fitted(slots, laplace)

    def empty(self, x: np.ndarray) -> tuple[Slots, np.ndarray]:
        """The slots and x with no stream."""
        anchor = np.zeros((MOST_STREAMS, SHAPE + self.size))
        active = np.zeros(MOST_STREAMS, bool)
        slots = Slots(self.prior, active, np.zeros(MOST_STREAMS), anchor, anchor, None, flux=self.flux)
        return slots, np.append(x[: self.first], np.zeros(MOST_STREAMS * VARIABLES))

    def anchored(
        self, slots: Slots, x: np.ndarray, k: int, shape: np.ndarray, amplitude: float
    ) -> tuple[Slots, np.ndarray]:
        """The slots and x, with this stream in slot k."""
        parameters = self.latent.tail(self.intensity, x)[0]
        count, *slopes = self.columns(shape, parameters)[1]
        log_count, slope = np.log(count), np.divide(slopes, count)
        if self.flux is not None:
            logs = self.flux.log(parameters + _STEP * np.eye(self.size + 1, self.size, -1), np)[:, 0]
            log_count -= logs[0]
            slope[SHAPE:] -= (logs[1:] - logs[0]) / _STEP
        new = dict(active=True, log_count=log_count, anchor=np.append(shape, parameters), slope=slope)
        arrays: dict[str, Any] = {name: np.array(getattr(slots, name)) for name in new}
        for name, value in new.items():
            arrays[name][k] = value
        x = x.copy()
        x[self.first + k * VARIABLES :][:VARIABLES] = np.append(shape, np.log(amplitude * count))
        return dataclasses.replace(slots, **arrays), x

    def added(self, model: Fitted, candidate: Candidate, amplitude: float, held: bool = False) -> Fitted | None:
        k, variables = int(np.argmin(model.slots.active)), candidate.variables
        start = self.anchored(model.slots, model.laplace.x, k, variables[:SHAPE], amplitude * np.exp(variables[SHAPE]))
        return self.fitted(*start, model.laplace.u, held)

    def without(self, model: Fitted, k: int) -> Fitted | None:
        x = model.laplace.x.copy()
        x[self.first + k * VARIABLES :][:VARIABLES] = 0
        active = model.slots.active & (np.arange(MOST_STREAMS) != k)
        return self.fitted(dataclasses.replace(model.slots, active=active), x, model.laplace.u)

    def places(self, model: Fitted) -> np.ndarray:
        """Those in x that are in use."""
        return np.flatnonzero(np.append(np.ones(self.first, bool), np.repeat(model.slots.active, VARIABLES)))

    def narrowed(self, model: Fitted) -> Laplace:
        """The approximation without the empty slots."""
        used, old = self.places(model), model.laplace
        square = np.ix_(used, used)
        parts = dict(hessian=old.hessian[square], covariance=old.covariance[square], gradient=old.gradient[used])
        return old._replace(x=old.x[used], jacobian=None, **parts)

    def values_at(self, x: np.ndarray) -> dict[str, np.ndarray]:
        parameters = self.latent.tail(self.intensity, x)[0]
        return {name: rows[0] for name, rows in self.values(parameters[None]).items()}

    def amplitude(self, model: Fitted) -> float:
        return smooth_sizes(self.latent, self.intensity, model.laplace.x)[0]

    def baseline(self, model: Fitted) -> Baseline:
        laplace = model.laplace
        best_known = np.asarray(whiten(self.latent, self.narrowed(model)).directions)[:, :DIRECTIONS]
        directions = np.zeros((len(laplace.x), DIRECTIONS))
        directions[self.places(model), : best_known.shape[1]] = best_known
        slopes = log_rate_slopes(*self.model(model.slots, laplace.x), laplace, directions)
        real = np.concatenate([to_host(term.real) for term in self.intensity.terms])
        return Baseline(
            real / laplace.rates, slopes, self.amplitude(model), self.values_at(laplace.x), self.intensity.weights
        )

    def covariance(self, model: Fitted, k: int) -> np.ndarray:
        """(7, 7) of one stream's variables."""
        own = self.first + k * VARIABLES + np.arange(VARIABLES)
        return model.laplace.covariance[np.ix_(own, own)]

    def gain(self, model: Fitted, k: int, log_odds: float) -> float:
        """The stream's gain in log L at its peak: its log odds, without the price of its variables."""
        tail = self.latent.tail(self.intensity, model.laplace.x)
        log_prior = model.slots.densities(*tail, np.log(self.amplitude(model)), np)[2][k]
        return log_odds - log_prior - np.linalg.slogdet(2 * np.pi * self.covariance(model, k))[1] / 2
