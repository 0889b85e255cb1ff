"""The best set within a budget: by branch and bound, or by trying every set.

Choosing more never raises the risk. So only sets that leave no room in the budget need be tried,
and the items that a branch has left out bound the risk of every set in that branch. The search
branches on the items that the attacker's best reply depends on most, as leaving those out raises
the bound fastest.
"""

import heapq
import itertools
import math
import time
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from testbed.analysis.defence.selection import TIE, Items, Selection
from testbed.linear.arrays import Array

# A runner-up is looked for up to this multiple of the best risk. Beyond it, it is no rival.
RIVAL = 4.0
# A bound this close to the best risk cannot beat it. Bounds and risks are good to about 1e-8.
REACHED = TIE / 3
NOTHING: Items = frozenset()


class Bounds(Protocol):
    """Lower bounds on the risk of a branch. ``version`` goes up whenever they have improved."""

    version: int

    def lower(self, chosen: Items, left_out: Items, room: int, quick: bool) -> tuple[float, bool]:
        """A cheap bound for ``chosen`` and ``room`` more items, and whether it looks infinite."""

    def probe(self, left_out: Items, cutoff: float, is_set: bool) -> float:
        """A dearer bound, from some true impacts. It need not be raised past ``cutoff``."""

    def next_risks(self, chosen: Items) -> Array:
        """For each item, a cheap bound on the risk of ``chosen`` and that item alone."""

    def urgency(self, chosen: Items, left_out: Items, target: float) -> Array:
        """For each item, how much it is needed to bring the risk of ``chosen`` under ``target``."""

    def learn(self, chosen: Items, *, is_best: bool) -> None:
        """Improve the bounds from a set that has been evaluated."""


@dataclass(frozen=True)
class Choice:
    """The best set found, the next best if one was asked for, and a bound under the optimum."""

    chosen: Items
    runner_up: Items | None
    lower_bound: float
    optimal: bool


def _choice(problem: Selection, sets: list[Items], floor: float, finished: bool) -> Choice:
    best, *others = problem.ranked(sets)
    risk = problem.risk(best)
    optimal = finished or floor >= risk
    return Choice(best, others[0] if others else None, risk if optimal else floor, optimal)


class Exhaustive:
    """The paper's Algorithm 1: one risk estimate for each set."""

    def __init__(self, problem: Selection, deadline: float) -> None:
        self.problem, self.deadline = problem, deadline

    def best(self, budget: float, *, rival: bool = False, any_finite: bool = False) -> Choice:
        problem = self.problem
        tried: list[Items] = []
        for chosen in problem.affordable(budget):
            if problem.is_full(chosen, budget):
                if tried and time.monotonic() > self.deadline:
                    return _choice(problem, tried, 0.0, False)
                tried.append(chosen)
                if (problem.risk(chosen) < math.inf and any_finite) or problem.is_hopeless:
                    break
        return _choice(problem, tried, 0.0, True)


class _Node(NamedTuple):
    """A branch. With nothing ``undecided``, it is one set."""

    bound: float
    chosen: Items
    left_out: Items
    undecided: tuple[int, ...]
    #: Whether ``undecided`` is in order of urgency for what has been chosen.
    is_sorted: bool = False
    #: Whether the bound looks infinite, which only a probe can prove.
    is_blind: bool = False
    is_probed: bool = False
    version: int = -1


