"""A scenario's references to files: ``"plant.mat:sys.A"``, ``"plant.xlsx:A"``, ``"A.csv"``."""

import math
import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.files.tables import (
    ARCHIVE_SUFFIXES,
    TABLE_SUFFIXES,
    AmbiguousTableError,
    Archive,
    is_edge_file,
    read_column,
    read_edges,
    read_matrix,
)
from testbed.files.text import BACKSLASH_HINT
from testbed.linear.arrays import Array
from testbed.model.checks import listed, located, real_array, shown, suggestion
from testbed.model.entries.matrix import as_matrix, check_shape
from testbed.model.entries.shapes import Layout
from testbed.model.network.table import EdgeTable

_REFERENCE = re.compile(
    r"(?P<file>.+?(?P<suffix>\.[A-Za-z]\w{0,4}))(?:\"?\s*:\s*(?P<name>[^\\/]*))?\"?", re.DOTALL
)

#: The keys that name a block's signals, and what they count.
_NAMES = {"actuators": "actuator", "sensors": "sensor", "residuals": "residual"}


class References:
    """Reads what a scenario refers to.

    Parameters
    ----------
    folder
        What paths are relative to, or ``None`` for a scenario that must be self-contained.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._archives: dict[Path, Archive] = {}

    def resolve(
        self, table: dict[str, Any], layout: Layout, block: str, sizes: Mapping[str, int]
    ) -> dict[str, Any]:
        """A block's table with its matrices read. ``sizes`` are the lengths known so far."""
        result, sizes = dict(table), dict(sizes)
        for key, axis in _NAMES.items():
            if isinstance(table.get(key), list):
                sizes.setdefault(axis, len(table[key]))

        def read(key: str) -> None:
            place, value = f"{block}.{key}", table[key]
            matrix = partial(self._matrix, axes=layout[key], sizes=sizes)
            if isinstance(value, dict):
                value = dict(value)
                if "nominal" in value:
                    value["nominal"] = matrix(value["nominal"], f"{place}.nominal")
                if isinstance(terms := value.get("terms"), dict):
                    value["terms"] = {k: matrix(v, f"{place}.terms.{k}") for k, v in terms.items()}
            result[key] = as_matrix(matrix(value, place), place)
            _learn_sizes(key, result[key].shape, layout[key], sizes)

        unclear = []
        for key in layout:
            try:
                if table.get(key) is not None:
                    read(key)
            except AmbiguousTableError:
                unclear.append(key)  # The sizes of the later matrices may settle it.
        for key in unclear:
            read(key)
        return result

    def edges(self, reference: str, columns: object) -> EdgeTable:
        """A network's table of edges, in which ``columns`` may name those that hold the nodes."""
        file = reference.strip().strip('"')
        if is_edge_file(re.split(r"[\\/]", file)[-1]):
            parts: tuple[Path, str] | None = self._path(file), ""
        else:
            parts = self._split(reference) if ":" in file else None
        if parts is None or not is_edge_file(parts[0].name):
            raise InputError(
                f'{shown(reference)} names no table of edges. Write "edges.csv", "edges.xlsx", '
                "a .txt, .edges or .mtx file, or a list of pairs."
            )
        with located(listed([parts[0].name])):
            return read_edges(*parts, columns)

    def draws(self, reference: str, parameter: str) -> tuple[Array, str]:
        """A parameter's draws, and a name for their file or sheet, whose rows stay together."""
        parts = self._split(reference)
        if parts is None:
            raise InputError(f'{shown(reference)} names no file. Write "draws.csv:{parameter}".')
        path, name = parts
        with located(listed([path.name])):
            column, source = read_column(path, name, parameter)
        return column, os.path.join(os.path.realpath(path), source)

    def _split(self, text: str) -> tuple[Path, str] | None:
        """The file and the variable, if ``text`` is a reference and not an expression."""
        match = _REFERENCE.fullmatch(
            text.strip(" ").removeprefix('"').rstrip()
        )  # Windows quotes it.
        if match is None or re.fullmatch(r"\.[eE][0-9]+", match["suffix"]):
            return None
        if match["suffix"].lower() not in ARCHIVE_SUFFIXES + TABLE_SUFFIXES:
            raise InputError(
                f"{shown(text)} is not a MAT, NPZ or CSV file, or an Excel workbook. Save it as "
                "one of them."
            )
        return self._path(match["file"]), match["name"] or ""

    def _path(self, file: str) -> Path:
        if re.search(r"[\b\t\n\f\r]", file):
            raise InputError(f"{shown(file)} holds a control character. {BACKSLASH_HINT}")
        if self._folder is None:
            raise InputError(
                f"{shown(file)} refers to a file. Load the scenario from its own file."
            )
        return self._folder / os.path.expanduser(file.replace("\\", "/"))

    def _matrix(self, value: Any, key: str, axes: tuple[str, str], sizes: Mapping[str, int]) -> Any:
        with located(key):
            parts = self._split(value) if isinstance(value, str) else None
            if parts is None:
                return value
            path, name = parts
            with located(listed([path.name])):
                if path.suffix.lower() in ARCHIVE_SUFFIXES:
                    return self._stored_matrix(path, name)
                return read_matrix(path, name, partial(_fits, axes=axes, sizes=sizes))

    def _stored_matrix(self, path: Path, name: str) -> Array:
        if path not in self._archives:
            self._archives[path] = Archive(path)
        archive = self._archives[path]
        if not name:
            if len(archive.variables) != 1:
                raise InputError(
                    f'name the variable, as in "{path.name}:A". {suggestion("", archive.variables)}'
                )
            (name,) = archive.variables
        check_shape(archive.find(name).shape, name)
        return real_array(archive.read(name), name)


def _fits(rows: int, columns: int, axes: tuple[str, str], sizes: Mapping[str, int]) -> bool:
    """Whether a matrix may have this shape, for all that is known so far."""
    is_square_enough = axes[0] != axes[1] or rows == columns
    return is_square_enough and (sizes.get(axes[0], rows), sizes.get(axes[1], columns)) == (
        rows,
        columns,
    )


def _learn_sizes(
    key: str, shape: tuple[int, ...], axes: tuple[str, str], sizes: dict[str, int]
) -> None:
    """Add what a matrix shows of the numbers of states, inputs and outputs."""
    if key == "A":
        sizes["state"] = max(shape, default=1)
    elif axes[0] != axes[1] and math.prod(shape) > 1:  # A lone 0 stands for any size.
        forms = [shape] if len(shape) == 2 else [(shape[0], 1), (1, shape[0])]
        fitting = [form for form in forms if _fits(form[0], form[1], axes, sizes)]
        if len(fitting) == 1:
            sizes.update(zip(axes, fitting[0], strict=True))
