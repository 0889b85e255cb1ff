"""The best attack of a given length, by two backward recursions and bisection on the level.

The first recursion finds a change of input ``a = K x + R⁻¹ w``, different at each step, after which
``‖y_r‖² = ‖w‖²``. The second is the Riccati recursion of the most harm still to come, less
``level ‖w‖²``. It breaks down exactly when some attack beats the level, and the direction in which
it does, followed by the optimal feedback, is such an attack.

Both work on square roots. A chain of lags may pass 1e-12 of an attack at one frequency and all of
it at another, and double precision cannot hold the squares of both.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from testbed.compiled import inner, kernel
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array, energy_factor
from testbed.linear.scaling import scale
from testbed.linear.system import Matrices
from testbed.linear.zeros.pencil import normal_ranks
from testbed.progress import Progress, silent

BISECTION = 1e-11
# An attack counts as the best if, replayed, it comes this close to the highest level.
AGREEMENT = 1e-4
# These multiples of the attack are added to the residual in turn, until the attack found survives
# its own rounding. The first only keeps ``R`` invertible. Each attack is judged without them.
CHARGES = (1e-60, 1e-15, 1e-14, 1e-13, 1e-11, 1e-9, 1e-7)
# No level outside this range is tried, so that the squares neither overflow nor vanish.
LOWEST, HIGHEST = 1e-80, 1e80
MAX_GAIN_BYTES = 8e9
# Past this many steps × states³, the bisection takes seconds and is reported as progress.
NOTICED_WORK = 2e7


@dataclass(frozen=True, eq=False)
class Optimum:
    """``ratio`` is the ``‖y_p‖² / ‖y_r‖²`` of the ``signal``, replayed on the loop.

    Unless it is ``exact``, a better attack of this length may exist that double precision cannot
    hold.
    """

    signal: Array
    ratio: float
    exact: bool


@inner
def _triangulate(M: Array, rows: int, columns: int) -> None:
    """Make a matrix upper triangular by reflections. ``M[j]`` holds its column ``j``."""
    for j in range(columns):
        size = 0.0
        for i in range(j, rows):
            size += M[j, i] * M[j, i]
        if size == 0:
            continue
        top = -math.copysign(math.sqrt(size), M[j, j])
        weight = size - top * M[j, j]
        M[j, j] -= top
        for other in range(j + 1, columns):
            total = 0.0
            for i in range(j, rows):
                total += M[j, i] * M[other, i]
            for i in range(j, rows):
                M[other, i] -= total / weight * M[j, i]
        M[j, j] = top
        for i in range(j + 1, rows):
            M[j, i] = 0.0


@kernel
def _backward(
    step: Array, terminal: Array, maps: Array, level: float, gains: Array, pivot: Array
) -> int:
    """Fill the feedback ``w = gains[k] x``. Returns the step at which the level is beaten, or −1.

    ``step`` gives the next state and ``y_p`` from ``[x; a]``, and ``maps[k]`` gives ``a`` from
    ``[x; w]``. The harm still to come is ``|U x|²``. Row ``j`` of ``G`` holds the effect of entry
    ``j`` of ``[x; w]`` on that factor and on ``y_p``. ``pivot`` is left as ``level I − Gw Gwᵀ``.
    """
    horizon, m, n = gains.shape
    rows = len(step)
    Ut, G, L = terminal.T.copy(), np.zeros((n + m, rows + m)), np.zeros((m, m))
    moved = np.empty((n + m, rows))
    for k in range(horizon - 1, -1, -1):
        G[:] = 0.0
        for j in range(n + m):
            for i in range(rows):
                moved[j, i] = step[i, j] if j < n else 0.0
                for c in range(m):
                    moved[j, i] += step[i, n + c] * maps[k, c, j]
            for state in range(n):
                for i in range(state + 1):
                    G[j, i] += Ut[state, i] * moved[j, state]
            for i in range(n, rows):
                G[j, i] = moved[j, i]
        for c in range(m):
            for d in range(m):
                pivot[c, d] = level * (c == d)
                for i in range(rows):
                    pivot[c, d] -= G[n + c, i] * G[n + d, i]
        # With the pivot's Cholesky factor L, the best w adds the rows L⁻¹ Gw Gxᵀ to the factor.
        for c in range(m):
            for d in range(c + 1):
                total = pivot[c, d]
                for e in range(d):
                    total -= L[c, e] * L[d, e]
                if c == d and not total > 0:
                    return k
                L[c, d] = math.sqrt(total) if c == d else total / L[d, d]
            for j in range(n):
                total = 0.0
                for i in range(rows):
                    total += G[n + c, i] * G[j, i]
                for d in range(c):
                    total -= L[c, d] * G[j, rows + d]
                G[j, rows + c] = total / L[c, c]
        for j in range(n):
            for c in range(m - 1, -1, -1):
                total = G[j, rows + c]
                for d in range(c + 1, m):
                    total -= L[d, c] * gains[k, d, j]
                gains[k, c, j] = total / L[c, c]
        _triangulate(G, rows + m, n)
        for j in range(n):
            for i in range(n):
                Ut[j, i] = G[j, i]
    return -1


@kernel
def _forward(step: Array, gains: Array, start: int, history: Array) -> None:
    """Fill the states in the rows ``[x; a]`` after ``start``, with ``a = gains[k] x`` if given."""
    steps, m, n = gains.shape
    for k in range(start + 1, len(history)):
        for i in range(n):
            history[k, i] = 0.0
            for j in range(n + m):
                history[k, i] += step[i, j] * history[k - 1, j]
        for i in range(m if k < steps else 0):
            for j in range(n):
                history[k, n + i] += gains[k, i, j] * history[k, j]


def _whitening(loop: Matrices, terminal: Array, charge: float, horizon: int) -> Array:
    """``[K, R⁻¹]`` at each step. ``|terminal x|²`` is the residual's energy after the last."""
    n, m = loop.B.shape
    step, maps = np.hstack([loop.B, loop.A]), np.empty((horizon, m, n + m))
    M = np.vstack([step, np.hstack([loop.Dr, loop.Cr]), charge * np.eye(m, n + m)])
    factor, upper, right = terminal, np.tri(n).T, np.eye(m, n + m, n)
    for k in reversed(range(horizon)):
        M[:n] = factor @ step
        R = lapack.dgeqrf(M)[0]
        factor, right[:, :n] = R[m : m + n, m:] * upper, -R[:m, m:]
        maps[k] = lapack.dtrtrs(R[:m, :m], right)[0]
    return maps


