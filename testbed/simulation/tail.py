"""What follows an attack: the steps back to rest, and in closed form those too many to take."""

import math

import numpy as np

from testbed.linear.arrays import Array, energy_factor
from testbed.simulation.loop import SteppedLoop
from testbed.simulation.runs import Batch
from testbed.simulation.stepping import BLOW_UP, FIRST_ALARM, HARM_BEFORE_ALARM, PERFORMANCE, SPENT

# The tail is stepped until the loop has settled, but no longer than this. The rest is summed.
LONGEST_TAIL = 20_000
# It is summed too if the last steps still brought this share of an energy.
UNSETTLED = 1e-15
# Only a linear loop's total energy can be summed. Other tails go on until this share of the state
SETTLED = 1e-6
# is left, for at most so many times the steps of the attack and a linear tail, and so many in all.
PATIENCE, MOST_STEPS = 10, 2_000_000
# Equations are at rest within this share of their steady state, which is itself rounded.
STEADY = 1e-10
# An attack ends at rest if it leaves no more than this share of all that it fed an integrator.
LEFT_OVER = 1e-10
# A state with this share of the largest offset has none: it is rounding in the integrator's mode.
DUST = 1e-11
# An output does not see an offset if all but this share of the terms that it sums cancel.
UNSEEN = 1e-10
# No alarm is looked for beyond 2 to this power of steps.
DOUBLINGS = 200


def step_tail(loop: SteppedLoop, batch: Batch, start: Array, steps: range) -> tuple[Array, Array]:
    """Take the tail's ``steps``, and more where needed, in runs that began in the states ``start``.

    Returns which runs settled, and which of those have no integrator left with an offset.
    """
    watch, totals, plants = batch.watch, batch.totals, batch.plants
    stable, energies = loop.radius[plants] < 1, np.r_[PERFORMANCE, SPENT : SPENT + loop.alarms]
    sizes, quiet = np.abs(batch.states).max(axis=1, initial=0.0), steps.stop - loop.states
    loop.advance(batch, range(steps.start, quiet))
    before = totals[:, energies]
    loop.advance(batch, range(quiet, steps.stop))
    with np.errstate(invalid="ignore"):
        late = (totals[:, energies] - before > UNSETTLED * before).any(axis=1)
    taken, settled = np.full(len(plants), steps.stop), np.ones(len(plants), bool)
    if watch.has_ends or watch.window or loop.process is not None:
        settled = _settle(loop, batch, steps, SETTLED * sizes, taken)
    offsets = _offsets(loop, batch, start)
    has_offset = offsets.any(axis=1)
    late |= has_offset | (loop.settling > LONGEST_TAIL)
    for run in np.flatnonzero(stable & late & settled).tolist() if loop.process is None else ():
        A, Cp, Cr = loop.free_motion(int(plants[run]))
        outputs, total = [Cp, *np.split(Cr, loop.alarms)], totals[run]
        if watch.window:
            outputs, total = [Cp], total[:SPENT]
        state = batch.states[run] - offsets[run]
        finish(A, outputs, state, offsets[run], watch.threshold, total, int(taken[run]))
    if not stable.all():
        totals[np.flatnonzero(~stable)[:, None], energies] = math.nan
    return settled, settled & ~has_offset


def _settle(loop: SteppedLoop, batch: Batch, steps: range, near: Array, taken: Array) -> Array:
    """Step each run until it is ``near`` rest, counting in ``taken``. Returns which got there."""
    plants, first = batch.plants, steps.stop
    stop = first + min(PATIENCE * (steps.start + loop.settling), MOST_STEPS)
    if loop.process is not None:
        near = near + STEADY * np.abs(loop.process.state_at_rest[plants]).max(axis=1, initial=1e-4)
    while True:
        moving = batch.states.copy()
        for run, plant in enumerate(plants if loop.has_integrators else ()):
            V, W = loop.integrators(plant)
            moving[run] -= V @ (W @ moving[run])
        is_away = np.abs(moving).max(axis=1, initial=0.0) > near
        is_whole = np.isnan(batch.totals[:, BLOW_UP])
        runs = np.flatnonzero(is_away & is_whole & (loop.radius[plants] < 1))
        if first >= stop or not runs.size:
            return np.asarray(is_whole & ~is_away)
        loop.advance(batch, range(first, first + len(steps)), runs)
        taken[runs] = first = first + len(steps)


