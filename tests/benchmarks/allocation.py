import math
import os
import time

import numpy as np

import testbed
from tests.benchmarks.measuring import at_most, beside, seconds
from tests.support.models import network

TIMED_SETS = 8


def ring(nodes):
    """Equal nodes in a ring, under a limit on the attack's energy alone. Many sets nearly tie."""
    same = np.eye(nodes)
    A = 0.5 * same + 0.2 * (np.roll(same, 1, axis=0) + np.roll(same, -1, axis=0))
    return testbed.ClosedLoop(A, same, same, 0, 0 * same, same)


def run():
    scenario, rng = network(18), np.random.default_rng(0)
    testbed.allocate(network(3), samples=10)
    ours = seconds(lambda: testbed.allocate(scenario, budget=4), 1)
    # Every set costs about the same, so a few are timed and the rest are counted.
    sets = [
        scenario.with_channels(rng.choice(scenario.channels, 14, False)) for _ in range(TIMED_SETS)
    ]
    each = seconds(lambda: [testbed.risk(left) for left in sets], 1) / TIMED_SETS
    beside("allocate 4 of 18 | 3,060 risk runs, from 8 timed", ours, each * math.comb(18, 4), 100)

    path = os.environ.get("NETWORK")
    large, start = testbed.load(path) if path else network(30), time.perf_counter()
    result = testbed.allocate(large, budget=5, bound="exact")
    label = f"allocate 5 on {large.name}: optimal {result.optimal}, {result.evaluated} sets"
    at_most(label, time.perf_counter() - start, "s", 120)

    start = time.perf_counter()
    result = testbed.allocate(ring(30), budget=5, metric="nominal", time_limit=120)
    label = f"allocate 5 on a ring of 30: {result.risk:.2f}, optimal {result.optimal}"
    at_most(label, time.perf_counter() - start, "s", 30)
