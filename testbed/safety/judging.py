"""The rule by which a scenario is safe, unsafe or unknown.

``unsafe`` needs a witness: a simulated attack passes a limit before any alarm, on the nominal plant
or on more than a share β of the samples. ``safe`` needs a bound: no attack passes it on the nominal
plant, on any sample or on the worst plant found, between the samples too, and with room for noise.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.analysis.reach import SIGNS, Alarm, Plant, SampledBounds, output_noise
from testbed.analysis.risk import worst_by
from testbed.analysis.running.runner import Runner
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.options import Model
from testbed.safety import reasons
from testbed.safety.evidence import Evidence, by_search, by_theory, passing
from testbed.safety.question import Question
from testbed.safety.reasons import NOISE_ROOM, Wording
from testbed.safety.verdict import Finding, Safety, Verdict, worst_of
from testbed.safety.witness import Witness

# The search for the worst plant climbs a logarithm, so a share of 0 counts as this.
LEAST_SHARE = 1e-300


def judge(model: Model, **options: Any) -> Verdict:
    """Whether a stealthy attack can take an output past its limit.

    It takes the options of :func:`reach` and gives the same verdict, at less cost: it leaves out
    the peaks, and stops at the first plant that is enough to call the scenario unsafe.

    Examples
    --------
    >>> import testbed
    >>> testbed.judge(testbed.load("wood-berry")).safety
    'unsafe'
    """
    question = Question.of(model, **options)
    with question.running() as runner:
        return judged(question, runner, every_output=False)


def limit_shares(scenario: Scenario, values: Array, energy: float | None = None) -> Array:
    """The share of its limit that each output can reach, shaped (row of ``values``, output).

    It is for the linear model, at the samples and before any alarm. It is 0 for an output with no
    limit, and infinite if unbounded or on an unstable plant.
    """
    shares, outputs = np.zeros((len(values), len(scenario.output_names))), _limited(scenario)
    if outputs:
        records = SampledBounds(Alarm("energy", energy=energy), outputs)(scenario, values)
        # Where no attack was found at all, the bound stands in, lest a failure look safe.
        reached = np.where(records["reached"] > 0, records["reached"], records["bound"])
        shares[:, outputs] = (reached / records["room"]).max(axis=2)
    return shares


def judged(question: Question, runner: Runner, *, every_output: bool = True) -> Verdict:
    """The verdict. Without ``every_output``, it is given as soon as one output is unsafe."""
    plant, scenario = question.plant, question.plant.scenario
    plant.check_stable()
    findings, outputs = {}, _limited(scenario)
    for done, index in enumerate(outputs):
        runner.progress("outputs judged", done, len(outputs))
        findings[index] = _on_nominal(question, index)
    if scenario.parameters and not question.is_search:
        is_settled = not every_output and any(f.safety == "unsafe" for f in findings.values())
        if len(question.values) and not is_settled:
            findings |= _on_samples(question, runner, findings)
        else:
            for index, finding in findings.items():
                words = Wording(plant, index, finding.rest)
                why = words.not_examined() if len(question.values) else words.nominal_only()
                if finding.safety == "safe":
                    findings[index] = replace(finding, safety="unknown", why=why)
    worst = worst_of(findings.values())
    safety: Safety
    safety, why = ("unknown", reasons.NO_LIMITS) if worst is None else (worst.safety, worst.why)
    if safety == "safe" and len(findings) > 1:
        why = reasons.ALL_SAFE
    notes = list(scenario.notes)
    if unjudged := [name for name in scenario.limits if name not in scenario.output_names]:
        if safety == "safe" or worst is None:
            safety, why = "unknown", reasons.not_outputs(unjudged)
        else:
            notes.append(reasons.not_outputs(unjudged))
    return Verdict(safety, why, (*findings.values(),), question.model, question.alarm, (*notes,))


def _limited(scenario: Scenario) -> tuple[int, ...]:
    return tuple(i for i, name in enumerate(scenario.output_names) if name in scenario.limits)


def _on_nominal(question: Question, index: int) -> Finding:
    plant, scenario = question.plant, question.plant.scenario
    name, point = scenario.output_names[index], plant.point[None]
    low, high = scenario.bands(point).limit
    rooms = zip(SIGNS, (-float(low[0, index]), float(high[0, index])), strict=True)
    sides = {
        sign: by_search(plant, index, sign, room, question.simulator)
        if question.is_search
        else by_theory(plant, index, sign, room)
        for sign, room in rooms
        if room < math.inf
    }
    closest = max(sides.values(), key=_closeness)
    rest = closest.witness.rest if closest.witness else float(scenario.at_rest([name], point)[0, 0])
    noise = float(output_noise(scenario, point, plant.alarm.noise or scenario.noise)[0, index])
    loosest = max(sides.values(), key=lambda side: (side.anytime + NOISE_ROOM * noise) / side.room)
    bound_share = (loosest.anytime + NOISE_ROOM * noise) / loosest.room

    words = Wording(plant, index, rest)
    safety: Safety = "unknown"
    if closest.is_passed:
        safety, why = "unsafe", words.passed(closest)
    elif question.is_search:
        why = words.searched(closest)
    elif unbounded := [side for side in sides.values() if not side.anytime <= side.room]:
        why = words.unbounded(max(unbounded, key=_closeness))
    elif plant.alarm.kind == "cusum":
        why = words.cusum()
    elif not bound_share <= 1:
        why = words.noisy(noise)
    else:
        safety, why = "safe", words.bounded(bound_share, 0, noise)

    def pair(field: str, missing: Any) -> tuple[Any, Any]:
        """A field of both sides, in the output's own values."""
        low, high = (
            rest + sign * getattr(sides[sign], field) if sign in sides else missing(sign)
            for sign in SIGNS
        )
        return low, high

    def endless(sign: int) -> float:
        return sign * math.inf

    lowest, highest = pair("reached", lambda _: None)
    has_bound = plant.alarm.kind != "cusum"
    times = [side.soonest for side in sides.values() if side.soonest is not None]
    return Finding(
        name=name,
        unit=scenario.units.get(name, ""),
        rest=rest,
        limit=pair("room", endless),
        safety=safety,
        why=why,
        highest=highest,
        lowest=lowest,
        bound=pair("bound", endless) if has_bound else (-math.inf, math.inf),
        time_to_limit=min(times, default=None),
        share=max(side.reached / side.room for side in sides.values()),
        bound_share=bound_share if has_bound else math.inf,
        linear=pair("linear", lambda _: None),
        is_search=question.is_search,
        witness=closest.witness,
        nominal_witness=closest.witness,
    )


