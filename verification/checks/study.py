"""What the checks on one scenario share: predictions, seeded draws, a budget, and the evidence."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr

import testbed
from attacks.real import made_real
from attacks.result import Attack
from attacks.witness import Bench
from attacks.worst.attack import FRACTION, fitted, fitter, measured
from attacks.worst.fitting import BEST_EFFORT, Fitter, horizon_limit
from testbed.analysis.problem import Limits, Problem
from testbed.analysis.running.runner import running
from testbed.linear.arrays import Array
from testbed.linear.scaling import Scaled, scale
from testbed.linear.solvers.level_set import quick_peaks
from testbed.linear.system import Matrices
from testbed.linear.zeros.verdict import Structure
from testbed.progress import Progress
from testbed.simulation.conditions import natural_step
from testbed.simulation.simulator import Runs, Simulator
from verification.checks.result import Check

#: An unbounded gain is borne out by this multiple of the threshold.
LARGE_GAIN = 1e6
# Steps × states² for the nominal attack: some twenty seconds.
ATTACK_WORK = 2e11
# A longer attack is cut to this length where every signal of its run is kept.
KEPT_STEPS = 20_000


@dataclass(eq=False)
class Study:
    """``energy`` limits every attack. ``process`` holds the options ``linear`` and ``simulator``.

    The gain is checked in ``simulator``, on the small-signal loop. ``bench`` has the real one.
    """

    scenario: testbed.Scenario
    point: Array
    seed: int
    progress: Progress
    energy: float | None = None
    process: dict[str, Any] = field(default_factory=dict)
    workers: int = 1
    checks: dict[str, Check] = field(default_factory=dict)
    evidence: list[xr.Dataset] = field(default_factory=list)

    def at(self, point: Array | None = None) -> dict[str, float]:
        point = self.point if point is None else point
        return self.scenario.named(point)

    def rng(self, purpose: str) -> np.random.Generator:
        """Each check has its own stream, apart from the one that ``risk`` draws from."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    def impacts(self, points: Array, task: str) -> Array:
        """The predicted impact on the plant at each of these points."""
        options: dict[str, Any] = {"energy": self.energy, "workers": self.workers}
        with running(self.scenario, progress=self.progress, **options) as runner:
            return np.asarray(runner.run(self.scenario, points, task)["impact"])

    def keep(self, axis: str, **columns: Any) -> None:
        self.evidence.append(xr.Dataset({k: (axis, np.asarray(v)) for k, v in columns.items()}))

    @cached_property
    def limits(self) -> Limits:
        return Limits.of(self.scenario, energy=self.energy)

    @property
    def is_unlimited(self) -> bool:
        """Whether the harm is unbounded only because no energy has a limit."""
        return self.limits.unlimited is not None and not self.gain.bounded

    @cached_property
    def gain(self) -> testbed.Gain:
        return testbed.gain(self.scenario, energy=self.energy, at=self.at())

    @cached_property
    def loop(self) -> Matrices:
        """The discrete loop that the simulator steps."""
        if self.scenario.is_continuous:
            return self.simulator.held[0].loop
        return testbed.closed_loop(self.scenario, at=self.at()).matrices

    @cached_property
    def scaled(self) -> Scaled:
        return scale(self.loop)

    @cached_property
    def simulator(self) -> Simulator:
        """On a continuous loop, its step is that of the worst attack."""
        if self.scenario.is_continuous and self.gain.decided:
            return self.nominal.simulator
        step = natural_step(self.scenario, self.point)
        return Simulator(self.scenario, self.point[None], step, small_signal=True)

    @cached_property
    def bench(self) -> Bench:
        return Bench.on(self.scenario, self.point[None], self.simulator.step, **self.process)

    @property
    def is_small_signal(self) -> bool:
        """Whether the real loop is just the one that the gain describes."""
        return self.bench.is_small_signal

    def certificate(self, method: Literal["riccati", "sdp"] = "riccati") -> testbed.Certificate:
        return testbed.certificate(self.scenario, energy=self.energy, method=method, at=self.at())

    @property
    def unit_of_energy(self) -> str:
        """What :meth:`harm_per_unit` divides by."""
        if not self.gain.bounded:
            return "the attack's energy"
        return "residual energy" if self.energy is None else "the tightest limit's energy"

    def harm_per_unit(self, signals: Array, runs: Runs) -> Array:
        """Each run's harm over the energy that limits it, which a finite gain bounds.

        A limit on the attack's own energy is counted in units of the threshold. Where the gain is
        unbounded, the harm is set over the attack's own energy.
        """
        own = self.simulator.own_energy(signals).sum(axis=-1)
        used = runs.residual if self.limits.has_alarm else np.zeros_like(runs.residual)
        if not self.gain.bounded:
            used = own
        elif self.energy is not None:
            used = np.maximum(used, own * self.scenario.threshold / self.energy)
        return np.divide(
            runs.performance, used, out=np.zeros_like(runs.performance), where=used > 0
        )

    def ended(self, signals: Array) -> Array:
        """The signals, with a smooth bump taken out if an integrator needs them to sum to zero."""
        if not self.simulator.has_integrators:
            return signals
        bump = np.sin(np.linspace(0, np.pi, signals.shape[-2] + 2)[1:-1, None]) ** 8
        return signals - bump / bump.sum() * signals.sum(axis=-2, keepdims=True)

    def white(self, rng: np.random.Generator, *shape: int) -> Array:
        """White noise that moves the loop about equally through each channel."""
        return rng.standard_normal((*shape, len(self.scaled.channels))) * self.scaled.channels

    def exceeds(self, harm: float | Array, impact: float | Array) -> Any:
        """Whether a measured harm beats a predicted impact by more than rounding can."""
        floor = 1e-20 * float(self.scaled.gain_unit) * self.scenario.threshold
        return harm > impact * (1 + 1e-8 + self.gain.error) + floor

    @cached_property
    def _costs(self) -> tuple[float, float]:
        """Rough seconds for a gain in a stack, and on its own.

        They come from sizes and not from clocks, so that runs repeat.
        """
        scenario, limits = self.scenario, self.limits.count
        order = scenario.states + len(scenario.channels)
        quick = (1e-6 * order**2 + 4e-9 * order**3) * limits
        if scenario.equations is not None:  # Each plant has a steady state to be found.
            quick *= 3
        if limits > 1:
            quick += 1.5e-3 if len(scenario.channels) > 1 else 2e-4
        if scenario.is_continuous:
            return 2 * quick, 2e-2 + 10 * quick
        loop = Problem.of(scenario, self.point[None]).view.loop
        if self.energy is not None or quick_peaks(loop.pick(None)).trusted[0]:
            return quick, quick
        with np.errstate(all="ignore"):
            removed = len(Structure(loop).reduction.removed) if self.gain.bounded else 0
        return 1e-4 + 5 * quick, (3e-3 + 10 * quick) * (1 + removed)

    @property
    def sample_cost(self) -> float:
        return self._costs[0]

    def affordable(self, seconds: float, least: int, most: int, *, each: float = 0.0) -> int:
        """How many plants fit in the time. ``each`` is the further work of taking them singly."""
        return int(np.clip(seconds / (self._costs[bool(each)] + each), least, most))

    def fitter(
        self,
        point: Array,
        *,
        fraction: float = FRACTION,
        impact: float | None = None,
        dual: bool = False,
        free: bool = False,
        share: float = 1.0,
    ) -> Fitter:
        """The worst attack's design at a point, with a ``share`` of the work for its horizon."""
        scenario = self.scenario
        return fitter(
            scenario,
            point,
            fraction=fraction,
            impact=impact or LARGE_GAIN * scenario.threshold,
            terminal="free" if free else "rest",
            energy=self.energy,
            dual=dual,
            limit=max(1000, int(share * horizon_limit(scenario.states, ATTACK_WORK))),
            effort=int(share**2 * BEST_EFFORT),
        )

    @cached_property
    def nominal(self) -> Fitter:
        return self.fitter(self.point, dual=True)

    @cached_property
    def attack(self) -> Attack:
        return fitted(self.nominal)

    @cached_property
    def real_attack(self) -> Attack | None:
        """That attack within the ranges and alarms, on the real process, if that can be run."""
        if self.scenario.is_continuous and not self.is_small_signal:
            return None
        attack = self.attack
        if attack.horizon > KEPT_STEPS and not self.is_small_signal:
            attack = measured(self.nominal, self.nominal.trial(KEPT_STEPS))
        return made_real(self.nominal, attack, self.bench, longest=KEPT_STEPS)

    @cached_property
    def short_attack(self) -> Array:
        """The worst attack's signal, or a shorter form of it."""
        if self.attack.horizon <= KEPT_STEPS:
            return self.attack.signal
        return self.nominal.sized(self.nominal.trial(KEPT_STEPS)).signal

    @cached_property
    def sweep(self) -> xr.Dataset:
        return testbed.sweep(self.scenario, energy=self.energy, at=self.at())
