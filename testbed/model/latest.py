"""A plant that is attacked is asked for several times in a row, and is costly to work out."""

from collections.abc import Callable
from copy import deepcopy
from typing import Generic, TypeVar

from testbed.linear.arrays import Array

Answer = TypeVar("Answer")


class RememberingLatest(Generic[Answer]):
    """A function of rows of parameter values, which keeps its latest answer for a single row."""

    def __init__(self, function: Callable[[Array], Answer]) -> None:
        self._function = function
        self._latest: tuple[bytes, Answer] | None = None

    def __call__(self, values: Array) -> Answer:
        if len(values) != 1:
            return self._function(values)
        latest, key = self._latest, values.tobytes()
        if latest is None or latest[0] != key:
            latest = self._latest = key, self._function(values)
        return deepcopy(latest[1])
