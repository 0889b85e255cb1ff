"""Powers of two that take the units out of a system's states, inputs and outputs."""

import math

import numpy as np

from testbed.compiled import inner, kernel
from testbed.linear.arrays import Array

# Where the terms that drive a state cancel, it still counts as having this share of their energy.
# Otherwise its rounding noise would be scaled up to the size of the other states.
CANCELLATION_FLOOR = 1e-4
# Once the squared eigenvalues of a power of A sum to less than this, the response has died away.
FADED = 0.3
MOST_OCTAVES = 30
# If a step multiplies a state's energy by this much, the response has only now arrived there. What
# came before was rounding dust, such as a designed gain has where its zeros should be.
ARRIVAL = 1e16


@inner
def _power_of_two(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1] - 1) if 0 < value < math.inf else 1.0


@inner
def _spread(
    A: Array, start: Array, energy: Array, linked: Array, work: Array, links: Array
) -> None:
    """Sum the squares of ``A^k start[j]`` until every state that can be reached has been.

    Row ``i`` of ``links`` gets the columns in which that row of ``A`` is not zero, and at its end
    their number. A long dead time takes many steps, but has few links.
    """
    count, n = start.shape
    for i in range(n):
        links[i, n] = 0
        for k in range(n):
            if A[i, k] != 0:
                links[i, links[i, n]] = k
                links[i, n] += 1
        linked[i] = False
        for j in range(count):
            linked[i] |= start[j, i] != 0
    growing, steps = True, 0
    while growing:
        growing, steps = False, steps + 1
        for i in range(n):
            work[i] = 0.0
            if not linked[i]:
                for link in range(links[i, n]):
                    if linked[links[i, link]]:
                        work[i], growing = 1.0, True
        for i in range(n):
            linked[i] |= work[i] > 0
    for j in range(count):
        for i in range(n):
            energy[j, i] = start[j, i] * start[j, i]
        last = steps + 1
        for step in range(n + 3):
            for i in range(n):
                total = squares = 0.0
                for link in range(links[i, n]):
                    k = links[i, link]
                    term = A[i, k] * start[j, k]
                    total += term
                    squares += term * term
                work[i] = total if total * total > CANCELLATION_FLOOR * squares else (
                    math.sqrt(CANCELLATION_FLOOR * squares)
                )  # fmt: skip
            for i in range(n):
                start[j, i] = work[i]
                if work[i] * work[i] > ARRIVAL * energy[j, i] > 0:
                    last = max(last, step + 2)
                energy[j, i] += work[i] * work[i]
            if step == last:
                break


@kernel(work=lambda A, *_: 10 * A.size)
def _add_slow_modes(A: Array, B: Array, C: Array, reach: Array, sight: Array, work: Array) -> None:
    """Add the energy of the later response, until the slowest mode has died away.

    Steps 2, 4, 8, … each stand for as many steps. A finely sampled loop barely moves at first. If
    it were scaled by its first steps alone, rounding would ruin the eigenvalues of its ``A``.
    """
    n = len(A)
    power, square, steps = work[0], work[1], 1.0
    for i in range(n):
        for j in range(n):
            power[i, j] = A[i, j]
    for _ in range(MOST_OCTAVES):
        trace = cycles = 0.0  # Neither changes with the units.
        for i in range(n):
            trace += power[i, i]
            for j in range(n):
                cycles += abs(power[i, j] * power[j, i])
        if not (abs(trace) <= 2 * n and FADED < cycles < 1e30):  # Faded, or unstable.
            return
        np.dot(power, power, square)
        power, square, steps = square, power, 2 * steps
        for i in range(n):
            for j in range(len(reach)):
                total = 0.0
                for k in range(n):
                    total += power[i, k] * B[k, j]
                reach[j, i] += steps * total * total
            for j in range(len(sight)):
                total = 0.0
                for k in range(n):
                    total += C[j, k] * power[k, i]
                sight[j, i] += steps * total * total


