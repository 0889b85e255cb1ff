"""The optimal state feedback, on which the LQG controller and the Kalman predictor both rest."""

import warnings

import numpy as np

from testbed.linear.arrays import Array, spectral_abscissa, spectral_radius

#: A designed pole nearer than this to the unit circle is one that feedback did not move: rounding
#: alone puts a pole on the circle to either side of it. In continuous time it is a share of the
#: fastest pole's speed.
STABILITY_MARGIN = 1e-12

#: A mode whose coupling to the inputs is below this share is cut off from them. It is the square
#: root of the rounding unit, as a double eigenvalue is known no better.
COUPLING_TOLERANCE = 1e-8

#: Above this order doubling is tried first, as the QZ algorithm in SciPy's solver grows slow.
DOUBLING_STATES = 150

#: Single steps are quicker still if A has this few entries in a row, and Q weighs this few states.
SPARSE = 8
#: They are given up after this many for each state, and end once they add this share to each cost.
STEPS_PER_STATE, SETTLED = 20, 1e-20


def stabilising_gain(
    A: Array, B: Array, Q: Array, R: Array, is_continuous: bool, *, quickly: bool = False
) -> Array | None:
    """The optimal ``F`` of ``u = −F x``, or ``None`` if there is none that stabilises.

    ``quickly`` tries doubling first, which is faster and may be less exact.
    """
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    if B.size == 0:
        return np.zeros(B.T.shape) if _is_stable(A, is_continuous) else None
    solvers = [solve_discrete_are, _riccati_by_doubling]
    if quickly or len(A) > DOUBLING_STATES:
        solvers.reverse()
        stepped = None if is_continuous else _gain_by_steps(A, B, Q, R)
        if stepped is not None and _is_stable(A - B @ stepped, is_continuous):
            return stepped
    for solve in [solve_continuous_are] if is_continuous else solvers:
        try:
            with warnings.catch_warnings(action="ignore"):
                weighted = B.T @ solve(A, B, Q, R)
                if is_continuous:
                    F = np.linalg.solve(R, weighted)
                else:
                    F = np.linalg.solve(R + weighted @ B, weighted @ A)
                if _is_stable(A - B @ F, is_continuous):
                    return F
        except ValueError:
            continue
    return None


def _is_stable(A: Array, is_continuous: bool) -> bool:
    if is_continuous:
        return bool(spectral_abscissa(A) < -STABILITY_MARGIN * spectral_radius(A))
    return bool(spectral_radius(A) < 1 - STABILITY_MARGIN)


def _riccati_by_doubling(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The cost over 2, 4, 8, … steps, until it stops changing.

    It also copes where SciPy's solver fails, as on a stiff plant sampled slowly, whose ``A`` is all
    but zero.
    """
    G, P = B @ np.linalg.solve(R, B.T), Q
    for _ in range(64):  # 2**64 steps outlast every pole that double precision calls stable.
        step, spread = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([A, G])), 2)
        later = P + A.T @ P @ step
        if np.array_equal(later, P):
            return P
        A, G, P = A @ step, G + A @ spread @ A.T, later
    raise np.linalg.LinAlgError("The cost does not converge.")


def _gain_by_steps(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """The gain over 1, 2, 3, … steps, for a sparse plant with few outputs, such as a dead time.

    Each step adds ``L M Lᵀ`` to the cost, where ``L`` has as few columns as the rank of ``Q``
    (Chandrasekhar's recursion). Returns None if the plant is not of that kind, or settles slowly.
    """
    n = len(A)
    weighed = np.flatnonzero(Q.any(axis=0))
    if np.count_nonzero(A) > SPARSE * n or len(weighed) > SPARSE:
        return None
    from scipy.sparse import csr_array

    moved = csr_array(A.T)
    L, M = np.eye(n)[:, weighed], Q[np.ix_(weighed, weighed)]
    BPA, cost = np.zeros(B.T.shape), 0.0
    with np.errstate(all="ignore"):
        for _ in range(STEPS_PER_STATE * n):
            pushed, later = B.T @ L, moved @ L
            F = np.linalg.solve(R, BPA)
            R, BPA = R + pushed @ M @ pushed.T, BPA + pushed @ M @ later.T
            added = np.abs((L @ M * L).sum(axis=1))
            cost = cost + added
            if (added <= SETTLED * cost).all():
                return np.asarray(np.linalg.solve(R, BPA))
            L = later - F.T @ pushed
            M = M - M @ pushed.T @ np.linalg.solve(R, pushed @ M)
    return None


def uncoupled_mode(A: Array, B: Array, is_continuous: bool) -> complex | None:
    """A mode that does not decay and that no input moves (the Hautus test), if there is one."""
    modes, size = np.linalg.eigvals(A), np.linalg.norm(A) or 1.0
    growth = modes.real / size if is_continuous else np.abs(modes) - 1
    reach = B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    for index in np.argsort(-growth)[: np.count_nonzero(growth > -COUPLING_TOLERANCE)]:
        pencil = np.hstack([(A - modes[index] * np.eye(len(A))) / size, reach])
        if np.linalg.svd(pencil, compute_uv=False)[-1] < COUPLING_TOLERANCE:
            return complex(modes[index])
    return None
