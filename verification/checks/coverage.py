"""A VaR certificate, repeated many times on a population whose distribution is known exactly."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from testbed.analysis.running import statistics
from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.sizes import MAX_SAMPLES
from testbed.options import between, whole
from verification.checks.result import FALSE_ALARM, Check, unless_powerless

# With this many, an order statistic that is off by one in 600 shifts the mean by 13 deviations.
REPEATS = 10_000
MOST_DRAWS = 30_000_000
PROMISE, BETA_LAW = "certificates fail no more than promised", "coverage follows the Beta law"

Estimator = Callable[[Array, float], Array]


def promised_rank(samples: int, beta: float) -> int:
    """The order statistic that the theory speaks of, worked out apart from the code under test."""
    return samples - math.floor(samples * Fraction(str(float(beta))))


@dataclass(frozen=True, eq=False)
class Coverage:
    """The two checks, and each repeat's share of the population at or under its VaR."""

    checks: tuple[Check, Check]
    shares: Array


def repeat_certificate(
    impacts: Array,
    samples: int,
    beta: float,
    accuracy: float,
    confidence: float,
    rng: np.random.Generator,
    estimator: Estimator,
) -> Coverage:
    population = np.sort(impacts)
    repeats = max(100, min(REPEATS, MOST_DRAWS // samples))
    batches = np.array_split(range(repeats), min(repeats, 1 + repeats * samples // 10**6))
    found = np.concatenate(
        [estimator(rng.choice(population, (len(batch), samples)), beta) for batch in batches]
    )
    if found.shape != (repeats,) or np.isnan(found).any():
        raise InputError("the estimator must return one number for each row of impacts.")
    below = np.searchsorted(population, found, "left") / len(population)
    within = np.searchsorted(population, found, "right") / len(population)

    # With ties a VaR covers a whole range of levels, and keeps its promise if any of them does.
    slack = accuracy + 1e-12
    failures = int(((within < 1 - beta - slack) | (below > 1 - beta + slack)).sum())
    low, high = statistics.clopper_pearson(failures, repeats, 2 * FALSE_ALARM)
    promise = Check(
        PROMISE,
        low <= 1 - confidence,
        round(1 - confidence, 15),
        failures / repeats,
        f"{failures} of {repeats:,} estimates from {samples} samples miss the accuracy "
        f"{accuracy:.3g}: a rate of {low:.2g} to {high:.2g} (Clopper–Pearson, "
        f"{1 - 2 * FALSE_ALARM:.2%}). The promise is at most {1 - confidence:.3g}.",
    )

    # The least and the greatest impact are the worst that any recipe could answer.
    lowest, highest = (population <= population[0]).mean(), (population < population[-1]).mean()
    if lowest >= 1 - beta - slack and highest <= 1 - beta + slack:
        promise = unless_powerless(promise, "Any of these impacts would keep the promise.")

    # A random point of that range, under the Beta law's own distribution function, is uniform.
    rank = promised_rank(samples, beta)
    law = (rank, samples - rank + 1)
    uniform = rng.uniform(special.betainc(*law, below), special.betainc(*law, within))
    shares = special.betaincinv(*law, uniform)
    shares = np.clip(shares, below, within)
    chance = float(stats.kstest(uniform, "uniform").pvalue)
    detail = (
        f"This is the mean share of plants that an estimate covers. A Kolmogorov–Smirnov test of "
        f"those shares against Beta{law} gives p = {chance:.2g}, which must exceed {FALSE_ALARM:g}."
    )
    follows = Check(BETA_LAW, chance > FALSE_ALARM, rank / (samples + 1), shares.mean(), detail)
    if (found == found[0]).all():
        follows = unless_powerless(follows, "Every estimate is the same, so none has a spread.")
    return Coverage((promise, follows), shares)


def check_coverage(
    impacts: ArrayLike,
    *,
    samples: int,
    beta: float = 0.1,
    accuracy: float = 0.05,
    confidence: float = 0.9,
    estimator: Estimator | None = None,
    seed: int = 0,
) -> tuple[Check, Check]:
    """Test a recipe for the VaR: its promise, and its coverage against the Beta law.

    Certificates are drawn from ``impacts``, which may hold ties and infinities.
    ``estimator(impacts, beta)`` gives the VaR of each row, and is by default the product's own.
    A check that no recipe could fail, as when all impacts are equal, is skipped.

    Examples
    --------
    >>> [check.passed for check in check_coverage(range(1000), samples=600)]
    [True, True]
    >>> [check.passed for check in check_coverage(range(1000), samples=30)]
    [False, True]
    """
    population = np.asarray(impacts, float)
    if population.ndim != 1 or not population.size or np.isnan(population).any():
        raise InputError("impacts must be a list of numbers, with no NaN.")
    for name, value in (("beta", beta), ("accuracy", accuracy), ("confidence", confidence)):
        between(name, value, 0, 1)
    samples = whole("samples", samples, 1, MAX_SAMPLES)
    rng = np.random.default_rng(whole("seed", seed, 0))
    estimator = estimator or statistics.value_at_risk
    return repeat_certificate(
        population, samples, beta, accuracy, confidence, rng, estimator
    ).checks
