"""One labelled run of a dataset: its plant, its noise, its attack, and what was measured."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from attacks.robust_design import robust_fitter, stable_rows
from attacks.scripted import ADDITIVE, CLASSIC, TAMPERING, run_script, script
from attacks.witness import Bench, Shift, Trial, largest_size
from attacks.worst.designs import design_for
from attacks.worst.fitting import Fitter
from attacks.worst.waveforms import through
from testbed.analysis.problem import Problem, solve_view
from testbed.analysis.reach import outputs_of, push
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.linear.system import Matrices
from testbed.model import alarms
from testbed.model.assembly import assemble
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario
from testbed.simulation import conditions
from testbed.simulation.monitors import Monitor, noise_factor
from testbed.simulation.simulate import outcomes
from testbed.simulation.simulator import Runs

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
# is cut short until it uses less than this multiple of its alarm, counted as an energy.
RUNAWAY = 1e6
# An attack that leaves less than this share of its harm in the residual is sized by its harm.
FAINTEST = 1e-12
# Plants that are tried for one on which the χ² alarm leaves room for an attack.
MOST_DRAWS = 500
# The robust attack is stealthy on this many plants. So many designs for subsets are kept.
ROBUST_PLANTS, ROBUST_DESIGNS = 100, 64
# A peak attack gives away this share of its peak, and stays within this factor of a usual size.
PEAK_LOSS, PEAK_SIZE = 0.05, 1e3
# A size that is searched for is found to this share.
MARGIN = 1e-3


@dataclass(frozen=True, eq=False)
class Recipe:
    """``monitors`` are χ² and CUSUM, or none if there is no noise. ``own`` are users' signals.

    ``process`` holds the options ``linear`` and ``simulator``.
    """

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
    process: Mapping[str, Any]
    _robust: dict[tuple[str, ...], Fitter] = field(default_factory=dict)

    def _bench(self, scenario: Scenario, values: Array) -> Bench:
        return Bench.on(scenario, values, **self.process)

    def _plants(self, count: int, rng: np.random.Generator) -> Array:
        """A simulator is one plant, for which the nominal model stands."""
        drawn = self.scenario.draw(count, rng)
        is_outside = self.process.get("simulator") is not None
        return np.tile(self.scenario.point(), (count, 1)) if is_outside else drawn

    def run(self, index: int) -> dict[str, Any]:
        """One run, which depends on the seed and its own number alone."""
        scenario, horizon = self.scenario, self.horizon
        # What only some kinds and options need has a stream of its own, and so changes no other.
        rng, extra = (np.random.default_rng([self.seed, index, *tag]) for tag in ((), (1,)))
        bench = self._bench(scenario, self._plants(1, rng))
        stable = bool(bench.simulator.radius[0] < 1)
        noise = conditions.draw_noise(bench.simulator, self.noise, rng, 1, horizon)
        kind, start, end = "none", 0, 0
        if stable and rng.random() >= self.attack_free:
            kind = self.kinds[rng.integers(len(self.kinds))]
            start = int(rng.integers(max(1, horizon // 10), horizon // 2 + 1))
            end = int(rng.integers(start + horizon // 4, horizon + 1))
        evades = "unknown" if kind in self.own else EVADES.get(kind, "none")
        if evades == "chi2":
            bench = self._with_room(bench, extra)
        hit = np.full(len(scenario.channels), kind != "none")
        if self.subsets and kind in EVADES:
            hit = extra.permutation(len(hit)) <= extra.integers(len(hit))
            narrowed = self._bench(_narrowed(scenario, hit), bench.point[None])
            bench = replace(narrowed, shift=bench.shift)
        frequency = math.exp(rng.uniform(math.log(0.03), math.log(3)))
        unit = script(kind, horizon, start, end, bench.simulator.widths["a"], frequency)
        size, share = rng.choice([-1, 1]) * rng.uniform(0.1, 0.9), 1.0
        if kind in self.own:
            start, size = min(start, horizon - len(self.own[kind])), 1.0
            end = start + len(self.own[kind])
            unit[start:end] = self.own[kind]
        elif kind not in ("none", *TAMPERING):
            if kind not in ADDITIVE:
                unit[start:end] = self._designed(kind, bench, end - start, extra)
            if evades != "chi2":
                # The classic kinds fall on both sides of the alarm, and the others well under it.
                share = 10 ** rng.uniform(-1, 1) if kind in ADDITIVE else rng.uniform(0.4, 0.7)
            unit = math.copysign(1, size) * unit
            size = math.sqrt(share) * self._full_size(kind, bench, unit)

        noisy = replace(bench, noise=noise, shift=None, in_range=False)
        trial, end = _played(noisy, kind, unit, range(start, end), size)
        if evades == "energy" and not trial.runs.stealthy[0]:
            # The noise, or a nonlinear process, leaves less. The attack takes its share of that.
            left = largest_size(lambda part: noisy.trial(part * size * unit).spent, MARGIN)
            if left:
                trial = noisy.trial(math.sqrt(share) * left * size * unit, keep=True)
            evades = evades if trial.runs.stealthy[0] else "none"
        if evades == "energy" and scenario.alarm == "none":
            evades = "alarms"

        found = self._measured(trial, hit, range(start, end))
        found |= {"kind": kind, "start": start, "end": end, "stable": stable}
        found |= {"parameters": bench.point, "evades": evades}
        found["attacked_channels"] = self.own[kind].any(axis=0) if kind in self.own else hit
        return found

    def _measured(self, trial: Trial, hit: Array, window: range) -> dict[str, Any]:
        """The signals of a run, and what each alarm made of them."""
        runs, horizon = trial.runs, self.horizon
        found: dict[str, Any] = {name: runs.signals[name][0, :horizon].copy() for name in SIGNALS}
        if found["a"].shape[1] < len(hit):
            found["a"] = found["a"] @ np.eye(len(hit))[hit]
        found |= {name: value[0] for name, value in outcomes(runs).items()}
        found["clipped"], found["blow_up_time"] = runs.clipped[0], runs.blow_up[0]
        attacked = np.isin(np.arange(horizon), window)
        with np.errstate(all="ignore"):
            for monitor in self.monitors:
                statistic = monitor.statistic(found["y_r"])
                found[f"{monitor.kind}_alarm_time"] = monitor.alarm_time(statistic)
                counted = statistic[attacked] if window else statistic
                found[f"{monitor.kind}_alarm_rate"] = 1 - (counted <= monitor.threshold).mean()
        return found | {"attacked": attacked}

    def _with_room(self, bench: Bench, rng: np.random.Generator) -> Bench:
        """A plant whose noise alone stays under the alarm rate, and the shift that it allows.

        The monitor is calibrated on the nominal plant, so on another it may alarm far more often.
        """
        chi2 = self.monitors[0]
        for _ in range(MOST_DRAWS):
            if bench.simulator.radius[0] < 1:
                whitened = chi2.whitening @ noise_factor(bench.linearised().simulator, self.noise)
                variances = np.maximum(np.linalg.eigvalsh(whitened @ whitened.T), 1e-12)
                if shift := alarms.chi2_shift(variances, chi2.threshold, self.alarm_rate):
                    return replace(bench, shift=Shift(chi2.whitening, shift))
            bench = self._bench(self.scenario, self._plants(1, rng))
        raise InputError(
            f"{self.scenario.name}: on {MOST_DRAWS} sampled plants in a row, the noise alone "
            f"alarms at more than {self.alarm_rate:g} of the steps, so no attack can stay within "
            "that. Give a higher alarm rate, or leave the kinds hidden and peak out."
        )

    def _designed(self, kind: str, bench: Bench, steps: int, rng: np.random.Generator) -> Array:
        """An attack of any size. All but the robust one know the run's own plant."""
        scenario, values = bench.simulator.scenario, bench.point[None]
        try:
            if kind == "robust":
                return self._on_all_plants(scenario).design.build(steps)
            problem = Problem.of(scenario, values)
            if bench.shift is not None:
                loop, whitening = assemble(scenario, values), bench.shift.whitening
                loop = loop._replace(Cr=whitening @ loop.Cr, Dr=whitening @ loop.Dr)
                problem = replace(problem, given=loop)
            # With no residual to hide from, the worst attack does the most harm for its size.
            is_heard = problem.limits.has_alarm or bench.shift is not None
            limits = replace(problem.limits, alarms=1, energy=None if is_heard else 1.0)
            with problem.working():
                view = problem.view
                if kind == "peak":
                    build = partial(_on_any_output, view.loop, rng)
                    return through(view.taps, len(view.taps) - 1, build, steps)
                simulator = bench.linearised().simulator
                design = design_for(solve_view(view, limits), simulator, view.taps, loss=PEAK_LOSS)
                return design.build(steps)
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

    def _full_size(self, kind: str, bench: Bench, unit: Array) -> float:
        """The size at which an attack, with no noise, just fills the tightest of its limits.

        The ranges hold back only the kinds that are designed. A classic one may be clipped.
        """
        scenario = bench.simulator.scenario
        linear = bench.linearised()
        if kind == "robust":
            linear = Bench.on(scenario, self._on_all_plants(scenario).simulator.values, linear=True)
        alone = replace(linear, in_range=kind not in ADDITIVE).unclipped(unit)
        if alone.spent == math.inf:
            # A signal rests on an end of its range, or an integrator keeps an offset for ever.
            bench = replace(bench, in_range=False)
            alone = replace(linear, in_range=False, tail=False).unclipped(unit)
        limit = scenario.threshold if bench.shift is None else bench.shift.most**2
        size = 1 / math.sqrt(max(alone.spent, FAINTEST * alone.harm / limit) or 1.0)
        if bench.shift is None or bench.is_linear:
            return size
        return size * (
            largest_size(lambda part: bench.trial(part * size * unit).spent, MARGIN, 1) or 1
        )

    def clean_runs(self, count: int, steps: int, *, keep: bool) -> Iterator[tuple[Runs, Array]]:
        """Runs with noise and no attack, a few at a time, and which of their plants are stable."""
        rng = np.random.default_rng([self.seed, 0, 2])
        together = 50 if self.process.get("simulator") is None else 1
        for done in range(0, count, together):
            values = self._plants(min(together, count - done), rng)
            simulator = self._bench(self.scenario, values).simulator
            noise = conditions.draw_noise(simulator, self.noise, rng, simulator.count, steps)
            silence = np.zeros((steps, simulator.widths["a"]))
            yield simulator.run(silence, tail=False, keep=keep, noise=noise), simulator.radius < 1

    def false_alarm_rates(self, count: int, steps: int) -> list[float]:
        """Each monitor's share of steps with an alarm, on clean runs of stable sampled plants."""
        shares = [
            [m.statistic(runs.signals["y_r"][stable]) > m.threshold for m in self.monitors]
            for runs, stable in self.clean_runs(count, steps, keep=True)
        ]
        raised = np.concatenate(shares, axis=1)
        return [float(part.mean()) if part.size else math.nan for part in raised]


def _played(bench: Bench, kind: str, unit: Array, window: range, size: float) -> tuple[Trial, int]:
    """A kept run, and the step at which its attack ends. One that runs away is cut short."""
    while True:
        trial = run_script(bench, kind, unit, window, size, keep=True)
        if trial.spent <= RUNAWAY or kind not in TAMPERING or len(window) == 1:
            return trial, window.stop
        window = window[: 3 * len(window) // 4]


def _narrowed(scenario: Scenario, hit: Array) -> Scenario:
    split, names = len(scenario.open_actuators), np.array(scenario.channels)
    return scenario.with_channels(
        names[:split][hit[:split]].tolist(), names[split:][hit[split:]].tolist()
    )


def _on_any_output(loop: Matrices, rng: np.random.Generator, steps: int) -> Array:
    """A peak attack on a random one of the outputs that the channels reach."""
    for output in rng.permutation(len(loop.Cp)):
        single = outputs_of(loop, [output])
        found = push(
            single,
            None,
            math.inf,
            horizon=steps,
            loss=PEAK_LOSS,
            least_regularisation=1 / PEAK_SIZE,
        )
        if found.deviation:
            return found.signal
    return np.zeros((steps, loop.B.shape[1]))
