"""The best coefficients and scale parameters, subject to g >= 0, when all else is fixed."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.sample_rules import importance_subset
from fbjax.inference.fitting.interior import State, interior_point, solve_positive
from fbjax.inference.fitting.positivity import Nodes, constraint_nodes, positive_shape
from fbjax.inference.likelihood.affine import AffineRates, gram
from fbjax.inference.likelihood.intensity import Intensity

TOLERANCE = 1e-4  # on the log-likelihood
MAX_STEPS = 150
# Speeds below threshold leave the likelihood flat, so a faint ridge keeps the coefficients finite. It costs this much
# log-likelihood for a halo with the norm of a smooth one that explains the events; a fit that leans on it is invalid.
RIDGE = 1e-4
# How far below zero an empty bin's expectation may go, as a share of the mean bin's events. With none, the rounding and
# interpolation errors in a bin that no WIMP can reach would constrain the halo.
ALLOWANCE = 1e-4


class ConvexSolution(NamedTuple):
    x: Array
    steps: Array
    gap: Array
    penalty: Array  # the smoothness penalty and the ridge, together
    ridge: Array
    active: Array  # how many nodes hold g at zero
    pressure: Array | None = None  # (N,) the duals that hold empty bins at zero, if there are bins


class ConvexProblem(eqx.Module):
    affine: AffineRates
    nodes: Nodes
    start: Array  # a smooth halo that explains the events, and the scale parameters' starting values
    stiffness: Array  # (2, P): the diagonal Hessians of the smoothness penalty and of the ridge

    def penalties(self, x: Array) -> Array:
        return 0.5 * (self.stiffness * x[None, : self.affine.modes] ** 2).sum(1)

    def smooth_part(self, x: Array) -> Array:
        """All of the objective but the logarithms: a quadratic."""
        constraint = self.affine.intensity.parameters.log_constraint(self.affine.split(x)[1])
        return self.affine(x)[1] - constraint + self.penalties(x).sum()

    def quadratic_diagonal(self) -> Array:
        return jnp.concatenate([self.stiffness.sum(0), self.affine.intensity.parameters.precisions()])

    def bounds(self) -> tuple[np.ndarray, Array]:
        """Rows and offsets of the scale parameters' finite bounds."""
        parameters = self.affine.intensity.parameters
        owner = np.repeat(np.arange(len(parameters.specs)), [start.size for start in parameters.start])
        element, upper = np.nonzero(np.reshape([spec.bounded for spec in parameters.specs], (-1, 2))[owner])
        offsets = jnp.array([(-spec.low, spec.high) for spec in parameters.specs], float).reshape(-1, 2)
        return (1 - 2 * upper)[:, None] * np.eye(parameters.size)[element], offsets[owner[element], upper]

    def rates_and_limits(self, x: Array) -> Array:
        rows, offsets = self.bounds()
        modes = self.affine.modes
        rates = with_allowance(self.affine.intensity, self.affine(x)[0])
        return jnp.concatenate([rates, self.nodes(x[:modes]), rows @ x[modes:] + offsets])

    def event_curvature(self, weights: Array) -> Array:
        """Exact for a moderate number of events. For more, a subset serves: it slows the steps but not their limit."""
        size = max(16384, 16 * self.affine.size)
        if len(weights) <= 2 * size and self.affine.stored:
            return gram(self.affine.rows(), weights)
        intensity = self.affine.intensity
        index, factors = importance_subset(jnp.sqrt(weights) * (intensity.real & ~intensity.is_bin), size)
        if intensity.binned:  # no bin can stand for another
            bins = intensity.bins
            index, factors = jnp.append(index, bins), jnp.append(factors, jnp.ones(len(bins)))
        return gram(self.affine.rows(index), weights[index] * factors)

    def curvature(self, weights: Array) -> Array:
        events, modes, nodes = self.affine.intensity.rows, self.affine.modes, self.nodes.volumes.size
        matrix = self.event_curvature(weights[:events]) + jnp.diag(self.quadratic_diagonal())
        matrix = matrix.at[:modes, :modes].add(self.nodes.gram(weights[events : events + nodes]))
        return matrix.at[modes:, modes:].add(gram(jnp.asarray(self.bounds()[0]), weights[events + nodes :]))

    def first_iterate(self, values: Array) -> tuple[Array, Array]:
        intensity = self.affine.intensity
        events, nodes = intensity.rows, self.nodes.volumes.size
        count = jnp.maximum(intensity.events.sum(), 1)
        rates, density, margins = jnp.split(jnp.abs(values), [events, events + nodes])
        real = intensity.real & ~intensity.is_bin
        lifted = jnp.where(real, rates + 0.01 * (rates * real).sum() / jnp.maximum(real.sum(), 1) + 1e-300, 1.0)
        density += 0.3 * (density * self.nodes.volumes.ravel()).sum()
        limits = jnp.concatenate([density, margins + 0.1])
        tau, products = 0.3 * count / len(limits), jnp.ones(events)
        if intensity.binned:  # a bin's slack starts near its number of events, where it will end
            products = jnp.where(intensity.empty, tau, intensity.weighted(products))
            lifted = jnp.where(intensity.is_bin, rates + products, lifted)
        return jnp.concatenate([lifted, limits]), jnp.concatenate([products / lifted, tau / limits])


