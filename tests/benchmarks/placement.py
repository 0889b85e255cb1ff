import itertools
import math
import time

import numpy as np

import testbed
from testbed.analysis.running.runner import evaluate
from tests.benchmarks.measuring import at_most, beside, seconds

TIMED_PAIRS = 30


def grid(side, target):
    """Leaky nodes on a square grid, numbered row by row."""
    nodes = np.arange(side * side).reshape(side, side)
    pairs = (zip(M[:-1].flat, M[1:].flat, strict=True) for M in (nodes, nodes.T))
    edges = [[int(a), int(b)] for a, b in itertools.chain(*pairs)]
    return testbed.Scenario.from_network(edges, targets=[target], leak=0.1)


def run():
    scenario, rng, energy = grid(7, target=17), np.random.default_rng(0), 100.0
    testbed.place(grid(3, target=4), attackers=1, energy=energy)
    start = time.perf_counter()
    result = testbed.place(scenario, budget=3, attackers=1, energy=energy, time_limit=300)
    ours = time.perf_counter() - start
    at_most(
        f"place 3 on 49 nodes: optimal {result.optimal}, {result.evaluated} sets", ours, "s", 60
    )

    # Every pair of watched set and attacker costs about the same, so a few are timed.
    nodes = scenario.channels
    pairs = [
        scenario.with_residuals(rng.choice(nodes, 3, False)).with_channels([rng.choice(nodes)])
        for _ in range(TIMED_PAIRS)
    ]
    nominal = scenario.point()[None]
    each = seconds(lambda: [evaluate(pair, nominal, "rest", energy) for pair in pairs], 1)
    count = math.comb(len(nodes), 3) * len(nodes)
    beside(
        f"the same | {count:,} impacts, from {TIMED_PAIRS} timed", ours, each / TIMED_PAIRS * count
    )
