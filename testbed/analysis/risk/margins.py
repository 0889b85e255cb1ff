"""How near a loop's poles, and its residual's zeros, are to the unit circle.

The impact gives little warning of either: a pole cancels in the ratio, and a zero's peak can be so
narrow that no sample feels it. These margins only tell the search where to look. The gain decides.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.analysis.risk.ranges import Ranges, each_row
from testbed.linear.arrays import Array
from testbed.linear.integrators import poles_of
from testbed.linear.system import Matrices
from testbed.model.assembly import assemble
from testbed.model.scenario import Scenario

# A root this near the circle on every plant belongs to the loop's structure, and is ignored.
ALWAYS_ON_CIRCLE = 1e-6
# Roots farther off than this do not count. Rounding scatters those of a long delay up to here.
FAR = 0.3
# Zeros are found as seen from two points where a stable loop has no pole. True ones agree to this.
SHIFTS, AGREEMENT = (1.37, 2.41), 1e-6
# A singular value of the scaled response under this share of the largest counts as zero.
RANK_TOLERANCE = 1e-9
# The most places where a zero crosses the circle that are followed up.
CROSSINGS = 3


@dataclass(frozen=True, eq=False)
class Crossing:
    """Where a zero meets the circle, and the unit step along the line on which it was found."""

    point: Array
    direction: Array

    def at(self, *distances: float) -> Array:
        return self.point + np.outer(distances, self.direction)


class Margins:
    """A margin is ``(1 − |z|) / (1 + |z|)``: positive inside the circle, and negative outside.

    A continuous loop's left half plane counts as the inside.

    Attributes
    ----------
    poles, zeros
        Give the margins for each row of parameter values, nearest to the circle first.
    """

    def __init__(self, scenario: Scenario, plants: Array) -> None:
        """``plants`` are a few typical stable ones."""
        self.scenario, self.rate = scenario, 1.0
        self._typical = assemble(scenario, plants[:1]).pick(0)
        if scenario.is_continuous:
            speeds = np.abs(poles_of(self._typical.A, continuous=True).moving)
            self.rate = float(np.exp(np.log(speeds).mean())) if speeds.size else 1.0
        self.poles, self.zeros = _Roots(self._poles, plants), _Roots(self._zeros, plants)

    def instability(self, points: Array) -> Array:
        """A height that rises toward an unstable plant, and is infinite on it."""
        margins = self.poles(points)
        return np.where((margins <= 0).any(axis=1), math.inf, _nearness(margins))

    def ringing(self, points: Array) -> Array:
        """A height that rises as lightly damped poles gather at one frequency.

        It is the characteristic polynomial's inverse at that frequency, with each factor scaled so
        that slow poles count no more than fast ones. It is infinite on an unstable plant.
        """
        return self._of_pairs(points, _gathering)

    def undamping(self, points: Array) -> Array:
        """A height that rises as the least damping ratio falls, and is infinite past 0."""
        return self._of_pairs(points, lambda upper, _: -np.log(_damping(upper).min()))

    def _of_pairs(self, points: Array, height: Callable[[Array, Array], float]) -> Array:
        """``height`` of each plant's poles above the real axis, and of all its poles."""
        heights = np.full(len(points), math.nan)
        for row, poles in enumerate(each_row(self._pole_values, points)):
            if poles is not None and (upper := poles[poles.imag > 0]).size:
                heights[row] = height(upper, poles) if np.abs(upper).max() < 1 else math.inf
        return heights

    def blindness(self, points: Array) -> Array:
        """A height that rises as a zero nears the circle, from either side."""
        return _nearness(self.zeros(points))

    def crossings(self, points: Array, ranges: Ranges) -> list[Crossing]:
        """Where a zero crosses the circle on the way from one of these plants to another."""
        margins = self.zeros(points)
        inside, outside = (margins > 0).sum(axis=1), (margins < 0).sum(axis=1)
        pairs = np.nonzero((inside[:, None] > inside) & (outside[:, None] < outside))
        first, second = points[pairs[0]], points[pairs[1]]
        # A jump in a listed value may pass over the circle, so pairs that need none come first.
        weights = np.where(ranges.continuous, 1.0, 1e3) / ranges.width
        found: list[Crossing] = []
        for index in np.argsort((((first - second) * weights) ** 2).sum(axis=1), kind="stable"):
            a, b = first[index], second[index]
            if not any((a - c.point) * weights**2 @ (b - c.point) <= 0 for c in found):
                found.append(self._crossing(a, b, ranges))
                if len(found) == CROSSINGS:
                    break
        return found

    def _crossing(self, first: Array, second: Array, ranges: Ranges) -> Crossing:
        from scipy.optimize import brentq

        inside = (self.zeros(first[None]) > 0).sum()

        def signed_margin(share: float) -> float:
            margins = self.zeros(ranges.nearest((1 - share) * first[None] + share * second))[0]
            nearest = np.nan_to_num(abs(margins[0]), nan=1.0)
            return float(nearest if (margins > 0).sum() >= inside else -nearest)

        root = brentq(signed_margin, 0, 1, xtol=1e-16, maxiter=60, disp=False)
        direction = (second - first) / np.abs((second - first) / ranges.width).max()
        return Crossing((1 - root) * first + root * second, direction * np.copysign(1, 0.5 - root))

    def _poles(self, values: Array) -> Array:
        sizes = np.abs(self._pole_values(values))
        return (1 - sizes) / (1 + sizes)

    def _pole_values(self, values: Array) -> Array:
        """The poles, with a continuous loop's mapped into the unit disc."""
        poles = np.linalg.eigvals(assemble(self.scenario, values).A)
        return (self.rate + poles) / (self.rate - poles) if self.scenario.is_continuous else poles

    @cached_property
    def _squarings(self) -> list[tuple[Array, Array]]:
        return _squarings(self._typical, SHIFTS[0] * self.rate)

    def _zeros(self, values: Array) -> Array:
        loops = assemble(self.scenario, values)
        rank = len(self._squarings[0][0])
        # Squaring down adds false zeros, and so does rounding near s = ∞. They differ each time.
        is_plain = loops.Dr.shape[1:] == (rank, rank) and not self.scenario.is_continuous
        found = [
            _zeros(loops, shift * self.rate, *pair)
            for shift, pair in zip(SHIFTS[: 2 - is_plain], self._squarings, strict=False)
        ]
        margins = self._margin(*found[0])
        if not is_plain:
            (a, b), (c, d) = ((top / self.rate, bottom) for top, bottom in found)
            apart = np.abs(a[:, :, None] * d[:, None] - b[:, :, None] * c[:, None])
            apart /= np.hypot(abs(a), abs(b))[:, :, None] * np.hypot(abs(c), abs(d))[:, None]
            margins[apart.min(axis=2, initial=1.0) > AGREEMENT] = math.nan
        return margins

    def _margin(self, top: Array, bottom: Array) -> Array:
        """For the roots ``top / bottom``, which may be infinite."""
        if self.scenario.is_continuous:
            top, bottom = self.rate * bottom + top, self.rate * bottom - top
        return (np.abs(bottom) - np.abs(top)) / (np.abs(bottom) + np.abs(top))


