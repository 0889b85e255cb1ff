"""The worst sinusoid of a finite gain, and its test on the continuous loop that was mapped."""

import cmath
import contextlib
import math
from dataclasses import replace

import numpy as np

from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.bilinear import AT_INFINITY
from testbed.linear.response import best_direction, ratio_along, respond
from testbed.linear.solvers.level_set import TOLERANCE
from testbed.linear.solvers.peak import WORST_ERROR, Peak
from testbed.linear.system import Matrices
from testbed.linear.view import View

# A peak this near a removed zero is on it, and its direction is a limit taken from this offset.
ON_ZERO, BESIDE_ZERO = 1e-6, 1e-4
# With a rounding error under this, the loop itself shows the worst direction clearly.
CLEAR = 1e-8
# Where the peak is a limit, a continuous loop is compared with its image at these angles from it.
OFFSETS = (1e-5, 1e-3, 0.03, 0.3)
# An angle speaks for the peak only if the ratio there is still this share of it.
NEAR_PEAK = 0.5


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
    """The peak of a continuous loop's image, with the error that the map to discrete time hides.

    That is the rounding of the ``given`` loop at the peak, and any difference between the two.
    """
    peak = _at_an_end(peak)
    assert peak.frequency is not None
    image, errors = peak.structure.given, []
    # On a shared zero or a pole, and at infinite frequency, the ratio is only a limit.
    is_limit = bool(peak.structure.reduction.removed or view.integrator)
    is_limit |= peak.frequency > math.pi - AT_INFINITY
    for offset in OFFSETS if is_limit else (0.0,):
        angle = peak.frequency + math.copysign(offset, math.pi / 2 - peak.frequency)
        z, v = worst_input(replace(peak, frequency=angle, direction=None))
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
