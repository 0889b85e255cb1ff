"""The report's words for each output: its limit, how far it goes, and the attack that does it."""

import math
from typing import NamedTuple

import numpy as np

from testbed.result import with_unit
from testbed.safety import Finding, Reach
from verification.report.exposure import COLOURS, Level, rounded

# A VaR is not shown unless this many of its samples lie above it.
FEWEST_ABOVE = 3
NONE = "–"


class LimitRow(NamedTuple):
    """A finding, as text."""

    name: str
    rest: str
    limit: str
    reached: str
    bound: str
    time: str
    safety: str
    why: str
    level: Level


def limit_rows(reach: Reach) -> list[LimitRow]:
    return [_row(finding, reach.scenario.time_unit) for finding in reach.verdict.findings]


def _row(finding: Finding, time_unit: str) -> LimitRow:
    def by_side(values: tuple[float | None, float | None], infinite: str) -> str:
        sides = zip(("down to", "up to"), values, finding.limit, strict=True)
        return "\n".join(
            f"{side} {_own(value, finding)}" if math.isfinite(value) else infinite
            for side, value, limit in sides
            if value is not None and math.isfinite(limit)
        )

    time = finding.time_to_limit
    return LimitRow(
        name=finding.name,
        rest=_own(finding.rest, finding),
        limit=by_side(finding.limit, NONE),
        reached=by_side((finding.lowest, finding.highest), "any value") or NONE,
        bound=by_side(finding.bound, "none"),
        time=NONE if time is None else f"{rounded(time)} {time_unit}",
        safety=finding.safety,
        why=finding.why,
        level=COLOURS[finding.safety],
    )


def _own(value: float, finding: Finding) -> str:
    """A signal's own value, with digits enough to show three of its distance from the limit."""
    room = min(abs(end - finding.rest) for end in finding.limit)
    return with_unit(value, finding.unit, 4 + int(math.log10(max(abs(finding.rest) / room, 1))))


def has_var(reach: Reach) -> bool:
    return reach.samples * reach.beta >= FEWEST_ABOVE


def peak_rows(reach: Reach) -> list[list[str]]:
    """Each output's name and peak, and its VaR if there are samples enough."""
    rows = []
    for output in reach.outputs:
        values = [output.peak, output.value_at_risk] if has_var(reach) else [output.peak]
        cells = [NONE if value is None else with_unit(value, output.unit, 3) for value in values]
        rows.append([output.name, *cells])
    return rows


def closest_attack(reach: Reach) -> str:
    """What the attack in the first figure does, and how large it is."""
    finding, scenario = reach.verdict.closest, reach.scenario
    if finding is None or (witness := finding.witness) is None:
        return "This attack ends, and raises no alarm. Its output has the largest finite peak."
    sizes = dict(zip(scenario.channels, np.abs(witness.signal).max(axis=0), strict=True))
    # Sizes in different units cannot be compared, so the largest in each unit is given.
    largest = {scenario.units.get(name, ""): name for name in sorted(sizes, key=sizes.__getitem__)}
    size = " and ".join(f"{with_unit(sizes[n], unit, 3)} to “{n}”" for unit, n in largest.items())
    words = (
        f"In this simulated run, “{finding.name}” goes from {_own(finding.rest, finding)} to "
        f"{_own(witness.value, finding)} in {rounded(witness.time)} {scenario.time_unit}, before "
        f"any alarm. The attack adds up to {size}."
    )
    if list(witness.at.values()) == scenario.point().tolist():
        return words
    plant = ", ".join(f"{name} = {rounded(value, 4)}" for name, value in witness.at.items())
    return f"{words} The plant has {plant}."
