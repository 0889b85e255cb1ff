"""Opening a table, and finding where its numbers begin."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from testbed.errors import InputError
from testbed.files.tables.cells import is_meant_as_number, is_number, is_timestamp
from testbed.files.tables.delimited import PAIR, read_delimited
from testbed.files.tables.table import (
    ONE_COLUMN,
    SAMPLE,
    UNNAMED,
    AmbiguousTableError,
    Table,
    content,
    count_named,
)
from testbed.files.tables.workbook import WORKBOOK_SUFFIXES, is_workbook, read_sheet
from testbed.model.checks import listed, shown

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)

_LIKE_A_VALUE = re.compile(r'""|"?(?:[-–?]|(?:\S+ |[~≈<>])?[-+]?[0-9]+[.,][0-9]+(?: \S+)?)"?')


def split_part(path: Path) -> tuple[Path, str]:
    """The file and the sheet in ``book.xlsx:Sheet``."""
    sheet = re.fullmatch(r"(.+\.xls[xm]):(.+)", path.name, re.IGNORECASE)
    return (path.with_name(sheet[1]), sheet[2]) if sheet else (path, "")


def read_cells(path: Path, part: str = "", is_wanted: Callable[[Table], bool] = bool) -> Table:
    """Every row of a CSV file or of a workbook's sheet, with titles and headers among them.

    ``part`` names a sheet or a range. Without it, the sheet is the only one that ``is_wanted``.
    """
    if is_workbook(path):
        return read_sheet(path, part, is_wanted)
    if part:
        raise InputError(f"a CSV file holds one table. Leave out {shown(':' + part)}.")
    return read_delimited(path)


def read_table(
    source: Path | Table,
    fits: Callable[[Table], bool],
    *,
    max_rows: int,
    part: str = "",
    names: Sequence[str] = (),
) -> Table:
    """A table of numbers, under any titles and headers.

    Parameters
    ----------
    fits
        Whether a reading of the file could be the one meant. It is asked only where there are two,
        and the file is refused unless exactly one fits.
    part
        A workbook's sheet or range. By default it is the only sheet that holds numbers.
    names
        Columns that are needed. They choose among several sheets of numbers.
    """

    def is_wanted(sheet: Table) -> bool:
        start = _first_data(sheet, names)
        if start is None or not names:
            return start is not None
        header = replace(sheet, start=start).header(names) or {}
        return count_named(header.values(), names) == len(names)

    table = source if isinstance(source, Table) else read_cells(source, part, is_wanted)
    start = _first_data(table, names)
    if start is None:
        raise InputError("it holds no row of numbers.")
    table = replace(table, start=start)
    if table.has_more_rows_than(max_rows):
        raise InputError(f"it has more rows than the limit of {max_rows:,}.")
    if table.delimiter == "," and not table.is_declared:
        table = _settle_commas(table, fits)
    _check_line_above(table)
    return _settle_numbered_header(table, fits)


def _first_data(table: Table, names: Sequence[str]) -> int | None:
    """The index of the first line of data. A date in a title, above the header, is not data."""
    dated = None
    for number, cells in islice(table.rows(), SAMPLE):
        values = [cell for cell in cells if is_meant_as_number(cell)]
        is_header = len(cells) > 1 and cells[0] in ("time", "step", "run")
        if not values or is_header or _is_header(replace(table, start=number - 1), names):
            dated = None
        elif all(map(is_timestamp, values)):
            dated = dated or number
        else:
            return (dated or number) - 1
    return None if dated is None else dated - 1


def _is_header(table: Table, names: Sequence[str]) -> bool:
    """Whether a first row with numbers heads these columns, as numbered nodes do."""
    line, first = next(table.rows())
    if not names or count_named(first, names) < len(names):
        return False
    rows, values = table.sample()[1:], list(filter(None, first))
    if not rows or any(count_named(cells, names) == len(names) for cells in table.headings()):
        return False
    if not all(map(is_number, values)) or (rows[0][0] and not first[0]):
        return True
    if len(values) > len(names):
        return False
    place = f"{table.place(line)} ({listed(values)})"
    if all("." in cell for cells in rows for cell in cells if cell):
        table.note(f"{place} is read as a header that names the columns.")
        return True
    if len(names) > 1:
        raise AmbiguousTableError(
            f"{place} could be data, or a header that names the columns. Add a first column headed "
            "step, under a header that names them all."
        )
    return False


def _check_line_above(table: Table) -> None:
    """In a single column, a mistyped first value has no neighbour to tell it from a title."""
    above = list(content(table.lines[: table.start]))
    if above and len(table.columns()) == 1:
        number, text = above[-1]
        text = text.strip(",") if table.is_sheet else text
        if _LIKE_A_VALUE.fullmatch(text.strip()):
            raise InputError(
                f"{table.place(number)} holds {shown(text)}, which is not a number. "
                "If it is a title, start it with #."
            )


def _settle_commas(table: Table, fits: Callable[[Table], bool]) -> Table:
    """One column with decimal commas has no semicolon to tell it from two of whole numbers."""
    if len(table.columns()) == 1 or table.header():
        return table
    fractions: set[str | None] = set()
    for _, line in content(table.lines, table.start):
        pair = PAIR.fullmatch(line)
        if pair is None:
            return table
        fractions.add(pair[1])
    column = replace(table, delimiter=ONE_COLUMN)
    if any(digits and len(digits) > 1 and digits[0] == "0" for digits in fractions):
        return column
    fitting = [reading for reading in (table, column) if fits(reading)]
    if len(fitting) == 1:
        return fitting[0]
    if fractions <= {"0", "1"} and table.sample()[0] == ["0", "1"] and not fitting:
        return table  # The first row may yet prove to be a header.
    if fractions == {"0", "1"} and {cells[0] for _, cells in table.rows()} == {"0", "1"}:
        return table  # Zeros and ones that pick out states.
    number, line = next(row for row in content(table.lines, table.start) if "," in row[1])
    raise AmbiguousTableError(
        f"{shown(line.strip())} on line {number} could be two whole numbers, or one with a decimal "
        "comma. Write the numbers with decimal points, or add the first line sep=, or sep=; to say "
        "what divides the cells."
    )


def _settle_numbered_header(table: Table, fits: Callable[[Table], bool]) -> Table:
    """pandas heads unnamed columns 0, 1, …, which is also a common first row of data."""
    used = table.columns()
    first, *rows = [cells[used[0] : used[-1] + 1] for cells in table.sample()]
    if not rows or not first:
        return table
    headed = replace(table, start=table.start + 1)
    if first[0] in (*UNNAMED, "index") and all(cells and cells[0] for cells in rows):
        return headed if _counts(first[1:], 0) or _counts(first[1:], 1) else table
    if not _counts(first, 0) or table.header():
        return table
    fitting = [reading for reading in (table, headed) if fits(reading)]
    place = table.place(table.start + 1)
    if fitting == [headed]:
        table.note(f"{place} is read as a header that numbers the columns, as pandas writes one.")
        return headed
    if len(fitting) < 2 or not _looks_like_pandas(table, rows):
        return table
    remedy = "add a header that names the columns" if table.is_sheet else "write its 0 as 0.0"
    raise AmbiguousTableError(
        f"{place} could be data, or a header that numbers the columns, as pandas writes one. "
        f"If it is data, {remedy}. If it is not, remove it."
    )


def _looks_like_pandas(table: Table, rows: list[list[str]]) -> bool:
    """It writes no title, and a column with a point in every number or in none."""
    columns = zip(*rows, strict=False)
    points = [{bool(set(cell) & set(".,eE")) for cell in cells} for cells in columns]
    if all(column == {True} for column in points):
        return True
    # A sheet holds 1.0 as 1, and so keeps no trace of the points.
    return not table.headings() and (table.is_sheet or all(len(column) == 1 for column in points))


def _counts(cells: list[str], first: int) -> bool:
    return bool(cells) and cells == [str(first + index) for index in range(len(cells))]
