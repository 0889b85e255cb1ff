"""The peak of the ratio over the unit circle, by level sets.

A sweep from the poles' angles finds a peak and refines it. The eigenvalues of one Hamiltonian then
show every frequency at which the ratio crosses a level just above that peak. Either the ratio is
higher between two of them and the search goes on from there, or the peak is the supremum.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from testbed.compiled import expect
from testbed.errors import NumericalError
from testbed.linear.arrays import Array, spectral_radius
from testbed.linear.copies import without_copies
from testbed.linear.hamiltonian import (
    extended_pencil,
    hamiltonian,
    shifted_spectra,
    symplectic_pencil,
)
from testbed.linear.kernels.climbing import CEILING, LEAST_SHARE, PEAK_SHARE, ROUNDING, climb
from testbed.linear.kernels.eigenvalues import eigenvalues, to_hessenberg
from testbed.linear.kernels.squared import levelled, paired_eigenvalues
from testbed.linear.scaling import outputs, scale_stack
from testbed.linear.system import Matrices

# The level lies this far above the peak, which bounds the relative error of the method.
TOLERANCE = 2e-10
# The quick search stands only if 1e-5 of each response survives cancellation. The surviving share
# is the square of that. Then Gr has full rank all round the circle, and ten digits are good.
ENOUGH_SURVIVES = 1e-10
# The sweep works on a Hessenberg form. Its peak stands if rounding could move it by this at most.
HESSENBERG_ERROR = 3e-9
# That bound is often a thousand times the true error. So up to this one, the peak is found again on
# the matrices as given, and stands if it agrees. Otherwise the whole sweep is done on those.
POLISHED_ERROR = 1e-6
# The Hamiltonian's norm grows as the inverse of this margin, and its eigenvalues' errors with it.
HAMILTONIAN_MARGIN = 1e-7
# The quick search skips eigenvalues this far from the circle, where nothing has nearly cancelled.
# Rounding spreads those of a sixfold zero on the circle half as far.
FAR_FROM_CIRCLE = 0.1
# A hundred times the worst error of eigenvalues found from the Hamiltonian's square.
SQUARED_MARGIN = 1e-6
# That route pays at these orders. Past them it waits on memory, and LAPACK's is the quicker.
SQUARED_ORDERS = range(49, 1401)
# The shifted pencil's entries may be this large, times the least damping of a pole. Its rounding is
# then a millionth of the width of the sharpest resonance.
SHIFTED_SIZE = 5e9
# QZ is the most accurate, and the slowest by far. A single loop up to the first size always gets
# it. Past the second, a loop gets it only if neither other way can be relied on.
QZ_STATES, SLOW_QZ_STATES = 40, 150
# The quick search refines only local maxima above this share of the best. Crossings find the rest.
CONTENDER = 0.7
# Convergence is quadratic, so more rounds than this mean that rounding is being chased.
MAX_ROUNDS = 30
# A point this small stands for s = 0.
NEXT_TO_ZERO = 1e-30
GRID = np.array([0, 0.11, 0.53, 1.1, 1.7, 2.4, np.pi])


@dataclass(frozen=True, eq=False)
class FrequencyPeaks:
    """For each loop of a stack: its peak, and whether that needs no further care."""

    value: Array
    frequency: Array
    radius: Array
    trusted: Array


def _transposed(*stacks: Array) -> list[Array]:
    return [np.array(M.mT, order="C") for M in stacks]


class _Search:
    """The state of the search on a stack of scaled loops."""

    always_qz = False

    def __init__(self, loops: Matrices, *, careful: bool, dense: bool = False) -> None:
        self.loops, self.careful, self.dense = loops, careful, dense
        C, D = outputs(loops)
        A, B, reduced = (np.array(M, order="C") for M in (loops.A, loops.B, C))
        to_hessenberg(A, B, reduced)
        self.poles = eigenvalues(A, is_hessenberg=True)
        self.system = _transposed(*((loops.A, loops.B, C) if dense else (A, B, reduced)), D)
        self.best, self.where = np.zeros(len(A)), np.zeros(len(A)) - 1
        self.figures, self.ends = np.tile([1.0, 1.0, 0.0], (len(A), 1)), np.zeros((len(A), 2, 2))

    @property
    def survives_cancellation(self) -> Array:
        return self.figures[:, :CEILING].min(axis=1) > ENOUGH_SURVIVES

    @property
    def error(self) -> Array:
        """How far rounding could have moved the peak, whatever it has done to lower values."""
        excess = self.figures[:, CEILING] / self.best - 1
        return excess + ROUNDING / np.sqrt(self.figures[:, PEAK_SHARE])

    @property
    def accurate(self) -> Array:
        return self.error <= HESSENBERG_ERROR

    def climb(self, active: Array, frequencies: Array) -> None:
        frequencies = np.ascontiguousarray(frequencies)  # Another layout would be compiled anew.
        climb(
            *self.system,
            self.loops.Cr.shape[1],
            not self.dense,
            active,
            np.sort(frequencies, axis=1),
            0.0 if self.careful else CONTENDER,
            self.best,
            self.where,
            self.figures,
            self.ends,
        )

    def start(self, active: Array, zeros: Array | None = None) -> None:
        """Sweep a coarse grid, the angles of the poles and zeros, and the flanks of sharp ones."""
        roots = self.poles[active] if zeros is None else np.hstack([self.poles[active], zeros])
        angle, width = np.abs(np.angle(roots)), np.abs(1 - np.abs(roots))
        flank = np.where(width < 0.02, np.where(roots.imag < 0, -width, width), 0.0)
        flank = np.abs(angle + flank)
        grid = np.broadcast_to(GRID, (len(active), len(GRID)))
        self.climb(active, np.hstack([grid, angle, np.minimum(flank, 2 * np.pi - flank)]))

    def crossings(self, active: Array, level: Array) -> tuple[Array, Array]:
        """Frequencies that include every crossing of the level, and whether they are reliable."""
        loops = self.loops if len(active) == len(self.best) else self.loops.pick(active)
        if self.careful:
            angles, reliable = self._careful_angles(loops, active, level), np.ones(len(level), bool)
        else:
            points = self._hamiltonian_points(loops, active, level)
            far = np.abs(np.log(np.abs(points))) > FAR_FROM_CIRCLE
            angles, reliable = np.abs(np.angle(points)), np.all(~np.isnan(points), axis=1)
            angles[far & (self.figures[active, LEAST_SHARE, None] > ENOUGH_SURVIVES**0.5)] = 0.0
        ends = np.broadcast_to([0, np.pi], (len(active), 2))
        angles = np.sort(np.hstack([ends, np.nan_to_num(angles)]), axis=1)
        return np.hstack([angles, (angles[:, 1:] + angles[:, :-1]) / 2]), reliable

    def _margins(self, active: Array, level: Array) -> Array:
        """How well the Hamiltonian is conditioned if it takes z = 1, or z = −1, to infinity."""
        ratio, surviving_share = self.ends[active, :, 0], self.ends[active, :, 1]
        distance = np.abs(self.poles[active, None, :] - [[1], [-1]]).min(axis=2, initial=1.0)
        return (1 - ratio / level[:, None]) * surviving_share * distance

    def _usable(self, active: Array, level: Array) -> Array:
        """Whether the quick search can go on: nothing has cancelled, and the Hamiltonian holds."""
        return self.survives_cancellation[active] & (
            self._margins(active, level).max(axis=1) > HAMILTONIAN_MARGIN
        )

    def _hamiltonian_points(self, loops: Matrices, active: Array, level: Array) -> Array:
        """The Hamiltonian's eigenvalues as points z."""
        margin = self._margins(active, level)
        sign = np.where(margin[:, 1] >= margin[:, 0], 1.0, -1.0)
        s = self._spectra(hamiltonian(loops, level, sign), active)
        return sign[:, None] * (1 + s) / np.where(s == 1, 1e-30, 1 - s)

    def _careful_angles(self, loops: Matrices, active: Array, level: Array) -> Array:
        """From the shifted pencil where that is accurate, and else from the Hamiltonian and QZ."""
        order = 2 * loops.A.shape[1]
        points = np.full((len(active), 2 * order), np.nan, complex)
        if not self.always_qz:
            damping = 1 - np.abs(self.poles[active]).max(axis=1, initial=0.99)
            pencils = extended_pencil(loops, level)
            points[:, :order] = shifted_spectra(*pencils, SHIFTED_SIZE * damping, costate=True)
        left = np.flatnonzero(np.isnan(points[:, :order]).any(axis=1))
        if left.size:
            found = self._hamiltonian_points(loops.pick(left), active[left], level[left])
            margin = self._margins(active[left], level[left]).max(axis=1)
            reliable = (margin > HAMILTONIAN_MARGIN) & ~np.isnan(found).any(axis=1)
            points[left, :order] = found
            left = left[~reliable] if order > 2 * SLOW_QZ_STATES else left
        for index in left.tolist():
            pencil = symplectic_pencil(loops.pick(index), level[index])
            top, bottom = scipy.linalg.eigvals(*pencil, homogeneous_eigvals=True)
            points[index, order:] = top * bottom.conj()
        return np.abs(np.angle(points))

    def polish(self, active: Array, zeros: Array) -> Array:
        """Refine each peak again on the matrices as given. Returns where it barely moved."""
        best, where = self.best[active], self.where[active, None]
        roots = np.hstack([self.poles[active], zeros])
        roots = roots.real + 1j * np.abs(roots.imag)
        reach = np.abs(roots - np.exp(1j * where)).min(axis=1, initial=1.0, keepdims=True)
        error = self.error[active]
        self.best[active], self.dense = 0.0, True
        self.system = _transposed(self.loops.A, self.loops.B, *outputs(self.loops))
        self.climb(active, np.clip(where + reach * [-0.01, 0, 0.01], 0, np.pi))
        moved = np.abs(self.best[active] / best - 1)
        return (error <= POLISHED_ERROR) & (moved <= HESSENBERG_ERROR)

    def _spectra(self, stack: Array, active: Array) -> Array:
        """From the square where its larger errors are still far under the narrowest peak."""
        if self.careful or stack.shape[1] not in SQUARED_ORDERS:
            return eigenvalues(stack)
        damping = 1 - np.abs(self.poles[active]).max(axis=1)
        narrowest = np.minimum(damping, np.sqrt(self.figures[active, LEAST_SHARE]))
        spectra = []
        for H, width in zip(levelled(stack), narrowest, strict=True):
            coarse = SQUARED_MARGIN * np.linalg.norm(H) < width
            spectra.append(paired_eigenvalues(H) if coarse else eigenvalues(H[None])[0])
        return np.array(spectra)

    def confirm(self, active: Array) -> Array:
        """Raise the level until nothing crosses it. Returns which loops got there."""
        done = np.zeros(len(self.best), bool)
        for _ in range(MAX_ROUNDS):
            level = self.best[active] * (1 + TOLERANCE)
            usable = (level > 0) & (level < np.inf) & (self.careful or self._usable(active, level))
            active, level = active[usable], level[usable]
            if not active.size:
                break
            frequencies, reliable = self.crossings(active, level)
            self.climb(active, frequencies)
            higher = self.best[active] > level
            done[active[reliable & ~higher]] = True
            active = active[higher]
        return done


