"""`oog reach`."""

from typing import Annotated, Any

import testbed
import verification
from testbed.signatures import options_of
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.sampling import sampling_flags
from verification.cli.terminal import emit, paragraphs, progress, say, table, warn

Alarm = Annotated[
    str | None, option("The alarm to evade. By default energy.", metavar="energy|chi2|cusum")
]
FalseAlarmRate = Annotated[
    float | None, option("χ² and CUSUM: the share of the steps that noise alone alarms at: 0.01.")
]
AlarmRate = Annotated[
    float | None, option("χ² and CUSUM: the share that the attacker accepts. Twice the former.")
]


@options_of(sampling_flags, without=("terminal",))
def reach(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    at: o.At = None,
    alarm: Alarm = None,
    threshold: Annotated[float | None, option("Use this threshold for the energy alarm.")] = None,
    false_alarm_rate: FalseAlarmRate = None,
    alarm_rate: AlarmRate = None,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    simulator: o.Simulator = None,
    linear: o.Linear = False,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """How far a stealthy attack can push each output, and whether its limit is safe."""
    o.check_targets(out, plot)
    model = o.scenario(scenario, actuators, sensors, residuals)
    if threshold is not None:
        if alarm not in (None, "energy") or model.alarm == "none":
            raise testbed.InputError("--threshold sets the energy alarm, which is not in use here.")
        model = model.with_alarm(threshold=threshold)
    options |= {
        "alarm": alarm or "energy",
        "false_alarm_rate": false_alarm_rate,
        "alarm_rate": alarm_rate,
        "noise": o.noise(model, process_noise, measurement_noise),
        "at": o.point(at),
        "simulator": simulator,
        "linear": linear,
    }
    with progress() as report:
        result = testbed.reach(model, progress=report, **options)
        report("sizing the attacks", 0, None)
        document = result.to_json()
    if json:
        emit(document)
    else:
        _show(result)
    warn(result.notes)
    if out:
        testbed.write_result(result.data, out)
    if plot:
        draw = verification.plots.witness if result.verdict.findings else verification.plots.reach
        verification.plots.save(draw(result), plot)


def _show(result: "testbed.Reach") -> None:
    table(result.heading())
    for rows in result.tables():
        say()
        table([list(row.values()) for row in rows], list(rows[0]))
    paragraphs(result.reasons())