def _offsets(loop: SteppedLoop, batch: Batch, start: Array) -> Array:
    """The state that each run's integrators are left with for ever, which is zero at rest."""
    offsets = np.zeros_like(batch.states)
    for run, plant in enumerate(batch.plants if loop.has_integrators else ()):
        (V, W), B, signal = loop.integrators(plant), loop.fed(plant), batch.attack(run)
        # Long steps of a stiff continuous loop round the state more than they do this sum.
        is_summed = loop.scenario.is_continuous
        left = W @ (start[run] + B @ signal.sum(axis=0) if is_summed else batch.states[run])
        fed = np.abs(start[run]).sum() + (np.abs(B) @ np.abs(signal).sum(axis=0)).sum()
        is_left = np.abs(left) > LEFT_OVER * fed * np.abs(W).max(axis=1, initial=0.0)
        offset = V @ np.where(is_left, left, 0.0)
        offsets[run] = np.where(np.abs(offset) > DUST * np.abs(offset).max(initial=0), offset, 0.0)
    return offsets


def finish(
    A: Array,
    outputs: list[Array],
    state: Array,
    offset: Array,
    threshold: float,
    totals: Array,
    now: int,
) -> None:
    """Add the energies still to come to ``totals``, with any alarm that they raise.

    From the step ``now`` on, the loop's state is ``offset + A^k state``, with ``A`` stable.
    ``outputs`` are the rows of ``y_p``, and then those that each alarm counts.
    """
    factors = [energy_factor(A, C) for C in outputs]
    levels = [
        C @ offset * bool(np.abs(C @ offset).sum() > UNSEEN * (np.abs(C) @ np.abs(offset)).sum())
        for C in outputs
    ]
    # The steady part of an output multiplies the sum of its decaying part, which is linear in x.
    crossed = np.array([2 * level @ C for level, C in zip(levels, outputs, strict=True)])
    if crossed.any():
        crossed = np.linalg.solve(np.eye(len(A)) - A.T, crossed.T).T
    powers = np.array([level @ level for level in levels])

    def to_come(x: Array) -> Array:
        return np.array([((factor @ x) ** 2).sum() for factor in factors]) + crossed @ x

    alarms, whole, jumps = len(outputs) - 1, to_come(state), [A]
    before = np.r_[totals[PERFORMANCE], totals[SPENT : SPENT + alarms]]
    sounded = totals[SPENT + alarms :]

    def after(steps: int, x: Array) -> Array:
        return before + (whole - to_come(x)) + float(steps) * powers

    final = np.where(powers > 0, math.inf, before + whole)
    for alarm in np.flatnonzero((final[1:] > threshold) & np.isnan(sounded)):
        while len(jumps) < DOUBLINGS:
            if after(2 ** (len(jumps) - 1), jumps[-1] @ state)[1 + alarm] > threshold:
                break
            jumps.append(jumps[-1] @ jumps[-1])
        steps, x = 0, state
        for exponent in reversed(range(len(jumps))):
            later = jumps[exponent] @ x
            if after(steps + 2**exponent, later)[1 + alarm] <= threshold:
                steps, x = steps + 2**exponent, later
        if not totals[FIRST_ALARM] <= now + steps:
            totals[FIRST_ALARM], totals[HARM_BEFORE_ALARM] = now + steps, after(steps, x)[0]
        sounded[alarm] = now + steps
    totals[PERFORMANCE], totals[SPENT : SPENT + alarms] = final[0], final[1:]
