"""What fits return."""

import numpy as np

from fbjax.basis.expansion import Expansion
from fbjax.inference.results.summary import Result, elements, unseen_row, with_error


class ParametricFit(Result):
    """The maximum of a `ParametricLikelihood`. ``covariance`` is over the parameters' elements, in order."""

    parameters: dict[str, np.ndarray]
    parameter_errors: dict[str, np.ndarray]
    covariance: np.ndarray
    log_likelihood: float
    steps: int

    def rows(self) -> dict[str, str]:
        errors = elements(self.parameter_errors)
        rows = {name: with_error(value, errors[name]) for name, value in elements(self.parameters).items()}
        return rows | {"log-likelihood": f"{self.log_likelihood:.2f}"}


class Fit(ParametricFit):
    """The maximum of a `Likelihood` subject to g >= 0.

    ``expansion`` has unit norm, and ``amplitude`` multiplies the WIMP's density x cross section, or x the square of
    each coupling. ``covariance`` (P, P) is that of the unit-norm coefficients, from the Hessian. It ignores the
    constraints, so it is only ``approximate`` when ``active_constraints`` nodes hold g at zero. ``negative_mass`` is
    what is left between the nodes.
    ``unseen_fraction`` of the mass is slower in the lab than ``unseen_speed``, km/s, and gives no recoil in range.
    """

    expansion: Expansion
    amplitude: float
    amplitude_error: float
    negative_mass: float
    active_constraints: int
    smoothness: float
    unseen_speed: float
    unseen_fraction: float

    @property
    def coefficients(self) -> np.ndarray:
        """Those of the unit-norm expansion, (P,)."""
        return np.asarray(self.expansion.coefficients)

    @property
    def errors(self) -> np.ndarray:
        """The square roots of the covariance's diagonal, (P,)."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @property
    def approximate(self) -> bool:
        """Whether a constraint is active, so that the covariance is only a guide."""
        return self.active_constraints > 0

    def rows(self) -> dict[str, str]:
        first = ", ".join(with_error(*pair) for pair in zip(self.coefficients[:3], self.errors, strict=False))
        held = f"approximate: g is held at zero at {self.active_constraints} nodes"
        return {
            "coefficients": f"{len(self.coefficients)} modes: {first}, ...",
            "amplitude": with_error(self.amplitude, self.amplitude_error),
            **super().rows(),
            "negative mass": f"{self.negative_mass:.1e}",
            "covariance": held if self.approximate else "from the Hessian; no constraint is active",
            **unseen_row(self.unseen_speed, f"{self.unseen_fraction:.1%}"),
        }
