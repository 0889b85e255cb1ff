"""From a search to advice: the best set, the curve against the budget, and the caveats."""

import itertools
import math
import time

import numpy as np
import xarray as xr

from testbed.analysis.defence.problem import Channels, Problem
from testbed.analysis.defence.result import METRIC_NAMES, Allocation
from testbed.analysis.defence.search import BranchAndBound, Choice, Exhaustive
from testbed.analysis.gain import Outcome, gain
from testbed.analysis.risk import Settings, summarise, worst_plant
from testbed.files.results import provenance
from testbed.summary import figure

# Up to this many affordable sets, all are tabulated, and a nominal choice is compared with VaR's.
FEW_SETS = 16
# The most points on the curve of risk against budget.
CURVE_POINTS = 11
RESAMPLES = 400

Search = BranchAndBound | Exhaustive


def advise(search: Search, other: Problem, settings: Settings, budget: float) -> Allocation:
    problem, scenario = search.problem, search.problem.scenario
    is_sampled = problem.metric != "nominal" and bool(scenario.parameters)
    found = search.best(budget, rival=is_sampled)
    risk = problem.risk(found.protected)
    protected = _worth_naming(problem, found)
    notes, least_budget, fresh = [], None, None
    if not found.optimal:
        notes.append("The time limit ended the search, so a better set may exist.")
    elif risk == math.inf:
        least_budget, note = _least_budget(search, budget)
        notes.append(f"No set within the budget bounds the risk. {note}")

    curve = {budget: found}
    for smaller in _smaller_budgets(problem, budget):
        if time.monotonic() < search.deadline and (point := search.best(smaller)).optimal:
            curve[smaller] = point
    shown = list(itertools.islice(problem.affordable(budget), FEW_SETS + 1))
    is_small = len(shown) <= FEW_SETS and time.monotonic() < search.deadline
    if not is_small:
        shown = [_worth_naming(problem, point) for point in curve.values()]
        shown += [] if found.runner_up is None else [found.runner_up]
    if scenario.parameters and (is_sampled or is_small):
        second = BranchAndBound(other, search.deadline).best(budget)
        if second.optimal and max(risk, other.risk(second.protected)) < math.inf:
            shown.append(second.protected)
            notes += _disagreement(problem, other, protected, second.protected)
    elif scenario.parameters:
        notes.append("The uncertainty was left out. The metric var may choose other channels.")

    left = problem.leaving(protected)
    if is_sampled and risk < math.inf:
        if found.runner_up is not None:
            notes += _close_call(problem, protected, found.runner_up, settings)
        values = scenario.draw(settings.samples, np.random.default_rng([settings.seed, 1]))
        records = problem.runner.run(left, values, "fresh draws")
        worst = worst_plant(left, values, records, problem.runner)
        fresh = summarise(left, settings, values, records, worst)
        notes += [f"With {problem.label(protected)} protected: {n}" for n in fresh.notes]
    elif risk < math.inf:
        notes += gain(left, terminal=settings.terminal, energy=settings.energy).notes
    doubtful = sum(int((r["outcome"] >= Outcome.UNDECIDED).sum()) for r in problem.records.values())
    if doubtful:
        notes.append(
            f"In the search, {doubtful} impact(s) were undecided or failed, and count as infinite."
        )
    return Allocation(
        protected=problem.names(protected),
        cost=problem.cost(protected),
        risk=risk,
        metric=problem.metric,
        optimal=found.optimal,
        lower_bound=found.lower_bound,
        fresh=fresh,
        least_budget=least_budget,
        data=_tables(problem, other, settings, curve, set(shown), is_sampled or is_small),
        evaluated=len(problem.records),
        notes=tuple(notes),
    )


def _worth_naming(problem: Problem, found: Choice) -> Channels:
    """A set that leaves the risk infinite is no better than none."""
    return found.protected if problem.risk(found.protected) < math.inf else frozenset()


