"""The sheets of an Excel workbook as tables. Formulas give their stored values; nothing is run."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.files.tables.table import Table
from testbed.files.tables.workbook_parts import excel_tables, readable, workbook_bytes
from testbed.files.text import OLD_EXCEL_START, ZIP_START, check_file, parsing
from testbed.model.checks import listed, located, shown, suggestion
from testbed.model.entries.expressions import Expression

#: All but the first two are known only so that their message can say what to do.
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")

#: Cells of one sheet, with the empty ones between those in use.
MAX_CELLS = 20_000_000

#: Rows of a sheet, in Excel.
MAX_ROWS = 1_048_576

#: A difference that is this share of its terms is stored as 0.
ROUNDING = 1e-14

_RANGE = re.compile(r"\$?[A-Z]{1,3}\$?[1-9][0-9]{0,6}(?::\$?[A-Z]{1,3}\$?[1-9][0-9]{0,6})?", re.I)
_STRAY = (
    f"it spans more than the limit of {MAX_CELLS:,} cells. Delete the stray cells, or name a "
    "range, as in Sheet!A1:C9."
)


def is_workbook(path: Path) -> bool:
    """Judged by the contents, as programs save text under .xls, and people rename workbooks."""
    check_file(path, 2**63)
    with parsing("table"), path.open("rb") as file:
        start = file.read(4)
    return start in (ZIP_START, OLD_EXCEL_START) or path.suffix.lower() in (".xlsx", ".xlsm")


def read_sheet(path: Path, part: str, is_wanted: Callable[[Table], bool]) -> Table:
    """One table of a workbook.

    Parameters
    ----------
    part
        ``Sheet``, ``Sheet!B2:D4``, or the name of a range or a table. If it is empty, the sheet is
        the only visible one that holds cells, or else the only one that ``is_wanted``.
    """
    with parsing("Excel"), warnings.catch_warnings(action="ignore"):
        book = _opened(workbook_bytes(path))
        if part:
            table = book.table(path.name, *book.find(part))
            # Two tables on one sheet have rows of their own, so their draws are not paired.
            own = [name for name in book.tables if name.casefold() == part.casefold()]
            return replace(table, name=listed([f"{path.name}:{own[0]}"])) if own else table
        tables = {name: book.table(path.name, name) for name in book.visible}
    filled = {name: table for name, table in tables.items() if table.sample()}
    if not filled:
        raise InputError("its sheets are empty.")
    numeric = [name for name in filled if any(map(str.isdigit, "".join(filled[name].lines)))]
    for choice in (list(filled), [name for name in filled if is_wanted(filled[name])], numeric):
        if len(choice) == 1:
            return filled[choice[0]]
    raise InputError(
        f"it has the sheets {listed(filled)}. Name one, as in "
        f"{shown(f'{path.name}:{next(iter(filled))}')}."
    )


class _Sheet(NamedTuple):
    """The text of each cell, row by row, and the formulas whose stored value is missing or 0."""

    rows: list[list[str]]
    doubtful: dict[tuple[int, int], str]
    has_results: bool

    def is_zero(self, formula: str) -> bool | None:
        """Whether a formula gives 0, if it is plain arithmetic on cells that are not in doubt."""
        from openpyxl.utils import coordinate_to_tuple

        try:
            expression = Expression(formula.removeprefix("=").replace("$", ""))
            places = {name: coordinate_to_tuple(name) for name in expression.names}
            cells = {name: float(self.rows[r - 1][c - 1]) for name, (r, c) in places.items()}
        except (InputError, ValueError, LookupError, UnboundLocalError):
            return None
        if any(place in self.doubtful for place in places.values()):
            return None
        value = expression({name: np.array(cell) for name, cell in cells.items()})
        return bool(abs(value) <= ROUNDING * max(map(abs, cells.values()), default=0))


class _Workbook:
    """Each sheet is parsed once, when it is first asked for."""

    def __init__(self, data: bytes) -> None:
        self._data = readable(data)
        self._archive = zipfile.ZipFile(io.BytesIO(self._data))
        self._formulas, self._parsed = self._open(data_only=False), dict[str, _Sheet]()
        self._sheets = {sheet.title.casefold(): sheet for sheet in self._formulas.worksheets}
        self.visible = [s.title for s in self._sheets.values() if s.sheet_state == "visible"]
        self.tables = excel_tables(self._archive)
        # Scripts store 0 for every formula, and ask Excel to work them out on opening.
        parts = self._archive.namelist()
        settings = b"".join(self._archive.read(p) for p in parts if p.endswith("workbook.xml"))
        self._asks_to_calculate = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        self._is_manual = bool(re.search(rb'calcOnSave="(0|false)"', settings))
        self._was_calculated = "xl/calcChain.xml" in parts and not self._is_manual

    def _open(self, *, data_only: bool) -> Any:
        import openpyxl

        file = io.BytesIO(self._data)
        return openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)

    @cached_property
    def _values(self) -> Any:
        return self._open(data_only=True)

    @cached_property
    def _names(self) -> dict[str, str]:
        """The range of each table and name. One that a sheet defines is ``Sheet!name``."""
        from openpyxl.worksheet.cell_range import CellRange

        names = {name: defined.value for name, defined in self._formulas.defined_names.items()}
        for sheet in self._sheets.values():
            names |= {f"{sheet.title}!{name}": it.value for name, it in sheet.defined_names.items()}
        for name, (title, table) in self.tables.items():
            cells = CellRange(table["ref"])
            cells.shrink(bottom=int(table.get("totalsRowCount", 0)))
            names[name] = f"{title}!{cells.coord}"
        return names

    def find(self, part: str) -> tuple[str, str]:
        """The sheet and the range, if any, that ``part`` stands for. Excel ignores case in both."""
        wanted = part.casefold()
        if wanted in self._sheets:
            return self._sheets[wanted].title, ""
        named = [name for name in self._names if name.casefold() == wanted]
        named = named or [name for name in self._names if name.casefold().endswith("!" + wanted)]
        if len(named) > 1:
            raise InputError(f"several sheets define {shown(part)}. Write one of {listed(named)}.")
        sheet, _, cells = (self._names[named[0]] if named else part).rpartition("!")
        sheet = sheet.removeprefix("'").removesuffix("'").replace("''", "'")
        if not sheet and len(self.visible) == 1 and ":" in cells:
            sheet = self.visible[0]
        if sheet.casefold() not in self._sheets:
            choices = [*(known.title for known in self._sheets.values()), *self._names]
            raise InputError(
                f"there is no sheet, table or name {shown(sheet or part)}. "
                + suggestion(sheet or part, choices)
            )
        if not _RANGE.fullmatch(cells):
            raise InputError(f"{shown(cells)} is not a range of cells, such as B2:D4.")
        return self._sheets[sheet.casefold()].title, cells

    def table(self, file: str, title: str, cells: str = "") -> Table:
        """The sheet as lines of CSV. Cells outside the range are empty, so each keeps its place."""
        from openpyxl.utils import range_boundaries

        left, top, right, bottom = range_boundaries(cells.upper() or "A1:XFD1048576")
        left, right, top, bottom = *sorted([left, right]), *sorted([top, bottom])
        with located(f"sheet {listed([title])}"):
            if title not in self._parsed:
                self._parsed[title] = self._parse(title)
            sheet = self._parsed[title]
            rows = [_trimmed(row[left - 1 : right]) for row in sheet.rows[top - 1 : bottom]]
            width = max(map(len, rows), default=0)
            if (left - 1 + width) * len(_trimmed(rows)) > MAX_CELLS:
                raise InputError(_STRAY)
            for row, column in sheet.doubtful:
                if top <= row <= bottom and left <= column <= right:
                    self._check_formula(sheet, row, column)
        lines = [","] * (top - 1) + [
            "," * (left - 1) + ",".join(row + [""] * (width - len(row))) if row else ","
            for row in rows
        ]
        table = Table(lines, 0, ",", listed([f"{file}:{title}"]), is_declared=True, is_sheet=True)
        if self._is_manual and sheet.has_results:
            table.note("it is saved without recalculating, so its formulas may be out of date.")
        return table

    def _parse(self, title: str) -> _Sheet:
        rows: list[list[str]] = []
        formulas: dict[tuple[int, int], str] = {}
        doubtful, seen = {}, 0
        for row in _rows(self._formulas[title]):
            formulas |= {(c.row, c.column): str(c.value) for c in row if c.data_type == "f"}
            rows.append(_trimmed([_text(cell.value) for cell in row]))
            if (seen := seen + len(row)) > MAX_CELLS:
                raise InputError(_STRAY)
        for cell in (c for row in _rows(self._values[title]) for c in row) if formulas else ():
            if (place := (getattr(cell, "row", 0), getattr(cell, "column", 0))) in formulas:
                rows[cell.row - 1][cell.column - 1] = _text(cell.value)
                if cell.value == 0 or (cell.value is None and cell.data_type != "str"):
                    doubtful[place] = formulas[place]
        return _Sheet(rows, doubtful, len(doubtful) < len(formulas))

    def _check_formula(self, sheet: _Sheet, row: int, column: int) -> None:
        """Refuse a stored 0 that may only stand in for a value. Other programs keep such zeros."""
        from openpyxl.utils import get_column_letter

        is_zero = sheet.is_zero(sheet.doubtful[row, column])
        if is_zero is None:
            is_zero = not self._asks_to_calculate and (sheet.has_results or self._was_calculated)
        if not (is_zero and sheet.rows[row - 1][column - 1]):
            raise InputError(
                f"cell {get_column_letter(column)}{row} holds a formula whose value is not stored "
                "in the file, or is a 0 that may never have been calculated. Recalculate every "
                "cell (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save, or paste the "
                "values in place of the formulas."
            )


#: A scenario names one workbook for many matrices and draws. It is known again by its contents.
_opened = lru_cache(maxsize=2)(_Workbook)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs declare a smaller size than they write.
    return islice(sheet.iter_rows(), MAX_ROWS)


def _trimmed(items: list[Any]) -> list[Any]:
    while items and not items[-1]:
        items.pop()
    return items


def _text(value: Any) -> str:
    """A cell as CSV would hold it, with numbers in full precision."""
    if value is None:
        return ""
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, datetime.timedelta):
        value = (datetime.datetime.min + abs(value)).time()
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"') else text
