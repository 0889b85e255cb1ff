"""The rule by which a scenario is safe, unsafe or unknown."""

import math
from typing import Any

import numpy as np

from testbed.analysis.reach import Alarm, SampledPeaks
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario, as_scenario
from testbed.notes import Note
from testbed.options import Model
from testbed.safety.verdict import Finding, Verdict


def limit_shares(scenario: Scenario, values: Array) -> Array:
    """The share of its limit that each output can reach, shaped (row of ``values``, output).

    It is 0 for an output with no limit, and infinite if unbounded or on an unstable plant.
    """
    limit = scenario.bands(values).limit
    if not scenario.channels:
        return np.zeros(limit.low.shape)
    peaks = SampledPeaks(Alarm("energy"))(scenario, values)["peak"]
    return np.asarray(np.where(limit.is_set, peaks, 0.0) / np.minimum(-limit.low, limit.high))


def judge(model: Model, **options: Any) -> Verdict:
    """The verdict of :func:`reach`, with the same options, but without its peaks and their VaR."""
    scenario = as_scenario(model)
    point = scenario.point(options.get("at"))[None]
    shares, rest = limit_shares(scenario, point)[0], scenario.at_rest(scenario.output_names, point)
    low, high = (rest + end for end in scenario.bands(point).limit)
    why = Note("No bound is known before the alarm.", "no-bound", "caution")
    findings = tuple(
        Finding(
            name,
            scenario.units.get(name, ""),
            float(rest[0, index]),
            (float(low[0, index]), float(high[0, index])),
            "unknown",
            why,
            None,
            None,
            (-math.inf, math.inf),
            None,
            float(shares[index]),
            None,
        )
        for index, name in enumerate(scenario.output_names)
        if name in scenario.limits
    )
    return Verdict("unknown", why, findings, "the linear model", "the scenario's alarms")
