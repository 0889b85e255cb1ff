"""The rule by which a scenario is safe, unsafe or unknown.

``unsafe`` needs a witness: a simulated attack passes a limit before any alarm, on the nominal plant
or on more than a share β of the samples. ``safe`` needs a bound: no attack passes it on the nominal
plant, on any sample or on the worst plant found, between the samples too, and with room for noise.
That noise is the largest in any loop that an attacker can open.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.analysis.reach import NOISE_ROOM, SIGNS, Alarm, SampledBounds, is_symmetric
from testbed.analysis.running.runner import Runner
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario
from testbed.options import Model
from testbed.safety import reasons
from testbed.safety.evidence import Evidence, by_search, by_theory, mirrored
from testbed.safety.other_plants import on_other_plants
from testbed.safety.question import Question
from testbed.safety.reasons import Wording
from testbed.safety.verdict import Finding, Safety, Verdict, worst_of
from testbed.simulation.probe import probe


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
            findings |= on_other_plants(question, runner, findings)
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
        why = reasons.all_safe(scenario)
    notes = list(scenario.notes)
    if question.is_linearised and findings:
        notes.append(reasons.LINEARISED)
    is_any_safe = any(finding.safety == "safe" for finding in findings.values())
    if is_any_safe and plant.alarm.kind == "chi2" and len(scenario.open_sensors):
        notes.append(reasons.ADDED_ONLY)
    if question.simulator is not None:
        notes.append(probe(scenario, question.simulator, plant.point))
    if unjudged := [name for name in scenario.limits if name not in scenario.output_names]:
        if safety == "safe" or worst is None:
            safety, why = "unknown", reasons.not_outputs(unjudged)
        else:
            notes.append(reasons.not_outputs(unjudged))
    return Verdict(safety, why, (*findings.values(),), question.model, question.alarm, (*notes,))


def _limited(scenario: Scenario) -> tuple[int, ...]:
    return tuple(i for i, name in enumerate(scenario.output_names) if name in scenario.limits)


def _on_nominal(question: Question, index: int) -> Finding:
    plant, scenario = question.judged_plant, question.plant.scenario
    name, point, noise = scenario.output_names[index], plant.point[None], 0.0
    if plant.has_noise and question.is_linear:
        noise = float(plant.spread.outputs(plant.saturating_signals)[0, index])
    sides = _sides(question, index, noise)
    closest = max(sides.values(), key=_closeness)
    rest = closest.witness.rest if closest.witness else float(scenario.at_rest([name], point)[0, 0])
    loosest = max(sides.values(), key=lambda side: (side.anytime + NOISE_ROOM * noise) / side.room)
    bound_share = (loosest.anytime + NOISE_ROOM * noise) / loosest.room

    words = Wording(plant, index, rest)
    safety: Safety = "unknown"
    if closest.is_passed:
        safety, why = "unsafe", words.passed(closest)
    elif question.is_search:
        failures = [note for side in sides.values() for note in side.notes]
        why = words.searched(closest, failures, is_outside=question.simulator is not None)
    elif plant.has_noise and not question.is_linear:
        why, bound_share = words.noisy_process(), math.inf
    elif noise == math.inf and any(side.saturating for side in sides.values()):
        why = words.noisy(noise)  # Such noise saturates a signal, whatever the attack does.
    elif unbounded := [side for side in sides.values() if not side.anytime <= side.room]:
        why = words.unbounded(max(unbounded, key=_closeness))
    elif plant.alarm.kind == "cusum":
        why = words.cusum()
    elif not bound_share <= 1:
        why = words.noisy(noise)
    elif (
        question.is_linearised and scenario.channels and not any(s.anytime for s in sides.values())
    ):
        why = words.no_slope()
    else:
        safety, why = "safe", words.bounded(0, noise > 0)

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


def _sides(question: Question, index: int, noise: float) -> dict[int, Evidence]:
    """The evidence on each side that has a limit, by its sign."""
    plant, point = question.judged_plant, question.plant.point[None]
    low, high = (float(end[0, index]) for end in plant.scenario.bands(point).limit)
    rooms = {sign: room for sign, room in ((1, high), (-1, -low)) if room < math.inf}
    if question.is_search:
        return {sign: by_search(question, index, sign) for sign in rooms}
    sides: dict[int, Evidence] = {}
    for sign, room in rooms.items():
        if (
            sides
            and math.isclose(-low, high, rel_tol=1e-12)
            and is_symmetric(plant.scenario, point)
        ):
            sides[sign] = mirrored(sides[-sign])
        else:
            sides[sign] = by_theory(plant, index, sign, room, room - NOISE_ROOM * noise)
    return sides


def _closeness(side: Evidence) -> tuple[bool, float, int]:
    """Sides that tie but for the solver's tolerance are told apart by their sign."""
    deviation = 0.0 if side.witness is None else side.witness.deviation
    return side.is_passed, round(deviation / side.room, 3), side.sign
