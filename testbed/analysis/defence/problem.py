"""The risk of each set of protected channels, on the same draws."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from testbed.analysis.risk import Runner, statistics
from testbed.model.arrays import Array
from testbed.model.scenario import Scenario
from testbed.summary import channel_list

Metric = Literal["var", "cvar", "nominal"]
#: Positions in the scenario's open channels.
Channels = frozenset[int]

# Risks this close are a tie, which goes to the set that protects the earliest channels.
TIE = 1e-7
# Sums of decimal costs may pass the budget by rounding.
COST_SLACK = 1e-12


@dataclass(eq=False)
class Problem:
    scenario: Scenario
    values: Array
    metric: Metric
    beta: float
    runner: Runner
    records: dict[Channels, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.costs = [self.scenario.costs[name] for name in self.scenario.channels]
        self.everything = frozenset(range(len(self.costs)))
        count = len(self.values)
        #: Both metrics depend on this many of the largest impacts, and on no others.
        self.tail = count - statistics.var_rank(count, self.beta) + 1

    def label(self, channels: Channels) -> str:
        return channel_list(self.names(channels))

    def names(self, channels: Channels) -> tuple[str, ...]:
        return tuple(self.scenario.channels[index] for index in sorted(channels))

    def cost(self, channels: Channels) -> float:
        return math.fsum(self.costs[index] for index in channels)

    def affords(self, channels: Channels, budget: float) -> bool:
        return self.cost(channels) <= budget * (1 + COST_SLACK)

    def is_full(self, protected: Channels, budget: float) -> bool:
        """Whether the budget has no room for another channel."""
        return not any(self.affords(protected | {i}, budget) for i in self.everything - protected)

    def affordable(self, budget: float, chosen: Channels = frozenset()) -> Iterator[Channels]:
        """Every set within the budget."""
        yield chosen
        for index in range(max(chosen, default=-1) + 1, len(self.costs)):
            if self.affords(chosen | {index}, budget):
                yield from self.affordable(budget, chosen | {index})

    def precedence(self, protected: Channels) -> tuple[bool, ...]:
        """Sorts first the set that wins a tie."""
        return tuple(index not in protected for index in range(len(self.costs)))

    def leaving(self, protected: Channels) -> Scenario:
        """The scenario with these channels closed."""
        left = self.names(self.everything - protected)
        actuators = [name for name in left if name in self.scenario.actuator_names]
        return self.scenario.with_channels(actuators, left[len(actuators) :])

    def measure(self, impacts: Array) -> Array:
        """The metric along the last axis."""
        if self.metric == "cvar":
            return statistics.conditional_value_at_risk(impacts, self.beta)
        return statistics.value_at_risk(impacts, self.beta)

    def evaluate(self, protected: Channels) -> Array:
        if protected not in self.records:
            self.records[protected] = self.runner.run(self.leaving(protected), self.values)
            self.runner.progress(f"sets evaluated ({self.metric})", len(self.records), None)
        return self.records[protected]

    def risk(self, protected: Channels) -> float:
        return float(self.measure(self.evaluate(protected)["impact"]))

    def ranked(self, sets: list[Channels]) -> list[Channels]:
        """The sets from best to worst, with a tie for the first place broken."""
        ordered = sorted(sets, key=lambda s: (self.risk(s), self.precedence(s)))
        limit = self.risk(ordered[0]) * (1 + TIE)
        winner = min((s for s in ordered if self.risk(s) <= limit), key=self.precedence)
        return [winner, *(s for s in ordered if s != winner)]
