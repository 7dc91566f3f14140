"""Write named columns as a table that the readers read back."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fbjax.io.atomic import PathLike, replacing
from fbjax.io.options import optional_module

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}


def _suffix(path: PathLike) -> str:
    suffix = Path(Path(path).name.lower().removesuffix(".gz")).suffix
    if suffix not in (*_SEPARATORS, ".parquet"):
        raise ValueError(f"the name of the file must end in {', '.join(_SEPARATORS)} or .parquet, got {path}")
    return suffix


def is_parquet(path: PathLike) -> bool:
    """Whether the name asks for Parquet rather than text. Any other ending is refused."""
    return _suffix(path) == ".parquet"


def write_columns(path: PathLike, columns: Mapping[str, Any], overwrite: bool) -> None:
    """Write the ``columns`` that are not None, in the format that the name ends in."""
    frame = pd.DataFrame({name: np.asarray(values) for name, values in columns.items() if values is not None})
    if is_parquet(path):
        optional_module("pyarrow", str(path))
        with replacing(path, overwrite) as temporary:
            frame.to_parquet(temporary, index=False)
        return
    separator = _SEPARATORS[_suffix(path)]
    header = [name.replace(separator, "") for name in frame.columns]
    with replacing(path, overwrite) as temporary:
        frame.to_csv(temporary, sep=separator, header=header, index=False, lineterminator="\n")
