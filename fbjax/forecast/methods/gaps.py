"""Yellin's limits, which need no model of the background: the maximum gap and the optimum interval.

Each event is placed at the share of the signal that lies below its measured energy. Several experiments are laid end
to end in the order given, each as long as its signal (arXiv:1105.2928). Unlike merging them, that lets a clean one set
the limit beside one that is swamped.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr

from fbjax import _checks
from fbjax._numerics.caching import ByValue
from fbjax._numerics.keys import generator, typed_key
from fbjax.basis.distribution import Halo
from fbjax.experiment.detector.counts import Counts
from fbjax.experiment.detector.events import Events
from fbjax.experiment.experiment import Experiment
from fbjax.forecast.methods.gaps_maximum import maximum_gap_limits
from fbjax.forecast.methods.gaps_optimum import optimum_interval_limits
from fbjax.forecast.methods.gaps_spectra import Cumulative, background_spectrum, signal_spectrum
from fbjax.forecast.methods.gaps_tails import critical_tail
from fbjax.forecast.monte_carlo.toy_limits import BANDS
from fbjax.forecast.profile.validity import LIMIT_ERROR, Doubts
from fbjax.inference.likelihood.selection import Data, select
from fbjax.recoil.wimp import Wimp

_FEWEST_TOYS, _MOST_TOYS = 200, 2000  # of the backgrounds. Many events need fewer, since their bands are narrow
_TOY_EVENTS = 200_000  # in all of those toys
_BYTES_PER_EVENT = 40
_UNREACHED = 1e-9  # the share of the signal beyond an event that is taken to be no signal


class GapLimits(NamedTuple):
    """Limits in WIMP events. With no sensitivity ``signal`` is zero, and the limits are infinite."""

    signal: float  # the events that the given WIMP would cause
    observed: float
    error: float  # the Monte Carlo standard error of ``observed``
    expected: np.ndarray | None  # (5,) from the backgrounds alone, at -2 to 2 sigma
    toys: int  # behind the critical value and the bands
    doubts: Doubts


def gap_limits(
    halo: Halo, wimp: Wimp, data: Data, method: str, confidence: float, key: Array | None, bands: bool
) -> GapLimits:
    """The limit by ``method``, "maximum_gap" or "optimum_interval", and its ``bands`` if they are wanted.

    Only the bands use the experiments' backgrounds, and the ``key``. The optimum interval's own toys have a fixed seed.
    """
    confidence = float(confidence)
    energies = [_energies(experiment, events, halo, wimp) for experiment, events in data]
    experiments = [experiment for experiment, _ in data]
    spectra = [signal_spectrum(experiment, halo, wimp) for experiment in experiments]
    signal = sum(spectrum.total for spectrum in spectra)
    doubts = Doubts(no_sensitivity=not signal > 0, negative_rate=any(spectrum.negative for spectrum in spectra))
    if not signal > 0:
        return GapLimits(0.0, np.inf, 0.0, np.full(len(BANDS), np.inf) if bands else None, 0, doubts)

    points = _end_to_end(spectra, energies)
    observed = float(limits_of(points, method, confidence)[0])
    error = 0.0
    toys = 0
    if method == "optimum_interval" and (toys := critical_tail(confidence).toys(observed)):
        high, low = (optimum_interval_limits(points, critical_tail(confidence), pull)[0] for pull in (-1, 1))
        error = float(abs(high - low) / 2)

    expected = None
    if bands:
        seed = jax.random.key_data(jax.random.key(0) if key is None else typed_key(key))
        points = _end_to_end(spectra, _background_toys(ByValue((experiments, seed))))
        expected = np.quantile(limits_of(points, method, confidence), ndtr(BANDS), method="inverted_cdf")
        toys += len(points) if len(points) > 1 else 0
    return GapLimits(signal, observed, error, expected, toys, doubts._replace(imprecise=error > LIMIT_ERROR * observed))


def limits_of(points: np.ndarray, method: str, confidence: float) -> np.ndarray:
    """The limits (T,) in events, for T rising rows of ``points`` that start at 0 and are padded with ones."""
    if method == "maximum_gap":
        return maximum_gap_limits(points, confidence)
    return optimum_interval_limits(points, critical_tail(confidence))


def _energies(experiment: Experiment, events: Events | Counts, halo: Halo, wimp: Wimp) -> np.ndarray:
    """The measured energies (1, N) of the events in the energy range."""
    # As with a free mass, an event beyond this WIMP's reach is no mistake.
    selection = select(experiment, events, wimp, halo.v_esc, free=("wimp.mass",))
    return np.asarray(selection.observations.energy)[np.asarray(selection.real)][None]


def _end_to_end(spectra: Sequence[Cumulative], energies: Sequence[np.ndarray]) -> np.ndarray:
    """Points for `limits_of`, from each experiment's measured energies (T, N), which may be padded with infinity.

    Events that cannot be signal are left out. They would stand in the way of an interval across two experiments.
    """
    ends = np.cumsum([0.0, *(spectrum.total for spectrum in spectra)])
    columns = [np.tile([0.0, 1.0], (len(energies[0]), 1))]
    for spectrum, start, energy in zip(spectra, ends[:-1], energies, strict=True):
        share = np.interp(energy, spectrum.energy, spectrum.share)
        reached = (share > _UNREACHED) & (share < 1 - _UNREACHED) & (spectrum.total > _UNREACHED * ends[-1])
        columns.append(np.where(reached, (start + share * spectrum.total) / ends[-1], 1.0))
    points = np.sort(np.concatenate(columns, axis=1), axis=1)
    return points[:, : np.count_nonzero(points.min(axis=0) < 1) + 1]


@functools.lru_cache(maxsize=1)
def _background_toys(arguments: ByValue) -> list[np.ndarray]:
    """Each experiment's measured energies (T, N) in T toys, padded with infinity. They serve every mass."""
    experiments, seed = arguments.tree
    random = generator(typed_key(seed))
    spectra = [background_spectrum(experiment) for experiment in experiments]
    mean = sum(spectrum.total for spectrum in spectra)
    toys = int(np.clip(_TOY_EVENTS / mean, _FEWEST_TOYS, _MOST_TOYS)) if mean > 0 else 1
    _checks.require_memory(_BYTES_PER_EVENT * toys * mean, f"bands for {mean:.3g} background events", 'use "cls"')
    energies = []
    for spectrum in spectra:
        counts = random.poisson(spectrum.total, (toys, 1))
        energy = np.interp(random.random((toys, counts.max())), spectrum.share, spectrum.energy)
        energies.append(np.sort(np.where(np.arange(counts.max()) < counts, energy, np.inf), axis=1))
    return energies
