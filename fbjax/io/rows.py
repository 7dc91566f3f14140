"""Make the chosen columns one table, with one value to a row."""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from fbjax.io.column import Column, require_size


def holds_lists(values: pd.Series) -> bool:
    """Whether the first value that is not missing is itself a list."""
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.StringDtype):
        return False
    first = next((value for value in values if value is not None and not isinstance(value, float)), None)
    return isinstance(first, list | tuple | np.ndarray)


def _counts(column: Column) -> np.ndarray:
    values = column.load()
    column.require([np.ndim(value) == 1 for value in values], "is not a plain list, as the other rows are")
    return np.array([len(value) for value in values])


def _flattened(column: Column, counts: np.ndarray) -> Column:
    values = column.load()
    flat = pd.Series(list(itertools.chain.from_iterable(values))) if holds_lists(values) else values.repeat(counts)
    lines = None if column.lines is None else np.repeat(column.lines, counts)
    return dataclasses.replace(column, load=lambda: flat, lines=lines)


def one_table(columns: Mapping[str, Column], flatten: bool) -> dict[str, Column]:
    """Refuse columns of unequal length. With ``flatten``, each item of a row's lists becomes a row."""
    first, *others = columns.values()
    for other in others:
        if len(other.load()) != len(first.load()):
            raise ValueError(f"{other} has {len(other.load())} values, but '{first.label}' has {len(first.load())}")
    jagged = [column for column in columns.values() if holds_lists(column.load())]
    if not jagged:
        return dict(columns)
    counts = _counts(jagged[0])
    if not flatten and (counts != 1).any():
        row = int(np.argmax(counts != 1))
        raise ValueError(
            f"{jagged[0]} is jagged: it holds a list in each entry, and entry {row} (from 0) has {counts[row]} values: "
            "set flatten=True if each value is a row of its own, or skip the column with columns="
        )
    for other in jagged[1:]:
        other.require(_counts(other) == counts, f"does not have as many values as '{jagged[0].label}'")
    require_size(int(counts.sum()), 0, first.source)
    if not holds_lists(first.load()) and (counts != 1).any():
        raise ValueError(f"{jagged[0]} is jagged, but '{first.label}' has one value to an entry: skip it with columns=")
    return {role: _flattened(column, counts) for role, column in columns.items()}
