"""The peaks of a scenario's plants under one alarm, and what lies behind those of one plant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.analysis.gain import escape_note, gain, hidden_splits, realised, viewed
from testbed.analysis.reach.alarm import Alarm
from testbed.analysis.reach.peaks import Peaks, continuous_peaks, outputs_of, peaks
from testbed.analysis.reach.signal import FRACTION, Push, push
from testbed.errors import UnstableLoopError
from testbed.linear.arrays import Array, spectral_radius
from testbed.linear.solvers.batch import Outcome
from testbed.linear.system import Matrices
from testbed.linear.zeros.verdict import Structure
from testbed.model.scenario import Scenario
from testbed.threads import one_thread

# The attack whose size is reported may last this many steps, which takes about a second to design.
SIZED_STEPS = 2**15


def _peaks(
    scenario: Scenario, alarm: Alarm, values: Array, loops: Matrices, sampled: bool
) -> Peaks:
    limit = alarm.limit(scenario)
    if scenario.is_continuous:
        return continuous_peaks(loops, limit, sampled=sampled)
    if limit != "step":
        return peaks(loops, limit, sampled=sampled)
    # A zero that sampling has split out of sight acts over millions of steps. It adds next to no
    # energy, but an attacker who is limited step by step can wait for it.
    doubtful = ~np.isnan(hidden_splits(scenario, values))
    found = Peaks.unstable(loops.Dp.shape[:2])
    found.outcome[doubtful & (spectral_radius(loops.A) < 1)] = Outcome.UNDECIDED
    if not doubtful.all():
        found.put(~doubtful, *vars(peaks(loops.pick(~doubtful), limit, sampled=sampled)).values())
    return found


def record_type(scenario: Scenario) -> np.dtype:
    """One sampled plant's result. This is also its layout in a checkpoint."""
    shape = (len(scenario.output_names),)
    return np.dtype([("peak", "<f8", shape), ("error", "<f8", shape), ("outcome", "i1", shape)])


@dataclass(frozen=True)
class SampledPeaks:
    """The work on a chunk of sampled plants, which may be sent to another process."""

    alarm: Alarm

    def __call__(self, scenario: Scenario, values: Array) -> Array:
        distinct, back = np.unique(values, axis=0, return_inverse=True)
        with one_thread, np.errstate(all="ignore"):
            loops = self.alarm.watched(scenario, distinct)
            found = _peaks(scenario, self.alarm, distinct, loops, True)
        records = np.empty(len(distinct), record_type(scenario))
        records["peak"], records["error"], records["outcome"] = vars(found).values()
        return records[back.ravel()]


@dataclass(frozen=True, eq=False)
class Plant:
    """One realisation of a scenario, under an alarm."""

    scenario: Scenario
    point: Array
    alarm: Alarm

    @cached_property
    def loop(self) -> Matrices:
        """With its residual in units of the alarm's limit."""
        return self.alarm.watched(self.scenario, self.point[None]).pick(0)

    def peaks(self, rows: Array | list[int], *, quickly: bool = False) -> Peaks:
        """Of these outputs. Raises if the loop is unstable, or a peak cannot be found.

        ``quickly`` spends what a sampled plant gets, and records a failure in place of raising.
        """
        with realised(self.scenario, self.point):
            loops = outputs_of(self.loop, rows).pick(None)
            found = _peaks(self.scenario, self.alarm, self.point[None], loops, quickly)
            if (found.outcome == Outcome.UNSTABLE).any():
                raise UnstableLoopError
        return Peaks(found.value[0], found.error[0], found.outcome[0])

    @property
    def groups(self) -> Array | None:
        """The limit on ``loop``'s residual, as :func:`push` takes it."""
        rows, limit = np.arange(len(self.loop.Cr)), self.alarm.limit(self.scenario)
        return None if limit == "step" else rows * (limit == "each")

    def attack(self, output: int, peak: float) -> Push | None:
        """The best attack that is found quickly for a finite peak of a discrete loop."""
        if self.scenario.is_continuous or not 0 < peak < np.inf:
            return None
        with realised(self.scenario, self.point):
            single = outputs_of(self.loop, [output])
            return push(single, self.groups, FRACTION * peak, longest=SIZED_STEPS)

    @cached_property
    def is_split(self) -> bool:
        """Whether sampling has split a shared zero by less than rounding can show."""
        with realised(self.scenario, self.point):
            return not np.isnan(hidden_splits(self.scenario, self.point[None])[0])

    def _as_scenario(self, loop: Matrices) -> Scenario:
        """A part of the watched loop, in a form that the gain can explain."""
        scenario = self.scenario
        entries = {
            **loop._asdict(),
            "actuators": scenario.channels,
            "time": "continuous" if scenario.is_continuous else "discrete",
        }
        period = scenario.sample_time or None
        return Scenario.from_loop(
            entries, sample_time=period, time_unit=scenario.time_unit, name=scenario.name
        )

    def why_infinite(self, output: int) -> str:
        name, single = self.scenario.output_names[output], outputs_of(self.loop, [output])
        if self.is_split:
            return (
                "Undecided: sampling has split a zero that the outputs share, by less than double "
                "precision can show. The peak is counted as infinite, though it may be finite. "
                "`oog attack --kind peak --deviation D` shows how long it takes to reach D."
            )
        found = gain(self._as_scenario(single))
        if not found.bounded:
            return found.reason.replace("y_p", name)
        return (
            f"Its energy is bounded, but at high frequencies {name} falls off no faster than the "
            "residual. A shorter and higher pulse then spends the same energy, and pushes it "
            "further. A real channel's bandwidth would stop that."
        )

    def escape(self, rows: list[int]) -> str | None:
        """What the finite peaks of these outputs leave out, if an attack need not end."""
        alone = self._as_scenario(outputs_of(self.loop, rows))
        with viewed(alone, alone.point()) as view:
            return escape_note(Structure(view.loop), alone.channels, view)
