"""Discrete loops with integrators as stable ones with the same energies.

An integrator that no output shows, or that no attack moves, is left out. The others are brought
back to rest by the attack itself: each step takes away what the step before fed them. That is a
feedback, so it changes no ratio.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from testbed.errors import UnstableLoopError
from testbed.linear.arrays import Array
from testbed.linear.integrators import ON_BOUNDARY, integrators, may_integrate, poles_of
from testbed.linear.paths import driven_states
from testbed.linear.response import fed_back
from testbed.linear.scaling import outputs, scale
from testbed.linear.solvers.batch import Outcome
from testbed.linear.system import Matrices

# An output does not show an integrator, or an attack does not move one, if all but this share of
# the terms that it sums cancel.
CANCELLED = 1e-11


@dataclass(frozen=True, eq=False)
class Group:
    """The loops at ``rows`` of a stack, as discrete ``loops`` with no integrators.

    ``outcome`` is ``BOUNDED`` where those loops have the last word. ``attack`` is ``(C, D)`` if
    the attack is ``C x + D v``, and not their input ``v`` itself.
    """

    rows: Array
    outcome: Array
    loops: Matrices
    attack: tuple[Array, Array] | None

    def frequencies(self, angles: Array) -> Array:
        """The user's frequency for each loop's angle on the unit circle."""
        return angles

    def points(self, angles: Array) -> Array:
        """Where each of the user's loops responds as it does here at its angle."""
        return np.exp(1j * angles)


class Steady(NamedTuple):
    """A stable ``loop`` with the state ``kept @ x`` and the input ``v``.

    The attack is ``K x + v``. That is also ``v`` through the filter ``taps``, shaped (delay,
    channel, input), so it ends at rest one step after ``v`` does.
    """

    loop: Matrices
    K: Array
    taps: Array
    kept: Array


def steady(loop: Matrices, V: Array, W: Array) -> Steady:
    """The stable form of a loop whose integrators have the columns ``V`` and the rows ``W``."""
    n, m = loop.B.shape
    scaled = scale(loop)
    units, channels = scaled.states[:, None], scaled.channels
    shown, hidden = _row_and_null_spaces(outputs(scaled.loop)[0], V / units)
    kept = np.eye(n) - V @ hidden @ hidden.T @ W
    V, W = V @ shown, shown.T @ W
    moved, still = _row_and_null_spaces(scaled.loop.B.T, W.T * units)
    kept = kept - V @ still @ still.T @ W
    W = moved.T @ W
    # The projection's rounding would give a response to an output that no attack has a path to.
    is_driven = driven_states(loop.A, loop.B)
    Cp, Cr = (C * C[:, is_driven].any(axis=1, keepdims=True) for C in (loop.Cp, loop.Cr))
    loop = loop._replace(A=loop.A - (np.eye(n) - kept), B=kept @ loop.B, Cp=Cp, Cr=Cr)
    if not len(W):
        return Steady(loop, np.zeros((m, n)), np.eye(m)[None], kept)
    fed = W @ loop.B
    undo = channels[:, None] * np.linalg.pinv(fed * channels)
    return Steady(fed_back(loop, -undo @ W), -undo @ W, np.array([np.eye(m), -undo @ fed]), kept)


def _row_and_null_spaces(C: Array, V: Array) -> tuple[Array, Array]:
    """Orthonormal bases of the mixtures of the columns ``V`` that ``C`` shows, and of the rest."""
    # A computed mode has rounding in every entry, so each row is judged beside the whole mode.
    terms = np.linalg.norm(C, axis=1, keepdims=True) * np.abs(V).max(initial=0.0)
    _, values, right = np.linalg.svd(C @ V / np.where(terms > 0, terms, 1.0))
    rank = int((values > CANCELLED).sum())
    return right[:rank].T, right[rank:].T


def steady_form(loop: Matrices) -> Steady | None:
    """That of a discrete loop, or None if it has no integrator.

    Raises ``UnstableLoopError`` for integrators in series, which rounding may leave just stable.
    """
    if not may_integrate(loop.A[None])[0]:
        return None
    poles = poles_of(loop.A, continuous=False)
    if not poles.stable and abs(np.abs(poles.values).max() - 1) <= ON_BOUNDARY:
        raise UnstableLoopError
    if not (poles.stable and poles.is_integrator.any()):
        return None
    return steady(loop, *integrators(loop.A, continuous=False))


def steadied(loops: Matrices) -> Group:
    """A stack of discrete loops, with each one that has integrators in its stable form."""
    count, n, m = loops.B.shape
    rows, outcome = np.arange(count), np.full(count, Outcome.BOUNDED, np.int8)
    suspects = np.flatnonzero(may_integrate(loops.A)).tolist()
    if not suspects:
        return Group(rows, outcome, loops, None)
    stable, K = Matrices(*(M.copy() for M in loops)), np.zeros((count, m, n))
    for row in suspects:
        try:
            found = steady_form(loops.pick(row))
        except UnstableLoopError:
            outcome[row] = Outcome.UNSTABLE
            continue
        if found is not None:
            for stack, matrix in zip((*stable, K), (*found.loop, found.K), strict=True):
                stack[row] = matrix
    attack = (K, np.broadcast_to(np.eye(m), (count, m, m))) if K.any() else None
    return Group(rows, outcome, stable, attack)
