"""Finished chunks of a long run, in an SQLite file, which a kill at any moment leaves whole."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.errors import InputError

FORMAT = "1"


class Checkpoint:
    """A store of byte strings that belongs to one run. ``identity`` says which, part by part."""

    def __init__(self, path: str | Path, identity: dict[str, str]) -> None:
        self._path = path
        identity = {"checkpoint format": FORMAT, **identity}
        with self._reporting():
            self._store = sqlite3.connect(path)
            try:
                self._claim(identity)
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
            raise InputError(
                f"{self._path}: cannot be used as a checkpoint ({error}). Name a new file in a "
                "folder that exists."
            ) from None

    def get(self, key: str) -> bytes | None:
        with self._reporting():
            row = self._store.execute("SELECT content FROM chunks WHERE key = ?", (key,)).fetchone()
        return None if row is None else row[0]

    def put(self, key: str, content: bytes) -> None:
        with self._reporting(), self._store:
            self._store.execute("INSERT OR REPLACE INTO chunks VALUES (?, ?)", (key, content))

    def close(self) -> None:
        self._store.close()
