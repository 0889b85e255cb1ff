"""How every kind of attack is measured, sized and held. Only a run may call an attack stealthy."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import brentq

from attacks.result import LINEAR, Attack
from attacks.rounding import rounding_share
from testbed.linear.arrays import Array, frozen
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.simulation.clock import moment
from testbed.simulation.loop import ADDITIVE, Tamper
from testbed.simulation.notes import run_notes
from testbed.simulation.outside import SimulatorError, open_simulator
from testbed.simulation.probe import probe
from testbed.simulation.simulator import Runs, Simulator

# An attack leaves this many times the rounding in its residual unused, for another simulator's.
ROOM = 5
# A residual at rounding level does not scale with the attack, which is then shrunk this often.
RETRIES = 5
# The search for a size ends here, as an attack this many times larger uses no limit at all.
LARGEST_SIZE = 1e12
# A signal that is scaled by this clips nothing. It is a power of two, and so adds no rounding.
TINY = 2.0**-60

_Kind = TypeVar("_Kind", bound=Attack)


class Shift(NamedTuple):
    """The limit under a χ² or CUSUM alarm: the length of the whitened residual at each step."""

    whitening: Array
    most: float


@dataclass(frozen=True, eq=False)
class Trial:
    """A signal and its runs. On many plants, the harm is the mean and the rest is the largest.

    ``spent`` is the share that it uses of the tightest limit. It is counted as an energy, so that
    on a linear loop it grows with the square of the signal's size. A blow-up makes it infinite.
    """

    signal: Array
    runs: Runs
    harm: float
    residual: float
    spent: float

    @property
    def impact(self) -> float:
        """The harm once it is scaled to that limit."""
        if self.spent > 0:
            return self.harm / self.spent
        return math.inf if self.harm > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Bench:
    """A simulator, and the limits that an attack must keep to in it.

    Attributes
    ----------
    point
        The parameter values at which the attack is replayed.
    tail
        Whether the limits also hold after the attack has ended.
    energy, shift
        A limit on the attack's own energy, and one that takes the place of the energy alarm.
    in_range
        Whether the ranges count as limits. If not, an attack may be clipped.
    noise, initial
        The noise that was drawn for each run, and the state at its start.
    replay
        The options of ``simulate`` that give the same process, noise and state again.
    """

    simulator: Simulator
    point: Array
    tail: bool = True
    energy: float | None = None
    shift: Shift | None = None
    in_range: bool = True
    noise: tuple[Array | None, Array | None] = (None, None)
    initial: Array | None = None
    replay: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def on(
        cls,
        scenario: Scenario,
        values: Array,
        step: float | None = None,
        *,
        linear: bool = False,
        simulator: Any = None,
    ) -> "Bench":
        """The real process at each row of ``values``, or what the user has put in its place."""
        chosen = process_options(scenario, linear, simulator)
        point = values[0] if len(values) == 1 else scenario.point()
        return cls(Simulator(scenario, values, step, **chosen), point, replay=chosen)

    @property
    def is_linear(self) -> bool:
        """Whether the process is. Ranges may still clip its signals."""
        return self.simulator.process is None

    @property
    def is_small_signal(self) -> bool:
        """Whether this is just the loop that the gain describes."""
        scenario = self.simulator.scenario
        return self.is_linear and not (scenario.ranges or scenario.alarms or scenario.window)

    @property
    def process(self) -> str:
        """What the attack is measured on, in words."""
        if self.is_linear:
            return LINEAR
        return "the equations" if self.replay.get("simulator") is None else "the simulator"

    @property
    def notes(self) -> tuple[Note, ...]:
        """What holds for every attack here, such as whether a simulator agrees with the model."""
        scenario, outside = self.simulator.scenario, self.replay.get("simulator")
        if outside is None:
            return scenario.notes
        return (probe(scenario, outside, self.point), *scenario.notes)

    def linearised(self) -> "Bench":
        """The same ranges and alarms around the linear model of the process."""
        if self.is_linear:
            return self
        real = self.simulator
        simulator = Simulator(real.scenario, real.values, real.step, linear=True)
        return replace(self, simulator=simulator, replay={"linear": True})

    def trial(self, signal: Array, *, keep: bool = False, tamper: Tamper = ADDITIVE) -> Trial:
        """Run a signal as it is. ``keep`` records every signal of the run."""
        runs = self.simulator.run(
            signal,
            tail=self.tail,
            keep=keep or self.shift is not None,
            noise=self.noise,
            initial=self.initial,
            tamper=tamper,
        )
        harm, residual = float(runs.performance.mean()), float(runs.residual.max())
        return Trial(signal, runs, harm, residual, self._spent(signal, runs))

    def unclipped(self, signal: Array) -> Trial:
        """What a signal would do on a linear process with no noise, if nothing clipped it.

        It is worked out from a tiny copy, and the trial's ``runs`` are of that copy.
        """
        tiny = self.trial(signal * TINY)
        harm, residual, spent = (x / TINY**2 for x in (tiny.harm, tiny.residual, tiny.spent))
        return Trial(signal, tiny.runs, harm, residual, spent)

    def _spent(self, signal: Array, runs: Runs) -> float:
        if not np.isnan(runs.blow_up).all():
            return math.inf
        # The energy alarms come first. The others, like the ranges, are on a signal's height.
        first = len(self.simulator.watch.energy_alarms)
        energies, heights = np.split(runs.alarm_use.shares, [first], axis=1)
        shares = [heights.max(initial=0.0) ** 2]
        if self.in_range:
            shares.append(runs.range_use.largest.max() ** 2)
        if self.shift is None:
            shares.append(energies.max(initial=0.0))
        else:
            whitened = runs.signals["y_r"] @ self.shift.whitening.T
            shares.append((whitened**2).sum(axis=-1).max(initial=0.0) / self.shift.most**2)
        if self.energy is not None:
            shares.append(self.simulator.own_energy(signal).sum() / self.energy)
        return float(np.max(shares))

    def sized(
        self, trial: Trial, margin: float, *, most: float = math.inf, keep: bool = False
    ) -> Trial:
        """The signal scaled to leave the share ``margin`` of its tightest limit, and run again.

        It is scaled by no more than ``most``. A linear process must have no noise.
        """
        if not self.is_linear:
            return self.searched(trial.signal, margin, most=most, keep=keep)
        if trial.runs.clipped.any() and self.in_range:
            trial = self.unclipped(trial.signal)
        elif self.simulator.scenario.ranges and not self.in_range:
            return self.searched(trial.signal, margin, most=most, keep=keep)
        factor = min(most, math.sqrt((1 - margin) / trial.spent) if trial.spent > 0 else math.inf)
        factor = factor if factor < math.inf else 1.0
        scaled = self.trial(trial.signal * factor, keep=keep)
        if not abs(scaled.spent - factor**2 * trial.spent) > margin / 100:
            return scaled
        # A residual near rounding level does not scale exactly, and needs more room.
        room = min(0.5, ROOM * rounding_share(self.simulator, scaled.signal, tail=self.tail))
        for _ in range(RETRIES):
            over = scaled.spent / (1 - room)
            if over <= 1:
                break
            shrunk = scaled.signal / math.sqrt(over * (1 + room / 2 + margin))
            scaled = self.trial(shrunk, keep=keep)
        return scaled

    def searched(
        self, signal: Array, margin: float, *, most: float = math.inf, keep: bool = False
    ) -> Trial:
        """As :meth:`sized`, for a run that is not in proportion to its signal."""
        trials: dict[float, Trial] = {}

        def at_size(size: float) -> Trial:
            if size not in trials:
                trials[size] = self.trial(signal * size, keep=keep)
            return trials[size]

        size = largest_size(lambda size: at_size(size).spent, margin, min(most, LARGEST_SIZE))
        return at_size((most if most < math.inf else 1.0) if size is None else size)

    def attack(self, trial: Trial, result: type[_Kind], **fields: Any) -> _Kind:
        """A trial as a result of this type. ``fields`` are at least its ``kind`` and ``source``."""
        measured: dict[str, Any] = {
            "signal": frozen(trial.signal),
            "performance_energy": trial.harm,
            "residual_energy": trial.residual,
            "tail": self.tail,
            "_scenario": self.simulator.scenario,
            "_point": self.point,
            "_conditions": dict(self.replay),
            "_step": self.simulator.step,
            "clipped": bool(trial.runs.clipped.any()),
            "process": self.process,
            "_is_stealthy": bool(trial.runs.stealthy.all()),
        }
        usual = {"predicted": None, "reached": True, "horizon_needed": None, "notes": ()}
        notes = [*self.notes, *run_notes(self.simulator.scenario, trial.runs)]
        if math.isfinite(trial.harm + trial.residual):  # No output shows an integrator's offset.
            notes = [note for note in notes if note.code != "offset"]
        attack = result(**{**measured, **usual, **fields})
        return attack.with_notes(*notes, *self._alarm_notes(trial.runs))

    def _alarm_notes(self, runs: Runs) -> list[Note]:
        """The first high or low alarm to sound, which does not show in the residual's energy."""
        first = len(self.simulator.watch.energy_alarms)
        names, times = runs.alarm_use.names[first:], runs.alarm_use.times[:, first:]
        if np.isnan(times).all():
            return []
        name = names[np.nanargmin(times) % len(names)]
        time = moment(self.simulator.scenario, np.nanmin(times))
        return [Note(f"The alarm on {name} sounds at {time}.", "alarm")]


