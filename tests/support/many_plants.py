"""The published program for one attack on many plants (arXiv 2106.07071), in cvxpy."""

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag


def stacked_sdp(loops, threshold, solver="CLARABEL"):
    """One system holds every plant's states, with one storage matrix and a multiplier for each."""
    count = len(loops.A)
    after = np.hstack([block_diag(*loops.A), np.vstack(loops.B)])
    harm = np.hstack([block_diag(*loops.Cp), np.vstack(loops.Dp)])
    alarms = np.split(np.hstack([block_diag(*loops.Cr), np.vstack(loops.Dr)]), count)
    before = np.eye(*after.shape)
    P, multipliers = cp.Variable((len(after),) * 2, symmetric=True), cp.Variable(count, nonneg=True)
    supply = sum(multipliers[i] * (M.T @ M) for i, M in enumerate(alarms)) - harm.T @ harm / count
    lmi = supply + before.T @ P @ before - after.T @ P @ after
    return cp.Problem(cp.Minimize(threshold * cp.sum(multipliers)), [lmi >> 0]).solve(solver=solver)
