"""Order statistics, and what a number of samples certifies about them."""

import math
from fractions import Fraction
from typing import Literal

import numpy as np
from scipy import special

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.sizes import MAX_SAMPLES
from testbed.options import between, choice

Bound = Literal["hoeffding", "exact"]

# The CVaR's interval reweights the samples this many times, in at most this many groups.
REWEIGHTINGS, GROUPS = 1000, 100


def _level(beta: float) -> Fraction:
    """``1 − β`` for the decimal that was meant: in floating point, 600 × (1 − 0.18) exceeds 492."""
    return 1 - Fraction(repr(float(beta)))


def var_rank(samples: int, beta: float) -> int:
    """``⌈N (1 − β)⌉``, exactly.

    >>> var_rank(600, 0.18)
    492
    """
    return math.ceil(samples * _level(beta))


def value_at_risk(impacts: Array, beta: float) -> Array:
    """The order statistic ``⌈N (1 − β)⌉`` along the last axis."""
    index = var_rank(impacts.shape[-1], beta) - 1
    return np.partition(impacts, index, axis=-1)[..., index]


def conditional_value_at_risk(impacts: Array, beta: float) -> Array:
    """The mean of the worst share ``β``, along the last axis (Rockafellar and Uryasev)."""
    var = value_at_risk(impacts, beta)
    excess = np.maximum(impacts - np.where(np.isinf(var), 0.0, var)[..., None], 0.0)
    return var + excess.mean(axis=-1) / beta


def cvar_interval(
    lows: Array, highs: Array, worst: float, beta: float, risk: float
) -> tuple[float, float]:
    """An interval for the true CVaR, from the sorted impacts and the worst possible one.

    The shares of all plants that lie between N sorted samples are N + 1 Dirichlet weights, whatever
    the distribution. The lower end puts each share at the sample under it. The upper end puts it at
    the sample above it, and the last at ``worst``, which allows for a tail that was never drawn.
    """
    count, rng = len(highs) + 1, np.random.default_rng(0)
    reach = min(count, int(beta * count + 6 * math.sqrt(beta * count)) + 20)
    starts = np.unique(np.geomspace(1, reach, GROUPS).round().astype(int)) - 1
    sizes = np.diff(starts, append=count)
    above = rng.gamma(sizes, size=(REWEIGHTINGS, len(sizes))).cumsum(axis=1)
    weights = np.diff(np.minimum(above / above[:, -1:], beta), prepend=0.0) / beta

    def end(descending: Array, level: float) -> float:
        if descending[0] == math.inf:
            return math.inf
        return float(np.quantile(weights @ (np.add.reduceat(descending, starts) / sizes), level))

    return end(np.append(lows[::-1], 0), risk / 2), end(np.append(worst, highs[::-1]), 1 - risk / 2)


def failure_chance(samples: int | Array, rank: int | Array, beta: float, accuracy: float) -> Array:
    """The chance that an order statistic's coverage, a Beta variable, is off ``1 − β`` by more."""
    a, b = rank, samples - rank + 1
    low, high = max(1 - beta - accuracy, 0.0), min(1 - beta + accuracy, 1.0)
    return special.betainc(a, b, low) + special.betaincc(a, b, high)


def samples_needed(
    *, accuracy: float, confidence: float, beta: float = 0.1, bound: Bound = "hoeffding"
) -> int:
    """The samples with which the VaR's level is within ``accuracy`` of ``1 − β``.

    ``"hoeffding"`` is the paper's ``ln(2 / (1 − confidence)) / (2 accuracy²)``. ``"exact"`` is the
    least count from which on the Beta law keeps the same promise.

    Examples
    --------
    >>> samples_needed(accuracy=0.05, confidence=0.9)
    600
    >>> samples_needed(accuracy=0.05, confidence=0.9, bound="exact")
    102
    """
    for name, value in (("accuracy", accuracy), ("confidence", confidence), ("beta", beta)):
        between(name, value, 0, 1)
    choice("bound", bound, ("hoeffding", "exact"))
    enough = math.log(2 / (1 - confidence)) / 2 / accuracy / accuracy
    usual = (
        beta * (1 - beta) * float(special.ndtri((1 + confidence) / 2)) ** 2 / accuracy / accuracy
    )
    if (enough if bound == "hoeffding" else usual) > MAX_SAMPLES:
        remedy = "Ask for less" + (", or use the exact bound" if usual <= MAX_SAMPLES else "")
        raise InputError(
            f"accuracy {accuracy:g} needs more than the limit of {MAX_SAMPLES:,} samples. {remedy}."
        )
    if bound == "hoeffding":
        return math.ceil(enough)
    # The chance of failure saws as the rank steps, within some 1 / accuracy of the normal estimate.
    spread = 0.02 * usual + 20 / accuracy
    counts = np.arange(max(1, int(usual - spread)), math.ceil(min(enough, usual + spread)) + 1)
    level = _level(beta)
    ranks = (-(-counts.astype(object) * level.numerator // level.denominator)).astype(int)
    failing = counts[failure_chance(counts, ranks, beta, accuracy) > 1 - confidence]
    return int(failing.max(initial=counts[0] - 1)) + 1


def certified_accuracy(samples: int, confidence: float, beta: float, bound: Bound) -> float:
    """The accuracy that a given number of samples certifies."""
    high = min(1.0, math.sqrt(math.log(2 / (1 - confidence)) / (2 * samples)))
    if bound == "exact":
        low, rank = 0.0, var_rank(samples, beta)
        for _ in range(40):
            middle = (low + high) / 2
            keeps = failure_chance(samples, rank, beta, middle) <= 1 - confidence
            low, high = (low, middle) if keeps else (middle, high)
    return high


def bounding_rank(samples: int, level: float, risk: float) -> int:
    """The least rank whose order statistic is under the quantile with a chance of at most ``risk``.

    It is ``samples + 1`` if there is none.
    """
    low, high = 0, samples + 1
    while high - low > 1:
        rank = (low + high) // 2
        safe = special.betainc(rank, samples - rank + 1, level) <= risk
        low, high = (low, rank) if safe else (rank, high)
    return high


def upper_limit(ordered: Array, beta: float, risk: float) -> float:
    """A distribution-free upper confidence limit for the true VaR, from sorted impacts."""
    rank = bounding_rank(len(ordered), 1 - beta, risk)
    return float(ordered[rank - 1]) if rank <= len(ordered) else math.inf


def lower_limit(ordered: Array, beta: float, risk: float) -> float:
    rank = bounding_rank(len(ordered), beta, risk)
    return float(ordered[-rank]) if rank <= len(ordered) else 0.0


def clopper_pearson(count: int, trials: int, risk: float) -> tuple[float, float]:
    """The exact interval for a probability, which misses it with a chance of at most ``risk``."""
    low = special.betaincinv(count, trials - count + 1, risk / 2) if count else 0.0
    high = special.betainccinv(count + 1, trials - count, risk / 2) if count < trials else 1.0
    return float(low), float(high)