@inner
def _equilibrate(T: Array, rows: Array, columns: Array) -> None:
    """Weights that give ``rows[:, None] * T * columns`` rows and columns of like sums.

    The first rounds equalise geometric means, which removes the units in one step. The later ones
    equalise sums, so that negligible entries have no say.
    """
    p, m = T.shape
    for j in range(m):
        columns[j] = 1.0
    for turn in range(6):
        for side in range(2):
            own, other = (rows, columns) if side == 0 else (columns, rows)
            for i in range(p if side == 0 else m):
                total, count = 0.0, 0
                for j in range(len(other)):
                    entry = (T[i, j] if side == 0 else T[j, i]) * other[j]
                    if entry > 0:
                        total += math.frexp(entry)[1] if turn < 2 else entry
                        count += 1
                if count == 0:
                    own[i] = 1.0
                else:
                    own[i] = math.ldexp(1.0, -int(total / count)) if turn < 2 else 1 / total


def _scaling_work(As: Array, Bs: Array, Cs: Array, *_: Array) -> float:
    return (15 * (Bs.shape[2] + Cs.shape[1]) + 10) * (As.size + 20 * len(As))


@kernel(work=_scaling_work)
def find_scales(
    As: Array, Bs: Array, Cs: Array, Ds: Array, states: Array, inputs: Array, outputs: Array,
    roles: Array,
) -> None:  # fmt: skip
    """Fill in the scales of each system, and the role of each state.

    The role is 1 if an input reaches the state, plus 2 if an output sees it. The scaled system is
    the same whatever units the given one is in.
    """
    _, n, m = Bs.shape
    p = Cs.shape[1]
    pushed, reach = np.empty((m, n)), np.empty((m, n))
    pulled, sight = np.empty((p, n)), np.empty((p, n))
    reached, seen = np.empty(n, np.bool_), np.empty(n, np.bool_)
    At, T, work = np.empty((n, n)), np.empty((p, m)), np.empty(n)
    drive, effect, powers = np.empty(n), np.empty(n), np.empty((2, n, n))
    links = np.empty((n, n + 1), np.int64)
    for s in range(len(As)):
        A, B, C, D = As[s], Bs[s], Cs[s], Ds[s]
        scale, columns, rows = states[s], inputs[s], outputs[s]
        for i in range(n):
            for j in range(n):
                At[i, j] = A[j, i]
            for j in range(m):
                pushed[j, i] = B[i, j]
            for j in range(p):
                pulled[j, i] = C[j, i]
        _spread(A, pushed, reach, reached, work, links)
        _spread(At, pulled, sight, seen, work, links)
        _add_slow_modes(A, B, C, reach, sight, powers)
        for k in range(p):
            for j in range(m):
                total = D[k, j] * D[k, j]
                for i in range(n):
                    total += C[k, i] * C[k, i] * reach[j, i] + sight[k, i] * B[i, j] * B[i, j]
                T[k, j] = total
        _equilibrate(T, rows, columns)
        for i in range(n):
            incoming = outgoing = drive[i] = effect[i] = 0.0
            for j in range(m):
                incoming += reach[j, i] * columns[j]
                drive[i] += B[i, j] * B[i, j] * columns[j]
            for k in range(p):
                outgoing += sight[k, i] * rows[k]
                effect[i] += C[k, i] * C[k, i] * rows[k]
            roles[s, i] = reached[i] + 2 * seen[i]
            if incoming > 0 and outgoing > 0:
                scale[i] = math.sqrt(incoming) / math.sqrt(outgoing)
            else:
                scale[i] = incoming if incoming > 0 else 1 / outgoing if outgoing > 0 else 1.0
        # Those scales can leave A with a large norm, which Osborne's balancing brings down. Until
        # the end, the scales are held as their squares.
        for _ in range(30):
            moved = False
            for i in range(n):
                if roles[s, i] == 3:
                    incoming, outgoing = drive[i], effect[i]
                    for j in range(n):
                        if j != i and roles[s, j] == 3:
                            incoming += A[i, j] * A[i, j] * scale[j]
                            outgoing += At[i, j] * At[i, j] / scale[j]
                    better = math.sqrt(incoming / outgoing)
                    if 0 < better < math.inf:
                        moved |= not 0.5 < better / scale[i] < 2
                        scale[i] = better
            if not moved:
                break
        for values in (scale, columns, rows):
            for i in range(len(values)):
                values[i] = _power_of_two(math.sqrt(2 * values[i]))
