"""Finished chunks of a long run, in an SQLite file, which a kill at any moment leaves whole."""

import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.errors import InputError

FORMAT = "1"

#: The errors of a disk that takes no more, as against those of a file that is no checkpoint.
_UNWRITABLE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY)


class Checkpoint:
    """A store of byte strings that belongs to one run. ``identity`` says which, part by part.

    If the disk fails it, it warns and saves no more, so that the run itself is not lost.
    """

    def __init__(self, path: str | Path, identity: dict[str, str]) -> None:
        self._path, self._is_claimed, self._is_saving = path, False, True
        identity = {"checkpoint format": FORMAT, **identity}
        with self._reporting():
            self._store = sqlite3.connect(path)
            try:
                self._claim(identity)
                self._is_claimed = True
            except BaseException:
                self.close()
                raise

    def _claim(self, identity: dict[str, str]) -> None:
        store = self._store
        if not store.execute("SELECT name FROM sqlite_master").fetchall():
            with store:
                store.execute("BEGIN")
                store.execute("CREATE TABLE identity (part TEXT PRIMARY KEY, value TEXT)")
                store.execute("CREATE TABLE chunks (key TEXT PRIMARY KEY, content BLOB)")
                store.executemany("INSERT INTO identity VALUES (?, ?)", identity.items())
        saved = dict(store.execute("SELECT part, value FROM identity"))
        for part, value in identity.items():
            if saved.get(part) != value:
                raise InputError(
                    f"{self._path}: this checkpoint is from another {part}. "
                    "Repeat the earlier command to resume it, or name a new file."
                )

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _UNWRITABLE:
                self._stop_saving(error)
                return
            raise InputError(
                f"{self._path}: cannot be used as a checkpoint ({error}). Name a new file in a "
                "folder that exists."
            ) from None

    def _stop_saving(self, error: sqlite3.Error) -> None:
        if self._is_saving:
            self._is_saving = False
            warnings.warn(
                f"{self._path}: the checkpoint cannot be written ({error}). The run goes on "
                "without it, so what is computed from here on cannot be resumed.",
                stacklevel=2,
            )

    def get(self, key: str) -> bytes | None:
        row = None
        if self._is_claimed:
            with self._reporting():
                query = "SELECT content FROM chunks WHERE key = ?"
                row = self._store.execute(query, (key,)).fetchone()
        return None if row is None else row[0]

    def put(self, key: str, content: bytes) -> None:
        if self._is_saving:
            with self._reporting(), self._store:
                self._store.execute("INSERT OR REPLACE INTO chunks VALUES (?, ?)", (key, content))

    def close(self) -> None:
        self._store.close()
