"""The VaR against plants that it has not seen."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy import stats

import testbed
from attacks.worst import fitted
from testbed.analysis.risk import Runner, statistics
from testbed.model.arrays import Array
from verification.checks.coverage import promised_rank, repeat_certificate
from verification.checks.result import FALSE_ALARM, Check
from verification.checks.study import LARGE_GAIN, Study

FRESH_PLANTS = 20_000
SIMULATED_PLANTS = 400
# A plant this near the VaR is tied with it, as no attack of a practical length can tell them apart.
TIE = 1e-7


def _exceedance(
    name: str, risk: testbed.Risk, total: int, sure: int, doubtful: int, how: str
) -> Check:
    """The count above an order statistic is beta-binomial. Doubtful plants may count either way."""
    rank = promised_rank(risk.samples, risk.beta)
    law = stats.betabinom(total, risk.samples - rank + 1, rank)
    chances = law.pmf(np.arange(total + 1)).cumsum()
    least, most = (int(np.searchsorted(chances, p)) for p in (FALSE_ALARM / 2, 1 - FALSE_ALARM / 2))
    detail = f"{sure} of {total:,} fresh plants {how}"
    if doubtful:
        detail += (
            f", and {doubtful} more tie with it or cannot be told from it. By chance, at most "
        )
        detail += f"{most} exceed it, and at least {least} reach it."
    else:
        detail += f". Chance allows {least} to {most}."
    return Check(name, sure <= most and sure + doubtful >= least, risk.beta, sure / total, detail)


def check_value_at_risk(
    study: Study, risk: testbed.Risk | None, accuracy: float
) -> Iterator[Check]:
    if risk is None:
        yield Check("VaR certificate", None, detail="No parameter is uncertain.")
        return
    count = study.affordable(2.0, 100, FRESH_PLANTS)
    points = study.scenario.draw(count, study.rng("fresh plants"))
    runner = Runner(progress=study.progress)
    impacts = runner.run(study.scenario, points, "fresh plants")["impact"]
    rng, estimator = study.rng("certificates"), statistics.value_at_risk
    coverage = repeat_certificate(
        impacts, risk.samples, risk.beta, accuracy, risk.confidence, rng, estimator
    )
    study.keep("certificate", coverage=coverage.shares)
    study.evidence[-1].attrs["tested_accuracy"] = accuracy
    yield from coverage.checks

    var = risk.value_at_risk
    above, tied = int((impacts > var).sum()), int((impacts == var).sum())
    yield _exceedance(
        "fresh plants exceed the VaR as β says", risk, count, above, tied, "exceed it"
    )

    count = min(
        count, study.affordable(3.0, 30, SIMULATED_PLANTS, extra=0.005 + 1e-9 * _steps(study))
    )
    verdicts = []
    for index in range(count):
        study.progress("attacks on fresh plants", index, count)
        verdicts.append(_against(study, points[index], impacts[index], var))
    name = "simulated impacts exceed it as β says"
    if verdicts.count("unknown") == count:
        yield Check(
            name, None, detail="The attacks on these plants would pass the horizon's limit."
        )
    else:
        doubtful = verdicts.count("tied") + verdicts.count("unknown")
        how = "are harmed beyond it by a stealthy attack"
        yield _exceedance(name, risk, count, verdicts.count("above"), doubtful, how)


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
        attack = fitted(study.fitter(point, fraction=fraction, impact=impact, share=0.01), point)
    except testbed.UnstableLoopError:
        return "tied" if tied else "above"
    except testbed.NumericalError:
        return "unknown"
    if attack.stealthy and study.exceeds(attack.performance_energy, var):
        return "above"
    if attack.horizon_needed:
        return "unknown"
    return "tied" if tied and attack.reached else "below"
