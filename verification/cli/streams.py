"""Standard output and error, which may be closed, full, or in a legacy code page."""

import codecs
import io
import os
import sys
import threading
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

#: A command that has been silent for this long says that it is working.
QUIET_SECONDS = 2.0

#: In a log, it says so ever less often, and at last this often.
LONGEST_SECONDS = 30.0

_SPELLED = {
    **dict(zip("−–—×·‘’“”ỹũ", "---x*''\"\"yu", strict=True)),
    **{"‖": "||", "²": "^2", "³": "^3", "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-"},
    **{"→": "->", "…": "...", "∞": "inf", "√": "sqrt", "°": "deg", "µ": "u", "⁻": "^-", "¹": "1"},
}


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Stand-ins for the characters that a code page lacks: ``||y||`` and ``beta``, never ``?``."""
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    name = unicodedata.name(sign, "").split()
    if sign in _SPELLED:
        text = _SPELLED[sign]
    elif len(name) == 4 and name[0] == "GREEK":
        text = name[3].lower().replace("lamda", "lambda")
        text = text.title() if name[1] == "CAPITAL" else text
    else:
        text = sign.encode("ascii", "backslashreplace").decode()
    return text, error.start + 1


codecs.register_error("spell", _spell)


def spelled(text: str) -> str:
    """Text as standard output will show it, so that a table can measure its cells."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "spell").decode(encoding)


class _Screen:
    """Keeps the sign of life out of the way of everything else that is shown."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._last_shown = time.monotonic()
        self._to_erase = 0
        self._is_taken = False
        #: Why the result could not be printed, if it could not.
        self.failure: OSError | None = None

    def write(self, text: str, stream: TextIO | None) -> None:
        """A stream that fails does not stop the command, whose files may yet be written."""
        with self._lock:
            self._erase()
            self._put(text, stream)
            self._last_shown = time.monotonic()

    def _put(self, text: str, stream: TextIO | None) -> None:
        if stream is None:
            return
        try:
            stream.write(text)
            stream.flush()
        except OSError as error:
            if stream is sys.stdout and not isinstance(error, BrokenPipeError):  # As under `head`.
                self.failure = error
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())  # Or Python would fail again on exit.

    def _erase(self) -> None:
        if self._to_erase:
            self._put("\r" + " " * self._to_erase + "\r", sys.stderr)
            self._to_erase = 0

    @contextmanager
    def taken(self) -> Iterator[None]:
        """For a block that draws its own progress."""
        with self._lock:
            self._erase()
            self._is_taken = True
        try:
            yield
        finally:
            self._is_taken, self._last_shown = False, time.monotonic()

    def show_life(self, stop: threading.Event) -> None:
        """Until ``stop``, say that the command is working whenever it has been silent."""
        start = self._last_shown = time.monotonic()
        patience = QUIET_SECONDS
        while not stop.wait(QUIET_SECONDS / 10):
            with self._lock:
                if self._is_taken or time.monotonic() < self._last_shown + patience:
                    continue
                text = f"working: {time.monotonic() - start:.0f} s so far"
                if is_terminal(sys.stderr):
                    self._put("\r" + text, sys.stderr)
                    self._to_erase = len(text)
                else:
                    self.write(text + "\n", sys.stderr)
                    patience = min(2 * patience, LONGEST_SECONDS)
        self.write("", sys.stderr)


screen = _Screen()


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


@contextmanager
def session() -> Iterator[None]:
    """Prepare the streams of a process that runs one command, and show that it is alive."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell")
    stop = threading.Event()
    watcher = threading.Thread(target=screen.show_life, args=(stop,), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()
