"""Read and write binned data: counts, and templates of a background."""

import re
from typing import Any, Literal

import numpy as np

from fbjax._checks import tell
from fbjax.experiment.backgrounds.binned import BinnedBackground
from fbjax.experiment.detector.counts import Counts
from fbjax.io import ignored
from fbjax.io.atomic import PathLike
from fbjax.io.bins import BinFormat, BinLayout, assign_bins, read_bins
from fbjax.io.column import Column
from fbjax.io.energies import energy_label, speaks_of_kevee
from fbjax.io.rate_units import RateUnit, parse_rate_unit, rate_unit_of
from fbjax.io.roles import missing, unused
from fbjax.io.rows import one_table
from fbjax.io.sources import open_columns
from fbjax.io.units import PURE, unit_key
from fbjax.io.writing import write_columns

_COUNT_NAMES = "count n events nevents nevt entries number numberofevents eventcount bincontent content"
_COUNT_ROLES = {"counts": f"{_COUNT_NAMES} observed nobs obs data observedcounts observedevents"}
_BACKGROUND_ROLES = {
    "value": f"values rate background backgroundrate bkg bg bkgrate expected spectrum counts {_COUNT_NAMES}",
    "error": "errors err sigma uncertainty unc stat staterr staterror rateerr rateerror countserr countserror "
    "backgrounderr backgrounderror bkgerr bkgerror",
}
_PLAIN_COUNTS = re.compile(r"(?:counts?|cts|events?|entries|#)?(?:/|per)?(?:bin)?")


class BackgroundFormat(BinFormat):
    """The options of `read_background`, but those of any background."""

    exposure: float | None = None
    rate_unit: str | None = None
    errors: Literal["poisson", "none"] | None = None


def read_counts(source: Any, columns: Any = None, **options: Any) -> Counts:
    """`Counts` from a table with a row for each bin, in any order. See docs/files.md.

    The columns are ``counts``, with ``energy_low`` and ``energy_high`` or evenly spaced centres called ``energy``; and,
    for bins in direction, ``cosine_low`` and ``cosine_high`` or ``cosine``.

    Args:
        source: anything that `read_events` takes.
        columns: a name for each column ("" skips one), or a dict from the source's names to those above.
        **options: ``energy_edges`` (in keV or keVee) and ``cosine_edges``, for a table that has none;
            ``energy_unit``, ``key``, ``separator``, ``decimal``, ``encoding`` and ``flatten``.

    Example:
        >>> import pathlib, fbjax as fb
        >>> _ = pathlib.Path("counts.csv").write_text("E_low [keVee],E_high [keVee],counts\\n2,5,7\\n5,20,3\\n")
        >>> counts = fb.read_counts("counts.csv")
        >>> print(len(counts), counts.energy_edges, counts.unit)
        10 [ 2.  5. 20.] keVee
    """
    given = BinFormat.parse({"columns": columns, **options})
    with open_columns(source, given) as table:
        found = assign_bins(table, _COUNT_ROLES, given)
        if "counts" not in found:
            raise missing(table, "counts", ["energy_low", "energy_high", "counts"])
        rows = one_table(found, given.flatten)
        column = rows["counts"]
        if not _PLAIN_COUNTS.fullmatch(unit_key(column.unit)):
            raise ValueError(f"{column} has the unit '{column.unit}', but counts are whole events in a bin, not a rate")
        counts = column.numbers()
        column.require(counts >= 0, "is a negative count")
        column.require(counts == np.round(counts), "is a fractional count: give whole events, not a rate or a weight")
        bins = read_bins(table, rows, column, given)
        ignored.report_ignored(unused(table, found.values(), given.columns))
    return Counts(counts[bins.rows], bins.energy_edges, bins.cosine_edges, unit=bins.unit)


def write_counts(path: PathLike, counts: Counts, *, overwrite: bool = False) -> None:
    """Write ``counts`` as a table that `read_counts` reads back, with a row for each bin.

    The ``path`` ends as for `write_events`. An existing file is refused unless ``overwrite``.

    Example:
        >>> import fbjax as fb
        >>> fb.write_counts("binned.csv", fb.Counts([7, 3], [2.0, 5.0, 20.0], unit="keVee"))
        >>> print(fb.read_counts("binned.csv").unit)
        keVee
    """
    if not isinstance(counts, Counts):
        raise TypeError(f"write_counts takes a path and then Counts, got {type(counts).__name__}")
    numbers = np.asarray(counts.counts).astype(int)
    band, *sector = (index.ravel() for index in np.indices(numbers.shape))
    energy = np.asarray(counts.energy_edges)
    columns = {
        energy_label("energy_low", counts.unit): energy[band],
        energy_label("energy_high", counts.unit): energy[band + 1],
    }
    if sector:
        cosine = np.asarray(counts.cosine_edges)
        columns |= {"cosine_low": cosine[sector[0]], "cosine_high": cosine[sector[0] + 1]}
    write_columns(path, columns | {"counts": numbers.ravel()}, overwrite)


