"""The sheets of an Excel workbook as tables. Formulas give their stored values; nothing is run."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.files.tables.table import Table
from testbed.files.text import OLD_EXCEL_START, ZIP_START, check_file, parsing
from testbed.model.checks import listed, located, shown, suggestion

#: All but the first two are known only so that their message can say what to do.
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")

#: Bytes of a workbook once decompressed: a few million cells, which is slow enough to read.
MAX_WORKBOOK_BYTES = 128 * 2**20

#: Cells of one sheet, with the empty ones between those in use.
MAX_CELLS = 20_000_000

_RANGE = re.compile(r"\$?[A-Z]{1,3}\$?[1-9][0-9]{0,6}(?::\$?[A-Z]{1,3}\$?[1-9][0-9]{0,6})?", re.I)
_SAVE_AS = "Save it as an Excel workbook (.xlsx), or as CSV."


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
        ``Sheet``, ``Sheet!B2:D4``, or a name that the workbook defines for a range. If it is empty,
        the sheet is the only visible one that holds cells, or else the only one that ``is_wanted``.
    """
    with ExitStack() as stack, parsing("Excel"), warnings.catch_warnings(action="ignore"):
        book = _Workbook(path, stack)
        if part:
            return book.table(*book.find(part))
        tables = {name: book.table(name) for name in book.visible}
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


class _Workbook:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        with path.open("rb") as file:
            if file.read(4) == OLD_EXCEL_START:
                raise InputError(
                    f"this is an Excel 97–2003 workbook (.xls), or one with a password. {_SAVE_AS}"
                )
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.bin" in archive.namelist() or "content.xml" in archive.namelist():
                raise InputError(f"this is an .xlsb or OpenDocument workbook. {_SAVE_AS}")
            parts = [member for member in archive.infolist() if "/media/" not in member.filename]
            if sum(member.file_size for member in parts) > MAX_WORKBOOK_BYTES:
                raise InputError(
                    f"the workbook's contents take more than the limit of "
                    f"{MAX_WORKBOOK_BYTES // 2**20} MiB. Save the sheet that you need as CSV."
                )
            # XlsxWriter stores 0 for every formula, and asks Excel to work them out on opening.
            settings = [archive.read(m) for m in parts if m.filename.endswith("workbook.xml")]
            self._is_uncalculated = any(b'fullCalcOnLoad="1"' in text for text in settings)
        self._formulas = self._open(data_only=False)
        self._sheets = [sheet.title for sheet in self._formulas.worksheets]
        self.visible = [s.title for s in self._formulas.worksheets if s.sheet_state == "visible"]

    def _open(self, *, data_only: bool) -> Any:
        import openpyxl

        file = self._stack.enter_context(self._path.open("rb"))  # By name, it wants its suffix.
        book = openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)
        return self._stack.enter_context(closing(book))

    @cached_property
    def _values(self) -> Any:
        return self._open(data_only=True)

    def find(self, part: str) -> tuple[str, str]:
        """The sheet and the range, if any, that ``part`` stands for. Excel ignores case in both."""
        sheets = {name.casefold(): name for name in self._sheets}
        defined = {name.casefold(): it for name, it in self._formulas.defined_names.items()}
        if part.casefold() in sheets:
            return sheets[part.casefold()], ""
        text = defined[part.casefold()].value if part.casefold() in defined else part
        sheet, _, cells = text.rpartition("!")
        sheet = sheet.removeprefix("'").removesuffix("'").replace("''", "'")
        if not sheet and len(self.visible) == 1 and ":" in cells:
            sheet = self.visible[0]
        if sheet.casefold() not in sheets:
            choices = [*self._sheets, *self._formulas.defined_names]
            raise InputError(
                f"there is no sheet {shown(sheet or part)}. {suggestion(sheet or part, choices)}"
            )
        if not _RANGE.fullmatch(cells):
            raise InputError(f"{shown(cells)} is not a range of cells, such as B2:D4.")
        return sheets[sheet.casefold()], cells

    def table(self, sheet: str, cells: str = "") -> Table:
        """The sheet as lines of CSV. Cells outside the range are empty, so each keeps its place."""
        from openpyxl.utils import range_boundaries

        left, top, right, bottom = range_boundaries(cells.upper() or "A1:XFD1048576")
        left, right, top, bottom = *sorted([left, right]), *sorted([top, bottom])
        rows: list[list[str]] = []
        formulas, width, seen = set(), 0, 0
        with located(f"sheet {listed([sheet])}"):
            for number, row in _rows(self._formulas[sheet], bottom):
                inside = row[left - 1 : right] if number >= top else ()
                formulas |= {(c.row, c.column) for c in inside if c.data_type == "f"}
                rows.append([""] * (left - 1) + [_text(cell.value) for cell in inside])
                while rows[-1] and not rows[-1][-1]:
                    rows[-1].pop()
                width, seen = max(width, len(rows[-1])), seen + len(row)
                if max(seen, width * len(rows) * bool(rows[-1])) > MAX_CELLS:
                    raise InputError(
                        f"it spans more than the limit of {MAX_CELLS:,} cells. Delete the stray "
                        "cells, or name a range, as in "
                        f"{shown(f'{self._path.name}:{sheet}!A1:C9')}."
                    )
            if formulas:
                for _, row in _rows(self._values[sheet], bottom):
                    for cell in row:
                        if (getattr(cell, "row", 0), getattr(cell, "column", 0)) in formulas:
                            rows[cell.row - 1][cell.column - 1] = self._stored(cell)
        lines = [",".join(row + [""] * (width - len(row))) if any(row) else "," for row in rows]
        name = listed([f"{self._path.name}:{sheet}"])
        return Table(lines, 0, ",", name, is_declared=True, is_sheet=True)

    def _stored(self, cell: Any) -> str:
        """The value that a formula had when the workbook was saved."""
        is_missing = cell.value is None and cell.data_type != "str"
        if is_missing or (self._is_uncalculated and cell.value == 0):
            raise InputError(
                f"cell {cell.coordinate} holds a formula whose value is not stored in the file. "
                "Open the workbook in Excel or LibreOffice, recalculate it, and save it."
            )
        return _text(cell.value)


def _rows(sheet: Any, last: int) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # Some programs declare a smaller size than they write.
    return zip(range(1, last + 1), sheet.iter_rows(), strict=False)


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
