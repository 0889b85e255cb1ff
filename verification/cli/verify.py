"""`oog verify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit

import verification
from testbed.errors import NumericalError
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import FAILED, emit, paragraphs, progress, table, warn

if TYPE_CHECKING:
    from testbed.advice import Advice


def verify(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    residuals: o.Residuals = None,
    at: o.At = None,
    energy: o.Energy = None,
    simulator: o.Simulator = None,
    linear: o.Linear = False,
    seed: o.Seed = 0,
    claimed_gain: Annotated[
        float | None, option("Confirm or refute this gain; it may be inf.")
    ] = None,
    baseline: Annotated[
        Path | None, option("Compare with this verification.nc.", metavar="FILE")
    ] = None,
    beta: o.Beta = 0.1,
    accuracy: o.Accuracy = None,
    confidence: o.Confidence = 0.9,
    bound: o.Bound = None,
    samples: o.Samples = None,
    workers: o.Workers = 1,
    out: Annotated[
        Path | None, option("For the report, data and figures: oog-results/NAME.", metavar="DIR")
    ] = None,
    figures: o.Figures = "png",
    json: o.Json = False,
) -> None:
    """Write a report, with every figure checked by simulation."""
    from verification.checks.result import CLAIM
    from verification.report.folder import DATA

    model = o.scenario(scenario, actuators, sensors, residuals)
    folder = out or o.RESULTS / Path(model.name).stem
    o.check_folder(folder, figures)
    settings: dict[str, Any] = {"beta": beta, "accuracy": accuracy, "confidence": confidence}
    settings |= {"bound": bound, "samples": samples, "seed": seed, "at": o.point(at)}
    settings |= {"energy": energy, "linear": linear, "simulator": simulator, "workers": workers}
    with progress() as report:
        result = verification.verify(
            model, claimed_gain=claimed_gain, baseline=baseline, progress=report, **settings
        )
    if baseline is not None and baseline.resolve() == (folder / DATA).resolve():
        folder /= "compared"  # The baseline stays as it is.
    flags = {"--actuators": actuators, "--sensors": sensors, "--residuals": residuals}
    source = [scenario, *(f"{flag}={names}" for flag, names in flags.items() if names is not None)]
    advice, page = result.advice.for_source(source), None
    if not json:
        _show(result, advice)
    try:
        with progress() as report:
            report("writing the report", 0, None)
            page = verification.write_report(result, folder, figures=figures, source=source)
    finally:  # The verdicts are shown even if the report cannot be written.
        if json:
            emit(result.to_json() | advice.to_json() | {"report": page and str(page)})
        elif page:
            table([[f"Report: {page}"]])
        warn(result.notes)
    if not result.passed:
        raise Exit(FAILED)
    if any(check.name == CLAIM and check.passed is None for check in result.checks):
        raise NumericalError("the claimed gain could be neither confirmed nor refuted.")


def _show(result: "verification.Verification", advice: "Advice") -> None:
    table(result.table(), ("check", "predicted", "measured", "verdict"))
    table([line] for line in ["", *result.remarks()])
    if result.reach is None or not result.reach.reasons():
        return
    # Checks that pass say that the figures are right, and not that the loop is safe.
    verdict = [("Safety", f"{result.reach.safety}, on {result.reach.verdict.model}.")]
    first = [("First advice", f"{one.action}. {one.effect}") for one in advice.changes[:1]]
    paragraphs(verdict + result.reach.reasons() + (first or [("Advice", advice.summary)]))
    if first:
        table([[f"  {advice.changes[0].command}"]])
