"""Columns from JSON and JSON Lines: records, lists of values by name, rows, or any layout that pandas writes."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fbjax.io.arrays import loaded_column, spare_column, split_loaded
from fbjax.io.column import Column, require_size
from fbjax.io.layout import COMMENT, as_remark
from fbjax.io.metadata import remarks_of, unit_among, with_remarks
from fbjax.io.options import choose_table, nearest

# A title in brackets, such as [2024] or [run 7], is not JSON.
_START = re.compile(
    r"""\s*(?:\{\s*["'}]|\[\s*\{|\[\s*\[\s*[-\d"]|\[\s*-?\d[-+.\deE]*\s*,[-+.,\deE\s\]]*$|\[\s*\]\s*$)"""
)
_COMMENT_LINE = re.compile(rf"(?m)^{COMMENT}.*")  # no line of JSON can start so
_FILLED = re.compile(r"[^\s\x1a]")  # \x1a ends a DOS file
_VALUE_KEYS = ("value", "values", "data")
_ABOUT = ("meta", "metadata", "schema", "fields", "header", "attrs")  # these describe a table, and are not one


def is_json(start: str) -> bool:
    """Whether a file with this ``start`` is JSON."""
    start = _COMMENT_LINE.sub("", start).strip()
    if not _START.match(start):
        return False
    try:
        _, end = json.JSONDecoder().raw_decode(start)
    except (ValueError, RecursionError):  # most likely, the document is longer than this
        return True
    # A plain table may have a title in JSON.
    return re.match(r"""\s*\n\s*[\w"'.+-]""", start[end:]) is None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        raise KeyError(max(keys, key=keys.count))
    return record


def _documents(text: str, source: str) -> Iterator[tuple[int, Any]]:
    """Each document with the line that it starts on. JSON has one, and JSON Lines one for each row."""
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    line = 1
    start = 0
    end = 0
    while following := _FILLED.search(text, end):
        line += text.count("\n", start, following.start())
        start = following.start()
        try:
            document, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            near = text[max(0, error.pos - 20) : error.pos + 20]
            raise ValueError(f"{source}, line {error.lineno}: not valid JSON ({error.msg}) near {near!r}") from None
        except KeyError as error:
            raise ValueError(f"{source}, from line {line}: an object has the key {error} twice: remove one") from None
        except (RecursionError, ValueError):
            raise ValueError(
                f"{source}, from line {line}: the JSON is nested too deeply, or a number too long"
            ) from None
        yield line, document


def _columns(source: str, label: str, values: list[Any], unit: str = "", **details: Any) -> list[Column]:
    """One column; or several, if the values are vectors or objects."""
    require_size(len(values), 0, source)
    if any(isinstance(value, dict) for value in values):
        return _record_columns(source, [value if isinstance(value, dict) else {} for value in values], label, **details)
    return split_loaded(loaded_column(source, label, pd.Series(values), unit, **details))


def _record_columns(source: str, records: list[dict[str, Any]], parent: str = "", **details: Any) -> list[Column]:
    keys = dict.fromkeys(key for record in records for key in record)
    require_size(len(records), len(keys), source)
    columns = []
    for key in keys:
        label = parent if parent and key in _VALUE_KEYS else f"{parent}.{key}" if parent else key
        columns += _columns(source, label, [record.get(key) for record in records], **details)
    return columns


def _row_columns(source: str, rows: list[Any], labels: Any = None, **details: Any) -> list[Column]:
    """The columns of a list of records, of lists or of single values."""
    if not rows and not labels:
        raise ValueError(f"{source} is empty")
    for index, row in enumerate(rows):
        same_kind = all(isinstance(row, kind) == isinstance(rows[0], kind) for kind in (dict, list))
        if not same_kind or (isinstance(row, list) and len(row) != len(labels or rows[0])):
            place = f"line {details['lines'][index]}" if "lines" in details else f"row {index} (from 0)"
            raise ValueError(f"{source}, {place}: {json.dumps(row):.60} does not have the form of the first row")
    if rows and isinstance(rows[0], dict):
        return _record_columns(source, rows, **details)
    if rows and not isinstance(rows[0], list):
        return _columns(source, "", rows, **details)
    if labels is None and all(isinstance(cell, str) for cell in rows[0]) and not re.search(r"\d\.\d", str(rows[0])):
        return _row_columns(source, rows[1:], rows[0], **{name: lines[1:] for name, lines in details.items()})
    columns = []
    for index, label in enumerate(labels or [""] * len(rows[0])):
        columns += _columns(source, label if isinstance(label, str) else "", [row[index] for row in rows], **details)
    return columns


def _is_indexed(value: Any) -> bool:
    """Whether it is an object whose keys are row numbers, as pandas writes by default."""
    return isinstance(value, dict) and bool(value) and all(key.isdigit() for key in value)


def _values_key(value: Any) -> str | None:
    """The key of the list in a column such as {"unit": "eV", "values": [...]}."""
    keys = [key for key in _VALUE_KEYS if isinstance(value.get(key), list)] if isinstance(value, dict) else []
    return keys[0] if keys and not _is_table(value[keys[0]]) else None


def _is_table(value: Any) -> bool:
    """Whether it is a list of records other than vectors, or an object that holds columns or tables."""
    if isinstance(value, list):
        return bool(value) and all(isinstance(item, dict) and item.keys() != set("xyz") for item in value)
    if not isinstance(value, dict) or _values_key(value):
        return False
    return any(_is_table(item) or _is_numbers(item) for item in value.values())


def _is_numbers(value: Any) -> bool:
    while isinstance(value, list) and value:
        if isinstance(value[0], int | float):
            return True
        value = value[0]
    return False


def _named_columns(source: str, document: dict[str, Any]) -> list[Column]:
    """The columns of an object of lists. What else it holds is remarks."""
    columns = []
    rest = {}
    for name, value in document.items():
        if key := _values_key(value):
            remarks = remarks_of({other: item for other, item in value.items() if other != key}, name)
            columns += _columns(source, name, value[key], str(unit_among(value)), remarks=remarks)
        elif _is_table(value):
            columns.append(spare_column(source, name))
            rest[name] = value
        elif isinstance(value, list) and name.lower() not in ("comments", "notes"):
            columns += _columns(source, name, value)
        else:
            rest[name] = value
    return with_remarks(columns, remarks_of(rest))


def _document_columns(source: str, document: Any, above: str = "") -> list[Column]:
    """``above`` is the path of keys that led here, with a slash after each."""
    if isinstance(document, list):
        return _row_columns(source, document)
    if not isinstance(document, dict) or not document:
        raise ValueError(f"{source} holds {json.dumps(document):.40}, which is not a table")
    if _is_indexed(document):
        return _row_columns(source, list(document.values()))
    if all(map(_is_indexed, document.values())):
        index = dict.fromkeys(key for value in document.values() for key in value)
        return _named_columns(source, {name: [value.get(key) for key in index] for name, value in document.items()})
    if isinstance(document.get("data"), list) and isinstance(document.get("columns"), list):
        rest = {name: value for name, value in document.items() if name not in ("data", "columns", "index")}
        columns = _row_columns(source, document["data"], document["columns"])
        units = unit_among(rest)
        if isinstance(units, list) and len(units) == len(document["columns"]):
            rest["units"] = dict(zip(document["columns"], units, strict=True))
        return with_remarks(columns, remarks_of(rest))
    tables = [name for name, value in document.items() if _is_table(value) and name not in _ABOUT]
    has_columns = any(_is_numbers(value) or _values_key(value) for value in document.values())
    has_records = any(isinstance(document[name], list) for name in tables)
    if tables and (has_records or not has_columns):
        path = choose_table([above + name for name in tables], None, source, "table")
        return _member_columns(source, document, path.removeprefix(above), above)
    return _named_columns(source, document)


def _member_columns(source: str, document: Any, key: str, above: str = "") -> list[Column]:
    """The columns of the table at ``key``, whose levels are apart by slashes. What is around it is remarks."""
    members = document if isinstance(document, dict) else {}
    name = key if key in members else key.partition("/")[0]
    deeper = key[len(name) + 1 :]
    if name not in members:
        raise ValueError(f"{source} has nothing called '{name}', as key= says: {nearest(name, members)}")
    member = members[name]
    here = f"{above}{name}/"
    columns = _member_columns(source, member, deeper, here) if deeper else _document_columns(source, member, here)
    beside = {other: value for other, value in members.items() if other != name}
    spares = [spare_column(source, other) for other, value in beside.items() if _is_numbers(value)]
    about = {other: value for other, value in beside.items() if other in _ABOUT or not _is_table(value)}
    return with_remarks(columns, remarks_of(about)) + spares


def _text_columns(text: str, source: str, key: str | None) -> list[Column]:
    lines, documents = zip(*_documents(text, source), strict=True)
    first = documents[0]
    is_record = isinstance(first, dict) and not any(isinstance(value, list | dict) for value in first.values())
    # Only the file's name tells one record that holds a vector from an object of columns.
    is_named_lines = isinstance(first, dict) and re.search(r"(?i)\.(?:jsonl|ndjson)\b", source)
    try:
        if len(documents) > 1 or is_record or is_named_lines:
            return _row_columns(source, list(documents), lines=np.array(lines))
        return _document_columns(source, first) if key is None else _member_columns(source, first, key)
    except RecursionError:
        raise ValueError(f"{source}: the JSON is nested too deeply to be a table") from None


def json_columns(text: str, source: str, key: str | None) -> list[Column]:
    """The columns of a JSON or JSON Lines file, which may have lines of comment."""
    remarks = [as_remark(line) for line in _COMMENT_LINE.findall(text)]
    return with_remarks(_text_columns(_COMMENT_LINE.sub("", text), source, key), remarks)
