"""A linear recursion over a finite stretch, and a bound on all that comes after it."""

import math

import numpy as np

from testbed.analysis.program.constraints import Constraints
from testbed.analysis.program.sweeps import accumulate
from testbed.linear.arrays import Array, energy_factor, spectral_radius


class Remainder:
    """Bounds on what the multipliers ``C Aᵏ x`` are worth, for all ``k`` from 0 on."""

    def __init__(self, A: Array, C: Array, constraints: Constraints) -> None:
        is_total = np.array([window is None for window in constraints.windows], bool)
        members = constraints.members * is_total > 0
        self._totals = [energy_factor(A, C[rows]) for rows in members.T]
        # The others are summed in size. Cauchy and Schwarz bound that sum, given a discount.
        others = (constraints.extent[:, None] * C)[~members.any(axis=1)]
        discount = max((1 + spectral_radius(A)) / 2, 1 - 1 / (len(A) + 2))
        self._others = energy_factor(A / discount, others) * math.sqrt(
            len(others) / (1 - discount**2)
        )

    def energies(self, x: Array) -> Array:
        """Their energy in each group, or 0 where it has a window. ``x`` may hold rows."""
        return np.array([((x @ factor.T) ** 2).sum(axis=-1) for factor in self._totals])

    def others(self, x: Array) -> Array:
        return np.asarray(np.linalg.norm(x @ self._others.T, axis=-1))

    def whole(self, x: Array) -> Array:
        return np.asarray(self.others(x) + np.sqrt(self.energies(x)).sum(axis=0))


def states_of(A: Array, forcing: Array) -> Array:
    """``x[k] = A x[k-1] + forcing[k]``, from rest."""
    states = np.array(forcing, order="C")
    accumulate(np.array(A, order="C"), states)
    return states
