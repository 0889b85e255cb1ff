"""Divide a shared zero out of both outputs, so that a ratio of 0/0 becomes an ordinary one.

It is the same as passing the attack through a filter, which changes the ratio at no frequency.

If ``AX + BU = XΩ`` and ``CX + DU = 0``, replacing ``B`` by ``B − XL`` multiplies both transfer
matrices on the right by ``I + U (zI − Ω)⁻¹ L``, which moves the zeros of ``Ω`` to ``Ω − LU``.
For a delay the factor is ``I + (z − 1) UL``, which advances the inputs along ``U`` by a step.
"""

import cmath

import numpy as np
import scipy.linalg

from testbed.linear.arrays import Array
from testbed.linear.system import Matrices
from testbed.linear.zeros.local import LocalZero
from testbed.linear.zeros.series import expand, null_vectors


def deflate(loop: Matrices, zero: LocalZero, shift: float = 1.0) -> tuple[Matrices, list[Array]]:
    """The loop without the zero, and the filters that carry its inputs back to the given loop.

    Each filter is the factor above, with its denominator multiplied out, as a stack of taps.
    A ``shift`` under 1 moves the zero only that share of the usual way.
    """
    filters, identity = [], np.eye(loop.B.shape[1])
    for directions in np.diff([0, *zero.nullities]):
        # A delay on every input has no direction to find, and a long one's series is costly.
        U = L = identity
        if directions < len(identity) or not cmath.isinf(zero.point):
            series = expand(loop, zero.point, len(zero.nullities) + 2).equilibrated()
            basis = null_vectors(series.terms[0], directions)
            U, L = series.columns[:, None] * basis, basis.conj().T / series.columns
        if cmath.isinf(zero.point):
            X = loop.B @ U
            loop = loop._replace(
                B=loop.B + (loop.A @ X - X) @ L,
                Dp=loop.Dp + (loop.Cp @ X - loop.Dp @ U) @ L,
                Dr=loop.Dr + (loop.Cr @ X - loop.Dr @ U) @ L,
            )
            filters.append(np.array([U @ L, identity - U @ L]))
            continue
        z = zero.point
        X = np.linalg.solve(z * np.eye(len(loop.A)) - loop.A, loop.B @ U)
        # The zero moves about as far as the nearest pole is. Further, and B would lose its digits.
        stride = shift * min(series.step * 4, abs(z))
        if not isinstance(z, complex):
            L = L * (z - np.sign(z) * max(min(1.0, abs(z)) - stride, 0.0))
            taps = [identity, U @ L - z * identity]
        else:
            X, U, seen = (np.hstack([M.real, M.imag]) for M in (X, U, basis))
            Omega = np.kron([[z.real, z.imag], [-z.imag, z.real]], np.eye(directions))
            L = _observer_gain(Omega, seen, stride) / series.columns
            adjugate = Omega - 2 * z.real * np.eye(len(Omega))
            taps = [
                identity,
                U @ L - 2 * z.real * identity,
                U @ adjugate @ L + abs(z) ** 2 * identity,
            ]
        loop = loop._replace(B=loop.B - X @ L)
        filters.append(np.array(taps))
    return loop, filters


def _observer_gain(Omega: Array, U: Array, stride: float) -> Array:
    """``L`` that draws the eigenvalues of ``Ω − LU`` about ``stride`` inside the circle."""
    Omega = Omega / (shrink := 1 - min(stride, 1.0) / 2)
    noise = np.eye(len(U))
    P = scipy.linalg.solve_discrete_are(Omega.T, U.T, 1e-2 * stride**2 * np.eye(len(Omega)), noise)
    return shrink * np.linalg.solve(U @ P @ U.T + noise, U @ P @ Omega.T).T
