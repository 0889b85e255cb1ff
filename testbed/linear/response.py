"""Frequency responses by dense solves, and the input direction that a frequency favours."""

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.system import Matrices
from testbed.linear.zeros.series import EPSILON, expand


def respond(loop: Matrices, frequency: float | Array) -> tuple[Array, Array]:
    """``Gp`` and ``Gr`` at ``exp(i frequency)``. Stacks of loops and frequencies broadcast."""
    return respond_at(loop, np.exp(1j * np.asarray(frequency)))


def respond_at(loop: Matrices, point: complex | Array) -> tuple[Array, Array]:
    """``Gp`` and ``Gr`` at any ``z``, or at any ``s`` if the matrices are in continuous time."""
    z = np.asarray(point)[..., None, None]
    # z I − A is filled in place and by columns, as LAPACK wants it, to save large copies.
    shifted = np.empty(np.broadcast_shapes(z.shape, loop.A.shape), np.result_type(z, loop.A))
    shifted[...] = -loop.A.mT
    np.einsum("...ii->...i", shifted)[...] += z[..., 0]
    X = np.linalg.solve(shifted.mT, loop.B + 0 * z)
    return loop.Cp @ X + loop.Dp, loop.Cr @ X + loop.Dr


def whitening(G: Array) -> Array:
    """``W`` for which ``G W`` has orthonormal columns."""
    # Householder QR keeps the digits of weak rows only if the strong ones come first.
    order = np.argsort(-np.abs(G).max(axis=-1), axis=-1)
    return np.linalg.inv(np.linalg.qr(np.take_along_axis(G, order[..., None], axis=-2), mode="r"))


def best_direction(Gp: Array, Gr: Array) -> tuple[Array, Array]:
    """The largest ``|Gp v|² / |Gr v|²`` and its ``v``, for ``Gr`` of full column rank."""
    inverse = whitening(Gr)
    _, values, right = np.linalg.svd(Gp @ inverse, full_matrices=False)
    return values[..., 0] ** 2, (inverse @ right[..., 0, :, None].conj())[..., 0]


def unit(direction: Array) -> Array:
    """The direction with length 1 and its largest entry real and positive."""
    return direction / np.sign(direction[np.abs(direction).argmax()]) / np.linalg.norm(direction)


def energies(loop: Matrices, point: complex, direction: Array) -> tuple[Array, Array]:
    """``|Gp v|²`` and ``|Gr v|²`` at a point, and first-order bounds on their rounding errors."""
    series = expand(loop, point, 1)
    response = np.abs(series.terms[0] @ direction)
    slack = EPSILON / 2 * series.noise[0] @ np.abs(direction)
    split = len(loop.Cr)
    both = np.array([response**2, slack * (2 * response + slack)])
    values, errors = np.column_stack([both[:, split:].sum(axis=1), both[:, :split].sum(axis=1)])
    return values, errors


def ratio_along(loop: Matrices, point: complex, direction: Array) -> tuple[float, float]:
    """``|Gp v|² / |Gr v|²`` at a point, and a bound on its relative rounding error."""
    values, errors = energies(loop, point, direction)
    with np.errstate(all="ignore"):
        return float(values[0] / values[1]), float((errors / values).sum())


def fed_back(loop: Matrices, F: Array) -> Matrices:
    """The loop whose attack is ``F x`` plus its input. Its poles move, and no ratio changes."""
    A, B, Cp, Dp, Cr, Dr = loop
    return Matrices(A + B @ F, B, Cp + Dp @ F, Dp, Cr + Dr @ F, Dr)