class BranchAndBound:
    """Best first, so that a set is evaluated only when no cheaper bound can rule it out."""

    def __init__(self, problem: Selection, bounds: Bounds, deadline: float) -> None:
        self.problem, self.bounds, self.deadline = problem, bounds, deadline
        self._steps = 0

    def best(self, budget: float, *, rival: bool = False, any_finite: bool = False) -> Choice:
        """With ``rival``, the runner-up too. With ``any_finite``, the first set that will do."""
        problem = self.problem
        self._budget, self._rival = budget, rival
        self._tried: dict[Items, float] = {}
        self._least = [math.inf, math.inf]
        self._evaluate(greedy := self._greedy())
        if greedy in (NOTHING, problem.everything):
            return _choice(problem, [greedy], 0.0, True)
        count = itertools.count()
        root = _Node(0.0, NOTHING, NOTHING, tuple(sorted(problem.everything)))
        heap = [(0.0, 0, node) for node in self._settled(root, is_new=True)]
        while heap and not problem.is_hopeless:
            if heap[0][0] >= self._cutoff * (1 - REACHED):
                break
            if any_finite and self._least[0] < math.inf:
                break
            if time.monotonic() > self.deadline:
                return _choice(problem, list(self._tried), heap[0][0], False)
            for node in self._advance(heapq.heappop(heap)[2]):
                heapq.heappush(heap, (node.bound, -next(count), node))
        if not any_finite and not problem.is_hopeless:
            self._break_ties([node for *_, node in heap])
        return _choice(problem, list(self._tried), 0.0, True)

    @property
    def _cutoff(self) -> float:
        first, second = self._least
        return min(second, RIVAL * first) if self._rival else first

    def _evaluate(self, chosen: Items) -> None:
        self._tried[chosen] = risk = self.problem.risk(chosen)
        self.bounds.learn(chosen, is_best=risk < self._least[0])
        self._least = sorted([*self._least, risk])[:2]

    def _greedy(self) -> Items:
        """A good first set: each step takes the item that lowers the bound most for its cost."""
        problem, chosen = self.problem, NOTHING
        while options := self._within(chosen, tuple(sorted(problem.everything - chosen))):
            if self._room(chosen, options) == len(options):
                return chosen.union(options)
            now = self.bounds.lower(chosen, problem.everything - chosen, 0, True)[0]
            levels = np.log(np.append(self.bounds.next_risks(chosen), now).clip(1e-300, 1e300))
            falls = ((levels[-1] - levels[:-1]) / problem.costs).round(6)
            chosen |= {max(self._by_urgency(chosen, NOTHING, options), key=falls.__getitem__)}
        return chosen

    def _within(self, chosen: Items, options: tuple[int, ...]) -> tuple[int, ...]:
        spare = self.problem.spare(chosen, self._budget)
        return tuple(index for index in options if self.problem.costs[index] <= spare)

    def _by_urgency(
        self, chosen: Items, left_out: Items, options: tuple[int, ...]
    ) -> tuple[int, ...]:
        urgency = self.bounds.urgency(chosen, left_out, self._cutoff) / self.problem.costs
        return tuple(sorted(options, key=lambda index: -urgency[index]))

    def _room(self, chosen: Items, options: tuple[int, ...]) -> int:
        """The most items that can still be added."""
        spare = self.problem.spare(chosen, self._budget)
        totals = itertools.accumulate(sorted(self.problem.costs[index] for index in options))
        return sum(total <= spare for total in totals)

    def _settled(self, node: _Node, *, is_new: bool) -> list[_Node]:
        """Decide what the budget forces, and bound the node. Drop a set that wastes budget."""
        problem, chosen = self.problem, node.chosen
        undecided = self._within(chosen, node.undecided)
        left_out = node.left_out.union(set(node.undecided).difference(undecided))
        if (room := self._room(chosen, undecided)) == len(undecided):
            chosen, undecided, room = chosen.union(undecided), (), 0
            if not problem.is_full(chosen, self._budget):
                return []
        if not is_new and room > 1 and left_out == node.left_out:
            return [node._replace(chosen=chosen, undecided=undecided)]
        bound, is_blind = self.bounds.lower(chosen, left_out, room, True)
        return [
            _Node(max(bound, node.bound), chosen, left_out, undecided, node.is_sorted, is_blind)
        ]

    def _advance(self, node: _Node) -> list[_Node]:
        """The next step on a node: a better bound, its two branches, or its evaluation."""
        self._steps += 1
        if self._steps % 100 == 0:
            self.problem.runner.progress(f"search steps ({self.problem.metric})", self._steps, None)
        chosen, left_out, undecided = node.chosen, node.left_out, node.undecided
        is_known = not undecided and chosen in self.problem.risks
        if not is_known and (not undecided or node.is_blind) and not node.is_probed:
            if node.version != self.bounds.version:
                bound = self.bounds.lower(chosen, left_out, self._room(chosen, undecided), False)[0]
            else:
                bound = self.bounds.probe(left_out, self._cutoff * (1 + TIE), not undecided)
                node = node._replace(is_probed=True)
            return [node._replace(bound=max(bound, node.bound), version=self.bounds.version)]
        if not undecided:
            if chosen not in self._tried:
                self._evaluate(chosen)
            return []
        if not node.is_sorted:
            undecided = self._by_urgency(chosen, left_out, undecided)
        item, rest = {undecided[0]}, undecided[1:]
        taken = node._replace(chosen=chosen | item, undecided=rest, is_sorted=False)
        passed = node._replace(left_out=left_out | item, undecided=rest, is_sorted=True)
        return self._settled(passed, is_new=True) + self._settled(taken, is_new=False)

    def _break_ties(self, nodes: list[_Node]) -> None:
        """Try the sets that may tie with the winner and would take precedence over it."""
        problem, limit = self.problem, self._least[0] * (1 + TIE)

        def earliest(node: _Node) -> tuple[bool, ...]:
            chosen, options = node.chosen, tuple(sorted(node.undecided))
            while options := self._within(chosen, options):
                chosen, options = chosen | {options[0]}, options[1:]
            return problem.precedence(chosen)

        count = itertools.count()
        heap = sorted((earliest(n), next(count), n) for n in nodes if n.bound <= limit < math.inf)
        while heap and time.monotonic() < self.deadline:
            key, _, node = heapq.heappop(heap)
            tied = (chosen for chosen, risk in self._tried.items() if risk <= limit)
            if key >= min(map(problem.precedence, tied)):
                return
            # Branching in the items' own order reaches the earliest set at once.
            node = node._replace(undecided=tuple(sorted(node.undecided)), is_sorted=True)
            for child in self._advance(node):
                if child.bound <= limit:
                    heapq.heappush(heap, (earliest(child), next(count), child))


Search = BranchAndBound | Exhaustive
