"""A loop with its shared zeros divided out, and the zero that makes a gain infinite."""

import cmath
from dataclasses import dataclass

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.response import is_resolved
from testbed.linear.system import Matrices
from testbed.linear.zeros.deflation import deflate
from testbed.linear.zeros.local import LocalZero

# A zero is unshared beyond doubt if sharing it would need a change in the data's first ten digits.
PLAINLY_UNSHARED = 1e-10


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

    def without(self, zero: LocalZero, shift: float = 1.0) -> "Reduction":
        """The reduction with a shared zero divided out too.

        That moves the zero into the circle. A ``shift`` under 1 moves it only that share as far.
        """
        loop, filters = deflate(self.loop, zero, shift)
        taps = self.taps
        for step in filters:
            product = np.zeros((len(taps) + len(step) - 1, *taps.shape[1:]))
            for delay, tap in enumerate(step):
                product[delay : delay + len(taps)] += taps @ tap
            taps = product
        removed = self.removed + (zero.point,) * len(filters)
        return Reduction(loop, taps, removed, (*self.zeros, zero))

    def blind_outside(self, zero: LocalZero) -> "Blindness":
        """The verdict for an unshared zero of this loop outside the circle, or for a delay."""
        return Blindness(zero, zero.mismatch > PLAINLY_UNSHARED, self)

    def blind_on_circle(self, zero: LocalZero, *, is_plain: bool) -> "Blindness":
        """The verdict for an unshared zero of this loop on the circle.

        It is decided if the zero is plainly there and plainly unshared, and if rounding leaves
        enough of the residual to tell a zero from an ordinary value.
        """
        decided = is_plain and zero.mismatch > PLAINLY_UNSHARED
        decided = decided and bool(is_resolved(self.loop.pick(None), np.array([zero.point]))[0])
        return Blindness(zero, decided, self)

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
