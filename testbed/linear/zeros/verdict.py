"""Whether a stable loop's gain is finite, decided from its null space and its zeros.

The work has three stages, and each starts from the loop that the one before has left: the point
``z = 1``, the rest of the unit circle, and for attacks that need not end, all that lies outside it.
A stage divides out the zeros that both outputs share, and stops at one that they do not.
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.scaling import scale
from testbed.linear.system import Matrices
from testbed.linear.zeros.local import LocalZero, zero_at
from testbed.linear.zeros.pencil import Candidate, candidates, mixing, normal_ranks
from testbed.linear.zeros.reduction import PLAINLY_UNSHARED, Blindness, Reduction
from testbed.linear.zeros.series import RANK_TOLERANCE, expand, smallest_first

# Near a zero both responses lose digits. A shared zero this near the circle is divided out.
NEAR_CIRCLE = 1e-3
# A candidate that leaves more residual than this is no zero. It came from mixing the residuals.
SPURIOUS = 1e-4
# A zero is on the circle beyond doubt if one rounding of the data would put it there,
PLAINLY_ON_CIRCLE = 2e-16
# and if it is found this near. For a multiple zero, that is the mean of its eigenvalues.
PLAIN_DISTANCE = 1e-9
# Sampling splits a multiple zero at z = 1: one stays there, and the others move a very little.
# A split that changes the data by more than this can be measured to 1%, and is taken as real.
MEASURABLE_SPLIT = 2e-14
# Past this, the zeros that have moved are far enough away to be treated like any others.
WIDE_SPLIT = 1e-7
# If sharing a zero would change the data by more than this, no split zero of Gp is beside it.
FAR_FROM_SHARED = 1e-5
# A zero is a hidden mode if a pole lies within this many times its distance from the circle.
HIDDEN_MODE = 3


class _Stage(NamedTuple):
    """What a stage has found: the loop that is left, and why the gain is infinite if it is."""

    reduction: Reduction
    blindness: Blindness | None = None
    split: LocalZero | None = None


class Structure:
    """The structure of one stable loop, worked out as far as it is asked for.

    Attributes
    ----------
    rank
        The normal rank of ``Gr``.
    harmless
        Whether ``Gp`` is zero.
    live
        The scaled loop, cut loose from the states that no attack reaches or no output sees. They
        change no response, but their rounding would.
    whole
        That loop with nothing removed but a shared null space.
    """

    def __init__(self, loop: Matrices, *, full_rank: bool = False) -> None:
        """Set ``full_rank`` if ``Gp`` is not zero, and ``Gr`` keeps its rank on the circle."""
        self.given, self.scaled = loop, scale(loop)
        self.live, self._full_rank = self.scaled.decoupled(), full_rank
        channels = loop.B.shape[1]
        ranks = (channels, 1, channels, 1.0) if full_rank else normal_ranks(self.live)
        rank, harm_rank, joint_rank, least = ranks
        self.rank: int = rank
        self._harm_rank: int | None = None if full_rank else harm_rank
        self._joint_rank: int = joint_rank
        self._least_singular_value: float = least
        self.harmless = harm_rank == 0
        # With a null space, almost any `rank` combinations of the channels do all that they do.
        inputs = mixing(channels, self.rank)
        taps = (self.scaled.channels[:, None] * inputs)[None]
        self.whole = Reduction(self.live.through(inputs), taps, ())

    @property
    def blindness(self) -> Blindness | None:
        """What makes the paper's gain infinite, if anything does."""
        if self.harmless:
            return None
        if self._joint_rank > self.rank:
            return Blindness(None, self._least_singular_value > PLAINLY_UNSHARED, self.whole)
        return self._on_circle.blindness

    @property
    def reduction(self) -> Reduction:
        """The loop without its shared null space and its shared zeros on or near the circle."""
        return self._on_circle.reduction

    @property
    def split(self) -> LocalZero | None:
        """A shared zero at ``z = 1`` that has another right beside it, as sampling leaves them.

        The ratio between the two can be anything, so only the first is divided out.
        """
        return self._at_one.split

    def beside_one(self, frequency: float | None) -> bool:
        """Whether a frequency is right beside ``z = 1``, where just the exact zero was removed."""
        is_exact = self.split is not None or self.reduction.removed == (1.0,)
        return is_exact and frequency is not None and frequency < NEAR_CIRCLE

    @property
    def hints(self) -> Array:
        """The angles of the zeros near the circle, where the ratio may have a narrow peak."""
        found = self._candidates + (plausible(self.reduction.loop) if self.split else [])
        return np.abs(np.angle([candidate.point for candidate in found]))

    @property
    def escape(self) -> Blindness | None:
        """What makes the free gain infinite where the paper's is finite, if anything does."""
        return None if self.harmless else self._outside.blindness

    @property
    def outer(self) -> Matrices:
        """The reduction with no shared zero outside the circle, and no shared delay."""
        return self._outside.reduction.loop

    def with_smaller_shift(self, shift: float) -> "Structure":
        """The same structure, with its shared zeros moved only this share of the usual way.

        Moving a zero blurs the response at far frequencies, by more the further it goes.
        """
        other, reduction = copy.copy(self), self.whole
        for zero in self.reduction.zeros:
            reduction = reduction.without(zero, shift)
        other._on_circle = _Stage(reduction)
        return other

    def performance_vanishes(self, point: complex) -> bool:
        """Whether ``Gp`` has less than its normal rank at a point."""
        series = expand(self.live, point, 3).rows(slice(len(self.whole.loop.Cr), None))
        values = smallest_first(series.equilibrated().terms[0])
        normal_rank = self._harm_rank or normal_ranks(self.live)[1]
        return int((values > RANK_TOLERANCE).sum()) < normal_rank

    @cached_property
    def _candidates(self) -> list[Candidate]:
        return plausible(self.whole.loop)

    def _candidates_of(self, reduction: Reduction) -> list[Candidate]:
        return plausible(reduction.loop) if reduction.removed else self._candidates

    @cached_property
    def _at_one(self) -> _Stage:
        """An integrator's zero is at ``z = 1``. It is the commonest, and needs no eigenproblem."""
        whole = self.whole
        zero = None if self._full_rank else _zero_exactly_at(whole, 1.0)
        if zero is None:
            return _Stage(whole)
        is_plain = zero.closeness <= PLAINLY_ON_CIRCLE
        if len(zero.nullities) == 1 and zero.mismatch > FAR_FROM_SHARED:
            return _Stage(whole, whole.blind_on_circle(zero, is_plain=is_plain))
        # A tighter tolerance leaves out the zeros that sampling has moved.
        exact = _zero_exactly_at(whole, 1.0, MEASURABLE_SPLIT)
        if not is_plain or exact is None:
            return _Stage(whole)
        if exact.partly_shared and exact.mismatch <= FAR_FROM_SHARED:
            # Sampling has split this zero of Gp. It may have split that of Gr too, by less than
            # we can measure.
            return _Stage(whole, Blindness(exact, False, whole))
        # The process keeps one zero at z = 1, and a controller's integrator may add a second.
        order = len(exact.nullities)
        if exact.excess or order > 2:
            return _Stage(whole)
        rest = whole.without(exact)
        if _zero_exactly_at(rest, 1.0, WIDE_SPLIT):
            return _Stage(rest, split=exact)
        # A simple zero goes now, because beside it any other zero would look shared too.
        return _Stage(rest if order == 1 else whole)

    @cached_property
    def _on_circle(self) -> _Stage:
        """Divide out the shared zeros near the circle, and then judge those that are left."""
        if self._full_rank or self._at_one.blindness:
            return self._at_one
        reduction, poles = self._at_one.reduction, np.linalg.eigvals(self.whole.loop.A)
        while len(reduction.removed) <= len(poles):  # A loop has no more zeros than states.
            near = [found for found in self._candidates_of(reduction) if self._is_near(found.point)]
            zeros = self._located(reduction, near, poles)
            shared = [zero for zero in zeros if not zero.excess]
            if not shared:
                blindness, shared = self._judge(reduction, zeros, near)
                if not shared:
                    return _Stage(reduction, blindness)
            for zero in shared:
                reduction = reduction.without(zero)
        raise NumericalError("the residual is lost in rounding near the unit circle")

    def _is_near(self, point: complex) -> bool:
        """Whether a point is near the circle. The partners of a split zero are left alone."""
        is_partner = self.split is not None and abs(point - 1) < NEAR_CIRCLE
        return abs(abs(point) - 1) < NEAR_CIRCLE and not is_partner

    def _located(
        self, reduction: Reduction, near: list[Candidate], poles: Array
    ) -> list[LocalZero]:
        """The candidates that are true zeros, each at its exact place."""
        zeros, states = [], len(poles)
        for candidate in near:
            # A zero almost on a pole is a hidden mode. The two cancel, and the ratio is unaffected.
            depth = abs(abs(candidate.point) - 1)
            if np.abs(poles - candidate.point).min() <= HIDDEN_MODE * depth:
                continue
            zero = zero_at(reduction.loop, candidate.point, candidate.size, movable=True)
            if zero is None:
                continue
            # Dividing out one zero can make a faint response elsewhere look like another. So the
            # whole loop must have this one too.
            if not reduction.removed or zero_at(self.whole.loop, zero.point, states, movable=True):
                zeros.append(zero)
        return zeros

    def _judge(
        self, reduction: Reduction, unshared: list[LocalZero], near: list[Candidate]
    ) -> tuple[Blindness | None, list[LocalZero]]:
        """Test the point on the circle nearest each zero. Returns a verdict, or a shared zero."""
        points = [zero.point for zero in unshared] + [candidate.point for candidate in near]
        points += [-1.0] if self.split else [1.0, -1.0]
        verdicts: list[Blindness] = []
        for point in _distinct([point / abs(point) for point in points]):
            if (here := _zero_exactly_at(reduction, point)) is None:
                continue
            if (original := _zero_exactly_at(self.whole, point)) is None:
                continue
            distance = min((abs(zero.point - point) for zero in unshared), default=math.inf)
            if not here.excess and distance > NEAR_CIRCLE:
                return None, [here]
            # A zero that was located close by, but off the circle, may be all that this test saw.
            is_in_doubt = PLAIN_DISTANCE < distance <= NEAR_CIRCLE or not here.excess
            is_plain = original.closeness <= PLAINLY_ON_CIRCLE and not is_in_doubt
            verdicts.append(self.whole.blind_on_circle(original, is_plain=is_plain))
        return max(verdicts, key=_severity, default=None), []

    @cached_property
    def _outside(self) -> _Stage:
        """Divide out shared delays and unstable zeros, until an unshared one is met."""
        start, late = self.reduction, None
        found = self._candidates_of(start)
        # Outside the circle a delayed channel is too faint to test, so a shared delay goes first.
        delay = _zero_exactly_at(start, math.inf)
        if delay is not None and delay.excess:
            late = start.blind_outside(delay)
        elif delay is not None:
            start = start.without(delay)
        # Where Gr is square, every candidate is a zero, unless a delay hides it.
        must_be_found = len(start.loop.Cr) == self.rank and late is None
        reduction = start
        for candidate in sorted(found, key=lambda candidate: -abs(candidate.point)):
            if abs(candidate.point) <= 1:
                break
            zero = zero_at(start.loop, candidate.point, candidate.size, movable=True)
            if zero is None and must_be_found:
                raise NumericalError(
                    f"rounding hides whether the residual has a zero near z = {candidate.point:.6g}"
                )
            if zero is not None and abs(zero.point) > 1:
                if zero.excess:
                    return _Stage(reduction, start.blind_outside(zero))
                reduction = reduction.without(zero)
        return _Stage(reduction, late)


def _zero_exactly_at(
    reduction: Reduction, point: complex, tolerance: float | None = None
) -> LocalZero | None:
    loop = reduction.loop
    return zero_at(loop, point, len(loop.A), movable=False, tolerance=tolerance)


def _distinct(points: list[complex]) -> list[complex]:
    kept: list[complex] = []
    for point in points:
        if all(abs(point - other) >= PLAIN_DISTANCE for other in kept):
            kept.append(point)
    return kept


def _severity(blind: Blindness) -> tuple[bool, int]:
    return blind.decided, blind.zero.excess if blind.zero else 0


def plausible(loop: Matrices, beyond: float = 0.95) -> list[Candidate]:
    """The candidates near the circle or outside it that may be true zeros."""
    found = candidates(scale(loop).decoupled(), beyond=beyond) if loop.Cr.any() else []
    return [candidate for candidate in found if candidate.miss < SPURIOUS]
