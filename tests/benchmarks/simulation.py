import functools
import math
import tempfile

import numpy as np
import scipy.signal
from scipy.integrate import solve_ivp

import testbed
from tests.benchmarks.measuring import at_most, beside, in_a_process, seconds
from tests.support.models import matrices


def by_scipy(rates, start, inputs, period, tolerance):
    """The states under held inputs, with ``solve_ivp`` called at each step."""
    states = [start]
    for u in inputs[:-1].tolist():
        options = {"rtol": tolerance, "atol": tolerance * 1e-3, "args": u}
        states.append(solve_ivp(rates, (0, period), states[-1], **options).y[:, -1])
    return np.array(states) - start


def tanks(_, h, first, second):
    q = [a * math.sqrt(1962 * max(x, 0)) for a, x in zip((0.071, 0.057) * 2, h, strict=True)]
    return [
        (q[2] - q[0] + 1.35 * first) / 28,
        (q[3] - q[1] + 1.12 * second) / 32,
        (2.17 * second - q[2]) / 28,
        (1.79 * first - q[3]) / 32,
    ]


def reactor(_, x, jacket):
    rate = 7.2e10 * math.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.1 * (jacket - x[1])]


def equations():
    """SciPy gets the loosest tolerance at which it is as accurate. It runs no controller."""
    q = [f"{a} * sqrt(1962 * max(h{i + 1}, 0))" for i, a in enumerate((0.071, 0.057) * 2)]
    levels = {
        "h1": f"({q[2]} - {q[0]} + 1.35 * v1) / 28",
        "h2": f"({q[3]} - {q[1]} + 1.12 * v2) / 32",
        "h3": f"(2.17 * v2 - {q[2]}) / 28",
        "h4": f"(1.79 * v1 - {q[3]}) / 32",
    }
    rate = "7.2e10 * exp(-8750 / T) * c"
    burning = {"c": f"1 - c - {rate}", "T": f"350 - T + 209 * {rate} + 2.1 * (jacket - T)"}
    for label, typed, rates, guess, rest, period, size in (
        ("four tanks", levels, tanks, (12, 12, 5, 5), {"v1": 3.15, "v2": 3.15}, 2.0, 1.5),
        ("an igniting reactor", burning, reactor, (0.88, 324), {"jacket": 300}, 0.05, 8.0),
    ):
        names = {"actuators": list(rest), "sensors": list(typed)}
        process = testbed.Process(equations=typed, guess=guess, time="continuous", **names)
        detector = testbed.Detector(E=np.eye(len(typed)))
        scenario = testbed.Scenario(
            process, None, detector, operating_point=rest, sample_time=period
        )
        signal = np.random.default_rng(0).uniform(-size, size, (50, len(rest))).repeat(40, axis=0)
        simulate = functools.partial(testbed.simulate, scenario, signal, tail=False)
        run = simulate()
        peer = functools.partial(
            by_scipy, rates, run.x_at_rest.values, signal + run.u_at_rest.values, period
        )
        exact = peer(1e-13)
        error = np.abs((run.x.values - exact) / np.abs(exact).max(axis=0)).max()
        for tolerance in 10.0 ** -np.arange(3, 13):
            if np.abs((peer(tolerance) - exact) / np.abs(exact).max(axis=0)).max() <= error:
                break
        theirs = seconds(functools.partial(peer, tolerance), 1)
        beside(f"{label}, error {error:.0e} | solve_ivp", seconds(simulate), theirs, 30)


def run():
    equations()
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
