"""The compiled inner loop. Process, controller and detector each see only their own signals."""

import math
from typing import Any

import numpy as np

from testbed.compiled import BUDGET, inner, kernel
from testbed.linear.arrays import Array
from testbed.simulation.integrator import integrate, read

#: The signals in one row. This order lays each block's state and inputs side by side.
#: Only a process that is not given by matrices has ``readings``.
ROW = (
    "readings", "x", "u_received", "z", "y_received", "u", "s", "y", "y_p", "y_r", "a", "energies"
)  # fmt: skip
#: What the attacker does on the open channels, beside adding a signal.
ADD, REPLAY, HOLD, SCALE = range(4)
#: The columns of a run's totals. ``FIRST_ALARM`` and ``BLOW_UP`` are steps, and ``CULPRIT`` is the
#: state that blew up. From ``SPENT`` on come the energy that each energy alarm has counted, and
#: then the step at which each one sounded. What has not happened is NaN.
PERFORMANCE, HARM_BEFORE_ALARM, FIRST_ALARM, BLOW_UP, CULPRIT, SPENT = range(6)
#: A gauge follows one signal. It holds its extremes, and the step at which it first passed an end.
LOWEST, HIGHEST, PASSED = range(3)
# A state past this has blown up. Its square, and so every energy, is still finite.
HUGE = 1e100
# Saturation inside an algebraic loop is solved for in at most so many rounds, to this precision.
ROUNDS, SOLVED = 100_000, 1e-13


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


@inner
def _gauge(row: Array, at: int, count: int, ends: Array, gauges: Array, first: int, k: int) -> bool:
    """Show signals of the row to the gauges from ``first`` on. True if one is past an end."""
    is_past = False
    for i in range(count):
        value, gauge = row[np.uint64(at + i)], np.uint64(first + i)
        if value < gauges[gauge, LOWEST]:
            gauges[gauge, LOWEST] = value
        if value > gauges[gauge, HIGHEST]:
            gauges[gauge, HIGHEST] = value
        if value < ends[gauge, LOWEST] or value > ends[gauge, HIGHEST]:
            is_past = True
            if np.isnan(gauges[gauge, PASSED]):
                gauges[gauge, PASSED] = k
    return is_past


@inner
def _clip(row: Array, at: int, count: int, ends: Array, first: int) -> None:
    """Hold signals of the row within the ends of the gauges from ``first`` on."""
    for i in range(count):
        if row[at + i] < ends[first + i, LOWEST]:
            row[at + i] = ends[first + i, LOWEST]
        elif row[at + i] > ends[first + i, HIGHEST]:
            row[at + i] = ends[first + i, HIGHEST]


@inner
def _is_undefined(row: Array, readings: int, k: int, states: int, total: Array) -> bool:
    """Whether a reading has no value, which ends the run."""
    for i in range(readings):
        if not np.isfinite(row[i]):
            total[BLOW_UP], total[CULPRIT] = k, states + i
            return True
    return False


def _work(
    blocks: tuple[Array, ...], runs: Array, begin: int, steps: int, equations: Any, *_: Any
) -> float:
    each = sum(block[0].size for block in blocks) + 300
    if equations is not None:  # A sample takes 20 passes over a tape, and a hard one 1,000.
        return len(runs) * steps * (each + 500 * (10 + len(equations[0])))
    # Long runs of large loops are three times as fast with their sums reordered.
    return math.inf if each > 1000 and each * steps > BUDGET else len(runs) * each * steps


