"""The part of a halo that is too slow to cause any recoil above threshold."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.compiling import quick_jit
from fbjax._numerics.quadrature import gauss
from fbjax.basis.expansion import Basis
from fbjax.basis.lab import wind_axes
from fbjax.experiment.detector.detector import mean_lab_velocity
from fbjax.inference.parameters import Model
from fbjax.inference.results.halo_draws import HaloDraws
from fbjax.inference.results.stream_curves import stream_share_below
from fbjax.recoil.kinematics import v_min

_NODES = 33


def unseen_speed(model: Model) -> Array:
    """The lab-frame speed below which no experiment sees a WIMP, at its nominal threshold."""

    def lowest(experiment: Any) -> Array:
        low, high = experiment.energy_range
        measured = low + (high - low) * jnp.linspace(0, 1, 33) ** 2  # inelastic v_min is not monotonic
        energy = experiment.response.true_energy(experiment.target, jnp.maximum(measured, 1e-12)[:, None])
        return jnp.abs(v_min(model.wimp, experiment.target, energy)).min()

    return jnp.stack([lowest(experiment) for experiment in model.experiments]).min()


@partial(quick_jit, once=True)
def _geometry(basis: Basis, model: Model, draws: Array, values: dict[str, Array]) -> tuple[Array, Array, Array]:
    """`unseen_speed` of each draw, the lab's velocity, and each mode's harmonic along that."""
    v_lab = mean_lab_velocity(model.experiments[0])
    axes = wind_axes(v_lab)[1]
    harmonics = basis.product(jnp.ones((1, basis.layout.slots, basis.l_max + 1)), basis.angular(axes[2:]))[0]
    return jax.vmap(lambda _, values: unseen_speed(model.with_values(values)))(draws, values), v_lab, harmonics


def unseen(draws: HaloDraws, model: Model, values: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """For each of D draws, `unseen_speed` and the fraction of g below it."""
    basis, coefficients, streams = draws
    limits, v_lab, harmonics = map(np.asarray, _geometry(basis, model, np.zeros(len(coefficients)), values))
    speed = np.linalg.norm(v_lab)
    v_esc, l = float(basis.v_esc), basis.modes[:, 1]
    nodes = np.linspace(limits.min(), limits.max(), _NODES if np.ptp(limits) else 1)
    # On the shell of radius r the slow part is a cap about v_lab, over which P_l integrates in closed form.
    r, weights = gauss(256, 0.0, 1.0)
    s, u = max(speed / v_esc, 1e-9), nodes[:, None] / v_esc
    legendre = np.polynomial.legendre.legvander(np.clip((r**2 + s**2 - u**2) / (2 * r * s), -1, 1), basis.l_max + 1)
    caps = 2 * np.pi * (legendre[..., np.maximum(l - 1, 0)] - legendre[..., l + 1]) / (2 * l + 1)
    radial = np.polynomial.chebyshev.chebval(r, basis.layout.tables.profile)[basis.layout.slot, l]
    modes = np.einsum("urp,pr->pu", caps, radial * weights * r**2) * (harmonics * basis.unit_weights)[:, None]
    below = np.asarray(coefficients) @ modes
    share = np.array([np.interp(limit, nodes, row) for limit, row in zip(limits, below, strict=True)])
    return limits, share if streams is None else share + stream_share_below(streams, limits, v_lab)
