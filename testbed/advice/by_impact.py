"""Advice where no output has a limit: what stops an unbounded attack, and then the least impact."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from testbed.advice.commands import (
    WORTHWHILE,
    channel_flags,
    enough_to_protect,
    flags,
    harden_flags,
    protection_cost,
    quoted,
)
from testbed.advice.result import Advice, Change
from testbed.analysis.defence.selection import protecting
from testbed.analysis.gain import gain
from testbed.errors import NumericalError
from testbed.model.noise import is_quiet
from testbed.model.scenario import Scenario
from testbed.result import figure

# One filter that serves every plant falls short of its best case, so that must be this much.
WORTH_A_FILTER = 1.5


class Harm(NamedTuple):
    """The nominal impact, and its VaR, which is NaN if no plants were sampled."""

    impact: float
    value_at_risk: float = math.nan


class _Ranked(NamedTuple):
    is_unbounded: bool
    #: The share of the harm that is left.
    left: float
    change: Change


def advice_by_impact(
    scenario: Scenario,
    now: Harm,
    protected: Mapping[str, Harm],
    filtered: Harm | None,
    options: Mapping[str, Any],
) -> Advice:
    """What to change, from the harm with each channel protected, and behind the best filter."""
    if now.impact == 0 and not now.value_at_risk > 0:
        return Advice((), "No change is needed, as no attack does harm.")
    is_unbounded = _impact(scenario, options) == math.inf
    found = [
        *_protections(scenario, now, protected, is_unbounded, options),
        *_filters(scenario, now, filtered, is_unbounded, options),
    ]
    found.sort(key=lambda ranked: ranked[:2])
    summary = "No output has a limit, so the changes are ranked by the impact that they leave."
    if not found:
        summary = "Neither protecting one channel nor a better filter would gain much."
    elif is_unbounded:
        summary += " What stops the unbounded attack comes first."
    return Advice(tuple(ranked.change for ranked in found), summary)


def _impact(scenario: Scenario, options: Mapping[str, Any]) -> float:
    """The nominal impact. It counts as infinite if an attack that never ends has no bound."""
    try:
        found = gain(scenario, at=options.get("at"), energy=options.get("energy"))
    except NumericalError:
        return math.inf
    return math.inf if any(note.code == "unending" for note in found.notes) else found.impact


def _left(before: Harm, after: Harm) -> float:
    """The share of the VaR that is left, or of the nominal impact where the VaR cannot tell."""
    was, now = before.value_at_risk, after.value_at_risk
    if not now < math.inf:
        was, now = before.impact, after.impact
    return now / was if now < was else 1.0


def _falls(before: Harm, after: Harm) -> str:
    parts = [
        f"the {name} stays at {figure(was, 3)}"
        if figure(was, 3) == figure(now, 3)
        else f"the {name} goes from {figure(was, 3)} to {figure(now, 3)}"
        for name, was, now in zip(("nominal impact", "Value-at-Risk"), before, after, strict=True)
        if not math.isnan(now)
    ]
    return ", and ".join(parts)


def _protections(
    scenario: Scenario,
    now: Harm,
    protected: Mapping[str, Harm],
    is_unbounded: bool,
    options: Mapping[str, Any],
) -> list[_Ranked]:
    """The best single channel. If that leaves an unbounded attack, also what does not."""

    def ranked(names: tuple[str, ...], after: Harm) -> _Ranked:
        changed, cost = protecting(scenario, names), protection_cost(scenario, names)
        stays = is_unbounded and _impact(changed, options) == math.inf
        effect = f"Then {_falls(now, after)}."
        if is_unbounded:
            effect += " An unbounded attack remains." if stays else " No attack is unbounded."
        command = "gain", (*channel_flags(changed), *flags(options, "at energy"))
        if not changed.channels:
            command = "allocate", ("--metric=nominal", f"--budget={cost!r}")
        elif after.value_at_risk < math.inf:
            command = "risk", (*channel_flags(changed), *flags(options, "samples seed beta energy"))
        action, price = f"Protect {quoted(names)}", f"It costs {cost:g}."
        change = Change(
            "protect", action, effect, price, *command, impact=after.impact, scenario=changed
        )
        return _Ranked(stays, _left(now, after), change)

    order = sorted(
        protected, key=lambda name: (_left(now, protected[name]), protected[name].impact)
    )
    best = ranked((order[0],), protected[order[0]])
    found = [best] if WORTHWHILE * best.left < 1 or best.is_unbounded != is_unbounded else []
    if best.is_unbounded:
        singles = (ranked((n,), protected[n]) for n in order[1:] if protected[n].impact < math.inf)
        cure = next((single for single in singles if not single.is_unbounded), None)
        if cure is None:
            finite = float(np.finfo(float).max)
            names = enough_to_protect(scenario, lambda left: _impact(left, options), finite)
            cure = ranked(names, Harm(_impact(protecting(scenario, names), options)))
        found.append(cure)
    return found


def _filters(
    scenario: Scenario,
    now: Harm,
    filtered: Harm | None,
    is_unbounded: bool,
    options: Mapping[str, Any],
) -> list[_Ranked]:
    if filtered is None or WORTH_A_FILTER * _left(now, filtered) > 1:
        return []
    effect = f"At best, {_falls(now, filtered)}. No filter with the same noise energy does better."
    if is_unbounded:
        effect += " No filter stops the attack that never ends."
    cost, words = "Equal false alarms usually need a higher threshold.", harden_flags(options)
    if is_quiet(scenario.noise):
        cost += " The scenario has no noise, so all sensors were taken to be equally noisy."
        words += ("--measurement-noise=0.1",)
    action = "Give the detector a better filter"
    change = Change("harden", action, effect, cost, "harden", words, impact=filtered.impact)
    return [_Ranked(is_unbounded, _left(now, filtered), change)]
