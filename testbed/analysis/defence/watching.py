"""The risk that each set of watched residuals leaves, against the attacker's best channels."""

import itertools
import math
from collections.abc import Iterable, Mapping

from testbed.analysis.defence.selection import TIE, Items, Metric, Selection
from testbed.analysis.running.runner import Runner
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.scenario import Scenario


class Watching(Selection):
    """The items are the residuals. An attack is a set of ``attackers`` open channels.

    Attributes
    ----------
    found
        For each attack, its risk against each watched set that it has been tried on.
    replies
        For each watched set, the worst attack so far and its records.
    failed
        The watched sets on which the numerics failed. Their risk says nothing about other sets.
    """

    def __init__(
        self,
        scenario: Scenario,
        values: Array,
        metric: Metric,
        beta: float,
        runner: Runner,
        attackers: int,
    ) -> None:
        super().__init__(scenario, values, metric, beta, runner)
        self.channels = frozenset(range(len(scenario.channels)))
        self.attacks = list(
            map(frozenset, itertools.combinations(sorted(self.channels), attackers))
        )
        self.found: dict[Items, dict[Items, float]] = {attack: {} for attack in self.attacks}
        self.replies: dict[Items, tuple[Items, Array]] = {}
        self.failed: set[Items] = set()
        self.first_records = self.sampled(self.facing(frozenset(), self.attacks[0]))

    def _offered(self) -> Mapping[str, float]:
        return {name: self.scenario.watch_costs[name] for name in self.scenario.residual_names}

    def attack_names(self, attack: Items) -> tuple[str, ...]:
        return self.opening(attack).channels

    def facing(self, watched: Items, attack: Items) -> Scenario:
        return self.opening(attack).with_residuals(self.names(watched))

    def payoff(self, watched: Items, attack: Items) -> float:
        """The risk of one attack against one watched set."""
        found = self.found[attack]
        if watched not in found:
            scenario = self.facing(watched, attack)
            records = self.sampled(scenario)
            found[watched] = self.judged(scenario, records)
            if (records["outcome"] == Outcome.FAILED).any():
                self.failed.add(watched)
            worst = self.replies.get(watched)
            if worst is None or found[watched] > self.found[worst[0]][watched]:
                self.replies[watched] = attack, records
            self.runner.progress("attacks evaluated", sum(map(len, self.found.values())), None)
        return found[watched]

    def ceiling(self, watched: Items, attack: Items) -> float:
        """An attack does no more than it did against a part of the watched set."""
        known = self.found[attack].items()
        return min((risk for part, risk in known if part <= watched), default=math.inf)

    def worst_of(self, watched: Items, attacks: Iterable[Items], cutoff: float) -> float:
        """The largest risk of these attacks, or the first that reaches ``cutoff``."""
        worst = 0.0
        for attack in attacks:
            if self.ceiling(watched, attack) >= worst:
                worst = max(worst, self.payoff(watched, attack))
                if worst >= cutoff:
                    break
        return worst

    def _risk(self, chosen: Items) -> float:
        # Attacks that were best before go first, so that the ceilings rule out more of the rest.
        usual = {attack for attack, _ in self.replies.values()}
        order = sorted(self.attacks, key=lambda a: (a not in usual, -self.ceiling(chosen, a)))
        return self.worst_of(chosen, order, math.inf)

    def best_reply(self, watched: Items) -> Items:
        """The attack with the most risk. A tie goes to the earliest channels."""
        least = self.risk(watched) * (1 - TIE)
        able = (attack for attack in self.attacks if self.ceiling(watched, attack) >= least)
        return next((a for a in able if self.payoff(watched, a) >= least), self.attacks[0])

    @property
    def is_unstable(self) -> bool:
        """Whether the unstable plants alone make the risk infinite."""
        impacts = self.first_records["impact"].copy()
        impacts[self.first_records["outcome"] != Outcome.UNSTABLE] = 0.0
        return self.is_hopeless or self.measure(impacts) == math.inf

    def why_never_bounded(self) -> str | None:
        if self.is_unstable:
            return super().why_never_bounded()
        # If all channels at once cannot escape, no attack can, and one evaluation shows it.
        whole = self.facing(self.everything, self.channels)
        if self.judged(whole, self.sampled(whole)) < math.inf:
            return None
        if self.risk(self.everything) < math.inf:
            return None
        return "an attack escapes even when every residual is watched"
