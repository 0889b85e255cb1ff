"""Frequency responses with their rounding errors, and the direction that a frequency favours."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from testbed.linear.arrays import EPSILON, Array, inverses
from testbed.linear.paths import paths
from testbed.linear.scaling import outputs
from testbed.linear.system import Matrices

# An output this much smaller than the others is taken to be rounding left by an earlier step.
DUST = 1e-15
# A state's response this small beside the largest may be rounding, where no path leads to it.
FAINT = 1e-12
# A zero shows only if the rounding at it is under this share of the response further off,
RESOLVED = 1e-3
# which is looked for at these angles from it.
FURTHER_OFF = (0.7, 0.07, 7e-3, 7e-4, 7e-5, 7e-6, 7e-7)


class Response(NamedTuple):
    """``[Gr; Gp]`` at ``point + step δ`` is ``Σ terms[k] δ^k``, for one loop or a stack.

    If every entry of the matrices changes by a share ε, ``terms`` change by at most ``ε noise``,
    to first order. That counts what cancels, both in the states and in the outputs. ``states`` is
    the state's own response, and ``step`` is about the distance to the nearest pole.
    """

    terms: Array
    noise: Array
    step: Array
    states: Array


def response(loops: Matrices, points: complex | Array, count: int = 1) -> Response:
    """The first ``count`` Taylor terms at each loop's point. At a pole they are not finite."""
    z = np.asarray(points)[..., None, None]
    shifted, size = z * np.eye(loops.A.shape[-1]) - loops.A, np.abs(loops.A)
    solve, solve_rows = _solvers(shifted)
    source, sink = loops.B, outputs(loops)[0]
    states, sinks, slack = [], [], []
    for _ in range(count):
        X = solve(source)
        X += solve(source - shifted @ X)
        sink, moved = solve_rows(sink), np.abs(X)
        miss = np.abs(source - shifted @ X) / EPSILON
        states.append(X)
        sinks.append(sink)
        slack.append(size @ moved + np.abs(z) * moved + np.abs(source) + miss)
        source = -X
    terms, noise = summed_terms(loops, states, sinks, slack)
    # Near a pole each term is far larger than the one before. A short step evens them out.
    totals = noise.sum(axis=(-2, -1))
    step = np.maximum(1.0, np.abs(z[..., 0, 0])) + np.zeros(totals.shape[1:])
    with np.errstate(all="ignore"):
        for k in range(1, count):
            step = np.fmin(step, (totals[0] / totals[k]) ** (1 / k))
    return Response(*stepped(terms, noise, step, loops.Cr.shape[-2]), step, states[0])


def _solvers(shifted: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Multiplication by the inverse, from the left and from the right."""
    if shifted.ndim > 2:
        inverse = inverses(shifted)
        return (lambda X: inverse @ X), (lambda X: X @ inverse)
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        lu = scipy.linalg.lu_factor(shifted, check_finite=False)
    return (
        lambda X: scipy.linalg.lu_solve(lu, X, check_finite=False),
        lambda X: scipy.linalg.lu_solve(lu, X.T, trans=1, check_finite=False).T,
    )


def summed_terms(
    loops: Matrices, states: list[Array], sinks: list[Array], slack: list[Array]
) -> tuple[Array, Array]:
    """The terms and their noise. For each term this takes the states' response, the outputs' view
    of the states, and the size of the sums that gave that response, which rounding scales with.
    """
    C, D = outputs(loops)
    terms = np.array([C @ X for X in states])
    noise = np.array([np.abs(C) @ np.abs(X) for X in states])
    terms[0] += D
    noise[0] += np.abs(D)
    sights, count = np.abs(sinks), len(states)
    for k in range(count):
        noise[k:] += sights[: count - k] @ slack[k]
    return terms, noise


def stepped(terms: Array, noise: Array, step: Array, residuals: int) -> tuple[Array, Array]:
    """Both in powers of the step, and with zero for an output that is only rounding."""
    powers = np.array([step**k for k in range(len(terms))])[..., None, None]
    terms, noise = terms * powers, noise * powers
    for block in (slice(residuals), slice(residuals, None)):
        total = noise[..., block, :].sum(axis=0)
        solid = total > DUST * total.max(axis=-2, keepdims=True, initial=0.0)
        terms[..., block, :] *= solid
        noise[..., block, :] *= solid
    return terms, noise


def is_resolved(loops: Matrices, points: Array) -> Array:
    """Whether each residual's rounding at its point on the circle is small enough to show a zero.

    Beside a plant's huge response, an observer's residual can cancel to less than its rounding
    though it has no zero at all. So each channel must be heard far above that rounding elsewhere.
    """

    def heard(chosen: Matrices, at: Array) -> tuple[Array, Array]:
        found = response(chosen, at)
        value, noise = (part[0, :, : loops.Cr.shape[1]] for part in found[:2])
        return np.linalg.norm(value, axis=1), EPSILON * np.linalg.norm(noise, axis=1)

    rounding = heard(loops, points)[1]
    is_heard = np.zeros(rounding.shape, bool)
    for angle in FURTHER_OFF:
        if not (left := np.flatnonzero(~is_heard.all(axis=1))).size:
            break
        size, error = heard(loops.pick(left), points[left] * np.exp(1j * angle))
        is_heard[left] |= rounding[left] <= RESOLVED * (size - error)
    return np.asarray(is_heard.all(axis=1))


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
    sizes = np.abs(X)
    if ((sizes > 0) & (sizes < FAINT * sizes.max(initial=0.0))).any():
        # Pivoting leaves rounding in states that a channel has no path to.
        pushed = loop.B.reshape(-1, *loop.B.shape[-2:]).any(axis=0)
        X *= paths(loop.A) @ pushed.astype(float) > 0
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
    found = response(loop, point.real if point.imag == 0 else point)
    size = np.abs(found.terms[0] @ direction)
    slack = EPSILON / 2 * found.noise[0] @ np.abs(direction)
    split = len(loop.Cr)
    both = np.array([size**2, slack * (2 * size + slack)])
    values, errors = np.column_stack([both[:, split:].sum(axis=1), both[:, :split].sum(axis=1)])
    return values, errors


def ratio_along(loop: Matrices, point: complex, direction: Array) -> tuple[float, float]:
    """``|Gp v|² / |Gr v|²`` at a point, and its relative rounding error, to first order."""
    values, errors = energies(loop, point, direction)
    with np.errstate(all="ignore"):
        return float(values[0] / values[1]), float((errors / values).sum())


def fed_back(loop: Matrices, F: Array) -> Matrices:
    """The loop whose attack is ``F x`` plus its input. Its poles move, and no ratio changes."""
    A, B, Cp, Dp, Cr, Dr = loop
    return Matrices(A + B @ F, B, Cp + Dp @ F, Dp, Cr + Dr @ F, Dr)
