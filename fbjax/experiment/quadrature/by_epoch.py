"""Asimov nodes in the order in which rows that share an epoch can share the harmonics of their directions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from fbjax._numerics.blocks import map_blocks
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.quadrature.asimov import choose_epochs

_OF_THE_EPOCH = ("direction", "normal", "velocity", "position")
_SIDE_BY_SIDE = 128  # cycles


class Cycles(Observations):
    """Rows that cycle through K ``epochs``. If ``shared``, all the rows of an epoch have the same directions."""

    epochs: int = eqx.field(static=True, default=1)
    shared: bool = eqx.field(static=True, default=False)


def field_values(rows: Observations) -> dict[str, Any]:
    return {field.name: getattr(rows, field.name) for field in dataclasses.fields(rows)}


def as_cycles(experiment: Detector, rows: Observations, volumes: Array) -> tuple[Cycles, Array]:
    """The rows and volumes of `asimov_nodes`, reordered."""
    epochs = 1
    if rows.direction is not None and rows.velocity is not None:
        state = rows.velocity if rows.normal is None else jnp.concatenate([rows.velocity, rows.normal], axis=1)
        epochs = len(choose_epochs(experiment).weights)
        order = jnp.lexsort(jax.lax.stop_gradient(state).T).reshape(epochs, -1).T.ravel()
        rows, volumes = jax.tree.map(lambda leaf: leaf[order], (rows, volumes))
    # With no blur, the rule over the sphere follows the escape cut, which moves with the energy.
    shared = rows.direction is not None and (experiment.plane is not None or experiment.response.degree > 0)
    return Cycles(**field_values(rows), epochs=epochs, shared=shared), volumes


def split_cycles(tree: Any, epochs: int) -> Any:
    """Arrays (N, ...) as (N / K, K, ...), so that any block of them holds every epoch."""
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // epochs, epochs, *leaf.shape[1:]), tree)


def merge_cycles(tree: Any) -> Any:
    """The inverse of `split_cycles`."""
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:]), tree)


def map_cycles(function: Callable[[Observations], Array], rows: Observations) -> Array:
    """``function(rows)``. `jax.vmap` over the cycles does once whatever depends on the epoch alone."""
    if not isinstance(rows, Cycles) or not rows.shared or rows.direction is None:
        return function(rows)
    common = {name: value[: rows.epochs] for name in _OF_THE_EPOCH if (value := getattr(rows, name)) is not None}
    own = split_cycles(rows.replace(**dict.fromkeys(common)), rows.epochs)
    return merge_cycles(map_blocks(jax.vmap(lambda cycle: function(cycle.replace(**common))), (own,), _SIDE_BY_SIDE))
