"""`oog compare`."""

from typing import Annotated, Any

from typer import Argument

import testbed
import verification
from testbed.errors import InputError
from testbed.signatures import options_of
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.sampling import sampling_flags
from verification.cli.terminal import emit, progress, table, warn


@options_of(sampling_flags, without=("terminal", "checkpoint"))
def compare(
    scenarios: Annotated[
        list[str], Argument(metavar="SCENARIO...", help="Files, or names from `oog cases`.")
    ],
    vary: Annotated[
        list[str] | None,
        option("Values of a definition, such as gain=1,2,5. Repeatable.", metavar="NAME=VALUES"),
    ] = None,
    false_alarm_rate: Annotated[
        float | None, option("The chance of a false alarm in one window. By default 0.01.")
    ] = None,
    window: Annotated[
        int | None, option("The steps in a window: by default the alarms' own, or 100.")
    ] = None,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """Designs side by side, at equal false alarms."""
    from testbed.advice.comparison.compare import named_designs

    o.check_targets(out, plot, inputs=tuple(scenarios))
    designs = {}
    for name, loaded in named_designs(scenarios, _varied(vary or [])).items():
        model = o.narrowed(loaded, actuators, sensors, residuals)
        noise = o.noise(model, process_noise, measurement_noise)
        designs[name] = model if noise is None else model.with_noise(noise)
    with progress() as report:
        result = testbed.compare(
            designs, false_alarm_rate=false_alarm_rate, window=window, progress=report, **options
        )
    if json:
        emit(result.to_json())
    else:
        header, rows = result.table()
        table(rows, header)
        table([[""], [result.calibration]])
    warn(result.notes)
    if out:
        testbed.write_result(result, out)
    if plot:
        verification.plots.save(verification.plots.comparison(result), plot)


def _varied(assignments: list[str]) -> dict[str, list[str]]:
    """The values stay text, which a definition reads as it does any expression."""
    varied: dict[str, list[str]] = {}
    for assignment in assignments:
        name, _, values = (part.strip() for part in assignment.partition("="))
        if not name or not o.listed(values):
            raise InputError(f"--vary: {assignment!r} needs a name and values, such as gain=1,2,5.")
        if name in varied:
            raise InputError(f"--vary: {name} is given twice.")
        varied[name] = o.listed(values)
    return varied
