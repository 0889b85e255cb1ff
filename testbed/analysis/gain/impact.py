"""The impacts of a scenario at many parameter values."""

import numpy as np

from testbed.analysis.gain.batch import Gains, gains
from testbed.analysis.gain.limits import limited_impacts
from testbed.model.arrays import Array
from testbed.model.assembly import assemble
from testbed.model.scenario import Scenario
from testbed.options import Terminal
from testbed.threads import one_thread


def impacts(
    scenario: Scenario, values: Array, *, terminal: Terminal = "rest", energy: float | None = None
) -> Gains:
    """The impact at each row of ``values``, with its frequency and its ``Outcome``.

    The threshold is already multiplied in. A row that has no finite impact is recorded in
    ``outcome``, and raises nothing.
    """
    with one_thread, np.errstate(all="ignore"):
        loops = assemble(scenario, values)
        if energy is not None:
            return limited_impacts(loops, scenario.threshold, energy)
        found = gains(loops, free=terminal == "free")
    return Gains(found.value * scenario.threshold, found.frequency, found.outcome)
