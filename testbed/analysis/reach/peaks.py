"""Each output's peak for a stack of loops whose residual is limited to 1.

A peak is finite exactly when the gain to that output alone is, so the gain's verdicts are used.

``groups`` says what is limited. Rows of the residual in one group share an energy of 1. With None,
the limit is on the residual's length at every step.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from testbed.analysis.reach.doubling import filter_sums, quick_peaks
from testbed.analysis.reach.integral import each_peaks, total_peaks
from testbed.analysis.reach.periodic import step_peaks
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.bilinear import images, prepare
from testbed.linear.response import respond
from testbed.linear.scaling import scale_stack
from testbed.linear.solvers.batch import Outcome, gains
from testbed.linear.system import Matrices

# The relative error to aim for, on one plant and on each of many: for energies, and step by step.
TOLERANCES, STEP_TOLERANCES = (1e-7, 1e-5), (1e-4, 1e-3)
# Before the alarm, a peak that is less sure than this is left to the cone program.
FREE_ERROR = 1e-4
# The Riccati equation is this accurate only where the residual has no zero on or near the circle.
REGULAR = 1e-10
# Such a bound is raised by this share, which covers the tail of a filter too.
MARGIN = 1e-6
# The share of the usual work that each of many plants gets.
SAMPLE_EFFORT = 1 / 16
# A peak with a larger relative error than this is not given.
WORST_ERROR = 0.05
LOST = (
    "a peak could not be found to within 5%. The residual's response is lost in rounding, or the "
    "attack is too long to optimise"
)
# An output plainly sees a direction that the residual does not, if their responses to it are over
# and under these shares of the terms that they sum.
SEEN, UNSEEN = 1e-5, 1e-13
# A null space shows at every frequency, and so at this one.
ANY_FREQUENCY = 0.83


@dataclass(frozen=True, eq=False)
class Peaks:
    """Shaped (loop, output): the peaks, their relative errors, and their ``Outcome``."""

    value: Array
    error: Array
    outcome: Array

    @classmethod
    def unstable(cls, shape: tuple[int, ...]) -> "Peaks":
        """The results to start from, which stand for every loop that is not worked on."""
        return cls(
            np.full(shape, np.inf), np.zeros(shape), np.full(shape, Outcome.UNSTABLE, np.int8)
        )

    def put(self, where: Any, value: Any, error: Any, outcome: Any) -> None:
        self.value[where], self.error[where], self.outcome[where] = value, error, outcome


def outputs_of(loop: Matrices, rows: Array | list[int]) -> Matrices:
    return loop._replace(Cp=loop.Cp[..., rows, :], Dp=loop.Dp[..., rows, :])


def peaks(loops: Matrices, groups: Array | None, *, sampled: bool, free: bool = False) -> Peaks:
    """Sampled plants are given less work each, and a failure is recorded in place of an error.

    For ``free`` attacks, which keep to the limit only until the peak, each value is a bound.
    """
    find = _free_peaks if free else _finite_peaks
    found = Peaks.unstable(loops.Dp.shape[:2])
    left = np.arange(len(loops.A))
    if free and loops.Cr.shape[1] and (groups is None or not groups.any()):
        left = _regular_first(loops, groups, found)
    jobs = [(left, np.arange(loops.Dp.shape[1]))] if left.size else []
    while jobs:
        plants, rows = jobs.pop()
        part = outputs_of(loops.pick(plants), rows)
        verdicts = gains(part)
        outcome, is_zero = verdicts.outcome, verdicts.value == 0
        found.put(np.ix_(plants, rows), np.where(is_zero, 0, np.inf)[:, None], 0, outcome[:, None])
        # Taking out a shared null space and shared zeros changes no peak.
        given = (outcome == Outcome.BOUNDED) & ~is_zero
        for where, _, _ in verdicts.reduced:
            given[where] = False
        whole = np.flatnonzero(given), part.pick(given), np.ones(given.sum())
        for where, cores, unit in (whole, *verdicts.reduced):
            finite = find(cores, verdicts.frequency[where], groups, sampled)
            value = finite.value * np.sqrt(unit)[:, None]
            found.put(np.ix_(plants[where], rows), value, finite.error, finite.outcome)
        if len(rows) == 1:
            continue
        # One output may be to blame for all, so those that are in doubt are tried without it.
        doubtful = np.outer(~np.isin(outcome, [Outcome.BOUNDED, Outcome.UNSTABLE]), rows >= 0)
        if (blind := outcome == Outcome.UNBOUNDED).any():
            doubtful[blind] = ~_plainly_unbounded(part.pick(blind), verdicts.frequency[blind])
        for chosen in np.unique(doubtful[doubtful.any(axis=1)], axis=0):
            alike = plants[~(doubtful ^ chosen).any(axis=1)]
            jobs += [(alike, some) for some in (rows[:, None] if chosen.all() else [rows[chosen]])]
    if not sampled and (found.outcome == Outcome.FAILED).any():
        raise NumericalError(LOST)
    return found


def _regular_first(loops: Matrices, groups: Array | None, found: Peaks) -> Array:
    """Before the alarm, settle the loops that need no look at their zeros. Returns the rest."""
    find = filter_sums if groups is None else partial(quick_peaks, tolerance=np.inf, free=True)
    if len(loops.A) > 1 and not (find(loops.pick(slice(1)))[1] <= REGULAR).all():
        return np.arange(len(loops.A))
    value, error = find(loops)
    is_regular = ((error <= REGULAR) & (value < np.inf)).all(axis=1)
    gap = np.full(len(value), 2 * MARGIN)
    if groups is None:  # With more residuals than channels, another filter may have a lower sum.
        gap[_watched_rows(loops).sum(axis=1) > loops.B.shape[2]] = 1.0
    found.put(is_regular, value[is_regular] * (1 + MARGIN), gap[is_regular, None], Outcome.BOUNDED)
    return np.flatnonzero(~is_regular)


def continuous_peaks(
    loops: Matrices, groups: Array | None, *, sampled: bool, free: bool = False
) -> Peaks:
    """As :func:`peaks`, for continuous loops.

    The map to a discrete loop keeps energies, but not the value at an instant: it weighs frequency
    by ``2 rate / |rate + s|²``. Passing each output through ``(rate + s) / √(2 rate)`` undoes that.
    """
    A, B, Cp, Dp, _, _ = loops
    rate, direct = prepare(loops).rate[:, None, None], np.abs(Dp).sum(axis=2) > 0
    seen = Cp * ~direct[..., None] / np.sqrt(2 * rate)
    loops = loops._replace(Cp=rate * seen + seen @ A, Dp=seen @ B)
    found = Peaks.unstable(direct.shape)
    jobs = [(np.arange(len(A)), np.arange(direct.shape[1]))]
    while jobs:
        plants, rows = jobs.pop()
        for group in images(outputs_of(loops.pick(plants), rows), limited=False):
            here, mapped = plants[group.rows], group.outcome == Outcome.BOUNDED
            found.outcome[np.ix_(here, rows)] = group.outcome[:, None]
            if mapped.any():
                part = peaks(group.loops.pick(mapped), groups, sampled=sampled, free=free)
                found.put(np.ix_(here[mapped], rows), *vars(part).values())
            if len(rows) > 1 and not mapped.all():
                jobs += [(here[~mapped], row) for row in rows[:, None]]
    # An output that the attack enters directly follows a pulse of any height.
    found.put(direct & (found.outcome != Outcome.UNSTABLE), np.inf, 0.0, Outcome.UNBOUNDED)
    if not sampled and (found.outcome == Outcome.FAILED).any():
        raise NumericalError(LOST)
    return found


def _plainly_unbounded(loops: Matrices, frequency: Array) -> Array:
    """Which outputs plainly respond to the direction that makes each loop's gain infinite."""
    A, B, Cp, Dp, Cr, Dr = scale_stack(loops).decoupled()
    frequency = np.where(np.isnan(frequency), ANY_FREQUENCY, frequency)
    states = np.broadcast_to(np.eye(A.shape[-1]), A.shape)
    X, Gr = respond(Matrices(A, B, states, 0 * B, Cr, Dr), frequency)
    moved = np.linalg.norm(X, axis=(1, 2))[:, None]
    terms = np.linalg.norm(Cp, axis=2) * moved + np.linalg.norm(Dp, axis=2)
    # A weak residual is a residual all the same, so each row is judged by its own terms.
    own = np.linalg.norm(np.abs(Cr) @ np.abs(X) + np.abs(Dr), axis=2, keepdims=True)
    Gr = Gr / np.where(own > 0, own, 1.0)
    hidden = np.linalg.svd(Gr)[2][:, -1, :, None].conj()
    is_hidden = np.linalg.norm(Gr @ hidden, axis=1) <= UNSEEN
    return is_hidden & (np.abs((Cp @ X + Dp) @ hidden)[..., 0] > SEEN * terms)


