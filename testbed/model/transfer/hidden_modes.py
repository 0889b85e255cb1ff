"""Removing the modes that a transfer matrix does not have, but that its entries bring.

Each entry is realised on its own, so ``[1/s, 2/s]`` gets two integrators where the plant has one.
The spare one is cut off from the inputs or the outputs, and no feedback could stabilise it. Its
state is folded into the others, and is left in place, idle and stable. So the samples keep the
same states, even where only some of them have such a mode.
"""

from typing import NamedTuple

import numpy as np

from testbed.linear.arrays import Array, without_rounding

#: A mode counts as hidden if a change of each entry by this share would hide it exactly. It allows
#: for the rounding in coefficients that were multiplied out, and cannot be upset by units.
HIDDEN_TOLERANCE = 1e-11

#: A computed null vector has noise where it should have zeros. These levels are tried in turn.
_NOISE_LEVELS = (1e-8, 1e-11, 1e-14)

#: A mode that is further than this from being hidden needs no closer look.
_NEARLY_SINGULAR = 1e-6

#: A pole nearer than this to the real axis, for its size, is a real one that rounding moved.
_REAL = 1e-7


def remove_hidden_modes(
    joint: Array, states: int, poles: Array, movable: int, idle: float, entry_error: float
) -> None:
    """Change a stack of ``[A B; C D]`` in place, and keep each one's transfer function.

    Parameters
    ----------
    states
        The order of ``A``.
    poles
        The eigenvalues to examine, shaped (sample, candidate), with NaN where there is none.
    movable
        Only this many leading states may be made idle.
    idle
        The stable pole that an idle state is given.
    entry_error
        How far the entries may be off, if that is more than ``HIDDEN_TOLERANCE``.
    """
    if np.isnan(poles).all():
        return
    poles = np.where(np.abs(poles.imag) <= _REAL * np.abs(poles), poles.real, poles)
    sizes = np.abs(joint)
    system = _System(joint, sizes, states, movable, idle, max(entry_error, HIDDEN_TOLERANCE))
    dual = system._replace(joint=joint.swapaxes(1, 2), sizes=sizes.swapaxes(1, 2))
    for column, pole in enumerate(poles.T):
        is_new = np.isfinite(pole) & (pole.imag >= 0) & (poles[:, :column] != pole[:, None]).all(1)
        for side in (system, dual):
            rows = np.flatnonzero(is_new)
            while rows.size:
                modes = side.unseen_modes(rows, pole[rows])
                is_hidden = modes[:, :movable].any(axis=1)
                rows = rows[is_hidden]
                modes = side.fold(rows, modes[is_hidden])
                is_pair = pole[rows].imag != 0
                side.fold(rows[is_pair], modes[is_pair].imag)


class _System(NamedTuple):
    """A stack of ``[A B; C D]``. ``sizes`` holds, for each entry, the size of what it came from."""

    joint: Array
    sizes: Array
    states: int
    movable: int
    idle: float
    tolerance: float

    def unseen_modes(self, rows: Array, pole: Array) -> Array:
        """For each of these samples, a ``v`` with ``A v = pole v`` and ``C v = 0``, or else 0."""
        identity = np.eye(self.joint.shape[1], self.states)
        shift = (pole if pole.imag.any() else pole.real)[:, None, None] * identity
        pencil = self.joint[rows, :, : self.states] - shift
        sizes = self.sizes[rows, :, : self.states] + np.abs(shift)
        scaled = np.where(np.abs(pencil) > self.tolerance * sizes, pencil, 0)
        scaled = scaled / _largest(scaled, axis=2)
        units = _largest(scaled, axis=1)
        nearest, distance = _null_vectors(scaled / units)
        modes = np.zeros_like(nearest)
        for noise in _NOISE_LEVELS:
            left = np.flatnonzero((distance < _NEARLY_SINGULAR) & ~modes.any(axis=1))
            if not left.size:
                break
            guess = np.where(np.abs(nearest) > noise, np.abs(nearest), 0)[left, None] / units[left]
            # Solved again with each entry at its own size, the small entries get their digits too.
            weighted = pencil[left] * guess / _largest(sizes[left] * guess, axis=2)
            pinned = (guess == 0) * np.eye(self.states)
            shares = _null_vectors(np.hstack([weighted, pinned]))[0]
            mode = (guess[:, 0] * np.where(np.abs(shares) > noise, shares, 0))[..., None]
            allowed = self.tolerance * sizes[left] @ np.abs(mode)
            fits = (np.abs(pencil[left] @ mode) <= allowed).all(axis=(1, 2))
            modes[left[fits]] = mode[fits, :, 0]
        return modes

    def fold(self, rows: Array, modes: Array) -> Array:
        """Subtract from the state as much of an unseen mode as makes one of its entries zero.

        Returns the modes, scaled to 1 in that entry. Only their real parts have been used.
        """
        pivots, own = np.abs(modes[:, : self.movable]).argmax(axis=1), np.arange(len(rows))
        modes = modes / modes[own, pivots, None]
        share = modes.real[:, :, None]
        updates = (rows, slice(self.states))
        self.sizes[updates] += np.abs(share) * self.sizes[rows, pivots][:, None]
        changed = self.joint[updates] - share * self.joint[rows, pivots][:, None]
        self.joint[updates] = without_rounding(changed, self.sizes[updates])
        for matrix, diagonal in ((self.joint, self.idle), (self.sizes, abs(self.idle))):
            matrix[rows, pivots], matrix[rows, :, pivots] = 0, 0
            matrix[rows, pivots, pivots] = diagonal
        return modes


def _null_vectors(matrices: Array) -> tuple[Array, Array]:
    """The unit vector that each matrix shrinks most, and the length that it leaves."""
    _, lengths, vectors = np.linalg.svd(matrices, full_matrices=False)
    return vectors[:, -1].conj(), lengths[:, -1]


def _largest(matrix: Array, axis: int) -> Array:
    largest = np.abs(matrix).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1.0)
