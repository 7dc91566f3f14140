"""Find the separator, decimal mark, header and first row of a text table from its first lines."""

import csv
import dataclasses
import itertools
import re
import unicodedata
from collections import Counter

from fbjax.io.column import number_pattern, require_size
from fbjax.io.options import FileFormat
from fbjax.io.times import NAMED_MONTH
from fbjax.io.units import is_unit

# A spreadsheet's #N/A in the first column is a bad value. Taken for a comment, it would drop an event in silence.
_ERROR = r"#(?:N/A|NV|DIV/0!|[A-Z]+[!?]|#+(?=[,;\t]+[-+\d]))"
COMMENT = rf"[ \t]*(?!{_ERROR})(?:[#%!]|//|```)"
_NUMBER = number_pattern(".,")
_WHOLE = re.compile(rf"{_NUMBER}|\d+[-/.]\d+[-/.]\d+[-+:. \dTZ]*|(?i:{NAMED_MONTH})")
_GLUED = re.compile(rf"{_NUMBER}(?:[ \t;|]+{_NUMBER})+")
# Anything that sits where data would: numbers, dates, their damaged forms, and the words for a missing value.
_VALUE = re.compile(
    rf"{_NUMBER}|[\W\d]*\d[\W\dTZ]*|{_ERROR}|\*+|\?"
    rf"|(?i:[-+]?(?:nan|inf|infinity)|n/?a|null|\d.*\d\d:\d\d.*|{NAMED_MONTH})"
)
_RULE = re.compile(r"[-=+:|\s]*(?:--|==)[-=+:|\s]*")
_WORD = re.compile(r'"[^"]*"|(?:[^\s\[(]|\s*\[[^\]]*\]|\s*\([^)]*\))+|\S+')
_SAMPLE = 1000

