"""Events that follow an expansion's own rate, wherever that is positive.

`simulate` clips g instead, which changes the rate everywhere. Here a smooth halo is added until g is positive, and each
event of the sum is kept with the ratio of the two rates.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.keys import generator
from fbjax.basis.expansion import Basis, Expansion
from fbjax.experiment.detector.events import Events
from fbjax.inference.calibration import toys
from fbjax.inference.fitting.positivity import constraint_nodes, positive_shape

BATCH = 4096


@jax.jit
def _lifted(basis: Basis, coefficients: Array) -> Array:
    nodes, shape = constraint_nodes(basis, 4.0), jnp.asarray(positive_shape(basis))
    return coefficients + 1.2 * (-nodes(coefficients) / nodes(shape)).max(initial=0.0) * shape


def thinned_events(key: Array, template: Any, coefficients: Array, values: dict[str, Any], total: int) -> list[Events]:
    """Events for each experiment of the likelihood ``template`` at this point.

    ``total`` is a Poisson number about its expected count. That leaves out as many events as the rate's negative part
    cancels, and these are added.
    """
    upper, rng = _lifted(template.basis, coefficients), generator(key)
    model = dataclasses.replace(template.intensity.model.with_values(values), halo=Expansion(template.basis, upper))
    sources = toys.simulators(model)
    batches: list[list[Events]] = []
    while total or not batches:
        proposed = toys.draw_events(jax.random.fold_in(key, len(batches)), sources, BATCH)
        likelihood = template.with_events(proposed, [BATCH] * len(proposed))
        ratios = likelihood.rates(coefficients, values) / likelihood.rates(upper, values)
        if not batches:
            total += rng.poisson(sum(float(one.expected.sum()) for one in sources) * np.maximum(-ratios, 0).mean())
        kept = rng.uniform(size=BATCH) < ratios
        kept[rng.permutation(np.flatnonzero(kept))[total:]] = False
        total -= int(kept.sum())
        masks = np.split(kept, np.cumsum([len(events) for events in proposed]))
        batches.append([events[mask] for events, mask in zip(proposed, masks, strict=False)])
    return [Events.concatenate(parts) for parts in zip(*batches, strict=True)]
