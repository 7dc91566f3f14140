"""The report's curves as CSV files beside it."""

import glob
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fbjax.inference.calibration.predictive import Comparison
from fbjax.io.atomic import replacing

Columns = Mapping[str, np.ndarray]
_FIRST = (
    "speed_km_s,value",
    "v_min_km_s,value",
    "low_keV,high_keV,events",
    "low_keVee,high_keVee,events",
    "low_deg,high_deg,events",
    "low_cosine,high_cosine,events",
    "l,power",
    "n,power",
)


def _histogram(
    edges: np.ndarray, unit: str, observed: np.ndarray, expected: np.ndarray, background: np.ndarray
) -> Columns:
    low, high = np.quantile(expected, [0.05, 0.95], axis=0)
    counts = {
        "events": observed,
        "model": expected.mean(axis=0),
        "low_90": low,
        "high_90": high,
        "backgrounds": background,
    }
    return {f"low_{unit}": edges[:-1], f"high_{unit}": edges[1:], **counts}


def comparison_columns(cells: Comparison) -> Columns:
    """Of a spectrum, of the angles in a readout plane, or of the cosines to the wind."""
    if cells.observed.ndim == 1:
        return _histogram(cells.edges[0], cells.unit, cells.observed, cells.expected, cells.background)
    unit = "cosine" if cells.cosine else "deg"
    return _histogram(cells.edges[1], unit, cells.observed.sum(0), cells.expected.sum(1), cells.background.sum(0))


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open(errors="replace") as file:
        return file.readline(100).startswith(_FIRST)


def remove_tables(page: Path) -> None:
    """Those of an earlier page of this name, which would pass for a new result's."""
    for kind in ("speeds", "inverse_speed", "spectrum_[0-9]*", "angles_[0-9]*", "power_by_[ln]"):
        for path in filter(_is_ours, list(page.parent.glob(f"{glob.escape(page.stem)}_{kind}.csv"))):
            path.unlink()


def write_tables(page: Path, tables: Mapping[str, Columns], overwrite: bool) -> None:
    """As ``<page's stem>_<name>.csv``. Another file of such a name is refused, unless it may be overwritten."""
    remove_tables(page)
    paths = {page.with_name(f"{page.stem}_{name}.csv"): columns for name, columns in tables.items()}
    for path, columns in paths.items():
        with replacing(path, overwrite) as temporary:
            np.savetxt(
                temporary, np.transpose(list(columns.values())), "%.7g", ",", header=",".join(columns), comments=""
            )
