"""The one rule for what an integrator is: a simple mode at ``s = 0``, or at ``z = 1``.

Such a mode neither grows nor decays, as the common angle of a power grid does. A loop whose other
modes all decay counts as stable, and an attack on it has ended only when its integrators are back
at rest. Integrators in series make a state grow, so a loop that has them is unstable.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from testbed.linear.arrays import Array
from testbed.linear.zeros.series import RANK_TOLERANCE
from testbed.linear.zeros.staircase import without_units

# Speeds are distances from s = 0 as a share of the largest pole, or distances from z = 1.
# A loop with a pole this slow is examined. Rounding moves a double integrator's poles less far.
EXAMINED_SPEED = 1e-6
# A pole is an integrator if it is this slow, and A (in discrete time, A − I) is singular too.
INTEGRATOR_SPEED = 1e-10
# A − I is singular if a change of A by this share makes it so: what sampling and assembly round.
SAMPLED_ROUNDING = 1e-13
# A pole with less damping than this is on the boundary of stability.
LEAST_DAMPING = 1e-14
# Rounding moves the poles of a double integrator this far from that boundary.
ON_BOUNDARY = 1e-7
# This far beside z = 1 an integrator answers a push of size 1 with 1e10 or more, and nearly
# always with 1e13. A loop that answers with less than the second number has none.
BESIDE_ONE, SUSPECT_RESPONSE = 3e-15, 1e9


class Poles(NamedTuple):
    """The poles of a matrix, or of each in a stack, with its integrators marked."""

    values: Array
    is_integrator: Array
    #: Whether every pole that is no integrator decays.
    stable: Array

    @property
    def moving(self) -> Array:
        """The poles that are no integrators, of all the matrices together."""
        return self.values[~self.is_integrator]


def poles_of(A: Array, *, continuous: bool) -> Poles:
    """The poles of one matrix, or of a stack.

    Examples
    --------
    >>> found = poles_of(np.array([[0.5, 0.5], [0.25, 0.75]]), continuous=False)
    >>> found.moving, bool(found.stable)
    (array([0.25]), True)
    """
    if A.ndim == 2:
        return Poles(*(part[0] for part in poles_of(A[None], continuous=continuous)))
    poles = np.linalg.eigvals(A)
    speeds = np.abs(poles if continuous else poles - 1)
    unit = speeds.max(axis=1, initial=0.0, keepdims=True) if continuous else 1.0
    nullity = np.zeros((len(A), 1), int)
    if (slow := (speeds <= EXAMINED_SPEED * unit).any(axis=1)).any():
        nullity[slow, 0] = _nullities(A[slow], continuous)
    is_among_slowest = speeds.argsort(axis=1).argsort(axis=1) < nullity
    is_integrator = is_among_slowest & (speeds <= INTEGRATOR_SPEED * unit)
    # Rounding may turn a double integrator into a slow swing, whose damping is rounding too.
    if continuous:
        decays = poles.real < -LEAST_DAMPING * np.where(nullity > 0, unit, speeds)
    else:
        decays = np.abs(poles) < np.where(nullity > 0, 1 - LEAST_DAMPING, 1.0)
    return Poles(poles, is_integrator, np.asarray((is_integrator | decays).all(axis=1)))


def _nullities(stack: Array, continuous: bool) -> Array:
    if continuous:
        values = np.linalg.svd(without_units(stack)[0], compute_uv=False)
        return np.asarray((values <= RANK_TOLERANCE).sum(axis=1))
    # The diagonal is rounded beside 1, so the rows and columns cannot be scaled apart.
    identity = np.eye(stack.shape[1])
    values = np.linalg.svd([_balanced(A - identity)[0] for A in stack], compute_uv=False)
    return np.asarray((values <= SAMPLED_ROUNDING * (1 + values[:, :1])).sum(axis=1))


def _balanced(M: Array) -> tuple[Array, Array]:
    balanced, (units, _) = scipy.linalg.matrix_balance(M, permute=False, separate=True)
    return balanced, units


def may_integrate(stack: Array) -> Array:
    """Which discrete matrices may have an integrator. It costs far less than their poles."""
    count, n, _ = stack.shape
    shifted = (1 + BESIDE_ONE) * np.eye(n) - stack
    with suppress(np.linalg.LinAlgError):
        # One push could miss the mode by chance.
        response = np.linalg.solve(shifted, np.random.default_rng(0).uniform(1, 2, (n, 2)))
        return ~(np.abs(response).max(axis=(1, 2), initial=0.0) < SUSPECT_RESPONSE)
    return np.ones(count, bool)


def integrators(A: Array, *, continuous: bool) -> tuple[Array, Array]:
    """Columns ``V`` and rows ``W`` of one loop's integrators, with ``W V = I``.

    ``V W x`` is the part of a state that never decays. Both are empty if the loop is unstable.

    Examples
    --------
    >>> V, W = integrators(np.array([[-1.0, 1.0], [1.0, -1.0]]), continuous=True)
    >>> (V @ W).round(12)
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """
    none = A[:, :0], A[:0]
    if not continuous and not may_integrate(A[None])[0]:
        return none
    poles = poles_of(A, continuous=continuous)
    count = int(poles.is_integrator.sum())
    if not count or not poles.stable:
        return none
    balanced, units = _balanced(A if continuous else A - np.eye(len(A)))
    left, _, right = np.linalg.svd(balanced)
    V, W = right[-count:].T, left[:, -count:].T
    return units[:, None] * V, np.linalg.solve(W @ V, W) / units
