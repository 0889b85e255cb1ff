"""Rows such as Total, Mean and Std, which describe a table's data and are no part of it."""

import re
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from testbed.errors import InputError
from testbed.files.tables.cells import as_number, is_number, is_timestamp, last_digit
from testbed.files.tables.table import Table, content
from testbed.files.tables.times import read_times
from testbed.linear.arrays import Array
from testbed.model.checks import listed, shown

#: How far a row that says it is a statistic may be from it. Rows above may be rounded for display.
LABELLED_TOLERANCE = 0.01

#: A row that does not say so is suspected if it matches to this share of the data's spread. An
#: honest row does that in under one table in 10,000.
COINCIDENCE = 1e-6

#: Rows at the end of a table that are searched for statistics with no label.
_TAIL = 6

#: For each statistic, its labels in the languages that spreadsheets most often speak.
_LABELS = {
    "total": "totals?|sub-?total|sum|summe|gesamt(?:summe|ergebnis)?|somme|suma|soma|somma|totale"
    "|totaal|summa|итого|сумма|合[计計]|总计|総計|합계|[σ∑]",
    "mean": "mean|average|avg|mittel(?:wert)?|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde"
    "|среднее|平均值?|평균",
    "standard deviation": r"std|st(?:d|andard)?[ ._]*dev(?:iation)?(?:[ ._]?[sp])?|s\.?d|sigma|σ"
    "|stabw|standardabweichung|[eé]cart[ -]type|标准差|標準偏差",
    "variance": "var|variance|varianz",
    "median": "median|médiane",
    "minimum": "min|minimum",
    "maximum": "max|maximum",
    "count": "count|anzahl",
    "percentile": "[0-9]{1,2} ?%",
}

#: These are also names of people, grades and cases, so the word alone is no reason to refuse.
_EVERYDAY = re.compile(r"min\w*|max\w*|median|var|s\.?d|sigma|.*%")

_WORD = re.compile(rf"(?<!\w)(?:{'|'.join(_LABELS.values())})(?!\w)", re.IGNORECASE)
_FILLER = re.compile(r"\(.*\)|\b(?:grand|overall|sample|column|value|all)\b|[\s:.=*_]")

_FORMULAS: dict[str, list[Callable[[Array], Array]]] = {
    "total": [lambda v: v.sum(0)],
    "mean": [lambda v: v.mean(0)],
    "standard deviation": [lambda v: v.std(0), lambda v: v.std(0, ddof=1)],
    "variance": [lambda v: v.var(0), lambda v: v.var(0, ddof=1)],
    "median": [lambda v: np.median(v, 0)],
    "minimum": [lambda v: v.min(0)],
    "maximum": [lambda v: v.max(0)],
    "count": [lambda v: np.full(v.shape[1], len(v))],
}


@dataclass(frozen=True)
class Label:
    """Text that names a statistic. ``is_bare`` if it says nothing else, unlike "total flow"."""

    text: str
    word: str
    is_bare: bool

    @classmethod
    def read(cls, text: str) -> "Label | None":
        """The label in a cell, if it has one."""
        folded = text.casefold()
        words = list(_WORD.finditer(folded))
        if not words:
            return None
        rest = _FILLER.sub("", _WORD.sub("", folded))
        return cls(text, words[0][0], rest in ("", "dev", "deviation"))

    @property
    def statistics(self) -> list[str]:
        return [name for name, words in _LABELS.items() if re.fullmatch(words, self.word)]

    @property
    def is_plain(self) -> bool:
        """Whether the label could hardly mean anything else."""
        return self.is_bare and not _EVERYDAY.fullmatch(self.word)

    def describes(self, cells: Sequence[str], values: Array) -> bool:
        """Whether ``cells`` hold this statistic of the columns of ``values``."""
        formulas = [f for name in self.statistics for f in _FORMULAS.get(name, ())]
        if "percentile" in self.statistics:
            formulas = [lambda v: np.percentile(v, float(self.word[:-1]), 0)]
        tolerance = LABELLED_TOLERANCE if self.is_plain else 1e-12
        is_enough = len(values) >= (2 if "total" in self.statistics else 3)
        return is_enough and any(_agrees(cells, f(values), tolerance) for f in formulas)


@dataclass(frozen=True)
class LabelledRow:
    """A row with a :class:`Label`. ``cells`` are those in the columns of numbers."""

    line: int
    label: Label
    cells: list[str]


def labelled_rows(table: Table, columns: Sequence[int]) -> list[LabelledRow]:
    """The rows that name a statistic in a cell beside ``columns``."""
    rows: list[LabelledRow] = []
    if table.plain is not None:
        return rows
    for line, text in content(table.lines, table.start):
        if _WORD.search(text):
            cells = table.split(text)
            labels = (Label.read(cell) for index, cell in enumerate(cells) if index not in columns)
            if label := next(filter(None, labels), None):
                rows.append(LabelledRow(line, label, _pick(cells, columns)))
    return rows


def data_rows(table: Table, columns: Sequence[int], clocks: Sequence[int] = ()) -> Array:
    """The draws or steps in ``columns`` and then ``clocks``, shaped (row, column).

    A row that says it is a statistic of the others, and is, is left out. One that only says so, or
    only is so, is refused. ``clocks`` are columns of times: a row with a time of its own is data,
    unless it is plainly a summary.
    """
    rows = labelled_rows(table, columns)
    times = {row.line: _pick(_cells(table, row.line), clocks) for row in rows}
    timed = {line for line in times if any(is_number(c) or is_timestamp(c) for c in times[line])}
    rows = [row for row in rows if row.label.is_plain or row.line not in timed]
    if rows:
        table = leave_out(table, _summaries(table, columns, rows, timed))
    values = table.numbers(columns)
    if not clocks:
        _check_last_rows(table, columns, values)
    return np.column_stack([values, *(read_times(table, clock) for clock in clocks)])