def _closeness(side: Evidence) -> tuple[bool, float, int]:
    """Sides that tie but for the solver's tolerance are told apart by their sign."""
    deviation = 0.0 if side.witness is None else side.witness.deviation
    return side.is_passed, round(deviation / side.room, 3), side.sign


def _on_samples(
    question: Question, runner: Runner, findings: dict[int, Finding]
) -> dict[int, Finding]:
    """The findings that the other plants change."""
    scenario, changed = question.plant.scenario, {}
    for safety in ("safe", "unknown"):
        # Where the nominal plant leaves a doubt, the samples can only show the output unsafe.
        outputs = tuple(index for index, finding in findings.items() if finding.safety == safety)
        if not outputs:
            continue
        work = SampledBounds(question.plant.alarm, outputs, between=safety == "safe")
        stage = replace(runner, work=work, record=work.record, stage=repr(work))
        records = stage.run(scenario, question.values, "bounding the sampled plants")
        for column, index in enumerate(outputs):
            own = {name: records[name][:, column] for name in ("room", "reached", "bound", "noise")}
            own["is_stable"] = records["is_stable"]
            changed[index] = _over_plants(question, index, findings[index], own)
    return changed


def _over_plants(
    question: Question, index: int, finding: Finding, own: dict[str, Array]
) -> Finding:
    """One output's finding, from its records on the sampled plants."""
    plant, values = question.plant, question.values
    words = Wording(plant, index, finding.rest)

    def found(safety: Safety, why: Note, **changes: Any) -> Finding:
        return replace(finding, safety=safety, why=why, **changes)

    reached = np.where(own["is_stable"], (own["reached"] / own["room"]).max(axis=1), 0.0)
    needed, likely = math.floor(question.settings.beta * len(values)) + 1, int((reached > 1).sum())
    if likely >= needed:
        witnesses: dict[bytes, Witness | None] = {}
        shown: list[Witness] = []
        for tried, row in enumerate(np.argsort(-reached, kind="stable")[:likely]):
            question.sampling.progress("simulating attacks on the samples", len(shown), needed)
            if (key := values[row].tobytes()) not in witnesses:
                witnesses[key] = _passing_at(plant, index, values[row], own, row)
            shown += filter(None, [witnesses[key]])
            if len(shown) == needed:
                why = words.passed_on_many(needed, likely, len(values))
                return found("unsafe", why, witness=shown[0], bound_share=math.inf)
            if tried >= 2 * needed + len(shown):
                break
    if finding.safety != "safe":
        return finding
    shares = _bound_shares(own)
    if not (shares <= 1).all():
        causes = [_cause(own, row) for row in np.flatnonzero(~(shares <= 1)).tolist()]
        cause = min(causes, key=list(reasons.CAUSES).index)
        why = words.some_plants(cause, causes.count(cause), len(values))
        return found("unknown", why, bound_share=float(shares.max()))

    def measure(points: Array) -> tuple[Array, Array]:
        own = _records(plant, index, points)
        outcomes = np.where(own["is_stable"], Outcome.BOUNDED, Outcome.UNSTABLE)
        return np.maximum(_bound_shares(own), LEAST_SHARE), outcomes

    sampled = np.maximum(shares, LEAST_SHARE), np.full(len(values), Outcome.BOUNDED)
    worst = worst_by(measure, plant.scenario, values, sampled, question.sampling.progress)
    share = max(worst.impact, float(shares.max()), finding.bound_share)
    if share <= 1:
        why = words.bounded(share, len(values), float(own["noise"].max()))
        return found("safe", why, bound_share=share)
    at, cause, witness = replace(plant, point=worst.point).at, "failed", None
    if worst.is_reached:
        there = _records(plant, index, worst.point[None])
        if (cause := _cause(there, 0)) == "passed":
            witness = _passing_at(plant, index, worst.point, there, 0)
    why = words.worst_plant(cause, at, witness)
    return found("unknown", why, bound_share=share, witness=witness or finding.witness)


