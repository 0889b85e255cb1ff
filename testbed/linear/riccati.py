"""Storage matrices from the Riccati equation: the upper witness, and the free gain."""

import numpy as np
import scipy.linalg

from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.hamiltonian import hamiltonian, symplectic_pencil
from testbed.linear.response import best_direction, respond
from testbed.linear.scaling import balancing, projected, scale
from testbed.linear.system import Matrices

# Up to this size the QZ algorithm is used, as it is more robust. Larger loops use the Schur form
# of the Hamiltonian matrix, which is ten times as quick.
QZ_STATES = 60
# At the gain itself the equation has eigenvalues on the circle, so the level stays this far above.
FREE_TOLERANCE = 1e-7
# A mode that the attack cannot reach gives an eigenvalue of 0, and rounding may make it negative.
SEMIDEFINITE_TOLERANCE = 1e-9
# Many such modes would pass that tolerance, so states that matter less than this are dropped first.
HIDDEN_STATE = 1e-13


def dissipation(loop: Matrices, P: Array, level: float) -> tuple[Array, float]:
    """The paper's ``M(γ, P)``, which is ⪯ 0 for a storage matrix, and the size of its terms."""
    step = np.hstack([loop.A, loop.B])
    performance, residual = np.hstack([loop.Cp, loop.Dp]), np.hstack([loop.Cr, loop.Dr])
    terms = [step.T @ P @ step, performance.T @ performance, -level * residual.T @ residual]
    terms.append(np.pad(-P, (0, loop.B.shape[1])))
    return np.sum(terms, axis=0), sum(float(np.linalg.norm(term)) for term in terms)


def violation(loop: Matrices, P: Array, level: float) -> float:
    """The largest eigenvalue of ``M(γ, P)``, relative to its terms."""
    M, size = dissipation(loop, P, level)
    return float(np.linalg.eigvalsh(M).max(initial=0.0)) / size if size else 0.0


def _subspace(loop: Matrices, level: float, *, stable: bool, qz: bool) -> tuple[Array, Array]:
    """``X`` and ``Y`` with ``P X = Y`` for the least (stable) or the greatest storage matrix."""
    n = len(loop.A)
    if qz:
        *_, top, bottom, _, Z = scipy.linalg.ordqz(
            *symplectic_pencil(loop, level), sort=lambda a, b: (abs(a) < abs(b)) == stable
        )
        count, factor = int((abs(top) < abs(bottom)).sum()), np.sqrt(level)
    else:
        ends = best_direction(*respond(loop, np.array([0, np.pi])))[0]
        sign = np.array([1.0 if ends[1] <= ends[0] else -1.0])
        H, (weights, _) = scipy.linalg.matrix_balance(
            hamiltonian(loop.pick(None), np.array([level]), sign)[0], permute=False, separate=True
        )
        _, Z, count = scipy.linalg.schur(H, sort="lhp" if stable else "rhp")
        Z, factor = weights[:, None] * Z, 1.0
    if count != n:
        raise NumericalError("the Riccati equation has eigenvalues on the unit circle")
    return Z[:n, :n], -factor * Z[n:, :n]


def least_storage(loop: Matrices, level: float) -> tuple[Array, float]:
    """The available storage at a level above the gain, and its violation of the LMI."""
    if not len(loop.A):
        return loop.A, violation(loop, loop.A, level)
    found = []
    for qz in (True, False) if len(loop.A) <= QZ_STATES else (False, True):
        try:
            X, Y = _subspace(loop, level, stable=True, qz=qz)
            P = np.linalg.solve(X.T, Y.T)
        except (NumericalError, ValueError):  # LinAlgError is a ValueError.
            continue
        P = (P + P.T) / 2
        found.append((P, violation(loop, P, level)))
        if found[-1][1] < 1e-12:
            break
    if not found:
        raise NumericalError(f"the Riccati equation has no solution at the level {level:.9g}")
    return min(found, key=lambda pair: pair[1])


def free_gain(outer: Matrices, rest: float) -> float:
    """The least level with a storage matrix ``P ⪰ 0``, by bisection from the paper's gain.

    ``Gr`` must have full column rank on and outside the circle, and at infinity. The test is on
    the inverse of the greatest storage matrix, which stays finite where that matrix does not.
    """
    scaled = scale(outer)
    loop, unit = scaled.decoupled(), float(scaled.gain_unit)
    loop = projected(loop, *balancing(loop, HIDDEN_STATE))
    if not len(loop.A):
        return rest
    scaled = scale(loop)  # Terms that cancelled in the old coordinates leave this loop small.
    loop, unit = scaled.loop, unit * float(scaled.gain_unit)

    def feasible(level: float) -> bool:
        try:
            X, Y = _subspace(loop, level / unit, stable=False, qz=len(loop.A) <= QZ_STATES)
            inverse = np.linalg.solve(Y.T, X.T) * (level / unit)
        except ValueError as error:
            raise NumericalError(f"the free gain's Riccati equation failed ({error})") from error
        values = np.linalg.eigvalsh(inverse + inverse.T)
        return bool(values[0] >= -SEMIDEFINITE_TOLERANCE * max(values[-1], 1e-3))

    low = rest * (1 + FREE_TOLERANCE)
    if feasible(low):
        return rest
    high = 2 * low
    while not feasible(high):
        low, high = high, high * high / rest
        if high > 1e24 * rest:
            raise NumericalError("the free gain is too large to decide in double precision")
    while high > low * (1 + FREE_TOLERANCE / 10):
        middle = low * float(np.sqrt(high / low))
        low, high = (low, middle) if feasible(middle) else (middle, high)
    return high