def process_options(scenario: Scenario, linear: bool, simulator: Any) -> dict[str, Any]:
    """Those of the two options of ``simulate`` that were given, with the simulator opened once."""
    options: dict[str, Any] = {"linear": True} if linear else {}
    if simulator is not None:
        options["simulator"] = open_simulator(simulator, scenario)
    return options


def largest_size(
    spent: Callable[[float], float], margin: float, most: float = LARGEST_SIZE
) -> float | None:
    """The size at which an attack just leaves the share ``margin`` of its limits.

    ``spent`` gives the share that each size uses. The answer is a size that was tried. It is 0 if
    no size leaves that much, as under noise, and None if even the size ``most`` does.
    """
    room, fitting = 1 - margin, [0.0]
    aim = math.sqrt(room - margin / 4)  # So that a size on either side of the root still fits.

    @cache
    def excess(size: float) -> float:
        """Nearly linear in the size. It is capped, as a run may blow up."""
        try:
            share = spent(size)
        except SimulatorError:
            if not size:
                raise
            share = math.inf  # An attack this large takes the simulator out of its domain.
        if share <= room:
            fitting.append(size)
        return math.sqrt(share if share < 100 else 100) - aim

    if excess(0.0) > 0:
        return 0.0
    low, high = 0.0, min(1.0, most)
    while excess(high) <= 0:
        if high >= most:
            return None
        low, high = high, min(8 * high, most)
    brentq(excess, low, high, xtol=high / LARGEST_SIZE, rtol=margin / 10, disp=False)
    return max(fitting)
