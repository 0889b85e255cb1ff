"""Why an attack falls short of its goal, or is absurdly large, in words."""

import math
from dataclasses import replace

from attacks.result import Attack, Shortfall
from attacks.rounding import oversize
from attacks.witness import Trial
from attacks.worst.fitting import Fitter
from testbed.notes import Note
from testbed.result import figure

# An attack this many times larger than any stealthy white noise is beyond a real actuator.
ABSURD = 1e6
# A sinusoid this close to π rad/sample is at the Nyquist frequency.
NYQUIST = 1e-3
# The prediction's error bound explains a shortfall of up to this many times itself.
ERRORS = 3


def size_notes(fitter: Fitter, attack: Attack) -> tuple[Note, ...]:
    """A warning if a finite impact takes an attack that no real channel could carry."""
    if not 0 < fitter.bound < math.inf or fitter.energy is not None:
        return ()
    if not (size := oversize(fitter.simulator, attack.signal)) > ABSURD:
        return ()
    scenario, frequency = fitter.simulator.scenario, fitter.design.frequency or 0.0
    cause = "The residual hardly answers at the attack's frequency."
    is_sampled = (
        not scenario.is_continuous and getattr(scenario.process, "time", "") == "continuous"
    )
    if is_sampled and frequency > math.pi - NYQUIST:
        cause = (
            "It lies at the Nyquist frequency, where the process passes almost nothing and the "
            "zeros that sampling adds set the gain."
        )
    text = (
        f"This attack is absurdly large: it reaches {figure(abs(attack.signal).max(), 2)}, and "
        f"is {size:.0e} times the size of any stealthy white noise. {cause} Limit the attack's own "
        "energy with --energy (energy= in Python) to see what a realistic one can do."
    )
    return (Note(text, "absurd-size", "caution"),)


def explain(
    fitter: Fitter, attack: Attack, best: Trial, needed: int | None
) -> tuple[Shortfall | None, Note]:
    """What stops an attack, and a note. ``best`` and ``needed`` come from the fitter's search."""
    if fitter.bound < math.inf:
        harm = f"{attack.performance_energy / fitter.bound:.4%} of the predicted impact, not "
        harm += f"{100 * fitter.goal / fitter.bound:.10g}%"
    else:
        harm = f"an impact of {attack.performance_energy:.6g}, not {fitter.goal:.6g}"
    if needed is None and fitter.suffices(best):
        # The search found enough, so the lack to be explained is that of the measured attack.
        best = replace(best, harm=attack.performance_energy, spent=1.0)
    shortfall, cause = _cause(fitter, best, needed)
    text = f"A horizon of {attack.horizon} reaches {harm}. {cause}"
    return shortfall, Note(text, "falls-short", "caution")


def _cause(fitter: Fitter, best: Trial, needed: int | None) -> tuple[Shortfall | None, str]:
    error, lack = fitter.design.error, 1 - best.impact / fitter.goal
    if fitter.is_step_given and fitter.ceiling < fitter.goal:
        return "step", (
            f"Held over steps of {fitter.simulator.step:g}, no attack does more than "
            f"{fitter.ceiling:.7g}. Shorten the step, or leave it out."
        )
    if needed is not None and needed <= fitter.limit:
        return "horizon", f"A horizon of {needed} would."
    if error == math.inf:
        return "precision", (
            "Double precision cannot resolve the loop's response where a better attack would lie."
        )
    if needed is not None:
        cause = (
            f"That needs a horizon of about {figure(needed, 2)}, past the limit of {fitter.limit:,}"
        )
        narrow = ", as the peak of the ratio is very narrow" if fitter.bound < math.inf else ""
        return "horizon", f"{cause}{narrow}."
    if fitter.is_rounded(best):
        return "precision", (
            "A longer horizon does not help: the attack is so large beside its residual that the "
            "rounding of its own digits uses up the threshold."
        )
    if ERRORS * error >= lack > 0:
        return "precision", (
            f"A longer horizon does not help, and the prediction itself may be off by {error:.1%}."
        )
    return None, (
        "A longer horizon does not help, and rounding does not explain it, so the prediction may "
        "be wrong."
    )
