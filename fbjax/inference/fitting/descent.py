"""Minimising over a few non-linear parameters, with optax's L-BFGS in coordinates whitened by the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)
_direction = jax.jit(_LBFGS.update)


class Minimum(NamedTuple):
    point: np.ndarray
    hessian: np.ndarray
    probes: np.ndarray  # the steps with which the Hessian was taken
    gap: float  # the estimated distance of the value from its minimum; infinite if this is no minimum
    steps: int


def _hessian(objective: Objective, point: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """By differences of the gradient, one-sided where the other side is impossible."""
    rows = []
    for step in np.diag(probes):
        probed = [(sign, *objective(point + sign * step)) for sign in (1, -1)]
        ends = [(sign, gradient) for sign, value, gradient in probed if np.isfinite(value)]
        ends += [(0, objective(point)[1])] * (2 - len(ends))
        rows.append((ends[0][1] - ends[1][1]) / ((ends[0][0] - ends[1][0] or 1) * step.sum()))
    return (np.array(rows) + np.array(rows).T) / 2


def _whitening(hessian: np.ndarray) -> tuple[np.ndarray, bool]:
    """W with W^T H W = 1, for H made positive, and whether it was."""
    scale = np.maximum(np.abs(np.diag(hessian)), 1e-12) ** -0.5
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-6)), bool(values.min() > -1e-4)


def _descend(objective: Objective, point: np.ndarray, whiten: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
    z = np.zeros(len(point))
    state, (value, gradient) = _LBFGS.init(z), objective(point)
    for count in range(50):
        direction, state = _direction(whiten.T @ gradient, state, z)
        move = -np.asarray(direction)
        slope = gradient @ whiten @ move
        if not slope < -tolerance * 1e-2:
            return point, count
        # A long step could land where a bounded parameter's transform is flat.
        length = min(1.0, np.min((2 + np.abs(point) / 2) / np.maximum(np.abs(whiten @ move), 1e-300)))
        for _ in range(12):
            trial = objective(point + length * whiten @ move)
            if trial[0] <= value + 1e-4 * length * slope:
                break
            length /= 3
        else:
            return point, count
        z, point, (value, gradient) = z + length * move, point + length * whiten @ move, trial
    return point, 50


def minimize_lbfgs(objective: Objective, point: np.ndarray, tolerance: float, probe: float) -> Minimum:
    """Minimise a function that gives its value and gradient. The Hessian is probed at ``probe`` standard errors."""
    probes, steps = np.full(len(point), 0.1 * probe), 0
    value, gradient = objective(point)
    if not len(point) or not np.isfinite(value):
        return Minimum(point, np.eye(len(point)), probes, 0.0 if np.isfinite(value) else np.inf, 0)
    hessian = _hessian(objective, point, probes)
    for _ in range(8):
        point, count = _descend(objective, point, _whitening(hessian)[0], tolerance)
        probes = probe * np.maximum(np.abs(np.diag(hessian)), 1.0) ** -0.5
        gradient, hessian, steps = objective(point)[1], _hessian(objective, point, probes), steps + count
        whiten, positive = _whitening(hessian)
        gap = 0.5 * float(np.sum((whiten.T @ gradient) ** 2)) if positive else np.inf
        if gap < tolerance:
            break
    return Minimum(point, hessian, probes, gap, steps)


def inverse_hessian(minimum: Minimum) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the point, and which coordinates have a share in a flat direction."""
    whiten = _whitening(minimum.hessian)[0]
    covariance = whiten @ whiten.T
    diagonal = np.abs(np.diag(minimum.hessian))
    return covariance, (diagonal < 1e-10) | (np.diag(covariance) * diagonal > 1e4)
