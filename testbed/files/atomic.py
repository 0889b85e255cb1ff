"""Writing a file whole or not at all."""

import os
import secrets
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from testbed.errors import InputError
from testbed.files.signals import ENDING, handling, unhandled

#: The temporary files that are being written.
_partial: set[Path] = set()


def check_writable(path: Path) -> None:
    """Refuse a place where no file can be written."""
    if not os.path.isdir(path.parent):
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: this is a folder or a device. Name a file.")
    places = [path.parent, path] if os.path.exists(path) else [path.parent]
    if not all(os.access(place, os.W_OK) for place in places):
        raise InputError(f"{path}: there is no permission to write here. Choose another place.")


def make_folder(path: Path) -> None:
    """Create a folder for results, with its parents, unless it exists."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: this cannot be made a folder ({error.strerror}). Choose another place."
        ) from None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file, with the same suffix, that takes the place of ``path`` on success.

    On failure, or if the process is told to end, it is removed, and an earlier file stays whole.
    """
    check_writable(Path(path))
    target = Path(os.path.realpath(path))  # Write through a link, as opening it would.
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        with handling(unhandled(ENDING), _end_tidily):
            _partial.add(temporary)
            temporary.touch(exist_ok=False)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    except OSError as error:
        raise InputError(
            f"{path}: the file cannot be written ({error.strerror or error}). "
            "Free some space, or choose another place."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
        _partial.discard(temporary)


def _end_tidily(number: int, _: object) -> None:
    """End as the signal would have ended the process, but leave no partial file."""
    for temporary in list(_partial):
        with suppress(OSError):
            temporary.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
