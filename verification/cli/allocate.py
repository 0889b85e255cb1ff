"""`oog allocate`."""

from typing import Annotated, Any

import testbed
import verification
from testbed.signatures import options_of
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.sampling import sampling_flags
from verification.cli.terminal import progress, show

Method = Annotated[str, option("Prune, or try every set.", metavar="auto|exhaustive")]
TimeLimit = Annotated[float | None, option("Seconds, then give the best set so far.")]


@options_of(sampling_flags)
def allocate(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    at: o.At = None,
    budget: Annotated[float, option("What may be spent. A channel costs 1 by default.")] = 1,
    metric: Annotated[
        str | None,
        option(
            "What to minimise: by default var, or nominal for a peak.", metavar="var|cvar|nominal"
        ),
    ] = None,
    harm: Annotated[
        str, option("The impact, or the share of a limit that is reached.", metavar="impact|peak")
    ] = "impact",
    method: Method = "auto",
    time_limit: TimeLimit = None,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """Which of the open channels to protect, within a budget."""
    options |= {"metric": metric, "harm": harm, "method": method, "time_limit": time_limit}
    options["at"] = o.point(at)
    o.check_targets(out, plot)
    with progress() as report:
        model = o.scenario(scenario, actuators, sensors, residuals)
        result = testbed.allocate(model, budget=budget, progress=report, **options)
    show(result, result.to_json(), json)
    if out:
        testbed.write_result(result, out)
    if plot:
        verification.plots.save(verification.plots.allocation(result), plot)
