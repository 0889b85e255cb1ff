"""The risk that each set of protected channels leaves, and cheap bounds under it."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from testbed.analysis.defence.selection import Items, Selection
from testbed.analysis.defence.sinusoids import Responses, Sinusoids
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.scenario import Scenario

# The most sets of peaks that are kept, and the memory that they may take.
MOST_ANCHORS = 10
ANCHOR_BYTES = 200e6
# The most sets whose next step is remembered.
MOST_OUTLOOKS = 20_000
# The rounds spent on balancing several limits, for a quick bound and for a careful one.
QUICK_ROUNDS, CAREFUL_ROUNDS = 3, 25


class Protecting(Selection):
    """The items are the open channels, and choosing one closes it."""

    def _offered(self) -> Mapping[str, float]:
        return {name: self.scenario.costs[name] for name in self.scenario.channels}

    @cached_property
    def _records(self) -> dict[Items, Array]:
        return {}

    def leaving(self, protected: Items) -> Scenario:
        """The scenario with these channels closed."""
        return self.opening(self.everything - protected)

    def evaluate(self, protected: Items) -> Array:
        if protected not in self._records:
            self._records[protected] = self.sampled(self.leaving(protected))
        return self._records[protected]

    def _risk(self, chosen: Items) -> float:
        return self.judged(self.leaving(chosen), self.evaluate(chosen))


class ProtectionBounds:
    """Bounds from sinusoids at the peaks met so far, on the samples that mattered there.

    One such set of peaks is an anchor. It holds the responses of all channels, so any subset of
    them needs only a small eigenproblem.
    """

    def __init__(self, problem: Protecting) -> None:
        self.problem, self.version = problem, 0
        self.sinusoids = Sinusoids(problem.scenario, problem.values, problem.runner.energy)
        self.anchors: list[tuple[Array, Responses]] = []
        records = problem.evaluate(frozenset())
        self._known = np.where(records["outcome"] == Outcome.UNSTABLE, math.inf, 0.0)
        self._outlooks: dict[Items, tuple[Array, Array]] = {}
        self.learn(frozenset(), is_best=True)

    def learn(self, chosen: Items, *, is_best: bool) -> None:
        records = self.problem.evaluate(chosen)
        self._anchor(np.arange(len(records)), records, first=is_best)

    def _anchor(self, samples: Array, records: Array, *, first: bool) -> None:
        """Keep the peaks of the worst of these samples. Quick bounds use the first anchor alone."""
        stable = records["outcome"] != Outcome.UNSTABLE
        worst = np.argsort(-records["impact"][stable], kind="stable")[: self.problem.tail]
        samples, frequencies = samples[stable][worst], records["frequency"][stable][worst]
        if not samples.size or not self.problem.items:
            return
        responses = self.sinusoids.responses(samples, frequencies)
        self.anchors.insert(0 if first else 1, (samples, responses))
        room = int(ANCHOR_BYTES / sum(array.nbytes for array in responses))
        del self.anchors[max(1, min(MOST_ANCHORS, room)) :]
        self.version += 1
        if first:
            self._outlooks.clear()

    def _impacts(self, opened: Items, *, quick: bool) -> tuple[Array, bool]:
        """A lower bound for each sample, and whether the residual looks blind somewhere."""
        lows, is_blind = self._known.copy(), False
        channels, rounds = np.array(sorted(opened), int), QUICK_ROUNDS if quick else CAREFUL_ROUNDS
        for samples, responses in self.anchors[: 1 if quick else None] if opened else ():
            found = self.sinusoids.spectrum(responses.through(channels), rounds)
            lows[samples] = np.maximum(lows[samples], found.best)
            is_blind = is_blind or bool(found.is_blind.any())
        return lows, is_blind

    def lower(self, chosen: Items, left_out: Items, room: int, quick: bool) -> tuple[float, bool]:
        if room == 1 and quick:
            undecided = list(self.problem.everything - chosen - left_out)
            return float(self.next_risks(chosen)[undecided].min()), False
        lows, is_blind = self._impacts(left_out, quick=quick)
        return float(self.problem.measure(lows)), is_blind

    def next_risks(self, chosen: Items) -> Array:
        return self._outlook(chosen)[1]

    def urgency(self, chosen: Items, left_out: Items, target: float) -> Array:
        return self._outlook(chosen)[0]

    def _outlook(self, chosen: Items) -> tuple[Array, Array]:
        """For each channel: how much the worst sinusoids rely on it, and a bound without it."""
        if chosen in self._outlooks:
            return self._outlooks[chosen]
        count = len(self.problem.items)
        shares, lows = np.zeros(count), np.tile(self._known, (count, 1))
        channels = np.array(sorted(self.problem.everything - chosen), int)
        for samples, responses in self.anchors[: len(channels) > 1]:
            at = responses.through(channels)
            found = self.sinusoids.spectrum(at, QUICK_ROUNDS)
            harms = np.abs(np.diagonal(at.harm, axis1=1, axis2=2))
            sizes = harms / (np.abs(found.levels[:, -1:]) + 1e-100) + (np.abs(at.rows) ** 2).sum(1)
            used = np.abs(found.directions[..., -1]) ** 2 * sizes
            shares[channels] = (used / (used.sum(axis=1, keepdims=True) + 1e-250)).sum(axis=0)
            lows[channels[:, None], samples] = self.sinusoids.without_each(at, found).T
        if len(self._outlooks) >= MOST_OUTLOOKS:
            self._outlooks.clear()
        self._outlooks[chosen] = shares, self.problem.measure(lows)
        return self._outlooks[chosen]

    def probe(self, left_out: Items, cutoff: float, is_set: bool) -> float:
        """The true impacts of the samples that look worst, which is about a tenth of the work."""
        problem, scenario = self.problem, self.problem.opening(left_out)
        if problem.meets_unbounded_plant(scenario):
            return math.inf
        if is_set and problem.tail == len(problem.values):
            return 0.0  # It would be the whole work.
        lows = self._impacts(left_out, quick=False)[0]
        samples = np.sort(np.argsort(-lows, kind="stable")[: problem.tail])
        records = problem.runner.run(scenario, problem.values[samples])
        known = records["outcome"] != Outcome.FAILED
        lows[samples[known]] = records["impact"][known]
        self._anchor(samples, records, first=False)
        return float(problem.measure(lows))
