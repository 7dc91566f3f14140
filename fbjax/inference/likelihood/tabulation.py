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
from fbjax._numerics.compiling import brief_jit
from fbjax._numerics.sharding import split_columns, to_host
from fbjax.basis.expansion import Basis
from fbjax.experiment.detector.curves import PerEvent
from fbjax.experiment.detector.detector import Detector, top_speed
from fbjax.experiment.detector.response import FINEST, Response
from fbjax.inference import dependence
from fbjax.inference.likelihood.matrices import Axis, Dense
from fbjax.inference.parameters import Model, ParameterSet
from fbjax.recoil.target import Target

MOST_NODES = 64
_SPARE = 8  # terms in the mass, beyond those that follow the fastest mode
_WIDTH_ERROR = 3e-5
_BANDWIDTH = math.sqrt(-2 * math.log(_WIDTH_ERROR))  # where a unit Gaussian's Fourier transform falls to that error
_SPARE_SCALE = 4  # terms in the quenching's scale, beyond those that follow that frequency


def _axis(name: str, parameters: ParameterSet, experiment: Detector, basis: Basis | None) -> Axis | None:
    spec, manner = parameters.by_name[name], dependence.manner(name)
    if manner is None or not all(spec.bounded) or parameters.nominal()[name].ndim:
        return None
    bounds = np.array([float(spec.low), float(spec.high)])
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
    names: list[str], parameters: ParameterSet, experiment: Detector, basis: Basis | None
) -> tuple[Axis, ...] | None:
    """One for each of the parameters; None unless each has bounds and a known manner, and the nodes are few."""
    if names and not _checks.is_concrete(parameters, experiment, basis):
        return None
    axes: Any = tuple(_axis(name, parameters, experiment, basis) for name in names)
    return axes if all(axis is not None for axis in axes) and node_count(axes) <= MOST_NODES else None


def node_count(axes: tuple[Axis, ...]) -> int:
    return math.prod(axis.terms for axis in axes)


def tabulated(build: Callable[[Model], Dense], model: Model, axes: tuple[Axis, ...], mesh: Any) -> Dense:
    """``build`` at every node of the axes."""
    if not axes:
        return build(model)
    nodes = list(itertools.product(*(axis.nodes() for axis in axes)))
    matrices, counts = None, []
    for k, values in enumerate(progress.counted(nodes, f"Tabulating in {', '.join(axis.name for axis in axes)}")):
        node = to_host(build(model.with_values({axis.name: x for axis, x in zip(axes, values, strict=True)})))
        factor = math.prod(axis.factor(x) for axis, x in zip(axes, values, strict=True))
        matrix = node.blocks[0] if len(node.blocks) == 1 else np.concatenate(node.blocks, axis=1)
        matrices = np.empty((len(nodes), *matrix.shape), matrix.dtype) if matrices is None else matrices
        np.divide(matrix, factor, out=matrices[k])
        counts.append(node.counts / factor)
    assert matrices is not None
    whole = split_columns(matrices.reshape(-1, matrices.shape[-1]), mesh)
    return Dense((whole,), jax.device_put(np.concatenate(counts)), axes)
