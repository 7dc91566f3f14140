"""The backgrounds' events in bins.

A band of energy has the background's own count. Its sectors share that by the mean of each P_L(t), where t is the
cosine to the wind, since the density per sr, averaged round the wind, is the sum of (2 L + 1) <P_L> P_L(t) / 4 pi.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.blocks import sum_blocks
from fbjax._numerics.polynomials import legendre_rows
from fbjax._numerics.quadrature import gauss, sphere
from fbjax.experiment.backgrounds.binned import BinnedBackground
from fbjax.experiment.backgrounds.measured import Background, CustomBackground, crowded_edges
from fbjax.experiment.backgrounds.neutrino_rates import dilution, range_moments
from fbjax.experiment.backgrounds.neutrinos import Neutrinos
from fbjax.experiment.detector.counts import Cells, wind_direction
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.response import NARROW_DEGREE
from fbjax.experiment.detector.run import Run
from fbjax.experiment.rates.cell_grid import at_rows, by_band, grid_of, mean_blur, sector_factors

_CUSTOM_DEGREE = 48
_SHARP_DEGREE = 256  # for neutrinos with a narrow blur or none, whose rings end sharply
_PANELS = 1024  # of the rule over the live time that follows the Sun

_Moments = Callable[[Detector], Array]  # for one band: the integrals (L,) of the rate times P_L(t), in any unit


def background_cells(experiment: Detector, background: Background, cells: Cells) -> Array:
    """The events per tonne year in each cell, at scale 1, (N,)."""
    if isinstance(background, BinnedBackground):
        return background.cell_rates(experiment, cells)
    grid = grid_of(experiment, cells)
    rates = by_band(background.count, experiment, grid)[:, None]
    if grid.cosines is not None:
        moments = by_band(_moments(experiment, background), experiment, grid)
        means = (moments / jnp.where(moments[:, :1] > 0, moments[:, :1], 1.0)).at[:, 0].set(1.0)
        l = np.arange(moments.shape[1])
        shares = (means * (2 * l + 1) / (4 * np.pi)) @ sector_factors(experiment, grid.cosines, len(l) - 1)
        rates = rates * jnp.maximum(shares, 0.0)  # where there are no events the series ripples about zero
    return at_rows(rates, cells)


def _moments(experiment: Detector, background: Background) -> _Moments:
    if isinstance(background, CustomBackground):
        return _custom_moments(experiment, background)
    if isinstance(background, Neutrinos) and background.from_sun:
        return _solar_moments(experiment, background)
    return lambda band: jnp.ones(1)  # all else is isotropic


def _custom_moments(experiment: Detector, background: CustomBackground) -> _Moments:
    """By quadrature over the sphere, in the background's own axes."""
    directions, solid_angles = sphere(2 * _CUSTOM_DEGREE)
    run = experiment.run
    epochs = None if run is None else run.epochs if background.frame == "galactic" else run.daily_epochs
    shares = jnp.ones(1) if epochs is None else epochs.weights
    winds = wind_direction(experiment)[None] if epochs is None else wind_direction(experiment, epochs.velocity)
    if epochs is not None and background.frame == "detector":
        winds = jnp.einsum("tij,tj->ti", epochs.axes, winds)

    def of_epochs(shares: Array, winds: Array) -> Array:
        return shares @ legendre_rows(_CUSTOM_DEGREE + 1, winds @ directions.T)

    projection = sum_blocks(of_epochs, shares, (winds,), 4) * solid_angles  # (L, directions)

    def moments(band: Detector) -> Array:
        edges = crowded_edges(band, 16)
        energy, weights = (nodes.ravel() for nodes in gauss(6, edges[:-1], edges[1:]))
        return projection @ (weights @ background.density(energy[:, None], jnp.asarray(directions)))

    return moments


def _solar_moments(experiment: Detector, neutrinos: Neutrinos) -> _Moments:
    """Recoils are round about the neutrinos, so <P_L> is theirs about those, times P_L of the neutrinos' own cosine."""
    run = experiment.run
    assert run is not None
    degree = experiment.response.degree if 0 < experiment.response.degree < NARROW_DEGREE else _SHARP_DEGREE
    seconds, shares = _live_rule(run)
    position = run.position(seconds)
    outward = position / jnp.linalg.norm(position, axis=-1, keepdims=True)
    cosine = jnp.sum(outward * wind_direction(experiment, run.earth_velocity(seconds)), axis=-1)
    of_sun = legendre_rows(degree + 1, cosine) @ (shares * dilution(position))

    def moments(band: Detector) -> Array:
        energy, true = range_moments(neutrinos.incoming, band, degree)
        factors, contrast = mean_blur(band, energy[None], degree)
        odd = np.arange(degree + 1) % 2 == 1
        with_sense = true * jnp.where(odd, jnp.broadcast_to(contrast, (1, *energy.shape))[0, ..., None], 1.0)
        return of_sun * jnp.sum(factors[:, 0] * with_sense.reshape(-1, degree + 1).T, axis=1)

    return moments


def _live_rule(run: Run) -> tuple[Array, Array]:
    """Times, and their shares of the live time. The run's own epochs are too few for a sharp ring round the Sun."""
    elapsed = jnp.cumsum(run.intervals[:, 1] - run.intervals[:, 0])
    edges = jnp.sort(jnp.concatenate([np.linspace(0.0, 1.0, _PANELS + 1), elapsed[:-1] / elapsed[-1]]))
    fractions, shares = gauss(3, edges[:-1], edges[1:])
    return run.seconds_at(fractions.ravel()), shares.ravel()
