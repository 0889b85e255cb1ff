"""How exposed the loop is, in the words and the colour of the report's first lines.

Where outputs have limits, all of this only words the verdict of ``reach``.
"""

import json
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from testbed.result import figure
from testbed.safety import Safety, Verdict
from verification.checks.result import Verification
from verification.checks.value_at_risk import is_constant

Level = Literal["danger", "caution", "safe", "unknown"]
COLOURS: dict[Safety, Level] = {"unsafe": "danger", "unknown": "caution", "safe": "safe"}
# A sentence names this many signals, and counts the rest.
NAMED = 4


class Exposure(NamedTuple):
    level: Level
    lead: str
    why: str


def rounded(value: float, digits: int = 3) -> str:
    """A figure for a reader in a hurry, such as 13,300."""
    is_long = 1000 <= abs(value) < 1e9
    return f"{float(f'{value:.{digits}g}'):,.0f}" if is_long else figure(value, digits)


def some(names: Sequence[str]) -> str:
    """The first few names, quoted."""
    first, rest = ", ".join(f"“{name}”" for name in names[:NAMED]), len(names) - NAMED
    return f"{first} and {rest} more" if rest > 0 else first


def exposure(result: Verification) -> Exposure:
    if result.reach is None:
        level, lead = _without_limits(result)
        if level == "unknown":  # A limited energy would read as a verdict on the limits.
            level, lead = "caution", "Unknown: an attack may be able to push an output too far."
        found = Exposure(level, lead, "How far each output can be pushed could not be computed.")
    elif result.reach.scenario.limits:
        found = _against_limits(result.reach.verdict)
    else:
        level, lead = _without_limits(result)
        found = Exposure(level, lead, "For a verdict, give the outputs [limits] in the scenario.")
    if result.passed:
        return found
    lead = "A check failed, so do not rely on these figures."
    return Exposure("danger", lead, f"{found.lead} {found.why}")


def _against_limits(verdict: Verdict) -> Exposure:
    worst = [finding.name for finding in verdict.findings if finding.safety == verdict.safety]
    if not worst:
        return Exposure("caution", "Unknown: not every limit could be judged.", verdict.why)
    past = f"{some(worst)} past {'its limit' if len(worst) == 1 else 'their limits'}"
    leads = {
        "unsafe": f"Unsafe: an attack can push {past} before any alarm.",
        "unknown": f"Unknown: an attack may be able to push {past}.",
        "safe": f"Safe: no attack can push {past} before an alarm.",
    }
    if verdict.is_linearised:
        lead = leads[verdict.safety].replace(":", " on the linearisation:", 1)
        # Green would read as a verdict on the plant.
        level = "caution" if verdict.safety == "safe" else COLOURS[verdict.safety]
        return Exposure(level, lead, f"{verdict.why} That is no verdict on the equations.")
    return Exposure(COLOURS[verdict.safety], leads[verdict.safety], verdict.why)


def _without_limits(result: Verification) -> tuple[Level, str]:
    """Whether the harm has any bound. With no limit to hold it against, nothing is green."""
    gain, risk = result.gain, result.risk
    outputs = result.reach.outputs if result.reach else ()
    if not gain.decided:
        return "caution", "The harm of a stealthy attack may have no limit."
    if always := [output.name for output in outputs if output.peak == math.inf]:
        return "danger", f"A stealthy attack can push {some(always)} without bound."
    if not gain.bounded:
        return "danger", "A stealthy attack can do unlimited harm."
    if risk is not None and risk.value_at_risk == math.inf:
        return "danger", "On many of the possible plants, a stealthy attack can do unlimited harm."
    if often := [output.name for output in outputs if output.value_at_risk == math.inf]:
        return "danger", f"On many plants, {some(often)} can be pushed without bound."
    if any(note.code == "unending" for note in gain.notes):
        return "danger", "A stealthy attack that never ends can do unlimited harm."
    if risk is not None and risk.worst_impact == math.inf:
        return "caution", "The harm is limited on most of the possible plants, but not on all."
    if gain.value == 0 and result._stands_in:
        return "caution", "The linear model shows no harm, but a large attack may still do some."
    if gain.value == 0:
        return "unknown", "No attack that ends does any harm."
    return "unknown", "A stealthy attack that ends can do only limited harm."


def impact_in_words(result: Verification) -> str:
    """The impact on the nominal plant, and over the uncertain ones."""
    gain, risk = result.gain, result.risk
    plant = "chosen" if "at" in json.loads(result.data.attrs["options"]) else "nominal"
    sentences = []
    if gain.bounded:
        sentences.append(
            f"On the {plant} plant the impact is {rounded(gain.impact, 4)}. That is the most "
            "energy that an attack which ends can put into the outputs."
        )
    else:
        if gain.decided and gain.alarm != "none" and gain.residuals:
            sentences.append("The detector is all but blind to one kind of attack.")
        sentences.append(gain.reason)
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
    return " ".join(sentences)
