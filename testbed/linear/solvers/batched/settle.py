"""The gains of stable loops that the quick search could not vouch for."""

import math

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.kernels.eigenvalues import eigenvalues
from testbed.linear.response import is_resolved
from testbed.linear.scaling import scale_stack
from testbed.linear.solvers.batched.probe import NOTHING, SOMETHING, probe, ratios
from testbed.linear.solvers.batched.zeros import BOTH, Finding, candidates, examine
from testbed.linear.solvers.level_set import TOLERANCE, careful_peaks, quick_peaks
from testbed.linear.solvers.peak import VISIBLE
from testbed.linear.system import Matrices
from testbed.linear.zeros.pencil import GENERIC_POINTS, mixing
from testbed.linear.zeros.verdict import NEAR_CIRCLE

#: Some places in a stack, those loops without their shared null space and their shared zeros near
#: the circle, and for each the factor from that loop's gain to the given one's.
Reduced = tuple[Array, Matrices, Array]


def batched_gains(loops: Matrices) -> tuple[Array, Array, *tuple[Reduced, ...]]:
    """Each gain and its frequency. An infinite gain is decided, and NaN marks a loop left over.

    After them come the groups of reduced loops in which the finite gains were found.
    """
    count, _, m = loops.B.shape
    value, frequency = np.full((2, count), math.nan)
    if not (m and loops.Cp.shape[1]):
        return np.zeros(count), frequency
    scaled = scale_stack(loops)
    live = scaled.decoupled()
    residual, harm, both = _ranks(live)
    value[harm == 0] = 0.0
    value[(harm > 0) & (both > residual) & (residual >= 0)] = math.inf
    shared = (harm > 0) & (both == residual) & (residual > 0)
    reduced = []
    for rank in np.unique(residual[shared]):
        these = shared & (residual == rank)
        # Any generic choice of as many inputs as the rank spans the same outputs.
        stack = _Stack(live.pick(these).through(mixing(m, rank)))
        stack.settle(changed=rank < m)
        value[these], frequency[these] = stack.value * scaled.gain_unit[these], stack.frequency
        if (found := np.isfinite(stack.value)).any():
            rows = np.flatnonzero(these)[found]
            reduced.append((rows, stack.loops.pick(found), scaled.gain_unit[rows]))
    return value, frequency, *reduced


def _ranks(loops: Matrices) -> Array:
    """The normal rank of Gr, whether Gp is not zero, and the rank of both. −1 where in doubt."""
    count, split, m = loops.Dr.shape
    values, active = np.zeros((3, count, m)), np.arange(count)
    for point in GENERIC_POINTS:
        found = probe(loops.pick(active), point)
        values[1, active, 0] = np.maximum(
            values[1, active, 0],
            np.nan_to_num(np.abs(found.value) / found.noise)[:, split:].max(axis=(1, 2)),
        )
        # A rank that is already as high as it can be needs no second look.
        if (values[0, active, min(split, m) - 1] <= SOMETHING).any():
            values[0, active] = np.maximum(values[0, active], found.singular_values(slice(split)))
        full = values[0, active, -1] > SOMETHING
        values[2, active[full]] = 1.0
        if not full.all():
            values[2, active] = np.maximum(values[2, active], found.singular_values(BOTH))
        active = active[~(full & (values[1, active, 0] > SOMETHING))]
        if not active.size:
            break
    ranks = (values > SOMETHING).sum(axis=2)
    return np.where(ranks == (values > NOTHING).sum(axis=2), ranks, -1)


