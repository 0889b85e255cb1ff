"""Which states lead to which. A response along no path is exactly zero."""

from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from testbed.linear.arrays import Array, frozen


def paths(A: Array) -> Array:
    """True at ``[i, j]`` if state ``j`` is, or leads to, state ``i`` in any matrix of a stack.

    Examples
    --------
    >>> paths(np.eye(3, k=-1)).astype(int)
    array([[1, 0, 0],
           [1, 1, 0],
           [1, 1, 1]])
    """
    links = np.asarray(A.any(axis=tuple(range(A.ndim - 2))))
    return _paths(links.tobytes(), len(links))


def driven_states(A: Array, B: Array) -> Array:
    """Which states some input leads to. From rest, the others stay at zero."""
    return np.asarray(paths(A)[:, B.any(axis=1)].any(axis=1))


@lru_cache(maxsize=8)
def _paths(pattern: bytes, n: int) -> Array:
    links = np.frombuffer(pattern, bool).reshape(n, n)
    # States that all lead to each other count as one, which leaves few in a feedback loop.
    count, labels = connected_components(links, connection="strong")
    between = np.zeros((count, count), bool)
    between[tuple(labels[index] for index in np.nonzero(links))] = True
    reached = np.isfinite(shortest_path(between, method="D", unweighted=True))
    return frozen(reached[np.ix_(labels, labels)])
