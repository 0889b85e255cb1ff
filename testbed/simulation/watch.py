"""The alarms, ranges and limits that a run is held to, and how much of each it used."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.linear.arrays import Array
from testbed.model.bands import Band
from testbed.model.scenario import Scenario
from testbed.simulation.stepping import HIGHEST, LOWEST, PASSED

#: The gauges, in the order of ``step_blocks``: the field of ``Bands`` that gives their ends, the
#: scenario's list of their signals, and what a gauge is called.
GAUGES = (
    ("limit", "output_names", "{}"),
    ("actuator_range", "actuator_names", "{} as commanded"),
    ("actuator_range", "actuator_names", "{}"),
    ("sensor_range", "sensor_names", "{}"),
    ("sensor_alarm", "sensor_names", "{}"),
    ("actuator_alarm", "actuator_names", "{}"),
    ("residual_alarm", "residual_names", "residual {}"),
)


@dataclass(frozen=True, eq=False)
class Usage:
    """How much each run used of some alarms, ranges or limits.

    Attributes
    ----------
    shares
        Shaped (run, name), and above 1 where an end was passed. It is the deviation over that of
        the end on its side, or an energy over the threshold. For a range it is the deviation that
        was asked for, before clipping.
    times
        When an end was first passed, or NaN.
    """

    names: tuple[str, ...]
    shares: Array
    times: Array

    @property
    def largest(self) -> Array:
        """Each run's largest share."""
        return np.asarray(self.shares.max(axis=1, initial=0.0))

    @property
    def first(self) -> Array:
        """When each run first passed any end, or NaN."""
        return np.asarray(np.fmin.reduce(self.times, axis=1, initial=math.nan))

    @property
    def which(self) -> Array:
        """The name of the end that each run passed first, or ``""``."""
        is_first = np.column_stack([self.times == self.first[:, None], np.ones(len(self.times))])
        return np.array([*self.names, ""])[is_first.argmax(axis=1)]


class Watch:
    """What the runs of some plants are held to.

    Attributes
    ----------
    threshold, window
        Of the energy alarms. With none the threshold is infinite, and a window of 0 is all steps.
    has_ends
        Whether there is a range, or a high or low alarm.
    ends
        Shaped (plant, gauge, 2), as deviations.
    """

    def __init__(self, scenario: Scenario, bands: Sequence[Band], *, small_signal: bool) -> None:
        """``bands`` has the ends of each of the ``GAUGES``, or of the outputs alone."""
        self.scenario, self._bands, self._groups = scenario, bands, GAUGES[: len(bands)]
        self.threshold = math.inf if scenario.alarm == "none" else float(scenario.threshold)
        self.window = 0 if small_signal else scenario.window or 0
        self.has_ends = len(bands) > 1
        self.ends: Array = np.ascontiguousarray(np.concatenate(bands, axis=2).transpose(1, 2, 0))

    @cached_property
    def small_signal(self) -> "Watch":
        """The same with no range, no high or low alarm and no window."""
        is_plain = not (self.has_ends or self.window)
        return self if is_plain else Watch(self.scenario, self._bands[:1], small_signal=True)

    def gauges(self, runs: int) -> Array:
        """The gauges of runs that have not begun."""
        return np.full((runs, self.ends.shape[1], 3), (math.inf, -math.inf, math.nan))

    def usage(self, kind: str, gauges: Array, plants: Array) -> Usage:
        """What the gauges of one kind show: ``"alarm"``, ``"range"`` or ``"limit"``."""
        every = [
            (label.format(name), field.endswith(kind))
            for field, signals, label in self._groups
            for name in getattr(self.scenario, signals)
        ]
        is_set = np.isfinite(self.ends).any(axis=(0, 2))
        chosen = [i for i in np.flatnonzero(is_set) if every[i][1]]
        shown, ends = gauges[:, chosen], self.ends[:, chosen][plants]
        shares = _shares(shown[..., LOWEST], shown[..., HIGHEST], ends)
        return Usage(tuple(every[i][0] for i in chosen), shares, shown[..., PASSED])

    def alarm_levels(self, signals: Mapping[str, Array], plants: Array) -> Array:
        """The share in use of each alarm at each step of some runs, shaped (run, time, alarm)."""
        levels = signals["energies"][..., 1 : 1 + len(self.energy_alarms)] / self.threshold
        if not self.has_ends:
            return levels
        watched = np.concatenate([signals[name] for name in ("y_received", "u", "y_r")], axis=-1)
        ends = self.ends[:, -watched.shape[-1] :]
        is_set = np.isfinite(ends).any(axis=(0, 2))
        watched, ends = watched[..., is_set], ends[plants][:, None, is_set]
        return np.concatenate([levels, _shares(watched, watched, ends)], axis=-1)

    @property
    def energy_alarms(self) -> tuple[str, ...]:
        """What each energy alarm is called."""
        if self.scenario.alarm == "none":
            return ()
        each = self.scenario.residual_names if self.scenario.alarm == "each" else ()
        return tuple(f"energy of {name}" for name in each) or ("residual energy",)


def _shares(lowest: Array, highest: Array, ends: Array) -> Array:
    """The larger share of the way to an end. A signal may rest on an end of its range."""
    reached = np.stack([-lowest, highest], axis=-1)
    with np.errstate(all="ignore"):
        return np.asarray(np.where(reached <= 0, 0.0, reached / np.abs(ends)).max(axis=-1))