def _attack(
    step: Array, terminal: Array, maps: Array, high: float, tick: Callable[[], None]
) -> tuple[Array | None, float]:
    """The highest level that an attack beats, and that attack: None if it beats even ``high``."""
    horizon, m, width = maps.shape
    n = width - m
    gains, pivot = np.zeros((horizon, m, n)), np.empty((m, m))

    def beaten(level: float) -> int:
        tick()
        return _backward(step, terminal, maps, level, gains, pivot)

    if beaten(high) >= 0:
        return None, math.inf
    low, shrink = high / 2, 4.0
    while beaten(low) < 0:
        if low <= LOWEST:  # Nothing of this length reaches y_p.
            return np.eye(horizon, m), 0.0
        low, high, shrink = max(low / shrink, LOWEST), low, shrink * shrink
    while high > low * (1 + BISECTION):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if beaten(middle) >= 0 else (low, middle)
    start, history = beaten(low), np.zeros((horizon + 1, width))
    if not np.isfinite(pivot).all():
        return None, math.inf
    history[start, n:] = maps[start, :, n:] @ np.linalg.eigh(pivot)[1][:, 0]
    _forward(step, maps[..., :n] + maps[..., n:] @ gains, start, history)
    return history[:-1, n:] / np.abs(history[:, n:]).max(), low


def best_of_length(
    loop: Matrices,
    horizon: int,
    *,
    tail: bool = True,
    gain: float = math.inf,
    progress: Progress = silent,
) -> Optimum:
    """The attack of this length with the highest ratio. ``gain`` is a bound on it, if known."""
    scaled = scale(loop)
    loop, unit = scaled.decoupled(), float(scaled.gain_unit)
    A, B, Cp, Dp, Cr, Dr = loop
    n, m = B.shape
    if 8 * horizon * m * (4 * n + m) > MAX_GAIN_BYTES:
        raise InputError(
            f"the optimal attack of {horizon:,} steps would take more than "
            f"{MAX_GAIN_BYTES / 1e9:g} GB on this loop. Shorten it, or use the kind dual."
        )
    step, rows = np.block([[A, B], [Cp, Dp]]), (np.hstack([Cp, Dp]), np.hstack([Cr, Dr]))
    tails = [np.zeros((n, n)), np.zeros((n, n))]
    for square, C in zip(tails, (Cp, Cr) if tail and n else (), strict=False):
        factor = np.linalg.qr(energy_factor(A, C), mode="r")
        square[: len(factor)] = factor

    def replayed(signal: Array) -> tuple[float, float]:
        history = np.pad(signal, ((0, 1), (n, 0)))
        _forward(step, np.zeros((0, m, n)), 0, history)
        harm, seen = (
            float(((history[:-1] @ now.T) ** 2).sum() + ((later @ history[-1, :n]) ** 2).sum())
            for now, later in zip(rows, tails, strict=True)
        )
        return (harm / seen if seen else math.inf if harm else 0.0), seen

    levels = itertools.count()

    def tick() -> None:
        if horizon * (n + m + 5) ** 3 > NOTICED_WORK:
            progress("levels tried for the optimal attack", next(levels), None)

    ceiling, best = gain / unit, Optimum(np.zeros((horizon, m)), -1.0, False)
    high = min(max(ceiling * (1 + 100 * AGREEMENT), LOWEST), HIGHEST)
    for charge in CHARGES:
        with np.errstate(all="ignore"):
            maps = _whitening(loop, tails[1], charge, horizon)
            signal, level = _attack(step, tails[0], maps, high, tick)
            if signal is None or not np.isfinite(signal).all():
                continue
            ratio, seen = replayed(signal)
        survives = ratio >= level * (1 - AGREEMENT)
        # In a null space that y_p shares, the level without a charge is one rounding over another.
        is_slight = charge**2 * np.vdot(signal, signal) <= AGREEMENT * seen and gain < math.inf
        if charge == CHARGES[0] or (is_slight and normal_ranks(loop)[0] < m):
            ceiling = min(ceiling, level)
        if ratio * unit > best.ratio:
            exact = ratio >= ceiling * (1 - AGREEMENT)
            best = Optimum(signal * scaled.channels, ratio * unit, exact)
        if survives:
            break
    if best.ratio < 0:
        raise NumericalError(
            f"the best attack of {horizon:,} steps hides below double precision. Shorten the "
            "horizon, or use the kind auto."
        )
    return best
