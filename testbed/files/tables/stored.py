"""What the readers of binary files share: variables that are read only when asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import shown
from testbed.model.sizes import MAX_ENTRIES


@dataclass(frozen=True)
class Stored:
    """A variable in a file. Its shape is known, and can be refused, before it is read."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    is_object: bool = False


def check_entries(name: str, shape: tuple[int, ...]) -> None:
    """Refuse an array that would not fit in memory once expanded."""
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"{shown(name)} has {math.prod(shape):,} entries, past the limit of {MAX_ENTRIES:,}."
        )


def refused(message: str, *, is_object: bool = False) -> Stored:
    """A variable that is an error only if it is used."""

    def read() -> NoReturn:
        raise InputError(message)

    return Stored((), read, is_object)


def matlab_object(name: str) -> Stored:
    """An ``ss`` or other object, whose layout in a file is private to MATLAB."""
    return refused(
        f"{shown(name)} is a MATLAB object, such as an ss model, which only MATLAB can read. "
        "Export its matrices: [A, B, C, D, Ts] = ssdata(sys); save plant.mat A B C D Ts",
        is_object=True,
    )


def cell_texts(cells: list[Array]) -> Array:
    """A MATLAB cell array of names as an array of text. Any other cell array is refused."""
    if not all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells):
        raise InputError("this is a cell array. Save the matrix itself, as with cell2mat.")
    return np.array([cell.item() for cell in cells], dtype=str)
