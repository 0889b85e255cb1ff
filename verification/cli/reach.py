"""`oog reach`, and `oog calibrate`, which sets the thresholds of its alarms."""

from typing import Annotated, Any

import testbed
import verification
from testbed.signatures import options_of
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.sampling import sampling_flags
from verification.cli.terminal import emit, fields, progress, table, warn

Alarm = Annotated[
    str | None, option("The alarm to evade. By default energy.", metavar="energy|chi2|cusum")
]
FalseAlarmRate = Annotated[
    float | None, option("χ² and CUSUM: the share of the steps that noise alone alarms at: 0.01.")
]
AlarmRate = Annotated[
    float | None, option("χ² and CUSUM: the share that the attacker accepts. Twice the former.")
]
_OUTPUT_FIELDS = "name unit peak limit error reason attack_size attack_energy attack_steps"


@options_of(sampling_flags, without=("terminal", "energy"))
def reach(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    at: o.At = None,
    alarm: Alarm = None,
    false_alarm_rate: FalseAlarmRate = None,
    alarm_rate: AlarmRate = None,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """How far a stealthy attack can push each output. --samples 0 leaves the VaR out."""
    o.check_targets(out, plot)
    model = o.scenario(scenario, actuators, sensors, residuals)
    options |= {
        "alarm": alarm or "energy",
        "noise": o.noise(model, process_noise, measurement_noise),
    }
    options |= {"false_alarm_rate": false_alarm_rate, "alarm_rate": alarm_rate, "at": o.point(at)}
    with progress() as report:
        result = testbed.reach(model, progress=report, **options)
        sampled = " value_at_risk interval share_over_limit" * bool(result.samples)
        outputs = []
        for output in result.outputs:
            outputs.append(
                fields(output, _OUTPUT_FIELDS + sampled) | {"bounded": not output.reason}
            )
            report("sizing the attacks", len(outputs), len(result.outputs))
    if json:
        document = fields(result, "alarm false_alarm_rate alarm_rate shift channels samples beta")
        emit({"outputs": outputs, **document, "seed": options["seed"], "notes": result.notes})
    else:
        header, rows = result._table()
        table(result._heading())
        print()
        table(rows, header)
    warn(result.notes)
    if out:
        testbed.write_result(result.data, out)
    if plot:
        verification.plots.save(verification.plots.reach(result), plot)


def calibrate(
    scenario: o.ScenarioName,
    residuals: o.Residuals = None,
    at: o.At = None,
    alarm: Annotated[str, option("The alarm to set.", metavar="energy|chi2|cusum")] = "energy",
    window: Annotated[
        int | None, option("The steps that energy is summed over. That alarm needs it.")
    ] = None,
    false_alarm_rate: Annotated[
        float, option("The chance of a false alarm in a window, or for χ² and CUSUM at a step.")
    ] = 0.01,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """The threshold that the noise alone seldom passes."""
    model = o.scenario(scenario, None, None, residuals)
    kind: Any = alarm
    with progress() as report:
        monitor = testbed.calibrate(
            model,
            kind,
            false_alarm_rate=false_alarm_rate,
            window=window,
            noise=o.noise(model, process_noise, measurement_noise) or True,
            at=o.point(at),
            seed=seed,
            progress=report,
        )
    if json:
        return emit({"alarm": alarm, **fields(monitor, "threshold false_alarm_rate window bias")})
    chance = f"{false_alarm_rate:g} " + (f"in {window} steps" if window else "at each step")
    threshold = f"{monitor.threshold:.6g}" + " for each residual" * monitor.each
    rows = [("alarm", alarm), ("chance of a false alarm", chance), ("threshold", threshold)]
    if alarm == "energy":
        rows.append(("the scenario's threshold", f"{model.threshold:g}"))
    if alarm == "cusum":
        rows.append(("bias", f"{monitor.bias:g}"))
    return table(rows)
