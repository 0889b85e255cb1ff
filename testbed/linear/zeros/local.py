"""What ``Gr`` and ``Gp`` do at one point: the zero's chains, and whether ``Gp`` shares them.

A simple zero hides the attack ``z^k``. A multiple one also hides ``k z^k``, and so on, and the
directions of those attacks form a chain. Formally, a chain of length ``k`` is a polynomial input
``v(z)`` with ``Gr(z) v(z) = O((z − point)^k)``. The chains are the null space of a block Toeplitz
matrix of Taylor terms. The zero is shared when ``Gp`` vanishes along every one of them too.
"""

import cmath
from dataclasses import dataclass

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.system import Matrices
from testbed.linear.zeros.series import (
    RANK_TOLERANCE,
    Series,
    expand,
    null_vectors,
    plain,
    smallest_first,
)

# A zero is shared if a relative change of the data by this much would make it so. That is more than
# the rank tolerance, because Gp is tested at a point that is itself known only to rounding.
SHARED_TOLERANCE = 1e-11
# Newton's method only refines an estimate. A step longer than this is heading for another zero.
LONGEST_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class LocalZero:
    """A zero of ``Gr``.

    Attributes
    ----------
    nullities
        Entry ``k`` is the dimension of the space of chains of length ``k + 1``.
    excess
        By how many orders ``Gr`` vanishes faster than ``Gp``, at most. It is 0 for a shared zero.
    chain
        A chain with that excess. Its row ``j`` multiplies ``(z − point)^j``.
    closeness, mismatch
        The relative changes of the data that would make the point an exact zero, and a shared one.
    """

    point: complex
    nullities: tuple[int, ...]
    excess: int
    chain: Array
    closeness: float
    mismatch: float

    @property
    def multiplicity(self) -> int:
        return self.nullities[-1]

    @property
    def partly_shared(self) -> bool:
        """Whether ``Gp`` vanishes along the chain too, but to a lower order."""
        return 0 < self.excess < len(self.chain)


def count_chains(
    series: Series, most: int, *, free: int = 0, tolerance: float = RANK_TOLERANCE
) -> list[int]:
    """The dimension of the space of chains of each length, up to the length where it stops growing.

    A null space of dimension ``free`` gives chains at every point. Those are not counted.
    """
    nullities: list[int] = []
    room = series.terms.shape[2]
    while len(nullities) < len(series.terms) - 1:
        known = nullities[-1] if nullities else 0
        values = smallest_first(series.toeplitz(len(nullities) + 1))
        found = int((values <= tolerance).sum()) - free * (len(nullities) + 1)
        room = min(room, most - known, found - known)
        if room <= 0:
            break
        nullities.append(known + room)
    return nullities


def chains_at(
    loop: Matrices, point: complex, most: int, tolerance: float = RANK_TOLERANCE
) -> tuple[Series, Series, list[int]]:
    """The series of both outputs, that of the residual alone, and the counts of its chains."""
    count = 3
    while True:
        both = expand(loop, point, count)
        if not np.isfinite(both.noise).all():  # The point is a pole.
            return both, both, []
        residual = both.rows(slice(len(loop.Cr))).equilibrated()
        nullities = count_chains(residual, most, tolerance=tolerance)
        if len(nullities) < count - 1:
            return both.equilibrated(), residual, nullities
        count *= 2


def _newton(series: Series, point: complex, length: int, nullity: int) -> complex:
    """One Gauss–Newton step toward a point where the Toeplitz matrix has this nullity."""
    T = series.toeplitz(length)
    left, _, right = np.linalg.svd(T)
    rank = T.shape[1] - nullity
    if rank < 0:
        return point
    left, right = left[:, rank:].conj().T, right[rank:].conj().T
    slope = left @ series.toeplitz(length, derivative=True) @ right
    if not slope.any():
        return point
    step = -series.step * np.vdot(slope, left @ T @ right) / np.vdot(slope, slope)
    return complex(point + step) if abs(step) < LONGEST_STEP * abs(point) else point


def _mismatch(both: Series, split: int, length: int, orders: int, nullity: int) -> float:
    """How far the first ``orders`` terms of Gp are from vanishing on Gr's chains."""
    T = both.toeplitz(length).reshape(length, both.terms.shape[1], -1)
    width = T.shape[2]
    stacked = np.vstack([T[:, :split].reshape(-1, width), T[:orders, split:].reshape(-1, width)])
    return float(smallest_first(stacked)[nullity - 1])


def zero_at(
    loop: Matrices, point: complex, most: int, *, movable: bool, tolerance: float | None = None
) -> LocalZero | None:
    """The zero of ``Gr`` at a point, of multiplicity up to ``most``, or None if there is none.

    A ``movable`` point is an estimate, and is polished. ``Gr`` must have full normal column rank.
    ``tolerance`` replaces the usual ones, both for a zero and for a shared one.
    """
    rank_tolerance, shared_tolerance = tolerance or RANK_TOLERANCE, tolerance or SHARED_TOLERANCE
    both, residual, nullities = chains_at(loop, point, most, rank_tolerance)
    if not np.isfinite(both.noise).all():
        return None
    tries = 4 if movable else 0
    while tries and (found := nullities[-1] if nullities else 0) < most:
        moved = _newton(residual, point, len(nullities) + 1, found + 1)
        attempt = chains_at(loop, moved, most, rank_tolerance)
        if attempt[2][-1:] < nullities[-1:] or not np.isfinite(attempt[0].noise).all():
            break
        point, (both, residual, nullities), tries = moved, attempt, tries - 1
    if not nullities:
        return None
    split, length = len(loop.Cr), len(nullities)
    mismatch = _mismatch(both, split, length, length, nullities[-1])
    if movable:
        # A shared zero is located more accurately from both outputs than from the residual alone.
        for guide in (both, residual):
            moved = _newton(guide, point, length, nullities[-1])
            attempt = chains_at(loop, moved, most, rank_tolerance)
            if attempt[2] == nullities:
                closer = _mismatch(attempt[0], split, length, length, nullities[-1])
                if guide is residual or closer <= shared_tolerance:
                    point, (both, residual, _), mismatch = moved, attempt, closer
                    break
    closeness = float(smallest_first(residual.terms[0])[0])
    excess, chain = 0, np.empty((0, loop.B.shape[1]))
    if mismatch > shared_tolerance:
        excess, chain = _worst_chain(both, residual, nullities, shared_tolerance)
    point = plain(complex(point)) if not cmath.isinf(point) else point
    return LocalZero(point, tuple(nullities), excess, chain, closeness, mismatch)


def _worst_chain(
    both: Series, residual: Series, nullities: list[int], tolerance: float
) -> tuple[int, Array]:
    """The greatest excess, and the shortest chain that has it."""
    split, longest = residual.terms.shape[1], len(nullities)

    def unshared(length: int, orders: int) -> bool:
        return _mismatch(both, split, length, orders, nullities[length - 1]) > tolerance

    excess = next(e for e in range(longest, 0, -1) if unshared(longest, longest - e + 1))
    length = next(k for k in range(excess, longest + 1) if unshared(k, k - excess + 1))
    chains = null_vectors(residual.toeplitz(length), nullities[length - 1])
    chains = chains * np.tile(residual.columns, length)[:, None]
    order = length - excess
    harm = both.toeplitz(length).reshape(length, both.terms.shape[1], -1)[order, split:]
    best = np.linalg.svd(harm / np.tile(both.columns, length) @ chains)[2][0].conj()
    chain = (chains @ best).reshape(length, -1)
    return excess, chain / (residual.step ** np.arange(length))[:, None]
