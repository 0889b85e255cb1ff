"""Executors: local processes, or a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from typing import Any

from testbed.errors import InputError
from testbed.options import Progress

CONNECT_SECONDS = 10


def _die_with(parent: int) -> None:
    """A worker whose parent has been killed would otherwise wait on its pipe for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def processes(workers: int) -> Iterator[Executor]:
    import loky  # Unlike multiprocessing, it needs no main guard and can send any function.

    executor = loky.get_reusable_executor(workers, initializer=_die_with, initargs=(os.getpid(),))
    try:
        yield executor
    except KeyboardInterrupt:
        executor.shutdown(kill_workers=True)
        raise


class _Watched(Executor):
    """Dask's executor, whose futures fail if the scheduler goes. Its own may then never finish."""

    def __init__(self, client: Any) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)
        self._pending: set[Future[Any]] = set()
        self._lock, self._lost = threading.Lock(), False
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        with self._lock:
            if self._lost:
                raise ConnectionError
            future = self._executor.submit(function, *args, **kwargs)
            self._pending = {*(known for known in self._pending if not known.done()), future}
        return future

    def _watch(self) -> None:
        while self._client.status == "running":
            time.sleep(0.2)
        with self._lock:
            self._lost = True
        for future in self._pending:
            with suppress(InvalidStateError):
                future.set_exception(ConnectionError())


@contextmanager
def cluster(address: str, progress: Progress) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('scheduler needs Dask. Install it with: pip install ".[dask]"') from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        progress("waiting for Dask workers", 0, None)
        try:
            client.wait_for_workers(1, timeout=6 * CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address} has no workers. Start some with `dask worker`."
            ) from None
        yield _Watched(client)
