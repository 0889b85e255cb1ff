"""Lists of edges as Matrix Market, KONECT, SNAP and networkx write them."""

import re
from collections.abc import Sequence
from dataclasses import replace

from testbed.errors import InputError
from testbed.files.tables.table import Table, content
from testbed.model.checks import shown
from testbed.model.network.table import EdgeTable, Row

_MARKET = re.compile(r"%+MatrixMarket\s+(.*)", re.I)
_READABLE = re.compile(
    r"matrix\s+coordinate\s+(pattern|real|integer)\s+(general|symmetric)\s*", re.I
)
_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+\w+\s*")
_DIRECTED = re.compile(
    r"\b(?<!not )(?<!non-)(?<!un-)directed\b|^%\s*asym\b|^%+Matrix.*general", re.I
)
_UNDIRECTED = re.compile(r"\b(?:un-?|non-|not )directed\b|^%\s*sym\b|^%+Matrix.*symmetric", re.I)
_DENIED = re.compile(r"directed\W{1,4}(?:false|no|0)\b", re.I)
#: A key and its value in the text of a dictionary. NumPy writes a number as ``np.float64(0.5)``.
_ATTRIBUTE = re.compile(r"'(\w+)': (?:np\.\w+\()?('[^']*'|[^,)}]*)")


def declared_direction(lines: Sequence[str]) -> bool | None:
    """Whether the titles and comments above the edges say that they are directed, if they say."""
    if any(_DIRECTED.search(line) and not _DENIED.search(line) for line in lines):
        return True
    return False if any(map(_UNDIRECTED.search, lines)) else None


def formatted_edges(table: Table) -> EdgeTable | None:
    """The header and the rows, if the file has a format that fixes them."""
    first = next(filter(str.strip, table.lines), "")
    if market := _MARKET.match(first):
        return _matrix_market(replace(table, delimiter=" "), market[1])
    if konect := _KONECT.fullmatch(first):
        if konect[1] == "bip":
            raise InputError(
                "it says that it is bipartite, so each number stands for two nodes, one in each "
                "column. Give them names of their own, and remove the first line."
            )
        rows = replace(table, delimiter=" ").rows()  # A fourth column holds times.
        return _headed([(line, cells[:3]) for line, cells in rows])
    is_networkx = any(text.rstrip().endswith("}") for _, text in content(table.lines[:50]))
    return _networkx(table) if is_networkx and not table.is_sheet else None


def _headed(rows: list[Row]) -> EdgeTable:
    is_weighted = any(cells[2:] for _, cells in rows)
    return EdgeTable(["from", "to", "weight"] if is_weighted else ["from", "to"], rows)


def _matrix_market(table: Table, kind: str) -> EdgeTable:
    if not _READABLE.fullmatch(kind):
        raise InputError(
            f"it is a Matrix Market {shown(kind)}. Only real coordinate matrices, general or "
            "symmetric, are read as edges."
        )
    (line, size), *rows = list(table.rows()) or [(1, [])]
    if size[:1] != size[1:2] or size[2:] != [str(len(rows))]:
        raise InputError(
            f"{table.place(line)} gives the size {shown(' '.join(size))}, and {len(rows):,} "
            "entries follow. A network needs a square matrix, with all its entries."
        )
    return _headed(list(rows))


def _networkx(table: Table) -> EdgeTable | None:
    """Lines such as ``1 2 {'weight': 0.5}``. The dictionaries are matched, and never evaluated."""
    edges: list[tuple[str, str, dict[str, str]]] = []
    lines = []
    for line, text in content(table.lines):
        start, brace, attributes = text.partition("{")
        nodes = re.split(r"\s*[,;\t|]\s*" if re.search(r"[,;\t|]", start) else " +", start.strip())
        if not brace and not edges:
            return None
        if len(nodes := list(filter(None, nodes))) != 2:
            raise InputError(
                f"{table.place(line)} has more or fewer than two nodes before its attributes. If "
                "their names hold spaces, write the list with delimiter=';'."
            )
        values = {key: value.strip("'") for key, value in _ATTRIBUTE.findall(attributes)}
        edges.append((nodes[0], nodes[1], {"weight": "1", **values}))
        lines.append(line)
    found = EdgeTable.from_attributes(edges)
    return EdgeTable(found.header, [(n, row[1]) for n, row in zip(lines, found.rows, strict=True)])
