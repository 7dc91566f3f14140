"""The WIMP's events in bins of measured energy, and of the cosine t between the measured direction and the wind a.

Each band of energy is integrated as the whole range is for a count. A sector t_0 < t < t_1 is round about a, like the
blur, so it too multiplies the harmonics of each degree by one factor (the Funk-Hecke theorem):

    events in the bin = the series of `folding` at the direction a, with the factors  blur_L x sector_L
    sector_L          = 2 pi x the integral of P_L(t) from t_0 to t_1

The sectors of one band share all but that last factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics.blocks import sum_blocks
from fbjax._numerics.polynomials import legendre_rows
from fbjax.basis.harmonics import degrees, harmonic_rows
from fbjax.experiment.detector.angular_blur import Blur, whole_blur
from fbjax.experiment.detector.counts import Cells, wind_direction
from fbjax.experiment.detector.detector import Detector, mean_lab_velocity
from fbjax.experiment.detector.energy_smearing import count_nodes
from fbjax.experiment.detector.observations import Observations, averaged
from fbjax.experiment.detector.readout import has_sense
from fbjax.experiment.radon import interpolation
from fbjax.experiment.radon.cold_streams import comoving
from fbjax.experiment.radon.moments import Moments, gather_degrees
from fbjax.experiment.radon.sources import Source
from fbjax.experiment.rates import folding
from fbjax.experiment.rates.focusing import FocusedMoments
from fbjax.recoil.kinematics import energy_limits, v_min
from fbjax.recoil.rates import rate_factor
from fbjax.recoil.wimp import Wimp

_EPOCHS = 8  # in one block


def by_band(function: Callable[[Detector, Array | None], Array], experiment: Detector, cells: Cells) -> Array:
    """The rates (N, ...) of the cells, from a ``function`` that gives those (D, ...) of the sectors of one band.

    It is handed the experiment with the band as its energy range, and the sectors' edges (D, 2), or None for one
    sector that holds all directions.
    """
    assert cells.top is not None
    wide = cells.top > cells.energy
    bands, sectors = (len(cells), 1) if cells.table is None else (*cells.table, 1)[:2]
    place = jnp.arange(len(cells)) if cells.place is None else cells.place
    band, sector = jnp.divmod(place, sectors)

    def gathered(edges: Array, index: Array, count: int) -> tuple[Array, Array]:
        """The ``edges`` (N, 2) of one row with each ``index``, as (count, 2), and whether there is such a row."""
        row = jnp.full(count, -1).at[index].max(jnp.where(wide, jnp.arange(len(cells)), -1))
        return jnp.asarray(edges)[row], row >= 0

    energies, present = gathered(jnp.stack([cells.energy, cells.top], axis=1), band, bands)
    energies = jnp.where(present[:, None], energies, experiment.energy_range)
    cosines = None if cells.cosines is None else gathered(cells.cosines, place, bands * sectors)[0]

    @jax.checkpoint
    def of_band(edges: tuple[Array, Array | None]) -> Array:
        return function(eqx.tree_at(lambda old: old.energy_range, experiment, edges[0]), edges[1])

    rates = jax.lax.map(of_band, (energies, None if cosines is None else cosines.reshape(bands, sectors, 2)))
    rates = rates[band, sector]
    return jnp.where(jnp.expand_dims(wide, tuple(range(1, rates.ndim))), rates, 0.0)


def sector_factors(experiment: Detector, cosines: Array, degree: int) -> Array:
    """sector_L, (degree + 1, D), for the edges (D, 2). With no sense a sector has its mirror image too."""
    l = np.arange(degree + 1)[:, None]
    at_edges = legendre_rows(degree + 2, cosines)
    rise = at_edges[..., 1] - at_edges[..., 0]
    # (2 L + 1) P_L is the derivative of P_(L+1) - P_(L-1). At L = 0 the second is a constant, as P_0 is.
    factors = 2 * np.pi * (rise[1:] - rise[np.maximum(l[:, 0] - 1, 0)]) / (2 * l + 1)
    return factors if has_sense(experiment.readout) else factors * (1 + (-1.0) ** l)


def mean_blur(experiment: Detector, energy: Array, degree: int) -> Blur:
    """The blur at the true energies (N, K, S), averaged over whatever each event has of its own."""
    # The blur reads none of these. They are given so that only the angular properties are left to average over.
    vectors = jnp.ones((len(energy), 3))
    rows = Observations(vectors[:, 0], vectors, velocity=vectors, energy_resolution=vectors[:, 0])
    factors = averaged(lambda rows: whole_blur(experiment, rows, energy, degree).factors, experiment, rows)
    contrast = averaged(lambda rows: whole_blur(experiment, rows, energy, degree).contrast, experiment, rows)
    return Blur(factors, contrast)


class _States(NamedTuple):
    """The laboratory at T moments of the run."""

    v_lab: Array  # (T, 3) in the frame of the source
    wind: Array | None  # (T, 3), if there are sectors
    position: Array | None  # (T, 3), if there is focusing


def signal_cells(experiment: Detector, source: Source, wimp: Wimp, cells: Cells) -> Array:
    """The events per tonne year from ``source`` in each cell, (N,), with an axis (P,) for a basis."""
    directional = cells.cosines is not None
    moved, local = comoving(experiment, source)
    degree = folding.series_degree(moved, local) if directional else 0
    moments = local.moments(folding.motion_of(moved), degree)

    def unfocused(band: Detector, states: _States, cosines: Array | None) -> Array:
        energy, w, weight = _range_energies(band, local, wimp, states.v_lab)
        if cosines is None or states.wind is None:
            return moments.spectrum(w, weight, states.v_lab)[:, None]
        assert isinstance(moments, Moments)
        weights = moments.node_weights(w, weight, mean_blur(band, energy, degree), states.v_lab)
        at_wind = moments.harmonics(states.v_lab, (states.wind[:, None, None], np.ones(1)))
        return moments.along(weights, at_wind * sector_factors(band, cosines, degree)[:, None, None], states.v_lab)

    rate = _over_run(unfocused, moved, _winds(experiment, cells), cells)
    if experiment.focusing:
        rate = rate + _focused_excess(experiment, source, wimp, cells)
    return source.floor(rate)


def _focused_excess(experiment: Detector, source: Source, wimp: Wimp, cells: Cells) -> Array:
    """What focusing adds. Its moments are in Galactic axes."""
    moments = FocusedMoments(source, mean_lab_velocity(experiment), cells.cosines is not None)

    def excess(band: Detector, states: _States, cosines: Array | None) -> Array:
        assert states.position is not None
        energy, w, weight = _range_energies(band, source, wimp, states.v_lab)
        if cosines is None or states.wind is None:
            return moments.spectrum(w, weight, states.position)[:, None]
        weights = gather_degrees(moments._radial(w, weight), w, mean_blur(band, energy, moments.degree))
        sectors = sector_factors(band, cosines, moments.degree)[degrees(moments.degree)]
        at_wind = harmonic_rows(moments.degree, states.wind)
        return jnp.einsum(
            "htd,ht...->td...", at_wind[..., None] * sectors[:, None], moments._moments(weights, states.position)
        )

    return _over_run(excess, experiment, _winds(experiment, cells), cells)


def _winds(experiment: Detector, cells: Cells) -> Array | None:
    """The wind's direction (T, 3) at each of `folding.run_states`, if the cells need it."""
    if cells.cosines is None:
        return None
    if experiment.run is None:
        return wind_direction(experiment)[None]
    return wind_direction(experiment, experiment.run.epochs.velocity)


