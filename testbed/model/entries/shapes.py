"""Settling the sizes of a block's matrices against each other."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.model.checks import counted
from testbed.model.entries.matrix import Matrix, MatrixLike, as_matrix
from testbed.model.sizes import MAX_BLOCK_STATES

#: For each matrix of a block, what its rows and its columns count.
Layout: TypeAlias = Mapping[str, tuple[str, str]]


class Size(NamedTuple):
    """How many states, inputs or outputs there are, and the matrix that says so."""

    length: int
    source: str


def fit(
    prefix: str,
    layout: Layout,
    given: Mapping[str, MatrixLike],
    known: Mapping[str, Size] | None = None,
    *,
    max_states: int = MAX_BLOCK_STATES,
) -> dict[str, Matrix]:
    """Every matrix of a block, two-dimensional and of sizes that agree.

    An omitted matrix is zero, and so is a feedthrough given as a lone 0 or as ``[]``. A flat list
    becomes the row or column that fits. A block of which nothing says otherwise has no state and
    one output.
    """
    sizes = dict(known or {})
    matrices: dict[str, Matrix] = {}
    empty: list[str] = []
    for key, axes in layout.items():
        if given.get(key) is None:
            continue
        matrix = as_matrix(given[key], prefix + key)
        is_feedthrough = "state" not in axes
        if matrix.shape in ((0,), (0, 0)):
            empty += [] if is_feedthrough else [key]
        elif not (is_feedthrough and _is_lone_zero(matrix)):
            matrices[key] = matrix

    for key in sorted(matrices, key=lambda key: key != "A" and len(matrices[key].shape) < 2):
        shape = matrices[key].shape
        if len(shape) < 2:
            shape = _orient(prefix + key, shape[0] if shape else 1, layout[key], sizes)
            matrices[key] = matrices[key].reshape(shape)
        _record(prefix + key, shape, layout[key], sizes)

    lengths = {axis: size.length for axis, size in sizes.items()}
    if lengths.setdefault("state", 0) > max_states:
        raise InputError(
            f"{sizes['state'].source} has {lengths['state']:,} states, past the limit of "
            f"{max_states:,}. Reduce the model."
        )
    for key, (rows, columns) in layout.items():
        if key not in matrices:
            matrices[key] = zeros(lengths.get(rows, 1), lengths.get(columns, 1))
        if key in empty and 0 not in matrices[key].shape:
            raise InputError(f"{prefix}{key} is empty. Give it a row for each {rows}.")
    return {key: matrices[key] for key in layout}


def zeros(rows: int, columns: int) -> Matrix:
    """A read-only zero matrix."""
    matrix = np.zeros((rows, columns))
    matrix.flags.writeable = False
    return matrix


def _is_lone_zero(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray) and matrix.size == 1 and not matrix.any()


def _orient(
    key: str, length: int, axes: tuple[str, str], sizes: Mapping[str, Size]
) -> tuple[int, int]:
    """The shape of a flat list."""
    fitting = {
        shape
        for shape in ((length, 1), (1, length))
        if all(
            axis not in sizes or sizes[axis].length == n
            for axis, n in zip(axes, shape, strict=True)
        )
        and (axes[0] != axes[1] or length == 1)
    }
    if len(fitting) == 1:
        return fitting.pop()
    facts = [
        f"{sizes[axis].source} has {counted(sizes[axis].length, axis)}"
        for axis in dict.fromkeys(axes)
        if axis in sizes
    ]
    problem = "which could be a row or a column" if fitting else "which does not fit"
    raise InputError(
        f"{key} is {f'a flat list of {length} entries' if length > 1 else 'one entry'}, {problem}"
        f"{': ' if facts else ''}{' and '.join(facts)}. Write it as a list of rows, "
        f"with a row for each {axes[0]} and a column for each {axes[1]}."
    )


def _record(
    key: str, shape: tuple[int, ...], axes: tuple[str, str], sizes: dict[str, Size]
) -> None:
    if axes[0] == axes[1] and shape[0] != shape[1]:
        raise InputError(
            f"{key} has {counted(shape[0], 'row')} and {counted(shape[1], 'column')}. "
            "It must be square."
        )
    for side, axis, length, other in zip(("row", "column"), axes, shape, shape[::-1], strict=True):
        size = sizes.setdefault(axis, Size(length, key))
        if size.length != length:
            remedy = "Is it transposed? " if other == size.length else ""
            raise InputError(
                f"{key} has {counted(length, side)}, but {size.source} has "
                f"{counted(size.length, axis)}. {remedy}Give it a {side} for each {axis}."
            )
