"""`oog harden`."""

from pathlib import Path
from typing import Annotated

from typer import Exit

import testbed
import verification
from testbed.errors import InputError
from testbed.files.atomic import check_writable
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import FAILED, progress, show, tell


def harden(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    at: o.At = None,
    order: Annotated[int | None, option("The filter's poles. By default as needed.")] = None,
    keep: Annotated[float, option("The share of the old residual's energy to hold.")] = 0.1,
    samples: Annotated[int, option("The sampled plants to design for.")] = 50,
    process_noise: o.ProcessNoise = None,
    measurement_noise: o.MeasurementNoise = None,
    window: Annotated[
        int | None, option("Count false alarms in this many steps: the alarm's own, or 100.", min=1)
    ] = None,
    recalibrate: Annotated[
        bool, option("Write the threshold that gives equal false alarms.", "--recalibrate")
    ] = False,
    beta: o.Beta = 0.1,
    seed: o.Seed = 0,
    workers: o.Workers = 1,
    out: Annotated[
        Path | None,
        option("Write the new scenario here, and the filter beside it.", metavar="FILE.toml"),
    ] = None,
    filter_out: Annotated[
        Path | None,
        option("The filter's file instead: .mat, .npz or .nc.", "--filter", metavar="FILE"),
    ] = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """A better detector, and the limit on any linear one."""
    filter_out = _check_targets(scenario, out, filter_out, plot)
    model = o.scenario(scenario, actuators, sensors, residuals)
    with progress() as report:
        result = testbed.harden(
            model,
            order=order,
            keep=keep,
            samples=samples,
            noise=o.noise(model, process_noise, measurement_noise),
            window=window,
            beta=beta,
            seed=seed,
            at=o.point(at),
            workers=workers,
            progress=report,
        )
    show(result, result.to_json(), json)
    if result.recalibrated is None:
        if out or filter_out or plot:
            tell("No file was written, as there is no new detector.")
        return
    if out:
        testbed.save(result.recalibrated if recalibrate else result.scenario, out)
    if filter_out:
        testbed.write_result(result.data, filter_out)
    if plot:
        verification.plots.save(verification.plots.hardening(result), plot)
    written = [str(path) for path in (out, filter_out) if path]
    tell(f"Wrote {' and '.join(written)}." if written else "Give --out FILE.toml to keep it.")
    if result.witness is not None and result.witness.passed is False:
        raise Exit(FAILED)


def _check_targets(
    source: str, out: Path | None, filter_out: Path | None, plot: Path | None
) -> Path | None:
    """Refuse what cannot be written before the work, and return the filter's file."""
    if out is not None:
        if out.suffix.lower() not in (".toml", ".json"):
            raise InputError(f"{out}: --out is a scenario file. End its name in .toml or .json.")
        if out.resolve() == Path(source).resolve():
            raise InputError(f"{out}: --out would overwrite this input. Name another file.")
        check_writable(out)
        filter_out = filter_out or out.with_name(f"{out.stem}-filter.mat")
    if filter_out is not None and filter_out.suffix.lower() == ".csv":
        raise InputError(f"{filter_out}: one table cannot hold four matrices. Use .mat or .npz.")
    o.check_targets(filter_out, plot)
    return filter_out
