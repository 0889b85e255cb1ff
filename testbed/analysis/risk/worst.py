"""A search of the parameters' whole range for the worst plant.

Samples never hit the one plant whose impact is infinite, and seldom a small unstable corner. So the
search tries the corners, follows poles and zeros toward the unit circle, and climbs the impact from
the most promising plants. What it reports is a real plant, but a worse one may exist.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.problem import Problem, solve
from testbed.analysis.risk.margins import Margins
from testbed.analysis.risk.ranges import (
    ARRIVED,
    JUST_INSIDE,
    NOISE,
    Height,
    Ranges,
    climb,
    each_row,
)
from testbed.analysis.running.runner import Runner, chunk_size
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.scenario import Scenario
from testbed.progress import Progress
from testbed.threads import one_thread

#: For each row of parameter values: the harm, which is infinite on an unstable plant, and its
#: ``Outcome``.
Measure = Callable[[Array], tuple[Array, Array]]

# Where no more than this many possible plants were not drawn, all of them are tried.
FEW_PLANTS = 150
# The samples whose poles and zeros are looked at, and those searched for a narrow peak.
SURVEYED, SCANNED = 10, 600
# The most rounds of one climb, and the most probes that its rounds may cost together.
ROUNDS, PROBES = 8, 90
# Resonances are followed where they ring as one with a damping ratio of 0.2 does, or more.
RINGS = math.log(2 / 0.2)
# Points along each range. A resonance that varies by a fifth is then stepped by 2.5%, which feels
# another one with a damping ratio of 0.01.
ACROSS = 17
# The most hills on those lines that are climbed, and how often this is repeated from the highest.
HILLS, SWEEPS = 2, 2
# A root this many times nearer to the circle than usual may make a peak between the samples.
MUCH_NEARER = 5.0
# A sample this many times above the mean of its nearest neighbours may be on the flank of a peak.
SPIKE = 1.3
# An impact that grows this much over the last three decades before some point has no limit there.
DIVERGING = 10.0


@dataclass(frozen=True, eq=False)
class Worst:
    """The worst plant that was found, and how many plants could not be judged on the way.

    It ``is_proven`` the worst if every plant was tried. It is not ``is_reached`` if the impact only
    grows without limit toward ``point``, and cannot be computed there.
    """

    impact: float
    point: Array
    outcome: Outcome
    is_proven: bool = False
    is_reached: bool = True
    skipped: int = 0


class _Infinite(Exception):
    """Ends the search, as nothing can be worse."""


def worst_plant(scenario: Scenario, values: Array, records: Array, runner: Runner) -> Worst:
    """Search on from the samples ``values``, whose impacts are in ``records``."""

    def impact(points: Array) -> tuple[Array, Array]:
        found = solve(Problem.of(scenario, points, terminal=runner.terminal, energy=runner.energy))
        return found.impact, found.outcome

    sampled = records["impact"], records["outcome"]
    return worst_by(impact, scenario, values, sampled, runner.progress)


def worst_by(
    measure: Measure,
    scenario: Scenario,
    values: Array,
    sampled: tuple[Array, Array],
    progress: Progress,
) -> Worst:
    """The worst plant by any measure of harm. ``sampled`` is what it gave for ``values``."""
    search = _Search(measure, scenario, progress)
    try:
        with one_thread, np.errstate(all="ignore"):
            search.run(values, *sampled)
    except _Infinite:
        pass
    return replace(search.worst, skipped=search.skipped)


class _Search:
    def __init__(self, measure: Measure, scenario: Scenario, progress: Progress) -> None:
        self.measure, self.scenario, self.progress = measure, scenario, progress
        self.ranges = Ranges(scenario.parameters)
        self.worst = Worst(-math.inf, scenario.point(), Outcome.FAILED)
        self.known: dict[bytes, float] = {}
        self.skipped = 0
        self.rounds = max(3, min(ROUNDS, PROBES // max(1, len(scenario.parameters))))

    def run(self, values: Array, harms: Array, outcomes: Array) -> None:
        self._keep(values, harms, outcomes)
        heights = np.log(harms)
        kept = np.append(np.arange(min(SCANNED, len(values))), heights.argmax())
        every = self.ranges.every_point(len(values) + FEW_PLANTS)
        rows = kept if every is None else np.unique(values, axis=0, return_index=True)[1]
        self.known = {values[row].tobytes(): heights[row] for row in rows}
        if every is not None and len(every) - len(self.known) <= FEW_PLANTS:
            self.worst = replace(self.worst, is_proven=not np.isnan(self.height(every)).any())
            return
        values, heights = values[kept[:-1]], heights[kept[:-1]]
        corners = self.ranges.corners(self._slope(values, heights))
        undefined = np.isnan(self.height(np.vstack([corners, self._nominal()]))[:-1])
        corners[undefined] = self.ranges.inside(corners[undefined], JUST_INSIDE)
        corners = corners[~np.isnan(self.height(corners))]
        highest = np.argsort(-heights, kind="stable")[:3]
        self._follow_roots(np.vstack([values[:SURVEYED], values[highest]]), corners)
        for start in (self.worst.point, *self._spike(values, heights)):
            climb(self.height, self.ranges, start, self.rounds)
        self._check_open_end()

    def _nominal(self) -> Array:
        return self.ranges.nearest(self.scenario.point()[None])

    def height(self, points: Array) -> Array:
        """The logarithm of the impact, or NaN where it could not be computed."""
        new = {key: point for point in points if (key := point.tobytes()) not in self.known}
        rows, size = np.array(list(new.values())), chunk_size(self.scenario, len(new))
        for start in range(0, len(rows), size):
            chunk = rows[start : start + size]
            failure = np.array([math.inf, Outcome.FAILED])
            measured = each_row(self._measured, chunk)
            found = np.array([failure if r is None else r for r in measured])
            failed = found[:, 1] == Outcome.FAILED
            heights = np.where(failed, math.nan, np.log(found[:, 0]))
            self.known.update(zip(map(np.ndarray.tobytes, chunk), heights, strict=True))
            self.skipped += int(failed.sum())
            self.progress("searching for the worst plant", len(self.known), None)
            self._keep(chunk, np.where(failed, -math.inf, found[:, 0]), found[:, 1])
        return np.array([self.known[point.tobytes()] for point in points])

    def _measured(self, points: Array) -> Array:
        return np.column_stack(self.measure(points))

    def _keep(self, points: Array, found: Array, outcomes: Array) -> None:
        """Note the worst of these plants. Of infinite ones, a sure verdict goes first."""
        index = int(np.where(found == found.max(), outcomes, len(Outcome)).argmin())
        if found[index] > self.worst.impact * (1 + NOISE):
            self.worst = Worst(float(found[index]), points[index], Outcome(int(outcomes[index])))
        if self.worst.impact == math.inf:
            raise _Infinite

    def _slope(self, values: Array, heights: Array) -> Array:
        """The direction in which the samples' heights rise, by least squares."""
        finite = np.isfinite(heights)
        shares = (values[finite] - self.ranges.low) / self.ranges.width
        return np.linalg.lstsq(np.insert(shares, 0, 1, axis=1), heights[finite])[0][1:]

    def _spike(self, values: Array, heights: Array) -> list[Array]:
        """More starts for a climb: a sample far above its neighbours, and the highest one."""
        count = 2 * values.shape[1] + 2
        if len(values) <= count or np.ptp(heights) < math.log(SPIKE):
            return []
        shares = (values - self.ranges.low) / self.ranges.width
        distances = (shares**2).sum(axis=1) - 2 * shares @ shares.T
        np.fill_diagonal(distances, math.inf)
        around = heights[np.argpartition(distances, count, axis=1)[:, :count]]
        is_top = (heights >= around.max(axis=1)) & (heights < heights.max())
        above = np.nan_to_num(np.where(is_top, heights - around.mean(axis=1), 0.0))
        spikes = [values[above.argmax()]] if above.max() > math.log(SPIKE) else []
        highest = values[heights.argmax()]
        is_apart = np.abs((highest - self.worst.point) / self.ranges.width).max() > 0.5
        return [*spikes, highest] if is_apart else spikes

    def _follow_roots(self, samples: Array, corners: Array) -> None:
        """Try the plants whose poles or zeros come nearest to the circle, or cross it."""
        try:
            margins = Margins(self.scenario, samples[:2])
        except np.linalg.LinAlgError:
            return
        points = np.vstack([corners, samples])
        self._follow(margins.instability, points)
        if self.ranges.continuous.sum() > 1:
            self._follow_resonances(margins, points)
        if not self.scenario.channels or not self.scenario.residual_names:
            return
        crossings = margins.crossings(points, self.ranges)
        flanks = [self.height(self.ranges.nearest(c.at(1e-5, 1e-2))) for c in crossings]
        # Of several infinite peaks, the widest is the one to report.
        for index in np.argsort([-near for near, _ in flanks]):
            on, (near, far) = self.ranges.nearest(crossings[index].at(0.0)), flanks[index]
            if math.isnan(self.height(on)[0]) and near - far > math.log(DIVERGING):
                self._diverges(on[0])
            climb(self.height, self.ranges, on[0], self.rounds, step=1e-6)
        self._follow(margins.blindness, points)

    def _follow(self, nearness: Height, points: Array) -> None:
        """Go to where the roots are nearest the circle. If much nearer, climb the impact there."""
        heights = np.nan_to_num(nearness(points), nan=-math.inf, posinf=math.inf)
        top = points[heights.argmax()]
        if not np.ptp(heights) < ARRIVED:
            top = climb(nearness, self.ranges, top, self.rounds)
        if not nearness(top[None])[0] < np.median(heights) + math.log(MUCH_NEARER):
            climb(self.height, self.ranges, top, self.rounds, step=1e-5)

    def _follow_resonances(self, margins: Margins, points: Array) -> None:
        """Resonances that meet make a narrow ridge, on which the loop may lose its damping."""
        if not (heights := np.nan_to_num(margins.ringing(points), posinf=math.inf)).max() > RINGS:
            return
        top = points[heights.argmax()]
        for height in (margins.ringing, margins.undamping, margins.instability):
            top = self._across(height, climb(height, self.ranges, top, self.rounds))
        self.height(top[None])

    def _across(self, nearness: Height, top: Array) -> Array:
        """Climb the other hills along each parameter, and give the highest top."""
        for _ in range(SWEEPS):
            level = nearness(top[None])[0]
            if not math.isfinite(level):
                break
            lines = self.ranges.lines(top, ACROSS)
            heights = nearness(lines.reshape(-1, len(top))).reshape(len(lines), ACROSS)
            heights = np.nan_to_num(heights, nan=-math.inf, posinf=math.inf)
            beside = np.pad(heights, ((0, 0), (1, 1)), constant_values=-math.inf)
            is_hill = heights > np.maximum(beside[:, :-2], beside[:, 2:])
            is_apart = np.abs((lines - top) / self.ranges.width).max(axis=2) > 1 / ACROSS
            is_hill = (is_hill & is_apart) | (heights == math.inf)
            starts = lines[is_hill][np.argsort(-heights[is_hill], kind="stable")[:HILLS]]
            tops = np.array([top, *(climb(nearness, self.ranges, s, self.rounds) for s in starts)])
            top = tops[np.nanargmax(nearness(tops))]
            if nearness(top[None])[0] < level + ARRIVED:
                break
        return top

    def _check_open_end(self) -> None:
        """The impact may grow without limit toward an end of a range that has no model itself."""
        point, ranges = self.worst.point, self.ranges
        room = np.minimum(point - ranges.low, ranges.high - point) / ranges.width
        near = ranges.continuous & (room > 0) & (room < 2 * JUST_INSIDE)
        if near.any():
            farther = np.where(near, ranges.inside(point, 1e3 * JUST_INSIDE), point)
            if math.log(self.worst.impact / DIVERGING) > self.height(farther[None])[0]:
                ends = np.where(point - ranges.low < ranges.high - point, ranges.low, ranges.high)
                self._diverges(np.where(near, ends, point))

    def _diverges(self, point: Array) -> None:
        self.worst = Worst(math.inf, point, Outcome.UNBOUNDED, is_reached=False)
        raise _Infinite
