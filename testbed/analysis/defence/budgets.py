"""What every search is asked: the best set, the best at smaller budgets, and a budget that does."""

import math
import time
from dataclasses import dataclass

import numpy as np
import xarray as xr

from testbed.analysis.defence.search import NOTHING, Choice, Search
from testbed.analysis.defence.selection import Items, Selection
from testbed.analysis.gain import gain
from testbed.analysis.problem import Problem
from testbed.analysis.risk import Risk, listed, summarise, worst_plant
from testbed.analysis.running.sampling import Settings
from testbed.errors import InputError
from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.options import At, between, choice

# The most points on the curve of risk against budget.
CURVE_POINTS = 11


@dataclass(frozen=True)
class Findings:
    """``curve`` holds the best set at each budget. Where no set bounds the risk, it is empty."""

    found: Choice
    chosen: Items
    risk: float
    curve: dict[float, Items]
    least_budget: float | None
    notes: list[Note]


def checked_seconds(budget: float, metric: str, method: str, time_limit: float | None) -> float:
    """Check the options of a search, and give the time that it may take."""
    choice("metric", metric, ("var", "cvar", "nominal"))
    choice("method", method, ("auto", "exhaustive"))
    if between("budget", budget, -math.inf) < 0:
        raise InputError(f"budget is {budget!r}. It cannot be negative.")
    return math.inf if time_limit is None else between("time_limit", time_limit)


def plants(scenario: Scenario, metric: str, settings: Settings, at: At = None) -> Array:
    """The parameter values on which every set is judged: the draws that ``risk`` would make."""
    if metric == "nominal" or not scenario.parameters:
        return scenario.point(at)[None]
    return scenario.draw(settings.samples, np.random.default_rng(settings.seed))


def explore(
    search: Search, budget: float, *, rival: bool = False, patience: float = math.inf
) -> Findings:
    """``patience`` is the seconds allowed for finding a larger budget, if this one is too small."""
    problem = search.problem
    found = search.best(budget, rival=rival)
    risk, notes, least_budget = problem.risk(found.chosen), [], None
    curve = {budget: _worth_naming(problem, found)}
    for smaller in _smaller_budgets(problem, budget):
        if found.optimal and risk == math.inf:
            curve[smaller] = NOTHING
        elif time.monotonic() < search.deadline and (point := search.best(smaller)).optimal:
            curve[smaller] = _worth_naming(problem, point)
    if not found.optimal:
        text = "The time limit ended the search, so a better set may exist."
        notes.append(Note(text, "time-limit", "caution"))
    elif risk == math.inf:
        search.deadline = min(search.deadline, time.monotonic() + patience)
        least_budget, remedy = _least_budget(search, budget)
        text = f"No set within the budget bounds the risk. {remedy}"
        notes.append(Note(text, "budget-too-small", "warning"))
    return Findings(found, curve[budget], risk, dict(sorted(curve.items())), least_budget, notes)


def _worth_naming(problem: Selection, found: Choice) -> Items:
    """A set that leaves the risk infinite is no better than none."""
    return found.chosen if problem.risk(found.chosen) < math.inf else NOTHING


def _smaller_budgets(problem: Selection, budget: float) -> list[float]:
    top, step = min(budget, problem.cost(problem.everything)), min(problem.costs, default=1.0)
    step *= max(1, math.ceil(top / step / (CURVE_POINTS - 1)))
    points = [round(step * k, 12) for k in range(CURVE_POINTS)]
    return [point for point in points if point <= top and point < budget][::-1]


def _least_budget(search: Search, too_small: float) -> tuple[float | None, str]:
    problem = search.problem
    if reason := problem.why_never_bounded():
        return None, f"No budget does: {reason}."
    # Double the budget until some set will do. Then ask for a cheaper one, until there is none.
    budget, enough = too_small, None
    while enough is None:
        budget = max(2 * budget, min(problem.costs))
        found = search.best(budget, any_finite=True)
        if problem.risk(found.chosen) < math.inf:
            enough = found.chosen
        elif found.chosen == problem.everything:
            return None, "No budget does."
        elif found.optimal:
            too_small = budget
    while (cheaper := problem.cost(enough) * (1 - 1e-9)) > too_small:
        found = search.best(cheaper, any_finite=True)
        if problem.risk(found.chosen) == math.inf:
            if not found.optimal:
                return None, f"A budget of {problem.cost(enough):g} does, and a smaller one may."
            break
        enough = found.chosen
    cost = problem.cost(enough)
    return cost, f"The least budget that does is {cost:g}, with {problem.label(enough)}."


def curve_table(problem: Selection, findings: Findings, settings: Settings) -> xr.Dataset:
    """The best risk and set at each budget."""
    best = findings.curve.values()
    return xr.Dataset(
        {
            "best_risk": ("budget", [problem.risk(s) for s in best]),
            "best_set": ("budget", [problem.label(s) for s in best]),
        },
        coords={"budget": list(findings.curve)},
        attrs={
            **provenance(problem.scenario, seed=settings.seed),
            "metric": problem.metric,
            "beta": settings.beta,
            "samples": settings.samples,
            "terminal": settings.terminal,
            "energy": settings.energy or math.inf,
        },
    )


def second_look(
    problem: Selection, left: Scenario, settings: Settings
) -> tuple[Risk | None, tuple[Note, ...]]:
    """The winner's risk on fresh draws, if plants were sampled, and the notes on what is left."""
    said = (*settings.notes, *model_notes(problem.scenario))
    if not problem.is_sampled:
        notes = gain(left, at=problem.at, terminal=settings.terminal, energy=settings.energy).notes
        return None, tuple(note for note in notes if note not in said)
    values = left.draw(settings.samples, np.random.default_rng([settings.seed, 1]))
    records = problem.runner.run(left, values, "fresh draws")
    worst = worst_plant(left, values, records, problem.runner)
    fresh = summarise(left, settings, values, records, worst)
    return fresh, tuple(note for note in fresh.notes if note not in said)


def caveats(problem: Selection, settings: Settings) -> list[Note]:
    """What a reader should know about the impacts behind any search."""
    notes = list(settings.notes) if problem.is_sampled else []
    for plant in problem.unbounded_plants[:1]:
        where = listed(problem.scenario.named(plant.point))
        text = (
            f"With some sets, a plant that no sample hit has no finite impact, such as the one at "
            f"{where}. The CVaR of those sets counts as infinite."
        )
        notes.append(Note(text, "unbounded-between-samples", "caution"))
    if problem.doubtful:
        text = (
            f"In the search, {problem.doubtful} impact(s) were undecided or failed, and count as "
            "infinite."
        )
        notes.append(Note(text, "doubtful-impacts", "caution"))
    return notes


def uncertainty_left_out(items: str) -> Note:
    """The note on a nominal choice of ``items`` for an uncertain scenario."""
    text = f"The uncertainty was left out. The metric var may choose other {items}."
    return Note(text, "uncertainty-left-out", "caution")


def model_notes(scenario: Scenario) -> tuple[Note, ...]:
    """What the scenario has that an impact leaves out."""
    return Problem.at(scenario).notes
