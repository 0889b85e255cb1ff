"""The peak of many plants' mean harm over a few plants' residuals, from frequency responses.

A ratio of rational functions has no feature much narrower than the distance to its nearest pole.
Its poles are the plants' own and the zeros of the weighted residual, so the grid is made finer than
the distance to any of them. Each cell that could still hide a higher value is then split.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from testbed.analysis.robust.plants import pieces
from testbed.linear.arrays import Array
from testbed.linear.hamiltonian import symplectic_pencil
from testbed.linear.response import whitening
from testbed.linear.scaling import scale
from testbed.linear.solvers.batch import Gains
from testbed.linear.solvers.weighing import stacked
from testbed.linear.system import Matrices

# A cell is at most this share of its distance from a pole, so a parabola follows the ratio in it.
CELL = 1 / 3
# The ratio may bend this many times more inside a cell than its neighbours show.
SAFETY = 4.0
# The peak is found to this relative accuracy. What may lie above it is added.
PEAK_TOLERANCE = 2e-5
# A split divides what a cell may hide by sixteen, so what outlasts this many is rounding.
SPLITS = 10
# This many cells are split at once, each at these shares of its width.
CELLS_AT_ONCE, QUARTERS = 64, np.array([0.25, 0.5, 0.75])
# Frequencies closer than this are the same in double precision, as far as a response goes.
NARROWEST = 1e-13


def resolving(nodes: Array, poles: Array) -> Array:
    """More frequencies, until they resolve any response with these poles, shaped (plant, pole).

    Many poles together, as in a delay, also make a response ripple. It turns no faster than the
    phase of the all-pass filter with those poles, so a cell spans at most a radian of that.
    """
    poles = np.where(np.abs(poles) > 1, 1 / poles.conj(), poles)
    damping = 1 - np.abs(poles) ** 2

    def pace(angles: Array) -> Array:
        nearness = 1 / np.abs(np.exp(1j * angles)[:, None, None] - poles) ** 2
        turning = (damping * nearness).sum(axis=2).max(axis=1, initial=0.0)
        return np.fmax(turning, np.sqrt(nearness.max(axis=(1, 2), initial=0.0)) / CELL)

    found, low, high = [nodes], nodes[:-1], nodes[1:]
    while low.size:
        middle = (low + high) / 2
        paces = np.concatenate([pace(some) for some in pieces(middle, poles.size)])
        wide = ((high - low) * paces > 1) & (high - low > NARROWEST)
        found.append(middle[wide])
        low, high = np.r_[low[wide], middle[wide]], np.r_[middle[wide], high[wide]]
    return np.sort(np.concatenate(found))


def residual_zeros(loop: Matrices) -> Array:
    """The zeros of ``Gr* Gr``. The ratio has a narrow peak beside each one near the circle."""
    loop = scale(loop._replace(Cp=loop.Cp[:0], Dp=loop.Dp[:0])).loop
    if not loop.A.size:
        return np.empty(0, complex)
    zeros = scipy.linalg.eigvals(*symplectic_pencil(loop, 1.0))
    return zeros[np.isfinite(zeros)]


def ceilings(nodes: Array, values: Array) -> Array:
    """The most that a resolved function, even about both ends, can be in each cell."""
    widths = np.diff(nodes)
    slopes = np.diff(values) / widths
    turns = np.diff(np.concatenate([-slopes[:1], slopes, -slopes[-1:]]))
    spans = np.concatenate([widths[:1], widths, widths[-1:]])
    bends = 2 * np.abs(turns) / (spans[:-1] + spans[1:])
    bend = SAFETY * np.maximum(bends[:-1], bends[1:])
    inside = np.fmax(widths / 2 - np.abs(slopes) / bend, 0.0)
    return np.asarray(np.maximum(values[:-1], values[1:]) + bend / 2 * inside**2)


def _ratios(Gp: Array, Gy: Array) -> Array:
    harm = Gp @ whitening(Gy)
    return np.linalg.eigvalsh(harm @ harm.conj().mT)[:, -1]


class Spectrum:
    """One problem for the solver of several limits, on a grid that is kept and only grows.

    ``harm(frequencies)`` is a square root of the mean of ``Gp* Gp``. It costs a response of every
    plant, so its values are kept. The limits are set by :meth:`limit`.
    """

    def __init__(self, harm: Callable[[Array], Array], poles: Array) -> None:
        self._harm = harm
        self._nodes = resolving(np.linspace(0, math.pi, 17), poles)
        self._Gp = harm(self._nodes)

    def limit(self, rows: Callable[[Array], Array], member: Array, known: Array) -> None:
        """``rows(frequencies)`` are the limited signals, and ``member`` says whose each row is.

        The search starts with the ``known`` frequencies.
        """
        self._rows, self.member, self._hints = rows, member, known
        self._Gy = rows(self._nodes)

    def resolve(self, loop: Matrices, weights: Array) -> None:
        """Resolve the inverse of a loop's residual, with these weights on its rows."""
        weighted = stacked(loop.pick(None), weights[None], 1.0).pick(0)
        # The poles have already set how fast it can ripple, so each zero counts on its own.
        nodes = resolving(self._nodes, residual_zeros(weighted)[:, None])
        if len(nodes) > len(self._nodes):
            self._insert(np.setdiff1d(nodes, self._nodes))

    def _insert(self, more: Array) -> Array:
        """Returns the place of each new frequency among the old ones."""
        places = np.searchsorted(self._nodes, more)
        self._nodes = np.insert(self._nodes, places, more)
        self._Gp = np.insert(self._Gp, places, self._harm(more), axis=0)
        self._Gy = np.insert(self._Gy, places, self._rows(more), axis=0)
        return places

    def respond(self, active: Array, frequencies: Array) -> tuple[Array, Array]:
        wanted = frequencies[0]
        places = np.searchsorted(self._nodes, wanted)
        Gp, Gy, new = self._Gp[places], self._Gy[places], self._nodes[places] != wanted
        if new.any():
            Gp[new], Gy[new] = self._harm(wanted[new]), self._rows(wanted[new])
        return Gp[None], Gy[None]

    def hints(self, active: Array) -> Array:
        hints, self._hints = self._hints, self._hints[:0]
        return hints[None]

    def ratio(self, frequency: float, weights: Array) -> float:
        Gp, Gy = self.respond(np.zeros(1, int), np.array([[frequency]]))
        return float(_ratios(Gp[0], np.sqrt(self.member @ weights)[:, None] * Gy[0])[0])

    def peaks(self, active: Array, weights: Array) -> Gains:
        roots = np.sqrt(self.member @ weights[0])[:, None]
        values = _ratios(self._Gp, roots * self._Gy)
        tops = ceilings(self._nodes, values)
        for _ in range(SPLITS):
            unsettled = tops > values.max() * (1 + PEAK_TOLERANCE)
            cells = np.flatnonzero(unsettled & (np.diff(self._nodes) > NARROWEST))
            if not cells.size:
                break
            cells = np.sort(cells[np.argsort(-tops[cells])[:CELLS_AT_ONCE]])
            low, high = self._nodes[cells, None], self._nodes[cells + 1, None]
            places = self._insert((low + (high - low) * QUARTERS).ravel())
            new = places + np.arange(len(places))
            more = _ratios(self._Gp[new], roots * self._Gy[new])
            values = np.insert(values, places, more)
            tops = ceilings(self._nodes, values)
        # Where many plants bind, the ratio has as many peaks, and each is worth a cut.
        sides = np.concatenate([[0], values, [0]])
        peaks = np.flatnonzero((values > sides[:-2]) & (values >= sides[2:]))
        others = peaks[np.argsort(-values[peaks])[1 : self.member.shape[1]]]
        self._hints = np.concatenate([self._hints, self._nodes[others]])
        return Gains(tops.max(keepdims=True), self._nodes[[values.argmax()]], np.zeros(1, np.int8))
