"""Sparse networks with long paths, where an attack barely reaches most of the states."""

import numpy as np
from numpy.random import Generator

from testbed.linear.arrays import Array
from testbed.model.blocks import Time
from testbed.model.loop import ClosedLoop
from verification.regression.planted import Planted

FEWEST_NODES = 8
# The residual hears the attack itself with this weight, which keeps the gain finite.
HEARD = 1e-5**0.5


def _laplacian(rng: Generator, nodes: int) -> Array:
    """Of a random tree over half of the nodes, from which the others hang in two chains."""
    parents = np.arange(nodes - 1)
    parents[: nodes // 2] = rng.integers(1 + parents[: nodes // 2])
    parents[rng.integers(nodes // 2, nodes - 1)] = 0
    weights = np.zeros((nodes, nodes))
    weights[np.arange(1, nodes), parents] = rng.uniform(0.8, 1.2, nodes - 1)
    weights += weights.T
    return np.asarray(np.diag(weights.sum(axis=1)) - weights)


def network(rng: Generator, nodes: int, time: Time, *, is_monitored: bool) -> ClosedLoop:
    """``x' = −(L + I) x + B a``, or Euler's steps of it. The harm is the energy of every node."""
    nodes = max(nodes, FEWEST_NODES)
    identity, channels = np.eye(nodes), max(2, nodes // 50)
    A = -_laplacian(rng, nodes) - identity
    attacked, watched = np.split(identity[rng.choice(nodes, 2 * channels, replace=False)], 2)
    B, Cr, Dr = attacked.T, 0 * watched, HEARD * np.eye(channels)
    if is_monitored:
        Cr, Dr = np.vstack([watched, Cr]), np.vstack([0 * Dr, Dr])
    if time == "discrete":
        step = 0.9 / np.abs(A).max()  # No entry of the stepped matrix is then negative.
        A, B = identity + step * A, step * B
    return ClosedLoop(A, B, identity, 0 * B, Cr, Dr, time=time)


def planted_network(rng: Generator, nodes: int, time: Time) -> Planted:
    """With no monitor, the gain is that of a positive system, which peaks at a constant attack."""
    loop = network(rng, nodes, time, is_monitored=False)
    motion = loop.A if time == "continuous" else loop.A - np.eye(len(loop.A))
    return Planted(loop, float(np.linalg.norm(np.linalg.solve(motion, loop.B), 2) / HEARD) ** 2)
