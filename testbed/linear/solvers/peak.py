"""The paper's gain of one discrete loop, with the sinusoid that reaches it.

The quick search settles most loops. The rest have their zeros examined first.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from testbed.errors import NumericalError, UnstableLoopError
from testbed.linear.arrays import Array
from testbed.linear.response import best_direction, ratio_along, respond
from testbed.linear.solvers.level_set import TOLERANCE, careful_peak, quick_peaks
from testbed.linear.system import Matrices
from testbed.linear.zeros.local import zero_at
from testbed.linear.zeros.reduction import Blindness
from testbed.linear.zeros.verdict import NEAR_CIRCLE, Structure

# A number whose rounding error may be larger than this is not given.
WORST_ERROR = 1e-2
# A ratio with a larger rounding error than this is too rough to check a reduced loop against.
VISIBLE = 1e-3
# Dividing out a zero at a low frequency can drown a faint response at these high ones.
HIGH_FREQUENCIES = (1.0, 2.0, 2.6, math.pi)
# Then the zero is moved only these shares of the way, in turn, until the error is good enough.
SMALLER_SHIFTS, GOOD_ENOUGH = (1e-3, 1e-6, 1e-9), 1e-7
# The rounding bound is for data rounded once. A split zero has also been sampled, and has had
# one or two zeros divided out beside it.
SPLIT_ROUNDINGS = {1: 2, 2: 200}


@dataclass(frozen=True, eq=False)
class Peak:
    """The gain and what it rests on. ``direction`` is an input of ``structure.reduction``."""

    value: float
    structure: Structure
    frequency: float | None = None
    direction: Array | None = None
    error: float = 0.0
    blindness: Blindness | None = None


def find_peak(loop: Matrices) -> Peak:
    """The gain of a loop. Raises ``UnstableLoopError`` or ``NumericalError`` if it has none."""
    quick = quick_peaks(loop.pick(None))
    if not quick.radius[0] < 1:
        raise UnstableLoopError(f"the loop is unstable (spectral radius {quick.radius[0]:.3g})")
    if quick.trusted[0]:
        structure = Structure(loop, full_rank=True)
        return _witnessed(structure, float(quick.value[0]), float(quick.frequency[0]))
    return careful(loop)


def careful(loop: Matrices) -> Peak:
    """The gain of a stable loop, from its structure first."""
    try:
        structure = Structure(loop)
        if structure.harmless:
            return Peak(0.0, structure)
        if (blind := structure.blindness) is not None:
            frequency = None if blind.zero is None else abs(float(np.angle(blind.zero.point)))
            return Peak(math.inf, structure, frequency, blindness=blind)
        return _best_search(structure)
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"the linear algebra failed on this loop ({error})") from error


def _best_search(structure: Structure) -> Peak:
    """Search the reduced loop. If its high frequencies are blurred, move its zeros less far."""
    found, failure = [], None
    shifts = SMALLER_SHIFTS if structure.reduction.removed and not structure.split else ()
    for shift in (None, *shifts):
        try:
            trial = structure if shift is None else structure.with_smaller_shift(shift)
            value, frequency = careful_peak(trial.reduction.loop, trial.hints)
            found.append(_witnessed(trial, value * float(trial.scaled.gain_unit), frequency))
        except (NumericalError, np.linalg.LinAlgError) as error:
            failure = failure or error
        if found and found[-1].error <= GOOD_ENOUGH:
            break
    if found:
        return min(found, key=lambda peak: peak.error)
    if structure.split:
        blind = Blindness(structure.split, False, structure.whole)
        return Peak(math.inf, structure, 0.0, blindness=blind)
    assert failure is not None
    raise failure


def _ratio(loop: Matrices, frequency: float) -> tuple[float, float]:
    """The ratio at a frequency, and its relative rounding error, to first order."""
    try:
        ratio, direction = best_direction(*respond(loop, frequency))
    except np.linalg.LinAlgError:
        return math.nan, math.inf
    return float(ratio), ratio_along(loop, cmath.exp(1j * frequency), direction)[1]


def _split_error(structure: Structure, value: float) -> float:
    """How far the ratio beside a split zero may exceed the peak, for all that rounding shows."""
    assert structure.split is not None
    highest, roundings = 0.0, SPLIT_ROUNDINGS[len(structure.split.nullities)]
    for frequency in {0.0, *structure.hints[structure.hints < NEAR_CIRCLE]}:
        ratio, slack = _ratio(structure.reduction.loop, frequency)
        if not roundings * slack < 1:
            return math.inf
        highest = max(highest, ratio / (1 - roundings * slack))
    return max(highest / value - 1, 0.0)


def _reduction_error(structure: Structure, value: float, frequency: float) -> float:
    """How far the loop itself, where rounding lets it be seen, departs from its reduction.

    The two must agree on the way in to each removed zero, and the loop must come close to the
    reduction's peak and never pass it.
    """
    whole, core = structure.whole.loop, structure.reduction.loop
    apart, attained = 0.0, 0.0
    ratio, slack = _ratio(whole, frequency)
    # Each centre has the offset under which nothing more happens: its zero's depth in the circle.
    removed = sorted(structure.reduction.removed, key=lambda z: -abs(abs(z) - 1))
    centres = {round(abs(cmath.phase(z)), 9): abs(abs(z) - 1) for z in removed}
    if slack <= VISIBLE:
        apart, attained = abs(ratio - value) - 3 * slack * ratio, ratio * (1 - slack)
    if not slack <= TOLERANCE:
        centres[frequency] = 0.0
    for centre, depth in centres.items():
        for offset in np.geomspace(0.7, 1e-7, 11):
            ratio, slack = _ratio(whole, centre + offset)
            if not slack <= VISIBLE:
                break
            reduced = float(best_direction(*respond(core, centre + offset))[0])
            apart = max(apart, abs(ratio - reduced) - 3 * slack * ratio)
            attained = max(attained, ratio * (1 - slack))
            if offset < depth / 5:
                break
    for high in HIGH_FREQUENCIES:
        ratio, slack = _ratio(whole, high)
        if slack <= VISIBLE:
            apart = max(apart, ratio * (1 - 3 * slack) - value)
    if structure.beside_one(frequency):
        attained = value  # So close to the removed zero, only the reduction shows the peak.
    return max(apart, value - attained, 0.0) / value


def _witnessed(structure: Structure, value: float, frequency: float) -> Peak:
    """The peak with its direction and its estimated error, unless rounding has spoilt it."""
    core = structure.reduction.loop
    direction, error = None, math.nan
    if value < math.inf:
        direction = best_direction(*respond(core, frequency))[1]
        error = TOLERANCE + ratio_along(core, cmath.exp(1j * frequency), direction)[1]
    if error <= WORST_ERROR and structure.reduction.removed:
        scaled = value / float(structure.scaled.gain_unit)
        if structure.split:
            error = max(error, _split_error(structure, scaled))
        error += _reduction_error(structure, scaled, frequency)
    if error <= WORST_ERROR:
        return Peak(value, structure, frequency, direction, error)
    zero = zero_at(core, np.exp(1j * frequency), len(core.A), movable=False)
    if zero is not None and zero.excess and not structure.reduction.removed:
        return Peak(
            math.inf, structure, frequency, blindness=Blindness(zero, False, structure.whole)
        )
    raise NumericalError(
        f"the response at {frequency:.6g} rad/sample is lost in rounding: a pole or a zero is too "
        "close to the unit circle to decide the gain in double precision"
    )
