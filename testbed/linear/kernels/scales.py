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
# A state that carries less than this share of the outputs' energy has no say in its own scale. Far
# along a path the response fades by hundreds of decades. Scales that followed it would make A so
# far from normal that rounding moved its poles, and would blow up whatever arrives there later.
FAINT = 1e-8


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
def _weigh(heard: Array, harm: Array, columns: Array) -> float:
    """Fill in each input's weight, and return that of ``y_p`` beside the residual.

    ``heard`` and ``harm`` are the energies that each input puts into the two. Every input gets a
    residual of about 1, and the most harmful one as much harm. Nothing rests on a faint response
    beside a strong one, as an input far from some output would then get an extreme weight.
    """
    steepest = 0.0
    for j in range(len(columns)):
        if heard[j] > 0:
            steepest = max(steepest, harm[j] / heard[j])
    weight = 1 / steepest if 0 < steepest < math.inf else 1.0
    for j in range(len(columns)):
        total = heard[j] + weight * harm[j]
        columns[j] = 1 / total if total > 0 else 1.0
    return weight


@inner
def _balance(A: Array, drive: Array, effect: Array, roles: Array, scale: Array) -> None:
    """Osborne's balancing, which brings down the norm of ``A``. ``scale`` holds the squares.

    ``drive`` and ``effect`` are each state's squared links to the inputs and to the outputs.
    """
    for _ in range(30):
        moved = False
        for i in range(len(A)):
            if roles[i] == 3:
                incoming, outgoing = drive[i], effect[i]
                for j in range(len(A)):
                    if j != i and roles[j] == 3:
                        incoming += A[i, j] * A[i, j] * scale[j]
                        outgoing += A[j, i] * A[j, i] / scale[j]
                better = math.sqrt(incoming / outgoing)
                if 0 < better < math.inf:
                    moved |= not 0.5 < better / scale[i] < 2
                    scale[i] = better
        if not moved:
            break


@inner
def _level_faint_states(incoming: Array, outgoing: Array, roles: Array, scale: Array) -> None:
    """Give every faint state the mean scale of the others, so that their units stay as given."""
    octaves = count = 0
    for i in range(len(scale)):
        if incoming[i] * outgoing[i] >= FAINT:
            octaves, count = octaves + math.frexp(scale[i])[1], count + 1
    for i in range(len(scale)):
        if count and roles[i] == 3 and incoming[i] * outgoing[i] < FAINT:
            scale[i] = math.ldexp(1.0, octaves // count)


def _scaling_work(As: Array, Bs: Array, Cs: Array, *_: object) -> float:
    return (15 * (Bs.shape[2] + Cs.shape[1]) + 10) * (As.size + 20 * len(As))


@kernel(work=_scaling_work)
def find_scales(
    As: Array, Bs: Array, Cs: Array, Ds: Array, residuals: int, states: Array, inputs: Array,
    roles: Array,
) -> None:  # fmt: skip
    """Fill in the scales of each system's states and inputs, and the role of each state.

    The first ``residuals`` rows of ``C`` and ``D`` are the residual, and the rest are ``y_p``. The
    role is 1 if an input reaches the state, plus 2 if an output sees it.
    """
    _, n, m = Bs.shape
    p = Cs.shape[1]
    pushed, reach = np.empty((m, n)), np.empty((m, n))
    pulled, sight = np.empty((p, n)), np.empty((p, n))
    reached, seen = np.empty(n, np.bool_), np.empty(n, np.bool_)
    At, heard, harm, work = np.empty((n, n)), np.empty(m), np.empty(m), np.empty(n)
    drive, effect, powers = np.empty(n), np.empty(n), np.empty((2, n, n))
    incoming, outgoing = np.empty(n), np.empty(n)
    links = np.empty((n, n + 1), np.int64)
    for s in range(len(As)):
        A, B, C, D = As[s], Bs[s], Cs[s], Ds[s]
        scale, columns = states[s], inputs[s]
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
        for j in range(m):
            heard[j] = harm[j] = 0.0
            for k in range(p):
                total = D[k, j] * D[k, j]
                for i in range(n):
                    total += C[k, i] * C[k, i] * reach[j, i] + sight[k, i] * B[i, j] * B[i, j]
                if k < residuals:
                    heard[j] += total
                else:
                    harm[j] += total
        harm_weight = _weigh(heard, harm, columns)
        # Until the end, the scales are held as their squares.
        for i in range(n):
            incoming[i] = outgoing[i] = drive[i] = effect[i] = 0.0
            for j in range(m):
                incoming[i] += reach[j, i] * columns[j]
                drive[i] += B[i, j] * B[i, j] * columns[j]
            for k in range(p):
                weight = 1.0 if k < residuals else harm_weight
                outgoing[i] += sight[k, i] * weight
                effect[i] += C[k, i] * C[k, i] * weight
            roles[s, i] = reached[i] + 2 * seen[i]
            if incoming[i] > 0 and outgoing[i] > 0:
                scale[i] = math.sqrt(incoming[i]) / math.sqrt(outgoing[i])
            elif incoming[i] > 0:
                scale[i] = incoming[i]
            else:
                scale[i] = 1 / outgoing[i] if outgoing[i] > 0 else 1.0
        _level_faint_states(incoming, outgoing, roles[s], scale)
        _balance(A, drive, effect, roles[s], scale)
        for values in (scale, columns):
            for i in range(len(values)):
                values[i] = _power_of_two(math.sqrt(2 * values[i]))
