"""The part of a tail that is too long to step, in closed form."""

import math

import numpy as np

from testbed.linear.arrays import Array, energy_factor
from testbed.simulation.stepping import FIRST_ALARM, HARM_BEFORE_ALARM, PERFORMANCE, SPENT

# An output does not see an offset if all but this share of the terms that it sums cancel.
UNSEEN = 1e-10
# No alarm is looked for beyond 2 to this power of steps.
DOUBLINGS = 200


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
