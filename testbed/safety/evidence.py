"""What is known of one side of one output on one plant: its bounds, and simulated attacks."""

import math
from dataclasses import dataclass, replace
from typing import Any

from testbed.analysis.program import Extreme
from testbed.analysis.reach import FRACTION, Plant, Push, SampledBounds
from testbed.linear.arrays import Array
from testbed.safety.designs import ending_attack, unending_attack
from testbed.safety.search import Search
from testbed.safety.witness import Proving, Witness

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

    @property
    def is_passed(self) -> bool:
        return self.witness is not None and self.witness.passes_at is not None


def by_theory(plant: Plant, index: int, sign: int, room: float) -> Evidence:
    """On a linear model: the bounds, and the attacks that bear them out."""
    if not plant.scenario.channels:
        return Evidence(sign, room)
    find = _continuous if plant.scenario.is_continuous else _sampled
    found = find(plant, index, sign, room)
    if found.witness is not None and (
        found.witness.at_samples > found.bound * (1 + CONTRADICTION)
        or found.witness.deviation > found.anytime * (1 + CONTRADICTION)
    ):
        return replace(found, bound=math.inf, anytime=math.inf, reason="contradiction")
    return found


def by_search(plant: Plant, index: int, sign: int, room: float, simulator: Any) -> Evidence:
    """On equations or a simulator: the best attack that a search finds, and no bound."""
    proving, unbounded = Proving(plant, simulator=simulator), (math.inf, math.inf)
    low, high = proving.simulator.bands.limit  # A simulator may rest elsewhere than the model.
    room = float((high if sign > 0 else -low)[0, index])
    if not plant.scenario.channels:
        return Evidence(sign, room, 0.0, *unbounded)
    (linear,) = plant.program.furthest(index, sign)
    search = search_on(plant, index, sign, "free", simulator)
    witness = _run(proving, index, sign, found := search.furthest())
    if witness is None:
        return Evidence(sign, room, linear.reached, *unbounded)
    soonest, goal = witness.passes_at, room * (1 + PAST)
    if found.reached > goal:
        quickest = _run(proving, index, sign, search.soonest(goal, found))
        soonest = soonest if quickest is None else quickest.passes_at
    return Evidence(sign, room, linear.reached, *unbounded, witness.at_samples, soonest, witness)


def search_on(plant: Plant, index: int, sign: int, terminal: str, simulator: Any) -> Search:
    """The search that improves the linear attack on the real process."""
    scenario, point, alarm = plant.scenario, plant.point, plant.alarm
    limits: dict[str, Any] = {
        "energy": alarm.energy,
        "whitening": alarm.whitening(scenario, point[None]),
    }
    return Search(scenario, point, index, sign, terminal=terminal, simulator=simulator, **limits)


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


def by_formula(plant: Plant, index: int, *, between: bool = False) -> tuple[float, float]:
    """Under a plain alarm: what is reached and the bound, just as a sampled plant gets them."""
    work = SampledBounds(plant.alarm, (index,), between)
    record = work(plant.scenario, plant.point[None])[0]
    return float(record["reached"].max()), float(record["bound"].max())


def _sampled(plant: Plant, index: int, sign: int, room: float) -> Evidence:
    proving, program = Proving(plant), plant.program
    (last,) = program.furthest(index, sign)
    linear, bound = last.reached, last.bound
    if plant.is_plain and linear < math.inf:
        least, bound = by_formula(plant, index)
        linear = max(linear, least)
    shown = program.soonest(index, sign, SHOWN * room) if linear == math.inf else None
    witness = _run(proving, index, sign, shown or last)
    reached = 0.0 if witness is None else witness.at_samples
    soonest, anytime = None, bound
    if linear > room:
        goal = min(room * (1 + PAST), (room + linear) / 2)
        quickest = _run(proving, index, sign, program.soonest(index, sign, goal))
        if quickest is not None and quickest.at_samples > room:
            soonest = (len(quickest.signal) - 1) * quickest.step
            witness = witness if reached > room else quickest
            reached = max(reached, quickest.at_samples)
    if plant.scenario.is_sampled:
        anytime = math.inf
        if reached <= room:
            (last,) = program.between(index, sign)
            anytime = last.bound
            if plant.is_plain and last.reason != "no_range":
                anytime = by_formula(plant, index, between=True)[1]
            other = _run(proving, index, sign, last)
            if other is not None and (witness is None or other.deviation > witness.deviation):
                witness = other
            if witness is not None and witness.passes_at is not None:
                soonest = _soonest_between(proving, index, sign, last, witness)
    reached = math.inf if linear == math.inf and reached > room else reached
    return Evidence(
        sign, room, linear, bound, anytime, reached, soonest, witness, last.reason, last.saturating
    )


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
