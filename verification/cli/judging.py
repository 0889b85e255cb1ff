"""`oog verify`, `oog regress` and `oog reproduce`."""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict
from functools import reduce
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

import verification
from testbed.errors import InputError
from testbed.files.atomic import check_writable, make_folder
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import FAILED, emit, fields, progress, show, table, tell, warn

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
    from verification.checks.result import shown
    from verification.report.folder import DATA
    from verification.report.page import headline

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
        report("writing the report", 0, None)
        page = verification.write_report(result, folder, figures=figures)
    if json:
        checks = [asdict(check) | {"skipped": check.passed is None} for check in result.checks]
        document = {"passed": result.passed, "checks": checks, "gain": result.gain.value}
        document |= {"value_at_risk": result.risk and result.risk.value_at_risk}
        emit(document | {"notes": result.notes, "seed": seed, "report": str(page)})
    else:
        rows = [(c.name, shown(c.expected), shown(c.measured), c.verdict) for c in result.checks]
        table(rows, ("check", "predicted", "measured", "verdict"))
        explained = [c for c in result.checks if not c.passed or c.name == "claimed gain"]
        lines = [f"{check.name}: {check.detail}" for check in explained]
        lines += [] if result.gain.bounded else [f"The gain is unbounded. {result.gain.reason}"]
        table(
            [line] for line in ["", *lines, f"{headline(result)} {result.tally}", f"Report: {page}"]
        )
    warn(result.notes)
    if not result.passed:
        raise Exit(FAILED)


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """What a user's core prints, from Python or from C, stays out of the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _function(target: str) -> Any:
    module, _, name = target.rpartition(":")
    if not module or not name:
        raise InputError(f"{target!r} is not MODULE:FUNCTION, such as my_core:gain.")
    sys.path.insert(0, os.getcwd())
    if module.endswith(".py"):
        sys.path.insert(0, str(Path(module).resolve().parent))
        module = Path(module).stem
    try:
        return reduce(getattr, name.split("."), importlib.import_module(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{target} cannot be loaded ({type(error).__name__}: {error}).") from None


def regress(
    target: Annotated[
        str | None,
        Argument(metavar="MODULE:FUNCTION", help="Called as FUNCTION(A, B, Cp, Dp, Cr, Dr)."),
    ] = None,
    seed: o.Seed = 0,
    rtol: Annotated[float, option("The relative tolerance.")] = 1e-4,
    kinds: Annotated[str | None, option("Only these kinds of case.", metavar="NAMES")] = None,
    out: Annotated[Path, option("For the counterexamples.", metavar="DIR")] = Path("oog-failures"),
    junit: Annotated[Path | None, option("Write JUnit XML.", metavar="FILE")] = None,
    export: Annotated[Path | None, option("Write the cases as MAT files.", metavar="DIR")] = None,
    answers: Annotated[Path | None, option("Judge this CSV of name,gain.", metavar="FILE")] = None,
    cases: Annotated[
        Path | None,
        option("The export that was answered; by default the CSV's folder.", metavar="DIR"),
    ] = None,
    json: o.Json = False,
) -> None:
    """Judge an implementation of the gain."""
    if sum(way is not None for way in (target, export, answers)) != 1:
        raise InputError("Give one of MODULE:FUNCTION, --export DIR and --answers FILE.")
    if kinds is not None and target is None:
        raise InputError("--kinds goes with MODULE:FUNCTION. An export holds every kind.")
    if junit:
        check_writable(junit)
    from verification.regression.exchange import export_cases, judge_answers

    if export is not None:
        document = {"loops": export_cases(export, seed=seed), "folder": str(export)}
        return emit(document) if json else table((k, str(v)) for k, v in document.items())
    if answers is not None:
        result = judge_answers(answers, cases or answers.parent, rtol=rtol, out=out)
    else:
        chosen = None if kinds is None else o.listed(kinds)
        with _printing_to_stderr(), progress() as report:
            function = _function(target or "")
            result = verification.regress(
                function, seed=seed, rtol=rtol, kinds=chosen, out=out, progress=report
            )
    if junit:
        result.write_junit(junit)
    failures = [
        fields(failure, "name kind message")
        | {"states": len(failure.smallest.loops[0].A), "files": [str(p) for p in failure.files]}
        for failure in result.failures
    ]
    by_kind = {
        kind: {"passed": good, "cases": total} for kind, (good, total) in result.by_kind.items()
    }
    show(result, {"passed": result.passed, "failures": failures, "kinds": by_kind}, json)
    if not result.passed:
        raise Exit(FAILED)
    return None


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
