"""Hessenberg forms and eigenvalues of stacks of real matrices."""

import math

import numpy as np

from testbed.compiled import inner, kernel
from testbed.linear.arrays import Array

# Up to this order the compiled QR iteration beats LAPACK's, with each of four BLAS kernels tried.
SMALL_ORDER = 200
EPSILON = float(np.finfo(float).eps)


def eigenvalues(stack: Array, *, is_hessenberg: bool = False) -> Array:
    """The eigenvalues of each matrix, or NaN for a matrix that is not finite."""
    values = np.full(stack.shape[:2], np.nan, dtype=complex)
    if stack.shape[1] <= SMALL_ORDER:
        work = np.array(stack, order="C")
        if not is_hessenberg:
            _equalise(work)
            to_hessenberg(work, np.empty((*work.shape[:2], 0)), np.empty((len(work), 0, 0)))
        _francis(work, values)
    left = np.flatnonzero(np.isnan(values).any(axis=1))
    left = left[np.isfinite(stack[left]).all(axis=(1, 2))]
    if left.size:
        values[left] = np.linalg.eigvals(stack[left])
    return values


@kernel(work=lambda stack: 4 * stack.size)
def _equalise(stack: Array) -> None:
    """Rescale each matrix by powers of two until its rows and columns have like sums (Osborne)."""
    n = stack.shape[1]
    for s in range(len(stack)):
        A = stack[s]
        for _ in range(20):
            moved = False
            for i in range(n):
                row = column = 0.0
                for j in range(n):
                    row += abs(A[i, j])
                    column += abs(A[j, i])
                if row > 4 * column > 0 or column > 4 * row > 0:
                    factor = math.ldexp(1.0, math.frexp(row / column)[1] // 2)
                    for j in range(n):
                        A[i, j] /= factor
                        A[j, i] *= factor
                    moved = True
            if not moved:
                break


@inner
def _reflect_rows(M: Array, v: Array, first: int, start: int, work: Array) -> None:
    for j in range(start, M.shape[1]):
        work[j] = 0.0
    for i in range(first, M.shape[0]):
        for j in range(np.uint64(start), np.uint64(M.shape[1])):
            work[j] += v[i] * M[i, j]
    for i in range(first, M.shape[0]):
        for j in range(np.uint64(start), np.uint64(M.shape[1])):
            M[i, j] -= v[i] * work[j]


@inner
def _reflect_columns(M: Array, v: Array, first: int) -> None:
    for i in range(M.shape[0]):
        product = 0.0
        for j in range(np.uint64(first), np.uint64(M.shape[1])):
            product += M[i, j] * v[j]
        for j in range(np.uint64(first), np.uint64(M.shape[1])):
            M[i, j] -= product * v[j]


@kernel(work=lambda As, Bs, Cs: (3 * As.size + 2 * Bs.size + 2 * Cs.size) * As.shape[1])
def to_hessenberg(As: Array, Bs: Array, Cs: Array) -> None:
    """Replace each ``(A, B, C)`` by ``(QᵀAQ, QᵀB, CQ)`` with ``QᵀAQ`` upper Hessenberg."""
    n = As.shape[1]
    v, work = np.empty(n), np.empty(max(n, Bs.shape[2]))
    for s in range(len(As)):
        A, B, C = As[s], Bs[s], Cs[s]
        for k in range(n - 2):
            below = 0.0
            for i in range(k + 2, n):
                below += A[i, k] * A[i, k]
            if below < 1e-280:  # Nothing to remove, and its square would underflow.
                continue
            head = A[k + 1, k]
            length = math.copysign(math.sqrt(below + head * head), head)
            scale = 1 / math.sqrt(length * (length + head))
            for i in range(k + 1, n):
                v[i] = A[i, k] * scale
                A[i, k] = 0.0
            v[k + 1] += length * scale
            A[k + 1, k] = -length
            _reflect_rows(A, v, k + 1, k + 1, work)
            _reflect_rows(B, v, k + 1, 0, work)
            _reflect_columns(A, v, k + 1)
            _reflect_columns(C, v, k + 1)


@kernel(work=lambda stack, _: 6 * stack.size * (stack.shape[1] + 6))
def _francis(stack: Array, values: Array) -> None:
    """Double-shift QR on Hessenberg matrices. What does not converge is left as NaN."""
    for s in range(len(stack)):
        H = stack[s]
        last, sweeps = len(H) - 1, 0
        while last >= 0 and sweeps < 40:
            first = last
            while first > 0 and not abs(H[first, first - 1]) <= EPSILON * (
                abs(H[first, first]) + abs(H[first - 1, first - 1])
            ):
                first -= 1
            if first > 0:
                H[first, first - 1] = 0.0
            if first == last:
                values[s, last] = H[last, last]
                last, sweeps = last - 1, 0
                continue
            a, d = H[last - 1, last - 1], H[last, last]
            cross = H[last, last - 1] * H[last - 1, last]
            if first == last - 1:
                middle, square = (a + d) / 2, (a - d) * (a - d) / 4 + cross
                root = math.sqrt(abs(square))
                offset = complex(root, 0.0) if square >= 0 else complex(0.0, root)
                values[s, last - 1], values[s, last] = middle + offset, middle - offset
                last, sweeps = last - 2, 0
                continue
            sweeps += 1
            if sweeps % 10 == 0:  # The usual shifts can cycle for ever, so try an arbitrary one.
                size = abs(H[last, last - 1]) + abs(H[last - 1, last - 2])
                a = d = d + 0.75 * size
                cross = -0.4375 * size * size
            _chase(H, first, last, a, d, cross)


@inner
def _chase(H: Array, first: int, last: int, a: float, d: float, cross: float) -> None:
    """One QR step whose shifts are the roots of ``(z − a)(z − d) = cross``."""
    top = H[first, first]
    x = ((top - a) * (top - d) - cross) / H[first + 1, first] + H[first, first + 1]
    y = (top - a) + (H[first + 1, first + 1] - d)
    z = H[first + 2, first + 1]
    for k in range(first, last):
        three = k < last - 1
        if k > first:
            x, y, z = H[k, k - 1], H[k + 1, k - 1], H[k + 2, k - 1] if three else 0.0
        length = math.copysign(math.sqrt(x * x + y * y + z * z), x)
        if length == 0:
            continue
        k0, k1, k2 = np.uint64(k), np.uint64(k + 1), np.uint64(k + 2 if three else k + 1)
        if k > first:
            H[k0, k - 1], H[k1, k - 1], H[k2, k - 1] = -length, 0.0, 0.0
        x += length
        v1, v2, w0, w1, w2 = y / x, z / x, x / length, y / length, z / length
        # On the last step z is 0, so the third row and column repeat the second harmlessly.
        for j in range(k0, np.uint64(last + 1)):
            product = H[k0, j] + v1 * H[k1, j] + v2 * H[k2, j]
            H[k0, j] -= product * w0
            H[k1, j] -= product * w1
            H[k2, j] -= product * w2
        for i in range(np.uint64(first), np.uint64(min(k + 3, last) + 1)):
            product = H[i, k0] + v1 * H[i, k1] + v2 * H[i, k2]
            H[i, k0] -= product * w0
            H[i, k1] -= product * w1
            H[i, k2] -= product * w2
