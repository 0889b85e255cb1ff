"""The most harm of a problem's loops: all of them with their outcomes, or one with its witness."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.analysis.problem.limits import Limits
from testbed.analysis.problem.problem import Problem
from testbed.errors import NumericalError, UnstableLoopError
from testbed.linear.arrays import Array
from testbed.linear.bilinear import MappedGroup, rounding_before_map
from testbed.linear.solvers.batch import Gains, Outcome, gains
from testbed.linear.solvers.free import freed
from testbed.linear.solvers.peak import Peak, find_peak
from testbed.linear.solvers.weighing import Limited
from testbed.linear.solvers.witness import OFFSETS, Refuted, are_doubted, borne_out
from testbed.linear.steady import Group
from testbed.linear.system import Matrices
from testbed.linear.view import View
from testbed.linear.zeros.pencil import mixing
from testbed.threads import one_thread

# A zero and a verdict whose frequencies differ by less than this belong together.
SAME_FREQUENCY = 1e-6
# A continuous loop of a stack is solved again on its own if rounding may cost it more than this.
DOUBTFUL_ERROR = 1e-4


@dataclass(frozen=True, eq=False)
class Solution:
    """One loop's gain, with all that an explanation, a certificate or an attack is made from.

    Attributes
    ----------
    weights, bracket
        The best weight of each limit, and under several limits the sinusoids that show it.
    peak
        The gain of ``loop``. It is None if the gain is infinite from the highest frequencies
        alone, or if the search failed on a split zero.
    split
        The frequency of a zero that sampling has split, if that leaves the gain undecided.
    """

    view: View
    limits: Limits
    weights: Array
    bracket: Limited | None = None
    peak: Peak | None = None
    split: float | None = None

    @cached_property
    def loop(self) -> Matrices:
        """The view's discrete loop, with all the limits weighted into its one residual."""
        stack = self.view.loop.pick(None)
        return self.limits.weighted(stack, self.weights[None], self.view.attack).pick(0)

    @cached_property
    def given(self) -> Matrices:
        """The same, in the user's own states, channels and time."""
        stack = self.view.given.pick(None)
        return self.limits.weighted(stack, self.weights[None], self.view.given_attack).pick(0)

    @property
    def gain(self) -> float:
        """Infinite where it is unbounded or undecided."""
        return math.inf if self.peak is None or self.split is not None else self.peak.value

    @property
    def impact(self) -> float:
        return self.gain * self.limits.threshold


def solve_view(view: View, limits: Limits) -> Solution:
    """The solution of one discrete loop, such as a continuous one under a held attack.

    If the user's matrices refute its gain, the loop is solved again in rotated states. That is not
    done first, as a rotation blurs the exact zeros on which an infinite gain rests.
    """
    try:
        return _solve_as_it_is(view, limits)
    except Refuted:
        with suppress(NumericalError, UnstableLoopError, np.linalg.LinAlgError):
            if 0 < (found := _solve_as_it_is(view.rotated(), limits)).gain < math.inf:
                return found
        raise


def _solve_as_it_is(view: View, limits: Limits) -> Solution:
    found = Solution(view, limits, np.full(limits.count, 1 / limits.count))
    if view.unseen:
        return found
    gap, is_finite = 0.0, False
    if limits.count > 1:
        bracket = limits.weigh(view.loop.pick(None), view.attack)
        if bracket.outcome[0] == Outcome.UNSTABLE:
            raise UnstableLoopError
        if bracket.outcome[0] == Outcome.FAILED:
            raise _too_far_apart(limits)
        found = replace(found, weights=bracket.weights[0], bracket=bracket)
        if is_finite := 0 < bracket.value[0] < math.inf:
            gap = float(abs(bracket.value[0] / bracket.lower[0] - 1))
    peak = find_peak(found.loop)
    if is_finite and peak.value == math.inf:
        raise _too_far_apart(limits)
    if 0 < peak.value < math.inf and not (limits.free and peak.structure.escape):
        peak = borne_out(peak, view, found.given)
    peak = freed(peak) if limits.free else peak
    return replace(found, peak=replace(peak, error=peak.error + gap))


def _too_far_apart(limits: Limits) -> NumericalError:
    remedy = "" if limits.energy is None else " Lower the energy."
    return NumericalError(f"the limits are too far apart to weigh in double precision.{remedy}")


class _Arrays(NamedTuple):
    impact: Array
    frequency: Array
    outcome: Array
    weights: Array

    def withhold(self, rows: Array | int, frequency: Array | float, outcome: Outcome) -> None:
        self.impact[rows], self.frequency[rows], self.outcome[rows] = math.inf, frequency, outcome


