"""What a set of checks has confirmed, in one line."""

import math

from testbed.advice.hardening.witness import NO_FILTER
from verification.checks.lower import ANY_IMPACT, WORST_ATTACK, growth_check
from verification.checks.peaks import REACHED
from verification.checks.real import SLOPES, SMALL_ATTACKS
from verification.checks.result import CLAIM, Verification
from verification.checks.safety import BOUND, KEPT
from verification.checks.upper import RICCATI_STORAGE, SDP_STORAGE
from verification.checks.value_at_risk import FRESH

_BY_ONE_CHECK = {
    FRESH: "the Value-at-Risk",
    REACHED: "the largest peak",
    KEPT: "the attack before the alarm",
    BOUND: "the bound before the alarm",
    NO_FILTER: "the limit on any detector",
    SLOPES: "the linearisation",
    SMALL_ATTACKS: "that small attacks behave as predicted on the real process",
    CLAIM: "the claimed gain",
}


def has_no_gain(result: Verification) -> bool:
    """Whether there is no energy alarm, so that an infinite gain predicts nothing."""
    gain = result.gain
    return (gain.alarm == "none" or not gain.residuals) and not gain.bounded


def _findings(result: Verification) -> dict[str, bool]:
    """Each prediction, and whether a check that could have failed supports it."""
    verdicts = {check.name: check.passed for check in result.checks}
    gain, found = result.gain, {}
    if not gain.decided:
        found["whether the gain is finite"] = False
    elif has_no_gain(result):
        pass
    elif not gain.bounded:
        # One large harm does not show that there is no limit. Its growth does.
        growth = growth_check({check.name: check for check in result.checks})
        found["that the harm has no limit"] = bool(verdicts[ANY_IMPACT] and growth.passed)
    elif gain.value == 0:
        # A process with no slope at rest has a gain of 0 too, and a large attack moves it.
        found["that no attack does harm"] = not (result._stands_in and gain.channels)
    else:
        below = bool(verdicts[WORST_ATTACK])
        above = bool(verdicts.get(SDP_STORAGE) or verdicts.get(RICCATI_STORAGE))
        # No simulation sees a peak that is too narrow to attack, so none can bound it either.
        above = above and gain.practical_impact is None
        if below == above:
            found["the gain"] = below
        else:
            found["that an attack reaches the gain"] = below
            found["that no attack beats the gain"] = above
    for name, finding in _BY_ONE_CHECK.items():
        if name in verdicts:
            found[finding] = bool(verdicts[name])
    if not 0 < gain.value < math.inf:
        found.pop(_BY_ONE_CHECK[REACHED], None)  # They are zero or infinite, as the gain is.
    if has_no_gain(result):
        found.pop(_BY_ONE_CHECK[FRESH], None)
    return found


def headline(result: Verification) -> str:
    """The verdict in a sentence or two."""
    if failed := [check.name for check in result.checks if check.passed is False]:
        return f"Not verified. What failed: {'; '.join(failed)}."
    findings, sentences = _findings(result), []
    for start, wanted in (("Confirmed", True), ("Not confirmed", False)):
        if chosen := [finding for finding, held in findings.items() if held is wanted]:
            sentences.append(f"{start}: {'; '.join(chosen)}.")
    if sentences and result._is_linearised:
        sentences.append("These are findings on the linearisation, and not on the equations.")
    return " ".join(sentences)