def _per_tonne_year(column: Column, unit: RateUnit, bins: BinLayout, exposure: float | None) -> np.ndarray:
    """What multiplies each bin's value, (E,) or (E, 1)."""
    if (tonne_years := unit.exposure or exposure) is None:
        raise ValueError(
            f"{column} does not say for what exposure it is: set exposure= in tonne years if it holds numbers of "
            "events, or rate_unit=, such as 'dru' or '1/(tonne year)'"
        )
    if unit.exposure is not None and exposure is not None:
        raise ValueError(f"{column} is a rate already: leave out exposure=")
    widths = np.diff(bins.energy_edges)
    factor = np.ones_like(widths) if unit.energy is None else widths / unit.energy
    factor = factor / tonne_years
    return factor if bins.cosine_edges is None else factor[:, None]


def _errors(column: Column | None, value: Column, unit: RateUnit, choice: str | None) -> np.ndarray | None:
    """Each row's error, in the ``unit`` of its value."""
    values = value.numbers()
    are_counts = unit == RateUnit(None, None)
    if choice == "none":
        return None
    if choice == "poisson":
        if not are_counts:
            raise ValueError(f"{value} is a rate, and errors='poisson' needs numbers of events")
        value.require(values == np.round(values), "is not a whole number, which errors='poisson' needs")
        return np.sqrt(np.maximum(values, 1))  # an empty bin does not show that the background is nil
    if column is None:
        if are_counts and (values == np.round(values)).all():
            tell(f"{value} is taken as exact: set errors='poisson' if it is a sample, or errors='none'")
        return None
    errors = column.numbers()
    column.require(errors >= 0, "is a negative error")
    if (written := unit_key(column.unit)) and written in PURE:
        return errors * PURE[written] * values
    if written and parse_rate_unit(column.unit) != unit:
        raise ValueError(f"{column} is in '{column.unit}': give it in the unit of the values, or in %")
    return errors


def read_background(source: Any, columns: Any = None, **options: Any) -> BinnedBackground:
    """A `BinnedBackground` from a table of bins, as for `read_counts`, with a ``value`` and perhaps its ``error``.

    The values are rates with a unit, such as d.r.u. or 1/(tonne year), or numbers of events in a given exposure.

    Args:
        source: anything that `read_events` takes.
        columns: a name for each column ("" skips one), or a dict from the source's names to fbjax's.
        **options: ``rate_unit``, for a file that has none; ``exposure``, in tonne years, for numbers of events;
            ``errors``, "poisson" for the counts of a sample or "none"; those of `read_counts`; and a background's
            ``scale``, ``mode`` and ``scale_error``.

    Example:
        >>> import fbjax as fb
        >>> table = {"E_low": [1.0, 2.0], "E_high": [2.0, 4.0], "rate [d.r.u.]": [0.004, 0.001]}
        >>> print(fb.read_background(table).values)  # per tonne year
        [1461.   730.5]
    """
    weighting = {name: options.pop(name) for name in ("scale", "mode", "scale_error") if name in options}
    given = BackgroundFormat.parse({"columns": columns, **options})
    if given.exposure is not None and given.exposure <= 0:
        raise ValueError(f"exposure must be positive, got {given.exposure}")
    with open_columns(source, given) as table:
        found = assign_bins(table, _BACKGROUND_ROLES, given)
        if "value" not in found:
            raise missing(table, "value", ["energy_low", "energy_high", "value"])
        rows = one_table(found, given.flatten)
        column = rows["value"]
        values = column.numbers()
        column.require(values >= 0, "is a negative background")
        unit = rate_unit_of(column, given.rate_unit)
        bins = read_bins(table, rows, column, given)
        if given.energy_unit is None and speaks_of_kevee(column):  # a rate per keVee is against keVee
            bins = bins._replace(unit="keVee")
        factor = _per_tonne_year(column, unit, bins, given.exposure)
        errors = _errors(rows.get("error"), column, unit, given.errors)
        ignored.report_ignored(unused(table, found.values(), given.columns))
    errors = None if errors is None else errors[bins.rows] * factor
    return BinnedBackground(
        values[bins.rows] * factor, bins.energy_edges, bins.cosine_edges, errors, unit=bins.unit, **weighting
    )
