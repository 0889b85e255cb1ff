"""What is known of one side of one output on one plant: its bounds, and simulated attacks."""

import math
from dataclasses import dataclass, replace
from typing import Any

from testbed.analysis.program import Extreme
from testbed.analysis.reach import FRACTION, Plant, Push, SampledBounds
from testbed.linear.arrays import Array
from testbed.notes import Note
from testbed.progress import Progress
from testbed.safety.designs import ending_attack, unending_attack
from testbed.safety.question import Question
from testbed.safety.search import Search
from testbed.safety.trials import saturating_attack
from testbed.safety.witness import Proving, Witness, unranged_actuators

# An attack aims this share past a limit, so that it still passes once it is shrunk by rounding.
PAST = 2e-4
# An output with no bound is shown pushed this many times as far as its limit.
SHOWN = 2.0
# A simulated attack that passes a bound by more than this share refutes it.
CONTRADICTION = 1e-5
# The attack on a continuous loop may last this many steps.
LONGEST = 2**13


@dataclass(frozen=True)
class Evidence:
    """All figures are distances from rest toward the side ``sign``, before any alarm.

    Attributes
    ----------
    room
        Up to the limit.
    linear, bound
        What theory says is reached at the samples, and what is not passed there.
    anytime
        A bound that also holds between the samples.
    reached, soonest
        What a simulated attack reached at the samples, and the least time to the limit.
    reason, saturating
        The cone program's, where it has no tight bound.
    notes
        Those of the search, where there was one.
    """

    sign: int
    room: float
    linear: float = 0.0
    bound: float = 0.0
    anytime: float = 0.0
    reached: float = 0.0
    soonest: float | None = None
    witness: Witness | None = None
    reason: str = ""
    saturating: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()

    @property
    def is_passed(self) -> bool:
        return self.witness is not None and self.witness.passes_at is not None


def by_theory(plant: Plant, index: int, sign: int, room: float, quiet: float) -> Evidence:
    """On a linear model: the bounds, and the attacks that bear them out.

    Between the samples, any bound under ``quiet`` is tight enough.
    """
    if not plant.scenario.channels:
        return _unattacked(plant, index, sign, room)
    if plant.scenario.is_continuous:
        found = _continuous(plant, index, sign, room)
    else:
        found = _sampled(plant, index, sign, room, quiet)
    if found.witness is not None and (
        found.witness.at_samples > found.bound * (1 + CONTRADICTION)
        or found.witness.deviation > found.anytime * (1 + CONTRADICTION)
    ):
        return replace(found, bound=math.inf, anytime=math.inf, reason="contradiction")
    return found


def _unattacked(plant: Plant, index: int, sign: int, room: float) -> Evidence:
    """With no open channel. Noise that saturates a signal can still shift an output's mean."""
    if not (plant.counts_noise and plant.saturating_signals):
        return Evidence(sign, room)
    find = plant.program.between if plant.scenario.is_sampled else plant.program.furthest
    (found,) = find(index, sign)
    bounds = found.bound, found.bound
    return Evidence(sign, room, 0.0, *bounds, reason=found.reason, saturating=found.saturating)


def mirrored(found: Evidence) -> Evidence:
    """The other side of a loop whose ranges, alarms and limits are all symmetric."""
    witness = found.witness
    if witness is not None:
        witness = witness.proving.witness(witness.index, -witness.sign, -witness.signal)
    return replace(found, sign=-found.sign, witness=witness)


def by_search(question: Question, index: int, sign: int) -> Evidence:
    """On equations or a simulator: the best attack that a search finds, and no bound."""
    plant, simulator = question.plant, question.simulator
    proving, unbounded = Proving(plant, simulator=simulator), (math.inf, math.inf)
    low, high = proving.simulator.bands.limit  # A simulator may rest elsewhere than the model.
    room = float((high if sign > 0 else -low)[0, index])
    (linear,) = plant.program.furthest(index, sign)
    search = search_on(plant, index, sign, "free", simulator, question.sampling.progress)
    witness = _run(proving, index, sign, found := search.furthest())
    evidence = Evidence(sign, room, linear.reached, *unbounded, notes=search.notes)
    if witness is None:
        return evidence
    soonest, goal = witness.first_sample_past, room * (1 + PAST)
    if found.reached > goal:
        quickest = _run(proving, index, sign, search.soonest(goal, found))
        if quickest is not None and quickest.first_sample_past is not None:
            soonest = quickest.first_sample_past
    return replace(evidence, reached=witness.at_samples, soonest=soonest, witness=witness)


