"""The three compiled steps of a rate that is a series of harmonics, each called on a fixed number of rows.

So they are compiled once, and serve every list of rows: a likelihood's events, a posterior's lattice, and the cells of
a predictive check. The loops round them run in Python, and cannot be traced.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from fbjax._numerics.compiling import brief_jit, quick_jit
from fbjax._numerics.host_loops import in_fixed_blocks, side_by_side, take_rows
from fbjax.experiment.detector.detector import Detector
from fbjax.experiment.detector.observations import Observations

PAGE = 72  # the moments that one call makes, or mixes
_BLOCK = 128  # the rows of the other calls
_FEW_COLUMNS = 100  # up to here the series is too short to be worth optimising


class Separable(Protocol):
    """rate = series(moments of the measured energy and of |v_lab|, harmonics of the direction), linear in each."""

    @property
    def columns(self) -> int:
        """How many rates each row has, X."""

    @property
    def follows_speed(self) -> bool:
        """Whether the moments change with the laboratory's speed."""

    def moments(self, experiment: Detector, rows: Observations) -> tuple[Array, Array]:
        """The moments (N, L, C), and whether a row's blur is too narrow for the series alone, (N,)."""

    def harmonics(self, degree: int, rows: Observations) -> Array:
        """(N, L, M), of the rows' directions. With none they are those integrated over all directions."""

    def series(self, moments: Array, mixing: Array, harmonics: Array, rows: Observations) -> Array:
        """The rates (N, X) of rows whose moments are ``mixing`` (N, n) times ``moments`` (n, L, C)."""


class TooSharpError(Exception):
    """Part of the rate needs no harmonics, so the series is not all of it."""


@jax.default_matmul_precision("highest")
def _moments(source: Separable, experiment: Detector, rows: Observations) -> tuple[Array, Array]:
    return source.moments(experiment, rows)


_brief_moments, _quick_moments = brief_jit(_moments), quick_jit(_moments)


@partial(brief_jit, static_argnums=1)
@jax.default_matmul_precision("highest")
def _harmonics(source: Separable, degree: int, rows: Observations) -> Array:
    return source.harmonics(degree, rows)


@partial(quick_jit, once=lambda source, *_: source.columns <= _FEW_COLUMNS)
@jax.default_matmul_precision("highest")
def _series(source: Separable, moments: Array, mixing: Array, harmonics: Array, rows: Observations) -> Array:
    return source.series(moments, mixing, harmonics, rows)


def blank_rows(experiment: Detector, count: int) -> Observations:
    """Rows with every field that the three steps read."""
    x, y, z = np.broadcast_to(np.eye(3)[:, None], (3, count, 3))
    timed = experiment.run is not None
    return Observations(
        np.ones(count),  # type: ignore[arg-type]
        direction=None if experiment.readout == "none" else x,
        normal=None if experiment.plane is None else y,
        velocity=z if timed else None,
        position=z if timed else None,
    )


def _without_direction(rows: Observations) -> Observations:
    return Observations(rows.energy, velocity=rows.velocity)


def prepare(source: Separable, experiment: Detector) -> None:
    """Start to compile the steps. Shapes may stand for the source's arrays."""
    moments = _brief_moments.prepare(source, experiment, _without_direction(blank_rows(experiment, PAGE)))[0]
    rows = blank_rows(experiment, _BLOCK)
    harmonics = _harmonics.prepare(source, moments.shape[1] - 1, rows)
    _series.prepare(source, moments, np.zeros((_BLOCK, PAGE)), harmonics, _without_direction(rows))


def moments_at(source: Separable, experiment: Detector, rows: Observations, often: bool) -> np.ndarray:
    """(N, L, C). If they will be needed ``often``, the code is optimised."""
    page = partial(_quick_moments if often else _brief_moments, source, experiment)
    moments, sharp = in_fixed_blocks(page, _without_direction(rows), PAGE)
    if sharp.any():
        raise TooSharpError
    return moments


def harmonics_at(source: Separable, degree: int, rows: Observations) -> np.ndarray:
    """(N, L, M)."""
    return in_fixed_blocks(partial(_harmonics, source, degree), rows.replace(seconds=None), _BLOCK)


def summed(
    source: Separable,
    moments: np.ndarray,
    first: np.ndarray,
    weights: np.ndarray,
    rows: Observations,
    harmonics: Callable[[np.ndarray], Any] | None = None,
) -> np.ndarray:
    """The rates (N, X) of rows that each mix the ``moments`` from their ``first`` on, with ``weights`` (N, width).

    No row's moments may cross the end of a page. ``harmonics`` gives those of the rows with these indices, if they are
    not those of the rows' own directions.
    """
    rows = rows.replace(seconds=None)
    pages, blocks = {}, []
    for page in np.unique(first // PAGE):
        own = moments[page * PAGE :][:PAGE]
        pages[page] = jax.device_put(np.pad(own, ((0, PAGE - len(own)), (0, 0), (0, 0))))
        members = np.flatnonzero(first // PAGE == page)
        blocks += np.split(members, range(_BLOCK, len(members), _BLOCK))

    def rates(members: np.ndarray) -> Array:
        index = np.resize(members, _BLOCK)
        block = take_rows(rows, index)
        mixing = np.zeros((_BLOCK, 2 * PAGE))
        np.put_along_axis(mixing, first[index, None] % PAGE + np.arange(weights.shape[1]), weights[index], axis=1)
        angular = _harmonics(source, moments.shape[1] - 1, block) if harmonics is None else harmonics(index)
        return _series(source, pages[first[index[0]] // PAGE], mixing[:, :PAGE], angular, _without_direction(block))

    result = np.empty((len(rows), source.columns), moments.dtype)
    for members, block in zip(blocks, side_by_side(rates, blocks), strict=True):
        result[members] = block[: len(members)]
    return result
