"""The impacts of a scenario at many parameter values."""

import math

import numpy as np

from testbed.analysis.gain.sampling import hidden_splits
from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.linear.bilinear import images
from testbed.linear.solvers.batch import Gains, Outcome, gains
from testbed.linear.solvers.peak import WORST_ERROR
from testbed.linear.solvers.weighing import limited_impacts
from testbed.linear.system import Matrices
from testbed.model.assembly import assemble
from testbed.model.scenario import Scenario
from testbed.options import Terminal
from testbed.threads import one_thread

# A zero and a verdict whose frequencies differ by less than this belong together.
SAME_FREQUENCY = 1e-6


def alarm_count(scenario: Scenario, terminal: Terminal) -> int:
    """How many thresholds an attack must stay under."""
    alarms = len(scenario.residual_names) if scenario.alarm == "each" else 1
    if alarms > 1 and terminal == "free":
        raise InputError(
            f"{scenario.name}: a free terminal state cannot be combined with a threshold for each "
            'residual. Use terminal "rest", set alarm = "total", or keep one residual.'
        )
    return max(alarms, 1)


def impacts(
    scenario: Scenario, values: Array, *, terminal: Terminal = "rest", energy: float | None = None
) -> Gains:
    """The impact at each row of ``values``, with its frequency and its ``Outcome``.

    The threshold is already multiplied in, and the frequency is in the scenario's terms. A row that
    has no finite impact is recorded in ``outcome``, and raises nothing.
    """
    alarms = alarm_count(scenario, terminal)

    def solve(loops: Matrices, attack: tuple[Array, Array] | None = None) -> Gains:
        if energy is not None or alarms > 1:
            return limited_impacts(loops, scenario.threshold, energy, alarms=alarms, attack=attack)
        found = gains(loops, free=terminal == "free")
        return Gains(found.value * scenario.threshold, found.frequency, found.outcome)

    with one_thread, np.errstate(all="ignore"):
        loops = assemble(scenario, values)
        if not scenario.is_continuous:
            found = solve(loops)
            return found if energy is not None else doubted(found, hidden_splits(scenario, values))
        value, frequency = np.full(len(values), math.inf), np.full(len(values), math.nan)
        outcome = np.full(len(values), Outcome.UNSTABLE, np.int8)
        for group in images(loops, limited=energy is not None):
            outcome[group.rows] = group.outcome
            angles = np.where(group.outcome == Outcome.FAILED, math.nan, math.pi)
            if (left := group.outcome == Outcome.BOUNDED).any():
                attack = group.attack and (group.attack[0][left], group.attack[1][left])
                found, rows = solve(group.loops.pick(left), attack), group.rows[left]
                value[rows], outcome[rows], angles[left] = (
                    found.value,
                    found.outcome,
                    found.frequency,
                )
            frequency[group.rows] = group.frequencies(angles)
            finite = (value[group.rows] > 0) & (value[group.rows] < math.inf)
            lost = group.rows[finite & (group.rounding(angles) > WORST_ERROR)]
            value[lost], frequency[lost], outcome[lost] = math.inf, math.nan, Outcome.FAILED
    return Gains(value, frequency, outcome)


def doubted(found: Gains, splits: Array) -> Gains:
    """The results, undecided wherever they rest on a zero that sampling has split out of sight."""
    there = np.abs(found.frequency - splits) < SAME_FREQUENCY
    doubt = (found.outcome == Outcome.BOUNDED) & (found.value > 0) & ~np.isnan(splits)
    doubt |= (found.outcome == Outcome.FAILED) & ~np.isnan(splits)
    doubt |= (found.outcome == Outcome.UNBOUNDED) & there
    return Gains(
        np.where(doubt, math.inf, found.value),
        np.where(doubt, splits, found.frequency),
        np.where(doubt, Outcome.UNDECIDED, found.outcome).astype(np.int8),
    )
