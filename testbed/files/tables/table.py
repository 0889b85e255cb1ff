"""Tables of numbers in CSV files, as people and spreadsheets save them."""

import csv
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.files.tables.cells import NumberReader, is_meant_as_number, is_number, restore
from testbed.files.text import parsing, read_text
from testbed.model.arrays import Array
from testbed.model.checks import counted, shown
from testbed.model.limits import MAX_FILE_BYTES, MAX_STEPS

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")

#: Lines that show a file's layout. Every later line is held to it.
_SAMPLE = 200

#: The delimiter of a file with one column: no line holds it.
_ONE_COLUMN = "\n"

_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//)[#%\s]*")
_BLANK = re.compile(r'[\s,;|]*|(?:\s*""\s*[,;\t])+\s*""\s*')
_PAIR = re.compile(r"\s*[-+−]?[0-9]+(?:,([0-9]+)(?:[eE][-+]?[0-9]+)?)?\s*")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')
_LIKE_A_VALUE = re.compile(r'""|"?(?:[-–?]|(?:\S+ |[~≈<>])?[-+]?[0-9]+[.,][0-9]+(?: \S+)?)"?')
_INDEX_HEADERS = ("", "Unnamed: 0")


@dataclass(frozen=True)
class Table:
    """The rows of a file, not yet converted.

    Attributes
    ----------
    lines, start
        Every line of the file, and the index of the first that holds data.
    delimiter
        What divides the cells; a space stands for any run of white space.
    """

    lines: list[str]
    start: int
    delimiter: str

    def split(self, line: str) -> list[str]:
        """The cells of a line, trimmed."""
        if '"' not in line:
            cells = line.split(None if self.delimiter == " " else self.delimiter)
        elif self.delimiter == _ONE_COLUMN:
            cells = [line.strip().removeprefix('"').removesuffix('"')]
        else:
            line = line.strip() if self.delimiter == " " else line
            with parsing("CSV"):
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the cells of each row of data."""
        for number, line in _content(self.lines, self.start):
            yield number, self.split(line)

    def gaps(self) -> list[int]:
        """The lines between rows of data that have cells, all of them empty."""
        last = next(
            i for i in reversed(range(len(self.lines))) if not _BLANK.fullmatch(self.lines[i])
        )
        inside = enumerate(self.lines[self.start : last], self.start + 1)
        return [number for number, line in inside if line.strip() and _BLANK.fullmatch(line)]

    def headings(self) -> list[list[str]]:
        """The cells of the titles, comments and headers above the data."""
        texts = [line for line in self.lines[: self.start] if not _BLANK.fullmatch(line)]
        bare = [text[match.end() :] if (match := _COMMENT.match(text)) else text for text in texts]
        return [[restore(cell) for cell in self.split(text)] for text in bare if text]

    def columns(self) -> list[int]:
        """The columns in use. Those at either side with no heading and no data are margins."""
        rows = [cells for _, cells in islice(self.rows(), _SAMPLE)]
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
            if len(header) > 1 and header[columns[0]] in _INDEX_HEADERS:
                del header[columns[0]]
            if all(header.values()):
                headers.append(header)
        names = {name.casefold() for name in wanted}
        return max(
            headers, key=lambda h: sum(n.casefold() in names for n in h.values()), default=None
        )

    def text_columns(self) -> set[int]:
        """The columns that hold text and no number: labels and remarks."""
        rows = [cells for _, cells in islice(self.rows(), _SAMPLE)]
        columns = enumerate(zip_longest(*rows, fillvalue=""))
        return {index for index, cells in columns if any(cells) and not any(map(is_number, cells))}

    def numbers(self, columns: Sequence[int]) -> Array:
        """Some columns as finite numbers, shaped (row, column)."""
        used = self.columns()
        values = self._plain_numbers(len(used))
        if values is not None:
            return values[:, list(columns)]
        read, flat, count = NumberReader(self.delimiter), array("d"), 0
        for line, cells in self.rows():
            if len(cells) <= used[-1] or any(cells[used[-1] + 1 :]) or any(cells[: used[0]]):
                raise InputError(
                    f"line {line} has {counted(len(cells), 'cell')}, but other lines have "
                    f"{used[-1] + 1}. Give every row the same length. Decimal commas need "
                    "semicolons between the cells."
                )
            flat.extend([read(cells[index], line, index) for index in columns])
            count += 1
        read.finish()
        return np.frombuffer(flat).reshape(count, len(columns))

    def _plain_numbers(self, width: int) -> Array | None:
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
        return values if values.shape[1] == width and np.isfinite(values).all() else None


def read_table(path: Path, fits: Callable[[Table], bool]) -> Table:
    """The table in a file.

    Parameters
    ----------
    path
        A text file, whose cells are divided by commas, semicolons, tabs, bars or spaces.
    fits
        Whether a reading of the file could be the one meant. It is asked only where there are two,
        and the file is refused unless exactly one fits.
    """
    text = read_text(path, MAX_FILE_BYTES)
    if text.count("\n") > 2 * MAX_STEPS + _SAMPLE:  # Some programs put a blank line after each row.
        raise InputError(f"it has more rows than the limit of {MAX_STEPS:,}.")
    lines = text.split("\n")
    if '"' in text:
        _join_quoted(lines)
    declared = re.fullmatch(r'"?sep=([,;|\t ])"?[\s,;]*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    elif not any(";" in line.rstrip("; ") for line in lines[:_SAMPLE]) and ";" in text:
        lines = [line.rstrip("; ") for line in lines]  # They end the rows, as in MATLAB.
    sample = list(islice(_content(lines, 0), _SAMPLE))
    table = Table(lines, 0, declared[1] if declared else _delimiter([line for _, line in sample]))
    start = next((number - 1 for number, line in sample if _is_data(table.split(line))), None)
    if start is None:
        raise InputError("it holds no row of numbers.")
    table = replace(table, start=start)
    if table.delimiter == "," and not declared:
        table = _settle_commas(table, fits)
    _check_line_above(table)
    return _settle_numbered_header(table, fits)


def _join_quoted(lines: list[str]) -> None:
    """Bring a quoted cell that spans lines onto one, and leave the line numbers as they are."""
    for first, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            later = range(first + 1, min(first + _SAMPLE, len(lines)))
            last = next((index for index in later if lines[index].count('"') % 2), first)
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]


def _check_line_above(table: Table) -> None:
    """In a single column, a mistyped first value has no neighbour to tell it from a title."""
    above = list(_content(table.lines[: table.start], 0))
    if above and len(table.columns()) == 1 and _LIKE_A_VALUE.fullmatch(above[-1][1].strip()):
        raise InputError(
            f"line {above[-1][0]} holds {shown(above[-1][1])}, which is not a number. "
            "If it is a title, start it with #."
        )


def _content(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(islice(lines, start, None), start + 1):
        if not (_BLANK.fullmatch(line) or _COMMENT.match(line)):
            yield number, line


def _delimiter(sample: list[str]) -> str:
    """Judged by the last line of the sample, as titles stand first."""
    line = re.sub(r'"[^"]*"', "x", sample[-1] if sample else "")
    line = re.sub(r",\s+|\s+,(?![0-9])", ",", line)
    for delimiter in ";\t|,":
        if delimiter in line.strip():
            return delimiter
    is_one_cell = len(line.split()) < 2
    has_pairs = any("," in text and _PAIR.fullmatch(text) for text in sample)
    return "," if is_one_cell or has_pairs else " "


def _is_data(cells: list[str]) -> bool:
    if len(cells) > 1 and cells[0] in ("time", "step", "run"):
        return False
    return any(is_meant_as_number(cell) for cell in cells)


def _settle_commas(table: Table, fits: Callable[[Table], bool]) -> Table:
    """One column with decimal commas has no semicolon to tell it from two of whole numbers."""
    fractions: set[str | None] = set()
    for _, line in _content(table.lines, table.start):
        pair = _PAIR.fullmatch(line)
        if pair is None:
            return table
        fractions.add(pair[1])
    if len(table.columns()) == 1 or table.header():
        return table
    column = replace(table, delimiter=_ONE_COLUMN)
    if any(digits and len(digits) > 1 and digits[0] == "0" for digits in fractions):
        return column
    fitting = [reading for reading in (table, column) if fits(reading)]
    if len(fitting) == 1:
        return fitting[0]
    if fractions == {"0", "1"} and {cells[0] for _, cells in table.rows()} == {"0", "1"}:
        return table  # Zeros and ones that pick out states.
    number, line = next(row for row in _content(table.lines, table.start) if "," in row[1])
    raise InputError(
        f"{shown(line.strip())} on line {number} could be two whole numbers, or one with a decimal "
        "comma. Write the numbers with decimal points, or add the first line sep=, or sep=; to say "
        "what divides the cells."
    )


def _settle_numbered_header(table: Table, fits: Callable[[Table], bool]) -> Table:
    """pandas heads unnamed columns 0, 1, …, and writes the numbers under them with a point."""
    rows = [cells for _, cells in islice(table.rows(), _SAMPLE)]
    has_index = rows[0][0] == ""
    numbers = rows[0][has_index:]
    if len(rows) < 2 or numbers != [str(index) for index in range(len(numbers))]:
        return table
    headed = replace(table, start=table.start + 1)
    if has_index and all(cells[0] for cells in rows[1:]):
        return headed
    if table.header() or not all(set(cell) & set(".,eE") for cells in rows[1:] for cell in cells):
        return table
    fitting = [reading for reading in (table, headed) if fits(reading)]
    if len(fitting) == 2:
        raise InputError(
            f"line {table.start + 1} could be data, or a header that numbers the columns. Write "
            "it as 0.0, 1.0, … if it is data, and remove it if it is not."
        )
    return fitting[0] if fitting else table
