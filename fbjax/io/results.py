"""Save and load results as one netCDF file. docs/files.md describes the format."""

import contextlib
import datetime
import importlib.metadata
import json
import os
import platform
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fbjax import __version__, _checks
from fbjax._numerics import progress as stages
from fbjax.io import draws
from fbjax.io.atomic import PathLike, replacing
from fbjax.io.options import nearest
from fbjax.io.records import Encoder, decode, quietly

FORMAT_VERSION = 5
CONVENTIONS = {
    "units": "km/s, keV, GeV, cm^2, GeV/cm^3, tonne x Julian year, degrees; times are Unix seconds (UTC)",
    "axes": "Galactic: x to the centre, y along the rotation, z to the north pole; detector: the Site's axes",
    "couplings": "(c_p, c_n) of an operator in GeV^-2; nuclear responses are for c^0 = c_p + c_n, c^1 = c_p - c_n",
    "direction": "that of the recoiling nucleus",
    "basis": "Psi^n_lm = 4 pi c_ln j_l(x_ln v / v_esc) S_lm; S_11 is along -x, S_1,-1 along -y, S_10 along +z",
    "coefficients": "g = sum of coefficient x Psi / (integral of Psi^2), ordered by l, n, m; n = 0 is the edge mode",
}
_PACKAGES = ("jax", "jaxlib", "numpyro", "optax", "equinox", "numpy", "scipy", "periodictable", "pyerfa", "xarray")


def _versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"fbjax": __version__, "python": platform.python_version(), **packages}


def _plain(note: Any) -> Any:
    if hasattr(note, "tolist") and not hasattr(note, "unit"):
        return note.tolist()
    if isinstance(note, os.PathLike | datetime.date):
        return str(note)
    raise TypeError(f"notes must be text, numbers, lists and dicts, got {note!r:.60}: put it in the value instead")


def save(path: PathLike, value: Any, *, notes: Mapping[str, Any] | None = None, overwrite: bool = False) -> None:
    """Write an object, or a dict of them, to a netCDF file that `load` reads in this and every later release.

    Events, halos, experiments, likelihoods, fits and posteriors are stored whole; a Python function inside one is
    refused. ArviZ opens a posterior that is ``value`` itself or the first in the dict. The write is atomic.

    Args:
        notes: anything that JSON can hold, such as settings and the seed; `read_provenance` gives it back.
        overwrite: whether a file at ``path`` may be replaced.

    Example:
        >>> import fbjax as fb
        >>> fb.save("model.nc", {"wimp": fb.Wimp(50.0, 1e-45), "halo": fb.StandardHalo()})
        >>> print(fb.load("model.nc", "wimp").mass)
        50.0
    """
    import xarray as xr

    if type(path).__module__.startswith("fbjax") or isinstance(path, Mapping):
        raise TypeError("save takes the path first: save(path, value)")
    encoder, groups = Encoder(), draws.arviz_groups(value)
    for name, group in groups.items():
        for variable, (_, array) in group.variables.items():
            encoder.already_at(f"{name}/{variable}", array)
    record = encoder.encode(value, "" if isinstance(value, Mapping) else type(value).__name__.lower())
    details = {"conventions": CONVENTIONS, "versions": _versions(), "notes": dict(notes or {}), "contents": record}
    attributes = {f"fbjax_{name}": json.dumps(detail, default=_plain) for name, detail in details.items()}
    datasets = {"/": xr.Dataset(attrs={"fbjax_format_version": FORMAT_VERSION, **attributes})}
    for name, group in groups.items():
        variables = {key: (dims, np.asarray(array)) for key, (dims, array) in group.variables.items()}
        datasets[name] = xr.Dataset(variables, group.coordinates, group.attributes)
    arrays = {place.removeprefix("objects/"): array for place, array in encoder.arrays.items()}
    datasets["objects"] = xr.Dataset({name: ([f"{name}_{i}" for i in range(a.ndim)], a) for name, a in arrays.items()})
    with replacing(path, overwrite) as temporary:
        # HDF5 cannot recover from a failed write, and may crash the process later. So it writes only to memory.
        temporary.write_bytes(xr.DataTree.from_dict(datasets).to_netcdf(engine="h5netcdf"))


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    """The file, as HDF5. Whatever goes wrong while it is read is reported as a fault of the file."""
    import h5py

    Path(path).open("rb").close()  # the usual error for a missing file
    try:
        with h5py.File(path) as file:
            if "fbjax_format_version" not in file.attrs:
                raise ValueError("fb.save did not write it")
            if (version := np.asarray(file.attrs["fbjax_format_version"]).item()) > FORMAT_VERSION:
                raise ValueError(
                    f"its format is version {version}, and this release knows {FORMAT_VERSION}: update fbjax"
                )
            yield file
    except (OSError, ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        cause = f"it is damaged, or is not netCDF ({error})" if isinstance(error, OSError) else error
        raise ValueError(f"{path} cannot be loaded: {cause}") from error


@stages.staged("Loading")
def load(path: PathLike, name: str | None = None, *, progress: bool = False) -> Any:
    """What `save` was given or, from a dict, only the entry ``name``. Loading a likelihood builds it anew.

    ``progress`` shows what is being done.
    """
    _checks.require_x64("Loading a result")
    with _opened(path) as file:
        record = json.loads(file.attrs["fbjax_contents"])
        if name is not None:
            entries = record.get("dict", {})
            if name not in entries:
                raise ValueError(f"it has no entry '{name}': {nearest(name, entries) if entries else 'give no name'}")
            record = entries[name]

        def read(place: str) -> np.ndarray:
            _checks.require_memory(2 * file[place].nbytes, f"Loading {place}", "load one entry at a time")
            return file[place][()]

        # The release that wrote an older format may not have had today's warnings.
        is_current = np.asarray(file.attrs["fbjax_format_version"]).item() == FORMAT_VERSION
        with quietly() if is_current else contextlib.nullcontext():
            return decode(record, read)


def read_provenance(path: PathLike) -> dict[str, Any]:
    """A result file's ``format_version``, ``conventions``, package ``versions`` and ``notes``.

    The notes of ``fbjax run`` are the analysis file, its settings, the seed and the SHA-256 of each input.
    """
    with _opened(path) as file:
        details = {name: json.loads(file.attrs[f"fbjax_{name}"]) for name in ("conventions", "versions", "notes")}
        return {"format_version": np.asarray(file.attrs["fbjax_format_version"]).item(), **details}
