"""`oog gain`, `oog risk` and `oog allocate`."""

from pathlib import Path
from typing import Annotated, Any

import testbed
import verification
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import fields, progress, show, table

_RISK_FIELDS = (
    "value_at_risk interval upper_bound cvar largest_impact largest_at samples unbounded unstable "
    "undecided failed beta accuracy confidence"
)


def gain(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    at: o.At = None,
    terminal: o.Terminal = "rest",
    energy: o.Energy = None,
    method: Annotated[str, option("Level sets, or the paper's SDP.", metavar="auto|sdp")] = "auto",
    solver: Annotated[str, option("The SDP's first solver.", metavar="scs|clarabel")] = "scs",
    zeros: Annotated[bool, option("List the residual's invariant zeros.", "--zeros")] = False,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """The most harm that a stealthy attack can do, and why."""
    o.check_targets(None, plot)
    model, point = o.scenario(scenario, actuators, sensors), o.point(at)
    choices: dict[str, Any] = {"terminal": terminal, "method": method, "solver": solver}
    result = testbed.gain(model, at=point, energy=energy, **choices)
    document = fields(
        result, "bounded impact frequency reason decided error channels terminal energy"
    )
    direction = None if result.direction is None else result.direction.astype(complex)
    document = {"gain": result.value, **document, "direction": direction}
    found = testbed.zeros(model, at=point) if zeros else None
    if found:
        document["zeros"] = [fields(zero, "value multiplicity") for zero in found.zeros]
    if plot:
        verification.plots.save(verification.plots.gain(testbed.sweep(model, at=point)), plot)
    show(result, document, json)
    if found and not json:
        table(found._rows())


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
    sampling = _sampling(locals())
    o.check_targets(out, plot)
    with progress() as report:
        result = testbed.risk(o.scenario(scenario, actuators, sensors), progress=report, **sampling)
    show(result, {**fields(result, _RISK_FIELDS), "seed": seed}, json)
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


def allocate(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    budget: Annotated[float, option("What may be spent. A channel costs 1 by default.")] = 1,
    metric: Annotated[str, option("What to minimise.", metavar="var|cvar|nominal")] = "var",
    method: Annotated[str, option("Prune, or try every set.", metavar="auto|exhaustive")] = "auto",
    time_limit: Annotated[float | None, option("Seconds, then give the best set so far.")] = None,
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
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Which of the open channels to protect, within a budget."""
    settings = _sampling(locals())
    settings |= {"metric": metric, "method": method, "time_limit": time_limit}
    o.check_targets(out, plot)
    with progress() as report:
        model = o.scenario(scenario, actuators, sensors)
        result = testbed.allocate(model, budget=budget, progress=report, **settings)
    document = fields(
        result, "protected risk optimal lower_bound cost metric least_budget evaluated"
    )
    document["fresh"] = result.fresh and fields(result.fresh, _RISK_FIELDS)
    for key, columns in (
        ("curve", ["best_risk", "best_set"]),
        ("candidates", ["cost", "risk", "nominal_impact"]),
    ):
        document[key] = result.data[columns].to_dataframe().reset_index().to_dict("records")
    show(result, {**document, "seed": seed}, json)
    if out:
        testbed.write_result(
            result.data.drop_dims("budget") if out.suffix.lower() == ".csv" else result.data, out
        )
    if plot:
        verification.plots.save(verification.plots.allocation(result), plot)


def _sampling(arguments: dict[str, Any]) -> dict[str, Any]:
    """The options that `risk` and `allocate` both pass on under the same names."""
    names = (
        "beta accuracy confidence bound samples seed terminal energy workers scheduler checkpoint"
    )
    return {name: arguments[name] for name in names.split()}
