"""What fits and samplers return."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax import _checks
from fbjax.basis.expansion import Basis, Expansion
from fbjax.inference.results.summary import Result, elements, with_error


def _unseen_row(speed: Any, text: str) -> dict[str, str]:
    return {"unseen part of g": f"{text} of the mass, slower than {np.median(speed):.0f} km/s in the lab"}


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

    ``expansion`` has unit norm, and ``amplitude`` multiplies the WIMP's density x cross section. ``covariance`` (P, P)
    is that of the unit-norm coefficients, from the Hessian. It ignores the constraints, so it is only ``approximate``
    when ``active_constraints`` nodes hold g at zero. ``negative_mass`` is what is left between the nodes.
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
            **_unseen_row(self.unseen_speed, f"{self.unseen_fraction:.1%}"),
        }


def tails(level: float) -> list[float]:
    level = float(_checks.level(level, "level"))
    return [(1 - level) / 2, (1 + level) / 2]


@jax.jit
def speed_matrix(basis: Basis, speed: Array) -> Array:
    """(..., P): times coefficients, the speed distribution at speeds (...)."""
    return jax.jacfwd(lambda c: Expansion(basis, c).speed_distribution(speed))(jnp.zeros(basis.size))


def speed_band(basis: Basis, coefficients: np.ndarray, speed: ArrayLike, level: float) -> np.ndarray:
    matrix = np.asarray(speed_matrix(basis, _checks.non_negative(speed, "speed", "km/s")))
    draws = np.tensordot(coefficients.reshape(-1, basis.size), matrix, (-1, -1))
    return np.quantile(draws, np.insert(tails(level), 1, 0.5), axis=0)


def _interval_text(draws: Any, form: str = ".4g") -> str:
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return f"{median:{form}} (90%: {low:{form}} to {high:{form}})"


class ParametricPosterior(Result):
    """Draws of a `ParametricLikelihood`'s parameters. Every array of draws has leading axes (chain, draw).

    ``r_hat`` and ``ess`` are the rank-normalised split R-hat and the bulk effective sample size of each quantity.
    ``ess_tail`` is the effective sample size of the ends of its 90% interval; a file of format 1 has none.
    ``prior_share`` is the width of a parameter's 90% interval over its prior's: near 1, it rests on the prior.
    ``stats`` has the sampler's statistics under ArviZ's names, and ``key`` the data of the random key.
    """

    parameters: dict[str, np.ndarray]
    prior_share: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    stats: dict[str, np.ndarray]
    r_hat: dict[str, np.ndarray]
    ess: dict[str, np.ndarray]
    key: np.ndarray
    warmup: int
    ess_tail: dict[str, np.ndarray] = eqx.field(default_factory=dict, kw_only=True)

    @property
    def divergences(self) -> int:
        """How many kept draws diverged."""
        return int(np.sum(self.stats["diverging"]))

    @property
    def max_r_hat(self) -> float:
        """The worst of ``r_hat``."""
        return float(max((np.max(values) for values in self.r_hat.values()), default=np.nan))

    @property
    def min_ess(self) -> float:
        """The least of ``ess``."""
        return float(min((np.min(values) for values in self.ess.values()), default=np.nan))

    @property
    def min_ess_tail(self) -> float:
        """The least of ``ess_tail``."""
        return float(min((np.min(values) for values in self.ess_tail.values()), default=np.nan))

    def interval(self, name: str, level: float = 0.9) -> np.ndarray:
        """The central credible interval at ``level``, (2, ...), in the quantity's own unit.

        ``name`` is that of a parameter, or of an attribute such as ``"amplitude"``.
        """
        if name not in self.parameters and name not in self.r_hat:
            raise ValueError(f"no draws of {name!r}; there are {list(self.r_hat)}")
        draws = self.parameters[name] if name in self.parameters else getattr(self, name)
        return np.quantile(draws, tails(level), axis=(0, 1))

    def rows(self) -> dict[str, str]:
        shares = {name: f", {share:.0%} of the prior's width" for name, share in elements(self.prior_share).items()}
        rows = {name: _interval_text(x) + shares.get(name, "") for name, x in elements(self.parameters, 2).items()}
        chains, draws = self.log_likelihood.shape
        checks = [f"{chains} x {draws} draws", f"R-hat <= {self.max_r_hat:.3f}", f"bulk ESS >= {self.min_ess:.0f}"]
        if self.ess_tail:
            checks.append(f"tail ESS >= {self.min_ess_tail:.0f}")
        checks.append(f"{self.divergences} divergences")
        if "reached_max_treedepth" in self.stats:
            checks.append(f"{np.sum(self.stats['reached_max_treedepth'])} trees at the depth limit")
        return rows | {"chains": ", ".join(checks)}


class Posterior(ParametricPosterior):
    """Draws of the halo. ``coefficients`` (chain, draw, P) have unit norm, and ``expansion`` is their mean.

    ``amplitude`` multiplies the WIMP's density x cross section. ``parameters`` includes the prior's learned
    ``"prior.fluctuation"`` and ``"prior.smoothness"``. ``unseen_fraction`` of each draw's mass is slower in the lab
    than ``unseen_speed``, where no recoil passes a threshold: that part of g, and of the amplitude, is the prior's.
    That speed is in km/s, and both are (chain, draw).
    """

    expansion: Expansion
    coefficients: np.ndarray
    amplitudes: np.ndarray
    negative_mass: float
    unseen_speed: np.ndarray
    unseen_fraction: np.ndarray
    prior: Any

    @property
    def amplitude(self) -> float:
        """The posterior mean of ``amplitudes`` (chain, draw)."""
        return float(np.mean(self.amplitudes))

    def interval(self, name: str, level: float = 0.9) -> np.ndarray:
        return super().interval("amplitudes" if name == "amplitude" else name, level)

    def speed_band(self, speed: ArrayLike, level: float = 0.9) -> np.ndarray:
        """The Galactic-frame speed distribution, in (km/s)^-1, at each ``speed`` (...) in km/s.

        The result, (3, ...), is the low end, median and high end of the central interval at ``level``.
        """
        return speed_band(self.expansion.basis, self.coefficients, speed, level)

    def rows(self) -> dict[str, str]:
        unseen = _interval_text(self.unseen_fraction, ".1%")
        return {
            "halo": f"{self.coefficients.shape[-1]} modes, {type(self.prior).__name__}",
            "amplitude": _interval_text(self.amplitudes),
            **super().rows(),
            "negative mass": f"{self.negative_mass:.1e} in a typical draw",
            **_unseen_row(self.unseen_speed, unseen),
        }
