"""The report's words for the outputs' peaks, and for the attack in its first figure."""

import math

import numpy as np

from testbed.result import with_unit
from testbed.safety import Reach
from testbed.safety.deviation import sizes_in_words
from verification.report.exposure import rounded

# A VaR is not shown unless this many of its samples lie above it.
FEWEST_ABOVE = 3


def has_var(reach: Reach) -> bool:
    return reach.samples * reach.beta >= FEWEST_ABOVE


def peak_rows(reach: Reach) -> list[list[str]]:
    """Each output's name and peak, and its VaR if there are samples enough."""
    rows = []
    for output in reach.outputs:
        values = [output.peak, output.value_at_risk] if has_var(reach) else [output.peak]
        cells = ["–" if value is None else with_unit(value, output.unit, 3) for value in values]
        rows.append([output.name, *cells])
    return rows


def first_attack(reach: Reach) -> str:
    """What the attack in the first figure does, and how large it is."""
    witness, scenario = reach.witness, reach.scenario
    assert witness is not None
    units, start = scenario.units, witness.rest
    # A temperature that moves by 0.2 K from 324 K needs more digits than one that moves by 20.
    digits = 3 + int(math.log10(max(abs(start) / (witness.deviation or math.inf), 1)))
    first, last = (
        with_unit(value, units.get(witness.output, ""), digits) for value in (start, witness.value)
    )
    sizes = dict(zip(scenario.channels, np.abs(witness.signal).max(axis=0), strict=True))
    size = sizes_in_words(sizes, units, "“{}”")
    words = (
        f"In this simulated run, “{witness.output}” goes from {first} to {last} in "
        f"{rounded(witness.time)} {scenario.time_unit}, before any alarm. The false data is as "
        f"large as {size}."
    )
    closest = reach.verdict.closest
    if closest and closest.time_to_limit is not None and closest.time_to_limit < witness.time:
        words += " The time to the limit below is that of the quickest attack."
    if not reach.verdict.findings and any(one.peak == math.inf for one in reach.outputs):
        words += " An output with no bound can be pushed further than this."
    if list(witness.at.values()) == scenario.point().tolist():
        return words
    plant = ", ".join(f"{name} = {rounded(value, 4)}" for name, value in witness.at.items())
    return f"{words} The plant has {plant}."
