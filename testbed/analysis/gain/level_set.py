"""The peak of the ratio over the unit circle, by level sets.

A sweep from the poles' angles finds a peak and refines it. The eigenvalues of one Hamiltonian then
show every frequency at which the ratio crosses a level just above that peak. Either the ratio is
higher between two of them and the search goes on from there, or the peak is the supremum.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from testbed.analysis.gain.hamiltonian import hamiltonian, symplectic_pencil
from testbed.analysis.gain.kernels.climbing import (
    CEILING,
    LEAST_HEALTH,
    PEAK_HEALTH,
    ROUNDING,
    climb,
)
from testbed.analysis.gain.kernels.eigenvalues import SMALL_ORDER, eigenvalues, to_hessenberg
from testbed.analysis.gain.kernels.squared import levelled, paired_eigenvalues
from testbed.analysis.gain.scaling import outputs, scale_stack
from testbed.compiled import expect
from testbed.errors import NumericalError
from testbed.model.arrays import Array, spectral_radius
from testbed.model.loop import Matrices

# The level lies this far above the peak, which bounds the relative error of the method.
TOLERANCE = 2e-10
# The quick search stands only where cancellation leaves 1e-5 of each response (health is its
# square). Then Gr has full rank all round the circle, and ten digits of the ratio are good.
HEALTHY = 1e-10
# If a Hessenberg form's rounding could move the peak by more than this, the sweep goes dense.
HESSENBERG_ERROR = 3e-9
# The Hamiltonian's norm grows as the inverse of this margin, and its eigenvalues' errors with it.
HAMILTONIAN_MARGIN = 1e-7
# The quick search skips eigenvalues this far from the circle, where nothing has nearly cancelled.
# Rounding spreads those of a sixfold zero on the circle half as far.
FAR_FROM_CIRCLE = 0.1
# A hundred times the worst error of eigenvalues found from the Hamiltonian's square.
SQUARED_MARGIN = 1e-6
# Past this order that route waits on memory, and LAPACK's blocked one is the quicker.
SQUARED_ORDER = 1400
# QZ takes ten times as long as the Hamiltonian, so larger loops use it only when they must.
QZ_STATES = 150
# The quick search refines only local maxima above this share of the best. Crossings find the rest.
CONTENDER = 0.7
# Convergence is quadratic, so more rounds than this mean that rounding is being chased.
MAX_ROUNDS = 30
GRID = np.array([0, 0.11, 0.53, 1.1, 1.7, 2.4, np.pi])


@dataclass(frozen=True, eq=False)
class Peaks:
    """For each loop of a stack: its peak, and whether that needs no further care."""

    value: Array
    frequency: Array
    radius: Array
    trusted: Array


class _Search:
    """The state of the search on a stack of scaled loops."""

    def __init__(self, loops: Matrices, *, careful: bool, dense: bool = False) -> None:
        self.loops, self.careful, self.dense = loops, careful, dense
        C, D = outputs(loops)
        A, B, reduced = (np.array(M, order="C") for M in (loops.A, loops.B, C))
        to_hessenberg(A, B, reduced)
        self.poles = eigenvalues(A, is_hessenberg=True)
        system = (loops.A, loops.B, C, D) if dense else (A, B, reduced, D)
        self.system = [np.array(M.mT, order="C") for M in system]
        self.best, self.where = np.zeros(len(A)), np.zeros(len(A)) - 1
        self.health, self.ends = np.tile([1.0, 1.0, 0.0], (len(A), 1)), np.zeros((len(A), 2, 2))

    @property
    def healthy(self) -> Array:
        return self.health[:, :CEILING].min(axis=1) > HEALTHY

    @property
    def accurate(self) -> Array:
        """Whether rounding has left the peak alone, whatever it has done to lower values."""
        error = self.health[:, CEILING] / self.best - 1
        return error + ROUNDING / np.sqrt(self.health[:, PEAK_HEALTH]) <= HESSENBERG_ERROR

    def climb(self, active: Array, frequencies: Array) -> None:
        climb(
            *self.system,
            self.loops.Cr.shape[1],
            not self.dense,
            active,
            np.sort(frequencies, axis=1),
            0.0 if self.careful else CONTENDER,
            self.best,
            self.where,
            self.health,
            self.ends,
        )

    def start(self, active: Array, hints: Array) -> None:
        """Sweep a coarse grid, the poles' angles, the flanks of their resonances, and the hints."""
        poles = self.poles[active]
        angle, width = np.abs(np.angle(poles)), 1 - np.abs(poles)
        flank = np.where(width < 0.02, np.where(poles.imag < 0, -width, width), 0.0)
        flank = np.abs(angle + flank)
        fixed = np.concatenate([GRID, hints])
        grid = np.broadcast_to(fixed, (len(active), len(fixed)))
        self.climb(active, np.hstack([grid, angle, np.minimum(flank, 2 * np.pi - flank)]))

    def crossings(self, active: Array, level: Array) -> tuple[Array, Array]:
        """Frequencies that include every crossing of the level, and whether they are reliable."""
        ratio, health = self.ends[active, :, 0], self.ends[active, :, 1]
        distance = np.abs(self.poles[active, None, :] - [[1], [-1]]).min(axis=2, initial=1.0)
        margin = (1 - ratio / level[:, None]) * health * distance
        sign = np.where(margin[:, 1] >= margin[:, 0], 1.0, -1.0)
        loops = self.loops if len(active) == len(self.best) else self.loops.pick(active)
        s = self._spectra(hamiltonian(loops, level, sign), active)
        reliable = (margin.max(axis=1) > HAMILTONIAN_MARGIN) & np.isfinite(s).all(axis=1)
        angles = np.abs(np.angle(sign[:, None] * (1 + s) * (1 - s).conj()))
        if not self.careful:
            far = np.abs(np.log(np.abs((1 + s) / (1 - s)))) > FAR_FROM_CIRCLE
            angles[far & (self.health[active, LEAST_HEALTH, None] > HEALTHY**0.5)] = 0.0
        elif loops.A.shape[1] and (loops.A.shape[1] <= QZ_STATES or not reliable[0]):
            pencil = symplectic_pencil(loops.pick(0), level[0])
            top, bottom = scipy.linalg.eigvals(*pencil, homogeneous_eigvals=True)
            angles = np.hstack([angles, np.abs(np.angle(top * bottom.conj()))[None]])
        ends = np.broadcast_to([0, np.pi], (len(active), 2))
        angles = np.sort(np.hstack([ends, np.nan_to_num(angles)]), axis=1)
        return np.hstack([angles, (angles[:, 1:] + angles[:, :-1]) / 2]), reliable | self.careful

    def _spectra(self, stack: Array, active: Array) -> Array:
        """From the square where its larger errors are still far under the narrowest peak."""
        if self.careful or not SMALL_ORDER < stack.shape[1] <= SQUARED_ORDER:
            return eigenvalues(stack)
        damping = 1 - np.abs(self.poles[active]).max(axis=1)
        narrowest = np.minimum(damping, np.sqrt(self.health[active, LEAST_HEALTH]))
        spectra = []
        for H, width in zip(map(levelled, stack), narrowest, strict=True):
            coarse = SQUARED_MARGIN * np.linalg.norm(H) < width
            spectra.append(paired_eigenvalues(H) if coarse else eigenvalues(H[None])[0])
        return np.array(spectra)

    def confirm(self, active: Array) -> Array:
        """Raise the level until nothing crosses it. Returns which loops got there."""
        done = np.zeros(len(self.best), bool)
        for _ in range(MAX_ROUNDS):
            best = self.best[active]
            usable = (best > 0) & (best < np.inf) & (self.careful | self.healthy[active])
            active, level = active[usable], best[usable] * (1 + TOLERANCE)
            if not active.size:
                break
            frequencies, reliable = self.crossings(active, level)
            self.climb(active, frequencies)
            higher = self.best[active] > level
            done[active[reliable & ~higher]] = True
            active = active[higher]
        return done


def quick_peaks(loops: Matrices) -> Peaks:
    """Search a whole stack. A trusted peak also proves that Gr keeps its rank on the circle."""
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
        search.start(active, np.empty(0))
        trusted = search.confirm(active) & search.healthy & search.accurate
        return Peaks(search.best * scaled.gain_unit, search.where, radius, trusted)


def careful_peak(loop: Matrices, hints: Array) -> tuple[float, float]:
    """The peak and its frequency, for a stable loop whose Gr has full rank on the circle.

    ``hints`` are frequencies worth a look, such as the angles of the zeros.
    """
    scaled = scale_stack(loop.pick(None))
    only = np.zeros(1, np.int64)
    with np.errstate(all="ignore"):
        for dense in (False, True):
            search = _Search(scaled.decoupled(), careful=True, dense=dense)
            search.start(only, hints)
            done = (dense or search.accurate[0]) and search.confirm(only)[0]
            if done and search.accurate[0]:
                break
    if not done and search.best[0] < np.inf:
        raise NumericalError("the level-set iteration did not settle on a peak")
    return float(search.best[0] * scaled.gain_unit[0]), float(search.where[0])
