"""A file of edges as a table: what in it is a title, a header or a comment."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.files.tables.cells import NumberReader, as_number, is_number, is_timestamp, restore
from testbed.files.tables.graph_formats import declared_direction, formatted_edges
from testbed.files.tables.reading import TABLE_SUFFIXES, read_cells
from testbed.files.tables.table import Table
from testbed.model.checks import counted, listed, shown
from testbed.model.headings import heading_for
from testbed.model.network.table import WEIGHT, EdgeTable, Row, named_ends

#: Each edge is read into Python objects, so this many take some seconds.
MAX_EDGES = 1_000_000

#: No table of edges is wider, and short rows are filled up to the widest.
MAX_COLUMNS, MAX_CELLS = 1_000, 30 * MAX_EDGES

#: The rows among which a header is looked for, under any titles.
_TOP = 10

_SUFFIXES = (*TABLE_SUFFIXES, ".mtx", ".edges", ".edgelist", ".el", ".dat", ".konect")
#: How a sheet's dates and times are written here, unlike names such as 1.2.3.
_STORED_DATE = re.compile(r"(?:[0-9]{4}-[0-9]{2}-[0-9]{2}| ?[0-9]{2}:[0-9]{2}:[0-9.]+){1,2}")
_STARTS_WITH_HASH = re.compile(r"[\s,;|]*#[^\s#,;|]")


def is_edge_file(name: str) -> bool:
    """Whether a file is named as a list of edges is. KONECT's names start with ``out.``."""
    return name.lower().removesuffix(".gz").endswith(_SUFFIXES) or name.startswith("out.")


@dataclass
class _FileEdges(EdgeTable):
    """Edges whose cells are all text."""

    table: Table = field(kw_only=True)

    def node(self, row: Row, column: int) -> str:
        cell = unicodedata.normalize("NFC", row[1][column])  # Or one name could be two nodes.
        if self.table.is_sheet and _STORED_DATE.fullmatch(cell):
            raise InputError(
                f"{self.place(row[0], column)} holds the date {shown(cell)}. If the spreadsheet "
                "made it from a node's name, format the column as text and type the name again."
            )
        # Programs write node 1 as 1.0 where the weights beside it are not whole.
        is_whole = re.fullmatch(r"[0-9]+[.,]0+|[0-9]\.[0-9]+e\+[0-9]{2}", cell)
        return str(int(as_number(cell))) if is_whole and as_number(cell).is_integer() else cell

    def values(self, column: int) -> list[Any]:
        read = NumberReader(self.table.delimiter, self.place)
        cells = ((line, cells[column]) for line, cells in self.rows)
        values = [read(c, n, column) if is_number(c) or is_timestamp(c) else c for n, c in cells]
        read.finish()
        return values


def read_edges(path: Path, part: str = "", columns: object = None) -> EdgeTable:
    """The table in a text file or a workbook. ``columns`` may name those that hold the nodes."""
    names = [c for c in columns if isinstance(c, str)] if isinstance(columns, list) else []
    table = read_cells(
        path, part, lambda sheet: any(_ends(cells, names) for cells in sheet.sample()[:_TOP])
    )
    if table.has_more_rows_than(MAX_EDGES + _TOP):
        raise InputError(f"it has more rows than the limit of {MAX_EDGES:,}.")
    found = formatted_edges(table)
    edges = _FileEdges(found.header if found else [], [], place=table.place, table=table)
    edges.rows = found.rows if found else _rows_under_header(table, names, edges)
    start = edges.rows[0][0] - 1 if edges.rows else 0
    edges.directed = declared_direction(table.lines[:start])
    edges.rows = _of_one_width(table, edges.header, edges.rows)
    return edges


def _ends(cells: list[str], names: list[str]) -> list[str]:
    """The headings of the nodes' columns, if these cells have them."""
    if names:
        found = [heading_for(name, cells) for name in names]
        return [] if None in found else list(filter(None, found))
    return [cells[index] for index in named_ends(cells)]


def _rows_under_header(table: Table, names: list[str], edges: EdgeTable) -> list[Row]:
    """The rows of edges. Their header, if they have one, goes to ``edges``."""
    rows = [(line, _cells(cells)) for line, cells in _with_hashed_nodes(table, edges)]
    first = next((i for i, (_, cells) in enumerate(rows) if sum(map(bool, cells)) > 1), None)
    if first is None:
        raise InputError(
            "it has no row with two nodes. Divide the cells by commas, semicolons, tabs or spaces."
            if rows
            else "it holds no edge. Give a row for each: from, to and any weight."
        )
    for index, (_, cells) in enumerate(rows[first : first + _TOP], first):
        # Nodes may be called source and target too, but then they are met again.
        ends = set(_ends(cells, names))
        if ends and not any(ends.intersection(row) for _, row in rows[index + 1 :]):
            edges.header = cells
            return list(rows[index + 1 :])
    above, rows = rows[:first], rows[first:]
    for line, cells in above[-1:]:
        if not is_number("".join(cells)) and "".join(cells) in rows[0][1]:
            rows.insert(0, (line, cells))  # No title, but an edge that lacks a node.
    comments = replace(table, start=rows[0][0] - 1).headings()
    commented = [c for c in comments if len(c) == len(rows[0][1]) and _is_no_prose(c, names)]
    if commented:
        edges.header = commented[-1]
    elif _is_header(rows, edges):
        edges.header = rows.pop(0)[1]
    return list(rows)


