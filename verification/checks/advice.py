"""The advice that follows from a verification."""

import math
from typing import Any

import xarray as xr

import testbed
from testbed.advice import Advice, Harm, advice_by_impact, advice_by_verdict


def advice(
    scenario: testbed.Scenario,
    reach: testbed.Reach | None,
    data: xr.Dataset,
    options: dict[str, Any],
) -> Advice:
    """``options`` are those that gave ``reach``, and ``data`` is the checks' evidence."""
    if reach is not None and reach.verdict.findings:
        return advice_by_verdict(scenario, reach.verdict, options)
    if set(scenario.limits).intersection(scenario.output_names):
        return Advice((), "No change was tried, as there is no verdict on the limits to improve.")
    if "protected_impact" not in data:
        return Advice((), "No change was tried.")
    columns = (data[name].values.tolist() for name in ("protected_impact", "protected_var"))
    now, *protected = map(Harm, *columns)
    attrs, filtered = data.attrs, None
    if "detector_limit" in attrs:
        # The filter's VaR comes from fewer plants, so only its ratio carries over.
        ratio = attrs.get("detector_var", math.nan) / (attrs.get("detector_var_now") or math.nan)
        filtered = Harm(attrs["detector_limit"], ratio * now.value_at_risk)
    options = options | {"samples": attrs["protected_samples"]}
    by_channel = dict(zip(scenario.channels, protected, strict=True))
    return advice_by_impact(scenario, now, by_channel, filtered, options)
