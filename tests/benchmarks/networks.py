"""Sparse networks with long paths, each beside its rotated twin. NETWORKS=200 tries more."""

import os
import statistics
import time

import testbed
from tests.benchmarks.measuring import at_most
from tests.support import sparse


def timed(loop):
    start = time.process_time()
    return testbed.gain(loop).value, time.process_time() - start


def run():
    timed(sparse.network(0, 100))
    count, errors, ratios = int(os.environ.get("NETWORKS", 10)), [], []
    for seed in range(count):
        loop = sparse.network(seed)
        (value, ours), (_, twin) = timed(loop), timed(sparse.rotated(loop))
        errors.append(abs(value / sparse.swept_gain(loop) - 1))
        ratios.append(ours / twin)
    at_most(f"gain on {count} networks, largest error against a sweep", max(errors), "", 1e-6)
    at_most("time over the rotated twin's, median", statistics.median(ratios), "", 3)
    at_most("time over the rotated twin's, largest", max(ratios), "", 3)
