"""Columns from arrays, from mappings of them and from DataFrames, in memory or in a file."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fbjax.io.column import Column, require_size
from fbjax.io.metadata import attributes_of, remarks_of, unit_of, units_of_fields, with_remarks
from fbjax.io.options import nearest
from fbjax.io.units import is_energy, split_header

SAMPLE_ROWS = 100  # enough to tell vectors from lists of any length
Read = Callable[[], Any]


def _series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if hasattr(values, "unix"):  # an astropy Time
        values = values.utc.datetime64
    array = np.asarray(getattr(values, "magnitude", values))  # pint warns when NumPy takes its numbers
    if array.ndim > 1:
        return pd.Series(np.ma.asarray(values).tolist(), dtype=object)  # a masked value becomes None
    series = pd.Series(array.astype(array.dtype.newbyteorder("="), copy=False) if array.dtype.kind in "iuf" else array)
    return series.mask(np.ma.getmaskarray(values)) if np.ma.is_masked(values) else series


def lazy_column(source: str, label: str, read: Read, unit: str = "", **details: Any) -> Column:
    """A column whose values are read once, when they are first needed."""
    return Column.headed(source, label, functools.cache(lambda: _series(read())), unit, **details)


def loaded_column(source: str, label: str, values: Any, unit: str = "", **details: Any) -> Column:
    """A column whose values are in memory."""
    return lazy_column(source, label, lambda: values, unit, **details)


def spare_column(source: str, label: str) -> Column:
    """Something that is no column of the table, and so is known only by its name."""

    def refuse() -> None:
        raise ValueError(f"{source}: '{label}' is not a column of the table, with one value to a row")

    return lazy_column(source, label, refuse, spare=True)


def _components(whole: Column, read: Callable[[int], Any]) -> list[Column]:
    """The columns x, y and z of a vector."""
    stem, bracket, rest = whole.label.partition("[")
    components = []
    for index, axis in enumerate("xyz"):
        load = functools.cache(lambda index=index: _series(read(index)))
        label = f"{stem.strip()}_{axis}{bracket}{rest}"
        components.append(
            dataclasses.replace(whole, label=label, name=whole.name + axis, load=load, vector=whole.label)
        )
    return components


def _is_list(entry: Any) -> bool:
    return isinstance(entry, list | tuple | np.ndarray)


def _is_nested(entry: Any) -> bool:
    return _is_list(entry) and (len(entry) == 0 or _is_list(entry[0]) or isinstance(entry[0], dict))


def _is_vector(entry: Any) -> bool:
    """Whether it is three numbers, in a list or under x, y and z; or a list of such vectors."""
    if isinstance(entry, dict):
        return entry.keys() == set("xyz")
    if _is_nested(entry):
        return all(map(_is_vector, entry))
    return _is_list(entry) and len(entry) == 3


def _component(entry: Any, index: int) -> Any:
    if _is_nested(entry):
        return [_component(vector, index) for vector in entry]
    return entry["xyz"[index] if isinstance(entry, dict) else index]


def split_vectors(column: Column, sample: Iterable[Any]) -> list[Column]:
    """The components of a column whose ``sample`` of entries holds vectors; any other column as it is."""
    entries = [entry for entry in sample if isinstance(entry, dict) or (_is_list(entry) and len(entry))]
    if not entries or not all(map(_is_vector, entries)) or is_energy(column.label):
        return [column]

    @functools.cache
    def matrix() -> np.ndarray | None:
        """The quick way, for entries that are all three numbers."""
        with contextlib.suppress(ValueError):
            array = np.array(column.load().tolist())
            return array if array.shape[1:] == (3,) and array.dtype.kind in "iuf" else None
        return None

    def read(index: int) -> Any:
        if (array := matrix()) is not None:
            return array[:, index]
        column.require([_is_vector(entry) for entry in column.load()], "is not a vector of three numbers")
        return pd.Series([_component(entry, index) for entry in column.load()])

    return _components(column, read)


def split_loaded(column: Column) -> list[Column]:
    """`split_vectors` for values that are in memory already."""
    return split_vectors(column, column.load().iloc[:SAMPLE_ROWS])


def _fields(array: Any) -> tuple[str, ...]:
    return getattr(getattr(array, "dtype", None), "names", None) or ()


def _field_columns(source: str, name: str, values: Any, unit: str) -> list[Column]:
    """A field with a few values to a row, other than a vector, is as many columns."""
    if len(values.shape) != 2 or values.shape[1] == 3:
        return array_columns(source, name, values, unit)
    parts = array_columns(source, "", values, unit)
    return [dataclasses.replace(part, label=f"{name}_{index}") for index, part in enumerate(parts)]


def array_columns(source: str, label: str, array: Any, unit: str = "") -> list[Column]:
    """The columns of one array: its fields, its columns (of a vector: x, y and z) or itself."""
    shape = array.shape
    require_size(shape[0] if shape else 0, shape[1] if len(shape) > 1 and not label else 0, source)
    remarks = remarks_of(attributes_of(array), "" if _fields(array) else label)
    if fields := _fields(array):
        columns = []
        for name, own_unit in zip(fields, units_of_fields(array), strict=True):
            columns += _field_columns(source, name, array[name], own_unit)
        return with_remarks(columns, remarks)
    column = lazy_column(source, label, lambda: array[:], unit_of(array) or unit, remarks=remarks)
    whole = functools.cache(lambda: array[:])
    if len(shape) == 1:
        return split_loaded(column) if getattr(array, "dtype", None) == np.dtype(object) else [column]
    if len(shape) == 2 and not label:
        reads = [lambda index=index: whole()[:, index] for index in range(shape[1])]
        return [lazy_column(source, "", read, column.unit, remarks=remarks) for read in reads]
    if shape[1:] == (3,):
        return _components(column, lambda index: whole()[:, index])
    return [spare_column(source, label)] if label else []


def _as_array(values: Any) -> Any:
    if hasattr(values, "shape"):
        return values
    if isinstance(values, list | tuple) and values and hasattr(values[0], "unit") and hasattr(values[0], "to_value"):
        return np.stack(values)  # keeps the unit, which np.asarray would strip
    try:
        return np.asarray(values)
    except ValueError:  # lists of unequal length
        return pd.Series(values)


def _is_unit_list(name: str) -> bool:
    return split_header(name)[0] in ("unit", "units")


def mapping_columns(source: str, arrays: Mapping[Any, Any], key: str | None = None) -> list[Column]:
    """Named arrays as columns; or, if one of them is a whole table, its columns. Single values are remarks."""
    if key is not None:
        if key not in arrays:
            raise ValueError(f"{source} has nothing called '{key}': {nearest(key, map(str, arrays))}")
        return array_columns(source, "", _as_array(arrays[key]))
    named = {str(name): _as_array(value) for name, value in arrays.items()}
    remarks = remarks_of({name: np.asarray(value) for name, value in named.items() if value.shape == ()})
    named = {name: value for name, value in named.items() if value.shape}
    tables = [name for name, array in named.items() if _fields(array)]
    if len(tables) > 1:
        raise ValueError(f"{source} holds several tables ({', '.join(tables)}): choose one with key=")
    if len(named) == 1 and next(iter(named.values())).shape[1:] not in ((), (3,)):
        tables = list(named)
    if tables:
        columns = array_columns(source, "", named.pop(tables[0]))
        remarks += remarks_of({name: np.asarray(value) for name, value in named.items() if _is_unit_list(name)})
        columns += [spare_column(source, name) for name in named]
    else:
        columns = [column for name, array in named.items() for column in array_columns(source, name, array)]
    return with_remarks(columns, remarks)


def _label(heading: Any) -> str:
    """A heading of two levels is most often a name over its unit."""
    if isinstance(heading, tuple):
        return " ".join(part for part in heading if isinstance(part, str) and not part.startswith("Unnamed:"))
    return heading if isinstance(heading, str) else ""


def frame_columns(source: str, frame: pd.DataFrame) -> list[Column]:
    """The columns of a DataFrame, and its index if that has a name or holds times."""
    require_size(len(frame), len(frame.columns), source)
    labels = [_label(heading) for heading in frame.columns]
    columns = []
    for index, label in enumerate(labels):
        values = frame.iloc[:, index]
        unit = str(getattr(values.dtype, "units", ""))  # of pint-pandas
        columns += split_loaded(loaded_column(source, label, values, unit))
    name = frame.index.name or ("time" if isinstance(frame.index, pd.DatetimeIndex) else None)
    if name and name not in labels:
        columns.append(lazy_column(source, str(name), frame.index.to_series))
    if frame.index.nlevels > 1:
        columns += [spare_column(source, str(level)) for level in frame.index.names if level and level not in labels]
    return with_remarks(columns, remarks_of(frame.attrs))
