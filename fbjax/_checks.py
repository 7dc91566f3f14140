"""Conversion and validation of inputs. Values are checked when they are concrete, shapes always."""

import inspect
import logging
import operator
import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class FbjaxWarning(UserWarning):
    """A result that should not be taken at face value."""


def warn(message: str) -> None:
    """Give an `FbjaxWarning` at the user's own line, however deep in the package its cause lies."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("fbjax", "equinox", "jax"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FbjaxWarning, stacklevel=level)


def tell(message: str) -> None:
    """State a harmless fact about a file. Unlike a warning it never raises, whatever the warning filters are."""
    # This is the lowest level that Python prints when logging has not been set up.
    logging.getLogger("fbjax.io").warning(message)


def is_concrete(*values: Any) -> bool:
    """Whether the values, which may be pytrees, are known now rather than traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require_concrete(value: Any, name: str) -> None:
    """Refuse a traced value where it decides a shape, or a table that is built on the host."""
    if not is_concrete(value):
        raise TypeError(f"{name} must be concrete: inside jit, grad and vmap, give a constant and not a traced value")


def _without_unit(value: Any, name: str, unit: str) -> Any:
    if isinstance(value, list | tuple):
        return [_without_unit(item, name, unit) for item in value]
    if getattr(value, "unit", None) is None:
        return value
    try:
        return (value if hasattr(value, "to_value") else value.quantity).to_value(unit)
    except (AttributeError, TypeError, ValueError) as error:
        wanted = unit or "a pure number"
        raise ValueError(f"{name} has unit '{value.unit}', which does not convert to {wanted}") from error


def require(value: Any, name: str, test: Callable[[np.ndarray], Any], what: str) -> None:
    """Raise "<name> must be <what>", with the first offending element, unless ``test`` holds for all of ``value``."""
    if not is_concrete(value):
        return
    array = np.asarray(value)
    bad = ~np.asarray(test(array))
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise ValueError(f"{name} must be {what}, got {array[index]}{where}")


def finite(value: Any, name: str, unit: str = "", shape: tuple[int, ...] | None = None) -> Array:
    """``value`` as a floating-point array in ``unit`` (astropy's spelling), refusing NaN and infinity."""
    value = _without_unit(value, name, unit)
    if not is_concrete(value):
        array = jnp.asarray(value, dtype=float)
    else:
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked (missing) values")
        try:
            if value is None or np.iscomplexobj(value):
                raise TypeError
            host = np.asarray(value, dtype=float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be real numbers, got {value!r:.80}") from error
        require(host, name, np.isfinite, "finite (not NaN or infinite)")
        # Stay concrete inside a jit, so that later checks still see the value.
        with jax.ensure_compile_time_eval():
            ready = isinstance(value, Array) and value.dtype == float and not value.weak_type
            array = value if ready else jax.device_put(host)
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array


def positive(value: Any, name: str, unit: str = "", shape: tuple[int, ...] | None = None) -> Array:
    """Like `finite`, and above zero."""
    array = finite(value, name, unit, shape)
    require(array, name, lambda x: x > 0, "positive")
    return array


def non_negative(value: Any, name: str, unit: str = "", shape: tuple[int, ...] | None = None) -> Array:
    """Like `finite`, and not below zero."""
    array = finite(value, name, unit, shape)
    require(array, name, lambda x: x >= 0, "zero or positive")
    return array


def probability(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """Like `finite`, and from 0 to 1."""
    array = finite(value, name, "", shape)
    require(array, name, lambda x: (x >= 0) & (x <= 1), "a probability, from 0 to 1")
    return array


def level(value: Any, name: str) -> Array:
    """One number strictly between 0 and 1."""
    array = finite(value, name, shape=())
    require(array, name, lambda x: 0 < x < 1, "between 0 and 1, such as 0.9")
    return array


def vectors(value: Any, name: str, unit: str = "km/s") -> Array:
    """Like `finite`, with three components on the last axis."""
    array = finite(value, name, unit)
    if array.shape[-1:] != (3,):
        raise ValueError(f"{name} must have 3 components on its last axis, got shape {array.shape}")
    return array


@jax.jit
def _normalize(array: Array) -> Array:
    x, y, z = jnp.unstack(array, axis=-1)  # four times quicker than a reduction over so short an axis
    return array * (1 / jnp.sqrt(x * x + y * y + z * z))[..., None]


def directions(value: Any, name: str = "direction") -> Array:
    """Vectors scaled to unit length, refusing a zero vector."""
    array = vectors(value, name, "")
    unit = _normalize(array)
    if not is_concrete(unit) or not np.isfinite(np.asarray(unit)).all():
        require(array, name, lambda x: np.einsum("...i,...i", x, x) > 0, "a non-zero vector")
    return unit


def integer(value: Any, name: str, low: int = 0, high: int | None = None) -> int:
    """``value`` as a Python integer from ``low`` to ``high``."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if number < low or (high is not None and number > high):
        limits = f"at least {low}" if high is None else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be {limits}, got {number}")
    return number


def require_x64(what: str) -> None:
    """Refuse ``what`` when JAX's 64-bit mode is off."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(f"{what} needs JAX's 64-bit mode, which is off: unset JAX_ENABLE_X64 or set it to 1")


def memory_limit() -> float:
    """Bytes that one device may use: ``FBJAX_MEMORY_GB`` if set, else the accelerator's, container's or machine's."""
    if setting := os.environ.get("FBJAX_MEMORY_GB"):
        return float(setting) * 1e9
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16e9
    container = Path("/sys/fs/cgroup/memory.max")
    text = container.read_text().strip() if container.exists() else ""
    return float(min(physical, int(text)) if text.isdigit() else physical)


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse, before any work, a job that needs ``size`` bytes when the device has fewer."""
    if size > (limit := memory_limit()):
        raise MemoryError(f"{what} needs {size / 1e9:,.3g} GB of memory and {limit / 1e9:.3g} GB are here: {advice}")


def instance(value: Any, name: str, kind: type) -> Any:
    """``value``, refused unless it is of the public class ``kind``."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an fb.{kind.__name__}, got {value!r:.80}")
    return value


def choice(value: Any, name: str, choices: Iterable[str]) -> str:
    """``value``, refused unless it is one of the ``choices``."""
    if not isinstance(value, str) or value not in choices:
        *others, last = (f'"{one}"' for one in choices)
        raise ValueError(f"{name} must be {', '.join(others) + ' or ' if others else ''}{last}, got {value!r:.80}")
    return value


def frame_name(value: Any) -> str:
    """The name of the axes of a direction."""
    return choice(value, "frame", ("galactic", "detector"))


def broadcast(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which those of the named arguments broadcast."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"the shapes, less the vectors' last axis, do not broadcast: {shapes}") from None
