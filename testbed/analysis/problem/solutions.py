"""The most harm of a problem's loops: all of them with their outcomes, or one with its witness."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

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
from testbed.linear.solvers.witness import borne_out
from testbed.linear.steady import Group
from testbed.linear.system import Matrices
from testbed.linear.view import BilinearMap, View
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
        return self.limits.weighted(self.view.given.pick(None), self.weights[None]).pick(0)

    @property
    def gain(self) -> float:
        """Infinite where it is unbounded or undecided."""
        return math.inf if self.peak is None or self.split is not None else self.peak.value

    @property
    def impact(self) -> float:
        return self.gain * self.limits.threshold


def solve_view(view: View, limits: Limits) -> Solution:
    """The solution of one discrete loop, such as a continuous one under a held attack."""
    found = Solution(view, limits, np.full(limits.count, 1 / limits.count))
    if view.unseen:
        return found
    gap = 0.0
    if limits.count > 1:
        bracket = limits.weigh(view.loop.pick(None), view.attack)
        if bracket.outcome[0] == Outcome.UNSTABLE:
            raise UnstableLoopError
        if bracket.outcome[0] == Outcome.FAILED:
            remedy = "" if limits.energy is None else " Lower the energy."
            raise NumericalError(
                f"the limits are too far apart to weigh in double precision.{remedy}"
            )
        found = replace(found, weights=bracket.weights[0], bracket=bracket)
        if 0 < bracket.value[0] < math.inf:
            gap = float(abs(bracket.value[0] / bracket.lower[0] - 1))
    peak = find_peak(found.loop)
    peak = freed(peak) if limits.free else peak
    if isinstance(view, BilinearMap) and 0 < peak.value < math.inf and peak.frequency is not None:
        peak = borne_out(peak, view, found.given)
    return replace(found, peak=replace(peak, error=peak.error + gap))


@dataclass(frozen=True, eq=False)
class Solutions:
    """The solutions of a problem. The arrays, or one solution, are worked out when first read."""

    problem: Problem

    @property
    def impact(self) -> Array:
        """Each loop's impact, which is infinite for every outcome but ``BOUNDED``."""
        return self._batch.impact

    @property
    def frequency(self) -> Array:
        """The frequency that shows each impact, in the user's terms, or NaN."""
        return self._batch.frequency

    @property
    def outcome(self) -> Array:
        """Each loop's ``Outcome``. A loop that has no gain is recorded here, and raises nothing."""
        return self._batch.outcome

    @property
    def weights(self) -> Array:
        """The best weights of the limits, shaped (loop, limit)."""
        return self._batch.weights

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
    def _batch(self) -> "_Batch":
        problem = self.problem
        batch = _Batch(len(problem.values), problem.limits)
        with one_thread, np.errstate(all="ignore"):
            for group in problem.groups():
                batch.add(group)
            for row in batch.doubtful:
                try:
                    self.one(row)
                except NumericalError:
                    batch.withhold(np.array([row]), math.nan, Outcome.FAILED)
            splits = problem.splits
        undecided = _rests_on_split(batch.impact, batch.frequency, batch.outcome, splits)
        batch.withhold(undecided, splits[undecided], Outcome.UNDECIDED)
        return batch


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


class _Batch:
    """The arrays of ``Solutions``, filled in a group at a time."""

    def __init__(self, count: int, limits: Limits) -> None:
        self.limits = limits
        self.doubtful: list[int] = []
        self.impact, self.frequency = np.full(count, math.inf), np.full(count, math.nan)
        self.outcome = np.full(count, Outcome.UNSTABLE, np.int8)
        self.weights = np.full((count, limits.count), 1 / limits.count)

    def add(self, group: Group) -> None:
        limits, rows = self.limits, group.rows
        self.outcome[rows] = group.outcome
        # A verdict that the group already has comes from the highest frequency.
        angles = np.where(
            np.isin(group.outcome, [Outcome.FAILED, Outcome.UNSTABLE]), math.nan, math.pi
        )
        left = group.outcome == Outcome.BOUNDED
        if left.any():
            loops = group.loops if left.all() else group.loops.pick(left)
            found: Gains
            if limits.count > 1:
                attack = group.attack and (group.attack[0][left], group.attack[1][left])
                found = bracket = limits.weigh(loops, attack)
                self.impact[rows[left]], self.weights[rows[left]] = bracket.value, bracket.weights
            else:
                found = gains(loops, free=limits.free)
                self.impact[rows[left]] = found.value * limits.threshold
            self.outcome[rows[left]], angles[left] = found.outcome, found.frequency
        self.frequency[rows] = group.frequencies(angles)
        if isinstance(group, MappedGroup):
            weighted = limits.weighted(group.steady, self.weights[rows], group.steady_attack)
            is_finite = (self.impact[rows] > 0) & (self.impact[rows] < math.inf)
            errors = rounding_before_map(weighted.pick(is_finite), np.nan_to_num(angles[is_finite]))
            self.doubtful += rows[is_finite][~(errors <= DOUBTFUL_ERROR)].tolist()

    def withhold(self, rows: Array, frequency: Array | float, outcome: Outcome) -> None:
        self.impact[rows], self.frequency[rows], self.outcome[rows] = math.inf, frequency, outcome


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
