"""`oog risk`."""

from pathlib import Path
from typing import Annotated, Any

import testbed
import verification
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import fields, progress, show

RISK_FIELDS = (
    "value_at_risk interval upper_bound cvar largest_impact largest_at samples unbounded unstable "
    "undecided failed beta accuracy confidence"
)


def risk(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    beta: o.Beta = 0.1,
    accuracy: o.Accuracy = 0.05,
    confidence: o.Confidence = 0.9,
    bound: o.Bound = "hoeffding",
    samples: o.Samples = None,
    seed: o.Seed = 0,
    terminal: o.Terminal = "rest",
    energy: o.Energy = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    out: o.Out = None,
    plot: Annotated[
        Path | None,
        option("Draw the distribution here, and two more figures beside it.", metavar="FILE"),
    ] = None,
    json: o.Json = False,
) -> None:
    """The Value-at-Risk of the impact over the uncertain plants."""
    settings = sampling(locals())
    o.check_targets(out, plot)
    with progress() as report:
        result = testbed.risk(o.scenario(scenario, actuators, sensors), progress=report, **settings)
    show(result, {**fields(result, RISK_FIELDS), "seed": seed}, json)
    if out:
        testbed.write_result(result.data, out)
    if plot:
        plots = verification.plots
        for suffix, draw in (
            ("", plots.risk),
            ("-curve", plots.var_curve),
            ("-parameters", plots.parameters),
        ):
            plots.save(draw(result), plot.with_stem(plot.stem + suffix))


def sampling(arguments: dict[str, Any]) -> dict[str, Any]:
    """The options that `risk` and `allocate` both pass on under the same names."""
    names = (
        "beta accuracy confidence bound samples seed terminal energy workers scheduler checkpoint"
    )
    return {name: arguments[name] for name in names.split()}
