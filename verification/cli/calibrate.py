"""`oog calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import testbed
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import progress, show


def calibrate(
    scenario: o.ScenarioName,
    residuals: o.Residuals = None,
    at: o.At = None,
    alarm: Annotated[str, option("The alarm to set.", metavar="energy|chi2|cusum")] = "energy",
    window: Annotated[
        int | None, option("The steps that energy is summed over. By default detector.window.")
    ] = None,
    false_alarm_rate: Annotated[
        float, option("The chance of a false alarm in a window, or for χ² and CUSUM at a step.")
    ] = 0.01,
    log: Annotated[
        Path | None, option("Set it from a plant's logged commands and readings.", metavar="FILE")
    ] = None,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """The threshold that the noise alone seldom passes, in the model or in a log."""
    model = o.scenario(scenario, None, None, residuals)
    kind: Any = alarm
    with progress() as report:
        monitor = testbed.calibrate(
            model,
            kind,
            false_alarm_rate=false_alarm_rate,
            window=window,
            noise=o.noise(model, process_noise, measurement_noise) or True,
            log=log,
            at=o.point(at),
            seed=seed,
            progress=report,
        )
    show(monitor, monitor.to_json(), json)
