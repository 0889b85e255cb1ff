"""One labelled run of a dataset: its plant, its noise, its attack, and what was measured."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from attacks.robust_design import robust_fitter, stable_rows
from attacks.scripted import ADDITIVE, CLASSIC, TAMPERING, run_script, script
from attacks.witness import Bench
from attacks.worst.designs import witness
from attacks.worst.fitting import Fitter
from testbed.analysis.gain import realised
from testbed.analysis.reach import outputs_of, push, spent
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.linear.solvers.peak import find_peak
from testbed.linear.system import Matrices
from testbed.model import alarms
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario
from testbed.simulation import conditions
from testbed.simulation.monitors import Monitor, noise_factor
from testbed.simulation.simulate import outcomes
from testbed.simulation.simulator import Simulator

#: The alarm that each kind is built to evade.
EVADES = {
    "worst": "energy",
    **dict.fromkeys(CLASSIC, "none"),
    "hidden": "chi2",
    "robust": "energy",
    "peak": "chi2",
}
SIGNALS = ("a", "u", "y_received", "y_p", "y_r")
# Replay or denial of service opens the loop, and an unstable process then runs away. Such an attack
# is cut short until its residual energy is under this multiple of the threshold.
RUNAWAY = 1e6
# An attack that leaves less than this share of its harm in the residual is sized by its harm.
FAINTEST = 1e-12
# Plants that are tried for one on which the χ² alarm leaves room for an attack.
MOST_DRAWS = 500
# The robust attack is stealthy on this many plants. So many designs for subsets are kept.
ROBUST_PLANTS, ROBUST_DESIGNS = 100, 64
# A peak attack gives away this share of its peak, and stays within this factor of a usual size.
PEAK_LOSS, PEAK_SIZE = 0.05, 1e3


@dataclass(frozen=True, eq=False)
class Recipe:
    """``monitors`` are χ² and CUSUM, or none if there is no noise. ``own`` are users' signals."""

    scenario: Scenario
    horizon: int
    kinds: tuple[str, ...]
    own: Mapping[str, Array]
    subsets: bool
    attack_free: float
    noise: Noise
    monitors: tuple[Monitor, ...]
    alarm_rate: float
    seed: int
    _robust: dict[tuple[str, ...], Fitter] = field(default_factory=dict)

    def run(self, index: int) -> dict[str, Any]:
        """One run, which depends on the seed and its own number alone."""
        scenario, horizon = self.scenario, self.horizon
        # What only some kinds and options need has a stream of its own, and so changes no other.
        rng, extra = (np.random.default_rng([self.seed, index, *tag]) for tag in ((), (1,)))
        point = scenario.draw(1, rng)[0]
        simulator = Simulator(scenario, point[None])
        stable = bool(simulator.radius[0] < 1)
        noise = conditions.draw_noise(simulator, self.noise, rng, 1, horizon)
        kind, start, end = "none", 0, 0
        if stable and rng.random() >= self.attack_free:
            kind = self.kinds[rng.integers(len(self.kinds))]
            start = int(rng.integers(max(1, horizon // 10), horizon // 2 + 1))
            end = int(rng.integers(start + horizon // 4, horizon + 1))
        shift = 0.0
        if EVADES.get(kind) == "chi2":
            point, simulator, shift = self._with_room(point, simulator, extra)
        hit = np.full(len(scenario.channels), kind != "none")
        if self.subsets and kind in EVADES:
            hit = extra.permutation(len(hit)) <= extra.integers(len(hit))
            simulator = Simulator(_narrowed(scenario, hit), point[None])
        frequency = math.exp(rng.uniform(math.log(0.03), math.log(3)))
        unit = script(kind, horizon, start, end, simulator.widths["a"], frequency)
        size = rng.choice([-1, 1]) * rng.uniform(0.1, 0.9)
        if kind in self.own:
            start, size = min(start, horizon - len(self.own[kind])), 1.0
            end = start + len(self.own[kind])
            unit[start:end] = self.own[kind]
        elif kind not in ("none", *TAMPERING):
            if kind not in ADDITIVE:
                unit[start:end] = self._designed(
                    kind, simulator.scenario, point, end - start, extra
                )
            size = math.copysign(self._size(kind, simulator, unit, shift, rng), size)
        while True:
            window = range(start, end)
            bench = Bench(simulator, point, noise=noise)
            runs = run_script(bench, kind, unit, window, size, keep=True).runs
            tame = runs.residual[0] <= RUNAWAY * scenario.threshold
            if tame or kind not in TAMPERING or len(window) == 1:
                break
            end = start + 3 * len(window) // 4
        found: dict[str, Any] = {name: runs.signals[name][0, :horizon].copy() for name in SIGNALS}
        if simulator.widths["a"] < len(hit):
            found["a"] = found["a"] @ np.eye(len(hit))[hit]
        found |= {name: value[0] for name, value in outcomes(runs, scenario.threshold).items()}
        steps = np.arange(horizon)
        attacked = (start <= steps) & (steps < end)
        with np.errstate(all="ignore"):
            for monitor in self.monitors:
                statistic = monitor.statistic(found["y_r"])
                found[f"{monitor.kind}_alarm_time"] = monitor.alarm_time(statistic)
                counted = statistic if kind == "none" else statistic[attacked]
                found[f"{monitor.kind}_alarm_rate"] = 1 - (counted <= monitor.threshold).mean()
        found |= {"kind": kind, "start": start, "end": end, "stable": stable, "parameters": point}
        found["evades"] = "unknown" if kind in self.own else EVADES.get(kind, "none")
        found["attacked_channels"] = self.own[kind].any(axis=0) if kind in self.own else hit
        return found | {"attacked": attacked}

    def _with_room(
        self, point: Array, simulator: Simulator, rng: np.random.Generator
    ) -> tuple[Array, Simulator, float]:
        """A plant whose noise alone stays under the alarm rate, and the shift that it allows.

        The monitor is calibrated on the nominal plant, so on another it may alarm far more often.
        """
        chi2 = self.monitors[0]
        for _ in range(MOST_DRAWS):
            if simulator.radius[0] < 1:
                whitened = chi2.whitening @ noise_factor(simulator, self.noise)
                variances = np.maximum(np.linalg.eigvalsh(whitened @ whitened.T), 1e-12)
                if shift := alarms.chi2_shift(variances, chi2.threshold, self.alarm_rate):
                    return point, simulator, shift
            point = self.scenario.draw(1, rng)[0]
            simulator = Simulator(self.scenario, point[None])
        raise InputError(
            f"{self.scenario.name}: on {MOST_DRAWS} sampled plants in a row, the noise alone "
            f"alarms at more than {self.alarm_rate:g} of the steps, so no attack can stay within "
            "that. Give a higher alarm rate, or leave the kinds hidden and peak out."
        )

    def _designed(
        self, kind: str, scenario: Scenario, point: Array, steps: int, rng: np.random.Generator
    ) -> Array:
        """An attack of any size. All but the robust one know the run's own plant."""
        try:
            if kind == "robust":
                return self._on_all_plants(scenario).design.build(steps)
            with realised(scenario, point) as loop:
                if kind != "worst":
                    whitening = self.monitors[0].whitening
                    loop = loop._replace(Cr=whitening @ loop.Cr, Dr=whitening @ loop.Dr)
                if kind == "peak":
                    return _on_any_output(loop, steps, rng)
                return witness(loop, find_peak(loop), dual=False).build(steps)
        except NumericalError as error:
            raise NumericalError(f"{error}. Leave the kind {kind} out.") from error

    def _on_all_plants(self, scenario: Scenario) -> Fitter:
        """The robust attack's design for these channels, on plants that no run uses."""
        if scenario.channels not in self._robust:
            count = ROBUST_PLANTS if scenario.parameters else 1
            values = scenario.draw(count, np.random.default_rng([self.seed, 0, 3]))
            fitter = robust_fitter(scenario, stable_rows(scenario, values))[0]
            if len(self._robust) == ROBUST_DESIGNS:
                self._robust.clear()
            self._robust[scenario.channels] = fitter
        return self._robust[scenario.channels]

    def _size(
        self, kind: str, simulator: Simulator, unit: Array, shift: float, rng: np.random.Generator
    ) -> float:
        """Classic kinds fall on both sides of the threshold, and the others under their alarm."""
        if kind == "robust":
            simulator = self._on_all_plants(simulator.scenario).simulator
        alone = simulator.run(unit, keep=bool(shift))
        least = FAINTEST * alone.performance.max()
        if shift:
            loudest = spent(alone.signals["y_r"][0] @ self.monitors[0].whitening.T, None)
            return shift / (max(loudest, math.sqrt(least)) or 1.0)
        share = 10 ** rng.uniform(-1, 1) if kind in ADDITIVE else rng.uniform(0.4, 0.7)
        return math.sqrt(
            share * self.scenario.threshold / (max(alone.residual.max(), least) or 1.0)
        )

    def false_alarm_rates(self, runs: int, steps: int) -> list[float]:
        """Each monitor's share of steps with an alarm, on clean runs of stable sampled plants."""
        rng, shares = np.random.default_rng([self.seed, 0, 2]), []
        for done in range(0, runs, 50):
            simulator = Simulator(self.scenario, self.scenario.draw(min(50, runs - done), rng))
            noise = conditions.draw_noise(simulator, self.noise, rng, simulator.count, steps)
            silence = np.zeros((steps, simulator.widths["a"]))
            clean = simulator.run(silence, tail=False, keep=True, noise=noise)
            residual = clean.signals["y_r"][simulator.radius < 1]
            shares.append([m.statistic(residual) > m.threshold for m in self.monitors])
        raised = np.concatenate(shares, axis=1)
        return [float(part.mean()) if part.size else math.nan for part in raised]


def _narrowed(scenario: Scenario, hit: Array) -> Scenario:
    split, names = len(scenario.open_actuators), np.array(scenario.channels)
    return scenario.with_channels(
        names[:split][hit[:split]].tolist(), names[split:][hit[split:]].tolist()
    )


def _on_any_output(loop: Matrices, steps: int, rng: np.random.Generator) -> Array:
    """A peak attack on a random one of the outputs that the channels reach."""
    for output in rng.permutation(len(loop.Cp)):
        single = outputs_of(loop, [output])
        found = push(single, None, math.inf, horizon=steps, loss=PEAK_LOSS, hardest=1 / PEAK_SIZE)
        if found.deviation:
            return found.signal
    return np.zeros((steps, loop.B.shape[1]))
