"""The profile likelihood of the non-linear parameters: for each of their values, the convex fit of all else."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax.inference.fitting import convex
from fbjax.inference.fitting.descent import Minimum, inverse_hessian
from fbjax.inference.likelihood.affine import AffineRates
from fbjax.inference.likelihood.assembly import freeze
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.matrices import sum_of_logs
from fbjax.inference.parameters import ParameterSet


@quick_jit
@jax.value_and_grad
def _envelope(
    u: Array, outer: ParameterSet, intensity: Intensity, inner: tuple, smoothness: float, pressure: Array | None
) -> Array:
    """The profile's gradient is the Lagrangian's at fixed inner values. Only the limits on empty bins depend on u."""
    coefficients, values = inner[0], inner[1] | outer.constrain(u)[0]
    stiffness = convex.smooth_start(intensity, values, jnp.asarray(smoothness))[1]
    penalty = 0.5 * (stiffness.sum(0) * coefficients**2).sum()
    if pressure is None:
        return penalty - intensity.log_prob(coefficients, values)
    rates, count = intensity.linear(coefficients, values)
    logs = sum_of_logs(jnp.where(intensity.real, rates, 1.0), intensity.events)
    limits = (pressure * convex.with_allowance(intensity, rates)).sum()
    return penalty - (logs - count + intensity.parameters.log_constraint(values)) - limits


class ConvexProfile:
    def __init__(self, intensity: Intensity, smoothness: float):
        self.intensity, self.smoothness, self.steps = intensity, smoothness, 0
        self.outer = intensity.parameters.only(intensity.nonlinear, intensity.model)
        self.start = np.asarray(self.outer.unconstrain(self.outer.nominal())) if self.outer.size else np.zeros(0)
        self._solved: dict[bytes, tuple[convex.ConvexSolution, tuple]] = {}

    def _values(self, u: np.ndarray) -> dict[str, Array]:
        return self.outer.constrain(jnp.asarray(u))[0] if len(u) else {}

    def _problem(self, u: np.ndarray) -> convex.ConvexProblem:
        return convex.pose(AffineRates(freeze(self.intensity, self._values(u))), self.smoothness)

    def _solve(self, u: np.ndarray) -> tuple[convex.ConvexSolution, tuple]:
        """The solution, and its coefficients and scale parameters."""
        if u.tobytes() not in self._solved:
            problem = self._problem(u)
            solution = jax.device_get(convex.solve(problem))
            self._solved[u.tobytes()] = solution, problem.affine.split(solution.x)
            self.steps += int(solution.steps)
        return self._solved[u.tobytes()]

    def objective(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        solution, inner = self._solve(u)
        if not solution.gap <= 10 * convex.TOLERANCE:
            return np.inf, np.zeros_like(u)
        if not len(u):
            return 0.0, u
        value, gradient = _envelope(u, self.outer, self.intensity, inner, self.smoothness, solution.pressure)
        return float(value), np.asarray(gradient)

    def _vector(self, u: np.ndarray) -> np.ndarray:
        """The coefficients, then all the parameters in the likelihood's order."""
        coefficients, values = self._solve(u)[1]
        values = values | self._values(u)
        return np.concatenate([coefficients, *(np.ravel(values[name]) for name in self.intensity.parameters.names)])

    def summarize(self, minimum: Minimum) -> tuple[convex.ConvexSolution, np.ndarray, np.ndarray, float]:
        """The solution, `_vector` and its covariance, and the number of directions that only the ridge holds."""
        u, parameters = minimum.point, self.intensity.parameters
        solution, vector = self._solve(u)[0], self._vector(u)
        conditional, unmeasured = convex.conditional_covariance(self._problem(u), solution.x)
        linear = np.repeat([n not in self.outer.names for n in parameters.names], [x.size for x in parameters.start])
        inner = np.flatnonzero(np.concatenate([np.ones(len(vector) - parameters.size), linear]))
        covariance = np.zeros((len(vector), len(vector)))
        covariance[np.ix_(inner, inner)] = conditional
        if len(u):  # the law of total variance
            steps = np.diag(minimum.probes)
            slopes = np.array([(self._vector(u + h) - self._vector(u - h)) / (2 * h.sum()) for h in steps])
            covariance += slopes.T @ inverse_hessian(minimum)[0] @ slopes
        return solution, vector, covariance, float(unmeasured)
