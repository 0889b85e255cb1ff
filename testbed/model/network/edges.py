"""A network's edges, each once, from however they were listed."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.model.checks import checked_names, counted, listed, located, number, shown
from testbed.model.entries.expressions import Expression
from testbed.model.headings import folded
from testbed.model.network.table import EdgeTable, Listed
from testbed.model.sizes import MAX_BLOCK_STATES
from testbed.notes import Note

#: A number, or the text of an expression in the parameters and the definitions.
Weight: TypeAlias = float | str
#: The weights that are listed for each source and sink.
_Arcs: TypeAlias = dict[tuple[str, str], list[Weight]]

#: What spreadsheets, in many languages, and programs write for a value that they lack.
_MISSING = re.compile(r"#(?:\w/\w|NV|[^\W\d_]+/0!|¡?¿?[^\W\d_]+[!?])|n/a|nan|<na>|null", re.I)
#: These often mean the same, but may be names.
_PERHAPS_MISSING = ("NA", "None", "-", "?")


class Edges(NamedTuple):
    """``(source, sink, weight)`` for each edge, every node, and what was done to get them."""

    rows: tuple[tuple[str, str, Weight], ...]
    nodes: tuple[str, ...]
    directed: bool
    notes: tuple[Note, ...]


def node_name(node: object) -> Any:
    """A node as text: 3 and 3.0 give ``3``, and a grid's ``(2, 5)`` gives ``2_5``."""
    if isinstance(node, tuple):
        return "_".join(str(node_name(part)) for part in node)
    if isinstance(node, Real) and not isinstance(node, bool) and node % 1 == 0:
        return str(int(node))  # type: ignore[call-overload]
    return node


def node_names(chosen: object, key: str) -> tuple[str, ...]:
    if isinstance(chosen, Real):
        chosen = [chosen]
    if isinstance(chosen, Iterable) and not isinstance(chosen, str | Mapping | set | frozenset):
        chosen = [node_name(node) for node in chosen]
    return checked_names(chosen, key)


def nominal_value(expression: Expression, nominal: Mapping[str, float]) -> float:
    return float(expression({name: np.array(nominal[name]) for name in expression.names}))


def checked_weight(given: object, key: str, nominal: Mapping[str, float]) -> Weight:
    """A number, or an expression that has names. Its nominal value may not be negative."""
    text = None
    if isinstance(given, str):
        with located(key):
            expression = Expression(given)
            expression.check_names(nominal)
        text = given if expression.names else None
        given = nominal_value(expression, nominal)
    if (value := number(given, key)) < 0:
        remedy = " Merge a series capacitor with its line, or use abs(...) in network.weight."
        raise InputError(
            f"{key} is {value:g}. It cannot be negative.{remedy if key.endswith(' weight') else ''}"
        )
    return text or value


def read_edges(
    given: Any, columns: object, weight: object, directed: object, nominal: Mapping[str, float]
) -> Edges:
    """From rows, a data frame, a file's table or a networkx graph."""
    if not isinstance(directed, bool | None):
        raise InputError(f"network.directed must be true or false, not {shown(directed)}.")
    lone_nodes = []
    if hasattr(given, "is_directed") and hasattr(given, "edges"):
        if directed not in (None, given.is_directed()):
            raise InputError(
                f"network.directed is {shown(directed)}, but the graph says otherwise. "
                "Leave it out, or convert the graph."
            )
        lone_nodes, directed = [n for n, degree in given.degree if not degree], given.is_directed()
        if weight is None:
            given = list(given.edges(data="weight", default=1.0))
        else:
            given, columns = EdgeTable.from_attributes(given.edges(data=True)), ("from", "to")
    elif hasattr(given, "itertuples"):
        given = EdgeTable.from_frame(given)
    if isinstance(given, EdgeTable):
        table = given
        with located("network.edges"):
            edges = table.edges(columns, weight, nominal, directed=bool(directed))
    elif columns is None and weight is None:
        table, edges = EdgeTable([], []), _listed(given)
    else:
        key = "columns" if weight is None else "weight"
        raise InputError(f"network.{key} is for edges in a table, and these are a list. Remove it.")
    arcs = _arcs(edges, nominal, table)
    ends = [node for pair in arcs for node in pair]
    nodes = tuple(dict.fromkeys([*ends, *node_names(lone_nodes, "network.edges")]))
    _note_doubtful_names(nodes, table)
    _check_direction(arcs, directed, table)
    rows = _joined(arcs if directed else _undirected(arcs, directed is False, table), table)
    return Edges(rows, nodes, bool(directed), tuple(table.notes))


def _listed(edges: Any) -> list[Listed]:
    if isinstance(edges, str | Mapping) or not isinstance(edges, Iterable):
        raise InputError(
            f"network.edges is {shown(edges)}. Give a list of edges, as in [[1, 2], [2, 3, 0.5]]. "
            "In Python, a data frame or a networkx graph will do too."
        )
    rows = []
    for count, edge in enumerate(edges.tolist() if isinstance(edges, np.ndarray) else edges, 1):
        if not isinstance(edge, list | tuple) or len(edge) not in (2, 3):
            raise InputError(
                f"network.edges (edge {count}) is {shown(edge)}. Give two nodes, and optionally a "
                "weight."
            )
        rows.append(Listed(f"edge {count}", edge[0], edge[1], edge[2] if edge[2:] else 1.0))
    return rows


