"""The edges of a network, from a table with a row for each."""

import re
import unicodedata
from collections import Counter
from pathlib import Path

from testbed.errors import InputError
from testbed.files.tables.cells import NumberReader, as_number, is_number, is_timestamp, restore
from testbed.files.tables.reading import read_cells
from testbed.files.tables.table import UNNAMED, Table
from testbed.model.checks import counted, listed, shown

#: Each edge is read into Python objects, so this many take some seconds.
MAX_EDGES = 1_000_000

_NODE = r"(?:(?:node|bus|vertex)[ _]?)?(?:{})(?:[ _]?(?:node|bus|vertex|id))?"
_ROLES = {
    "from": re.compile(_NODE.format("from|source|src|start|tail|origin|fbus|von"), re.I),
    "to": re.compile(_NODE.format("to|target|dst|dest|destination|end|head|tbus|nach"), re.I),
    "weight": re.compile(r"(?:edge[ _]?)?(?:weights?|w|gewicht)(?: ?[(\[].*)?", re.I),
}
_PAIR = re.compile(r"(node|bus|vertex)[ _]?[1ai],\1[ _]?[2bj]|i,j|u,v", re.IGNORECASE)
_ASIDE = re.compile(
    r"(?:edge[ _]?)?(?:index|id|no\.?|nr\.?|name|label|type)|edge|row|(?:remark|comment|note)s?"
    r"|description",
    re.IGNORECASE,
)

Row = tuple[int, list[str]]


def read_edges(path: Path, part: str = "") -> list[list[str | float]]:
    """``[from, to]`` or ``[from, to, weight]`` for each row of a CSV file or a workbook's sheet.

    Nodes are text. A weight is a number, or else text, which may be an expression.
    """
    table = read_cells(path, part, lambda sheet: any(map(_roles, sheet.sample()[:5])))
    if table.has_more_rows_than(MAX_EDGES + 1):
        raise InputError(f"it has more rows than the limit of {MAX_EDGES:,}.")
    rows = [(line, [restore(cell) for cell in cells]) for line, cells in table.rows()]
    columns, width, rows = _layout(table, rows)
    read = NumberReader(table.delimiter, table.place)
    edges: list[list[str | float]] = []
    for line, cells in rows:
        if any(cells[width:]):
            raise InputError(
                f"{table.place(line)} has more cells than the other rows. Put a weight that holds "
                "spaces or commas in quotes. Decimal commas need semicolons between the cells."
            )
        cells += [""] * (width - len(cells))
        edge: list[str | float] = [_node(table, line, cells, index) for index in columns[:2]]
        for index in columns[2:]:
            if is_number(cells[index]) or is_timestamp(cells[index]):
                edge.append(read(cells[index], line, index))
            elif cells[index]:
                edge.append(cells[index])
        edges.append(edge)
    read.finish()
    if not edges:
        raise InputError("it holds no edge. Give a row for each: from, to and an optional weight.")
    if len(set(map(len, edges))) > 1:
        line = next(line for (line, _), edge in zip(rows, edges, strict=True) if len(edge) == 2)
        table.note(f"{table.place(line)} has no weight, though other rows have. It counts as 1.")
    return edges


def _node(table: Table, line: int, cells: list[str], index: int) -> str:
    cell = unicodedata.normalize("NFC", cells[index])  # Or one name could be two nodes.
    if not cell:
        raise InputError(f"{table.place(line, index)} is empty. Give each edge both of its nodes.")
    if table.is_sheet and is_timestamp(cell):
        raise InputError(
            f"{table.place(line, index)} holds the date {shown(cell)}. If the spreadsheet made it "
            "from a node's name, format the column as text and type the name again."
        )
    # Programs write node 1 as 1.0 where the weights beside it are not whole.
    is_whole = re.fullmatch(r"[0-9]+[.,]0+|[0-9]\.[0-9]+e\+[0-9]{2}", cell)
    return str(int(as_number(cell))) if is_whole and as_number(cell).is_integer() else cell