def _finite_peaks(loops: Matrices, hints: Array, groups: Array | None, sampled: bool) -> Peaks:
    """For loops whose ``Gr`` keeps its rank on the circle. ``hints`` are the gains' frequencies."""
    found = Peaks.unstable(loops.Dp.shape[:2])
    found.error[:] = np.inf
    for_one, for_many = STEP_TOLERANCES if groups is None else TOLERANCES
    tolerance = for_many if sampled else for_one
    if groups is not None and not groups.any() and len(hints):
        found.value[:], found.error[:] = quick_peaks(loops, tolerance)
    for index in np.flatnonzero(~(found.error <= tolerance).all(axis=1)):
        loop, hint = loops.pick(int(index)), float(np.nan_to_num(hints[index]))
        watched = _watched_rows(loop)
        loop = loop._replace(Cr=loop.Cr[watched], Dr=loop.Dr[watched])
        try:
            if groups is None:
                results = step_peaks(loop, tolerance, SAMPLE_EFFORT if sampled else 1.0)
            elif groups.any():
                in_use = np.unique(groups[watched], return_inverse=True)[1]
                results = each_peaks(loop, in_use, hint, tolerance)
            else:
                results = total_peaks(loop, hint, tolerance)
            found.value[index], found.error[index] = results
        except (NumericalError, np.linalg.LinAlgError):
            if not sampled:
                raise
            found.error[index] = np.inf
    found.outcome[:] = Outcome.BOUNDED
    found.put(~(found.error <= WORST_ERROR), np.inf, 0.0, Outcome.FAILED)
    return found


