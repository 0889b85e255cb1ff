"""One sample of a process's equations, integrated with error control.

A step is taken by Euler's method in 1, 2, 3 … parts, and the results are extrapolated to parts of
no length until two of them agree. A sample that needs many steps is taken to be stiff. Its parts
are then linearly implicit, ``(I − h J) Δ = h f``, where ``J`` is found by differences, and need not
be exact (Hairer and Wanner, *Solving Ordinary Differential Equations II*, section IV.9).

The functions share ``work``, which has a column for each state. They evaluate the equations on
``registers``, which begin with the states and the actuators, by a tape or a Python ``function``.
"""

import math
from typing import Any

import numpy as np

from testbed.compiled import inner
from testbed.linear.arrays import Array
from testbed.model.equations.tape import run

# A step's error is held to this share of the state's deviation, so that small attacks keep their
RELATIVE = 1e-9
# digits, plus what rounding leaves: this share of its own value, and this much of a state at 0.
ROUNDING, ABSOLUTE = 1e-13, 1e-14
# Extrapolating from more parts than this would magnify rounding to the size of that error.
MOST_PARTS = 7
# A sample is stiff after so many attempts at a step, and cannot be integrated after so many,
STIFF, MOST_ATTEMPTS = 12, 5_000
# or once a step is this share of it.
SHORTEST = 1e-14
# The share of a state by which it is moved to find the slopes.
NUDGE = 1e-7
# An error in the rates at a step's end acts for about this share of the step.
END_SHARE = 0.1
#: The rows of ``work``: a step's start and the rates there, the way gone from it and the rates
#: there, the error allowed, and the pivots. Two tables follow, and then ``J`` and its factors.
START, START_RATE, GONE, RATE, ALLOWED, PIVOT, WAYS = range(7)
END_RATES, SLOPES = WAYS + MOST_PARTS, WAYS + 2 * MOST_PARTS


def workspace(states: int) -> Array:
    return np.zeros((SLOPES + 2 * states, states))


@inner
def _rates(code: Array, slots: Array, registers: Array, function: Any, work: Array) -> int:
    """Fill in the rates. Returns −1, or else a state whose rate has no value."""
    n = work.shape[1]
    for i in range(n):
        registers[i] = work[START, i] + work[GONE, i]
    if function is None:
        run(code, registers)
        for i in range(n):
            work[RATE, i] = registers[slots[i]]
    else:
        work[RATE] = function(registers)
    for i in range(n):
        if not math.isfinite(work[RATE, i]):
            return i
    return -1


@inner
def _slopes(code: Array, slots: Array, registers: Array, function: Any, work: Array) -> None:
    """``J`` at the step's start. A slope that cannot be found is left at zero."""
    n = work.shape[1]
    for j in range(n):
        for i in range(n):
            work[GONE, i] = 0.0
        work[GONE, j] = nudge = NUDGE * abs(work[START, j]) + work[ALLOWED, j]
        _rates(code, slots, registers, function, work)
        for i in range(n):
            slope = (work[RATE, i] - work[START_RATE, i]) / nudge
            work[SLOPES + i, j] = slope if math.isfinite(slope) else 0.0


@inner
def _factor(work: Array, h: float) -> bool:
    """Factor ``I − h J``. False if a mode grows too fast for ``h``, which would damp it."""
    n = work.shape[1]
    top, is_positive = SLOPES + n, True
    for i in range(n):
        for j in range(n):
            work[top + i, j] = (1.0 if i == j else 0.0) - h * work[SLOPES + i, j]
    for j in range(n):
        pivot = j
        for i in range(j + 1, n):
            if abs(work[top + i, j]) > abs(work[top + pivot, j]):
                pivot = i
        work[PIVOT, j] = pivot
        for k in range(j, n):
            work[top + j, k], work[top + pivot, k] = work[top + pivot, k], work[top + j, k]
        if (pivot != j) != (work[top + j, j] < 0):
            is_positive = not is_positive
        for i in range(j + 1, n):
            work[top + i, j] /= work[top + j, j]
            for k in range(j + 1, n):
                work[top + i, k] -= work[top + i, j] * work[top + j, k]
    return is_positive


@inner
def _solve(work: Array) -> None:
    """Divide the rates by ``I − h J``."""
    n = work.shape[1]
    top = SLOPES + n
    for j in range(n):
        pivot = int(work[PIVOT, j])
        work[RATE, j], work[RATE, pivot] = work[RATE, pivot], work[RATE, j]
        for i in range(j + 1, n):
            work[RATE, i] -= work[top + i, j] * work[RATE, j]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            work[RATE, i] -= work[top + i, k] * work[RATE, k]
        work[RATE, i] /= work[top + i, i]


