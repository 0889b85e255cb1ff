"""What would lower the harm, ranked by effect, each with the command that does it."""

import json
import math
import shlex
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from verification.checks.result import Verification
from verification.report.exposure import has_unending_attack, rounded

# A change that gains less than this factor is not worth advising.
WORTHWHILE = 1.01
# One filter that serves every plant falls short of its best case, so that must be larger.
WORTH_A_FILTER = 1.5


class Action(NamedTuple):
    """``factor`` is how many times less harm is left."""

    factor: float
    title: str
    effect: str
    command: str


def _factor(before: float, after: float) -> float:
    if not after < before:
        return 1.0
    return math.inf if after == 0 else before / after


def _falls(name: str, before: float, after: float) -> str:
    verb = "goes" if after != before else "stays"
    change = f"from {rounded(before)} to" if after != before else "at"
    return f"{name} {verb} {change} {rounded(after)}"


def _protecting(result: Verification, source: Sequence[str]) -> Action | None:
    data, channels = result.data, result.gain.channels
    nominal, var = data["protected_impact"].values, data["protected_var"].values
    by_var = bool((var < math.inf).any())
    risks = var if by_var else nominal
    best = int(np.lexsort((nominal[1:], risks[1:]))[0])
    factor, cost = _factor(risks[0], risks[best + 1]), data["protected_cost"].values[best + 1]
    command = ["oog", "allocate", *source, "--budget"]
    metric = [] if by_var else ["--metric", "nominal"]
    if risks[best + 1] == math.inf:
        effect = "No single one bounds the harm. The command finds the least budget that does."
        return Action(
            math.inf, "Protect several channels", effect, shlex.join([*command, "1", *metric])
        )
    if factor < WORTHWHILE:
        return None
    changes = [_falls("the nominal impact", nominal[0], nominal[best + 1])]
    changes = [_falls("the Value-at-Risk", var[0], var[best + 1])] * by_var + changes
    effect = ", and ".join(changes)
    effect = f"T{effect[1:]}." if len(channels) > 1 else "It is the only open channel."
    command += [f"{cost:g}", *metric]
    return Action(factor, f"Protect “{channels[best]}”", effect, shlex.join(command))


def _hardening(result: Verification, source: Sequence[str]) -> Action | None:
    attrs = result.data.attrs
    if "detector_limit" not in attrs:
        return None
    factor = _factor(result.gain.impact, attrs["detector_limit"])
    effect = "At best, " + _falls("the nominal impact", result.gain.impact, attrs["detector_limit"])
    if attrs.get("detector_var", math.inf) < math.inf:
        factor = _factor(attrs["detector_var_now"], attrs["detector_var"])
        effect += f", and the Value-at-Risk falls {rounded(factor, 2)} times"
    if factor < WORTH_A_FILTER:
        return None
    effect += ". No linear filter with the same noise energy does better."
    if has_unending_attack(result):
        effect += " No filter stops the attack that never ends."
    command = ["oog", "harden", *source, "--out", f"{PurePath(source[0]).stem}-hardened.toml"]
    command += [f"--at={k}={v!r}" for k, v in json.loads(attrs["options"]).get("at", {}).items()]
    if attrs["noise_assumed"]:
        effect += " The scenario has no noise, so all sensors were taken to be equally noisy."
        command += ["--measurement-noise", "0.1"]
    return Action(factor, "Give the detector a better filter", effect, shlex.join(command))


def actions(result: Verification, source: Sequence[str]) -> list[Action]:
    """``source`` names the scenario on a command line."""
    found = filter(None, (_protecting(result, source), _hardening(result, source)))
    return sorted(found, key=lambda action: -action.factor)
