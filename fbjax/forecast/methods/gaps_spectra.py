"""Cumulative spectra in measured energy, over all directions and the whole run: the variable of Yellin's methods.

They are sums of the events in bins, and so miss no narrow feature. A bin is cut in three until a monotone cubic
through its neighbours foretells how its events are shared.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.interpolate import PchipInterpolator

from fbjax._numerics.compiling import brief_jit, quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks
from fbjax.basis.distribution import Halo
from fbjax.experiment.detector.counts import Cells
from fbjax.experiment.detector.detector import Detector, bare, unnamed
from fbjax.experiment.rates import measure
from fbjax.recoil.wimp import Wimp

_TOLERANCE = 2e-5  # as a share of all the events
_BINS = 32  # in one compiled call, and at the start
_START = np.append(0.0, np.geomspace(1e-5, 1.0, _BINS))  # shares of the range. A light WIMP's events hug the threshold
_ROUNDS = 30
_STRAIGHT = 8  # pieces of each bin's cubic that are kept as straight lines


class Cumulative(NamedTuple):
    """The ``share`` (K,) of a source's ``total`` events that is measured below each ``energy`` (K,)."""

    energy: np.ndarray
    share: np.ndarray
    total: float
    negative: bool = False  # whether a noticeable part of the rate was below zero, and was taken as zero


def signal_spectrum(experiment: Detector, halo: Halo, wimp: Wimp) -> Cumulative:
    return _cumulative(partial(_signal_bins, bare(experiment), halo, wimp), experiment)


def background_spectrum(experiment: Detector) -> Cumulative:
    """That of all the backgrounds, at their scales."""
    if not experiment.backgrounds:
        return _empty(experiment)
    return _cumulative(partial(_background_bins, unnamed(experiment)), experiment)


def _as_cells(bins: Array) -> Cells:
    place: Array = np.arange(len(bins))  # type: ignore[assignment]
    return Cells(bins[:, 0], top=bins[:, 1], cosines=None, place=place, table=(len(bins),))


@quick_jit
def _signal_bins(experiment: Detector, halo: Halo, wimp: Wimp, bins: Array) -> Array:
    return measure.signal_rate(experiment, halo, wimp, _as_cells(bins))


@brief_jit
def _background_bins(experiment: Detector, bins: Array) -> Array:
    return measure.background_rates(experiment, _as_cells(bins)) @ measure.background_scales(experiment)


def _empty(experiment: Detector) -> Cumulative:
    return Cumulative(np.asarray(experiment.energy_range), np.ones(2), 0.0)


def _cumulative(rates_in: Callable[[np.ndarray], Array], experiment: Detector) -> Cumulative:
    """From a function of bins (B, 2) that gives their events per tonne year."""

    def rates_between(edges: np.ndarray) -> np.ndarray:
        bins = np.stack([edges[..., :-1], edges[..., 1:]], axis=-1)
        rates = in_fixed_blocks(rates_in, bins.reshape(-1, 2), _BINS).reshape(bins.shape[:-1])
        if not np.isfinite(rates).all():
            where = bins[~np.isfinite(rates)][0, 0]
            raise ValueError(f"a rate in {experiment.name!r} is not finite at {where:.4g} {experiment.response.unit}")
        return rates

    low, high = np.asarray(experiment.energy_range, float)
    edges = low + (high - low) * _START
    rates = rates_between(edges)
    if not rates.sum() * float(experiment.exposure) > 0:
        return _empty(experiment)._replace(negative=bool(rates.sum() < 0))

    doubtful = np.ones(_BINS, bool)
    for _ in range(_ROUNDS):
        total = np.maximum(rates, 0.0).sum()
        cut = np.flatnonzero(doubtful & (np.abs(rates) > _TOLERANCE * total))
        if not cut.size:
            break
        inner = np.linspace(edges[cut], edges[cut + 1], 4, axis=1)
        thirds = rates_between(inner)
        foretold = np.diff(_cubic(edges, rates)(inner))
        missed = np.maximum(thirds, 0.0) / total - foretold
        missed -= missed.mean(axis=1, keepdims=True)  # the quadrature's own error is no reason to cut
        doubtful[:] = False
        doubtful[cut] = np.abs(missed).max(axis=1) > _TOLERANCE

        pieces = np.ones(len(rates), int)
        pieces[cut] = 3
        rates = np.repeat(rates, pieces)
        rates[np.repeat(pieces == 3, pieces)] = thirds.ravel()
        doubtful = np.repeat(doubtful, pieces)
        edges = np.insert(edges, np.repeat(cut + 1, 2), inner[:, 1:3].ravel())

    energy = np.append(np.linspace(edges[:-1], edges[1:], _STRAIGHT, endpoint=False, axis=1), high)
    total = np.maximum(rates, 0.0).sum()
    negative = bool(total - rates.sum() > _TOLERANCE * total)
    share = np.maximum.accumulate(np.clip(_cubic(edges, rates)(energy), 0.0, 1.0))
    return Cumulative(energy, share, float(experiment.exposure) * float(total), negative)


def _cubic(edges: np.ndarray, rates: np.ndarray) -> PchipInterpolator:
    running = np.append(0.0, np.cumsum(np.maximum(rates, 0.0)))
    return PchipInterpolator(edges, np.round(running / running[-1], 15))  # a far tail would overflow its slopes
