"""Results to standard output; progress, warnings and errors to standard error."""

import _thread
import functools
import io
import json
import math
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from textwrap import wrap
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from testbed.errors import InputError, NumericalError
from testbed.files.signals import ENDING, handling, unhandled
from testbed.result import Result, printable
from verification.cli.streams import is_terminal, screen, spelled

if TYPE_CHECKING:
    from testbed.progress import Progress

FAILED, BAD_INPUT, NUMERICAL_FAILURE, OWN_FAULT = 1, 2, 3, 4
# As in a shell, a command that a signal stops exits with this plus the signal's number.
SIGNALLED = 128
# Without a terminal, progress is a plain line at most this often.
PLAIN_SECONDS = 2.0
# Sentences are wrapped to this many columns.
WIDTH = 100

# The notes that this command has shown, and those of them that came as warnings, as a reader's do.
_said: set[str] = set()
_warned: list[str] = []


def say(text: str = "") -> None:
    """A line of the result. Unlike ``print``, it lets the command go on if no one reads it."""
    screen.write(text + "\n", sys.stdout)


def tell(text: str) -> None:
    screen.write(printable(text) + "\n", sys.stderr)


@contextmanager
def _hearing_ctrl_c() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a finaliser or in one of LLVM's callbacks. Repeat it."""
    usual = sys.unraisablehook

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type is KeyboardInterrupt:
            again = threading.Timer(0.05, _thread.interrupt_main)  # Once out of the callback.
            again.daemon = True
            again.start()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Turn whatever stops a command into a message and an exit status. 1 is a failed check's."""

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        stopped_by, screen.failure = int(signal.SIGINT), None
        _said.clear()
        _warned.clear()

        def stop(number: int, frame: Any) -> None:
            """Ctrl-C's own handler is called, as a command may have one that saves its work."""
            nonlocal stopped_by
            stopped_by, handler = number, signal.getsignal(signal.SIGINT)
            (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

        try:
            with _hearing_ctrl_c(), handling(unhandled(ENDING), stop), warnings.catch_warnings():
                from testbed.compiled import announcing  # It loads numpy, which --help should not.

                warnings.showwarning = _show_warning
                with announcing(tell):
                    command(*args, **kwargs)
            if screen.failure is None:
                return
            message = f"error: the result cannot be printed ({screen.failure.strerror})."
            status = BAD_INPUT
        except (typer.Exit, typer.BadParameter):
            raise
        except KeyboardInterrupt as error:
            resumable = " Repeat the command to resume." if kwargs.get("checkpoint") else ""
            message, status = f"interrupted.{resumable} {error}".rstrip(), SIGNALLED + stopped_by
        except Exception as error:
            message, status = _explain(error)
        tell(message)
        raise typer.Exit(status)

    return run


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if category is UserWarning:
        _warned.append(str(message))
    warn([str(message)])


def _explain(error: Exception) -> tuple[str, int]:
    if os.environ.get("OOG_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, InputError | OSError):
        return f"error: {error}", BAD_INPUT
    if isinstance(error, MemoryError):
        return "error: this needs more memory than there is. Ask for less.", BAD_INPUT
    if isinstance(error, NumericalError) or type(error).__name__ == "LinAlgError":
        return f"numerical failure: {error}", NUMERICAL_FAILURE
    place = traceback.extract_tb(error.__traceback__)[-1]
    advice = "Install oog-testbed again" if isinstance(error, ImportError) else "Please report it"
    return (
        f"internal error: {type(error).__name__}: {error} ({os.path.basename(place.filename)}, "
        f"line {place.lineno}). {advice}. Set OOG_TRACEBACK=1 for the details."
    ), OWN_FAULT


@contextmanager
def progress() -> Iterator["Progress"]:
    if not is_terminal(sys.stderr):
        last = -math.inf

        def plain(task: str, done: int, total: int | None) -> None:
            nonlocal last
            if time.monotonic() > last + PLAIN_SECONDS:
                last = time.monotonic()
                count = f": {done}" * bool(done) if total is None else f": {done} of {total}"
                tell(task + count)

        yield plain
        return
    from rich import progress as bars

    columns = (
        "{task.description}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    display = bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    with screen.taken(), display:
        tasks = {"": display.add_task("starting", total=None)}

        def update(task: str, done: int, total: int | None) -> None:
            if task not in tasks:
                display.update(tasks[""], visible=False)
                tasks[task] = display.add_task(task)
            display.update(tasks[task], completed=done, total=total)

        yield update


def _strict(value: Any) -> Any:
    """Plain JSON values, with null for what is infinite or undefined."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, complex):
        return {"real": _strict(value.real), "imag": _strict(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def emit(document: Mapping[str, Any]) -> None:
    if _warned:
        notes = dict.fromkeys([*document.get("notes", ()), *_warned])
        document = {**document, "notes": list(notes)}
    say(json.dumps(_strict(document), allow_nan=False, indent=2))


def fields(result: object, names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names.split()}


def table(rows: Iterable[Sequence[str]], header: Sequence[str] | None = None) -> None:
    """Cells are text, never markup. Only a terminal has its lines wrapped."""
    grid = Table(
        *map(spelled, header or ()), box=None, show_header=header is not None, pad_edge=False
    )
    for row in rows:
        grid.add_row(
            *(Text(spelled(printable(cell)), "bold red" * (cell == "FAILED")) for cell in row)
        )
    for column in grid.columns:
        column.overflow = "fold"
    grid.columns[0].no_wrap = header is None and len(grid.columns) > 1  # Labels stay whole.
    text, is_shown = io.StringIO(), is_terminal(sys.stdout)
    Console(file=text, force_terminal=is_shown or None, width=None if is_shown else 10_000).print(
        grid
    )
    lines = text.getvalue().splitlines()
    say("\n".join(line.rstrip() for line in lines))


def paragraphs(rows: Iterable[tuple[str, str]]) -> None:
    """Labelled sentences, after an empty line."""
    texts = [f"{label}: {text}" for label, text in rows]
    if texts:
        say()
        table([line] for text in texts for line in wrap(text, WIDTH, subsequent_indent="  "))


def show(result: Result, document: Mapping[str, Any], as_json: bool) -> None:
    """A result as JSON or as rows, and then its notes as warnings."""
    notes = getattr(result, "notes", ())
    if as_json:
        emit({**document, "notes": notes})
    else:
        table(result.rows())
    warn(notes)


def warn(notes: Iterable[str]) -> None:
    """Show each note, but only once in a command."""
    for note in notes:
        if note not in _said:
            _said.add(note)
            tell(note if note.startswith("Warning") else f"Note: {note}")
