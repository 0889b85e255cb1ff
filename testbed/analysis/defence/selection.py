"""A choice of items within a budget, where choosing more never raises the risk.

The items are channels to protect, or residuals to watch. Every set is judged on the same draws.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from testbed.analysis.risk import Worst, worst_by
from testbed.analysis.running import statistics
from testbed.analysis.running.runner import Runner
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.scenario import Scenario
from testbed.result import channel_list

Metric = Literal["var", "cvar", "nominal"]
Harm = Literal["impact", "peak"]
#: What is minimised, by the harm and the metric.
RISK_NAMES = {
    "impact": {"var": "VaR", "cvar": "CVaR", "nominal": "nominal impact"},
    "peak": {
        "var": "VaR of the limit's share",
        "cvar": "CVaR of the limit's share",
        "nominal": "nominal share of the limit",
    },
}
#: Positions in a list of names.
Items = frozenset[int]

# Risks this close are a tie, which goes to the set with the earliest items.
TIE = 1e-7
# Sums of decimal costs may pass the budget by rounding.
COST_SLACK = 1e-12


def protecting(scenario: Scenario, names: Collection[str]) -> Scenario:
    """The scenario with these of its open channels closed."""
    left = [name for name in scenario.channels if name not in names]
    actuators = [name for name in left if name in scenario.actuator_names]
    return scenario.with_channels(actuators, left[len(actuators) :])


class Selection(ABC):
    """What the search needs to know of a problem.

    Attributes
    ----------
    risks
        The risk of each set that has been evaluated in full.
    unbounded_plants
        For the CVaR: the plants between the samples that were found to have no finite impact.
    """

    def __init__(
        self, scenario: Scenario, values: Array, metric: Metric, beta: float, runner: Runner
    ) -> None:
        self.scenario, self.values, self.metric = scenario, values, metric
        self.beta, self.runner = beta, runner
        self.items, self.costs = tuple(self._offered()), list(self._offered().values())
        self.everything = frozenset(range(len(self.items)))
        #: Both metrics depend on this many of the largest impacts, and on no others.
        self.tail = len(values) - statistics.var_rank(len(values), beta) + 1
        self.is_sampled = metric != "nominal" and bool(scenario.parameters)
        self.risks: dict[Items, float] = {}
        self.unbounded_plants: list[Worst] = []
        #: How many impacts so far were undecided or failed.
        self.doubtful = 0

    @abstractmethod
    def _offered(self) -> Mapping[str, float]:
        """The items' names and costs."""

    @abstractmethod
    def _risk(self, chosen: Items) -> float: ...

    def why_never_bounded(self) -> str | None:
        """Why the risk is infinite even with every item chosen, if it is."""
        if self.risk(self.everything) < math.inf:
            return None
        if self.is_hopeless:
            return "a plant within the parameters' range is unstable unattacked"
        return "too many of the sampled plants are unstable unattacked"

    def risk(self, chosen: Items) -> float:
        if chosen not in self.risks:
            self.risks[chosen] = self._risk(chosen)
            self.runner.progress(f"sets evaluated ({self.metric})", len(self.risks), None)
        return math.inf if self.is_hopeless else self.risks[chosen]

    @property
    def is_hopeless(self) -> bool:
        """Whether an unstable plant makes the CVaR infinite, whatever is chosen."""
        return any(plant.outcome == Outcome.UNSTABLE for plant in self.unbounded_plants)

    @property
    def at(self) -> dict[str, float] | None:
        """The plant that stands for the nominal one, if the metric is on that one alone."""
        return None if self.is_sampled else self.scenario.named(self.values[0])

    def label(self, items: Items) -> str:
        return channel_list(self.names(items))

    def names(self, items: Items) -> tuple[str, ...]:
        return tuple(self.items[index] for index in sorted(items))

    def cost(self, items: Items) -> float:
        return math.fsum(self.costs[index] for index in items)

    def spare(self, chosen: Items, budget: float) -> float:
        """The most that another item may cost."""
        return budget * (1 + COST_SLACK) - self.cost(chosen)

    def is_full(self, chosen: Items, budget: float) -> bool:
        """Whether the budget has no room for another item."""
        spare = self.spare(chosen, budget)
        return all(self.costs[index] > spare for index in self.everything - chosen)

    def affordable(self, budget: float, chosen: Items = frozenset()) -> Iterator[Items]:
        """Every set within the budget."""
        yield chosen
        spare = self.spare(chosen, budget)
        for index in range(max(chosen, default=-1) + 1, len(self.costs)):
            if self.costs[index] <= spare:
                yield from self.affordable(budget, chosen | {index})

    def precedence(self, chosen: Items) -> tuple[bool, ...]:
        """A key that sorts first the set that wins a tie."""
        return tuple(index not in chosen for index in range(len(self.costs)))

    def ranked(self, sets: list[Items]) -> list[Items]:
        """The sets from best to worst, with a tie for the first place broken."""
        ordered = sorted(sets, key=lambda s: (self.risk(s), self.precedence(s)))
        limit = self.risk(ordered[0]) * (1 + TIE)
        winner = min((s for s in ordered if self.risk(s) <= limit), key=self.precedence)
        return [winner, *(s for s in ordered if s != winner)]

    def opening(self, channels: Items) -> Scenario:
        """The scenario with only these of its open channels left open."""
        closed = [name for i, name in enumerate(self.scenario.channels) if i not in channels]
        return protecting(self.scenario, set(closed))

    def measure(self, impacts: Array) -> Array:
        """The metric of the samples, along the last axis."""
        if self.metric == "cvar":
            return statistics.conditional_value_at_risk(impacts, self.beta)
        return statistics.value_at_risk(impacts, self.beta)

    def measure_tail(self, impacts: Array) -> Array:
        """The same from ``tail`` impacts, with those of all other samples taken as zero."""
        least = impacts.min(axis=-1)
        if self.metric != "cvar":
            return least
        excess = impacts - np.where(np.isinf(least), 0.0, least)[..., None]
        return least + excess.sum(axis=-1) / (self.beta * len(self.values))

    def sampled(self, scenario: Scenario) -> Array:
        """The records of a variant of the scenario on all the draws."""
        task = "sampling" if len(self.values) > 1 else None
        records = self.runner.run(scenario, self.values, task)
        self.doubtful += int((records["outcome"] >= Outcome.UNDECIDED).sum())
        return records

    def judged(self, scenario: Scenario, records: Array) -> float:
        """The metric. As in ``risk``, an unbounded plant between the samples leaves no CVaR."""
        risk = float(self.measure(records["impact"]))
        if self.metric != "cvar" or risk == math.inf:
            return risk
        if self.meets_unbounded_plant(scenario):
            return math.inf
        sampled = records["impact"], records["outcome"]
        worst = worst_by(
            partial(self._harms, scenario), scenario, self.values, sampled, self.runner.progress
        )
        if worst.impact < math.inf:
            return risk
        self.unbounded_plants.append(worst)
        return math.inf

    def meets_unbounded_plant(self, scenario: Scenario) -> bool:
        """Whether a plant that was unbounded for another set is so for this one too."""
        points = [plant.point for plant in self.unbounded_plants if plant.is_reached]
        if not points:
            return False
        harms, outcomes = self._harms(scenario, np.array(points))
        return bool(((harms == math.inf) & (outcomes != Outcome.FAILED)).any())

    def _harms(self, scenario: Scenario, points: Array) -> tuple[Array, Array]:
        """The harm and the outcome on a few plants, with no workers and no checkpoint."""
        records = replace(self.runner, submit=None, checkpoint=None).run(scenario, points)
        return records["impact"], records["outcome"]
