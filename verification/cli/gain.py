"""`oog gain`."""

import math
from typing import Annotated, Any

import testbed
import verification
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import fields, show, table


def gain(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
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
    model, point = o.scenario(scenario, actuators, sensors, residuals), o.point(at)
    choices: dict[str, Any] = {"terminal": terminal, "method": method, "solver": solver}
    result = testbed.gain(model, at=point, energy=energy, **choices)
    document = fields(
        result,
        "bounded impact frequency reason decided error channels terminal energy "
        "practical_impact outputs residuals units alarm sample_time time_unit",
    )
    direction = None if result.direction is None else result.direction.astype(complex)
    document = {"gain": result.value, **document, "direction": direction}
    document["infinite_frequency"] = result.frequency == math.inf  # JSON writes infinity as null.
    found = testbed.zeros(model, at=point) if zeros else None
    if found:
        document["zeros"] = [fields(zero, "value multiplicity") for zero in found.zeros]
    show(result, document, json)
    if found and not json:
        table(found.rows())
    if plot:
        verification.plots.save(verification.plots.gain(testbed.sweep(model, at=point)), plot)
