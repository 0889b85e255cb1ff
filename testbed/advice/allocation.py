"""The paper's security measure allocation problem."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from testbed.advice.peaks import LargestShare, ShareBounds
from testbed.analysis.defence.budgets import (
    caveats,
    checked_seconds,
    curve_table,
    explore,
    model_notes,
    plants,
    second_look,
    uncertainty_left_out,
)
from testbed.analysis.defence.protection import Protecting, ProtectionBounds
from testbed.analysis.defence.result import Allocation
from testbed.analysis.defence.search import Bounds, BranchAndBound, Exhaustive, Search
from testbed.analysis.defence.selection import RISK_NAMES, TIE, Harm, Items, Metric, protecting
from testbed.analysis.risk import check_some_stable
from testbed.analysis.running.sampling import Sampling, Settings
from testbed.errors import InputError
from testbed.model.scenario import Scenario, as_scenario
from testbed.notes import Note, merged
from testbed.options import At, Model, choice
from testbed.result import channel_list, figure
from testbed.safety import judge
from testbed.signatures import options_of
from testbed.threads import one_thread

# Up to this many affordable sets, all are tabulated, and a nominal choice is compared with VaR's.
FEW_SETS = 16
RESAMPLES = 400
BOUNDS: dict[Harm, Callable[[Protecting], Bounds]] = {
    "impact": ProtectionBounds,
    "peak": ShareBounds,
}


@options_of(Sampling)
def allocate(
    model: Model,
    *,
    budget: float = 1,
    metric: Metric | None = None,
    harm: Harm = "impact",
    method: Literal["auto", "exhaustive"] = "auto",
    time_limit: float | None = None,
    at: At = None,
    **options: Any,
) -> Allocation:
    """The open channels to protect, within a budget, so that the least risk is left.

    Every set is judged on the draws that :func:`risk` makes from the same seed.

    Parameters
    ----------
    budget
        In the scenario's ``costs``, which are 1 a channel by default.
    metric
        By default the VaR of an impact, or the nominal peak, whose verdict covers the other plants.
    harm
        ``"peak"`` is the largest share of an output's limit that an attack reaches before an alarm.
    method
        ``"auto"`` prunes, and ``"exhaustive"`` is the paper's Algorithm 1. Both are exact.
    time_limit
        Seconds, after which the best set so far is returned. A set under way is finished first.
    at
        The realisation that stands for the nominal one.

    The other options are those of :func:`risk`.

    Examples
    --------
    >>> import testbed
    >>> testbed.allocate(testbed.load("paper"), budget=1).protected
    ('A2',)
    """
    scenario, sampling = as_scenario(model), Sampling(**options)
    settings = sampling.settings()
    if metric is None:
        metric = "nominal" if harm == "peak" else "var"
    seconds = checked_seconds(budget, metric, method, time_limit)
    choice("harm", harm, ("impact", "peak"))
    if harm == "peak" and not set(scenario.limits).intersection(scenario.output_names):
        raise InputError(
            f'{scenario.name}: the harm "peak" is a share of a limit, and no output has one. '
            'Give [limits], or use the harm "impact".'
        )
    work = LargestShare(settings.energy) if harm == "peak" else None
    with sampling.running(scenario, work=work) as runner, one_thread:
        if work is not None:
            runner.stage = repr(work)
        metrics: list[Metric] = [metric, "var" if metric == "nominal" else "nominal"]
        problem, other = (
            Protecting(scenario, plants(scenario, m, settings, at), m, settings.beta, runner)
            for m in metrics
        )
        deadline = time.monotonic() + seconds
        check_some_stable(scenario, problem.evaluate(frozenset()))
        search: Search = Exhaustive(problem, deadline)
        if method == "auto":
            search = BranchAndBound(problem, BOUNDS[harm](problem), deadline)
        result = _allocation(search, problem, other, harm, settings, float(budget))
    return _with_verdict(result, scenario, options | {"at": at}) if harm == "peak" else result


def _allocation(
    search: Search,
    problem: Protecting,
    other: Protecting,
    harm: Harm,
    settings: Settings,
    budget: float,
) -> Allocation:
    """``other`` is the nominal problem if ``problem`` is the sampled one, and the reverse."""
    findings = explore(search, budget, rival=problem.is_sampled)
    found, protected, risk, notes = findings.found, findings.chosen, findings.risk, findings.notes

    shown = list(itertools.islice(problem.affordable(budget), FEW_SETS + 1))
    is_small = len(shown) <= FEW_SETS and time.monotonic() < search.deadline
    if not is_small:
        shown = [*findings.curve.values(), *([] if found.runner_up is None else [found.runner_up])]
    # Sampled shares cost too much to be computed for a comparison alone.
    is_compared = problem.is_sampled or (is_small and harm == "impact")
    if problem.scenario.parameters and is_compared:
        second = BranchAndBound(other, BOUNDS[harm](other), search.deadline).best(budget)
        if second.optimal and max(risk, other.risk(second.chosen)) < math.inf:
            shown.append(second.chosen)
            notes += _disagreement(problem, other, harm, protected, second.chosen)
    elif problem.scenario.parameters:
        notes.append(uncertainty_left_out("channels"))

    fresh = None
    if risk < math.inf and problem.is_sampled and found.runner_up is not None:
        notes += _close_call(problem, protected, found.runner_up, settings)
    if risk < math.inf and harm == "impact":
        fresh, remarks = second_look(problem, problem.leaving(protected), settings)
        lead = "" if fresh is None else f"With {problem.label(protected)} protected: "
        notes += [remark.after(lead) for remark in remarks]
    notes += caveats(problem, settings)
    if harm == "impact":
        notes += model_notes(problem.scenario)
    data = curve_table(problem, findings, settings).assign_attrs(harm=harm)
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
        evaluated=len(problem.risks),
        notes=tuple(notes),
        data=data,
        seed=settings.seed,
        harm=harm,
    )


def _with_verdict(result: Allocation, scenario: Scenario, options: dict[str, Any]) -> Allocation:
    """The result, with the verdict that ``reach`` gives once the best set is protected."""
    # The checkpoint belongs to the search, and a verdict is always on attacks that need not end.
    options = {
        key: value for key, value in options.items() if key not in ("checkpoint", "terminal")
    }
    verdict = judge(protecting(scenario, result.protected), **options)
    notes = list(result.notes)
    if verdict.safety != "safe":
        notes.append(verdict.why.after(f"With {channel_list(result.protected)} protected: "))
    notes += [note for note in verdict.notes if note.code == "linearised"]
    if scenario.equations is not None:
        text = (
            "The sets are ranked on the linearisation. On the equations, the best attack found "
            f"then reaches {figure(verdict.share or 0.0, 3)} of a limit."
        )
        notes.append(Note(text, "ranked-on-linearisation", "caution"))
    data = result.data.assign_attrs(safety=verdict.safety)
    return replace(result, safety=verdict.safety, notes=merged(notes, scenario.notes), data=data)


def _disagreement(
    problem: Protecting, other: Protecting, harm: Harm, ours: Items, theirs: Items
) -> list[Note]:
    if problem.ranked([ours, theirs])[0] == other.ranked([ours, theirs])[0]:
        return []
    own, rival = (RISK_NAMES[harm][p.metric] for p in (problem, other))
    text = (
        f"The metrics choose differently: {own} protects {problem.label(ours)}, and {rival} "
        f"protects {problem.label(theirs)}, whose {own} is {figure(problem.risk(theirs), 6)}."
    )
    return [Note(text, "metrics-disagree")]


def _close_call(problem: Protecting, best: Items, second: Items, settings: Settings) -> list[Note]:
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
    text = (
        f"The best two sets are within sampling error: protecting {problem.label(second)} "
        f"gives {figure(problem.risk(second), 6)}, and does as well in {upsets:.0%} of resamples."
    )
    return [Note(text, "close-call", "caution")]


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
