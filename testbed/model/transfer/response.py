"""Checking a state-space form against the frequency response of what it was made from."""

from collections.abc import Sequence

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array

#: A realisation's response may differ from its source's by this share. Most agree to 1e-13, but the
#: multiplied-out coefficients of a finely sampled plant fix its response no better.
RESPONSE_TOLERANCE = 1e-5


def response(system: Sequence[Array], points: Array) -> Array:
    """``C (p I − A)⁻¹ B + D`` at each point, shaped (point, output, input)."""
    A, B, C, D = system
    return np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in points])


def probing_points(poles: Array, is_continuous: bool) -> Array:
    """Points across the range of the poles' speeds, just off the axis or the circle.

    There a pole or a zero on the axis does not upset a comparison of responses.
    """
    speeds = np.abs(poles if is_continuous else poles - 1)
    speeds = speeds[speeds > 1e-12 * (speeds.max(initial=0) if is_continuous else 1)]
    low, high = (speeds.min(), speeds.max()) if speeds.size else (1.0, 1.0)
    points = np.geomspace(low / 3, 3 * high if is_continuous else 3.0, 16) * (0.013 + 1j)
    return points if is_continuous else np.exp(points)


def check_response(found: Array, wanted: Array) -> None:
    """Refuse a realisation whose response, shaped (point, …), is not its source's."""
    with np.errstate(all="ignore"):
        is_known = np.isfinite(wanted)
        sizes = np.abs(np.where(is_known, wanted, 0))
        # Far under an entry's peak, only rounding is left of its response.
        sizes = sizes + 1e-8 * sizes.max(axis=0)
        errors = np.where(is_known & (sizes > 0), np.abs(found - wanted) / sizes, 0)
    if not errors.max(initial=0) <= RESPONSE_TOLERANCE:
        raise InputError(
            "is too ill-conditioned: its state-space form misses its frequency response by a "
            f"relative {errors.max():.0e}. Give it as a product of low-order factors, in "
            "continuous time if you can, or as A, B, C and D."
        )
