"""Which residuals to watch, against an attacker who knows the choice."""

import json
import math
import time
from typing import Any, Literal

import xarray as xr

from testbed.analysis.defence.budgets import (
    Findings,
    caveats,
    checked_seconds,
    curve_table,
    explore,
    model_notes,
    plants,
    second_look,
    uncertainty_left_out,
)
from testbed.analysis.defence.hearing import WatchingBounds
from testbed.analysis.defence.result import Placement
from testbed.analysis.defence.search import BranchAndBound, Exhaustive, Search
from testbed.analysis.defence.selection import Items, Metric
from testbed.analysis.defence.watching import Watching
from testbed.analysis.gain import gain
from testbed.analysis.problem import Limits
from testbed.analysis.risk import check_some_stable
from testbed.analysis.running.sampling import Sampling, Settings
from testbed.errors import InputError, NumericalError, UnstableLoopError
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.options import At, Model, whole, with_open_channels
from testbed.result import channel_list
from testbed.signatures import options_of
from testbed.threads import one_thread

# Each watched set is tried against every attack, so this many take minutes for one set.
MAX_ATTACKS = 20_000
# The seconds spent on finding a budget that bounds the risk, where the one given does not.
PATIENCE = 20.0


@options_of(Sampling)
def place(
    model: Model,
    *,
    budget: float = 1,
    attackers: int | None = None,
    metric: Metric = "nominal",
    method: Literal["auto", "exhaustive"] = "auto",
    time_limit: float | None = None,
    at: At = None,
    **options: Any,
) -> Placement:
    """The residuals or network nodes to watch, within a budget, so that the least risk is left.

    The attacker sees the choice, and then takes the channels that give the most risk.

    Parameters
    ----------
    budget
        In the scenario's ``watch_costs``, which are 1 a residual by default.
    attackers
        How many of the open channels the attacker may take. By default, all of them at once.
    metric
        The nominal impact, or the VaR or the CVaR over the uncertain plants.
    method, time_limit, at
        As in :func:`allocate`.

    The other options, such as ``energy``, are those of :func:`risk`.

    Examples
    --------
    >>> import testbed
    >>> best = testbed.place(testbed.load("ten-nodes"), budget=1, attackers=1)
    >>> best.watched, best.attacked, round(best.risk, 6)
    (('6',), ('2',), 1.466872)
    """
    scenario, sampling = with_open_channels(model, "watch for"), Sampling(**options)
    settings = sampling.settings()
    seconds = checked_seconds(budget, metric, method, time_limit)
    attackers = _checked_attackers(scenario, attackers)
    if at and metric != "nominal":
        raise InputError(f"at picks one plant, and the metric {metric} is over all. Use nominal.")
    Limits.of(scenario, settings.terminal, settings.energy).need_alarm("a choice of residuals")
    with sampling.running(scenario) as runner, one_thread:
        deadline, values = time.monotonic() + seconds, plants(scenario, metric, settings, at)
        problem = Watching(scenario, values, metric, settings.beta, runner, attackers)
        check_some_stable(scenario, problem.first_records)
        search: Search = Exhaustive(problem, deadline)
        if method == "auto":
            if settings.energy is not None:
                problem.risk(frozenset())  # What an unwatched attack does is a ceiling ever after.
            search = BranchAndBound(problem, WatchingBounds(problem), deadline)
        return _placement(problem, explore(search, float(budget), patience=PATIENCE), settings)


def _checked_attackers(scenario: Scenario, attackers: int | None) -> int:
    channels = len(scenario.channels)
    if attackers is None:
        return channels
    if whole("attackers", attackers) > channels:
        raise InputError(
            f"{scenario.name}: attackers is {attackers}, but only {channels} channel(s) are open. "
            "Leave it out for an attack on all of them."
        )
    if (count := math.comb(channels, attackers)) > MAX_ATTACKS:
        raise InputError(
            f"{scenario.name}: {attackers} attackers can pick from {channels} channels in "
            f"{count:,} ways, past the limit of {MAX_ATTACKS:,}. Ask for fewer, or open fewer "
            "channels."
        )
    return int(attackers)


def _placement(problem: Watching, findings: Findings, settings: Settings) -> Placement:
    watched, notes, fresh = findings.chosen, findings.notes, None
    replies = {chosen: problem.best_reply(chosen) for chosen in findings.curve.values()}
    attack = replies[watched]
    if findings.risk < math.inf:
        fresh, remarks = second_look(problem, problem.facing(watched, attack), settings)
        notes += [remark.after("Against the best reply: ") for remark in remarks]
    elif problem.is_unstable:
        attack, replies = frozenset(), dict.fromkeys(replies, frozenset())
    else:
        is_always = problem.risks.get(problem.everything) == math.inf
        tried = problem.everything if is_always else findings.found.chosen
        attack = replies[watched] = problem.best_reply(tried)
        notes.append(Note(_escape(problem, tried, attack, settings), "escaping-attack", "warning"))
    if problem.scenario.parameters and not problem.is_sampled:
        notes.append(uncertainty_left_out("residuals"))
    return Placement(
        watched=problem.names(watched),
        attacked=problem.attack_names(attack),
        cost=problem.cost(watched),
        risk=findings.risk,
        metric=problem.metric,
        optimal=findings.found.optimal,
        lower_bound=findings.found.lower_bound,
        fresh=fresh,
        least_budget=findings.least_budget,
        evaluated=len(problem.risks),
        notes=(*notes, *caveats(problem, settings), *model_notes(problem.scenario)),
        seed=settings.seed,
        data=_table(problem, findings, replies, settings),
    )


def _escape(problem: Watching, watched: Items, attack: Items, settings: Settings) -> str:
    """An attack with no finite risk against these residuals, and the reason if it is nominal."""
    which = "every residual" if watched == problem.everything else problem.label(watched)
    note = f"With {which} watched, the attack on {channel_list(problem.attack_names(attack))} "
    try:
        found = gain(
            problem.facing(watched, attack),
            at=problem.at,
            terminal=settings.terminal,
            energy=settings.energy,
        )
    except (UnstableLoopError, NumericalError):
        return note + "has no finite risk."
    note += "escapes on some of the plants." if found.bounded else f"escapes. {found.reason}"
    return (
        note if settings.energy else f"{note} A limit on the attack's energy would rank the sets."
    )


def _table(
    problem: Watching, findings: Findings, replies: dict[Items, Items], settings: Settings
) -> xr.Dataset:
    """The curve, and what a figure needs to mark the nodes."""
    data, network = curve_table(problem, findings, settings), problem.scenario.network
    names = {chosen: problem.attack_names(attack) for chosen, attack in replies.items()}
    data["best_reply"] = "budget", [channel_list(names[s]) for s in findings.curve.values()]
    data.attrs["attackers"] = len(problem.attacks[0])
    data.attrs["watched"] = json.dumps(problem.names(findings.chosen))
    data.attrs["attacked"] = json.dumps(names[findings.chosen])
    if network is not None:
        graph = {key: getattr(network, key) for key in ("nodes", "targets", "directed")}
        # An uncertain weight is an expression, and has no one number.
        graph["weights"] = [None if isinstance(w, str) else w for _, _, w in network.edges]
        data.attrs["network"] = json.dumps(graph | {"edges": [edge[:2] for edge in network.edges]})
    return data
