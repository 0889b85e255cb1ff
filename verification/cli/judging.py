"""`oog verify` and `oog reproduce`."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit

import verification
from testbed.errors import InputError, NumericalError
from testbed.files.atomic import make_folder
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import FAILED, emit, progress, table, tell, warn

if TYPE_CHECKING:
    from verification import Verification

RESULTS = Path("oog-results")


def _prepare(folder: Path, figures: str) -> None:
    from verification.plots._style import FORMATS

    if figures not in FORMATS:
        raise InputError(f"--figures is {figures!r}. Choose one of {', '.join(FORMATS)}.")
    nearest = next(place for place in folder.resolve().joinpath("x").parents if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: no folder can be written here. Give --out another place.")


def verify(
    scenario: o.ScenarioName,
    actuators: o.Actuators = None,
    sensors: o.Sensors = None,
    at: o.At = None,
    seed: o.Seed = 0,
    claimed_gain: Annotated[
        float | None, option("Confirm or refute this gain; it may be inf.")
    ] = None,
    baseline: Annotated[
        Path | None, option("Compare with this verification.nc.", metavar="FILE")
    ] = None,
    beta: o.Beta = 0.1,
    accuracy: o.Accuracy = 0.05,
    confidence: o.Confidence = 0.9,
    bound: o.Bound = None,
    samples: o.Samples = None,
    out: Annotated[
        Path | None, option("For the report, data and figures: oog-results/NAME.", metavar="DIR")
    ] = None,
    figures: o.Figures = "png",
    json: o.Json = False,
) -> None:
    """Check the theory's predictions against simulation, and write a report."""
    from verification.checks.claim import CLAIM
    from verification.report.folder import DATA

    model = o.scenario(scenario, actuators, sensors)
    folder = out or RESULTS / Path(model.name).stem
    _prepare(folder, figures)
    settings: dict[str, Any] = {"beta": beta, "accuracy": accuracy, "confidence": confidence}
    settings |= {"bound": bound, "samples": samples, "seed": seed, "at": o.point(at)}
    with progress() as report:
        result = verification.verify(
            model, claimed_gain=claimed_gain, baseline=baseline, progress=report, **settings
        )
    if baseline is not None and baseline.resolve() == (folder / DATA).resolve():
        folder /= "compared"  # The baseline stays as it is.
    if not json:
        _show(result)
    page = None
    try:
        with progress() as report:
            report("writing the report", 0, None)
            page = verification.write_report(result, folder, figures=figures)
    finally:  # The verdicts are shown even if the report cannot be written.
        if json:
            emit(_document(result) | {"seed": seed, "report": page and str(page)})
        elif page:
            table([[f"Report: {page}"]])
        warn(result.notes)
    if not result.passed:
        raise Exit(FAILED)
    if any(check.name == CLAIM and check.passed is None for check in result.checks):
        raise NumericalError("the claimed gain could be neither confirmed nor refuted.")


def _document(result: "Verification") -> dict[str, Any]:
    from verification.checks.verdict import headline

    return {
        "passed": result.passed,
        "verdict": headline(result),
        "checks": [asdict(check) | {"skipped": check.passed is None} for check in result.checks],
        "gain": result.gain.value,
        "value_at_risk": result.risk and result.risk.value_at_risk,
        "notes": result.notes,
    }


def _show(result: "Verification") -> None:
    from verification.checks.claim import CLAIM
    from verification.checks.result import shown
    from verification.checks.verdict import headline

    rows = [(c.name, shown(c.expected), shown(c.measured), c.verdict) for c in result.checks]
    table(rows, ("check", "predicted", "measured", "verdict"))
    explained: dict[str, list[str]] = {}
    for check in result.checks:
        if not check.passed or check.name == CLAIM:
            explained.setdefault(check.detail, []).append(check.name)
    lines = [f"{'; '.join(names)}: {detail}" for detail, names in explained.items()]
    if result.gain.decided and not result.gain.bounded:  # A skipped check tells of the rest.
        lines.append(f"The gain is unbounded. {result.gain.reason}")
    table([line] for line in ["", *lines, f"{headline(result)} {result.tally}"])


def reproduce(
    seed: o.Seed = 0,
    out: Annotated[Path, option("For Figures 2 and 3.", metavar="DIR")] = RESULTS / "reproduction",
    figures: o.Figures = "png",
    json: o.Json = False,
) -> None:
    """Redraw the paper's figures, and set its numbers beside ours."""
    from verification import plots
    from verification.plots._defence import side_by_side
    from verification.reproduce import reproduce

    _prepare(out, figures)
    with progress() as report:
        result = reproduce(seed=seed, progress=report)
    make_folder(out)
    files = [out / f"figure{number}.{figures}" for number in (2, 3)]
    plots.save(plots.var_curve(result.risk), files[0])
    plots.save(side_by_side(result.allocations), files[1])
    if json:
        comparisons = [asdict(comparison) for comparison in result.comparisons]
        emit(
            {
                "comparisons": comparisons,
                "findings": result.findings,
                "figures": list(map(str, files)),
            }
        )
        return
    rows = [
        (
            c.quantity,
            *(x if isinstance(x, str) else f"{x:.2f}" for x in (c.published, c.ours)),
            "{:.2f} to {:.2f}".format(*c.span) if c.span else "",
            c.status,
        )
        for c in result.comparisons
    ]
    table(rows, ("quantity", "published", "ours", "under rounding", "status"))
    table([line] for title, text in result.findings.items() for line in ("", f"{title}.", text))
    tell(f"Wrote {files[0]} and {files[1]}.")
