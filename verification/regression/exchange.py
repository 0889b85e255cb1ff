"""The suite for a core in another language: MAT files out, and a CSV of answers back."""

import csv
import json
import math
import re
from pathlib import Path

import scipy.io

from testbed.errors import InputError
from testbed.files.atomic import make_folder, replacing
from testbed.files.cells import NumberReader
from testbed.files.text import read_text
from testbed.model.checks import located, shown, suggestion
from testbed.model.loop import ClosedLoop, Matrices
from testbed.options import between, whole
from verification.regression.cases import Case, Rule, suite
from verification.regression.judge import Failure, Regression, save_case, verdict

FORMAT = 1
RULES = "rules.json"
MAX_BYTES = 10**7
_SPECIAL = {"inf": math.inf, "infinity": math.inf, "∞": math.inf, "nan": math.nan, "": math.nan}


def export_cases(folder: Path, *, seed: int = 0) -> int:
    """Write each loop as ``NAME.mat``, and the rules that judge the answers. Returns the count."""
    cases = suite(whole("seed", seed, 0))
    make_folder(folder)
    for case in cases:
        for name, loop in zip(case.loop_names, case.loops, strict=True):
            with replacing(folder / f"{name}.mat") as temporary:
                scipy.io.savemat(temporary, loop.matrices._asdict())
    rules = [
        {"kind": c.kind, "size": c.size, "loops": c.loop_names, **vars(c.rule)}
        | {"value": repr(float(c.rule.value))}
        for c in cases
    ]
    with replacing(folder / RULES) as temporary:
        temporary.write_text(json.dumps({"format": FORMAT, "seed": seed, "cases": rules}, indent=1))
    return sum(len(case.loops) for case in cases)


def _exported(folder: Path) -> list[Case]:
    """The cases as they were written, so that a later release judges the very same loops."""
    with located(str(folder / RULES)):
        if not (folder / RULES).is_file():
            raise InputError("there is no such file. Give --cases the folder that --export wrote.")
        text = read_text(folder / RULES, MAX_BYTES)
        try:
            document = json.loads(text)
            if document["format"] != FORMAT:
                raise ValueError(f"its format is {document['format']}")
            return [
                Case(
                    entry["kind"],
                    entry["size"],
                    tuple(_loop(folder / f"{name}.mat") for name in entry["loops"]),
                    Rule(float(entry["value"]), entry["at_least"], entry["why"]),
                )
                for entry in document["cases"]
            ]
        except (KeyError, TypeError, ValueError, OSError, scipy.io.matlab.MatReadError) as error:
            raise InputError(f"the export cannot be read ({error}). Export it again.") from None


def _loop(path: Path) -> ClosedLoop:
    stored = scipy.io.loadmat(path)
    return ClosedLoop(*(stored[name] for name in Matrices._fields))


def read_answers(path: Path, names: list[str]) -> dict[str, float]:
    """Rows of a name and a gain, under any titles and headers."""
    with located(path.name):
        lines = read_text(path, MAX_BYTES).split("\n")
        pattern = r"""\s*"?(?:{})(?:\.mat)?\s*"?\s*?([,;\t|])""".format("|".join(names))
        first = next(filter(None, (re.match(pattern, line, re.I) for line in lines)), None)
        if first is None:
            raise InputError(f"no row starts with a case's name. Write rows like {names[0]},12.5")
        answers: dict[str, float] = {}
        number = NumberReader(first[1])
        for line, text in enumerate(lines, 1):
            cells = [
                cell.strip()
                for cell in next(
                    csv.reader([text.strip(" ")], delimiter=first[1], skipinitialspace=True), []
                )
            ]
            name = cells[0].lower().removesuffix(".mat") if cells else ""
            if not any(cells) or name.startswith("#") or (name not in names and not answers):
                continue
            if name not in names:
                raise InputError(
                    f"line {line}: {shown(name)} is no case. {suggestion(name, names)}"
                )
            if name in answers:
                raise InputError(f"line {line}: {name} is answered twice. Remove one.")
            if any(cells[2:]):
                raise InputError(
                    f"line {line} has more than a name and a gain. Remove the rest. Decimal commas "
                    "need semicolons between the cells."
                )
            cell = "".join(cells[1:2])
            special = _SPECIAL.get(cell.lower().removeprefix("+"))
            answers[name] = number(cell, line, 1) if special is None else special
        number.finish()
        return answers


def judge_answers(path: Path, folder: Path, *, rtol: float, out: Path | None) -> Regression:
    """Judge a CSV of answers to the cases exported to a folder. A missing answer fails."""
    between("rtol", rtol, 0, 1)
    cases = _exported(folder)
    answers = read_answers(path, [name for case in cases for name in case.loop_names])
    failures: list[Failure] = []
    smallest: dict[str, tuple[Case, str, tuple[Path, ...]]] = {}
    for case in cases:
        message: str | None = "gave no answer"
        if all(name in answers for name in case.loop_names):
            message = verdict(case, [answers[name] for name in case.loop_names], rtol)
        if message is not None:
            if case.kind not in smallest:
                smallest[case.kind] = case, message, save_case(case, message, out)
            failures.append(Failure(case.name, case.kind, message, *smallest[case.kind]))
    return Regression({case.name: case.kind for case in cases}, tuple(failures))
