"""Steps and times, as results hold them and as people read them."""

import math

import numpy as np

from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario


def round_step(longest: float) -> float:
    """The longest step of 1, 2 or 5 times a power of ten that is no longer than this.

    Examples
    --------
    >>> round_step(0.037), round_step(0.05)
    (0.02, 0.05)
    """
    exponent = math.floor(math.log10(longest))
    steps = [float(f"{digit}e{exponent}") for digit in (0.5, 1, 2, 5, 10)]
    return max(step for step in steps if step <= longest)


def times(scenario: Scenario, step: float, count: int) -> Array:
    """The coordinate ``time``: the number of each step, or in a continuous loop its start."""
    return np.arange(count) * step if scenario.is_continuous else np.arange(count)


def moment(scenario: Scenario, time: float) -> str:
    """A value of ``time``, or NaN, for people to read."""
    if math.isnan(time):
        return "none"
    if scenario.is_continuous:
        return f"{time:.6g} {scenario.time_unit}"
    return f"step {time:.15g}" + _in_time(scenario, time * scenario.sample_time)


def duration(scenario: Scenario, count: int, step: float) -> str:
    """The length of a signal, for people to read."""
    each = f" of {step:g} {scenario.time_unit}" if scenario.is_continuous else ""
    return f"{count} steps{each}" + _in_time(scenario, count * step)


def _in_time(scenario: Scenario, time: float) -> str:
    """A time in brackets, to follow a count of steps. Nothing where a step is one second."""
    is_plain = scenario.sample_time == 1 and scenario.time_unit == "s"
    return "" if is_plain else f" ({time:.6g} {scenario.time_unit})"
