"""Cheap lower bounds on the risk that a watched set leaves.

A sinusoid on one channel is heard by each residual at a loudness that does not depend on which
others are watched. So a table of such sinusoids bounds every watched set with a few array sums.
Several attackers can also steer around the watched residuals, which needs a small eigenproblem.
"""

import math

import numpy as np

from testbed.analysis.defence.selection import Items
from testbed.analysis.defence.sinusoids import Responses, Sinusoids
from testbed.analysis.defence.watching import Watching
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome

# The table starts with as many frequencies as fit this many entries, within these limits.
TABLE_ENTRIES, FEWEST_FREQUENCIES, MOST_FREQUENCIES = 150_000, 3, 64
# The most peaks that are kept for attacks on several channels, and those that a quick bound uses.
MOST_ANCHORS, QUICK_ANCHORS = 16, 4
# The rounds spent on balancing several limits, for a quick bound and for a careful one.
QUICK_ROUNDS, CAREFUL_ROUNDS = 2, 25
# A bound this many times above that with every residual watched is probably infinite.
HUGE = 1e5


class WatchingBounds:
    """The table has a row for each sinusoid, with an entry for each of ``tail`` samples.

    Attributes
    ----------
    heard
        Shaped (residual, row, sample): the share of the threshold used by one unit of harm.
    spent
        Shaped (row, sample): the same share of the energy limit, or nearly 0 if there is none.
    """

    def __init__(self, problem: Watching) -> None:
        self.problem, self.version = problem, 0
        self.sinusoids = Sinusoids(problem.scenario, problem.values, problem.runner.energy)
        self.is_each = problem.scenario.alarm == "each"
        self.heard = np.zeros((len(problem.items), 0, problem.tail))
        self.spent, self.channels = np.zeros((0, problem.tail)), np.zeros(0, int)
        self.samples = np.zeros((0, problem.tail), int)
        self.anchors: list[tuple[Items, Array, Responses]] = []
        #: Watched sets from which some attack is known to escape.
        self.deaf: list[Items] = []
        self._next: dict[Items, Array] = {}
        self.unstable = problem.first_records["outcome"] == Outcome.UNSTABLE
        samples = np.argsort(~self.unstable, kind="stable")[: problem.tail]
        count = TABLE_ENTRIES // (len(problem.channels) * len(problem.items) * problem.tail)
        for frequency in self.sinusoids.grid(min(max(count, FEWEST_FREQUENCIES), MOST_FREQUENCIES)):
            at = self.sinusoids.responses(samples, np.full(len(samples), frequency))
            self._add_rows(samples, at, sorted(problem.channels))
        self.huge = HUGE * self._row_risks(self._load(problem.everything)).max()

    def _add_rows(self, samples: Array, at: Responses, channels: list[int]) -> None:
        harm = np.maximum(at.harm.real[:, channels, channels].T, 1e-150)
        heard = (np.abs(at.rows) ** 2 + at.floor)[..., channels].transpose(1, 2, 0) / harm
        spent = np.maximum(1 / (self.sinusoids.energy or math.inf) / harm, 1e-150)
        spent[harm == 1e-150] = 1e150
        heard[..., self.unstable[samples]], spent[:, self.unstable[samples]] = 0.0, 1e-150
        self.heard = np.concatenate([self.heard, heard], axis=1)
        self.spent, self.channels = (
            np.vstack([self.spent, spent]),
            np.append(self.channels, channels),
        )
        self.samples = np.vstack([self.samples, np.tile(samples, (len(channels), 1))])

    def _remember(self, attack: Items, samples: Array, records: Array) -> None:
        """Keep the peaks of the worst of these samples."""
        worst = np.argsort(-records["impact"], kind="stable")[: self.problem.tail]
        at = self.sinusoids.responses(samples[worst], records["frequency"][worst])
        if len(attack) == 1:
            self._add_rows(samples[worst], at, list(attack))
        else:
            anchor = attack, samples[worst], at.through(np.array(sorted(attack)))
            self.anchors = [anchor, *self.anchors[: MOST_ANCHORS - 1]]
        self._next.clear()
        self.version += 1

    def learn(self, chosen: Items, *, is_best: bool = False) -> None:
        attack, records = self.problem.replies[chosen]
        self._remember(attack, np.arange(len(records)), records)
        if self.problem.payoff(chosen, attack) == math.inf and chosen not in self.problem.failed:
            self.deaf.append(chosen)
            self._widen(chosen, attack)

    def _widen(self, watched: Items, attack: Items) -> None:
        """Try an escaping attack against all the residuals that the table says would miss it."""
        rows = np.flatnonzero(np.isin(self.channels, list(attack)))
        row = rows[self._row_risks(self._load(watched))[rows].argmax()]
        alone = self.problem.measure_tail(1 / np.maximum(self.heard[:, row], self.spent[row]))
        deaf = watched.union(np.flatnonzero(alone > self.huge).tolist())
        if self.problem.payoff(deaf, attack) == math.inf and deaf not in self.problem.failed:
            self.deaf.append(deaf)

    def _load(self, watched: Items) -> Array:
        heard = self.heard[sorted(watched)]
        return heard.max(axis=0, initial=0.0) if self.is_each else heard.sum(axis=0)

    def _row_risks(self, load: Array) -> Array:
        return self.problem.measure_tail(1 / np.maximum(load, self.spent))

    def _anchor_risks(self, watched: Items, *, quick: bool) -> tuple[Array, bool]:
        anchors = self.anchors[: QUICK_ANCHORS if quick else None]
        if not anchors:
            return np.zeros(0), False
        at = Responses(*map(np.concatenate, zip(*(at for *_, at in anchors), strict=True)))
        rounds = QUICK_ROUNDS if quick else CAREFUL_ROUNDS
        found = self.sinusoids.spectrum(at.watching(np.array(sorted(watched), int)), rounds)
        lows = found.best.reshape(len(anchors), -1)
        lows[self.unstable[np.array([samples for _, samples, _ in anchors])]] = math.inf
        is_blind = self.sinusoids.energy is None and bool(found.is_blind.any())
        return self.problem.measure_tail(lows), is_blind

    def lower(self, chosen: Items, left_out: Items, room: int, quick: bool) -> tuple[float, bool]:
        allowed = self.problem.everything - left_out
        if any(allowed <= deaf for deaf in self.deaf):
            return math.inf, True
        undecided = sorted(allowed - chosen)
        if room == 1:
            bound = self.next_risks(chosen)[undecided].min()
        else:
            load = self._load(allowed)
            if room and not self.is_each:
                loudest = self.heard[undecided].max(axis=0)
                load = np.minimum(load, self._load(chosen) + room * loudest)
            bound = self._row_risks(load).max()
        risks, is_blind = self._anchor_risks(allowed, quick=quick)
        return float(risks.max(initial=bound)), is_blind

    def next_risks(self, chosen: Items) -> Array:
        if chosen not in self._next:
            load = self._load(chosen)
            loads = np.maximum(load, self.heard) if self.is_each else load + self.heard
            risks = self._row_risks(loads).max(axis=1)
            for deaf in self.deaf:
                risks[list(deaf) if chosen <= deaf else []] = math.inf
            self._next[chosen] = risks
        return self._next[chosen]

    def urgency(self, chosen: Items, left_out: Items, target: float) -> Array:
        """How loudly each residual hears the sinusoid that must be heard and is hardest to hear."""
        now = self._row_risks(self._load(chosen))
        at_best = self._row_risks(self._load(self.problem.everything - left_out))
        unheard = now >= min(target, self.huge, now.max())
        return self.heard[:, np.where(unheard, at_best, -1.0).argmax()].mean(axis=1)

    def _by_promise(self, watched: Items) -> tuple[list[Items], Array]:
        """The attacks, the likeliest best reply first, and the samples where that one does most."""
        rows, own = self._row_risks(self._load(watched)), np.zeros(len(self.problem.channels))
        np.maximum.at(own, self.channels, rows)
        promise = {attack: own[list(attack)].sum() for attack in self.problem.attacks}
        samples, best = self.samples[rows.argmax()], rows.max()
        risks = self._anchor_risks(watched, quick=False)[0]
        for (attack, anchored, _), risk in zip(self.anchors, risks, strict=True):
            promise[attack] = max(promise[attack], risk)
            samples, best = (anchored, risk) if risk > best else (samples, best)
        return sorted(promise, key=lambda attack: -promise[attack]), np.sort(samples)

    def probe(self, left_out: Items, cutoff: float, is_set: bool) -> float:
        problem, watched = self.problem, self.problem.everything - left_out
        attacks, samples = self._by_promise(watched)
        if len(samples) < len(problem.values):
            scenario = problem.facing(watched, attacks[0])
            records = problem.runner.run(scenario, problem.values[samples])
            self._remember(attacks[0], samples, records)
            known = np.where(records["outcome"] == Outcome.FAILED, 0.0, records["impact"])
            if (bound := float(problem.measure_tail(known))) >= cutoff or not is_set:
                return bound
        bound = problem.worst_of(watched, attacks if is_set else attacks[:1], cutoff)
        self.learn(watched)
        return bound if is_set or watched not in problem.failed else 0.0
