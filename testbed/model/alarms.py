"""The statistics of alarms on a Gaussian residual.

Theory and simulation each find the residual's noise in their own way, and both turn it into
thresholds and alarm rates here.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from testbed.compiled import kernel
from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario
from testbed.progress import Progress

ALARMS = ("energy", "chi2", "cusum")
# CUSUM is calibrated on about this many false alarms, which fixes its rate to some 1.5%,
CALIBRATION_ALARMS = 10_000
# and on at most this many steps. The lowest rate then has 200 alarms, and is good to some 10%.
CALIBRATION_STEPS = 20_000_000
LOWEST_CUSUM_RATE = 1e-5
# The sum loses this multiple of the statistic's mean each step, so it drifts down when unattacked.
CUSUM_BIAS = 1.1
# A direction of the residual with less than this share of the noise is taken to have none.
NOISELESS = 1e-7


def check_sampled(scenario: Scenario) -> None:
    """Refuse a continuous loop, which has no steps for noise and alarm rates to refer to."""
    if scenario.is_continuous:
        raise InputError(
            f"{scenario.name}: noise and false alarms are counted per step, and this loop is "
            "continuous. Give it a sample_time."
        )


def whitening(factor: Array) -> Array:
    """``W`` that gives a residual of covariance ``factor @ factor.T`` the covariance ``I``.

    It has a row for each direction that the noise reaches. The others are not watched.
    """
    sizes = np.linalg.norm(factor, axis=1)
    sizes[sizes <= 1e-15 * sizes.max()] = np.inf
    left, values, _ = np.linalg.svd(factor / sizes[:, None], full_matrices=False)
    noisy = values > NOISELESS * values[0]
    return (left[:, noisy] / values[noisy]).T / sizes


def chance_above(
    level: float, variances: Array, means: Array | float = 0.0, copies: float = 1
) -> float:
    """The chance that a sum of squared independent Gaussians exceeds ``level``.

    Each term counts ``copies`` times. The moment generating function is inverted along a ray from
    its saddle point, so that a very small chance keeps its digits.

    >>> round(chance_above(3.841459, np.ones(1)), 7)
    0.05
    """
    scale = variances.max()
    v, squares = variances / scale, np.broadcast_to(means, variances.shape) ** 2 / scale

    # The smaller of the two tails is the one that can be found accurately.
    side = 1 if level > copies * scale * (v + squares).sum() else -1

    def exponent(s: Array) -> Array:
        rest = 1 - 2 * s[:, None] * v
        terms = s[:, None] * squares / rest - np.log(rest) / 2
        return copies * terms.sum(axis=1) - s * level / scale - np.log(side * s)

    grid = np.linspace(-12, 12, 97)
    trials = special.expit(grid) / 2 if side > 0 else -np.exp(2 * grid + 12)
    saddle = trials[exponent(trials).argmin()]
    # The trapezoidal rule, after a substitution that makes both ends of the ray die away quickly.
    step = 0.1
    points = np.arange(-3.3, 17, step)
    ray = abs(saddle) * np.exp(points - np.exp(-points) - 3 + 1.2j)
    with np.errstate(under="ignore"):
        terms = np.exp(exponent(saddle + ray)) * ray * (1 + np.exp(-points))
    tail = float(terms.sum().imag * step / math.pi)
    return tail if side > 0 else 1 - tail


def root(rising: Callable[[float], float], start: float, tolerance: float = 1e-10) -> float:
    """The positive point at which a rising function passes zero, searched for from ``start``."""
    low = high = start
    while rising(high) < 0:
        low, high = high, 2 * high
    while rising(low) > 0:
        if low < 1e-12 * start:
            return 0.0
        low, high = low / 2, low
    return float(optimize.brentq(rising, low, high, xtol=1e-300, rtol=tolerance))


def chi2_shift(variances: Array, threshold: float, alarm_rate: float) -> float:
    """How far an attack may shift a whitened residual, and keep to this χ² alarm rate.

    ``variances`` are the eigenvalues of that residual's covariance: all 1 on the plant for which
    the alarm was calibrated. The result is 0 if the noise alone alarms more often.

    >>> round(chi2_shift(np.ones(3), 11.344867, 0.02), 5)
    0.70297
    """
    if chance_above(threshold, variances) >= alarm_rate:
        return 0.0

    def excess(shift: float) -> float:
        # A small shift is heard best along the most noise, and a large one along the least.
        ends = {int(variances.argmax()), int(variances.argmin())}
        means = (shift * (np.arange(len(variances)) == end) for end in ends)
        return max(chance_above(threshold, variances, mean) for mean in means) - alarm_rate

    return root(excess, 1.0, 1e-8)


@kernel(work=lambda scores, *_: scores.size)
def _accumulate(scores: Array, bias: float, threshold: float, sums: Array) -> None:
    for run in range(len(scores)):
        total = 0.0
        for k in range(scores.shape[1]):
            total = max(0.0, total + scores[run, k] - bias)
            sums[run, k] = total
            if total > threshold:
                total = 0.0


def cusum(scores: Array, bias: float, threshold: float) -> Array:
    """``S⁺ = max(0, S + score − bias)`` along the last axis, from zero again after each alarm."""
    rows = np.ascontiguousarray(scores).reshape(-1, scores.shape[-1])
    sums = np.empty_like(rows)
    _accumulate(rows, bias, threshold, sums)
    return sums.reshape(scores.shape)


def cusum_rate(scores: Array, bias: float, threshold: float) -> float:
    return float((cusum(scores, bias, threshold) > threshold).mean())


def cusum_steps(directions: int, rate: float) -> int:
    """The unattacked steps on which CUSUM is calibrated to this false-alarm rate."""
    highest = float(special.chdtrc(directions, CUSUM_BIAS * directions))
    if not LOWEST_CUSUM_RATE <= rate < highest:
        raise InputError(
            f"false_alarm_rate is {rate:g}. CUSUM can be calibrated from {LOWEST_CUSUM_RATE:g} to "
            f"{highest:.2g} on this loop."
        )
    return min(CALIBRATION_STEPS, int(CALIBRATION_ALARMS / rate))


def cusum_threshold(scores: Array, bias: float, rate: float, progress: Progress) -> float:
    """The threshold with this rate of alarms on these scores."""
    low, high, tried = 0.0, float(cusum(scores, bias, math.inf).max()), itertools.count(1)
    while high - low > 1e-4 * high + 1e-9:
        middle = (low + high) / 2
        low, high = (middle, high) if cusum_rate(scores, bias, middle) > rate else (low, middle)
        progress("CUSUM thresholds tried", next(tried), None)
    return high
