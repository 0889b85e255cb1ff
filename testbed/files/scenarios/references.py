"""A scenario's references to files: ``"plant.mat:sys.A"``, ``"plant.npz:A"``, ``"A.csv"``."""

import os
import re
from collections.abc import Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.files.tables import (
    ARCHIVE_SUFFIXES,
    TABLE_SUFFIXES,
    Archive,
    Table,
    read_columns,
    read_table,
)
from testbed.model.arrays import Array
from testbed.model.checks import listed, located, real_array, shown, suggestion
from testbed.model.limits import MAX_STATES
from testbed.model.matrix import as_matrix, check_shape
from testbed.model.shapes import Layout

_REFERENCE = re.compile(r"(?P<file>.+?(?P<suffix>\.[A-Za-z]\w{0,4}))(?:\s*:\s*(?P<name>[^\\/]*))?")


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
        for key, axes in layout.items():
            if table.get(key) is None:
                continue
            place = f"{block}.{key}"
            read = partial(self._matrix, axes=axes, sizes=sizes)
            value = table[key]
            if isinstance(value, dict):
                value = dict(value)
                if "nominal" in value:
                    value["nominal"] = read(value["nominal"], f"{place}.nominal")
                if isinstance(terms := value.get("terms"), dict):
                    value["terms"] = {k: read(v, f"{place}.terms.{k}") for k, v in terms.items()}
            result[key] = as_matrix(read(value, place), place)
            if key == "A":
                sizes["state"] = max(result[key].shape, default=1)
        return result

    def draws(self, reference: str, parameter: str) -> tuple[Array, str]:
        """A parameter's draws, and a name for their file, whose rows stay together."""
        parts = self._split(reference)
        if parts is None:
            raise InputError(f'{shown(reference)} names no file. Write "draws.csv:{parameter}".')
        path, name = parts
        with located(listed([path.name])):
            (column,) = read_columns(path, [name or parameter], or_only=not name).values()
        return column, os.path.realpath(path)

    def _split(self, text: str) -> tuple[Path, str] | None:
        """The file and the variable, if ``text`` is a reference and not an expression."""
        match = _REFERENCE.fullmatch(text.strip())
        if match is None or re.fullmatch(r"\.[eE][0-9]+", match["suffix"]):
            return None
        if match["suffix"].lower() not in ARCHIVE_SUFFIXES + TABLE_SUFFIXES:
            raise InputError(
                f"{shown(text)} is not a MAT, NPZ or CSV file. Save it as one of them."
            )
        if self._folder is None:
            raise InputError(
                f"{shown(text)} refers to a file. Load the scenario from its own file."
            )
        file = os.path.expanduser(match["file"].replace("\\", "/"))
        return self._folder / file, match["name"] or ""

    def _matrix(self, value: Any, key: str, axes: tuple[str, str], sizes: Mapping[str, int]) -> Any:
        with located(key):
            parts = self._split(value) if isinstance(value, str) else None
            if parts is None:
                return value
            path, name = parts
            with located(listed([path.name])):
                if path.suffix.lower() in ARCHIVE_SUFFIXES:
                    return self._stored_matrix(path, name)
                if name:
                    raise InputError(f"a CSV file holds one matrix. Leave out {shown(':' + name)}.")
                return _table_matrix(read_table(path, partial(_fits, axes=axes, sizes=sizes)))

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


def _data_columns(table: Table) -> list[int]:
    """Under a header, a first column of text labels the rows."""
    header = table.header()
    columns = list(header or table.columns())
    is_labelled = header and len(columns) > 1 and columns[0] in table.text_columns()
    return columns[1:] if is_labelled else columns


def _table_matrix(table: Table) -> Array:
    """A lone row or column is a flat list, as CSV writers turn vectors either way."""
    columns = _data_columns(table)
    check_shape((sum(1 for _ in islice(table.rows(), MAX_STATES + 1)), len(columns)), "the matrix")
    values = real_array(table.numbers(columns), "the matrix")
    return values.reshape(-1) if 1 in values.shape else values


def _fits(table: Table, axes: tuple[str, str], sizes: Mapping[str, int]) -> bool:
    shape = (sum(1 for _ in table.rows()), len(table.columns()))
    if axes[0] == axes[1] and axes[0] not in sizes:
        return shape[0] == shape[1]
    return any(
        all(sizes.get(axis, length) == length for axis, length in zip(axes, form, strict=True))
        for form in ([shape, shape[::-1]] if 1 in shape else [shape])
    )
