"""Peaks under the energy alarm, beside the gains of the same loops."""

from functools import partial

import numpy as np

import testbed
from testbed.analysis.running.runner import evaluate
from tests.benchmarks.measuring import seconds
from tests.benchmarks.plants import scenarios, summary
from tests.support import plants

CASES = ("paper", "tank-nonminimum-phase", "power-network", "platoon", "vehicle")


def set_ups():
    yield from ((name, testbed.load(name)) for name in CASES)
    for plant in scenarios():
        for opened, scenario in plants.set_ups(plant):
            yield f"{plant.name} with {opened} open", scenario


def run():
    nominal, sampled = {}, {}
    for name, scenario in set_ups():
        try:
            gain = seconds(partial(testbed.gain, scenario), 3)
        except testbed.UnstableLoopError:
            continue
        nominal[name] = seconds(partial(testbed.reach, scenario, samples=0), 3) / gain
        samples = int(np.clip(1e6 / scenario.states**3, 8, 300))
        values = scenario.draw(samples, np.random.default_rng(0))
        gains = seconds(partial(evaluate, scenario, values, "rest", None), 2) + gain
        sampled[name] = seconds(partial(testbed.reach, scenario, samples=samples), 2) / gains
    summary("reach over a gain", nominal, 5)
    summary("reach with its VaR over the samples' gains", sampled, 5)
