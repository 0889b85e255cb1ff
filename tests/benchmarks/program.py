"""The cone program beside cvxpy with Clarabel, its growth with the horizon, and its commands."""

import contextlib
import tempfile
import tracemalloc

import cvxpy as cp
import numpy as np

import testbed
from testbed.analysis.program import Program
from testbed.safety.search import Search
from tests.benchmarks.commands import timed
from tests.benchmarks.measuring import at_most, beside, seconds
from tests.support.limited import rebuilt, tank

SAMPLES = 30


def by_clarabel(scenario, point, steps):
    """The tank's program with its states as variables, which keeps it banded."""
    plant = Program(scenario, point[None])._plants[0]
    loop = plant.loop()
    limits, run = loop.constraints, cp.Variable((steps, loop.step.shape[1]))
    boxed = ~limits.is_grouped
    ends = run @ loop.rows[boxed].T
    rules = [
        run[0, loop.inputs :] == 0,
        run[1:, loop.inputs :] == run[:-1] @ loop.step.T,
        ends >= np.tile(limits.low[boxed], (steps, 1)),
        ends <= np.tile(limits.high[boxed], (steps, 1)),
        cp.norm(run @ loop.rows[~boxed].T, "fro") <= 1,
    ]
    problem = cp.Problem(cp.Maximize(run[-1] @ plant.row(2, 1)), rules)
    # The same gap as ours, and not Clarabel's own 1e-8.
    return problem.solve(cp.CLARABEL, tol_gap_rel=3e-3, tol_feas=1e-4)


def linear_tank():
    """The linearised tank, with its two valves uncertain."""
    scenario = tank()
    slopes = scenario.equations.linearisation(scenario.point()[None])
    B = [
        ["gamma1 * 3.14 / 28", 0],
        [0, "gamma2 * 3.29 / 32"],
        [0, "(1 - gamma2) * 3.29 / 28"],
        ["(1 - gamma1) * 3.14 / 32", 0],
    ]
    names = {key: getattr(scenario.process, key) for key in ("actuators", "sensors", "outputs")}
    process = testbed.Process(
        slopes.A[0], B, slopes.C[0], CJ=slopes.CJ[0], time="continuous", hidden_states=True, **names
    )
    kept = {"operating_point": scenario.operating_point, "ranges": scenario.ranges}
    return rebuilt(scenario, process=process, definitions=None, **kept)


def run():
    scenario = linear_tank()
    point, values = scenario.point(), scenario.draw(SAMPLES, np.random.default_rng(0))
    nominal = Program(scenario, point[None])
    (first, *_) = Program(scenario, values, like=nominal).furthest(2, 1)
    ours = seconds(lambda: Program(scenario, values, like=nominal).furthest(2, 1), 2) / SAMPLES
    peer = seconds(lambda: by_clarabel(scenario, values[0], first.step + 1), 2)
    assert abs(by_clarabel(scenario, values[0], first.step + 1) / first.reached - 1) < 0.01
    beside("a sampled tank with its bounds / cvxpy with none", ours, peer, 10)

    costs = []
    for steps in (1000, 8000):
        time = seconds(lambda steps=steps: nominal.furthest(2, 1, horizon=steps), 3)
        tracemalloc.start()
        nominal.furthest(2, 1, horizon=steps)
        costs.append((time, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    for label, short, long in zip(("time", "memory"), *costs, strict=True):
        at_most(f"{label} for each step, at 8 times the horizon", long / short / 8, "×", 1.5)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        verifying = min(timed("verify paper") for _ in range(2))
        searching = seconds(lambda: Search(tank(), tank().point(), 2, 1).furthest(), 2)
        beside("the search on the tank / oog verify paper", searching, verifying, 1)
        kept = {"operating_point": scenario.operating_point, "ranges": scenario.ranges}
        for verdict, limit in (("unsafe", 12), ("safe", 18)):
            testbed.save(
                rebuilt(scenario, limits={"h3": (-np.inf, limit)}, **kept), f"{verdict}.toml"
            )
            ratio = timed(f"reach {verdict}.toml") / verifying
            at_most(f"oog reach on 600 tanks, {verdict} / oog verify paper", ratio, "×", 3)
