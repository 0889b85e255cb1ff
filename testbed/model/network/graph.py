"""A network, ``inertia x'' + damping x' = −(L + leak) x + a``, as a loop in continuous time."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.model.checks import listed, located, shown, suggestion
from testbed.model.entries.expressions import Expression
from testbed.model.entries.matrix import Matrix, UncertainMatrix
from testbed.model.immutable import FrozenMapping
from testbed.model.network.edges import (
    Weight,
    checked_weight,
    node_names,
    nominal_value,
    read_edges,
)
from testbed.model.sizes import MAX_BLOCK_STATES
from testbed.notes import Note

#: The coefficients that each node has, and their values where none is given.
BY_NODE = {"leak": 0.0, "inertia": 0.0, "damping": 1.0}

#: A part of a matrix's entry: its row, its column, its sign and its size.
_Term: TypeAlias = tuple[int, int, int, Weight]


@dataclass(frozen=True, eq=False)
class Network:
    """The graph of a scenario.

    Attributes
    ----------
    nodes
        Their names, in the order of the loop's states. Then come the rates of those in ``inertia``.
    edges
        ``(source, sink, weight)``. The edge adds ``weight × (x_source − x_sink)`` to the sink's
        equation, and, unless the network is ``directed``, the opposite to the source's.
    targets
        The nodes whose energy is the harm.
    leak, inertia, damping
        By node, where they are not 0, 0 and 1.
    notes
        What was done with the edges as they were given, such as adding parallel lines.
    """

    nodes: tuple[str, ...]
    edges: tuple[tuple[str, str, Weight], ...]
    targets: tuple[str, ...]
    directed: bool
    leak: Mapping[str, Weight]
    inertia: Mapping[str, Weight]
    damping: Mapping[str, Weight]
    notes: tuple[Note, ...]

    @property
    def others(self) -> tuple[str, ...]:
        """The nodes that are no target."""
        return tuple(node for node in self.nodes if node not in self.targets)

    def named(self, chosen: object, key: str) -> tuple[str, ...]:
        """The names of some nodes, which may be given as in the edges."""
        return _known_nodes(chosen, self.nodes, key)

    def loop(self) -> dict[str, Any]:
        """The closed loop in which every node is a channel and a residual."""
        identity, (A, B) = np.eye(len(self.nodes), self._states), self._dynamics()
        return {
            "A": A,
            "B": B,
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

    @property
    def _states(self) -> int:
        return len(self.nodes) + len(self.inertia)

    def _dynamics(self) -> tuple[Matrix, Matrix]:
        """``A`` and ``B``. A node's equation is the row of its highest derivative."""
        position = {node: index for index, node in enumerate(self.nodes)}
        rate = {node: index for index, node in enumerate(self.inertia, len(self.nodes))}
        row = position | rate
        A = [(row[node], position[node], -1, leak) for node, leak in self.leak.items()]
        for source, sink, weight in self._arcs(both_ways=not self.directed):
            A += [(row[sink], position[source], 1, weight), (row[sink], position[sink], -1, weight)]
        for node, index in rate.items():
            A += [(position[node], index, 1, 1.0), (index, index, -1, self.damping.get(node, 1.0))]
        B: list[_Term] = [(row[node], position[node], 1, 1.0) for node in self.nodes]
        leading = {row[node]: value for node, value in {**self.damping, **self.inertia}.items()}
        names = [*self.nodes, *self.inertia]
        return _matrix(A, leading, names, len(names)), _matrix(B, leading, names, len(self.nodes))


