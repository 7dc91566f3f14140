"""The signal's count as a quadratic form in a WIMP's couplings, roughly: how large each is, and which interfere.

A vector c (n,) holds every element of `dependence.coupling_values`. No rate is taken from here: the form only chooses
units and directions, and its zeros, which are exact, say which products of couplings the rate lacks.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit
from fbjax.experiment.detector.detector import Detector, bare
from fbjax.inference.dependence import coupling_values
from fbjax.inference.parameters import Model
from fbjax.recoil.kinematics import v_min
from fbjax.recoil.rates import rate_factors

_SPEED = 300.0  # km/s: a WIMP's in the laboratory, along the recoil and across it
_ENERGIES = 24
_STEEPEST = 30.0  # e-folds, so that no recoil in range counts for nothing


def coupling_vector(wimp: Any, xp: Any = np) -> Any:
    """c, (n,)."""
    return xp.concatenate([xp.ravel(xp.asarray(value)) for value in coupling_values(wimp).values()])


def named_couplings(wimp: Any, c: Any) -> dict[str, Any]:
    """The inverse: the parameters that give ``wimp`` the couplings c."""
    given = coupling_values(wimp)
    ends = np.cumsum([value.size for value in given.values()])
    return {
        name: c[end - value.size : end].reshape(value.shape)
        for (name, value), end in zip(given.items(), ends, strict=True)
    }


def places_of(name: str, wimp: Any) -> np.ndarray:
    """Those in c of a coupling that is a parameter, in its shape."""
    places = named_couplings(wimp, np.arange(len(coupling_vector(wimp))))
    if name in places:
        return places[name]
    pair, _, nucleon = name.removesuffix("]").rpartition("[")
    return np.asarray(places[pair][int(nucleon)])


def free_and_fixed(names: Iterable[str], wimp: Any) -> tuple[np.ndarray, np.ndarray]:
    """The places (k,) of these couplings, and directions (n, m) of which c is a sum.

    The first k are those of the free elements. The last is all the others at their values, unless those are zero.
    """
    places = np.unique(np.concatenate([places_of(name, wimp).ravel() for name in names]))
    fixed = coupling_vector(wimp)
    fixed[places] = 0.0
    free = np.eye(len(fixed))[:, places]
    return places, np.column_stack([free, fixed]) if fixed.any() else free


def rough_form(wimp: Any, experiment: Detector) -> np.ndarray:
    """Q (n, n), such that the standard halo gives about c Q c events per tonne year."""
    return np.asarray(_form(wimp, bare(experiment), np.zeros(len(coupling_vector(wimp)))))


def joint_form(wimp: Any, experiments: Sequence[Detector]) -> np.ndarray:
    """The same for the events of all the experiments, with their exposures."""
    return np.sum([float(one.exposure) * rough_form(wimp, one) for one in experiments], axis=0)


@brief_jit
def _form(wimp: Any, experiment: Detector, zeros: Array) -> Array:
    low, high = experiment.energy_range
    measured = jnp.geomspace(jnp.maximum(low, 1e-3 * high), high, _ENERGIES)[:, None]
    energy = experiment.response.true_energy(experiment.target, measured)
    widths = energy * jnp.log(energy[-1:] / energy[:1]) / _ENERGIES
    exponent = jnp.minimum((v_min(wimp, experiment.target, energy) / _SPEED) ** 2, _STEEPEST)
    weights = 2 * np.pi * widths * jnp.exp(-exponent) / _SPEED

    def count(c: Array) -> Array:
        own = Model(None, wimp, ()).with_values(named_couplings(wimp, c)).wimp
        return jnp.sum(weights * rate_factors(own, experiment.target, energy).at(_SPEED**2))

    return jax.hessian(count)(zeros) / 2
