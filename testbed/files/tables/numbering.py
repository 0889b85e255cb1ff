"""Columns that only number the rows of a table."""

import re

from testbed.files.tables.cells import as_number, is_number
from testbed.files.tables.table import Table

_ROW_NUMBERS = re.compile(
    r"(?:(?:row|state|sample|draw|batch|equation|zeile|zustand)s?"
    r"|index|idx|id|no|nr|num|number|#|n°|level_0|unnamed: [0-9.]+)"
    r"(?:[ _]?(?:id|no|nr|number|index|#))?\.?",
    re.IGNORECASE,
)


def whole_numbers(table: Table, column: int) -> list[int]:
    """The first entries of a column, if they are whole numbers that all differ, and else none."""
    cells = [row[column] if column < len(row) else "" for row in table.sample()]
    numbers = [as_number(cell) for cell in cells if is_number(cell)]
    are_whole = all(number.is_integer() and number >= 0 for number in numbers)
    return list(map(int, numbers)) if are_whole and len(set(numbers)) == len(cells) else []


def counts_the_rows(table: Table, column: int) -> bool:
    """Whether a column runs 0, 1, 2, … or 1, 2, 3, …, whatever its name."""
    numbers = whole_numbers(table, column)
    return len(numbers) > 1 and any(numbers == list(range(i, i + len(numbers))) for i in (0, 1))


def names_the_rows(table: Table, column: int, name: str) -> bool:
    """Whether a column is headed as row numbers are, and gives each row a number of its own."""
    return bool(_ROW_NUMBERS.fullmatch(name) and whole_numbers(table, column))
