"""Runs under way, and what was measured in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.linear.arrays import Array
from testbed.simulation.stepping import HIGHEST, LOWEST
from testbed.simulation.watch import Usage, Watch


@dataclass(frozen=True, eq=False)
class Batch:
    """Runs under way, as the arrays that ``step_blocks`` reads and changes."""

    plants: Array
    inputs: tuple[Array, ...]
    tamper: Array
    watch: Watch
    states: Array
    totals: Array
    gauges: Array
    tapes: Array
    windows: Array
    rows: Array
    record: Array

    def attack(self, run: int) -> Array:
        return np.asarray(self.inputs[0][run % len(self.inputs[0])])


@dataclass(frozen=True, eq=False)
class Runs:
    """Each array has a leading axis over the runs. An unstable run's tail has NaN energies.

    Signals are deviations. Times are steps, or in a continuous loop the start of that step, and are
    NaN for what did not happen. An alarm sounds when its signal is strictly past its end. A step is
    *before the alarm* if none has sounded up to and including that step.

    Attributes
    ----------
    residuals, alarms
        The most energy that each energy alarm counted, and when it sounded. There is one, or one
        for each residual.
    alarm
        The time of the first alarm of any kind.
    blow_up, culprit
        The first step that could not be reached, and the name of the state at fault, or ``""``.
        The run stops there: its figures are those up to then, and its later signals are NaN.
    ending, final
        The state when the attack ends, and after the steps taken.
    settled
        False if the loop was still away from rest when its tail was cut off, as saturation can
        leave it. The figures are then those of the steps taken.
    at_rest
        False too if an integrator is left with an offset, which can make an energy infinite.
    """

    performance: Array
    residuals: Array
    alarms: Array
    alarm: Array
    harm_before_alarm: Array
    blow_up: Array
    culprit: Array
    ending: Array
    final: Array
    settled: Array
    at_rest: Array
    signals: dict[str, Array]
    _watch: Watch
    _gauges: Array
    _plants: Array

    @property
    def residual(self) -> Array:
        """The energy that counts against the threshold: the largest of any alarm."""
        return self.residuals.max(axis=1)

    @property
    def stealthy(self) -> Array:
        """Whether the run went on to its end, with no alarm of any kind."""
        is_quiet = np.isnan(self.alarm) & (self.residual <= self._watch.threshold)
        return is_quiet & np.isnan(self.blow_up)

    @property
    def highest(self) -> Array:
        """Each output's highest sample before the alarm. It is −inf if there is no such sample.

        It is NaN for a continuous loop that has no limits, unless the signals were kept.
        """
        return self._gauges[:, : len(self._watch.scenario.output_names), HIGHEST]

    @property
    def lowest(self) -> Array:
        return self._gauges[:, : len(self._watch.scenario.output_names), LOWEST]

    @cached_property
    def alarm_use(self) -> Usage:
        """Of every alarm, over the whole run. The energy alarms come first."""
        names = self._watch.energy_alarms
        ends = self._watch.usage("alarm", self._gauges, self._plants)
        return Usage(
            names + ends.names,
            np.hstack([self.residuals[:, : len(names)] / self._watch.threshold, ends.shares]),
            np.hstack([self.alarms[:, : len(names)], ends.times]),
        )

    @cached_property
    def range_use(self) -> Usage:
        """Of every range, over the whole run. An actuator has one as commanded, one as received."""
        return self._watch.usage("range", self._gauges, self._plants)

    @cached_property
    def limit_use(self) -> Usage:
        """Of every output's limit, before the alarm."""
        return self._watch.usage("limit", self._gauges, self._plants)

    @property
    def clipped(self) -> Array:
        """Whether any signal was clipped."""
        return np.asarray(~np.isnan(self.range_use.first))

    @property
    def size(self) -> Array:
        """What to divide the attack by, so that it just fits every alarm and range.

        That is exact for a linear process that starts at rest, has no noise and was not clipped.
        """
        shares, energies = self.alarm_use.shares.copy(), len(self._watch.energy_alarms)
        shares[:, :energies] = np.sqrt(shares[:, :energies])
        return np.asarray(np.maximum(shares.max(axis=1, initial=0.0), self.range_use.largest))
