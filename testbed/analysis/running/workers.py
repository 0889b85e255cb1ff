"""Where chunks are sent: local processes, or a Dask cluster."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from testbed.errors import InputError
from testbed.progress import Progress

CONNECT_SECONDS = 10
#: How long a cluster may have no worker. Dask restarts one that has died well within this time.
RESTART_SECONDS = 15
# The seconds between two looks at the cluster while a chunk is awaited. They double.
FIRST_WAIT, LONGEST_WAIT = 0.5, 8.0


@dataclass(frozen=True, eq=False)
class Task:
    """What a runner needs of a future."""

    done: Callable[[], bool]
    result: Callable[[], Any]

    def cancel(self) -> None:
        """Nothing: the work ends with its workers or its client.

        loky and Dask both fail if they come to finish a future that has been cancelled.
        """


Pending = Task | Future[Any]
Submit = Callable[..., Pending]


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it rather than wait on its pipe."""
    import psutil  # On Windows, a process's os.getppid() outlives its parent.

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _holding_ctrl_c() -> Iterator[None]:
    """A process started in the block inherits the hold, which covers it until ``_serve``."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Left to loky, its start would lift the hold.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def processes(workers: int) -> Iterator[Submit]:
    import loky  # Unlike multiprocessing, it needs no main guard and can send any function.

    executor = loky.get_reusable_executor(workers, initializer=_serve, initargs=(os.getpid(),))

    def submit(*call: Any) -> Task:
        with _holding_ctrl_c():  # This is where loky starts its workers.
            future = executor.submit(*call)
        return Task(future.done, future.result)

    try:
        yield submit
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise


@dataclass
class _Cluster:
    """Dask's own executor is not used: it waits for ever if the scheduler or every worker goes."""

    client: Any
    progress: Progress
    #: When the cluster was first seen to have no worker, if it has none.
    empty_since: float | None = None

    def submit(self, *call: Any) -> Task:
        def result() -> Any:
            # A finished chunk can still be lost with its worker, so the fetch too has a time limit.
            patience = FIRST_WAIT
            while True:
                try:
                    return future.result(timeout=patience)
                except TimeoutError:
                    if future.status == "error":
                        raise
                patience = min(2 * patience, LONGEST_WAIT)
                self._require_scheduler()
                self._require_workers()

        self._require_scheduler()
        future = self.client.submit(*call, pure=False)
        return Task(future.done, result)

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise ConnectionError("the Dask scheduler has gone")

    def _require_workers(self) -> None:
        if self.client.nthreads():
            self.empty_since = None
            return
        self.empty_since = self.empty_since or time.monotonic()
        if time.monotonic() > self.empty_since + RESTART_SECONDS:
            raise ConnectionError(f"the Dask cluster has had none for {RESTART_SECONDS:g} s")
        self.progress("waiting for Dask workers", 0, None)


@contextmanager
def cluster(address: str, progress: Progress) -> Iterator[Submit]:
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
        yield _Cluster(client, progress).submit
