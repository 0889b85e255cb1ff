from functools import partial

import testbed
from tests.benchmarks.measuring import at_most, seconds


def run():
    """The linear tank has the same blocks and parameters, and its matrices as expressions."""
    tank = testbed.load("quadruple-tank")
    rates = "1/62.8", "1/92.0", "1/38.7", "1/56.6"
    process = testbed.Process(
        A=[
            [f"-{rates[0]}", 0, f"{rates[2]} * 0.66/(1 - gamma2)", 0],
            [0, f"-{rates[1]}", 0, f"{rates[3]} * 0.57/(1 - gamma1)"],
            [0, 0, f"-{rates[2]} * 0.66/(1 - gamma2)", 0],
            [0, 0, 0, f"-{rates[3]} * 0.57/(1 - gamma1)"],
        ],
        B=[
            ["gamma1 * 3.14/28", 0],
            [0, "gamma2 * 3.29/32"],
            [0, "(1 - gamma2) * 3.29/28"],
            ["(1 - gamma1) * 3.14/32", 0],
        ],
        C="[0.5 0 0 0; 0 0.5 0 0]",
        CJ="[1 0 0 0; 0 1 0 0; 0 0 1 0; 0 0 0 1]",
        time="continuous",
        hidden_states=True,
    )
    linear = testbed.Scenario(
        process, tank.controller, tank.detector, parameters=tank.parameters, sample_time=5
    )
    for samples in 600, 3000:
        ours, peer = (seconds(partial(testbed.risk, s, samples=samples), 3) for s in (tank, linear))
        at_most(f"risk on the tank's equations | linear, {samples:,} samples", ours / peer, "×", 5)
