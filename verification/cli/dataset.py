"""`oog dataset`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import attacks
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import emit, progress, table

if TYPE_CHECKING:
    pass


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
