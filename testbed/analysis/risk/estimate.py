"""The paper's Value-at-Risk, by Monte Carlo."""

import math
from typing import Any

import numpy as np

from testbed.analysis.risk.result import Risk, summarise
from testbed.analysis.risk.worst import worst_plant
from testbed.analysis.running import statistics
from testbed.analysis.running.runner import evaluate
from testbed.analysis.running.sampling import Sampling
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.scenario import Scenario, as_scenario
from testbed.model.stability import instability
from testbed.options import Model
from testbed.signatures import options_of


def check_some_stable(scenario: Scenario, records: Array) -> None:
    """A loop that is unstable at its nominal point and at every sample is a mistake, not a risk."""
    if (records["outcome"] == Outcome.UNSTABLE).all():
        point = scenario.point()
        if evaluate(scenario, point[None], "rest", None)["outcome"][0] == Outcome.UNSTABLE:
            raise instability(scenario, point)


@options_of(Sampling)
def risk(model: Model, **options: Any) -> Risk:
    """The impact that a share ``beta`` of the uncertain plants exceeds, and the worst plant.

    Parameters
    ----------
    accuracy, confidence, bound
        They set the number of samples, as in :func:`samples_needed`. The accuracy defaults to 0.05,
        or to ``beta / 2`` if that is less. Where the paper's bound would pass the limit on samples,
        the exact one is used.
    samples
        Use this many, and report the accuracy that they certify.
    terminal, energy
        As in :func:`gain`.
    workers, scheduler, executor
        Local processes, a Dask scheduler's address, or any executor. None changes the result.
    checkpoint
        A file that keeps finished chunks, so that the same call resumes after an interruption.

    Examples
    --------
    >>> import testbed
    >>> result = testbed.risk(testbed.load("paper"), seed=0)
    >>> result.samples, round(result.value_at_risk, 1)
    (600, 209.0)
    """
    scenario, sampling = as_scenario(model), Sampling(**options)
    settings = sampling.settings()
    beta, seed = settings.beta, settings.seed
    values = scenario.draw(settings.samples, np.random.default_rng(seed))
    with sampling.running(scenario) as runner:
        records = runner.run(scenario, values, "sampling")
    check_some_stable(scenario, records)
    worst = worst_plant(scenario, values, records, runner)
    result = summarise(scenario, settings, values, records, worst)
    if result.failed and result.value_at_risk == math.inf:
        failed = records["outcome"] == Outcome.FAILED
        if statistics.value_at_risk(np.where(failed, 0.0, records["impact"]), beta) < math.inf:
            first = scenario.named(values[failed][0])
            raise NumericalError(
                f"{scenario.name}: the numerics failed on {result.failed} of {result.samples} "
                f"samples, too many to tell whether the VaR is finite. The first is at {first}."
            )
    return result
