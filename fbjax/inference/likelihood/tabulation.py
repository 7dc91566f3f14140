"""Interpolating a part's columns in the free parameters that reshape them."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics import progress
from fbjax._numerics.compiling import brief_jit, outermost
from fbjax._numerics.sharding import split_columns, to_host
from fbjax.basis.expansion import Basis
from fbjax.experiment.detector.curves import PerEvent
from fbjax.experiment.detector.detector import Detector, top_speed
from fbjax.experiment.detector.response import FINEST, Response
from fbjax.inference import dependence
from fbjax.inference.likelihood.coupling_axis import CouplingAxis, coupling_axis
from fbjax.inference.likelihood.matrices import Axis, Dense, MediatorAxis
from fbjax.inference.parameters import Model, ParameterSet
from fbjax.recoil.kinematics import momentum
from fbjax.recoil.target import Target

MOST_NODES = 64
_SPARE = 8  # terms in the mass, beyond those that follow the fastest mode
_WIDTH_ERROR = 3e-5
_BANDWIDTH = math.sqrt(-2 * math.log(_WIDTH_ERROR))  # where a unit Gaussian's Fourier transform falls to that error
_SPARE_SCALE = 4  # terms in the quenching's scale, beyond those that follow that frequency
_MOMENTUM_MARGIN = 1.5  # by which a recoil's q may lie beyond those of the energy range

Axes = tuple[Axis | CouplingAxis, ...]


def _axis(name: str, parameters: ParameterSet, wimp: Any, experiment: Detector, basis: Basis | None) -> Axis | None:
    spec, manner = parameters.by_name[name], dependence.manner(name)
    if manner is None or not all(spec.bounded) or parameters.nominal()[name].ndim:
        return None
    bounds = np.array([float(spec.low), float(spec.high)])
    if manner == "mediator":
        return _mediator_axis(bounds, float(wimp.operators.reference), experiment)
    if manner != "linear" and not bounds[0] > 0:
        return None
    nucleus = np.asarray(experiment.target.masses).max() if manner == "mass" else None
    axis = Axis(bounds, nucleus, name, manner == "width", 2)
    low, high = axis.variable(bounds, np)
    terms = 2
    if manner == "mass":
        assert basis is not None
        terms = int(basis.x_max * (1 + top_speed(experiment) / float(basis.v_esc)) * (high - low) / 2) + _SPARE
    elif manner == "width":  # a Gaussian is analytic in the log of its width, up to an imaginary part of pi / 4
        terms = 2 + math.ceil(-math.log(_WIDTH_ERROR) / math.asinh(np.pi / 2 / (high - low)))
    elif manner == "scale":
        if not experiment.response.smears_energy:  # the rate has a kink wherever an endpoint passes an event
            return None
        terms = _SPARE_SCALE + math.ceil(_BANDWIDTH * (high - low) / 2 / _finest_width(parameters, experiment, bounds))
    margin = 1e-3 * (high - low)  # keeps the bounds away from where the cardinals' derivatives lose digits
    return jax.device_put(dataclasses.replace(axis, ends=np.array([low - margin, high + margin]), terms=terms))


def _mediator_axis(bounds: np.ndarray, reference: float, experiment: Detector) -> Axis | None:
    ends = np.asarray(_momenta(experiment.response, experiment.target, experiment.energy_range))
    momenta = np.array([ends.min() / _MOMENTUM_MARGIN, ends.max() * _MOMENTUM_MARGIN, reference]) ** 2
    axis = MediatorAxis(bounds, None, dependence.MEDIATOR_MASS, False, 2, momenta)
    low, high = axis.variable(bounds, np)
    if not (bounds[0] >= 0 and low < high):
        return None
    # Between the bounds a column may fall by a factor exp(high - low), and its smaller end must be as accurate.
    terms = 2 + math.ceil((high - low - math.log(_WIDTH_ERROR)) / math.asinh(2 * np.pi / (high - low)))
    margin = 0.1 * (high - low) / terms**2  # less than the gap to the outermost node, whose mass must be real
    return jax.device_put(dataclasses.replace(axis, ends=np.array([low - margin, high + margin]), terms=terms))


@brief_jit
def _momenta(response: Response, target: Target, measured: Array) -> Array:
    return momentum(target, response.true_energy(target, measured[:, None]))


def _finest_width(parameters: ParameterSet, experiment: Detector, scales: np.ndarray) -> float:
    """The least width in log E' of the energy resolution, over the energy range and the bounds of the parameters.

    The quenching's scale moves each recoil along log E', so a rate varies with it no faster than that Gaussian.
    """
    response = experiment.response
    if isinstance(response.energy_resolution, PerEvent):
        width = float(np.min(response.energy_resolution.values))
    else:
        low, high = np.asarray(experiment.energy_range)
        measured = np.geomspace(max(low, 1e-3 * high), high, 64)[:, None]
        with jax.ensure_compile_time_eval():
            width = min(float(_least_width(response, experiment.target, measured, scale)) for scale in scales)
    for name, start in parameters.nominal().items():
        if ".energy_resolution" in name:
            width *= max(float(parameters.by_name[name].low), 0.0) / max(np.max(np.asarray(start)), FINEST)
    return max(width / (1 + 2 * width), FINEST)  # in the logarithm, a Gaussian is steeper above its mean


@brief_jit
def _least_width(response: Response, target: Target, measured: Array, scale: Array) -> Array:
    response = eqx.tree_at(lambda old: old.quenching_scale, response, scale)
    return response.width_at(target, response.true_energy(target, measured)).min()


def axes_for(
    names: list[str], parameters: ParameterSet, wimp: Any, experiment: Detector, basis: Basis | None
) -> Axes | None:
    """One for all the couplings, and one for each other parameter.

    None unless each of the others has bounds and a known manner, and their nodes are few.
    """
    if names and not _checks.is_concrete(parameters, experiment, basis):
        return None
    if any(name.startswith("wimp.operators") for name in names) and not outermost():
        return None
    others = [name for name in names if not dependence.is_coupling(name, wimp)]
    axes: Any = tuple(_axis(name, parameters, wimp, experiment, basis) for name in others)
    if any(axis is None for axis in axes) or node_count(axes) > MOST_NODES:
        return None
    couplings = coupling_axis(names, wimp, experiment)
    return axes if couplings is None else (*axes, couplings)


def node_count(axes: Axes) -> int:
    return math.prod(axis.terms for axis in axes)


def tabulated(build: Callable[[Model], Dense], model: Model, axes: Axes, mesh: Any) -> Dense:
    """``build`` at every node of the axes."""
    if not axes:
        return build(model)
    nodes = list(itertools.product(*(axis.settings(model) for axis in axes)))
    names = ", ".join(axis.name if isinstance(axis, Axis) else "the couplings" for axis in axes)
    matrices, counts = None, []
    for k, settings in enumerate(progress.counted(nodes, f"Tabulating in {names}")):
        node = to_host(build(model.with_values({name: x for values, _ in settings for name, x in values.items()})))
        factor = math.prod(float(factor) for _, factor in settings)
        matrix = node.blocks[0] if len(node.blocks) == 1 else np.concatenate(node.blocks, axis=1)
        matrices = np.empty((len(nodes), *matrix.shape), matrix.dtype) if matrices is None else matrices
        np.divide(matrix, factor, out=matrices[k])
        counts.append(node.counts / factor)
    assert matrices is not None
    whole = split_columns(matrices.reshape(-1, matrices.shape[-1]), mesh)
    return Dense((whole,), jax.device_put(np.concatenate(counts)), axes)
