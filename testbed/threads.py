"""Hold BLAS to one thread: small matrices run faster so, and round alike on every worker."""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import scipy.linalg  # noqa: F401  (It loads SciPy's own BLAS, so that the controller finds it.)
from threadpoolctl import ThreadpoolController

# Below this many states, waking BLAS's threads costs more than they save.
THREADED_STATES = 400


class _OneThread:
    """The limit is the whole process's, so it lasts until the last thread has left."""

    def __init__(self) -> None:
        self._controller = ThreadpoolController()
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_thread = _OneThread()


def threads_for(states: int) -> AbstractContextManager[None]:
    return one_thread if states < THREADED_STATES else nullcontext()
