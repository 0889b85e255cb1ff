"""What sampling does to the zeros of a continuous process."""

import cmath
from contextlib import suppress

import numpy as np

from testbed.errors import UnstableLoopError
from testbed.linear.arrays import Array
from testbed.linear.scaling import scale
from testbed.linear.steady import steady_form
from testbed.linear.system import Matrices
from testbed.linear.zeros.local import zero_at
from testbed.linear.zeros.pencil import normal_ranks
from testbed.linear.zeros.verdict import MEASURABLE_SPLIT, WIDE_SPLIT, plausible
from testbed.model.realisation import Blocks
from testbed.model.scenario import Scenario

# A zero this far from the unit circle is too far for rounding to put it there.
OFF_CIRCLE = 1e-6
# A sampling zero up to this factor inside or outside z = −1 is what raises a peak near π.
NEAR_NYQUIST = 5.0


def attacked_process(scenario: Scenario, b: Blocks) -> Matrices | None:
    """The process alone in each of the realised blocks, from the open actuators to ``y_p`` and
    to the sensors in use. It is None unless the loop is discrete, and attacked there.
    """
    if scenario.is_continuous or not len(scenario.open_actuators):
        return None
    opened = scenario.open_actuators
    used = np.concatenate([b.Bc[0], b.Dc[0], b.Ke[0], b.Ee[0]]).any(axis=0)
    return Matrices(
        b.A, b.B[..., opened], b.CJ, b.DJ[..., opened], b.C[:, used], b.D[:, used][..., opened]
    )


def hidden_split(process: Matrices, tolerance: float = MEASURABLE_SPLIT) -> float | None:
    """The frequency of a shared zero that sampling has split by less than rounding can show.

    Sampling keeps one zero at ``z = 1``. It moves any other on the unit circle a little, by another
    amount for each output, and the ratio there depends on those amounts however small they are.
    """
    loop = scale(process).decoupled()
    if _is_measured(loop):
        return None
    with suppress(UnstableLoopError):  # Beside a pole at z = 1, any response looks like a zero.
        if (steady := steady_form(loop)) is not None:
            loop = steady.loop
    n, m = loop.B.shape
    if normal_ranks(loop)[0] < m:
        return None
    zero = zero_at(loop, 1.0, n, movable=False, tolerance=tolerance)
    if zero and len(zero.nullities) > 1 and (zero.partly_shared or not zero.excess):
        return 0.0
    for candidate in plausible(loop):
        z = candidate.point
        if abs(abs(z) - 1) < OFF_CIRCLE and z.imag > 0:
            zero = zero_at(loop, z / abs(z), n, movable=True)
            if zero and not zero.excess:
                return cmath.phase(z)
    return None


def hidden_splits(scenario: Scenario, values: Array) -> Array:
    """``hidden_split`` at each row, with NaN for none. The first row shows if any may have one."""
    found = np.full(len(values), np.nan)
    if not scenario.is_sampled or not len(scenario.open_actuators):
        return found
    first = attacked_process(scenario, scenario.realise(values[:1]))
    if first is not None and hidden_split(first.pick(0), WIDE_SPLIT) is not None:
        processes = attacked_process(scenario, scenario.realise(values))
        assert processes is not None
        found[:] = [hidden_split(processes.pick(row)) for row in range(len(values))]
    return found


def _is_measured(loop: Matrices) -> bool:
    """Whether ``y_p`` is a combination of the sensors. Their zeros then move together."""
    sensors, harmed = np.hstack([loop.Cr, loop.Dr]), np.hstack([loop.Cp, loop.Dp])
    left = harmed - np.linalg.lstsq(sensors.T, harmed.T)[0].T @ sensors
    return bool(np.abs(left).max(initial=0.0) <= MEASURABLE_SPLIT * np.abs(harmed).max(initial=0))


def sampling_zero(process: Matrices) -> float | None:
    """The zero nearest to ``z = −1`` that sampling has given the sensors, if one is near.

    A zero of the continuous process never maps to the negative real axis.
    """
    loop = scale(process).decoupled()
    if normal_ranks(loop)[0] < loop.B.shape[1]:
        return None
    points = [found.point for found in plausible(loop, beyond=1 / NEAR_NYQUIST)]
    negative = [z.real for z in points if not z.imag and -NEAR_NYQUIST < z.real < 0]
    return min(negative, key=lambda z: abs(np.log(-z)), default=None)
