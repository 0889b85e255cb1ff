"""Someone else's gain, held between an attack and a certificate."""

import math
from collections.abc import Iterator

import testbed
from attacks.worst import fitted
from verification.checks.result import Check
from verification.checks.study import Study

#: A claim is confirmed if both witnesses are this near it.
CLAIM_TOLERANCE = 1e-4
NAME = "claimed gain"


def check_claim(study: Study, claim: float) -> Iterator[Check]:
    gain, threshold = study.gain, study.scenario.threshold
    if not gain.decided:
        raise testbed.NumericalError(f"The claim cannot be judged. {gain.reason}")
    upper = math.inf
    if gain.bounded:
        upper = testbed.certificate(study.scenario, at=study.at()).level
        if claim > upper * (1 + CLAIM_TOLERANCE):
            detail = f"Refuted: a storage matrix proves that no attack beats {upper:.9g}."
            yield Check(NAME, False, claim, upper, detail)
            return
    if claim == math.inf:
        yield Check(NAME, True, claim, math.inf, f"Confirmed. {gain.reason}")
        return
    # The attack need only come as close as it takes to settle the claim.
    too_low = claim < gain.value * (1 - CLAIM_TOLERANCE)
    fraction = (1 + claim / gain.value) / 2 if too_low else 1 - CLAIM_TOLERANCE / 4
    impact = 2 * max(claim, 1.0) * threshold
    attack = fitted(study.fitter(study.point, fraction=fraction, impact=impact), study.point)
    lower = attack.performance_energy / threshold if attack.stealthy else 0.0
    if too_low:
        detail = f"Refuted: a stealthy attack of {attack.horizon:,} steps reaches {lower:.9g}."
        if lower <= claim:
            detail = (
                f"Refuted by the frequency response, which reaches {gain.value:.9g}. An attack "
                f"that shows it would pass the limit on the horizon; this one reaches {lower:.9g}."
            )
        yield Check(NAME, False, claim, lower, detail)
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
        yield Check(NAME, True, claim, gain.value, detail)
