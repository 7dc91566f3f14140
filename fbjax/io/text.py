"""Columns of a CSV, TSV or whitespace table, parsed by pandas."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from fbjax.io.column import Column
from fbjax.io.decoding import read_text
from fbjax.io.layout import COMMENT, Layout, as_remark, find_layout
from fbjax.io.options import FileFormat

_HEAD_BYTES = 2_000_000
# Before version 3.1, pandas's default parser can be wrong in the last digit.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_TOTAL = re.compile(r"(?i)(?:(?:grand |sub)?totals?|sum|mean|average):?")
_QUOTED = re.compile(rf'(?m)^{COMMENT}.*|"(?<![^\n,;\t]")[^"]*"'.encode())
_COMMENT_LINE = re.compile(rf"\n({COMMENT}.*)".encode())
_DATE_GAP = re.compile(rb"(?<=\d\d[-/.]\d\d[-/.]\d\d) (?=\d\d:\d\d)")


def _head(text: bytes) -> list[str]:
    end = text.find(b"\n", _HEAD_BYTES)
    # A line break inside quotes does not end a row.
    head = _QUOTED.sub(lambda cell: cell[0].replace(b"\n", b" "), text[: end if end > 0 else None])
    return head.decode().split("\n")


def _may_have_comments(body: bytes) -> bool:
    return any(mark in body for mark in (b"#", b"%", b"!", b"/", b"`"))


def _without_comments(body: bytes, layout: Layout) -> bytes:
    """Comments are blanked rather than removed, so that rows keep their line numbers."""
    gap = re.escape(layout.separator or "\n")
    body = re.sub(rf'(?m)^{COMMENT}.*|((?:^|(?<={gap}))"[^"]*")'.encode(), rb"\1", body)
    if b"#" not in body:
        return body
    # A comment may follow the last cell. Anywhere else, # is part of a note.
    cell = r'(?:"[^"\n]*"|\S+)[ \t]+' if layout.separator == " " else rf"[^{gap}\n]*{gap}"
    return re.sub(rf'(?m)^([ ]*(?:{cell}){{{len(layout.labels) - 1}}}[^{gap}\n#"]+)[ \t]*#.*'.encode(), rb"\1", body)


def _too_long(source: str, line: int, width: int) -> ValueError:
    return ValueError(
        f"{source}, line {line}: more than the {width} values that the table has to a row: "
        "look for a thousands separator or a stray separator, or set separator= or decimal="
    )


def _parse(body: bytes, layout: Layout, source: str) -> pd.DataFrame:
    """The rows that are not empty, indexed by line number."""
    width = len(layout.labels)
    # With one column, this is how pandas and spreadsheets tell a missing value from an empty row.
    if width == 1 and b'""' in body and (gap := re.search(rb'(?m)^""$(?=\s*[^\s"])', body)):
        number = layout.start + body.count(b"\n", 0, gap.start()) + 1
        raise ValueError(f"{source}, line {number}: the value is missing")
    separator = {" ": r"\s+", "": "\x1f"}.get(layout.separator, layout.separator)
    # A first row of spare cells fixes the width, so that pandas neither cuts a longer row nor takes it for an index.
    trailing = max(line.count(separator.encode()) for line in body[:100_000].split(b"\n"))
    names = (layout.separator or separator).join(map(str, range(max(width, trailing + 1) + 1)))
    try:
        frame = pd.read_csv(
            io.BytesIO(names.encode() + b"\n" + body),
            sep=separator,
            decimal=layout.decimal if layout.decimal != separator else ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            **_EXACT,
        )
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _too_long(source, layout.start + int(line[1]) - 1, width) from None
        raise ValueError(f"{source} has a quotation mark that is never closed, or is not a table ({error})") from None
    if not isinstance(frame.index, pd.RangeIndex):
        raise _too_long(source, layout.start + 1, width)
    frame.index += layout.start + 1
    filled = frame.notna().to_numpy()
    if (beyond := filled[:, width:].any(axis=1)).any():
        raise _too_long(source, frame.index[np.argmax(beyond)], width)
    used = filled.any(axis=1)
    if layout.separator == " " and (short := used & ~filled[:, width - 1]).any():
        raise ValueError(
            f"{source}, line {frame.index[np.argmax(short)]}: fewer than {width} values, so one is missing"
        )
    return frame.iloc[:, :width] if used.all() else frame.iloc[used, :width]


def _refuse_totals(frame: pd.DataFrame, source: str) -> None:
    """A spreadsheet's row of totals, labelled in a column that is not used, would pass for data."""
    for line, *cells in frame.tail(3).itertuples(name=None):
        if label := next((cell for cell in cells if isinstance(cell, str) and _TOTAL.fullmatch(cell.strip())), None):
            raise ValueError(f"{source}, line {line}: '{label}' marks a row of totals, not of data: remove it")


def _remarks(lines: list[str], comments: list[bytes], layout: Layout, given: FileFormat) -> tuple[str, ...]:
    """The title and comments above the data, and the ``comments`` among them."""
    # Words that the user renames one by one may be no header, but a title that has as many.
    may_be_title = layout.separator == " " and isinstance(given.columns, list)
    above = [line for number, line in enumerate(lines[: layout.start]) if may_be_title or number not in layout.header]
    # A comment on every row is most often one sentence with other numbers.
    sentences = {line.translate(None, b"0123456789"): line for line in comments}
    below = [line.decode() for line in sentences.values()]
    return tuple(as_remark(line) for line in dict.fromkeys(above + below) if line.strip())


def text_columns(path: Path, given: FileFormat) -> list[Column]:
    """The columns of a text file; their labels are empty if it has no header."""
    source, text = str(path), read_text(path, given.encoding)
    lines = _head(text)
    if re.search(r"(?i)\bdate\b", " ".join([*lines[:50], str(given.columns)])) is None and _DATE_GAP.search(
        text[:9999]
    ):
        # With no column for the date alone, the space in a time stamp does not separate two columns.
        text = _DATE_GAP.sub(b"T", text) if not re.search("[,;|]", lines[len(lines) // 2]) else text
        lines = _head(text)
    layout = find_layout(lines, given, source)
    text = text[sum(len(line.encode()) + 1 for line in lines[: layout.start]) :]
    comments = []
    if _may_have_comments(text):
        comments = _COMMENT_LINE.findall(text)
        text = _without_comments(text, layout)
    frame = _parse(text, layout, source)
    _refuse_totals(frame, source)
    remarks = _remarks(lines, comments, layout, given)
    details = {"lines": frame.index.to_numpy(), "decimal": layout.decimal, "remarks": remarks}
    return [
        Column.headed(source, label, lambda index=index: frame.iloc[:, index], unit, **details)
        for index, (label, unit) in enumerate(zip(layout.labels, layout.units, strict=True))
        if label or frame.iloc[:, index].notna().any()
    ]
