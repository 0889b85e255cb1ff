"""How the energy of a noisy residual over a window is distributed."""

import math
from typing import NamedTuple

import numpy as np

from testbed.linear.arrays import Array, energy_factor
from testbed.model import alarms

# A window's energy is exact up to this many steps × residuals: an eigenproblem of about a second.
EXACT_WINDOW = 1500
# A longer window is described by the residual's spectrum, at this many frequencies, or as many as
# its slowest correlation needs.
FREQUENCIES = 256
# A correlation has died away when it is this share of the first.
FAINT = 1e-12


class _Squares(NamedTuple):
    """A window's energy as a sum of squared independent Gaussians, each taken ``copies`` times.

    ``shifts`` times a constant offset of the residuals gives their means.
    """

    variances: Array
    shifts: Array
    copies: float


class WindowEnergy:
    """The energy alarm on a stationary residual: from a threshold to its false alarms, and back.

    Parameters
    ----------
    system
        ``A, B, C, D`` from unit white noise to the residual.
    each
        Whether each residual has the threshold to itself.
    """

    def __init__(self, system: tuple[Array, ...], window: int, *, each: bool) -> None:
        self.window, self.each = window, each
        lags = autocovariances(system, window)
        residuals = np.arange(lags.shape[1])
        self._groups = list(residuals[:, None]) if each else [residuals]
        self._sums = [_squares(lags[:, rows][..., rows], window) for rows in self._groups]

    def false_alarm_rate(self, threshold: float, offset: Array | None = None) -> float:
        """The chance that one window passes the threshold, with ``offset`` on the residuals."""
        chances = []
        for rows, (variances, shifts, copies) in zip(self._groups, self._sums, strict=True):
            means = np.zeros(len(variances)) if offset is None else np.abs(shifts @ offset[rows])
            if variances.any():
                chances.append(alarms.chance_above(threshold, variances, means, copies))
            else:
                chances.append(float(copies * means @ means > threshold))
        # Residuals that are correlated alarm together, so treating them as independent is safe.
        return -math.expm1(np.log1p(-np.clip(chances, 0, 1 - 1e-16)).sum())

    def threshold(self, false_alarm_rate: float) -> float:
        """The level that one window passes with this chance."""
        mean = max(squares.variances.sum() * squares.copies for squares in self._sums)
        return alarms.root(lambda level: false_alarm_rate - self.false_alarm_rate(level), mean)


def autocovariances(system: tuple[Array, ...], most: int) -> Array:
    """``E[y(k + lag) y(k)ᵀ]`` for the first lags, up to where the correlation has died away."""
    A, B, C, D = system
    root = energy_factor(A.T, B.T)
    seen = C @ root.T
    lags, carried = [seen @ seen.T + D @ D.T], A @ root.T @ seen.T + B @ D.T
    faint = FAINT * np.abs(carried).max(initial=0.0)
    while len(lags) < most and (np.abs(carried) > faint).any():
        lags.append(C @ carried)
        carried = A @ carried
    return np.array(lags)


def _squares(lags: Array, window: int) -> _Squares:
    count, width = lags.shape[:2]
    if window * width <= EXACT_WINDOW:
        blocks = np.pad(lags, ((0, window - count), (0, 0), (0, 0)))
        lower = blocks[np.abs(np.subtract.outer(range(window), range(window)))]
        matrix = lower.transpose(0, 2, 1, 3).reshape(window * width, -1)
        variances, directions = np.linalg.eigh(matrix, "L")
        shifts = directions.reshape(window, width, -1).sum(axis=0).T
        return _Squares(np.maximum(variances, 0), shifts, 1)
    # The window's Fourier coefficients are all but independent. An offset moves only the first.
    points = min(window, max(FREQUENCIES, 2 * count))
    half = np.fft.fft(lags * (1 - np.arange(count) / window)[:, None, None], points, axis=0)
    variances, directions = np.linalg.eigh(half + half.conj().mT - lags[0])
    shifts = np.pad(math.sqrt(points) * directions[0].conj().T, ((0, (points - 1) * width), (0, 0)))
    return _Squares(np.maximum(variances.ravel(), 0), shifts, window / points)
