"""The integral of the rate's negative part, which a posterior adds back to the expected count.

Truncation makes even a positive halo's rate ring below zero. That lowers the expected count at no cost where no event
lies, so a sampler would seek out rough halos. With that part added, the model is a Poisson process whose intensity
is the rate's positive part. Bins need none of this: their likelihood counts the positive part of each.
"""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.sharding import to_host
from fbjax.experiment.detector.detector import Detector, bare, highest_recoil
from fbjax.experiment.experiment import Experiment
from fbjax.inference.likelihood.affine import AffineRates
from fbjax.inference.likelihood.assembly import freeze, precompute
from fbjax.inference.likelihood.intensity import Intensity, Term

NODES, NODES_WITHOUT_DIRECTION = 2048, 128
_SAFE = 3.0  # standard deviations above zero


class NegativeRate(eqx.Module):
    """The expected events at each node of a quadrature are ``matrix`` @ (coefficients, ``scales``) + ``offset``."""

    matrix: Array
    offset: Array
    scales: tuple[str, ...] = eqx.field(static=True)

    def events(self, coefficients: Any, values: Mapping[str, Array]) -> Array:
        x = jnp.concatenate([coefficients, *(jnp.ravel(values[name]) for name in self.scales)])
        return jnp.matmul(self.matrix, x.astype(self.matrix.dtype), precision="highest") + self.offset

    def __call__(self, coefficients: Array, values: Mapping[str, Array]) -> Array:
        return -jnp.minimum(self.events(coefficients, values), 0).sum().astype(coefficients.dtype)

    def narrowed(self, events: np.ndarray, count: int | None) -> "NegativeRate":
        """Only the ``count`` nodes that are likeliest to be negative, judged by their ``events`` (points, nodes)."""
        with np.errstate(all="ignore"):
            risk = np.nan_to_num(-events.mean(0) / events.std(0), nan=-np.inf)
        if count is None:
            count = min(max(32, 1 << int((risk > -_SAFE).sum()).bit_length()), len(risk) // 4)
        index = np.argsort(-risk)[:count]
        return NegativeRate(to_host(self.matrix)[index], to_host(self.offset)[index], self.scales)


@partial(quick_jit, once=True)
def _tabulate(affine: AffineRates, volumes: Array) -> NegativeRate:
    matrix, offset = volumes[:, None] * affine.rows(), volumes * affine(jnp.zeros(affine.size))[0]
    return NegativeRate(matrix.astype(jnp.float32), offset.astype(jnp.float32), affine.intensity.parameters.names)


@partial(quick_jit, once=True)
def _highest_energy(experiment: Detector, wimp: Any, v_esc: Array) -> Array:
    return jnp.clip(highest_recoil(experiment, wimp, v_esc), *experiment.energy_range)


def _nodes(experiment: Experiment, term: Term, highest: float) -> tuple[Term, np.ndarray]:
    """A lattice, even in direction and in the root of the energy. It borrows the events' times and resolutions."""
    if term.binned:  # one row of no volume keeps its place among the experiments
        return term.with_rows(np.zeros(1, int)), np.zeros(1)
    rows, real = to_host((term.observations, term.real))
    count = NODES_WITHOUT_DIRECTION if rows.direction is None else NODES
    index = np.arange(count)
    rows = jax.tree.map(lambda leaf: leaf[index * 7919 % max(real.sum(), 1)], rows)
    low, high = np.sqrt([float(experiment.energy_range[0]), highest])
    root = low + (high - low) * (index + 0.5) / count
    volumes = 2 * root * (high - low) / count
    rows = rows.replace(energy=root**2, species=None if rows.species is None else np.ones_like(rows.species))
    if rows.direction is not None:
        # The steps are inverse powers of the plastic number, which fill a square evenly.
        z, angle = 2 * (0.5 + index * 0.7548776662466927) % 2 - 1, 2 * np.pi * index * 0.5698402909980532
        direction = np.stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z], axis=1)
        if rows.normal is not None:
            direction -= (direction * rows.normal).sum(1, keepdims=True) * rows.normal
        rows = rows.replace(direction=direction / np.linalg.norm(direction, axis=1, keepdims=True))
        volumes *= 4 * np.pi if rows.normal is None else 2 * np.pi
    return Term(*jax.device_put((rows, np.ones(count, bool)))), volumes


def negative_rate(intensity: Intensity, values: Mapping[str, Array]) -> NegativeRate | None:
    """The quadrature, with the parameters that do more than scale a part held at ``values``; None for bins alone."""
    assert intensity.basis is not None
    if all(term.binned for term in intensity.terms):
        return None
    model = intensity.model.with_values({name: values[name] for name in intensity.nonlinear})
    nodes = [
        _nodes(one, term, float(_highest_energy(bare(one), model.wimp, intensity.basis.v_esc)))
        for one, term in zip(model.experiments, intensity.terms, strict=True)
    ]
    terms, volumes = zip(*nodes, strict=True)
    probes = freeze(dataclasses.replace(intensity, terms=terms, mesh=None), values)
    return _tabulate(AffineRates(precompute(probes, np.dtype(float))), np.concatenate(volumes))