def _watched_rows(loops: Matrices) -> Array:
    return np.asarray(loops.Cr.any(axis=-1) | loops.Dr.any(axis=-1))


def _free_peaks(loops: Matrices, hints: Array, groups: Array | None, sampled: bool) -> Peaks:
    """As :func:`_finite_peaks`, before the alarm. ``error`` is how far too high each may be."""
    found = Peaks.unstable(loops.Dp.shape[:2])
    if not len(hints):
        return found
    value, error = quick_peaks(loops, TOLERANCES[0], free=True)
    found.put(..., value * (1 + error), 2 * error, Outcome.BOUNDED)
    found.outcome[value == np.inf] = Outcome.UNBOUNDED
    found.put(~(error <= FREE_ERROR), np.inf, 0.0, Outcome.FAILED)
    if groups is not None and not groups.any():
        return found
    # A square loop has only one filter from the residual to the output. Where the peak before the
    # alarm is finite that filter is causal, so the attack gains nothing by not ending.
    is_finite = found.outcome == Outcome.BOUNDED
    is_square = _watched_rows(loops).sum(axis=1) == loops.B.shape[2]
    if groups is None:
        found.put(is_finite, np.inf, 0.0, Outcome.FAILED)
    else:  # The groups' energies sum to no more than their number.
        count = groups.max() + 1
        found.value[is_finite] *= np.sqrt(count)
        found.error[is_finite] += 1 - 1 / np.sqrt(count)
    plants = is_square & is_finite.any(axis=1)
    ended = _finite_peaks(loops.pick(plants), hints[plants], groups, sampled)
    value, error, outcome = (part[is_finite[plants]] for part in vars(ended).values())
    found.put(is_finite & plants[:, None], value * (1 + error), 2 * error, outcome)
    return found
