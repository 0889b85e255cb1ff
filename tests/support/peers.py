"""Other ways to get the same numbers. None of them uses the product's code."""

import warnings

import cvxpy as cp
import mpmath
import numpy as np
import scipy.linalg
import scipy.optimize
import slycot


def plain_sdp(A, B, Cp, Dp, Cr, Dr, **settings):
    """The paper's program as printed, handed to SCS."""
    n, m = B.shape
    P, gamma = cp.Variable((n, n), symmetric=True), cp.Variable(nonneg=True)
    step, state = np.hstack([A, B]), np.eye(n, n + m)
    harm, alarm = np.hstack([Cp, Dp]), np.hstack([Cr, Dr])
    M = step.T @ P @ step - state.T @ P @ state + harm.T @ harm - gamma * (alarm.T @ alarm)
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(cp.Minimize(gamma), [(M + M.T) / 2 << 0]).solve(solver="SCS", **settings)


def ab13dd(A, B, C, D):
    """SLICOT's H∞ norm, squared."""
    n, m = B.shape
    return slycot.ab13dd("D", "I", "S", "D", n, m, len(C), A, np.eye(n), B, C, D, 1e-10)[0] ** 2


def precise_norm(A, B, C, D, frequency):
    """The squared norm of the response at one frequency, in 40-digit arithmetic."""
    with mpmath.workdps(40):
        A, B, C, D = (mpmath.matrix(M.tolist()) for M in (A, B, C, D))
        G = C * (mpmath.expj(frequency) * mpmath.eye(A.rows) - A) ** -1 * B + D
        return np.linalg.norm(np.array(G.tolist(), complex), 2) ** 2


def ratio(loop, frequencies):
    A, B, Cp, Dp, Cr, Dr = loop
    z = np.exp(1j * np.atleast_1d(frequencies))[:, None, None]
    X = np.linalg.solve(z * np.eye(len(A)) - A, B + 0 * z)
    R = np.linalg.qr(Cr @ X + Dr, mode="r")
    return np.linalg.svd((Cp @ X + Dp) @ np.linalg.inv(R), compute_uv=False)[:, 0] ** 2


def refined_sweep(loop, marks=()):
    """A dense grid, denser still round each pole and marked point, with its best peaks refined."""
    grid = [np.linspace(0, np.pi, 1500)]
    for point in [*np.linalg.eigvals(loop[0]), *marks]:
        offsets = abs(1 - abs(point)) * np.sinh(np.linspace(-6, 6, 61))
        grid.append(abs(np.angle(point)) + offsets)
    grid = np.unique(np.clip(np.concatenate(grid), 0, np.pi).round(13))
    values = ratio(loop, grid)
    peaks = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    best = values.max()
    for i in peaks[np.argsort(-values[peaks])[:3]]:
        low, width = grid[i - 1], grid[i + 1] - grid[i - 1]
        found = scipy.optimize.minimize_scalar(
            lambda t, low=low, width=width: -ratio(loop, low + t * width)[0],
            bounds=(0, 1),
            options={"xatol": 1e-7},
        )
        best = max(best, -found.fun)
    return best


def replay(loop, signal, *, tail=True):
    """The two energies, by a plain recursion on the assembled loop, stepped until it is at rest."""
    A, B, Cp, Dp, Cr, Dr = loop
    if tail:
        radius = max(0.5, np.abs(np.linalg.eigvals(A)).max(initial=0))
        steps = int(np.log(1e-10) / np.log(radius)) + 2 * len(A)
        signal = np.vstack([signal, np.zeros((steps, B.shape[1]))])
    pushes, states = signal @ B.T, np.zeros((len(signal), len(A)))
    for k in range(1, len(signal)):
        states[k] = A @ states[k - 1] + pushes[k - 1]
    return tuple(((states @ C.T + signal @ D.T) ** 2).sum() for C, D in ((Cp, Dp), (Cr, Dr)))


def best_of_length(loop, horizon, *, tail=True):
    """The best ratio of an attack of this length, as one dense generalised eigenvalue."""
    A, B, Cp, Dp, Cr, Dr = loop
    m, steps = B.shape[1], horizon + (400 if tail else 0)
    grams = []
    for C, D in ((Cp, Dp), (Cr, Dr)):
        markov = [D] + [C @ np.linalg.matrix_power(A, k) @ B for k in range(steps - 1)]
        column = np.vstack(markov)
        T = np.zeros((len(column), horizon * m))
        for k in range(horizon):
            T[k * len(D) :, k * m : (k + 1) * m] = column[: len(column) - k * len(D)]
        grams.append(T.T @ T)
    return scipy.linalg.eigh(*grams, eigvals_only=True)[-1]
