"""The limit on any detector, against an attack that moves the residual as noise does."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

import testbed
from testbed.advice.hardening.witness import NO_FILTER, WORK, witness_limit
from testbed.analysis.hardening.limit import detector_limit
from testbed.analysis.running import statistics
from testbed.model.assembly import assemble
from testbed.model.noise import is_quiet
from verification.checks.protection import FEWEST_SAMPLES
from verification.checks.result import Check
from verification.checks.study import Study

# A verification finds the limit up to this size, on at most this many sampled plants.
MOST_STATES, PLANTS = 150, 100


def check_limit(study: Study, risk: testbed.Risk | None) -> Iterator[Check]:
    """Also keeps the limit for the report. Without noise, all sensors count as equally noisy."""
    scenario = study.scenario
    if scenario.is_continuous or study.limits.count > 1 or not 0 < study.gain.value < math.inf:
        return
    if scenario.states > MOST_STATES:
        yield Check(NO_FILTER, None, detail=f"It is too slow past {MOST_STATES} states.")
        return
    is_assumed = is_quiet(scenario.noise)
    scenario = scenario.with_noise(testbed.Noise(measurement=1)) if is_assumed else scenario
    try:
        limit = detector_limit(scenario, study.point)
    except (testbed.InputError, testbed.NumericalError) as error:
        yield Check(NO_FILTER, None, detail=str(error))
        return
    figures = {"detector_limit": limit.gain * scenario.threshold, "noise_assumed": int(is_assumed)}
    count = (
        0
        if risk is None
        else study.affordable(1.0, 0, PLANTS, each=2e-5 * (scenario.states + 10) ** 2)
    )
    if risk is not None and min(count, risk.samples) >= FEWEST_SAMPLES:
        impacts, points = (risk.data[name].values[:count] for name in ("impact", "parameters"))
        with np.errstate(all="ignore"):
            least = limit.on_plants(assemble(scenario, points), impacts / scenario.threshold)
        before, after = (statistics.value_at_risk(x, risk.beta) for x in (impacts, least))
        figures["detector_var_now"] = float(before)
        figures["detector_var"] = float(after) * scenario.threshold
        figures["detector_samples"] = len(points)
    study.evidence.append(xr.Dataset(attrs=figures))
    witness = witness_limit(scenario, study.point, limit, study.rng("filters"), work=WORK / 10)
    yield Check(NO_FILTER, *witness)