def _over_run(
    rate: Callable[[Detector, _States, Array | None], Array], experiment: Detector, winds: Array | None, cells: Cells
) -> Array:
    """The mean over the run, (N, ...), of a band's ``rate`` (T, D, ...)."""
    weights, v_lab = folding.run_states(experiment)
    states = _States(v_lab, winds, None if experiment.run is None else experiment.run.epochs.position)

    def mean(band: Detector, cosines: Array | None) -> Array:
        def weighted(weights: Array, states: _States) -> Array:
            return jnp.tensordot(weights, rate(band, states, cosines), 1)

        return sum_blocks(weighted, weights, (states,), _EPOCHS)

    return by_band(mean, experiment, cells)


def _range_energies(experiment: Detector, source: Source, wimp: Wimp, v_lab: Array) -> tuple[Array, Array, Array]:
    """The true energies of `folding.range_nodes`, then what that gives."""
    target = experiment.target
    middle, end = interpolation.panel_edges(source.v_esc, folding.motion_of(experiment).speed(v_lab)[:, None])
    breaks: tuple[Array, ...] = energy_limits(wimp, target, middle)
    for share in source.outer_breaks:
        breaks += energy_limits(wimp, target, middle + share * (end - middle))
    energy, weight = count_nodes(experiment, *energy_limits(wimp, target, end), breaks, source.order)
    return energy, v_min(wimp, target, energy), weight * rate_factor(wimp, target, energy)
