"""Tests on the residual, with thresholds that are set from its noise."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from testbed.errors import InputError
from testbed.linear.arrays import Array, energy_factor, frozen
from testbed.model import alarms
from testbed.model.noise import Noise
from testbed.model.scenario import as_scenario
from testbed.model.sizes import MAX_STEPS
from testbed.options import At, Model, between, choice, whole
from testbed.progress import Progress, silent
from testbed.simulation.conditions import chosen_noise, draw_noise, stable_simulator
from testbed.simulation.simulator import Simulator

# A window's energy is exact up to this many steps × residuals: an eigenproblem of about a second.
EXACT_WINDOW = 1500
# A longer window is described by the residual's spectrum, at this many frequencies, or as many as
# its slowest correlation needs.
FREQUENCIES = 256


@dataclass(frozen=True, eq=False)
class Monitor:
    """A test that alarms when its statistic exceeds ``threshold``.

    The χ² statistic is ``q = |whitening @ y_r|²``. CUSUM's is ``S⁺ = max(0, S + q − bias)``, which
    starts again from zero after each alarm. The energy statistic is the residual's energy over the
    last ``window`` steps; with ``each``, that of the loudest single residual.
    """

    kind: Literal["energy", "chi2", "cusum"]
    false_alarm_rate: float
    threshold: float
    bias: float
    whitening: Array
    window: int = 1
    each: bool = False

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


def calibrate(
    model: Model,
    kind: Literal["energy", "chi2", "cusum"],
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
        The steps over which the energy is summed. The threshold then serves as the scenario's
        ``detector.threshold`` for noisy runs of that length.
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
    if (kind == "energy") != (window is not None):
        raise InputError(
            "The energy alarm needs a window (window=..., or --window): the steps that it sums."
            if window is None
            else f"window applies to the energy alarm only, and the kind is {kind}."
        )
    scenario = as_scenario(model)
    alarms.check_sampled(scenario)
    levels = chosen_noise(scenario, noise)
    simulator = stable_simulator(scenario, scenario.point(at))
    factor = noise_factor(simulator, levels)
    if not factor.any():
        raise InputError(
            f"{scenario.name}: no noise reaches the residual, so it has no false alarms."
        )
    if window is not None:
        window, each = whole("window", window, 1, MAX_STEPS), scenario.alarm == "each"
        threshold = _energy_threshold(noise_response(simulator, levels), window, rate, each)
        return Monitor("energy", rate, threshold, 0.0, frozen(np.eye(len(factor))), window, each)
    whitening = frozen(alarms.whitening(factor))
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


def _energy_threshold(system: tuple[Array, ...], window: int, rate: float, each: bool) -> float:
    """The level that the stationary residual's energy over a window passes with this chance."""
    A, B, C, D = system
    root = energy_factor(A.T, B.T)
    seen = C @ root.T
    lags, carried = [seen @ seen.T + D @ D.T], A @ root.T @ seen.T + B @ D.T
    # Lags past the point where the correlation has died away are zero.
    faint = 1e-12 * np.abs(carried).max(initial=0.0)
    while len(lags) < window and (np.abs(carried) > faint).any():
        lags.append(C @ carried)
        carried = A @ carried
    covariances = np.array(lags)
    noisy = np.flatnonzero(np.diag(lags[0]))
    groups = [covariances[:, [j]][..., [j]] for j in noisy] if each else [covariances]
    laws = [_window_variances(group, window) for group in groups]

    def spare(level: float) -> float:
        # Residuals that are correlated alarm together, so treating them as independent is safe.
        chances = [alarms.chance_above(level, v, copies=copies) for v, copies in laws]
        return rate + math.expm1(np.log1p(-np.minimum(chances, 1 - 1e-16)).sum())

    return alarms.root(spare, max(v.sum() * copies for v, copies in laws))


def _window_variances(lags: Array, window: int) -> tuple[Array, float]:
    """The eigenvalues of a window's covariance, and how many times each one counts."""
    count, width = lags.shape[:2]
    if window * width <= EXACT_WINDOW:
        blocks = np.pad(lags, ((0, window - count), (0, 0), (0, 0)))
        lower = blocks[np.abs(np.subtract.outer(range(window), range(window)))]
        matrix = lower.transpose(0, 2, 1, 3).reshape(window * width, -1)
        return np.maximum(np.linalg.eigvalsh(matrix, "L"), 0), 1
    # The variance of each of the window's Fourier coefficients, which are all but independent.
    points = min(window, max(FREQUENCIES, 2 * count))
    half = np.fft.fft(lags * (1 - np.arange(count) / window)[:, None, None], points, axis=0)
    spectrum = half + half.conj().mT - lags[0]
    return np.maximum(np.linalg.eigvalsh(spectrum).ravel(), 0), window / points
