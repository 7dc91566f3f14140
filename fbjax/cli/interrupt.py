"""Ctrl-C ends a command within seconds, whatever it is doing.

Python handles a signal only between its own instructions, so not while XLA compiles or runs, and on its way out it
waits for the work that XLA still has. A thread therefore watches for the signal, and ends the process if it must.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from typing import NoReturn

STATUS = 130  # as shells report an interrupt
_GRACE = 1.5  # seconds for the command to unwind by itself

_tidying: list[Callable[[], None]] = []
_ending = threading.Lock()


@contextlib.contextmanager
def tidied_by(tidy: Callable[[], None]) -> Iterator[None]:
    """Call ``tidy`` when the block ends, even if it is cut off."""
    _tidying.append(tidy)
    try:
        yield
    finally:
        tidy()
        _tidying.remove(tidy)


def _end() -> NoReturn:
    with _ending:  # never released, so only one thread gets past it
        for tidy in reversed(_tidying.copy()):
            tidy()
        with contextlib.suppress(OSError):
            os.write(2, b"\nInterrupted.\n")
        os._exit(STATUS)


@contextlib.contextmanager
def ending_on_interrupt() -> Iterator[None]:
    """In this block, Ctrl-C ends the process."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    heard = threading.Event()

    def listen() -> None:
        while numbers := listener.recv(64):
            if signal.SIGINT in numbers:
                heard.set()
                threading.Timer(_GRACE, _end).start()

    watcher = threading.Thread(target=listen, daemon=True)
    watcher.start()
    previous = signal.set_wakeup_fd(bell.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        bell.close()
        watcher.join()
        listener.close()
        if heard.is_set():
            with contextlib.suppress(OSError):
                sys.stdout.flush()
            _end()
