"""A table with a row for each edge, from a file or a data frame. Its columns are found by name."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.model.checks import counted, listed, located, number, shown, suggestion
from testbed.model.entries.expressions import NAME, Expression
from testbed.model.headings import heading_for, split_unit
from testbed.model.network.counting import are_line_numbers, is_count_line
from testbed.notes import Note, Severity

_END = (
    r"(?:(?:node|bus|vertex)[ _]?)?(?:{})(?:[ _]?(?:node|bus|vertex))?(?:[ _]?(?:id|name|no\.?))?"
)
_SIDE = r"(?:node|bus|vertex|id)[ _]?"
#: The headings of the node that an edge leads from, and of the one that it leads to.
_ENDS = [
    (re.compile(source, re.I), re.compile(sink, re.I))
    for source, sink in (
        (
            _END.format("from|source|src|start|tail|origin|f_?bus|von"),
            _END.format("to|target|dst|dest|destination|end|head|t_?bus|nach"),
        ),
        *((_SIDE + first, _SIDE + second) for first, second in ("12", "01", "ab", "ij")),
        ("i", "j"),
        ("u", "v"),
    )
]
WEIGHT = re.compile(r"(?:edge[ _]?)?(?:weights?|w|gewicht)(?: ?[(\[].*)?", re.I)
#: The headings of columns that are neither nodes nor weights.
_ASIDE = re.compile(
    r"(?:(?:edge|line|branch)[ _]?)?(?:index|id|no\.?|nr\.?|number|#|name|label|type|)|row"
    r"|(?:remark|comment|note)s?|description|unnamed: 0",
    re.I,
)

#: A row's number, as its user counts it, and its cells.
Row: TypeAlias = tuple[int, Sequence[Any]]


class Listed(NamedTuple):
    """An edge as it was given, and the place that messages name."""

    place: str
    source: Any
    sink: Any
    weight: Any


def named_ends(header: Sequence[str]) -> list[int]:
    """The columns of an edge's two nodes, if these headings name them."""
    names = [split_unit(heading)[0] for heading in header]
    for patterns in _ENDS:
        found = [[i for i, name in enumerate(names) if end.fullmatch(name)] for end in patterns]
        if all(found):
            return [index for side in found for index in side]
    return []


def _place(row: int, column: int | None = None) -> str:
    return f"edge {row}" if column is None else f"edge {row}, column {column + 1}"


