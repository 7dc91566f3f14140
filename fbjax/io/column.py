"""A column of any source, which knows where it came from and so can name the place of a bad value."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fbjax.io.options import nearest
from fbjax.io.units import split_header, unit_key

MAX_ROWS = 100_000_000
MAX_COLUMNS = 10_000


def number_pattern(decimal: str) -> str:
    """A regular expression for a number with one of these decimal marks, Fortran's D exponent included."""
    return rf"[-+]?(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eEdD][-+]?[0-9]+)?"


def require_size(rows: int, columns: int, source: str) -> None:
    """Refuse a table past the limits."""
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise ValueError(f"{source} has {count:,} {what} or more, and the limit is {limit:,}")


def quoted(line: str, position: int) -> str:
    """The part of ``line`` around ``position``, in quotes."""
    start = max(0, position - 60)
    return f"'{line[start : position + 40].strip()}'"


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """Values under a header. ``load`` gives them, so that a binary file's unused columns are never read.

    Attributes:
        number: its place in the source, counted from 1.
        remarks: the lines of title, comment and metadata that may speak of it.
        vector: the label of the (N, 3) array of which it is a component.
        spare: whether it lies beside the table, or has the wrong shape, and so can only be reported as ignored.
    """

    source: str
    label: str
    load: Any
    unit: str = ""
    name: str = ""
    lines: np.ndarray | None = None
    decimal: str = "."
    number: int = 0
    remarks: tuple[str, ...] = ()
    vector: str = ""
    spare: bool = False

    @classmethod
    def headed(cls, source: str, label: str, load: Any, unit: str = "", **details: Any) -> "Column":
        """A column whose name and unit come from its header; ``unit`` is one that the source gives apart."""
        name, written = split_header(label)
        if unit_key(unit) and unit_key(written) and unit_key(unit) != unit_key(written):
            raise ValueError(f"{source}: column '{label}' is also said to be in '{unit}'")
        return cls(source, label, load, unit if unit_key(unit) else written, name, **details)

    def __str__(self) -> str:
        return f"{self.source}: {self._title}"

    @property
    def _title(self) -> str:
        return f"column '{self.label:.60}'" if self.label else "a column with no name"

    def remark(self, pattern: re.Pattern[str]) -> str | None:
        """The first remark, or else the label, in which ``pattern`` is found, quoted for a message."""
        for line in (*self.remarks, self.label):
            if found := pattern.search(line):
                return quoted(line, found.start())
        return None

    def place(self, row: int) -> str:
        """The file, the line or row, and the column, for a message."""
        line = f"row {row} (from 0)" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {line}, {self._title}"

    def fail(self, row: int, problem: str) -> NoReturn:
        """Raise an error that names the line or row, the value and the ``problem``."""
        value = self.load().iloc[row]
        shown = "the value is missing" if pd.isna(value) is True else f"{str(value)!r:.60} {problem}"
        raise ValueError(f"{self.place(row)}: {shown}")

    def require(self, good: Any, problem: str) -> None:
        """Fail at the first row where ``good`` is false."""
        if not (good := np.asarray(good, dtype=bool)).all():
            self.fail(int(np.argmin(good)), problem)

    def text(self) -> pd.Series:
        """The values as trimmed strings, none missing."""
        values = self.load()
        self.require(values.notna(), "")
        if len(values) and isinstance(values.iloc[0], bytes):
            values = values.str.decode("utf-8", "replace")
        return values.astype(str).str.strip()

    def is_numeric(self) -> bool:
        """Whether the column starts with a number."""
        values = self.load()
        return values.dtype.kind in "iuf" or not len(values) or bool(self._parses(self.text().iloc[:1])[0])

    def _parses(self, text: pd.Series) -> np.ndarray:
        return text.str.fullmatch(number_pattern(self.decimal)).to_numpy(dtype=bool)

    def numbers(self) -> np.ndarray:
        """The values as finite float64."""
        values = self.load()
        if values.dtype.kind in "iuf":
            array = values.to_numpy(dtype=float, na_value=np.nan)
        else:
            text = self.text()
            good = self._parses(text)
            grouped = not good.all() and re.fullmatch(r"[-+]?[0-9][0-9.,'\s]*[0-9]", text.iloc[np.argmin(good)])
            hint = f" with the decimal mark '{self.decimal}': remove thousands separators, or set decimal="
            self.require(good, "is not a number" + (hint if grouped else ""))
            array = text.str.replace("[dD]", "e", regex=True).str.replace(",", ".").to_numpy(dtype=object).astype(float)
        self.require(np.isfinite(array), "is not finite")
        return array

    def factor(self, units: Mapping[str, float], given: str | None = None, option: str = "columns") -> float | None:
        """The factor of the header's unit or of the one ``given`` by ``option``; None if neither gives one."""
        written = unit_key(self.unit)
        if given is None:
            if written and written not in units:
                raise ValueError(f"{self} has the unit '{self.unit}', which is not known here: set {option}=")
            return units[written] if written else None
        if unit_key(given) not in units:
            raise ValueError(f"{option}='{given}' is not a known unit: {nearest(given, units)}")
        if written and units.get(written, units[unit_key(given)]) != units[unit_key(given)]:
            raise ValueError(f"{self} is in {self.unit}, but {option}='{given}'")
        return units[unit_key(given)]

    def scaled(self, units: Mapping[str, float], given: str | None = None, option: str = "columns") -> np.ndarray:
        """The numbers in fbjax's unit, which is also assumed where none is given."""
        factor = self.factor(units, given, option) or 1.0
        # Dividing by 1000 is exact where multiplying by 0.001 is not, and an energy may sit on a threshold.
        return self.numbers() / round(1 / factor) if factor in (1e-2, 1e-3, 1e-5, 1e-6) else self.numbers() * factor