def search_on(
    plant: Plant, index: int, sign: int, terminal: str, simulator: Any, progress: Progress
) -> Search:
    """The search that improves the linear attack on the real process."""
    scenario, point, alarm = plant.scenario, plant.point, plant.alarm
    options: dict[str, Any] = {"terminal": terminal, "simulator": simulator, "progress": progress}
    options |= {"energy": alarm.energy, "whitening": alarm.whitening(scenario, point[None])}
    return Search(scenario, point, index, sign, **options)


def passing(plant: Plant, index: int, sign: int, room: float) -> Witness | None:
    """On a linear model: an attack that the simulator shows to pass the limit, if one is found."""
    if plant.scenario.is_continuous:
        witness = _continuous(plant, index, sign, room).witness
    else:
        proving, program, goal = Proving(plant), plant.program, room * (1 + PAST)
        (found,) = program.furthest(index, sign, enough=goal)
        if found.reached == math.inf:
            found = program.soonest(index, sign, goal) or found
        elif found.reached <= goal and plant.scenario.is_sampled:
            (found,) = program.between(index, sign, enough=goal)
        witness = _run(proving, index, sign, found)
    return witness if witness is not None and witness.passes_at is not None else None


def _run(proving: Proving, index: int, sign: int, found: Extreme | None) -> Witness | None:
    if found is None or found.attack is None:
        return None
    return proving.witness(index, sign, found.attack)


def by_formula(plant: Plant, index: int, **options: Any) -> tuple[float, float]:
    """Under a plain alarm: what is reached and the bound, just as a sampled plant gets them."""
    work = SampledBounds(plant.alarm, (index,), **options)
    record = work(plant.scenario, plant.point[None])[0]
    return float(record["reached"].max()), float(record["bound"].max())


def _sampled(plant: Plant, index: int, sign: int, room: float, quiet: float) -> Evidence:
    proving = Proving(plant)
    found = _at_samples(proving, index, sign, room)
    if not plant.scenario.is_sampled or found.reason == "no_range":
        return found
    if found.reached > room:
        return replace(found, anytime=math.inf)
    if found.bound <= quiet and not unranged_actuators(plant):
        if plant.is_plain:
            anytime = by_formula(plant, index, between=True, effort="rough")[1]
        else:
            anytime = plant.program.between(index, sign, enough=quiet)[0].bound
        if anytime <= quiet:
            return replace(found, anytime=max(anytime, found.bound))
    (extreme,) = plant.program.between(index, sign)
    anytime, witness, soonest = extreme.bound, found.witness, None
    if plant.is_plain and extreme.reason != "no_range":
        formula = by_formula(plant, index, between=True, effort="rough")[1]
        anytime = min(anytime, formula) if extreme.reached < math.inf else anytime
    other = _run(proving, index, sign, extreme)
    if other is not None and (witness is None or other.deviation > witness.deviation):
        witness = other
    if witness is not None and witness.passes_at is not None:
        soonest = _soonest_between(proving, index, sign, extreme, witness)
    changes: dict[str, Any] = {"reason": extreme.reason, "saturating": extreme.saturating}
    return replace(found, anytime=anytime, soonest=soonest, witness=witness, **changes)


