"""`oog reach`."""

from typing import Annotated, Any

import testbed
import verification
from testbed.signatures import options_of
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.sampling import sampling_flags
from verification.cli.terminal import emit, fields, progress, say, table, warn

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
        say()
        table(rows, header)
    warn(result.notes)
    if out:
        testbed.write_result(result.data, out)
    if plot:
        verification.plots.save(verification.plots.reach(result), plot)
