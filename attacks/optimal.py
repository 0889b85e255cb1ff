"""The exact best attack of a given length, by a Riccati recursion and bisection on the level.

``level ‖y_r‖² − ‖y_p‖²`` is positive for every attack exactly when each pivot of the backward
recursion is. Just under the optimum one pivot is not, and its direction, followed by the optimal
feedback, is an attack that beats that level. Memory is that of the feedback gains.
"""

import math

import numpy as np

from testbed.analysis.gain import scale
from testbed.compiled import kernel
from testbed.errors import InputError, NumericalError
from testbed.model.arrays import Array, energy_factor
from testbed.model.loop import Matrices

BISECTION = 1e-12
# The attack, run forward, must reach the level of the bisection this closely.
AGREEMENT = 1e-6
# Shared zeros and null spaces leave pivots that are rounding alone. The least charge on the
# attack's energy that steadies them is used, and the attack is then judged without it.
CHARGES = (0.0, 1e-14, 1e-12, 1e-10)
MAX_GAIN_BYTES = 4e9


@kernel
def _backward(step: Array, cost: Array, terminal: Array, gains: Array, direction: Array) -> int:
    """Fill the feedback gains. Returns the step whose pivot is not positive, or −1."""
    horizon, m, n = gains.shape
    P, pushed, M = terminal.copy(), np.empty((n, n + m)), np.empty((n + m, n + m))
    for k in range(horizon - 1, -1, -1):
        M[:] = 0.0
        if n > 0:
            np.dot(P, step, pushed)
            np.dot(step.T, pushed, M)
        M += cost
        for last in range(n + m - 1, n - 1, -1):
            if not M[last, last] > 0:
                direction[:] = 0.0
                direction[last - n] = 1.0
                for i in range(last + 1, n + m):
                    for j in range(last, i):
                        direction[i - n] -= M[i, j] / M[i, i] * direction[j - n]
                return k
            for i in range(last):
                factor = M[last, i] / M[last, last]
                for j in range(i + 1):
                    M[i, j] -= factor * M[last, j]
        for i in range(n, n + m):
            for j in range(n):
                total = M[i, j]
                for earlier in range(n, i):
                    total += M[i, earlier] * gains[k, earlier - n, j]
                gains[k, i - n, j] = -total / M[i, i]
        for i in range(n):
            for j in range(i + 1):
                P[i, j] = P[j, i] = M[i, j]
    return -1


@kernel
def _forward(step: Array, gains: Array, start: int, history: Array) -> None:
    """Fill the rows ``[x; a]`` after ``start``, and the final state."""
    horizon, m, n = gains.shape
    for k in range(start + 1, horizon + 1):
        for i in range(n):
            for j in range(n + m):
                history[k, i] += step[i, j] * history[k - 1, j]
        for i in range(m if k < horizon else 0):
            for j in range(n):
                history[k, n + i] += gains[k, i, j] * history[k, j]


def optimal_signal(loop: Matrices, horizon: int, *, tail: bool, gain: float) -> Array:
    """The best attack of this length. ``gain`` bounds its ratio, and may be infinite."""
    scaled = scale(loop)
    A, B, Cp, Dp, Cr, Dr = scaled.decoupled()
    n, m = B.shape
    if 8 * horizon * n * m > MAX_GAIN_BYTES:
        raise InputError(
            f"the optimal attack of {horizon:,} steps would take more than "
            f"{MAX_GAIN_BYTES / 1e9:g} GB on this loop. Shorten it, or use the kind dual."
        )
    step, rows = np.hstack([A, B]), (np.hstack([Cp, Dp]), np.hstack([Cr, Dr]))
    tails = [energy_factor(A, C) if tail else C[:0] for C in (Cp, Cr)]
    harm, alarm, later_harm, later_alarm = (M.T @ M for M in (*rows, *tails))
    gains, direction = np.empty((horizon, m, n)), np.empty(m)
    own = np.diag(np.arange(n + m) >= n)

    def beaten(level: float, charge: float) -> int:
        cost = level * (alarm + charge * own) - harm
        return _backward(step, cost, level * later_alarm - later_harm, gains, direction)

    for charge in CHARGES:
        high = gain / float(scaled.gain_unit) * (1 + AGREEMENT) if gain < math.inf else 1.0
        while gain == math.inf and high < 1e40 and beaten(high, charge) >= 0:
            high *= 1e4
        if beaten(high, charge) >= 0:
            continue
        low = high / 2
        while beaten(low, charge) < 0:
            low, high = low / 1e3, low
            if low < 1e-60:  # Nothing of this length reaches y_p.
                return np.eye(horizon, m)
        while high > low * (1 + BISECTION):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if beaten(middle, charge) >= 0 else (low, middle)
        start, history = beaten(low, charge), np.zeros((horizon + 1, n + m))
        history[start, n:] = direction
        _forward(step, gains, start, history)
        done, seen = (
            float(((history[:-1] @ now.T) ** 2).sum() + ((later @ history[-1, :n]) ** 2).sum())
            for now, later in zip(rows, tails, strict=True)
        )
        signal = history[:-1, n:]
        distorted = gain == math.inf and charge * np.vdot(signal, signal) > 1e-3 * seen
        if done > 0 and done >= seen * low * (1 - AGREEMENT) and not distorted:
            return signal / np.abs(signal).max() * scaled.channels
    raise NumericalError(
        f"the best attack of {horizon:,} steps hides below double precision. Shorten the horizon, "
        "or use the kind auto."
    )
