"""`oog attack`, `oog simulate` and `oog dataset`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

import attacks
import testbed
import verification
from testbed.summary import figure
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import emit, fields, progress, show, table

if TYPE_CHECKING:
    from attacks import Attack, Exposure
    from testbed import Scenario

Plants = Annotated[
    int | None, option("Also run it, without noise, on this many sampled plants.", min=1)
]
_KINDS = "auto, dual, zero, null or optimal; or bias, ramp, sinusoid, replay, dos or scaling."


def attack(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    at: o.At = None,
    kind: Annotated[str, option(_KINDS)] = "auto",
    horizon: Annotated[
        int | None, option("Steps. By default as needed, or 200 if classic.")
    ] = None,
    fraction: Annotated[float | None, option("The share of a finite gain to reach: 0.999.")] = None,
    impact: Annotated[float | None, option("The impact to reach if it is unbounded: 1e6.")] = None,
    terminal: Annotated[str | None, option("As for `oog gain`.", metavar="rest|free")] = None,
    energy: o.Energy = None,
    start: Annotated[
        int | None, option("Classic: the first step. A quarter of the way in.")
    ] = None,
    end: Annotated[int | None, option("Classic: the step after the last. The horizon.")] = None,
    amplitude: Annotated[float | None, option("Of a bias, ramp or sinusoid: 1.")] = None,
    frequency: Annotated[float | None, option("Of a sinusoid, in rad/sample: 0.3.")] = None,
    factor: Annotated[float | None, option("Of a scaling attack: 1.5.")] = None,
    stealthy: Annotated[
        bool, option("Classic: scale it to just stay stealthy.", "--stealthy")
    ] = False,
    noise: o.Noisy = False,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    initial_state: o.InitialState = None,
    plants: Plants = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Make an attack, and measure it in the simulator."""
    o.check_targets(out, plot)
    model = o.scenario(scenario, actuators, sensors)
    worst = {"fraction": fraction, "impact": impact, "terminal": terminal, "energy": energy}
    classic = {"start": start, "end": end, "amplitude": amplitude, "frequency": frequency}
    classic_more = {
        "factor": factor,
        "stealthy": stealthy or None,
        "noise": o.noise(model, process_noise, measurement_noise) or noise or None,
        "initial_state": o.state(initial_state),
    }
    common = {"horizon": horizon, "at": o.point(at)}
    result = _make(model, kind, seed, common, worst, classic | classic_more)
    exposure = _expose(model, result, plants, seed, result.tail)
    if out:
        testbed.write_result(result.to_dataset(), out)
    if plot:
        verification.plots.save(verification.plots.attack(result), plot)
    document = fields(
        result,
        "kind horizon performance_energy residual_energy stealthy energy predicted reached "
        "horizon_needed tail source channels",
    )
    show(result, document | _exposed(exposure), json)
    if exposure and not json:
        table(exposure._rows())


def _make(model: "Scenario", kind: Any, seed: int, *groups: dict[str, Any]) -> "Attack":
    """An option of another kind is refused, as ignoring it would give another attack."""
    from attacks.scripted import ADDITIVE, CLASSIC
    from attacks.worst import KINDS
    from testbed.options import choice

    choice("--kind", kind, (*KINDS, *CLASSIC))
    common, worst, classic = ({k: v for k, v in g.items() if v is not None} for g in groups)
    own = {"amplitude": ADDITIVE, "frequency": ["sinusoid"], "factor": ["scaling"]}
    others = [*worst, *(name for name in classic if kind not in own.get(name, CLASSIC))]
    for name in classic if kind in KINDS else others:
        flag = "Noise" if name == "noise" else "--" + name.replace("_", "-")
        raise testbed.InputError(f"{flag} does not apply to --kind {kind}.")
    if kind in KINDS:
        return attacks.worst_case(model, kind=kind, **common, **worst)
    return attacks.classic(model, kind, seed=seed, **common, **classic)


def _expose(
    model: "Scenario", signal: Any, plants: int | None, seed: int, tail: bool
) -> "Exposure | None":
    if plants is None:
        return None
    with progress() as report:
        return attacks.across_plants(
            model, signal, samples=plants, seed=seed, tail=tail, progress=report
        )


def _exposed(exposure: "Exposure | None") -> dict[str, Any]:
    names = "detection_probability interval time_to_alarm harm_before_alarm unstable"
    return {} if exposure is None else {"across_plants": fields(exposure, names)}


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
    from testbed.files.traces import read_trace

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
    exposure = _expose(model, signal, plants, seed, tail)
    if out:
        testbed.write_result(run, out)
    if plot:
        verification.plots.save(verification.plots.attack(run), plot)
    document = {str(name): value.item() for name, value in run.data_vars.items() if not value.dims}
    alarms = {name: step for name, step in document.items() if name.endswith("alarm_time")}
    if json:
        steps = {name: int(step) for name, step in alarms.items() if not math.isnan(step)}
        return emit({"horizon": len(signal), **document, **steps, **_exposed(exposure)})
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


def dataset(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    runs: Annotated[int, option("The number of runs.")] = 100,
    horizon: Annotated[int, option("The steps of each run.")] = 200,
    kinds: Annotated[str | None, option("Such as worst,bias,replay. By default all.")] = None,
    attack_free: Annotated[float, option("The chance that a run has no attack.")] = 0.25,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    false_alarm_rate: o.FalseAlarmRate = 0.001,
    seed: o.Seed = 0,
    out: Annotated[Path, option(".nc and .csv are streamed.", metavar="FILE")] = Path("dataset.nc"),
    json: o.Json = False,
) -> None:
    """Write labelled runs, to test or train a detector."""
    model = o.scenario(scenario, actuators, sensors)
    with progress() as report:
        attacks.write_dataset(
            model,
            out,
            runs=runs,
            horizon=horizon,
            kinds=None if kinds is None else o.listed(kinds),
            attack_free=attack_free,
            noise=o.noise(model, process_noise, measurement_noise),
            false_alarm_rate=false_alarm_rate,
            seed=seed,
            progress=report,
        )
    document = {"runs": runs, "horizon": horizon, "seed": seed, "file": str(out)}
    emit(document) if json else table((key, str(value)) for key, value in document.items())
