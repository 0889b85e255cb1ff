"""`oog simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

import testbed
import verification
from verification.cli import options as o
from verification.cli.attack import Plants, Step, expose, exposed
from verification.cli.options import option
from verification.cli.terminal import emit, progress, table, warn

if TYPE_CHECKING:
    from testbed import Monitor


def simulate(
    scenario: o.ScenarioName,
    trace: Annotated[Path, Argument(help="The attack: .csv, .xlsx, .npz, .mat or .nc.")],
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    at: o.At = None,
    step: Step = None,
    tail: Annotated[bool, option("Count the energy that arrives after the trace ends.")] = True,
    noise: o.Noisy = False,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    initial_state: o.InitialState = None,
    monitors: Annotated[str | None, option("Also run these.", metavar="chi2,cusum,energy")] = None,
    false_alarm_rate: o.FalseAlarmRate = 0.01,
    window: Annotated[
        int | None, option("The steps over which the energy monitor sums. By default all.")
    ] = None,
    plants: Plants = None,
    linear: o.Linear = False,
    simulator: o.Simulator = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Run your own attack trace through the loop."""
    from testbed.files.results import read_timed_trace
    from testbed.simulation.conditions import note_other_step
    from testbed.simulation.summary import Summary

    o.check_targets(out, plot, inputs=(trace,))
    model, point = o.scenario(scenario, actuators, sensors, residuals), o.point(at)
    signal, own_step = read_timed_trace(trace, model.channels, model.time_unit)
    note_other_step(model, own_step)
    if step is None and model.is_continuous:
        step = own_step
    levels, kinds = o.noise(model, process_noise, measurement_noise), o.listed(monitors)
    if window is not None and "energy" not in kinds:
        raise testbed.InputError("--window applies to the energy monitor. Add --monitors energy.")

    if simulator and plants:
        raise testbed.InputError("--plants samples the model, but --simulator is one plant.")

    def monitor(kind: Any) -> "Monitor":
        steps = (len(signal) if window is None else window) if kind == "energy" else None
        with progress() as report:
            return testbed.calibrate(
                model,
                kind,
                false_alarm_rate=false_alarm_rate,
                window=steps,
                noise=levels or True,
                progress=report,
            )

    run = testbed.simulate(
        model,
        signal,
        at=point,
        tail=tail,
        noise=levels or noise,
        initial_state=o.state(initial_state),
        monitors=[monitor(kind) for kind in kinds],
        seed=seed,
        signals=bool(out or plot),
        step=step,
        linear=linear,
        simulator=simulator,
    )
    exposure = expose(model.linearised() if linear else model, signal, plants, seed, tail, step)
    summary = Summary(model, run)
    if json:
        emit({**summary.to_json(), **exposed(exposure), "notes": summary.notes})
    else:
        table(summary.rows() + (exposure.rows() if exposure else []))
    warn(summary.notes)
    if out:
        testbed.write_result(run, out)
    if plot:
        verification.plots.save(verification.plots.attack(run), plot)
