"""The paper's security measure allocation problem."""

import itertools
import math
import time
from typing import Any, Literal

import numpy as np
import xarray as xr

from testbed.analysis.defence.budgets import (
    caveats,
    checked_seconds,
    curve_table,
    explore,
    plants,
    second_look,
)
from testbed.analysis.defence.protection import Protecting, ProtectionBounds
from testbed.analysis.defence.result import Allocation
from testbed.analysis.defence.search import BranchAndBound, Exhaustive, Search
from testbed.analysis.defence.selection import METRIC_NAMES, TIE, Items, Metric
from testbed.analysis.risk import check_some_stable
from testbed.analysis.running.sampling import Sampling, Settings
from testbed.model.scenario import as_scenario
from testbed.options import Model
from testbed.result import figure
from testbed.signatures import options_of
from testbed.threads import one_thread

# Up to this many affordable sets, all are tabulated, and a nominal choice is compared with VaR's.
FEW_SETS = 16
RESAMPLES = 400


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
            Protecting(scenario, plants(scenario, m, settings), m, settings.beta, runner)
            for m in metrics
        )
        deadline = time.monotonic() + seconds
        check_some_stable(scenario, problem.evaluate(frozenset()))
        search: Search = Exhaustive(problem, deadline)
        if method == "auto":
            search = BranchAndBound(problem, ProtectionBounds(problem), deadline)
        return _allocation(search, problem, other, settings, float(budget))


def _allocation(
    search: Search, problem: Protecting, other: Protecting, settings: Settings, budget: float
) -> Allocation:
    """``other`` is the nominal problem if ``problem`` is the sampled one, and the reverse."""
    findings = explore(search, budget, rival=problem.is_sampled)
    found, protected, risk, notes = findings.found, findings.chosen, findings.risk, findings.notes

    shown = list(itertools.islice(problem.affordable(budget), FEW_SETS + 1))
    is_small = len(shown) <= FEW_SETS and time.monotonic() < search.deadline
    if not is_small:
        shown = [*findings.curve.values(), *([] if found.runner_up is None else [found.runner_up])]
    is_compared = problem.is_sampled or is_small
    if problem.scenario.parameters and is_compared:
        second = BranchAndBound(other, ProtectionBounds(other), search.deadline).best(budget)
        if second.optimal and max(risk, other.risk(second.chosen)) < math.inf:
            shown.append(second.chosen)
            notes += _disagreement(problem, other, protected, second.chosen)
    elif problem.scenario.parameters:
        notes.append("The uncertainty was left out. The metric var may choose other channels.")

    fresh = None
    if risk < math.inf:
        if problem.is_sampled and found.runner_up is not None:
            notes += _close_call(problem, protected, found.runner_up, settings)
        fresh, remarks = second_look(problem, problem.leaving(protected), settings)
        notes += [f"With {problem.label(protected)} protected: " * bool(fresh) + n for n in remarks]
    data = curve_table(problem, findings, settings)
    data = data.merge(_candidates(problem, other if is_compared else None, set(shown)))
    return Allocation(
        protected=problem.names(protected),
        cost=problem.cost(protected),
        risk=risk,
        metric=problem.metric,
        optimal=found.optimal,
        lower_bound=found.lower_bound,
        fresh=fresh,
        least_budget=findings.least_budget,
        data=data,
        evaluated=len(problem.risks),
        notes=(*notes, *caveats(problem, settings)),
    )


def _disagreement(problem: Protecting, other: Protecting, ours: Items, theirs: Items) -> list[str]:
    if problem.ranked([ours, theirs])[0] == other.ranked([ours, theirs])[0]:
        return []
    own, rival = (METRIC_NAMES[p.metric] for p in (problem, other))
    return [
        f"The metrics choose differently: {own} protects {problem.label(ours)}, and {rival} "
        f"protects {problem.label(theirs)}, whose {own} is "
        f"{figure(problem.risk(theirs), 6)}."
    ]


def _close_call(problem: Protecting, best: Items, second: Items, settings: Settings) -> list[str]:
    """Resample the draws, both sets together, and see how often the order fails to hold."""
    if problem.risk(second) == math.inf:
        return []
    pair = np.array([problem.evaluate(s)["impact"] for s in (best, second)])
    rng, count = np.random.default_rng([settings.seed, 2]), pair.shape[1]
    resampled = (
        problem.measure(pair[:, rng.integers(count, size=count)]) for _ in range(RESAMPLES)
    )
    upsets = sum(bool(theirs <= ours * (1 + TIE)) for ours, theirs in resampled) / RESAMPLES
    if upsets <= (1 - settings.confidence) / 2:
        return []
    return [
        f"The best two sets are within sampling error: protecting {problem.label(second)} "
        f"gives {figure(problem.risk(second), 6)}, and does as well in {upsets:.0%} of resamples."
    ]


def _candidates(problem: Protecting, other: Protecting | None, shown: set[Items]) -> xr.Dataset:
    sets = sorted(shown, key=lambda s: (problem.cost(s), problem.precedence(s)))
    own = [problem.risk(s) for s in sets]
    beside = [math.nan if other is None else other.risk(s) for s in sets]
    sampled, nominal = (beside, own) if problem.metric == "nominal" else (own, beside)
    return xr.Dataset(
        {
            "cost": ("candidate", [problem.cost(s) for s in sets]),
            "risk": ("candidate", sampled),
            "nominal_impact": ("candidate", nominal),
        },
        coords={"candidate": [problem.label(s) for s in sets]},
    )
