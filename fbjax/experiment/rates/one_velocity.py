"""The measured rates from WIMPs that all have one velocity u in the laboratory. Every halo is a sum of these.

Their Radon transform is a ring of recoils, with w = v_min:

    delta(w - u . q) = sum over L of (2 L + 1) / (2 |u|) P_L(w / |u|) P_L(cosine of q to u),    for |w| < |u|

The directions of u are spread by `SPREAD`, which ends that series whatever the detector's blur. Speeds are exact.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.polynomials import legendre_rows
from fbjax.basis.harmonics import legendre
from fbjax.experiment.detector.angular_blur import Blur, whole_blur
from fbjax.experiment.detector.counts import Cells, wind_direction
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.energy_smearing import count_nodes, event_nodes
from fbjax.experiment.detector.observations import Observations, averaged, direction_nodes
from fbjax.experiment.rates.cell_grid import at_rows, by_band, grid_of, mean_blur, sector_factors
from fbjax.recoil.kinematics import energy_limits, v_min
from fbjax.recoil.rates import rate_factors
from fbjax.recoil.wimp import Wimp

SPREAD = 7.0  # degrees
_DEGREE = 40  # the spread leaves 5e-6 of it
_UNBLURRED = Blur(np.ones((1, 1, 1)), np.ones(()))  # type: ignore[arg-type]


def velocity_rates(experiment: Detector, wimp: Wimp, speeds: Array, directions: Array, rows: Observations) -> Array:
    """The rates (N, U, D) per tonne year, for the ``speeds`` (U,) in km/s and the unit ``directions`` (D, 3) of u."""
    if isinstance(rows, Cells):
        return _in_cells(experiment, wimp, speeds, directions, rows)
    degree = 0 if rows.direction is None else _DEGREE

    def moments(speed: Array, rows: Observations) -> Array:
        limits = energy_limits(wimp, experiment.target, jnp.full((len(rows), 1), speed))
        energy, weight = event_nodes(experiment, rows, *limits, _DEGREE)
        blur = whole_blur(experiment, rows, energy, degree) if degree else _UNBLURRED
        return _moments(experiment, wimp, speed, (energy, weight), blur)

    # The run is in u already. A velocity is given only so that no average over it is taken.
    still = rows.replace(velocity=jnp.zeros((len(rows), 3)))
    radial = jax.lax.map(lambda speed: averaged(lambda rows: moments(speed, rows), experiment, still), speeds)
    angular = jnp.full((len(rows), len(directions), 1), 4 * np.pi)
    if degree:
        nodes, shares = direction_nodes(rows, degree)
        angular = jnp.einsum("nadl,a->ndl", legendre(degree, nodes @ directions.T), shares)
    return jnp.einsum("uln,ndl->nud", radial, angular, precision="highest")


def velocity_counts(experiment: Detector, wimp: Wimp, speeds: Array) -> Array:
    """The events (U,) per tonne year in the energy range, at each of the ``speeds`` (U,)."""
    return 4 * np.pi * _in_range(experiment, wimp, speeds, 0)[0]


def _in_range(experiment: Detector, wimp: Wimp, speeds: Array, degree: int) -> Array:
    """The moments (L, U) of the whole energy range."""
    limits = energy_limits(wimp, experiment.target, speeds[:, None])
    energy, weight = count_nodes(experiment, *limits, (), _DEGREE, steep=wimp.long_range)
    blur = mean_blur(experiment, energy, degree) if degree else _UNBLURRED
    return _moments(experiment, wimp, speeds[:, None, None], (energy, weight), blur)


def _in_cells(experiment: Detector, wimp: Wimp, speeds: Array, directions: Array, cells: Cells) -> Array:
    grid = grid_of(experiment, cells)
    degree = 0 if grid.cosines is None else _DEGREE
    radial = by_band(lambda band: _in_range(band, wimp, speeds, degree), experiment, grid)
    angular = jnp.full((1, 1, len(directions)), 4 * np.pi)
    if grid.cosines is not None:
        to_wind = legendre_rows(degree + 1, directions @ wind_direction(experiment))
        angular = sector_factors(experiment, grid.cosines, degree)[:, :, None] * to_wind[:, None]
    return at_rows(jnp.einsum("elu,lcd->ecud", radial, angular, precision="highest"), cells)


def _moments(experiment: Detector, wimp: Wimp, speed: Array, nodes: tuple[Array, Array], blur: Blur) -> Array:
    """What multiplies each P_L(cosine of the measured direction to u), (L, N), from true energies and their weights."""
    energy, weight = nodes
    l = np.arange(len(blur.factors))[:, None, None]
    cosine = v_min(wimp, experiment.target, energy) / speed
    factor = rate_factors(wimp, experiment.target, energy).at(speed**2 * (1 - cosine**2))
    weight = jnp.where(jnp.abs(cosine) <= 1, weight * factor / speed, 0.0)
    ring = legendre_rows(len(l), jnp.clip(cosine, -1.0, 1.0)) * weight[None]
    ring = jnp.where(l[..., None] % 2, ring * blur.contrast, ring).reshape(len(l), len(energy), -1)
    spread = np.exp(-l * (l + 1) * np.radians(SPREAD) ** 2 / 2)
    return jnp.sum((l + 0.5) * spread * blur.factors * ring, axis=-1)
