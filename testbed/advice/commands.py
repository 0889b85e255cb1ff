"""The words and the command lines that both kinds of advice share."""

import csv
import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from testbed.advice.result import STEM
from testbed.analysis.defence.selection import protecting
from testbed.model.scenario import Scenario

# A command needs no flag for an option that has its usual value.
USUAL = {"seed": 0, "beta": 0.1, "confidence": 0.9, "bound": "hoeffding", "linear": False}
#: A change that gains less than this factor is not worth advising.
WORTHWHILE = 1.01


def flags(options: Mapping[str, Any], names: str) -> tuple[str, ...]:
    """The flags for those of the library's ``options`` that are among ``names``."""
    found = []
    for name in names.split():
        value = options.get(name)
        if value is None or value == USUAL.get(name):
            continue
        if name == "at":
            found += [f"--at={parameter}={float(number)!r}" for parameter, number in value.items()]
        elif name == "linear":
            found.append("--linear")
        elif name != "simulator" or isinstance(value, str | os.PathLike):
            found.append(f"--{name}={value}")
    return tuple(found)


def channel_flags(scenario: Scenario) -> tuple[str, str]:
    """The flags that open just the scenario's open channels."""
    split, channels = len(scenario.open_actuators), scenario.channels
    return f"--actuators={_listed(channels[:split])}", f"--sensors={_listed(channels[split:])}"


def _listed(names: Sequence[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(names)
    return line.getvalue()


def harden_flags(options: Mapping[str, Any]) -> tuple[str, ...]:
    """The flags that design a detector, and save it with the threshold for equal false alarms."""
    return f"--out={STEM}-hardened.toml", "--recalibrate", *flags(options, "at seed beta")


def quoted(names: Iterable[str]) -> str:
    *others, last = (f"“{name}”" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def protection_cost(scenario: Scenario, names: Sequence[str]) -> float:
    return float(sum(scenario.costs[name] for name in names))


def enough_to_protect(
    scenario: Scenario, harm: Callable[[Scenario], float], aim: float
) -> tuple[str, ...]:
    """Channels whose protection brings the harm to ``aim`` or under, with none to spare.

    All are closed, and then opened again while that is harmless, the least harmful for its cost
    first. This takes two trials a channel, where the cheapest set would take a search.
    """
    closed = set(scenario.channels)
    alone = {name: harm(protecting(scenario, closed - {name})) for name in scenario.channels}
    for name in sorted(alone, key=lambda name: alone[name] / scenario.costs[name]):
        if alone[name] <= aim and harm(protecting(scenario, closed - {name})) <= aim:
            closed.remove(name)
    return tuple(name for name in scenario.channels if name in closed)