def leave_out(table: Table, rows: Sequence[LabelledRow]) -> Table:
    """The table less its summary rows, with a note that says which they are."""
    if rows:
        places = listed(f"{table.place(row.line)} ({row.label.text})" for row in rows)
        table.note(f"left out {places}, as a summary of the other rows.")
    return table.without([row.line for row in rows])


def _summaries(
    table: Table, columns: Sequence[int], rows: list[LabelledRow], timed: set[int]
) -> list[LabelledRow]:
    body = table.without([row.line for row in rows])
    lines = [line for line, _ in content(body.lines, body.start)]
    if not lines:
        kinds = {name for row in rows if row.label.is_plain for name in row.label.statistics}
        if len(kinds) > 1:
            raise InputError("it holds only statistics, such as a mean. Give the rows themselves.")
        return []
    values = body.numbers(columns)
    found: list[LabelledRow] = []
    others: list[LabelledRow] = []
    group = previous = 0
    for row in rows:
        above = bisect(lines, row.line)
        if above != previous:
            group, previous = previous, above
        # It may sum up the whole table from either end, or the group of rows just above it.
        parts = [values[group:above], *([values] if above in (0, len(lines)) else [])]
        is_summary = any(row.label.describes(row.cells, part) for part in parts)
        (found if is_summary else others).append(row)
    inside = {row.label.text for row in others if lines[0] < row.line < lines[-1]}
    places = {bisect(lines, row.line) for row in found}
    for row in others:
        is_category = row.label.text in inside and "sub" not in row.label.word
        is_claimed = row.label.is_plain and not is_category and row.line not in timed
        if is_claimed or bisect(lines, row.line) in places:
            raise InputError(
                f"{table.place(row.line)} is labelled {shown(row.label.text)}, but does not hold "
                f"the {row.label.statistics[0]} of the other rows. Remove it if it is a summary, "
                "or change its label if it is data."
            )
    if found and lines[0] < found[-1].line < lines[-1]:
        raise InputError(
            f"{table.place(found[-1].line)} is a summary ({shown(found[-1].label.text)}), and the "
            "rows under it could be data or more statistics. Remove every row that is not data."
        )
    return found


def _check_last_rows(table: Table, columns: Sequence[int], values: Array) -> None:
    """Refuse a row at the end that has no label, and is a statistic of the rows above it."""
    last = table.last_rows(_TAIL + 1)
    for count in range(1, min(_TAIL, len(values) - 3) + 1):
        above, is_apart = values[:-count], _is_set_apart(table, columns, *last[-count - 1 :][:2])
        for name, expected in _statistics(above):
            for line, cells in last[-count:]:
                cells = _pick(cells, columns)
                if _agrees(cells, expected, 1e-9) and _is_no_accident(cells, above, is_apart):
                    raise InputError(
                        f"{table.place(line)} is the {name} of the rows above it, so it seems to "
                        "be a summary. Remove it. If it is data, give the numbers in an NPZ or "
                        "MAT file."
                    )


def _statistics(values: Array) -> Iterator[tuple[str, Array]]:
    for name in ("total", "mean", "standard deviation"):
        for formula in _FORMULAS[name]:
            with np.errstate(all="ignore"):
                expected = formula(values)
            yield name, expected


def _is_set_apart(
    table: Table, columns: Sequence[int], above: tuple[int, list[str]], row: tuple[int, list[str]]
) -> bool:
    """Whether a row follows a gap that others lack, or lacks a label that all the others have."""
    first, second = (line for line, _ in islice(table.rows(), 2))
    if row[0] - above[0] > second - first:
        return True
    before = [cells for line, cells in islice(table.rows(), 20) if line < above[0]] + [above[1]]
    for index in set(table.columns()).difference(columns):
        (own,), others = _pick(row[1], [index]), [_pick(cells, [index])[0] for cells in before]
        if all(others) and (not own or (all(map(is_number, others)) and not is_number(own))):
            return True
    return False


def _is_no_accident(cells: Sequence[str], above: Array, is_apart: bool) -> bool:
    """Whether honest data would hardly match so: 0.9, 1.1 and then 1.0 is no sign of a mean."""
    for cell, column in zip(cells, np.abs(above).T, strict=True):
        size = abs(as_number(cell))
        is_far_out = size > 2 * column.max() and np.count_nonzero(column) > 3
        is_precise = 0 < last_digit(cell) < COINCIDENCE * column.std() < size
        # The samples of a sinusoid add up to one of themselves.
        is_new = is_precise and not np.isclose(column, size, rtol=1e-9, atol=0).any()
        if is_far_out or is_new or (is_apart and size):
            return True
    return False


def _agrees(cells: Sequence[str], expected: Array, tolerance: float) -> bool:
    """Whether the cells that are filled hold these numbers, to the digits that they show."""
    filled = [(cell, value) for cell, value in zip(cells, expected, strict=True) if cell]
    return bool(filled) and all(
        is_number(cell)
        and abs(as_number(cell) - value) <= last_digit(cell) / 2 + tolerance * abs(value)
        for cell, value in filled
    )


def _cells(table: Table, line: int) -> list[str]:
    return table.split(table.lines[line - 1])


def _pick(cells: Sequence[str], columns: Sequence[int]) -> list[str]:
    return [cells[index] if index < len(cells) else "" for index in columns]
