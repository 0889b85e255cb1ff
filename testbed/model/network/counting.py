"""Rows and columns of a table of edges that count its edges, and look like edges themselves."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

Answer: TypeAlias = Literal["yes", "no", "unlikely", "unclear"]


def is_count_line(first: Sequence[str], rest: Sequence[Sequence[str]]) -> Answer:
    """Whether a first row gives the numbers of nodes and edges, as ``5 6`` or ``5 5 6`` does."""
    counts = first[1:] if len(first) == 3 and first[0] == first[1] else first
    if len(counts) != 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in counts):
        return "no"
    pairs = {frozenset(cells[:2]) for cells in rest}
    nodes, (left, right) = frozenset().union(*pairs), map(int, counts)
    edges = (len(rest), len(pairs), 2 * len(rest))  # They may be listed, or counted, both ways.
    if all(len(cells) != len(first) for cells in rest):
        return "yes" if left in edges or right in edges else "no"
    is_new = not nodes.issuperset(counts)
    if (left >= len(nodes) and right in edges) or (left, right) == (len(rest), len(nodes)):
        return "yes" if is_new or first[0] == first[1] or frozenset(counts) in pairs else "unclear"
    is_miscounted = is_new and first[0] in nodes and left == len(nodes) < right - 1
    return "unclear" if is_miscounted else "no"


def are_line_numbers(first: list[str], second: list[str], third: list[str]) -> Answer:
    """Whether the first of three columns numbers the lines, and the other two hold their nodes."""
    counts = ([str(start + index) for index in range(len(first))] for start in (0, 1))
    if len(first) < 3 or first not in counts or not _is_graph(second, third):
        return "no"
    if not _is_graph(first, second):
        return "yes"
    if len(set(third)) == 1:
        return "no"  # Equal weights.
    is_chain = second[:-1] == first[1:] and third[:-1] != second[1:]
    return "unlikely" if is_chain else "unclear"


def _is_graph(sources: list[str], sinks: list[str]) -> bool:
    """Whether these edges make one connected graph, and none joins a node to itself."""
    from scipy.sparse import coo_array, csgraph

    nodes, ends = np.unique(sources + sinks, return_inverse=True)
    links = coo_array((np.ones(len(sources)), tuple(ends.reshape(2, -1))), (len(nodes),) * 2)
    return (
        not links.diagonal().any() and csgraph.connected_components(links, directed=False)[0] == 1
    )
