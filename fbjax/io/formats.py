"""Tell a file's format by its first bytes, and name one that fbjax does not read."""

import re
import zipfile
from pathlib import Path

START_BYTES = 4096
ADVICE = "save the table as CSV, ECSV, JSON, FITS, HDF5, ROOT, Parquet or NumPy, or load it and pass the columns"

_READ = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04": "npz",
    rb"\x89HDF": "hdf5",
    rb"root\0": "root",
    rb"PAR1": "parquet",
    rb"SIMPLE  = ": "fits",
}
_OTHERS = {
    rb"\xd0\xcf\x11\xe0": "an Excel (.xls) or other Office file",
    rb"ARROW1\0|FEA1|\xff{4}.{2}\0\0": "an Arrow (Feather) file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SQLite format 3\0": "an SQLite database",
    rb".{8}DUCK": "a DuckDB database",
    rb"CDF[\x01\x02\x05]": "a classic netCDF file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data file",
    rb"<stata_dta>": "a Stata file",
    rb"#ASDF \d": "an ASDF file",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\0-\x08\x0a\x0e-\x1f](?=.*\0)": "an ORC file",
    rb"\x08\0\0\0HEAD|\0\x01\0\0.{256}\0\x01\0\0": "a Gadget snapshot",
    rb"%PDF-\d": "a PDF document",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"GIF8[79]a": "a GIF image",
    rb"II\*\0|MM\0\*": "a TIFF image",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"\x04\x22\x4d\x18": "an LZ4 archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar[ \0]": "a tar archive",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "an archive inside an archive",
    rb"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
    rb"(?:\xef\xbb\xbf)?\s*<[?!V].*?(?<=<)VOTABLE|<VOTABLE": "a VOTable",
    rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html))": "an XML or HTML document",
}
_ZIP_MEMBERS = {"xl/": "an Excel spreadsheet (.xlsx)", "content.xml": "an OpenDocument spreadsheet (.ods)"}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")


def refusal(source: str, kind: str) -> ValueError:
    """The error for a file of a ``kind`` that is not read."""
    return ValueError(f"{source} is {kind}, which fbjax does not read: {ADVICE}")


def binary_format(start: bytes, source: str) -> str | None:
    """The binary format of the file that has this ``start``; None if it may be text."""
    for magic, kind in _OTHERS.items():
        if re.match(magic, start, re.DOTALL):
            raise refusal(source, kind)
    return next((name for magic, name in _READ.items() if re.match(magic, start)), None)


def require_npz(path: Path, source: str) -> None:
    """Refuse a ZIP archive that holds more than NumPy's arrays."""
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if all(member.endswith(".npy") for member in members):
        return
    kinds = [kind for prefix, kind in _ZIP_MEMBERS.items() if any(member.startswith(prefix) for member in members)]
    raise refusal(source, kinds[0] if kinds else "a ZIP archive")


def require_text(start: str, source: str) -> None:
    """Refuse a file whose decoded ``start`` has more control characters than damage or padding would explain."""
    start = start.strip("\0")
    has_controls = len(_CONTROL.findall(start)) > 2 + len(start) / 50
    has_zeros = start.count("\0") > 8 + len(start) / 2
    if has_controls or has_zeros:
        raise refusal(source, "a binary file of no known format")
