"""Results to standard output; progress, warnings and errors to standard error."""

import _thread
import functools
import json
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from testbed.errors import InputError, NumericalError
from testbed.summary import Summary, printable

if TYPE_CHECKING:
    from testbed.options import Progress

FAILED, BAD_INPUT, NUMERICAL_FAILURE, INTERRUPTED = 1, 2, 3, 130
# Without a terminal, progress is a plain line at most this often.
PLAIN_SECONDS = 2.0


def tell(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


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
    """Turn the library's errors into a message and an exit status."""

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        from testbed.compiled import announcing  # It loads numpy, which --help should not.

        try:
            with _hearing_ctrl_c(), announcing(tell), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: warn([str(message)])
                return command(*args, **kwargs)
        except InputError as error:
            message, status = f"error: {error}", BAD_INPUT
        except NumericalError as error:
            message, status = f"numerical failure: {error}", NUMERICAL_FAILURE
        except BrokenPipeError:
            raise  # As under `| head`, which Typer ends quietly.
        except OSError as error:
            message, status = f"error: {error}", BAD_INPUT
        except MemoryError:
            message, status = (
                "error: this needs more memory than there is. Ask for less.",
                BAD_INPUT,
            )
        except KeyboardInterrupt as error:
            resumable = " Repeat the command to resume." if kwargs.get("checkpoint") else ""
            message, status = f"interrupted.{resumable} {error}".rstrip(), INTERRUPTED
        tell(message)
        raise typer.Exit(status)

    return run


@contextmanager
def progress() -> Iterator["Progress"]:
    if not sys.stderr.isatty():
        last = -math.inf

        def plain(task: str, done: int, total: int | None) -> None:
            nonlocal last
            if time.monotonic() > last + PLAIN_SECONDS:
                last = time.monotonic()
                tell(f"{task}: {done}" + ("" if total is None else f" of {total}"))

        yield plain
        return
    from rich import progress as bars

    columns = (
        "{task.description}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as display:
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
    print(json.dumps(_strict(document), allow_nan=False, indent=2), flush=True)


def fields(result: object, names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names.split()}


def table(rows: Iterable[Sequence[str]], header: Sequence[str] | None = None) -> None:
    """Cells are text, never markup. Only a terminal has its lines wrapped."""
    grid = Table(*(header or ()), box=None, show_header=header is not None, pad_edge=False)
    for row in rows:
        grid.add_row(*(Text(printable(cell), "bold red" * (cell == "FAILED")) for cell in row))
    for column in grid.columns:
        column.overflow = "fold"
    grid.columns[0].no_wrap = header is None and len(grid.columns) > 1  # Labels stay whole.
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as captured:
        console.print(grid)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)


def show(result: Summary, document: Mapping[str, Any], as_json: bool) -> None:
    """A result as JSON or as rows, and then its notes as warnings."""
    notes = getattr(result, "notes", ())
    if as_json:
        emit({**document, "notes": notes})
    else:
        table(result._rows())
    warn(notes)


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        tell(note if note.startswith("Warning") else f"Note: {note}")
