"""Eigenproblems whose unit-circle eigenvalues are where ``γ Gr*Gr − Gp*Gp`` is singular."""

import numpy as np
import scipy.linalg

from testbed.analysis.gain.scaling import outputs
from testbed.model.arrays import Array
from testbed.model.loop import Matrices


def _inverse(stack: Array) -> Array:
    """The inverses, with NaN in place of any that does not exist."""
    try:
        return np.linalg.inv(stack)
    except np.linalg.LinAlgError:
        if len(stack) == 1:
            return np.full_like(stack, np.nan)
        return np.concatenate([_inverse(half) for half in np.array_split(stack, 2)])


def hamiltonian(loops: Matrices, level: Array, sign: Array) -> Array:
    """The Hamiltonian matrix of each loop under ``z = sign (1 + s) / (1 − s)``.

    An invariant subspace ``[I; −P]`` of it gives a storage matrix ``P`` of the loop for the supply
    ``level |y_r|² − |y_p|²``. The ratio at ``z = −sign`` must be clear of the level.
    """
    count, n, _ = loops.B.shape
    C, D = outputs(loops)
    weights = np.full((*C.shape[:2], 1), -1.0)
    weights[:, : loops.Cr.shape[1], 0] = level[:, None]
    flip = sign[:, None, None]
    M = _inverse(np.eye(n) + flip * loops.A)
    B = M @ (flip * loops.B)
    C, D = C @ M, D - C @ B
    weighted = (weights * D).mT
    cross, inverse = weighted @ C, _inverse(weighted @ D)
    feedback = inverse @ cross
    H = np.empty((count, 2 * n, 2 * n))
    H[:, :n, :n] = np.eye(n) - 2 * (M + B @ feedback)
    H[:, :n, n:] = -2 * (B @ inverse) @ B.mT
    H[:, n:, :n] = 2 * (cross.mT @ feedback - C.mT @ (weights * C))
    H[:, n:, n:] = -H[:, :n, :n].mT
    return H


def symplectic_pencil(loop: Matrices, level: float) -> tuple[Array, Array]:
    """``M − zN`` in state, costate, attack and outputs: no inverse, and no product of outputs.

    A deflating subspace whose first two blocks are ``[I; −P]`` gives a storage matrix, as above.
    """
    n, m = loop.B.shape
    root = level**0.25
    C, D = outputs(loop._replace(Cr=loop.Cr * root, Dr=loop.Dr * root))
    signs = np.ones(len(C))
    split = len(loop.Cr)
    signs[split:] = -1
    C[split:] /= root
    D[split:] /= root
    size = 2 * n + m + len(C)
    x, costate = slice(n), slice(n, 2 * n)
    a, y = slice(2 * n, 2 * n + m), slice(2 * n + m, size)
    M, N = np.zeros((size, size)), np.zeros((size, size))
    M[x, x], M[x, a], N[x, x] = loop.A, loop.B, np.eye(n)
    M[costate, costate], M[costate, y], N[costate, costate] = np.eye(n), -C.T, loop.A.T
    M[a, y], N[a, costate] = D.T, -loop.B.T
    M[y, x], M[y, a], M[y, y] = C, D, -np.diag(signs)
    # The attack and the outputs are not dynamic, and an orthogonal step removes them.
    Q = scipy.linalg.qr(M[:, 2 * n :])[0][:, size - 2 * n :]
    return Q.T @ M[:, : 2 * n], Q.T @ N[:, : 2 * n]