def _is_no_prose(comment: list[str], names: list[str]) -> bool:
    """Whether a comment is a header, as in SNAP's files. "from pump to tank" is not."""
    ends = [comment.index(heading) for heading in _ends(comment, names)]
    return len(ends) == 2 and abs(ends[0] - ends[1]) == 1 and not comment[0].endswith(":")


def _cells(cells: list[str]) -> list[str]:
    """Without any remark that follows a lone ``#``, and without empty cells at the end."""
    cells = [restore(c) for c in (cells[: cells.index("#", 2)] if "#" in cells[2:] else cells)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _with_hashed_nodes(table: Table, edges: EdgeTable) -> list[tuple[int, list[str]]]:
    """The rows, and those that only look like comments as they start with a node such as ``#2``."""
    rows = dict(table.rows())
    hashed = {
        line: table.split(text)
        for line, text in enumerate(table.lines, start=1)
        if "#" in text and line not in rows and _STARTS_WITH_HASH.match(text)
    }
    filled = {line: list(filter(None, cells)) for line, cells in hashed.items()}
    met = {cell for cells in rows.values() for cell in cells}
    met.update(*(cells[:2] for cells in filled.values() if cells[1:] and cells[1][0] == "#"))
    for line, (name, *rest) in filled.items():
        if not rest or (name not in met and rest[0] not in met):
            continue
        if name in met or table.is_sheet:
            rows[line] = hashed[line]
        elif name[1:] in met:
            edges.note(f"{table.place(line)} starts with #, and is left out.", "commented-edge")
        else:
            raise InputError(
                f"{table.place(line)} could be a comment, or an edge from the node {shown(name)}. "
                "Put a space after the #, or put the name in double quotes."
            )
    return sorted(rows.items())


def _is_header(rows: list[tuple[int, list[str]]], edges: EdgeTable) -> bool:
    """Whether the first row is a header in words that are not known here.

    The nodes of an edge are met again in other rows, and the words of a header are not.
    """
    (line, first), below = rows[0], [cells for _, cells in rows[1:]]
    if not below:
        return False
    left = next(index for index, cell in enumerate(first) if cell)
    if left and any(cells[0] for cells in below):
        return True  # It has no cell above the row labels.
    ends = first[left : left + 2]
    met = Counter(cell for cells in below for cell in cells[left : left + 2])
    are_numbers = all(is_number(cell) for cells in below[1:] or below for cell in cells[left:][:2])
    if first[left:] in (["0", "1"], ["0", "1", "2"]):  # As pandas heads unnamed columns.
        if not any(map(is_number, met)):
            return True
        weights = [cell for cells in below for cell in cells[left + 2 :]]
        is_unclear = bool(weights) and all("." in weight for weight in weights)
        if not is_unclear and (not met["0"] or ends in (cells[left:][:2] for cells in below)):
            edges.note(
                f"{edges.place(line)} is read as an edge from node 0 to node 1. If it is a header "
                "that numbers the columns, as pandas writes one, remove it.",
                "numbered-header",
                "caution",
            )
    elif any(met[end] for end in ends) or any(map(is_number, first)):
        return False
    elif are_numbers or any(map(WEIGHT.fullmatch, first[left + 2 :])):
        return True
    else:
        is_unclear = True
    if is_unclear:
        raise InputError(
            f"{edges.place(line)} ({listed(filter(None, first))}) could be a header or an edge. "
            "Head the columns from and to, or name them in network.columns."
        )
    return False


def _of_one_width(table: Table, header: list[str], rows: list[Row]) -> list[Row]:
    width = max(map(len, [header] if header else (cells for _, cells in rows)), default=0)
    if width > MAX_COLUMNS or width * len(rows) > MAX_CELLS:
        raise InputError(
            f"it has {counted(len(rows), 'row')} of up to {width:,} cells, past the limit. Give a "
            "row for each edge, with only the columns that are needed."
        )
    for line, cells in rows:
        if len(cells) > width:
            raise InputError(
                f"{table.place(line)} has more cells than the header. Put a name or a weight that "
                "holds spaces or commas in quotes. Decimal commas need semicolons between cells."
            )
    return [(line, [*cells, *[""] * (width - len(cells))]) for line, cells in rows]
