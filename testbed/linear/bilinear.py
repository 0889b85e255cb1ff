"""Continuous-time loops as discrete ones with exactly the same energies.

The map ``z = (1 + s/rate) / (1 − s/rate)`` takes the imaginary axis to the unit circle, and
``s = ∞`` to ``z = −1``. It changes no ratio and no storage matrix. Two steps come before it. The
roll-off that both outputs share is removed, as it would become an ill-conditioned multiple zero at
``z = −1``. Then any mode that does not decay, such as a Laplacian's, is moved by feedback.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from testbed.linear.arrays import EPSILON, Array
from testbed.linear.integrators import poles_of
from testbed.linear.paths import driven_states, paths
from testbed.linear.response import fed_back, response
from testbed.linear.scaling import outputs
from testbed.linear.solvers.batch import Outcome
from testbed.linear.steady import Group
from testbed.linear.system import Matrices
from testbed.linear.zeros.series import RANK_TOLERANCE
from testbed.linear.zeros.staircase import Staircase, staircase

# Feedback this much stronger than the loop's own dynamics would wipe out their digits.
STRONGEST_FEEDBACK = 1e8
# Any rate serves. This factor keeps it off round numbers, where a zero would map to z = ∞.
OFF_ROUND = 1.0613
# An angle this close to π stands for infinite frequency.
AT_INFINITY = 1e-6


@dataclass(frozen=True, eq=False)
class Prepared:
    """A stack of continuous loops in balanced units, with time scaled to centre the poles on 1.

    The given states at ``kept`` are ``states * x``, the attack is ``channels * a``, and ``s`` is
    ``rate`` times larger.
    ``decay`` is that of the slowest mode, apart from those at ``s = 0``, which are ``marginal``.
    """

    loops: Matrices
    kept: Array
    states: Array
    channels: Array
    rate: Array
    decay: Array
    stable: Array
    marginal: Array


@dataclass(frozen=True, eq=False)
class MappedGroup(Group):
    """Continuous loops of one structure. ``steady`` holds them before the map, under the feedback
    ``F``.
    """

    prepared: Prepared
    stairs: Staircase
    steady: Matrices
    F: Array

    def frequencies(self, angles: Array) -> Array:
        rate = self.prepared.rate[self.rows]
        return np.where(angles > np.pi - AT_INFINITY, np.inf, rate * np.tan(angles / 2))

    def points(self, angles: Array) -> Array:
        return 1j * self.prepared.rate[self.rows] * np.tan(angles / 2)

    @property
    def steady_attack(self) -> tuple[Array, Array]:
        """``(C, D)`` of the attack itself in ``steady``, under a limit on its energy."""
        count, m, _ = self.F.shape
        return self.F, np.broadcast_to(np.eye(m), (count, m, m))


def rounding_before_map(loops: Matrices, angles: Array) -> Array:
    """Roughly, the relative error that rounding of continuous loops gives their ratios there.

    The map to discrete time hides it. A shared zero makes it look larger than it is.
    """
    found = response(loops, 1j * np.tan(np.clip(angles, 1e-5, 3.0) / 2))
    errors = np.zeros(len(angles))
    for rows in (slice(loops.Cr.shape[1]), slice(loops.Cr.shape[1], None)):
        size, noise = (np.linalg.norm(part[0, :, rows], axis=1) for part in found[:2])
        errors += EPSILON * (noise / np.where(size > 0, size, np.inf)).max(axis=1, initial=0.0)
    return errors


def images(loops: Matrices, *, limited: bool) -> Iterator[MappedGroup]:
    """Map a stack of continuous loops, a group at a time. Unstable ones are left out.

    With a ``limited`` energy the attack itself is needed, so its roll-off and its units stay.
    """
    prepared = prepare(loops, rescale_channels=not limited)
    pending = np.flatnonzero(prepared.stable)
    while pending.size:
        group = prepared.loops.pick(pending)
        stairs = Staircase.of_no_steps(group) if limited else staircase(group)
        fits = stairs.fits
        rows, pending = pending[fits], pending[~fits]
        steady, F, failed = _steadied(stairs.loops.pick(fits), prepared, rows, bool(stairs.steps))
        outcome = np.full(len(rows), Outcome.BOUNDED, np.int8)
        outcome[failed] = Outcome.FAILED
        if stairs.unseen is not None:
            outcome[:] = np.where(stairs.plain[fits], Outcome.UNBOUNDED, Outcome.UNDECIDED)
        outcome[stairs.lost[fits]] = Outcome.FAILED
        attack = None
        if limited and F.any():
            own = np.broadcast_to(np.eye(F.shape[1]), (len(F), F.shape[1], F.shape[1]))
            attack = bilinear(steady._replace(Cr=F, Dr=own))[4:]
        yield MappedGroup(rows, outcome, bilinear(steady), attack, prepared, stairs, steady, F)


def bilinear(loops: Matrices) -> Matrices:
    """Discrete loops that respond at ``z = (1 + s) / (1 − s)`` as the given ones do at ``s``."""
    A, B, Cp, Dp, Cr, Dr = loops
    identity, root = np.eye(A.shape[-1]), math.sqrt(2)
    M = np.linalg.inv(identity - A) * paths(A)  # Pivoting leaves rounding where no path leads.
    X = M @ B
    return Matrices(
        2 * M - identity, root * X, root * Cp @ M, Dp + Cp @ X, root * Cr @ M, Dr + Cr @ X
    )


def prepare(loops: Matrices, *, rescale_channels: bool = True) -> Prepared:
    """Take out the units, and drop the states that nothing reaches or nothing sees."""
    poles, at_zero, stable = poles_of(loops.A, continuous=True)
    sizes = np.abs(poles)
    moving = ~at_zero & (sizes > 0)
    smallest = sizes.min(axis=1, where=moving, initial=np.inf)
    with np.errstate(invalid="ignore"):
        centre = np.sqrt(smallest) * np.sqrt(sizes.max(axis=1, initial=0.0))
    rate = OFF_ROUND * np.where(moving.any(axis=1), centre, 1.0)
    decay = (-poles.real / rate[:, None]).min(axis=1, where=moving, initial=1.0)

    # One choice of states and units serves the whole stack.
    speed = rate[:, None, None]
    A, B = np.abs(loops.A / speed).mean(axis=0), np.abs(loops.B / speed).mean(axis=0)
    C = np.abs(outputs(loops)[0]).mean(axis=0)
    kept = np.flatnonzero(driven_states(A, B) & driven_states(A.T, C.T))
    A, B, C = A[np.ix_(kept, kept)], B[kept], C[:, kept]
    states = _balancing(A, B, C)
    channels = np.ones(B.shape[1])
    if rescale_channels:
        channels = 1 / _power_of_two((B / states[:, None]).max(axis=0, initial=0.0))
    down = states[:, None] * speed
    scaled = Matrices(
        loops.A[:, kept[:, None], kept] * states / down,
        loops.B[:, kept] * channels / down,
        loops.Cp[..., kept] * states,
        loops.Dp * channels,
        loops.Cr[..., kept] * states,
        loops.Dr * channels,
    )
    return Prepared(scaled, kept, states, channels, rate, decay, stable, at_zero.sum(axis=1) > 0)


def _power_of_two(sizes: Array) -> Array:
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _balancing(A: Array, B: Array, C: Array) -> Array:
    """A power of two for each state, which evens out what flows into it and out of it."""
    joint = np.pad(A, (0, 1))
    joint[:-1, -1] = (B / _power_of_two(B.max(axis=0, initial=0.0))).sum(axis=1)
    joint[-1, :-1] = (C.T / _power_of_two(C.max(axis=1, initial=0.0))).sum(axis=1)
    return scipy.linalg.matrix_balance(joint, permute=False, separate=True)[1][0][:-1]


def _steadied(
    loops: Matrices, prepared: Prepared, rows: Array, reduced: bool
) -> tuple[Matrices, Array, Array]:
    """The loops with every mode decaying, the feedback that does it, and where it failed."""
    decay, marginal = prepared.decay[rows], prepared.marginal[rows]
    count, n, m = loops.B.shape
    A, F, failed = loops.A.copy(), np.zeros((count, m, n)), np.zeros(count, bool)
    needy = marginal
    if reduced:  # The modes that are left are the zeros of the states that became inputs.
        needy = np.linalg.eigvals(A).real.max(axis=1, initial=-np.inf) > -decay / 100
    for index in np.flatnonzero(needy & (n > 0)):
        B = loops.B[index]
        if marginal[index]:
            A[index] -= decay[index] * _never_excited(A[index], B)
        try:
            F[index] = _stabilising(A[index], B, decay[index])
        except np.linalg.LinAlgError:
            failed[index] = True
        if not np.abs(B @ F[index]).max() <= STRONGEST_FEEDBACK * max(1, np.abs(A[index]).max()):
            failed[index] = True
    A[failed], F[failed] = -np.eye(n), 0.0
    return fed_back(loops._replace(A=A), F), F, failed


def _never_excited(A: Array, B: Array) -> Array:
    """The projector on the modes at ``s = 0`` that no attack moves. Any decay may be given them."""
    pushes = B / _power_of_two(np.abs(B).max(axis=0))
    left, values, _ = np.linalg.svd(np.hstack([A, pushes]), full_matrices=False)
    still = left[:, values <= RANK_TOLERANCE * values[0]]
    return still @ still.T


def _stabilising(A: Array, B: Array, decay: float) -> Array:
    """The least feedback that moves each slow or growing mode ``λ`` to ``−λ − decay`` (Bass)."""
    T, Z, quick = scipy.linalg.schur(A, sort=lambda real, _: real < -decay / 100)
    T, Z = T[quick:, quick:], Z[:, quick:]
    if not len(T):
        return np.zeros(B.T.shape)
    pushes = Z.T @ B
    X = scipy.linalg.solve_continuous_lyapunov(T + decay / 2 * np.eye(len(T)), pushes @ pushes.T)
    return -np.linalg.solve(X, pushes).T @ Z.T
