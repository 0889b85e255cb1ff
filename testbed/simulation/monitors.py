"""χ² and CUSUM tests on the residual, calibrated to a rate of false alarms."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from testbed.compiled import kernel
from testbed.errors import InputError
from testbed.model.arrays import Array, energy_factor, frozen
from testbed.model.noise import Noise
from testbed.model.scenario import as_scenario
from testbed.options import Model, between, choice, whole
from testbed.simulation.conditions import chosen_noise, draw_noise, is_quiet, stable_simulator
from testbed.simulation.simulator import Simulator

# CUSUM is calibrated on about this many false alarms, which fixes its rate to some 1.5%,
CALIBRATION_ALARMS = 10_000
# and on at most this many steps. The lowest rate then has 200 alarms, and is good to some 10%.
CALIBRATION_STEPS = 20_000_000
LOWEST_CUSUM_RATE = 1e-5
# The sum loses this multiple of the statistic's mean each step, so it drifts down when unattacked.
CUSUM_BIAS = 1.1
# A direction of the residual with less than this share of the noise is taken to have none.
NOISELESS = 1e-7


@kernel
def _accumulate(scores: Array, bias: float, threshold: float, sums: Array) -> None:
    for run in range(len(scores)):
        total = 0.0
        for k in range(scores.shape[1]):
            total = max(0.0, total + scores[run, k] - bias)
            sums[run, k] = total
            if total > threshold:
                total = 0.0


def _cusum(scores: Array, bias: float, threshold: float) -> Array:
    rows = np.ascontiguousarray(scores).reshape(-1, scores.shape[-1])
    sums = np.empty_like(rows)
    _accumulate(rows, bias, threshold, sums)
    return sums.reshape(scores.shape)


@dataclass(frozen=True, eq=False)
class Monitor:
    """A test that alarms when its statistic exceeds ``threshold``.

    The χ² statistic is ``q = |whitening @ y_r|²``. CUSUM's is ``S⁺ = max(0, S + q − bias)``, which
    starts again from zero after each alarm.
    """

    kind: Literal["chi2", "cusum"]
    false_alarm_rate: float
    threshold: float
    bias: float
    whitening: Array

    def statistic(self, residual: Array) -> Array:
        """The statistic at each step, from a residual shaped (…, time, residual)."""
        scores = ((np.asarray(residual) @ self.whitening.T) ** 2).sum(axis=-1)
        return scores if self.kind == "chi2" else _cusum(scores, self.bias, self.threshold)

    def alarm_time(self, statistic: Array) -> Array:
        """The first step with an alarm, or NaN."""
        alarms = statistic > self.threshold
        return np.where(alarms.any(axis=-1), alarms.argmax(axis=-1), math.nan)


def noise_factor(simulator: Simulator, noise: Noise) -> Array:
    """``F`` with ``F Fᵀ`` the stationary covariance of the unattacked residual."""
    A, _, C = simulator.free_motion(0)
    states, sensors = simulator.widths["x"], simulator.widths["y"]
    errors = np.eye(sensors) * noise.measurement
    pushed, _, direct = simulator.one_step(
        np.zeros(sensors, int), np.zeros((sensors, len(A))), errors
    )
    jolts = (np.eye(len(A), states) * noise.process).T
    return np.hstack([C @ energy_factor(A.T, np.vstack([jolts, pushed])).T, direct.T])


def calibrate(
    model: Model,
    kind: Literal["chi2", "cusum"],
    *,
    false_alarm_rate: float = 0.01,
    noise: Noise | bool = True,
    seed: int = 0,
) -> Monitor:
    """A monitor that alarms at this share of the steps of the unattacked nominal loop.

    The χ² threshold is exact. CUSUM's is found by simulation, so it holds for a residual that is
    not white too. ``noise`` is by default the scenario's own.

    Examples
    --------
    >>> import testbed
    >>> noise = testbed.Noise(measurement=0.1)
    >>> round(testbed.calibrate(testbed.load("paper"), "chi2", noise=noise).threshold, 2)
    11.34
    """
    choice("kind", kind, ("chi2", "cusum"))
    rate = between("false_alarm_rate", false_alarm_rate, 0, 1)
    scenario = as_scenario(model)
    levels = chosen_noise(scenario, noise)
    simulator = stable_simulator(scenario, scenario.point())
    factor = noise_factor(simulator, levels)
    if is_quiet(levels) or not factor.any():
        raise InputError(
            f"{scenario.name}: no noise reaches the residual, so it has no false alarms."
        )
    sizes = np.linalg.norm(factor, axis=1)
    sizes[sizes <= 1e-15 * sizes.max()] = np.inf
    left, values, _ = np.linalg.svd(factor / sizes[:, None], full_matrices=False)
    noisy = values > NOISELESS * values[0]
    whitening = frozen((left[:, noisy] / values[noisy]).T / sizes)
    chi2 = Monitor("chi2", rate, float(special.chdtri(len(whitening), rate)), 0.0, whitening)
    if kind == "chi2":
        return chi2
    bias = CUSUM_BIAS * len(whitening)
    highest = float(special.chdtrc(len(whitening), bias))
    if not LOWEST_CUSUM_RATE <= rate < highest:
        raise InputError(
            f"false_alarm_rate is {rate:g}. CUSUM can be calibrated from {LOWEST_CUSUM_RATE:g} to "
            f"{highest:.2g} on this loop."
        )
    steps = min(CALIBRATION_STEPS, int(CALIBRATION_ALARMS / rate))
    scores = _quiet_scores(simulator, chi2, levels, steps, whole("seed", seed, 0))
    low, high = 0.0, float(_cusum(scores, bias, math.inf).max())
    while high - low > 1e-4 * high + 1e-9:
        middle = (low + high) / 2
        too_many = (_cusum(scores, bias, middle) > middle).mean() > rate
        low, high = (middle, high) if too_many else (low, middle)
    return Monitor("cusum", rate, high, bias, whitening)


def _quiet_scores(
    simulator: Simulator, chi2: Monitor, noise: Noise, steps: int, seed: int
) -> Array:
    """The χ² statistic along one long unattacked run, made piece by piece."""
    rng, piece, state, scores = np.random.default_rng(seed), 10_000, None, []
    silence = np.zeros((piece, simulator.widths["a"]))
    for _ in range(math.ceil(steps / piece) + 1):
        drawn = draw_noise(simulator, noise, rng, 1, piece)
        runs = simulator.run(silence, tail=False, keep=True, noise=drawn, initial=state)
        state = runs.final
        scores.append(chi2.statistic(runs.signals["y_r"][0]))
    return np.concatenate(scores[1:])  # The first piece starts from rest.