def _roles(cells: list[str]) -> dict[str, int]:
    """The column of each role, if the cells are a header that names both ends of an edge."""
    roles = {
        role: index
        for role, words in _ROLES.items()
        for index, cell in enumerate(cells)
        if words.fullmatch(cell)
    }
    return roles if {"from", "to"} <= roles.keys() else {}


def _layout(table: Table, rows: list[Row]) -> tuple[list[int], int, list[Row]]:
    """The columns of the two nodes and of any weight, the table's width, and the rows of edges."""
    while rows and sum(map(bool, rows[0][1])) < 2:
        if len(rows) > 1 and any(cell in rows[1][1] for cell in rows[0][1] if cell):
            break  # No title, but an edge that lacks a node.
        rows = rows[1:]
    if not rows:
        return [], 0, []
    named = next(
        (i for i, (_, cells) in enumerate(rows[:5]) if _is_named(cells, rows[i + 1 :])), -1
    )
    if named < 0 and not _is_header(table, rows):
        used = sorted({index for _, cells in rows for index, cell in enumerate(cells) if cell})
        if len(used) > 3:
            raise InputError(
                f"it has {counted(len(used), 'column')} and no header. Give a row for each edge, "
                "under the header from, to, weight. An adjacency matrix is not read."
            )
        return used, used[-1] + 1, rows
    header, rows = rows[max(named, 0)][1], rows[max(named, 0) + 1 :]
    roles = _roles(header)
    rest = [
        index
        for index, cell in enumerate(header)
        if index not in roles.values() and cell not in UNNAMED and not _ASIDE.fullmatch(cell)
    ]
    ends = [roles["from"], roles["to"]] if roles else [rest.pop(0) for _ in rest[:2]]
    weights = [i for i, cell in enumerate(header) if _ROLES["weight"].fullmatch(cell)] or rest
    if len(ends) < 2 or len(weights) > 1:
        raise InputError(
            f"it has the columns {listed(filter(None, header))}. Head those to use from, to and "
            "weight."
        )
    if weights and weights == rest and not _ROLES["weight"].fullmatch(header[rest[0]]):
        table.note(f"the column {shown(header[rest[0]])} is read as the edges' weights.")
    return ends + weights, max(i for i, cell in enumerate(header) if cell) + 1, rows


def _is_named(cells: list[str], below: list[Row]) -> bool:
    """Nodes may be called source and target too, but then they are met again."""
    roles = _roles(cells)
    names = {cells[roles[end]] for end in ("from", "to")} if roles else set()
    return bool(roles) and not any(names.intersection(row) for _, row in below)


def _is_header(table: Table, rows: list[Row]) -> bool:
    """Whether the first row is a header in words that are not known here.

    The nodes of an edge are met again in other rows, and the words of a header are not.
    """
    (line, first), below = rows[0], rows[1:]
    if not below:
        return False
    left = next(index for index, cell in enumerate(first) if cell)
    if left and any(cells[0] for _, cells in below):
        return True  # It has no cell above the row labels.
    ends = first[left : left + 2]
    met = Counter(cell for _, cells in below for cell in cells[left : left + 2])
    are_numbers = all(map(is_number, met))
    if first[left:] in (["0", "1"], ["0", "1", "2"]):  # As pandas heads unnamed columns.
        if not any(map(is_number, met)):
            return True
        weights = [cell for _, cells in below for cell in cells[left + 2 :]]
        is_repeated = any(cells[left : left + 2] == ends for _, cells in below)
        is_unclear = bool(weights) and all("." in weight for weight in weights)
        if not is_unclear and (is_repeated or not met["0"]):
            table.note(
                f"{table.place(line)} is read as an edge from node 0 to node 1. If it is a header "
                "that numbers the columns, as pandas writes one, remove it."
            )
    elif any(met[end] for end in ends) or any(map(is_number, first)):
        return False
    elif (
        are_numbers
        or _PAIR.fullmatch(",".join(ends))
        or any(map(_ROLES["weight"].fullmatch, first[left + 2 :]))
    ):
        return True
    else:
        is_unclear = True
    if is_unclear:
        raise InputError(
            f"{table.place(line)} ({listed(filter(None, first))}) could be a header or an edge. "
            "Head the columns from, to and, if there is one, weight."
        )
    return False
