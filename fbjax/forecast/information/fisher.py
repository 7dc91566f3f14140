"""The Fisher information of experiments: the integral of (d rate / d a)(d rate / d b) / rate, times the exposure."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress as stages
from fbjax._numerics.compiling import quick_filter_jit
from fbjax.basis.distribution import Halo
from fbjax.basis.expansion import Basis, Expansion
from fbjax.experiment.detector.counts import Cells
from fbjax.experiment.detector.detector import unnamed
from fbjax.experiment.experiment import Experiment
from fbjax.experiment.quadrature.by_azimuth import BLOCK
from fbjax.experiment.rates.signal_notes import signal_notes
from fbjax.forecast.information.information import Information
from fbjax.forecast.information.integral import integrate
from fbjax.forecast.profile.hypothesis import Parameters, Problem, hypothesis, specifications
from fbjax.forecast.profile.layout import Quadrature
from fbjax.forecast.profile.objective import (
    ROUNDING,
    Dataset,
    asimov_data,
    least_rate,
    linearize,
    require_positive,
    templates,
)
from fbjax.inference.dependence import changes
from fbjax.recoil.kinematics import v_min
from fbjax.recoil.wimp import Wimp

_UNRESOLVED = 1e-2  # the share of an information that may come from rates too small to be told from zero


@stages.staged("Computing the information")
def fisher(
    halo: Halo,
    wimp: Wimp,
    experiments: Sequence[Experiment],
    parameters: Parameters = None,
    *,
    basis: Basis | None = None,
    nuisances: Parameters = None,
    progress: bool = False,
    **quadrature: Any,
) -> Information:
    """The information that ``experiments`` will have if ``halo`` and ``wimp`` are the truth.

    It is differentiable in every number of the three, and passes through `jax.jit` and `jax.vmap`.

    Args:
        halo: the truth. Its rate must not be negative, as that of a truncated series may be.
        parameters: names such as "wimp.mass", "halo.fractions[0]" or "experiments[0].response.head_tail", or a
            mapping from names to `Free`, whose ``sigma`` is added as a prior. A coupling of zero that interferes
            with no other is unconstrained, since the rate has no slope in it: ask for a limit instead.
        basis: puts its P coefficients first. With no ``parameters``, an `Expansion`'s own basis is the default.
        nuisances: like ``parameters``, but marginalised. Free and constrained backgrounds join them unasked.
        quadrature: ``energies`` and ``degree`` refine the integral; ``species=True`` tags events by element.
            ``bins`` forecasts binned data: for each experiment a `Counts`, of which only the edges are read, or None.
        progress: whether to show what is being done.

    Example:
        >>> import fbjax as fb
        >>> experiment = fb.Experiment("F19", exposure=150.0, energy_range=(3.0, 150.0))
        >>> information = fb.fisher(fb.StandardHalo(), fb.Wimp(50.0, 1e-45), [experiment], ["wimp.sigma_si"])
        >>> print(f"{information.expected_count:.0f} events: {information.errors['wimp.sigma_si']:.1e} cm^2")
        1913 events: 2.3e-47 cm^2
    """
    model, wanted = hypothesis(halo, wimp, experiments), specifications(parameters)
    if basis is None and not wanted:
        if not isinstance(halo, Expansion):
            raise ValueError("say what the information is on: give basis=, or parameters such as ['wimp.mass']")
        basis = halo.basis
    others = {name: spec for name, spec in specifications(nuisances).items() if name not in wanted}
    problem = Problem(model, wanted | others, fitted=False)
    size = sum(value.size for value in problem.parameters.start[: len(wanted)])
    rule = Quadrature.resolving(halo.order, quadrature, model.experiments)
    if basis is not None:
        _check_basis(basis, problem)
        order = max(halo.order, int(3 * basis.x_max))
        rule = Quadrature.resolving(order, quadrature, model.experiments, 2 * basis.l_max + 10)
        size += basis.size
    information, least = _fisher(unnamed(problem), basis, size, rule)
    notes = tuple(signal_notes(wimp, model.experiments))
    information = dataclasses.replace(information, problem=problem, notes=notes)  # a result file keeps the names
    require_positive(least)
    if _checks.is_concrete(information) and not information.valid:
        _checks.warn(information.message)
    return information


def _check_basis(basis: Basis, problem: Problem) -> None:
    _checks.instance(basis, "basis", Basis)
    if repeated := [name for name in problem.parameters.names if name.startswith("halo")]:
        raise ValueError(f"{repeated[0]} and the coefficients of a basis describe the same halo: ask for one of them")
    basis.require_covers(problem.model.halo.v_esc)
    epochs = max(1 if each.run is None else len(each.run.few_epochs.weights) for each in problem.model.experiments)
    size = 8 * (6 * epochs * basis.size**2 + 4 * BLOCK)
    _checks.require_memory(size, "this information matrix", "use a smaller basis")


@quick_filter_jit
def _fisher(problem: Problem, basis: Basis | None, size: int, quadrature: Quadrature) -> tuple[Information, Array]:
    # The modes may reach further than the truth, and the rule has to follow them.
    reach = None if basis is None else Expansion(basis, np.zeros(basis.size))
    data = asimov_data(problem, quadrature, extent=reach)
    assert data.truth is not None and data.volumes is not None
    rates, count, slopes = data.truth, data.volumes @ data.truth, _slopes(problem, basis, data)
    ends = np.cumsum([np.prod(rows.shape) for rows in data.rows])[:-1]
    columns = [jnp.split(column, ends) for column in (data.volumes, rates, slopes)]
    offset = 0 if basis is None else basis.size
    joint = jnp.diag(jnp.pad(problem.precisions, (offset, 0)))
    unresolved, endpoint = jnp.zeros(len(joint)), jnp.zeros(len(problem.labels), bool)
    for index, (rows, *nodes) in enumerate(zip(data.rows, *columns, strict=True)):
        with jax.default_matmul_precision("highest"):
            matrix, doubtful = integrate(problem.model.experiments[index], problem.model.wimp, basis, rows, nodes)
        joint, unresolved = joint + matrix, unresolved + doubtful
        if not isinstance(rows, Cells):
            endpoint |= _moves_sharp_endpoint(problem, index, *nodes[:2])
    diverges = (unresolved > _UNRESOLVED * jnp.diag(joint)) | jnp.pad(endpoint, (offset, 0))
    least = least_rate(data)
    return Information((joint + joint.T) / 2, problem, basis, count, diverges, least < -ROUNDING, size), least


def _slopes(problem: Problem, basis: Basis | None, data: Dataset) -> Array:
    """(M, n) the rates' derivatives in the named parameters.

    With a basis they are those of the series, which is what a fit would vary. The truth's own would let a parameter
    that the coefficients mimic exactly, such as the cross section, be measured from the error of truncation.
    """
    if not problem.labels:
        return jnp.zeros((len(data.weights), 0))
    if basis is not None and any(changes(name, "halo") for name in problem.labels):
        problem = eqx.tree_at(lambda old: old.model.halo, problem, basis.project(problem.model.halo))
        data = eqx.tree_at(lambda old: old.templates, data, templates(problem, data.rows, counts=False))
    return linearize(problem, data, problem.nominal)[1][0]


def _moves_sharp_endpoint(problem: Problem, index: int, volumes: Array, rates: Array) -> Array:
    """(n,) whether a parameter moves an edge at which the rate falls linearly to zero.

    There the integrand goes as one over the distance to the edge, and no quadrature shows its logarithm diverging.
    Any smearing, or any sum over directions, softens the edge enough.
    """
    experiment = problem.model.experiments[index]
    if not experiment.response.sharp or experiment.kind not in ("vector", "axis") or not problem.shape_names:
        return jnp.zeros(len(problem.labels), bool)

    def margins(values: Array) -> Array:
        model = problem.at(values)
        moved = model.experiments[index]
        needed = v_min(model.wimp, moved.target, moved.response.true_energy(moved.target, moved.energy_range[1]))
        return jnp.concatenate([model.halo.v_esc - needed, moved.lab_velocity()])

    moves = jnp.any(jax.jacfwd(margins)(jax.lax.stop_gradient(problem.nominal)) != 0, axis=0)
    return moves & jnp.any((volumes > 0) & (rates == 0)) & jnp.any(rates > 0)
