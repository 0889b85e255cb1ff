"""The compiled inner loop. Process, controller and detector each see only their own signals."""

import math
from typing import Any

import numpy as np

from testbed.compiled import BUDGET, inner, kernel
from testbed.linear.arrays import Array

#: The signals in one row. This order lays each block's state and inputs side by side.
ROW = ("x", "u_received", "z", "y_received", "u", "s", "y", "y_p", "y_r", "a", "energies")
#: What the attacker does on the open channels, beside adding a signal.
ADD, REPLAY, HOLD, SCALE = range(4)
#: The columns of a run's totals. From ``SPENT`` on come the energy that each alarm has counted,
#: and then the step at which each one sounded, which is NaN until it does.
PERFORMANCE, HARM_BEFORE_ALARM, SPENT = range(3)


@inner
def _apply(M: Array, first: int, count: int, row: Array, source: int, out: Array, at: int) -> None:
    """``out[at:] = M[first : first + count] @ row[source:]``. Unsigned indices never wrap."""
    width, offset = np.uint64(M.shape[1]), np.uint64(source)
    for i in range(count):
        total, line = 0.0, np.uint64(first + i)
        for j in range(width):
            total += M[line, j] * row[offset + j]
        out[np.uint64(at + i)] = total


@inner
def _tampered(clean: float, channel: int, k: int, tamper: Array, tape: Array) -> float:
    """What must be added to a channel so that it is replayed, held or scaled."""
    mode, start, end, factor = tamper[0], int(tamper[1]), int(tamper[2]), tamper[3]
    if k < start:
        tape[k % len(tape), channel] = clean
    if not start <= k < end:
        return 0.0
    return (factor - 1) * clean if mode == SCALE else tape[k % len(tape), channel] - clean


def _work(blocks: tuple[Array, ...], plants: Array, *others: Any) -> float:
    each, steps = sum(block[0].size for block in blocks) + 300, others[6]
    # Long runs of large loops are three times as fast with their sums reordered.
    return math.inf if each > 1000 and each * steps > BUDGET else len(plants) * each * steps