class _Stack:
    """Loops whose Gr has full normal rank. ``active`` are those still being worked on."""

    def __init__(self, loops: Matrices) -> None:
        self.given, self.loops = loops, loops._replace(B=loops.B.copy())
        self.active = np.ones(len(loops.A), bool)
        self.value, self.frequency = np.full((2, len(loops.A)), math.nan)

    @property
    def _divided(self) -> Array:
        return np.any(self.loops.B != self.given.B, axis=(1, 2))

    def settle(self, *, changed: bool) -> None:
        """``changed`` says that the quick search has not seen the loops in this form."""
        if changed:
            self._try_quickly(self.active)
        # Integrators and sampling put zeros at 1 and −1, and no eigenproblem is needed for those.
        for point in (1.0, -1.0):
            points = np.full(len(self.active), point)
            again = divided = self._examine(self.active, points, movable=False)
            for _ in range(self.loops.B.shape[2]):  # The zero may have a direction for each input.
                again = self._examine(again, points, movable=False)
            self.active &= ~again
            self._try_quickly(divided & self.active)
        if self.active.any():
            self._search(self._remove_near_zeros())

    def _try_quickly(self, which: Array) -> None:
        if which.any():
            quick = quick_peaks(self.loops.pick(which))
            done = np.flatnonzero(which)[quick.trusted]
            self.value[done] = quick.value[quick.trusted]
            self.frequency[done], self.active[done] = quick.frequency[quick.trusted], False

    def _examine(self, which: Array, points: Array, *, movable: bool) -> Array:
        """Act on what these loops have at their points. Returns which lost a shared zero."""
        finding = np.full(len(which), Finding.CLEAR)
        for these, at in (
            (which & (points.imag == 0), points.real),
            (which & (points.imag != 0), points),
        ):
            if these.any():
                finding[these], self.loops.B[these] = examine(
                    self.loops.pick(these), at[these], movable=movable
                )
            # A response that earlier divisions have drowned is no zero, so ask the given loop too.
            these = these & (finding == Finding.UNSHARED) & self._divided
            if these.any():
                first = examine(self.given.pick(these), at[these], movable=movable)[0]
                agreed = np.isin(first, [Finding.SHARED, Finding.UNSHARED])
                finding[these] = np.where(agreed, Finding.UNSHARED, Finding.UNSURE)
        if (blind := finding == Finding.UNSHARED).any():
            on_circle = points[blind] / np.abs(points[blind])
            blind[blind] = is_resolved(self.given.pick(blind), on_circle)
        self.value[blind], self.frequency[blind] = math.inf, np.abs(np.angle(points[blind]))
        self.active &= finding <= Finding.SHARED
        return finding == Finding.SHARED

    def _remove_near_zeros(self) -> Array:
        """Examine each zero that is near the circle. Returns all the zeros."""
        zeros, poles = np.zeros((2, *self.loops.A.shape[:2]), complex)
        live = scale_stack(self.loops.pick(self.active)).decoupled()
        zeros[self.active], poles[self.active] = candidates(live), eigenvalues(live.A)
        self.active &= ~np.isnan(zeros).any(axis=1)
        distance = np.abs(np.abs(zeros) - 1)
        # A zero that hugs a pole is a hidden mode, which no transfer matrix shows.
        apart = np.abs(zeros[:, :, None] - poles[:, None]).min(axis=2, initial=1.0) > 3 * distance
        waiting = (distance < NEAR_CIRCLE) & apart & (zeros.imag >= 0)
        each = np.arange(len(zeros))
        while (which := self.active & waiting.any(axis=1)).any():
            first = waiting.argmax(axis=1)
            waiting[each, first] = False
            self._examine(which, zeros[each, first], movable=True)
        return zeros

    def _search(self, zeros: Array) -> None:
        which = np.flatnonzero(self.active)
        if not which.size:
            return
        loops = self.loops.pick(which)
        value, frequency = careful_peaks(loops, zeros[which])
        good = np.isfinite(value) & np.isfinite(ratios(loops, np.exp(1j * frequency))[1])
        # Dividing out a zero adds a little rounding at every frequency, which can drown a faint
        # response. So the given loop must agree at the peak, and roughly at π, the faintest end.
        for at, allowed in ((frequency, 5 * TOLERANCE), (np.full(len(which), np.pi), VISIBLE)):
            if (these := good & self._divided[which]).any():
                points = np.exp(1j * at[these])
                given, error = ratios(self.given.pick(which[these]), points)
                found = value[these] if at is frequency else ratios(loops.pick(these), points)[0]
                good[these] = np.isinf(error) | (np.abs(found / given - 1) <= allowed + error)
        self.value[which[good]], self.frequency[which[good]] = value[good], frequency[good]
