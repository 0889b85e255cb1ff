"""Each output's peak for a stack of loops whose residual is limited to 1.

A peak is finite exactly when the gain to that output alone is, so the gain's verdicts are used.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from testbed.analysis.reach.doubling import quick_peaks
from testbed.analysis.reach.integral import each_peaks, total_peaks
from testbed.analysis.reach.periodic import step_peaks
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.bilinear import images, prepare
from testbed.linear.response import respond
from testbed.linear.scaling import scale_stack
from testbed.linear.solvers.batch import Outcome, gains
from testbed.linear.system import Matrices

#: What is limited: the residual's whole energy, each residual's own, or its length at every step.
Limit = Literal["total", "each", "step"]
# The relative error that each method aims for: on one plant, and on each of many.
TOLERANCES = {"total": (1e-7, 1e-5), "each": (1e-7, 1e-5), "step": (1e-4, 1e-3)}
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


def peaks(loops: Matrices, limit: Limit, *, sampled: bool) -> Peaks:
    """Sampled plants are given less work each, and a failure is recorded in place of an error."""
    found = Peaks.unstable(loops.Dp.shape[:2])
    jobs = [(np.arange(len(loops.A)), np.arange(loops.Dp.shape[1]))]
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
            finite = _finite_peaks(cores, verdicts.frequency[where], limit, sampled)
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


def continuous_peaks(loops: Matrices, limit: Limit, *, sampled: bool) -> Peaks:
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
                part = peaks(group.loops.pick(mapped), limit, sampled=sampled)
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


def _finite_peaks(loops: Matrices, hints: Array, limit: Limit, sampled: bool) -> Peaks:
    """For loops whose ``Gr`` keeps its rank on the circle. ``hints`` are the gains' frequencies."""
    found = Peaks.unstable(loops.Dp.shape[:2])
    found.error[:] = np.inf
    if limit == "total" and len(hints):
        found.value[:], found.error[:] = quick_peaks(loops, TOLERANCES["total"][sampled])
    for index in np.flatnonzero(~(found.error <= TOLERANCES["total"][sampled]).all(axis=1)):
        loop, hint = loops.pick(int(index)), float(np.nan_to_num(hints[index]))
        watched = np.hstack([loop.Cr, loop.Dr]).any(axis=1)
        loop = loop._replace(Cr=loop.Cr[watched], Dr=loop.Dr[watched])
        tolerance = TOLERANCES[limit][sampled]
        try:
            if limit == "step":
                results = step_peaks(loop, tolerance, SAMPLE_EFFORT**sampled)
            else:
                results = (total_peaks if limit == "total" else each_peaks)(loop, hint, tolerance)
            found.value[index], found.error[index] = results
        except (NumericalError, np.linalg.LinAlgError):
            if not sampled:
                raise
            found.error[index] = np.inf
    found.outcome[:] = Outcome.BOUNDED
    found.put(~(found.error <= WORST_ERROR), np.inf, 0.0, Outcome.FAILED)
    return found
