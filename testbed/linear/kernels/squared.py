"""The eigenvalues of a Hamiltonian matrix from its square, at a third of the cost (Van Loan).

The square has each eigenvalue twice. In exact arithmetic, the vectors that Arnoldi's process finds
for it are also orthogonal to ``J = [0, I; −I, 0]`` times each other. If that is enforced, the
process ends at half the order, with a Hessenberg matrix that has each eigenvalue once.
"""

import math

import numpy as np

from testbed.compiled import kernel
from testbed.linear.arrays import Array
from testbed.linear.kernels.eigenvalues import eigenvalues


@kernel(work=lambda square, *_: 2 * square.size)
def _arnoldi(square: Array, starts: Array, hessenberg: Array) -> None:
    n = len(hessenberg)
    basis = np.zeros((2 * n, 2 * n))  # Each vector, followed by J times it.
    v = starts[0].copy()
    for k in range(n):
        v /= math.sqrt(np.dot(v, v))
        for i in range(n):
            basis[2 * k, i], basis[2 * k, n + i] = v[i], v[n + i]
            basis[2 * k + 1, i], basis[2 * k + 1, n + i] = v[n + i], -v[i]
        known = basis[: 2 * k + 2]
        v = np.dot(square, v)
        before = np.dot(v, v)
        for _ in range(2):
            parts = np.dot(known, v)
            v -= np.dot(parts, known)
            for i in range(k + 1):
                hessenberg[i, k] += parts[2 * i]
        if k + 1 < n and np.dot(v, v) > 1e-28 * before:
            hessenberg[k + 1, k] = math.sqrt(np.dot(v, v))
        elif k + 1 < n:  # Nothing new is left in v, so start again from a fresh vector.
            v = starts[k + 1].copy()
            for _ in range(2):
                v -= np.dot(np.dot(known, v), known)


def levelled(H: Array) -> Array:
    """A similar matrix, or stack of them, whose off-diagonal blocks have equal norms."""
    n, H = H.shape[-1] // 2, H.copy()
    blocks = H[..., :n, n:], H[..., n:, :n]
    above, below = (np.sqrt(np.einsum("...ij,...ij", M, M))[..., None, None] for M in blocks)
    both = (above > 0) & (below > 0)
    factor = np.sqrt(np.where(both, below, 1.0) / np.where(both, above, 1.0))
    H[..., :n, n:] *= factor
    H[..., n:, :n] /= factor
    return H


def paired_eigenvalues(H: Array) -> Array:
    """Both of each pair ``±s``. The error may reach ``1e-8 ‖H‖``, for those near zero."""
    n = len(H) // 2
    hessenberg = np.zeros((n, n))
    _arnoldi(H @ H, np.random.default_rng(0).random((n, 2 * n)) - 0.5, hessenberg)
    roots = np.sqrt(eigenvalues(hessenberg[None], is_hessenberg=True)[0])
    return np.concatenate([roots, -roots])
