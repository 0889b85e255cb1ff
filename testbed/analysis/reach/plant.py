"""The peaks of a scenario's plants under one alarm, and what lies behind those of one plant."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from testbed.analysis.gain import escape_note, gain
from testbed.analysis.problem import Problem
from testbed.analysis.program import Extreme, Program
from testbed.analysis.reach.alarm import Alarm
from testbed.analysis.reach.peaks import WORST_ERROR, Peaks, continuous_peaks, outputs_of, peaks
from testbed.analysis.reach.signal import FRACTION, Push, push
from testbed.analysis.reach.spread import Spread
from testbed.errors import NumericalError, UnstableLoopError
from testbed.linear.arrays import Array
from testbed.linear.integrators import integrators, poles_of
from testbed.linear.solvers.batch import Outcome
from testbed.linear.steady import steadied, steady
from testbed.linear.system import Matrices
from testbed.linear.zeros.verdict import Structure
from testbed.model.noise import is_quiet
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.result import channel_list
from testbed.threads import one_thread

# The attack whose size is reported may last this many steps, which takes about a second to design.
SIZED_STEPS = 2**15
#: The cone program's reasons for an output with no bound, in words.
WHY_UNBOUNDED = {
    "unstable_zero": "An attack can grow without end along a zero, where no alarm sees it.",
    "unseen": "The alarms see some attack late or never, and no range limits its size.",
}


def program_of(
    scenario: Scenario,
    alarm: Alarm,
    values: Array,
    like: Program | None = None,
    spread: Spread | None = None,
) -> Program:
    """The cone program for these plants. With their ``spread``, noise may saturate a signal too."""
    whitening, margins = alarm.whitening(scenario, values), spread.margins if spread else None
    return Program(
        scenario, values, energy=alarm.energy, whitening=whitening, like=like, margins=margins
    )


def formula_peaks(problem: Problem, alarm: Alarm, *, sampled: bool, free: bool = False) -> Peaks:
    """The peaks under a plain alarm. The problem's loops are as the alarm watches them."""
    scenario, loops = problem.scenario, problem.given
    groups = alarm.groups(scenario, loops.Cr.shape[1])
    if scenario.is_continuous:
        return continuous_peaks(loops, groups, sampled=sampled, free=free)
    loops = steadied(loops).loops
    if groups is not None:
        return peaks(loops, groups, sampled=sampled, free=free)
    # A zero that sampling has split out of sight acts over millions of steps. It adds next to no
    # energy, but an attacker who is limited step by step can wait for it.
    doubtful, found = problem.is_split, Peaks.unstable(loops.Dp.shape[:2])
    found.outcome[doubtful & poles_of(loops.A, continuous=False).stable] = Outcome.UNDECIDED
    if not doubtful.all():
        rest = peaks(loops.pick(~doubtful), groups, sampled=sampled, free=free)
        found.put(~doubtful, *vars(rest).values())
    return found


def watched_problem(scenario: Scenario, alarm: Alarm, values: Array) -> Problem:
    """The problem with its residual in units of the alarm's limit."""
    problem = Problem.of(scenario, values, energy=alarm.energy)
    return replace(problem, given=alarm.watched(scenario, values))


def _as_peaks(extremes: list[list[Extreme]], *, sampled: bool = False) -> Peaks:
    """The program's results, by output and then by plant. Each is what an attack reaches.

    A sampled plant's attack is cut short, and its bound is then the nearer to the peak.
    """
    found = Peaks.unstable((len(extremes[0]), len(extremes)))
    for output, column in enumerate(extremes):
        for plant, one in enumerate(column):
            if one.reason == "unstable_loop":
                continue
            if one.reached == math.inf:
                found.outcome[plant, output] = Outcome.UNBOUNDED
            elif one.reached == 0 < one.linear_bound and one.reason == "resting":
                found.put((plant, output), 0.0, math.inf, Outcome.BOUNDED)
            elif one.reached == 0 < one.linear_bound:
                found.outcome[plant, output] = Outcome.FAILED
            else:
                gap = one.linear_bound / one.reached - 1 if one.reached else 0.0
                peak = one.linear_bound if sampled and gap < WORST_ERROR else one.reached
                found.put((plant, output), peak, gap, Outcome.BOUNDED)
    return found


def record_type(scenario: Scenario) -> np.dtype:
    """One sampled plant's result. This is also its layout in a checkpoint."""
    shape = (len(scenario.output_names),)
    return np.dtype([("peak", "<f8", shape), ("error", "<f8", shape), ("outcome", "i1", shape)])


