"""Seeded sparse networks with long paths, and their gains by a sweep that uses no product code."""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import testbed


def _chain(rng, nodes):
    return [(node, node - 1) for node in range(1, nodes)]


def _thin_tree(rng, nodes):
    return [(node, max(0, node - rng.integers(1, 6))) for node in range(1, nodes)]


def _core_with_tails(rng, nodes):
    """A random graph, from which a third of the nodes hang in two chains."""
    core = 2 * nodes // 3
    edges = [(node, rng.integers(node)) for node in range(1, core)]
    edges += [tuple(rng.choice(core, 2, replace=False)) for _ in range(core // 4)]
    second = rng.integers(core + 1, nodes)
    return edges + [(node, 0 if node == second else node - 1) for node in range(core, nodes)]


def _ladder(rng, nodes):
    return [(node, node - back) for node in range(nodes) for back in (1, 4) if node >= back]


def _one_way_ring(rng, nodes):
    return [*_chain(rng, nodes), (0, nodes - 1)]


GRAPHS = (_core_with_tails, _chain, _thin_tree, _ladder, _one_way_ring)


def network(seed, nodes=None):
    """``x' = −(L + leak) x + B a``. The residual is some nodes, and it hears the attack faintly.

    A third are in discrete time. The harm is every node, or in a quarter of them one or two
    nodes, which most of the channels barely reach.
    """
    rng, graph = np.random.default_rng([25, seed]), GRAPHS[seed % len(GRAPHS)]
    nodes = nodes or round(10 ** rng.uniform(2, 3))
    weights = np.zeros((nodes, nodes))
    for to, source in graph(rng, nodes):
        weights[to, source] = rng.uniform(0.8, 1.2)
    if graph is not _one_way_ring:
        weights = np.maximum(weights, weights.T)
    A = weights - np.diag(weights.sum(axis=1) + rng.choice([1, 1, 0.1, 0.01]))
    channels = rng.choice([1, 2, max(3, nodes // 50), max(3, nodes // 50)])
    picks = np.eye(nodes)[rng.choice(nodes, 2 * channels, replace=False)]
    B, watched = picks[:channels].T, picks[channels:]
    Cp = np.eye(nodes)
    if rng.random() < 1 / 4:
        Cp = Cp[(B.argmax(axis=0)[:2] + rng.integers(4)) % nodes]
    Cr = np.vstack([watched, 0 * watched])
    Dr = np.vstack([np.zeros((channels, channels)), 1e-5**0.5 * np.eye(channels)])
    Dp = np.zeros((len(Cp), channels))
    if rng.random() < 1 / 3:
        step = 0.6 / np.abs(A).max()
        return testbed.ClosedLoop(np.eye(nodes) + step * A, step * B, Cp, Dp, Cr, Dr)
    return testbed.ClosedLoop(A, B, Cp, Dp, Cr, Dr, time="continuous")


def rotated(loop):
    """The same loop in dense coordinates, where the attack reaches every state at once."""
    A, B, Cp, Dp, Cr, Dr = loop.matrices
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal(A.shape))[0]
    return testbed.ClosedLoop(Q.T @ A @ Q, Q.T @ B, Cp @ Q, Dp, Cr @ Q, Dr, time=loop.time)


def ratios(loop, frequencies):
    A, B, Cp, Dp, Cr, Dr = loop.matrices
    A, Cp = scipy.sparse.csc_array(A), scipy.sparse.csr_array(Cp)
    identity, found = scipy.sparse.identity(len(B), format="csc"), []
    for frequency in frequencies:
        point = 1j * frequency if loop.time == "continuous" else np.exp(1j * frequency)
        X = scipy.sparse.linalg.splu(point * identity - A).solve(B + 0j)
        R = np.linalg.qr(Cr @ X + Dr, mode="r")
        found.append(np.linalg.norm((Cp @ X + Dp) @ np.linalg.inv(R), 2) ** 2)
    return np.array(found)


def swept_gain(loop):
    """The highest ratio on a grid, with its three highest peaks refined."""
    grid = np.r_[0, np.geomspace(1e-4, 1e3 if loop.time == "continuous" else np.pi, 400)]
    values = ratios(loop, grid)
    peaks = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    best = values.max()
    for i in peaks[np.argsort(-values[peaks])[:3]]:
        found = scipy.optimize.minimize_scalar(
            lambda frequency: -ratios(loop, [frequency])[0],
            bounds=(grid[i - 1], grid[i + 1]),
            options={"xatol": 1e-7 * grid[i]},
        )
        best = max(best, -found.fun)
    return best
