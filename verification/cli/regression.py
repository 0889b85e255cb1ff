"""`oog regress`."""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import reduce
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

import verification
from testbed.errors import InputError
from testbed.files.atomic import check_writable
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import FAILED, emit, progress, show, table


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
    max_states: Annotated[int | None, option("Leave out larger loops, for a slow core.")] = None,
    expect: Annotated[
        Path | None,
        option("Known failures: a name on each line, or an earlier --json.", metavar="FILE"),
    ] = None,
    out: Annotated[Path, option("For the counterexamples.", metavar="DIR")] = Path("oog-failures"),
    junit: Annotated[Path | None, option("Write JUnit XML.", metavar="FILE")] = None,
    export: Annotated[Path | None, option("Write the cases as MAT files.", metavar="DIR")] = None,
    continuous: Annotated[
        bool, option("Export cases in continuous time too.", "--continuous")
    ] = False,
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
    if continuous and export is None:
        raise InputError(
            "--continuous goes with --export. A function is judged in continuous time if it "
            "takes the argument `time`."
        )
    if max_states is not None and answers is not None:
        raise InputError("--max-states does not go with --answers. Give it to --export.")
    if expect is not None and export is not None:
        raise InputError("--expect does not go with --export. Give it with --answers.")
    if junit:
        check_writable(junit)
    from verification.regression.exchange import export_cases, judge_answers

    if export is not None:
        loops = export_cases(export, seed=seed, max_states=max_states, continuous=continuous)
        document = {"loops": loops, "folder": str(export)}
        return emit(document) if json else table((k, str(v)) for k, v in document.items())
    if answers is not None:
        result = judge_answers(answers, cases or answers.parent, rtol=rtol, out=out, expect=expect)
    else:
        chosen = None if kinds is None else o.listed(kinds)
        with _printing_to_stderr(), progress() as report:
            function = _function(target or "")
            result = verification.regress(
                function,
                seed=seed,
                rtol=rtol,
                kinds=chosen,
                max_states=max_states,
                expect=expect,
                out=out,
                progress=report,
            )
    if junit:
        result.write_junit(junit)
    show(result, result.to_json(), json)
    if not result.passed:
        raise Exit(FAILED)
    return None
