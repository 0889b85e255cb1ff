"""Whatever happens around a command, it ends with a message and the right exit status."""

import errno
import io
import json
import signal
import sys
import threading
import warnings

import numpy as np
import pytest
import typer

from verification.cli import streams, terminal


def status_of(command):
    try:
        terminal.reporting(command)()
    except typer.Exit as end:
        return end.exit_code
    return 0


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (KeyError("x"), 4, "internal error: KeyError: 'x' (test_terminal.py, line"),
        (EOFError(), 4, "EOFError"),
        (ImportError("no h5py"), 4, "Install"),
        (np.linalg.LinAlgError("singular"), 3, "numerical failure"),
        (OSError(errno.EROFS, "Read-only file system"), 2, "Read-only"),
        (KeyboardInterrupt("Kept 3 runs."), 130, "interrupted. Kept 3 runs."),
        (typer.Exit(1), 1, ""),
    ],
)
def test_only_a_failed_check_exits_with_1(capsys, error, status, words):
    def command():
        raise error

    assert status_of(command) == status
    assert words in (shown := capsys.readouterr().err)
    assert "Traceback" not in shown


def test_a_request_to_end_is_heard_as_ctrl_c():
    assert status_of(lambda: signal.raise_signal(signal.SIGTERM)) == 128 + signal.SIGTERM
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize(("code", "status"), [(errno.EPIPE, 0), (errno.ENOSPC, 2)])
def test_a_result_that_cannot_be_printed_is_still_written(monkeypatch, code, status):
    class Failing(io.StringIO):
        def write(self, text):
            raise OSError(code, "refused")

    written = []
    monkeypatch.setattr(sys, "stdout", Failing())
    assert (
        status_of(lambda: written.append((terminal.table([("a", "b")]), terminal.say()))) == status
    )
    assert written


@pytest.mark.parametrize(("encoding", "square"), [("cp1252", "²"), ("ascii", "^2")])
def test_a_legacy_code_page_spells_out_what_it_lacks(monkeypatch, encoding, square):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    with streams.session():
        terminal.table([("harm ‖y_p‖²", "1 − β"), ("Σ", "水")])
    harm, other = stream.buffer.getvalue().decode(encoding).splitlines()
    assert harm == f"harm ||y_p||{square}  1 - beta"
    assert (other.split(), other.index("\\")) == (["Sigma", "\\u6c34"], harm.index("1"))


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_silent_command_shows_that_it_is_working(monkeypatch, is_terminal):
    heard = threading.Event()

    class Watched(io.StringIO):
        def isatty(self):
            return is_terminal

        def flush(self):
            heard.set()

    monkeypatch.setattr(streams, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", Watched())
    with streams.session():
        assert heard.wait(60)
        terminal.tell("done")
    shown = sys.stderr.getvalue()
    assert shown.lstrip("\r").startswith("working: ")
    assert (" \rdone\n" if is_terminal else "so far\ndone\n") in shown


@pytest.mark.filterwarnings("always")
def test_a_readers_note_is_shown_once_and_joins_the_json(capsys):
    def command():
        warnings.warn("Lines were added.", stacklevel=1)
        terminal.emit({"notes": ["Another."]})
        terminal.warn(["Lines were added."])

    assert status_of(command) == 0
    shown = capsys.readouterr()
    assert json.loads(shown.out) == {"notes": ["Another.", "Lines were added."]}
    assert shown.err == "Note: Lines were added.\n"
