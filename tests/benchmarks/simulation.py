import tempfile

import numpy as np
import scipy.signal

import testbed
from tests.benchmarks.measuring import at_most, beside, in_a_process, seconds
from tests.support.models import matrices


def run():
    paper, signal = testbed.load("paper"), np.random.default_rng(0).standard_normal((300_000, 2))
    A, B, Cp, Dp, Cr, Dr = matrices(paper)
    system = (A, B, np.vstack([Cp, Cr]), np.vstack([Dp, Dr]), 1)
    ours = seconds(lambda: testbed.simulate(paper, signal))
    beside(
        "simulate paper, 300,000 steps | dlsim",
        ours,
        seconds(lambda: scipy.signal.dlsim(system, signal), 3),
        20,
    )

    with tempfile.TemporaryDirectory() as folder:
        code = "import attacks, testbed\n"
        code += "attacks.write_dataset(testbed.load('paper'), {!r}, runs={}, horizon=500, "
        code += "false_alarm_rate=0.05)"
        _, small, large = (
            in_a_process(code.format(f"{folder}/runs.nc", runs))[1] for runs in (1, 1000, 10_000)
        )
    at_most(
        f"memory of 10,000 runs over 1,000 ({large:.0f} and {small:.0f} MB)",
        large / small,
        "×",
        1.05,
    )