@dataclass(frozen=True, eq=False)
class Solutions:
    """The solutions of a problem. The arrays, or one solution, are worked out when first read."""

    problem: Problem

    @property
    def impact(self) -> Array:
        """Each loop's impact, which is infinite for every outcome but ``BOUNDED``."""
        return self._arrays.impact

    @property
    def frequency(self) -> Array:
        """The frequency that shows each impact, in the user's terms, or NaN."""
        return self._arrays.frequency

    @property
    def outcome(self) -> Array:
        """Each loop's ``Outcome``. A loop that has no gain is recorded here, and raises nothing."""
        return self._arrays.outcome

    @property
    def weights(self) -> Array:
        """The best weights of the limits, shaped (loop, limit)."""
        return self._arrays.weights

    def one(self, row: int = 0) -> Solution:
        """One loop's solution. Where it has none, this raises in the scenario's terms."""
        problem = self.problem
        if len(problem.values) > 1:
            rows = slice(row, row + 1)
            problem = replace(problem, values=problem.values[rows], given=problem.given.pick(rows))
        view, limits, split = problem.view, problem.limits, float(problem.splits[0])
        with problem.working():
            try:
                found = solve_view(view, limits)
            except NumericalError:
                if math.isnan(split):
                    raise
                return Solution(view, limits, np.full(limits.count, 1 / limits.count), split=split)
        if found.peak is None:
            return found
        outcome = Outcome.BOUNDED if found.gain < math.inf else Outcome.UNBOUNDED
        frequency = math.nan if found.peak.frequency is None else found.peak.frequency
        is_undecided = _rests_on_split(found.gain, frequency, outcome, split)
        return replace(found, split=split) if is_undecided else found

    @cached_property
    def _arrays(self) -> _Arrays:
        problem, count, limits = self.problem, len(self.problem.values), self.problem.limits.count
        found = _Arrays(
            impact=np.full(count, math.inf),
            frequency=np.full(count, math.nan),
            outcome=np.full(count, Outcome.UNSTABLE, np.int8),
            weights=np.full((count, limits), 1 / limits),
        )
        with one_thread, np.errstate(all="ignore"):
            for group in problem.groups():
                for row in _fill(found, group, problem):
                    self._solve_alone(found, row)
            splits = problem.splits
        undecided = _rests_on_split(found.impact, found.frequency, found.outcome, splits)
        found.withhold(undecided, splits[undecided], Outcome.UNDECIDED)
        return found

    def _solve_alone(self, arrays: _Arrays, row: int) -> None:
        """Replace a finite impact that is in doubt by the loop's own, or else withhold it."""
        arrays.withhold(row, math.nan, Outcome.FAILED)
        with suppress(NumericalError, UnstableLoopError):
            if (found := self.one(row)).peak is not None and found.gain < math.inf:
                arrays.impact[row], arrays.weights[row] = found.impact, found.weights
                arrays.outcome[row] = Outcome.BOUNDED
                if found.peak.frequency is not None:
                    arrays.frequency[row] = found.view.frequency(found.peak.frequency)


def solve(problem: Problem) -> Solutions:
    """The most harm that a stealthy attack does to each loop of a problem.

    Examples
    --------
    >>> import testbed
    >>> found = solve(Problem.at(testbed.load("paper")))
    >>> found.impact.round(3), round(found.one().impact, 3)
    (array([208.864]), 208.864)
    """
    return Solutions(problem)


def _fill(arrays: _Arrays, group: Group, problem: Problem) -> list[int]:
    """Solve a group into its rows of the arrays. Returns the rows whose impacts are in doubt."""
    impact, frequency, outcome, weights = arrays
    limits, outcome[group.rows] = problem.limits, group.outcome
    # A verdict that the group already has comes from the highest frequency.
    has_no_verdict = np.isin(group.outcome, [Outcome.FAILED, Outcome.UNSTABLE])
    angles, left = np.where(has_no_verdict, math.nan, math.pi), group.outcome == Outcome.BOUNDED
    ranks = np.full(len(angles), group.loops.B.shape[2])
    if left.any():
        rows, loops = group.rows[left], group.loops if left.all() else group.loops.pick(left)
        found: Gains
        if limits.count > 1:
            attack = group.attack and (group.attack[0][left], group.attack[1][left])
            found = limits.weigh(loops, attack)
            impact[rows], weights[rows] = found.value, found.weights
        else:
            found = gains(loops, free=limits.free)
            impact[rows] = found.value * limits.threshold
        outcome[rows], angles[left] = found.outcome, found.frequency
        for places, cores, _ in found.reduced:
            ranks[np.flatnonzero(left)[places]] = cores.B.shape[2]
    frequency[group.rows] = group.frequencies(angles)
    finite = (impact[group.rows] > 0) & (impact[group.rows] < math.inf)
    in_doubt = _not_borne_out(arrays, group, problem, np.where(finite, angles, math.nan), ranks)
    if isinstance(group, MappedGroup):
        weighted = limits.weighted(group.steady, weights[group.rows], group.steady_attack)
        errors = rounding_before_map(weighted.pick(finite), np.nan_to_num(angles[finite]))
        in_doubt[finite] |= ~(errors <= DOUBTFUL_ERROR)
    return list(group.rows[in_doubt])


def _not_borne_out(
    arrays: _Arrays, group: Group, problem: Problem, angles: Array, ranks: Array
) -> Array:
    """Test each impact of a group on the user's matrices, at its angle if it has one."""
    in_doubt, limits = np.zeros(len(angles), bool), problem.limits
    points = group.points(angles)
    beside = group.points(angles + np.copysign(OFFSETS[0], math.pi / 2 - angles))
    for rank in np.unique(ranks[~np.isnan(angles)]).tolist():
        these = (ranks == rank) & ~np.isnan(angles)
        rows = group.rows[these]
        given = problem.given if len(rows) == len(problem.values) else problem.given.pick(rows)
        given = limits.weighted(given, arrays.weights[rows])
        if rank < (channels := given.B.shape[2]):  # Any so many mixtures do what all channels do.
            given = given.through(mixing(channels, rank))
        expected = arrays.impact[rows] / limits.threshold
        in_doubt[these] = are_doubted(given, expected, points[these], beside[these])
    return in_doubt


def _rests_on_split(
    gain: Array | float, frequency: Array | float, outcome: Array | Outcome, split: Array | float
) -> Array:
    """Whether a result depends on a zero that sampling has split at the frequency ``split``.

    Any finite gain does, as a higher peak may hide there. An infinite one does if it comes from
    that same zero.
    """
    is_finite = (outcome == Outcome.BOUNDED) & (gain > 0)
    is_there = (outcome == Outcome.UNBOUNDED) & (np.abs(frequency - split) < SAME_FREQUENCY)
    return np.asarray(~np.isnan(split) & (is_finite | is_there | (outcome == Outcome.FAILED)))
