"""A user's own draws of the parameters, from a table, or an NPZ or MAT file."""

import os
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import InputError
from testbed.files.tables.archive import ARCHIVE_SUFFIXES, Archive
from testbed.files.tables.numbering import names_the_rows
from testbed.files.tables.reading import read_table
from testbed.files.tables.summaries import data_rows
from testbed.files.tables.table import Table
from testbed.files.tables.workbook import is_workbook
from testbed.linear.arrays import Array
from testbed.model.checks import located, shown, suggestion, vector
from testbed.model.headings import headings_for, split_unit
from testbed.model.parameters import Empirical
from testbed.model.sizes import MAX_SAMPLES


def read_draws(path: str | os.PathLike[str], *names: str, sheet: str = "") -> dict[str, Empirical]:
    """Parameters that resample the rows of a file together, so that their correlation survives.

    Parameters
    ----------
    path
        A CSV file or a workbook with a header, or an NPZ or MAT file with a vector for each
        parameter.
    names
        The columns or variables to use; by default all of them.
    sheet
        A workbook's sheet or range, if more than one sheet has those columns.
    """
    path = Path(path)
    with located(path.name):
        if path.suffix.lower() in ARCHIVE_SUFFIXES:
            return Empirical.joint(_from_archive(path, names, or_only=False))
        return Empirical.joint(_from_table(path, sheet, names, or_only=False)[0])


def read_column(path: Path, name: str, parameter: str) -> tuple[Array, str]:
    """The draws of one parameter, and the workbook's sheet that they are on, if any.

    ``name`` is a column or a variable, or ``Sheet!column`` in a workbook. If it is empty, the
    column is the one named as the parameter, or else the only one.
    """
    if path.suffix.lower() in ARCHIVE_SUFFIXES:
        return _from_archive(path, [name or parameter], or_only=not name)[name or parameter], ""
    sheet = ""
    if is_workbook(path):
        sheet, _, name = name.rpartition("!")
    columns, table = _from_table(path, sheet, [name or parameter], or_only=not name)
    return columns[name or parameter], table.name.rpartition(":")[2] if table.is_sheet else ""


def _from_archive(path: Path, names: Sequence[str], *, or_only: bool) -> dict[str, Array]:
    archive = Archive(path)
    only = list(archive.variables) if or_only and len(archive.variables) == 1 else []
    columns = {}
    for name in names or archive.variables:
        variable = only[0] if only else name
        _check_count(max(archive.find(variable).shape, default=1))
        columns[name] = vector(archive.read(variable), variable)
    return columns


def _from_table(
    path: Path, sheet: str, names: Sequence[str], *, or_only: bool
) -> tuple[dict[str, Array], Table]:
    """Columns by name. With ``or_only``, a table's only column answers to any name."""

    def fits(table: Table) -> bool:
        header = table.header(names) or {}
        is_named = len(headings_for(names, header.values())) == len(names)
        return is_named or (or_only and len(table.columns()) == 1)

    table = read_table(path, fits, max_rows=MAX_SAMPLES, part=sheet, names=names)
    header = table.header(names) or {}
    asked = headings_for(names, header.values()).values()
    if len(header) > 1:
        header = {i: n for i, n in header.items() if n in asked or not names_the_rows(table, i, n)}
    if or_only and len(header or table.columns()) == 1:
        header = dict.fromkeys(header or table.columns(), names[0])
    if not header:
        raise InputError("its columns have no names. Add a header row that names each parameter.")
    labels = list(header.values())
    names = names or [split_unit(label)[0] for label in labels]
    found = headings_for(names, labels)
    for name in names:
        if name not in found:
            raise InputError(f"there is no column {shown(name)}. {suggestion(name, labels)}")
        if name not in (found[name], split_unit(found[name])[0]):  # M and m may be two masses.
            table.note(f"the column {shown(found[name])} is read as the draws of {name}.")
    chosen = {name: list(header)[labels.index(found[name])] for name in names}
    values = data_rows(table, list(chosen.values()))
    return dict(zip(chosen, values.T, strict=True)), table


def _check_count(count: int) -> None:
    if count > MAX_SAMPLES:
        raise InputError(f"it has {count:,} draws, past the limit of {MAX_SAMPLES:,}. Thin them.")