@dataclass(frozen=True)
class SampledPeaks:
    """The work on a chunk of sampled plants, which may be sent to another process."""

    alarm: Alarm

    def __repr__(self) -> str:
        return f"SampledPeaks(alarm={self.alarm.identity()})"

    def __call__(self, scenario: Scenario, values: Array) -> Array:
        distinct, back = np.unique(values, axis=0, return_inverse=True)
        with one_thread, np.errstate(all="ignore"):
            if self.alarm.is_plain(scenario):
                problem = watched_problem(scenario, self.alarm, distinct)
                found = formula_peaks(problem, self.alarm, sampled=True)
            else:
                program = program_of(scenario, self.alarm, distinct)
                found = _as_peaks(
                    list(map(program.peaks, range(len(scenario.output_names)))), sampled=True
                )
        records = np.empty(len(distinct), record_type(scenario))
        records["peak"], records["error"], records["outcome"] = vars(found).values()
        return records[back.ravel()]


@dataclass(frozen=True, eq=False)
class Plant:
    """One realisation of a scenario, under an alarm.

    With ``counts_noise``, its program allows for noise that saturates a signal, as a verdict must.
    """

    scenario: Scenario
    point: Array
    alarm: Alarm
    counts_noise: bool = False
    _ended: dict[int, Extreme] = field(default_factory=dict, init=False, repr=False)

    @property
    def at(self) -> dict[str, float]:
        return self.scenario.named(self.point)

    @property
    def is_plain(self) -> bool:
        """Whether a formula gives its peaks, and not the cone program."""
        return self.alarm.is_plain(self.scenario)

    @cached_property
    def problem(self) -> Problem:
        return watched_problem(self.scenario, self.alarm, self.point[None])

    @cached_property
    def program(self) -> Program:
        spread = self.spread if self.counts_noise else None
        return program_of(self.scenario, self.alarm, self.point[None], spread=spread)

    @cached_property
    def spread(self) -> Spread:
        return Spread(self.scenario, self.point[None], self.alarm.noise or self.scenario.noise)

    @property
    def has_noise(self) -> bool:
        return not is_quiet(self.alarm.noise or self.scenario.noise)

    @property
    def saturating_signals(self) -> list[int]:
        """The commands and readings that may saturate, as ``spread`` numbers them."""
        if self.scenario.is_continuous or not self.scenario.ranges:
            return []
        return self.program.saturating_signals()[0]

    @property
    def loop(self) -> Matrices:
        """With its residual in units of the alarm's limit."""
        return self.problem.given.pick(0)

    def working(self) -> AbstractContextManager[None]:
        """A block of numerical work, whose errors name the scenario."""
        return self.problem.working()

    def check_stable(self) -> None:
        with self.working():
            if not poles_of(self.loop.A, continuous=self.scenario.is_continuous).stable:
                raise UnstableLoopError

    def ended(self, output: int) -> Extreme:
        """The cone program's furthest attack that ends, to either side."""
        if output not in self._ended:
            (self._ended[output],) = self.program.peaks(output)
        return self._ended[output]

    def peaks(self, rows: Array | list[int], *, quickly: bool = False) -> Peaks:
        """Of these outputs. Raises if the loop is unstable, or a peak cannot be found.

        ``quickly`` spends what a sampled plant gets, and records a failure in place of raising.
        """
        with self.working():
            if self.is_plain:
                chosen = replace(self.problem, given=outputs_of(self.problem.given, rows))
                found = formula_peaks(chosen, self.alarm, sampled=quickly)
            else:
                found = _as_peaks([[self.ended(int(row))] for row in rows])
            if (found.outcome == Outcome.UNSTABLE).any():
                raise UnstableLoopError
            if (found.outcome == Outcome.FAILED).any() and not quickly:
                raise NumericalError("the cone program found no attack within the limits")
        return Peaks(found.value[0], found.error[0], found.outcome[0])

    def attack(self, output: int, peak: float) -> Push | None:
        """The best attack that is found quickly for a finite peak of a discrete loop."""
        if self.scenario.is_continuous or not 0 < peak < np.inf:
            return None
        if not self.is_plain:
            signal = self.ended(output).attack
            return None if signal is None else Push(signal, peak)
        with self.working():
            found = steady(self.loop, *integrators(self.loop.A, continuous=False))
            single = outputs_of(found.loop, [output])
            groups = self.alarm.groups(self.scenario, len(single.Cr))
            return push(single, groups, FRACTION * peak, longest=SIZED_STEPS).through(found.taps)

    @property
    def is_split(self) -> bool:
        """Whether sampling has split a shared zero by less than rounding can show."""
        return bool(self.problem.is_split[0])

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
        if not self.is_plain:
            return WHY_UNBOUNDED[self.ended(output).reason]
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

    def escape(self, rows: list[int]) -> Note | None:
        """What the finite peaks of these outputs leave out: saturation, or attacks with no end."""
        if not self.is_plain and (names := self.program.saturating()):
            text = (
                f"The peaks are those of attacks that saturate nothing. One that saturates "
                f"{channel_list(names)} may push further."
            )
            return Note(text, "may-saturate", "caution")
        if not self.is_plain or self.alarm.energy is not None:
            return None
        alone = Problem.at(self._as_scenario(outputs_of(self.loop, rows)))
        with alone.working():
            return escape_note(Structure(alone.view.loop), self.scenario.channels, alone.view)
