"""A consensus network, ``x' = −(L + leak) x + a``, as a closed loop in continuous time."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.model.checks import checked_names, listed, located, number, shown, suggestion
from testbed.model.entries.expressions import Expression
from testbed.model.entries.matrix import Matrix, UncertainMatrix
from testbed.model.immutable import FrozenMapping
from testbed.model.sizes import MAX_BLOCK_STATES

#: A number, or the text of an expression in the parameters.
Weight: TypeAlias = float | str


@dataclass(frozen=True, eq=False)
class Network:
    """The graph of a scenario.

    Attributes
    ----------
    nodes
        Their names, in the order of the loop's states.
    edges
        ``(source, sink, weight)``. The edge adds ``weight × (x_source − x_sink)`` to the sink's
        derivative, and, unless the network is ``directed``, the opposite to the source's.
    targets
        The nodes whose energy is the harm.
    leak
        The rate at which a node returns to zero by itself, for the nodes that do.
    """

    nodes: tuple[str, ...]
    edges: tuple[tuple[str, str, Weight], ...]
    targets: tuple[str, ...]
    directed: bool
    leak: Mapping[str, Weight]

    @property
    def others(self) -> tuple[str, ...]:
        """The nodes that are no target."""
        return tuple(node for node in self.nodes if node not in self.targets)

    def named(self, chosen: object, key: str) -> tuple[str, ...]:
        """The names of some nodes, which may be given as in the edges."""
        return _known_nodes(chosen, self.nodes, key)

    def loop(self) -> dict[str, Any]:
        """The closed loop in which every node is a channel and a residual."""
        identity = np.eye(len(self.nodes))
        return {
            "A": self._dynamics(),
            "B": identity,
            "Cp": identity[[self.nodes.index(node) for node in self.targets]],
            "Cr": identity,
            "time": "continuous",
            "actuators": self.nodes,
            "outputs": self.targets,
            "residuals": self.nodes,
        }

    def check_connected(self, attacked: Iterable[str]) -> None:
        """Refuse a part of the graph that has no target, and a target that no attack can reach."""
        joined = self._reached(self.targets, both_ways=True)
        if apart := [node for node in self.nodes if node not in joined]:
            raise InputError(
                f"network.targets is disconnected: no path joins {listed(self.targets)} to "
                f"{listed(apart)}. Add the missing edges, or remove those nodes."
            )
        reached = self._reached(attacked, both_ways=not self.directed)
        if reached and (safe := [node for node in self.targets if node not in reached]):
            raise InputError(
                f"network.targets is disconnected: no path leads to {listed(safe)} from a node "
                "that is open to attack."
                + (" A directed edge [a, b] leads from a to b." if self.directed else "")
            )

    def _arcs(self, *, both_ways: bool) -> list[tuple[str, str, Weight]]:
        edges = [edge for edge in self.edges if edge[2] != 0]
        return edges + [(sink, source, weight) for source, sink, weight in edges if both_ways]

    def _reached(self, starts: Iterable[str], *, both_ways: bool) -> set[str]:
        following: dict[str, set[str]] = {node: set() for node in self.nodes}
        for source, sink, _ in self._arcs(both_ways=both_ways):
            following[source].add(sink)
        reached: set[str] = set()
        front = set(starts)
        while front:
            reached |= front
            front = set().union(*(following[node] for node in front)) - reached
        return reached

    def _dynamics(self) -> Matrix:
        """``−(L + leak)``."""
        size, row = len(self.nodes), {node: index for index, node in enumerate(self.nodes)}
        parts = [(row[node] * (size + 1), -1, weight) for node, weight in self.leak.items()]
        for source, sink, weight in self._arcs(both_ways=not self.directed):
            parts += [(row[sink] * size + row[source], 1, weight)]
            parts += [(row[sink] * (size + 1), -1, weight)]
        constant = np.zeros((size, size))
        uncertain: dict[int, Counter[str]] = {}
        for index, sign, weight in parts:
            if isinstance(weight, str):
                uncertain.setdefault(index, Counter())[weight] += sign
            else:
                constant.flat[index] += sign * weight
        entries = []
        for index, weights in uncertain.items():
            terms = "".join(f" {count:+}*({weight})" for weight, count in weights.items())
            with located(f"network.edges at {shown(self.nodes[index // size])}"):
                entries.append((index, Expression(f"{float(constant.flat[index])!r}{terms}")))
            constant.flat[index] = 0
        return UncertainMatrix(constant, tuple(entries)) if entries else constant


def node_name(node: object) -> Any:
    """A node as text: 3 and 3.0 give ``3``, and a grid's ``(2, 5)`` gives ``2_5``."""
    if isinstance(node, tuple):
        return "_".join(str(node_name(part)) for part in node)
    if isinstance(node, Real) and not isinstance(node, bool) and node % 1 == 0:
        return str(int(node))  # type: ignore[call-overload]
    return node


