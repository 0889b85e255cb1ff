"""The share of a limit that each set of protected channels leaves within an attack's reach."""

import math
from dataclasses import dataclass

import numpy as np

from testbed.analysis.defence.protection import Protecting
from testbed.analysis.defence.selection import Items
from testbed.analysis.running.runner import evaluate
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.scenario import Scenario
from testbed.safety import limit_shares


@dataclass(frozen=True)
class LargestShare:
    """A runner's work: records whose ``impact`` is the largest share of any output's limit."""

    energy: float | None

    def __call__(self, scenario: Scenario, values: Array) -> Array:
        records = evaluate(scenario.with_channels(), values, "rest", None)
        if (stable := records["outcome"] != Outcome.UNSTABLE).any():
            shares = limit_shares(scenario, values[stable], self.energy).max(axis=1)
            records["impact"][stable] = shares
            records["outcome"][stable] = np.where(
                shares < math.inf, Outcome.BOUNDED, Outcome.UNBOUNDED
            )
        return records


class ShareBounds:
    """Bounds from the shares found so far, as an attack on some channels is one on any more.

    There is no cheap formula, so each branch is probed on the plants that were worst unprotected.
    """

    version = 0

    def __init__(self, problem: Protecting) -> None:
        self.problem = problem
        unprotected = problem.evaluate(frozenset())["impact"]
        self._worst = np.sort(np.argsort(-unprotected, kind="stable")[: problem.tail])
        #: For each set of open channels that has been tried, a lower bound on each plant's share.
        self._known: dict[Items, Array] = {frozenset(): np.zeros(len(unprotected))}
        alone = [self.probe(frozenset([index]), math.inf, False) for index in problem.everything]
        self._alone = np.array(alone)

    def learn(self, chosen: Items, *, is_best: bool) -> None:
        self._known[self.problem.everything - chosen] = self.problem.evaluate(chosen)["impact"]

    def _bound(self, opened: Items) -> float:
        parts = [shares for part, shares in self._known.items() if part <= opened]
        return float(self.problem.measure(np.max(parts, axis=0)))

    def lower(self, chosen: Items, left_out: Items, room: int, quick: bool) -> tuple[float, bool]:
        return self._bound(left_out), left_out not in self._known

    def probe(self, left_out: Items, cutoff: float, is_set: bool) -> float:
        problem = self.problem
        if len(self._worst) == len(problem.values):
            self.learn(problem.everything - left_out, is_best=False)
        elif left_out not in self._known:
            records = problem.runner.run(problem.opening(left_out), problem.values[self._worst])
            self._known[left_out] = np.zeros(len(problem.values))
            self._known[left_out][self._worst] = records["impact"]
        return self._bound(left_out)

    def next_risks(self, chosen: Items) -> Array:
        opened = self.problem.everything - chosen
        return np.array([self._bound(opened - {index}) for index in range(len(self._alone))])

    def urgency(self, chosen: Items, left_out: Items, target: float) -> Array:
        return self._alone
