"""Whether a stable loop's gain is finite, decided from its null space and its zeros."""

import cmath
import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.scaling import scale
from testbed.linear.system import Matrices
from testbed.linear.zeros.deflation import deflate
from testbed.linear.zeros.local import LocalZero, zero_at
from testbed.linear.zeros.pencil import Candidate, candidates, mixing, normal_ranks
from testbed.linear.zeros.series import RANK_TOLERANCE, expand, smallest_first

# Near a zero both responses lose digits. A shared zero this near the circle is divided out.
NEAR_CIRCLE = 1e-3
# A candidate that leaves more residual than this is no zero. It came from mixing the residuals.
SPURIOUS = 1e-4
# A zero is on the circle beyond doubt if one rounding of the data would put it there,
PLAINLY_ON_CIRCLE = 2e-16
# and if it is found this near. For a multiple zero, that is the mean of its eigenvalues.
PLAIN_DISTANCE = 1e-9
# It is unshared beyond doubt if sharing it would need a change in the data's first ten digits.
PLAINLY_UNSHARED = 1e-10
# Sampling splits a multiple zero at z = 1: one stays there, and the others move a very little.
# A split that changes the data by more than this can be measured to 1%, and is taken as real.
MEASURABLE_SPLIT = 2e-14
# Past this, the zeros that have moved are far enough away to be treated like any others.
WIDE_SPLIT = 1e-7


@dataclass(frozen=True, eq=False)
class Reduction:
    """A loop with the same ratio whose ``Gr`` has full column rank on the unit circle.

    An attack on this loop becomes one on the original when it passes through the filter ``taps``.
    ``removed`` has the point of each shared zero that was divided out, once for each order.
    """

    loop: Matrices
    taps: Array
    removed: tuple[complex, ...]
    zeros: tuple[LocalZero, ...] = ()

    def without(self, zero: LocalZero, reach: float = 1.0) -> "Reduction":
        """The reduction with a shared zero divided out too."""
        loop, filters = deflate(self.loop, zero, reach)
        taps = self.taps
        for step in filters:
            product = np.zeros((len(taps) + len(step) - 1, *taps.shape[1:]))
            for delay, tap in enumerate(step):
                product[delay : delay + len(taps)] += taps @ tap
            taps = product
        return Reduction(
            loop, taps, self.removed + (zero.point,) * len(filters), (*self.zeros, zero)
        )

    def blind(self, zero: LocalZero, decided: bool = True) -> "Blindness":
        """The verdict for an unshared zero of this loop."""
        return Blindness(zero, decided and zero.mismatch > PLAINLY_UNSHARED, self)

    def lifted(self, z: complex, direction: Array) -> Array:
        """The direction in the original channels of this loop's input ``direction z^k``."""
        if cmath.isinf(z):
            return self.taps[0] @ direction
        return complex(z) ** -np.arange(len(self.taps)) @ (self.taps @ direction)


@dataclass(frozen=True, eq=False)
class Blindness:
    """Why a gain is infinite: an unshared ``zero``, or an unshared null space if that is None.

    The zero's chain is an input of ``within``. ``decided`` is False when the verdict rests on the
    last digits of the data.
    """

    zero: LocalZero | None
    decided: bool
    within: Reduction

    @property
    def direction(self) -> Array | None:
        """The zero's direction in the original channels, if it has an unshared one."""
        if self.zero is None or not self.zero.excess:
            return None
        return self.within.lifted(self.zero.point, self.zero.chain[0])


