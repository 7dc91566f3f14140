"""The Markov kernel: NumPyro's NUTS on a surrogate, then a Metropolis test that makes the posterior exact.

NUTS is reversible with respect to the surrogate's posterior, so accepting its draw with the ratio of exact to surrogate
densities, new over old, is reversible with respect to the exact one.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc_util import IntegratorState, build_tree, velocity_verlet

from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.sampling.coordinates import Coordinates
from fbjax.inference.sampling.latent import Latent, Point
from fbjax.inference.sampling.surrogate import Compressed, Softened

MAX_TREE_DEPTH = 10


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

    def exact(self, z: Array) -> "Draw":
        x, hypers, log_density = self.coordinates(self.latent, z)
        point = self.latent.point(self.intensity, x)
        log_likelihood = self.intensity.log_prob(point.coefficients, point.values)
        lp = log_density + point.log_prior + log_likelihood
        return Draw(
            point._replace(residuals=jnp.zeros(0)), hypers, log_likelihood, jnp.where(jnp.isnan(lp), -jnp.inf, lp)
        )


class Draw(NamedTuple):
    point: Point
    hypers: dict[str, Array]
    log_likelihood: Array
    lp: Array


class Chain(NamedTuple):
    """NumPy arrays between chunks, and JAX's inside one; so too for a `Record`."""

    key: Any  # raw key data
    z: Any
    log_step: Any


class Record(NamedTuple):
    draw: Draw
    z: Any
    gradient: Any
    stats: dict[str, Array]


class Schedule(NamedTuple):
    gains: Array  # for each draw, how fast the step size adapts
    acceptance: Array  # what it adapts towards


def _kinetic(inverse_mass: Array, momentum: Array) -> Array:
    return 0.5 * (inverse_mass * momentum**2).sum()


def _nuts(target: PosteriorDensity, key: Array, state: IntegratorState, step: Array, depth: Array) -> Any:
    leapfrog = velocity_verlet(target.potential, _kinetic)[1]
    return build_tree(leapfrog, _kinetic, state, jnp.ones_like(state.z), step, key, 1000.0, (depth, MAX_TREE_DEPTH))


def advance(target: PosteriorDensity, chain: Chain, schedule: Schedule) -> tuple[Chain, Record]:
    """One draw for each of the schedule's gains."""

    def step(carry: tuple[Any, ...], inputs: tuple[Array, ...]) -> tuple[tuple[Any, ...], Record]:
        (state, draw, log_step), (key, normal, log_uniform, gain, moving) = carry, inputs
        size, depth = moving * jnp.exp(log_step), jnp.where(moving, MAX_TREE_DEPTH, 1)
        tree = _nuts(target, key, state._replace(r=normal), size, depth)
        new = IntegratorState(tree.z_proposal, None, tree.z_proposal_pe, tree.z_proposal_grad)
        proposal = target.exact(new.z)
        log_ratio = proposal.lp + new.potential_energy - draw.lp - state.potential_energy
        # A chain that starts where the exact density is zero follows the surrogate until it is out.
        accept = (log_uniform < log_ratio) | (draw.lp == -jnp.inf)
        state, draw = jax.tree.map(lambda a, b: jnp.where(accept, a, b), (new, proposal), (state, draw))
        acceptance = jnp.nan_to_num(tree.sum_accept_probs / tree.num_proposals)
        stats = {
            "diverging": tree.diverging,
            "n_steps": tree.num_proposals,
            "tree_depth": tree.depth,
            "reached_max_treedepth": tree.depth >= MAX_TREE_DEPTH,
            "acceptance_rate": acceptance,
            "energy": tree.z_proposal_energy,
            "step_size": size,
            "exact_accepted": accept,
        }
        log_step += gain * (acceptance - schedule.acceptance)
        return (state, draw, log_step), Record(draw, state.z, state.z_grad, stats)

    # The first pass stands still and replaces a state of no probability. So the model is compiled once, not twice.
    count = len(schedule.gains) + 1
    keys = jax.random.split(jax.random.wrap_key_data(chain.key), count + 2)
    uniform = jax.random.uniform(keys[1], (count, len(chain.z) + 1), minval=1e-300)
    noise = jax.scipy.special.ndtri(uniform[:, 1:]), jnp.log(uniform[:, 0])
    inputs = keys[2:], *noise, jnp.append(0.0, schedule.gains), jnp.arange(count) > 0
    draw = jax.tree.map(jnp.zeros_like, jax.eval_shape(target.exact, chain.z))._replace(lp=jnp.array(-jnp.inf))
    state = IntegratorState(chain.z, None, jnp.array(1e300), jnp.zeros_like(chain.z))
    (state, _, log_step), records = jax.lax.scan(step, (state, draw, chain.log_step), inputs)
    return Chain(jax.random.key_data(keys[0]), state.z, log_step), jax.tree.map(lambda leaf: leaf[1:], records)
