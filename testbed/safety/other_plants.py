"""What the sampled plants, and the worst plant found, add to the findings on the nominal one."""

import math
from dataclasses import replace

import numpy as np

from testbed.analysis.reach import SIGNS, Plant, SampledBounds, bound_shares
from testbed.analysis.risk import worst_by
from testbed.analysis.running.runner import Runner
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.safety.evidence import passing
from testbed.safety.question import Question
from testbed.safety.reasons import CAUSES, Wording
from testbed.safety.verdict import Finding
from testbed.safety.witness import Witness

# The search for the worst plant climbs a logarithm, so a share of 0 counts as this.
LEAST_SHARE = 1e-300
# With the cone program, that search starts from this many of the samples.
STARTS = 10


def on_other_plants(
    question: Question, runner: Runner, findings: dict[int, Finding]
) -> dict[int, Finding]:
    """The findings, by their outputs' places, that the nominal plant has not shown unsafe."""
    plant, changed = question.judged_plant, {}
    for safety in ("safe", "unknown"):
        # Where the nominal plant leaves a doubt, the samples can only show the output unsafe.
        outputs = tuple(index for index, finding in findings.items() if finding.safety == safety)
        if not outputs:
            continue
        work = SampledBounds(plant.alarm, outputs, safety == "safe", "decide")
        # A checkpoint may hold bounds that left room for the closed loop's noise alone.
        label = f"{work!r} with opened loops" if work.between and plant.has_noise else repr(work)
        stage = replace(runner, work=work, record=work.record, stage=label)
        records = stage.run(plant.scenario, question.values, "bounding the sampled plants")
        for column, index in enumerate(outputs):
            plants = _Plants(plant, index, question.values, records, column)
            found = _shown_unsafe(question, plants, findings[index])
            if found is None and safety == "safe":
                found = _bounded(question, plants, findings[index])
            changed[index] = found or findings[index]
    return changed


class _Plants:
    """One output's records on the plants at ``points``."""

    def __init__(
        self, nominal: Plant, index: int, points: Array, records: Array, column: int = 0
    ) -> None:
        self.nominal, self.index, self.points = nominal, index, points
        self.is_stable, self.room = records["is_stable"], records["room"][:, column]
        #: Shares of the limit: what is reached by side, the bound, and the bound with the noise.
        self.reached = (
            np.where(self.is_stable[:, None], records["reached"][:, column], 0) / self.room
        )
        self.bound = (records["bound"][:, column] / self.room).max(axis=1)
        shares = bound_shares(records)[:, column].max(axis=1)
        self.shares = np.where(np.isnan(shares), np.inf, shares)
        self.has_noise = bool(records["noise"][:, column].any())

    def at(self, points: Array, effort: str) -> "_Plants":
        """The same output on other plants."""
        plant = self.nominal
        work = SampledBounds(plant.alarm, (self.index,), True, effort)  # type: ignore[arg-type]
        like = None if plant.scenario.is_continuous else plant.program
        return _Plants(plant, self.index, points, work(plant.scenario, points, like))

    def cause(self, row: int) -> str:
        """Why a plant is not shown safe, as a key of ``CAUSES``."""
        if not self.is_stable[row]:
            return "unstable"
        if self.reached[row].max() > 1:
            return "passed"
        return "noise" if self.bound[row] <= 1 else "unbounded"

    def witness(self, row: int) -> Witness | None:
        side, plant = int(self.reached[row].argmax()), replace(self.nominal, point=self.points[row])
        return passing(plant, self.index, SIGNS[side], float(self.room[row, side]))


def _shown_unsafe(question: Question, plants: _Plants, finding: Finding) -> Finding | None:
    """The finding, if simulated attacks pass the limit on more than a share β of the samples."""
    reached, count = plants.reached.max(axis=1), len(plants.points)
    needed, likely = math.floor(question.settings.beta * count + 1e-9) + 1, int((reached > 1).sum())
    known: dict[bytes, Witness | None] = {}
    shown: list[Witness] = []
    for tried, row in enumerate(np.argsort(-reached, kind="stable")[:likely].tolist()):
        if likely - tried < needed - len(shown) or tried >= 2 * needed + len(shown):
            break
        question.sampling.progress("simulating attacks on the samples", len(shown), needed)
        if (key := plants.points[row].tobytes()) not in known:
            known[key] = plants.witness(row)
        shown += filter(None, [known[key]])
        if len(shown) == needed:
            words = Wording(plants.nominal, plants.index, finding.rest)
            why = words.passed_on_many(needed, likely, count)
            return replace(
                finding, safety="unsafe", why=why, witness=shown[0], bound_share=math.inf
            )
    return None


def _bounded(question: Question, plants: _Plants, finding: Finding) -> Finding:
    """The finding of an output that is safe on the nominal plant, and not shown unsafe."""
    words, count = Wording(plants.nominal, plants.index, finding.rest), len(plants.points)
    share = max(finding.bound_share, float(plants.shares.max()))
    if causes := [plants.cause(row) for row in np.flatnonzero(~(plants.shares <= 1)).tolist()]:
        cause = min(causes, key=list(CAUSES).index)
        why = words.some_plants(cause, causes.count(cause), count)
        return replace(finding, safety="unknown", why=why, bound_share=share)
    worst, is_complete = _worst(question, plants)
    row = int(np.lexsort((worst.shares, worst.reached.max(axis=1), ~(worst.shares <= 1)))[-1])
    share = max(share, float(worst.shares.max()))
    if worst.shares[row] <= 1 and is_complete:
        return replace(finding, why=words.bounded(count, plants.has_noise), bound_share=share)
    if worst.shares[row] <= 1:
        return replace(finding, safety="unknown", why=words.unsearched(), bound_share=math.inf)
    cause = worst.cause(row)
    witness = worst.witness(row) if cause == "passed" else None
    why = words.worst_plant(cause, replace(plants.nominal, point=worst.points[row]).at, witness)
    changes = {"why": why, "bound_share": share, "witness": witness or finding.witness}
    return replace(finding, safety="unknown", **changes)  # type: ignore[arg-type]


def _worst(question: Question, plants: _Plants) -> tuple[_Plants, bool]:
    """The plants of the search that may be the worst, and whether it could judge them all.

    The search follows a rough bound. The plants on its way are then judged as the samples are.
    """
    plant, visited = plants.nominal, []

    def heights(found: _Plants) -> tuple[Array, Array]:
        outcomes = np.where(found.is_stable, Outcome.BOUNDED, Outcome.UNSTABLE)
        return np.maximum(found.shares, LEAST_SHARE), outcomes

    def measure(points: Array) -> tuple[Array, Array]:
        visited.append(found := plants.at(points, "rough"))
        return heights(found)

    starts = plants if plant.is_plain else plants.at(plants.points[:STARTS], "rough")
    progress = question.sampling.progress
    worst = worst_by(measure, plant.scenario, starts.points, heights(starts), progress)
    # A formula's rough bound holds between the samples too, so only the others need judging.
    points = [one.points[~(one.shares <= 1) | (not plant.is_plain)] for one in visited]
    last = worst.point if worst.is_reached else plants.points[0]
    return plants.at(np.vstack([*points, last]), "decide"), worst.is_reached and not worst.skipped
