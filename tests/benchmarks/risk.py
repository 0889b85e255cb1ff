from functools import partial

import numpy as np

import testbed
from tests.benchmarks.measuring import at_most, beside, in_a_process, seconds
from tests.support import peers
from tests.support.models import matrices


def run():
    paper = testbed.load("paper")
    loops = [matrices(paper, delta=delta) for delta in np.linspace(-0.5, 0.5, 30)]
    peer = seconds(lambda: [peers.plain_sdp(*loop) for loop in loops], 3) / len(loops)
    ours = seconds(lambda: testbed.risk(paper, samples=600), 21) / 600
    beside("risk on paper, a sample of 600 | cvxpy + SCS", ours, peer, 300)

    one, two = (seconds(partial(testbed.risk, paper, samples=10**6, workers=w), 1) for w in (1, 2))
    beside("a million samples, 2 workers | 1", two, one, 1.7)
    code = "import testbed; testbed.risk(testbed.load('paper'), samples=10**6, workers=2)"
    at_most("memory, a million samples", in_a_process(code)[1], "MB", 1024)
