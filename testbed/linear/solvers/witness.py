"""The worst sinusoid of a finite gain, and its test on the loop as the user gave it.

A gain is found on a loop that has been scaled, reduced and perhaps mapped to discrete time. Its
sinusoid must have that same ratio on the user's own matrices, which no such step has touched.
"""

import cmath
import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.bilinear import AT_INFINITY
from testbed.linear.response import best_direction, ratio_along, respond, respond_at
from testbed.linear.solvers.batched.probe import ratios
from testbed.linear.solvers.level_set import TOLERANCE, plain_ratios
from testbed.linear.solvers.peak import VISIBLE, WORST_ERROR, Peak
from testbed.linear.system import Matrices
from testbed.linear.view import BilinearMap, View

# A peak this near a removed zero is on it, and its direction is a limit taken from this offset.
ON_ZERO, BESIDE_ZERO = 1e-6, 1e-4
# With a rounding error under this, the loop itself shows the worst direction clearly.
CLEAR = 1e-8
# Where the peak is a limit, the given loop is tested at these angles from it.
OFFSETS = (1e-5, 1e-3, 0.03, 0.3)
# An angle speaks for the peak only if the ratio there is still this share of it.
NEAR_PEAK = 0.5
# A gain is refuted if its sinusoid misses it by this share, plus so many times the errors.
AGREEMENT, ERRORS = 1e-7, 3


class Refuted(NumericalError):
    """The user's own matrices do not give a gain at its own frequency and direction."""


def worst_input(peak: Peak) -> tuple[complex, Array]:
    """The worst point and direction of the discrete loop; on a shared zero, just beside it."""
    assert peak.frequency is not None
    reduction, angle, inner = peak.structure.reduction, peak.frequency, peak.direction
    if any(abs(cmath.exp(1j * angle) - z) < ON_ZERO for z in reduction.removed):
        angle, inner = angle + BESIDE_ZERO, None
    if reduction.removed:  # The filter that carries a direction back may cancel to nothing.
        whole, z = peak.structure.whole, cmath.exp(1j * angle)
        with contextlib.suppress(np.linalg.LinAlgError):
            direct = best_direction(*respond(whole.loop, angle))[1]
            if ratio_along(whole.loop, z, direct)[1] <= CLEAR:
                return z, whole.lifted(z, direct)
    if inner is None:
        inner = best_direction(*respond(reduction.loop, angle))[1]
    return cmath.exp(1j * angle), reduction.lifted(cmath.exp(1j * angle), inner)


def _at_an_end(peak: Peak) -> Peak:
    """Move a flat peak to zero or to infinite frequency, where the ratio is as high."""
    level = peak.value / float(peak.structure.scaled.gain_unit) * (1 - TOLERANCE)
    for angle in (0.0, math.pi):
        ratio, direction = best_direction(*respond(peak.structure.reduction.loop, angle))
        if ratio >= level:
            return replace(peak, frequency=angle, direction=direction)
    return peak


def borne_out(peak: Peak, view: View, given: Matrices) -> Peak:
    """A finite peak that has passed its test on ``given``. Raises ``Refuted`` if it fails.

    On a continuous loop, the peak also gains the error that the map to discrete time hides.
    """
    if isinstance(view, BilinearMap):
        peak = _with_error_of_map(_at_an_end(peak), view, given)
    if (miss := _miss(peak, view, given)) > AGREEMENT + ERRORS * peak.error:
        raise Refuted(
            "the gain is withheld: its worst sinusoid, tried on the matrices as given, has a ratio "
            f"that differs from it by {miss:.2g} of its value. Better scaled states may mend it."
        )
    return peak


def _sinusoids(peak: Peak, view: View) -> Iterator[tuple[float, complex, Array]]:
    """The offset from the peak, the point and the direction of each sinusoid that can test it."""
    assert peak.frequency is not None
    # On a shared zero or a pole, and at infinite frequency, the ratio is only a limit.
    is_limit = bool(peak.structure.reduction.removed or view.integrator)
    is_limit |= isinstance(view, BilinearMap) and peak.frequency > math.pi - AT_INFINITY
    if not is_limit:
        yield 0.0, *worst_input(peak)
        return
    for offset in OFFSETS:
        angle = peak.frequency + math.copysign(offset, math.pi / 2 - peak.frequency)
        yield offset, *worst_input(replace(peak, frequency=angle, direction=None))


def _miss(peak: Peak, view: View, given: Matrices) -> float:
    """By what share of the peak the ratio of ``given`` differs from it, beyond its own rounding.

    It is 0 if that rounding hides the ratio at every sinusoid that could test the peak.
    """
    for offset, z, v in _sinusoids(peak, view):
        expected = peak.value
        with contextlib.suppress(np.linalg.LinAlgError):
            if offset:  # Beside the peak, the ratio falls as that of the reduced loop does.
                angles = np.array([cmath.phase(z), peak.frequency])
                beside, top = best_direction(*respond(peak.structure.reduction.loop, angles))[0]
                expected *= beside / top
            point, direction = view.point(z), view.direction(z, v)
            harm, heard = (np.linalg.norm(G @ direction) for G in respond_at(given, point))
            if abs((harm / heard) ** 2 - expected) <= AGREEMENT * peak.value:
                return 0.0  # That spares the bound on its rounding, which costs far more.
            own, slack = ratio_along(given, point, direction)
            if slack <= VISIBLE:
                return max(abs(own - expected) - ERRORS * slack * own, 0.0) / peak.value
    return 0.0


def _with_error_of_map(peak: Peak, view: View, given: Matrices) -> Peak:
    """Add the rounding of a continuous loop at the peak, and any difference from its image."""
    image, errors = peak.structure.given, []
    for offset, z, v in _sinusoids(peak, view):
        with contextlib.suppress(np.linalg.LinAlgError):
            own, slack = ratio_along(given, view.point(z), view.direction(z, v))
            if offset <= OFFSETS[0] or own > NEAR_PEAK * peak.value:
                errors.append(slack + abs(own / ratio_along(image, z, v)[0] - 1))
        if errors and errors[-1] <= TOLERANCE:
            break
    error = min((error for error in errors if not math.isnan(error)), default=math.inf)
    if not error <= WORST_ERROR:
        raise NumericalError(
            "the gain is lost in rounding: near its peak, the continuous loop's response does not "
            "bear out that of its map to discrete time. Better scaled states may mend it, and so "
            "may a low limit on the attack's energy (--energy)."
        )
    return replace(peak, error=peak.error + error)


def are_doubted(given: Matrices, gains: Array, points: Array, beside: Array) -> Array:
    """Which loops of a stack do not show their gains at their ``points``.

    Each ``Gr`` must have full normal rank. Where rounding hides the ratio at a point, as it does
    on a shared zero, the ratio ``beside`` it must be near the gain, and no higher.
    """
    left = np.flatnonzero(~(np.abs(plain_ratios(given, points) / gains - 1) <= AGREEMENT))
    is_doubted = np.zeros(len(gains), bool)
    for at, least in ((points, 1 - AGREEMENT), (beside, NEAR_PEAK)):
        if not left.size:
            break
        ratio, slack = ratios(given.pick(left), at[left])
        share, room = ratio / gains[left], ERRORS * slack
        is_doubted[left] = (share < least - room) | (share > 1 + AGREEMENT + room)
        left = left[np.isinf(slack)]
    return is_doubted