def read_network(
    edges: Any, targets: object, leak: object, directed: object, nominal: Mapping[str, float]
) -> Network:
    """A checked network, from rows of edges, a data frame of them, or a networkx graph."""
    lone_nodes = []
    if hasattr(edges, "is_directed") and hasattr(edges, "edges"):
        if directed not in (None, edges.is_directed()):
            raise InputError(
                f"network.directed is {shown(directed)}, but the graph says otherwise. "
                "Leave it out, or convert the graph."
            )
        lone_nodes = [node for node, degree in edges.degree if not degree]
        edges, directed = list(edges.edges(data="weight", default=1.0)), edges.is_directed()
    elif hasattr(edges, "itertuples"):
        edges = list(edges.itertuples(index=False))
    elif isinstance(edges, np.ndarray):
        edges = edges.tolist()
    if not isinstance(directed, bool | None):
        raise InputError(f"network.directed must be true or false, not {shown(directed)}.")
    rows = _read_edges(edges, bool(directed), nominal)
    ends = [node for row in rows for node in row[:2]]
    nodes = tuple(dict.fromkeys([*ends, *_node_names(lone_nodes, "network.edges")]))
    if len(nodes) > MAX_BLOCK_STATES:
        raise InputError(
            f"network.edges has {len(nodes):,} nodes, past the limit of {MAX_BLOCK_STATES:,}."
        )
    if all(node.isdecimal() for node in nodes):
        nodes = tuple(sorted(nodes, key=lambda node: (len(node), node)))
    chosen = _known_nodes(targets, nodes, "network.targets")
    if not chosen:
        raise InputError("network.targets is empty. List the nodes whose energy is the harm.")
    if isinstance(leak, Mapping):
        names = _known_nodes(list(leak), nodes, "network.leak")
        rates = {
            name: _weight(rate, f"network.leak.{name}", nominal)
            for name, rate in zip(names, leak.values(), strict=True)
        }
    else:
        rates = dict.fromkeys(nodes, _weight(leak, "network.leak", nominal))
    leaking = FrozenMapping({node: rate for node, rate in rates.items() if rate != 0})
    return Network(nodes, rows, chosen, bool(directed), leaking)


def _read_edges(
    edges: object, directed: bool, nominal: Mapping[str, float]
) -> tuple[tuple[str, str, Weight], ...]:
    if isinstance(edges, str | Mapping) or not isinstance(edges, Iterable):
        raise InputError(
            f"network.edges is {shown(edges)}. Give a list of edges, as in [[1, 2], [2, 3, 0.5]]. "
            "In Python, a data frame or a networkx graph will do too."
        )
    rows: dict[object, tuple[str, str, Weight]] = {}
    for count, edge in enumerate(edges, start=1):
        key = f"network.edges (edge {count})"
        if not isinstance(edge, list | tuple) or len(edge) not in (2, 3):
            raise InputError(f"{key} is {shown(edge)}. Give two nodes, and optionally a weight.")
        source, sink = (_node_names([node], key)[0] for node in edge[:2])
        if source == sink:
            raise InputError(
                f"{key} joins {shown(source)} to itself, which does nothing. Remove it, or give "
                "that node a leak."
            )
        pair = (source, sink) if directed else frozenset((source, sink))
        if pair in rows:
            raise InputError(
                f"{key} joins {shown(source)} and {shown(sink)} a second time. List each edge once"
                + ("." if directed else ", or set directed = true.")
            )
        rows[pair] = source, sink, _weight(edge[2], f"{key} weight", nominal) if edge[2:] else 1.0
    if not rows:
        raise InputError("network.edges is empty. Give at least one edge.")
    return tuple(rows.values())


def _weight(given: object, key: str, nominal: Mapping[str, float]) -> Weight:
    """A number, or an expression that has parameters. Its nominal value may not be negative."""
    text = None
    if isinstance(given, str):
        with located(key):
            expression = Expression(given)
            expression.check_names(nominal)
        text = given if expression.names else None
        given = expression({name: np.array(nominal[name]) for name in expression.names})
    if (value := number(given, key)) < 0:
        raise InputError(f"{key} is {value:g}. It cannot be negative.")
    return text or value


def _node_names(chosen: object, key: str) -> tuple[str, ...]:
    if isinstance(chosen, Real):
        chosen = [chosen]
    if isinstance(chosen, Iterable) and not isinstance(chosen, str | Mapping | set | frozenset):
        chosen = [node_name(node) for node in chosen]
    return checked_names(chosen, key)


def _known_nodes(chosen: object, nodes: tuple[str, ...], key: str) -> tuple[str, ...]:
    names = _node_names(chosen, key)
    for name in names:
        if name not in nodes:
            raise InputError(
                f"{key}: {shown(name)} is not a node, as no edge has it. {suggestion(name, nodes)}"
            )
    return names
