"""`oog attack`."""

import inspect
from typing import TYPE_CHECKING, Annotated, Any

import attacks
import testbed
import verification
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.reach import Alarm, AlarmRate, FalseAlarmRate
from verification.cli.terminal import progress, show, table

if TYPE_CHECKING:
    from attacks import Attack, Exposure
    from testbed import Scenario

Plants = Annotated[
    int | None,
    option("Also run it, without noise, on this many sampled plants. Robust: 2000.", min=1),
]
Step = Annotated[
    float | None, option("Continuous loops: the time for which each row of the attack is held.")
]
_KINDS = (
    "auto, dual, zero, null, optimal, peak or robust; "
    "or bias, ramp, sinusoid, replay, dos or scaling."
)


def attack(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    at: o.At = None,
    kind: Annotated[str, option(_KINDS)] = "auto",
    horizon: Annotated[
        int | None, option("Steps. By default as needed, or 200 if classic.")
    ] = None,
    step: Step = None,
    fraction: Annotated[
        float | None, option("The share to reach of a gain, 0.999; a peak, 0.995; if robust, 0.99.")
    ] = None,
    impact: Annotated[float | None, option("The impact to reach if it is unbounded: 1e6.")] = None,
    terminal: Annotated[str | None, option("As for `oog gain`.", metavar="rest|free")] = None,
    energy: o.Energy = None,
    output: Annotated[
        str | None, option("Peak: the output to push. The one that goes furthest.", metavar="NAME")
    ] = None,
    side: Annotated[
        str | None,
        option("Peak: the way to push it. The further one.", metavar="up|down"),
    ] = None,
    deviation: Annotated[
        float | None, option("Peak: how far to push it if unbounded. Twice its limit, or 10.")
    ] = None,
    samples: Annotated[int | None, option("Robust: the plants to design it on: 600.")] = None,
    alarm: Alarm = None,
    false_alarm_rate: FalseAlarmRate = None,
    alarm_rate: AlarmRate = None,
    start: Annotated[
        int | None, option("Classic: the first step. A quarter of the way in.")
    ] = None,
    end: Annotated[int | None, option("Classic: the step after the last. The horizon.")] = None,
    amplitude: Annotated[float | None, option("Of a bias, ramp or sinusoid: 1.")] = None,
    frequency: Annotated[
        float | None, option("Of a sinusoid, in rad/sample (rad/time if continuous): 0.3.")
    ] = None,
    factor: Annotated[float | None, option("Of a scaling attack: 1.5.")] = None,
    stealthy: Annotated[
        bool, option("Classic: scale it to just stay stealthy.", "--stealthy")
    ] = False,
    noise: o.Noisy = False,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    initial_state: o.InitialState = None,
    simulator: o.Simulator = None,
    linear: o.Linear = False,
    plants: Plants = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Make an attack, and measure it in the simulator."""
    o.check_targets(out, plot)
    model = o.scenario(scenario, actuators, sensors, residuals)
    given = {
        "horizon": horizon,
        "step": step,
        "at": o.point(at) or None,
        "fraction": fraction,
        "impact": impact,
        "terminal": terminal,
        "energy": energy,
        "output": output,
        "side": side,
        "deviation": deviation,
        "alarm": alarm,
        "false_alarm_rate": false_alarm_rate,
        "alarm_rate": alarm_rate,
        "samples": samples,
        "plants": plants if kind == "robust" else None,
        "start": start,
        "end": end,
        "amplitude": amplitude,
        "frequency": frequency,
        "factor": factor,
        "stealthy": stealthy or None,
        "noise": o.noise(model, process_noise, measurement_noise) or noise or None,
        "initial_state": o.state(initial_state),
        "simulator": simulator,
        "linear": linear or None,
    }
    if simulator and plants:
        raise testbed.InputError("--plants samples the model, so it takes no --simulator.")
    result = _make(model, kind, seed, {k: v for k, v in given.items() if v is not None})
    # A robust attack has already been run on fresh plants, and shows that itself.
    exposure = None if kind == "robust" else expose(model, result, plants, seed, result.tail)
    show(result, result.to_json() | exposed(exposure), json)
    if exposure and not json:
        table(exposure.rows())
    if out:
        testbed.write_result(result.to_dataset(), out)
    if plot:
        has_ends = kind == "peak" and (model.ranges or model.alarms)
        draw = verification.plots.witness if has_ends else verification.plots.attack
        verification.plots.save(draw(result), plot)


def _make(model: "Scenario", kind: Any, seed: int, given: dict[str, Any]) -> "Attack":
    """An option of another kind is refused, as ignoring it would give another attack."""
    from attacks.scripted import CLASSIC, SETTINGS
    from attacks.worst.attack import KINDS
    from testbed.options import choice

    choice("--kind", kind, (*KINDS, "peak", "robust", *CLASSIC))
    maker = "worst_case" if kind in KINDS else "classic" if kind in CLASSIC else f"{kind}_attack"
    make = getattr(attacks, maker)
    takes = inspect.signature(make).parameters
    for name in given:
        if name not in takes or kind not in SETTINGS.get(name, [kind]):
            flag = "Noise" if name == "noise" else "--" + name.replace("_", "-")
            raise testbed.InputError(f"{flag} does not apply to --kind {kind}.")
    if kind == "peak" and given.get("noise") is True:
        given["noise"] = model.noise
    with progress() as report:
        usual = {"kind": kind, "seed": seed, "progress": report}
        attack: Attack = make(model, **given, **{k: v for k, v in usual.items() if k in takes})
    return attack


def expose(
    model: "Scenario",
    signal: Any,
    plants: int | None,
    seed: int,
    tail: bool,
    step: float | None = None,
) -> "Exposure | None":
    if plants is None:
        return None
    with progress() as report:
        return attacks.across_plants(
            model, signal, samples=plants, seed=seed, tail=tail, step=step, progress=report
        )


def exposed(exposure: "Exposure | None") -> dict[str, Any]:
    return {} if exposure is None else {"across_plants": exposure.to_json()}
