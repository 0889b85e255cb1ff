"""The values that the parameters can take, and an uphill search among them."""

import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np

from testbed.linear.arrays import Array
from testbed.model.parameters import Discrete, Distribution, Empirical, leaders

#: Gives the logarithm of what is to be maximised, for each row of values. NaN means unknown.
Height = Callable[[Array], Array]

# Up to this many corners are all tried. Past it, a few are picked.
MOST_CORNERS = 32
PICKED_CORNERS = 8
#: A point this share of the range away from an end stands in for an end that has no model.
JUST_INSIDE = 1e-7
# The first step of a climb, as a share of each range.
FIRST_STEP = 1e-3
# A climb has arrived when it gains less than this, and its probes differ from it by under FLAT.
ARRIVED, FLAT = 1e-6, 0.02
#: A relative rise under this may be rounding.
NOISE = 1e-9
# Beside a point where the impact is infinite, it grows as 1/distance to the power 1, 2 or 4. One of
# these powers of its inverse is then a parabola, whose lowest point is that point.
POWERS = (2.0, 1.0, 0.5)
# Up to this many parameters are moved with their coupling allowed for. Each pair costs a probe.
MOST_COUPLED = 4
# From a list of values, a climb tries those that are nearest, second nearest, and so on.
NEAREST = np.array([1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 24, 32, 64])


