"""The VaR against plants that it has not seen."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy import stats

import testbed
from attacks.worst.attack import fitted
from testbed.analysis.running import statistics
from testbed.linear.arrays import Array
from verification.checks.coverage import BETA_LAW, PROMISE, promised_rank, repeat_certificate
from verification.checks.result import FALSE_ALARM, Check, unless_powerless
from verification.checks.study import LARGE_GAIN, Study

FRESH = "fresh plants exceed the VaR as β says"
SIMULATED = "simulated impacts exceed it as β says"
FRESH_PLANTS = 20_000
SIMULATED_PLANTS = 200
# A plant this near the VaR is tied with it, as no attack of a practical length can tell them apart.
TIE = 1e-7
# A count is a test only if it would catch a VaR that is exceeded this many times too often.
CAUGHT = 3


def is_constant(risk: testbed.Risk) -> bool:
    """Whether every sampled plant has the same impact."""
    return bool(np.isclose(risk.data["impact"], risk.value_at_risk, rtol=TIE, atol=0).all())


def _allowed(risk: testbed.Risk, total: int) -> tuple[int, int]:
    """How many of ``total`` fresh plants may exceed a right VaR. The count is beta-binomial."""
    rank = promised_rank(risk.samples, risk.beta)
    law = stats.betabinom(total, risk.samples - rank + 1, rank)
    chances = law.pmf(np.arange(total + 1)).cumsum()
    least, most = np.searchsorted(chances, (FALSE_ALARM / 2, 1 - FALSE_ALARM / 2))
    return int(least), int(most)


def _too_few(risk: testbed.Risk, total: int, unknown: int = 0) -> str | None:
    """Why a count over ``total`` plants cannot test the VaR, if it cannot."""
    share = _allowed(risk, total)[1] / max(1, total - unknown)
    if share <= min(CAUGHT * risk.beta, (1 + risk.beta) / 2):
        return None
    return (
        f"With {risk.samples:,} samples and {total - unknown:,} fresh plants, even a VaR that "
        f"{min(share, 1):.2%} of plants exceed would pass, where β is {risk.beta:g}."
    )


def _exceedance(
    name: str, risk: testbed.Risk, total: int, how: str, above: int, tied: int, unknown: int = 0
) -> Check:
    """Tied plants, and those that no attack could place, may count either way."""
    least, most = _allowed(risk, total)
    detail = f"{above:,} of {total:,} fresh plants {how}"
    if doubtful := tied + unknown:
        detail += (
            f", and {doubtful:,} more tie with it or cannot be told from it. If the VaR is right, "
            f"at most {most:,} should exceed it, and at least {least:,} should reach it."
        )
    else:
        detail += f". If the VaR is right, {least:,} to {most:,} of them should."
    passed = above <= most and above + doubtful >= least
    reason = _too_few(risk, total, unknown)
    if doubtful == total:
        reason = "No plant could be told from the VaR."
    return unless_powerless(Check(name, passed, risk.beta, above / total, detail), reason)


def check_value_at_risk(
    study: Study, risk: testbed.Risk | None, accuracy: float
) -> Iterator[Check]:
    if risk is None:
        yield Check("VaR certificate", None, detail="No parameter is uncertain.")
        return
    var = risk.value_at_risk
    count = study.affordable(2.0, 100, FRESH_PLANTS)
    if is_constant(risk):  # Fresh plants will most likely be the same, so a few are enough.
        count = min(count, risk.samples)
    points = study.scenario.draw(count, study.rng("fresh plants"))
    impacts = study.impacts(points, "fresh plants")
    if np.isclose(impacts, var, rtol=TIE, atol=0).all():
        same = "an infinite" if var == math.inf else "the same"
        detail = f"All {count:,} fresh plants have {same} impact, so any recipe gives this VaR."
        for name in (PROMISE, BETA_LAW, FRESH, SIMULATED):
            yield Check(name, None, detail=detail, powerless=True)
        return
    rng, estimator = study.rng("certificates"), statistics.value_at_risk
    coverage = repeat_certificate(
        impacts, risk.samples, risk.beta, accuracy, risk.confidence, rng, estimator
    )
    study.keep("certificate", coverage=coverage.shares)
    study.evidence[-1].attrs["tested_accuracy"] = accuracy
    yield from coverage.checks

    tied = np.isclose(impacts, var, rtol=TIE, atol=0)
    above = int(((impacts > var) & ~tied).sum())
    yield _exceedance(FRESH, risk, count, "exceed it", above, int(tied.sum()))

    each = 0.01 + 1e-9 * _steps(study)
    count = min(count, study.affordable(3.0, 30, SIMULATED_PLANTS, each=each))
    if reason := _too_few(risk, count):
        yield Check(SIMULATED, None, detail=reason, powerless=True)
        return
    verdicts = []
    for index in range(count):
        study.progress("attacks on fresh plants", index, count)
        verdicts.append(_against(study, points[index], impacts[index], var))
    counts = (verdicts.count(word) for word in ("above", "tied", "unknown"))
    yield _exceedance(SIMULATED, risk, count, "are harmed beyond it by a stealthy attack", *counts)


def _steps(study: Study) -> float:
    """Steps × states² of a typical attack on a fresh plant."""
    return min(10 * study.simulator.settling, 1e5) * (study.scenario.states + 10) ** 2


def _against(
    study: Study, point: Array, predicted: float, var: float
) -> Literal["above", "tied", "below", "unknown"]:
    """Where a simulated stealthy attack, made as sharp as it takes, puts a plant beside the VaR."""
    tied = math.isclose(predicted, var, rel_tol=TIE)
    above = var < predicted < math.inf and not tied
    fraction = max(0.99, (1 + var / predicted) / 2) if above else 0.99
    impact = 2 * var if 0 < var < math.inf else LARGE_GAIN * study.scenario.threshold
    try:
        attack = fitted(study.fitter(point, fraction=fraction, impact=impact, share=0.01))
    except testbed.UnstableLoopError:
        return "tied" if tied else "above"
    except testbed.NumericalError:
        return "unknown"
    if attack.stealthy and study.exceeds(attack.performance_energy, var):
        return "above"
    if attack.shortfall:
        return "unknown"
    return "tied" if tied and attack.reached else "below"
