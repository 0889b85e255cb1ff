"""One plant's programs: which signals may saturate, and the instants between the samples."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from testbed.analysis.program.certificate import ROUNDING
from testbed.analysis.program.loop import MARGIN, UNBOUNDED, Loop, Push, matrices
from testbed.analysis.program.signals import Loops, Watched
from testbed.linear.arrays import Array
from testbed.linear.scaling import scale

#: The clippings that are left free, as further inputs of the attacker's. That gives an upper bound.
Loose = tuple[int, ...]
# Multipliers that keep a signal within this share of its range are likely to serve a neighbour.
WELL_INSIDE = 0.5


class ScaledPlant:
    """A plant in scaled units. Its objectives are the outputs, and then the unclipped signals.

    ``gaps`` are the tolerances before the alarm, and for attacks that end. ``guide`` is a
    neighbouring plant, whose solutions this one starts from. ``margins`` gives the room that noise
    needs in each clipped signal, once some of them are loose.
    """

    def __init__(
        self,
        loop: Loops,
        watched: Watched,
        channels: int,
        gaps: tuple[float, float],
        guide: "ScaledPlant | None",
        margins: Callable[[Loose], Array] | None = None,
    ) -> None:
        self._margins = margins
        self.gaps, self.guide, self.channels = gaps, guide, channels
        self._watched, self._clipped, self.outputs = watched, loop.clipped, len(loop.outputs)
        inputs, rows = channels + len(loop.clipped), watched.picker @ loop.signals
        scaled = scale(matrices(loop.step, loop.outputs[:: 1 + len(loop.outputs) // 32], rows))
        self.units = np.r_[scaled.channels, scaled.states] * scaled.residual
        self._step = loop.step * self.units / self.units[inputs:, None]
        self._rows, self._signals = rows * self.units, loop.signals[loop.clipped] * self.units
        self._objectives = np.vstack([loop.outputs, loop.unclipped]) * self.units
        self._loops: dict[Loose, Loop] = {}
        self._guiding: dict[tuple[object, ...], Push] = {}

    def _columns(self, loose: Loose) -> Array:
        is_kept = np.ones(len(self.units), bool)
        is_kept[self.channels :][: len(self._clipped)] = [
            i in loose for i in range(len(self._clipped))
        ]
        return is_kept

    def loop(self, loose: Loose = ()) -> Loop:
        if loose not in self._loops:
            kept = self._columns(loose)
            self._loops[loose] = Loop(
                self._step[:, kept], self._rows[:, kept], self._watched.constraints
            )
        return self._loops[loose]

    def row(self, objective: int | slice, side: int, loose: Loose = ()) -> Array:
        return side * self._objectives[objective][..., self._columns(loose)]

    def push(
        self, objective: int, side: int, ends: bool, loose: Loose = (), enough: float | None = None
    ) -> Push:
        guide = partial(self.guide.guiding, objective, side, ends, loose) if self.guide else None
        row = self.row(objective, side, loose)
        return self.loop(loose).furthest(row, ends, self.gaps[ends], guide, enough)

    def guiding(
        self, objective: int, side: int, ends: bool, loose: Loose, enough: float | None = None
    ) -> Push:
        """As :meth:`push`, but kept for the next to ask."""
        key = objective, side, ends, loose, enough
        if key not in self._guiding:
            self._guiding[key] = self.push(*key)
        return self._guiding[key]

    @cached_property
    def saturating(self) -> Loose:
        """The clippings that may act. Each that does may bring others into play."""
        loose = self.guide.saturating if self.guide else ()
        while more := [
            index
            for index in range(len(self._clipped))
            if index not in loose and any(self._may_saturate(index, s, loose) for s in (1, -1))
        ]:
            loose = tuple(sorted([*loose, *more]))
        return loose

    def _end(self, index: int, side: int) -> float:
        return float(
            side * self._watched.ranges[int(side > 0), self._clipped[index]] * (1 - MARGIN)
        )

    def _may_saturate(self, index: int, side: int, loose: Loose) -> bool:
        """Whether a signal may be the first to pass an end of its range, with its noise if any.

        Until then the loop is linear. At that step the clippings act, so the bound frees them.
        """
        if (end := self._end(index, side)) == math.inf:
            return False
        if self._margins and (margin := self._margins(loose)[index]):
            end -= margin
            if end <= 0:
                return True
        if not (self.channels or loose):
            return False
        objective, kept = self.outputs + index, self._columns(loose)
        before, after = side * self._objectives[objective], side * self._signals[index]
        # Passing the end takes both to it. But an attack can take a reading there by itself.
        forms = [before, after] if np.array_equal(before[kept], after[kept]) else [before]

        def is_inside(push: Push) -> bool:
            bound = partial(self.loop(loose).certificate.bound, before[kept], push.solution, 0)
            return any(bound((self._rows[:, ~kept], form[~kept])) <= end for form in forms)

        # Most signals stay well inside, which a neighbour's multipliers show with no solver.
        if guide := self.guide:
            well_inside = WELL_INSIDE * guide._end(index, side)
            if is_inside(guide.guiding(objective, side, False, loose, well_inside)):
                return False
        push = self.push(objective, side, False, loose, end)
        return push.bound > end or not (
            is_inside(push) or is_inside(self.push(objective, side, False, loose))
        )

    def over_step(
        self, output: int, outputs: int, side: int, loose: Loose, enough: float | None
    ) -> tuple[Push, float]:
        """The push over every instant of a step, and the fraction of the step that it aims at."""
        loop = self.loop(loose)
        rows = self.row(slice(output, self.outputs, outputs), side, loose)
        parts = len(rows) - 1
        pushes: dict[int, Push] = {}

        def bound_at(part: int) -> float:
            if part not in pushes:
                pushes[part] = self.push(output + part * outputs, side, False, loose, enough)
            return pushes[part].bound

        if reason := loop.obstacle(rows, False):
            bound = math.inf
            for quarter in range(4):
                bound_at(parts * quarter // 4)
        else:
            bound = _bound_over(loop, rows, bound_at, self.gaps[0], enough)
        part = max(pushes, key=lambda part: pushes[part].reached)
        if pushes[part].reached == math.inf:
            reason = pushes[part].reason
        elif bound == math.inf and reason in ("", *UNBOUNDED):
            reason = "numerical"
        return pushes[part]._replace(bound=bound, reason=reason), part / (parts or 1)


def _bound_over(
    loop: Loop,
    rows: Array,
    bound_at: Callable[[int], float],
    tolerance: float,
    enough: float | None,
) -> float:
    """A bound on rows that trace a step, and on those between them, from the bounds on a few.

    The most that a row can be is convex in the row. So between two instants it is under the
    straight line between theirs, plus a bound on how far the row strays from that line.
    """
    parts = len(rows) - 1
    known = {parts: bound_at(parts)}
    if not parts or known[parts] == math.inf:
        return known[parts]
    # An output that cannot jump starts each step where it ended the last.
    jump = rows[0, loop.inputs :] @ loop.step - rows[-1]
    jumps = rows[0, : loop.inputs].any() or np.abs(jump).max() > ROUNDING * np.abs(rows).max()
    known[0] = bound_at(0) if jumps else known[parts]
    # Between two neighbours a row strays by an eighth of its second difference, or at a dead
    # time's kink by up to a quarter of those on both sides. At an end there is only one.
    bends = loop.certificate.sizes(np.diff(rows, 2, axis=0))
    bends = np.convolve(np.r_[3 * bends[0], bends, 3 * bends[-1]], [0.25, 0.25], "valid")
    bound, spans = max(known.values()), [(0, parts)]
    while spans and bound < math.inf:
        first, last = spans.pop()
        span, middle = slice(first, last + 1), (first + last) // 2
        strays = rows[span] - np.linspace(rows[first], rows[last], last - first + 1)
        line = np.linspace(known[first], known[last], len(strays))
        line += loop.certificate.sizes(strays)
        if enough is None:
            is_tight = line.max() <= max(known.values()) * (1 + tolerance)
        else:
            is_tight = not max(known.values()) <= enough < line.max()
        if is_tight or middle == first:
            bound = max(bound, float(np.max(np.maximum(line[1:], line[:-1]) + bends[first:last])))
        else:
            known[middle] = bound_at(middle)
            bound = max(bound, known[middle])
            spans += [(first, middle), (middle, last)]
    return bound
