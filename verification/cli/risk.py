"""`oog risk`."""

from pathlib import Path
from typing import Annotated, Any

import testbed
import verification
from testbed.signatures import options_of
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.sampling import sampling_flags
from verification.cli.terminal import progress, show


@options_of(sampling_flags)
def risk(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    out: o.Out = None,
    plot: Annotated[
        Path | None,
        option("Draw the distribution here, and two more figures beside it.", metavar="FILE"),
    ] = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """The Value-at-Risk of the impact over the uncertain plants, and the worst plant."""
    o.check_targets(out, plot)
    with progress() as report:
        model = o.scenario(scenario, actuators, sensors, residuals)
        result = testbed.risk(model, progress=report, **options)
    show(result, result.to_json(), json)
    if out:
        testbed.write_result(result, out)
    if plot:
        plots = verification.plots
        for suffix, draw in (
            ("", plots.risk),
            ("-curve", plots.var_curve),
            ("-parameters", plots.parameters),
        ):
            plots.save(draw(result), plot.with_stem(plot.stem + suffix))
