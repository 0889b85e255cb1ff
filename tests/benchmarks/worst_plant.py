"""How often the search misses an unstable plant that no sample shows."""

import math

import testbed
from tests.support.near_margin import FAMILIES, near_margin

SEEDS = range(200, 240)


def run():
    for family in FAMILIES:
        risks = [testbed.risk(near_margin(family, seed), samples=100) for seed in SEEDS]
        hidden = [risk for risk in risks if risk.largest_impact < math.inf]
        missed = sum(risk.worst_impact < math.inf for risk in hidden)
        print(f"unstable plants missed, {family}: {missed} of {len(hidden)}", flush=True)
