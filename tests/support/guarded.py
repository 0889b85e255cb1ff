"""Seeded physical loops with ranges and alarms, whose limits lie near what an attack reaches."""

import itertools
import math

import numpy as np

import testbed
from testbed.analysis.program import Program
from testbed.analysis.reach import Alarm, Plant
from testbed.safety.trials import furthest_found
from testbed.safety.witness import Proving


def _pi(gain, time):
    return f"{-gain} * (1 + 1/({time}*s))"


def _tanks(rng):
    """Two tanks in series. The pump fills the upper one, and only the lower one is measured."""
    upper, lower = rng.uniform(5, 20, 2)
    A, B = [[-1 / upper, 0], [1 / upper, -1 / lower]], [[f"k/{upper}"], [0]]
    process = testbed.Process(A, B, [[0, 1]], CJ=np.eye(2)[[rng.integers(2)]], time="continuous")
    law = testbed.Controller(
        transfer=[[_pi(rng.uniform(0.3, 1.5), upper + lower)]], time="continuous"
    )
    return process, law, rng.uniform(1, 3)


def _spring(rng):
    """A mass on a spring under LQG, at few samples for each period."""
    A = [[0, 1], [-rng.uniform(1, 3), -rng.uniform(0.3, 1)]]
    process = testbed.Process(A, [[0], ["k"]], [[1, 0]], time="continuous")
    return process, testbed.LQG(), rng.uniform(0.2, 0.7)


def _heater(rng):
    """A lag with a dead time that is no whole number of steps."""
    lag, dead = rng.uniform(4, 10), rng.uniform(0.3, 2.5)
    process = testbed.Process(transfer=[[f"k * exp(-{dead}*s) / ({lag}*s + 1)"]], time="continuous")
    law = testbed.Controller(transfer=[[_pi(lag / (3 * dead + 3), lag)]], time="continuous")
    return process, law, 1.0


def _motor(rng):
    """A servo, whose angle is measured and whose speed is limited. It has an integrator."""
    A = [[0, 1], [0, -rng.uniform(0.5, 2)]]
    process = testbed.Process(A, [[0], ["k"]], [[1, 0]], CJ=[[0, 1]], time="continuous")
    return process, testbed.LQG(), rng.uniform(0.2, 0.5)


def _rooms(rng):
    """Three rooms in a row, in discrete time. The outer ones are heated and measured."""
    wall, loss = rng.uniform(0.05, 0.2), rng.uniform(0.05, 0.15)
    A = np.eye(3) * (1 - loss) - wall * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    B, C = [["0.2*k", 0], [0, 0], [0, 0.2]], np.eye(3)[[0, 2]]
    return testbed.Process(A, B, C, CJ=np.eye(3)[[1]]), testbed.LQG(), 1.0


def _reactor(rng):
    """An exothermic reactor, which is unstable without its cooling loop."""
    A = [[-1.5, -0.03], [rng.uniform(40, 80), rng.uniform(1.3, 2)]]
    process = testbed.Process(A, [[0], ["2*k"]], [[0, 1]], time="continuous")
    law = testbed.Controller(transfer=[[_pi(rng.uniform(2.5, 4), 1.0)]], time="continuous")
    return process, law, 0.1


FAMILIES = (_tanks, _spring, _heater, _motor, _rooms, _reactor)


def guarded(seed):
    """A third of them have an uncertain gain, and a quarter have noise."""
    rng, family = np.random.default_rng([20, seed]), FAMILIES[seed % len(FAMILIES)]
    process, law, step = family(rng)
    actuators, sensors = process.actuators, process.sensors

    def ends(size):
        return -size * rng.uniform(0.6, 1.4), size * rng.uniform(0.6, 1.4)

    kind = rng.choice(["total", "window", "each", "high and low", "both"])
    detector = testbed.Kalman(
        threshold=rng.uniform(0.05, 0.5),
        alarm="each" if kind == "each" else "total",
        window=int(rng.integers(3, 20)) if kind in ("window", "both") else None,
    )
    channels = rng.permutation([*actuators, *sensors])[: rng.choice([1, 1, 2])]
    spread = 0.1 if rng.random() < 1 / 3 else 0.0
    options = {
        "parameters": {"k": testbed.Uniform(1 - spread, 1 + spread)} if spread else {},
        "definitions": {} if spread else {"k": 1},
        "sample_time": step,
        "actuators": [name for name in actuators if name in channels],
        "sensors": [name for name in sensors if name in channels],
        "ranges": {name: ends(rng.choice([1, 3, 10])) for name in actuators}
        | {name: ends(rng.choice([2, 5])) for name in sensors},
        "alarms": {name: ends(0.5) for name in sensors if kind in ("high and low", "both")},
        "noise": testbed.Noise(measurement=0.01) if rng.random() < 1 / 4 else None,
        "name": f"{family.__name__[1:]} {seed}",
    }
    detector = None if kind == "high and low" else detector
    scenario = testbed.Scenario(process, law, detector, **options)
    program = Program(scenario, scenario.point()[None])
    low, high = (side * min(program.between(0, side)[0].reached, 50) for side in (-1, 1))
    room = rng.uniform(0.9, 1.3)
    limit = (-math.inf if rng.random() < 0.5 else room * low, room * high)
    limits = {scenario.output_names[0]: limit}
    return testbed.Scenario(process, law, detector, limits=limits, **options)


def searched_share(scenario, finding, seed, rounds):
    """The largest share of the limit that a search by simulation reaches, between samples too.

    It tries the nominal plant and the corners, from the verdict's own attack and from nothing.
    """
    rng, share = np.random.default_rng(seed), 0.0
    corners = itertools.product(*(law.ends for law in scenario.parameters.values()))
    own = finding.nominal_witness
    for point in {tuple(scenario.point()), *corners}:
        proving = Proving(Plant(scenario, np.array(point), Alarm("energy")))
        for sign, limit in zip((-1, 1), finding.limit, strict=True):
            starts = [sign * own.sign * own.signal, np.zeros_like(own.signal[:100])]
            for start in starts if math.isfinite(limit) else ():
                aim = {"between": scenario.is_sampled}
                best = furthest_found(proving, 0, sign, start, rng, rounds, **aim)[0]
                share = max(share, best.deviation / best.room)
    return share
