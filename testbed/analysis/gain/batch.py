"""The gains of a stack of loops, each with its own outcome."""

import math
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from testbed.analysis.gain.free import freed
from testbed.analysis.gain.level_set import quick_peaks
from testbed.analysis.gain.peak import Peak, careful
from testbed.analysis.gain.plain.settle import plain_gains
from testbed.analysis.gain.structure.verdict import Structure
from testbed.errors import NumericalError
from testbed.model.arrays import Array
from testbed.model.loop import Matrices


class Outcome(IntEnum):
    """How a sample ended. All but the first count as an infinite impact."""

    BOUNDED = 0
    UNBOUNDED = 1
    UNSTABLE = 2
    UNDECIDED = 3
    FAILED = 4


@dataclass(frozen=True, eq=False)
class Gains:
    """For each loop: its gain, the frequency that shows it (or NaN), and its ``Outcome``."""

    value: Array
    frequency: Array
    outcome: Array


def gains(loops: Matrices, *, free: bool = False) -> Gains:
    """Search all the loops at once, then the doubtful ones at once, then the rest one by one."""
    quick = quick_peaks(loops)
    stable = quick.radius < 1
    value = np.where(stable, quick.value, math.inf)
    frequency = np.where(stable, quick.frequency, math.nan)
    outcome = np.where(stable, Outcome.BOUNDED, Outcome.UNSTABLE).astype(np.int8)
    left = stable & ~quick.trusted
    if left.any():
        value[left] = math.nan
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            value[left], frequency[left] = plain_gains(loops.pick(left))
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
    return Gains(value, frequency, outcome)
