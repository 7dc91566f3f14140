"""Columns from NumPy, HDF5, ROOT and Parquet files. Each stays open while its columns are in use."""

import contextlib
import functools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fbjax.io.arrays import SAMPLE_ROWS, array_columns, lazy_column, mapping_columns, spare_column, split_vectors
from fbjax.io.astropy_tables import needs_astropy, read_with_astropy
from fbjax.io.column import Column, require_size
from fbjax.io.formats import require_npz
from fbjax.io.metadata import attributes_of, remarks_of, unit_among, with_remarks
from fbjax.io.options import choose_table, nearest, optional_module

Opened = Iterator[list[Column]]
_ASTROPY_HDF5 = ".__table_column_meta__"
_ASTROPY_PARQUET = b"table_meta_yaml"
_LIST_OF_NUMBERS = re.compile(r"(?:std::(?:vector|array)<|ROOT::\S*RVec<)*(?:double|float|(?:std::)?int\d+_t)[\[,>].*")


@contextlib.contextmanager
def open_npy(path: Path, source: str, key: str | None) -> Opened:
    yield array_columns(source, "", np.load(path, mmap_mode="r", allow_pickle=False))


@contextlib.contextmanager
def open_npz(path: Path, source: str, key: str | None) -> Opened:
    require_npz(path, source)
    with np.load(path, allow_pickle=False) as arrays:
        yield mapping_columns(source, arrays, key)


def _group_columns(source: str, node: Any) -> list[Column]:
    import h5py

    datasets = {name: item for name, item in node.items() if isinstance(item, h5py.Dataset)}
    tables = [name for name in datasets if name + _ASTROPY_HDF5 in datasets]
    if len(tables) == 1 and len(datasets) == 2:
        return _dataset_columns(source, datasets[tables[0]])
    if "pandas_type" in node.attrs:
        raise ValueError("it is in pandas's own layout: pass pandas.read_hdf(path) instead")
    arrays = {name: item for name, item in datasets.items() if not name.endswith(_ASTROPY_HDF5)}
    if tables:
        choose_table(list(arrays), None, source, "dataset")
    subgroups = [spare_column(source, name) for name in node if name not in datasets]
    return mapping_columns(source, arrays) + subgroups


def _dataset_columns(source: str, dataset: Any) -> list[Column]:
    header = dataset.file.get(dataset.name + _ASTROPY_HDF5)
    if header is not None and needs_astropy(b"\n".join(header[:]).decode(errors="replace")):
        return read_with_astropy(source, dataset.file, "hdf5", path=dataset.name)
    return array_columns(source, "", dataset)


@contextlib.contextmanager
def open_hdf5(path: Path, source: str, key: str | None) -> Opened:
    import h5py

    with h5py.File(path) as file:
        if key is not None and key not in file:
            raise ValueError(f"it has nothing called '{key}': {nearest(key, file)}")
        node = file[key or "/"]
        while isinstance(node, h5py.Group) and not any(isinstance(item, h5py.Dataset) for item in node.values()):
            node = node[choose_table(list(node), None, source, "group")]
        is_dataset = isinstance(node, h5py.Dataset)
        columns = _dataset_columns(source, node) if is_dataset else _group_columns(source, node)
        group = node.parent if is_dataset else node
        remarks = remarks_of(attributes_of(group))
        while group.name != "/":
            group = group.parent
            remarks += remarks_of(attributes_of(group))
        yield with_remarks(columns, remarks)


def _branch_values(source: str, label: str, branch: Any, **rows: int) -> Any:
    try:
        values = branch.array(library="ak", **rows)
        is_flat = values.ndim == 1 and not values.fields
        return values.to_numpy() if is_flat else pd.Series(values.to_list(), dtype=object)
    except Exception as error:  # uproot has many errors for a damaged basket or an unknown class
        raise ValueError(f"{source}: the branch '{label}' cannot be read: {error!s:.200}") from error


def _branch_columns(source: str, label: str, branch: Any) -> list[Column]:
    title = getattr(branch, "title", None) or getattr(branch, "description", None) or ""
    # A title that only repeats the name and gives the type, as in energy[n]/D, says nothing.
    remarks = () if re.fullmatch(r"\S+/[A-Za-z]", title) else remarks_of(title, label)
    read = functools.partial(_branch_values, source, label, branch)
    column = lazy_column(source, label, read, remarks=remarks)
    try:
        may_be_vector = _LIST_OF_NUMBERS.fullmatch(branch.typename) or len(branch.keys()) == 3
        sample = read(entry_stop=SAMPLE_ROWS) if may_be_vector else []
    except Exception:  # a branch that cannot be read is an error only once it is needed
        sample = []
    return split_vectors(column, sample)


@contextlib.contextmanager
def open_root(path: Path, source: str, key: str | None) -> Opened:
    with path.open("rb") as raw, optional_module("uproot", source).open(raw) as file:
        trees = file.keys(filter_classname=["TTree", "TNtuple*", "*RNTuple"], cycle=False)
        tree = file[choose_table(trees, key, source, "tree")]
        require_size(tree.num_entries, 0, source)
        columns = []
        for name, branch in tree.items(recursive=False):
            columns += _branch_columns(source, name, branch)
        title = getattr(tree, "title", None) or getattr(tree, "description", None)
        yield with_remarks(columns, remarks_of(title))


def _parquet_remarks(metadata: dict[bytes, bytes]) -> tuple[str, ...]:
    attributes = {}
    for key, value in metadata.items():
        if key in (b"pandas", b"ARROW:schema", _ASTROPY_PARQUET):
            continue
        name = "" if key == b"PANDAS_ATTRS" else key
        try:
            attributes[name] = json.loads(value)
        except (ValueError, RecursionError):
            attributes[name] = value
    return remarks_of(attributes)


def _field_columns(source: str, file: Any, field: Any) -> list[Column]:
    if field.name.startswith("__index_level"):
        return [spare_column(source, "the index of times")] if str(field.type).startswith("timestamp") else []
    metadata = field.metadata or {}
    remarks = remarks_of(metadata, field.name)

    def read() -> pd.Series:
        return file.read([field.name])[0].to_pandas()

    column = lazy_column(source, field.name, read, str(unit_among(metadata)), remarks=remarks)
    if not field.type.num_fields:  # neither a list nor a struct
        return [column]
    batch = next(file.iter_batches(SAMPLE_ROWS, columns=[field.name]), None)
    return split_vectors(column, [] if batch is None else batch[0].to_pylist())


@contextlib.contextmanager
def open_parquet(path: Path, source: str, key: str | None) -> Opened:
    with optional_module("pyarrow.parquet", source).ParquetFile(path) as file:
        require_size(file.metadata.num_rows, 0, source)
        metadata = file.schema_arrow.metadata or {}
        if _ASTROPY_PARQUET in metadata and needs_astropy(metadata[_ASTROPY_PARQUET].decode(errors="replace")):
            yield read_with_astropy(source, str(path), "parquet")
            return
        columns = [column for field in file.schema_arrow for column in _field_columns(source, file, field)]
        yield with_remarks(columns, _parquet_remarks(metadata))
