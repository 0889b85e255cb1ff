"""How long work tells its caller how far it has come."""

from collections.abc import Callable
from typing import TypeAlias

#: Called with what is being done, how much of it is done, and how much there is, if known.
Progress: TypeAlias = Callable[[str, int, int | None], None]


def silent(task: str, done: int, total: int | None) -> None:
    """The progress callback that shows nothing."""
