"""The maximum-likelihood fit, and the checks that decide whether it is valid."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.sharding import to_host
from fbjax.basis.expansion import Expansion
from fbjax.inference.fitting import convex
from fbjax.inference.fitting.descent import Minimum, inverse_hessian, minimize_lbfgs
from fbjax.inference.fitting.profile import ConvexProfile
from fbjax.inference.likelihood.impossible_bins import bin_name
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.likelihood import (
    Likelihood,
    ParametricLikelihood,
    few_bins_notes,
    interpolation_problems,
    left_out_notes,
    measurements,
    require_likelihood,
)
from fbjax.inference.parameters import ParameterSet
from fbjax.inference.results.below_threshold import unseen
from fbjax.inference.results.fits import Fit, ParametricFit
from fbjax.inference.results.halo_draws import HaloDraws
from fbjax.inference.results.operator_findings import coupling_notes, signal_findings
from fbjax.inference.results.summary import verdict

MAX_NEGATIVE_MASS = 0.02
_NEGLIGIBLE = 0.1  # events


@stages.staged("Fitting")
def fit(likelihood: Likelihood | ParametricLikelihood, smoothness: float = 0.0, *, progress: bool = False) -> Any:
    """Maximise a likelihood: a `Fit` for a `Likelihood`, subject to g >= 0, and a `ParametricFit` for the other kind.

    ``smoothness`` subtracts that multiple of the integral of (Laplacian of g)^2, in units of the lowest mode's, from
    the log-likelihood. Values from 0.1 to 1 tame the noise of a few hundred modes.

    ``progress`` shows what is being done.

    Example:
        >>> import jax, fbjax as fb
        >>> halo, wimp = fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
        >>> experiment = fb.Experiment("F19", exposure=25.0, energy_range=(3.0, 150.0))
        >>> data = [(experiment, fb.simulate(jax.random.key(0), halo, wimp, experiment, n=300))]
        >>> likelihood = fb.Likelihood(fb.Basis(544.0, x_max=7.0, edge=True), wimp, data)
        >>> best = fb.fit(likelihood, smoothness=0.3)
        >>> best.valid, best.coefficients.shape
        (True, (33,))
    """
    smoothness = float(_checks.non_negative(smoothness, "smoothness", shape=()))
    require_fittable(likelihood)
    if isinstance(likelihood, Likelihood):
        return _fit_expansion(likelihood, smoothness)
    if smoothness:
        raise ValueError(f"smoothness applies to an expansion, not to a parametric halo; got {smoothness}")
    return _fit_parameters(likelihood)


def require_fittable(likelihood: Any) -> None:
    """Refuse what `fit` can tell to be wrong without fitting."""
    require_likelihood(likelihood, "fit")
    if isinstance(likelihood, Likelihood):
        modes = likelihood.basis.size
        size = 8.0 * modes * (8 * modes + 3 * min(likelihood.intensity.rows, max(32768, 16 * modes)))
        _checks.require_memory(size, f"a fit of {modes:,} modes", "use a smaller basis")


@partial(quick_jit, once=True)
def _natural(parameters: ParameterSet, u: Array) -> tuple[Array, Array]:
    """The parameters' values as a vector, and their derivatives by u."""
    return jax.jvp(lambda u: parameters.flatten(parameters.constrain(u)[0]), (u,), (jnp.ones_like(u),))


def _judge_minimum(parameters: ParameterSet, minimum: Minimum, tolerance: float) -> tuple[list[str], list[str]]:
    problems, notes, labels = [], [], np.array(parameters.labels)
    if not len(labels):
        return [], []
    if not minimum.gap < tolerance:
        problems.append(f"The search over {', '.join(labels)} found no maximum: start from other values.")
    bounded = np.repeat([any(spec.bounded) for spec in parameters.specs], [value.size for value in parameters.start])
    # On a bound the transform flattens the objective, and its curvature falls to the size of what is left to gain.
    at_bound = bounded & (np.abs(minimum.point) > 4) & (np.abs(np.diag(minimum.hessian)) < 10 * tolerance)
    if at_bound.any():
        notes.append(f"On a bound, where the error means little: {', '.join(labels[at_bound])}.")
    if (flat := inverse_hessian(minimum)[1] & ~at_bound).any():
        problems.append(f"The events do not determine {', '.join(labels[flat])}: fix or constrain one of these.")
    return problems, notes


def _verdict(
    likelihood: Any, problems: list[str], notes: list[str], coefficients: np.ndarray | None, values: dict[str, Any]
) -> tuple[bool, str]:
    """With what any fit must add about its WIMP and its events."""
    best = jax.tree.map(lambda x: np.asarray(x)[None], (coefficients, values))
    doubts, remarks = signal_findings(likelihood.intensity, best[1])
    remarks += coupling_notes(likelihood.intensity, *best) + left_out_notes(likelihood)
    return verdict(problems + doubts, notes + remarks, "The fit converged.")


@quick_jit
@jax.value_and_grad
def _parametric_objective(u: Array, intensity: Intensity) -> Array:
    return -intensity.log_prob(None, intensity.parameters.constrain(u)[0])


def _fit_parameters(likelihood: ParametricLikelihood) -> ParametricFit:
    intensity, parameters = likelihood.intensity, likelihood.intensity.parameters

    def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _parametric_objective(u, intensity)
        return float(value), np.asarray(gradient)

    minimum = minimize_lbfgs(objective, np.asarray(parameters.unconstrain(parameters.nominal())), 1e-4, 1e-2)
    problems, notes = _judge_minimum(parameters, minimum, 1e-3)
    vector, slopes = map(np.asarray, _natural(parameters, minimum.point))
    covariance, value = inverse_hessian(minimum)[0] * np.outer(slopes, slopes), -objective(minimum.point)[0]
    if not np.isfinite(value):
        problems = [_impossible(likelihood)]
    return ParametricFit(
        *_verdict(likelihood, problems, notes, None, parameters.unflatten(vector)),
        parameters.unflatten(vector),
        parameters.unflatten(np.sqrt(np.diag(covariance))),
        covariance,
        value,
        minimum.steps,
    )


