"""From the small-signal loop, on which an attack is designed, to the loop as it really is."""

import math
from dataclasses import replace

import numpy as np

from attacks.result import Attack
from attacks.witness import Bench, Trial
from attacks.worst.fitting import Fitter
from testbed.analysis.problem import Problem
from testbed.linear.arrays import Array
from testbed.notes import Note

#: An attack is lengthened to at most this many steps, or to the fitter's own limit.
LONGEST = 200_000
# It is lengthened at most this often, each time by this factor more than should be enough.
ROUNDS, SPARE = 4, 1.05
# On a nonlinear process, an attack leaves this share of its limits for another integrator's error.
NONLINEAR_MARGIN = 1e-4
# There it may grow by up to this factor, where the process leaves more room than its model.
MOST_GROWTH = 2.0


def made_real(
    found: Fitter, attack: Attack, bench: Bench, *, longest: int | None = LONGEST
) -> Attack:
    """The fitter's attack, as measured on ``bench`` and within its ranges and alarms.

    It is made longer and lower until it fits, up to ``longest`` steps. With None it keeps its
    length. What still does not fit is scaled down.
    """
    if bench.is_small_signal:
        return replace(attack, _conditions=dict(bench.replay))
    attack = attack.with_notes(*Problem.of(bench.simulator.scenario, found.point[None]).notes)
    bench = replace(bench, tail=attack.tail, energy=found.energy)
    linear = bench.linearised()
    trial = linear.unclipped(attack.signal)
    if trial.spent == math.inf:
        # A signal rests on an end of its range, so no size fits. The attack is left to be clipped.
        bench = replace(bench, in_range=False)
        trial = replace(linear, in_range=False).unclipped(attack.signal)
    elif longest is not None and found.design.can_last:
        trial = _lengthened(found, trial, linear, longest)
    excess = trial.spent
    if excess > 1:
        trial = linear.unclipped(trial.signal * math.sqrt((1 - NONLINEAR_MARGIN) / excess))
    if not bench.is_linear:
        most = MOST_GROWTH if found.bound < math.inf else 1.0
        real = bench.searched(trial.signal, NONLINEAR_MARGIN, most=most)
        if found.bound == math.inf and 0 < real.harm < found.goal:
            most = min(MOST_GROWTH, SPARE * math.sqrt(found.goal / real.harm))
            real = bench.searched(real.signal, NONLINEAR_MARGIN, most=most)
    elif (real := bench.trial(trial.signal)).spent > 1:
        real = bench.sized(real, NONLINEAR_MARGIN)

    # An optimal attack has reached its aim without coming near the gain.
    is_optimal = attack.reached and attack.kind == "optimal"
    aim = (1 - NONLINEAR_MARGIN) * attack.performance_energy if is_optimal else found.goal
    reached = real.spent <= 1 and real.harm >= aim
    own = {"kind": attack.kind, "source": attack.source, "predicted": attack.predicted}
    result = bench.attack(real, Attack, **own, reached=reached, notes=attack.notes)
    if not bench.is_linear:
        text = (
            f"This attack does harm {real.harm:.6g} on {bench.process}. As designed, it does "
            f"{trial.harm:.6g} on the linear model, whose figure is no bound there."
        )
        result = result.with_notes(Note(text, "nonlinear", "caution"))
    if reached:
        return result
    if not attack.reached:
        result = replace(result, shortfall=attack.shortfall, horizon_needed=attack.horizon_needed)
    if excess > 1:
        return _held_back(result, found, excess)
    if attack.reached:
        return replace(result, shortfall="range" if result.clipped else "process")
    return result


def _lengthened(found: Fitter, trial: Trial, linear: Bench, longest: int) -> Trial:
    """At equal energy, the square of a signal's height falls in proportion to its length."""
    longest = min(longest, found.limit)
    for _ in range(ROUNDS):
        steps = min(longest, math.ceil(SPARE * trial.spent * len(trial.signal)))
        if trial.spent <= 1 or steps <= len(trial.signal):
            break
        longer = found.sized(found.bench.trial(_of_length(found, trial.signal, steps)))
        if (longer := linear.unclipped(longer.signal)).spent == math.inf:
            break  # It swings past the end of a range on which a signal rests.
        trial = longer
    return trial


def _of_length(found: Fitter, signal: Array, steps: int) -> Array:
    """A signal that leaves no residual can be played again and again, and still leave none."""
    if found.design.kind == "null":
        return np.tile(signal, (math.ceil(steps / len(signal)), 1))
    return found.design.build(steps)


def _held_back(attack: Attack, found: Fitter, excess: float) -> Attack:
    """Say that the ranges or alarms let only ``1 / excess`` of an attack's energy through."""
    needed = math.ceil(SPARE * excess * attack.horizon) if found.design.can_last else None
    text = (
        "To fit the ranges and the high and low alarms, this attack was scaled down to a harm of "
        f"{attack.performance_energy:.6g}, where the aim was {found.goal:.6g}. "
    )
    if needed:
        text += f"A lower one of about {needed:,} steps would fit."
    else:
        text += "The kind peak finds the most that an attack can do within them."
    attack = replace(attack, shortfall="range", horizon_needed=needed)
    return attack.with_notes(Note(text, "held-back", "caution"))
