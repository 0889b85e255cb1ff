"""Handling Ctrl-C and requests to end for the length of a block."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

#: What ``kill``, a batch system and a closed terminal send. By default they end a process at once.
ENDING = tuple(getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name))


@contextmanager
def handling(numbers: Iterable[int], handler: Callable[[int, Any], object]) -> Iterator[None]:
    """Let ``handler`` take these signals. Only the main thread can, so others do nothing."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def unhandled(numbers: Iterable[int]) -> list[int]:
    """Those that the program neither handles nor ignores, as it ignores SIGHUP under ``nohup``."""
    return [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off, until the block ends, the signals whose handlers could raise an exception in it."""
    handled = [number for number in (signal.SIGINT, *ENDING) if callable(signal.getsignal(number))]
    heard: list[int] = []
    try:
        with handling(handled, lambda number, _: heard.append(number)):
            yield
    finally:
        for number in heard:
            signal.raise_signal(number)
