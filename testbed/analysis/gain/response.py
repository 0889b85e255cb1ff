"""Frequency responses by dense solves, and the input direction that a frequency favours."""

import numpy as np

from testbed.analysis.gain.structure.series import EPSILON, expand
from testbed.model.arrays import Array
from testbed.model.loop import Matrices


def respond(loop: Matrices, frequency: float | Array) -> tuple[Array, Array]:
    """``Gp`` and ``Gr`` at ``exp(i frequency)``. Stacks of loops and frequencies broadcast."""
    z = np.exp(1j * np.asarray(frequency))[..., None, None]
    X = np.linalg.solve(z * np.eye(loop.A.shape[-1]) - loop.A, loop.B + 0 * z)
    return loop.Cp @ X + loop.Dp, loop.Cr @ X + loop.Dr


def best_direction(Gp: Array, Gr: Array) -> tuple[Array, Array]:
    """The largest ``|Gp v|² / |Gr v|²`` and its ``v``, for ``Gr`` of full column rank."""
    # Householder QR keeps the digits of weak rows only if the strong ones come first.
    order = np.argsort(-np.abs(Gr).max(axis=-1), axis=-1)
    R = np.linalg.qr(np.take_along_axis(Gr, order[..., None], axis=-2), mode="r")
    inverse = np.linalg.inv(R)
    _, values, right = np.linalg.svd(Gp @ inverse, full_matrices=False)
    return values[..., 0] ** 2, (inverse @ right[..., 0, :, None].conj())[..., 0]


def unit(direction: Array) -> Array:
    """The direction with length 1 and its largest entry real and positive."""
    return direction / np.sign(direction[np.abs(direction).argmax()]) / np.linalg.norm(direction)


def rounding_errors(loop: Matrices, frequency: float, direction: Array) -> tuple[float, float]:
    """First-order bounds on the relative rounding errors of ``|Gp v|²`` and ``|Gr v|²``."""
    series = expand(loop, np.exp(1j * frequency), 1)
    response = np.abs(series.terms[0] @ direction)
    slack = EPSILON / 2 * series.noise[0] @ np.abs(direction)
    split = len(loop.Cr)
    with np.errstate(all="ignore"):
        performance, residual = (
            float(slack[rows] @ (2 * response[rows] + slack[rows]) / (response[rows] ** 2).sum())
            for rows in (slice(split, None), slice(split))
        )
    return performance, residual


def fed_back(loop: Matrices, F: Array) -> Matrices:
    """The loop whose attack is ``F x`` plus its input. Its poles move, and no ratio changes."""
    A, B, Cp, Dp, Cr, Dr = loop
    return Matrices(A + B @ F, B, Cp + Dp @ F, Dp, Cr + Dr @ F, Dr)
