"""Peaks under the energy alarm for a whole stack of loops, from the Riccati equation.

Under the feedback ``a = −K x + v`` that keeps the residual least, the residual's energy is
``Σ vᵀ R v``. An output's peak is then the size of its response to ``R^(−1/2) v``.

Before the alarm, the energy ``xᵀ P x`` that the last state has still to give off does not count.
That adds ``qᵀ (P⁻¹ − X)⁻¹ q`` to the squared peak, where ``X`` is the state's Gramian and ``q`` is
the state that the peak's own attack leaves.
"""

from typing import NamedTuple

import numpy as np

from testbed.linear.arrays import EPSILON, Array
from testbed.linear.scaling import scale_stack
from testbed.linear.system import Matrices

# Each doubling covers twice the steps, so this many settle a mode within 1e-8 of the circle.
DOUBLINGS = 31
# Once the power of a matrix is this small, what is left of a sum is about its square.
SETTLED = 1e-8
# A feedback that misses its tolerance gets so many Newton steps, unless its error is past this.
NEWTON_STEPS, HOPELESS = 4, 10.0
# A state of which the residual has shown less than this share of the energy is taken to be unseen.
UNSEEN = 1e-10
# An output that moves with an unseen state by this share of its peak has no bound before the alarm.
PLAINLY = 1e-4
# A filter is summed in blocks of 2 to this power steps, until a block adds this share, or so often.
BLOCK_DOUBLINGS, FADED, MOST_BLOCKS = 7, 1e-8, 100


def _solve(M: Array, right: Array) -> Array:
    """Solve a stack, with NaN for its singular members in place of an error for all."""
    try:
        return np.linalg.solve(M, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(M).sign == 0)[:, None, None]
        return np.where(singular, np.nan, np.linalg.solve(M + singular * np.nan, right))


def _unsettled(power: Array) -> Array:
    size = np.abs(power).max(axis=(1, 2), initial=0.0)
    return (size > SETTLED) & (size < np.inf)


def _powers(A: Array) -> tuple[list[Array], Array]:
    """``A, A², A⁴, …``, and for each loop the steps in which it settles, or infinity."""
    powers, steps = [A], np.ones(len(A))
    while (moving := _unsettled(powers[-1])).any() and len(powers) <= DOUBLINGS:
        powers.append(powers[-1] @ powers[-1])
        steps[moving] *= 2
    settled = np.abs(powers[-1]).max(axis=(1, 2), initial=0.0) <= SETTLED
    return powers[:-1], np.where(settled, steps, np.inf)


def gramian(A: Array, Q: Array) -> Array:
    """``Σ_k (Aᵀ)^k Q A^k`` for a stack."""
    return _gramian(_powers(A)[0], Q)


def _gramian(powers: list[Array], Q: Array) -> Array:
    """The same, from the powers of ``A``."""
    for power in powers:
        Q = Q + power.mT @ Q @ power
    return Q


def _feedback(A: Array, B: Array, C: Array, D: Array) -> Array:
    """``K``, by the doubling algorithm.

    It starts from the cost of no attack at all, so ``D`` need not have full rank.
    """
    P = gramian(A, C.mT @ C)
    cross = D.mT @ C + B.mT @ P @ A
    K, spread = np.split(_solve(D.mT @ D + B.mT @ P @ B, np.concatenate([cross, B.mT], 2)), 2, 2)
    power, G, H = A - B @ K, B @ spread, -cross.mT @ K
    for _ in range(DOUBLINGS):
        if not _unsettled(power).any():
            break
        coupled = _solve(np.eye(A.shape[-1]) + G @ H, np.concatenate([power, G], 2))
        step, pushed = np.split(coupled, 2, 2)
        power, G, H = power @ step, G + power @ pushed @ power.mT, H + power.mT @ H @ step
    P = P + H
    return _solve(D.mT @ D + B.mT @ P @ B, D.mT @ C + B.mT @ P @ A)


def _diagonal(M: Array, X: Array) -> Array:
    """The diagonal of ``M X Mᵀ``."""
    return (M @ X * M).sum(axis=-1)


class _Fed(NamedTuple):
    """A stack of loops under the feedback. ``q`` is shaped (loop, state, output)."""

    moved: Array
    seen: Array
    harm: Array
    inverse: Array
    P: Array
    X: Array
    q: Array


def _under_feedback(loops: Matrices, K: Array) -> tuple[Array, Array, Array, _Fed]:
    """The squared peaks that ``K`` gives, their errors, Newton's next ``K``, and the fed loops.

    The feedback is judged by what it does, so rounding in finding it cannot go unseen.
    """
    A, B, Cp, Dp, Cr, Dr = loops
    moved, seen, harm = A - B @ K, Cr - Dr @ K, Cp - Dp @ K
    powers, steps = _powers(moved)
    P = _gramian(powers, seen.mT @ seen)
    R = Dr.mT @ Dr + B.mT @ P @ B
    inverse = _solve(R, np.broadcast_to(np.eye(R.shape[-1]), R.shape))
    X = _gramian([power.mT for power in powers], B @ inverse @ B.mT)
    squares = _diagonal(harm, X) + _diagonal(Dp, inverse)

    slope = Dr.mT @ seen + B.mT @ P @ moved  # Zero for the best feedback.
    missed = np.sqrt(steps * np.abs((inverse * (slope @ X @ slope.mT)).sum(axis=(1, 2))))
    terms = np.abs(Dr.mT) @ np.abs(Dr) + np.abs(B.mT) @ np.abs(P) @ np.abs(B)
    rounding = EPSILON * (steps + (np.abs(inverse) * terms).sum(axis=(1, 2)))
    uncancelled = _diagonal(np.abs(Cp) + np.abs(Dp) @ np.abs(K), np.abs(X))
    cancelled = EPSILON * uncancelled / np.where(uncancelled == 0, 1.0, squares)
    error = (missed + rounding)[:, None] + np.where(squares >= 0, cancelled, np.inf)
    q = moved @ X @ harm.mT + B @ inverse @ Dp.mT
    return squares, error, K + inverse @ slope, _Fed(moved, seen, harm, inverse, P, X, q)


