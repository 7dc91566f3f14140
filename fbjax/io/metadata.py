"""A container's attributes, as a column's unit and as remarks."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fbjax.io.column import Column

_UNIT_KEYS = ("units", "unit")
_PROSE_KEYS = ("comment", "comments", "description", "title", "long_name", "note", "notes", "doc")
_MOST_ITEMS = 1000
_DEEPEST = 8


def _plain(value: Any) -> Any:
    """Text for bytes, and Python's own types for NumPy's."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= _MOST_ITEMS:
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _lines(value: Any, keys: tuple[str, ...]) -> Iterator[str]:
    value = _plain(value)
    if len(keys) > _DEEPEST:
        return
    if isinstance(value, Mapping):
        for key, item in value.items():
            key = str(_plain(key))
            yield from _lines(item, keys if key.lower() in _PROSE_KEYS else (*keys, key))
    elif isinstance(value, list | tuple):
        for item in value[:_MOST_ITEMS]:
            # In a list of fields, as in {"name": "energy", "unit": "eV"}, the name is the subject.
            subject = str(item.get("name", "item")) if isinstance(item, Mapping) else ""
            yield from _lines(item, (*keys, subject))
    elif isinstance(value, str | int | float) or hasattr(value, "physical_type"):  # the last is an astropy unit
        heading = " ".join(filter(None, keys))
        yield from (f"{heading}: {line}" if heading else line for line in str(value).splitlines())


def remarks_of(metadata: Any, subject: str = "") -> tuple[str, ...]:
    """Nested attributes as lines such as "units energy: eV"."""
    return tuple(_lines(metadata, (subject,)))


def with_remarks(columns: Iterable[Column], remarks: Sequence[str]) -> list[Column]:
    """The columns, each with these remarks after its own."""
    return [dataclasses.replace(column, remarks=(*column.remarks, *remarks)) for column in columns]


def attributes_of(values: Any) -> dict[str, Any]:
    """What an array, a dataset, a table or one of astropy's columns carries beside its numbers."""
    attributes: dict[str, Any] = {}
    holders = (getattr(values, "attrs", None), getattr(getattr(values, "dtype", None), "metadata", None))
    for holder in holders:
        attributes |= holder if isinstance(holder, Mapping) else {}
    if hasattr(values, "colnames"):
        attributes |= values.meta
    elif hasattr(getattr(values, "info", None), "description"):
        attributes |= {**(values.info.meta or {}), "description": values.info.description}
    return attributes


def unit_among(attributes: Mapping[Any, Any]) -> Any:
    """The attribute that gives a unit, or a list of them; "" if there is none."""
    by_key = {str(_plain(key)).lower(): value for key, value in attributes.items()}
    unit = _plain(next((by_key[key] for key in _UNIT_KEYS if key in by_key), ""))
    return [str(_plain(item)) for item in unit] if isinstance(unit, list | tuple) else unit


def unit_of(values: Any) -> str:
    """The unit of an array: astropy's, pint's or unyt's, or else that of its attributes."""
    if isinstance(values, pd.Index) or hasattr(values, "tz"):  # there, `unit` is the resolution of a time
        return ""
    holder = values.dtype if isinstance(values, pd.Series) and values.dtype.kind not in "mM" else values
    for name in ("unit", "units"):
        if (unit := getattr(holder, name, None)) is not None:
            return str(_plain(unit))
    unit = unit_among(attributes_of(values))
    if isinstance(unit, Mapping):  # those of a whole DataFrame, which its columns inherit
        return ""
    return ", ".join(dict.fromkeys(unit)) if isinstance(unit, list) else str(unit)


def units_of_fields(array: Any) -> list[str]:
    """The unit of each field of a structured array, where the array lists them apart."""
    count = len(array.dtype.names)
    listed = getattr(getattr(array, "columns", None), "units", None)  # the data of a FITS table
    listed = listed or unit_among(attributes_of(array))
    if isinstance(listed, str):
        listed = listed.split(",")
    if isinstance(listed, list) and len(listed) == count > 1:
        return [unit or "" for unit in listed]
    return [""] * count