def _at_samples(proving: Proving, index: int, sign: int, room: float) -> Evidence:
    plant, program = proving.plant, proving.plant.program
    (extreme,) = program.furthest(index, sign)
    linear, bound, soonest = extreme.reached, extreme.bound, None
    if plant.is_plain and linear < math.inf and extreme.reason != "no_range":
        least, formula = by_formula(plant, index, effort="rough")
        linear, bound = max(linear, least), min(bound, formula) if least < math.inf else math.inf
    shown = program.soonest(index, sign, SHOWN * room) if linear == math.inf else None
    witness = _run(proving, index, sign, shown or extreme)
    reached = 0.0 if witness is None else witness.at_samples
    if linear > room:
        goal = min(room * (1 + PAST), (room + linear) / 2)
        quickest = _run(proving, index, sign, program.soonest(index, sign, goal))
        if quickest is not None and quickest.at_samples > room:
            soonest = quickest.first_sample_past
            witness = witness if reached > room else quickest
            reached = max(reached, quickest.at_samples)
    if extreme.saturating and extreme.attack is not None:
        other = proving.witness(
            index, sign, saturating_attack(proving, index, sign, extreme.attack)
        )
        if other.at_samples > reached * (1 + PAST):
            witness, reached = other, other.at_samples
            soonest = min(filter(None, [soonest, other.first_sample_past]), default=soonest)
    # An actuator with no range that enters the output directly takes it anywhere, for one step.
    if (linear == math.inf and reached > room) or extreme.reason == "no_range":
        reached = math.inf
    found = Evidence(sign, room, linear, bound, bound, reached, soonest, witness)
    return replace(found, reason=extreme.reason, saturating=extreme.saturating)


def _soonest_between(
    proving: Proving, index: int, sign: int, found: Extreme, witness: Witness
) -> float | None:
    """The least time to a limit that is passed only between the samples, where that is known."""
    if found.reason == "no_range":
        return None
    goal = witness.room * (1 + PAST)
    shortest = proving.plant.program.soonest(index, sign, goal, fraction=found.fraction)
    quickest = _run(proving, index, sign, shortest)
    return None if quickest is None else quickest.passes_at


def behind_peak(plant: Plant, index: int, peak: float, push: Push | None) -> Witness | None:
    """The attack behind a finite peak, on the linear model. ``push`` is one that is at hand."""
    plant, step = replace(plant, scenario=plant.scenario.linearised()), None
    if plant.scenario.is_continuous:
        push, step = ending_attack(plant, index, FRACTION * peak, longest=LONGEST)
    return None if push is None else _fitted(Proving(plant, step), index, None, push.signal)


def _continuous(plant: Plant, index: int, sign: int, room: float) -> Evidence:
    linear, bound = by_formula(plant, index)
    ended = float(plant.peaks([index], quickly=True).value[0])
    if not bound:
        return Evidence(sign, room)
    goal = FRACTION * linear if linear < math.inf else SHOWN * room
    designs = [ending_attack(plant, index, min(goal, FRACTION * ended), longest=LONGEST)]
    if designs[0][0].deviation < FRACTION * goal and linear > ended:
        designs.append(unending_attack(plant, index, goal))
    if linear > room:
        designs.append(unending_attack(plant, index, room * (1 + PAST)))
    witnesses = [_fitted(Proving(plant, step), index, sign, one.signal) for one, step in designs]
    witness = max(witnesses, key=lambda one: one.deviation)
    times = [one.passes_at for one in witnesses if one.passes_at is not None]
    reached = math.inf if linear == math.inf and times else witness.at_samples
    soonest = min(times, default=None)
    return Evidence(sign, room, linear, bound, bound, reached, soonest, witness, "continuous")


def _fitted(proving: Proving, index: int, sign: int | None, signal: Array) -> Witness:
    """The witness of an attack that goes to either side, once it is turned toward ``sign``.

    On a continuous loop it is also sized to its limits, as it was designed for their sum.
    """
    runs = proving.simulator.run(signal, tail=False, keep=True)
    moved = runs.signals["y_p"][0, :, index]
    own = 1 if moved.max() >= -moved.min() else -1
    levels = [float(level.max()) for level in proving.levels(runs).values()]
    if proving.plant.scenario.is_continuous and any(levels):
        signal = signal * min(1 / math.sqrt(max(levels)), math.sqrt(len(levels)))
    return proving.witness(index, sign or own, signal * own * (sign or own))
