"""Columns from astropy's tables: in memory, in ECSV and FITS, and as astropy writes them to HDF5 and Parquet."""

import importlib.util
import re
import warnings
from pathlib import Path
from typing import Any

from fbjax.io.arrays import array_columns, loaded_column, mapping_columns
from fbjax.io.column import Column, require_size
from fbjax.io.layout import COMMENT, as_remark
from fbjax.io.metadata import attributes_of, remarks_of, unit_of, with_remarks
from fbjax.io.options import choose_table, optional_module
from fbjax.io.units import is_energy, unit_key

ECSV_MARK = "# %ECSV"
_OWN_UNITS = ("kev", "km/s", "deg")
_TIME_ORIGINS = ("MJDREF", "MJDREFI", "JDREF", "JDREFI", "DATEREF")


def table_columns(source: str, table: Any, key: str | None = None) -> list[Column]:
    """The columns of an astropy Table, with its comments and keywords as remarks."""
    return with_remarks(mapping_columns(source, table.columns, key), remarks_of(attributes_of(table)))


def needs_astropy(header: str) -> bool:
    """Whether a file with this YAML ``header`` of astropy's is read by astropy.

    It is, unless astropy is missing and the bare numbers mean just what fbjax takes them to.
    """
    units = re.findall(r"\bunit: *(?:[&*]id\d+ *)?(?:!\S+ *\{unit: *)?([^,}\n]*)", header)
    is_plain = all(unit_key(unit) in ("", *_OWN_UNITS) for unit in units) and not re.search(r"\.(?:time|coord)", header)
    return not is_plain or importlib.util.find_spec("astropy") is not None


def read_with_astropy(source: str, what: Any, format: str, **options: Any) -> list[Column]:
    """The columns of the table that ``Table.read`` finds in ``what``."""
    with warnings.catch_warnings():
        # Units that astropy does not know, such as keVee, are judged by the readers.
        warnings.simplefilter("ignore", optional_module("astropy.units", source).UnitsWarning)
        table = optional_module("astropy.table", source).Table.read(what, format=format, **options)
    columns = []
    for label, values in table.columns.items():
        is_list = len(values.shape) == 2 and (values.shape[1] != 3 or is_energy(label))
        if is_list:
            columns.append(loaded_column(source, label, values, unit_of(values)))
        else:
            columns += array_columns(source, label, values)
    return with_remarks(columns, remarks_of(attributes_of(table)))


def ecsv_columns(text: str, source: str) -> list[Column]:
    """The columns of an ECSV file. Any lines above its header, and comments below it, are remarks."""
    lines = text.split("\n")
    first = next(number for number, line in enumerate(lines) if ECSV_MARK in line)
    end = next((n for n in range(first, len(lines)) if lines[n].lstrip()[:1] not in ("", "#")), len(lines))
    remarks = lines[:first]
    for number, line in enumerate(lines[end:], end + 1):
        if not line.lstrip().startswith("#"):
            continue
        if not re.match(COMMENT, line):  # astropy would drop a row that starts with a spreadsheet's #N/A
            raise ValueError(f"{source}, line {number}: {line!r:.60} starts with a bad value")
        remarks.append(line)
    columns = read_with_astropy(source, lines[first:], "ascii.ecsv")
    return with_remarks(columns, [as_remark(line) for line in remarks])


def _header_remarks(header: Any) -> tuple[str, ...]:
    return tuple(line for keyword, value in header.items() for line in remarks_of({keyword: value}))


def fits_columns(path: Path, source: str, key: str | None) -> list[Column]:
    """The columns of a FITS file's table. ``key`` is the name of an extension, or its number if it has none."""
    fits = optional_module("astropy.io.fits", source)
    with warnings.catch_warnings(), path.open("rb") as raw:
        warnings.filterwarnings("error", "(?s).*(?:truncated|corrupt)")
        # Where the clock stood moves a time by minutes at most, which the Earth's velocity does not notice.
        warnings.filterwarnings("ignore", ".*(?:observatory position|reference position|TREFPOS)")
        with fits.open(raw, memmap=False) as file:
            names = [hdu.name for hdu in file]
            tables = {}
            for number, hdu in enumerate(file):
                if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                    tables[hdu.name if hdu.name and names.count(hdu.name) == 1 else str(number)] = hdu
            hdu = tables[choose_table(list(tables), key and key.upper(), source, "table")]
            require_size(hdu.header["NAXIS2"], hdu.header["TFIELDS"], source)
            # Without an origin in the header, astropy would count a column called TIME from the year 1858.
            has_origin = any(keyword in hdu.header for keyword in _TIME_ORIGINS)
            columns = read_with_astropy(source, hdu, "fits", astropy_native=has_origin)
            return with_remarks(columns, _header_remarks(file[0].header))
