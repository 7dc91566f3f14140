"""A primal-dual interior-point method for the convex part of a fit, as an optax transformation.

It minimises  f(x) - sum of n log rate(x)  subject to  limits(x) >= 0,  with f quadratic and the two maps affine.
Each rate has a slack s and a dual y with s y = n at the optimum, just as each limit has t z = tau -> 0: a limit is a
rate with no events. So the start need not be feasible, no logarithm of a negative rate is ever taken, and the duality
gap bounds what is left to gain. Steps follow Mehrotra's predictor and corrector.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.linalg import cho_solve


class State(NamedTuple):
    slack: Array  # of the rates, then of the limits
    dual: Array
    residual: Array  # the maps' values less the slacks
    gap: Array  # an estimate of how far the objective is from its minimum


def solve_positive(matrix: Array) -> Callable[[Array], Array]:
    """The solver of a positive-definite system whose diagonal may span many decades."""
    scale = jax.lax.rsqrt(jnp.diag(matrix))
    factor = jnp.linalg.cholesky(matrix * jnp.outer(scale, scale) + 1e-14 * jnp.eye(len(scale)))

    def solve(b: Array) -> Array:
        column = scale.reshape(-1, *[1] * (b.ndim - 1))
        return column * cho_solve((factor, True), column * b)

    return solve


def _longest_step(values: Array, changes: Array) -> Array:
    return 1 / jnp.maximum(jnp.max(-changes / values), 1e-12)


def interior_point(
    affine: Callable[[Array], Array],
    curvature: Callable[[Array], Array],
    events: int | Array,
    start: Callable[[Array], Any],
) -> optax.GradientTransformation:
    """``affine(x)`` is the rates followed by the limits. ``update`` takes the gradient of f.

    ``events`` is the n of each rate, or the number of rates if each has n = 1.

    ``curvature(w)`` is the Hessian of f plus the sum of w x row x row over the maps' rows; the rates' part may be
    approximate. ``start(values)`` gives the first slacks and duals.
    """

    def init(x: Array) -> State:
        values = affine(x)
        slack, dual = start(values)
        return State(slack, dual, values - slack, jnp.array(jnp.inf))

    def update(gradient: Array, state: State, x: Array) -> tuple[Array, State]:
        slack, dual, residual, _ = state
        if isinstance(events, int):
            n = jnp.where(jnp.arange(len(slack)) < events, 1.0, 0.0)
        else:
            n = jnp.pad(events, (0, len(slack) - len(events)))
        is_limit = n == 0

        def gap_of(slack: Array, dual: Array) -> Array:
            return jnp.where(is_limit, slack * dual, 0.0).sum()

        weights, forward = dual / slack, jax.linearize(affine, x)[1]
        backward = jax.vjp(affine, x)[1]
        solve = solve_positive(curvature(weights))
        gap = gap_of(slack, dual)

        def direction(target: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
            rhs = backward(target / slack - weights * residual)[0] - gradient
            dx = solve(rhs)
            d_slack = forward(dx) + residual
            d_dual = target / slack - dual - weights * d_slack
            reach = jnp.minimum(_longest_step(slack, d_slack), _longest_step(dual, d_dual))
            step = jnp.minimum(1.0, reach)
            predicted = gap_of(slack + step * d_slack, dual + step * d_dual)
            tau = jnp.clip((predicted / gap) ** 2, 0.02, 1.0) * gap / is_limit.sum()
            corrected = jnp.where(is_limit, tau, n) - step * d_slack * d_dual
            return corrected, (dx, d_slack, d_dual, reach)

        both = jax.lax.scan(direction, n, length=2)[1]
        dx, d_slack, d_dual, reach = (part[1] for part in both)
        step = jnp.minimum(1.0, 0.99 * reach)
        # What the full step would still change in the rates' terms, and what infeasibility is worth.
        left = jnp.where(is_limit, 0.0, n * (d_slack / slack) ** 2).sum()
        left += (dual * jnp.abs(residual)).sum() + (1 - step) * gap
        slack, dual = slack + step * d_slack, dual + step * d_dual
        return step * dx, State(slack, dual, (1 - step) * residual, gap_of(slack, dual) + left)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