def _by_experiment(likelihood: Any, rates: np.ndarray) -> list[np.ndarray]:
    return np.split(rates, np.cumsum([term.given.sum() for term in likelihood.intensity.terms[:-1]]))


def _impossible(likelihood: ParametricLikelihood) -> str:
    terms, every = likelihood.intensity.terms, _by_experiment(likelihood, likelihood.rates())
    at_events = np.concatenate([np.zeros(0), *(own for term, own in zip(terms, every, strict=True) if not term.binned)])
    bad = np.flatnonzero(~(at_events > 0))
    which = f"{len(bad)} event(s), the first number {bad[0]} of those in range, have" if len(bad) else "An event has"
    for term, rates, (experiment, counts) in zip(terms, every, likelihood.data, strict=True):
        if term.binned and (rows := np.flatnonzero(~(rates > 0) & to_host(term.real)[: len(rates)])).size:
            which = f"There are events in {bin_name(experiment, counts, rows[0])} which has"
    return f"{which} no positive rate at the starting values: start from a heavier WIMP, or add a background."


def _judge_solution(likelihood: Likelihood, solution: convex.ConvexSolution, smoothness: float) -> list[str]:
    events, modes = likelihood.event_count, likelihood.basis.size
    if not events:
        return ["There are no events, so the best amplitude is zero and the halo has no shape: set a limit instead."]
    if not solution.gap <= 10 * convex.TOLERANCE:
        return [
            f"The fit did not converge in {int(solution.steps)} steps. No halo of this basis may give every event a "
            "positive rate: try edge=True, a heavier WIMP or a background."
        ]
    if solution.ridge > 0.1:
        return ["The likelihood has no maximum: g grows without limit where no event can be seen. Use fb.sample."]
    if smoothness or min(events, numbers := measurements(likelihood)) >= modes:
        return []
    binned = [term.binned for term in likelihood.intensity.terms]
    data = f"{events} events" if events <= numbers else f"{numbers} bin(s)" + " and events" * (not all(binned))
    return [f"{data} cannot determine {modes} modes: use a smaller basis, a smoothness, or fb.sample."]


def _bin_notes(
    likelihood: Likelihood, coefficients: np.ndarray, values: dict[str, Any], smoothness: float
) -> list[str]:
    if not likelihood.intensity.binned:
        return []
    notes = few_bins_notes(likelihood, "set by the smoothness") if smoothness else []
    pairs = zip(
        likelihood.intensity.terms, _by_experiment(likelihood, likelihood.rates(coefficients, values)), strict=True
    )
    if (deficit := -sum(np.minimum(rates, 0).sum() for term, rates in pairs if term.binned)) > _NEGLIGIBLE:
        notes.append(f"The series rings below zero in empty bins, by {deficit:.2g} events in all.")
    return notes


def _fit_expansion(likelihood: Likelihood, smoothness: float) -> Fit:
    basis, intensity = likelihood.basis, likelihood.intensity
    profile = ConvexProfile(intensity, smoothness)
    minimum = minimize_lbfgs(profile.objective, profile.start, 1e-2, 0.5)
    solution, vector, covariance, unmeasured = profile.summarize(minimum)
    problems = _judge_solution(likelihood, solution, smoothness)
    more, notes = _judge_minimum(profile.outer, minimum, 5e-2)
    coefficients, values = vector[: basis.size], intensity.parameters.unflatten(vector[basis.size :])
    amplitude = float(basis.integrals @ coefficients)
    # By the chain rule, from amplitude x coefficients to the two apart.
    unit = coefficients / amplitude if amplitude > 0 else basis.integrals / (basis.integrals @ basis.integrals)
    jacobian = (np.eye(basis.size) - np.outer(unit, basis.integrals)) / (amplitude if amplitude > 0 else 1.0)
    block, expansion = covariance[: basis.size, : basis.size], Expansion(basis, unit)
    negative = float(expansion.negative_mass())
    speed, fraction = unseen(
        HaloDraws(basis, unit[None]), intensity.model, {name: x[None] for name, x in values.items()}
    )
    if not problems:
        problems += more + interpolation_problems(intensity, [(coefficients, values)])
        if not (amplitude > 0 and negative < MAX_NEGATIVE_MASS):
            problems.append(f"g has a negative mass of {negative:.2g} between the nodes: add a smoothness.")
        if not np.isfinite(covariance).all():
            problems.append("The covariance is singular: a background or component may have no event that it explains.")
    notes += _bin_notes(likelihood, coefficients, values, smoothness)
    if unmeasured > 0.5:
        notes.append(
            f"About {unmeasured:.0f} combinations of modes are held by g >= 0 alone; their errors are not real."
        )
    return Fit(
        *_verdict(likelihood, problems, notes, coefficients, values),
        parameters=values,
        parameter_errors=intensity.parameters.unflatten(np.sqrt(np.abs(np.diag(covariance)[basis.size :]))),
        covariance=jacobian @ block @ jacobian.T,
        log_likelihood=float(likelihood.log_prob(coefficients, values)),
        steps=profile.steps,
        expansion=expansion,
        amplitude=amplitude,
        amplitude_error=float(np.sqrt(abs(basis.integrals @ block @ basis.integrals))),
        negative_mass=negative,
        active_constraints=int(solution.active),
        smoothness=smoothness,
        unseen_speed=float(speed[0]),
        unseen_fraction=float(fraction[0]),
    )
