"""Remove zeros at infinity, which are delays in discrete time and roll-off in continuous time.

An input that no output feels at once acts only by steering one state. That state can follow any
signal, so it may as well be the input, and the loop has one state fewer. The outputs can do what
they could before, so every ratio and every finite zero stays as it was. Each step is a reflection
of the states that the input touches (Emami-Naeini and Van Dooren's staircase), so a long chain
loses no digits.
"""

from dataclasses import dataclass

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.system import Matrices
from testbed.linear.zeros.series import RANK_TOLERANCE

# Copies of the loop go through the same steps, with every entry disturbed by RANK_TOLERANCE. An
# entry is zero if that moves it by more than its own size. One copy could miss it by chance.
COPIES = 2
# If the copies differ by this share of an output's size, the steps have used up the digits.
LOST = 1e-3
# An entry must be this many times larger than that disturbance to be plainly not zero.
PLAINLY = 100


@dataclass(frozen=True, eq=False)
class _Step:
    """Input ``column`` becomes the combination ``mix``, and may be dropped or replaced by a state.

    ``state`` is that state's place after the reflection ``I − mirror mirrorᵀ``, and ``row`` is its
    row of ``[A, B]``.
    """

    column: int
    mix: Array
    state: int | None = None
    mirror: Array | None = None
    row: Array | None = None
    dropped: bool = False


@dataclass(frozen=True, eq=False)
class Staircase:
    """A stack of loops after the same steps.

    Attributes
    ----------
    loops
        What is left. Its ``Dr`` has full column rank, unless ``unseen`` is set.
    unseen
        An input that ``y_p`` feels at once and the residual does not. The steps stopped there.
    fits
        Which loops have the same structure as the first. The others must be reduced again.
    plain, lost
        Whether ``unseen`` is beyond doubt, and whether rounding has spoilt the steps.
    """

    loops: Matrices
    unseen: int | None
    fits: Array
    plain: Array
    lost: Array
    steps: tuple[_Step, ...]

    @classmethod
    def of_no_steps(cls, loops: Matrices) -> "Staircase":
        every = np.ones(len(loops.A), bool)
        return cls(loops, None, every, every, ~every, ())

    def lift(self, points: Array, x: Array, a: Array) -> tuple[Array, Array]:
        """The first loop's own states and inputs, for each column of ``x`` and ``a``.

        Each column grows at its own entry of ``points``, and comes back with length 1.
        """
        for step in reversed(self.steps):
            if step.dropped:
                a = np.insert(a, step.column, 0.0, axis=0)
            elif step.row is not None and step.mirror is not None and step.state is not None:
                steered, a = a[step.column], a.astype(complex)
                x = np.insert(x.astype(complex), step.state, steered, axis=0)
                a[step.column] = 0.0
                missing = points * steered - step.row @ np.vstack([x, a])
                a[step.column] = missing / step.row[len(x) + step.column]
                x = x - np.outer(step.mirror, step.mirror @ x)
            a = a + np.outer(step.mix - np.eye(len(a))[step.column], a[step.column])
            size = np.linalg.norm(np.vstack([x, a]), axis=0)
            x, a = x / size, a / size
        return x, a

    def projection(self) -> Array:
        """The matrix that takes the first loop's state to the state that is left."""
        rows = np.eye(self.loops.A.shape[-1])
        for step in reversed(self.steps):
            if step.mirror is not None and step.state is not None:
                rows = np.insert(rows, step.state, 0.0, axis=1)
                rows -= np.outer(rows @ step.mirror, step.mirror)
        return rows


