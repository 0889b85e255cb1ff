"""Improving the linear attack on the real process: its equations, or the user's own simulator.

Each round runs the attack, and solves the cone program about that run for a correction. A cost on
moving the process keeps the correction where the slopes hold, and rises when they do not. This is a
search, so it gives an attack and no bound. That attack was measured to be stealthy.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from testbed.analysis.program import Correction, Extreme, Program
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.progress import Progress, silent
from testbed.simulation.outside import SimulatorError
from testbed.simulation.simulator import Simulator
from testbed.threads import one_thread

# The most rounds at one horizon. The last few only bring the attack back within the limits.
ROUNDS, LAST_ROUNDS = 40, 10
# A run that needs this many times a limit has run away, and its step is taken back.
RUNAWAY = 2.0
# Under the first share of the limits the next step is longer, and over the second it is shorter.
NEAR, FAR = 1.02, 1.1
# The search ends when a round gains less than this share. The horizon is doubled while that gains
# ten times as much, but only so many times.
SETTLED, DOUBLINGS = 5e-4, 2
# An attack on a channel that was clipped is pulled this share inside its range.
INSIDE = 1e-3
# Where the linear model sets no bound, the search stops at this many times the way to the limit.
FAR_ENOUGH = 1.5


class _Trial(NamedTuple):
    """An attack and its run, the share of the limits that it needs, and its output's value.

    ``found`` is the best that the run shows before any alarm.
    """

    attack: Array
    run: dict[str, Array]
    limited: Array
    share: float
    value: float
    found: Extreme


class Search:
    """For the attack that takes one output furthest to one side, on the plant at ``point``.

    The options are those of a ``Program``, and the ``simulator`` that stands for the process.
    """

    def __init__(
        self,
        scenario: Scenario,
        point: Array,
        output: int,
        side: int,
        *,
        terminal: str = "free",
        simulator: Any = None,
        energy: float | None = None,
        whitening: Array | None = None,
        progress: Progress = silent,
    ) -> None:
        self._output, self._side, self._terminal = output, side, terminal
        self._progress, self._runs, values = progress, 0, point[None]
        heard = scenario if whitening is None else scenario.with_alarm(alarm="none")
        self._real = Simulator(heard, values, simulator=simulator)
        self._model = self._real if simulator is None else Simulator(heard, values)
        self._linear = Simulator(heard, values, linear=True)
        self._program = Program(scenario, values, energy=energy, whitening=whitening)
        self._correction = Correction(scenario, point, self._real.bands, energy, whitening)
        self._nothing = Extreme(0.0, attack=np.zeros((1, len(scenario.channels))), reason="search")
        self._failures: list[str] = []

    @property
    def notes(self) -> tuple[Note, ...]:
        """That the simulator failed, if it has so far. The search backs off from such a run."""
        if not self._failures:
            return ()
        text = (
            f"The search backed off from {len(self._failures)} of its {self._runs} runs, so an "
            f"attack may go further than it found. In the last of them, {self._failures[-1]}"
        )
        return (Note(text, "simulator-failed", "warning"),)

    def furthest(self) -> Extreme:
        """The best attack that is found. Before the alarm, it ends at its ``step``."""
        start, enough = self._start(), math.inf
        if start.reached == math.inf:
            room = abs(self._real.bands.limit[int(self._side > 0)][0, self._output])
            enough = FAR_ENOUGH * (room if room < math.inf else 1.0)
            soonest = self._program.soonest(self._output, self._side, enough)
            start = self._start(2 * soonest.step + 32, enough) if soonest else self._nothing
        best = self._climb(start, enough)
        for _ in range(DOUBLINGS):
            if not 0 < best.reached <= enough or best.attack is None:
                break
            # The real process may be slower than its linearisation.
            wait = best.step + 1
            later = replace(
                best, attack=np.pad(best.attack, ((wait, 0), (0, 0))), step=best.step + wait
            )
            if (found := self._climb(later, enough)).reached < best.reached * (1 + 10 * SETTLED):
                break
            best = found
        return best

    def soonest(self, level: float, known: Extreme) -> Extreme:
        """The shortest attack that is found to pass ``level``, given one that does."""
        short = 0
        while known.step - short > max(1, known.step // 50):
            # Most attacks spend most of their time on their last few per cent.
            step = (short + known.step) // 2 if short else known.step // 4 + 1
            found = self._climb(self._start(step + 1, FAR_ENOUGH * level), level, is_aimed=True)
            known, short = (found, short) if found.reached > level else (known, step)
        return known

    def _start(self, horizon: int | None = None, enough: float | None = None) -> Extreme:
        options: dict[str, Any] = {"terminal": self._terminal, "horizon": horizon, "enough": enough}
        return self._program.furthest(self._output, self._side, **options)[0]

    def _climb(self, start: Extreme, enough: float, *, is_aimed: bool = False) -> Extreme:
        """The best stealthy attack on the way from ``start``.

        With ``is_aimed``, it gives up as soon as ``enough`` looks out of reach.
        """
        if start.attack is None or not start.reached:
            return self._nothing
        with one_thread, np.errstate(all="ignore"):
            signals = self._linear.run(start.attack[None], tail=False, keep=True).signals
            moved = np.abs(np.hstack([signals["x"][0], signals["u_received"][0]])).max(axis=0)
            costs = np.where(moved > 1e-9 * moved.max(), moved, np.inf) ** -2 / len(start.attack)
            trials, size = [self._trial(start.attack, start.step)], 1.0
            while trials[-1].share > RUNAWAY and (size := size / 2) > INSIDE:
                trials.append(self._trial(start.attack * size, start.step))
            now, best = trials[-1], max((trial.found for trial in trials), key=_reached)
            sound: _Trial | None = None
            for left in range(ROUNDS, 0, -1):
                if best.reached > enough or now.share == math.inf:
                    break
                sound = now if now.share < FAR else sound
                aim = self._output, self._side, start.step, max(start.reached * size, now.value)
                attack = self._correction(now.limited, now.attack, self._along(now), aim, costs)
                new = self._trial(attack, start.step)
                best = max(best, new.found, key=_reached)
                if new.share > RUNAWAY:
                    now, costs = sound or self._trial(now.attack / 2, start.step), costs * 8
                    continue
                gain = new.value - now.value
                if abs(gain) < SETTLED * now.value and new.value < best.reached * (1 + SETTLED):
                    break
                if is_aimed and new.share < NEAR and new.value + LAST_ROUNDS * abs(gain) < enough:
                    break
                if new.share > FAR or (left <= LAST_ROUNDS and new.share > 1):
                    costs = costs * 3
                elif new.share < NEAR:
                    costs = costs / 2
                now = new
        return best

    def _trial(self, attack: Array, step: int, *, may_adjust: bool = True) -> _Trial:
        """Run an attack that aims at ``step``."""
        self._runs += 1
        self._progress("runs of the search", self._runs, None)
        ends = self._terminal == "rest"
        padded = np.pad(attack, ((0, step * ends), (0, 0)))
        try:
            runs = self._real.run(padded[None], tail=ends, keep=True)
        except SimulatorError as error:
            self._real.run(0 * padded[None], tail=False)  # One that fails at rest is at fault.
            self._failures.append(str(error))
            return _Trial(attack, {}, attack, math.inf, 0.0, self._nothing)
        run = {name: signal[0] for name, signal in runs.signals.items()}
        if may_adjust and runs.clipped[0] and np.isnan(runs.blow_up[0]):
            return self._trial(self._within_ranges(attack, run), step, may_adjust=False)
        limited, limits = self._correction.limited(run), self._correction.constraints
        share, values = limits.share(limited), self._side * run["y_p"][:, self._output]
        quiet = int(np.nanmin([limits.steps_kept(limited), runs.alarm[0], runs.blow_up[0]]))
        if ends and not (quiet == len(limited) and runs.stealthy[0] and runs.settled[0]):
            quiet = 0
        found = self._nothing
        if quiet and values[top := int(values[:quiet].argmax())] > 0:
            shown = attack if ends else attack[: top + 1]
            found = replace(found, reached=float(values[top]), attack=shown, step=top)
        # The tail is not in the program, so what it spends is charged to the rest of the run.
        limited = limited[: len(padded)] * (share / (limits.share(limited[: len(padded)]) or 1.0))
        run = {name: signal[: len(padded)] for name, signal in run.items()}
        return _Trial(attack, run, limited, share if share >= 0 else math.inf, values[step], found)

    def _within_ranges(self, attack: Array, run: dict[str, Array]) -> Array:
        """The attack, less what the ranges cut off."""
        scenario, bands = self._real.scenario, self._real.bands
        actuators, sensors = scenario.open_actuators, scenario.open_sensors
        true = np.hstack([run["u"][:, actuators], run["y"][:, sensors]])[: len(attack)]
        ends = (
            np.array(bands.actuator_range)[:, 0, actuators],
            np.array(bands.sensor_range)[:, 0, sensors],
        )
        low, high = (1 - INSIDE) * np.hstack(ends)
        return np.asarray(np.clip(attack, low - true, high - true))

    def _along(self, trial: _Trial) -> dict[str, Array] | None:
        """The equations' run under the same attack, unless there are none or they blow up."""
        if self._model.scenario.equations is None:
            return None
        if self._model is self._real:
            return trial.run
        runs = self._model.run(trial.run["a"][None], tail=False, keep=True)
        run = {name: signal[0] for name, signal in runs.signals.items()}
        return run if np.isnan(runs.blow_up[0]) else None


def _reached(found: Extreme) -> float:
    return found.reached
