"""Sparing a long call most of Python's garbage collections."""

import contextlib
import gc
from collections.abc import Iterator

_THRESHOLD = 100_000  # new objects between collections


@contextlib.contextmanager
def collected_rarely() -> Iterator[None]:
    """Tracing makes millions of objects that live on, and at Python's own rate each is visited many times over."""
    young, *older = gc.get_threshold()
    if not 0 < young < _THRESHOLD:
        yield
        return
    gc.set_threshold(_THRESHOLD, *older)
    try:
        yield
    finally:
        gc.set_threshold(young, *older)
