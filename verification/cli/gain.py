"""`oog gain`."""

from typing import Annotated, Any

import testbed
import verification
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import show, table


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
    found = testbed.zeros(model, at=point) if zeros else None
    show(result, result.to_json() | (found.to_json() if found else {}), json)
    if found and not json:
        table(found.rows())
    if plot:
        curve = testbed.sweep(model, energy=energy, at=point)
        verification.plots.save(verification.plots.gain(curve), plot)
