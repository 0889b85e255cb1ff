"""`oog simulate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

import testbed
import verification
from testbed.summary import figure
from verification.cli import options as o
from verification.cli.attack import Plants, expose, exposed
from verification.cli.options import option
from verification.cli.terminal import emit, table

if TYPE_CHECKING:
    pass


def simulate(
    scenario: o.ScenarioName,
    trace: Annotated[Path, Argument(help="The attack: .csv, .npz, .mat or .nc.")],
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    at: o.At = None,
    tail: Annotated[bool, option("Count the energy that arrives after the trace ends.")] = True,
    noise: o.Noisy = False,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    initial_state: o.InitialState = None,
    monitors: Annotated[str | None, option("Also run these.", metavar="chi2,cusum")] = None,
    false_alarm_rate: o.FalseAlarmRate = 0.01,
    plants: Plants = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Run your own attack trace through the loop."""
    from testbed.files.results import read_trace

    o.check_targets(out, plot, inputs=(trace,))
    model, point = o.scenario(scenario, actuators, sensors), o.point(at)
    signal, levels = (
        read_trace(trace, model.channels),
        o.noise(model, process_noise, measurement_noise),
    )
    kinds: list[Any] = o.listed(monitors)
    run = testbed.simulate(
        model,
        signal,
        at=point,
        tail=tail,
        noise=levels or noise,
        initial_state=o.state(initial_state),
        monitors=[
            testbed.calibrate(model, kind, false_alarm_rate=false_alarm_rate, noise=levels or True)
            for kind in kinds
        ],
        seed=seed,
        signals=bool(out or plot),
    )
    exposure = expose(model, signal, plants, seed, tail)
    if out:
        testbed.write_result(run, out)
    if plot:
        verification.plots.save(verification.plots.attack(run), plot)
    document = {str(name): value.item() for name, value in run.data_vars.items() if not value.dims}
    alarms = {name: step for name, step in document.items() if name.endswith("alarm_time")}
    if json:
        steps = {name: int(step) for name, step in alarms.items() if not math.isnan(step)}
        return emit({"horizon": len(signal), **document, **steps, **exposed(exposure)})
    rows = [
        ("horizon", f"{len(signal)} steps"),
        ("harm ‖y_p‖²", figure(document["performance_energy"], 7)),
        ("residual ‖y_r‖²", f"{document['residual_energy']:.7g} of {model.threshold:g}"),
        ("stealthy", "yes" if document["stealthy"] else "no"),
    ]
    for name, step in alarms.items():
        rows.append(
            (name[:-5].replace("_", " "), "none" if math.isnan(step) else f"step {step:.0f}")
        )
    return table(rows + (exposure._rows() if exposure else []))
