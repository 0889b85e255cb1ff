"""Powers of two that take the units out of a system's states, inputs and outputs."""

import math

import numpy as np

from testbed.compiled import inner, kernel
from testbed.model.arrays import Array

# A state whose inputs cancel is given this share of their energy, so that noise is not scaled up.
CANCELLATION_FLOOR = 1e-4
# A power of A whose squared eigenvalues sum to less has nothing to add to the scales.
FADED = 0.3
MOST_OCTAVES = 30


@inner
def _power_of_two(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1] - 1) if 0 < value < math.inf else 1.0


@inner
def _spread(A: Array, start: Array, energy: Array, linked: Array, work: Array) -> None:
    """Sum the squares of ``A^k start[j]`` until every state that can be reached has been."""
    count, n = start.shape
    for i in range(n):
        linked[i] = False
        for j in range(count):
            linked[i] |= start[j, i] != 0
    growing, steps = True, 0
    while growing:
        growing, steps = False, steps + 1
        for i in range(n):
            work[i] = 0.0
            if not linked[i]:
                for k in range(n):
                    if linked[k] and A[i, k] != 0:
                        work[i], growing = 1.0, True
        for i in range(n):
            linked[i] |= work[i] > 0
    for j in range(count):
        for i in range(n):
            energy[j, i] = start[j, i] ** 2
        for _ in range(steps + 2):
            for i in range(n):
                total = squares = 0.0
                for k in range(n):
                    term = A[i, k] * start[j, k]
                    total += term
                    squares += term * term
                work[i] = total if total * total > CANCELLATION_FLOOR * squares else (
                    math.sqrt(CANCELLATION_FLOOR * squares)
                )  # fmt: skip
            for i in range(n):
                start[j, i] = work[i]
                energy[j, i] += work[i] ** 2


@kernel
def _add_slow_modes(A: Array, B: Array, C: Array, reach: Array, sight: Array, work: Array) -> None:
    """Add the energy at steps 2, 4, 8, …, each for its octave, until the slowest mode has faded.

    A finely sampled loop has barely moved in its first steps. Scaled by those alone, its ``A``
    would be a Jordan chain whose eigenvalues no rounding could survive.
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

    The first rounds equalise geometric means, which forgets the units at once; the later ones
    equalise sums, which pays no heed to negligible entries.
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


@kernel
def find_scales(
    As: Array, Bs: Array, Cs: Array, Ds: Array, states: Array, inputs: Array, outputs: Array,
    roles: Array,
) -> None:  # fmt: skip
    """Fill the scales of each system, and each state's role: 1 if reached, plus 2 if seen.

    Every step commutes with a change of units, so the scaled system does not depend on them.
    """
    _, n, m = Bs.shape
    p = Cs.shape[1]
    pushed, reach = np.empty((m, n)), np.empty((m, n))
    pulled, sight = np.empty((p, n)), np.empty((p, n))
    reached, seen = np.empty(n, np.bool_), np.empty(n, np.bool_)
    At, T, work = np.empty((n, n)), np.empty((p, m)), np.empty(n)
    drive, effect, powers = np.empty(n), np.empty(n), np.empty((2, n, n))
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
        _spread(A, pushed, reach, reached, work)
        _spread(At, pulled, sight, seen, work)
        _add_slow_modes(A, B, C, reach, sight, powers)
        for k in range(p):
            for j in range(m):
                total = D[k, j] ** 2
                for i in range(n):
                    total += C[k, i] ** 2 * reach[j, i] + sight[k, i] * B[i, j] ** 2
                T[k, j] = total
        _equilibrate(T, rows, columns)
        for i in range(n):
            incoming = outgoing = drive[i] = effect[i] = 0.0
            for j in range(m):
                incoming += reach[j, i] * columns[j]
                drive[i] += B[i, j] ** 2 * columns[j]
            for k in range(p):
                outgoing += sight[k, i] * rows[k]
                effect[i] += C[k, i] ** 2 * rows[k]
            roles[s, i] = reached[i] + 2 * seen[i]
            if incoming > 0 and outgoing > 0:
                scale[i] = math.sqrt(incoming) / math.sqrt(outgoing)
            else:
                scale[i] = incoming if incoming > 0 else 1 / outgoing if outgoing > 0 else 1.0
        # Osborne's iteration, on squared scales, brings down the norm that this start leaves.
        for _ in range(30):
            moved = False
            for i in range(n):
                if roles[s, i] == 3:
                    incoming, outgoing = drive[i], effect[i]
                    for j in range(n):
                        if j != i and roles[s, j] == 3:
                            incoming += A[i, j] ** 2 * scale[j]
                            outgoing += At[i, j] ** 2 / scale[j]
                    better = math.sqrt(incoming / outgoing)
                    if 0 < better < math.inf:
                        moved |= not 0.5 < better / scale[i] < 2
                        scale[i] = better
            if not moved:
                break
        for values in (scale, columns, rows):
            for i in range(len(values)):
                values[i] = _power_of_two(math.sqrt(2 * values[i]))
