"""One transition of the No-U-Turn Sampler, whose steps shorten themselves where the density is stiff.

A halo's posterior has walls: where a faint tail would give too many events, or a doubtful stream comes into being. A
step that suits the rest diverges there, and one that suits the wall wastes time everywhere else. So each step is cut
into 1, 2, 4, ... leapfrogs, the fewest that conserve the energy. If fewer would do on the way back, the step cannot be
reversed, and it ends the trajectory as a U-turn does. The density is then left invariant exactly. This is the
deterministic form of WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, arXiv:2506.18746). The mass matrix is the identity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_TREE_DEPTH = 10
MOST_HALVINGS = 6
TOLERANCE = 1.0  # on the change of the energy over one step
_DIVERGENT = 1000.0  # over a trajectory
_TURNED = 0.15  # a cosine. At zero, a trajectory just short of half a circle would double to a whole one, and go on

Potential = Callable[[Array], Array]


class Phase(NamedTuple):
    """A point in phase space."""

    z: Any
    momentum: Any
    potential: Any
    gradient: Any

    @property
    def energy(self) -> Array:
        return self.potential + (self.momentum**2).sum() / 2

    def reversed(self) -> "Phase":
        return self._replace(momentum=-self.momentum)


class Dice(NamedTuple):
    """The uniform random numbers of one transition."""

    turn: Any  # (depth,) for each doubling, whether it grows the other end
    subtree: Any  # (depth,) whether its proposal is taken
    leaf: Any  # (2^depth,) for each state, whether it becomes its subtree's proposal


def throw_dice(random: np.random.Generator, count: int) -> Dice:
    """For that many transitions."""
    sizes = MAX_TREE_DEPTH, MAX_TREE_DEPTH, 2**MAX_TREE_DEPTH
    return Dice(*(random.random((count, size)) for size in sizes))


class Tally(NamedTuple):
    steps: Any = 0
    gradients: Any = 0
    acceptance: Any = 0.0  # summed over the steps
    diverging: Any = False


def either(condition: Any, yes: Any, no: Any) -> Any:
    """`jnp.where` of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _leapfrogs(potential: Potential, start: Phase, size: Array, count: Array) -> Phase:
    def leapfrog(_: Array, state: Phase) -> Phase:
        momentum = state.momentum - size / 2 * state.gradient
        z = state.z + size * momentum
        value, gradient = jax.value_and_grad(potential)(z)
        return Phase(z, momentum - size / 2 * gradient, value, gradient)

    return jax.lax.fori_loop(0, count, leapfrog, start)


class _Attempt(NamedTuple):
    end: Phase
    halvings: Any  # to try next; negative when no more are needed
    returning: Any
    reversible: Any
    gradients: Any


def _step(potential: Potential, start: Phase, size: Array, tolerance: Array) -> _Attempt:
    """Going out and coming back share one loop, so that the potential is compiled once."""

    def attempt(last: _Attempt) -> _Attempt:
        origin = either(last.returning, last.end.reversed(), start)
        count = 1 << last.halvings
        reached = _leapfrogs(potential, origin, size / count, count)
        conserved = jnp.abs(reached.energy - origin.energy) <= tolerance
        returning = last.returning | conserved | (last.halvings == MOST_HALVINGS)
        return _Attempt(
            end=either(last.returning, last.end, reached),
            halvings=last.halvings + jnp.where(returning, -1, 1),
            returning=returning,
            reversible=~(last.returning & conserved),
            gradients=last.gradients + count,
        )

    return jax.lax.while_loop(
        lambda last: last.reversible & (last.halvings >= 0), attempt, _Attempt(start, 0, False, True, 0)
    )


def _turned(span: Array, first: Array, last: Array) -> Array:
    """Whether the momentum at either end of a ``span`` in z has all but ceased to lengthen it."""

    def across(momentum: Array) -> Array:
        lengths = jnp.linalg.norm(span, axis=-1) * jnp.linalg.norm(momentum, axis=-1)
        return (span * momentum).sum(-1) < _TURNED * lengths

    return across(first) | across(last)


