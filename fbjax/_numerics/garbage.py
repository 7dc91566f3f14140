"""What a long call leaves behind: Python's garbage, and memory that the allocator holds on to."""

import contextlib
import ctypes
import gc
import sys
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


def return_freed_memory() -> None:
    """glibc keeps what each thread has freed for that thread, which at a million events comes to most of a gigabyte."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is not None:
        trim(0)