def _smaller_budgets(problem: Problem, budget: float) -> list[float]:
    top, step = min(budget, problem.cost(problem.everything)), min(problem.costs, default=1.0)
    step *= max(1, math.ceil(top / step / (CURVE_POINTS - 1)))
    points = [round(step * k, 12) for k in range(CURVE_POINTS)]
    return [point for point in points if point <= top and point < budget][::-1]


def _least_budget(search: Search, too_small: float) -> tuple[float | None, str]:
    problem = search.problem
    enough = problem.everything
    if problem.risk(enough) == math.inf:
        return None, "No budget does: too many of the sampled plants are unstable unattacked."
    # Each round asks for any bounding set that is cheaper than the last.
    while (cheaper := problem.cost(enough) * (1 - 1e-9)) > too_small:
        found = search.best(cheaper, any_finite=True)
        if problem.risk(found.protected) == math.inf:
            if not found.optimal:
                return None, f"A budget of {problem.cost(enough):g} does, and a smaller one may."
            break
        enough = found.protected
    cost = problem.cost(enough)
    return (
        cost,
        f"The least budget that does is {cost:g}, with {problem.label(enough)}.",
    )


def _disagreement(problem: Problem, other: Problem, ours: Channels, theirs: Channels) -> list[str]:
    if problem.ranked([ours, theirs])[0] == other.ranked([ours, theirs])[0]:
        return []
    own, rival = (METRIC_NAMES[p.metric] for p in (problem, other))
    return [
        f"The metrics choose differently: {own} protects {problem.label(ours)}, and {rival} "
        f"protects {problem.label(theirs)}, whose {own} is "
        f"{figure(problem.risk(theirs), 6)}."
    ]


def _close_call(
    problem: Problem, best: Channels, second: Channels, settings: Settings
) -> list[str]:
    """Resample the draws, both sets together, and see how often the order fails to hold."""
    pair = np.array([problem.evaluate(s)["impact"] for s in (best, second)])
    rng, count = np.random.default_rng([settings.seed, 2]), pair.shape[1]
    resampled = (
        problem.measure(pair[:, rng.integers(count, size=count)]) for _ in range(RESAMPLES)
    )
    upsets = sum(bool(theirs <= ours * (1 + 1e-7)) for ours, theirs in resampled) / RESAMPLES
    if upsets <= (1 - settings.confidence) / 2:
        return []
    return [
        f"The best two sets are within sampling error: protecting {problem.label(second)} "
        f"gives {figure(problem.risk(second), 6)}, and does as well in {upsets:.0%} of resamples."
    ]


def _tables(
    problem: Problem,
    other: Problem,
    settings: Settings,
    curve: dict[float, Choice],
    shown: set[Channels],
    with_other: bool,
) -> xr.Dataset:
    budgets = sorted(curve)
    sets = sorted(shown, key=lambda s: (problem.cost(s), problem.precedence(s)))
    own = [problem.risk(s) for s in sets]
    beside = [other.risk(s) if with_other else math.nan for s in sets]
    sampled, nominal = (beside, own) if problem.metric == "nominal" else (own, beside)
    best = [_worth_naming(problem, curve[budget]) for budget in budgets]
    return xr.Dataset(
        {
            "best_risk": ("budget", [problem.risk(s) for s in best]),
            "best_set": ("budget", [problem.label(s) for s in best]),
            "cost": ("candidate", [problem.cost(s) for s in sets]),
            "risk": ("candidate", sampled),
            "nominal_impact": ("candidate", nominal),
        },
        coords={"budget": budgets, "candidate": [problem.label(s) for s in sets]},
        attrs={
            **provenance(problem.scenario, seed=settings.seed),
            "metric": problem.metric,
            "beta": settings.beta,
            "samples": settings.samples,
            "terminal": settings.terminal,
            "energy": settings.energy or math.inf,
        },
    )
