"""A stream's rates as stored columns times a few features of its variables, so that a sampler's step need not fold it.

About one point, the features are the variables themselves. Over a whole posterior they are the stream's Radon transform
at a few planes, its probes: every rate is linear in that transform, and a regression finds how.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.linalg import blas

from fbjax._numerics.host_loops import take_rows
from fbjax._numerics.sharding import aligned_zeros
from fbjax.experiment.detector.detector import mean_lab_velocity
from fbjax.inference.likelihood.stream_rates import StreamRates
from fbjax.inference.priors.streams import SHAPE, StreamPrior
from fbjax.inference.sampling.coupling_flux import CouplingFlux

PROBES = 256
_ROOM = 17_000_000  # rates of the examples that are held at once
_RIDGE = 5e-5  # of the largest singular value


class Tangent(eqx.Module):
    """The features 1, and the change of each shape variable and unconstrained parameter from ``centre`` (K, 6 + U)."""

    centre: Any

    def __call__(
        self, prior: StreamPrior, shapes: Any, parameters: Any, values: Mapping[str, Any], xp: Any = jnp
    ) -> Any:
        return xp.concatenate([xp.ones((len(shapes), 1)), joined(shapes, parameters, xp) - self.centre], axis=1)


def joined(shapes: Any, parameters: Any, xp: Any) -> Any:
    """(..., K, 6 + U) from the shapes (..., K, 6) and the parameters (..., U)."""
    shared = xp.broadcast_to(parameters[..., None, :], (*shapes.shape[:-1], parameters.shape[-1]))
    return xp.concatenate([shapes, shared], axis=-1)


class Probes(eqx.Module):
    """J planes for each of K streams. They move with the WIMP's mass as the v_min of a recoil does."""

    v_lab: Any  # (3,)
    directions: Any  # (K, 3, J)
    offsets: Any  # (K, J) km/s
    spreads: Any  # (K, J) variances that smooth them
    nuclei: Any  # (K, J) masses
    mass: Any  # that of the WIMP for which the offsets hold
    centre: Any  # (U,) of the parameters
    growth: Any  # (K, U, J): each probe is multiplied by an exponential of the parameters, to span their effects
    mixing: Any  # (K, J, F) to the features
    flux: CouplingFlux | None = None  # which multiplies every probe

    def seen(self, mean: Any, dispersion: Any, mass: Any) -> tuple[Any, Any]:
        """The mean and variance (..., K, J) of v.q in the laboratory, scaled to the probes' own mass."""
        scale = (1 / self.mass + 1 / self.nuclei) / (1 / mass[..., None, None] + 1 / self.nuclei)
        along = sum((mean - self.v_lab)[..., i, None] * self.directions[:, i] for i in range(3))
        variance = sum((dispersion[..., i, None] * self.directions[:, i]) ** 2 for i in range(3))
        return along * scale, variance * scale**2

    def raw(self, prior: StreamPrior, shapes: Any, parameters: Any, values: Mapping[str, Any], xp: Any) -> Any:
        along, variance = self.seen(*prior.geometry(shapes, xp), values.get("wimp.mass", self.mass))
        variance = variance + self.spreads
        growth = ((parameters - self.centre)[..., None, :, None] * self.growth).sum(-2)
        if self.flux is not None:
            growth += self.flux.log(parameters, xp)[..., None]
        return xp.exp(growth - (self.offsets - along) ** 2 / (2 * variance)) / xp.sqrt(variance)

    def __call__(
        self, prior: StreamPrior, shapes: Any, parameters: Any, values: Mapping[str, Any], xp: Any = jnp
    ) -> Any:
        """The features (..., K, F)."""
        return (self.raw(prior, shapes, parameters, values, xp)[..., None, :] @ self.mixing)[..., 0, :]


class Examples(NamedTuple):
    """n points, at which the rates are computed in full."""

    shapes: np.ndarray  # (n, K, 6)
    parameters: np.ndarray  # (n, U)
    values: dict[str, np.ndarray]
    weights: np.ndarray  # (n, K) amplitudes that give each about the same number of events


def _planes(
    random: np.random.Generator, prior: StreamPrior, rates: StreamRates, examples: Examples, moving: Any
) -> Probes:
    """Probes that cut the streams of the examples, and are as wide as those wander."""
    count, streams = examples.shapes.shape[:2]
    experiments = rates.model.experiments
    directions = random.standard_normal((streams, 3, PROBES))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    masses = np.array(
        [
            x
            for one in experiments
            for x in dict(zip(one.target.elements, np.asarray(one.target.masses), strict=True)).values()
        ]
    )
    mass = examples.values.get("wimp.mass", np.full(count, float(rates.model.wimp.mass)))
    growth = (
        0.2
        * random.standard_normal((streams, len(moving), PROBES))
        * (moving / (examples.parameters.std(0) + 1e-9))[:, None]
    )
    blank = np.zeros((streams, PROBES))
    v_lab, nuclei = np.asarray(mean_lab_velocity(experiments[0])), random.choice(masses, blank.shape)
    probes = Probes(v_lab, directions, blank, blank, nuclei, np.median(mass), examples.parameters.mean(0), growth, None)
    along, variance = probes.seen(*prior.geometry(examples.shapes), mass)
    chosen = random.integers(count, size=(1, *blank.shape))
    offsets = np.take_along_axis(along + 1.3 * np.sqrt(variance) * random.standard_normal(along.shape), chosen, 0)[0]
    return eqx.tree_at(lambda old: (old.offsets, old.spreads), probes, (offsets, 0.3 * along.var(axis=0)))


class Emulator(NamedTuple):
    """The probes of K streams, and their columns."""

    probes: Probes
    matrix: np.ndarray  # (K F, rows)
    counts: np.ndarray  # (K F,)


def trained(
    random: np.random.Generator,
    prior: StreamPrior,
    rates: StreamRates,
    examples: Examples,
    moving: np.ndarray,
    rank: int,
    flux: CouplingFlux | None = None,
) -> Emulator:
    """With ``rank`` features a stream. ``moving`` (U,) says which parameters change the rates."""
    probes = dataclasses.replace(_planes(random, prior, rates, examples, moving), flux=flux)
    raw = probes.raw(prior, examples.shapes, examples.parameters, examples.values, np) * examples.weights[..., None]
    streams = examples.shapes.shape[1]
    matrix = aligned_zeros((streams, rank, rates.size), np.float32)
    mixings, counts = [], np.zeros((streams, rank))
    for k in range(streams):
        left, sizes, right = np.linalg.svd(raw[:, k], full_matrices=False)
        left, sizes, right = left[:, :rank], sizes[:rank], right[:rank]
        solution = (left * sizes / (sizes**2 + (_RIDGE * sizes[0]) ** 2)).T * examples.weights[:, k] * sizes[0]
        mixings.append(right.T / sizes[0])
        geometry = prior.geometry(examples.shapes[:, k, :SHAPE])
        for part in np.array_split(np.arange(len(left)), 1 + len(left) * rates.size // _ROOM):
            at_events, in_range = rates(*take_rows((*geometry, examples.values), part))
            # In place: matrix[k] += solution @ at_events
            matrix[k] = blas.sgemm(1.0, at_events.T, solution[:, part].T, 1.0, matrix[k].T, overwrite_c=True).T
            counts[k] += solution[:, part] @ in_range
    probes = eqx.tree_at(lambda old: old.mixing, probes, np.array(mixings), is_leaf=lambda leaf: leaf is None)
    return Emulator(probes, matrix.reshape(-1, rates.size), counts.ravel())
