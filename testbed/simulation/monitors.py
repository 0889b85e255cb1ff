"""Tests on the residual, with thresholds that are set from its noise."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from testbed.errors import InputError
from testbed.linear.arrays import Array, energy_factor, frozen
from testbed.model import alarms
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario, as_scenario
from testbed.model.sizes import MAX_STEPS
from testbed.options import At, Model, between, choice, whole
from testbed.progress import Progress, silent
from testbed.result import Result
from testbed.simulation.conditions import chosen_noise, draw_noise, stable_simulator
from testbed.simulation.simulator import Simulator
from testbed.simulation.window_energy import WindowEnergy


@dataclass(frozen=True, eq=False, repr=False)
class Monitor(Result):
    """A test that alarms when its statistic exceeds ``threshold``.

    The χ² statistic is ``q = |whitening @ y_r|²``. CUSUM's is ``S⁺ = max(0, S + q − bias)``, which
    starts again from zero after each alarm. The energy statistic is the residual's energy over the
    last ``window`` steps; with ``each``, that of the loudest single residual.
    ``scenario_threshold`` is the one that the scenario has for that alarm.
    """

    kind: Literal["energy", "chi2", "cusum"]
    false_alarm_rate: float
    threshold: float
    bias: float
    whitening: Array
    window: int = 1
    each: bool = False
    scenario_threshold: float | None = None

    def statistic(self, residual: Array) -> Array:
        """The statistic at each step, from a residual shaped (…, time, residual)."""
        squares = (np.asarray(residual) @ self.whitening.T) ** 2
        if self.kind == "energy":
            sums = squares.cumsum(axis=-2)
            sums[..., self.window :, :] -= sums[..., : -self.window, :].copy()
            return sums.max(axis=-1) if self.each else sums.sum(axis=-1)
        scores = squares.sum(axis=-1)
        return scores if self.kind == "chi2" else alarms.cusum(scores, self.bias, self.threshold)

    def alarm_time(self, statistic: Array) -> Array:
        """The first step with an alarm, or NaN."""
        raised = statistic > self.threshold
        return np.where(raised.any(axis=-1), raised.argmax(axis=-1), math.nan)

    def rows(self) -> list[tuple[str, str]]:
        period = f"in {self.window} steps" if self.kind == "energy" else "at each step"
        whose = " for each residual" if self.each else ""
        rows = [
            ("alarm", self.kind),
            ("chance of a false alarm", f"{self.false_alarm_rate:g} {period}"),
            ("threshold", f"{self.threshold:.6g}{whose}"),
        ]
        if self.scenario_threshold is not None:
            rows.append(("the scenario's threshold", f"{self.scenario_threshold:g}"))
        if self.kind == "cusum":
            rows.append(("bias", f"{self.bias:g}"))
        return rows

    def to_json(self) -> dict[str, Any]:
        names = ("threshold", "false_alarm_rate", "window", "bias")
        return {"alarm": self.kind} | {name: getattr(self, name) for name in names}


def noise_response(simulator: Simulator, noise: Noise) -> tuple[Array, Array, Array, Array]:
    """``A, B, C, D`` from unit noise to the residual, found by stepping the blocks once."""
    A, _, C = simulator.free_motion(0)
    jolts, errors = (np.ones(simulator.widths[name]) for name in simulator.noisy)
    pulses = np.diag(np.concatenate([jolts * noise.process, errors * noise.measurement]))[:, None]
    runs = simulator.run(
        np.zeros((len(pulses), 1, simulator.widths["a"])),
        tail=False,
        keep=True,
        noise=(pulses[..., : len(jolts)], pulses[..., len(jolts) :]),
    )
    return A, runs.final.T, C, runs.signals["y_r"][:, 0].T


def noise_factor(simulator: Simulator, noise: Noise) -> Array:
    """``F`` with ``F Fᵀ`` the stationary covariance of the unattacked residual."""
    A, B, C, D = noise_response(simulator, noise)
    return np.hstack([C @ energy_factor(A.T, B.T).T, D])


def window_energy(
    scenario: Scenario, *, window: int | None = None, noise: Noise | bool = True, at: At = None
) -> WindowEnergy:
    """The scenario's own energy alarm under noise. By default the window is its detector's."""
    window = _chosen_window(scenario, window)
    system = noise_response(*_noisy_loop(scenario, noise, at))
    return WindowEnergy(system, window, each=scenario.alarm == "each")


def _chosen_window(scenario: Scenario, window: int | None) -> int:
    if window is None and scenario.window is None:
        raise InputError(
            "The energy alarm needs a window: the steps that it sums. Give window=... or --window, "
            "or set detector.window."
        )
    return whole("window", scenario.window if window is None else window, 1, MAX_STEPS)


def _noisy_loop(scenario: Scenario, noise: Noise | bool, at: At) -> tuple[Simulator, Noise]:
    """The loop and its noise, which must reach the residual."""
    alarms.check_sampled(scenario)
    if not scenario.residual_names:
        raise InputError(
            f"{scenario.name} has no residual, so it has no threshold to set. Add a [detector]."
        )
    levels = chosen_noise(scenario, noise)
    simulator = stable_simulator(scenario, scenario.point(at))
    if not noise_factor(simulator, levels).any():
        raise InputError(
            f"{scenario.name}: no noise reaches the residual, so it has no false alarms."
        )
    return simulator, levels


def calibrate(
    model: Model,
    kind: Literal["energy", "chi2", "cusum"] = "energy",
    *,
    false_alarm_rate: float = 0.01,
    window: int | None = None,
    noise: Noise | bool = True,
    at: At = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Monitor:
    """A monitor whose threshold the noise of the unattacked loop passes at a chosen rate.

    Parameters
    ----------
    kind
        The energy and χ² thresholds are computed. CUSUM's is found by simulation. All three hold
        for a residual that is not white too.
    false_alarm_rate
        For χ² and CUSUM, the share of the steps with an alarm. For the energy, the chance of an
        alarm within one window.
    window
        The steps over which the energy is summed, by default ``detector.window``. The threshold
        then serves as the scenario's ``detector.threshold``.
    noise
        By default the scenario's own.
    at
        Parameter values, where they are not the nominal ones.

    Examples
    --------
    >>> import testbed
    >>> paper, noise = testbed.load("paper"), testbed.Noise(measurement=0.1)
    >>> round(testbed.calibrate(paper, "chi2", noise=noise).threshold, 2)
    11.34
    >>> round(testbed.calibrate(paper, "energy", window=200, noise=noise).threshold, 1)
    21.9
    """
    choice("kind", kind, alarms.ALARMS)
    rate = between("false_alarm_rate", false_alarm_rate, 0, 1)
    scenario = as_scenario(model)
    if kind == "energy":
        energy = window_energy(scenario, window=window, noise=noise, at=at)
        identity = frozen(np.eye(len(scenario.residual_names)))
        own = None if scenario.alarm == "none" else scenario.threshold
        threshold = energy.threshold(rate)
        return Monitor(kind, rate, threshold, 0.0, identity, energy.window, energy.each, own)
    if window is not None:
        raise InputError(f"window applies to the energy alarm only, and the kind is {kind}.")
    simulator, levels = _noisy_loop(scenario, noise, at)
    whitening = frozen(alarms.whitening(noise_factor(simulator, levels)))
    chi2 = Monitor("chi2", rate, float(special.chdtri(len(whitening), rate)), 0.0, whitening)
    if kind == "chi2":
        return chi2
    bias, steps = alarms.CUSUM_BIAS * len(whitening), alarms.cusum_steps(len(whitening), rate)
    scores = _quiet_scores(simulator, chi2, levels, steps, whole("seed", seed, 0), progress)
    threshold = alarms.cusum_threshold(scores, bias, rate, progress)
    return Monitor("cusum", rate, threshold, bias, whitening)


def _quiet_scores(
    simulator: Simulator, chi2: Monitor, noise: Noise, steps: int, seed: int, progress: Progress
) -> Array:
    """The χ² statistic along one long unattacked run, made piece by piece."""
    rng, piece, state, scores = np.random.default_rng(seed), 10_000, None, []
    silence, pieces = np.zeros((piece, simulator.widths["a"])), math.ceil(steps / piece)
    for done in range(pieces + 1):
        drawn = draw_noise(simulator, noise, rng, 1, piece)
        runs = simulator.run(silence, tail=False, keep=True, noise=drawn, initial=state)
        state = runs.final
        scores.append(chi2.statistic(runs.signals["y_r"][0]))
        progress("steps to calibrate CUSUM", done * piece, pieces * piece)
    return np.concatenate(scores[1:])  # The first piece starts from rest.
