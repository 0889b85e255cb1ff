"""Checks on the options of library calls. Each returns the value, or names what is wrong."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Literal, TypeAlias

from testbed.errors import InputError
from testbed.model.checks import check_choice, number, shown
from testbed.model.loop import ClosedLoop
from testbed.model.scenario import Scenario, as_scenario

Model: TypeAlias = Scenario | ClosedLoop
At: TypeAlias = Mapping[str, float] | None
Terminal: TypeAlias = Literal["rest", "free"]


def choice(name: str, value: object, allowed: Sequence[str]) -> None:
    check_choice(value, allowed, name)


def between(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """A number strictly between two bounds."""
    with suppress(InputError):
        if low < (found := number(value, name)) < high:
            return found
    wanted = "a finite number"
    if high < math.inf:
        wanted += f" strictly between {low:g} and {high:g}"
    elif low > -math.inf:
        wanted += f" above {low:g}"
    raise InputError(f"{name} is {shown(value)}. It must be {wanted}.")


def whole(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {shown(value)}. It must be a whole number, at least {least}.")
    if int(value) > most:
        raise InputError(f"{name} is {value:,}, past the limit of {most:,}.")
    return int(value)


def with_open_channels(model: Model, purpose: str = "attack") -> Scenario:
    scenario = as_scenario(model)
    if not scenario.channels:
        raise InputError(f"{scenario.name}: no channel is open, so there is nothing to {purpose}.")
    return scenario
