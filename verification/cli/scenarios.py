"""`oog cases` and `oog init`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument

from testbed.errors import InputError
from testbed.files.atomic import check_writable, replacing
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import emit, table

_MATRIX_SUFFIXES = (".mat", ".npz")


def cases(json: o.Json = False) -> None:
    """List the built-in scenarios."""
    from testbed.files.scenarios import cases

    if json:
        emit({"cases": [asdict(case) for case in cases()]})
        return
    rows = []
    for case in cases():
        rows += [
            (case.name, case.title),
            ("  source", case.source),
            ("  teaches", case.teaches),
            ("", ""),
        ]
    table(rows[:-1])


def init(
    files: Annotated[
        list[Path] | None,
        Argument(
            metavar="[PLANT.mat|PLANT.npz] [SCENARIO.toml]", help="Your plant, and what to write."
        ),
    ] = None,
    out: Annotated[Path | None, option("What to write: scenario.toml.", metavar="FILE")] = None,
    sample_time: Annotated[float | None, option("In seconds.")] = None,
    continuous: Annotated[
        bool | None,
        option("The plant's time base, if its file has no dt.", "--continuous/--discrete"),
    ] = None,
    force: Annotated[bool, option("Replace the file if it exists.", "--force")] = False,
    json: o.Json = False,
) -> None:
    """Write a commented scenario that runs as it is, around your plant if you give one."""
    from testbed.files.scenarios import template

    plants = [path for path in files or () if path.suffix.lower() in _MATRIX_SUFFIXES]
    targets = [path for path in [*(files or ()), out] if path and path not in plants]
    if len(plants) > 1 or len(targets) > 1 or any(t.suffix.lower() != ".toml" for t in targets):
        advice = "Give at most one plant (.mat or .npz) and one scenario to write (.toml)."
        if any(target.suffix.lower() in (".csv", ".xlsx") for target in targets):
            advice += (
                " For matrices in CSV files or a workbook, run `oog init` alone, and write "
                'A = "A.csv" or A = "plant.xlsx:Sheet1" in the result.'
            )
        raise InputError(advice)
    target = targets[0] if targets else Path("scenario.toml")
    check_writable(target)
    if target.exists() and not force:
        raise InputError(
            f"{target} exists. Name another file with --out, or replace it with --force."
        )
    plant = plants[0] if plants else None
    text = template(plant, beside=target, sample_time=sample_time, continuous=continuous)
    with replacing(target) as temporary:
        temporary.write_text(text, encoding="utf-8")
    emit({"file": str(target)}) if json else table([[f"Wrote {target}. Next: oog verify {target}"]])
