"""How exposed the loop is, in the words and the colour of the report's first lines."""

import json
import math
from typing import Literal, NamedTuple, get_args

from testbed.result import figure, with_unit
from testbed.safety import Deviation, Reach
from verification.checks.result import Verification
from verification.checks.value_at_risk import is_constant

Level = Literal["danger", "caution", "safe", "unknown"]
# A sentence names this many signals, and counts the rest.
NAMED = 4
# A VaR is not shown unless this many of its samples lie above it.
FEWEST_ABOVE = 3
_NO_BOUND, _NO_BOUND_ON_SOME = "no bound", "no bound on some plants"


class Output(NamedTuple):
    """One row of the table of outputs, as text."""

    name: str
    nominal: str
    at_risk: str
    limit: str
    finding: str
    level: Level


class Exposure(NamedTuple):
    level: Level
    lead: str
    sentences: list[str]
    outputs: list[Output]
    has_var: bool


def rounded(value: float, digits: int = 3) -> str:
    """A figure for a reader in a hurry: 13,300 and not 1.33e+04."""
    return f"{float(f'{value:.{digits}g}'):,.0f}" if 1000 <= value < 1e9 else figure(value, digits)


def _some(names: list[str]) -> str:
    rest = len(names) - NAMED
    return ", ".join(f"“{name}”" for name in names[:NAMED]) + f" and {rest} more" * (rest > 0)


def _has_var(reach: Reach) -> bool:
    return reach.samples * reach.beta >= FEWEST_ABOVE


def _judged(output: Deviation, reach: Reach) -> tuple[str, Level]:
    share = output.share_over_limit or 0.0
    if output.peak == math.inf:
        return _NO_BOUND, "danger"
    if output.limit is None:
        is_unbounded = output.value_at_risk == math.inf
        return (_NO_BOUND_ON_SOME, "danger") if is_unbounded else ("no limit set", "unknown")
    if output.peak > output.limit:
        return f"{output.peak / output.limit:.2g} times its limit", "danger"
    if share:
        level: Level = "danger" if share > reach.beta else "caution"
        return f"past its limit on {100 * share:.2g}% of plants", level
    if reach.samples and not _has_var(reach):
        return f"within its limit on the {reach.samples} plants tried", "caution"
    return "within its limit", "safe"


def _row(output: Deviation, reach: Reach) -> Output:
    cells = (
        "–" if value is None else with_unit(value, output.unit, 3)
        for value in (output.peak, output.value_at_risk, output.limit)
    )
    return Output(output.name, next(cells), next(cells), next(cells), *_judged(output, reach))


def has_unending_attack(result: Verification) -> bool:
    return any(note.code == "unending" for note in result.gain.notes)


def _lead(result: Verification, rows: list[Output]) -> tuple[Level, str]:
    gain, risk = result.gain, result.risk
    unlimited = [row.name for row in rows if row.finding == _NO_BOUND]
    sometimes = [row.name for row in rows if row.finding == _NO_BOUND_ON_SOME]
    named = {level: [row.name for row in rows if row.level == level] for level in get_args(Level)}
    if not gain.decided:
        return "caution", "The harm of a stealthy attack may have no limit."
    if unlimited:
        return "danger", f"A stealthy attack can push {_some(unlimited)} without bound."
    if not gain.bounded:
        return "danger", "A stealthy attack can do unlimited harm."
    if risk is not None and risk.value_at_risk == math.inf:
        return "danger", "On many of the possible plants, a stealthy attack can do unlimited harm."
    if sometimes:
        return "danger", f"On many plants, {_some(sometimes)} can be pushed without bound."
    if named["danger"]:
        return "danger", f"A stealthy attack can push {_some(named['danger'])} past the limit."
    if has_unending_attack(result):
        return "danger", "A stealthy attack that never ends can do unlimited harm."
    if result.reach is None:
        return "unknown", "The harm is limited, but how far each output can be pushed is not known."
    if named["caution"] and not any(output.share_over_limit for output in result.reach.outputs):
        return (
            "caution",
            "The limits hold on the plants tried, which are too few to tell.",
        )
    if named["caution"]:
        return (
            "caution",
            f"On a few plants, {_some(named['caution'])} can be pushed past the limit.",
        )
    if risk is not None and risk.worst_impact == math.inf:
        return "caution", "The harm is limited on most of the possible plants, but not on all."
    if gain.value == 0:
        return "safe", "No attack on the open channels does any harm."
    if named["safe"]:
        whose = " that has one" * bool(named["unknown"])
        return "safe", f"Under a stealthy attack, every output{whose} stays within its limit."
    return "unknown", "A stealthy attack can do only limited harm."


def _harm(result: Verification) -> list[str]:
    gain, risk = result.gain, result.risk
    plant = "chosen" if "at" in json.loads(result.data.attrs["options"]) else "nominal"
    sentences = [f"The attacker holds {_some(list(gain.channels))}, and raises no alarm."]
    if gain.bounded:
        sentences.append(
            f"On the {plant} plant the impact is {rounded(gain.impact, 4)}. That is the most "
            "energy that an attack which ends can put into the outputs."
        )
    else:
        blind = "The detector is all but blind to one kind of attack. " * gain.decided
        sentences.append(blind + gain.reason)
    if risk is not None and gain.bounded and is_constant(risk):
        sentences.append(f"It is {rounded(risk.value_at_risk, 4)} on every sampled plant.")
    elif risk is not None and risk.value_at_risk < math.inf:
        low, high = (rounded(end, 5) for end in risk.interval)
        sentences.append(
            f"On {100 - 100 * risk.beta:g}% of the possible plants the impact is at most "
            f"{rounded(risk.value_at_risk, 5)}, the Value-at-Risk "
            f"({100 * risk.confidence:g}% interval: {low} to {high})."
        )
    elif risk is not None and gain.bounded:
        sentences.append(
            f"Of {risk.samples} sampled plants, {risk.unbounded} have unlimited harm and "
            f"{risk.unstable} are unstable."
        )
    return sentences


def exposure(result: Verification) -> Exposure:
    reach = result.reach
    rows = [] if reach is None else [_row(output, reach) for output in reach.outputs]
    level, lead = _lead(result, rows)
    sentences = _harm(result)
    if level == "unknown" and rows:
        sentences.append(
            "To learn whether that is safe, give the outputs [limits] in the scenario."
        )
    if not result.passed:
        level, lead = "danger", f"A check failed, so do not rely on these figures. {lead}"
    return Exposure(level, lead, sentences, rows, reach is not None and _has_var(reach))
