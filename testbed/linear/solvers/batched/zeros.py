"""The simple zeros of ``Gr`` on or near the unit circle: find them, judge them, divide them out."""

from enum import IntEnum

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.hamiltonian import shifted_spectra
from testbed.linear.solvers.batched.probe import NOTHING, SOMETHING, Probe, probe
from testbed.linear.system import Matrices
from testbed.linear.zeros.local import LONGEST_STEP
from testbed.linear.zeros.pencil import mixing
from testbed.linear.zeros.verdict import PLAINLY_ON_CIRCLE

# Rounding splits a double zero into two whose slopes are about 1e-8. A simple one's is far more.
SIMPLE = 2e-7
# The zeros come from a matrix with entries up to this size, which leaves them eight digits.
SHIFTED_SIZE = 1e8
# This is a hundred times the error of such a zero, so one that is farther off needs no polishing.
FAR = 1e-6
# Newton's method starts from an eigenvalue, which is nearly right.
NEWTON_STEPS = 2
BOTH = slice(None)


class Finding(IntEnum):
    """What a point holds: no zero on the circle, a shared zero, an unshared one, or a doubt."""

    CLEAR, SHARED, UNSHARED, UNSURE = range(4)


def candidates(loops: Matrices) -> Array:
    """Points that include every zero of each ``Gr``, or NaN where they cannot be relied on."""
    count, n, m = loops.B.shape
    rows = np.concatenate([loops.Cr, loops.Dr], axis=2)
    sizes = np.linalg.norm(rows, axis=2, keepdims=True)
    rows = rows / np.where(sizes > 1e-15 * sizes.max(axis=1, keepdims=True), sizes, np.inf)
    system = np.concatenate([loops.A, loops.B], axis=2)
    system = np.concatenate([system, mixing(rows.shape[1], m).T @ rows], axis=1)
    mass = np.broadcast_to(np.eye(n + m, n), (count, n + m, n))
    return shifted_spectra(system, mass, np.full(count, SHIFTED_SIZE))


def _decomposed(found: Probe, rows: slice) -> tuple[Array, Array, Array]:
    """The singular values, the slope in the singular vectors' terms, and the weakest input."""
    factors, columns = found.weights(rows)
    left, values, right = np.linalg.svd(found.value[:, rows] * factors)
    slope = left.conj().mT @ (found.slope[:, rows] * factors) @ right.conj().mT
    return values, slope, right[:, -1].conj() * columns


def _is_harmless(points: Array, values: Array) -> Array:
    """Whether each point is plainly off the circle, and nowhere near a loss of rank."""
    return (np.abs(np.abs(points) - 1) > FAR) & (values[:, -1] > FAR)


def _polished(loops: Matrices, points: Array, rows: slice) -> tuple[Array, Probe]:
    """Newton's method toward a point where these rows lose rank."""
    for _ in range(NEWTON_STEPS):
        found = probe(loops, points, slope=True)
        values, slope, _ = _decomposed(found, rows)
        along = slope[:, values.shape[1] - 1 :, -1]
        move = -values[:, -1] * along[:, 0].conj() / (np.abs(along) ** 2).sum(axis=1)
        moving = (values[:, -1] > PLAINLY_ON_CIRCLE / 4) & (np.abs(move) < LONGEST_STEP)
        moving &= ~_is_harmless(points, values)
        if not moving.any():
            return points, found
        points = points + np.where(moving, move * found.step, 0)
    return points, probe(loops, points, slope=True)


def _is_simple(values: Array, slope: Array) -> Array:
    """Whether the rank plainly drops, and every input that it loses has a slope that stays."""
    m = values.shape[1]
    lost = values <= NOTHING
    simple = lost[:, -1] & (lost | (values > SOMETHING)).all(axis=1)
    for nullity in np.unique(lost[simple].sum(axis=1)):
        these = simple & (lost.sum(axis=1) == nullity)
        corner = slope[these, m - nullity :, m - nullity :]
        simple[these] = np.linalg.svd(corner, compute_uv=False)[:, -1] > SIMPLE
    return simple


def examine(loops: Matrices, points: Array, *, movable: bool) -> tuple[Array, Array]:
    """Each loop's ``Finding`` at its point, and its ``B``, with a shared zero divided out.

    The points are all real or all complex. ``movable`` ones are estimates, and the others lie on
    the circle. A zero with several directions loses one of them in each call.
    """
    residual = slice(loops.Cr.shape[1])
    finding, B = np.full(len(points), Finding.UNSURE), loops.B.copy()
    if movable:
        at, found = _polished(loops, points, BOTH)
    else:
        at, found = points, probe(loops, points, slope=True)
    weakest = found.singular_values(residual)[:, -1]
    if not movable and (weakest > SOMETHING).all():
        return np.full(len(points), Finding.CLEAR), B
    simple = _is_simple(*_decomposed(found, residual)[:2])
    joint, _, direction = _decomposed(found, BOTH)
    shared, apart = simple & (joint[:, -1] <= NOTHING), joint[:, -1] > SOMETHING
    finding[shared] = Finding.SHARED
    B[shared] = _divided(B, at, found, direction)[shared]
    if not movable:
        finding[weakest > SOMETHING] = Finding.CLEAR
        # At 1 and −1 the point is exact, so the zero need not be simple to be located.
        on_circle = (weakest <= PLAINLY_ON_CIRCLE / 2) & (simple | np.isrealobj(points))
        finding[on_circle & (joint[:, -1] > SOMETHING**0.5)] = Finding.UNSHARED
        return finding, B
    finding[harmless := _is_harmless(points, joint)] = Finding.CLEAR
    if (apart := apart & ~harmless).any():
        others = loops.pick(apart)
        at = _polished(others, points[apart], residual)[0]
        beside = examine(others, at / np.abs(at), movable=False)[0]
        finding[apart] = np.where(beside == Finding.SHARED, Finding.UNSURE, beside)
    return finding, B


def _divided(B: Array, z: Array, found: Probe, direction: Array) -> Array:
    """``B`` for a loop whose zero, and its conjugate, have moved inward in both outputs.

    As in ``zeros/deflation.py``, both are multiplied by one filter, so no ratio changes. Here
    the filter reads a single channel, which gives its gain in closed form.
    """
    each = np.arange(len(B))
    channel = (np.abs(direction) * found.noise.sum(axis=1)).argmax(axis=1)
    state = (found.states @ direction[..., None])[..., 0] / direction[each, channel, None]
    # A zero moves no farther than the poles are, or the new B would swamp the old.
    stride = np.minimum(4 * found.step, 1.0)
    gain = stride * z
    if np.iscomplexobj(z):
        gain = gain * (z - (1 - stride / 2) * z.conj()) / (z - z.conj())
    B = B.copy()
    B[each, :, channel] -= (state * gain[:, None]).real
    return B
