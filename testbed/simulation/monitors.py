"""Tests on the residual, with thresholds that are set from its noise."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from testbed.errors import InputError
from testbed.linear.arrays import Array, energy_factor, frozen
from testbed.model import alarms
from testbed.model.noise import Noise, is_quiet
from testbed.model.scenario import Scenario, as_scenario
from testbed.model.sizes import MAX_STEPS
from testbed.notes import Note, merged
from testbed.options import At, Model, between, choice, whole
from testbed.progress import Progress, silent
from testbed.result import Result, percent
from testbed.simulation import log_findings
from testbed.simulation.conditions import chosen_noise, draw_noise, stable_simulator
from testbed.simulation.log_findings import LoggedAlarm, LoggedResidual
from testbed.simulation.replay import Replay, replay
from testbed.simulation.simulator import Simulator
from testbed.simulation.tail import UNSEEN
from testbed.simulation.window_energy import WindowEnergy, autocovariances


@dataclass(frozen=True, eq=False, repr=False)
class Monitor(Result):
    """A test that alarms when its statistic exceeds ``threshold``.

    The χ² statistic is ``q = |whitening @ y_r|²``. CUSUM's is ``S⁺ = max(0, S + q − bias)``, which
    starts again from zero after each alarm. The energy statistic is the residual's energy over the
    last ``window`` steps; with ``each``, that of the loudest single residual.

    Attributes
    ----------
    threshold
        From the log, if there was one. It is NaN for a plant with high and low alarms alone.
    scenario_threshold
        The one that the scenario has for its energy alarm.
    model_threshold, measured_rate
        With a log: the threshold for the model's noise, and the log's rate of alarms at that one.
    residuals, alarms
        With a log: each residual beside the model's, and how each high or low alarm sounded.
    """

    kind: Literal["energy", "chi2", "cusum"]
    false_alarm_rate: float
    threshold: float
    bias: float
    whitening: Array
    window: int = 1
    each: bool = False
    scenario_threshold: float | None = None
    model_threshold: float | None = None
    measured_rate: float | None = None
    residuals: tuple[LoggedResidual, ...] = ()
    alarms: tuple[LoggedAlarm, ...] = ()
    notes: tuple[Note, ...] = ()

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
        logged = [one.row() for one in self.residuals] + [one.row() for one in self.alarms]
        if math.isnan(self.threshold):
            return logged
        period = f"in {self.window} steps" if self.kind == "energy" else "at each step"
        whose = " for each residual" if self.each else ""
        rows = [
            ("alarm", self.kind),
            ("chance of a false alarm", f"{self.false_alarm_rate:g} {period}"),
            ("the log's threshold" if logged else "threshold", f"{self.threshold:.6g}{whose}"),
        ]
        if self.measured_rate is not None:
            share = f"which alarms in {percent(self.measured_rate)} of the log"
            rows.append(("the model's threshold", f"{self.model_threshold:.6g}, {share}"))
        if self.scenario_threshold is not None:
            rows.append(("the scenario's threshold", f"{self.scenario_threshold:g}"))
        if self.kind == "cusum":
            rows.append(("bias", f"{self.bias:g}"))
        return rows + logged

    def to_json(self) -> dict[str, Any]:
        names = ("threshold", "false_alarm_rate", "window", "bias")
        kind = "none" if math.isnan(self.threshold) else self.kind
        document = {"alarm": kind} | {name: getattr(self, name) for name in names}
        if self.residuals or self.alarms:
            document |= {
                "model_threshold": self.model_threshold,
                "measured_rate": self.measured_rate,
                "residuals": [one._asdict() for one in self.residuals],
                "alarms": [one._asdict() for one in self.alarms],
            }
        return document | {"notes": self.notes}


def noise_response(simulator: Simulator, noise: Noise) -> tuple[Array, Array, Array, Array]:
    """``A, B, C, D`` from unit noise to the residual, found by stepping the blocks once."""
    simulator = simulator.small_signal
    A, _, C = simulator.free_motion(0)
    jolts, errors = (np.ones(simulator.widths[name]) for name in simulator.noisy)
    pulses = np.diag(np.concatenate([jolts * noise.process, errors * noise.measurement]))[:, None]
    runs = simulator.run(
        np.zeros((len(pulses), 1, simulator.widths["a"])),
        tail=False,
        keep=True,
        noise=(pulses[..., : len(jolts)], pulses[..., len(jolts) :]),
    )
    B, (V, W) = runs.final.T, simulator.integrators(0)
    if (np.abs(C @ V @ W @ B) > UNSEEN * np.abs(C).sum() * np.abs(B).sum(axis=0)).any():
        raise InputError(
            f"{simulator.scenario.name}: the noise builds up without end in an integrator that the "
            "residual sees, so no threshold has a steady rate of false alarms. Give it a leak."
        )
    return A, B - V @ W @ B, C, runs.signals["y_r"][:, 0].T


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
            f"{scenario.name} has no residual, so it has no threshold to set. Add a [detector], "
            "or give a log (--log) to see how often its high and low alarms would have sounded."
        )
    levels = chosen_noise(scenario, noise)
    simulator = stable_simulator(scenario, scenario.point(at), small_signal=True)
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
    log: Any = None,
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
    log
        A plant's commands and readings in their own values, from a time with no attack: a file, a
        data frame, or columns by name. The threshold is then the one that the log passes at that
        rate, and the notes say how the log differs from the model.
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
    if window is not None and kind != "energy":
        raise InputError(f"window applies to the energy alarm only, and the kind is {kind}.")
    if log is None:
        monitor = _from_model(scenario, kind, rate, window, noise, at, seed, progress)
        return replace(monitor, notes=scenario.notes)
    alarms.check_sampled(scenario)
    has_energy_alarm = scenario.alarm != "none" or window is not None
    if kind == "energy" and scenario.alarms and not (has_energy_alarm and scenario.residual_names):
        monitor = _energy_monitor(scenario, rate, math.nan, 1)
        return _with_alarms(monitor, scenario, replay(scenario, log, scenario.point(at)), at)
    if kind == "energy" and noise is True and is_quiet(scenario.noise):
        monitor = _energy_monitor(scenario, rate, math.nan, _chosen_window(scenario, window))
        covariances = None
    else:
        monitor = _from_model(scenario, kind, rate, window, noise, at, seed, progress)
        system = noise_response(*_noisy_loop(scenario, noise, at))
        covariances = autocovariances(system, log_findings.LAGS + 1)
    logged = replay(scenario, log, scenario.point(at))
    monitor = _from_log(monitor, logged.residual, progress)
    residuals, notes = log_findings.compared(scenario.residual_names, logged.residual, covariances)
    if not (notes or monitor.notes) and (monitor.measured_rate or 0) > 2 * rate:
        notes = [log_findings.BURSTS]
    monitor = replace(monitor, residuals=residuals, notes=(*notes, *monitor.notes))
    return _with_alarms(monitor, scenario, logged, at)


def _energy_monitor(scenario: Scenario, rate: float, threshold: float, window: int) -> Monitor:
    identity, is_each = frozen(np.eye(len(scenario.residual_names))), scenario.alarm == "each"
    own = None if scenario.alarm == "none" else scenario.threshold
    return Monitor("energy", rate, threshold, 0.0, identity, window, is_each, own)


def _with_alarms(monitor: Monitor, scenario: Scenario, log: Replay, at: At) -> Monitor:
    sounded = log_findings.sounded_alarms(scenario, log, scenario.point(at))
    return replace(monitor, alarms=sounded, notes=merged(monitor.notes, log.notes, scenario.notes))


def _from_log(model: Monitor, residual: Array, progress: Progress) -> Monitor:
    """The model's monitor, with the threshold that this residual passes at the same rate."""
    rate, window, is_gap = model.false_alarm_rate, model.window, np.isnan(residual).any(axis=1)
    gaps_so_far = np.cumsum(np.concatenate([[0], is_gap]))
    last_steps = window - 1 + np.flatnonzero(gaps_so_far[window:] == gaps_so_far[:-window])
    # Each unbroken stretch has window - 1 steps more than it has windows.
    stretches = np.count_nonzero(np.diff(last_steps, prepend=-2) > 1)
    separate = (len(last_steps) + stretches * (window - 1)) / window
    log_findings.check_length(separate, rate, window)
    if model.kind == "cusum":
        scores = replace(model, kind="chi2").statistic(residual[~is_gap])
        threshold = alarms.cusum_threshold(scores, model.bias, rate, progress)
        measured = alarms.cusum_rate(scores, model.bias, model.threshold)
    else:
        statistic = model.statistic(np.nan_to_num(residual))[last_steps]
        threshold = float(np.quantile(statistic, 1 - rate))
        measured = float(np.mean(statistic > model.threshold))
    monitor = replace(model, threshold=threshold, notes=log_findings.few_alarms(separate, rate))
    if math.isnan(model.threshold):
        return monitor
    return replace(monitor, model_threshold=model.threshold, measured_rate=measured)


def _from_model(
    scenario: Scenario,
    kind: str,
    rate: float,
    window: int | None,
    noise: Noise | bool,
    at: At,
    seed: int,
    progress: Progress,
) -> Monitor:
    if kind == "energy":
        energy = window_energy(scenario, window=window, noise=noise, at=at)
        return _energy_monitor(scenario, rate, energy.threshold(rate), energy.window)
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
