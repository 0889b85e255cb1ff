"""From a scenario to a better detector for it."""

import math
from dataclasses import dataclass

import numpy as np

from testbed.analysis.gain import gain
from testbed.analysis.hardening.design import best_filter
from testbed.analysis.hardening.filters import Filter, filtered_detector
from testbed.analysis.hardening.limit import Limit, detector_limit
from testbed.analysis.running.runner import Runner
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.model.assembly import assemble
from testbed.model.scenario import Scenario
from testbed.options import At
from testbed.progress import Progress
from testbed.result import channel_list
from testbed.threads import one_thread

#: By default, this share of the old residual is kept, and the design is for this many plants.
KEEP, PLANTS = 0.1, 50
# The limit and the new gain are each known to about this share.
LIMIT_ERROR = 2e-3


@dataclass(frozen=True, eq=False)
class Redesign:
    """A scenario with a filter after its residual, at the same threshold.

    ``points`` are the plants of the design, the nominal one first, and ``before`` their impacts.
    """

    scenario: Scenario
    filter: Filter
    order: int
    impact: float
    limit: Limit
    points: Array
    before: Array


def redesign(
    scenario: Scenario,
    *,
    at: At,
    seed: int,
    progress: Progress,
    order: int | None = None,
    keep: float = KEEP,
    samples: int = PLANTS,
) -> Redesign:
    """The best filter for a scenario whose nominal gain is finite and positive."""
    if alarmed := [name for name in scenario.all_residual_names if name in scenario.alarms]:
        raise InputError(
            f"{scenario.name}: a filter replaces the residuals, so they cannot keep their high and "
            f"low alarms. Remove {channel_list(alarmed)} from [alarms]."
        )
    point, count = scenario.point(at), samples if scenario.parameters else 0
    with one_thread, np.errstate(all="ignore"):
        limit = detector_limit(scenario, point)
        points = np.vstack([point, scenario.draw(count, np.random.default_rng([seed, 2]))])
        before = Runner(progress=progress).run(scenario, points, "plants to design for")["impact"]
        usable = (before > 0) & (before < math.inf)
        design = best_filter(limit, assemble(scenario, points[usable]), keep, order, progress)
    hardened = scenario.with_detector(filtered_detector(scenario, design.filter))
    new = gain(hardened, at=at)
    if not limit.gain * (1 - LIMIT_ERROR) <= new.value < math.inf:
        raise NumericalError(
            f"{scenario.name}: the new detector's gain is {new.value:.6g}, where the limit is "
            f"{limit.gain:.6g}, so the design is beyond double precision."
        )
    return Redesign(hardened, design.filter, design.bank.order, new.impact, limit, points, before)
