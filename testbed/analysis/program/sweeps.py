"""Inner loops that run along the horizon, at a cost in proportion to it.

A step's variables are its inputs, the loop's state, and then a memory. The memory holds the latest
changes in each group's energy, which is what ties the steps of a window together. Its first
entries, one for each group, take the step's own change. Entry ``j`` moves on to ``moves[j]``, or is
forgotten where that is negative.
"""

import numpy as np

from testbed.compiled import kernel
from testbed.linear.arrays import Array

# An input that no limit sees has no curvature. These, absolute and relative, keep its step finite.
LEAST_PIVOT, PIVOT_SHARE = 1e-13, 1e-14


@kernel
def accumulate(A: Array, states: Array) -> None:
    """Add ``A @ states[k - 1]`` to ``states[k]``, for each ``k`` in turn."""
    for k in range(1, len(states)):
        for i in range(len(A)):
            total = 0.0
            for j in range(len(A)):
                total += A[i, j] * states[k - 1, j]
            states[k, i] += total


@kernel
def factorise(
    step: Array, rows: Array, weights: Array, slopes: Array, sum_weights: Array, group: Array,
    moves: Array, final: Array, factors: Array,
) -> None:  # fmt: skip
    """The Riccati recursion, which leaves in ``factors`` the rows that eliminate each input.

    The cost is ``weights`` on the squares of ``rows``, ``sum_weights`` on the square of the sum of
    each ``group`` of the memory, and ``final`` on the last state.
    """
    steps, inputs, size = factors.shape
    n, width = step.shape[1:]
    kept, fresh, signals = n + len(moves), n + slopes.shape[1], rows.shape[1]
    P, Q, joint = np.zeros((kept, kept)), np.zeros((size, size)), np.zeros((width, width))
    left, right = np.zeros((kept + signals, width)), np.zeros((kept + signals, width))
    for i in range(n):
        for j in range(n):
            P[i, j] = final[i, j]
    for k in range(steps - 1, -1, -1):
        now, seen = min(k, len(step) - 1), min(k, len(rows) - 1)
        for i in range(len(group)):
            for j in range(len(group)):
                if group[i] == group[j]:
                    P[n + i, n + j] += sum_weights[k, group[i]]
        if k < len(step) or k == steps - 1:
            for i in range(n):
                for j in range(width):
                    left[i, j] = step[now, i, j]
        for i in range(n, fresh):
            for j in range(width):
                left[i, j] = slopes[k, i - n, j]
        for i in range(signals):
            for j in range(width):
                left[kept + i, j] = rows[seen, i, j]
                right[kept + i, j] = rows[seen, i, j] * weights[k, i]
        np.dot(P[:fresh].T, left[:fresh], right[:kept])
        np.dot(left.T, right, joint)
        # Only the upper triangle of Q is kept.
        for i in range(width):
            for j in range(width):
                Q[i, j] = joint[i, j]
        for j in range(len(moves)):
            for i in range(width):
                Q[i, width + j] = right[n + moves[j], i] if moves[j] >= 0 else 0.0
            for i in range(j, len(moves)):
                is_kept = moves[i] >= 0 and moves[j] >= 0
                Q[width + j, width + i] = P[n + moves[j], n + moves[i]] if is_kept else 0.0
        for i in range(inputs):
            pivot = max(Q[i, i], 0.0) + PIVOT_SHARE * abs(joint[i, i]) + LEAST_PIVOT
            row = factors[k, i]
            for j in range(size):
                row[j] = Q[i, j] / pivot if j > i else 0.0
            for j in range(i + 1, size):
                entry = Q[i, j]
                for column in range(size):
                    Q[j, column] -= entry * row[column]
            row[i] = pivot
        for i in range(kept):
            for j in range(i, kept):
                P[i, j] = P[j, i] = Q[inputs + i, inputs + j]


@kernel
def substitute(step: Array, slopes: Array, moves: Array, factors: Array, pull: Array) -> None:
    """Overwrite ``pull`` with the run from rest that maximises ``pull · run − cost / 2``."""
    steps, inputs, size = factors.shape
    n, width = step.shape[1:]
    here, later = np.zeros(size), np.zeros(size - inputs)
    for k in range(steps - 1, -1, -1):
        now = min(k, len(step) - 1)
        for j in range(width):
            total = pull[k, j]
            for i in range(n):
                total += step[now, i, j] * later[i]
            for i in range(slopes.shape[1]):
                total += slopes[k, i, j] * later[n + i]
            here[j] = total
        for j in range(len(moves)):
            here[width + j] = later[n + moves[j]] if moves[j] >= 0 else 0.0
        for i in range(inputs):
            entry = here[i]
            pull[k, i] = entry / factors[k, i, i]
            for j in range(size):
                here[j] -= factors[k, i, j] * entry
        for j in range(size - inputs):
            later[j] = here[inputs + j]
    for j in range(size - inputs):
        later[j] = 0.0
    for k in range(steps):
        now = min(k, len(step) - 1)
        for j in range(size - inputs):
            here[inputs + j] = later[j]
            later[j] = 0.0
        for i in range(inputs - 1, -1, -1):
            here[i], total = 0.0, pull[k, i]
            for j in range(size):
                total -= factors[k, i, j] * here[j]
            here[i] = total
        for j in range(width):
            pull[k, j] = here[j]
        for i in range(n):
            total = 0.0
            for j in range(width):
                total += step[now, i, j] * here[j]
            later[i] = total
        for i in range(slopes.shape[1]):
            total = 0.0
            for j in range(width):
                total += slopes[k, i, j] * here[j]
            later[n + i] = total
        for j in range(len(moves)):
            if moves[j] >= 0:
                later[n + moves[j]] += here[width + j]