def with_allowance(intensity: Intensity, rates: Array) -> Array:
    """The ``rates`` (N,), with that of an empty bin as the limit that the fit keeps positive."""
    if not intensity.binned:
        return rates
    mean = ((intensity.events * intensity.is_bin).sum() + 1) / len(intensity.bins)
    return rates + ALLOWANCE * mean * intensity.empty


def smooth_start(intensity: Intensity, values: dict[str, Array], smoothness: Array) -> tuple[Array, Array]:
    """A positive, isotropic halo that explains the events, and `Problem.stiffness` on its scale."""
    basis = intensity.basis
    assert basis is not None
    shape = positive_shape(basis)
    events = jnp.maximum(intensity.events.sum(), 1)
    start = shape * events / jnp.abs(intensity.signal_count(jnp.asarray(shape), values))
    # By Parseval's theorem these give the integrals of (Laplacian of g)^2 and of g^2, relative to the smooth halo's.
    power = basis.unit_weights / (basis.unit_weights * start**2).sum()
    return start, 2 * jnp.stack([smoothness * power * (basis.layout.wavenumbers / np.pi) ** 4, RIDGE * power])


def _is_small(first: Any, *others: Any) -> bool:
    return getattr(first, "affine", first).intensity.small


@partial(quick_jit, once=_is_small)
def pose(affine: AffineRates, smoothness: Array) -> ConvexProblem:
    assert affine.intensity.basis is not None
    values = affine.intensity.parameters.nominal()
    start, stiffness = smooth_start(affine.intensity, values, smoothness)
    return ConvexProblem(affine, constraint_nodes(affine.intensity.basis), affine.join(start, values), stiffness)


@partial(quick_jit, once=_is_small)
def solve(problem: ConvexProblem) -> ConvexSolution:
    intensity = problem.affine.intensity
    events, nodes = intensity.rows, problem.nodes.volumes.size
    each = intensity.weighted(jnp.ones(events)) if intensity.binned else events
    optimizer = interior_point(problem.rates_and_limits, problem.curvature, each, problem.first_iterate)
    slope, diagonal = jax.grad(problem.smooth_part)(0 * problem.start), problem.quadratic_diagonal()

    def step(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        x, state, count = carry
        update, state = optimizer.update(slope + diagonal * x, state, x)
        # A failed factorisation ends the loop, with its gap NaN, at the last finite point.
        return jnp.where(jnp.isfinite(state.gap), optax.apply_updates(x, update), x), state, count + 1  # type: ignore

    start = (problem.start, optimizer.init(problem.start), jnp.array(0))
    x, state, steps = jax.lax.while_loop(lambda c: (c[1].gap > TOLERANCE) & (c[2] < MAX_STEPS), step, start)  # type: ignore
    density, penalties = state.slack[events : events + nodes], problem.penalties(x)
    active = (density < 1e-4 * density.mean()).sum()
    pressure = state.dual[:events] * intensity.empty if intensity.binned else None
    return ConvexSolution(x, steps, state.gap, penalties.sum(), penalties[1], active, pressure)


@partial(quick_jit, once=_is_small)
def conditional_covariance(problem: ConvexProblem, x: Array) -> tuple[Array, Array]:
    """The inverse Hessian without the constraints, and how many of its directions the ridge alone holds."""
    intensity = problem.affine.intensity
    rates = intensity(*problem.affine.split(x))[0]
    hessian = problem.affine.gram(intensity.weighted(rates**-2)) + jnp.diag(problem.quadratic_diagonal())
    inverse = solve_positive(hessian)(jnp.eye(len(x)))
    return inverse, (jnp.diag(inverse)[: problem.affine.modes] * problem.stiffness[1]).sum()