def _before_alarm(squares: Array, error: Array, fed: _Fed) -> tuple[Array, Array, Array]:
    """The squared peaks and their errors, where the residual counts only up to the peak.

    The third result is ``(P⁻¹ − X)⁻¹ q``, the costate with which that attack ends.
    """
    P, X, q = (np.nan_to_num(M, posinf=0.0, neginf=0.0) for M in (fed.P, fed.X, fed.q))
    sizes, axes = np.linalg.eigh(X)
    L = axes * np.sqrt(np.maximum(sizes, 0.0))[:, None]
    # For each direction of the state, the share of its residual energy that is still to come.
    to_come, directions = np.linalg.eigh(L.mT @ P @ L)
    pulls, shown = P @ L @ directions, np.maximum(1 - to_come, UNSEEN)[..., None]
    moves = pulls.mT @ q
    total = squares + _diagonal(q.mT, P) + (moves**2 / shown).sum(axis=1)
    doubt = UNSEEN * ((moves / shown) ** 2).sum(axis=1) / np.where(total > 0, total, 1.0)
    is_unbounded = (moves**2 * (shown == UNSEEN)).sum(axis=1) > PLAINLY**2 * squares
    error = error + np.where(is_unbounded, 0.0, doubt)
    return np.where(is_unbounded, np.inf, total), error, P @ q + pulls @ (moves / shown)


def filter_sums(loops: Matrices) -> tuple[Array, Array]:
    """Bounds before the alarm for a residual of length at most 1 at every step, and their errors.

    Each is ``Σ ‖h[k]‖`` for the causal filter of least energy from the residual to the output. A
    square loop has no other filter, so its bound is exact.
    """
    scaled = scale_stack(loops)
    _, B, _, Dp, _, Dr = loops = scaled.decoupled()
    squares, error, _, fed = _under_feedback(loops, _feedback(loops.A, B, loops.Cr, Dr))
    squares, error, ending = _before_alarm(squares, error, fed)
    costate = fed.harm.mT + fed.moved.mT @ ending
    last = fed.seen @ fed.X @ costate + Dr @ fed.inverse @ (Dp.mT + B.mT @ ending)
    # The earlier taps are these rows times the costate, a block of steps at a time.
    rows, power = fed.seen @ fed.X @ fed.moved.mT + Dr @ fed.inverse @ B.mT, fed.moved.mT
    for _ in range(BLOCK_DOUBLINGS):
        rows, power = np.concatenate([rows, rows @ power], axis=1), power @ power
    sums = np.linalg.norm(last, axis=1)
    for _ in range(MOST_BLOCKS):
        taps = (rows @ costate).reshape(len(B), -1, *last.shape[1:])
        block = np.sqrt(np.einsum("skro,skro->sko", taps, taps)).sum(axis=1)
        sums, rows = sums + block, rows @ power
        is_left = (block > FADED * sums) & (error < 1)
        if not is_left.any():
            break
    sums = np.where(squares == np.inf, np.inf, sums * np.sqrt(scaled.gain_unit[:, None]))
    return sums, np.where(is_left, np.inf, error)


def quick_peaks(loops: Matrices, tolerance: float, *, free: bool = False) -> tuple[Array, Array]:
    """The peaks for a residual energy of 1, and their estimated relative errors.

    Both are shaped (loop, output). An error is NaN or large where the residual is nearly singular.
    A ``free`` attack need keep to that energy only until the peak, which may then be infinite.
    """
    scaled = scale_stack(loops)
    loops = scaled.decoupled()
    first = _feedback(loops.A, loops.B, loops.Cr, loops.Dr)
    squares, error, K, fed = _under_feedback(loops, first)
    for _ in range(NEWTON_STEPS):
        worst = error.max(axis=1, initial=0.0)
        if not (again := (worst > tolerance) & (worst < HOPELESS)).any():
            break
        before = squares[again]
        squares[again], error[again], K[again], new = _under_feedback(loops.pick(again), K[again])
        for old, part in zip(fed, new, strict=True):
            old[again] = part
        # These steps can settle on rounding noise, so two in a row must also agree.
        error[again] += np.abs(squares[again] - before) / np.where(
            before == 0, 1.0, 2 * np.abs(before)
        )
    if free:
        squares, error, _ = _before_alarm(squares, error, fed)
    return np.sqrt(squares * scaled.gain_unit[:, None]), error
