"""From the bytes of a file, compressed or not, to plain bytes or to UTF-8 with one kind of line end."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fbjax._checks import memory_limit
from fbjax.io.column import require_size

MAX_LINE = 1_000_000
_MEMORY_PER_BYTE = 6  # while a table is parsed

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Numbers, names and separators are the same bytes in every usual code page, so no guess between them is needed: a byte
# that is not UTF-8 is read as Windows-1252, and can only spoil a note or make a unit unknown.
_STRAY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_PLAIN = _STRAY | {0x2212: "-", 0xFEFF: ""}


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _gather(stream: io.TextIOWrapper, path: Path, long_lines: bool) -> bytes:
    """Read in pieces, so that a file past a limit is refused before it fills the memory."""
    text, rows, tail, room = io.BytesIO(), 0, 0, memory_limit() / _MEMORY_PER_BYTE
    while piece := stream.read(MAX_LINE):
        first, last = piece.find("\n"), piece.rfind("\n")
        if not long_lines and tail + (len(piece) if first < 0 else first) > MAX_LINE:
            raise ValueError(f"{path}, line {rows + 1}: longer than the limit of {MAX_LINE:,} characters")
        tail = tail + len(piece) if last < 0 else len(piece) - last - 1
        rows += piece.count("\n")
        require_size(rows, 0, str(path))
        text.write((piece if piece.isascii() else piece.translate(_PLAIN)).replace("\0", " ").encode(errors="replace"))
        if max(text.tell(), path.stat().st_size) > room:
            raise MemoryError(f"{path} has more than the {room / 1e9:.3g} GB of text that fit in memory: use HDF5")
    return text.getvalue()


def _opener(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _COMPRESSED.items() if start.startswith(magic)), open)


@contextlib.contextmanager
def _decompressed(path: Path) -> Iterator[Any]:
    opener = _opener(path)
    try:
        with opener(path, "rb") as raw:
            yield raw
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from None


def read_start(path: Path, size: int) -> bytes:
    """The file's first bytes, after decompression."""
    with _decompressed(path) as raw:
        return raw.read(size)


def decode_start(start: bytes, encoding: str | None) -> str:
    """The first bytes as text, well enough to tell the format by."""
    try:
        return start.decode(encoding or _encoding(start), "replace").lstrip("\ufeff")
    except LookupError:  # read_text names the unknown encoding
        return ""


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself; or a plain, temporary copy if it is compressed, since binary formats are not read in order."""
    if _opener(path) is open:
        yield path
        return
    room = memory_limit()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        plain = Path(folder) / "unpacked"
        with _decompressed(path) as raw, plain.open("wb") as copy:
            while piece := raw.read(1 << 20):
                copy.write(piece)
                if copy.tell() > room:
                    raise MemoryError(f"{path} unpacks to more than {room / 1e9:.3g} GB: unpack it yourself")
        yield plain


def read_text(path: Path, encoding: str | None = None, strict: bool = False, long_lines: bool = False) -> bytes:
    """The file's text as UTF-8, with line feeds and no byte-order mark.

    ``strict`` refuses a legacy code page, and ``long_lines`` lifts the limit on a line's length.
    """
    try:
        with _decompressed(path) as raw:
            encoding = encoding or _encoding(raw.read(4096))
            raw.seek(0)
            with io.TextIOWrapper(raw, encoding, errors="strict" if strict else "surrogateescape") as stream:
                return _gather(stream, path, long_lines)
    except (UnicodeError, LookupError) as error:
        advice = "save it as UTF-8" if strict else "set encoding="
        raise ValueError(f"{path} cannot be read as {encoding} text ({error}): {advice}") from None