class _Roots:
    """The margins of each plant's poles or zeros, computed once. NaN stands for none."""

    def __init__(self, find: Callable[[Array], Array], typical: Array) -> None:
        self.find, self.typical = find, typical
        self.known: dict[bytes, Array | None] = {}

    def __call__(self, points: Array) -> Array:
        points = np.vstack([self.typical, points])
        new = {key: point for point in points if (key := point.tobytes()) not in self.known}
        if new:
            found = each_row(self.find, np.array(list(new.values())))
            self.known.update(zip(new, found, strict=True))
        rows = [self.known[point.tobytes()] for point in points]
        blank = np.full(max((len(row) for row in rows if row is not None), default=1), math.nan)
        margins = np.array([blank if row is None else row for row in rows])
        margins = np.take_along_axis(margins, np.argsort(np.abs(margins), axis=1), axis=1)
        count = len(self.typical)
        fixed = (np.abs(margins[:count]) < ALWAYS_ON_CIRCLE).sum(axis=1).min()
        return margins[count:, fixed:]


def _nearness(margins: Array) -> Array:
    """``−Σ log(margin)``. Unlike the least margin, it lets no fixed slow root hide a moving one."""
    return -np.nansum(np.log(np.minimum(np.abs(margins) / FAR, 1.0)), axis=1)


def _damping(poles: Array) -> Array:
    return -np.log(np.abs(poles)) / np.abs(np.log(poles))


def _gathering(upper: Array, poles: Array) -> float:
    on_circle = (upper / np.abs(upper))[:, None]
    apart = np.abs(on_circle - poles) / (np.abs(on_circle - 1) + np.abs(poles - 1))
    return float(-np.log(apart).sum(axis=1).min())


def _squarings(loop: Matrices, shift: float) -> list[tuple[Array, Array]]:
    """Two random mixtures of the residuals and of the channels that make ``Gr`` invertible."""
    G = loop.Cr @ np.linalg.solve(shift * np.eye(len(loop.A)) - loop.A, loop.B) + loop.Dr
    rows = 1 / np.where(G.any(axis=1), np.abs(G).max(axis=1), 1.0)
    G = rows[:, None] * G
    columns = 1 / np.where(G.any(axis=0), np.abs(G).max(axis=0), 1.0)
    sizes = np.linalg.svd(G * columns, compute_uv=False)
    rank, rng = int((sizes > RANK_TOLERANCE * sizes[0]).sum()), np.random.default_rng(0)

    def mixture(scales: Array) -> Array:
        is_whole = len(scales) == rank
        return (np.eye(rank) if is_whole else rng.standard_normal((rank, len(scales)))) * scales

    return [(mixture(rows), mixture(columns).T) for _ in SHIFTS]


def _zeros(loops: Matrices, shift: float, left: Array, right: Array) -> tuple[Array, Array]:
    """The zeros of ``left Gr right`` as fractions, from a batched ordinary eigenproblem."""
    n = loops.A.shape[1]
    system = np.block(
        [[loops.A - shift * np.eye(n), loops.B @ right], [left @ loops.Cr, left @ loops.Dr @ right]]
    )
    inverse_distances = np.linalg.eigvals(np.linalg.inv(system)[:, :n, :n])
    return shift * inverse_distances + 1, inverse_distances
