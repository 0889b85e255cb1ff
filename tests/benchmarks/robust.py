import math

import numpy as np

import testbed
from testbed.analysis.robust.bound import robust_impact
from testbed.model.assembly import assemble
from tests.benchmarks.measuring import at_most, beside, seconds
from tests.support.many_plants import stacked_sdp


def run():
    paper = testbed.load("paper")

    def plants(count, seed=0):
        return assemble(paper, paper.draw(count, np.random.default_rng(seed)))

    def ours(loops):
        with np.errstate(all="ignore"):
            return robust_impact(loops, np.ones(len(loops.A)), paper.threshold).value

    own, peer, apart = 0.0, 0.0, 0.0
    for loops in (plants(8, seed) for seed in range(5)):
        found = []
        own += seconds(lambda loops=loops: ours(loops)) / 5
        peer += seconds(lambda x=loops, y=found: y.append(stacked_sdp(x, paper.threshold)), 1) / 5
        apart = max(apart, abs(ours(loops) / found[0] - 1))
    beside("robust bound, 8 plants | cvxpy + Clarabel", own, peer, 100)
    at_most("its largest relative difference from that SDP", apart, "", 1e-3)
    small, large = (seconds(lambda loops=plants(n): ours(loops), 3) for n in (500, 5000))  # noqa: B008
    label = f"exponent of time in the plants, 500 to 5,000 ({large:.1f} s)"
    at_most(label, math.log10(large / small), "", 1.1)