def staircase(loops: Matrices) -> Staircase:
    """Reduce a stack of loops, whose states and channels should be of like size."""
    count, n, m = loops.B.shape
    split = loops.Cr.shape[1]
    if not m or (_weakest(loops.Dr)[0] > RANK_TOLERANCE).all():
        return Staircase.of_no_steps(loops)
    fits, plain, lost = np.ones(count, bool), np.ones(count, bool), np.zeros(count, bool)
    # S is [[A, B], [Cr, Dr], [Cp, Dp]], with the loop itself and its copies on the first axis.
    S = np.block([[loops.A, loops.B], [loops.Cr, loops.Dr], [loops.Cp, loops.Dp]])
    S, rng = np.repeat(S[None], 1 + COPIES, axis=0), np.random.default_rng(0)
    sizes = np.abs(S[0, :, n:]).max(axis=2, initial=0.0)
    steps, unseen = [], None
    while S.shape[3] > n:
        least, mix = _weakest(S[0, :, n : n + split, n:])
        if not _agreed(least <= RANK_TOLERANCE, fits):
            break
        column = int(np.abs(mix[0]).argmax())
        fits &= np.abs(mix[:, column]) > 0.1 * np.abs(mix).max(axis=1)
        mix = mix / np.where(fits, mix[:, column], 1.0)[:, None]
        _disturb(S, rng)
        new = (S[..., n:] @ mix[..., None])[..., 0]
        new[..., n : n + split] = 0.0
        felt = _flush(new[..., n:], sizes, lost)
        S[..., n + column] = new
        if _agreed(felt.max(axis=1, initial=0.0) > 0, fits):
            plain = felt.max(axis=1) > PLAINLY
            steps.append(_Step(column, mix[0]))
            unseen = column
            break
        push = new[..., :n]
        length, doubt = (np.linalg.norm(v, axis=-1) for v in (push[0], push[1:] - push[0]))
        if _agreed(length <= doubt.max(axis=0), fits):
            S = np.delete(S, n + column, axis=3)
            steps.append(_Step(column, mix[0], dropped=True))
            continue
        S, step = _absorb(S, n, column, mix[0])
        steps.append(step)
        n -= 1
        _flush(S[..., n:, n + column], sizes, lost)
    top, residual, performance = np.split(S[0], [n, n + split], axis=1)
    parts = [part for rows in (top, performance, residual) for part in np.split(rows, [n], axis=2)]
    left = Matrices(*map(np.ascontiguousarray, parts))
    return Staircase(left, unseen, fits, plain, lost, tuple(steps))


def _agreed(answers: Array, fits: Array) -> bool:
    """The first loop's answer. The loops that answer otherwise no longer fit."""
    fits &= answers == answers[0]
    return bool(answers[0])


def _disturb(S: Array, rng: np.random.Generator) -> None:
    S[1:] *= 1 + RANK_TOLERANCE * rng.standard_normal((COPIES, 1, *S.shape[2:]))


def _flush(entries: Array, sizes: Array, lost: Array) -> Array:
    """Zero the entries that are only rounding. Returns each one's size over its disturbance."""
    spread = np.abs(entries[1:] - entries[0]).max(axis=0)
    lost |= (spread > LOST * np.maximum(sizes, np.abs(entries[0]))).any(axis=1)
    entries *= np.abs(entries[0]) > spread
    return np.abs(entries[0]) / np.maximum(spread, np.finfo(float).tiny)


def without_units(stack: Array) -> tuple[Array, Array]:
    """Each matrix with its rows and columns scaled to like size, and the columns' factors."""
    columns = np.ones((len(stack), 1, stack.shape[2]))
    for _ in range(2):
        down = np.abs(stack).max(axis=1, keepdims=True)
        down[down == 0] = 1.0
        across = np.abs(stack / down).max(axis=2, keepdims=True)
        stack, columns = stack / down / np.where(across > 0, across, 1.0), columns / down
    return stack, columns


def _weakest(D: Array) -> tuple[Array, Array]:
    """For each matrix: its least singular value with units taken out, and the input that has it."""
    count, p, m = D.shape
    empty = np.count_nonzero(D, axis=1) == 0
    if empty[0].any():
        column = int(empty[0].argmax())
        # The other loops are asked only whether they have the same empty column.
        return np.where(empty[:, column], 0.0, 1.0), np.tile(np.eye(m)[column], (count, 1))
    D, columns = without_units(np.nan_to_num(D))
    _, values, right = np.linalg.svd(D, full_matrices=p < m)
    # What rounding leaves in the other inputs would tie them to this one.
    direction = np.where(np.abs(right[:, -1]) > 1e-15, right[:, -1], 0.0)
    least = values[:, -1] if p >= m else np.zeros(count)
    return least, direction * columns[:, 0]


def _absorb(S: Array, n: int, column: int, mix: Array) -> tuple[Array, _Step]:
    """Reflect the states so that the input pushes only one, and make that one the input."""
    push = S[..., :n, n + column]
    state = int(np.abs(push[0, 0]).argmax())
    length = np.linalg.norm(push, axis=-1, keepdims=True)
    sign = np.where(push[0, :, state, None] < 0, -1.0, 1.0)
    along = push / np.where(length > 0, length, 1.0) * sign
    mirror = along + np.eye(n)[state]
    mirror /= np.sqrt(mirror[..., state, None])
    # Written out, the new input's column keeps its digits and its exact zeros.
    steered = -(S[..., :n] @ along[..., None])[..., 0]
    S[..., :n] -= (S[..., :n] @ mirror[..., None]) * mirror[..., None, :]
    S[..., state] = steered
    S[..., :n, :] -= mirror[..., None] * (mirror[..., None, :] @ S[..., :n, :])
    step = _Step(column, mix, state, mirror[0, 0], S[0, 0, state].copy())
    S[..., n + column] = S[..., state]
    return np.delete(np.delete(S, state, axis=2), state, axis=3), step
