"""Keeping compiled code on disk, between processes."""

import tempfile
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from fbjax import _checks
from fbjax.io.atomic import PathLike


def cache_compilations(folder: PathLike | None = None, max_bytes: int = 500_000_000) -> Path:
    """Turn on JAX's persistent cache, for all that this process compiles from now on. Gives its folder.

    A later process that calls this too is spared compiling the same shapes again. Nothing else in the library changes
    these settings of JAX's. Whoever can write to the folder can run code as you, so do not share it.

    Args:
        folder: by default ``fbjax`` in the user's cache folder, such as ``~/.cache/fbjax``.
        max_bytes: beyond this size, what was used longest ago is removed.
    """
    max_bytes = _checks.integer(max_bytes, "max_bytes", 1, 2**62)
    path = platformdirs.user_cache_path("fbjax") if folder is None else Path(folder).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path).close()  # fail here, and not at each compilation
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", max_bytes)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)  # most of the wait is many short ones
    compilation_cache.reset_cache()
    return path
