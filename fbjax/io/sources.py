"""Columns from any source: a file, whose format is told by its content, or a table in memory."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fbjax.io import containers, decoding, formats
from fbjax.io.arrays import array_columns, frame_columns, mapping_columns, spare_column
from fbjax.io.astropy_tables import ECSV_MARK, ecsv_columns, fits_columns, needs_astropy, table_columns
from fbjax.io.column import Column
from fbjax.io.json_tables import is_json, json_columns
from fbjax.io.metadata import attributes_of, remarks_of, with_remarks
from fbjax.io.options import FileFormat
from fbjax.io.text import text_columns

_OPENERS = {
    "npy": containers.open_npy,
    "npz": containers.open_npz,
    "hdf5": containers.open_hdf5,
    "root": containers.open_root,
    "parquet": containers.open_parquet,
}
_MOST_UNITS = 20


@contextlib.contextmanager
def _naming(source: str) -> Iterator[None]:
    """Turn each library's own errors for a damaged file into one that names it."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        is_pickle = "python objects" in str(error).lower() or "object arrays" in str(error).lower()
        cause = "it holds Python objects, which only pickle reads" if is_pickle else error
        raise ValueError(str(error) if source in str(error) else f"{source} cannot be read: {cause}") from error


def _text_file_columns(path: Path, start: str, given: FileFormat) -> list[Column]:
    source = str(path)
    formats.require_text(start, source)
    if is_json(start):
        return json_columns(decoding.read_text(path, given.encoding, long_lines=True).decode(), source, given.key)
    if ECSV_MARK in start:
        text = decoding.read_text(path, given.encoding).decode()
        if needs_astropy("\n".join(re.findall(r"(?m)^#.*", text))):
            with _naming(source):
                return ecsv_columns(text, source)
    return text_columns(path, given)


def _file_columns(path: Path, given: FileFormat, stack: contextlib.ExitStack) -> list[Column]:
    source = str(path)
    start = decoding.read_start(path, formats.START_BYTES)
    binary = formats.binary_format(start, source)
    if binary is None:
        return _text_file_columns(path, decoding.decode_start(start, given.encoding), given)
    plain = stack.enter_context(decoding.unpacked(path))
    with _naming(source):
        if binary == "fits":
            return fits_columns(plain, source, given.key)
        return stack.enter_context(_OPENERS[binary](plain, source, given.key))


def _columns(source: Any, given: FileFormat, stack: contextlib.ExitStack) -> list[Column]:
    if isinstance(source, str | os.PathLike):
        return _file_columns(Path(source), given, stack)
    if isinstance(source, pd.DataFrame):
        return frame_columns("the DataFrame", source)
    if hasattr(source, "colnames"):
        return table_columns("the table", source, given.key)
    if isinstance(source, Mapping):
        columns = mapping_columns("the table", source, given.key)
        columns += [spare_column("the table", str(name)) for name in getattr(source, "coords", ())]  # of xarray
        return with_remarks(columns, remarks_of(attributes_of(source)))
    if hasattr(source, "shape"):
        return array_columns("the array", "", source)
    raise TypeError(f"the source must be a path, a DataFrame, a dict of arrays or an array, got {source!r:.80}")


def _remarks_in_columns(columns: list[Column]) -> tuple[str, ...]:
    """A column such as ``energy_unit`` or ``frame`` speaks of the others."""
    speakers = [column for column in columns if column.name.endswith(("unit", "units", "frame")) and not column.spare]
    said = {column.label: column.load().dropna().astype(str).unique()[:_MOST_UNITS] for column in speakers}
    return remarks_of({label: list(values) for label, values in said.items()})


@contextlib.contextmanager
def open_columns(source: Any, given: FileFormat) -> Iterator[list[Column]]:
    """The columns of a file or of a table in memory."""
    with contextlib.ExitStack() as stack:
        columns = _columns(source, given, stack)
        if all(column.spare for column in columns):
            raise ValueError(f"{source!s:.200} holds no columns")
        numbered = [dataclasses.replace(column, number=index + 1) for index, column in enumerate(columns)]
        yield with_remarks(numbered, _remarks_in_columns(columns))
