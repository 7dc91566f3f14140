"""Objects as JSON records and named arrays, and back. Only the kinds of `registry` are ever built."""

import contextlib
import hashlib
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from fbjax import _checks
from fbjax.io.registry import KINDS, NAMES, Kind

_INLINE = 3  # an array of this size or less is written into its record


def checksum(array: np.ndarray) -> str:
    """SHA-256 of an array's values, as little-endian bytes in C order."""
    values = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return hashlib.sha256(values.reshape(-1).view("u1").data).hexdigest()


def _number(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _unstorable(value: Any, path: str) -> TypeError:
    if callable(value):
        return TypeError(
            f"{path} is a Python function, and a result file holds only data: give it as an fb.Table or a "
            "TabulatedBackground, or save the other objects without the one that holds it"
        )
    return TypeError(f"{path} is a {type(value).__name__}, which a result file cannot hold")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For building an object again: its warnings and notices were given the first time."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    notices = logging.getLogger("fbjax.io")
    notices.addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore", category=_checks.FbjaxWarning):
            yield
    finally:
        notices.removeFilter(drop)


def _require_loadable(kind: Kind, arguments: Mapping[str, Any], attributes: Mapping[str, Any], path: str) -> None:
    """A gradient or a batch from vmap has a class's shape but may not pass its checks. Say so now, not years later."""
    try:
        with quietly():
            kind.create(arguments, attributes)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} could not be loaded again ({error}): save its arrays instead") from error


class Encoder:
    """Turns objects into records, and gathers their arrays by place in the file. An array met twice is stored once."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._seen: dict[int, tuple[Any, str]] = {}

    def already_at(self, place: str, array: Any) -> None:
        """Refer to ``place`` rather than store ``array`` again."""
        self._seen[id(array)] = array, place

    def encode(self, value: Any, path: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item() if value.dtype.kind in "biufU" else np.asarray(value)
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, np.ndarray | jax.Array):
            return self._array(value, path)
        if type(value) in (list, tuple):
            return {type(value).__name__: [self.encode(item, f"{path}[{i}]") for i, item in enumerate(value)]}
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"dict": self._encode_all(value, path)}
        if isinstance(value, Mapping) and all(type(key) is int for key in value):
            return {"numbered": {str(key): self.encode(item, f"{path}[{key}]") for key, item in value.items()}}
        if type(value) not in NAMES:
            raise _unstorable(value, path)
        kind = KINDS[NAMES[type(value)]]
        arguments, attributes = kind.arguments(value), {n: getattr(value, n) for n in kind.exact + kind.checked}
        record = {"kind": NAMES[type(value)], "arguments": self._encode_all(arguments, path)}
        if attributes:
            record["attributes"] = self._encode_all(attributes, path)
        if not kind.costly:
            _require_loadable(kind, arguments, attributes, path)
        return record

    def _encode_all(self, values: Mapping[str, Any], path: str) -> dict[str, Any]:
        return {name: self.encode(value, f"{path}.{name}".removeprefix(".")) for name, value in values.items()}

    def _array(self, value: Any, path: str) -> dict[str, Any]:
        if not _checks.is_concrete(value):
            raise TypeError(f"{path} is traced: save outside jit, grad and vmap")
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {"key": self._array(jax.random.key_data(value), path), "impl": str(jax.random.key_impl(value))}
        if value.dtype.kind not in "biufUcM" or type(value).__module__.split(".")[0] not in ("numpy", "jaxlib", "jax"):
            raise _unstorable(value, f"{path}, of {value.dtype},")
        if np.ma.is_masked(value):
            raise ValueError(f"{path} has masked (missing) values")
        array = np.asarray(value)
        if array.dtype.kind in "cM":  # netCDF has neither, so they are stored as pairs of reals and as counts
            plain = array.astype("int64") if array.dtype.kind == "M" else np.stack([array.real, array.imag], axis=-1)
            return {"view": array.dtype.name, "of": self._array(plain, path), "jax": isinstance(value, jax.Array)}
        dtype = "str" if array.dtype.kind == "U" else array.dtype.name
        record = {"dtype": dtype, "shape": array.shape, "jax": isinstance(value, jax.Array)}
        if array.size <= _INLINE or dtype == "str":
            return record | {"values": [_number(item) for item in array.ravel().tolist()]}
        if id(value) not in self._seen:
            place = "objects/" + re.sub(r"\W+", "_", path, flags=re.ASCII).strip("_")[-200:] + f"_{len(self.arrays)}"
            self.arrays[place] = array
            self.already_at(place, value)
        return record | {"variable": self._seen[id(value)][1], "sha256": checksum(array)}


def _decode_array(record: Mapping[str, Any], read: Callable[[str], np.ndarray]) -> Any:
    if np.dtype(record["dtype"]).kind not in "biufU":
        raise ValueError(f"it has an array of {record['dtype']}")
    array = np.asarray(record["values"] if "values" in record else read(record["variable"]), record["dtype"])
    array = array.reshape(record["shape"])
    if "variable" in record and checksum(array) != record["sha256"]:
        raise ValueError(f"its variable {record['variable']} has changed since it was saved")
    return jax.device_put(array) if record["jax"] else array


def decode(record: Any, read: Callable[[str], np.ndarray]) -> Any:
    """The object of a record; ``read`` gives the array at a place in the file."""

    def decode_all(records: Mapping[str, Any]) -> dict[str, Any]:
        return {name: decode(item, read) for name, item in records.items()}

    match record:
        case None | bool() | int() | float() | str():
            return record
        case {"float": text}:
            return float(text)
        case {"dtype": _}:
            return _decode_array(record, read)
        case {"view": str(dtype), "of": {"dtype": _} as plain, "jax": on_device} if np.dtype(dtype).kind in "cM":
            array = _decode_array(plain, read).view(dtype)
            array = array[..., 0] if array.dtype.kind == "c" else array
            return jax.device_put(array) if on_device else array
        case {"key": data, "impl": "threefry2x32" | "rbg" | "unsafe_rbg" as impl}:
            return jax.random.wrap_key_data(decode(data, read), impl=impl)
        case {"list": items}:
            return [decode(item, read) for item in items]
        case {"tuple": items}:
            return tuple(decode(item, read) for item in items)
        case {"dict": items}:
            return decode_all(items)
        case {"numbered": items}:
            return {int(key): item for key, item in decode_all(items).items()}
        case {"kind": name, "arguments": arguments}:
            if name not in KINDS:
                raise ValueError(f"it holds a {name!r:.60}, which this release does not know: update fbjax")
            return KINDS[name].create(decode_all(arguments), decode_all(record.get("attributes", {})))
    raise ValueError(f"it has the unknown record {record!r:.80}")
