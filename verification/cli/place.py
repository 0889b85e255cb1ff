"""`oog place`."""

from typing import Annotated, Any

import testbed
import verification
from testbed.signatures import options_of
from verification.cli import options as o
from verification.cli.allocate import Method, TimeLimit
from verification.cli.options import option
from verification.cli.sampling import sampling_flags
from verification.cli.terminal import progress, show


@options_of(sampling_flags)
def place(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: Annotated[
        str | None, option("Choose only among these, such as R1,R2.", metavar="NAMES")
    ] = None,
    at: o.At = None,
    budget: Annotated[float, option("What may be spent. A residual costs 1 by default.")] = 1,
    attackers: Annotated[
        int | None, option("How many open channels the attacker takes. By default, all at once.")
    ] = None,
    metric: Annotated[str, option("What to minimise.", metavar="nominal|var|cvar")] = "nominal",
    method: Method = "auto",
    time_limit: TimeLimit = None,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """Which residuals or network nodes to watch, within a budget."""
    options |= {"metric": metric, "method": method, "time_limit": time_limit}
    options["at"] = o.point(at)
    o.check_targets(out, plot)
    with progress() as report:
        model = o.scenario(scenario, actuators, sensors, residuals)
        result = testbed.place(
            model, budget=budget, attackers=attackers, progress=report, **options
        )
    show(result, result.to_json(), json)
    if out:
        testbed.write_result(result, out)
    if plot:
        verification.plots.save(verification.plots.placement(result), plot)