def _matrix(
    terms: list[_Term], divisors: Mapping[int, Weight], rows: list[str], width: int
) -> Matrix:
    """The sum of the terms, with some rows divided. ``rows`` names the node of each."""
    constant = np.zeros((len(rows), width))
    uncertain: dict[tuple[int, int], Counter[str]] = {}
    for row, column, sign, weight in terms:
        if isinstance(weight, str):
            uncertain.setdefault((row, column), Counter())[weight] += sign
        else:
            constant[row, column] += sign * weight
            if isinstance(divisors.get(row), str):
                uncertain.setdefault((row, column), Counter())
    entries = []
    for (row, column), weights in uncertain.items():
        text = repr(float(constant[row, column]))
        text += "".join(f" {count:+}*({weight})" for weight, count in weights.items())
        with located(f"network.edges at {shown(rows[row])}"):
            entry = Expression(f"({text}) / ({divisors[row]})" if row in divisors else text)
        entries.append((row * width + column, entry))
        constant[row, column] = 0
    for row, divisor in divisors.items():
        if not isinstance(divisor, str):
            constant[row] /= divisor
    return UncertainMatrix(constant, tuple(entries)) if entries else constant


def read_network(
    edges: Any,
    targets: object,
    nominal: Mapping[str, float],
    by_node: Mapping[str, object],
    *,
    columns: object,
    weight: object,
    directed: object,
) -> Network:
    """A checked network. ``nominal`` has the values of the parameters and the definitions."""
    rows, nodes, directed, notes = read_edges(edges, columns, weight, directed, nominal)
    for note in notes:
        warnings.warn(note, stacklevel=3)  # A later refusal may have its cause in one of them.
    if all(node.isdecimal() for node in nodes):
        nodes = tuple(sorted(nodes, key=lambda node: (len(node), node)))
    chosen = _known_nodes(targets, nodes, "network.targets")
    if not chosen:
        raise InputError("network.targets is empty. List the nodes whose energy is the harm.")
    leak, inertia, damping = (_by_node(by_node[key], key, nodes, nominal) for key in BY_NODE)
    if len(nodes) + len(inertia) > MAX_BLOCK_STATES:
        raise InputError(
            f"network.edges gives {len(nodes) + len(inertia):,} states, past the limit of "
            f"{MAX_BLOCK_STATES:,}. A node has one, or two if it has inertia."
        )
    for node, value in inertia.items():
        if _is_zero(value, nominal):
            raise InputError(f"network.inertia is {shown(value)} at {node}, which is 0. Write 0.")
    undamped = [node for node, value in damping.items() if _is_zero(value, nominal)]
    if static := [node for node in undamped if node not in inertia]:
        raise InputError(
            f"network.damping is 0 at {listed(static)}, where there is no inertia either. Give "
            "each node one of the two."
        )
    return Network(nodes, rows, chosen, directed, leak, inertia, damping, notes)


def _is_zero(weight: Weight, nominal: Mapping[str, float]) -> bool:
    value = nominal_value(Expression(weight), nominal) if isinstance(weight, str) else weight
    return value == 0


def _by_node(
    given: Any, name: str, nodes: tuple[str, ...], nominal: Mapping[str, float]
) -> Mapping[str, Weight]:
    """A coefficient for all nodes, or for some by name, less those that have the usual value."""
    key = f"network.{name}"
    if hasattr(given, "items"):  # A mapping, or a pandas series.
        names, values = [node for node, _ in given.items()], [v for _, v in given.items()]
        table = {
            node: checked_weight(value, f"{key}.{node}", nominal)
            for node, value in zip(_known_nodes(names, nodes, key), values, strict=True)
        }
    else:
        table = dict.fromkeys(nodes, checked_weight(given, key, nominal))
    if name == "damping" and (missing := [node for node in nodes if node not in table]):
        raise InputError(f"{key} has no value for {listed(missing)}. Give one for every node.")
    return FrozenMapping({node: value for node, value in table.items() if value != BY_NODE[name]})


def _known_nodes(chosen: object, nodes: tuple[str, ...], key: str) -> tuple[str, ...]:
    names = node_names(chosen, key)
    for name in names:
        if name not in nodes:
            raise InputError(
                f"{key}: {shown(name)} is not a node, as no edge has it. {suggestion(name, nodes)}"
            )
    return names
