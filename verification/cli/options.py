"""The arguments that several commands share, and what they mean."""

import csv
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import testbed
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed import Noise, Scenario

RESULTS = Path("oog-results")


def option(help: str, *names: str, **settings: Any) -> Any:
    return Option(*names, help=help, **settings)


ScenarioName = Annotated[
    str, Argument(metavar="SCENARIO", help="A scenario file, or a name from `oog cases`.")
]
Actuators = Annotated[
    str | None,
    option("Open these, such as A1,A2. With --sensors, it replaces [attack].", metavar="NAMES"),
]
Sensors = Annotated[str | None, option("Open these, such as S1,S3.", metavar="NAMES")]
Residuals = Annotated[str | None, option("Watch only these, such as R1,R2.", metavar="NAMES")]
At = Annotated[
    list[str] | None, option("A realisation, such as delta=0.2. Repeatable.", metavar="NAME=VALUE")
]
Json = Annotated[bool, option("Print one JSON object.", "--json")]
Seed = Annotated[int, option("The seed of every random draw.")]
Terminal = Annotated[
    str, option("rest: the attack ends, as in the paper. free: it need not.", metavar="rest|free")
]
Energy = Annotated[float | None, option("Limit the attack's own energy too.")]
Simulator = Annotated[
    str | None, option("Run on your own simulator.", metavar="FILE.fmu|MODULE:NAME")
]
Linear = Annotated[bool, option("Run the linearisation in place of the equations.", "--linear")]
Beta = Annotated[float, option("The share of plants that may exceed the VaR.")]
Accuracy = Annotated[
    float | None,
    option("How far the VaR's level may be from 1 − β. By default 0.05, or β/2 if that is less."),
]
Confidence = Annotated[float, option("The chance that the accuracy and the intervals hold.")]
Samples = Annotated[int | None, option("Use this many samples.")]
Bound = Annotated[
    str | None, option("The paper's sample bound, or the Beta law's.", metavar="hoeffding|exact")
]
Workers = Annotated[int, option("Local processes.")]
Scheduler = Annotated[str | None, option("A Dask scheduler to run on.", metavar="ADDRESS")]
Checkpoint = Annotated[
    Path | None, option("Keep finished chunks here, and resume from them.", metavar="FILE")
]
Out = Annotated[Path | None, option("Write the result: .nc, .csv, .npz or .mat.", metavar="FILE")]
Plot = Annotated[Path | None, option("Draw the result: .png, .svg or .pdf.", metavar="FILE")]
Figures = Annotated[str, option("The figures' format.", metavar="png|svg|pdf")]
Noisy = Annotated[bool, option("Add the scenario's own noise.", "--noise")]
ProcessNoise = Annotated[float | None, option("Standard deviation on each process state.")]
MeasurementNoise = Annotated[float | None, option("Standard deviation on each sensor.")]
InitialState = Annotated[str | None, option("Such as 1,0,0.", metavar="NUMBERS")]
FalseAlarmRate = Annotated[float, option("Per step, for the χ² and CUSUM monitors.")]


def listed(text: str | None) -> list[str]:
    """The names between commas. Double quotes keep a comma inside a name."""
    parts = next(csv.reader([" ".join((text or "").splitlines())], skipinitialspace=True), [])
    return [part.strip() for part in parts if part.strip()]


def _chosen(text: str | None, known: tuple[str, ...]) -> list[str]:
    """A text that is one name needs no quotes, even with a comma in it."""
    return [text] if text in known else listed(text)


def scenario(
    name: str, actuators: str | None, sensors: str | None, residuals: str | None = None
) -> "Scenario":
    return narrowed(testbed.load(name), actuators, sensors, residuals)


def narrowed(
    loaded: "Scenario", actuators: str | None, sensors: str | None, residuals: str | None
) -> "Scenario":
    """The scenario with the channels and the residuals that the flags name."""
    if residuals is not None:
        loaded = loaded.with_residuals(_chosen(residuals, loaded.all_residual_names))
    if actuators is None and sensors is None:
        return loaded
    known = loaded.actuator_names + loaded.sensor_names
    return loaded.with_channels(_chosen(actuators, known), _chosen(sensors, known))


def _number(text: str, where: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{where}: {text!r} is not a number.") from None


def point(assignments: list[str] | None) -> dict[str, float]:
    values: dict[str, float] = {}
    for assignment in (part for text in assignments or () for part in listed(text)):
        name, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--at: {assignment!r} needs a name and a value, such as delta=0.2.")
        if name in values:
            raise InputError(f"--at: {name} is given twice.")
        values[name] = _number(value, f"--at {name}")
    return values


def state(text: str | None) -> list[float] | None:
    return None if text is None else [_number(x, "--initial-state") for x in text.split(",")]


def noise(model: "Scenario", process: float | None, measurement: float | None) -> "Noise | None":
    """The scenario's noise with these levels in its place, or None if neither is given."""
    if process is None and measurement is None:
        return None
    return testbed.Noise(
        model.noise.process if process is None else process,
        model.noise.measurement if measurement is None else measurement,
    )


def check_targets(
    out: Path | None, plot: Path | None, *, inputs: tuple[Path | str, ...] = ()
) -> None:
    """Refuse a file that cannot be written, or that is an input, before the work and not after."""
    if out is not None:
        from testbed.files.results import check_target

        check_target(out)
        if any(out.resolve() == Path(path).resolve() for path in inputs):
            raise InputError(f"{out}: --out would overwrite this input. Name another file.")
    if plot is not None:
        from verification.plots._style import figure_format

        figure_format(plot)


def check_folder(folder: Path, figures: str) -> None:
    """Refuse a folder of figures that cannot be written, before the work and not after."""
    from verification.plots._style import FORMATS

    if figures not in FORMATS:
        raise InputError(f"--figures is {figures!r}. Choose one of {', '.join(FORMATS)}.")
    nearest = next(place for place in folder.resolve().joinpath("x").parents if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: no folder can be written here. Give --out another place.")
