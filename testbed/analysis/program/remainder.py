"""A linear recursion over a finite stretch, and a bound on all that comes after it."""

import math

import numpy as np

from testbed.analysis.program.constraints import Constraints
from testbed.analysis.program.sweeps import accumulate
from testbed.linear.arrays import Array, spectral_radius

# A Gramian's entries are known to this share of its diagonal, which is added to keep it a bound.
GRAMIAN_ROUNDING = 1e-14
# It must meet its own equation to this share.
GRAMIAN_CHECK = 1e-8


def states_of(A: Array, forcing: Array) -> Array:
    """``x[k] = A x[k-1] + forcing[k]``, from rest."""
    states = np.array(forcing, order="C")
    accumulate(np.array(A, order="C"), states)
    return states


def gramian(A: Array, weight: Array) -> Array:
    """``Σ_k (Aᵏ)ᵀ weight Aᵏ`` for a stable ``A``, by doubling. Either may be a stack."""
    total, power = weight, A
    for _ in range(64):  # 2**64 steps outlast every pole that double precision calls stable.
        total, power = total + power.swapaxes(-1, -2) @ total @ power, power @ power
        if not np.vdot(power, power) > GRAMIAN_ROUNDING**2:
            break
    # Squaring can lose a matrix that is far from normal. The sum is then no bound.
    error = np.abs(A.swapaxes(-1, -2) @ total @ A + weight - total).max(initial=0)
    if not error <= GRAMIAN_CHECK * np.abs(total).max(initial=0):
        return np.full_like(total, math.nan)
    return total + GRAMIAN_ROUNDING * len(A.T) * total * np.eye(len(A.T))


class Remainder:
    """Bounds on what the multipliers ``C Aᵏ x`` are worth, for all ``k`` from 0 on."""

    def __init__(self, A: Array, C: Array, constraints: Constraints) -> None:
        totals = constraints.members * [window is None for window in constraints.windows]
        # The others are summed in size. Cauchy and Schwarz bound that sum, given a discount.
        others = constraints.extent**2 * ~totals.any(axis=1)
        discount = max((1 + spectral_radius(A)) / 2, 1 - 1 / (len(A) + 2))
        weights = np.vstack([totals.T, others * np.count_nonzero(others) / (1 - discount**2)])
        steps = np.array([A] * totals.shape[1] + [A / discount])
        self._gramians = gramian(steps, C.T * weights[:, None] @ C)

    def _squares(self, x: Array) -> Array:
        return np.asarray(((x @ self._gramians) * x).sum(axis=-1))

    def energies(self, x: Array) -> Array:
        """Their energy in each group, or 0 where it has a window."""
        return self._squares(x)[:-1]

    def others(self, x: Array) -> float:
        """What they are worth on all the other signals."""
        return float(np.sqrt(self._squares(x)[-1]))

    def whole(self, rows: Array) -> Array:
        """What they are worth in all, for each of several ``x``."""
        return np.asarray(np.sqrt(self._squares(rows)).sum(axis=0))