Row = list[str]


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a table is written. ``start`` lines precede the data; a separator of "" means a single column.

    ``header`` has the numbers of the lines that give the labels and units, unless those are comments.
    """

    separator: str
    decimal: str
    start: int
    labels: Row
    units: Row
    header: list[int]


def as_remark(line: str) -> str:
    """A line of title or comment without its comment mark, but with its indentation."""
    return re.sub(r"^\s*[#%!/]+ ?", "", unicodedata.normalize("NFKC", line))


def _split(line: str, separator: str) -> Row:
    if separator == " ":
        # A unit in brackets belongs to the name before it, unless the whole line is of units.
        words = line.split() if all(map(is_unit, line.split())) else _WORD.findall(line.strip())
        return [word.strip('"') for word in words]
    if separator and '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator) if separator else [line.strip().strip('"')]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _values(row: Row) -> frozenset[int]:
    return frozenset(index for index, cell in enumerate(row) if len(cell) < 100 and _VALUE.fullmatch(cell))


def _is_cut(row: Row) -> bool:
    return any(map(_WHOLE.fullmatch, row)) and not any(map(_GLUED.fullmatch, row))


def _separates(separator: str, lines: list[str]) -> bool:
    """Whether it cuts most lines that hold data into cells, with no two numbers left in one."""
    rows = [(line, _split(line, separator)) for line in lines]
    good = [row for line, row in rows if separator in line and _is_cut(row)]
    aligned = separator == "\t" and len({len(row) for row in good}) > 1 and any("" in row for row in good)
    spaced = sum(bool(_values(_split(line, " "))) for line, row in rows if row not in good)
    return len(good) > spaced and not (aligned and len({len(row) - row.count("") for row in good}) == 1)


def _separator(lines: list[str], given: FileFormat) -> str:
    data = [line for line in lines if re.search(r"\d", line)][-30:]
    if not data:
        return next((mark for mark in "\t;|, " if lines and mark in lines[-1].strip()), "")
    numbers = [line for line in lines if re.fullmatch(rf'\s*"?{_NUMBER}"?\s*', line)]
    if len(numbers) > len(data) / 2 and "," in "".join(numbers):
        # 12,5 is one number if the header or the user says that there is one column.
        above = lines[: lines.index(numbers[0])][-1:]
        single = len(given.columns) == 1 if isinstance(given.columns, list) else above and "," not in above[0]
        if given.decimal == "," or (single and given.decimal is None):
            return ""
    if mark := next((mark for mark in "\t;|," if _separates(mark, data)), None):
        return mark
    return (
        "" if len(numbers) >= len(data) / 2 or sum(" " in line.strip() or "\t" in line for line in data) == 0 else " "
    )


def _decimal(rows: list[Row], source: str) -> str:
    numbers = [cell for row in rows[:200] for cell in row if re.fullmatch(_NUMBER, cell)]
    commas = [cell for cell in numbers if "," in cell]
    if len(commas) <= sum("." in cell for cell in numbers):
        return "."
    if all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        raise ValueError(f"{source}: the comma in '{commas[0]}' may mark decimals or thousands: set decimal=','")
    return ","


def _first_data(rows: dict[int, Row]) -> tuple[int | None, int]:
    """The first line with values where most lines have them, and the usual number of cells."""
    data = [(values, len(row)) for row in list(rows.values())[-100:] if (values := _values(row))]
    if not data:
        return None, 0
    usual = Counter(values for values, _ in reversed(data)).most_common(1)[0][0]
    width = Counter(width for values, width in data if values == usual).most_common(1)[0][0]
    return next(number for number, row in rows.items() if _values(row) >= usual), width


def _header(rows: list[tuple[int, Row]]) -> tuple[int, Row, Row]:
    """The last line, the names and the units of a header that ends with the last of these rows of words."""
    number, last = rows[-1]
    filled = [cell for cell in last if cell]
    if len(rows) > 1 and len(rows[-2][1]) >= len(last) and 2 * sum(map(is_unit, filled)) >= len(filled):
        return number, rows[-2][1], last
    return number, last, []


def _commented_header(comments: list[str], separator: str, width: int) -> tuple[Row, Row]:
    """Names and units from comments, as `numpy.savetxt` writes them."""
    for mark in dict.fromkeys((separator, ",", " ")):
        rows = [(0, row) for line in comments[-50:] if len(row := _split(line, mark)) == width and not _values(row)]
        if rows:
            return _header(rows)[1:]
    return [""] * width, []


def find_layout(lines: list[str], given: FileFormat, source: str) -> Layout:
    """The layout of the table that starts with ``lines``."""
    comment = re.compile(COMMENT + r"[#%!/\s]*")
    filled = ((n, line) for n, line in enumerate(lines) if line.strip(' \t,;|"') and not comment.match(line))
    plain = {n: line for n, line in itertools.islice(filled, _SAMPLE) if not _RULE.fullmatch(line)}
    separator = given.separator or _separator([line for line in plain.values() if not line.startswith("sep=")], given)
    require_size(0, max((line.count(separator) for line in plain.values() if separator.strip()), default=0), source)
    rows = {n: row for n, line in plain.items() if (row := _split(line, separator))}
    first, width = _first_data(rows)
    require_size(0, width, source)
    above = [(n, row) for n, row in rows.items() if first is None or n < first]
    if width == 1:
        # With no other cell to tell by, "about 12.5" is a damaged value rather than a name.
        above = [(n, ["?"] if re.search(r"\d[.,]\d", row[0]) else row) for n, row in above]
    words = [(n, row) for n, row in above if not _values(row)]
    if first is None and len(words) > 3:
        raise ValueError(f"{source} is not a table of numbers: it starts {lines[words[0][0]]!r:.60}")

    header = []
    if words and max(len(row) for _, row in words[-2:]) >= width:
        last, labels, units = _header(words)
        header = [number for number, _ in words[-2 if units else -1 :]]
    elif words and len(words[-1][1]) > 1 and separator != " " and not isinstance(given.columns, list):
        raise ValueError(
            f"{source}: line {words[-1][0] + 1} has {len(words[-1][1])} names, but the rows below have {width} values: "
            "mend the header, or set columns=, separator= or decimal="
        )
    else:
        # Without a header, a line that is half values is a damaged row and must not pass for a title.
        last = max((n for n, row in above if 2 * len(_values(row)) < len(row)), default=-1)
        comments = [comment.sub("", line, count=1) for line in lines[:first] if comment.match(line)]
        if first is None:
            width = len(given.columns) if isinstance(given.columns, list) else 0
            separator = "," if comments and "," in comments[-1] else " "
            width = width or len(_split(comments[-1], separator) if comments else [])
        labels, units = _commented_header(comments, separator, width)
    if not labels:
        raise ValueError(f"{source} is empty")
    data = {n: row for n, row in rows.items() if n > last}
    decimal = given.decimal or _decimal(list(data.values()), source)
    start = min(data, default=len(lines))
    while start > max(last, 0) and lines[start - 1] == '""':  # a missing value, which the parser names
        start -= 1
    return Layout(separator, decimal, start, labels, units + [""] * (len(labels) - len(units)), header)