@inner
def _extrapolate(work: Array, table: int, parts: int, i: int, value: float) -> float:
    """Enter what ``parts`` parts gave for one state in Neville's table. Returns the last change."""
    change = 0.0
    for order in range(parts - 1):
        change = (value - work[table + order, i]) * ((parts - order - 1) / (order + 1))
        work[table + order, i], value = value, value + change
    work[table + parts - 1, i] = value
    return change


@inner
def _largest_error(work: Array, parts: int, scale: float) -> tuple[float, int]:
    """The largest share of the error allowed that ``scale * work[RATE]`` takes, and its state."""
    largest, worst = 0.0, 0
    for i in range(work.shape[1]):
        allowed = work[ALLOWED, i] + RELATIVE * abs(work[WAYS + parts - 1, i])
        share = scale * abs(work[RATE, i]) / allowed
        if not math.isfinite(share):
            return np.inf, i
        if share > largest:
            largest, worst = share, i
    return largest, worst


@inner
def _attempt(
    code: Array, slots: Array, registers: Array, function: Any, work: Array, h: float, stiff: bool
) -> tuple[int, int]:
    """Try a step. Returns the parts that it took, or 0, and the state with the largest error."""
    n, last, worst = work.shape[1], np.inf, -1
    for parts in range(1, MOST_PARTS + 1):
        if stiff and not _factor(work, h / parts):
            break
        for i in range(n):
            work[GONE, i], work[RATE, i] = 0.0, work[START_RATE, i]
        for part in range(parts):
            if part:
                undefined = _rates(code, slots, registers, function, work)
                if undefined >= 0:
                    return 0, undefined
            for i in range(n if part == parts - 1 else 0):
                _extrapolate(work, END_RATES, parts, i, work[RATE, i])
            if stiff:
                _solve(work)
            for i in range(n):
                work[GONE, i] += h / parts * work[RATE, i]
        for i in range(n):
            work[RATE, i] = _extrapolate(work, WAYS, parts, i, work[GONE, i])
        if parts == 1:
            continue
        error, worst = _largest_error(work, parts, 1.0)
        if error <= 1:
            # A kink near either end of the step can leave all the parts in agreement. The rates
            # at the end then differ from those that the last parts lead to.
            for i in range(n):
                work[GONE, i] = work[WAYS + parts - 1, i]
            undefined = _rates(code, slots, registers, function, work)
            if undefined >= 0:
                return 0, undefined
            for i in range(n):
                work[RATE, i] -= work[END_RATES + parts - 1, i]
            # Stiff modes forget such an error. One division would leave it as large as before.
            for _ in range(2 if stiff else 0):
                _solve(work)
            mismatch, worst = _largest_error(work, parts, END_SHARE * h)
            if mismatch <= 1:
                return parts, worst
        elif error > last and not stiff:
            break
        last = error
    return 0, worst


@inner
def integrate(
    code: Array, slots: Array, registers: Array, function: Any, work: Array, rest: Array,
    period: float, state: Array,
) -> int:  # fmt: skip
    """Move the deviations ``state`` on by ``period``, or by one discrete step if that is 0.

    Returns −1, or else the state that blew up or whose equation has no value.
    """
    n, left, h, has_moved = work.shape[1], period, period, True
    worst = 0
    for attempt in range(MOST_ATTEMPTS):
        if has_moved:
            for i in range(n):
                work[START, i], work[GONE, i] = rest[i] + state[i], 0.0
                rounding = ROUNDING * max(abs(work[START, i]), abs(rest[i])) + ABSOLUTE
                work[ALLOWED, i] = RELATIVE * abs(state[i]) + rounding
            undefined = _rates(code, slots, registers, function, work)
            if undefined >= 0:
                return undefined
            for i in range(n):
                work[START_RATE, i] = work[RATE, i]
        if not period:
            for i in range(n):
                state[i] = work[RATE, i] - rest[i]
            return -1
        if attempt == STIFF or (attempt > STIFF and has_moved):
            _slopes(code, slots, registers, function, work)
        h = left if attempt == STIFF else min(h, left)
        parts, suspect = _attempt(code, slots, registers, function, work, h, attempt >= STIFF)
        has_moved, worst = parts > 0, suspect if suspect >= 0 else worst
        if has_moved:
            for i in range(n):
                state[i] += work[WAYS + parts - 1, i]
            if h == left:
                return -1
            left -= h
            h *= 1.1 if parts == MOST_PARTS else 2.0 * (MOST_PARTS - parts)
        elif h < SHORTEST * period:
            break
        else:
            h *= 0.3
    return worst


@inner
def read(
    code: Array, slots: Array, registers: Array, rest: Array, variables: int, row: Array
) -> None:
    """Put the readings at the head of ``row``, from the states and actuators that follow them.

    ``rest`` has the own values of those, and then of the readings.
    """
    for i in range(variables):
        registers[i] = rest[i] + row[len(slots) + i]
    run(code, registers)
    for i in range(len(slots)):
        row[i] = registers[slots[i]] - rest[variables + i]
