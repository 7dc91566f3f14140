"""A digest of all that a run depends on, by which a checkpoint is known to be its own."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from fbjax import __version__
from fbjax._numerics.sharding import to_host
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.likelihood.likelihood import rates_and_count

_FOREIGN = b"code of the user's"


def fingerprint(intensity: Intensity, *others: Any) -> np.ndarray:
    """(32,) bytes that are the same in every process, from every number, name, flag and class in the arguments.

    A user's function has no such identity, so it is known by the rates and the count that it leads to.
    """
    digest, foreign = hashlib.sha256(__version__.encode()), False
    for part in _parts((intensity, others)):
        digest.update(len(part).to_bytes(8) + part)
        foreign |= part is _FOREIGN
    if foreign:
        coefficients = None if intensity.basis is None else np.ones(intensity.basis.size)
        for part in _parts(rates_and_count(intensity, coefficients, intensity.parameters.nominal())):
            digest.update(part)
    return np.frombuffer(digest.digest(), np.uint8)


def _parts(value: Any) -> Iterator[bytes]:
    """Unlike the leaves of a pytree, these take in its static fields and its shape."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = to_host(value)
        yield f"{array.dtype}{array.shape}".encode()
        yield array.tobytes()
        return
    if value is None or isinstance(value, bool | int | float | str):
        yield repr(value).encode()
        return
    yield type(value).__qualname__.encode()
    if isinstance(value, Mesh):
        yield from _parts(value.size)
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield from _parts(len(value))
        for item in value:
            yield from _parts(item)
    elif dataclasses.is_dataclass(value):
        if not type(value).__module__.startswith("fbjax."):
            yield _FOREIGN
        fields = [field.name for field in dataclasses.fields(value) if field.name != "name"]  # a name is only a label
        yield from _parts({name: getattr(value, name) for name in fields})
    else:
        yield _FOREIGN
        if isinstance(value, jax.tree_util.Partial):
            yield from _parts((value.args, value.keywords))
