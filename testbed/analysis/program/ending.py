"""Bounds for attacks that end, which may draw on the signals' future as well as their past.

Write the attack as ``a = K x + R^-½ w``, with the feedback that spends least on the signals. From
``w`` to the signals the loop is then stable and keeps energy. So whatever a solver's multipliers
leave of the objective, as a sum over ``w``, is met exactly by passing it through that loop.
"""

import math

import numpy as np
import scipy.linalg

from testbed.analysis.program.certificate import ON_CIRCLE, REAL, ROUNDING
from testbed.analysis.program.constraints import Constraints
from testbed.analysis.program.interior import Solution
from testbed.analysis.program.remainder import Remainder, gramian, states_of
from testbed.linear.arrays import Array, spectral_radius


class EndingCertificate:
    """As a ``Certificate``. Raises a ValueError if the signals have a zero on the circle."""

    def __init__(self, step: Array, rows: Array, constraints: Constraints) -> None:
        self._used = np.isfinite(constraints.extent) & rows.any(axis=1)
        self._limits = limits = constraints.only(self._used)
        inputs, weighed = step.shape[1] - len(step), rows[self._used] / limits.costs[:, None]
        size = np.abs(weighed).max()
        self._costs, weighed = limits.costs * size, weighed / size
        (B, A), (D, C) = np.hsplit(step, [inputs]), np.hsplit(weighed, [inputs])
        P = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D) if len(A) else A
        inverse = np.linalg.inv(np.linalg.cholesky(D.T @ D + B.T @ P @ B).T)
        K = -inverse @ inverse.T @ (B.T @ P @ A + D.T @ C)
        self._change = np.block([[inverse, K], [np.zeros(B.shape), np.eye(len(A))]])
        self._loop = A, B, C, D = A + B @ K, B @ inverse, C + D @ K, D @ inverse
        radius, error = spectral_radius(A), np.linalg.norm(A.T @ P @ A + C.T @ C - P)
        self.radius = float(radius)
        if radius > 1 - ON_CIRCLE or error > REAL * (np.linalg.norm(P) + ROUNDING):
            raise ValueError
        # Before the horizon the state is this matrix times the costate.
        self._gramian = gramian(A.T, B @ B.T)
        self._later = Remainder(A, C / self._costs[:, None], limits)
        earlier = C @ self._gramian @ A.T + D @ B.T
        self._earlier = Remainder(A.T, earlier / self._costs[:, None], limits)

    def bound(self, row: Array, solution: Solution, after: int) -> float:
        """The most that ``row`` can be, from a solution that goes on ``after`` steps past it."""
        (A, B, C, D), rough = self._loop, solution.multipliers[:, self._used]
        left = -(rough * self._costs) @ np.hstack([D, C])
        left[-1 - after] += row @ self._change
        left, on_states = np.hsplit(left, [B.shape[1]])
        costates = states_of(A.T, on_states[::-1])[::-1]
        left[:-1] += costates[1:] @ B
        states = states_of(A, np.vstack([self._gramian @ costates[0], left @ B.T]))
        exact = rough + (states[:-1] @ C.T + left @ D.T) / self._costs
        outside = self._earlier.energies(costates[0]) + self._later.energies(states[-1])
        total = self._limits.support(exact, outside, (rough, solution.weights))
        total += self._earlier.others(costates[0]) + self._later.others(states[-1])
        return total if total >= 0 else math.inf
