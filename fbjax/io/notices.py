"""The two ways in which a reader speaks without refusing a file."""

import inspect
import logging
import warnings

from fbjax._checks import FbjaxWarning

_LOGGER = logging.getLogger("fbjax.io")


def tell(message: str) -> None:
    """State a harmless fact. Unlike a warning it never raises, whatever the warning filters are."""
    # This is the lowest level that Python prints when logging has not been set up.
    _LOGGER.warning(message)


def warn(message: str) -> None:
    """Warn that what was read may be wrong, at the line that called the reader."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fbjax.io."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FbjaxWarning, stacklevel=level)
