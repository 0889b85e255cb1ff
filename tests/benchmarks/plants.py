"""Physical plants under LQG control. ``PLANTS=FOLDER`` takes them from .npz files instead.

Each file holds ``A``, ``B``, ``C``, ``D`` and ``dt``, which is 0 for continuous time.
"""

import os
import statistics
from functools import cache, partial
from pathlib import Path

import numpy as np

import testbed
import verification
from testbed.analysis.running.runner import Runner, chunk_size
from testbed.linear.solvers.batch import Outcome
from tests.benchmarks.measuring import at_most, seconds
from tests.support import plants
from tests.support.models import generic

VERIFIED_STATES = 100


def scenarios():
    if not (folder := os.environ.get("PLANTS")):
        yield from (kind(np.random.default_rng(0)) for kind in plants.KINDS)
        return
    for path in sorted(Path(folder).glob("*.npz")):
        file = np.load(path)
        rates = np.abs(np.linalg.eigvals(file["A"]))
        step = None if file["dt"] else 0.5 / np.median(rates[rates > 0])
        yield plants.under_lqg(path.stem, *(file[key] for key in "ABCD"), sample_time=step)


def sample_time(scenario):
    """One more sample's seconds, without the work that a run does once. None if it is unstable."""
    values = scenario.draw(chunk_size(scenario, 600), np.random.default_rng(0))
    work = partial(Runner().run, scenario, values)
    if (work()["outcome"] == Outcome.UNSTABLE).mean() > 0.5:
        return None
    return min(seconds(work, 1) for _ in range(2)) / len(values)


@cache
def random_sample_time(*shape):
    loop = generic(0, *shape).matrices._asdict()
    loop["A"] = {"terms": {"k": loop["A"]}}
    uncertain = {"k": testbed.Uniform(0.9, 1.1)}
    return sample_time(testbed.Scenario.from_loop(loop, parameters=uncertain))


def summary(label, ratios, target):
    worst = max(ratios, key=ratios.get)
    at_most(f"{label}, median of {len(ratios)}", statistics.median(ratios.values()), "×", target)
    at_most(f"  the worst, {worst}", ratios[worst], "×", target)


def run():
    sampled, verified = {}, {}
    paper = seconds(partial(verification.verify, testbed.load("paper")), 2)
    for plant in scenarios():
        for opened, scenario in plants.set_ups(plant):
            _, B, Cp, _, Cr, _ = testbed.closed_loop(scenario).matrices
            # With fewer residuals than channels, a random loop would have no gain to search for.
            peer = random_sample_time(*B.shape, len(Cp), max(len(Cr), B.shape[1]))
            if (ours := sample_time(scenario)) is None:
                print(f"{plant.name} is left out, as most of its samples are unstable")
                break
            sampled[f"{plant.name} with {opened} open"] = ours / peer
        else:
            if plant.states <= VERIFIED_STATES:
                verified[plant.name] = seconds(partial(verification.verify, plant), 1) / paper
    summary("a sample of risk over a random loop's", sampled, 8)
    summary(f"verify over verify paper ({paper:.1f} s)", verified, 5)
