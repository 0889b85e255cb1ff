"""The paper's security measure allocation problem."""

import time
from typing import Any, Literal

from testbed.analysis.defence.advice import advise
from testbed.analysis.defence.budgets import checked_seconds, plants
from testbed.analysis.defence.protection import Problem, ProtectionBounds
from testbed.analysis.defence.result import Allocation
from testbed.analysis.defence.search import BranchAndBound, Exhaustive, Search
from testbed.analysis.defence.selection import Metric
from testbed.analysis.risk import check_some_stable
from testbed.analysis.running.sampling import Sampling
from testbed.model.scenario import as_scenario
from testbed.options import Model
from testbed.signatures import options_of
from testbed.threads import one_thread


@options_of(Sampling)
def allocate(
    model: Model,
    *,
    budget: float = 1,
    metric: Metric = "var",
    method: Literal["auto", "exhaustive"] = "auto",
    time_limit: float | None = None,
    **options: Any,
) -> Allocation:
    """The open channels to protect, within a budget, so that the least risk is left.

    Every set is judged on the draws that :func:`risk` makes from the same seed.

    Parameters
    ----------
    budget
        In the scenario's ``costs``, which are 1 a channel by default.
    method
        ``"auto"`` prunes, and ``"exhaustive"`` is the paper's Algorithm 1. Both are exact.
    time_limit
        Seconds, after which the best set so far is returned. A set under way is finished first.

    The other options are those of :func:`risk`.

    Examples
    --------
    >>> import testbed
    >>> testbed.allocate(testbed.load("paper"), budget=1).protected
    ('A2',)
    """
    scenario, sampling = as_scenario(model), Sampling(**options)
    settings = sampling.settings()
    seconds = checked_seconds(budget, metric, method, time_limit)
    with sampling.running(scenario) as runner, one_thread:
        metrics: list[Metric] = [metric, "var" if metric == "nominal" else "nominal"]
        problem, other = (
            Problem(scenario, plants(scenario, m, settings), m, settings.beta, runner)
            for m in metrics
        )
        deadline = time.monotonic() + seconds
        check_some_stable(scenario, problem.evaluate(frozenset()))
        search: Search = Exhaustive(problem, deadline)
        if method == "auto":
            search = BranchAndBound(problem, ProtectionBounds(problem), deadline)
        return advise(search, problem, other, settings, float(budget))