@dataclass
class EdgeTable:
    """Edges whose columns are not yet chosen. Empty cells are ``""``.

    Attributes
    ----------
    header
        The columns' headings, or none.
    directed
        What the table says of itself, if it says.
    place
        Names a row, or a cell, for a message.
    """

    header: list[str]
    rows: list[Row]
    directed: bool | None = None
    place: Callable[..., str] = _place
    notes: list[Note] = field(default_factory=list)

    @classmethod
    def from_frame(cls, frame: Any) -> "EdgeTable":
        header = [str(name).strip() for name in frame.columns]
        cells = frame.astype(object).where(frame.notna(), "").itertuples(index=False, name=None)
        return cls(header, list(enumerate(cells, start=1)))

    @classmethod
    def from_attributes(cls, edges: Iterable[tuple[Any, Any, Mapping[Any, Any]]]) -> "EdgeTable":
        """From edges as networkx holds them. Each attribute is a column."""
        every = [(source, sink, {"weight": 1.0, **more}) for source, sink, more in edges]
        keys = list(dict.fromkeys(key for *_, more in every for key in more))
        rows = ([*ends, *(more.get(key, "") for key in keys)] for *ends, more in every)
        return cls(["from", "to", *map(str, keys)], list(enumerate(rows, start=1)))

    def node(self, row: Row, column: int) -> Any:
        """The node in a cell."""
        return row[1][column]

    def values(self, column: int) -> list[Any]:
        """A column of weights: numbers, expressions, and empty cells."""
        return [cells[column] for _, cells in self.rows]

    def note(self, text: str, code: str, severity: Severity = "info") -> None:
        self.notes.append(Note(f"network.edges: {text}", code, severity))

    def edges(
        self, columns: object, weight: object, known: Iterable[str], *, directed: bool
    ) -> list[Listed]:
        """The edges. ``known`` are the names, other than its columns, that a weight may use."""
        if not self.rows:
            raise InputError("it holds no edge. Give a row for each: from, to and any weight.")
        if not named_ends(self.header) and len(self.rows) > 2:
            self._drop_count_line()
        ends = self._chosen_ends(columns) if columns is not None else self._found_ends(directed)
        if len(self.rows) > 1 and self._is_units(ends):
            self.note(f"{self.place(self.rows.pop(0)[0])} is read as units.", "units-row")
        for line, cells in self.rows:
            for index in ends:
                if cells[index] == "":
                    raise InputError(
                        f"{self.place(line, index)} is empty. Give each edge both of its nodes."
                    )
        self._read_kinds()
        self._note_doubtful_header(ends)
        weights = self._found_weights(ends) if weight is None else self._weights(weight, set(known))
        return [
            Listed(self.place(row[0]), self.node(row, ends[0]), self.node(row, ends[1]), value)
            for row, value in zip(self.rows, weights, strict=True)
        ]

    @property
    def _names(self) -> list[str]:
        return self.header or [f"column{index + 1}" for index in range(len(self.rows[0][1]))]

    def _texts(self, column: int) -> list[str]:
        return [_text(cells[column]) for _, cells in self.rows]

    def _free(self, taken: Sequence[int] = ()) -> list[int]:
        """The columns that may hold nodes or weights."""
        return [
            index
            for index, name in enumerate(self._names)
            if index not in taken and not _ASIDE.fullmatch(name) and any(self._texts(index))
        ]

    def _chosen_ends(self, columns: object) -> list[int]:
        if not isinstance(columns, list | tuple) or len(columns) != 2:
            raise InputError(
                f'network.columns is {shown(columns)}. Name two columns, as in ["from", "to"].'
            )
        names = self._names
        found = [heading_for(str(column), names) for column in columns]
        if None in found and all(isinstance(column, Integral) for column in columns):
            found = [names[column - 1] if 0 < column <= len(names) else None for column in columns]
            ends = [column - 1 for column in columns]
        else:
            ends = [names.index(heading) for heading in found if heading is not None]
        if None in found:
            missing = columns[found.index(None)]
            raise InputError(
                f"it has no column {shown(missing)} for network.columns. "
                + suggestion(missing, filter(None, names))
            )
        if ends[0] == ends[1]:
            raise InputError("network.columns names one column twice. Name two.")
        return ends

    def _found_ends(self, directed: bool) -> list[int]:
        if len(ends := named_ends(self.header)) == 2:
            return ends
        free = self._free()
        if len(free) < 2 and len(self.header) == 2:
            free = [0, 1]
        if len(free) > 2 and self._numbers_the_lines(free):
            self.note("the first column is read as the numbers of the lines.", "line-numbers")
            self.header = ["" if i == free[0] else name for i, name in enumerate(self._names)]
            free = free[1:]
        if ends or len(free) not in (2, 3):
            found = listed(filter(None, self.header)) or "none"
            raise InputError(
                f"it has {counted(len(free), 'column')}"
                + (f" ({found})" if self.header else " and no header")
                + ". Name the two that hold the nodes with network.columns, or head them from and "
                "to. An adjacency matrix is not read."
            )
        source, sink = (self._names[index] for index in free[:2])
        if directed and not re.fullmatch(r"(column)?[0-9]+", source):
            text = f"each edge is taken to lead from its {shown(source)} to its {shown(sink)}."
            self.note(f"{text} If not, give network.columns.", "direction", "caution")
        return free[:2]

    def _numbers_the_lines(self, free: list[int]) -> bool:
        found = are_line_numbers(*map(self._texts, free[:3]))
        remedy = "Say which columns hold the nodes: network.columns = [1, 2] or [2, 3]."
        if found == "unclear" and len(free) == 3:
            raise InputError(
                "its first column counts up by one, so it could hold nodes or the numbers of the "
                f"lines. {remedy}"
            )
        if found == "unlikely" and len(free) == 3:
            text = f"the first column is read as nodes, though it could number the lines. {remedy}"
            self.note(text, "line-numbers", "caution")
            return False
        return found != "no"

    def _drop_count_line(self) -> None:
        first, *rest = ([_text(cell) for cell in cells if cell != ""] for _, cells in self.rows)
        place, found = self.place(self.rows[0][0]), is_count_line(first, rest)
        if found == "unclear":
            raise InputError(
                f"{place} ({' '.join(first)}) could be an edge, or the numbers of nodes and edges. "
                "Remove it if it counts them, or else head the columns from and to."
            )
        if found == "yes":
            self.note(f"{place} is read as the numbers of nodes and edges.", "count-line")
            del self.rows[0]

    def _is_units(self, ends: list[int]) -> bool:
        """Whether the first row has no number, and neither of its ends is met again."""
        first, *others = (cells for _, cells in self.rows)
        if not self.header or any(re.match(r"[-+]?\.?[0-9]+(?![0-9]*/)", str(c)) for c in first):
            return False
        own = {first[index] for index in ends}
        return not any(cells[index] in own for cells in others for index in ends)

    def _read_kinds(self) -> None:
        """Gephi says of each edge whether it is directed, in a column of its own."""
        for index, cell in enumerate(self.rows[0][1]):
            if str(cell).casefold() in ("directed", "undirected"):
                self.directed = "directed" in map(str.casefold, self._texts(index))

    def _note_doubtful_header(self, ends: list[int]) -> None:
        """pandas takes the first line of a file for a header, unless it is told not to."""
        headings = [self._names[index] for index in ends]
        is_numbered = "".join(self.header).removeprefix("Unnamed: 0") in ("01", "012")
        if not is_numbered and any(h in self._texts(i) for h in headings for i in ends):
            self.note(
                f"the headings {listed(headings)} look like nodes. If they are the first edge, "
                "read the table again with header=None.",
                "edge-as-header",
                "caution",
            )

    def _found_weights(self, ends: list[int]) -> list[Any]:
        names = self._names
        chosen = [i for i, name in enumerate(names) if WEIGHT.fullmatch(name) and i not in ends]
        chosen = [i for i in chosen if names[i] == "weight"] or chosen or self._free(ends)
        if len(chosen) > 1:
            raise InputError(
                f"it has the columns {listed(names[index] for index in chosen)} beside the nodes. "
                f'Give network.weight: one of them, an expression in them such as "1/x", or 1.'
            )
        if not chosen:
            return [1.0] * len(self.rows)
        name, values = names[chosen[0]], self.values(chosen[0])
        if not WEIGHT.fullmatch(name) and name != f"column{chosen[0] + 1}":
            self.note(
                f"the column {shown(name)} is read as the edges' weights. If it is something else, "
                "such as a reactance or a length, give network.weight.",
                "weight-column",
                "caution",
            )
        if "" in values:
            self.note(
                f"{self.place(self.rows[values.index('')][0])} has no weight. Each edge "
                "without one counts as 1.",
                "missing-weight",
                "caution",
            )
        return [1.0 if value == "" else value for value in values]

    def _weights(self, weight: object, known: set[str]) -> list[Any]:
        """The expression for each row, with that row's cells put in."""
        if not isinstance(weight, str):
            return [number(weight, "network.weight")] * len(self.rows)
        if weight not in known and (heading := heading_for(weight, self._names)):
            return self._filled(heading)
        for heading in filter(None, self._names):  # It may be written with its unit: 1/X (pu).
            name = split_unit(heading)[0]
            weight = weight.replace(heading, name) if name not in known else weight
        with located("network.weight"):
            expression = Expression(weight)
        used = {name: self._column_for(name, known) for name in sorted(expression.names)}
        columns = {name: self._filled(heading) for name, heading in used.items() if heading}
        are_numbers = all(isinstance(cell, Real) for cells in columns.values() for cell in cells)
        if are_numbers and all(used.values()):
            found = expression({name: np.array(cells, float) for name, cells in columns.items()})
            return list(np.broadcast_to(found, len(self.rows)).tolist())
        rows = ({k: cells[row] for k, cells in columns.items()} for row in range(len(self.rows)))
        return [_substituted(weight, cells) for cells in rows]

    def _column_for(self, name: str, known: set[str]) -> str | None:
        """The heading that a name in ``network.weight`` stands for, unless it is a parameter."""
        heading = heading_for(name, self._names)
        if name not in known and heading is None:
            raise InputError(
                f"network.weight uses {shown(name)}, which is no column, parameter or definition. "
                + suggestion(name, [*filter(None, self._names), *sorted(known)])
            )
        if name in known and heading and split_unit(heading)[0] == name:
            raise InputError(
                f"network.weight uses {shown(name)}, which is both a column and a parameter or "
                "definition. Rename one."
            )
        return None if name in known else heading

    def _filled(self, heading: str) -> list[Any]:
        column = self._names.index(heading)
        if "" in (values := self.values(column)):
            place = self.place(self.rows[values.index("")][0], column)
            raise InputError(f"{place} is empty, and network.weight needs it. Give it a number.")
        return values


def _text(cell: object) -> str:
    return str(cell).removesuffix(".0")


def _substituted(text: str, values: Mapping[str, Any]) -> str:
    """An expression with values in place of some names. The ``e`` of ``1e3`` is no name."""
    return re.sub(
        rf"(?<![\w.]){NAME}",
        lambda name: f"({values[name[0]]})" if name[0] in values else name[0],
        text,
    )
