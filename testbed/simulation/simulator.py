"""Runs of a scenario's blocks, with the tail that follows the attack."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array, spectral_radius
from testbed.model.blocks import Detector
from testbed.model.scenario import Scenario
from testbed.simulation import stepping
from testbed.simulation.held import Flow, Held
from testbed.simulation.runs import Batch, Runs
from testbed.simulation.stepping import BLOW_UP, CULPRIT, PERFORMANCE, ROW, SPENT
from testbed.simulation.tail import finish
from testbed.simulation.watch import Watch

# The tail is stepped until the slowest mode has decayed to this share,
DECAY = 1e-9
# but no longer than this. What is left then is summed in closed form.
LONGEST_TAIL = 20_000
# It is summed too if the last steps still brought this share of an energy.
UNSETTLED = 1e-15
# Only a total energy has a closed form, so other tails go on until this share of the state is left,
SETTLED = 1e-6
# for at most so many times the steps of the attack and of a linear tail, and so many in all.
PATIENCE, MOST_STEPS = 10, 2_000_000
MAX_RECORD_BYTES = 8e9
# A dead time has a state for each step, so finer steps are held to about this many states.
FINE_STATES = 400


@dataclass(frozen=True)
class Tamper:
    """Replay, hold or scale the open channels over the steps ``start <= k < end``."""

    mode: int = stepping.ADD
    start: int = 0
    end: int = 0
    factor: float = 1.0


class Simulator:
    """The blocks of a scenario at each row of ``values``. It never sees the assembled loop.

    Parameters
    ----------
    step
        A continuous loop runs only with this time, over which each row of an attack is held.
    small_signal
        Run the loop that the gain describes: it is linear, and has no ranges, no high or low
        alarms and no window.
    linear
        Run the linearisation of a process that is given by equations.
    simulator
        The user's own simulator, which takes the place of the process.
    """

    def __init__(
        self,
        scenario: Scenario,
        values: Array,
        step: float | None = None,
        *,
        small_signal: bool = False,
        linear: bool = False,
        simulator: Any = None,
    ) -> None:
        if simulator is not None:
            raise InputError("an outside simulator cannot be run yet.")
        b = scenario.realise(values)
        self.scenario, self.values, self.count = scenario, values, len(values)
        #: The ranges, alarms and limits, as deviations from :meth:`at_rest`.
        self.bands = scenario.bands(values)
        self._watch = Watch(scenario, self.bands, small_signal=small_signal)
        self._given_step = step if scenario.is_continuous else scenario.sample_time
        outputs, inputs = b.D.shape[1:]
        algebraic = np.eye(inputs) - b.Dc @ b.D
        self.has_algebraic_loop = bool(b.D.any() and b.Dc.any())
        blocks = (
            b.C,
            b.D,
            np.linalg.inv(algebraic) if self.has_algebraic_loop else algebraic,
            np.block([[b.A, b.B], [b.CJ, b.DJ]]),
            np.block([[b.Ac, b.Bc], [b.Cc, b.Dc]]),
            np.block([[b.Ke, b.Be, b.Ae], [b.Ee, b.De, b.Ce]]),
        )
        self._blocks = tuple(np.array(M, float, order="C") for M in blocks)
        self._opened = tuple(
            np.array(index, np.int64) for index in (scenario.open_actuators, scenario.open_sensors)
        )
        nx, nz, ns, performance, residual = (M.shape[1] for M in (b.A, b.Ac, b.Ae, b.CJ, b.Ce))
        self.alarms = max(1, residual) if scenario.alarm == "each" else 1
        widths = (nx, inputs, nz, outputs, inputs, ns, outputs, performance, residual)
        self.widths = dict(
            zip(ROW, (*widths, len(scenario.channels), 1 + self.alarms), strict=True)
        )
        #: The signals that the process noise and the measurement noise are added to.
        self.noisy = ("u" if scenario.noise_on_actuators else "x", "y")
        self._at = np.cumsum([0, *self.widths.values()], dtype=np.int64)

    @property
    def step(self) -> float:
        """The length of a step, in the scenario's unit of time."""
        if self._given_step is None:
            raise InputError(
                f"{self.scenario.name} is in continuous time, so the attack needs a step: the time "
                "for which each of its rows is held. Give step= or --step, or a column time."
            )
        return self._given_step

    def at_rest(self, names: Sequence[str]) -> Array:
        """The values from which these signals deviate, shaped (plant, signal)."""
        return self.scenario.at_rest(names, self.values)

    def _batch(
        self,
        plants: Array,
        inputs: tuple[Array, ...],
        watch: Watch,
        kept: int,
        tamper: Tamper = Tamper(),
    ) -> Batch:
        """Runs at rest, with room to record ``kept`` steps."""
        count, is_replay = len(plants), tamper.mode == stepping.REPLAY
        totals = np.full((count, SPENT + 2 * self.alarms), math.nan)
        totals[:, PERFORMANCE] = totals[:, SPENT : SPENT + self.alarms] = 0
        replayed = min(tamper.start, tamper.end - tamper.start) if is_replay else 1
        return Batch(
            plants=plants,
            inputs=inputs,
            tamper=np.array([tamper.mode, tamper.start, tamper.end, tamper.factor], float),
            watch=watch,
            states=np.zeros((count, self.scenario.states)),
            totals=totals,
            gauges=watch.gauges(count),
            tapes=np.zeros((count, max(replayed, 1), self.widths["a"])),
            windows=np.zeros((count, watch.window + 1, self.alarms)),
            record=np.empty((count, kept, self._at[-1])),
        )

    def _step_blocks(self, batch: Batch, steps: range, runs: Array) -> None:
        stepping.step_blocks(
            self._blocks, runs, steps.start, len(steps), batch.plants, self._at, self._opened,
            batch.inputs, batch.tamper, batch.watch.threshold, batch.watch.ends, batch.states,
            batch.totals, batch.gauges, batch.tapes, batch.windows, batch.record,
        )  # fmt: skip

    def _advance(self, batch: Batch, steps: range, runs: Array | None = None) -> None:
        """Take these steps in some of the runs, or in all."""
        runs = np.arange(len(batch.plants)) if runs is None else runs
        if not self.scenario.is_continuous:
            self._step_blocks(batch, steps, runs)
            return
        for run in runs:
            self.held[batch.plants[run]].advance(batch, run, steps)

    def _inputs(self, attack: Array | None, *noise: Array | None) -> tuple[Array, ...]:
        """The inputs of ``step_blocks``, each shaped (run, time, signal)."""
        given = {"a": attack, **dict(zip(self.noisy, noise, strict=False))}
        return tuple(
            np.zeros((1, 0, self.widths[name]))
            if (signal := given.get(name)) is None
            else np.require(signal[None] if signal.ndim == 2 else signal, float, ["C", "W"])
            for name in "axuy"
        )

    def split(self, record: Array) -> dict[str, Array]:
        """The signals in rows of ``ROW``, by name."""
        return dict(zip(ROW, np.split(record, self._at[1:-1], axis=-1), strict=True))

    def _probe(self, plants: Array, states: Array, *given: Array | None) -> tuple[Array, Array]:
        """What the unclipped blocks give from each row of ``states``: its update, and signals."""
        inputs = self._inputs(*(None if rows is None else rows[:, None] for rows in given))
        batch = self._batch(plants, inputs, self._watch.small_signal, kept=1)
        batch.states[:] = states
        self._step_blocks(batch, range(1), np.arange(len(plants)))
        return batch.states, batch.record[:, 0]

    def one_step(
        self, plants: Array, states: Array, errors: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The next state, ``y_p`` and ``y_r`` of an unattacked discrete loop, from ``states``."""
        states, record = self._probe(plants, states, None, None, errors)
        signals = self.split(record)
        return states, signals["y_p"], signals["y_r"]

    @cached_property
    def flows(self) -> list[Flow]:
        """Each continuous loop, found by feeding its blocks unit states and unit attacks."""
        n = self.scenario.states
        units = np.eye(n + self.widths["a"])
        probes = (
            self._probe(np.full(len(units), plant), units[:, :n], units[:, n:])
            for plant in range(self.count)
        )
        return [Flow(motion.T, signals.T[: self._at[-2]]) for motion, signals in probes]

    @cached_property
    def held(self) -> list[Held]:
        """Each continuous loop in steps."""
        rows = [self.split(flow.signals.T) for flow in self.flows]
        return [
            Held(flow, [row["y_p"].T, *np.split(row["y_r"].T, self.alarms)], self.step)
            for flow, row in zip(self.flows, rows, strict=True)
        ]

    @property
    def has_integrators(self) -> bool:
        """Whether a continuous loop has a mode at ``s = 0``, which an attack must bring to rest."""
        return self.scenario.is_continuous and any(f.integrators[0].size for f in self.flows)

    def free_motion(self, plant: int) -> tuple[Array, Array, Array]:
        """The matrices of an unattacked step, less any integrators of a continuous loop."""
        if self.scenario.is_continuous:
            loop, (V, W) = self.held[plant].loop, self.flows[plant].integrators
            return loop.A - V @ W, loop.Cp, loop.Cr
        n = self.scenario.states
        A, Cp, Cr = self.one_step(np.full(n, plant), np.eye(n))
        return A.T, Cp.T, Cr.T

    @cached_property
    def radius(self) -> Array:
        """The spectral radius of each realisation's free motion."""
        if self.scenario.is_continuous:
            rates = [flow.poles.real.max(initial=-math.inf) for flow in self.flows]
            return np.exp(np.minimum(np.array(rates) * self.step, 700))
        n = self.scenario.states
        plants = np.repeat(np.arange(self.count), n)
        moved = self.one_step(plants, np.tile(np.eye(n), (self.count, 1)))[0]
        return spectral_radius(moved.reshape(self.count, n, n))

    @cached_property
    def settling(self) -> int:
        """The steps in which every stable realisation comes to rest."""
        slowest = self.radius[self.radius < 1].max(initial=0.1)
        return math.ceil(math.log(DECAY) / math.log(slowest)) + self.scenario.states

    def run(
        self,
        signal: Array,
        *,
        tail: bool = True,
        keep: bool = False,
        noise: tuple[Array | None, Array | None] = (None, None),
        initial: Array | None = None,
        tamper: Tamper = Tamper(),
    ) -> Runs:
        """One run for each realisation, or for each signal if there is one realisation."""
        self._check(tamper, is_noisy=any(drawn is not None for drawn in noise))
        inputs = self._inputs(signal, *noise)
        count, horizon = max(self.count, len(inputs[0])), inputs[0].shape[1]
        quiet = horizon + min(self.settling, LONGEST_TAIL) if tail else horizon
        length = quiet + self.scenario.states if tail else horizon
        if keep and 8 * count * length * self._at[-1] > MAX_RECORD_BYTES:
            raise InputError(
                f"{count} run(s) of {length:,} steps would take more than "
                f"{MAX_RECORD_BYTES / 1e9:g} GB. Shorten them, or keep the energies alone "
                "(signals=False, or no --out)."
            )
        plants = np.arange(count) % self.count
        batch = self._batch(plants, inputs, self._watch, length if keep else 0, tamper)
        if initial is not None:
            batch.states[:] = initial
        start = batch.states.copy()
        self._advance(batch, range(horizon))
        ending = batch.states.copy()
        settled = at_rest = np.ones(count, bool)
        if tail:
            batch.tamper[0] = stepping.ADD
            settled, at_rest = self._tail(batch, start, range(horizon, quiet), range(quiet, length))
        return self._measured(batch, ending, settled, at_rest)

    def _tail(self, batch: Batch, start: Array, main: range, last: range) -> tuple[Array, Array]:
        """Go on after the attack. Returns which runs settled, and which did so with no offset."""
        watch, totals, plants = batch.watch, batch.totals, batch.plants
        stable, energies = self.radius[plants] < 1, np.r_[PERFORMANCE, SPENT : SPENT + self.alarms]
        sizes = np.abs(batch.states).max(axis=1, initial=0.0)
        self._advance(batch, main)
        before = totals[:, energies]
        self._advance(batch, last)
        with np.errstate(invalid="ignore"):
            late = (totals[:, energies] - before > UNSETTLED * before).any(axis=1)
        now, moving = np.full(len(plants), last.stop), np.zeros(len(plants), bool)
        if watch.has_ends or watch.window:
            stop = last.stop + min(PATIENCE * (main.start + self.settling), MOST_STEPS)
            for first in range(last.stop, stop + len(main), len(main)):
                moving = stable & (np.abs(batch.states).max(axis=1, initial=0.0) > SETTLED * sizes)
                moving &= np.isnan(totals[:, BLOW_UP])
                if first >= stop or not moving.any():
                    break
                self._advance(batch, range(first, first + len(main)), np.flatnonzero(moving))
                now[moving] += len(main)

        offsets = np.zeros_like(batch.states)
        for run, plant in enumerate(plants if self.scenario.is_continuous else ()):
            offsets[run] = self.held[plant].offset(batch.attack(run), start[run])
        has_offset = offsets.any(axis=1)
        late |= has_offset | (self.settling > LONGEST_TAIL)
        settled = ~moving & np.isnan(totals[:, BLOW_UP])
        for run in np.flatnonzero(stable & late & settled).tolist():
            A, Cp, Cr = self.free_motion(int(plants[run]))
            outputs, total = [Cp, *np.split(Cr, self.alarms)], totals[run]
            if watch.window:
                outputs, total = [Cp], total[:SPENT]
            state = batch.states[run] - offsets[run]
            finish(A, outputs, state, offsets[run], watch.threshold, total, now[run])
        totals[np.flatnonzero(~stable)[:, None], energies] = math.nan
        return settled, settled & ~has_offset

    def _measured(self, batch: Batch, ending: Array, settled: Array, at_rest: Array) -> Runs:
        totals, culprits = batch.totals, np.full(len(ending), "", object)
        for run in np.flatnonzero(~np.isnan(totals[:, BLOW_UP])):
            if math.isnan(totals[run, CULPRIT]):
                raise NumericalError(
                    f"{self.scenario.name}: process.D and controller.D form an algebraic loop, and "
                    f"no command was found that solves it within the ranges, at step "
                    f"{totals[run, BLOW_UP]:.0f}. Give the process or the controller a lag."
                )
            batch.record[run, int(totals[run, BLOW_UP]) :] = math.nan
            culprits[run] = self._state_name(int(totals[run, CULPRIT]))
        unit = self.step if self.scenario.is_continuous else 1.0
        alarm, harm = totals[:, stepping.FIRST_ALARM], totals[:, stepping.HARM_BEFORE_ALARM]
        return Runs(
            performance=totals[:, PERFORMANCE],
            residuals=totals[:, SPENT : SPENT + self.alarms],
            alarms=totals[:, SPENT + self.alarms :] * unit,
            alarm=alarm * unit,
            harm_before_alarm=np.where(np.isnan(alarm), totals[:, PERFORMANCE], harm),
            blow_up=totals[:, BLOW_UP],
            culprit=culprits,
            ending=ending,
            final=batch.states,
            settled=settled,
            at_rest=at_rest,
            signals=self.split(batch.record),
            _watch=batch.watch,
            _gauges=batch.gauges * [1, 1, unit],
            _plants=batch.plants,
        )

    def _state_name(self, index: int) -> str:
        for name, block in (("x", "process"), ("z", "controller"), ("s", "detector")):
            if index < self.widths[name]:
                return f"state {index + 1} of the {block}"
            index -= self.widths[name]
        raise IndexError(index)

    def alarm_levels(self, runs: Runs) -> Array:
        """The share in use of each of ``runs.alarm_use.names``, shaped (run, time, alarm)."""
        return self._watch.alarm_levels(runs.signals, np.arange(len(runs.alarm)) % self.count)

    def between(self, runs: Runs, parts: int = 16) -> Array:
        """The outputs of kept runs at the times ``k + j / parts``, shaped (run, k, j, output).

        The process is run again at that finer period, on the inputs that it received. One with a
        long dead time gets fewer parts, and one in discrete time has its samples alone. Runs must
        start at rest, and have no noise on the states.
        """
        scenario, received = self.scenario, runs.signals["u_received"]
        if not scenario.is_sampled:
            return runs.signals["y_p"][:, :, None]
        if getattr(scenario.process, "transfer", None) is not None:
            parts = min(parts, max(2, FINE_STATES // max(1, self.widths["x"])))
        alone = Scenario(
            scenario.process,
            None,
            Detector(E=np.zeros((0, self.widths["y"])), alarm="none"),
            parameters=scenario.parameters,
            definitions=scenario.definitions,
            operating_point=scenario.given_operating_point,
            sample_time=self.step / parts,
        )
        fine = Simulator(alone, self.values).run(received.repeat(parts, 1), tail=False, keep=True)
        return fine.signals["y_p"].reshape(*received.shape[:2], parts, -1)

    def _check(self, tamper: Tamper, *, is_noisy: bool) -> None:
        name, is_tampered = self.scenario.name, tamper.mode != stepping.ADD
        if self.scenario.is_continuous and (self._watch.has_ends or self._watch.window):
            raise InputError(
                f"{name} is in continuous time, and [ranges], [alarms] and a window act on "
                "samples. Give it a sample_time: the period at which its alarms are checked."
            )
        if self.scenario.is_continuous and (is_noisy or is_tampered):
            raise InputError(
                f"{name} is in continuous time, and noise, replay, denial of service and scaling "
                "act on samples. Give the loop as a process with a sample_time to use them."
            )
        if is_tampered and self.has_algebraic_loop:
            raise InputError(
                f"{name}: process.D and controller.D form an algebraic loop, which "
                "replay, denial of service and scaling would change. Use an additive attack."
            )
