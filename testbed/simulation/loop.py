"""A scenario's blocks, ready to be stepped, and what stepping them shows about the loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array, spectral_radius
from testbed.linear.integrators import EXAMINED_SPEED, integrators, poles_of
from testbed.model.bands import Bands, band
from testbed.model.scenario import Scenario
from testbed.simulation import stepping
from testbed.simulation.held import Flow, Held
from testbed.simulation.processes import Nonlinear
from testbed.simulation.runs import Batch
from testbed.simulation.stepping import PERFORMANCE, ROW, SPENT
from testbed.simulation.watch import GAUGES, Watch

# A loop has come to rest when its slowest mode has decayed to this share.
DECAY = 1e-9
# The free motion of equations is found by moving each state by this share of its value at rest.
NUDGE = 1e-5
# Those differences are too coarse for the rule on integrators, so a pole this near z = 1 is one.
COARSE_INTEGRATOR = 1e-8


@dataclass(frozen=True)
class Tamper:
    """Replay, hold or scale the open channels over the steps ``start <= k < end``."""

    mode: int = stepping.ADD
    start: int = 0
    end: int = 0
    factor: float = 1.0


ADDITIVE = Tamper()


class SteppedLoop:
    """The blocks at each row of ``values``, with ``process`` in place of the scenario's matrices.

    Attributes
    ----------
    noisy
        The signals that the process noise and the measurement noise are added to.
    """

    def __init__(
        self,
        scenario: Scenario,
        values: Array,
        step: float | None,
        process: Nonlinear | None,
        *,
        small_signal: bool,
    ) -> None:
        b = scenario.realise(values)
        self.scenario, self.values, self.count = scenario, values, len(values)
        self.process = process
        if (scenario.ranges or scenario.alarms) and not small_signal:
            bands = [getattr(self.bands, field) for field, _, _ in GAUGES]
        else:
            harmed = scenario.output_names
            bands = [band(scenario.limits, harmed, self.at_rest(harmed))]
        self.watch = Watch(scenario, bands, small_signal=small_signal)
        self._given_step = step if scenario.is_continuous else scenario.sample_time
        if process is None:
            C, D, update = b.C, b.D, np.block([[b.A, b.B], [b.CJ, b.DJ]])
        else:
            C, D, update = (np.tile(M, (self.count, 1, 1)) for M in process.wiring())
        outputs, inputs = D.shape[1:]
        algebraic = np.eye(inputs) - b.Dc @ D
        self.has_algebraic_loop = bool(D.any() and b.Dc.any())
        blocks = (
            C,
            D,
            np.linalg.inv(algebraic) if self.has_algebraic_loop else algebraic,
            update,
            np.block([[b.Ac, b.Bc], [b.Cc, b.Dc]]),
            np.block([[b.Ke, b.Be, b.Ae], [b.Ee, b.De, b.Ce]]),
        )
        self._blocks = tuple(np.array(M, float, order="C") for M in blocks)
        self._opened = tuple(
            np.array(index, np.int64) for index in (scenario.open_actuators, scenario.open_sensors)
        )
        nz, ns, performance, residual = (M.shape[1] for M in (b.Ac, b.Ae, b.CJ, b.Ce))
        nx = update.shape[1] - performance
        self.states = nx + nz + ns
        self.alarms = max(1, residual) if scenario.alarm == "each" else 1
        widths = (C.shape[2] - nx, nx, inputs, nz, outputs, inputs, ns, outputs, performance)
        self.widths = dict(
            zip(ROW, (*widths, residual, len(scenario.channels), 1 + self.alarms), strict=True)
        )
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

    def own_energy(self, signals: Array) -> Array:
        """The energy in each step of attacks that are shaped (…, time, channel)."""
        weight = self.step if self.scenario.is_continuous else 1.0
        return np.asarray(weight * (signals**2).sum(axis=-1))

    def at_rest(self, names: Sequence[str]) -> Array:
        """The values from which these signals deviate, shaped (plant, signal)."""
        if self.process is None:
            return self.scenario.at_rest(names, self.values)
        rest = self.process.rest
        columns = [rest.get(name, np.zeros(self.count)) for name in names]
        return np.reshape(columns, (len(names), self.count)).T

    @cached_property
    def bands(self) -> Bands:
        """The ranges, alarms and limits, as deviations from :meth:`at_rest`."""
        return self.scenario.bands(self.values, self.process.rest if self.process else None)

    def split(self, record: Array) -> dict[str, Array]:
        """The signals in rows of ``ROW``, by name."""
        ends = self._at.tolist()
        return {name: record[..., ends[i] : ends[i + 1]] for i, name in enumerate(ROW)}

    def _inputs(self, attack: Array | None, *noise: Array | None) -> tuple[Array, ...]:
        """The inputs of ``step_blocks``, each shaped (run, time, signal)."""
        given = {"a": attack, **dict(zip(self.noisy, noise, strict=False))}
        return tuple(
            np.zeros((1, 0, self.widths[name]))
            if (signal := given.get(name)) is None
            else np.require(signal[None] if signal.ndim == 2 else signal, float, ["C", "W"])
            for name in "axuy"
        )

    def _batch(
        self,
        plants: Array,
        inputs: tuple[Array, ...],
        watch: Watch,
        kept: int,
        tamper: Tamper = ADDITIVE,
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
            states=np.zeros((count, self.states)),
            totals=totals,
            gauges=watch.gauges(count),
            tapes=np.zeros((count, max(replayed, 1), self.widths["a"])),
            windows=np.zeros((count, watch.window + 1, self.alarms)),
            rows=np.zeros((count, self._at[-1])),
            record=np.empty((count, kept, self._at[-1])),
        )

    def _step_blocks(self, batch: Batch, steps: range, runs: Array) -> None:
        stepping.step_blocks(
            self._blocks, runs, steps.start, len(steps), self.process and self.process.compiled,
            batch.plants, self._at, self._opened, batch.inputs, batch.tamper, batch.watch.threshold,
            batch.watch.ends, batch.states, batch.totals, batch.gauges, batch.tapes, batch.windows,
            batch.rows, batch.record,
        )  # fmt: skip

    def advance(self, batch: Batch, steps: range, runs: Array | None = None) -> None:
        """Take these steps in some of the runs, or in all."""
        runs = np.arange(len(batch.plants)) if runs is None else runs
        if self.scenario.is_continuous:
            for run in runs:
                self.held[batch.plants[run]].advance(batch, run, steps)
        elif self.process is None or self.process.compiled:
            self._step_blocks(batch, steps, runs)
        else:
            for run in runs:
                self._step_python(self.process, batch, steps, int(run))

    def _step_python(self, process: Nonlinear, batch: Batch, steps: range, run: int) -> None:
        """Take turns between the kernel and a process that only Python can step."""
        plant, total, row = batch.plants[run], batch.totals[run], self.split(batch.rows[run])
        state, alone = batch.states[run, : self.widths["x"]], np.array([run])
        for k in steps:
            if not math.isnan(total[stepping.BLOW_UP]):
                return
            row["readings"][:] = process.read(plant, k, state)
            self._step_blocks(batch, range(k, k + 1), alone)
            if math.isnan(total[stepping.BLOW_UP]):
                culprit = process.step(plant, k, state, row["u_received"])
                if culprit >= 0:
                    total[stepping.BLOW_UP], total[stepping.CULPRIT] = k + 1, culprit

    def _probe(self, plants: Array, states: Array, attack: Array | None) -> tuple[Array, Array]:
        """What the unclipped blocks give from each row of ``states``: its update, and signals."""
        inputs = self._inputs(None if attack is None else attack[:, None])
        batch = self._batch(plants, inputs, self.watch.small_signal, kept=0)
        batch.states[:] = states
        take = self._step_blocks if self.scenario.is_continuous else self.advance
        take(batch, range(1), np.arange(len(plants)))
        batch.states[~np.isnan(batch.totals[:, stepping.BLOW_UP])] = math.nan
        return batch.states, batch.rows

    @cached_property
    def flows(self) -> list[Flow]:
        """Each continuous loop, found by feeding its blocks unit states and unit attacks."""
        n = self.states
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

    def _free_steps(self, plants: Array) -> tuple[Array, ...]:
        """``A``, ``Cp`` and ``Cr`` of these discrete loops, found by stepping them near rest."""
        count, n = len(plants), self.states
        each, units = np.repeat(plants, n), np.tile(np.eye(n), (count, 1))

        def one_step(states: Array) -> list[Array]:
            after, rows = self._probe(each, states, None)
            return [after, self.split(rows)["y_p"], self.split(rows)["y_r"]]

        if self.process is None:
            found = one_step(units)
        else:
            sizes = np.ones((count, n))
            sizes[:, : self.widths["x"]] = np.abs(self.process.state_at_rest[plants])
            nudges = NUDGE * np.where(sizes > NUDGE**2, sizes, 1.0).reshape(-1, 1)
            up, down = one_step(nudges * units), one_step(-nudges * units)
            # Where a nudge leaves the equations' domain, the other side serves alone.
            sides = [np.stack([high, -low]) / nudges for high, low in zip(up, down, strict=True)]
            found = [np.nan_to_num(np.where(np.isnan(s), s[::-1], s).mean(axis=0)) for s in sides]
        return tuple(M.reshape(count, n, M.shape[1]).mT for M in found)

    @cached_property
    def _modes(self) -> tuple[Array, dict[int, tuple[Array, Array]]]:
        """Each loop's spectral radius, and ``V`` and ``W`` of discrete ones with integrators."""
        if self.scenario.is_continuous:
            rates = np.array([flow.growth for flow in self.flows])
            return np.exp(np.minimum(rates * self.step, 700)), {}
        A, found = self._free_steps(np.arange(self.count))[0], {}
        radius = spectral_radius(A.mT)
        for plant in np.flatnonzero(np.abs(radius - 1) <= EXAMINED_SPEED).tolist():
            poles = poles_of(A[plant], continuous=False)
            if self.process is not None:
                moving = poles.values[np.abs(poles.values - 1) > COARSE_INTEGRATOR]
                radius[plant] = np.abs(moving).max(initial=0.0)
            elif not poles.stable:
                radius[plant] = max(radius[plant], 1.0)
            elif poles.is_integrator.any():
                found[plant] = integrators(A[plant], continuous=False)
                radius[plant] = np.abs(poles.moving).max(initial=0.0)
        return radius, found

    @property
    def radius(self) -> Array:
        """The spectral radius of each realisation's free motion, less any integrators."""
        return self._modes[0]

    def integrators(self, plant: int) -> tuple[Array, Array]:
        """Columns ``V`` and rows ``W`` of a linear loop's modes at ``s = 0`` or at ``z = 1``."""
        if self.scenario.is_continuous:
            return self.flows[plant].integrators
        return self._modes[1].get(plant, (np.zeros((self.states, 0)), np.zeros((0, self.states))))

    @property
    def has_integrators(self) -> bool:
        """Whether a loop has such a mode, which an attack must bring to rest."""
        if self.scenario.is_continuous:
            return any(flow.integrators[0].size for flow in self.flows)
        return bool(self._modes[1])

    def free_motion(self, plant: int) -> tuple[Array, Array, Array]:
        """The matrices of an unattacked step, less any integrators."""
        if self.scenario.is_continuous:
            loop = self.held[plant].loop
            A, Cp, Cr = loop.A, loop.Cp, loop.Cr
        else:
            A, Cp, Cr = (M[0] for M in self._free_steps(np.array([plant])))
        V, W = self.integrators(plant)
        return A - V @ W, Cp, Cr

    def fed(self, plant: int) -> Array:
        """The state that a unit attack on each channel leaves after one step, as columns."""
        if self.scenario.is_continuous:
            return self.held[plant].loop.B
        m = self.widths["a"]
        return self._probe(np.full(m, plant), np.zeros((m, self.states)), np.eye(m))[0].T

    @cached_property
    def settling(self) -> int:
        """The steps in which every stable realisation comes to rest."""
        slowest = self.radius[self.radius < 1].max(initial=0.1)
        return math.ceil(math.log(DECAY) / math.log(slowest)) + self.states
