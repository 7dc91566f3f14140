"""The WIMP's events in bins of measured energy, and of the cosine between the measured direction and the wind.

Each band of energy is integrated as the whole range is for a count. Its sectors are the series of `folding` at the
wind's own direction, with the factors blur_L x sector_L of `cell_grid`. With no blur that series converges slowly at
the escape cut, so `sharp_sectors` takes its place wherever it can.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics.blocks import sum_blocks
from fbjax.basis.distribution import Halo
from fbjax.basis.harmonics import degrees, harmonic_rows
from fbjax.experiment.detector.counts import Cells, wind_direction
from fbjax.experiment.detector.detector import Detector, mean_lab_velocity
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.detector.response import NARROW_DEGREE, WIDE_DEGREE
from fbjax.experiment.detector.response_inputs import narrowest_blur
from fbjax.experiment.radon.cold_streams import comoving
from fbjax.experiment.radon.moments import Moments, gather_degrees
from fbjax.experiment.radon.sources import Source
from fbjax.experiment.rates import folding, sharp_sectors
from fbjax.experiment.rates.cell_grid import Grid, at_rows, by_band, grid_of, mean_blur, sector_factors
from fbjax.experiment.rates.focusing import FOCUSING, FocusedMoments
from fbjax.halo.gaussian import GaussianHalo
from fbjax.recoil.rates import require_velocity_independent
from fbjax.recoil.wimp import Wimp

_EPOCHS = 8  # in one block
_RESOLVED = 2.7  # the degree x the angular width of a stream's ring, in radians, that leaves errors of 1e-4


class _States(NamedTuple):
    """The laboratory at T moments of the run."""

    v_lab: Array  # (T, 3) in the frame of the source
    wind: Array | None  # (T, 3), if there are sectors
    position: Array | None  # (T, 3), if there is a run


def signal_cells(experiment: Detector, source: Source, wimp: Wimp, cells: Cells) -> Array:
    """The events per tonne year from ``source`` in each cell, (N,), with an axis (P,) for a basis."""
    grid = grid_of(experiment, cells)
    if grid.cosines is not None and sharp_sectors.applies(experiment, source):
        rates = sharp_sectors.rates(experiment, source, wimp, grid)
    else:
        rates = _from_moments(experiment, source, wimp, grid)
    if experiment.focusing:
        rates = rates + _focused_excess(experiment, source, wimp, grid)
    return source.floor(at_rows(rates, cells))


def _from_moments(experiment: Detector, source: Source, wimp: Wimp, grid: Grid) -> Array:
    """The rates (E, D, ...) with no focusing."""
    winds = _winds(experiment, grid)  # before the frame changes
    experiment, source = comoving(experiment, source)
    degree = 0 if grid.cosines is None else folding.series_degree(experiment, source)
    moments = source.moments(folding.motion_of(experiment), degree)
    sectors = None if grid.cosines is None else sector_factors(experiment, grid.cosines, degree)
    order = degree if degree > WIDE_DEGREE else 0  # with little blur, a sector's share turns sharply with the energy

    def rate(band: Detector, states: _States) -> Array:
        energy, w, weight = folding.range_energies(band, source, wimp, states.v_lab, order)
        if sectors is None or states.wind is None:
            return moments.spectrum(w, weight, states.v_lab)[:, None]
        assert isinstance(moments, Moments)
        weights = moments.node_weights(w, weight, mean_blur(band, energy, degree), states.v_lab)
        at_wind = moments.harmonics(states.v_lab, (states.wind[:, None, None], np.ones(1)))
        return moments.along(weights, at_wind * sectors[:, None, None], states.v_lab)

    return _over_run(rate, experiment, winds, grid)


def _focused_excess(experiment: Detector, source: Source, wimp: Wimp, grid: Grid) -> Array:
    """What focusing adds to them. Its moments are in Galactic axes."""
    require_velocity_independent(wimp, FOCUSING)
    moments = FocusedMoments(source, mean_lab_velocity(experiment), grid.cosines is not None)
    degree = moments.degree
    sectors = None if grid.cosines is None else sector_factors(experiment, grid.cosines, degree)[degrees(degree)]

    def excess(band: Detector, states: _States) -> Array:
        assert states.position is not None
        energy, w, weight = folding.range_energies(band, source, wimp, states.v_lab)
        if sectors is None or states.wind is None:
            return moments.spectrum(w, weight, states.position)[:, None]
        weights = gather_degrees(moments._radial(w, weight), w, mean_blur(band, energy, degree))
        at_wind = harmonic_rows(degree, states.wind)[..., None] * sectors[:, None]
        return jnp.einsum("htd,ht...->td...", at_wind, moments._moments(weights, states.position))

    return _over_run(excess, experiment, _winds(experiment, grid), grid)


def _winds(experiment: Detector, grid: Grid) -> Array | None:
    """The wind's direction (T, 3) at each of `folding.run_states`, if there are sectors."""
    if grid.cosines is None:
        return None
    if experiment.run is None:
        return wind_direction(experiment)[None]
    return wind_direction(experiment, experiment.run.epochs.velocity)


def _over_run(
    rate: Callable[[Detector, _States], Array], experiment: Detector, winds: Array | None, grid: Grid
) -> Array:
    """The mean over the run, (E, D, ...), of a band's ``rate`` (T, D, ...)."""
    weights, v_lab = folding.run_states(experiment)
    states = _States(v_lab, winds, None if experiment.run is None else experiment.run.epochs.position)

    def mean(band: Detector) -> Array:
        def weighted(weights: Array, states: _States) -> Array:
            return jnp.tensordot(weights, rate(band, states), 1)

        return sum_blocks(weighted, weights, (states,), _EPOCHS)

    return by_band(mean, experiment, grid)


def warn_of_cold_streams(experiment: Detector, halo: Halo, rows: Observations) -> None:
    """Warn if the ring of a stream's recoils, blur included, is too thin for the series that puts them into sectors."""
    if not isinstance(rows, Cells) or rows.cosines is None or not _checks.is_concrete(experiment, halo):
        return
    response = experiment.response
    blur = np.radians(narrowest_blur(response.angular_resolution)) if response.degree else 0.0
    v_lab = np.asarray(mean_lab_velocity(experiment))
    for part in jax.tree.leaves(halo, lambda node: isinstance(node, GaussianHalo)):
        if not isinstance(part, GaussianHalo):
            continue
        dispersion = np.asarray(part.dispersion).min()
        speed = max(np.linalg.norm(np.asarray(part.mean) - v_lab), dispersion)
        if np.hypot(dispersion / speed, blur) * max(response.degree, NARROW_DEGREE) < _RESOLVED:
            _checks.warn(
                f"the events of a stream with a dispersion of {dispersion:.3g} km/s are shared inaccurately among the "
                "bins of the cosine: give an angular_resolution of 3 degrees or more, or use the events themselves"
            )