class Ranges:
    """An interval for each continuous parameter, and the rows that can be drawn for the others."""

    def __init__(self, parameters: Mapping[str, Distribution]) -> None:
        laws, groups = list(parameters.values()), np.array(leaders(parameters))
        self.low, self.high = np.zeros((2, len(laws)))
        #: For each listed parameter, or group drawn together: its columns, and its rows.
        self.lists: list[tuple[Array, Array]] = []
        self.continuous = np.zeros(len(laws), bool)
        for leader in np.unique(groups):
            columns, law = np.flatnonzero(groups == leader), laws[leader]
            if isinstance(law, Discrete | Empirical):
                rows = np.unique(np.column_stack([_listed(laws[i]) for i in columns]), axis=0)
                self.lists.append((columns, rows))
                self.low[columns], self.high[columns] = rows.min(axis=0), rows.max(axis=0)
            else:
                self.low[leader], self.high[leader] = law.ends
                self.continuous[leader] = self.low[leader] < self.high[leader]
        self.width = np.where(self.low < self.high, self.high - self.low, 1.0)

    def every_point(self, most: int) -> Array | None:
        """All the plants that can be drawn, if there are no more than ``most``."""
        if self.continuous.any() or math.prod(len(rows) for _, rows in self.lists) > most:
            return None
        points = self.low[None]
        for columns, rows in self.lists:
            points = np.repeat(points, len(rows), axis=0)
            points[:, columns] = np.tile(rows, (len(points) // len(rows), 1))
        return points

    def nearest(self, points: Array) -> Array:
        """The closest points that can be drawn."""
        points = np.clip(points, self.low, self.high)
        for (columns, rows), point in itertools.product(self.lists, points):
            point[columns] = rows[self._distances(point, columns, rows).argmin()]
        return points

    def corners(self, slope: Array) -> Array:
        """All the corners. Of very many: the one that ``slope`` points to, and some others."""
        varying = np.flatnonzero(self.low < self.high)
        if 2 ** len(varying) <= MOST_CORNERS:
            upper = np.array(list(itertools.product([False, True], repeat=len(varying))))
        else:
            upper = np.random.default_rng(0).random((PICKED_CORNERS, len(varying))) < 0.5
            upper[0], upper[1], upper[2], upper[3] = slope[varying] > 0, slope[varying] < 0, 0, 1
        points = np.tile(self.low, (len(upper), 1))
        points[:, varying] = np.where(upper, self.high[varying], self.low[varying])
        return self.nearest(points)

    def inside(self, points: Array, share: float) -> Array:
        """The points, kept this share of each interval away from its ends."""
        margin = share * self.width * self.continuous
        return np.clip(points, self.low + margin, self.high - margin)

    def neighbours(self, point: Array) -> list[Array]:
        """Points that differ from this one in one list's value."""
        found = []
        for columns, rows in self.lists:
            order = np.argsort(self._distances(point, columns, rows), kind="stable")
            for row in rows[order[NEAREST[len(rows) > NEAREST]]]:
                found.append(point.copy())
                found[-1][columns] = row
        return found

    def lines(self, point: Array, count: int) -> Array:
        """Points across each interval, through this one. Shaped (interval, count, parameter)."""
        moved = np.eye(len(point), dtype=bool)[self.continuous, None]
        return np.where(moved, np.linspace(self.low, self.high, count), point)

    def _distances(self, point: Array, columns: Array, rows: Array) -> Array:
        return (((rows - point[columns]) / self.width[columns]) ** 2).sum(axis=1)


def _listed(law: Distribution) -> Array:
    if isinstance(law, Discrete):
        return law.values[law.weights > 0]
    assert isinstance(law, Empirical)
    return law.draws


def each_row(work: Callable[[Array], Array], points: Array) -> list[Array | None]:
    """``work`` for each point, or None where the model has no meaning, as with 1/mass at 0."""
    try:
        return list(work(points))
    except MemoryError:
        raise
    except Exception:  # A process given as a function may raise anything.
        return [None] if len(points) == 1 else [each_row(work, p[None])[0] for p in points]


def climb(
    height: Height, ranges: Ranges, start: Array, rounds: int, step: float = FIRST_STEP
) -> Array:
    """A local maximum near ``start``. A round that doubles the value does not count as one."""
    point, level = start, height(start[None])[0]
    while rounds > 0 and math.isfinite(level) and step > 1e-17:
        offsets = _probes(ranges, point, step)
        probes = np.array([*(point + offsets * ranges.width), *ranges.neighbours(point)])
        if not len(probes):
            break
        rises = height(probes) - level
        if not (rises == math.inf).any():
            moves = _moves(offsets, rises[: len(offsets)], step)
            if len(moves):
                jumps = np.clip(point + moves * ranges.width, ranges.low, ranges.high)
                probes, rises = np.vstack([probes, jumps]), np.append(rises, height(jumps) - level)
                if not np.isfinite(rises[-len(jumps) :]).all():
                    jumps = ranges.inside(jumps, JUST_INSIDE)
                    probes = np.vstack([probes, jumps])
                    rises = np.append(rises, height(jumps) - level)
        best = int(np.nan_to_num(rises, nan=-math.inf, posinf=math.inf).argmax())
        gained, moved = 0.0, step / 30
        if rises[best] > NOISE:
            gained, moved = rises[best], np.abs((probes[best] - point) / ranges.width).max()
            point, level = probes[best], level + gained
        if gained < ARRIVED and not (np.abs(rises[: len(offsets)]) > FLAT).any():
            break
        step, rounds = min(step, moved), rounds - (gained < math.log(2))
    return point


def _probes(ranges: Ranges, point: Array, step: float) -> Array:
    """Offsets, as shares of the ranges: along each parameter, and across pairs of a few."""
    axes, offsets, free = np.eye(len(point)) * step, [], []
    below, above = (point - ranges.low) / ranges.width, (ranges.high - point) / ranges.width
    for index in np.flatnonzero(ranges.continuous):
        room = min(below[index], above[index])
        inward = axes[index] if below[index] < above[index] else -axes[index]
        offsets.append(inward)
        if room > 2 * JUST_INSIDE:
            offsets.append(-inward if room > step else 2 * inward)
            free.append(inward)
    if len(free) <= MOST_COUPLED:
        offsets += [first + second for first, second in itertools.combinations(free, 2)]
    return np.reshape(offsets, (-1, len(point)))


def _moves(offsets: Array, rises: Array, step: float) -> Array:
    """Where parabolas through the probes put the top: for the steepest parameter, and for all."""
    known = np.abs(rises) < 100  # Leaves out NaN, and what would overflow below.
    x, rises = offsets[known] / step, rises[known]
    alone = (x != 0).sum(axis=1) == 1
    counts = (x[alone] != 0).sum(axis=0)
    free, moves = np.flatnonzero(counts == 2), []
    # A parameter at an end of its range has one probe. If that is higher, it leaves the end.
    leaving = x[alone & (rises > 0)].sum(axis=0) * (counts == 1)
    if not free.size:
        return np.outer([10, 100, 2 / step], leaving * step) if leaving.any() else x[:0]

    def fitted(power: float) -> tuple[Array, Array]:
        """The slope and curvature of the impact to the power ``-power``, which is to be lowered."""
        change = np.expm1(-power * rises)
        slope, curvature = np.zeros(len(free)), np.zeros((len(free), len(free)))
        for place, index in enumerate(free):
            rows = alone & (x[:, index] != 0)
            (a, b), (first, second) = x[rows, index], change[rows] / x[rows, index]
            curvature[place, place] = 2 * (first - second) / (a - b)
            slope[place] = first - curvature[place, place] * a / 2
        for pair, value in zip(x[~alone][:, free], change[~alone], strict=True):
            if np.count_nonzero(pair) == 2:
                i, j = np.flatnonzero(pair)
                cross = (value - slope @ pair - pair @ curvature @ pair / 2) / (pair[i] * pair[j])
                curvature[i, j] = curvature[j, i] = cross
        return slope, curvature

    def descent(slope: Array, curvature: Array) -> Array:
        """To the lowest point, or past the range's end where the parabola has none."""
        return -slope / np.maximum(curvature, np.abs(slope) * step / 2 + 1e-300)

    slope, curvature = fitted(1.0)
    bends, axes = np.linalg.eigh(curvature)
    for together in (axes @ descent(axes.T @ slope, bends), descent(slope, np.diag(curvature))):
        for share in (1.0, 0.2):
            moves.append(leaving.copy())
            moves[-1][free] = share * together
    steepest = int(np.abs(slope).argmax())
    for power in POWERS:
        slope, curvature = fitted(power)
        moves.append(np.zeros(x.shape[1]))
        moves[-1][free[steepest]] = descent(slope, np.diag(curvature))[steepest]
    return np.array(moves) * step
