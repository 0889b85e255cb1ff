"""Where the zeros of ``Gr`` may be: the eigenvalues of the pencil ``[[A − zI, B], [Cr, Dr]]``.

With more residuals than channels, the residuals are first mixed down to a square system. That keeps
every true zero and adds some false ones, so each result is only a candidate.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from testbed.errors import NumericalError
from testbed.linear.arrays import EPSILON, Array
from testbed.linear.system import Matrices
from testbed.linear.zeros.series import RANK_TOLERANCE, expand, smallest_first
from testbed.linear.zeros.staircase import staircase

# The normal rank is measured at these points, as it is the same at all but a few. They are on the
# circle, where a stable loop has no pole. Some are low, for finely sampled loops.
GENERIC_POINTS = np.exp(1j * np.array([0.83, 2.29, 0.047, 0.0013]))
# Rounding spreads a k-fold zero over a distance of 1e-16^(1/k). This is enough for k up to 12.
WIDEST_SPLIT = 0.1
# Two eigenvalues are one multiple zero if a change of the pencil this small would join them.
JOIN_TOLERANCE = 2e-14
# If D is this far from singular it can be inverted, which is far quicker than the QZ algorithm.
FEEDTHROUGH_MARGIN = 1e-3


@dataclass(frozen=True, eq=False)
class Candidate:
    """Eigenvalues that may be one zero. ``point`` is their mean, which rounding barely moves.

    ``size`` is their number, and ``vector`` is an eigenvector ``[x; a]``. ``miss`` is the residual
    that this vector leaves before mixing, which is 0 for a true zero.
    """

    point: complex
    size: int
    vector: Array
    miss: float


def mixing(rows: int, columns: int) -> Array:
    """A fixed matrix with orthonormal columns in general position, or the identity if square."""
    if rows == columns:
        return np.eye(rows)
    return np.linalg.qr(np.random.default_rng(rows).standard_normal((rows, columns)))[0]


def normal_ranks(loop: Matrices) -> tuple[int, int, int, float]:
    """The normal ranks of Gr, of Gp and of both stacked, and the least singular value counted."""
    split, m = loop.Dr.shape
    blocks = (slice(split), slice(split, None), slice(None))
    values = np.zeros((3, m))
    for point in GENERIC_POINTS:
        series = expand(loop, point, 1)
        found = [smallest_first(series.rows(rows).equilibrated().terms[0]) for rows in blocks]
        values = np.maximum(values, found)
        if (values[0] > 1e-6).all() and values[1].max(initial=1.0) > 1e-6:
            break
    residual, performance, both = (int(count) for count in (values > RANK_TOLERANCE).sum(axis=1))
    least = float(values[2][values[2] > RANK_TOLERANCE].min(initial=1.0))
    return residual, performance, max(both, residual), least


def with_unit_rows(loop: Matrices) -> Matrices:
    """The residual's rows scaled alike, which moves no zero."""
    sizes = np.linalg.norm(np.hstack([loop.Cr, loop.Dr]), axis=1, keepdims=True)
    sizes[sizes <= 1e-15 * sizes.max(initial=0.0)] = np.inf
    return loop._replace(Cr=loop.Cr / sizes, Dr=loop.Dr / sizes)


def system_matrix(loop: Matrices, point: complex = 0.0) -> Array:
    """``[[A − zI, B], [Cr, Dr]]``."""
    return np.block([[loop.A - point * np.eye(len(loop.A)), loop.B], [loop.Cr, loop.Dr]])


def candidates(loop: Matrices, *, beyond: float = 0.0) -> list[Candidate]:
    """Every finite zero of ``Gr`` with ``|z| >= beyond``, and for a tall ``Gr`` some others.

    ``Gr`` must have full normal column rank. Of a conjugate pair only the upper one is returned.
    """
    loop = with_unit_rows(loop)
    squash = mixing(*loop.Dr.shape).T
    square = loop._replace(Cr=squash @ loop.Cr, Dr=squash @ loop.Dr)
    # Rounding would scatter the zeros at infinity over the plane, so they are removed first.
    stairs = staircase(square._replace(Cp=loop.Cp[:0], Dp=loop.Dp[:0]).pick(None))
    square = with_unit_rows(stairs.loops.pick(0))
    n = len(square.A)
    if n == 0:
        return []
    points, left, right = _eigentriples(square)
    S = system_matrix(square)
    norm = max(1.0, float(np.linalg.norm(S, 1)))
    near = np.flatnonzero(np.abs(points) >= beyond - WIDEST_SPLIT)
    points, left, right = points[near], left[:, near], right[:, near]
    if not near.size:
        return []
    lengths = np.linalg.norm(right, axis=0)
    vectors = np.vstack(stairs.lift(points, right[:n] / lengths, right[n:] / lengths))
    misses = np.linalg.norm(np.hstack([loop.Cr, loop.Dr]) @ vectors, axis=0)
    with np.errstate(all="ignore"):
        overlap = np.abs((left[:n].conj() * right[:n]).sum(axis=0))
        conditions = np.linalg.norm(left, axis=0) * lengths / overlap
    # How far rounding may have moved each eigenvalue. Neighbours within it may be one zero.
    reach = 1e3 * EPSILON * (norm + np.abs(points)) * np.fmin(conditions, 1e100)
    distances = np.abs(points[:, None] - points)
    # A sparse graph drops edges of length zero, so 1 is added to keep equal eigenvalues linked.
    tree = minimum_spanning_tree(distances + 1.0).tocoo()
    links = np.zeros(distances.shape, bool)
    for i, j in zip(tree.row, tree.col, strict=True):
        gap, middle = distances[i, j], (points[i] + points[j]) / 2
        if gap <= min(reach[i] + reach[j], WIDEST_SPLIT * max(1.0, abs(middle))):
            links[i, j] = gap <= JOIN_TOLERANCE * norm or (
                smallest_first(system_matrix(square, middle))[0] <= JOIN_TOLERANCE * norm
            )
    found = []
    count, labels = connected_components(links, directed=False)
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        mean, heights = complex(points[members].mean()), points[members].imag
        if heights.min() <= 0 <= heights.max():
            mean = complex(mean.real)
        if mean.imag >= 0 and abs(mean) >= beyond:
            best = members[misses[members].argmin()]
            found.append(Candidate(mean, len(members), vectors[:, best], float(misses[best])))
    return found


def _eigentriples(square: Matrices) -> tuple[Array, Array, Array]:
    """The finite eigenvalues of a square system's pencil, with left and right vectors."""
    A, B, _, _, C, D = square
    n, m = B.shape
    if len(C) > m:
        raise NumericalError("the residual's rank is too close to decide in double precision")
    if smallest_first(D).min(initial=1.0) > FEEDTHROUGH_MARGIN:
        feedback = np.linalg.solve(D, C)
        points, left, right = scipy.linalg.eig(A - B @ feedback, left=True)
        left = np.vstack([left, -np.linalg.solve(D.T, B.T @ left)])
        return points, left, np.vstack([right, -feedback @ right])
    mass = np.diag(np.arange(n + m) < n).astype(float)
    (top, bottom), left, right = scipy.linalg.eig(
        system_matrix(square), mass, left=True, homogeneous_eigvals=True
    )
    finite = np.argsort(np.arctan2(np.abs(top), np.abs(bottom)))[:n]
    finite = finite[bottom[finite] != 0]
    return top[finite] / bottom[finite], left[:, finite], right[:, finite]
