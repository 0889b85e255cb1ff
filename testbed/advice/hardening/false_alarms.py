"""Two detectors under the same noise: their false alarms, and the sensor offsets that they bear."""

import math
from typing import NamedTuple

import numpy as np

from testbed.analysis.reach import residual_noise
from testbed.linear.arrays import Array
from testbed.model.alarms import root
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario
from testbed.options import At
from testbed.simulation.monitors import WindowEnergy, window_energy

#: False alarms are counted in this many steps, unless the alarm has a window of its own,
USUAL_WINDOW = 100
#: and detectors are compared at this chance of one.
USUAL_RATE = 0.01
# A windowed alarm's own rate is used instead, if it is within what a plant would be run at.
RAREST, COMMONEST = 1e-6, 0.25
# The residual ignores an offset that it passes on by less than this share, which is rounding.
IGNORED = 1e-9


class BeforeAfter(NamedTuple):
    """A figure for one signal, in its ``unit``, with the old detector and with the new one."""

    name: str
    unit: str
    before: float
    after: float


class FalseAlarms:
    """The energy alarms of two scenarios that differ in their detectors alone.

    Attributes
    ----------
    window, rate
        The two are compared at this chance of a false alarm in so many steps.
    factor
        How many times higher the new threshold must be than the old, for that.
    """

    def __init__(self, old: Scenario, new: Scenario, at: At, window: int | None = None) -> None:
        self.scenarios, self.point = (old, new), old.point(at)
        self.window = window or old.window or USUAL_WINDOW
        self.energies = [window_energy(s, window=self.window, at=at) for s in self.scenarios]
        own = self.energies[0].false_alarm_rate(old.threshold)
        self.rate = own if old.window and RAREST <= own <= COMMONEST else USUAL_RATE
        self.thresholds = [energy.threshold(self.rate) for energy in self.energies]
        self.factor = self.thresholds[1] / self.thresholds[0]

    @property
    def recalibrated(self) -> Scenario:
        """The new scenario, with its threshold raised by ``factor``."""
        old, new = self.scenarios
        return new.with_alarm(threshold=self.factor * old.threshold)

    def offsets(self) -> tuple[BeforeAfter, ...]:
        """For each sensor that is heard, the constant offset that doubles the false alarms."""
        old, found = self.scenarios[0], []
        for name, alone in zip(old.sensor_names, np.eye(len(old.sensor_names)), strict=True):
            shifts = (_steady_residual(s, self.point, alone) for s in self.scenarios)
            before, after = map(self._doubling, self.energies, self.thresholds, shifts)
            if min(before, after) < math.inf:
                found.append(BeforeAfter(name, old.units.get(name, ""), before, after))
        return tuple(found)

    def _doubling(self, energy: WindowEnergy, threshold: float, shift: Array) -> float:
        if not shift.any():
            return math.inf
        alarming = math.sqrt(threshold / self.window) / float(np.linalg.norm(shift))
        return root(
            lambda size: energy.false_alarm_rate(threshold, size * shift) - 2 * self.rate, alarming
        )


def _steady_residual(scenario: Scenario, point: Array, offsets: Array) -> Array:
    """Where the residual settles under constant offsets on the sensors, of which one is set."""
    system = residual_noise(scenario, point[None], Noise(measurement=offsets))[0]
    steady = system.response(np.zeros(1))[0].real.sum(axis=1)
    return np.where(np.abs(steady) > IGNORED * np.linalg.norm(system.factor, axis=1), steady, 0.0)
