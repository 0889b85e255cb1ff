"""Runs of a scenario's blocks, with the tail that follows the attack."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array, spectral_radius
from testbed.model.scenario import Scenario
from testbed.simulation import stepping
from testbed.simulation.held import Flow, Held
from testbed.simulation.stepping import HARM_BEFORE_ALARM, PERFORMANCE, ROW, SPENT
from testbed.simulation.tail import finish

# The tail is stepped until the slowest mode has decayed to this share,
DECAY = 1e-9
# but no longer than this. What is left then is summed in closed form.
LONGEST_TAIL = 20_000
# It is summed too if the last steps still brought this share of an energy.
UNSETTLED = 1e-15
MAX_RECORD_BYTES = 8e9


@dataclass(frozen=True)
class Tamper:
    """Replay, hold or scale the open channels over the steps ``start <= k < end``."""

    mode: int = stepping.ADD
    start: int = 0
    end: int = 0
    factor: float = 1.0


@dataclass(frozen=True, eq=False)
class Runs:
    """Each array has a leading axis over the runs. An unstable run's tail has NaN energies.

    Attributes
    ----------
    residuals, alarms
        The energy that each alarm counted, and when it sounded, or NaN. There is one alarm, or one
        for each residual. Times are steps, or in a continuous loop the start of that step.
    ending, final
        The state when the attack ends, and after the steps taken.
    at_rest
        False if an integrator is left with an offset, which can make an energy infinite.
    """

    performance: Array
    residuals: Array
    alarms: Array
    harm_before_alarm: Array
    ending: Array
    final: Array
    at_rest: Array
    signals: dict[str, Array]

    @property
    def residual(self) -> Array:
        """The energy that counts against the threshold: the largest of any alarm."""
        return self.residuals.max(axis=1)

    @property
    def alarm(self) -> Array:
        """The time of the first alarm, or NaN."""
        return np.fmin.reduce(self.alarms, axis=1)


class Simulator:
    """The blocks of a scenario at each row of ``values``. It never sees the assembled loop.

    A continuous loop runs only with a ``step``, over which each row of an attack is held.
    """

    def __init__(self, scenario: Scenario, values: Array, step: float | None = None) -> None:
        b = scenario.realise(values)
        self.scenario, self.count = scenario, len(values)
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

    def _step_blocks(
        self,
        plants: Array,
        inputs: tuple[Array, ...],
        tamper: Tamper,
        steps: range,
        states: Array,
        totals: Array,
        record: Array,
    ) -> None:
        stepping.step_blocks(
            self._blocks,
            plants,
            self._at,
            self._opened,
            inputs,
            np.array([tamper.mode, tamper.start, tamper.end, tamper.factor], float),
            float(self.scenario.threshold),
            steps.start,
            len(steps),
            states,
            totals,
            record,
        )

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

    def _totals(self, count: int) -> Array:
        totals = np.zeros((count, SPENT + 2 * self.alarms))
        totals[:, HARM_BEFORE_ALARM] = totals[:, SPENT + self.alarms :] = math.nan
        return totals

    def _probe(self, plants: Array, states: Array, *given: Array | None) -> tuple[Array, Array]:
        """What the blocks give from each row of ``states``: its update, and every signal."""
        states, record = states.copy(), np.empty((len(states), 1, self._at[-1]))
        inputs = self._inputs(*(None if rows is None else rows[:, None] for rows in given))
        totals = self._totals(len(states))
        self._step_blocks(plants, inputs, Tamper(), range(1), states, totals, record)
        return states, record[:, 0]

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
        attacks, threshold = inputs[0], self.scenario.threshold
        count = max(self.count, len(attacks))
        horizon, n = attacks.shape[1], self.scenario.states
        plants, is_continuous = np.arange(count) % self.count, self.scenario.is_continuous
        quiet = horizon + min(self.settling, LONGEST_TAIL) if tail else horizon
        length = quiet + n if tail else horizon
        if keep and 8 * count * length * self._at[-1] > MAX_RECORD_BYTES:
            raise InputError(
                f"{count} run(s) of {length:,} steps would take more than "
                f"{MAX_RECORD_BYTES / 1e9:g} GB. Shorten them, or keep the energies alone "
                "(signals=False, or no --out)."
            )
        record = np.empty((count, length if keep else 0, self._at[-1]))
        states, totals = np.zeros((count, n)), self._totals(count)
        offsets, energies = np.zeros((count, n)), np.r_[PERFORMANCE, SPENT : SPENT + self.alarms]
        if initial is not None:
            states[:] = initial

        def advance(steps: range, tamper: Tamper = Tamper()) -> None:
            if not is_continuous:
                self._step_blocks(plants, inputs, tamper, steps, states, totals, record)
                return
            for run, plant in enumerate(plants):
                own = states[run], totals[run], record[run]
                self.held[plant].advance(attacks[run % len(attacks)], steps, threshold, *own)

        for run, plant in enumerate(plants if is_continuous and tail else ()):
            offsets[run] = self.held[plant].offset(attacks[run % len(attacks)], states[run])
        advance(range(horizon), tamper)
        ending, at_rest = states.copy(), np.count_nonzero(offsets, axis=1) == 0
        if tail:
            advance(range(horizon, quiet))
            before = totals[:, energies]
            advance(range(quiet, length))
            stable = self.radius[plants] < 1
            with np.errstate(invalid="ignore"):
                late = (totals[:, energies] - before > UNSETTLED * before).any(axis=1)
            late |= ~at_rest | (self.settling > LONGEST_TAIL)
            for run in np.flatnonzero(stable & late).tolist():
                A, Cp, Cr = self.free_motion(int(plants[run]))
                outputs, rest = [Cp, *np.split(Cr, self.alarms)], offsets[run]
                finish(A, outputs, states[run] - rest, rest, threshold, totals[run], length)
            totals[np.flatnonzero(~stable)[:, None], energies] = math.nan
        performance, harm = totals[:, PERFORMANCE], totals[:, HARM_BEFORE_ALARM]
        residuals, alarms = np.split(totals[:, SPENT:], 2, axis=1)
        harm = np.where(np.isnan(alarms).all(axis=1), performance, harm)
        alarms = alarms * self.step if is_continuous else alarms
        signals = self.split(record)
        return Runs(performance, residuals, alarms, harm, ending, states, at_rest, signals)

    def _check(self, tamper: Tamper, *, is_noisy: bool) -> None:
        name, is_tampered = self.scenario.name, tamper.mode != stepping.ADD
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
