"""The gains of a stack of loops, each with its own outcome."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.solvers.batched.settle import Reduced, batched_gains
from testbed.linear.solvers.free import freed
from testbed.linear.solvers.level_set import quick_peaks
from testbed.linear.solvers.peak import Peak, careful
from testbed.linear.system import Matrices
from testbed.linear.zeros.verdict import Structure


class Outcome(IntEnum):
    """How a sample ended. All but the first count as an infinite impact."""

    BOUNDED = 0
    UNBOUNDED = 1
    UNSTABLE = 2
    UNDECIDED = 3
    FAILED = 4


@dataclass(frozen=True, eq=False)
class Gains:
    """For each loop: its gain, the frequency that shows it (or NaN), and its ``Outcome``.

    A finite gain above 0 was found in a loop whose ``Gr`` keeps its rank on the circle. That is the
    given loop, unless ``reduced`` has another.
    """

    value: Array
    frequency: Array
    outcome: Array
    reduced: tuple[Reduced, ...] = field(default=(), kw_only=True)


def gains(loops: Matrices, *, free: bool = False) -> Gains:
    """Search all the loops at once, then the doubtful ones at once, then the rest one by one."""
    quick = quick_peaks(loops)
    stable = quick.radius < 1
    value = np.where(stable, quick.value, math.inf)
    frequency = np.where(stable, quick.frequency, math.nan)
    outcome = np.where(stable, Outcome.BOUNDED, Outcome.UNSTABLE).astype(np.int8)
    left = stable & ~quick.trusted
    reduced: list[Reduced] = []
    if left.any():
        value[left] = math.nan
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            value[left], frequency[left], *parts = batched_gains(loops.pick(left))
            reduced += [(np.flatnonzero(left)[rows], core, unit) for rows, core, unit in parts]
        outcome[left & (value == math.inf)] = Outcome.UNBOUNDED
    # The free gain is built on the whole structure, unless the paper's gain already settles it.
    for index in np.flatnonzero(np.isnan(value) | (free & (value > 0) & (value < math.inf))):
        loop = loops.pick(int(index))
        try:
            if quick.trusted[index]:
                peak = Peak(value[index], Structure(loop, full_rank=True), frequency[index])
            else:
                peak = careful(loop)
            peak = freed(peak) if free else peak
        except (NumericalError, np.linalg.LinAlgError):
            value[index], frequency[index], outcome[index] = math.inf, math.nan, Outcome.FAILED
            continue
        value[index] = peak.value
        frequency[index] = math.nan if peak.frequency is None else peak.frequency
        if peak.blindness is not None:
            outcome[index] = Outcome.UNBOUNDED if peak.blindness.decided else Outcome.UNDECIDED
        elif peak.value and not free:
            core, unit = peak.structure.reduction.loop, peak.structure.scaled.gain_unit
            reduced.append((np.array([index]), core.pick(None), np.array([unit])))
    return Gains(value, frequency, outcome, reduced=tuple(reduced))
