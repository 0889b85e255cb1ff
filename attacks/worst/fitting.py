"""Choose a design's horizon and size by simulation."""

import math
from dataclasses import dataclass, replace

from attacks.rounding import rounding_share
from attacks.witness import Bench, Trial
from attacks.worst.designs import Design
from testbed.linear.arrays import Array
from testbed.model.sizes import MAX_STEPS
from testbed.progress import Progress, silent
from testbed.simulation.simulator import Simulator

# Steps × states² of one simulation: a minute or two. It lowers the limit past 316 states.
MOST_WORK = 1e12
# A simulation of more work than this takes about a second, and is reported as progress.
NOTICED_WORK = 3e8
# An attack that needs more steps than the limit is cut to this many, as it falls short anyway.
BEST_EFFORT = 1_000_000
# An unbounded attack has this much to spare on both sides, as its residual is near rounding.
SPARE = 1.02
# A search may stall only this many times past both its estimate and the loop's settling time.
PATIENCE = 10
# Making a signal rounds it several times, and the loop's matrices are rounded too. Together they
# may cost this many times the energy of the roundings that ``rounding_share`` measures.
ROUNDINGS = 100
# A family of signals that cannot reach the goal is fitted to this share of what it can reach.
NEXT_BEST = 0.999


def horizon_limit(states: int, work: float = MOST_WORK) -> int:
    return max(1000, min(MAX_STEPS, int(work / max(1, states) ** 2)))


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits a design to an impact of ``goal``, under the ``bound`` that theory gives.

    On a simulator of many plants, the harm is their mean and the residual is their largest.
    """

    design: Design
    simulator: Simulator
    point: Array
    bound: float
    goal: float
    energy: float | None
    limit: int
    effort: int = BEST_EFFORT
    is_step_given: bool = False
    progress: Progress = silent

    @property
    def bench(self) -> Bench:
        return Bench(self.simulator, self.point, self.design.tail, self.energy)

    @property
    def margin(self) -> float:
        """The share of each limit that is left unused, for another simulator's rounding."""
        return (1 - self.goal / self.bound) / 200 if 0 < self.bound < math.inf else SPARE - 1

    @property
    def ceiling(self) -> float:
        """The impact that the design tends to. An attack held over steps stays under the bound."""
        ratio = self.design.ratio
        return self.bound if ratio is None else ratio * self.simulator.scenario.threshold

    def trial(self, horizon: int) -> Trial:
        if horizon * (self.simulator.scenario.states + 20) ** 2 > NOTICED_WORK:
            self.progress("steps in the attack being tried", horizon, None)
        return self.bench.trial(self.design.build(horizon))

    def suffices(self, trial: Trial) -> bool:
        return trial.impact * (1 - 2 * self.margin) >= self.goal

    def is_rounded(self, trial: Trial) -> bool:
        """Whether rounding is enough to explain what the trial lacks."""
        rounding = rounding_share(self.simulator, trial.signal, tail=self.design.tail)
        return ROUNDINGS * rounding >= 1 - trial.impact / self.goal > 0

    def sized(self, trial: Trial, margin: float | None = None) -> Trial:
        """The trial scaled to its limit, or to an unbounded attack's goal if that comes first."""
        margin = self.margin if margin is None else margin
        fills_limit = self.design.kind == "optimal" and trial.spent > 0
        most = math.inf
        if self.bound == math.inf and trial.harm > 0 and not fills_limit:
            most = math.sqrt(self.goal * (1 + margin) / trial.harm)
        return self.bench.sized(trial, margin, most=most)

    def search(self) -> tuple[Trial, int | None]:
        """The first trial that suffices. Failing that, the best, and the horizon that would.

        That horizon is None if longer attacks stop gaining where theory says that they should.
        """
        ceiling, finite = self.ceiling, 0 < self.ceiling < math.inf
        aim = self.goal if self.bound < math.inf else self.goal * SPARE**3
        if 0 < ceiling <= aim:
            return replace(self, bound=ceiling, goal=NEXT_BEST * ceiling).search()[0], None
        loss = (1 - aim / ceiling) * (0.95 if self.bound < math.inf else 1) if finite else 0.0
        estimate = self.design.estimate(loss if finite else aim / self.simulator.scenario.threshold)
        wanted = estimate if estimate < math.inf else 32
        patience = PATIENCE * max(wanted, self.simulator.settling)
        history: list[tuple[int, float]] = []
        best: Trial | None = None
        # An estimate just past the limit may be too high, so the limit itself gets a try.
        while wanted <= 1.2 * self.limit and not (history and history[-1][0] == self.limit):
            horizon = min(math.ceil(wanted), self.limit)
            trial = self.trial(horizon)
            if self.suffices(trial):
                return trial, None
            best = trial if best is None or trial.impact > best.impact else best
            history.append((horizon, trial.impact))
            if not self._gaining(history) and (horizon > patience or self.is_rounded(best)):
                return best, None
            growth = 2.0
            if finite and trial.impact > 0:
                growth = math.sqrt(max(0.0, ceiling / trial.impact - 1) * (1 - loss) / loss)
            elif self.design.rate and trial.impact > 0:
                growth = (aim / trial.impact) ** (1 / self.design.rate)
            wanted = horizon * min(max(growth, 1 + 0.02 * 2 ** len(history)), 8)
        effort = min(self.limit, self.effort)
        if best is None or len(best.signal) < effort:
            longer = self.trial(effort)
            if self.suffices(longer):
                return longer, None
            best = longer if best is None or longer.impact > best.impact else best
        return best, math.ceil(wanted) if estimate < math.inf else None

    def _gaining(self, history: list[tuple[int, float]]) -> bool:
        """Whether the last trial did clearly better than one of half its length or less."""
        horizon, impact = history[-1]
        before = max((found for steps, found in history if 2 * steps <= horizon), default=0.0)
        return impact > 1.5 * before or self.ceiling - impact < 0.8 * (self.ceiling - before)
