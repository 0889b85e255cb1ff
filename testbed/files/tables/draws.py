"""A user's own draws of the parameters, from a CSV, NPZ or MAT file."""

import os
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import InputError
from testbed.files.tables.archive import ARCHIVE_SUFFIXES, Archive
from testbed.files.tables.table import Table, read_table
from testbed.model.arrays import Array
from testbed.model.checks import located, shown, suggestion, vector
from testbed.model.limits import MAX_SAMPLES
from testbed.model.parameters import Empirical


def read_draws(path: str | os.PathLike[str], *names: str) -> dict[str, Empirical]:
    """Parameters that resample the rows of a file together, so that their correlation survives.

    Parameters
    ----------
    path
        A CSV file with a header, or an NPZ or MAT file with a vector for each parameter.
    names
        The columns or variables to use; by default all of them.
    """
    with located(Path(path).name):
        return Empirical.joint(read_columns(Path(path), names))


def read_columns(path: Path, names: Sequence[str], *, or_only: bool = False) -> dict[str, Array]:
    """Columns by name. With ``or_only``, a file's only column answers to any name."""
    if path.suffix.lower() in ARCHIVE_SUFFIXES:
        archive = Archive(path)
        only = list(archive.variables) if or_only and len(archive.variables) == 1 else []
        columns = {}
        for name in names or archive.variables:
            variable = only[0] if only else name
            _check_count(max(archive.find(variable).shape, default=1))
            columns[name] = vector(archive.read(variable), variable)
        return columns

    def fits(table: Table) -> bool:
        header = table.header(names) or {}
        return set(names) <= set(header.values()) or (or_only and len(table.columns()) == 1)

    table = read_table(path, fits)
    header = table.header(names) or {}
    if or_only and len(header or table.columns()) == 1:
        header = dict.fromkeys(header or table.columns(), names[0])
    if not header:
        raise InputError("its columns have no names. Add a header row that names each parameter.")
    labels = list(header.values())
    for name in names or labels:
        if name not in labels:
            raise InputError(f"there is no column {shown(name)}. {suggestion(name, labels)}")
        if labels.count(name) > 1:
            raise InputError(f"two columns are named {shown(name)}. Rename one.")
    chosen = {name: list(header)[labels.index(name)] for name in names or labels}
    values = table.numbers(list(chosen.values()))
    _check_count(len(values))
    return dict(zip(chosen, values.T, strict=True))


def _check_count(count: int) -> None:
    if count > MAX_SAMPLES:
        raise InputError(f"it has {count:,} draws, past the limit of {MAX_SAMPLES:,}. Thin them.")
