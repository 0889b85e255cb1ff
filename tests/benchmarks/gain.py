import math
from unittest.mock import patch

import testbed
from testbed.linear import copies
from tests.benchmarks.measuring import at_most, beside, in_a_process, seconds
from tests.support import peers
from tests.support.models import generic, norm_problem


def totals(loops, peer, repeats):
    ours = sum(seconds(lambda loop=loop: testbed.gain(loop)) for loop in loops)
    theirs = sum(seconds(lambda loop=loop: peer(loop), repeats) for loop in loops)
    return ours / len(loops), theirs / len(loops)


def dead_time(steps):
    """A lag with a dead time under PI control. Its observer holds the dead time again."""
    plant = [[f"5.6*exp(-{steps / 10}*s)/(40.2*s+1)"]]
    process = testbed.Process(transfer=plant, time="continuous")
    controller = testbed.Controller(transfer=[["-0.05*(1+1/(47*s))"]], time="continuous")
    loop = testbed.Scenario(process, controller, testbed.Kalman(), sensors=["S1"], sample_time=0.1)
    return testbed.gain(loop).notes


def run():
    loops = [generic(seed, 40, radius=0.95) for seed in range(3)]
    times = totals(loops, lambda loop: peers.plain_sdp(*loop.matrices), 1)
    beside("gain, 40 states | cvxpy + SCS", *times, 200)
    for states, count in ((100, 10), (300, 5)):
        loops = [norm_problem(generic(seed, states, radius=0.95)) for seed in range(count)]
        times = totals(
            loops, lambda loop: peers.ab13dd(*loop.matrices[:4]), 3 if states < 200 else 1
        )
        beside(f"gain with y_r = a, {states} states | AB13DD", *times, 3)

    merged = seconds(lambda: dead_time(400), 1)
    with patch.object(copies, "LEAST_STATES", math.inf):
        beside(
            "gain, dead time of 400 steps | with its copy kept",
            merged,
            seconds(lambda: dead_time(400), 1),
        )

    loops = [generic(0, states, radius=0.95) for states in (250, 1000)]
    small, large = (seconds(lambda loop=loop: testbed.gain(loop).notes, 1) for loop in loops)
    at_most(
        f"exponent of time in the states, 250 to 1,000 ({large:.1f} s)",
        math.log(large / small, 4),
        "",
        3,
    )
    code = "import testbed\nfrom tests.support.models import generic\n"
    at_most(
        "memory, 1,000 states",
        in_a_process(code + "testbed.gain(generic(0, 1000)).notes")[1],
        "MB",
        2048,
    )
