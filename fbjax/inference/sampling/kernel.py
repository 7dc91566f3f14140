"""The Markov kernel: NUTS walks on a surrogate, and resampling its path makes the posterior exact.

NUTS is reversible with respect to the surrogate's posterior. So a path is grown in both directions from the chain's
state, which has a random place in it. Given the path, that place is then distributed as the ratio of exact to surrogate
densities. Lay the ratios end to end round a circle, and put the state at a random point of its own arc. Any turn of
the circle keeps that distribution, so each of the even steps round it is a draw from the exact posterior.

Unlike a Metropolis test after every draw, this needs the exact likelihood only once the path is known: as one product
of matrices.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.host_loops import take_rows
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.sampling.coordinates import Coordinates
from fbjax.inference.sampling.latent import Latent, Point
from fbjax.inference.sampling.nuts import Dice, Phase, either, throw_dice, transition
from fbjax.inference.sampling.surrogate import Compressed, Softened

_ROOM = 6e7  # rates in one batch of exact likelihoods


class Draw(NamedTuple):
    point: Point
    hypers: dict[str, Array]
    log_likelihood: Array
    lp: Array
    streams: Any = None  # those that were found, and then the undetected ones
    undetected: Any = None  # the indices of those
    trimmed: Any = None  # the log of the factor by which the draw is too rare


class PosteriorDensity(eqx.Module):
    coordinates: Coordinates
    latent: Latent
    intensity: Intensity
    fast_latent: Latent
    fast_intensity: Intensity
    surrogate: Compressed | Softened | None

    def point(self, z: Array) -> Point:
        return self.fast_latent.point(self.fast_intensity, self.coordinates(self.fast_latent, z)[0])

    def potential(self, z: Array) -> Array:
        assert self.surrogate is not None
        x, _, log_density = self.coordinates(self.fast_latent, z)
        point = self.fast_latent.point(self.fast_intensity, x)
        return -(log_density + point.log_prior + self.surrogate(self.fast_intensity, point))

    def exact(self, z: Array) -> Draw:
        x, hypers, log_density = self.coordinates(self.latent, z)
        point = self.latent.point(self.intensity, x)
        log_likelihood = self.intensity.log_prob(point.coefficients, point.values)
        lp = log_density + point.log_prior + log_likelihood
        return Draw(point._replace(residuals=None), hypers, log_likelihood, jnp.where(jnp.isnan(lp), -jnp.inf, lp))

    def without_streams(self, z: Array, pull: Array) -> tuple[Draw, Array]:
        """`exact` without the streams and without the sum of log rates; and x."""
        x, hypers, log_density = self.coordinates(self.latent, z, pull)
        point = self.latent.point(self.intensity, x)
        count = self.intensity(point.coefficients, point.values)[1]
        rest = self.intensity.parameters.log_constraint(point.values) - count
        draw = Draw(point._replace(residuals=None), hypers, rest, log_density + point.log_prior + rest)
        return draw, x


def exact_part(target: PosteriorDensity) -> PosteriorDensity:
    """The target without what only steers, so that a new surrogate causes no compilation."""
    return dataclasses.replace(target, fast_latent=target.latent, fast_intensity=target.intensity, surrogate=None)


class Chain(NamedTuple):
    """NumPy arrays between chunks, and JAX's inside one; so too for the classes below."""

    z: Any
    log_step: Any
    undetected: Any = None  # as in a `Draw`


class Schedule(NamedTuple):
    """For each step of a path. The first stands still, and finds the potential at the start."""

    dice: Dice
    momentum: Any
    gain: Any  # how fast the step size adapts
    acceptance: Any  # what it adapts towards
    restart: Any  # whether the step leaves from the start, to grow the path's other arm


class Record(NamedTuple):
    draw: Draw
    z: Any
    gradient: Any
    stats: dict[str, Any]


class Path(NamedTuple):
    """States in the order in which they were reached, with the start first."""

    z: Any
    gradient: Any
    potential: Any
    stats: dict[str, Any]
    log_step: Any  # at the end


def draw_schedule(random: np.random.Generator, dimension: int, gains: np.ndarray, acceptance: float) -> Schedule:
    """For one draw at each of the ``gains``."""
    count = len(gains) + 1
    restart = np.arange(count) == 1 + random.integers(count)
    momentum = random.standard_normal((count, dimension))
    return Schedule(throw_dice(random, count), momentum, np.append(0.0, gains), np.full(count, acceptance), restart)


def walk(target: PosteriorDensity, chain: Chain, schedule: Schedule) -> Path:
    """A path on the surrogate."""

    def step(carry: tuple[Any, ...], inputs: tuple[Schedule, Any]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        (state, start, log_step), (now, moving) = carry, inputs
        state = either(now.restart, start, state)
        size = moving * jnp.exp(log_step)
        state, stats = transition(target.potential, state._replace(momentum=now.momentum), size, now.dice)
        start = either(moving, start, state)
        return (state, start, log_step + now.gain * (stats["acceptance_rate"] - now.acceptance)), (state, stats)

    # The step that stands still replaces a state of no probability. So the surrogate is compiled once, not twice.
    unknown = Phase(chain.z, jnp.zeros_like(chain.z), jnp.array(1e300), jnp.zeros_like(chain.z))
    count = len(schedule.gain)
    (_, _, log_step), (states, stats) = jax.lax.scan(
        step, (unknown, unknown, chain.log_step), (schedule, np.arange(count) > 0)
    )
    return Path(states.z, states.gradient, states.potential, stats, log_step)


def weigh(target: PosteriorDensity, z: Array) -> Draw:
    """The exact posterior at the points (n, D), if there are no streams; as many at a time as there is room for."""
    room = _ROOM / target.intensity.rows if target.intensity.stored else 1
    batch = max(size for size in range(1, len(z) + 1) if not len(z) % size and size <= max(room, 1))
    return jax.lax.map(target.exact, z, batch_size=batch if batch > 1 else None)


def resample(random: np.random.Generator, schedule: Schedule, path: Path, draws: Draw) -> tuple[Chain, Record]:
    """Exact draws, one for each step of the path, and the state from which the chain goes on."""
    count = len(path.potential)
    other_arm = np.cumsum(schedule.restart) > 0
    circle = np.concatenate([np.flatnonzero(~other_arm), np.flatnonzero(other_arm)[::-1]])
    log_ratio = np.nan_to_num(draws.lp + path.potential, nan=-np.inf, neginf=-np.inf)[circle]
    # A chain that is where the exact density is zero follows the surrogate until it is out.
    arcs = np.exp(log_ratio - log_ratio.max()) if np.isfinite(log_ratio).any() else np.ones(count)
    ends = np.cumsum(arcs) / arcs.sum()
    points = (random.random() * ends[0] + np.arange(1, count) / count) % 1
    chosen = circle[np.minimum(np.searchsorted(ends, points, side="right"), count - 1)]

    # Every step's figures are kept, so that no divergence goes unseen.
    stats = {name: x[circle[1:]] for name, x in path.stats.items()}
    stats["exact_accepted"] = np.diff(chosen, prepend=0) != 0
    record = Record(*take_rows((draws, path.z, path.gradient), chosen), stats)  # type: ignore[call-arg]
    z, undetected = take_rows((record.z, record.draw.undetected), count // 2 - 1)
    return Chain(z, path.log_step, undetected), record