class Structure:
    """The structure of one stable loop, worked out as far as it is asked for."""

    def __init__(self, loop: Matrices, *, full_rank: bool = False) -> None:
        """Set ``full_rank`` if ``Gp`` is not zero, and ``Gr`` keeps its rank on the circle."""
        self.given, self.scaled = loop, scale(loop)
        self._full_rank = full_rank
        m = loop.B.shape[1]
        ranks = (m, 1, m, 1.0) if full_rank else normal_ranks(self.scaled.loop)
        self.rank: int = ranks[0]
        self._least = ranks[3]
        self._joint_rank: int = ranks[2]
        self.harmless = ranks[1] == 0
        # With a null space, almost any `rank` combinations of the channels do all that they do.
        inputs = mixing(m, self.rank)
        taps = (self.scaled.channels[:, None] * inputs)[None]
        #: The loop with nothing removed but a shared null space.
        self.whole = Reduction(self.scaled.loop.through(inputs), taps, ())

    @property
    def blindness(self) -> Blindness | None:
        """What makes the paper's gain infinite, if anything does."""
        if self.harmless:
            return None
        if self._joint_rank > self.rank:
            return Blindness(None, self._least > PLAINLY_UNSHARED, self.whole)
        return self._on_circle[1]

    @property
    def reduction(self) -> Reduction:
        """The loop without its shared null space and its shared zeros on or near the circle."""
        return self._on_circle[0]

    @property
    def split(self) -> LocalZero | None:
        """A shared zero at ``z = 1`` that has another right beside it, as sampling leaves them.

        The ratio between the two can be anything, so only the first is divided out.
        """
        return self._at_one[2]

    def beside_one(self, frequency: float | None) -> bool:
        """Whether a frequency is right beside ``z = 1``, where just the exact zero was removed."""
        exact = self.split is not None or self.reduction.removed == (1.0,)
        return exact and frequency is not None and frequency < NEAR_CIRCLE

    @property
    def hints(self) -> Array:
        """The angles of the zeros near the circle, where the ratio may have a narrow peak."""
        found = self._candidates + (plausible(self.reduction.loop) if self.split else [])
        return np.abs(np.angle([candidate.point for candidate in found]))

    @property
    def escape(self) -> Blindness | None:
        """What makes the free gain infinite where the paper's is finite, if anything does."""
        return None if self.harmless else self._outside[1]

    @property
    def outer(self) -> Matrices:
        """The reduction with no shared zero outside the circle, and no shared delay."""
        return self._outside[0].loop

    def gentler(self, reach: float) -> "Structure":
        """The same structure, with its shared zeros moved only a share of the usual way.

        Moving a zero blurs the response at far frequencies, by more the further it goes.
        """
        other, reduction = copy.copy(self), self.whole
        for zero in self.reduction.zeros:
            reduction = reduction.without(zero, reach)
        other._on_circle = reduction, None
        return other

    def performance_vanishes(self, point: complex) -> bool:
        """Whether ``Gp`` has less than its normal rank at a point."""
        series = expand(self.scaled.loop, point, 3).rows(slice(len(self.whole.loop.Cr), None))
        values = smallest_first(series.equilibrated().terms[0])
        return int((values > RANK_TOLERANCE).sum()) < normal_ranks(self.scaled.loop)[1]

    @cached_property
    def _candidates(self) -> list[Candidate]:
        return plausible(self.whole.loop)

    @cached_property
    def _outside(self) -> tuple[Reduction, Blindness | None]:
        """Divide out shared delays and unstable zeros, until an unshared one is met."""
        reduction, late = self.reduction, None
        found = plausible(reduction.loop) if reduction.removed else self._candidates
        # Outside the circle a delayed channel is too faint to test, so a shared delay goes first.
        delay = zero_at(reduction.loop, math.inf, len(reduction.loop.A), movable=False)
        if delay is not None and delay.excess:
            late = reduction.blind(delay)
        elif delay is not None:
            reduction = reduction.without(delay)
        start = reduction
        for candidate in sorted(found, key=lambda c: -abs(c.point)):
            if abs(candidate.point) <= 1:
                break
            zero = zero_at(start.loop, candidate.point, candidate.size, movable=True)
            if zero is None and len(start.loop.Cr) == self.rank and late is None:
                raise NumericalError(
                    f"rounding hides whether the residual has a zero near z = {candidate.point:.6g}"
                )
            if zero is not None and abs(zero.point) > 1:
                if zero.excess:
                    return reduction, start.blind(zero)
                reduction = reduction.without(zero)
        return reduction, late

    @cached_property
    def _at_one(self) -> tuple[Reduction, Blindness | None, LocalZero | None]:
        """What ``z = 1`` alone settles: a reduction, a verdict, and a split zero.

        An integrator's zero is there. It is by far the commonest, and needs no eigenproblem.
        """
        whole, n = self.whole, len(self.whole.loop.A)
        zero = None if self._full_rank else zero_at(whole.loop, 1.0, n, movable=False)
        if zero is None:
            return whole, None, None
        plain = zero.closeness <= PLAINLY_ON_CIRCLE
        if len(zero.nullities) == 1 and zero.mismatch > PLAINLY_UNSHARED**0.5:
            return whole, whole.blind(zero, plain), None
        exact = zero_at(whole.loop, 1.0, n, movable=False, tolerance=MEASURABLE_SPLIT)
        if not plain or exact is None:
            return whole, None, None
        if exact.partly_shared and exact.mismatch <= PLAINLY_UNSHARED**0.5:
            # Gp's second zero is beside z = 1. So may Gr's be, by less than rounding shows.
            return whole, whole.blind(exact, decided=False), None
        # The process keeps one zero at z = 1, and a controller's integrator may add a second.
        if not exact.excess and len(exact.nullities) <= 2:
            rest = whole.without(exact)
            if zero_at(rest.loop, 1.0, n, movable=False, tolerance=WIDE_SPLIT):
                return rest, None, exact
            if len(exact.nullities) == 1:  # Beside it, any other zero would look shared too.
                return rest, None, None
        return whole, None, None

    @cached_property
    def _on_circle(self) -> tuple[Reduction, Blindness | None]:
        """Divide out the shared zeros near the circle, and then judge those that are left."""
        reduction, blind, split = self._at_one
        if self._full_rank or blind:
            return reduction, blind
        poles = np.linalg.eigvals(self.whole.loop.A)
        found = plausible(reduction.loop) if reduction.removed else self._candidates
        while len(reduction.removed) <= len(poles):  # A loop has no more zeros than states.
            loop = reduction.loop
            near = [c for c in found if abs(abs(c.point) - 1) < NEAR_CIRCLE]
            near = [c for c in near if not split or abs(c.point - 1) >= NEAR_CIRCLE]
            # A zero almost on a pole is a hidden mode. The two cancel, and the ratio is unaffected.
            located = [
                zero_at(loop, c.point, c.size, movable=True)
                for c in near
                if np.abs(poles - c.point).min() > 3 * abs(abs(c.point) - 1)
            ]
            zeros = [zero for zero in located if zero and self._confirmed(reduction, zero.point)]
            shared = [zero for zero in zeros if not zero.excess]
            if not shared:
                blind, shared = self._judge(loop, zeros, near)
                if not shared:
                    return reduction, blind
            for zero in shared:
                reduction = reduction.without(zero)
            found = plausible(reduction.loop)
        raise NumericalError("the residual is lost in rounding near the unit circle")

    def _confirmed(self, reduction: Reduction, point: complex) -> bool:
        """Whether the loop itself has a zero there. Dividing one out can make a faint response
        elsewhere look like another.
        """
        whole = self.whole.loop
        return not reduction.removed or bool(zero_at(whole, point, len(whole.A), movable=True))

    def _judge(
        self, loop: Matrices, unshared: list[LocalZero], near: list[Candidate]
    ) -> tuple[Blindness | None, list[LocalZero]]:
        """Test the point on the circle nearest each zero. Returns a verdict, or a shared zero."""
        n = len(loop.A)
        points = [zero.point for zero in unshared] + [c.point for c in near]
        points += [-1.0] if self.split else [1.0, -1.0]
        verdicts: list[Blindness] = []
        seen: list[complex] = []
        for point in points:
            unit = point / abs(point)
            if any(abs(unit - other) < PLAIN_DISTANCE for other in seen):
                continue
            seen.append(unit)
            here = zero_at(loop, unit, n, movable=False)
            original = here and zero_at(self.whole.loop, unit, n, movable=False)
            if here is None or original is None:
                continue
            distance = min((abs(zero.point - unit) for zero in unshared), default=math.inf)
            if not here.excess and distance > NEAR_CIRCLE:
                return None, [here]
            plain = original.closeness <= PLAINLY_ON_CIRCLE and (
                distance <= PLAIN_DISTANCE or distance > NEAR_CIRCLE
            )
            verdicts.append(self.whole.blind(original, plain and here.excess > 0))
        return max(verdicts, key=_severity, default=None), []


def _severity(blind: Blindness) -> tuple[bool, int]:
    return blind.decided, blind.zero.excess if blind.zero else 0


def plausible(loop: Matrices, beyond: float = 0.95) -> list[Candidate]:
    """The candidates near the circle or outside it that may be true zeros."""
    found = candidates(scale(loop).decoupled(), beyond=beyond) if loop.Cr.any() else []
    return [candidate for candidate in found if candidate.miss < SPURIOUS]