class _Tree(NamedTuple):
    front: Phase  # the end that grows
    proposal: Phase
    log_weight: Any
    stopped: Any
    tally: Tally


def _subtree(
    step: Callable[[Phase], _Attempt], front: Phase, length: Array, energy: Array, dice: Dice, tally: Tally
) -> _Tree:
    """``length`` more states, of a trajectory that began with this ``energy``.

    Every aligned stretch of 2, 4, ... of them is checked for a U-turn. ``firsts`` is where the current ones began.
    """
    stretches = 2 ** np.arange(1, len(dice.turn))

    def grow(carry: tuple[_Tree, Any, Array]) -> tuple[_Tree, Any, Array]:
        tree, firsts, index = carry
        new = step(tree.front)
        state = new.end
        diverging = new.reversible & ~(state.energy - energy < _DIVERGENT)
        failed = diverging | ~new.reversible
        own = jnp.where(failed, -jnp.inf, energy - state.energy)
        log_weight = jnp.logaddexp(tree.log_weight, own)
        taken = dice.leaf[length + index] < jnp.exp(own - log_weight)

        firsts = either((index % stretches == 0)[:, None], (state.z[None], state.momentum[None]), firsts)
        turned = _turned(state.z[None] - firsts[0], firsts[1], state.momentum[None]) & ((index + 1) % stretches == 0)
        old = tree.tally
        acceptance = jnp.exp(jnp.minimum(own, 0.0))
        tally = Tally(old.steps + 1, old.gradients + new.gradients, old.acceptance + acceptance, diverging)
        return (
            _Tree(state, either(taken, state, tree.proposal), log_weight, failed | turned.any(), tally),
            firsts,
            index + 1,
        )

    blank = jnp.zeros((len(stretches), len(front.z)))
    start = _Tree(front, front, -jnp.inf, False, tally), (blank, blank), jnp.zeros_like(length)
    return jax.lax.while_loop(lambda carry: ~carry[0].stopped & (carry[2] < length), grow, start)[0]


def transition(potential: Potential, start: Phase, size: Array, dice: Dice) -> tuple[Phase, dict[str, Array]]:
    """The next state, and ArviZ's statistics. A ``size`` of zero stands still, but finds the potential anew."""
    moving, limit = size > 0, len(dice.turn)
    tolerance = jnp.where(moving, TOLERANCE, jnp.inf)

    def step(state: Phase) -> _Attempt:
        return _step(potential, state, size, tolerance)

    def double(carry: tuple[_Tree, Phase, Array]) -> tuple[_Tree, Phase, Array]:
        """The momentum points outwards at both ends."""
        tree, back, depth = carry
        front, back = either(dice.turn[depth] < 0.5, (back, tree.front), (tree.front, back))
        new = _subtree(step, front, 1 << depth, start.energy, dice, tree.tally)
        taken = ~new.stopped & (dice.subtree[depth] < jnp.exp(new.log_weight - tree.log_weight))
        stopped = new.stopped | _turned(new.front.z - back.z, -back.momentum, new.front.momentum) | ~moving
        proposal = either(taken, new.proposal, tree.proposal)
        log_weight = jnp.logaddexp(tree.log_weight, new.log_weight)
        return _Tree(new.front, proposal, log_weight, stopped, new.tally), back, depth + 1

    root = _Tree(start, start, 0.0, False, Tally()), start.reversed(), jnp.array(0)
    tree, _, depth = jax.lax.while_loop(lambda carry: ~carry[0].stopped & (carry[2] < limit), double, root)
    return tree.proposal, {
        "diverging": tree.tally.diverging,
        "n_steps": tree.tally.gradients,
        "tree_depth": depth,
        "reached_max_treedepth": depth >= limit,
        "acceptance_rate": tree.tally.acceptance / tree.tally.steps,
        "energy": tree.proposal.energy,
        "step_size": size,
    }
