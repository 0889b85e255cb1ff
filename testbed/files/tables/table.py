"""The rows and cells of a CSV file or a workbook's sheet, as people and programs save them."""

import csv
import re
import string
import warnings
from array import array
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, zip_longest

import numpy as np

from testbed.errors import InputError
from testbed.files.tables.cells import NumberReader, is_number, restore
from testbed.files.text import parsing
from testbed.linear.arrays import Array
from testbed.model.checks import counted
from testbed.model.headings import folded, split_unit

#: Lines that show a file's layout. Every later line is held to it.
SAMPLE = 200

#: The delimiter of a file with one column: no line holds it.
ONE_COLUMN = "\n"

#: What pandas writes above its row labels, at first and after reading its own file back.
UNNAMED = ("", "Unnamed: 0")

_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//)[#%\s]*")
_DIGIT = re.compile(r"\d")
_STARTS = frozenset("-+." + string.digits + string.ascii_letters)
_BLANK = re.compile(r'[\s,;|]*|(?:\s*""\s*[,;\t])+\s*""\s*')


class AmbiguousTableError(InputError):
    """A table has two readings, and what is known of its shape does not tell them apart."""


@dataclass(frozen=True)
class Table:
    """The rows of a file, not yet converted.

    Attributes
    ----------
    lines, start
        Every line of the file, and the index of the first that holds data.
    delimiter
        What divides the cells; a space stands for any run of white space.
    name
        What notes call the table.
    is_declared
        Whether the delimiter is known, and not guessed.
    is_sheet
        Whether the lines are the rows of a workbook's sheet.
    has_gaps
        Whether a cell with no digit is a missing value, and not an error.
    """

    lines: list[str]
    start: int
    delimiter: str
    name: str
    is_declared: bool = False
    is_sheet: bool = False
    has_gaps: bool = False

    def place(self, line: int, column: int | None = None) -> str:
        """A line or a cell, as the user's own program shows it. Lines count from 1."""
        if column is None:
            return f"{'row' if self.is_sheet else 'line'} {line}"
        if not self.is_sheet:
            return f"line {line}, column {column + 1}"
        from openpyxl.utils import get_column_letter

        return f"cell {get_column_letter(column + 1)}{line}"

    def note(self, text: str) -> None:
        """Tell the user of a choice in reading the table that they may not expect."""
        warnings.warn(f"{self.name}: {text}", stacklevel=2)

    def split(self, line: str) -> list[str]:
        """The cells of a line, trimmed."""
        if '"' not in line:
            cells = line.split(None if self.delimiter == " " else self.delimiter)
        elif self.delimiter == ONE_COLUMN:
            cells = [line.strip().removeprefix('"').removesuffix('"')]
        else:
            line = line.strip() if self.delimiter == " " else line
            with parsing("CSV"):
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the cells of each row of data."""
        for number, line in content(self.lines, self.start):
            yield number, self.split(line)

    def last_rows(self, count: int) -> list[tuple[int, list[str]]]:
        """The last ``count`` of :meth:`rows`."""
        numbers = (
            n for n in range(len(self.lines), self.start, -1) if _has_cells(self.lines[n - 1])
        )
        return [(n, self.split(self.lines[n - 1])) for n in islice(numbers, count)][::-1]

    def has_more_rows_than(self, limit: int) -> bool:
        """Whether there are too many rows, which is told without splitting any."""
        if len(self.lines) - self.start <= limit:
            return False
        rows = filter(_has_cells, filter(None, islice(self.lines, self.start, None)))
        return next(islice(rows, limit, None), None) is not None

    def sample(self) -> list[list[str]]:
        """The cells of the first rows, which show the layout."""
        return [cells for _, cells in islice(self.rows(), SAMPLE)]

    def without(self, lines: Collection[int]) -> "Table":
        """The table less some lines. The others keep their numbers."""
        if not lines:
            return self
        kept = list(self.lines)
        for number in lines:
            kept[number - 1] = ""
        return replace(self, lines=kept)

    def gaps(self) -> list[int]:
        """The lines between rows of data that have cells, all of them empty."""
        last = self.last_rows(1)[0][0]
        inside = enumerate(self.lines[self.start : last], self.start + 1)
        return [number for number, line in inside if line.strip() and _BLANK.fullmatch(line)]

    def headings(self) -> list[list[str]]:
        """The cells of the titles, comments and headers above the data."""
        texts = [line for line in self.lines[: self.start] if not _BLANK.fullmatch(line)]
        bare = [text[match.end() :] if (match := _COMMENT.match(text)) else text for text in texts]
        return [[restore(cell) for cell in self.split(text)] for text in bare if text]

    def columns(self) -> list[int]:
        """The columns in use. Those at either side with no heading and no data are margins."""
        rows = self.sample()
        used = [index for cells in rows for index, cell in enumerate(cells) if cell]
        for cells in self.headings()[-1:]:
            named = [index for index, cell in enumerate(cells) if cell]
            used += named if len(named) > 1 and len(cells) == len(rows[0]) else []
        return list(range(min(used, default=0), max(used, default=0) + 1))

    def header(self, wanted: Sequence[str] = ()) -> dict[int, str] | None:
        """Each column's name, from the heading with most of ``wanted``, or else the last.

        A column of row labels, which has no name, is left out.
        """
        columns = self.columns()
        headers = []
        for cells in reversed(self.headings()):
            header = {index: cells[index] for index in columns if index < len(cells)}
            if len(header) < len(columns) or any(cells[columns[-1] + 1 :]):
                continue
            if len(header) > 1 and header[columns[0]] in UNNAMED:
                del header[columns[0]]
            if all(header.values()):
                headers.append(header)
        return max(headers, key=lambda header: count_named(header.values(), wanted), default=None)

    def text_columns(self) -> set[int]:
        """The columns that hold text and no number: labels and remarks."""
        columns = enumerate(zip_longest(*self.sample(), fillvalue=""))
        return {index for index, cells in columns if any(cells) and not any(map(is_number, cells))}

    def numbers(self, columns: Sequence[int]) -> Array:
        """Some columns as finite numbers, shaped (row, column)."""
        used = self.columns()
        if self.plain is not None:
            return self.plain[:, list(columns)]
        read, flat, count = NumberReader(self.delimiter, self.place), array("d"), 0
        for line, cells in self.rows():
            if len(cells) <= used[-1] or any(cells[used[-1] + 1 :]) or any(cells[: used[0]]):
                raise InputError(
                    f"{self.place(line)} has {counted(len(cells), 'cell')}, but other lines have "
                    f"{used[-1] + 1}. Give every row the same length. Decimal commas need "
                    "semicolons between the cells."
                )
            for index in columns:
                is_gap = self.has_gaps and (not _DIGIT.search(cells[index]) or "#" in cells[index])
                flat.append(np.nan if is_gap else read(cells[index], line, index))
            count += 1
        read.finish()
        return np.frombuffer(flat).reshape(count, len(columns))

    @cached_property
    def plain(self) -> Array | None:
        """The whole table at once, if it has only commas, decimal points and finite numbers."""
        if self.delimiter not in (",", " "):
            return None
        try:
            delimiter = self.delimiter.strip() or None
            values = np.loadtxt(
                self.lines[self.start :], delimiter=delimiter, comments=None, ndmin=2
            )
        except ValueError:
            return None
        return (
            values if values.shape[1] == len(self.columns()) and np.isfinite(values).all() else None
        )


def count_named(headings: Iterable[str], names: Iterable[str]) -> int:
    """How many of the names stand among the headings, with or without a unit, in any case."""
    found = {folded(text) for heading in headings for text in (heading, split_unit(heading)[0])}
    return sum(folded(name) in found for name in names)


def content(lines: list[str], start: int = 0) -> Iterator[tuple[int, str]]:
    """The number and the text of each line that is neither blank nor a comment."""
    for number, line in enumerate(islice(lines, start, None), start + 1):
        if _has_cells(line):
            yield number, line


def _has_cells(line: str) -> bool:
    if line.lstrip(' \t,;|"')[:1] in _STARTS:
        return True  # Most lines, told at a fraction of the patterns' cost.
    return not (_BLANK.fullmatch(line) or _COMMENT.match(line))
