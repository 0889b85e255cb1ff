"""The best set within a budget: by branch and bound, or by the paper's Algorithm 1.

Opening a channel never lowers a sample's impact. So only sets that leave no room in the budget need
be tried, and the channels that a branch has left open bound the risk of everything below it.
"""

import heapq
import itertools
import math
import time
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from testbed.analysis.defence.bounds import Bounds
from testbed.analysis.defence.problem import TIE, Channels, Problem

# A runner-up is looked for up to this multiple of the best risk. Beyond it, it is no rival.
RIVAL = 4.0


@dataclass(frozen=True)
class Choice:
    """The best set found, the next best if one was asked for, and a bound under the optimum."""

    protected: Channels
    runner_up: Channels | None
    lower_bound: float
    optimal: bool


def _choice(problem: Problem, sets: list[Channels], floor: float, finished: bool) -> Choice:
    best, *others = problem.ranked(sets)
    risk = problem.risk(best)
    optimal = finished or floor >= risk
    return Choice(best, others[0] if others else None, risk if optimal else floor, optimal)


class Exhaustive:
    """Algorithm 1: one risk estimate for each set."""

    def __init__(self, problem: Problem, deadline: float) -> None:
        self.problem, self.deadline = problem, deadline

    def best(self, budget: float, *, rival: bool = False, any_finite: bool = False) -> Choice:
        problem = self.problem
        tried: list[Channels] = []
        for protected in problem.affordable(budget):
            if problem.is_full(protected, budget):
                if tried and time.monotonic() > self.deadline:
                    return _choice(problem, tried, 0.0, False)
                tried.append(protected)
                if problem.risk(protected) < math.inf and any_finite:
                    break
        return _choice(problem, tried, 0.0, True)


class _Effort(IntEnum):
    """How good a node's bound is."""

    QUICK = 0
    ALL_ANCHORS = 1
    PROBED = 2


@dataclass(frozen=True)
class _Node:
    """The first ``depth`` channels of the branching order are protected or open for good."""

    bound: float
    protected: Channels
    opened: Channels
    depth: int
    effort: _Effort = _Effort.QUICK
    blind: bool = False
    version: int = 0


class BranchAndBound:
    """Best first, so that a set is evaluated only when no cheaper bound can rule it out."""

    def __init__(self, problem: Problem, deadline: float) -> None:
        self.problem, self.deadline = problem, deadline
        self.bounds = Bounds(problem)
        self.order = self._greedy_order()
        self._lead = math.inf

    def _greedy_order(self) -> list[int]:
        """The channels in the order that a greedy defender would protect them."""
        problem, order = self.problem, []
        left = problem.everything
        while left and time.monotonic() < self.deadline:
            now = self._score(left)
            gains = {i: (now - self._score(left - {i})) / problem.costs[i] for i in sorted(left)}
            order.append(max(gains, key=gains.__getitem__))
            left -= {order[-1]}
        return order + sorted(left)

    def _score(self, opened: Channels) -> float:
        lows = self.bounds.impacts(opened, quick=True)[0]
        return float(np.log(lows[(lows > 0) & (lows < math.inf)]).sum())

    def _fill(self, protected: Channels, options: list[int], budget: float) -> Channels:
        for index in options:
            if self.problem.affords(protected | {index}, budget):
                protected |= {index}
        return protected

    def _evaluate(self, protected: Channels) -> float:
        risk = self.problem.risk(protected)
        records = self.problem.evaluate(protected)
        self.bounds.learn(np.arange(len(records)), records, lead=risk < self._lead)
        self._lead = min(self._lead, risk)
        return risk

    def _children(self, node: _Node, budget: float) -> list[_Node]:
        problem, index = self.problem, self.order[node.depth]
        children = []
        for protect in (True, False):
            protected, opened = node.protected, node.opened
            protected, opened = (
                (protected | {index}, opened) if protect else (protected, opened | {index})
            )
            if not problem.affords(protected, budget):
                continue
            depth, rest = node.depth + 1, frozenset(self.order[node.depth + 1 :])
            if problem.affords(protected | rest, budget):
                protected, depth = protected | rest, len(self.order)
            elif not any(problem.affords(protected | {i}, budget) for i in rest):
                opened, depth = opened | rest, len(self.order)
            if depth == len(self.order) and not problem.is_full(protected, budget):
                continue
            child = replace(node, protected=protected, opened=opened, depth=depth)
            if opened != node.opened:
                bound, blind = self.bounds.risk(opened, quick=True)
                child = _Node(max(bound, node.bound), protected, opened, depth, blind=blind)
            children.append(child)
        return children

    def _advance(self, node: _Node, budget: float, tried: dict[Channels, float]) -> list[_Node]:
        """The next step on a node: a better bound, its children, or its evaluation."""
        is_set = node.depth == len(self.order)
        known = is_set and node.protected in self.problem.records
        if not known and (is_set or node.blind) and node.effort < _Effort.PROBED:
            if node.version != self.bounds.version:
                bound, effort = self.bounds.risk(node.opened, quick=False)[0], _Effort.ALL_ANCHORS
            elif is_set and self.problem.tail == len(self.problem.values):
                bound, effort = node.bound, _Effort.PROBED  # A probe would be the whole work.
            else:
                bound, effort = self.bounds.probe(node.opened), _Effort.PROBED
            bound = max(bound, node.bound)
            return [replace(node, bound=bound, effort=effort, version=self.bounds.version)]
        if not is_set:
            return self._children(node, budget)
        if node.protected not in tried:
            tried[node.protected] = self._evaluate(node.protected)
        return []

    def best(self, budget: float, *, rival: bool = False, any_finite: bool = False) -> Choice:
        problem, nothing = self.problem, frozenset[int]()
        self._lead = math.inf
        greedy = self._fill(nothing, self.order, budget)
        tried = {greedy: self._evaluate(greedy)}
        if greedy in (nothing, problem.everything):
            return _choice(problem, [greedy], 0.0, True)
        count = itertools.count()
        root = _Node(self.bounds.risk(nothing, quick=True)[0], nothing, nothing, 0)
        heap = [(root.bound, -next(count), root)]
        while heap:
            first, second, *_ = [*heapq.nsmallest(2, tried.values()), math.inf]
            cutoff = min(second, RIVAL * first) if rival else first
            if heap[0][0] >= cutoff * (1 - TIE / 10) or (any_finite and first < math.inf):
                break
            if time.monotonic() > self.deadline:
                return _choice(problem, list(tried), heap[0][0], False)
            for node in self._advance(heapq.heappop(heap)[2], budget, tried):
                heapq.heappush(heap, (node.bound, -next(count), node))
        if not any_finite:
            self._break_ties([node for *_, node in heap], budget, tried)
        return _choice(problem, list(tried), 0.0, True)

    def _break_ties(self, nodes: list[_Node], budget: float, tried: dict[Channels, float]) -> None:
        """Try the sets that may tie with the winner and would take precedence over it."""
        problem, limit = self.problem, min(tried.values()) * (1 + TIE)

        def earliest(node: _Node) -> tuple[bool, ...]:
            options = sorted(self.order[node.depth :])
            return problem.precedence(self._fill(node.protected, options, budget))

        count = itertools.count()
        heap = sorted((earliest(n), next(count), n) for n in nodes if n.bound <= limit < math.inf)
        while heap and time.monotonic() < self.deadline:
            key, _, node = heapq.heappop(heap)
            if key >= min(problem.precedence(s) for s, risk in tried.items() if risk <= limit):
                return
            for child in self._advance(node, budget, tried):
                if child.bound <= limit:
                    heapq.heappush(heap, (earliest(child), next(count), child))