def plain_ratios(loops: Matrices, points: Array) -> Array:
    """Each loop's ratio at its own point, on the matrices as they are and with no error bound."""
    # The kernel takes points on the unit circle. Dividing A and B by a point's size moves it there.
    size, count = np.maximum(np.abs(points), NEXT_TO_ZERO)[:, None, None], len(points)
    system = _transposed(loops.A / size, loops.B / size, *outputs(loops))
    angles, found = np.angle(points), np.zeros(count)
    scratch = np.ones((count, 3)), np.zeros((count, 2, 2))
    # Each search is told that it is already at its angle, so it takes the ratio there just once.
    at = np.arange(count), angles[:, None].copy(), 0.0
    climb(*system, loops.Cr.shape[1], False, *at, found, angles, *scratch)
    return found


def quick_peaks(loops: Matrices) -> FrequencyPeaks:
    """Search a whole stack. A trusted peak also proves that Gr keeps its rank on the circle."""
    loops = without_copies(loops)[0]
    count, n, m = loops.B.shape
    expect(count * 40 * (n + m) ** 3)
    scaled = scale_stack(loops)
    with np.errstate(all="ignore"):
        search = _Search(scaled.decoupled(), careful=False)
        radius = np.abs(search.poles).max(axis=1, initial=0.0)
        active = np.flatnonzero((radius < 1) & (loops.Dr.shape[1] >= loops.Dr.shape[2] > 0))
        # No loop is called unstable on the word of the scaled form alone.
        doubted = np.flatnonzero(~(radius < 1))
        radius[doubted] = np.fmin(radius[doubted], spectral_radius(loops.A[doubted]))
        search.start(active)
        trusted = search.confirm(active) & search.survives_cancellation & search.accurate
        return FrequencyPeaks(search.best * scaled.gain_unit, search.where, radius, trusted)


