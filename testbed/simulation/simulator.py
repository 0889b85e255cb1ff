"""Runs of a scenario's blocks, with the tail that follows the attack."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.errors import InputError
from testbed.model.arrays import Array, energy_factor, spectral_radius
from testbed.model.scenario import Scenario
from testbed.simulation import stepping
from testbed.simulation.stepping import ALARM, HARM_BEFORE_ALARM, PERFORMANCE, RESIDUAL, ROW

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

    ``ending`` is the state when the attack ends, and ``final`` the state after the steps taken.
    """

    performance: Array
    residual: Array
    alarm: Array
    harm_before_alarm: Array
    ending: Array
    final: Array
    signals: dict[str, Array]


class Simulator:
    """The blocks of a scenario at each row of ``values``. It never sees the assembled loop."""

    def __init__(self, scenario: Scenario, values: Array) -> None:
        b = scenario.realise(values)
        self.scenario, self.count = scenario, len(values)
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
        widths = (nx, inputs, nz, outputs, inputs, ns, outputs, performance, residual)
        self.widths = dict(zip(ROW, (*widths, len(scenario.channels), 2), strict=True))
        self._at = np.cumsum([0, *self.widths.values()], dtype=np.int64)

    def _step(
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

    def _inputs(self, *given: Array | None) -> tuple[Array, ...]:
        """The attack and the two noises, each shaped (run, time, signal)."""
        return tuple(
            np.zeros((1, 0, self.widths[name]))
            if signal is None
            else np.require(signal[None] if signal.ndim == 2 else signal, float, ["C", "W"])
            for name, signal in zip(("a", "x", "y"), given, strict=True)
        )

    def _split(self, record: Array) -> dict[str, Array]:
        return dict(zip(ROW, np.split(record, self._at[1:-1], axis=-1), strict=True))

    def one_step(
        self, plants: Array, states: Array, errors: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The next state, ``y_p`` and ``y_r`` with no attack, from each row of ``states``."""
        states, record = states.copy(), np.empty((len(states), 1, self._at[-1]))
        inputs = self._inputs(None, None, None if errors is None else errors[:, None])
        self._step(plants, inputs, Tamper(), range(1), states, np.zeros((len(states), 4)), record)
        signals = self._split(record[:, 0])
        return states, signals["y_p"], signals["y_r"]

    def free_motion(self, plant: int) -> tuple[Array, Array, Array]:
        """The matrices of an unattacked step, found by stepping the blocks from unit states."""
        n = self.scenario.states
        A, Cp, Cr = self.one_step(np.full(n, plant), np.eye(n))
        return A.T, Cp.T, Cr.T

    @cached_property
    def radius(self) -> Array:
        """The spectral radius of each realisation's free motion."""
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
        if tamper.mode != stepping.ADD and self.has_algebraic_loop:
            raise InputError(
                f"{self.scenario.name}: process.D and controller.D form an algebraic loop, which "
                "replay, denial of service and scaling would change. Use an additive attack."
            )
        inputs = self._inputs(signal, *noise)
        count = max(self.count, len(inputs[0]))
        horizon, n = inputs[0].shape[1], self.scenario.states
        plants = np.arange(count) % self.count
        quiet = horizon + min(self.settling, LONGEST_TAIL) if tail else horizon
        length = quiet + n if tail else horizon
        if keep and 8 * count * length * self._at[-1] > MAX_RECORD_BYTES:
            raise InputError(
                f"{count} run(s) of {length:,} steps would take more than "
                f"{MAX_RECORD_BYTES / 1e9:g} GB. Shorten them, or keep the energies alone "
                "(signals=False, or no --out)."
            )
        record = np.empty((count, length if keep else 0, self._at[-1]))
        states, totals = np.zeros((count, n)), np.zeros((count, 4))
        totals[:, ALARM] = math.nan
        if initial is not None:
            states[:] = initial
        self._step(plants, inputs, tamper, range(horizon), states, totals, record)
        ending = states.copy()
        if tail:
            self._step(plants, inputs, Tamper(), range(horizon, quiet), states, totals, record)
            before = totals[:, :2].copy()
            self._step(plants, inputs, Tamper(), range(quiet, length), states, totals, record)
            stable = self.radius[plants] < 1
            with np.errstate(invalid="ignore"):
                late = (totals[:, :2] - before > UNSETTLED * before).any(axis=1)
            for run in np.flatnonzero(stable & (late | (self.settling > LONGEST_TAIL))):
                self._finish(int(plants[run]), states[run], totals[run], length)
            totals[~stable, :2] = math.nan
        silent = np.isnan(totals[:, ALARM])
        totals[silent, HARM_BEFORE_ALARM] = totals[silent, PERFORMANCE]
        performance, residual, alarm, harm = totals.T
        return Runs(performance, residual, alarm, harm, ending, states, self._split(record))

    def _finish(self, plant: int, state: Array, totals: Array, now: int) -> None:
        """Add the energy still to come, and find the alarm if it falls in that time."""
        A, *outputs = self.free_motion(plant)
        factors = [energy_factor(A, C) for C in outputs]

        def to_come(x: Array) -> Array:
            return np.array([((factor @ x) ** 2).sum() for factor in factors])

        totals[:2] += to_come(state)
        over = totals[RESIDUAL] - self.scenario.threshold
        if over > 0 and math.isnan(totals[ALARM]):
            powers = [A]
            while to_come(powers[-1] @ state)[1] >= over:
                powers.append(powers[-1] @ powers[-1])
            for exponent in reversed(range(len(powers))):
                if to_come(later := powers[exponent] @ state)[1] >= over:
                    state, now = later, now + 2**exponent
            totals[ALARM] = now
            totals[HARM_BEFORE_ALARM] = totals[PERFORMANCE] - to_come(state)[0]
