"""Someone else's gain, held between an attack and a certificate."""

import math
from collections.abc import Iterator

import testbed
from attacks.worst.attack import fitted
from verification.checks.lower import ANY_IMPACT, growth_check
from verification.checks.result import CLAIM, Check
from verification.checks.study import Study

#: A claim is confirmed if both witnesses are this near it.
CLAIM_TOLERANCE = 1e-4


def _unbounded(study: Study) -> Check:
    """An infinite gain needs two witnesses: a large harm, and its growth with the horizon."""
    large, growth = study.checks[ANY_IMPACT], growth_check(study.checks)
    if large.passed and growth.passed:
        detail = (
            f"Confirmed: a stealthy attack does harm {large.measured:.3g}, and the harm goes on "
            f"growing. {study.gain.reason}"
        )
        return Check(CLAIM, True, math.inf, math.inf, detail)
    lacking = growth if large.passed else large
    detail = f"Theory agrees, but no simulated attack shows it. {lacking.detail}"
    return Check(CLAIM, None, math.inf, detail=detail)


def check_claim(study: Study, claim: float) -> Iterator[Check]:
    gain, threshold = study.gain, study.scenario.threshold
    if not gain.decided:
        raise testbed.NumericalError(f"The claim cannot be judged. {gain.reason}")
    if study.is_unlimited:
        study.limits.need_alarm("a claimed gain, unless the energy is limited,")
    if claim == gain.value == math.inf:
        yield _unbounded(study)
        return
    # The true gain may lie this far off, so a claim inside that range is neither right nor wrong.
    if gain.error > CLAIM_TOLERANCE and abs(claim - gain.value) <= 2 * gain.error * gain.value:
        detail = f"Rounding fixes the gain only to a relative {gain.error:.0e}, too little to tell."
        yield Check(CLAIM, None, claim, gain.value, detail)
        return
    upper = math.inf
    if gain.bounded:
        upper = study.certificate().level
        if claim > upper * (1 + CLAIM_TOLERANCE):
            detail = f"Refuted: a storage matrix proves that no attack beats {upper:.9g}."
            yield Check(CLAIM, False, claim, upper, detail)
            return
    # The attack need only come as close as it takes to settle the claim.
    too_low = claim < gain.value * (1 - CLAIM_TOLERANCE)
    fraction = (1 + claim / gain.value) / 2 if too_low else 1 - CLAIM_TOLERANCE / 4
    impact = 2 * max(claim, 1.0) * threshold
    attack = fitted(study.fitter(study.point, fraction=fraction, impact=impact))
    lower = attack.performance_energy / threshold if attack.stealthy else 0.0
    if too_low:
        detail = f"Refuted: a stealthy attack of {attack.horizon:,} steps reaches {lower:.9g}."
        if lower <= claim:
            detail = (
                f"Refuted by the frequency response, which reaches {gain.value:.9g}. An attack "
                f"that shows it would pass the limit on the horizon; this one reaches {lower:.9g}."
            )
        yield Check(CLAIM, False, claim, lower, detail)
    else:
        below = f"an attack reaches {lower:.9g}"
        if not attack.reached:
            below = (
                f"the frequency response reaches {gain.value:.9g} (an attack within the limit on "
                f"the horizon, only {lower:.9g})"
            )
        detail = (
            f"Confirmed to {CLAIM_TOLERANCE:g}: {below}, and a storage matrix proves that no "
            f"attack beats {upper:.9g}."
        )
        yield Check(CLAIM, True, claim, gain.value, detail)