def _records(plant: Plant, index: int, points: Array) -> dict[str, Array]:
    like = None if plant.is_plain else plant.program
    records = SampledBounds(plant.alarm, (index,), between=True)(plant.scenario, points, like)
    own = {name: records[name][:, 0] for name in ("room", "reached", "bound", "noise")}
    return own | {"is_stable": records["is_stable"]}


def _bound_shares(own: dict[str, Array]) -> Array:
    """On each plant, the share of the limit that the bound and the noise take together."""
    taken, is_limited = own["bound"] + NOISE_ROOM * own["noise"][:, None], own["room"] < math.inf
    return np.asarray((np.where(is_limited, taken, 0.0) / own["room"]).max(axis=1))


def _cause(own: dict[str, Array], row: int) -> str:
    """Why a plant is not shown safe, as a key of ``reasons.CAUSES``."""
    if not own["is_stable"][row]:
        return "unstable"
    if (own["reached"][row] > own["room"][row]).any():
        return "passed"
    return "noise" if (own["bound"][row] <= own["room"][row]).all() else "unbounded"


def _passing_at(
    plant: Plant, index: int, point: Array, own: dict[str, Array], row: int
) -> Witness | None:
    side = int((own["reached"][row] / own["room"][row]).argmax())
    return passing(replace(plant, point=point), index, SIGNS[side], float(own["room"][row, side]))
