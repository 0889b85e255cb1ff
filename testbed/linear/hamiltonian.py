"""Eigenproblems whose unit-circle eigenvalues are where ``γ Gr*Gr − Gp*Gp`` is singular."""

import numpy as np
import scipy.linalg

from testbed.linear.arrays import Array, inverses
from testbed.linear.kernels.eigenvalues import eigenvalues
from testbed.linear.kernels.squared import levelled
from testbed.linear.scaling import outputs
from testbed.linear.system import Matrices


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
    M = inverses(np.eye(n) + flip * loops.A)
    B = M @ (flip * loops.B)
    C, D = C @ M, D - C @ B
    weighted = (weights * D).mT
    cross, inverse = weighted @ C, inverses(weighted @ D)
    feedback = inverse @ cross
    H = np.empty((count, 2 * n, 2 * n))
    H[:, :n, :n] = np.eye(n) - 2 * (M + B @ feedback)
    H[:, :n, n:] = -2 * (B @ inverse) @ B.mT
    H[:, n:, :n] = 2 * (cross.mT @ feedback - C.mT @ (weights * C))
    H[:, n:, n:] = -H[:, :n, :n].mT
    return H


def extended_pencil(loops: Matrices, level: Array) -> tuple[Array, Array]:
    """``M − zN`` in state, costate, attack and outputs: no inverse, and no product of outputs.

    The attack and the outputs have no dynamics, so their columns of ``N`` are left out.
    """
    count, n, m = loops.B.shape
    C, D = outputs(loops)
    signs = np.where(np.arange(C.shape[1]) < loops.Cr.shape[1], 1.0, -1.0)
    weights = level[:, None, None] ** (signs[:, None] / 4)
    C, D = C * weights, D * weights
    size = 2 * n + m + len(signs)
    x, costate = slice(n), slice(n, 2 * n)
    a, y = slice(2 * n, 2 * n + m), slice(2 * n + m, size)
    M, N = np.zeros((count, size, size)), np.zeros((count, size, 2 * n))
    M[:, x, x], M[:, x, a], N[:, x, x] = loops.A, loops.B, np.eye(n)
    M[:, costate, costate], M[:, costate, y], N[:, costate, costate] = np.eye(n), -C.mT, loops.A.mT
    M[:, a, y], N[:, a, costate] = D.mT, -loops.B.mT
    M[:, y, x], M[:, y, a], M[:, y, y] = C, D, -np.diag(signs)
    return M, N


def symplectic_pencil(loop: Matrices, level: float) -> tuple[Array, Array]:
    """The extended pencil of one loop, with its attack and outputs removed by an orthogonal step.

    A deflating subspace ``[I; −P]`` of it gives a storage matrix, as the Hamiltonian's does.
    """
    (M,), (N,) = extended_pencil(loop.pick(None), np.array([level]))
    order = N.shape[1]
    Q = scipy.linalg.qr(M[:, order:])[0][:, len(M) - order :]
    return Q.T @ M[:, :order], Q.T @ N


def shifted_spectra(M: Array, N: Array, largest: Array, *, costate: bool = False) -> Array:
    """The eigenvalues of each pencil ``M − z [N, 0]``, from those of ``(M − σN)⁻¹ N``.

    This is several times as fast as QZ, and its errors are larger by the size of that matrix. They
    are NaN where no shift keeps its entries under ``largest``. With a ``costate`` as its second
    half, that half is first given the scale that makes them least.
    """
    count, _, order = N.shape
    spectra, left = np.full((count, order), np.nan, complex), np.arange(count)
    # A shift far from the circle would be raised to the power of the loop's longest delay.
    for shift in (-1 - 1 / (order + 1), 1 + 1 / (order + 1), 1 + 1e-3 / (order + 1)):
        shifted = M[left]
        shifted[..., :order] -= shift * N[left]
        K = inverses(shifted)[:, :order] @ N[left]
        K = levelled(K) if costate else K
        good = np.abs(K).max(axis=(1, 2), initial=0.0) <= largest[left]
        found = eigenvalues(K[good])
        spectra[left[good]] = shift + 1 / np.where(found == 0, 1e-30, found)
        if not (left := left[~good]).size:
            break
    return spectra
