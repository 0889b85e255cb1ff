"""Runs of a scenario under an attack."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.model.blocks import Detector
from testbed.model.scenario import Scenario
from testbed.simulation import stepping
from testbed.simulation.loop import ADDITIVE, SteppedLoop, Tamper
from testbed.simulation.outside import Outside
from testbed.simulation.processes import Integrated, Nonlinear
from testbed.simulation.runs import Batch, Runs
from testbed.simulation.stepping import BLOW_UP, CULPRIT, PERFORMANCE, SPENT
from testbed.simulation.tail import LONGEST_TAIL, step_tail

MAX_RECORD_BYTES = 8e9
# An outside simulator's tail has at most this many steps, or as many as the attack.
OUTSIDE_TAIL = 2_000
# A dead time has a state for each step, so finer steps are held to about this many states.
FINE_STATES = 400
# A finer run that misses a sample by this share of the largest one has amplified its rounding.
ASTRAY = 1e-7


class Simulator(SteppedLoop):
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
        The user's own simulator, in place of the process: see ``outside.open_simulator``. It has
        no states to show, and its signals deviate from where its ``reset()`` leaves them.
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
        process: Nonlinear | None = None
        if simulator is not None:
            if linear or small_signal:
                raise InputError("--linear runs the model, and --simulator replaces it. Give one.")
            process = Outside(scenario, values, simulator)
        elif scenario.equations is not None and not (linear or small_signal):
            process = Integrated(scenario, scenario.equations, values)
        super().__init__(scenario, values, step, process, small_signal=small_signal)

    @cached_property
    def small_signal(self) -> "Simulator":
        """The same plants, as the loop that the gain describes."""
        if self.process is None and self.watch is self.watch.small_signal:
            return self
        return Simulator(self.scenario, self.values, self._given_step, small_signal=True)

    def _free_steps(self, plants: Array) -> tuple[Array, ...]:
        # An outside simulator cannot be started from a chosen state, so its model answers for it.
        if isinstance(self.process, Outside):
            return self.small_signal._free_steps(plants)
        return super()._free_steps(plants)

    def run(
        self,
        signal: Array,
        *,
        tail: bool = True,
        keep: bool = False,
        noise: tuple[Array | None, Array | None] = (None, None),
        initial: Array | None = None,
        tamper: Tamper = ADDITIVE,
    ) -> Runs:
        """One run for each realisation, or for each signal if there is one realisation."""
        self._check(tamper, noise, initial)
        inputs = self._inputs(signal, *noise)
        count, horizon = max(self.count, len(inputs[0])), inputs[0].shape[1]
        length = horizon + self._tail_length(horizon) if tail else horizon
        if keep and 8 * count * length * self._at[-1] > MAX_RECORD_BYTES:
            raise InputError(
                f"{count} run(s) of {length:,} steps would take more than "
                f"{MAX_RECORD_BYTES / 1e9:g} GB. Shorten them, or keep the energies alone "
                "(signals=False, or no --out)."
            )
        plants = np.arange(count) % self.count
        batch = self._batch(plants, inputs, self.watch, length if keep else 0, tamper)
        if initial is not None:
            batch.states[:] = initial
        settled = at_rest = np.ones(count, bool)
        if isinstance(self.process, Outside):
            # There is one of it, so each run must end before the next begins.
            for run in range(count):
                self.advance(batch, range(length), np.array([run]))
                settled[run] = not tail or self.process.is_back_at_rest
            return self._measured(batch, batch.states, settled, settled)
        start = batch.states.copy()
        self.advance(batch, range(horizon))
        ending = batch.states.copy()
        if tail:
            settled, at_rest = step_tail(self, batch, start, range(horizon, length))
        return self._measured(batch, ending, settled, at_rest)

    def _tail_length(self, horizon: int) -> int:
        steps = min(self.settling, LONGEST_TAIL)
        if isinstance(self.process, Outside):  # It may be slow, and half leave 1e-9 of an energy.
            steps = min(self.settling // 2, max(horizon, OUTSIDE_TAIL))
        if self.watch.window and self.has_integrators:  # A lasting offset has to fill the window.
            steps += self.watch.window
        return steps + self.scenario.states

    def _check(
        self, tamper: Tamper, noise: tuple[Array | None, ...], initial: Array | None
    ) -> None:
        name, is_tampered = self.scenario.name, tamper.mode != stepping.ADD
        if self.scenario.is_continuous and (self.watch.has_ends or self.watch.window):
            raise InputError(
                f"{name} is in continuous time, and [ranges], [alarms] and a window act on "
                "samples. Give it a sample_time: the period at which its alarms are checked."
            )
        if self.scenario.is_continuous and (is_tampered or any(n is not None for n in noise)):
            raise InputError(
                f"{name} is in continuous time, and noise, replay, denial of service and scaling "
                "act on samples. Give it a sample_time to use them."
            )
        if is_tampered and self.has_algebraic_loop:
            raise InputError(
                f"{name}: process.D and controller.D form an algebraic loop, which "
                "replay, denial of service and scaling would change. Use an additive attack."
            )
        is_jolted = noise[0] is not None and self.noisy[0] == "x"
        if isinstance(self.process, Outside) and (is_jolted or initial is not None):
            raise InputError(
                f"{name}: an outside simulator keeps its states to itself, so it takes no initial "
                "state and no noise on the states. Put them in the simulator, or leave them out."
            )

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
            culprits[run] = self._suspects[int(totals[run, CULPRIT])]
        alarm, alarms = totals[:, stepping.FIRST_ALARM], totals[:, SPENT + self.alarms :]
        if self.scenario.is_continuous:
            for steps in (alarm, alarms, batch.gauges[..., stepping.PASSED]):
                steps *= self.step
        harm = totals[:, stepping.HARM_BEFORE_ALARM]
        return Runs(
            performance=totals[:, PERFORMANCE],
            residuals=totals[:, SPENT : SPENT + self.alarms],
            alarms=alarms,
            alarm=alarm,
            harm_before_alarm=np.where(np.isnan(alarm), totals[:, PERFORMANCE], harm),
            blow_up=totals[:, BLOW_UP],
            culprit=culprits,
            ending=ending,
            final=batch.states,
            settled=settled,
            at_rest=at_rest,
            signals=self.split(batch.record),
            _watch=batch.watch,
            _gauges=batch.gauges,
            _plants=batch.plants,
        )

    @cached_property
    def _suspects(self) -> list[str]:
        """What can blow up, in the order of ``CULPRIT``: the states, and then the readings."""
        names = [
            f"state {index + 1} of the {block}"
            for signal, block in (("x", "process"), ("z", "controller"), ("s", "detector"))
            for index in range(self.widths[signal])
        ]
        if self.process is not None:
            names[: self.widths["x"]] = self.process.states
        return [*names, *self.scenario.sensor_names, *self.scenario.output_names]

    def alarm_levels(self, runs: Runs) -> Array:
        """The share in use of each of ``runs.alarm_use.names``, shaped (run, time, alarm)."""
        return self.watch.alarm_levels(runs.signals, np.arange(len(runs.alarm)) % self.count)

    def between(self, runs: Runs, parts: int = 16) -> Array:
        """The outputs of kept runs at the times ``k + j / parts``, shaped (run, k, j, output).

        The process is run again at that finer period, on the inputs that it received. Each step
        starts from its sample's state, as an unstable process would run away without its
        controller. One in discrete time, or an outside simulator, has its samples alone. The
        simulator must be for one plant.

        A transfer function has other states at another period, so it is run from rest instead. It
        gets fewer parts for a long dead time, and NaN once it has strayed from the samples.
        """
        scenario, received = self.scenario, runs.signals["u_received"]
        if not scenario.is_sampled or isinstance(self.process, Outside):
            return runs.signals["y_p"][:, :, None]
        if is_transfer := getattr(scenario.process, "transfer", None) is not None:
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
        fine = Simulator(alone, self.values, linear=self.process is None)
        shape = (*received.shape[:2], parts, -1)
        if is_transfer:
            run = fine.run(received.repeat(parts, 1), tail=False, keep=True)
            return _until_astray(run.signals["y_p"].reshape(shape), runs.signals["y_p"])
        # Each step is a run of its own. After a blow-up there is nothing to start from.
        starts = runs.signals["x"].reshape(-1, self.widths["x"])
        held = received.reshape(len(starts), 1, -1).repeat(parts, 1)
        is_lost = ~np.isfinite(starts.sum(axis=1) + held.sum(axis=(1, 2)))
        starts, held[is_lost] = np.where(is_lost[:, None], 0.0, starts), 0.0
        run = fine.run(held, tail=False, keep=True, initial=starts)
        return np.where(is_lost[:, None, None], np.nan, run.signals["y_p"]).reshape(shape)


def _until_astray(fine: Array, samples: Array) -> Array:
    """``fine`` with its samples put right, and NaN between them from where it differs."""
    size = np.fmax.reduce(np.abs(samples), axis=(1, 2), keepdims=True)
    is_near = (np.abs(fine[:, :, 0] - samples) <= ASTRAY * size).all(axis=2)
    fine = np.where(np.logical_and.accumulate(is_near, axis=1)[..., None, None], fine, np.nan)
    fine[:, :, 0] = samples
    return fine
