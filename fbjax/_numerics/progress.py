"""Showing what a long call is doing. Code marks its stages; nothing is shown unless a caller asks with `shown`."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

from fbjax._numerics.garbage import collected_rarely

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")

DELAY = 2.0  # seconds before a stage appears, and between its updates
_COUNTED = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
_UNCOUNTED = "{desc} ... {elapsed}"

_wanted = ContextVar("wanted", default=False)
_innermost: ContextVar["Stage | None"] = ContextVar("innermost", default=None)


class Stage:
    """A step of the work, with ``done`` of ``total`` parts finished if that is known. All three may be changed."""

    def __init__(self, name: str, total: int | None):
        self.name = name
        self.total = total
        self.done = 0
        self.inner: Stage | None = None

    def show_on(self, bar: Any) -> None:
        """The outermost stage that is counted within this one has the bar, or else the innermost one."""
        stage = self
        while stage.total is None and (inner := stage.inner) is not None:
            stage = inner
        bar.desc = stage.name
        bar.total = stage.total
        bar.bar_format = _COUNTED if stage.total else _UNCOUNTED
        bar.update(stage.done - bar.n)


@contextlib.contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    """Show the stages within the block, on the first process. False leaves it as the caller has it."""
    import jax

    token = _wanted.set(_wanted.get() or (bool(wanted) and jax.process_index() == 0))
    try:
        yield
    finally:
        _wanted.reset(token)


@contextlib.contextmanager
def _displayed(stage: Stage) -> Iterator[None]:
    """A thread keeps the line's clock going while the caller waits for the compiler."""
    from tqdm import tqdm

    over = threading.Event()

    def tick() -> None:
        while not over.wait(DELAY):
            stage.show_on(bar)

    with tqdm(desc=stage.name, bar_format=_UNCOUNTED, delay=DELAY / 2, mininterval=0, miniters=0, smoothing=0) as bar:
        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            over.set()
            clock.join()
        stage.show_on(bar)


@contextlib.contextmanager
def stage(name: str, total: int | None = None) -> Iterator[Stage]:
    """Mark a stage. One within another shares its line."""
    new, outer = Stage(name, total), _innermost.get()
    token = _innermost.set(new if _wanted.get() else None)
    if outer is not None:
        outer.inner = new
    try:
        with collected_rarely(), _displayed(new) if outer is None and _wanted.get() else contextlib.nullcontext():
            yield new
    finally:
        _innermost.reset(token)
        if outer is not None:
            outer.inner = None


def staged(name: str) -> Callable[[Function], Function]:
    """Make a public call a stage, which is shown if the call is given ``progress=True``."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            with shown(options.get("progress", False)), stage(name):
                return function(*arguments, **options)

        return call

    return decorate


def counted(items: Sequence[Item], name: str) -> Iterator[Item]:
    """The items, with the present stage counting them under this name."""
    if (present := _innermost.get()) is None:
        yield from items
        return
    before = present.name, present.total, present.done
    present.name, present.total = name, len(items)
    for done, item in enumerate(items):
        present.done = done
        yield item
    present.name, present.total, present.done = before