@kernel(work=_work)
def step_blocks(
    blocks: tuple[Array, Array, Array, Array, Array, Array], runs: Array, begin: int, steps: int,
    equations: Any, plants: Array, at: Array, opened: tuple[Array, Array],
    inputs: tuple[Array, Array, Array, Array], tamper: Array, threshold: float, all_ends: Array,
    states: Array, totals: Array, all_gauges: Array, tapes: Array, windows: Array, rows: Array,
    record: Array,
) -> None:  # fmt: skip
    """Advance the ``states``, ``totals`` and gauges of these ``runs``, from the step ``begin``.

    ``at`` holds the offsets of ``ROW``. The inputs are the attack, and the noise on the states, on
    the actuators and on the sensors. One that is shorter than the run is zero afterwards, and one
    with a single run is shared. Rows are kept in ``record`` if it has room for them, and each
    run's latest in ``rows``. The readings are taken from there, unless ``equations`` gives them.

    The gauges are those of ``watch.GAUGES``, and a loop with no range and no high or low alarm has
    those of the outputs alone. ``tapes`` holds what a replay plays back. ``windows`` holds the
    energy of each step in a sliding window, and then their sum. It is empty if there is no window.
    """
    sensing, feedthrough, algebraic, process, controller, detector = blocks
    actuators, sensors = opened
    x, ua, z, ya, u, s, y, yp, yr, a, energies = (
        at[1], at[2], at[3], at[4], at[5], at[6], at[7], at[8], at[9], at[10], at[11]
    )  # fmt: skip
    nx, nu, nz, ny, ns, split = ua - x, z - ua, ya - z, u - ya, y - s, len(actuators)
    row, after, spare = np.zeros(at[12]), np.zeros(nx + nz + ns), np.zeros(2 * nu + ny)
    alarms, window = len(row) - energies - 1, windows.shape[1] - 1
    counted, height = np.zeros(alarms), (a - yr) // alarms
    tampering = tamper[0] != ADD
    command_range = yr - yp
    actuator_range, sensor_range = command_range + nu, command_range + 2 * nu
    reading_alarm = sensor_range + ny
    has_ends = all_ends.shape[1] > command_range
    may_blow_up = has_ends or x > 0
    if equations is not None:  # Numba compiles such lines only for a loop that has equations.
        dynamics, rates, signals, readings, registers, rests, work, period = equations
    for run in runs:
        plant = plants[run]
        C, D, solve = sensing[plant], feedthrough[plant], algebraic[plant]
        P, K, E = process[plant], controller[plant], detector[plant]
        attack, jolts = inputs[0][run % len(inputs[0])], inputs[1][run % len(inputs[1])]
        pushes, errors = inputs[2][run % len(inputs[2])], inputs[3][run % len(inputs[3])]
        ends, gauges, tape, total = all_ends[plant], all_gauges[run], tapes[run], totals[run]
        direct = False
        for value in D.flat:
            direct |= value != 0
        for i in range(len(after)):
            after[i] = states[run, i]
        for i in range(x):
            row[i] = rows[run, i]
        harm, is_quiet = 0.0, np.isnan(total[FIRST_ALARM])
        for i in range(alarms):
            counted[i] = 0.0
        for k in range(begin, begin + steps):
            if may_blow_up and not np.isnan(total[BLOW_UP]):
                break
            for i in range(nx):
                row[x + i] = after[i]
            for i in range(nz):
                row[z + i] = after[nx + i]
            for i in range(ns):
                row[s + i] = after[nx + nz + i]
            for i in range(energies - a):
                row[a + i] = attack[k, i] if k < len(attack) else 0.0

            # The process is measured.
            if equations is not None:
                for i in range(nu):
                    row[ua + i] = 0.0
                read(signals, readings, registers[plant], rests[plant], nx + nu, row)
            if x and _is_undefined(row, x, k, len(after), total):
                break
            _apply(C, 0, ny, row, 0, row, y)
            if k < len(errors):
                for i in range(ny):
                    row[y + i] += errors[k, i]
            if direct:
                # y depends on this step's input, so the command is solved for before y is sent.
                # Each round corrects it as if nothing clipped, so the first is then exact.
                for i in range(nu):
                    row[u + i] = 0.0
                for attempt in range(ROUNDS):
                    for i in range(nu):
                        row[ua + i] = row[u + i]
                    if has_ends:
                        _clip(row, ua, nu, ends, command_range)
                    for i in range(nu):
                        row[ua + i] += pushes[k, i] if k < len(pushes) else 0.0
                    for i in range(split):
                        row[ua + actuators[i]] += row[a + i]
                    if has_ends:
                        _clip(row, ua, nu, ends, actuator_range)
                    _apply(D, 0, ny, row, ua, row, ya)
                    for i in range(ny):
                        row[ya + i] += row[y + i]
                    for i in range(len(sensors)):
                        row[ya + sensors[i]] += row[a + split + i]
                    if has_ends:
                        _clip(row, ya, ny, ends, sensor_range)
                    _apply(K, nz, nu, row, z, spare, 0)
                    gap = size = 0.0
                    for i in range(nu):
                        spare[i] -= row[u + i]
                        gap += abs(spare[i])
                        for j in range(nz + ny):
                            size += abs(K[nz + i, j] * row[z + j])
                    _apply(solve, 0, nu, spare, 0, spare, nu)
                    for i in range(nu):
                        row[u + i] += spare[nu + i]
                        size += abs(row[ua + i])
                    if not has_ends or not gap > SOLVED * size:
                        break
                    if attempt == ROUNDS - 1:
                        total[BLOW_UP] = k  # With no culprit, which marks this cause.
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
                    if has_ends and _gauge(row, ya, ny, ends, gauges, sensor_range, k):
                        _clip(row, ya, ny, ends, sensor_range)
                else:
                    # The controller's command travels to the process.
                    if not direct:
                        _apply(K, nz, nu, row, z, row, u)
                    if has_ends and _gauge(row, u, nu, ends, gauges, command_range, k):
                        _clip(row, u, nu, ends, command_range)
                    for i in range(nu):
                        row[ua + i] = row[u + i] + (pushes[k, i] if k < len(pushes) else 0.0)
                    for i in range(split):
                        if tampering:
                            row[a + i] += _tampered(row[u + actuators[i]], i, k, tamper, tape)
                        row[ua + actuators[i]] += row[a + i]
                    if has_ends and _gauge(row, ua, nu, ends, gauges, actuator_range, k):
                        _clip(row, ua, nu, ends, actuator_range)

            if equations is None:
                _apply(P, 0, nx, row, 0, after, 0)
            else:
                # An output may depend on the actuators. Reading also puts them in the registers.
                read(signals, readings, registers[plant], rests[plant], nx + nu, row)
                if _is_undefined(row, x, k, len(after), total):
                    break
                own, rest = registers[plant], rests[plant]
                culprit = integrate(dynamics, rates, own, None, work, rest, period, after)
                if culprit >= 0:
                    total[BLOW_UP], total[CULPRIT] = k + 1, culprit
            _apply(P, nx, yr - yp, row, 0, row, yp)
            if k < len(jolts):
                for i in range(nx):
                    after[i] += jolts[k, i]
            _apply(K, 0, nz, row, z, after, nx)
            _apply(E, 0, ns, row, ya, after, nx + nz)
            _apply(E, ns, a - yr, row, ya, row, yr)

            sounds = False
            if has_ends:
                # The readings as received and the commands lie side by side.
                sounds = _gauge(row, ya, ny + nu, ends, gauges, reading_alarm, k)
                sounds |= _gauge(row, yr, a - yr, ends, gauges, reading_alarm + ny + nu, k)
            if may_blow_up:
                for i in range(len(after)):
                    if not abs(after[i]) < HUGE and np.isnan(total[BLOW_UP]):
                        total[BLOW_UP], total[CULPRIT] = k + 1, i
            for j in range(alarms):
                energy = 0.0 if window else counted[j]
                for i in range(yr + j * height, yr + (j + 1) * height):
                    energy += row[i] * row[i]
                if window:
                    spent = max(windows[run, window, j] - windows[run, k % window, j], 0.0) + energy
                    windows[run, k % window, j], windows[run, window, j] = energy, spent
                    if not spent <= total[SPENT + j]:
                        total[SPENT + j] = spent
                else:
                    counted[j], spent = energy, total[SPENT + j] + energy
                row[energies + 1 + j] = spent
                if not spent <= threshold and np.isnan(total[SPENT + alarms + j]):
                    total[SPENT + alarms + j], sounds = k, True
            if is_quiet and sounds:
                total[FIRST_ALARM], total[HARM_BEFORE_ALARM] = k, total[PERFORMANCE] + harm
                is_quiet = False
            if is_quiet:
                _gauge(row, yp, yr - yp, ends, gauges, 0, k)
            for i in range(yp, yr):
                harm += row[i] * row[i]
            row[energies] = total[PERFORMANCE] + harm
            if k < record.shape[1]:
                for i in range(len(row)):
                    record[run, k, i] = row[i]
        for i in range(len(after)):
            states[run, i] = after[i]
        for i in range(len(row)):
            rows[run, i] = row[i]
        total[PERFORMANCE] += harm
        for j in range(alarms):
            total[SPENT + j] += counted[j]


@kernel(work=lambda step, history: (step.size + 10) * len(history))
def step_held(step: Array, history: Array) -> None:
    """Fill in the state of each row ``[x; a]`` of ``history`` from the row before it."""
    for k in range(1, len(history)):
        _apply(step, 0, len(step), history[k - 1], 0, history[k], 0)