def _arcs(edges: list[Listed], nominal: Mapping[str, float], table: EdgeTable) -> _Arcs:
    """The checked edges, less those that join a node to itself."""
    arcs: _Arcs = defaultdict(list)
    loops, nodes = [], set()
    for edge in edges:
        key = f"network.edges ({edge.place})"
        source, sink = (node_names([node], key)[0] for node in (edge.source, edge.sink))
        for cell in filter(_MISSING.fullmatch, (source, sink, str(edge.weight))):
            raise InputError(
                f"{key} holds {shown(cell)}, which marks a missing value, as from a lookup that "
                "failed. Give the true one."
            )
        nodes |= {source, sink}
        if len(nodes) > MAX_BLOCK_STATES:
            raise InputError(
                f"network.edges has more nodes than the limit of {MAX_BLOCK_STATES:,}."
            )
        if source == sink:
            loops.append(source)
        else:
            arcs[source, sink].append(checked_weight(edge.weight, f"{key} weight", nominal))
    if loops:
        table.note(
            f"left out {counted(len(loops), 'edge')} from a node to itself, at {listed(loops)}. "
            "Such an edge does nothing; a leak draws a node back to zero.",
            "self-loops",
        )
    if not arcs:
        raise InputError("network.edges is empty. Give at least one edge between two nodes.")
    return dict(arcs)


def _note_doubtful_names(nodes: Iterable[str], table: EdgeTable) -> None:
    alike = defaultdict(list)
    for node in nodes:
        alike["".join(folded(node).split()).lstrip("0").rstrip(".,;:")].append(node)
        if node in _PERHAPS_MISSING:
            text = f"{shown(node)} is read as a node. If it marks a missing value, give the name."
            table.note(text, "missing-node", "caution")
    if groups := [" and ".join(map(shown, group)) for group in alike.values() if group[1:]]:
        table.note(
            f"{listed(groups)} are read as different nodes, though they differ only in case, "
            "width, spaces, leading zeros or a last stop. If they are one node, write them alike.",
            "similar-nodes",
            "caution",
        )


def _is_mirrored(arcs: _Arcs) -> bool:
    return all(Counter(arcs.get((b, a), ())) == Counter(own) for (a, b), own in arcs.items())


def _check_direction(arcs: _Arcs, directed: bool | None, table: EdgeTable) -> None:
    """Hold what a table says of itself against the scenario, unless it makes no difference."""
    if table.directed in (None, bool(directed)) or _is_mirrored(arcs):
        return
    if directed is None:
        raise InputError(
            "network.edges: the table says that its edges are directed. Set network.directed = "
            "true, or false to let each edge act both ways."
        )
    said, read = ("undirected", "from its first node") if directed else ("directed", "both ways")
    text = f"the table says that it is {said}, but by network.directed each edge acts {read}."
    table.note(text, "direction", "caution")


def _undirected(arcs: _Arcs, is_stated: bool, table: EdgeTable) -> _Arcs:
    """Each pair of nodes in the order in which it first comes."""
    is_mirrored = _is_mirrored(arcs)
    pairs: _Arcs = {}
    turned = []
    for (source, sink), weights in arcs.items():
        if (sink, source) not in pairs:
            pairs[source, sink] = weights
        elif not is_mirrored:
            pairs[sink, source] = pairs[sink, source] + weights
            turned.append(f"{sink}–{source}")
    if is_mirrored:
        table.note("every edge is listed both ways, and counts once.", "both-ways")
    elif turned:
        found = f"{len(turned):,} of {counted(len(pairs), 'edge')} ({listed(turned)})"
        if 2 * len(turned) > len(pairs) and not is_stated:
            raise InputError(
                f"network.edges lists {found} both ways, but not all of them alike. Mend the list, "
                "or set network.directed: true, or false to add the two as parallel lines."
            )
        table.note(
            f"it lists {found} both ways, which is read as parallel lines. If the order of the "
            "nodes matters, set network.directed = true.",
            "partly-both-ways",
            "caution",
        )
    return pairs


def _joined(arcs: _Arcs, table: EdgeTable) -> tuple[tuple[str, str, Weight], ...]:
    """One edge for each set of parallel lines."""
    if parallel := [f"{source}–{sink}" for (source, sink), own in arcs.items() if own[1:]]:
        text = f"parallel lines are added up for {counted(len(parallel), 'edge')}: "
        table.note(f"{text}{listed(parallel)}.", "parallel-lines")
    return tuple((*pair, _total(weights)) for pair, weights in arcs.items())


def _total(weights: list[Weight]) -> Weight:
    numbers = [weight for weight in weights if not isinstance(weight, str)]
    if len(numbers) == len(weights):
        return sum(numbers)
    return " + ".join(f"({weight})" for weight in weights) if weights[1:] else weights[0]
