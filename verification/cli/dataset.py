"""`oog dataset`."""

from json import loads
from pathlib import Path
from typing import Annotated

import attacks
import testbed
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import emit, progress, table, warn

_KINDS = "Such as worst,bias,hidden, or all. By default worst and the classic kinds."
_ALARM_RATE = "The χ² alarm rate that hidden and peak runs keep to. Twice the false-alarm rate."
_SIGNAL = "An attack of your own, as a further kind with the file's name. Repeatable."


def dataset(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    runs: Annotated[int, option("The number of runs.")] = 100,
    horizon: Annotated[int, option("The steps of each run.")] = 200,
    kinds: Annotated[str | None, option(_KINDS)] = None,
    signal: Annotated[list[Path] | None, option(_SIGNAL, metavar="FILE")] = None,
    subsets: Annotated[
        bool, option("Attack a random subset of the open channels in each run.", "--subsets")
    ] = False,
    attack_free: Annotated[float, option("The chance that a run has no attack.")] = 0.25,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    false_alarm_rate: o.FalseAlarmRate = 0.001,
    alarm_rate: Annotated[float | None, option(_ALARM_RATE)] = None,
    simulator: o.Simulator = None,
    linear: o.Linear = False,
    seed: o.Seed = 0,
    out: Annotated[Path, option(".nc and .csv are streamed.", metavar="FILE")] = Path("dataset.nc"),
    json: o.Json = False,
) -> None:
    """Write labelled runs, to test or train a detector."""
    from testbed.files.results import read_timed_trace
    from testbed.simulation.conditions import note_other_step

    files = signal or []
    o.check_targets(out, None, inputs=tuple(files))
    model = o.scenario(scenario, actuators, sensors, residuals)
    own = {}
    for file in files:
        own[file.stem], step = read_timed_trace(file, model.channels, model.time_unit)
        note_other_step(model, step)
    if len(own) < len(files):
        raise testbed.InputError("--signal: two files have the same name, which labels their runs.")
    with progress() as report:
        attrs = attacks.write_dataset(
            model,
            out,
            runs=runs,
            horizon=horizon,
            kinds=None if kinds is None else o.listed(kinds),
            signals=own,
            subsets=subsets,
            attack_free=attack_free,
            noise=o.noise(model, process_noise, measurement_noise),
            false_alarm_rate=false_alarm_rate,
            alarm_rate=alarm_rate,
            simulator=simulator,
            linear=linear,
            seed=seed,
            progress=report,
        )
    document = {"runs": runs, "horizon": horizon, "seed": seed, "file": str(out)}
    rates = {key: value for key, value in attrs.items() if key.endswith("alarm_rate")}
    notes = loads(attrs["notes"])
    if json:
        emit({**document, **rates, "notes": notes})
    else:
        rows = [(key, str(value)) for key, value in document.items()]
        table(rows + [(key.replace("_", " "), f"{value:.3g}") for key, value in rates.items()])
    warn(notes)
