"""Whether anything could have caused the events in a bin."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax import _checks
from fbjax._numerics.host_loops import in_fixed_blocks, take_rows
from fbjax._numerics.sharding import to_host
from fbjax.experiment.detector.counts import Counts
from fbjax.experiment.detector.detector import Detector, bare, mean_lab_velocity
from fbjax.experiment.detector.observations import Observations
from fbjax.experiment.rates.impossible_events import mass_remedy, reach_of
from fbjax.inference.likelihood.columns import background_columns
from fbjax.recoil.wimp import Wimp

_BLOCK, _FEWEST = 4096, 8  # probes at a time, and the least number of energies in a bin


def bin_name(experiment: Detector, counts: Any, row: int) -> str:
    """Such as "bin 3 of 'xenon', from 10 to 20 keV,"."""
    place = np.unravel_index(row, counts.counts.shape)
    low, high = np.asarray(counts.energy_edges)[place[0] :][:2]
    where = f"from {low:g} to {high:g} {experiment.response.unit}"
    if counts.cosine_edges is None:
        return f"bin {row} of {experiment.name!r}, {where},"
    low, high = np.asarray(counts.cosine_edges)[place[1] :][:2]
    return f"bin ({place[0]}, {place[1]}) of {experiment.name!r}, {where} and {low:g} to {high:g} in the cosine,"


def _probes(experiment: Detector, cells: Any) -> Observations:
    """Energies across each cell, at both its edges in the cosine, where its reach is least and greatest."""
    steps = np.linspace(1e-9, 1 - 1e-9, max(_BLOCK // (2 * len(cells)), _FEWEST))
    low, high = cells.energy[:, None] ** 0.25, cells.top[:, None] ** 0.25
    energy = (low + steps * (high - low)) ** 4
    if cells.cosines is None:
        return Observations(energy.ravel())
    wind = -np.asarray(mean_lab_velocity(experiment))
    along, across, _ = np.linalg.svd(wind[None])[2]
    along = along if along @ wind >= 0 else -along
    energy, cosine = (x.ravel() for x in np.broadcast_arrays(energy[:, :, None], cells.cosines[:, None]))
    return Observations(energy, np.outer(cosine, along) + np.outer(np.sqrt(1 - cosine**2), across))  # type: ignore[arg-type]


def require_reachable_bins(experiment: Detector, v_esc: Array, wimp: Wimp, counts: Counts, cells: Observations) -> None:
    """Name a bin with events that no background and no bound WIMP of this mass could cause.

    ``cells`` are the bins as rows, with any padding after them.
    """
    if not _checks.is_concrete(experiment, v_esc, wimp, counts, cells):
        return
    cells, rows = to_host(cells), np.flatnonzero(counts.counts)
    with jax.core.eval_context():  # even inside a jit, the arguments being known
        if rows.size and experiment.backgrounds:
            backgrounds = np.asarray(background_columns(experiment, cells, None).matrix)
            rows = rows[~(backgrounds[:, rows] > 0).any(axis=0)]
        if not rows.size:
            return
        probes = _probes(experiment, take_rows(cells, rows))
        found = in_fixed_blocks(partial(reach_of, bare(experiment), v_esc, wimp), probes, _BLOCK)
    reachable, recorded, masses = (np.reshape(x, (len(rows), -1)) for x in found)

    if (blind := rows[~recorded.any(axis=1)]).size:
        name = bin_name(experiment, counts, blind[0])
        raise ValueError(f"the events in {name} lie where the efficiency is zero, and no background explains them")
    if not (beyond := ~reachable.any(axis=1)).any():
        return
    rows, masses = rows[beyond], masses[beyond].min(axis=1)
    remedy = mass_remedy(masses.max(), wimp)
    others = f" {rows.size - 1} other bins with events are out of reach too." if rows.size > 1 else ""
    raise ValueError(
        f"the events in {bin_name(experiment, counts, rows[masses.argmax()])} cannot come from a WIMP of "
        f"{float(wimp.mass):g} GeV below v_esc = {float(v_esc):g} km/s: {remedy}.{others} Check the mass and the "
        "bins, or add a background or a resolution"
    )
