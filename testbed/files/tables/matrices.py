"""A matrix in a table, without the labels, row numbers and totals that stand around it."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

from testbed.files.tables.cells import is_number
from testbed.files.tables.numbering import counts_the_rows, names_the_rows, whole_numbers
from testbed.files.tables.reading import read_table
from testbed.files.tables.summaries import Label, labelled_rows, leave_out
from testbed.files.tables.table import AmbiguousTableError, Table, content
from testbed.linear.arrays import Array
from testbed.model.checks import real_array, shown
from testbed.model.entries.matrix import check_shape
from testbed.model.sizes import MAX_STATES

#: Whether a matrix may have so many rows and columns, for all that is known of its neighbours.
Fits: TypeAlias = Callable[[int, int], bool]


def read_matrix(path: Path, part: str, fits: Fits) -> Array:
    """A lone row or column is a flat list, as CSV writers turn vectors either way."""
    table = read_table(path, partial(_could_be_meant, fits), max_rows=MAX_STATES + 1, part=part)
    header = table.header() or {}
    columns = list(header or table.columns())
    check_shape((_height(table), len(columns)), "the matrix")
    if header and len(columns) > 1 and columns[0] in table.text_columns():
        del columns[0]
    table = _without_summary_rows(table, columns, fits)
    columns = _without_total_column(table, columns, header, fits)
    if _is_named(table, columns[-1]):
        columns.insert(0, columns.pop())
    while len(columns) > 1 and _is_row_numbers(table, columns, header, fits):
        del columns[0]
    values = real_array(table.numbers(sorted(columns)), "the matrix")
    return values.reshape(-1) if 1 in values.shape else values


def _fits_either_way(fits: Fits, rows: int, columns: int) -> bool:
    return fits(rows, columns) or (1 in (rows, columns) and fits(columns, rows))


def _could_be_meant(fits: Fits, table: Table) -> bool:
    rows, columns = _height(table), len(table.columns())
    is_under_numbers = list((table.header() or {}).values()) == list(map(str, range(columns)))
    if is_under_numbers and fits(rows + 1, columns) and "." not in "".join(table.sample()[0]):
        return fits(rows, columns)  # "0,1" over "1,0" is sooner a matrix than a column, turned.
    return _fits_either_way(fits, rows, columns)


def _height(table: Table) -> int:
    return sum(1 for _ in content(table.lines, table.start))


def _without_summary_rows(table: Table, columns: list[int], fits: Fits) -> Table:
    """A matrix's row may truly be the total or the mean of the others, so its size decides."""
    first = [cells[columns[0]] for _, cells in table.last_rows(1) if columns[0] < len(cells)]
    numeric = columns if all(map(is_number, first)) else columns[1:]
    rows = [row for row in labelled_rows(table, numeric) if row.label.is_bare]
    body = table.without([row.line for row in rows])
    if not (rows and numeric and body.sample()):
        return table
    values = body.numbers(numeric)
    matching = [row for row in rows if row.label.describes(row.cells, values)]
    rows = [row for row in rows if row in matching or row.label.is_plain]
    height, widths = _height(table), range(max(1, len(numeric) - 1), len(numeric) + 1)
    if matching and not any(_fits_either_way(fits, height, width) for width in widths):
        return leave_out(table, rows)
    if not rows or not any(fits(height - len(rows), width) for width in widths):
        return table
    label, place = (matching or rows)[0].label, table.place((matching or rows)[0].line)
    # A spreadsheet's own "Total" stands out from labels such as y1 and y2.
    others = "".join(cells[table.columns()[0]][:1] for cells in body.sample())
    is_alike = label.text[0].isupper() == others.isupper() and not others.isdigit()
    if len(rows) == 1 and (not matching or (label.statistics[0] in ("total", "mean") and is_alike)):
        table.note(
            f"{place} ({label.text}) is read as a row of the matrix. If it only sums up the other "
            "rows, remove it."
        )
        return table
    raise AmbiguousTableError(
        f"{place} ({shown(label.text)}) seems to be the {label.statistics[0]} of the other rows. "
        "Remove it if it is a summary, or change its label if it is a row of the matrix."
    )


def _without_total_column(
    table: Table, columns: list[int], header: dict[int, str], fits: Fits
) -> list[int]:
    label = Label.read(header.get(columns[-1], ""))
    if label is None or not label.is_plain or len(columns) < 3:
        return columns
    values, height = table.numbers(columns), _height(table)
    cells = [row[columns[-1]] for _, row in table.rows()]
    if not any(label.describes(cells, values[:, first:-1].T) for first in (0, 1)):
        return columns
    if fits(height, len(columns)) and not fits(height, len(columns) - 1):
        return columns
    table.note(f"left out the column {shown(label.text)}, as a summary of the other columns.")
    return columns[:-1]


def _is_named(table: Table, column: int) -> bool:
    """Whether a column is headed as row numbers are. A row of units may stand under the header."""
    last = table.columns()[-1]
    headers = [
        cells
        for cells in table.headings()
        if len(cells) > last and not any(cells[last + 1 :]) and cells[last]
    ]
    return any(names_the_rows(table, column, cells[column]) for cells in headers)


def _is_row_numbers(table: Table, columns: list[int], header: dict[int, str], fits: Fits) -> bool:
    """Whether the first of ``columns`` numbers the rows. 0, 1 is also a common column of data."""
    name, height = header.get(columns[0], ""), _height(table)
    is_named = _is_named(table, columns[0])
    if not is_named and not counts_the_rows(table, columns[0]):
        return False
    with_it, without = (_fits_either_way(fits, height, len(columns) - k) for k in (0, 1))
    is_turned = with_it and without and not fits(height, len(columns) - 1)
    if is_named and not is_turned:
        return without or not with_it
    if not is_named and (is_turned or not without or not _seems_numbered(table, columns, header)):
        return False
    called = f"the column {shown(name)}" if name else "the first column"
    if not with_it:
        table.note(f"{called} is read as the numbers of the rows, and left out.")
        return True
    raise AmbiguousTableError(
        f"{called} counts up by one, so it could be data or the numbers of the rows. If it numbers "
        "them, remove it. If it is data, head all the columns alike, as in u1, u2."
    )


def _seems_numbered(table: Table, columns: list[int], header: dict[int, str]) -> bool:
    """Whether anything but its values sets a counting column apart from the columns beside it."""
    rows, numbers = table.sample(), whole_numbers(table, columns[0])
    if any("." in row[columns[0]] for row in rows if not table.is_sheet):
        return False
    if header:
        first, *stems = [re.sub(r"[0-9]+|(?<=[ _])\w$", "#", header[index]) for index in columns]
        if first in stems:
            return False  # As in u1, u2.
        is_family = len(stems) > 1 and len(set(stems)) == 1
        return is_family or numbers != [0, 1]
    rest = [cell for row in rows for cell in row[columns[1] : columns[-1] + 1]]
    if any(len(cells) == len(columns) - 1 > 1 for cells in table.headings()[-1:]):
        return True  # R's header has no cell above the row numbers.
    have_points = all(set(cell) & set(".,eE") for cell in rest)
    # A program that writes 1.0 beside them would have written these with a point too.
    is_printed = have_points and any(re.search(r"[.,]0$", cell) for cell in rest)
    return is_printed or len(numbers) > (2 if have_points else 3)