def careful_peaks(loops: Matrices, zeros: Array, *, always_qz: bool = False) -> tuple[Array, Array]:
    """The peaks and their frequencies, for stable loops whose Gr has full rank on the circle.

    The angles of each loop's ``zeros`` get a close look. A peak that did not settle is NaN.
    """
    scaled = scale_stack(without_copies(loops)[0])
    value, frequency = np.full(len(zeros), np.nan), np.zeros(len(zeros))
    left = np.arange(len(zeros))
    with np.errstate(all="ignore"):
        for dense in (False, True):
            search = _Search(scaled.decoupled().pick(left), careful=True, dense=dense)
            search.always_qz = always_qz
            every = np.arange(len(left))
            search.start(every, zeros[left])
            done = search.confirm(every[dense | (search.error <= POLISHED_ERROR)])
            if dense:
                done |= search.best == np.inf
            else:
                rough = done & ~search.accurate
                done[rough] = search.polish(every[rough], zeros[left[rough]])
            value[left[done]], frequency[left[done]] = search.best[done], search.where[done]
            if not (left := left[~done]).size:
                break
    return value * scaled.gain_unit, frequency


def careful_peak(loop: Matrices, hints: Array) -> tuple[float, float]:
    """The same for one loop. ``hints`` are frequencies worth a look."""
    (value,), (frequency,) = careful_peaks(
        loop.pick(None), np.exp(1j * hints)[None], always_qz=len(loop.A) <= QZ_STATES
    )
    if np.isnan(value):
        raise NumericalError("the level-set iteration did not settle on a peak")
    return float(value), float(frequency)
