"""`oog simulate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

import testbed
import verification
from testbed.result import figure
from verification.cli import options as o
from verification.cli.attack import Plants, Step, expose, exposed
from verification.cli.options import option
from verification.cli.terminal import emit, progress, table, warn

if TYPE_CHECKING:
    import xarray as xr

    from testbed import Monitor, Scenario

_ALARMS = {"energy_alarm_time": "windowed energy alarm"}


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
    seed: o.Seed = 0,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Run your own attack trace through the loop."""
    from testbed.files.results import read_timed_trace
    from testbed.simulation.conditions import note_other_step

    o.check_targets(out, plot, inputs=(trace,))
    model, point = o.scenario(scenario, actuators, sensors, residuals), o.point(at)
    signal, own_step = read_timed_trace(trace, model.channels, model.time_unit)
    note_other_step(model, own_step)
    if step is None and model.is_continuous:
        step = own_step
    levels, kinds = o.noise(model, process_noise, measurement_noise), o.listed(monitors)
    if window is not None and "energy" not in kinds:
        raise testbed.InputError("--window applies to the energy monitor. Add --monitors energy.")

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
    )
    exposure = expose(model, signal, plants, seed, tail, step)
    document = {str(name): value.item() for name, value in run.data_vars.items() if not value.dims}
    notes = _notes(model, document)
    if json:
        if not model.is_continuous:
            alarms = (name for name in document if name.endswith("alarm_time"))
            document |= {k: int(document[k]) for k in alarms if not math.isnan(document[k])}
        document |= {"step": run.attrs["sample_time"], "time_unit": model.time_unit}
        if each := _each(run):
            document["residuals"] = each
        emit({"horizon": len(signal), **document, **exposed(exposure), "notes": notes})
    else:
        table(_rows(model, run, document) + (exposure.rows() if exposure else []))
    warn(notes)
    if out:
        testbed.write_result(run, out)
    if plot:
        verification.plots.save(verification.plots.attack(run), plot)


def _each(run: "xr.Dataset") -> list[dict[str, Any]]:
    """The energy and the alarm of each residual that has a threshold of its own."""
    if "residual_energies" not in run:
        return []
    columns = (
        run[k].values.tolist() for k in ("residual_output", "residual_energies", "alarm_times")
    )
    return [
        {"name": name, "energy": energy, "alarm_time": alarm, "stealthy": math.isnan(alarm)}
        for name, energy, alarm in zip(*columns, strict=True)
    ]


def _notes(model: "Scenario", document: dict[str, Any]) -> list[str]:
    from testbed.simulation.simulate import OFFSET, noise_note

    notes = [] if document.get("at_rest", True) else [OFFSET]
    alarm = document.get("noise_alarm_time", math.nan)
    return notes if math.isnan(alarm) else [*notes, noise_note(model, alarm)]


def _rows(model: "Scenario", run: "xr.Dataset", document: dict[str, Any]) -> list[tuple[str, str]]:
    from testbed.simulation.clock import duration, moment

    def spent(energy: float) -> str:
        return f"{figure(energy, 7)} of {model.threshold:g}"

    each = [
        (
            f"residual {one['name']}",
            spent(one["energy"])
            + ("" if one["stealthy"] else f", alarm at {moment(model, one['alarm_time'])}"),
        )
        for one in _each(run)
    ]
    return [
        ("horizon", duration(model, run.attrs["horizon"], run.attrs["sample_time"])),
        ("harm ‖y_p‖²", figure(document["performance_energy"], 7)),
        *(each or [("residual ‖y_r‖²", spent(document["residual_energy"]))]),
        ("stealthy", "yes" if document["stealthy"] else "no"),
        *(
            (_ALARMS.get(name) or name.removesuffix("_time").replace("_", " "), moment(model, time))
            for name, time in document.items()
            if name.endswith("alarm_time") and name != "noise_alarm_time"
        ),
    ]