@kernel(work=_work)
def step_blocks(
    blocks: tuple[Array, Array, Array, Array, Array, Array], plants: Array, at: Array,
    opened: tuple[Array, Array], inputs: tuple[Array, Array, Array, Array], tamper: Array,
    threshold: float, begin: int, steps: int, states: Array, totals: Array, record: Array,
) -> None:  # fmt: skip
    """Advance each run's ``states`` and ``totals`` by ``steps``, from the step ``begin``.

    ``at`` holds the offsets of ``ROW``. The inputs are the attack, and the noise on the states, on
    the actuators and on the sensors. One that is shorter than the run is zero afterwards, and one
    with a single run is shared. Rows are kept in ``record`` if it has room for them.
    """
    sensing, feedthrough, algebraic, process, controller, detector = blocks
    actuators, sensors = opened
    x, ua, z, ya, u, s, y, yp, yr, a, energies = (
        at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7], at[8], at[9], at[10]
    )  # fmt: skip
    nx, nu, nz, ny, ns, split = ua - x, z - ua, ya - z, u - ya, y - s, len(actuators)
    row, after, spare = np.zeros(at[11]), np.zeros(nx + nz + ns), np.zeros(max(nu, ny))
    alarms = len(row) - energies - 1
    counted, height = np.zeros(alarms), (a - yr) // alarms
    tampering = tamper[0] != ADD
    depth = int(min(tamper[1], tamper[2] - tamper[1])) if tamper[0] == REPLAY else 1
    for run in range(len(plants)):
        plant = plants[run]
        C, D, solve = sensing[plant], feedthrough[plant], algebraic[plant]
        P, K, E = process[plant], controller[plant], detector[plant]
        attack, jolts = inputs[0][run % len(inputs[0])], inputs[1][run % len(inputs[1])]
        pushes, errors = inputs[2][run % len(inputs[2])], inputs[3][run % len(inputs[3])]
        direct = False
        for value in D.flat:
            direct |= value != 0
        tape = np.zeros((max(depth, 1), energies - a))
        for i in range(len(after)):
            after[i] = states[run, i]
        harm = 0.0
        for i in range(alarms):
            counted[i] = 0.0
        for k in range(begin, begin + steps):
            for i in range(nx):
                row[x + i] = after[i]
            for i in range(nz):
                row[z + i] = after[nx + i]
            for i in range(ns):
                row[s + i] = after[nx + nz + i]
            for i in range(energies - a):
                row[a + i] = attack[k, i] if k < len(attack) else 0.0

            # The process is measured.
            _apply(C, 0, ny, row, x, row, y)
            if k < len(errors):
                for i in range(ny):
                    row[y + i] += errors[k, i]
            if direct:
                # y depends on this step's input, so the command is solved for before y is sent.
                for i in range(nu):
                    row[ua + i] = pushes[k, i] if k < len(pushes) else 0.0
                for i in range(split):
                    row[ua + actuators[i]] += row[a + i]
                _apply(D, 0, ny, row, ua, row, ya)
                for i in range(ny):
                    row[ya + i] += row[y + i]
                for i in range(len(sensors)):
                    row[ya + sensors[i]] += row[a + split + i]
                _apply(K, nz, nu, row, z, spare, 0)
                _apply(solve, 0, nu, spare, 0, row, u)
            for turn in range(2):
                if (turn == 0) != direct:
                    # The measurement travels to the controller and the detector.
                    if direct:
                        _apply(D, 0, ny, row, ua, spare, 0)
                    for i in range(ny):
                        row[y + i] += spare[i] if direct else 0.0
                        row[ya + i] = row[y + i]
                    for i in range(len(sensors)):
                        if tampering:
                            clean = row[y + sensors[i]]
                            row[a + split + i] += _tampered(clean, split + i, k, tamper, tape)
                        row[ya + sensors[i]] += row[a + split + i]
                else:
                    # The controller's command travels to the process.
                    if not direct:
                        _apply(K, nz, nu, row, z, row, u)
                    for i in range(nu):
                        row[ua + i] = row[u + i] + (pushes[k, i] if k < len(pushes) else 0.0)
                    for i in range(split):
                        if tampering:
                            row[a + i] += _tampered(row[u + actuators[i]], i, k, tamper, tape)
                        row[ua + actuators[i]] += row[a + i]

            _apply(P, 0, nx, row, x, after, 0)
            _apply(P, nx, yr - yp, row, x, row, yp)
            if k < len(jolts):
                for i in range(nx):
                    after[i] += jolts[k, i]
            _apply(K, 0, nz, row, z, after, nx)
            _apply(E, 0, ns, row, ya, after, nx + nz)
            _apply(E, ns, a - yr, row, ya, row, yr)

            for j in range(alarms):
                for i in range(yr + j * height, yr + (j + 1) * height):
                    counted[j] += row[i] * row[i]
                spent = totals[run, SPENT + j] + counted[j]
                row[energies + 1 + j] = spent
                if not spent <= threshold and np.isnan(totals[run, SPENT + alarms + j]):
                    totals[run, SPENT + alarms + j] = k
                    if np.isnan(totals[run, HARM_BEFORE_ALARM]):
                        totals[run, HARM_BEFORE_ALARM] = totals[run, PERFORMANCE] + harm
            for i in range(yp, yr):
                harm += row[i] * row[i]
            row[energies] = totals[run, PERFORMANCE] + harm
            if k < record.shape[1]:
                for i in range(len(row)):
                    record[run, k, i] = row[i]
        for i in range(len(after)):
            states[run, i] = after[i]
        totals[run, PERFORMANCE] += harm
        for j in range(alarms):
            totals[run, SPENT + j] += counted[j]


@kernel(work=lambda step, history: (step.size + 10) * len(history))
def step_held(step: Array, history: Array) -> None:
    """Fill in the state of each row ``[x; a]`` of ``history`` from the row before it."""
    for k in range(1, len(history)):
        _apply(step, 0, len(step), history[k - 1], 0, history[k], 0)
